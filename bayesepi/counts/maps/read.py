"""A map from whatever a user has."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.counts.geography import read_text_table
from bayesepi.counts.maps.germany import germany
from bayesepi.counts.maps.region_map import RegionMap
from bayesepi.counts.maps.tables import map_of_neighbours, map_of_table
from bayesepi.errors import InputError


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
    if isinstance(given, RegionMap):
        return given
    if isinstance(given, pd.DataFrame):
        # A blank turns a column of whole numbers into decimals.
        return map_of_table(given.convert_dtypes().astype("string").fillna(""))
    if isinstance(given, Mapping) and "on_lattice" in given:
        return RegionMap.from_dict(given)
    if isinstance(given, Mapping) and given:
        lists = {str(name): [to] if isinstance(to, str) else to for name, to in given.items()}
        if all(isinstance(near, Iterable) for near in lists.values()):
            return map_of_neighbours({name: list(map(str, near)) for name, near in lists.items()})
    raise InputError(
        'give "germany", a GeoJSON file, a table of neighbours, or them by region as {"A": ["B"]}.'
    )
