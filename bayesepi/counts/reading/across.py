"""Reading the layout that has a column for each date, and a row for each region or signal.

For example:

    region,  2020-03-01,  2020-03-02
    North,   3,           5
    South,   0,           2

`dated` always holds the indices of the columns that are headed by dates.
"""

import numpy as np

from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import places, vocabulary
from bayesepi.counts.reading.dates import NO_DATE, parse_dates
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table, date_headers
from bayesepi.counts.reading.hints import hint_of
from bayesepi.counts.reading.measures import Reading, read_measure, read_population
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import drop_rows, regions_without_totals
from bayesepi.counts.reading.signals import classify
from bayesepi.counts.reading.spellings import join_series, note_codes
from bayesepi.errors import InputError


def read_across(table: Table, options: ReadOptions, record: Record) -> Reading:
    """Read a table whose rows are regions, or regions and signals."""
    record.facts["Layout"] = "dates-as-columns"
    dated = _date_columns(table)
    headers = [table.names[column] for column in dated]
    dates = parse_dates(headers, "", options, lambda at: f"column {dated[at] + 1}")
    if (dates.days == NO_DATE).any():
        raise _not_a_date(table, dated[int(np.argmax(dates.days == NO_DATE))])
    record.used[f"{headers[0]} … {headers[-1]}"] = dates.style
    table = drop_rows(table, _rows_without_counts(table, dated), "notes, or with no counts", record)

    others = [column for column in range(len(table.names)) if column not in set(dated)]
    others = [column for column in others if table.body.cells[:, column].any()]
    population = table.find(options.population_column, vocabulary.is_population)
    signal = _signal_column(table, others, options)
    rest = [column for column in others if column not in (population, signal)]
    region_columns = table.find_all(options.region_column)
    if not options.region_column:
        region_columns = places.region_columns(table, _name_columns(table, rest, dated[0]), rest)
    _record_roles(table, rest, region_columns, dated[-1], record)

    keep, region, regions = regions_without_totals(table, region_columns, options, record)
    table = table.keep(keep)
    labels, label_of_row = table.signal_labels([] if signal is None else [signal])
    if signal is not None:
        record.used[table.label(signal)] = "signal"
    reading = Reading(table, regions, record.ignored, weeks=dates.weeks, months=dates.months)
    unused = [column for column in rest if column < dated[0] and column not in region_columns]
    note_codes(reading, places.code_column(table, region_columns, unused), region)
    reading.dated_by = "end" if dates.spans else None
    for index, label in enumerate(labels):
        rows = np.flatnonzero(label_of_row == index)
        cells = np.repeat(rows, len(dated)), np.tile(dated, rows.size)
        day = np.tile(dates.days, rows.size)
        reading.measures.append(read_measure(table, label, cells, region[cells[0]], day, options))
    classify(reading, options, record)
    if population is not None:
        reading.population = read_population(table, population, region, options, record)
    join_series(reading, options, record)
    return reading


def _not_a_date(table: Table, column: int) -> InputError:
    """Build the error for a header that stands among dates but is not one."""
    return InputError(
        f"the header of column {column + 1}, {table.names[column]!r}, stands among dates but is "
        "not one. Correct it."
    )


def _date_columns(table: Table) -> list[int]:
    """Return the columns that are headed by dates, and refuse a mistyped or missing date."""
    dated = date_headers(table.names)
    if not dated:
        raise InputError(
            f"row {table.header_row} holds no dates, so cannot head a column for each."
        )
    for column in sorted(set(range(max(dated[0] - 1, 1), len(table.names))) - set(dated)):
        name = table.names[column]
        mistyped = name[:1].isdigit() and not hint_of(name) and len(name) > 4
        if (mistyped or (not name and column > dated[0])) and table.is_numeric(column):
            raise _not_a_date(table, column)
    return dated


def _rows_without_counts(table: Table, dated: list[int]) -> np.ndarray:
    """Mark the rows whose date cells are all empty, and footnotes at the end of the table."""
    cells = table.body.cells[:, dated]
    unwanted = (cells == BLANK).all(axis=1)
    for row in range(len(cells) - 1, 0, -1):
        texts = [text for text in table.body.text(cells[row]) if text]
        if len(texts) > len(dated) / 2 or any(text[0].isdigit() for text in texts):
            break
        unwanted[row] = True
    return np.asarray(unwanted)


def _signal_column(table: Table, others: list[int], options: ReadOptions) -> int | None:
    """Find the column whose labels, such as "cases" and "deaths", name each row's signal."""
    if options.signal_column is not None:
        return table.find(options.signal_column)
    for column in others:
        meanings = [vocabulary.meaning(text) for text in set(table.sample(column))]
        known = [meaning.recognised and bool(meaning.signal) for meaning in meanings]
        labelled = vocabulary.says(table.names[column], vocabulary.SIGNAL_LABEL)
        if known and (all(known) or (labelled and any(known)) or table.names[column] == "signal"):
            return column
    return None


def _name_columns(table: Table, rest: list[int], first_date: int) -> list[int]:
    """Return the columns that may name the regions.

    These are the columns headed as places, and those of text before the dates. Failing both, it is
    the first column before the dates that is not a fact about a person, such as age.
    """
    before = [column for column in rest if column < first_date]
    not_personal = [c for c in before if not vocabulary.says(table.names[c], vocabulary.PERSON)]
    headed = [c for c in rest if vocabulary.says(table.names[c], vocabulary.REGION)]
    uncoded = [c for c in headed if "code" not in vocabulary.words(table.names[c])]
    # Numbers under a header such as "Region population" are not names.
    quantities = {c for c in uncoded if hint_of(table.names[c]) and table.is_numeric(c)}
    text = [column for column in not_personal if not table.is_numeric(column)]
    return sorted((set(headed) - quantities) | set(text)) or not_personal[:1]


def _record_roles(
    table: Table, rest: list[int], region_columns: list[int], last_date: int, record: Record
) -> None:
    """Record which of the remaining columns name the regions, and why the others are ignored."""
    for column in rest:
        name = table.names[column]
        if column in region_columns:
            record.used[table.label(column)] = "region"
        elif column > last_date and vocabulary.says(name, vocabulary.TOTAL):
            record.ignored[name] = "a total"
        else:
            record.ignored[table.label(column)] = hint_of(name) or "not needed"
