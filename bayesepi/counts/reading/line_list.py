"""Counting the cases and deaths of a line list, which is a table with one row for each case.

A case is counted on its event date, such as that of onset. If it also has a report date, that is
its "version": the day from which it is known. Dates are day ordinals.
"""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import cases, deaths, vocabulary
from bayesepi.counts.reading.columns import Roles
from bayesepi.counts.reading.date_column import holds_dates, read_date_columns
from bayesepi.counts.reading.dates import NO_DATE, iso
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import drop_rows, groups_of
from bayesepi.counts.tracing import MOST_CASES, Tracing
from bayesepi.errors import InputError, counted

# Report dates that follow a gap of more than this many days are mistyped, if they are few.
_STRAY_DAYS = 60
# The share of the report dates, and one more, that still counts as few.
_STRAY_SHARE = 0.01
# The quantile of the reporting delays within which nearly all cases are taken to be reported.
_USUAL_WAIT_QUANTILE = 0.95
_NOT_A_CASE = "negative|negativ[oa]?|not a case|non-case|discarded|ruled out|not detected"


def count_cases(reading: Reading, roles: Roles, region: Array, day: Array, record: Record) -> Array:
    """Add the cases of each region and day to the reading, and return the rows that count."""
    table = reading.table
    _notice_non_cases(table, record)
    rows = np.arange(day.size)
    if roles.identifier is not None:
        cells = table.body.cells
        copies = pd.Series(groups_of(list(cells.T), day.size)).duplicated().to_numpy()
        numbered = cells[:, roles.identifier] != BLANK
        copies = copies & numbered
        drop_rows(table, copies, "exact copies of a case", record)
        rows = rows[~copies]
        identifiers = pd.Series(groups_of([cells[rows, roles.identifier], region[rows]], rows.size))
        if repeats := int((identifiers.duplicated() & numbered[rows]).sum()):
            name = table.label(roles.identifier)
            record.notice(f"{name!r} repeats in {counted(repeats, 'row')}; each counts as a case.")
    version = day if reading.version is None else reading.version
    reading.usual_wait = int(np.quantile(version - day, _USUAL_WAIT_QUANTILE))
    reading.measures.append(_tally(reading, "", rows, region, day))
    reading.absent_is_zero = reading.is_line_list = True
    return rows


def _tally(reading: Reading, header: str, rows: Array, region: Array, day: Array) -> Measure:
    """Count some rows by region and day, as a measure with one value for each report date.

    Each value is the number of that region's and day's rows that had been reported by then.
    """
    version = day if reading.version is None else reading.version
    group = groups_of([region[rows], day[rows], version[rows]], rows.size)
    first_rows = rows[np.unique(group, return_index=True)[1]]
    order = np.argsort(version[first_rows], kind="stable")
    first_rows = first_rows[order]
    added = pd.Series(np.bincount(group)[order], dtype=float)
    counts = added.groupby([region[first_rows], day[first_rows]]).cumsum().to_numpy()
    meaning = reading.table.meaning(f"new {header}".strip())
    withheld = np.zeros(first_rows.size, bool)
    return Measure(
        header, meaning, region[first_rows], day[first_rows], counts, first_rows, withheld
    )


def count_deaths(
    reading: Reading,
    rows: Array,
    region_and_day: tuple[Array, Array],
    case_date_column: int,
    options: ReadOptions,
    record: Record,
) -> None:
    """Add the deaths among `rows` to the reading, as a second signal that is dated by death.

    `region_and_day` holds the region and the event date of every row of the table.
    """
    region, day = region_and_day
    if options.signal_name or reading.table.signal != "cases":
        return
    death_day = deaths.death_days(reading.table, day, case_date_column, options, record)
    if death_day is None or not (rows := rows[death_day[rows] != NO_DATE]).size:
        return
    reading.measures.append(_tally(reading, "deaths", rows, region, death_day))
    last_written = (day if reading.version is None else reading.version).max()
    if death_day.max() > last_written and options.as_of is None and options.until is None:
        record.notice(
            f"The last death is dated {iso(death_day.max())}, so the days since the last case, on "
            f"{iso(day.max())}, are read as having had none. If the list is not complete to then, "
            "give --as-of."
        )


