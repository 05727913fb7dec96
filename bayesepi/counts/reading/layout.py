"""Which layout a table has, when its dates run down the page."""

import re
from collections.abc import Sequence

import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.rows import groups_of
from bayesepi.counts.reading.vocabulary import meaning, says

_OF_A_CASE = frozenset(["case", "patient", "person", "no", "number"])


def identifies_case(name: str) -> bool:
    """Whether a header could name the number of a case, and not of a household, say."""
    found = set(vocabulary.words(name))
    return bool(found - {"number"}) and found <= vocabulary.IDENTIFIER | _OF_A_CASE


def layout_of(table: Table, day: Array, counts: Sequence[int], *, keyed: bool) -> str:
    """The layout, given the columns that may be counts, and whether others key the rows."""
    if _is_line_list(table, day, counts):
        return "line-list"
    if keyed or len(counts) < 2 or _dates_are_shared(table, day):
        return "long"
    names = [table.names[column] for column in counts]
    return "regions-as-columns" if _name_places(names) else "long"


def _distinct_rows(table: Table) -> int:
    cells = table.body.cells
    return int(groups_of(list(cells[:, :50].T), len(cells)).max()) + 1


def _dates_are_shared(table: Table, day: Array) -> bool:
    """Whether most rows share a date with a different row, as a long table's regions do."""
    dates = pd.unique(day).size
    versioned = any(map(vocabulary.is_version, table.names))
    return not versioned and day.size > 1.5 * dates and _distinct_rows(table) > 1.5 * dates


def _is_line_list(table: Table, day: Array, counts: Sequence[int]) -> bool:
    """A table of rates has no counts either, so the rows must plainly be cases."""
    names, cells = table.names, table.body.cells
    people = any(says(name, vocabulary.PERSON) for name in names)
    repeats = pd.unique(day).size < day.size
    numbering = [
        column
        for column, name in enumerate(names)
        if identifies_case(name)
        and (
            column not in counts
            or ((people or repeats) and pd.unique(cells[:, column]).size > 0.9 * day.size)
        )
    ]
    # A column of ones, or of who died, says something of each case and counts nothing.
    ticks = [
        column
        for column in counts
        if (people or numbering or _distinct_rows(table) < 0.7 * day.size)
        and repeats
        and _ticks_cases(table, column)
    ]
    counts = [column for column in counts if column not in ticks]
    for column, name in enumerate(names):
        counted = meaning(name).recognised or vocabulary.not_a_count(name) == vocabulary.DERIVED
        if counted and column not in (*numbering, *ticks) and table.is_numeric(column):
            return False
    if set(counts) - set(numbering):
        return people and bool(numbering)
    return people or bool(numbering) or (repeats and _distinct_rows(table) < day.size)


def _ticks_cases(table: Table, column: int) -> bool:
    values = set(table.body.distinct(table.body.cells[:, column])[0])
    of_cases = meaning(table.names[column]).signal in ("cases", "")
    cells = table.body.cells
    # With a row for each region and date, zeros and ones are simply small counts.
    others = [index for index, name in enumerate(table.names) if not identifies_case(name)]
    shared = groups_of(list(cells[:, others].T), len(cells)).max() + 1 < 0.7 * len(cells)
    return values == {"1"} or (not of_cases and shared and values <= {"0", "1", ""})


def _is_place(text: str) -> bool:
    """Short capitals are a region's code, even where they spell a word such as NO."""
    return bool(meaning(text).signal or re.fullmatch("[A-Z]{1,3}", text))


def _name_places(names: Sequence[str]) -> bool:
    """Whether headers are all places, or all a signal and a place."""
    parts = [vocabulary.split_place(name) for name in names]
    places = [place for _, place in parts if not vocabulary.is_total(place)]
    if any(signal for signal, _ in parts):
        return (
            all(signal for signal, _ in parts)
            and all(map(_is_place, places))
            and len(set(places)) > 1
        )
    kinds = [meaning(place).kind for place in places if not re.match("New[ _]?[A-Z]", place)]
    return all(map(_is_place, places)) and not {"new", "cumulative"} & set(kinds)
