"""A wave's key dates and peak, read from its daily counts.

Counts have shape (day, …), usually (day, draw). A date is returned as a day number, with NaN for
one that is never reached.
"""

import math

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.series import Series
from bayesepi.probability.algebra import NUMPY, Algebra

# Zeng et al. allow 10% error on each of two days: 1.1 / 0.9.
DECELERATION_RATIO = 1.22
# Key dates are sought this far past the data, and no further.
LOOK_AHEAD_DAYS = 1095
# A final size adds up the forecast's own reports for this many days, then one draw of the rest.
FORECAST_DAYS = 112


def day_numbers(daily: Tensor) -> Array:
    """Return 0, 1, 2… along the first axis, shaped to broadcast against `daily`.

    A PyTensor variable must have a static length on that axis.
    """
    days = len(daily) if isinstance(daily, np.ndarray) else daily.type.shape[0]
    return np.arange(days).reshape(-1, *[1] * (daily.ndim - 1))


def ending_day(daily: Tensor, threshold: Tensor, xp: Algebra = NUMPY) -> Tensor:
    """The first day after the peak with fewer new counts than the threshold."""
    return first((day_numbers(daily) > daily.argmax(axis=0)) & (daily < threshold), xp)


def deceleration_day(daily: Tensor, xp: Algebra = NUMPY) -> Tensor:
    """Return the first day t with daily[t] < daily[t − 1] and daily[t] > 1.22 daily[t + 1].

    On that day counts are already falling, and the next fall is too large to be reporting error.
    """
    today = daily[1:-1]
    return first((today < daily[:-2]) & (today > DECELERATION_RATIO * daily[2:]), xp) + 1


def peak_and_key_dates(
    daily: Tensor, threshold: float, later: Tensor = False, xp: Algebra = NUMPY
) -> dict[str, Tensor]:
    """Return the peak's date and height, and the deceleration and end dates, each of (draw,).

    The wave ends when counts fall below `threshold`. `later` marks the days of later waves (see
    `later_waves`), on which it can neither decelerate nor end. A peak on the last day has no date,
    since counts may still be rising.
    """
    day = day_numbers(daily)
    peak = daily.argmax(axis=0)
    declining = xp.where(later | (day < peak), np.nan, daily)
    return {
        "peak_date": xp.where(peak < len(day) - 1, peak, np.nan),
        "peak_height": daily.max(axis=0),
        "deceleration_date": deceleration_day(declining, xp),
        "end_date": ending_day(daily, xp.where(later, 0.0, threshold), xp),
    }


def later_waves(daily: Tensor, since: int, xp: Algebra = NUMPY) -> Tensor:
    """Mark the days that follow the first trough after day `since`, shape (day, draw).

    Such a trough starts another wave, as when immunity wanes.
    """
    rising = daily[since + 1 :] > daily[since:-1]
    trough = since + 1 + first(rising[1:] & ~rising[:-1], xp)
    return day_numbers(daily) > trough


def forecast_periods(series: Series) -> int:
    """Return how many reporting periods after the last report a final size simulates one by one.

    A wave's final size is the total so far, plus those simulated reports, plus one draw for all
    other days. The periods are those from the last report to the table's last day
    (`series.missed`), and enough more to cover `FORECAST_DAYS`.
    """
    return series.missed + math.ceil(FORECAST_DAYS / int(series.period))


def unreported(daily: Array, series: Series, *, past_forecast: bool) -> dict[str, Array]:
    """Return the sum (`rest`) and sum of `squares` of counts on the days that no report covers.

    `daily` holds expected counts over (day, draw), and each result has shape (draw,). The days are
    the gaps in the series and all days after its last report. With `past_forecast`, the days of
    `forecast_periods` are excluded, because the caller simulates their reports.

    `rest` is the mean of the total on these days, and `squares` sets its overdispersion.
    """
    missing = series.unreported(len(daily))
    if past_forecast:
        forecast_end = series.ends_ahead(forecast_periods(series))[-1]
        missing[series.last_report + 1 : forecast_end + 1] = False
    # Unchecked growth must not overflow.
    rest = daily[missing].clip(0, 1e100)
    return {"rest": rest.sum(axis=0), "squares": (rest**2).sum(axis=0)}


def first(holds: Tensor, xp: Algebra = NUMPY) -> Tensor:
    """Return the first day on which `holds` is true, or NaN if it never is."""
    return xp.where(holds.any(axis=0), holds.argmax(axis=0), np.nan)
