"""Finding a table's header among titles and comments, and the `Table` of rows under it.

In the private functions, `top` holds the text of the first rows of the file, and `at` is the index
among them of a possible header.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, takewhile
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import looks_like_date
from bayesepi.counts.reading.grid import BLANK, Grid
from bayesepi.counts.reading.numbers import MISSING, NUMBER_LIKE, UNDETECTED
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.vocabulary import Meaning
from bayesepi.errors import InputError, check_known, unknown_name

# The header is looked for in this many rows from the top.
_ROWS_SEARCHED = 100
# What a long column holds is judged from this many of its cells.
_CELLS_SAMPLED = 200
# The steps between dates written as numbers: a day or a week, in days or in seconds.
_SERIAL_STEPS = (1, 7, 86_400, 604_800)
# The fractional parts of this number's multiples cover [0, 1) evenly, and have no period.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Table:
    """A table of text cells: the columns' `names`, and the `body` of rows below the header.

    Methods take columns and rows as indices, counted from 0.
    """

    names: list[str]
    body: Grid
    # The header's row number in the file, counted from 1.
    header_row: int
    dates_as_columns: bool
    # What is counted, where a header does not say.
    signal: str
    # Whether it was made from a triangle with a column for each delay or report.
    melted: bool = False
    _samples: dict[int, list[str]] = field(default_factory=dict, init=False, compare=False)

    def column(self, name: str) -> int:
        """Return the index of the column that the user named, in any letter case or spacing."""
        for key in (str, lambda text: re.sub(r"[\W_]+", "", text.casefold()) or text):
            if key(name) in (headers := list(map(key, self.names))):
                return headers.index(key(name))
        raise unknown_name("column", name, filter(None, self.names))

    def find(self, chosen: str | None, matches: Callable[[str], bool] = bool) -> int | None:
        """Find the column that the user named ('none' for none), or else the first that matches."""
        if chosen is not None:
            return None if chosen == "none" and chosen not in self.names else self.column(chosen)
        return next((index for index, name in enumerate(self.names) if matches(name)), None)

    def find_all(self, chosen: Sequence[str]) -> list[int]:
        """The columns that the user named, apart from 'none'."""
        return [column for column in map(self.find, chosen) if column is not None]

    def meaning(self, header: str) -> Meaning:
        """A header's meaning, with the table's signal where it names none."""
        meaning = vocabulary.meaning(header)
        return replace(meaning, signal=meaning.signal or self.signal)

    def signal_labels(self, columns: Sequence[int]) -> tuple[list[str], Array]:
        """Return the distinct labels that some columns give together, and each row's index.

        Cells "flu" and "deaths" give "flu deaths". Labels with the same words are one, whatever
        their case or punctuation. With no columns, every row has the label "".
        """
        index = np.zeros(len(self.body.cells), dtype=int)
        written = [""]
        for column in columns:
            texts, codes = self.distinct(column)
            index, pairs = pd.factorize(index * len(texts) + codes)
            if len(pairs) > limits.SIGNALS:
                raise Question(
                    f"the number of signals in {self.label(column)!r} is {len(pairs):,}, past the "
                    f"limit of {limits.SIGNALS:,}.",
                    [choice(signal_column="none")],
                )
            parts = zip(*np.divmod(pairs, len(texts)), strict=True)
            written = [f"{written[earlier]} {texts[added]}".strip() for earlier, added in parts]
        first_spelling: dict[tuple[str, ...], str] = {}
        spelled = [first_spelling.setdefault(vocabulary.words(label), label) for label in written]
        labels = list(first_spelling.values())
        return labels, np.array([labels.index(label) for label in spelled])[index]

    def label(self, column: int) -> str:
        """Return a column's name for a message, or "column 3" if it has none."""
        return self.names[column] or f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        """Describe a cell's place for a message: "row 7, column 'cases'"."""
        name = repr(self.names[column]) if self.names[column] else column + 1
        return f"row {self.body.rows[row]}, column {name}"

    def text(self, rows: Any, columns: Any) -> list[str]:
        """The text of some cells of one row or one column."""
        return self.body.text(self.body.cells[rows, columns])

    def distinct(self, columns: Any) -> tuple[Any, Array]:
        """The different texts in one column or several, and each cell's index among them."""
        return self.body.distinct(self.body.cells[:, columns])

    def sample(self, column: int) -> list[str]:
        """Return texts from all down a column, without blanks and marks such as "NA"."""
        if column not in self._samples:
            codes = self.body.cells[:, column]
            codes = codes[codes != BLANK]
            # A stride that shares a factor with the number of groups would see only some of them.
            spread = np.arange(_CELLS_SAMPLED) * GOLDEN_RATIO % 1
            rows = np.unique((spread * codes.size).astype(int))
            texts = self.body.text(codes if codes.size <= 2 * _CELLS_SAMPLED else codes[rows])
            self._samples[column] = [t for t in texts if not re.fullmatch(MISSING, t.lower())]
        return self._samples[column]

    def is_numeric(self, column: int) -> bool:
        """Whether the column mostly holds numbers."""
        texts = [text.lstrip("<≤> ") for text in self.sample(column) if text.strip("-–—*")]
        # Most of a concentration's cells may say that nothing was found.
        texts = [text for text in texts if not re.fullmatch(UNDETECTED, text.lower())]
        return bool(texts) and sum(map(is_number, texts)) >= len(texts) / 2

    def keep(self, rows: Array) -> "Table":
        """Return the table with only some rows, given as a mask or as indices."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, body=self.body.keep(rows))


def is_number(text: str) -> bool:
    """Whether some convention reads the text as a number."""
    return bool(re.fullmatch(NUMBER_LIKE, text))


def date_headers(names: list[str], *, numbers: bool = True) -> list[int]:
    """Return the columns that are headed by a date. With `numbers`, a day number is one."""
    return [i for i, name in enumerate(names) if looks_like_date(name, numbers=numbers)]


def find_table(grid: Grid, options: ReadOptions, record: Record, file_name: str | None) -> Table:
    """Split a grid into header and body. Tables in memory and Parquet have the header first."""
    header_is_first = file_name is None or record.facts["Format"] == "Parquet"
    if len(grid.cells) < 2:
        raise InputError("the table is empty: it has no rows of counts under a header.")
    top = [grid.text(row) for row in grid.cells[: max(_ROWS_SEARCHED, options.header_row or 0)]]
    comments = _comment_rows(top)
    if options.header_row is not None:
        if options.header_row not in grid.rows[:-1]:
            raise InputError(f"row {options.header_row} is empty or the last. Change --header-row.")
        at = int(np.searchsorted(grid.rows, options.header_row))
    else:
        at = 0 if header_is_first else comments + _header_position(top[comments:], options)
    across = options.layout == "dates-as-columns" or (
        options.layout is None and options.date_column is None and _heads_dates(top, at)
    )
    uncommented = [[] if row < min(comments, at) else cells for row, cells in enumerate(top)]
    names, first_body_row = (
        (top[at], at + 1) if across or header_is_first else _with_second_header(uncommented, at)
    )
    body = grid.keep(slice(first_body_row, None))
    if (repeated := (body.cells == grid.cells[at]).all(axis=1)).any():
        body = body.keep(~repeated)
    if not len(body.cells):
        raise InputError("the table is empty: it has no rows of counts under its header.")
    record.facts["Header"] = f"row {grid.rows[at]}"
    titles = [file_name or "", *map(" ".join, top[:at])]
    signal = options.signal_name or vocabulary.signal_in_titles(titles)
    return Table(names, body, int(grid.rows[at]), across, signal)


def rows_where(table: Table, conditions: Sequence[str], record: Record) -> Table:
    """The rows that meet each COLUMN=TEXT. Texts that are given for one column are alternatives."""
    wanted: dict[int, list[str]] = {}
    for name, _, text in (condition.partition("=") for condition in conditions):
        wanted.setdefault(table.column(name), []).append(text)
    for column, texts in wanted.items():
        written, index = table.distinct(column)
        check_known(f"text in {table.label(column)!r}:", texts, list(written))
        table = table.keep(written.isin(texts).to_numpy()[index])
    if wanted:
        record.facts["Rows"] = f"{len(table.body.cells):,}, where {' and '.join(conditions)}"
    return table


def _comment_rows(top: list[list[str]]) -> int:
    """Count the first rows that start with #, except the last if it is the only header."""
    count = len(list(takewhile(lambda row: row[0].startswith("#"), top[:-1])))
    is_data = any(looks_like_date(cell) or is_number(cell) for cell in top[count])
    return count - 1 if count and is_data and not _heads_dates(top, count) else count


