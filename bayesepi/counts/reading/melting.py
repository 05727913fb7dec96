"""Tables with a column for each delay, report date or month of the year, as long ones."""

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

_DELAY = re.compile(
    r"(?P<stem>.*?)(?P<over>>)?[=≥]?(?P<number>(?<![^\W_])-\d{1,3}|\d{1,3})\+?"
    r"[_ ]?(?P<unit>w|wk|weeks?|d|days?)?(\+|[_ ]?plus)?",
    re.IGNORECASE,
)
_FEWEST_MONTHS = 6


def _delays(table: Table) -> tuple[dict[int, str], str, str]:
    """By column its delay, if the headers count delays; and headers for delays and counts."""
    found = {c: match for c, name in enumerate(table.names) if (match := _DELAY.fullmatch(name))}
    stems = [match["stem"].strip(" _.") for match in found.values()]
    stem = max(stems, key=stems.count, default="")
    found = {c: match for (c, match), own in zip(found.items(), stems, strict=True) if own == stem}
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
    """A row for each cell of such a triangle. Any other table is returned as it is."""
    if options.layout or options.count_column or options.as_of_column == "none":
        return table
    if not table.dates_as_columns:
        labels, header, counted = _delays(table)
    else:
        labels = {c: table.names[c] for c in date_headers(table.names)}
        header = "report date"
        counted = "count"
        down = [c for c in range(len(table.names)) if c not in labels and holds_dates(table, c)]
        if not any(len(set(table.sample(column))) > 2 for column in down[:1]) or down[0] > min(
            labels
        ):
            return table
    return replace(_melted(table, labels, header, counted), melted=True) if labels else table


def melted_months(table: Table, options: ReadOptions) -> Table:
    """A row for each cell of a table of years by months. Any other is returned as it is."""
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


def _melted(table: Table, labels: dict[int, str], header: str, counted: str) -> Table:
    """The `labels` of those columns go under `header`, and their cells under `counted`."""
    body, kept = table.body, [c for c in range(len(table.names)) if c not in labels]
    index, texts = pd.factorize(
        pd.concat([body.texts, pd.Series(list(labels.values()), dtype="str")])
    )
    rows, places = np.nonzero(body.cells[:, list(labels)] != BLANK)
    figures = body.cells[rows, np.array(list(labels))[places]]
    cells = np.column_stack([body.cells[rows][:, kept], index[len(body.texts) + places], figures])
    long = Grid(cells, pd.Series(texts), body.rows[rows], body.delimiter)
    names = [*(table.names[column] for column in kept), header, counted]
    return replace(table, names=names, body=long, dates_as_columns=False)
