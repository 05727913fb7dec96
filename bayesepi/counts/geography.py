"""Tables about regions: travel between them, and their populations and areas."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.groups import age_band
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.grid import BLANK, Grid
from bayesepi.counts.reading.numbers import parse_numbers
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.sources import file_grid
from bayesepi.errors import InputError, about, listing
from bayesepi.files import PathLike

# The headers of a route's two ends, in a table of travel.
_ORIGINS = ("origin", "from", "source")
_DESTINATIONS = ("destination", "to", "target")


@contextmanager
def _table(path: PathLike) -> Iterator[Grid]:
    """Open a file as a grid without its blank columns, and name the file in any error within."""
    with about(path):
        grid = file_grid(Path(path), ReadOptions(), Record())
        filled = (grid.cells != BLANK).any(axis=0)
        grid = Grid(grid.cells[:, filled], grid.texts, grid.rows, grid.delimiter)
        if min(grid.cells.shape) < 2:
            raise InputError("it needs a row of column names, then a row for each region.")
        yield grid


def _numbers(grid: Grid, columns: list[int]) -> Array:
    """The numbers under the header, over (row, column). These tables take no reading options."""
    header = grid.text(grid.cells[0, columns])
    options = ReadOptions(decimal="," if grid.delimiter == ";" else ".")

    def place(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"row {grid.rows[row + 1]}, column {header[column]!r}"

    return parse_numbers(grid, grid.cells[1:, columns], options, place).values


def _refuse_duplicates(names: list[object], what: str) -> None:
    index = pd.Index(names, tupleize_cols=False)
    if not index.is_unique:
        raise InputError(f"the {what} {listing(index[index.duplicated()])} is given twice.")


def read_text_table(path: PathLike) -> pd.DataFrame:
    """A table as text, indexed by its rows' numbers in the file."""
    with _table(path) as grid:
        header, *rows = (grid.text(cells) for cells in grid.cells)
        return pd.DataFrame(rows, index=grid.rows[1:], columns=header, dtype=object)


def read_cells(path: PathLike) -> pd.DataFrame:
    """Read every cell as text, for a table that may have no header.

    Decimal commas become points if the cells are separated by semicolons.
    """
    with _table(path) as grid:
        cells = pd.DataFrame([grid.text(row) for row in grid.cells], dtype=object)
        if grid.delimiter != ";":
            return cells
        # A comma in a label, as in the band "[0,5)", stays.
        return cells.replace(r"^(\s*[-+]?\d*),(\d+(?:[eE][-+]?\d+)?\s*)$", r"\1.\2", regex=True)


def read_ages(path: PathLike) -> pd.Series:
    """Read a population by age: the number of people, indexed by the label of an age or a band."""
    with _table(path) as grid:
        if grid.cells.shape[1] != 2:
            raise InputError("it must have two columns: an age or a band, and its people.")
        if age_band(grid.text(grid.cells[0])[0]):
            # Its first row is no header, so is repeated to stand for one.
            rows = np.r_[0, np.arange(len(grid.cells))]
            grid = Grid(grid.cells[rows], grid.texts, grid.rows[rows], grid.delimiter)
        return pd.Series(_numbers(grid, [1])[:, 0], grid.text(grid.cells[1:, 0]))


def read_travel(path: PathLike) -> pd.DataFrame:
    """Read a matrix of travel, (origin, destination), from a square table or a list of routes."""
    with _table(path) as grid:
        header = grid.text(grid.cells[0])
        folded = [name.casefold() for name in header]
        ends = [
            next((index for index, name in enumerate(folded) if name in words), None)
            for words in (_ORIGINS, _DESTINATIONS)
        ]
        if len(header) != 3 or None in ends:
            origins = grid.text(grid.cells[1:, 0])
            return pd.DataFrame(_numbers(grid, list(range(1, len(header)))), origins, header[1:])
        origins, destinations = (grid.text(grid.cells[1:, column]) for column in ends)
        _refuse_duplicates(list(zip(origins, destinations, strict=True)), "route")
        regions = pd.Index(dict.fromkeys([*origins, *destinations]))
        matrix = np.zeros((regions.size, regions.size))
        trips = _numbers(grid, [column for column in range(3) if column not in ends])[:, 0]
        matrix[regions.get_indexer(origins), regions.get_indexer(destinations)] = trips
        return pd.DataFrame(matrix, regions, regions)


def read_regions(path: PathLike) -> dict[str, dict[str, float]]:
    """Read the columns `population`, `area` and `fatality` that a table has, each by region.

    Regions are named by the column `region`, or else by the first column.
    """
    with _table(path) as grid:
        header = [name.casefold() for name in grid.text(grid.cells[0])]
        wanted = [name for name in ("population", "area", "fatality") if name in header]
        if not wanted or (header[0] in wanted and "region" not in header):
            raise InputError(
                f"it needs a column 'region', and a column 'population', 'area' or 'fatality'. "
                f"Its columns are {listing(header)}."
            )
        regions = grid.text(grid.cells[1:, header.index("region") if "region" in header else 0])
        _refuse_duplicates(list(regions), "region")
        values = _numbers(grid, [header.index(name) for name in wanted])
        return {
            name: dict(zip(regions, column.tolist(), strict=True))
            for name, column in zip(wanted, values.T, strict=True)
        }
