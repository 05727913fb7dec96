"""Reshaping wide tables to long ones, where each column is a delay, a report date or a month."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.date_column import holds_dates
from bayesepi.counts.reading.dates import month_named
from bayesepi.counts.reading.grid import BLANK, Grid
from bayesepi.counts.reading.header import Table, date_headers
from bayesepi.counts.reading.hints import hint_of

# A header that ends in a delay: "d0", "delay_3", "2 weeks", "10+" or ">10".
_DELAY = re.compile(
    r"(?P<stem>.*?)(?P<over>>)?[=≥]?(?P<number>(?<![^\W_])-\d{1,3}|\d{1,3})\+?"
    r"[_ ]?(?P<unit>w|wk|weeks?|d|days?)?(\+|[_ ]?plus)?",
    re.IGNORECASE,
)
# A table is one of years by months only if this many headers name months.
_FEWEST_MONTHS = 6


def _delays(table: Table) -> tuple[dict[int, str], str, str]:
    """Recognise headers that count delays, such as "d0", "d1" and "d2".

    Returns each such column's delay as text, a header for a column of the delays, and a header for
    a column of their counts. All three are empty if there are no such columns.
    """
    found = {c: match for c, name in enumerate(table.names) if (match := _DELAY.fullmatch(name))}
    stems = [match["stem"].strip(" _.") for match in found.values()]
    stem = max(stems, key=stems.count, default="")
    found = {
        c: match
        for (c, match), its_stem in zip(found.items(), stems, strict=True)
        if its_stem == stem
    }
    delays = {c: int(match["number"]) + bool(match["over"]) for c, match in found.items()}
    ordered = sorted(delays, key=delays.__getitem__)
    if (
        len(delays) < 2
        or not -2 <= min(delays.values()) <= 1
        or len(set(delays.values())) < len(delays)
    ):
        return {}, "", ""
    units = {match["unit"][0].lower() for match in found.values() if match["unit"]}
    # The latest dates have only their shortest delays.
    blanks = (table.body.cells[:, ordered] == BLANK).sum(axis=0)
    staircase = len(delays) > 2 and (np.diff(blanks) > 0).all()
    rest = " ".join(word for word in vocabulary.words(stem) if word not in vocabulary.DELAY)
    named = vocabulary.says(stem, vocabulary.DELAY)
    if hint_of(rest) or not (named or staircase or (units and 0 in delays.values())):
        return {}, "", ""
    unit = {"w": " in weeks", "d": " in days"}.get(units.pop() if len(units) == 1 else "", "")
    return {c: str(delays[c]) for c in ordered}, f"delay{unit}", rest or "count"


def melted_triangle(table: Table, options: ReadOptions) -> Table:
    """Melt a triangle with a column for each delay or report date into a row for each cell.

    Any other table is returned as it is.
    """
    if options.layout or options.count_column or options.as_of_column == "none":
        return table
    if not table.dates_as_columns:
        labels, label_header, value_header = _delays(table)
    else:
        labels = {c: table.names[c] for c in date_headers(table.names)}
        label_header = "report date"
        value_header = "count"
        date_columns = [
            c for c in range(len(table.names)) if c not in labels and holds_dates(table, c)
        ]
        # A triangle has a column of event dates, which vary, before its columns of reports.
        has_event_dates = bool(date_columns) and len(set(table.sample(date_columns[0]))) > 2
        if not has_event_dates or date_columns[0] > min(labels):
            return table
    return (
        replace(_melted(table, labels, label_header, value_header), melted=True)
        if labels
        else table
    )


def melted_months(table: Table, options: ReadOptions) -> Table:
    """Melt a table with a row for each year and a column for each month into a row for each cell.

    Any other table is returned as it is.
    """
    months = {
        c: name
        for c, name in enumerate(table.names)
        if month_named(vocabulary.plain(name).rstrip("."))
    }
    has_years = any(vocabulary.says(name, vocabulary.YEAR) for name in table.names)
    if options.layout or options.count_column or not has_years or len(months) < _FEWEST_MONTHS:
        return table
    # A year's total would be repeated beside each of its months.
    kept = [c for c, name in enumerate(table.names) if not vocabulary.is_total(name)]
    body = replace(table.body, cells=table.body.cells[:, kept])
    table = replace(table, names=[table.names[c] for c in kept], body=body)
    return _melted(table, {kept.index(c): name for c, name in months.items()}, "month", "new")


def _melted(table: Table, labels: dict[int, str], label_header: str, value_header: str) -> Table:
    """Replace the columns in `labels` with two, and make a row for each of their filled cells.

    The column `label_header` holds the label of the cell's column, and `value_header` its text.
    """
    body = table.body
    kept = [c for c in range(len(table.names)) if c not in labels]
    index, texts = pd.factorize(
        pd.concat([body.texts, pd.Series(list(labels.values()), dtype="str")])
    )
    rows, label_indices = np.nonzero(body.cells[:, list(labels)] != BLANK)
    value_codes = body.cells[rows, np.array(list(labels))[label_indices]]
    cells = np.column_stack(
        [body.cells[rows][:, kept], index[len(body.texts) + label_indices], value_codes]
    )
    long = Grid(cells, pd.Series(texts), body.rows[rows], body.delimiter)
    names = [*(table.names[column] for column in kept), label_header, value_header]
    return replace(table, names=names, body=long, dates_as_columns=False)
