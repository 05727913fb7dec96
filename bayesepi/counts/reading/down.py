"""The layouts whose dates run down a column: long, a column a region, and line lists."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.columns import Roles, assign_roles
from bayesepi.counts.reading.date_column import choose_date_columns, read_date_columns
from bayesepi.counts.reading.dates import NO_DATE
from bayesepi.counts.reading.header import Table, is_number
from bayesepi.counts.reading.line_list import count_rows
from bayesepi.counts.reading.measures import (
    Measure,
    Reading,
    find_column,
    read_figures,
    read_population,
    resolve,
    signal_labels,
)
from bayesepi.counts.reading.numbers import MISSING
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import (
    check_regions,
    drop_rows,
    is_note_or_total,
    regions_without_totals,
)
from bayesepi.counts.reading.vocabulary import Meaning
from bayesepi.errors import InputError, listing, unknown_name


def read_down(table: Table, default: Meaning, options: ReadOptions, record: Record) -> Reading:
    """Read a table that has a column of dates."""
    versions = find_column(table, options.as_of_column, vocabulary.is_version)
    if options.date_column is not None and versions == table.column(options.date_column):
        versions = None
    chosen = choose_date_columns(table, versions, options)
    dates = read_date_columns(table, chosen.columns, options)
    record.used |= {table.label(column): dates.style for column in chosen.columns}
    record.ignored |= {table.label(column): "another date" for column in chosen.passed_over}
    dated = dates.days != NO_DATE
    if not dated.any():
        raise _not_a_date(table, 0, chosen.columns)
    taken = {*chosen.columns, *chosen.passed_over, versions}
    roles = assign_roles(table.keep(dated), dates.days[dated], taken, options, record)
    _account_for_undated(table, dated, chosen.columns, roles, record)
    table, day = table.keep(dated), dates.days[dated]

    keep, region, regions = regions_without_totals(
        table, roles.region, record, blank_is_unknown=roles.layout == "line-list"
    )
    table, day = table.keep(keep), day[keep]
    header = " ".join(table.names[column] for column in chosen.columns)
    starts = vocabulary.says(header, vocabulary.START) and not dates.weeks
    reading = Reading(table, regions, [], weeks=dates.weeks, dated_by_start=starts)
    record.facts["Layout"] = roles.layout + (", versioned" if versions is not None else "")
    if versions is not None:
        reading.version = read_date_columns(table, (versions,), options).days
        if (reading.version == NO_DATE).any():
            raise _not_a_date(table, int(np.argmax(reading.version == NO_DATE)), (versions,))
        record.used[table.label(versions)] = "the date of each version"
    if roles.population is not None and roles.layout != "regions-as-columns":
        reading.population = read_population(table, roles.population, region, options, record)
    if roles.layout == "line-list":
        count_rows(reading, roles, region, day, resolve("new", default, options), record)
    elif roles.layout == "long":
        _read_long(reading, roles, region, day, default, options, record)
    else:
        _read_region_columns(reading, roles, day, default, options, record)
    return reading


def _not_a_date(table: Table, row: int, columns: tuple[int, ...]) -> InputError:
    text = "-".join(table.body.text(table.body.cells[row, list(columns)]))
    found = f"holds {text!r}, which is not a date or week that exists" if text else "has no date"
    weeks = " If it is a week, give --week-system." if text.isdigit() and len(text) == 6 else ""
    return InputError(
        f"{table.place(row, columns[-1])} {found}. Correct it to a form such as 2020-01-31, or "
        f"remove the row.{weeks}"
    )


def _account_for_undated(
    table: Table, dated: Array, columns: tuple[int, ...], roles: Roles, record: Record
) -> None:
    """A row with counts and no date is an error, unless it is plainly a note or a total."""
    if dated.all():
        return
    unknown = np.zeros(dated.size, dtype=bool)
    if roles.layout == "line-list":
        texts, index = table.body.distinct(table.body.cells[:, columns[0]])
        unknown = texts.str.lower().str.fullmatch(MISSING).to_numpy()[index]
        drop_rows(table, unknown, "cases with no date", record)
    for row in np.flatnonzero(~dated & ~unknown).tolist():
        cells = table.body.text(table.body.cells[row])
        if dated[row:].any() and all(cells[c] == table.names[c] != "" for c in columns):
            raise InputError(
                f"row {table.body.rows[row]} is a second header, which differs from the first. "
                "Give all rows the same columns, or put each table in its own file."
            )
        mistyped = cells[columns[0]][:1].isdigit() and sum(map(bool, cells)) >= min(2, len(cells))
        if mistyped or not (is_note_or_total(cells) or _sums_the_rest(table, row, dated, roles)):
            raise _not_a_date(table, row, columns)
    drop_rows(table, ~dated & ~unknown, "notes or totals", record)


def _sums_the_rest(table: Table, row: int, dated: Array, roles: Roles) -> bool:
    """An unlabelled last row that holds the sum of a column of counts."""
    if dated[row:].any() or not roles.counts:
        return False
    texts, index = table.body.distinct(table.body.cells[:, roles.counts[0]])
    values = pd.to_numeric(texts, errors="coerce").to_numpy()[index]
    words_only = not any(map(is_number, table.body.text(table.body.cells[row, : roles.counts[0]])))
    return words_only and bool(values[row] == np.nansum(values[dated]))


def _read_long(
    reading: Reading,
    roles: Roles,
    region: Array,
    day: Array,
    default: Meaning,
    options: ReadOptions,
    record: Record,
) -> None:
    table = reading.table
    labels, label_of_row = signal_labels(table, roles.signal)
    remedy = "Name the columns with --count-column, or check --signal-column and --layout."
    limits.refuse_above(
        len(labels) * len(roles.counts), limits.SIGNALS, "The number of signals", remedy
    )
    known = []
    for index, label in enumerate(labels):
        rows = np.flatnonzero(label_of_row == index)
        if roles.signal is not None and not label:
            raise InputError(f"{table.place(rows[0], roles.signal)} names no signal. Fill it in.")
        if vocabulary.is_population(label):
            part = table.keep(rows)
            reading.population = read_population(
                part, roles.counts[0], region[rows], options, record
            )
            continue
        if what := vocabulary.not_a_count(label):
            record.ignored[label] = what
            continue
        for column in roles.counts:
            header = f"{label} {table.names[column]}".strip()
            meaning = resolve(header, default, options)
            known.append(meaning.signal)
            if options.signal not in (None, meaning.signal):
                continue

            def place(cell: int, rows: Array = rows, column: int = column) -> str:
                return table.place(rows[cell], column)

            try:
                value, withheld = read_figures(
                    table, table.body.cells[rows, column], place, options, record
                )
            except InputError as error:
                # An unrecognised column that does not parse is probably not a column of counts.
                if column not in roles.doubtful:
                    raise
                record.ignored[header] = f"not counts: {str(error).split('. ')[0]}"
                continue
            reading.measures.append(
                Measure(header, meaning, region[rows], day[rows], value, rows, withheld)
            )
    if options.signal is not None and options.signal not in known:
        raise unknown_name("signal", options.signal, known)


def _read_region_columns(
    reading: Reading,
    roles: Roles,
    day: Array,
    default: Meaning,
    options: ReadOptions,
    record: Record,
) -> None:
    table = reading.table
    check_regions(len(roles.counts))
    places: dict[str, int] = {}
    by_signal: dict[Meaning, list[tuple[int, int]]] = defaultdict(list)
    headers = {}
    for column in roles.counts:
        header, place = vocabulary.split_place(table.names[column])
        if vocabulary.is_total(place) or not place:
            record.ignored[table.label(column)] = "a total"
            continue
        meaning = replace(resolve(header, default, options), recognised=True)
        headers[meaning] = header
        by_signal[meaning].append((column, places.setdefault(place, len(places))))
    reading.regions = list(places)
    if options.layout is None:
        record.notice(
            f"The columns were read as regions: {listing(places, 4)}. If they are different "
            "counts of one place, give --layout long."
        )
    for meaning, members in by_signal.items():
        columns, regions = (np.repeat(part, day.size) for part in zip(*members, strict=True))
        rows = np.tile(np.arange(day.size), len(members))

        def where(cell: int, rows: Array = rows, columns: Array = columns) -> str:
            return table.place(rows[cell], columns[cell])

        value, withheld = read_figures(
            table, table.body.cells[rows, columns], where, options, record
        )
        reading.measures.append(
            Measure(headers[meaning], meaning, regions, day[rows], value, rows, withheld)
        )
        record.used[f"{table.label(members[0][0])} … {table.label(members[-1][0])}"] = "regions"
