"""Reporting triangles: tables that give each date's count again as its reports come in."""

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

INCREMENTS, TOTALS = "increments", "totals"
# A figure below this share of the one before is too steep a fall for a revision.
_STEEP = 0.7
_FEWEST_STEPS, _LARGE_COUNT = 5, 10


def has_counts(table: Table) -> bool:
    """Whether rows are counts. A line list with two dates is no triangle."""
    if lists_people(table):
        return False
    of_cases = any(vocabulary.says(name, vocabulary.PERSON) for name in table.names)
    for column, name in enumerate(table.names):
        if vocabulary.meaning(name).recognised and table.is_numeric(column):
            # A column of ones, or of who died, says something of each case.
            ticks = set(table.sample(column)) <= {"0", "1"}
            if not (identifies_case(name) or ticks or (of_cases and name.lower() in ("no", "nr"))):
                return True
    return table.melted


def report_column(table: Table, options: ReadOptions) -> int | None:
    """The column that dates each report, or gives its delay. Headers vary, so its values decide."""
    if options.as_of_column is not None:
        return table.find(options.as_of_column)
    for column, name in enumerate(table.names):
        if vocabulary.is_version(name) and _dates_versions(table, column):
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
        again = len(pairs) > 1.3 * max(pairs["event"].nunique(), pairs["report"].nunique())
        if chosen in (None, event) and again and (pairs["report"] >= pairs["event"]).mean() > 0.9:
            return report
    return next((c for c in range(len(table.names)) if is_delay(table, c)), None)


def _dates_versions(table: Table, column: int) -> bool:
    """Whether a column headed "version" has dates, and not the number of the file's format."""
    texts = table.sample(column)[:40]
    return any(looks_like_date(text, numbers=True, weeks=True) for text in texts)


def is_delay(table: Table, column: int) -> bool:
    """Whether a column holds each report's delay, as a whole number."""
    words = set(vocabulary.words(table.names[column])) - {
        "in",
        "report",
        "reporting",
        "days",
        "weeks",
    }
    whole = (text.removeprefix("-").isdecimal() for text in table.sample(column))
    return words in ({"delay"}, {"lag"}) and all(whole)


def dates_after(table: Table, column: int, day: Array) -> Array:
    """The days of reports, from their delays: in days, or in the weeks or months of the table."""
    texts, index = table.distinct(column)
    delay = np.maximum(pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float), 0)[index]
    known, delay = ~np.isnan(delay), np.nan_to_num(delay).astype(int)
    words, spacing = vocabulary.words(table.names[column]), np.diff(np.unique(day)).min(initial=365)
    if "days" in words or not ("weeks" in words or (spacing >= 7 and np.any(delay % 7))):
        return np.where(known, day + delay, NO_DATE)
    if "weeks" in words or spacing < 28:
        return np.where(known, day + 7 * delay, NO_DATE)
    following = (day - UNIX_ZERO).astype("datetime64[D]").astype("datetime64[M]") + delay + 1
    return np.where(known, following.astype("datetime64[D]").astype(int) - 1 + UNIX_ZERO, NO_DATE)


def _evidence(key: Array, value: Array) -> str | None:
    """From figures in the order of their reports: totals hardly fall, and increments must."""
    same = (key[1:] == key[:-1]) & ~np.isnan(np.diff(value))
    before, after = value[:-1][same], value[1:][same]
    steep, rises = after < _STEEP * before, after > before
    dates = np.unique(key[1:][same][before > 0]).size
    if dates and np.unique(key[1:][same][steep]).size > max(0.4 * dates, 1):
        return INCREMENTS
    if not same.any():
        return TOTALS
    large = before >= _LARGE_COUNT
    slight = (
        large.sum() >= _FEWEST_STEPS and np.median(np.abs(after[large] / before[large] - 1)) < 0.1
    )
    # With two reports a date, a second that is the larger may be either.
    climbs = rises.sum() >= _FEWEST_STEPS and same.sum() > 1.3 * dates
    # Totals level off by each date's last report.
    last = np.r_[key[2:] != key[1:-1], True][same] & large
    climbs &= not last.any() or np.median(after[last] / before[last]) < 1 / _STEEP
    return TOTALS if (slight or climbs) and steep.sum() <= 0.05 * (after != before).sum() else None


def as_versions(reading: Reading, header: str, options: ReadOptions, record: Record) -> None:
    """Make each figure the total so far, as a version's is. `header` is of the reports' column."""
    version, measures = np.asarray(reading.version), list[Measure]()
    # A hub's versions are totals, and are too many to look through.
    if vocabulary.is_version(header) and options.triangle != INCREMENTS:
        return
    for measure in reading.measures:
        blank = np.isnan(measure.value) & ~measure.withheld
        due = blank & (version[measure.row] <= version[measure.row][~blank].max(initial=0))
        measure = subset(measure, ~blank)
        key = keys_with_strata(measure, reading)
        order = np.lexsort([version[measure.row], key])
        measure, key = subset(measure, order), key[order]
        figures = options.triangle or _evidence(key, measure.value)
        if figures is None:
            question = Question(
                f"each date has several reports, told apart by {header!r}, and {measure.header!r} "
                "could be what each one added or the total by then.",
                [choice(triangle=INCREMENTS), choice(triangle=TOTALS)],
            )
            if measure.meaning.signal == reading.leading or options.count_column:
                raise question
            record.leave_out(measure.header, question.cause)
            continue
        if figures == INCREMENTS:
            measure = _accumulated(measure, reading, options, record)
            if due.any():
                record.notice(
                    f"{counted(int(due.sum()), 'report')} of {measure.header!r} had no figure, and "
                    "added nothing. If there were counts, fill them in."
                )
            reading.absent_is_zero = not reading.table.melted
        if figures == INCREMENTS or reading.table.melted or not options.as_of_column:
            kind = measure.meaning.kind if figures == TOTALS else None
            measure = replace(measure, meaning=replace(measure.meaning, kind=kind or "new"))
        if twin := next((m for m in measures if _same(m, measure)), None):
            record.ignored[measure.header] = f"the same as {twin.header!r}"
            continue
        meant = "what each report added" if figures == INCREMENTS else "the total by each report"
        record.facts["Triangle"] = f"{figures}: each figure is {meant} (--triangle)"
        measures.append(measure)
    reading.measures = measures
    if reading.absent_is_zero or reading.table.melted:
        record.ignored |= {other.header: "not by report" for other in reading.beside}
        reading.beside = []


def _same(first: Measure, second: Measure) -> bool:
    alike = first.meaning.signal == second.meaning.signal
    return alike and np.array_equal(first.value, second.value, equal_nan=True)


def _accumulated(
    measure: Measure, reading: Reading, options: ReadOptions, record: Record
) -> Measure:
    version = np.asarray(reading.version)
    if options.duplicates != "sum":
        measure = without_copies(measure, reading, record, np.arange(len(reading.table.names)))
    # Zeros after the last report that added anything only fill out the table.
    last = version[measure.row][measure.value != 0].max(initial=0)
    measure = subset(measure, version[measure.row] <= max(last, measure.day.max()))
    key = keys_with_strata(measure, reading)
    totals = pd.Series(measure.value).groupby(key).cumsum(skipna=False).to_numpy()
    hidden = pd.Series(measure.withheld).groupby(key).cummax().to_numpy(dtype=bool)
    final = (
        ~pd.DataFrame({"key": key, "at": version[measure.row]}).duplicated(keep="last").to_numpy()
    )
    return subset(replace(measure, value=totals, withheld=hidden), final)
