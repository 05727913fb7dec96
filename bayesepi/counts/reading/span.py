"""Checking the dates that a table spans, and extending them over final days with no cases."""

import datetime as dt

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.dataset import as_date
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.timeline import Timeline

# A lone date must be more than this many days from the others to be taken for a mistake.
_FAR_DAYS = 180
# The years that a date with nanoseconds can hold, with room for a forecast.
_FIRST_YEAR = 1700
_LAST_YEAR = 2200


def place_of(measures: list[Measure], reading: Reading, day: int) -> str:
    """Describe a date and its place for the start of a message: "2020-01-31, in row 7,"."""
    measure = next(measure for measure in measures if (measure.day == day).any())
    if reading.table.dates_as_columns:
        return f"{iso(day)}, in the header,"
    return f"{iso(day)}, in row {reading.table.body.rows[measure.row[measure.day == day][0]]},"


def check_span(
    days: Array, measures: list[Measure], reading: Reading, options: ReadOptions
) -> None:
    """Refuse a span past the limit, or a lone date so far off that its year must be mistyped."""
    steps = np.diff(days)
    widest_gap = int(steps.argmax()) if steps.size else 0
    early, late = days[: widest_gap + 1], days[widest_gap + 1 :]

    def refusal(day: int, fault: str) -> Question:
        """Build the question about a day, offering to keep the larger side of the widest gap."""
        choices = []
        if late.size:
            sides = [choice(until=iso(early[-1])), choice(since=iso(late[0]))]
            choices = [sides[int(late.size > early.size)]]
        return Question(f"{place_of(measures, reading, day)} {fault}. Correct its year.", choices)

    middle = np.median(days)
    outermost = days[0] if middle - days[0] > days[-1] - middle else days[-1]
    if (span := days[-1] - days[0]) > limits.SPAN_DAYS:
        limit = f"past the limit of {limits.SPAN_DAYS:,}"
        raise refusal(outermost, f"stretches the table: its span in days is {span:,}, {limit}")
    if not all(_FIRST_YEAR <= int(iso(day)[:4]) <= _LAST_YEAR for day in days[[0, -1]]):
        raise refusal(outermost, f"is outside the years {_FIRST_YEAR} to {_LAST_YEAR}")
    if days.size < 5 or options.since is not None or options.until is not None:
        return
    outlier_count = min(early.size, late.size)
    far = steps[widest_gap] > max(_FAR_DAYS, 10 * np.median(steps)) and outlier_count <= min(
        2, days.size / 4
    )
    if far and not (reading.absent_is_zero and steps[widest_gap] < steps.sum() / 2):
        lone = early[-1] if outlier_count == early.size else late[0]
        raise refusal(lone, f"lies {steps[widest_gap]:,} days from the other dates")


def last_known_day(reading: Reading, options: ReadOptions) -> int:
    """The day to which a table is complete, if its rows are only of days that had cases.

    That is its last date in any region. A line list goes on to --as-of, unless that is still to
    come, or else to its last report.
    """
    as_of = as_date(options.as_of, "--as-of")
    asked = np.inf if as_of is None else as_of.toordinal()
    if asked <= dt.date.today().toordinal() and (reading.is_line_list or reading.version is None):
        return int(asked)
    last = max(reading.last_day, *(int(measure.day.max()) for measure in reading.measures))
    if reading.version is not None and reading.version.max() - last <= reading.usual_wait:
        # The last days have had cases too, though none is reported yet.
        last = max(last, int(reading.version.max()))
    return int(min(last, asked))


def with_quiet_end(
    timeline: Timeline, reading: Reading, options: ReadOptions, record: Record
) -> Timeline:
    """Extend the timeline to `last_known_day`, if a date with no row means no cases."""
    if not (reading.is_line_list or options.gaps == "zero"):
        return timeline
    period, end = timeline.period, timeline.dates[-1]
    last = last_known_day(reading, options)
    # No month is shorter than 28 days, so this makes enough periods. Any extra are cut below.
    later = period.ends(end, np.arange(1, (last - end.toordinal()) // min(period, 28) + 1))
    # A row's date may name any day of its period, but --as-of ends only whole ones.
    last_row_day = max(int(measure.day.max()) for measure in reading.measures)
    ends_on_a_row = last == max(last_row_day, reading.last_day) and options.as_of is None
    periods_needed = timeline.places(np.array([last]))[0] + 1 - timeline.dates.size
    later = (
        later[:periods_needed] if ends_on_a_row else later[later <= dt.datetime.fromordinal(last)]
    )
    dates = timeline.dates.append(later)
    until = as_date(options.until, "--until")
    if later.size and options.as_of is not None and last > last_row_day:
        record.notice(f"The dates after {iso(last_row_day)} have no rows, and were read as zeros.")
    elif until is not None and until.toordinal() > last and options.as_of is None:
        record.notice(
            f"The table ends on {iso(last)}. If there have been no cases since, give --as-of "
            f"{until:%Y-%m-%d}."
        )
    return timeline._replace(dates=dates)
