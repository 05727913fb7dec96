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

# As shares of the map's extent: the gap that two borders may have, and the detail that is drawn.
_GAP, _DETAIL = 2e-5, 1.2e-3
# A shared border no longer than this multiple of `_GAP` is only a touching corner.
_CORNER = 6
# A country that seems to span more degrees than this lies across the date line.
_WIDEST = 200
_NAMES = ("region", "name", "gen", "name_en", "nom", "nombre")


def read_geojson(path: Path) -> Any:
    """The file's content."""
    try:
        limits.refuse_above(path.stat().st_size, limits.FILE_BYTES, "Its size", "Simplify it.")
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Check the path.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"it is not valid JSON in UTF-8 ({error}). Export it again.") from error


def map_of_geojson(content: Any, key: str | None = None) -> RegionMap:
    """The map of a FeatureCollection, whose regions are named by `key` or by any property."""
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
    label = next((folded[name] for name in _NAMES if name in folded), "")
    people = folded.get("population", "")
    keys = [key] if key else sorted(keys, key=lambda name: name != label)
    distinct = (name for name in keys if len({row.get(name) for row in properties}) == len(shapes))
    naming = next(distinct, keys[0])
    shapes = _projected(shapes)
    neighbours, squares = _neighbours(shapes), _squares(shapes)
    places = []
    for index, entry in enumerate(properties):
        about = entry.get(naming, ""), entry.get(label, ""), _population(entry.get(people))
        square, aliases = (*squares[index], 1.0), tuple(entry.get(name, "") for name in keys)
        places.append(Place(*about, neighbours[index], (square,), (index,), aliases))
    drawn = shapely.simplify(shapes, _DETAIL)
    return RegionMap(tuple(places), outlines=tuple(map(_rings, drawn)), keys=tuple(keys))


def _polygon(feature: Any, number: int) -> Any:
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
    """Shapes in a square of side 1. Degrees of longitude shrink towards the poles."""
    west, south, east, north = shapely.total_bounds(shapes)
    degrees = max(abs(south), abs(north)) <= 90 and max(abs(west), abs(east)) <= 360
    if degrees and np.ptp(shapely.get_coordinates(shapes)[:, 0] % 360) < _WIDEST < east - west:
        shapes = shapely.transform(shapes, lambda p: np.column_stack([p[:, 0] % 360, p[:, 1]]))
        west, _, east, _ = shapely.total_bounds(shapes)
    squeeze = math.cos(math.radians((south + north) / 2)) if degrees else 1
    scale = np.array([squeeze, 1]) / max(squeeze * (east - west), north - south)
    return shapely.transform(shapes, lambda points: (points - (west, south)) * scale)


def _neighbours(shapes: Any) -> list[tuple[int, ...]]:
    widened, borders = shapely.buffer(shapes, _GAP, quad_segs=1), shapely.boundary(shapes)
    pairs = shapely.STRtree(shapes).query(widened, predicate="intersects")
    lower, upper = pairs[:, pairs[0] < pairs[1]]
    shared = np.maximum(
        shapely.length(shapely.intersection(widened[lower], borders[upper])),
        shapely.length(shapely.intersection(widened[upper], borders[lower])),
    )
    adjoining: list[list[int]] = [[] for _ in shapes]
    for first, second in np.column_stack([lower, upper])[shared > _CORNER * _GAP].tolist():
        adjoining[first].append(second)
        adjoining[second].append(first)
    return [tuple(sorted(beside)) for beside in adjoining]


def _squares(shapes: Any) -> list[tuple[int, int]]:
    """The row and column of each centre, with north at the top."""
    centres = shapely.get_coordinates(shapely.centroid(shapes)) / shapely.total_bounds(shapes)[2:]
    steps = np.minimum(centres * SIDE, SIDE - 1).astype(int)
    ranks = np.column_stack([np.searchsorted(np.sort(axis), axis) for axis in centres.round(9).T])
    ranked = ranks * SIDE // len(shapes)
    # A distant territory would crowd all the other regions into a few squares.
    if 2 * len(np.unique(steps, axis=0)) < len(np.unique(ranked, axis=0)):
        steps = ranked
    return [(SIDE - up, across + 1) for across, up in steps.tolist()]


def _rings(geometry: Any) -> tuple[Ring, ...]:
    """Outer rings run anticlockwise and holes clockwise, as drawing needs."""
    rings: Sequence[Any] = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(geometry)))
    return tuple(tuple(map(tuple, np.round(ring.coords, 4).tolist())) for ring in rings)