def read_infectors(
    reading: Reading, roles: Roles, rows: Array, day: Array, imputed: Array, record: Record
) -> None:
    """Record who infected whom among `rows`, if the table names the cases and their infectors.

    `imputed` marks the rows of the table whose date in `day` was imputed.
    """
    table = reading.table.keep(rows)
    if (infector := cases.infector_column(table)) is None or rows.size > MOST_CASES:
        return
    case = cases.case_column(table, infector)
    if (case := roles.identifier if case is None else case) is None or case == infector:
        return
    try:
        infectors, unlisted = cases.infector_rows(table, case, infector)
    except InputError as error:
        record.leave_out(table.label(infector), str(error))
        return
    if unlisted.any():
        record.notice(
            f"In {counted(int(unlisted.sum()), 'row')} {table.label(infector)!r} is no other case "
            f"of the list, and so is not used: the first is {table.text(unlisted, infector)[0]!r}."
        )
    if (infectors >= 0).any():
        days, is_imputed, infector_indices = (
            tuple(array.tolist()) for array in (day[rows], imputed[rows], infectors)
        )
        known_from = day if reading.version is None else reading.version
        reading.tracing = Tracing(days, is_imputed, infector_indices, max(days)), known_from[rows]
        record.used[table.label(infector)] = "each case's infector"
        record.ignored.pop(table.label(infector), None)


def onset_among_dates(table: Table) -> int | None:
    """Find the only column of onset dates, if there are other dates and none is just "date"."""
    dated = [column for column in range(len(table.names)) if holds_dates(table, column)]
    onsets = [c for c in dated if vocabulary.names_date_of(table.names[c], vocabulary.ONSET)]
    is_bare = any(vocabulary.words(table.names[column]) == ("date",) for column in dated)
    return onsets[0] if len(onsets) == 1 < len(dated) and not is_bare else None


def _notice_non_cases(table: Table, record: Record) -> None:
    """Give notice of cells such as "negative" or "ruled out", since every row is counted."""
    doubtful = table.body.texts.str.lower().str.fullmatch(_NOT_A_CASE).to_numpy()[table.body.cells]
    for column in np.flatnonzero(doubtful.any(axis=0)).tolist():
        rows = np.flatnonzero(doubtful[:, column])
        text = table.text(rows[:1], column)[0]
        record.notice(
            f"Every row was counted as a case, but {table.label(column)!r} says {text!r} or the "
            f"like in {counted(rows.size, 'row')}. --where COLUMN=TEXT reads only some rows."
        )


def event_and_report(table: Table, options: ReadOptions) -> tuple[int, int] | None:
    """Find the columns of each case's event date and report date, or return None.

    The headers must name them, and nearly all reports must be on or after their events. A later
    date that is no report's, such as that of a death, tells nothing of lateness.
    """
    dated = [column for column in range(len(table.names)) if holds_dates(table, column)]

    def best(kinds: tuple[str, ...], columns: list[int]) -> int | None:
        """Find the column whose header matches the earliest of some patterns."""
        found = (
            c for kind in kinds for c in columns if vocabulary.names_date_of(table.names[c], kind)
        )
        return next(found, None)

    event: int | None
    if options.date_column is not None:
        event = table.column(options.date_column)
    elif (event := best(vocabulary.EVENTS, dated)) is None:
        others = [column for column in dated if column != best(vocabulary.REPORTS[:1], dated)]
        event = others[0] if len(others) == 1 else None
    if (
        event is None
        or (report := best(vocabulary.REPORTS, [c for c in dated if c != event])) is None
    ):
        return None
    try:
        days = np.array([read_date_columns(table, (c,), options).days for c in (event, report)])
    except InputError:
        return None
    delays = np.diff(days[:, (days != NO_DATE).all(axis=0)], axis=0)
    return (event, report) if (delays > 0).any() and np.mean(delays >= 0) > 0.9 else None


def report_days(reported: Array, day: Array, label: str, record: Record) -> Array:
    """Return each case's day of report, with missing and far too late ones imputed.

    Such a case takes the delay of the case before it in order of event date, or else after it. No
    report precedes its event, or follows the last credible date.
    """
    known = np.sort(reported[reported != NO_DATE])
    gaps = np.flatnonzero(np.diff(known) > _STRAY_DAYS)
    # The last credible report is the one before the first long gap that only a few follow.
    final_gaps = gaps[gaps + 1 >= (1 - _STRAY_SHARE) * known.size - 1]
    last = known[final_gaps.min(initial=known.size - 1)]
    last = max(last, day.max())
    lacking = (reported == NO_DATE) | (reported > last)
    order = np.argsort(day, kind="stable")
    if lacking.any():
        record.notice(
            f"{label!r} is missing or far too late in {counted(int(lacking.sum()), 'row')}. Those "
            "cases are counted, with the delays of their neighbours."
        )
    delay = pd.Series(np.where(lacking, np.nan, reported - day)[order], order).ffill().bfill()
    return np.asarray(np.minimum(day + delay.sort_index().to_numpy().clip(0).astype(int), last))
