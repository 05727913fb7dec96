"""Finding the header among titles, and the table under it."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import looks_like_date
from bayesepi.counts.reading.grid import BLANK, Grid
from bayesepi.counts.reading.numbers import MISSING, NUMBER_LIKE
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, unknown_name

_ROWS_SEARCHED = 100
_CELLS_SAMPLED = 200


@dataclass(frozen=True)
class Table:
    """Named columns over the rows below the header."""

    names: list[str]
    body: Grid
    header_row: int
    dates_as_columns: bool
    titles: list[str]

    def column(self, name: str) -> int:
        """The column that the user named, in any letter case or spacing."""
        for key in (str, lambda text: re.sub(r"[\W_]+", "", text.casefold()) or text):
            found = [index for index, header in enumerate(self.names) if key(header) == key(name)]
            if found:
                return found[0]
        raise unknown_name("column", name, filter(None, self.names))

    def label(self, column: int) -> str:
        """The column's name, for a message."""
        return self.names[column] or f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        """A cell's place, for a message."""
        name = repr(self.names[column]) if self.names[column] else column + 1
        return f"row {self.body.rows[row]}, column {name}"

    def sample(self, column: int) -> list[str]:
        """Cells that hold something, from all down the column."""
        codes = self.body.cells[:, column]
        codes = codes[codes != BLANK]
        texts = self.body.text(codes[:: max(len(codes) // _CELLS_SAMPLED, 1)])
        return [text for text in texts if not re.fullmatch(MISSING, text.lower())]

    def is_numeric(self, column: int) -> bool:
        """Whether the column mostly holds numbers."""
        texts = [text.lstrip("<≤> ") for text in self.sample(column) if text.strip("-–—*")]
        return bool(texts) and sum(map(is_number, texts)) >= len(texts) / 2

    def keep(self, rows: Array) -> "Table":
        """Some of the rows."""
        return replace(self, body=self.body.keep(rows))


def is_number(text: str) -> bool:
    """Whether some convention reads the text as a number."""
    return bool(re.fullmatch(NUMBER_LIKE, text))


def date_headers(names: list[str], *, numbers: bool = True) -> list[int]:
    """The columns that are headed by a date."""
    return [i for i, name in enumerate(names) if looks_like_date(name, numbers=numbers)]


def find_table(grid: Grid, options: ReadOptions, record: Record, *, named: bool) -> Table:
    """Split a grid into header and body. A `named` grid has its header in its first row."""
    if len(grid.cells) < 2:
        raise InputError("the table is empty: it has no rows of counts under a header.")
    top = [grid.text(row) for row in grid.cells[: max(_ROWS_SEARCHED, options.header_row or 0)]]
    if options.header_row is not None:
        if options.header_row not in grid.rows[:-1]:
            raise InputError(f"row {options.header_row} is empty or the last. Change --header-row.")
        at = int(np.searchsorted(grid.rows, options.header_row))
    else:
        at = 0 if named else _header_position(top, options)
    across = options.layout == "dates-as-columns" or (
        options.layout is None and options.date_column is None and _heads_dates(top, at)
    )
    names, first = (top[at], at + 1) if across or named else _with_second_header(top, at)
    body = grid.keep(slice(first, None))
    repeated = (body.cells == grid.cells[at]).all(axis=1)
    if repeated.any():
        body = body.keep(~repeated)
    if not len(body.cells):
        raise InputError("the table is empty: it has no rows of counts under its header.")
    record.facts["Header"] = f"row {grid.rows[at]}"
    return Table(names, body, int(grid.rows[at]), across, [" ".join(row) for row in top[:at]])


def _heads_dates(top: list[list[str]], at: int) -> bool:
    """Whether a row is the header of a table with a column for each date."""
    row, below = top[at], top[at + 1 : at + 4]
    columns = date_headers(row, numbers=False)
    if len(columns) < 2:
        columns = date_headers(row)
        numbers = sorted(
            float(row[i].replace(",", "."))
            for i in columns
            if re.fullmatch(r"\d+([.,]\d+)?", row[i])
        )
        # Region codes can look like day numbers, but then the dates stand in a column.
        dated = any(looks_like_date(cell) for lower in below for cell in lower[:3])
        if len(numbers) < 3 or dated or np.median(np.diff(numbers)) not in (1, 7, 86_400, 604_800):
            return False
    dated_below = sum(looks_like_date(lower[i]) for lower in below for i in columns[:5])
    return bool(below) and not dated_below and len(columns) >= min(sum(map(bool, row)) / 4, 10)


def _heads_date_column(top: list[list[str]], at: int, options: ReadOptions) -> bool:
    for column, name in enumerate(top[at]):
        wanted = options.date_column and vocabulary.words(name) == vocabulary.words(
            options.date_column
        )
        if wanted or (vocabulary.says(name, vocabulary.DATE) and not looks_like_date(name)):
            below = [row[column] for row in top[at + 1 : at + 6] if row[column]]
            dated = [looks_like_date(cell, weeks=True) or is_number(cell) for cell in below]
            # Under a title that mentions a date stands the real header, which is fuller.
            undated = _before_dates(top[at + 1 : at + 6], column)
            rival = any(
                sum(map(bool, row)) >= sum(map(bool, top[at])) and _names_dates(row)
                for row in undated
            )
            if dated and sum(dated) >= len(dated) / 2 and not rival:
                return True
    return False


def _before_dates(rows: list[list[str]], column: int) -> list[list[str]]:
    return list(takewhile(lambda row: not looks_like_date(row[column]), rows))


def _names_dates(row: list[str]) -> bool:
    named = any(len(cell) < 40 and vocabulary.says(cell, vocabulary.DATE) for cell in row)
    return named and not any(looks_like_date(cell) or cell.startswith("#") for cell in row)


def _header_position(top: list[list[str]], options: ReadOptions) -> int:
    filled = [sum(map(bool, row)) for row in top]
    usual = np.median(filled)
    full = [at for at, count in enumerate(filled) if count >= min(max(usual / 2, 2), usual)]
    for at in full:
        if _heads_dates(top, at) or _heads_date_column(top, at, options):
            return at
    dated = [[looks_like_date(cell) for cell in row[:50]] for row in top]
    for at in full:
        if any(np.logical_and(dated[at], dated[min(at + 1, len(top) - 1)])):
            above = [row for row in range(at) if filled[row] >= max(filled[at] - 1, 1)]
            if not above:
                raise InputError(
                    "the table has no header: its first row holds a date. Add a row that names "
                    "the columns, such as 'date,cases'."
                )
            return min(reversed(above), key=lambda row: any(map(is_number, top[row])))
    return full[0]


def _with_second_header(top: list[list[str]], at: int) -> tuple[list[str], int]:
    """Names, joined with the row above or below where they alone do not tell columns apart."""
    names, first = top[at], at + 1

    def spread(row: list[str]) -> list[str]:
        """A merged cell is saved in the first of its columns."""
        last = ""
        return [last := cell or last for cell in row]

    def join(upper: list[str], lower: list[str]) -> list[str]:
        return [
            f"{a} {b}".strip() if b else alone
            for a, b, alone in zip(spread(upper), lower, upper, strict=True)
        ]

    def repeats(row: list[str]) -> bool:
        return len(set(filter(None, row))) < sum(map(bool, row))

    below = top[first] if first < len(top) else []
    if below and not any(looks_like_date(cell) or is_number(cell) for cell in below):
        if repeats(names) or any(b and not a for a, b in zip(names, below, strict=True)):
            return join(names, below), first + 1
    elif at > 0 and repeats(names) and sum(map(bool, top[at - 1])) > 1:
        return join(top[at - 1], names), first
    return names, first
