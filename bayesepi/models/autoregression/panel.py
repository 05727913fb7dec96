"""One signal's counts of all regions in whole steps, and the rows of their regression."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.core.validation import check_series, fittable_series
from bayesepi.counts.dataset import period_of
from bayesepi.counts.periods import Period, is_month
from bayesepi.counts.steady import SteadySeries, steady_series
from bayesepi.errors import InputError
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.terms import MEMORY, Scale
from bayesepi.probability.noise import NOISES

YEAR, FEWEST_STEPS = 365.25, 2
# Seasons are told from waves only once part of the year has been seen twice.
SEASONAL_DAYS = 1.5 * YEAR
_LEAST_SHARE = 0.5
_WIDEST_SPREAD = 0.4
_FEWEST_COUNTS = 10
# A late starter is matched to the others over these steps. Its past is at most this multiple.
_MATCHED_STEPS = 4
_HIGHEST_COURSE = 50


class Rows(NamedTuple):
    """The regression, over (step, region). `design` also has the terms, and `used` is a mask."""

    names: list[str]
    prior_sd: Array
    design: Array
    now: Array
    change: Array
    used: Array


def angle(dates: Any) -> Array:
    """Where in the year dates lie."""
    return np.asarray(2 * np.pi * pd.DatetimeIndex(dates).day_of_year.to_numpy() / YEAR)


def trailing_gap(known: Array) -> Array:
    """By region, the steps since the last known one, from a mask over (region, step)."""
    return np.asarray(np.cumprod(~known[:, ::-1], axis=1).sum(axis=1))


def _in_steps(steady: SteadySeries, edges: Any) -> Array:
    """Each step's mean completed count, reported share and spread. Half its days must be known."""
    series = steady.series
    if not series.count.size:
        return np.full((3, edges.size - 1), np.nan)
    final = series.count / steady.share if series.late is None else series.completed
    values = np.array([final / series.periods, steady.share, steady.spread])
    days = (edges - edges[0]).days.to_numpy()
    window = np.r_[np.full(days[-1], -1), series.window_of_day()][-days[-1] :]
    sums = np.add.reduceat(np.where(window < 0, 0, values.take(window, axis=1)), days[:-1], axis=1)
    known = np.add.reduceat(window >= 0, days[:-1], dtype=int)
    return np.asarray(sums / np.where(known > np.diff(days) / 2, known, np.nan))


def _carried_back(counts: Array) -> Array:
    """Counts over (region, step), in which a region that began late had the others' earlier course.

    That course is the median of their counts, each over its own mean in the region's first steps.
    """
    counts, padded = counts.copy(), np.maximum(counts, 0) + 0.5
    firsts = np.isnan(counts).argmin(axis=1)
    for first in np.unique(firsts[firsts > 0]):
        then = pd.DataFrame(padded[:, first : first + _MATCHED_STEPS]).mean(axis=1).to_numpy()
        relative = pd.DataFrame(padded[:, :first] / then[:, None])
        course = relative.median().where(relative.count() >= terms.FEWEST_POOLED).to_numpy()
        earlier = then[firsts == first, None] * np.minimum(course, _HIGHEST_COURSE) - 0.5
        counts[firsts == first, :first] = np.maximum(earlier, 0)
    return counts


class Panel:
    """`counts` and their log `spread` are over (region, step), and NaN where unknown."""

    def __init__(
        self, signal: xr.DataArray, step: Period, steps: int, seasonal: bool | None
    ) -> None:
        self.name, self.step, self.steady = str(signal.name), step, steady_series(signal)
        edges = step.ends(signal.indexes["date"][-1], np.arange(-steps, 1))
        self.dates = edges[1:]
        by_region = [_in_steps(steady, edges) for steady in self.steady.values()]
        counts, share, spread = np.swapaxes(by_region, 0, 1)
        sure = (share >= _LEAST_SHARE) & (spread <= _WIDEST_SPREAD)
        self.counts = np.where(sure, counts * step / signal.attrs["period"], np.nan)
        self.spread = np.nan_to_num(spread)
        seasons_show = steps * step >= SEASONAL_DAYS and step < YEAR / 5
        self.seasonal = seasons_show if seasonal is None else seasonal
        self.pooled = len(self.steady) >= terms.FEWEST_POOLED

    @cached_property
    def filled(self) -> Array:
        """The counts, with unknown ones interpolated, or else taken from the other regions."""
        roots = pd.DataFrame(_carried_back(self.counts).T ** terms.POWER)
        roots = roots.interpolate(limit_direction="both")
        return np.asarray(roots.fillna(0).to_numpy().T ** (1 / terms.POWER))

    @cached_property
    def scale(self) -> Scale:
        """What levels are relative to."""
        count = self.filled.mean(axis=1) + 1
        return Scale(count, terms.to_level(self.filled, count).mean(axis=1))

    @cached_property
    def levels(self) -> Array:
        """With gaps filled in, and after `MEMORY` - 1 copies of the first."""
        levels = terms.to_level(self.filled, self.scale.mean)
        return np.pad(levels, ((0, 0), (MEMORY - 1, 0)), mode="edge")

    def _pasts(self) -> Array:
        return sliding_window_view(self.levels, MEMORY, axis=1).swapaxes(0, 1)[:-1]

    def rows(self, leading: Sequence["Panel"] = ()) -> Rows:
        """A row for each step but the first. An outbreak's first few cases are not used."""
        pasts, season = self._pasts(), angle(self.dates[1:])[:, None] if self.seasonal else None
        others = {panel.name: panel._pasts() for panel in leading}
        names, prior_sd, values = zip(*terms.terms(pasts, self.scale, season, others), strict=True)
        known = ~np.isnan(self.counts)
        fewest = np.minimum(_FEWEST_COUNTS, np.nansum(self.counts, 1, keepdims=True) / 2)
        begun = np.nancumsum(self.counts, axis=1) > fewest
        used = known[:, 1:] & known[:, :-1] & begun[:, :-1]
        # The first rows lack their lags, which matters only if there are others.
        if self.dates.size > 2 * MEMORY:
            used[:, :3] = False
        design = np.stack([np.broadcast_to(term, used.T.shape) for term in values], axis=-1)
        change = np.diff(self.levels[:, MEMORY - 1 :]).T
        # A month holds four weeks' worth of a season's rise, or of a return to the usual level.
        slow = is_month(self.step) & np.array([name.startswith(terms.SLOW) for name in names])
        return Rows(
            list(names),
            np.where(slow, self.step / 7, 1) * prior_sd,
            design,
            pasts[..., -1],
            change,
            used.T,
        )


def panels(counts: xr.Dataset, days: int, seasonal: bool | None) -> list[Panel]:
    """Each signal's, the main one first, for the regions in which that has enough reports."""
    main, period = str(next(iter(counts.data_vars))), period_of(counts)
    # Daily counts are summed by weeks that end on their last day.
    step = Period(7) if period == 1 else period
    fittable = fittable_series(counts, main, newcomers=True)
    check_series(fittable, main, NOISES["poisson"], weekday=False, gaussian=False)
    span = max(series.last_day - int(series.start[0]) + 1 for series in fittable)
    if (steps := int(step.counted(min(span, days)))) < FEWEST_STEPS:
        raise InputError(
            f"The autoregression needs {FEWEST_STEPS * step} days of {main}, and has "
            f"{min(span, days)}. Give a longer series, or use --model renewal."
        )
    counts = counts.sel(region=[series.region for series in fittable])
    return [Panel(signal, step, steps, seasonal) for signal in counts.values()]
