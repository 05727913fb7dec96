"""The `Grid`, a table of text cells. Each distinct text is held once, and so parsed once."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.files import FORMULA_START

# The code of an empty cell.
BLANK = 0
# Marks of direction and joining, and a terminal's colour codes.
_INVISIBLE = "\x1b\\[[0-9;]*m|[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e]"


@dataclass(frozen=True)
class Grid:
    """A dictionary-encoded table of text.

    `cells` holds codes, shape (row, column), that index the Series `texts`. The code `BLANK` is the
    empty text. `rows` holds each row's number in the source, counted from 1, and `delimiter` is the
    source's if it was delimited text.
    """

    cells: Array
    texts: Any
    rows: Array
    delimiter: str | None = None

    def text(self, codes: Array) -> list[str]:
        """Return the texts that some codes stand for."""
        return list(self.texts.take(codes))

    def distinct(self, codes: Array) -> tuple[Any, Array]:
        """Return the distinct texts of some codes, in order of appearance, and their indices."""
        index, used = pd.factorize(codes.ravel())
        return self.texts.take(used).reset_index(drop=True), index.reshape(codes.shape)

    def keep(self, rows: Any) -> "Grid":
        """Return the grid with only some rows, given as a mask, indices or a slice."""
        return Grid(self.cells[rows], self.texts, self.rows[rows], self.delimiter)


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that is too large, before it is built."""
    remedy = "Keep only the rows and columns that you need."
    limits.refuse_above(columns, limits.COLUMNS, "The number of columns", remedy)
    limits.refuse_above(rows * columns, limits.CELLS, "The number of cells in the table", remedy)


def grid_of(columns: Iterable[tuple[Array, Any]], delimiter: str | None = None) -> Grid:
    """Build a grid from columns, each given as codes (-1 for empty) and the texts that they index.

    The texts are tidied, and empty rows are dropped.
    """
    pieces = []
    pools = [pd.Series([""], dtype="str")]
    offset = 1
    for codes, texts in columns:
        pieces.append(np.where(codes < 0, BLANK, codes.astype(np.int32) + offset))
        pools.append(pd.Series(texts, dtype="str"))
        offset += len(texts)
    index, raw = pd.factorize(pd.concat(pools, ignore_index=True))
    tidy_index, texts = pd.factorize(_tidy(pd.Series(raw)))
    lookup = tidy_index[index].astype(np.int32)
    cells = np.column_stack([lookup[piece] for piece in pieces])
    grid = Grid(cells, pd.Series(texts), np.arange(1, len(cells) + 1), delimiter)
    return grid.keep((cells != BLANK).any(axis=1))


def _tidy(texts: Any) -> Any:
    """Normalise spaces and accents, and remove invisible marks and a spreadsheet's escapes."""
    texts = texts.str.replace(_INVISIBLE, "", regex=True)
    texts = texts.str.replace("[\\s\u00a0\u2007\u2009\u202f\u3000]+", " ", regex=True).str.strip()
    # Two ways of keeping a cell as text in a spreadsheet: ="01" and '=1+1.
    texts = texts.str.replace(r'^="(.*)"$', r"\1", regex=True)
    texts = texts.str.replace(f"^'('*{FORMULA_START})", r"\1", regex=True)
    if texts.str.contains("[\u0300-\u036f]").any():
        texts = texts.str.normalize("NFC")
    return texts


def cell_text(value: object) -> str:
    """Write a typed value, such as a date or a float, as text that can be read in only one way."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, str | Integral):
        return str(value)
    if isinstance(value, pd.Period):
        return f"{value.end_time:%Y-%m-%d}"
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, Real):
        number = float(value)
        if not math.isfinite(number):
            return "" if math.isnan(number) else repr(number)
        if number.is_integer():
            return f"{number:.0f}"
        # An exponent keeps 1.234 from being taken for 1,234.
        return repr(number) if "e" in repr(number) else f"{number!r}e0"
    if isinstance(value, tuple):
        return " ".join(filter(None, map(cell_text, value)))
    return str(value)


def grid_of_frame(frame: Any) -> Grid:
    """Build a grid from a DataFrame, with its column names as the first row.

    The index becomes the first columns, unless it is only unnamed integers.
    """
    check_size(*frame.shape)
    index = frame.index
    unnamed_numbers = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    levels = [] if unnamed_numbers else [index.get_level_values(i) for i in range(index.nlevels)]
    named = [(level.name, level) for level in levels] + list(frame.items())

    def column(name: object, values: Any) -> tuple[Array, list[str]]:
        try:
            codes, distinct = pd.factorize(values)
        except (TypeError, NotImplementedError):
            codes, distinct = pd.factorize(pd.Series([str(value) for value in values]))
        return np.r_[len(distinct), codes], [*map(cell_text, distinct), cell_text(name)]

    return grid_of([column(name, values) for name, values in named] or [(np.array([-1]), [])])
