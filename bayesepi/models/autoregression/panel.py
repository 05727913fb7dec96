"""One signal's counts as a (region, step) panel, and the autoregression's design matrix.

A step is a week for daily counts, and otherwise the reporting period. A level is the fourth root of
a count over its region's mean. The learned, bridge and seasonal models use `Panel` too.
"""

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

YEAR = 365.25
FEWEST_STEPS = 2
# Seasons are told from waves only once part of the year has been seen twice.
SEASONAL_DAYS = 1.5 * YEAR
# A step counts as unknown if less of it has been reported, or its final count is less certain.
_MIN_REPORTED_SHARE = 0.5
_MAX_REVISION_LOG_SD = 0.4
# A region's rows start once its total passes this, or half of all its counts if that is less.
_COUNTS_BEFORE_START = 10
# A region that began reporting late is matched to the others over its first steps, this many.
_MATCHED_STEPS = 4
# Its imputed earlier counts are at most this multiple of its mean in those steps.
_MAX_BACKFILL_RATIO = 50


class Rows(NamedTuple):
    """The data of one signal's regression. Each (step, region) is a row.

    Attributes
    ----------
    names, prior_sd
        Each term's name, and the prior sd of its coefficient.
    design
        The terms' values. Shape (step, region, term).
    now, change
        The current level, and the response: the next level less that one. Shape (step, region).
    used
        Whether the row enters the likelihood. Shape (step, region).
    """

    names: list[str]
    prior_sd: Array
    design: Array
    now: Array
    change: Array
    used: Array


def angle(dates: Any) -> Array:
    """Return each date's angle in the year, 2π × day of the year / 365.25."""
    return np.asarray(2 * np.pi * pd.DatetimeIndex(dates).day_of_year.to_numpy() / YEAR)


def trailing_gap(known: Array) -> Array:
    """Count each region's steps since its last known one, from a mask over (region, step)."""
    return np.asarray(np.cumprod(~known[:, ::-1], axis=1).sum(axis=1))


def _in_steps(steady: SteadySeries, edges: Any) -> Array:
    """Average one region's reports over the steps between the dates `edges`. Shape (3, step).

    The rows are the count per period, completed for late reports; the share reported so far; and
    the sd of the final count's log. A step is NaN unless over half of its days are known.
    """
    series = steady.series
    if not series.count.size:
        return np.full((3, edges.size - 1), np.nan)
    # A series with a model of late reports has its own nowcast. Otherwise each count is divided by
    # the share of it that has been reported.
    final = series.count / steady.share if series.late is None else series.completed
    values = np.array([final / series.periods, steady.share, steady.log_sd])
    days = (edges - edges[0]).days.to_numpy()
    # The index of the report that covers each day, or −1 for none. The series and the steps end on
    # the same day, so the indices are cut or padded in front to the steps' span.
    window = np.r_[np.full(days[-1], -1), series.window_of_day()][-days[-1] :]
    sums = np.add.reduceat(np.where(window < 0, 0, values.take(window, axis=1)), days[:-1], axis=1)
    known = np.add.reduceat(window >= 0, days[:-1], dtype=int)
    return np.asarray(sums / np.where(known > np.diff(days) / 2, known, np.nan))


def _backfilled(counts: Array) -> Array:
    """Impute the counts before a region's first report, in an array over (region, step).

    Each region's earlier counts are divided by its own mean over the late region's first steps. The
    median of those ratios, times the late region's mean there, is the imputed count. A step stays
    NaN if fewer than three regions have a ratio for it.
    """
    padded = np.maximum(counts, 0) + 0.5
    counts = counts.copy()
    firsts = np.isnan(counts).argmin(axis=1)
    for first in np.unique(firsts[firsts > 0]):
        is_late = firsts == first
        starting = pd.DataFrame(padded[:, first : first + _MATCHED_STEPS])
        starting_mean = starting.mean(axis=1).to_numpy()
        relative = pd.DataFrame(padded[:, :first] / starting_mean[:, None])
        has_enough_regions = relative.count() >= terms.MIN_POOLED_REGIONS
        median_ratio = relative.median().where(has_enough_regions).to_numpy()
        earlier = starting_mean[is_late, None] * np.minimum(median_ratio, _MAX_BACKFILL_RATIO) - 0.5
        counts[is_late, :first] = np.maximum(earlier, 0)
    return counts


