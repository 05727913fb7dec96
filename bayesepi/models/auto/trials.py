"""How an ensemble's members would have forecast the latest weeks.

A trial's regions and its result follow from the counts up to its own date alone. So next week's run
finds all but one of its trials done, unless those counts have been revised.
"""

import json
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.model import Model
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import PosteriorDraws, rooted
from bayesepi.counts import rates
from bayesepi.counts.dataset import (
    IRREGULAR,
    OUTSIDE,
    fingerprint,
    period_of,
    populations_of,
    region_names,
)
from bayesepi.counts.irregular import steadied
from bayesepi.counts.late.lateness import completeness, without_lateness
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError
from bayesepi.inference.sampling import Sampling
from bayesepi.models.auto.kept import kept
from bayesepi.models.ensemble.model import own_counts
from bayesepi.seeds import stream

_CUTOFFS = 8
_LONGEST_DAYS = 28
_MOST_REGIONS = 30
# On each date only so many regions are scored, in turn. They err together, so more tell little.
_SCORED_REGIONS = 8
_SAMPLING = Sampling(draws=100, chains=2)
# The choice is the same whatever seed the fit has.
_SEED = 0


class Trial(NamedTuple):
    """Fourth roots of outcomes, and of each member's draws over (member, outcome, draw)."""

    outcomes: Array
    draws: Array
    cutoffs: int
    forecasts: int


def _first_dates(counts: xr.Dataset, end: int) -> xr.Dataset:
    """The counts before an index, with no trace of later ones in their attributes."""
    known = without_lateness(counts.isel(date=slice(end)))
    last = f"{known.indexes['date'][-1]:%Y-%m-%d}"
    for signal in known.values():
        signal.attrs.pop(OUTSIDE, None)
        outliers = json.loads(signal.attrs.pop(IRREGULAR, "[]"))
        if outliers := [entry for entry in outliers if entry[1] <= last]:
            signal.attrs[IRREGULAR] = json.dumps(outliers)
    return known


def _forecast(counts: xr.Dataset, model: Model, scored: list[str], horizon: int) -> Array:
    """The `scored` regions' draws, over (region, date, draw); NaN where the model has none."""
    signal = str(next(iter(counts.data_vars)))
    found = np.full((len(scored), horizon, _SAMPLING.draws * _SAMPLING.chains), np.nan)
    with suppress(InputError):
        jobs = model.jobs(counts, _SEED, _SAMPLING)
        posteriors = [job(threading.Event()).posterior for job in jobs]
        sampled = xr.concat(posteriors, "region", data_vars="minimal")
        predictor = model.predictor(counts, PosteriorDraws(sampled))
        fitted = set(region_names(sampled))
        for row, series in enumerate(series_of(counts[signal].sel(region=scored))):
            if series.region in fitted and series.last_report == series.last_day:
                rng = stream(_SEED, "weighing", series.region)
                found[row] = predictor.predict(series.region, signal, horizon, rng, Future(_SEED))
    return found


def _kept_forecast(known: xr.Dataset, model: Model, scored: list[str], horizon: int) -> Array:
    counts = own_counts(model, known.sel(region=scored) if model.regions_apart else known)
    task = [fingerprint(counts), populations_of(counts), model.to_dict(), scored, horizon]
    return kept(json.dumps(task), partial(_forecast, counts, model, scored, horizon))


def _plan(main: xr.DataArray) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each trial's number of dates, the regions that it fits, and those that it scores."""
    step, names = max(7 // period_of(main), 1), np.array(region_names(main))
    # Evenly spaced by size, so that the cost stops growing with the number of regions.
    spacing = math.ceil(names.size / _MOST_REGIONS)
    turns = math.ceil(math.ceil(names.size / spacing) / _SCORED_REGIONS)
    # Neighbouring dates' forecasts overlap, so with many regions every other date is enough.
    every = min(turns, 2)
    for end in range(main.sizes["date"] - step, 0, -step)[:_CUTOFFS]:
        number, is_skipped = divmod(end // step, every)
        if not is_skipped:
            by_size = np.argsort(-np.nansum(main.values[:, :end], axis=1), kind="stable")[::spacing]
            scored = by_size[number % turns :: turns]
            yield end, names[np.sort(by_size)].tolist(), names[np.sort(scored)].tolist()


def _outcomes(main: xr.DataArray) -> Array:
    """New counts over (region, date): completed, and NaN where they cannot be scored."""
    share = completeness(main)[0]
    outcomes = np.where(share > 0.5, steadied(main)[1] / share, np.nan)
    if main.attrs["kind"] == "cumulative":
        outcomes[main.shift(date=1).isnull().values] = np.nan
    return outcomes


def trial(table: xr.Dataset, members: Sequence[Model], horizon: int) -> Trial:
    """Refit each member a week back, two weeks back, and so on. The main signal comes first."""
    signal = next(iter(table.data_vars))
    horizon = min(horizon, max(_LONGEST_DAYS // period_of(table), 1))
    outcomes, draws, forecasts = [], [], 0
    for end, fitted, scored in _plan(table[signal]):
        counts = table.sel(region=fitted)
        if rates.unit_of(counts[signal]):
            counts = rates.as_counts(counts, rates.sizes_of(counts[signal][:, :end]))
        seen = _outcomes(counts[signal].sel(region=scored))[:, end : end + horizon]
        known = _first_dates(counts, end)
        each = np.array([_kept_forecast(known, model, scored, horizon) for model in members])
        each = each[:, :, : seen.shape[1]]
        if (sound := ~np.isnan(seen) & np.isfinite(each).all(axis=(0, 3))).any():
            outcomes.append(rooted(seen[sound]))
            draws.append(rooted(each[:, sound]))
            forecasts += int(sound.any(axis=1).sum())
    if not outcomes:
        return Trial(np.zeros(0), np.zeros((len(members), 0, 0)), 0, 0)
    return Trial(np.concatenate(outcomes), np.concatenate(draws, axis=1), len(outcomes), forecasts)
