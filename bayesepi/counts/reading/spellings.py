"""Regions that go by more than one name: a change of spelling, a new name, or a code."""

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
_ALIKE = 0.75
# Where more regions than this end on one date, the map was redrawn and names say nothing.
_MOST_HANDOVERS = 30
_FEWEST_COUNTS = 20
_POINTS = re.compile(r"north|south|east|west|upper|lower|nord|sud|\d+|\b[a-z]\b|\b[ivx]+\b")


def _spelt_alike(names: Sequence[str]) -> list[list[int]]:
    """The sets of names that differ only in letter case, accents, punctuation or markup."""
    keys = pd.Series(list(map(vocabulary.spelling, names)))
    twins = keys[keys.duplicated(keep=False)]
    return [list(group) for group in twins.groupby(twins).groups.values()]


def _are_similar(first: str, second: str) -> bool:
    """Whether two names could be one. "Zone 1" and "Zone 2" could not."""
    first, second = vocabulary.plain(first), vocabulary.plain(second)
    same_points = _POINTS.findall(first) == _POINTS.findall(second)
    ratio = difflib.SequenceMatcher(None, vocabulary.bare(first), vocabulary.bare(second)).ratio()
    return same_points and ratio >= _ALIKE


def _stated(names: Sequence[str], options: ReadOptions) -> dict[int, int]:
    pairs = [entry.partition("=")[::2] for entry in options.rename if entry != "none"]
    return {
        names.index(old): names.index(new) for old, new in pairs if old in names and new in names
    }


def _merged(joins: Mapping[int, int], size: int) -> Array:
    """Each region's index once the joins are made. A name may have changed twice."""
    target = np.arange(size)
    for old, new in joins.items():
        target[target == target[old]] = target[new]
    return target


def _tell(reading: Reading, target: Array, record: Record) -> None:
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
    """Each case's region, where all spellings of a name are read as the commonest."""
    joins = _stated(reading.regions, options)
    cases = np.bincount(region, minlength=len(reading.regions))
    for twins in _spelt_alike(reading.regions) if "none" not in options.rename else ():
        joins = dict.fromkeys(twins, max(twins, key=cases.__getitem__)) | joins
    _tell(reading, target := _merged(joins, len(reading.regions)), record)
    return np.asarray(target[region])


def join_series(reading: Reading, options: ReadOptions, record: Record) -> None:
    """Join the regions that are one under two names, and so have no date in common."""
    names, first = reading.regions, reading.measures[0]
    joins = _stated(names, options)
    if len(names) > 1 and "none" not in options.rename:
        known = subset(first, ~np.isnan(first.value))
        joins = _respelt(known, names, record) | joins
        joins = _handovers(known, reading, joins, record) | joins
    if not joins:
        return
    _tell(reading, target := _merged(joins, len(names)), record)
    is_joined = np.bincount(target, minlength=len(names))[target] > 1

    def moved(measure: Measure) -> Measure:
        # With dates across the page, each name's row is blank where the other's is filled.
        blank = np.isnan(measure.value) & ~measure.withheld & is_joined[measure.region]
        measure = subset(measure, ~blank)
        return replace(measure, region=target[measure.region])

    reading.measures = list(map(moved, reading.measures))
    reading.beside = list(map(moved, reading.beside))
    people = {int(target[index]): size for index, size in reading.population.items()}
    reading.population = people


def _respelt(known: Measure, names: Sequence[str], record: Record) -> dict[int, int]:
    """Spellings of one name, joined under the one with most dates, or else the latest."""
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
    """Regions that end just as another begins, and have its code or nearly its name."""
    names, dates = reading.regions, np.sort(pd.unique(known.day))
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
                _query(known, names, int(old), int(starting.index[0]), record)
    return joins


def _query(known: Measure, names: Sequence[str], old: int, new: int, record: Record) -> None:
    """One name ends as an unlike one begins. A running total that carries on would count twice."""
    before, after = (
        pd.Series(known.value[rows], known.day[rows]).sort_index()
        for rows in (known.region == old, known.region == new)
    )
    seen = f"{names[old]!r} ends on {iso(before.index[-1])}, just as {names[new]!r} begins"
    join = choice("they are one region", rename=[f"{names[old]}={names[new]}"])
    last, first = before.iloc[-1], after.iloc[0]
    # Small figures are alike by chance.
    if not (last >= _FEWEST_COUNTS and last / 2 <= first <= 2 * last):
        return
    carries_on = 0 <= first - last <= 3 * before.diff().max()
    if carries_on and evidence.hardly_falls(np.r_[before, after][None]):
        raise Question(f"{seen}, and its total carries on.", [join, choice(rename=["none"])])
    record.notice(f"{seen}. If they are one region, give {join.flags}.")
