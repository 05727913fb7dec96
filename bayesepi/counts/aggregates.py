"""Series that are the sum of others: national rows, all-ages rows and nested regions."""

import json
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import main_signals, region_names, steps
from bayesepi.counts.groups import age_band, place_and_group, without_overlaps
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.vocabulary import is_everyone, is_nation
from bayesepi.errors import listing

# A total may miss its parts by this share, as when some cases have no region; and by the other,
# if its misses all lie on one side.
_NEARLY, _ONE_SIDED = 0.02, 0.1
# Or its squared misses may be this share of what chance would give two series of one size.
_TOO_ALIKE = 0.05
_FEWEST_DATES, _FEWEST_COUNTS = 3, 30
# Unrelated names are searched for the parts of so many of the largest, among so many.
_SEARCHED, _MOST_SEARCHED = 80, 600


def _is_sum(whole: Array, parts: Array) -> bool:
    if np.count_nonzero(parts.any(axis=1)) < 2 or np.count_nonzero(whole) < _FEWEST_DATES:
        return False
    misses, size = whole - parts.sum(axis=0), np.abs(whole).sum()
    if not misses.any() or size < _FEWEST_COUNTS:
        return not misses.any()
    dates, share = np.count_nonzero(whole), np.abs(misses).sum() / size
    # Were they unrelated, the ratio would wander by as much as the counts themselves do.
    jitter = np.abs(np.diff(whole)).sum()
    follows = dates >= 2 * _FEWEST_DATES and np.abs(np.diff(misses)).sum() < 0.25 * jitter
    one_sided = share < _ONE_SIDED and misses.min() >= 0
    return bool(misses @ misses < _TOO_ALIKE * size or (follows and (share < _NEARLY or one_sided)))


def _exceeds(whole: Array, parts: Array) -> bool:
    """Whether a series is at least the sum of these on every date, or nearly."""
    shortfall = np.maximum(parts.sum(axis=0) - whole, 0).sum()
    return bool(parts.any() and shortfall <= _NEARLY * np.abs(whole).sum())


def _contains(name: str, parts: Sequence[str]) -> bool:
    """Whether names alone show a nation: National; DE beside DE-BY; or US beside 01 and 02."""
    among_codes = name.isalpha() and name.isupper() and all(map(str.isdecimal, parts))
    return is_nation(name) or among_codes or all(part.startswith(f"{name}-") for part in parts)


def _by_name(names: Sequence[str], at: int) -> Iterator[Array]:
    """Those whose names go on from one's, by their length; and those that differ in one part."""
    name, parts = names[at], names[at].split(", ")
    stem = name.rstrip("0") if name.isdigit() else name
    nested = np.array([len(x) * (x.startswith(stem) or x.endswith(f", {name}")) for x in names])
    yield nested > 0
    if " " not in name:
        yield from (nested == length for length in np.unique(nested[nested > 0]))
    for place in range(len(parts) if len(parts) > 1 else 0):
        rest = parts[:place] + parts[place + 1 :]
        yield np.array(
            [(x := other.split(", "))[:place] + x[place + 1 :] == rest for other in names]
        )


def _by_search(whole: Array, others: Array) -> Array:
    from scipy.optimize import nnls

    scale = np.sqrt(np.abs(whole) + 1)
    try:
        return np.asarray(nnls((others / scale).T, whole / scale)[0] > 0.5)
    except RuntimeError:
        return np.zeros(len(others), dtype=bool)


def aggregates(values: Array, names: Sequence[str], *, nested: bool = True) -> dict[str, list[str]]:
    """Each series that is nearly the sum of two or more others, and those. Arrays are new counts.

    Without `nested`, only a total of all the others is sought.
    """
    values, found = np.nan_to_num(values), dict[str, list[str]]()
    order = np.argsort(-values.sum(axis=1), kind="stable")
    # The smallest come first, so that a total's parts can leave out the subtotals.
    free = np.ones(len(names), dtype=bool)
    for rank in reversed(range(min(len(names), _MOST_SEARCHED if nested else 1))):
        at, smaller = order[rank], free & np.isin(np.arange(len(names)), order[rank + 1 :])
        candidates = [
            smaller,
            *(smaller & named for named in (_by_name(names, at) if nested else ())),
        ]
        # A few counts are the sum of some others by chance.
        if (
            nested
            and values[at].sum() >= _FEWEST_COUNTS
            and rank < _SEARCHED
            and 2 < smaller.sum() <= _MOST_SEARCHED
        ):
            # A part is hardly ever above its whole, which spares most of the search.
            excess = np.maximum(values - values[at], 0).sum(axis=1)
            inside = smaller & (excess <= _ONE_SIDED * np.abs(values).sum(axis=1))
            if inside.sum() > 1:
                candidates.append(searched := inside.copy())
                searched[inside] = _by_search(values[at], values[inside])
        parts = next((parts for parts in candidates if _is_sum(values[at], values[parts])), None)
        # A nation may be far above its regions, if some are left out or cases have none.
        named = not rank and _contains(names[at], list(compress(names, smaller)))
        if named and _exceeds(values[at], values[smaller]):
            parts = smaller
        if parts is not None:
            found[names[at]], free[at] = list(compress(names, parts)), False
    return dict(reversed(found.items()))


