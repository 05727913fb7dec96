"""Dates read off a run of daily counts. The first axis counts days; NaN means never."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series

# Zeng et al. allow 10% error on each of two days: 1.1 / 0.9.
DECELERATION_RATIO = 1.22
# Key dates are sought this far past the data, and no further.
LOOK_AHEAD_DAYS = 1095
# A final size holds the forecast's own reports for so many days, and one draw of the rest.
FORECAST_DAYS = 112


def ending_day(daily: Array, threshold: float | Array) -> Array:
    """The first day after the peak with fewer new counts than the threshold."""
    days = np.arange(len(daily)).reshape(-1, *[1] * (daily.ndim - 1))
    return first((days > daily.argmax(axis=0)) & (daily < threshold))


def deceleration_day(daily: Array) -> Array:
    """The first day with fewer new counts than the day before, and over 1.22 times the next's."""
    today = daily[1:-1]
    return first((today < daily[:-2]) & (today > DECELERATION_RATIO * daily[2:])) + 1


def read_off(daily: Array, threshold: float, later: Array | None = None) -> dict[str, Array]:
    """The peak and key dates of counts over (day, draw), but for the days of `later` waves."""
    later = np.zeros(daily.shape, dtype=bool) if later is None else later
    peak = daily.argmax(axis=0)
    declining = (np.arange(len(daily))[:, None] >= peak) & ~later
    return {
        "peak_date": np.where(peak < len(daily) - 1, peak, np.nan),
        "peak_height": daily.max(axis=0),
        "deceleration_date": deceleration_day(np.where(declining, daily, np.nan)),
        "end_date": ending_day(daily, np.where(later, 0, threshold)),
    }


def forecast_periods(series: Series) -> int:
    """The periods after the last report for which a final size adds up the forecast itself."""
    return series.missed + -(-FORECAST_DAYS // int(series.period))


def unreported(daily: Array, series: Series, *, past_forecast: bool) -> dict[str, Array]:
    """The sum of the counts on the days that no report covers, and the sum of their squares.

    With `past_forecast`, the days of `forecast_periods` are left out too.
    """
    missing = series.unreported(len(daily))
    if past_forecast:
        missing[series.last_report + 1 : series.ends_ahead(forecast_periods(series))[-1] + 1] = (
            False
        )
    # Unchecked growth must not overflow.
    rest = daily[missing].clip(0, 1e100)
    return {"rest": rest.sum(axis=0), "squares": (rest**2).sum(axis=0)}


def first(holds: Array) -> Array:
    """The first day on which something holds."""
    return np.where(holds.any(axis=0), holds.argmax(axis=0), np.nan)
