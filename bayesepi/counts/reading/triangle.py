"""Reading reporting triangles: tables that give each date's count again as reports come in.

Each row has an event date, and a report date or a delay. Its value is either what that report added
("increments") or the count as known by then ("totals"). Both are brought to totals, so that each
report date is a version of the data.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.date_column import holds_dates, read_date_columns
from bayesepi.counts.reading.dates import NO_DATE, UNIX_ZERO, looks_like_date
from bayesepi.counts.reading.duplicates import keys_with_strata, subset, without_copies
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.layout import identifies_case, lists_people
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, counted

INCREMENTS = "increments"
TOTALS = "totals"
# A value below this share of the one before is too steep a fall for a revision.
_STEEP_FALL = 0.7
# Fewer changes from one report to the next than this show no pattern.
_FEWEST_STEPS = 5
# The ratio of successive reports is too noisy to use if the first is below this.
_LARGE_COUNT = 10
# Words that may stand beside "delay" or "lag" in a header.
_BESIDE_DELAY = {"in", "report", "reporting", "days", "weeks"}


def has_counts(table: Table) -> bool:
    """Whether the rows hold counts, and are not single cases. Only counts can form a triangle."""
    if lists_people(table):
        return False
    of_cases = any(vocabulary.says(name, vocabulary.PERSON) for name in table.names)
    for column, name in enumerate(table.names):
        if vocabulary.meaning(name).recognised and table.is_numeric(column):
            # A column of ones, or of who died, says something of each case.
            is_indicator = set(table.sample(column)) <= {"0", "1"}
            if not (
                identifies_case(name) or is_indicator or (of_cases and name.lower() in ("no", "nr"))
            ):
                return True
    return table.melted


def report_column(table: Table, options: ReadOptions) -> int | None:
    """Find the column that dates each report or gives its delay, or return None.

    Unless the user or a header such as "as_of" names it, the values decide. Two columns of dates
    are events and reports if the dates of each recur with different dates of the other, and the
    reports are nearly always on or after the events.
    """
    if options.as_of_column is not None:
        return table.find(options.as_of_column)
    for column, name in enumerate(table.names):
        if vocabulary.is_version(name) and _holds_version_dates(table, column):
            return column
    if options.layout == "line-list" or not has_counts(table):
        return None
    dated = [c for c in range(len(table.names)) if holds_dates(table, c)]
    days = {}
    for column in dated if 1 < len(dated) < 5 else ():
        try:
            days[column] = read_date_columns(table, (column,), options)
        except InputError:
            continue
    chosen = None if options.date_column is None else table.column(options.date_column)
    for event, report in permutations(days, 2):
        pairs = pd.DataFrame({"event": days[event].days, "report": days[report].days})
        pairs = pairs[(pairs != NO_DATE).all(axis=1)].drop_duplicates()
        dates_recur = len(pairs) > 1.3 * max(pairs["event"].nunique(), pairs["report"].nunique())
        if (
            chosen in (None, event)
            and dates_recur
            and (pairs["report"] >= pairs["event"]).mean() > 0.9
        ):
            return report
    return next((c for c in range(len(table.names)) if is_delay(table, c)), None)


def _holds_version_dates(table: Table, column: int) -> bool:
    """Whether a column headed "version" has dates, and not the number of the file's format."""
    texts = table.sample(column)[:40]
    return any(looks_like_date(text, numbers=True, weeks=True) for text in texts)


def is_delay(table: Table, column: int) -> bool:
    """Whether a column holds each report's delay, as a whole number."""
    words = set(vocabulary.words(table.names[column])) - _BESIDE_DELAY
    whole = (text.removeprefix("-").isdecimal() for text in table.sample(column))
    return words in ({"delay"}, {"lag"}) and all(whole)


def report_days_from_delays(table: Table, column: int, day: Array) -> Array:
    """Return each row's report day: its event `day` plus the delay in `column`, or `NO_DATE`.

    The delay is in the unit that its header names. Failing that, it is in days, unless the dates
    are a week or more apart and some delay is no multiple of 7. Then it is in the table's own weeks
    or months. A delay in months leads to the last day of a month.
    """
    texts, index = table.distinct(column)
    delay = np.maximum(pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float), 0)[index]
    known = ~np.isnan(delay)
    delay = np.nan_to_num(delay).astype(int)
    words = vocabulary.words(table.names[column])
    spacing = np.diff(np.unique(day)).min(initial=365)
    if "days" in words or not ("weeks" in words or (spacing >= 7 and np.any(delay % 7))):
        return np.where(known, day + delay, NO_DATE)
    if "weeks" in words or spacing < 28:
        return np.where(known, day + 7 * delay, NO_DATE)
    month_after_report = (
        (day - UNIX_ZERO).astype("datetime64[D]").astype("datetime64[M]") + delay + 1
    )
    return np.where(
        known, month_after_report.astype("datetime64[D]").astype(int) - 1 + UNIX_ZERO, NO_DATE
    )