def _heads_dates(top: list[list[str]], at: int) -> bool:
    """Whether a row is the header of a table with a column for each date."""
    row, below = top[at], top[at + 1 : at + 4]
    columns = date_headers(row, numbers=False)
    if len(columns) < 2:
        columns = date_headers(row)
        serials = [row[i] for i in columns if re.fullmatch(r"\d+([.,]\d+)?", row[i])]
        numbers = sorted(float(text.replace(",", ".")) for text in serials)
        # Region codes can look like day numbers, but then the dates stand in a column.
        dated = any(looks_like_date(cell) for lower in below for cell in lower[:3])
        if len(numbers) < 3 or dated or np.median(np.diff(numbers)) not in _SERIAL_STEPS:
            return False
    dated_below = sum(looks_like_date(lower[i]) for lower in below for i in columns[:5])
    return bool(below) and not dated_below and len(columns) >= min(_filled(row) / 4, 10)


def _heads_date_column(top: list[list[str]], at: int, options: ReadOptions) -> bool:
    """Whether a row has a header such as "date", with dates or numbers in the rows below it."""
    chosen = options.date_column
    lower = top[at + 1 : at + 6]
    width = _filled(top[at])
    for column, name in enumerate(top[at]):
        wanted = chosen and vocabulary.words(name) == vocabulary.words(chosen)
        if wanted or (vocabulary.says(name, vocabulary.DATE) and not looks_like_date(name)):
            below = [row[column] for row in lower if row[column]]
            dated = [
                looks_like_date(cell, weeks=True, months=True) or is_number(cell) for cell in below
            ]
            # Under a title that mentions a date stands the real header, which is fuller.
            fuller = [row for row in _before_dates(lower, column) if _filled(row) >= width]
            if dated and sum(dated) >= len(dated) / 2 and not any(map(_names_dates, fuller)):
                return True
    return False