def _largest_signal(counts: xr.Dataset) -> Array:
    """Its new counts. Rates add up to nothing, so they give zeros."""
    signal = max(counts[main_signals(counts)].values(), key=lambda signal: float(signal.sum()))
    adds_up = "unit" not in signal.attrs and signal.attrs["kind"] in ("new", "cumulative", "level")
    values = signal.values.astype(float) * adds_up
    if signal.attrs["kind"] == "cumulative":
        values = np.column_stack([values[:, 0], steps(values)[:, 1:]])
    return np.asarray(np.nan_to_num(values))


def aggregate_regions(counts: xr.Dataset, *, nested: bool = True) -> dict[str, list[str]]:
    """The `aggregates` among regions, by their largest signal."""
    return aggregates(_largest_signal(counts), region_names(counts), nested=nested)


def totals_called_all(counts: xr.Dataset, asked: Sequence[str]) -> list[str]:
    """The regions with a name such as "All" that hold all the rest, unless they are `asked` for."""
    names = region_names(counts)
    called = [name for name in names if name.lower().startswith("all") and is_everyone(name)]
    if len(names) < 3 or len(called) != 1 or called[0] in asked:
        return []
    values, at = _largest_signal(counts), names.index(called[0])
    # A date on which it has no figure says nothing against it.
    values = values[:, values[at] != 0]
    rest = np.delete(values, at, axis=0)
    others = aggregates(rest, [name for name in names if name != called[0]])
    parts = np.array([name not in (*called, *others) for name in names])
    return called if _exceeds(values[at], values[parts]) else []


def aggregate_notices(counts: xr.Dataset) -> list[str]:
    """A sentence on the regions that are totals, or on one that may be."""
    names = region_names(counts)
    if found := aggregate_regions(counts, nested=len(names) <= _SEARCHED):
        each = "is a total" if len(found) == 1 else "are totals"
        return [
            f"{listing(map(repr, found), 4)} {each} of other regions. A forecast's total counts "
            "nobody twice, and --exclude leaves a region out."
        ]
    values = _largest_signal(counts)
    rest = np.delete(values, at := values.sum(axis=1).argmax(), axis=0)
    # A region far above the rest is usually just large, but hubs' tables are often cut to the US
    # and a few states.
    likely = 2 * rest.sum() > values[at].sum() or names[at] in ("US", "USA", "United States")
    is_place = not age_band(place_and_group(names[at])[1])
    if len(rest) < 2 or not (likely and is_place and _exceeds(values[at], rest)):
        return []
    return [
        f"{names[at]!r} has more than all other regions together. If they are parts of it, a total "
        "would count them twice: choose it with --region, or leave it out with --exclude."
    ]


def with_aggregates_of(whole: xr.Dataset, chosen: xr.Dataset) -> xr.Dataset:
    """Some of a table's regions, with a note of any totals that only the whole table shows."""
    found = {k: v for k, v in aggregate_regions(whole).items() if k in region_names(chosen)}
    return chosen.assign_attrs(aggregates=json.dumps(found)) if found else chosen


def known_aggregates(counts: xr.Dataset) -> dict[str, list[str]]:
    """Those that the counts show, and those that were noted."""
    return aggregate_regions(counts) | dict(json.loads(counts.attrs.get("aggregates", "{}")))


def refuse_double_counting(counts: xr.Dataset, summed: Sequence[str]) -> None:
    """Refuse to add any of these regions to its own parts."""
    chosen = set(summed)
    found = {k: v for k, v in aggregate_regions(counts).items() if k in chosen and chosen & set(v)}
    if len(without_overlaps(summed)) < len(summed):
        inner = sorted(chosen - set(without_overlaps(summed)))
        raise Question(
            f"Some bands of age overlap, among {listing(map(repr, summed), 6)}, so people would be "
            "counted twice.",
            [choice(exclude=inner)] if len(inner) < len(chosen) else [],
            "Leave out those that the others cover.",
        )
    if found:
        name, parts = next(iter(found.items()))
        more = (
            f" So are {listing(map(repr, list(found)[1:]), 20)}, of others."
            if len(found) > 1
            else ""
        )
        raise Question(
            f"{name!r} is already the sum of {listing(parts, 4)}, or nearly, and would be counted "
            f"twice.{more}",
            [choice(exclude=list(found)), choice(region=[name])],
            "Choose it alone, or leave out each such total.",
        )
