"""Read a map of regions from GeoJSON, a table of neighbours, a lattice or a mapping."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.counts.geography import read_text_table
from bayesepi.counts.maps.germany import germany
from bayesepi.counts.maps.region_map import Place, RegionMap, squares_of
from bayesepi.errors import InputError, listing

# The headers of the two columns of a table of neighbours.
_REGION_HEADERS = ("region", "origin", "from", "source", "a")
_NEIGHBOUR_HEADERS = (
    "neighbour",
    "neighbor",
    "neighbours",
    "neighbors",
    "destination",
    "to",
    "target",
    "b",
)


def read_map(source: Any, *, key: str | None = None) -> RegionMap:
    """Read which regions adjoin, for `bayesepi.models.CASUIR`.

    Parameters
    ----------
    source
        "germany", for its counties on Wang et al.'s lattice; a GeoJSON file, its content or a
        GeoDataFrame; a file or DataFrame with the columns `region` and `neighbour`, or with
        `region`, `row`, `column` and perhaps `share` for a lattice; or each region's neighbours,
        as {"A": ["B", "C"]}.
    key
        The GeoJSON property that names the regions. By default, the one that matches the counts.

    Examples
    --------
    >>> be.read_map({"A": ["B", "C"], "C": ["D"]}).regions
    ['A', 'C', 'B', 'D']
    """
    is_file = isinstance(source, str | os.PathLike)
    if is_file and source == "germany" and not Path(source).is_file():
        source, is_file = germany(), False
    outlined = is_file and Path(source).suffix.lower() in (".geojson", ".json")
    given = read_text_table(source) if is_file and not outlined else source
    given = getattr(given, "__geo_interface__", given)
    try:
        if outlined or (isinstance(given, Mapping) and isinstance(given.get("type"), str)):
            from bayesepi.counts.maps.geojson import map_of_geojson, read_geojson

            return map_of_geojson(read_geojson(Path(given)) if outlined else given, key)
        if key is not None:
            raise InputError("it is not GeoJSON, so it has no properties. Leave out --map-key.")
        return _without_outlines(given)
    except InputError as error:
        raise InputError(f"{source if is_file else 'The map'}: {error}") from error


def _without_outlines(given: Any) -> RegionMap:
    """Build a map from anything but GeoJSON: a map, a table, a saved map or lists of neighbours."""
    if isinstance(given, RegionMap):
        return given
    if isinstance(given, pd.DataFrame):
        # A blank turns a column of whole numbers into decimals.
        return _map_of_table(given.convert_dtypes().astype("string").fillna(""))
    if isinstance(given, Mapping) and "on_lattice" in given:
        return RegionMap.from_dict(given)
    if isinstance(given, Mapping) and given:
        lists = {str(name): [to] if isinstance(to, str) else to for name, to in given.items()}
        if all(isinstance(near, Iterable) for near in lists.values()):
            return _map_of_neighbours({name: list(map(str, near)) for name, near in lists.items()})
    raise InputError(
        'give "germany", a GeoJSON file, a table of neighbours, or them by region as {"A": ["B"]}.'
    )


def _map_of_table(table: pd.DataFrame) -> RegionMap:
    """The map that a table of text describes. Its index numbers the rows for messages."""
    table = table.rename(columns=lambda name: str(name).strip().casefold())
    columns = list(table.columns)
    if table.columns.is_unique and len(table):
        if {"region", "row", "column"} <= set(columns):
            return _map_of_lattice(table)
        ends = [
            [name for name in columns if name in words]
            for words in (_REGION_HEADERS, _NEIGHBOUR_HEADERS)
        ]
        if len(columns) == 2 and all(ends):
            return _map_of_pairs(table[ends[0][0]], table[ends[1][0]])
    raise InputError(
        "it needs the two columns region and neighbour, with a row for each pair, or for a lattice "
        f"the columns region, row and column. Its columns are {listing(columns)}."
    )


def _map_of_pairs(regions: pd.Series, neighbours: pd.Series) -> RegionMap:
    """Build a map from two columns: a region, and one neighbour or a list of them."""
    if (regions == "").any():
        raise InputError(f"row {(regions == '').idxmax()} names no region.")
    adjacency: dict[str, list[str]] = {region: [] for region in regions}
    for region, neighbour in zip(regions, neighbours, strict=True):
        # Names may hold commas: split a cell only if it is not a region and all its pieces are.
        pieces = [piece.strip() for piece in re.split("[,;|]", neighbour)]
        listed = neighbour not in adjacency and all(piece in adjacency for piece in pieces)
        if listed or neighbour:
            adjacency[region] += pieces if listed else [neighbour]
    return _map_of_neighbours(adjacency)


def _map_of_neighbours(adjacency: Mapping[str, Iterable[str]]) -> RegionMap:
    """Build a map from each region's neighbours. A pair need be given only one way round."""
    pairs = [
        (name, other) for name, others in adjacency.items() for other in others if name != other
    ]
    index_of = {
        name: i for i, name in enumerate(dict.fromkeys([*adjacency, *(b for _, b in pairs)]))
    }
    neighbours: dict[str, set[int]] = {name: set() for name in index_of}
    for name, other in pairs:
        neighbours[name].add(index_of[other])
        neighbours[other].add(index_of[name])
    return RegionMap(
        tuple(Place(name, neighbours=tuple(sorted(neighbours[name]))) for name in index_of)
    )


def _map_of_lattice(table: pd.DataFrame) -> RegionMap:
    """Build a lattice map from a table with a row for each square that a region lies in."""
    squares: dict[str, list[Sequence[str]]] = {}
    for row in table.to_dict("records"):
        square = (row["row"], row["column"], row.get("share") or "1")
        squares.setdefault(row["region"], []).append(square)
    places = [Place(name, squares=squares_of(name, given)) for name, given in squares.items()]
    return RegionMap(tuple(places), on_lattice=True)
