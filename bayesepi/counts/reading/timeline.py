"""What period a table's dates stand for, and which day of it each names."""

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

# Dates keep to a rhythm if this share of them does, and so many.
_MOSTLY, _FEWEST_IN_RHYTHM = 0.8, 4


class Timeline(NamedTuple):
    """The last day of each period, and the place among those of each day as it is written.

    `stray` names a date that breaks a weekly or monthly rhythm, if one does.
    """

    period: Period
    dates: Any
    places: Callable[[Array], Array]
    stray: str = ""


def _dates(days: Array) -> Any:
    return pd.DatetimeIndex((days - UNIX_ZERO).astype("datetime64[D]"))


def _months(days: Array) -> Array:
    return (days - UNIX_ZERO).astype("datetime64[D]").astype("datetime64[M]").astype(int)


def _day_of_month(days: Array) -> Array:
    """The last counts as 31 in any month."""
    return np.where(_dates(days).is_month_end, 31, _dates(days).day)


def _stray(days: Array, where: Callable[[int], str]) -> str:
    for rhythm, marks in ("a week apart", days % 7), ("a month apart", _day_of_month(days)):
        usual = marks == np.bincount(marks).argmax()
        if usual.mean() >= _MOSTLY and _FEWEST_IN_RHYTHM <= usual.sum() < usual.size:
            more = f", nor do {(~usual).sum() - 1} more" if (~usual).sum() > 1 else ""
            stray = where(days[usual.argmin()])
            return f"{stray} does not fit the other dates, which are {rhythm}{more}."
    return ""


def _by_month(days: Array, reading: Reading, options: ReadOptions, record: Record) -> Timeline:
    months, day = _months(days), _day_of_month(days)[0]
    if day < 31 and (apart := np.gcd.reduce(np.diff(months))) > 2:
        raise InputError(
            f"the dates are {apart} months apart. Date each count by the last day that it covers."
        )
    # A figure dated by its end on the first of a month is of the month before.
    back = int(day == 1 and (options.dated_by or reading.dated_by) == "end")
    if not reading.months and day < 31:
        which = "the month before it" if back else "the month that it lies in"
        record.notice(
            f"The dates are a month apart, and each was taken for {which}. "
            "--dated-by changes that, and --period 1 reads them as single days."
        )
    dates = MONTH.ends(_dates(days)[0], np.arange(np.ptp(months) + 1) - back)
    return Timeline(MONTH, dates, lambda written: _months(written) - months[0])


def _report_period(days: Array, reading: Reading, options: ReadOptions) -> int:
    """The days that one report covers: a whole number of weeks if the dates allow, or else 1."""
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
    """From the different days of a table, in order. `where` says where one stands."""
    marks = _day_of_month(days)
    alike = not np.ptp(marks) and days.size > (1 if marks[0] in (1, 31) else 2)
    if reading.months or (alike and options.period is None and not reading.weeks):
        return _by_month(days, reading, options, record)
    period, end = _report_period(days, reading, options), options.dated_by or reading.dated_by
    grid = np.arange(days[0], days[-1] + 1, period)
    if period > 1 and not reading.weeks and end is None:
        assumed = (
            "taken as the last day of each period. If they are the first, give --dated-by start."
        )
        record.facts["Assumed"] = f"The dates were {assumed}"
        if period == 7 and days[0] % 7 == 1:
            record.notice(f"The dates are Mondays, and were {assumed}")
    dates = _dates(grid + (period - 1) * (end == "start" and not reading.weeks))
    regular = period > 1 or options.period or reading.absent_is_zero
    stray = "" if regular else _stray(days, where)
    return Timeline(Period(period), dates, lambda written: (written - days[0]) // period, stray)
