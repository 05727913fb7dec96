"""Line lists: a row for each case, perhaps with the date on which it was reported."""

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

# A report date this long after all but a few others is mistyped.
_STRAY_DAYS, _FEW = 60, 0.01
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
        if again := int((identifiers.duplicated() & numbered[rows]).sum()):
            name = table.label(roles.identifier)
            record.notice(f"{name!r} repeats in {counted(again, 'row')}; each counts as a case.")
    version = day if reading.version is None else reading.version
    reading.usual_wait = int(np.quantile(version - day, 0.95))
    reading.measures.append(_tally(reading, "", rows, region, day))
    reading.absent_is_zero = reading.is_line_list = True
    return rows


def _tally(reading: Reading, header: str, rows: Array, region: Array, day: Array) -> Measure:
    """The number of these rows for each region and day, as known in each version."""
    version = day if reading.version is None else reading.version
    group = groups_of([region[rows], day[rows], version[rows]], rows.size)
    first = rows[np.unique(group, return_index=True)[1]]
    order = np.argsort(version[first], kind="stable")
    first, added = first[order], pd.Series(np.bincount(group)[order], dtype=float)
    counts = added.groupby([region[first], day[first]]).cumsum().to_numpy()
    meaning, none = reading.table.meaning(f"new {header}".strip()), np.zeros(first.size, bool)
    return Measure(header, meaning, region[first], day[first], counts, first, none)


def count_deaths(
    reading: Reading,
    rows: Array,
    places: tuple[Array, Array],
    own_date: int,
    options: ReadOptions,
    record: Record,
) -> None:
    """Add the deaths among these rows as a second signal. `places` are all rows' region and day."""
    region, day = places
    if options.signal_name or reading.table.signal != "cases":
        return
    died = deaths.death_days(reading.table, day, own_date, options, record)
    if died is None or not (rows := rows[died[rows] != NO_DATE]).size:
        return
    reading.measures.append(_tally(reading, "deaths", rows, region, died))
    last_written = (day if reading.version is None else reading.version).max()
    if died.max() > last_written and options.as_of is None and options.until is None:
        record.notice(
            f"The last death is dated {iso(died.max())}, so the days since the last case, on "
            f"{iso(day.max())}, are read as having had none. If the list is not complete to then, "
            "give --as-of."
        )


def trace(
    reading: Reading, roles: Roles, rows: Array, day: Array, imputed: Array, record: Record
) -> None:
    """Keep who infected whom among these rows, if the table names the cases and their infectors."""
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
        days, flags, places = (tuple(one.tolist()) for one in (day[rows], imputed[rows], infectors))
        known_from = day if reading.version is None else reading.version
        reading.tracing = Tracing(days, flags, places, max(days)), known_from[rows]
        record.used[table.label(infector)] = "each case's infector"
        record.ignored.pop(table.label(infector), None)


def onset_among_dates(table: Table) -> int | None:
    """The one column of onset dates, if the table has other dates too."""
    dated = [column for column in range(len(table.names)) if holds_dates(table, column)]
    onsets = [c for c in dated if vocabulary.names_date_of(table.names[c], vocabulary.EVENTS[0])]
    is_bare = any(vocabulary.words(table.names[column]) == ("date",) for column in dated)
    return onsets[0] if len(onsets) == 1 < len(dated) and not is_bare else None


def _notice_non_cases(table: Table, record: Record) -> None:
    doubtful = table.body.texts.str.lower().str.fullmatch(_NOT_A_CASE).to_numpy()[table.body.cells]
    for column in np.flatnonzero(doubtful.any(axis=0)).tolist():
        rows = np.flatnonzero(doubtful[:, column])
        text = table.text(rows[:1], column)[0]
        record.notice(
            f"Every row was counted as a case, but {table.label(column)!r} says {text!r} or the "
            f"like in {counted(rows.size, 'row')}. --where COLUMN=TEXT reads only some rows."
        )


def event_and_report(table: Table, options: ReadOptions) -> tuple[int, int] | None:
    """The columns of each case's own date and of its report's, if the headers name both.

    A later date that is no report's, such as that of a death, tells nothing of lateness.
    """
    dated = [column for column in range(len(table.names)) if holds_dates(table, column)]

    def best(kinds: tuple[str, ...], columns: list[int]) -> int | None:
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
    """Each case's day of report. One that has none gets the delay of a case of about its date."""
    known = np.sort(reported[reported != NO_DATE])
    gaps = np.flatnonzero(np.diff(known) > _STRAY_DAYS)
    last = known[gaps[gaps + 1 >= (1 - _FEW) * known.size - 1].min(initial=known.size - 1)]
    last = max(last, day.max())
    lacking, order = (reported == NO_DATE) | (reported > last), np.argsort(day, kind="stable")
    if lacking.any():
        record.notice(
            f"{label!r} is missing or far too late in {counted(int(lacking.sum()), 'row')}. Those "
            "cases are counted, with the delays of their neighbours."
        )
    delay = pd.Series(np.where(lacking, np.nan, reported - day)[order], order).ffill().bfill()
    return np.asarray(np.minimum(day + delay.sort_index().to_numpy().clip(0).astype(int), last))
