"""Whether counts show one young outbreak, or a disease that keeps coming back."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.validation import FEWEST_REPORTS
from bayesepi.core.waves import shows_wave
from bayesepi.counts.series import series_of
from bayesepi.counts.steady import steady_series

_YOUNG_WEEKS, _OLDEST_WEEKS = 6, 26
# A trough is under half of both its peaks, and an outbreak starts below a third of its own.
_TROUGH, _START, _NOTABLE_PEAK = 0.5, 1 / 3, 0.1
_LONGEST_GAP_DAYS = 280
_EVEN_RATIO = 1.1


def _weeks(signal: xr.DataArray) -> tuple[Array, int]:
    """All regions' counts a day, by weeks or longer periods, and the days since the first count."""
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
    """1 while the counts could be one young outbreak, and then falling to 0 in three months."""
    return float(np.interp(_weeks(signal)[1] / 7, (_OLDEST_WEEKS, 1.5 * _OLDEST_WEEKS), (1, 0)))


def days_with_reports(signal: xr.DataArray, usual: int) -> int:
    """The latest days to fit: more than usual, if a gap leaves a region too few reports there.

    Such gaps are summers with no surveillance, and regions that have stopped reporting.
    """
    days = usual
    for series in series_of(signal):
        ages = series.last_day + 1 - series.start
        if (ages <= usual).sum() < FEWEST_REPORTS <= (ages <= usual + _LONGEST_GAP_DAYS).sum():
            days = max(days, min(ages[-2 * FEWEST_REPORTS :][0], usual + _LONGEST_GAP_DAYS))
    return int(days)


def is_flat(signal: xr.DataArray) -> bool:
    """Whether the counts have had no wave for too long, or too evenly, to be the top of one."""
    totals, days = _weeks(signal)
    is_even = totals.size > 1 and totals.max() <= _EVEN_RATIO * totals.min()
    return (days >= 7 * _YOUNG_WEEKS or is_even) and not any_wave(signal)


def any_wave(signal: xr.DataArray) -> bool:
    """Whether some region's counts are neither flat nor sporadic."""
    return any(shows_wave(steady.series) for steady in steady_series(signal).values())


def why_recurrent(signal: xr.DataArray) -> str | None:
    """The reason that these are not one young outbreak, if there is any."""
    totals, days = _weeks(signal)
    if days < 7 * _YOUNG_WEEKS or totals.size < 3:
        return None
    if days > 7 * _OLDEST_WEEKS:
        return (
            f"they go back {days // 7} weeks" if days < 730 else f"they go back {days // 365} years"
        )
    before, after = np.maximum.accumulate(totals), np.maximum.accumulate(totals[::-1])[::-1]
    lower = np.minimum(before, after)
    # The trough must be too deep for chance, and the lower peak more than a ripple.
    if np.any(
        (totals < _TROUGH * lower - 2 * np.sqrt(lower)) & (lower > _NOTABLE_PEAK * totals.max())
    ):
        return "they have more than one wave"
    if totals[0] > _START * totals.max() + 2 * np.sqrt(totals.max()):
        return "they were already high at the start"
    return None
