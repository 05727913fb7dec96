"""Whether counts show one young outbreak, or a disease that keeps coming back."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.validation import FEWEST_REPORTS
from bayesepi.core.waves import shows_wave
from bayesepi.counts.series import series_of
from bayesepi.counts.steady import steady_series

# Counts that began under the first number of weeks ago are never called recurrent, and those that
# began over the second always are.
_YOUNG_WEEKS = 6
_OLDEST_WEEKS = 26
# A trough between two waves is under this share of both their peaks.
_TROUGH_SHARE = 0.5
# An outbreak starts below this share of its peak.
_START_SHARE = 1 / 3
# A second peak under this share of the highest is only a ripple.
_NOTABLE_PEAK_SHARE = 0.1
# The furthest that a fit's window is lengthened to reach reports before a gap.
_LONGEST_GAP_DAYS = 280
# Weekly totals within this ratio of each other are flat, however few they are.
_EVEN_RATIO = 1.1


def _weekly_totals(signal: xr.DataArray) -> tuple[Array, int]:
    """Return the totals of all regions since the first count, and the days since that count.

    The totals are by week, or by reporting period if that is longer, and are scaled up for missing
    days.
    """
    every = [steady.series for steady in steady_series(signal).values()]
    daily = np.array([series.as_completed().daily() for series in every])
    step = max(signal.attrs["period"], 7)
    begun = np.flatnonzero(np.nansum(daily, axis=0) > 0)
    days = daily.shape[1] - begun[0] if begun.size else 0
    steps = daily[:, daily.shape[1] - days // step * step :].reshape(len(every), -1, step)
    known = (~np.isnan(steps)).sum(axis=2)
    rates = (np.nansum(steps, axis=2) / np.maximum(known, 1)).sum(axis=0)
    return rates[known.any(axis=0)] * step, int(days)


def youth(signal: xr.DataArray) -> float:
    """Return 1 up to 26 weeks after the first count, falling linearly to 0 at 39 weeks."""
    weeks = _weekly_totals(signal)[1] / 7
    return float(np.interp(weeks, (_OLDEST_WEEKS, 1.5 * _OLDEST_WEEKS), (1, 0)))


def days_with_reports(signal: xr.DataArray, usual: int) -> int:
    """Return how many of the latest days to fit: `usual`, or more if a region has too few reports.

    That happens after summers with no surveillance, and in regions that have stopped reporting.
    """
    days = usual
    for series in series_of(signal):
        ages = series.last_day + 1 - series.start
        if (ages <= usual).sum() < FEWEST_REPORTS <= (ages <= usual + _LONGEST_GAP_DAYS).sum():
            days = max(days, min(ages[-2 * FEWEST_REPORTS :][0], usual + _LONGEST_GAP_DAYS))
    return int(days)


def is_flat(signal: xr.DataArray) -> bool:
    """Whether the counts show no wave, and are too long or too even to be the top of one."""
    totals, days = _weekly_totals(signal)
    is_even = totals.size > 1 and totals.max() <= _EVEN_RATIO * totals.min()
    return (days >= 7 * _YOUNG_WEEKS or is_even) and not any_wave(signal)


def any_wave(signal: xr.DataArray) -> bool:
    """Whether some region's counts are neither flat nor sporadic."""
    return any(shows_wave(steady.series) for steady in steady_series(signal).values())


def why_recurrent(signal: xr.DataArray) -> str | None:
    """Return the reason that the counts are not of one young outbreak, or None if they may be."""
    totals, days = _weekly_totals(signal)
    if days < 7 * _YOUNG_WEEKS or totals.size < 3:
        return None
    if days > 7 * _OLDEST_WEEKS:
        return (
            f"they go back {days // 7} weeks" if days < 730 else f"they go back {days // 365} years"
        )
    before = np.maximum.accumulate(totals)
    after = np.maximum.accumulate(totals[::-1])[::-1]
    lower_peak = np.minimum(before, after)
    # The trough must be too deep for chance, and the lower peak more than a ripple.
    if np.any(
        (totals < _TROUGH_SHARE * lower_peak - 2 * np.sqrt(lower_peak))
        & (lower_peak > _NOTABLE_PEAK_SHARE * totals.max())
    ):
        return "they have more than one wave"
    if totals[0] > _START_SHARE * totals.max() + 2 * np.sqrt(totals.max()):
        return "they were already high at the start"
    return None
