"""Joining regions that go by more than one name: a change of spelling, a new name, or a code.

Regions are given by their indices in the reading. `joins` maps each region that is to be merged to
the one that takes its rows, and `known` is the first measure without its missing values.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import evidence, vocabulary
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.duplicates import subset
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.errors import listing

# Names are alike from this ratio of matching letters.
_SIMILAR_RATIO = 0.75
# Where more regions than this end on one date, the map was redrawn and names say nothing.
_MOST_HANDOVERS = 30
# One region's last value and another's first are compared only from this size.
_FEWEST_COUNTS = 20
# The parts of a name that tell like-named regions apart: directions, numbers and single letters.
_QUALIFIERS = re.compile(r"north|south|east|west|upper|lower|nord|sud|\d+|\b[a-z]\b|\b[ivx]+\b")


def _spelt_alike(names: Sequence[str]) -> list[list[int]]:
    """Group the regions whose names differ only in case, accents, punctuation or markup."""
    keys = pd.Series(list(map(vocabulary.spelling, names)))
    twins = keys[keys.duplicated(keep=False)]
    return [list(group) for group in twins.groupby(twins).groups.values()]


def _are_similar(first: str, second: str) -> bool:
    """Whether two names could be of one region. "Zone 1" and "Zone 2" could not."""
    first, second = vocabulary.plain(first), vocabulary.plain(second)
    same_qualifiers = _QUALIFIERS.findall(first) == _QUALIFIERS.findall(second)
    ratio = difflib.SequenceMatcher(None, vocabulary.bare(first), vocabulary.bare(second)).ratio()
    return same_qualifiers and ratio >= _SIMILAR_RATIO


def _stated_joins(names: Sequence[str], options: ReadOptions) -> dict[int, int]:
    """Return the joins that --rename OLD=NEW asks for, where both names are regions."""
    pairs = [entry.partition("=")[::2] for entry in options.rename if entry != "none"]
    return {
        names.index(old): names.index(new) for old, new in pairs if old in names and new in names
    }


def _merged(joins: Mapping[int, int], size: int) -> Array:
    """Return each region's index once the joins are made. A name may have changed twice."""
    target = np.arange(size)
    for old, new in joins.items():
        target[target == target[old]] = target[new]
    return target


def _record_joins(reading: Reading, target: Array, record: Record) -> None:
    """Keep the names of merged regions as aliases, and give notice of the joins."""
    names = reading.regions
    joined = {names[old]: names[new] for old, new in enumerate(target) if old != new}
    reading.aliases = {k: joined.get(v, v) for k, v in reading.aliases.items()} | joined
    if joined:
        pairs = listing((f"{old!r} as {new!r}" for old, new in joined.items()), 5)
        record.notice(
            f"Some regions go by two names, and were joined: {pairs}. --rename none keeps them "
            "apart."
        )


def note_codes(reading: Reading, column: int | None, region: Array) -> None:
    """Keep each region's code from a column, so that the options can name it by either."""
    if column is not None:
        present, rows = np.unique(region, return_index=True)
        names = [reading.regions[index] for index in present]
        reading.codes = dict(zip(names, reading.table.text(rows, column), strict=True))
        # A code that regions share is that of a larger area.
        codes = pd.Series(reading.codes, dtype=object).drop_duplicates(keep=False)
        reading.aliases = {code: name for name, code in codes.items() if code not in reading.codes}


def joined_cases(reading: Reading, region: Array, options: ReadOptions, record: Record) -> Array:
    """Return each case's region index, with all spellings of a name read as the commonest."""
    joins = _stated_joins(reading.regions, options)
    cases = np.bincount(region, minlength=len(reading.regions))
    for twins in _spelt_alike(reading.regions) if "none" not in options.rename else ():
        joins = dict.fromkeys(twins, max(twins, key=cases.__getitem__)) | joins
    target = _merged(joins, len(reading.regions))
    _record_joins(reading, target, record)
    return np.asarray(target[region])