def _increments_or_totals(key: Array, value: Array) -> str | None:
    """Tell `INCREMENTS` from `TOTALS` by the values, or return None if they could be either.

    `key` identifies each value's region, event date and group, and the values are sorted by key and
    then by report. Increments often fall steeply from one report to the next. Totals hardly do, and
    either change little or climb and level off.
    """
    same_key = (key[1:] == key[:-1]) & ~np.isnan(np.diff(value))
    before, after = value[:-1][same_key], value[1:][same_key]
    steep = after < _STEEP_FALL * before
    rises = after > before
    date_count = np.unique(key[1:][same_key][before > 0]).size
    if date_count and np.unique(key[1:][same_key][steep]).size > max(0.4 * date_count, 1):
        return INCREMENTS
    if not same_key.any():
        return TOTALS
    large = before >= _LARGE_COUNT
    changes_little = (
        large.sum() >= _FEWEST_STEPS and np.median(np.abs(after[large] / before[large] - 1)) < 0.1
    )
    # With two reports a date, a second that is the larger may be either.
    climbs = rises.sum() >= _FEWEST_STEPS and same_key.sum() > 1.3 * date_count
    # Totals level off by each date's last report.
    is_last_report = np.r_[key[2:] != key[1:-1], True][same_key] & large
    climbs &= (
        not is_last_report.any()
        or np.median(after[is_last_report] / before[is_last_report]) < 1 / _STEEP_FALL
    )
    return (
        TOTALS
        if (changes_little or climbs) and steep.sum() <= 0.05 * (after != before).sum()
        else None
    )


def as_versions(reading: Reading, header: str, options: ReadOptions, record: Record) -> None:
    """Turn each measure's values into the totals known by each report, in place.

    `header` is that of the column of report dates or delays.
    """
    version = np.asarray(reading.version)
    measures: list[Measure] = []
    # A hub's versions are totals, and are too many to look through.
    if vocabulary.is_version(header) and options.triangle != INCREMENTS:
        return
    for measure in reading.measures:
        blank = np.isnan(measure.value) & ~measure.withheld
        blank_though_due = blank & (
            version[measure.row] <= version[measure.row][~blank].max(initial=0)
        )
        measure = subset(measure, ~blank)
        key = keys_with_strata(measure, reading)
        order = np.lexsort([version[measure.row], key])
        measure, key = subset(measure, order), key[order]
        value_type = options.triangle or _increments_or_totals(key, measure.value)
        if value_type is None:
            question = Question(
                f"each date has several reports, told apart by {header!r}, and {measure.header!r} "
                "could be what each one added or the total by then.",
                [choice(triangle=INCREMENTS), choice(triangle=TOTALS)],
            )
            if measure.meaning.signal == reading.leading or options.count_column:
                raise question
            record.leave_out(measure.header, question.cause)
            continue
        if value_type == INCREMENTS:
            measure = _accumulated(measure, reading, options, record)
            if blank_though_due.any():
                record.notice(
                    f"{counted(int(blank_though_due.sum()), 'report')} of {measure.header!r} "
                    "had no figure, and added nothing. If there were counts, fill them in."
                )
            reading.absent_is_zero = not reading.table.melted
        if value_type == INCREMENTS or reading.table.melted or not options.as_of_column:
            kind = measure.meaning.kind if value_type == TOTALS else None
            measure = replace(measure, meaning=replace(measure.meaning, kind=kind or "new"))
        if twin := next((m for m in measures if _are_identical(m, measure)), None):
            record.ignored[measure.header] = f"the same as {twin.header!r}"
            continue
        meant = "what each report added" if value_type == INCREMENTS else "the total by each report"
        record.facts["Triangle"] = f"{value_type}: each figure is {meant} (--triangle)"
        measures.append(measure)
    reading.measures = measures
    if reading.absent_is_zero or reading.table.melted:
        record.ignored |= {other.header: "not by report" for other in reading.beside}
        reading.beside = []


def _are_identical(first: Measure, second: Measure) -> bool:
    """Whether two measures have the same signal and the same values."""
    alike = first.meaning.signal == second.meaning.signal
    return alike and np.array_equal(first.value, second.value, equal_nan=True)


def _accumulated(
    measure: Measure, reading: Reading, options: ReadOptions, record: Record
) -> Measure:
    """Sum increments, sorted by key and report, into one total for each key and report date.

    A total is unknown from the first suppressed increment onwards.
    """
    version = np.asarray(reading.version)
    if options.duplicates != "sum":
        measure = without_copies(measure, reading, record, np.arange(len(reading.table.names)))
    # Zeros after the last report that added anything only fill out the table.
    last = version[measure.row][measure.value != 0].max(initial=0)
    measure = subset(measure, version[measure.row] <= max(last, measure.day.max()))
    key = keys_with_strata(measure, reading)
    totals = pd.Series(measure.value).groupby(key).cumsum(skipna=False).to_numpy()
    withheld = pd.Series(measure.withheld).groupby(key).cummax().to_numpy(dtype=bool)
    final = (
        ~pd.DataFrame({"key": key, "at": version[measure.row]}).duplicated(keep="last").to_numpy()
    )
    return subset(replace(measure, value=totals, withheld=withheld), final)
