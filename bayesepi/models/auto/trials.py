"""A rolling-origin backtest of an ensemble's members on the latest weeks.

A trial refits each member to the counts up to one cut-off date. Its regions and its forecasts
follow from those counts alone, and are cached. So next week's run finds all but one of its trials
done, unless those counts have been revised.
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
from bayesepi.core.quantities import PosteriorDraws, fourth_root
from bayesepi.counts import rates
from bayesepi.counts.dataset import (
    IRREGULAR,
    OUTSIDE,
    fingerprint,
    period_of,
    populations_of,
    region_names,
)
from bayesepi.counts.irregular import reported_and_cleaned
from bayesepi.counts.late.lateness import completeness, without_lateness
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError
from bayesepi.inference.sampling import Sampling
from bayesepi.models.auto.kept import kept
from bayesepi.models.ensemble.model import own_counts
from bayesepi.seeds import stream

_CUTOFFS = 8
# The longest horizon that is scored.
_LONGEST_DAYS = 28
_MOST_REGIONS = 30
# Each trial scores only this many regions, in turn. They err together, so more would tell little.
_SCORED_REGIONS = 8
_SAMPLING = Sampling(draws=100, chains=2)
# The choice is the same whatever seed the fit has.
_SEED = 0


class Trial(NamedTuple):
    """The pooled results of a backtest.

    Attributes
    ----------
    outcomes
        The fourth roots of the observed counts. Shape (outcome,).
    draws
        The fourth roots of the forecasts. Shape (member, outcome, draw).
    cutoffs, forecasts
        The number of cut-off dates that were scored, and of pairs of a cut-off and a region.
    """

    outcomes: Array
    draws: Array
    cutoffs: int
    forecasts: int


def _first_dates(counts: xr.Dataset, end: int) -> xr.Dataset:
    """Return the counts before index `end`, with no trace of later ones in their attributes."""
    known = without_lateness(counts.isel(date=slice(end)))
    last = f"{known.indexes['date'][-1]:%Y-%m-%d}"
    for signal in known.values():
        signal.attrs.pop(OUTSIDE, None)
        outliers = json.loads(signal.attrs.pop(IRREGULAR, "[]"))
        if outliers := [entry for entry in outliers if entry[1] <= last]:
            signal.attrs[IRREGULAR] = json.dumps(outliers)
    return known


def _forecast(counts: xr.Dataset, model: Model, scored: list[str], horizon: int) -> Array:
    """Fit a model, and forecast the `scored` regions over (region, date, draw).

    A region is NaN if it could not be fitted, or has no report on the last date.
    """
    signal = str(next(iter(counts.data_vars)))
    draws = np.full((len(scored), horizon, _SAMPLING.draws * _SAMPLING.chains), np.nan)
    with suppress(InputError):
        jobs = model.jobs(counts, _SEED, _SAMPLING)
        posteriors = [job(threading.Event()).posterior for job in jobs]
        sampled = xr.concat(posteriors, "region", data_vars="minimal")
        predictor = model.predictor(counts, PosteriorDraws(sampled))
        fitted = set(region_names(sampled))
        for row, series in enumerate(series_of(counts[signal].sel(region=scored))):
            if series.region in fitted and series.last_report == series.last_day:
                rng = stream(_SEED, "weighing", series.region)
                draws[row] = predictor.predict(series.region, signal, horizon, rng, Future(_SEED))
    return draws


def _kept_forecast(known: xr.Dataset, model: Model, scored: list[str], horizon: int) -> Array:
    """Return `_forecast` from the disk cache, or compute and store it."""
    counts = own_counts(model, known.sel(region=scored) if model.regions_apart else known)
    task = [fingerprint(counts), populations_of(counts), model.to_dict(), scored, horizon]
    return kept(json.dumps(task), partial(_forecast, counts, model, scored, horizon))


def _plan(main: xr.DataArray) -> Iterator[tuple[int, list[str], list[str]]]:
    """Yield each trial's number of dates, the regions that it fits, and those that it scores.

    The cut-offs go back by weeks, or by periods if those are longer. Which are skipped, and whose
    turn it is to be scored, is counted from the table's start, so that a later run repeats them.
    """
    step = max(7 // period_of(main), 1)
    names = np.array(region_names(main))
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
    """Return new counts over (region, date), with outliers replaced and late reports completed.

    A count is NaN, and is not scored, if at most half of it is reported, or if it is a running
    total's rise across a gap.
    """
    share = completeness(main)[0]
    outcomes = np.where(share > 0.5, reported_and_cleaned(main)[1] / share, np.nan)
    if main.attrs["kind"] == "cumulative":
        outcomes[main.shift(date=1).isnull().values] = np.nan
    return outcomes


def trial(table: xr.Dataset, members: Sequence[Model], horizon: int) -> Trial:
    """Refit each member a week back, two weeks back and so on, and collect its forecasts.

    The table's first signal is forecast, for `horizon` periods but at most about four weeks.
    """
    signal = next(iter(table.data_vars))
    horizon = min(horizon, max(_LONGEST_DAYS // period_of(table), 1))
    outcomes = []
    draws = []
    forecasts = 0
    for end, fitted, scored in _plan(table[signal]):
        counts = table.sel(region=fitted)
        if rates.unit_of(counts[signal]):
            counts = rates.as_counts(counts, rates.sizes_of(counts[signal][:, :end]))
        observed = _outcomes(counts[signal].sel(region=scored))[:, end : end + horizon]
        known = _first_dates(counts, end)
        by_member = np.array([_kept_forecast(known, model, scored, horizon) for model in members])
        by_member = by_member[:, :, : observed.shape[1]]
        if (is_scored := ~np.isnan(observed) & np.isfinite(by_member).all(axis=(0, 3))).any():
            outcomes.append(fourth_root(observed[is_scored]))
            draws.append(fourth_root(by_member[:, is_scored]))
            forecasts += int(is_scored.any(axis=1).sum())
    if not outcomes:
        return Trial(np.zeros(0), np.zeros((len(members), 0, 0)), 0, 0)
    return Trial(np.concatenate(outcomes), np.concatenate(draws, axis=1), len(outcomes), forecasts)
