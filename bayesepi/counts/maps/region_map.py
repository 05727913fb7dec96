"""A map of regions, and matching it to the regions of some counts.

A place is a region as the map has it, and a region is one as the counts have it. Several places can
belong to one region. A key is a GeoJSON property by which the places might be named.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import InputError, listing

# The side of Wang et al.'s lattice, on which regions with outlines are pictured too.
SIDE = 25
# The highest row or column of a user's own lattice.
_LARGEST_SIDE = 200
# A closed outline, as its points (x, y).
Ring: TypeAlias = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Place:
    """One region of a map.

    Attributes
    ----------
    neighbours, outlines
        Indices into the map's places and into its outlines. Places may share an outline.
    squares
        Row, column and share of each square of a lattice that the region lies in.
    aliases
        The place's name under each of the map's `keys`.
    """

    name: str
    label: str = ""
    population: float | None = None
    neighbours: tuple[int, ...] = ()
    squares: tuple[tuple[int, int, float], ...] = ()
    outlines: tuple[int, ...] = ()
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class RegionMap:
    """Regions and how they adjoin. `bayesepi.read_map` makes one.

    On a lattice, people move between squares that share a side. Otherwise they move between
    neighbouring regions, and any squares only serve to picture the regions for a network.
    """

    places: tuple[Place, ...]
    on_lattice: bool = False
    outlines: tuple[tuple[Ring, ...], ...] = ()
    keys: tuple[str, ...] = ()
    credit: str = ""

    @cached_property
    def regions(self) -> list[str]:
        """The names of the places."""
        return [place.name for place in self.places]

    @property
    def labels(self) -> dict[str, str]:
        """What to call each region in a report."""
        return {place.name: place.label or place.name for place in self.places}

    @property
    def populations(self) -> dict[str, float]:
        """The populations that the map gives."""
        return {place.name: place.population for place in self.places if place.population}

    def matched(self, regions: Sequence[str]) -> tuple["RegionMap", list[str]]:
        """The map of just these regions, in their order, and notices of how they were matched.

        Places that belong to one region are joined, and those that belong to none are left out. It
        is an error if a region has no place.
        """
        if list(regions) == self.regions and not self.keys:
            return self, []
        key, region_of_place = self._best_match(regions)
        by = f" by its property {key!r}" if key else ""
        if missing := [
            name for index, name in enumerate(regions) if index not in set(region_of_place)
        ]:
            names = self._names(key)
            unused = [
                repr(name) for name, at in zip(names, region_of_place, strict=True) if at is None
            ]
            raise InputError(
                f"The map lacks {len(missing)} of the {len(regions)} regions{by}: "
                f"{listing(map(repr, missing))}."
                + (f" It has no counts for {listing(unused)}." if unused else "")
                + " Spell them alike in both, add them to the map, or choose others with --region."
            )
        groups: list[list[Place]] = [[] for _ in regions]
        left_out = []
        for place, region_index in zip(self.places, region_of_place, strict=True):
            if region_index is None:
                left_out.append(place.label or place.name)
            else:
                groups[region_index].append(place)
        drawn = sorted({number for group in groups for place in group for number in place.outlines})
        new_outline_index = {old: new for new, old in enumerate(drawn)}
        places = [
            _merged(name, i, groups[i], region_of_place, new_outline_index)
            for i, name in enumerate(regions)
        ]
        numbered = self._numbers_rows(key)
        caveat = ", which may only number its features. Check that" if numbered else ""
        notices = [f"The map was matched to the regions{by}{caveat}."] if key else []
        if joined := [name for name, group in zip(regions, groups, strict=True) if len(group) > 1]:
            notices.append(f"Places of the map that share a name were joined: {listing(joined)}.")
        if left_out:
            notices.append(
                f"The map's places with no counts were left out, so nobody moves to or from them: "
                f"{listing(left_out)}."
            )
        outlines = tuple(self.outlines[number] for number in drawn)
        return replace(self, places=tuple(places), outlines=outlines, keys=()), notices

    def completed(self, regions: Sequence[str]) -> list[str]:
        """The given regions, then the map's other places, named by the key that fits best."""
        key, region_of_place = self._best_match(regions)
        others = [
            name for name, at in zip(self._names(key), region_of_place, strict=True) if at is None
        ]
        return [*regions, *dict.fromkeys(others)]

    def _names(self, key: str) -> list[str]:
        """The places' names under a key, or their own names if the key is empty."""
        return [p.aliases[self.keys.index(key)] for p in self.places] if key else self.regions

    def _numbers_rows(self, key: str) -> bool:
        """Whether a key is one of several, and only numbers the places in order from 0 or 1."""
        rows = [str(row) for row in range(len(self.places) + 1)]
        return len(self.keys) > 1 and self._names(key) in (rows[1:], rows[:-1])

    def _best_match(self, regions: Sequence[str]) -> tuple[str, list[int | None]]:
        """The key that matches the most regions, and the index of each place's region, or None.

        Names match exactly, or else by `plain_name`. Two keys that disagree and both fit are
        refused.
        """
        exact = {name: index for index, name in enumerate(regions)}
        loose = {plain_name(name): index for name, index in exact.items()}
        loose = loose if len(loose) == len(exact) else {}
        matches_by_key = {
            key: [exact.get(name, loose.get(plain_name(name))) for name in self._names(key)]
            for key in self.keys or [""]
        }
        hits = {key: len(set(matches) - {None}) for key, matches in matches_by_key.items()}
        best = max(hits, key=hits.__getitem__)
        # Row numbers match any small codes, and would win if the right property lacked one.
        enough = len(regions) / 2 if self._numbers_rows(best) else len(regions)
        rivals = [
            key
            for key in matches_by_key
            if hits[key] >= enough and matches_by_key[key] != matches_by_key[best]
        ]
        if rivals and hits[best] == len(regions):
            raise InputError(
                f"The map's properties {listing(map(repr, [best, *rivals]))} each match "
                "regions, but to different places. Name the right one with --map-key."
            )
        return best, matches_by_key[best]

    def to_dict(self) -> dict[str, Any]:
        """The map as JSON-ready data, so that a saved fit needs no other file."""
        return dict(json.loads(self._json))

    @cached_property
    def _json(self) -> str:
        settings = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return json.dumps(settings | {"places": [asdict(place) for place in self.places]})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "RegionMap":
        """The inverse of `to_dict`."""
        places = [Place(**{k: _tupled(v) for k, v in place.items()}) for place in data["places"]]
        settings: dict[str, Any] = {k: _tupled(v) for k, v in {**data, "places": places}.items()}
        return cls(**settings)

    def __repr__(self) -> str:
        lattice = " on a lattice" if self.on_lattice else ""
        return f"<RegionMap of {len(self.places)} regions{lattice}>"


