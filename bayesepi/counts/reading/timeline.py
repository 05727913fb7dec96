"""Deciding what period a table's dates stand for, and which day of its period each date names.

Days are ordinals, as from `date.toordinal`, so `day % 7` is 0 on a Sunday and 1 on a Monday.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.periods import MONTH, Period
from bayesepi.counts.reading.dates import UNIX_ZERO, iso
from bayesepi.counts.reading.measures import Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError

# Dates have a weekly or monthly rhythm if at least this share of them keeps to it.
_SHARE_IN_RHYTHM = 0.8
# Fewer dates than this can keep to a rhythm by chance.
_FEWEST_IN_RHYTHM = 4


class Timeline(NamedTuple):
    """A regular grid of periods that covers a table's dates.

    `dates` holds the last day of each period. `places` maps days, as the table writes them, to
    indices into `dates`. `stray` is a sentence about a date that breaks a weekly or monthly rhythm,
    or is empty.
    """

    period: Period
    dates: Any
    places: Callable[[Array], Array]
    stray: str = ""


def _dates(days: Array) -> Any:
    """Convert day ordinals to a DatetimeIndex."""
    return pd.DatetimeIndex((days - UNIX_ZERO).astype("datetime64[D]"))


def _months(days: Array) -> Array:
    """Convert day ordinals to months since January 1970."""
    return (days - UNIX_ZERO).astype("datetime64[D]").astype("datetime64[M]").astype(int)


def _day_of_month(days: Array) -> Array:
    """Return each date's day of the month, counting the last day of any month as 31."""
    return np.where(_dates(days).is_month_end, 31, _dates(days).day)


def _stray(days: Array, where: Callable[[int], str]) -> str:
    """Describe the first date that breaks a weekly or monthly rhythm, or return ""."""
    for rhythm, day_in_period in ("a week apart", days % 7), ("a month apart", _day_of_month(days)):
        usual = day_in_period == np.bincount(day_in_period).argmax()
        if usual.mean() >= _SHARE_IN_RHYTHM and _FEWEST_IN_RHYTHM <= usual.sum() < usual.size:
            more = f", nor do {(~usual).sum() - 1} more" if (~usual).sum() > 1 else ""
            stray = where(days[usual.argmin()])
            return f"{stray} does not fit the other dates, which are {rhythm}{more}."
    return ""


def _by_month(days: Array, reading: Reading, options: ReadOptions, record: Record) -> Timeline:
    """Build the timeline of monthly dates, which all fall on the same day of their months."""
    months = _months(days)
    day = _day_of_month(days)[0]
    if day < 31 and (apart := np.gcd.reduce(np.diff(months))) > 2:
        raise InputError(
            f"the dates are {apart} months apart. Date each count by the last day that it covers."
        )
    # A count dated by its end on the first of a month is of the month before.
    months_back = int(day == 1 and (options.dated_by or reading.dated_by) == "end")
    if not reading.months and day < 31:
        which = "the month before it" if months_back else "the month that it lies in"
        record.notice(
            f"The dates are a month apart, and each was taken for {which}. "
            "--dated-by changes that, and --period 1 reads them as single days."
        )
    dates = MONTH.ends(_dates(days)[0], np.arange(np.ptp(months) + 1) - months_back)
    return Timeline(MONTH, dates, lambda written: _months(written) - months[0])


def _report_period(days: Array, reading: Reading, options: ReadOptions) -> int:
    """Return the days that one report covers: --period, or whole weeks if the dates allow, or 1."""
    steps = np.diff(days)
    if options.period is not None:
        limits.refuse_above(options.period, 366, "--period", "Give a shorter one.")
        if (uneven := steps % options.period != 0).any():
            at = int(uneven.argmax())
            raise InputError(
                f"{iso(days[at])} and {iso(days[at + 1])} are {steps[at]} days apart, which does "
                f"not fit --period {options.period}. Leave it out."
            )
        return options.period
    common = int(np.gcd.reduce(steps)) if steps.size else 1
    if reading.weeks and (common % 7 == 0 or not steps.size):
        return 7
    return common if common % 7 == 0 and (days.size > 2 or not reading.absent_is_zero) else 1


def timeline_of(
    days: Array, where: Callable[[int], str], reading: Reading, options: ReadOptions, record: Record
) -> Timeline:
    """Build the timeline from a table's distinct days, in ascending order.

    `where` describes a day's place in the table, for a message.
    """
    days_of_month = _day_of_month(days)
    same_day_each_month = not np.ptp(days_of_month) and days.size > (
        1 if days_of_month[0] in (1, 31) else 2
    )
    if reading.months or (same_day_each_month and options.period is None and not reading.weeks):
        return _by_month(days, reading, options, record)
    period = _report_period(days, reading, options)
    dated_by = options.dated_by or reading.dated_by
    grid = np.arange(days[0], days[-1] + 1, period)
    if period > 1 and not reading.weeks and dated_by is None:
        assumed = (
            "taken as the last day of each period. If they are the first, give --dated-by start."
        )
        record.facts["Assumed"] = f"The dates were {assumed}"
        if period == 7 and days[0] % 7 == 1:
            record.notice(f"The dates are Mondays, and were {assumed}")
    dates = _dates(grid + (period - 1) * (dated_by == "start" and not reading.weeks))
    regular = period > 1 or options.period or reading.absent_is_zero
    stray = "" if regular else _stray(days, where)
    return Timeline(Period(period), dates, lambda written: (written - days[0]) // period, stray)
