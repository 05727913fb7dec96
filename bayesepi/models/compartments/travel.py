"""A matrix of travel between regions: read, checked, and ordered to match the counts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.geography import read_travel
from bayesepi.errors import InputError, about, listing


@dataclass(frozen=True, repr=False)
class Travel:
    """Travel from each row's region to each column's, as a square matrix with a zero diagonal."""

    regions: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, given: Any) -> "Travel":
        """Read a file, a DataFrame or DataArray over (origin, destination), or `to_dict`'s form."""
        if isinstance(given, Travel):
            return given
        if isinstance(given, str | os.PathLike):
            table = read_travel(given)
            with about(given):
                return cls.of(table)
        if isinstance(given, Mapping) and set(given) == {"regions", "rows"}:
            given = pd.DataFrame(given["rows"], given["regions"], given["regions"])
        if isinstance(given, xr.DataArray) and given.ndim == 2:
            named = set(given.dims) == {"origin", "destination"}
            given = (given.transpose("origin", "destination") if named else given).to_pandas()
        if not isinstance(given, pd.DataFrame):
            raise InputError(
                "Give travel as a file, or as a DataFrame with origins as its index and "
                f"destinations as its columns, not as a {type(given).__name__}."
            )
        return cls._of_table(given.rename(index=str, columns=str))

    @classmethod
    def _of_table(cls, table: pd.DataFrame) -> "Travel":
        """Check a table of origins by destinations, and order its columns as its rows."""
        for names in (table.index, table.columns):
            if not names.is_unique:
                twice = listing(names[names.duplicated()])
                raise InputError(f"The travel matrix names {twice} twice.")
        if difference := _difference(table.index, "rows", table.columns, "columns"):
            raise InputError(
                f"The travel matrix must have the same regions down and across. {difference} Give "
                "a square table, or the three columns origin, destination and trips."
            )
        square = table[table.index].apply(pd.to_numeric, errors="coerce")
        matrix = square.to_numpy(dtype=float, copy=True)
        np.fill_diagonal(matrix, 0)
        for origin, destination in np.argwhere(~(np.isfinite(matrix) & (matrix >= 0))):
            raise InputError(
                f"Travel from {table.index[origin]} to {table.index[destination]} is missing or "
                "negative. Give a number, and 0 where nobody travels."
            )
        return cls(tuple(table.index), tuple(map(tuple, matrix.tolist())))

    def matrix(self, regions: Sequence[str]) -> Array:
        """The matrix for these regions, which must be its own. Shape (origin, destination)."""
        if difference := _difference(regions, "counts", self.regions, "travel matrix"):
            raise InputError(
                f"The travel matrix's regions do not match the counts'. {difference} Give both "
                "the same regions, spelled alike."
            )
        order = pd.Index(self.regions).get_indexer(regions)
        return np.asarray(np.array(self.rows)[np.ix_(order, order)])

    def daily_shares(self, regions: Sequence[str], populations: Array) -> Array:
        """The share of each region's people who travel in a day, shape (origin, destination)."""
        trips = self.matrix(regions)
        if 0 < trips.max() < 1:
            raise InputError(
                "Every entry of the travel matrix is below 1, so they seem to be shares. Give the "
                "number of people a day."
            )
        for index in np.flatnonzero(trips.sum(axis=1) > populations).tolist():
            raise InputError(
                f"{trips[index].sum():,.0f} people a day leave {regions[index]}, whose population "
                f"is {populations[index]:,.0f}. Give travel as people a day."
            )
        return np.asarray(trips / populations[:, None])

    def to_dict(self) -> dict[str, Any]:
        """The matrix as JSON-ready data."""
        return {"regions": list(self.regions), "rows": [list(row) for row in self.rows]}

    def __repr__(self) -> str:
        return f"<Travel between {len(self.regions)} regions>"


def _difference(left: Sequence[str], left_name: str, right: Sequence[str], right_name: str) -> str:
    """Sentences that name the regions in only one of two lists. It is empty if they agree."""
    sentences = []
    for side, other, label in ((left, set(right), left_name), (right, set(left), right_name)):
        if unmatched := [repr(region) for region in side if region not in other]:
            sentences.append(f"Only in the {label}: {listing(unmatched)}.")
    return " ".join(sentences)
