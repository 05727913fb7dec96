"""Germany's 412 counties on Wang et al.'s lattice, with their populations and outlines."""

import re
from collections.abc import Sequence
from functools import cache

import pandas as pd

from bayesepi.counts.downloads import downloads, fetch
from bayesepi.counts.maps.region_map import Place, RegionMap, squares_of

# A square in the authors' table: "(row, column, share)".
_SQUARE = re.compile(r"\((\d+),\s*(\d+),\s*([\d/]+)\)")
_COUNTIES = 412
# Berlin reports by district, but has one outline.
_BERLIN = "11000"


def is_germany(regions: Sequence[str]) -> bool:
    """Whether the regions are the counties, by the keys that the Robert Koch-Institut uses."""
    keys = {region.zfill(5) for region in regions}
    return len(keys) == _COUNTIES and {"01001", "11012", "16077"} <= keys


@cache
def germany() -> RegionMap:
    """Build the map of Germany's counties, downloading its three files if need be.

    Kusel's shares sum to 2 in the authors' table, and are rescaled to sum to 1.
    """
    from bayesepi.counts.maps.geojson import map_of_geojson, read_geojson

    names = ("districtgrid.xlsx", "rki_counties.csv", "counties.geojson")
    grid, populations, borders = (downloads()[f"germany/{name}"] for name in names)
    outlined = map_of_geojson(read_geojson(fetch(borders)), "ARS")
    outlines = {place.name: place.outlines for place in outlined.places}
    counties = pd.read_csv(fetch(populations), index_col="RS")
    places = []
    for *_, key, squares in pd.read_excel(fetch(grid), header=None).itertuples():
        name = re.sub(r"\D", "", key).zfill(5)
        label, population = counties.loc[int(name), ["county", "EWZ"]]
        lattice_squares = squares_of(name, _SQUARE.findall(squares))
        drawn = outlines.get(name, outlines[_BERLIN])
        places.append(
            Place(name, label, float(population), squares=lattice_squares, outlines=drawn)
        )
    credit = f"Outlines: {borders.credit}; {borders.licence}. Populations: {populations.credit}."
    places.sort(key=lambda place: place.name)
    return RegionMap(tuple(places), on_lattice=True, outlines=outlined.outlines, credit=credit)
