"""Find the series that are sums of others: national rows, all-ages rows and nested regions.

Such a series is an aggregate, and must be left out of a total so that nobody is counted twice. Sets
of possible parts come from the regions' names and from non-negative least squares, and each is then
tested against the counts.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import increments, main_signals, region_names
from bayesepi.counts.groups import age_band, place_and_group, without_overlaps
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.vocabulary import is_everyone, is_nation
from bayesepi.errors import listing

# A total may differ from the sum of its parts by this share, as when some cases have no region.
_TOLERANCE = 0.02
# The share by which it may differ if it is never below that sum.
_ONE_SIDED_TOLERANCE = 0.1
# Poisson noise alone gives squared residuals that sum to the total count or more. Two series whose
# squared residuals are below this share of it are too alike to be independent.
_TOO_ALIKE = 0.05
# The fewest dates with a count on which a series can be judged a total.
_FEWEST_DATES = 3
# A series with fewer cases than this is a total only if it matches exactly.
_FEWEST_CASES = 30
# Least squares looks for the parts of only this many of the largest series.
_MOST_SEARCHED_TOTALS = 80
# The most series that are tested as totals, and the most among which least squares searches.
_MOST_SERIES = 600


def _is_sum(whole: Array, parts: Array) -> bool:
    """Whether `whole`, of shape (date,), is nearly the sum of `parts`, of shape (series, date).

    At least two parts must have counts. The residuals must be far below Poisson noise, or else be
    both a small share of the whole and much smoother than it.
    """
    if np.count_nonzero(parts.any(axis=1)) < 2 or np.count_nonzero(whole) < _FEWEST_DATES:
        return False
    residuals = whole - parts.sum(axis=0)
    total = np.abs(whole).sum()
    if not residuals.any() or total < _FEWEST_CASES:
        return not residuals.any()
    n_dates = np.count_nonzero(whole)
    relative_error = np.abs(residuals).sum() / total
    # Were the series unrelated, the residuals would vary as much as the counts themselves do.
    total_variation = np.abs(np.diff(whole)).sum()
    moves_together = (
        n_dates >= 2 * _FEWEST_DATES and np.abs(np.diff(residuals)).sum() < 0.25 * total_variation
    )
    one_sided = relative_error < _ONE_SIDED_TOLERANCE and residuals.min() >= 0
    return bool(
        residuals @ residuals < _TOO_ALIKE * total
        or (moves_together and (relative_error < _TOLERANCE or one_sided))
    )


def _exceeds(whole: Array, parts: Array) -> bool:
    """Whether `whole` is at least the sum of `parts` on every date, or nearly."""
    shortfall = np.maximum(parts.sum(axis=0) - whole, 0).sum()
    return bool(parts.any() and shortfall <= _TOLERANCE * np.abs(whole).sum())


def _is_named_as_nation(name: str, parts: Sequence[str]) -> bool:
    """Whether names alone show a nation: National; DE beside DE-BY; or US beside 01 and 02."""
    among_codes = name.isalpha() and name.isupper() and all(map(str.isdecimal, parts))
    return is_nation(name) or among_codes or all(part.startswith(f"{name}-") for part in parts)


def _parts_by_name(names: Sequence[str], at: int) -> Iterator[Array]:
    """Yield masks, of shape (series,), of the series whose names suggest parts of `names[at]`.

    First come all names that extend it, as the code 0101 extends 0100 and "Kent, England" extends
    "England". Then come those of each length, which are one level of a hierarchy. Last, for a name
    such as "place, group", come the names that differ from it in only one component.
    """
    name = names[at]
    stem = name.rstrip("0") if name.isdigit() else name
    # The length of each name that extends this one, and 0 for the rest.
    lengths = np.array([len(x) * (x.startswith(stem) or x.endswith(f", {name}")) for x in names])
    yield lengths > 0
    if " " not in name:
        yield from (lengths == length for length in np.unique(lengths[lengths > 0]))

    def without_component(label: str, position: int) -> list[str]:
        components = label.split(", ")
        return components[:position] + components[position + 1 :]

    n_components = len(name.split(", "))
    if n_components > 1:
        for position in range(n_components):
            rest = without_component(name, position)
            yield np.array([without_component(other, position) == rest for other in names])


def _parts_by_least_squares(whole: Array, others: Array) -> Array:
    """A mask of the `others`, of shape (series, date), that seem to add up to `whole`.

    These have a coefficient above ½ in a non-negative least squares fit with Poisson weights.
    """
    from scipy.optimize import nnls

    poisson_sd = np.sqrt(np.abs(whole) + 1)
    try:
        return np.asarray(nnls((others / poisson_sd).T, whole / poisson_sd)[0] > 0.5)
    except RuntimeError:
        return np.zeros(len(others), dtype=bool)


def aggregates(values: Array, names: Sequence[str], *, nested: bool = True) -> dict[str, list[str]]:
    """Map each series that is nearly the sum of two or more others to the names of those parts.

    `values` are new counts, of shape (series, date). The largest total comes first. Without
    `nested`, only a total of all the others is sought.
    """
    values = np.nan_to_num(values)
    found: dict[str, list[str]] = {}
    order = np.argsort(-values.sum(axis=1), kind="stable")
    # The smallest come first, so that a total's parts can leave out the subtotals.
    not_a_total = np.ones(len(names), dtype=bool)
    for rank in reversed(range(min(len(names), _MOST_SERIES if nested else 1))):
        at = order[rank]
        smaller = not_a_total & np.isin(np.arange(len(names)), order[rank + 1 :])
        candidates = [smaller]
        if nested:
            candidates += [smaller & named for named in _parts_by_name(names, at)]
        # A few counts are the sum of some others by chance.
        if (
            nested
            and values[at].sum() >= _FEWEST_CASES
            and rank < _MOST_SEARCHED_TOTALS
            and 2 < smaller.sum() <= _MOST_SERIES
        ):
            # A part is hardly ever above its whole, which spares most of the search.
            excess = np.maximum(values - values[at], 0).sum(axis=1)
            possible_parts = smaller & (excess <= _ONE_SIDED_TOLERANCE * np.abs(values).sum(axis=1))
            if possible_parts.sum() > 1:
                searched = possible_parts.copy()
                searched[possible_parts] = _parts_by_least_squares(
                    values[at], values[possible_parts]
                )
                candidates.append(searched)
        parts = next((parts for parts in candidates if _is_sum(values[at], values[parts])), None)
        # A nation may be far above its regions, if some are left out or cases have none.
        named = not rank and _is_named_as_nation(names[at], list(compress(names, smaller)))
        if named and _exceeds(values[at], values[smaller]):
            parts = smaller
        if parts is not None:
            found[names[at]] = list(compress(names, parts))
            not_a_total[at] = False
    return dict(reversed(found.items()))


def _largest_signal(counts: xr.Dataset) -> Array:
    """The new counts of the main signal with the largest sum. Shape (region, date).

    Missing counts are zero. A signal that does not add up over regions, such as a rate, is all
    zero.
    """
    signal = max(counts[main_signals(counts)].values(), key=lambda signal: float(signal.sum()))
    adds_up = "unit" not in signal.attrs and signal.attrs["kind"] in ("new", "cumulative", "level")
    values = signal.values.astype(float) * adds_up
    if signal.attrs["kind"] == "cumulative":
        values = np.column_stack([values[:, 0], increments(values)[:, 1:]])
    return np.asarray(np.nan_to_num(values))


def aggregate_regions(counts: xr.Dataset, *, nested: bool = True) -> dict[str, list[str]]:
    """Map each region that is a sum of others to its parts, judging by the largest signal."""
    return aggregates(_largest_signal(counts), region_names(counts), nested=nested)


def totals_called_all(counts: xr.Dataset, asked: Sequence[str]) -> list[str]:
    """The one region with a name such as "All" that holds all the rest, as a list to leave out.

    The list is empty if there is no such region, or if the user `asked` for it.
    """
    names = region_names(counts)
    called = [name for name in names if name.lower().startswith("all") and is_everyone(name)]
    if len(names) < 3 or len(called) != 1 or called[0] in asked:
        return []
    values, at = _largest_signal(counts), names.index(called[0])
    # A date on which it has no figure says nothing against it.
    values = values[:, values[at] != 0]
    rest = np.delete(values, at, axis=0)
    subtotals = aggregates(rest, [name for name in names if name != called[0]])
    parts = np.array([name not in (*called, *subtotals) for name in names])
    return called if _exceeds(values[at], values[parts]) else []


def aggregate_notices(counts: xr.Dataset) -> list[str]:
    """A sentence on the regions that are totals, or on one that may be."""
    names = region_names(counts)
    if found := aggregate_regions(counts, nested=len(names) <= _MOST_SEARCHED_TOTALS):
        each = "is a total" if len(found) == 1 else "are totals"
        return [
            f"{listing(map(repr, found), 4)} {each} of other regions. A forecast's total counts "
            "nobody twice, and --exclude leaves a region out."
        ]
    values = _largest_signal(counts)
    at = values.sum(axis=1).argmax()
    rest = np.delete(values, at, axis=0)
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
    """The `chosen` regions, with an attribute that names the totals among them.

    A total may show only in the `whole` table, if some of its parts were not chosen.
    """
    found = {k: v for k, v in aggregate_regions(whole).items() if k in region_names(chosen)}
    return chosen.assign_attrs(aggregates=json.dumps(found)) if found else chosen


def known_aggregates(counts: xr.Dataset) -> dict[str, list[str]]:
    """Map each total to its parts: those found in the counts, and by `with_aggregates_of`."""
    return aggregate_regions(counts) | dict(json.loads(counts.attrs.get("aggregates", "{}")))


def refuse_double_counting(counts: xr.Dataset, summed: Sequence[str]) -> None:
    """Refuse to sum regions that include a total and its parts, or overlapping bands of age."""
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
