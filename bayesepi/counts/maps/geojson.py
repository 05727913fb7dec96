"""A map from GeoJSON: regions that share a stretch of border are neighbours."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from bayesepi.counts import limits
from bayesepi.counts.maps.region_map import SIDE, Place, RegionMap, Ring
from bayesepi.errors import InputError, unknown_name

# The gap that two borders may have and still be shared, as a share of the map's extent.
_BORDER_GAP = 2e-5
# The tolerance to which outlines are simplified for drawing, as a share of the map's extent.
_DRAWING_TOLERANCE = 1.2e-3
# A shared border no longer than this multiple of `_BORDER_GAP` is only a touching corner.
_CORNER_GAPS = 6
# A country that seems to span more degrees than this lies across the date line.
_WIDEST_DEGREES = 200
# The properties that may hold a region's label, in order of preference.
_LABEL_PROPERTIES = ("region", "name", "gen", "name_en", "nom", "nombre")


def read_geojson(path: Path) -> Any:
    """Parse a GeoJSON file, and refuse one that is too large, unreadable or not JSON."""
    try:
        limits.refuse_above(path.stat().st_size, limits.FILE_BYTES, "Its size", "Simplify it.")
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Check the path.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"it is not valid JSON in UTF-8 ({error}). Export it again.") from error


def map_of_geojson(content: Any, key: str | None = None) -> RegionMap:
    """Build the map of a FeatureCollection.

    Regions are named by the property `key`. Without one, every property is kept as an alias, so
    that `RegionMap.matched` can choose the one that matches the counts.
    """
    features = content.get("features") if isinstance(content, Mapping) else None
    if not features or not isinstance(features, list | tuple):
        raise InputError(
            "it is not a GeoJSON FeatureCollection. Convert a shapefile or TopoJSON to one first."
        )
    limits.refuse_above(len(features), limits.REGIONS, "The number of features", "Merge some.")
    shapes = np.array([_polygon(feature, number) for number, feature in enumerate(features, 1)])
    properties = [_properties(feature) for feature in features]
    keys = list(dict.fromkeys(name for entry in properties for name in entry))
    if not keys:
        raise InputError("its features have no properties. Give each one that names its region.")
    if key is not None and key not in keys:
        raise unknown_name("property", key, keys)
    folded = {name.casefold(): name for name in keys}
    label_key = next((folded[name] for name in _LABEL_PROPERTIES if name in folded), "")
    population_key = folded.get("population", "")
    keys = [key] if key else sorted(keys, key=lambda name: name != label_key)
    distinct = (name for name in keys if len({row.get(name) for row in properties}) == len(shapes))
    name_key = next(distinct, keys[0])
    shapes = _projected(shapes)
    neighbours, squares = _neighbours(shapes), _squares(shapes)
    places = []
    for index, entry in enumerate(properties):
        description = (
            entry.get(name_key, ""),
            entry.get(label_key, ""),
            _population(entry.get(population_key)),
        )
        square, aliases = (*squares[index], 1.0), tuple(entry.get(name, "") for name in keys)
        places.append(Place(*description, neighbours[index], (square,), (index,), aliases))
    drawn = shapely.simplify(shapes, _DRAWING_TOLERANCE)
    return RegionMap(tuple(places), outlines=tuple(map(_rings, drawn)), keys=tuple(keys))


def _polygon(feature: Any, number: int) -> Any:
    """A feature's outline as a valid MultiPolygon. `number` names the feature in the error."""
    try:
        geometry = shape(feature["geometry"])
        if np.isfinite(shapely.get_coordinates(geometry)).all():
            pieces = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometry)))
            if areas := [piece for piece in pieces if piece.area > 0]:
                return shapely.MultiPolygon(areas)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        pass
    raise InputError(f"feature {number} is not a polygon. Give every region its outline.")


def _properties(feature: Mapping[str, Any]) -> dict[str, str]:
    """A feature's id and its properties that are text or numbers, all as text."""
    entry = feature.get("properties")
    given = {"id": feature.get("id"), **(entry if isinstance(entry, Mapping) else {})}
    return {
        str(name): str(value).removesuffix(".0" if isinstance(value, float) else "").strip()
        for name, value in given.items()
        if isinstance(value, str | int | float)
    }


def _population(text: str | None) -> float | None:
    # Text such as "1.234" could be either a thousand or one, so only whole numbers count.
    return float(text) if text and text.isdecimal() else None


def _projected(shapes: Any) -> Any:
    """Scale shapes to fit the unit square, in an equirectangular projection if given in degrees.

    A degree of longitude is cos(middle latitude) as long as one of latitude.
    """
    west, south, east, north = shapely.total_bounds(shapes)
    in_degrees = max(abs(south), abs(north)) <= 90 and max(abs(west), abs(east)) <= 360
    if (
        in_degrees
        and np.ptp(shapely.get_coordinates(shapes)[:, 0] % 360) < _WIDEST_DEGREES < east - west
    ):
        shapes = shapely.transform(shapes, lambda p: np.column_stack([p[:, 0] % 360, p[:, 1]]))
        west, _, east, _ = shapely.total_bounds(shapes)
    longitude_scale = math.cos(math.radians((south + north) / 2)) if in_degrees else 1
    scale = np.array([longitude_scale, 1]) / max(longitude_scale * (east - west), north - south)
    return shapely.transform(shapes, lambda points: (points - (west, south)) * scale)


def _neighbours(shapes: Any) -> list[tuple[int, ...]]:
    """The indices of the shapes that share a stretch of border with each (rook contiguity)."""
    widened, borders = shapely.buffer(shapes, _BORDER_GAP, quad_segs=1), shapely.boundary(shapes)
    pairs = shapely.STRtree(shapes).query(widened, predicate="intersects")
    lower, upper = pairs[:, pairs[0] < pairs[1]]
    shared = np.maximum(
        shapely.length(shapely.intersection(widened[lower], borders[upper])),
        shapely.length(shapely.intersection(widened[upper], borders[lower])),
    )
    adjoining: list[list[int]] = [[] for _ in shapes]
    for first, second in np.column_stack([lower, upper])[
        shared > _CORNER_GAPS * _BORDER_GAP
    ].tolist():
        adjoining[first].append(second)
        adjoining[second].append(first)
    return [tuple(sorted(beside)) for beside in adjoining]


def _squares(shapes: Any) -> list[tuple[int, int]]:
    """The row and column of each shape's centroid on the lattice, from 1, with north at the top."""
    centres = shapely.get_coordinates(shapely.centroid(shapes)) / shapely.total_bounds(shapes)[2:]
    squares = np.minimum(centres * SIDE, SIDE - 1).astype(int)
    ranks = np.column_stack([np.searchsorted(np.sort(axis), axis) for axis in centres.round(9).T])
    ranked = ranks * SIDE // len(shapes)
    # A distant territory would crowd all the other regions into a few squares. Ranks do not.
    if 2 * len(np.unique(squares, axis=0)) < len(np.unique(ranked, axis=0)):
        squares = ranked
    return [(SIDE - up, across + 1) for across, up in squares.tolist()]


def _rings(geometry: Any) -> tuple[Ring, ...]:
    """A shape's rings for drawing, with outer rings anticlockwise and holes clockwise."""
    rings: Sequence[Any] = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(geometry)))
    return tuple(tuple(map(tuple, np.round(ring.coords, 4).tolist())) for ring in rings)
