"""Which columns name the regions. Headers put columns forward, and their values decide."""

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
_PLAIN = vocabulary.REGION | _CODES | _NAMES | word_set("of residence res")
# A place that is not where the case is counted.
_ELSEWHERE = word_set(
    "travel travelled traveled visited birth born origin nationality citizenship destination "
    "exposure acquired"
)


def headed_as_places(
    table: Table, free: Sequence[int], numeric: Collection[int], repeats: bool
) -> list[int]:
    """Columns headed as places. Numbers are a place's code only if they do not vary by date."""
    places = []
    for column in free:
        name = table.names[column]
        if not (says(name, vocabulary.REGION) or (says(name, frozenset(["code"])) and repeats)):
            continue
        if column in numeric:
            constant = len(set(table.sample(column))) == 1
            counted = meaning(name).recognised or hint_of(name) not in (None, Hint.IDENTIFIER)
            if counted or not (repeats or constant):
                continue
        places.append(column)
    return sorted(places, key=lambda column: says(table.names[column], _CODES))


def _is_plain(header: str) -> bool:
    """Whether a header names a place and says no more, as "Region name" does."""
    return set(vocabulary.words(header)) <= _PLAIN


def of_series(
    table: Table,
    when: Array,
    places: Sequence[int],
    signal: Sequence[int],
    text: Sequence[int],
    record: Record,
) -> list[int]:
    """The `places` that stay the same along a series of counts.

    A sort key, or a region's status, changes from date to date and tells no rows of one date apart.
    The table's other keys are the `signal` columns, and any that are needed of the other `text`.
    """
    kept = list(places)
    dates = pd.unique(when).size
    suspects = [column for column in places if not _is_plain(table.names[column])]
    if 3 <= dates < when.size / 1.5 and (suspects or len(places) > 1):
        for column in [c for c in places if structure.names_each_row(table, c)]:
            kept.remove(column)
            record.ignored[table.label(column)] = "a key of the row"
    for column in reversed([c for c in suspects if c in kept]):
        keys = [*(other for other in kept if other != column), *signal]
        keys += structure.further_keys(table, when, keys, [c for c in text if c not in places])
        apart = [structure.rows_told_apart(table, when, some) for some in (keys, [*keys, column])]
        if dates >= 3 and apart[0] == apart[1] and not structure.determines(table, keys, column):
            kept.remove(column)
            record.ignored[table.label(column)] = "changes within a region"
    return kept


def of_cases(table: Table, places: Sequence[int], record: Record) -> list[int]:
    """The `places` of a line list that lie within one another, as towns do within provinces."""
    cells = table.body.cells
    here = [column for column in places if not says(table.names[column], _ELSEWHERE)]

    def doubt(column: int) -> tuple[bool, bool]:
        return (cells[:, column] == BLANK).mean() > 0.25, not _is_plain(table.names[column])

    def is_nested(column: int, main: int) -> bool:
        filled = table.keep((cells[:, [column, main]] != BLANK).all(axis=1))
        if not len(filled.body.cells):
            return True
        own, mains = filled.body.cells[:, column], filled.body.cells[:, main]
        # The same names in both, on different rows, are two places of one case.
        crossed = pd.Series(own[own != mains]).isin(mains).sum() > 0.2 * own.size
        finest = max(distinct_rows(filled, [column]), distinct_rows(filled, [main]))
        return not crossed and distinct_rows(filled, [column, main]) <= 1.25 * finest

    main = min(here, key=doubt, default=None)
    kept = [c for c in here if main is not None and (c == main or is_nested(c, main))]
    for column in set(places) - set(kept):
        record.ignored[table.label(column)] = "another place than the case's region"
    # Otherwise a country's cases would be split between it and its towns.
    patchy = [column for column in kept if column != main and doubt(column)[0]]
    record.ignored |= {table.label(column): "often empty" for column in patchy}
    return [column for column in kept if column not in patchy]


def region_columns(table: Table, places: Sequence[int], text: Sequence[int]) -> list[int]:
    """The fewest `places` that tell the regions apart, with names from `text` in place of codes.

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
            twins = (
                name
                for name in names
                if structure.determines(table, [name], code)
                and len(set(map(vocabulary.bare, table.distinct(name)[0]))) == regions
                # In a table of one place, any column that does not change would pass.
                and (regions > 1 or _share_a_word(table.names[name], table.names[code]))
            )
            chosen[at] = next(twins, code)
    return chosen


def _could_be_names(table: Table, column: int) -> bool:
    texts = set(table.sample(column))
    is_plain = hint_of(table.names[column]) is None and not table.is_numeric(column)
    return is_plain and len(texts) >= 3 and all(len(t) < 60 and "/" not in t for t in texts)


def _share_a_word(first: str, second: str) -> bool:
    return bool(set(vocabulary.words(first)) & set(vocabulary.words(second)) - _NAMES - _CODES)


def code_column(table: Table, region: Sequence[int], spare: Sequence[int]) -> int | None:
    """The spare column that gives each region a code, which is its own or nearly so."""
    codes = [column for column in spare if region and structure.is_code(table, column)]
    codes = [column for column in codes if structure.determines(table, region, column)]
    finest = max(codes, key=lambda column: distinct_rows(table, [column]), default=None)
    if finest is None or distinct_rows(table, [finest]) < 0.6 * distinct_rows(table, region):
        return None
    return finest
