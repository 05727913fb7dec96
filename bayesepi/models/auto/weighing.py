"""An ensemble's weights and spread, from how its members would have forecast the latest weeks."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.model import Model
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import HUB_QUANTILES, PosteriorDraws, mean_quantile_score, rooted
from bayesepi.counts.dataset import period_of, region_names
from bayesepi.counts.irregular import steadied
from bayesepi.counts.late.lateness import completeness, without_lateness
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError, counted
from bayesepi.inference.sampling import Sampling
from bayesepi.models.ensemble.blending import averaged
from bayesepi.models.ensemble.model import own_counts
from bayesepi.seeds import stream

_CUTOFFS, _LONGEST_DAYS, _MOST_REGIONS = 8, 28, 30
# On each date only so many regions are scored, in turn. They err together, so more tell little.
_SCORED_REGIONS = 8
_SAMPLING = Sampling(draws=100, chains=2)
# The choice is the same whatever seed the fit has.
_SEED = 0
_SHARES, _SPREADS = np.linspace(0, 1, 11), np.geomspace(0.5, 2, 13)
# The last weeks mislead at each turning point, so their best values are followed only this far.
_TRUST, _FEW_FORECASTS = 0.25, 8


class Trial(NamedTuple):
    """Fourth roots of outcomes, and of each member's draws over (member, outcome, draw)."""

    outcomes: Array
    draws: Array
    cutoffs: int
    forecasts: int


class Weighing(NamedTuple):
    """`scores` are the members' own mean weighted interval scores, on fourth roots."""

    weights: list[float]
    spread: float
    scores: list[float]
    cutoffs: int


def _forecast(counts: xr.Dataset, model: Model, rows: Array, horizon: int) -> Array:
    """Those regions' draws, over (region, date, draw); NaN where the model has none."""
    counts = own_counts(model, without_lateness(counts))
    signal, scored = str(next(iter(counts.data_vars))), counts.isel(region=rows)
    counts = scored if model.regions_apart else counts
    found = np.full((rows.size, horizon, _SAMPLING.draws * _SAMPLING.chains), np.nan)
    with suppress(InputError):
        jobs = model.jobs(counts, _SEED, _SAMPLING)
        posteriors = [job(threading.Event()).posterior for job in jobs]
        sampled = xr.concat(posteriors, "region", data_vars="minimal")
        predictor = model.predictor(counts, PosteriorDraws(sampled))
        fitted = set(region_names(sampled))
        for row, series in enumerate(series_of(scored[signal])):
            if series.region in fitted and series.last_report == series.last_day:
                rng = stream(_SEED, "weighing", series.region)
                found[row] = predictor.predict(series.region, signal, horizon, rng, Future(_SEED))
    return found


def trial(counts: xr.Dataset, members: Sequence[Model], horizon: int) -> Trial:
    """Refit each member a week back, two weeks back, and so on. The main signal comes first."""
    period, signal = period_of(counts), next(iter(counts.data_vars))
    step, horizon = max(7 // period, 1), min(horizon, max(_LONGEST_DAYS // period, 1))
    # Evenly spaced by size, so that the cost stops growing with the number of regions.
    by_size = np.argsort(counts[signal].sum("date").values, kind="stable")[::-1]
    counts = counts.isel(region=np.sort(by_size[:: -(-by_size.size // _MOST_REGIONS)]))
    share, main = completeness(counts[signal])[0], counts[signal]
    truth = np.where(share > 0.5, steadied(main)[1] / share, np.nan)
    if main.attrs["kind"] == "cumulative":
        truth[main.shift(date=1).isnull().values] = np.nan
    outcomes, draws, forecasts = [], [], 0
    by_size = np.argsort(-main.sum("date").values, kind="stable")
    turns = -(-by_size.size // _SCORED_REGIONS)
    # Neighbouring dates' forecasts overlap, so with many regions every other date is enough.
    ends = range(truth.shape[1] - step, 0, -step)[: _CUTOFFS : min(turns, 2)]
    for turn, end in enumerate(ends):
        rows = np.sort(by_size[turn % turns :: turns])
        seen, known = truth[rows, end : end + horizon], counts.isel(date=slice(end))
        each = np.array([_forecast(known, model, rows, seen.shape[1]) for model in members])
        if (sound := ~np.isnan(seen) & np.isfinite(each).all(axis=(0, 3))).any():
            outcomes.append(rooted(seen[sound]))
            draws.append(rooted(each[:, sound]))
            forecasts += int(sound.any(axis=1).sum())
    if not outcomes:
        return Trial(np.zeros(0), np.zeros((len(members), 0, 0)), 0, 0)
    return Trial(np.concatenate(outcomes), np.concatenate(draws, axis=1), len(outcomes), forecasts)


def _quantiles(draws: Array) -> Array:
    return np.asarray(np.quantile(draws, HUB_QUANTILES, axis=-1).T)


def weigh(past: Trial, expected: float) -> Weighing:
    """The weights of two members, from the first's `expected` one, and then their spread."""
    if not past.cutoffs:
        return Weighing(_pair(expected), 1.0, [], 0)
    quantiles = [_quantiles(draws) for draws in past.draws]

    def score(share: float, spread: float = 1.0) -> float:
        blend = averaged(quantiles, [share, 1 - share], spread)
        return float(mean_quantile_score(past.outcomes, blend, HUB_QUANTILES).mean())

    trust = _TRUST * past.forecasts / (past.forecasts + _FEW_FORECASTS)
    share = expected + trust * (min(_SHARES, key=score) - expected)
    spread = min(_SPREADS, key=lambda spread: score(share, spread)) ** trust
    return Weighing(_pair(share), round(float(spread), 2), [score(1), score(0)], past.cutoffs)


def _pair(share: float) -> list[float]:
    first = round(float(np.clip(share, 0.05, 0.95)), 2)
    return [first, round(1 - first, 2)]


def in_words(weighed: Weighing) -> str:
    """What the trials showed."""
    if not weighed.cutoffs:
        return "The series is too short to test them on."
    ratio = weighed.scores[0] / max(weighed.scores[1], 1e-12)
    return (
        f"Refitted on {counted(weighed.cutoffs, 'earlier date')}, the first scored "
        f"{abs(1 - ratio):.0%} {'better' if ratio < 1 else 'worse'} than the second. Those trials "
        f"and the series' length set their shares, {weighed.weights[0]:.0%} and "
        f"{weighed.weights[1]:.0%}. The forecast's spread was multiplied by {weighed.spread:.2f}."
    )
