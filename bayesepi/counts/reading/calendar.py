"""The run of dates in a table: its span, and the period of its reports."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.errors import InputError

_FAR_DAYS = 180
# The years that a date with nanoseconds can hold, with room for a forecast.
_YEARS = (1700, 2200)


def check_span(
    days: Array, measures: Sequence[Measure], reading: Reading, options: ReadOptions
) -> None:
    """Refuse a span past the limit, or a lone date so far off that its year must be mistyped."""

    def where(day: int) -> str:
        measure = next(measure for measure in measures if (measure.day == day).any())
        if reading.table.dates_as_columns:
            return f"{iso(day)}, in the header,"
        return f"{iso(day)}, in row {reading.table.body.rows[measure.row[measure.day == day][0]]},"

    remedy = "Correct its year, or choose the dates to keep with --since and --until."
    middle = np.median(days)
    outermost = days[0] if middle - days[0] > days[-1] - middle else days[-1]
    what = f"{where(outermost)} stretches the table: its span in days"
    limits.refuse_above(days[-1] - days[0], limits.SPAN_DAYS, what, remedy)
    if not all(_YEARS[0] <= int(iso(day)[:4]) <= _YEARS[1] for day in days[[0, -1]]):
        raise InputError(
            f"{where(outermost)} is outside the years {_YEARS[0]} to {_YEARS[1]}. {remedy}"
        )
    if days.size < 5 or options.since is not None or options.until is not None:
        return
    steps = np.diff(days)
    widest = int(steps.argmax())
    apart = min(widest + 1, days.size - widest - 1)
    far = steps[widest] > max(_FAR_DAYS, 10 * np.median(steps)) and apart <= min(2, days.size / 4)
    if far and not (reading.absent_is_zero and steps[widest] < steps.sum() / 2):
        lone = days[widest] if apart == widest + 1 else days[widest + 1]
        raise InputError(
            f"{where(lone)} lies {steps[widest]:,} days from the other dates. {remedy}"
        )


def report_period(days: Array, reading: Reading, options: ReadOptions) -> int:
    """The days that one report covers: a whole number of weeks if the dates allow, or else 1."""
    steps = np.diff(days)
    if options.period is not None:
        limits.refuse_above(options.period, 366, "--period", "Give a shorter one.")
        if (uneven := steps % options.period != 0).any():
            at = int(uneven.argmax())
            raise InputError(
                f"{iso(days[at])} and {iso(days[at + 1])} are {steps[at]} days apart, which does "
                f"not fit --period {options.period}. Leave it out, and give --gaps covered."
            )
        return options.period
    common = int(np.gcd.reduce(steps)) if steps.size else 1
    if reading.weeks and (common % 7 == 0 or not steps.size):
        return 7
    return common if common % 7 == 0 and (days.size > 2 or not reading.absent_is_zero) else 1
