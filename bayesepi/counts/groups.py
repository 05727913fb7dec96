"""Groups within places, such as bands of age. A series of both is named "place, group"."""

import re
from collections.abc import Sequence
from itertools import combinations, pairwise

from bayesepi.errors import InputError, listing

# The year at which an open band, such as 80+, is taken to end.
OLDEST = 120
# Patterns of labels: "5-14" is closed, "80+" is open, "[5,15)" is an interval, and "<5" is under.
_YEARS = r"(?:\s*(?:y|yrs?|years?|jahren?|años|anos|ans|anni|岁))?"
_AGE = rf"(?:a|y|aged?s?[ _]?)?(\d{{1,3}}){_YEARS}"
_CLOSED = re.compile(rf"{_AGE}(?:[ _]*(?:-|–|_|to|bis|a|à)[ _]*{_AGE})?")
_OPEN = re.compile(
    rf"(?:>=?|≥|over|y_ge) ?{_AGE}|{_AGE} ?(?:\+|plus|(?:and|or) (?:over|older)){_YEARS}"
)
_ABOVE = re.compile(r">(?!=)|over")
_INTERVAL = re.compile(r"([\[(]) ?(\d{1,3}) ?[,;] ?(\d{1,3}|\+?inf|∞|\+) ?([\])\[])")
_UNDER = re.compile(rf"(?:<|under|y_lt) ?{_AGE}")


def age_band(label: str) -> range | None:
    """The years of age that a label such as "5-14", "[5,15)", "<5" or "80+" covers, or None."""
    text = re.sub(r"(?<=\d)[-_ ](inf|plus)$", "+", label.strip().casefold())
    if found := _INTERVAL.fullmatch(text):
        # R's cut() writes (0,5] for its lowest band, which holds the infants too.
        first = int(found[2]) + (found[1] == "(" and found[2] != "0")
        stop = int(found[3]) + (found[4] == "]") if found[3].isdecimal() else OLDEST
        return range(first, min(stop, OLDEST)) or None
    if found := _CLOSED.fullmatch(text):
        return range(int(found[1]), min(int(found[2] or found[1]) + 1, OLDEST)) or None
    if found := _OPEN.fullmatch(text):
        return range(int(found[1] or found[2]), OLDEST) or None
    return range(int(found[1])) if (found := _UNDER.fullmatch(text)) else None


def _bands_together(labels: Sequence[str]) -> list[range]:
    """The years of age of labels that are all bands, each read in the light of the others.

    ">64" starts at 65 if another band holds 64, and at 64 if none does.
    """
    bands = _half_open([band for label in labels if (band := age_band(label))])
    last_years = {band[-1] for band in bands}
    return [
        band[1:] if _ABOVE.match(label.strip().casefold()) and band[0] in last_years else band
        for label, band in zip(labels, bands, strict=True)
    ]


def _half_open(bands: list[range]) -> list[range]:
    """Drop each band's last year, if each ends where the next starts, as 00_05 and 05_10 do."""
    ordered = sorted(bands, key=lambda band: band.start)
    if len(bands) < 3 or any(lower[-1] != upper.start for lower, upper in pairwise(ordered)):
        return bands
    return [band if band.stop == OLDEST or len(band) == 1 else band[:-1] for band in bands]


def age_bands(labels: Sequence[str], of: str) -> list[range]:
    """The years of age that each label covers. Refused unless all are bands and none overlap.

    `of` says what the labels are, for the message.
    """
    if unread := [label for label in labels if not age_band(label)]:
        raise InputError(
            f"{of} must be bands of age, such as 0-4, 5-64 and 65+, and not "
            f"{listing(map(repr, unread), 4)}."
        )
    bands = _bands_together(labels)
    ordered = sorted(zip(bands, labels, strict=True), key=lambda pair: pair[0].start)
    for (lower, first), (upper, second) in pairwise(ordered):
        if upper.start < lower.stop:
            raise InputError(
                f"{of} overlap: both {first!r} and {second!r} hold people aged {upper.start}. "
                "Correct one, or leave it out."
            )
    return bands


def place_and_group(name: str) -> tuple[str, str]:
    """Split a name at its last comma into place and group. With no comma, the place is empty."""
    place, _, group = name.rpartition(", ")
    return place, group


def margins(names: Sequence[str]) -> dict[str, list[str]]:
    """Map each place, and then each group, to the names of its series.

    The result is empty unless places and groups are crossed, as in a two-way table.
    """
    by_place, by_group = dict[str, list[str]](), dict[str, list[str]]()
    for name in names:
        place, group = place_and_group(name)
        by_place.setdefault(place, []).append(name)
        by_group.setdefault(group, []).append(name)
    # Counties in two states can share a name, but fill little of the grid.
    full = 2 * len(names) > len(by_place) * len(by_group) or all(map(age_band, by_group))
    crossed = "" not in by_place and full and max(len(by_place), len(by_group)) < len(names)
    return by_place | by_group if crossed else {}


def without_overlaps(names: Sequence[str]) -> list[str]:
    """Drop each band of age that lies inside another of its place, so that the rest can be summed.

    The result is empty if some bands overlap only partly, since then no sum is right.
    """
    by_place: dict[str, dict[str, str]] = {}
    inner = set()
    for name in names:
        place, group = place_and_group(name)
        # A bare number may be a region's code.
        if not group.isdecimal() and age_band(group):
            by_place.setdefault(place, {})[name] = group
    for labels in by_place.values():
        bands = dict(zip(labels, map(set, _bands_together(list(labels.values()))), strict=True))
        for first, second in combinations(sorted(bands, key=lambda name: len(bands[name])), 2):
            if bands[first] <= bands[second]:
                inner.add(first)
        outer = [bands[name] for name in bands if name not in inner]
        if sum(map(len, outer)) > len(set().union(*outer)):
            return []
    return [name for name in names if name not in inner]


def with_groups(chosen: Sequence[str], names: Sequence[str]) -> list[str]:
    """Expand each chosen place or group to all its series among `names`."""
    members = margins(names) if set(chosen) - set(names) else {}
    expanded = []
    for name in chosen:
        expanded += [name] if name in names else members.get(name, [name])
    return expanded
