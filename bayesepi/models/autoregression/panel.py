"""One signal's counts of all regions in whole steps, and the rows of their regression."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.core.validation import check_series, fittable_series
from bayesepi.counts.dataset import period_of
from bayesepi.counts.steady import SteadySeries, steady_series
from bayesepi.errors import InputError
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.terms import MEMORY, Scale
from bayesepi.probability.noise import NOISES

YEAR, FEWEST_STEPS = 365.25, 2
# Seasons are told from waves only once part of the year has been seen twice.
SEASONAL_DAYS = 1.5 * YEAR
_LEAST_SHARE, _WIDEST_SPREAD, _FEWEST_COUNTS = 0.5, 0.4, 10


class Rows(NamedTuple):
    """The regression, over (step, region). `design` also has the terms, and `used` is a mask."""

    names: list[str]
    prior_sd: Array
    design: Array
    now: Array
    change: Array
    used: Array


def step_of(counts: xr.Dataset) -> int:
    """The days in a step. Daily counts are summed by weeks that end on their last day."""
    return 7 if (period := period_of(counts)) == 1 else period


def angle(dates: Any) -> Array:
    """Where in the year dates lie."""
    return np.asarray(2 * np.pi * pd.DatetimeIndex(dates).day_of_year.to_numpy() / YEAR)


def _by_step(own: SteadySeries, values: Array, days: int, step: int) -> Array:
    """The mean over each step's days of values by window. Half its days must be known."""
    if not values.size:
        return np.full(days // step, np.nan)
    window = own.series.window_of_day()
    daily = np.r_[np.full(days, np.nan), np.where(window < 0, np.nan, values[window])]
    by_step = daily[-days:].reshape(-1, step)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.where(np.isnan(by_step).mean(axis=1) < 0.5, np.nanmean(by_step, axis=1), np.nan)


class Panel:
    """`counts` and their log `spread` are over (region, step), and NaN where unknown."""

    def __init__(self, signal: xr.DataArray, step: int, steps: int, seasonal: bool | None) -> None:
        self.name, self.step, self.steady = str(signal.name), step, steady_series(signal)
        last = signal.indexes["date"][-1]
        self.dates = pd.date_range(end=last, periods=steps, freq=f"{step}D")
        counts, share, spread = np.array(
            [
                [
                    _by_step(own, values, steps * step, step)
                    for values in (
                        own.series.count / own.share / own.series.periods,
                        own.share,
                        own.spread,
                    )
                ]
                for own in self.steady.values()
            ]
        ).swapaxes(0, 1)
        sure = (share >= _LEAST_SHARE) & (spread <= _WIDEST_SPREAD)
        self.counts = np.where(sure, counts * step / signal.attrs["period"], np.nan)
        self.spread = np.nan_to_num(spread)
        self.seasonal = (
            steps * step >= SEASONAL_DAYS and step < YEAR / 5 if seasonal is None else seasonal
        )

    @cached_property
    def _filled(self) -> Array:
        roots = pd.DataFrame(self.counts.T**terms.POWER).interpolate(limit_direction="both")
        return np.asarray(roots.fillna(0).to_numpy().T ** (1 / terms.POWER))

    @cached_property
    def scale(self) -> Scale:
        """What levels are relative to."""
        count = self._filled.mean(axis=1) + 1
        return Scale(count, terms.to_level(self._filled, count).mean(axis=1))

    @cached_property
    def levels(self) -> Array:
        """With gaps filled in, and after `MEMORY` - 1 copies of the first."""
        own = terms.to_level(self._filled, self.scale.mean)
        return np.pad(own, ((0, 0), (MEMORY - 1, 0)), mode="edge")

    def _pasts(self) -> Array:
        return sliding_window_view(self.levels, MEMORY, axis=1).swapaxes(0, 1)[:-1]

    def rows(self, leading: Sequence["Panel"] = ()) -> Rows:
        """A row for each step but the first. An outbreak's first few cases are not used."""
        pasts, season = self._pasts(), angle(self.dates[1:])[:, None] if self.seasonal else None
        others: Mapping[str, Array] = {own.name: own._pasts() for own in leading}
        names, prior_sd, values = zip(*terms.terms(pasts, self.scale, season, others), strict=True)
        known = ~np.isnan(self.counts)
        begun = np.nancumsum(self.counts, axis=1) > np.minimum(
            _FEWEST_COUNTS, np.nansum(self.counts, 1, keepdims=True) / 2
        )
        used = known[:, 1:] & known[:, :-1] & begun[:, :-1]
        # The first rows lack their lags, which matters only if there are others.
        used[:, : 3 * (self.dates.size > 2 * MEMORY)] = False
        design = np.stack([np.broadcast_to(own, used.T.shape) for own in values], axis=-1)
        change = np.diff(self.levels[:, MEMORY - 1 :]).T
        return Rows(list(names), np.array(prior_sd), design, pasts[..., -1], change, used.T)


def panels(counts: xr.Dataset, days: int, seasonal: bool | None) -> list[Panel]:
    """Each signal's, the main one first, for the regions in which that has enough reports."""
    main, step = str(next(iter(counts.data_vars))), step_of(counts)
    usable = fittable_series(counts, main)
    check_series(usable, main, NOISES["poisson"], weekday=False, gaussian=False)
    span = max(own.last_day - int(own.start[0]) + 1 for own in usable)
    if (steps := min(span, days) // step) < FEWEST_STEPS:
        raise InputError(
            f"The autoregression needs {FEWEST_STEPS * step} days of {main}, and has "
            f"{min(span, days)}. Give a longer series, or use --model renewal."
        )
    counts = counts.sel(region=[own.region for own in usable])
    return [Panel(signal, step, steps, seasonal) for signal in counts.values()]