class Panel:
    """One signal's counts in all regions, summed into the last `steps` steps.

    Attributes
    ----------
    steady
        Each region's reports, with backlogs and corrections set aside.
    step, dates
        The length of a step, and the last date of each.
    counts
        Counts completed for late reports, and NaN where unknown. Shape (region, step).
    revision_log_sd
        The sd of each final count's log, which is 0 once it is complete. Shape (region, step).
    seasonal, pooled
        Whether to use yearly harmonics, and whether there are enough regions for common terms.
    """

    def __init__(
        self, signal: xr.DataArray, step: Period, steps: int, seasonal: bool | None
    ) -> None:
        self.name = str(signal.name)
        self.step = step
        self.steady = steady_series(signal)
        edges = step.ends(signal.indexes["date"][-1], np.arange(-steps, 1))
        self.dates = edges[1:]
        by_region = [_in_steps(steady, edges) for steady in self.steady.values()]
        counts, share, log_sd = np.swapaxes(by_region, 0, 1)
        is_known = (share >= _MIN_REPORTED_SHARE) & (log_sd <= _MAX_REVISION_LOG_SD)
        self.counts = np.where(is_known, counts * step / signal.attrs["period"], np.nan)
        self.revision_log_sd = np.nan_to_num(log_sd)
        seasons_show = steps * step >= SEASONAL_DAYS and step < YEAR / 5
        self.seasonal = seasons_show if seasonal is None else seasonal
        self.pooled = len(self.steady) >= terms.MIN_POOLED_REGIONS

    @cached_property
    def filled(self) -> Array:
        """The counts with no gaps, over (region, step).

        Gaps are interpolated in fourth roots, and a late start is imputed from the other regions.
        """
        fourth_roots = pd.DataFrame(_backfilled(self.counts).T ** terms.POWER)
        fourth_roots = fourth_roots.interpolate(limit_direction="both")
        return np.asarray(fourth_roots.fillna(0).to_numpy().T ** (1 / terms.POWER))

    @cached_property
    def scale(self) -> Scale:
        """Each region's mean count plus 1, to which its levels are relative, and its mean level."""
        count = self.filled.mean(axis=1) + 1
        return Scale(count, terms.to_level(self.filled, count).mean(axis=1))

    @cached_property
    def levels(self) -> Array:
        """Levels of the filled counts (region, step), after `MEMORY` − 1 copies of the first."""
        levels = terms.to_level(self.filled, self.scale.mean)
        return np.pad(levels, ((0, 0), (MEMORY - 1, 0)), mode="edge")

    def _lagged_levels(self) -> Array:
        """Return the last `MEMORY` levels at each step but the last, over (step, region, lag)."""
        return sliding_window_view(self.levels, MEMORY, axis=1).swapaxes(0, 1)[:-1]

    def rows(self, leading: Sequence["Panel"] = ()) -> Rows:
        """Build the regression of each step's change in level.

        The covariates come from `terms.terms`: the last three changes, the level less its mean, any
        medians over regions, and any yearly harmonics. `leading` holds the panels of signals that
        run ahead of this one, as cases do of deaths, whose recent growth and levels add more.

        A row is used if the counts at both its ends are known, and the outbreak is past its first
        few cases. In a panel of more than 2 × `MEMORY` steps, the first three rows are never used.
        """
        lagged = self._lagged_levels()
        season = angle(self.dates[1:])[:, None] if self.seasonal else None
        indicators = {panel.name: panel._lagged_levels() for panel in leading}
        names, prior_sd, values = zip(
            *terms.terms(lagged, self.scale, season, indicators), strict=True
        )
        known = ~np.isnan(self.counts)
        fewest = np.minimum(_COUNTS_BEFORE_START, np.nansum(self.counts, 1, keepdims=True) / 2)
        begun = np.nancumsum(self.counts, axis=1) > fewest
        used = known[:, 1:] & known[:, :-1] & begun[:, :-1]
        # The first three rows take some of their three lagged changes from padding. A short panel
        # cannot spare them.
        if self.dates.size > 2 * MEMORY:
            used[:, :3] = False
        design = np.stack([np.broadcast_to(term, used.T.shape) for term in values], axis=-1)
        change = np.diff(self.levels[:, MEMORY - 1 :]).T
        # A month holds four weeks' worth of a season's rise, or of a return to the usual level.
        # `terms.SLOW` names the terms of those kinds, and their priors are widened to match.
        slow = is_month(self.step) & np.array([name.startswith(terms.SLOW) for name in names])
        return Rows(
            list(names),
            np.where(slow, self.step / 7, 1) * prior_sd,
            design,
            lagged[..., -1],
            change,
            used.T,
        )


def panels(counts: xr.Dataset, days: int, seasonal: bool | None) -> list[Panel]:
    """Return a panel of at most the last `days` for each signal, the main one first.

    Only regions in which the main signal has enough reports are kept.
    """
    main = str(next(iter(counts.data_vars)))
    period = period_of(counts)
    # Daily counts are summed by weeks that end on their last day.
    step = Period(7) if period == 1 else period
    fittable = fittable_series(counts, main, newcomers=True)
    check_series(fittable, main, NOISES["poisson"], weekday=False, gaussian=False)
    span = max(series.last_day - int(series.start[0]) + 1 for series in fittable)
    if (steps := int(step.periods_in(min(span, days)))) < FEWEST_STEPS:
        raise InputError(
            f"The autoregression needs {FEWEST_STEPS * step} days of {main}, and has "
            f"{min(span, days)}. Give a longer series, or use --model renewal."
        )
    counts = counts.sel(region=[series.region for series in fittable])
    return [Panel(signal, step, steps, seasonal) for signal in counts.values()]
