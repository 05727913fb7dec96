"""Deciding which columns name the regions. Headers put columns forward, and their values decide.

Columns are given by their indices, and `places` are those whose headers name a kind of place.
"""

from collections.abc import Collection, Sequence

import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.reading import structure, vocabulary
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import distinct_rows, fewest_columns
from bayesepi.counts.reading.vocabulary import meaning, says, word_set

_CODES = word_set("code id iso iso2 iso3 fips ags nuts")
_NAMES = word_set("name names nom nome nombre naam navn namn nazwa nazev label lib libelle")
_PLACE_WORDS = vocabulary.REGION | _CODES | _NAMES | word_set("of residence res")
# A place that is not where the case is counted.
_ELSEWHERE = word_set(
    "travel travelled traveled visited birth born origin nationality citizenship destination "
    "exposure acquired"
)


def headed_as_places(
    table: Table, free: Sequence[int], numeric: Collection[int], dates_repeat: bool
) -> list[int]:
    """Return the `free` columns whose headers name a kind of place, with those of codes last.

    Numbers are a place's code only if they are constant, or if several rows share a date.
    """
    places = []
    for column in free:
        name = table.names[column]
        if not (
            says(name, vocabulary.REGION) or (says(name, frozenset(["code"])) and dates_repeat)
        ):
            continue
        if column in numeric:
            constant = len(set(table.sample(column))) == 1
            counted = meaning(name).recognised or hint_of(name) not in (None, Hint.IDENTIFIER)
            if counted or not (dates_repeat or constant):
                continue
        places.append(column)
    return sorted(places, key=lambda column: says(table.names[column], _CODES))


def _only_names_a_place(header: str) -> bool:
    """Whether a header names a place and says no more, as "Region name" does."""
    return set(vocabulary.words(header)) <= _PLACE_WORDS


def region_keys_of_counts(
    table: Table,
    when: Array,
    places: Sequence[int],
    signal: Sequence[int],
    text: Sequence[int],
    record: Record,
) -> list[int]:
    """Return the `places` that stay the same along a series of counts.

    A sort key, or a region's status, changes from date to date and tells no rows of one date apart.
    The table's other keys are the `signal` columns, and any that are needed of the other `text`.
    `when` has one number for each combination of date and version.
    """
    kept = list(places)
    date_count = pd.unique(when).size
    suspects = [column for column in places if not _only_names_a_place(table.names[column])]
    if 3 <= date_count < when.size / 1.5 and (suspects or len(places) > 1):
        for column in [c for c in places if structure.names_each_row(table, c)]:
            kept.remove(column)
            record.ignored[table.label(column)] = "a key of the row"
    for column in reversed([c for c in suspects if c in kept]):
        keys = [*(other for other in kept if other != column), *signal]
        keys += structure.further_keys(table, when, keys, [c for c in text if c not in places])
        apart = [structure.rows_told_apart(table, when, some) for some in (keys, [*keys, column])]
        if (
            date_count >= 3
            and apart[0] == apart[1]
            and not structure.determines(table, keys, column)
        ):
            kept.remove(column)
            record.ignored[table.label(column)] = "changes within a region"
    return kept


def region_keys_of_cases(table: Table, places: Sequence[int], record: Record) -> list[int]:
    """Return the `places` of a line list that lie within one another, as towns do in provinces.

    The main column is the first that is well filled and plainly headed. Places of travel or birth
    are left out, as are other columns that are often empty.
    """
    cells = table.body.cells
    candidates = [column for column in places if not says(table.names[column], _ELSEWHERE)]

    def drawbacks(column: int) -> tuple[bool, bool]:
        """Whether a column is often empty, and whether its header says more than a place."""
        return (cells[:, column] == BLANK).mean() > 0.25, not _only_names_a_place(
            table.names[column]
        )

    def is_nested(column: int, main: int) -> bool:
        """Whether the places of one of two columns nearly all lie within those of the other."""
        filled = table.keep((cells[:, [column, main]] != BLANK).all(axis=1))
        if not len(filled.body.cells):
            return True
        column_cells, main_cells = filled.body.cells[:, column], filled.body.cells[:, main]
        # The same names in both, on different rows, are two places of one case.
        crossed = (
            pd.Series(column_cells[column_cells != main_cells]).isin(main_cells).sum()
            > 0.2 * column_cells.size
        )
        finest = max(distinct_rows(filled, [column]), distinct_rows(filled, [main]))
        return not crossed and distinct_rows(filled, [column, main]) <= 1.25 * finest

    main = min(candidates, key=drawbacks, default=None)
    kept = [c for c in candidates if main is not None and (c == main or is_nested(c, main))]
    for column in set(places) - set(kept):
        record.ignored[table.label(column)] = "another place than the case's region"
    # Otherwise a country's cases would be split between it and its towns.
    patchy = [column for column in kept if column != main and drawbacks(column)[0]]
    record.ignored |= {table.label(column): "often empty" for column in patchy}
    return [column for column in kept if column not in patchy]


def region_columns(table: Table, places: Sequence[int], text: Sequence[int]) -> list[int]:
    """Return the fewest `places` that tell regions apart, with names from `text` for any codes.

    A forecast hub's `location` keeps its codes, since the hub takes no others.
    """
    chosen = fewest_columns(table, places)
    headed = [c for c in text if c in places or says(table.names[c], _NAMES)]
    # Among several regions, any text that goes with the codes one to one must be of the region.
    others = [c for c in text if c not in headed and _could_be_names(table, c)]
    names = [
        c for c in (*headed, *others) if c not in chosen and (table.body.cells[:, c] != BLANK).all()
    ]
    names = [column for column in names if not structure.is_code(table, column)]
    for at, code in enumerate(chosen):
        if names and table.names[code] != "location" and structure.is_code(table, code):
            regions = distinct_rows(table, [code])
            matching_names = (
                name
                for name in names
                if structure.determines(table, [name], code)
                and len(set(map(vocabulary.bare, table.distinct(name)[0]))) == regions
                # In a table of one place, any column that does not change would pass.
                and (regions > 1 or _share_a_word(table.names[name], table.names[code]))
            )
            chosen[at] = next(matching_names, code)
    return chosen


def _could_be_names(table: Table, column: int) -> bool:
    """Whether a column has three or more different short texts, and a header with no hint."""
    texts = set(table.sample(column))
    is_plain = hint_of(table.names[column]) is None and not table.is_numeric(column)
    return is_plain and len(texts) >= 3 and all(len(t) < 60 and "/" not in t for t in texts)


def _share_a_word(first: str, second: str) -> bool:
    """Whether two headers share a word other than "name" or "code", such as "county"."""
    return bool(set(vocabulary.words(first)) & set(vocabulary.words(second)) - _NAMES - _CODES)


def code_column(table: Table, region: Sequence[int], spare: Sequence[int]) -> int | None:
    """Find the spare column that gives each region a code, which is its own or nearly so."""
    codes = [column for column in spare if region and structure.is_code(table, column)]
    codes = [column for column in codes if structure.determines(table, region, column)]
    finest = max(codes, key=lambda column: distinct_rows(table, [column]), default=None)
    if finest is None or distinct_rows(table, [finest]) < 0.6 * distinct_rows(table, region):
        return None
    return finest