def plain_name(name: str) -> str:
    """A name without its case, or the leading zeros that spreadsheets drop."""
    name = name.strip().casefold()
    return name.lstrip("0") or "0" if name.isdecimal() else name


def _merged(
    name: str,
    index: int,
    group: Sequence[Place],
    region_of_place: Sequence[int | None],
    outlines: Mapping[int, int],
) -> Place:
    """Join the places in `group` into one, for the region `name` at `index` in the new map.

    `region_of_place` maps the old indices of places to the new, and `outlines` those of outlines.
    """
    neighbours = {region_of_place[other] for place in group for other in place.neighbours}
    # The pieces of an archipelago often each carry the population of the whole.
    populations = {place.population or 0.0 for place in group}
    return Place(
        name,
        group[0].label,
        sum(populations) if all(populations) else None,
        tuple(sorted(other for other in neighbours if other is not None and other != index)),
        tuple((r, c, share / len(group)) for place in group for r, c, share in place.squares),
        tuple(outlines[number] for place in group for number in place.outlines),
    )


def _tupled(value: Any) -> Any:
    """Turn nested lists from JSON into nested tuples, which can be hashed."""
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def lattice_shares(regions: RegionMap) -> tuple[Array, Any]:
    """The lattice's squares that are in use, and the share of each region that lies in each.

    Returns their rows and columns, of shape (square, 2), and a sparse array (region, square).
    """
    from scipy import sparse

    entries = [(at, *entry) for at, place in enumerate(regions.places) for entry in place.squares]
    table = np.array(entries)
    squares, square = np.unique(table[:, 1:3].astype(int), axis=0, return_inverse=True)
    return squares, sparse.csr_array((table[:, 3], (table[:, 0].astype(int), square)))


def squares_of(region: str, given: Iterable[Sequence[str]]) -> tuple[tuple[int, int, float], ...]:
    """Parse a region's (row, column, share) from text, and scale the shares to sum to one."""
    shares: dict[tuple[int, int], float] = {}
    for row, column, share in given:
        try:
            numerator, _, denominator = share.partition("/")
            square, size = (int(row), int(column)), float(numerator) / float(denominator or 1)
            is_valid = min(square) >= 1 and max(square) <= _LARGEST_SIDE and 0 < size < math.inf
        except (ValueError, ZeroDivisionError):
            is_valid = False
        if not is_valid:
            raise InputError(
                f"{region!r} is put in row {row!r}, column {column!r}, with share {share!r}. Give "
                f"whole numbers from 1 to {_LARGEST_SIDE}, and a share such as 0.5 or 1/2."
            )
        shares[square] = shares.get(square, 0) + size
    return tuple((*square, size / sum(shares.values())) for square, size in shares.items())