def join_series(reading: Reading, options: ReadOptions, record: Record) -> None:
    """Join the regions that are one under two names, and so have no date in common."""
    names = reading.regions
    first = reading.measures[0]
    joins = _stated_joins(names, options)
    if len(names) > 1 and "none" not in options.rename:
        known = subset(first, ~np.isnan(first.value))
        joins = _respelt(known, names, record) | joins
        joins = _handovers(known, reading, joins, record) | joins
    if not joins:
        return
    target = _merged(joins, len(names))
    _record_joins(reading, target, record)
    is_joined = np.bincount(target, minlength=len(names))[target] > 1

    def moved(measure: Measure) -> Measure:
        # With dates across the page, each name's row is blank where the other's is filled.
        blank = np.isnan(measure.value) & ~measure.withheld & is_joined[measure.region]
        measure = subset(measure, ~blank)
        return replace(measure, region=target[measure.region])

    reading.measures = list(map(moved, reading.measures))
    reading.beside = list(map(moved, reading.beside))
    population = {int(target[index]): size for index, size in reading.population.items()}
    reading.population = population


def _respelt(known: Measure, names: Sequence[str], record: Record) -> dict[int, int]:
    """Join the spellings of one name under the one with most dates, or else the latest.

    Spellings that have a date in common are kept apart, with a notice.
    """
    joins: dict[int, int] = {}
    for twins in _spelt_alike(names):
        days = {index: np.unique(known.day[known.region == index]) for index in twins}
        if any(np.isin(days[a], days[b]).any() for a, b in combinations(twins, 2)):
            record.notice(
                "These regions differ only in letter case, accents, punctuation or markup, and "
                f"were kept apart: {listing(repr(names[index]) for index in twins)}."
            )
        else:
            usual = max(twins, key=lambda at: (days[at].size, days[at].max(initial=0)))
            joins |= {index: usual for index in twins if index != usual}
    return joins


def _handovers(
    known: Measure, reading: Reading, joined: Mapping[int, int], record: Record
) -> dict[int, int]:
    """Join each region that ends just as another begins with its code, or nearly its name."""
    names = reading.regions
    dates = np.sort(pd.unique(known.day))
    spans = pd.Series(known.day).groupby(known.region).agg(["min", "max", "size"])
    spans = spans.drop([*joined, *joined.values()], errors="ignore")
    joins = {}
    for last, ending in spans[spans["max"] < dates.max(initial=0)].groupby("max"):
        starting = spans[spans["min"] == dates[dates.searchsorted(last) + 1]]
        if starting.empty or max(len(ending), len(starting)) > _MOST_HANDOVERS:
            continue
        for old in ending.index:
            code = reading.codes.get(names[old])
            same = [new for new in starting.index if code and reading.codes.get(names[new]) == code]
            is_long = ending.at[old, "size"] >= 3
            if not reading.codes and is_long:
                same = [new for new in starting.index if _are_similar(names[old], names[new])]
            if len(same) == 1:
                joins[int(old)] = int(same[0])
            elif len(ending) == len(starting) == 1 and is_long and not reading.codes:
                _check_unlike_handover(known, names, int(old), int(starting.index[0]), record)
    return joins


def _check_unlike_handover(
    known: Measure, names: Sequence[str], old: int, new: int, record: Record
) -> None:
    """Raise a doubt where one region ends just as one with an unlike name begins.

    If their values are of a size, they may be one region, and a notice says so. If a running total
    carries on from one to the other it would be counted twice, so the user is asked.
    """
    before, after = (
        pd.Series(known.value[rows], known.day[rows]).sort_index()
        for rows in (known.region == old, known.region == new)
    )
    seen = f"{names[old]!r} ends on {iso(before.index[-1])}, just as {names[new]!r} begins"
    join = choice("they are one region", rename=[f"{names[old]}={names[new]}"])
    last, first = before.iloc[-1], after.iloc[0]
    # Small values are alike by chance.
    if not (last >= _FEWEST_COUNTS and last / 2 <= first <= 2 * last):
        return
    carries_on = 0 <= first - last <= 3 * before.diff().max()
    if carries_on and evidence.hardly_falls(np.r_[before, after][None]):
        raise Question(f"{seen}, and its total carries on.", [join, choice(rename=["none"])])
    record.notice(f"{seen}. If they are one region, give {join.flags}.")
