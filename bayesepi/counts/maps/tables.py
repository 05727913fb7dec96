"""A map from a table: of neighbours, or of the squares that regions have on a lattice."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bayesepi.counts.maps.region_map import Place, RegionMap
from bayesepi.errors import InputError, listing

_LARGEST_SIDE = 200
_FIRST = ("region", "origin", "from", "source", "a")
_SECOND = ("neighbour", "neighbor", "neighbours", "neighbors", "destination", "to", "target", "b")


def map_of_table(table: pd.DataFrame) -> RegionMap:
    """The map that a table of text describes. Its index numbers the rows for messages."""
    table = table.rename(columns=lambda name: str(name).strip().casefold())
    columns = list(table.columns)
    if table.columns.is_unique and len(table):
        if {"region", "row", "column"} <= set(columns):
            return _lattice(table)
        ends = [[name for name in columns if name in words] for words in (_FIRST, _SECOND)]
        if len(columns) == 2 and all(ends):
            return _pairs(table[ends[0][0]], table[ends[1][0]])
    raise InputError(
        "it needs the two columns region and neighbour, with a row for each pair, or for a lattice "
        f"the columns region, row and column. Its columns are {listing(columns)}."
    )


def _pairs(regions: pd.Series, neighbours: pd.Series) -> RegionMap:
    if (regions == "").any():
        raise InputError(f"row {(regions == '').idxmax()} names no region.")
    beside: dict[str, list[str]] = {region: [] for region in regions}
    for region, neighbour in zip(regions, neighbours, strict=True):
        # Names may hold commas: split a cell only if it is not a region and all its pieces are.
        pieces = [piece.strip() for piece in re.split("[,;|]", neighbour)]
        listed = neighbour not in beside and all(piece in beside for piece in pieces)
        if listed or neighbour:
            beside[region] += pieces if listed else [neighbour]
    return map_of_neighbours(beside)


def map_of_neighbours(beside: Mapping[str, Iterable[str]]) -> RegionMap:
    """A pair need be given only one way round."""
    pairs = [(one, other) for one, others in beside.items() for other in others if one != other]
    names = {name: i for i, name in enumerate(dict.fromkeys([*beside, *(b for _, b in pairs)]))}
    found: dict[str, set[int]] = {name: set() for name in names}
    for one, other in pairs:
        found[one].add(names[other])
        found[other].add(names[one])
    return RegionMap(tuple(Place(name, neighbours=tuple(sorted(found[name]))) for name in names))


def _lattice(table: pd.DataFrame) -> RegionMap:
    squares: dict[str, list[Sequence[str]]] = {}
    for row in table.to_dict("records"):
        square = (row["row"], row["column"], row.get("share") or "1")
        squares.setdefault(row["region"], []).append(square)
    places = [Place(name, squares=squares_of(name, given)) for name, given in squares.items()]
    return RegionMap(tuple(places), on_lattice=True)


def squares_of(region: str, given: Iterable[Sequence[str]]) -> tuple[tuple[int, int, float], ...]:
    """Rows, columns and shares from their text. The shares are scaled to sum to one."""
    shares: dict[tuple[int, int], float] = {}
    for row, column, share in given:
        try:
            above, _, below = share.partition("/")
            square, size = (int(row), int(column)), float(above) / float(below or 1)
            sound = min(square) >= 1 and max(square) <= _LARGEST_SIDE and 0 < size < math.inf
        except (ValueError, ZeroDivisionError):
            sound = False
        if not sound:
            raise InputError(
                f"{region!r} is put in row {row!r}, column {column!r}, with share {share!r}. Give "
                f"whole numbers from 1 to {_LARGEST_SIDE}, and a share such as 0.5 or 1/2."
            )
        shares[square] = shares.get(square, 0) + size
    return tuple((*square, size / sum(shares.values())) for square, size in shares.items())