def _filled(row: list[str]) -> int:
    """Count the cells of a row that are not empty."""
    return sum(map(bool, row))


def _before_dates(rows: list[list[str]], column: int) -> list[list[str]]:
    """Return the rows above the first that has a date in a column."""
    return list(takewhile(lambda row: not looks_like_date(row[column]), rows))


def _names_dates(row: list[str]) -> bool:
    """Whether a row looks like a header: a short cell says "date" or the like, and none is one."""
    named = any(len(cell) < 40 and vocabulary.says(cell, vocabulary.DATE) for cell in row)
    return named and not any(looks_like_date(cell) or cell.startswith("#") for cell in row)


def _header_position(top: list[list[str]], options: ReadOptions) -> int:
    """Return the index of the header among the first rows, passing over sparse titles.

    The first choice is a row of dates, or one that heads a column of dates. The second is the
    nearest full row above the first dates, preferably without numbers. The last is the first full
    row.
    """
    filled = [_filled(row) for row in top]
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
    """Return the columns' names, and the index of the first row of the body.

    Names that do not tell the columns apart are joined with the row above or below: "North" over
    "cases" and "deaths" gives "North cases" and "North deaths".
    """
    names, first = top[at], at + 1

    def join(upper: list[str], lower: list[str]) -> list[str]:
        # A merged cell is saved in the first of its columns.
        merged: Iterable[str] = accumulate(upper, lambda last, cell: cell or last)
        cells = zip(merged, lower, upper, strict=True)
        return [f"{above} {under}".strip() if under else alone for above, under, alone in cells]

    def repeats(row: list[str]) -> bool:
        return len(set(filter(None, row))) < _filled(row)

    below = top[first] if first < len(top) else []
    if below and not any(looks_like_date(cell) or is_number(cell) for cell in below):
        if repeats(names) or any(b and not a for a, b in zip(names, below, strict=True)):
            return join(names, below), first + 1
    elif at > 0 and repeats(names) and _filled(top[at - 1]) > 1:
        return join(top[at - 1], names), first
    return names, first
