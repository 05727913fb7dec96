"""Deciding the layout of a table whose dates run down the page.

It is "long" (a row for each region and date, and a column for each signal), "regions-as-columns",
or a "line-list" (a row for each case). Columns are given by their indices, and `counts` are those
whose headers do not speak against counts. `day` holds each row's date as an ordinal.
"""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.reading import evidence, structure, vocabulary
from bayesepi.counts.reading.cases import case_column, infector_column
from bayesepi.counts.reading.deaths import has_date_of_death
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.rows import distinct_rows
from bayesepi.counts.reading.vocabulary import meaning, says

_CASE_WORDS = frozenset(["case", "patient", "person", "no", "number"])
# Columns are compared in pairs only if there are no more than this.
_MOST_COMPARED = 12
# A column may identify cases if its distinct values number more than this share of the rows.
_NEARLY_UNIQUE = 0.9
# Rows often repeat, as those of cases do, if fewer than this share of them are distinct.
_OFTEN_REPEATED = 0.7
# Columns with these hints describe a population, and not a single case.
_POPULATION_HINTS = (Hint.LEVEL, Hint.IN_CARE, Hint.CONCENTRATION, Hint.DATE_PART)


def identifies_case(name: str) -> bool:
    """Whether a header could name the number of a case, and not of a household, say."""
    terms = set(vocabulary.words(name))
    return bool(terms - {"number"}) and terms <= vocabulary.IDENTIFIER | _CASE_WORDS


def lists_people(table: Table) -> bool:
    """Whether each row has a number of its own and an exact age, and nothing that could be counts.

    Registers code every answer as a number, under headers such as TIP_CAS that seem to name cases.
    Numbered cases with infectors, or with dates of onset and death, are people too.
    """
    rows = len(table.body.cells)
    if (infector := infector_column(table)) is not None or has_date_of_death(table):
        if infector is not None and case_column(table, infector) is not None:
            return True
        numbering = (c for c, name in enumerate(table.names) if identifies_case(name))
        if any(
            pd.unique(table.body.cells[:, column]).size > _NEARLY_UNIQUE * rows
            for column in numbering
        ):
            return True
    columns = [c for c in range(len(table.names)) if table.is_numeric(c)]
    distinct_count = {column: len(set(table.sample(column))) for column in columns}
    ages = [c for c in columns if says(table.names[c], vocabulary.AGE) and distinct_count[c] > 15]
    headed = {c: meaning(table.names[c]) for c in columns if meaning(table.names[c]).recognised}
    is_coded_answer = (
        distinct_count[c] <= 5
        and header_meaning.signal
        and not vocabulary.is_usual_signal(header_meaning.signal)
        for c, header_meaning in headed.items()
    )
    if not ages or not all(is_coded_answer):
        return False
    return any(pd.unique(table.body.cells[:, column]).size == rows for column in columns)


def layout_of(table: Table, day: Array, counts: Sequence[int], *, keyed: bool) -> str:
    """Return "regions-as-columns" if the `counts` columns are places, and otherwise "long".

    `keyed` says that something else, such as a column of regions, already shows a long table.
    """
    if keyed or len(counts) < 2 or _dates_are_shared(table, day):
        return "long"
    names = [table.names[column] for column in counts]
    are_regions = _all_name_places(names) and not _differ_in_kind(table, day, counts)
    are_regions = are_regions and not _exceed_their_total(table, counts)
    return "regions-as-columns" if are_regions else "long"


def _exceed_their_total(table: Table, counts: Sequence[int]) -> bool:
    """Whether a signal's columns add up to more than its total, as ages and sexes together do."""
    pairs = {column: vocabulary.split_place(table.names[column]) for column in counts}

    def is_total(column: int) -> bool:
        signal, place = pairs[column]
        return bool(signal) and (not place or vocabulary.is_total(place))

    for total in filter(is_total, counts):
        signal = meaning(pairs[total][0]).signal
        parts = [c for c in counts if not is_total(c) and meaning(pairs[c][0]).signal == signal]
        sums = [np.nansum(structure.numbers_in(table, column)) for column in (total, *parts)]
        if sum(sums[1:]) > 1.5 * sums[0]:
            return True
    return False


def are_regions_of_signals(table: Table, counts: Sequence[int]) -> bool:
    """Whether, beside a column that names each row's signal, the other headers are all places."""
    names = [table.names[column] for column in counts]
    are_proper = all(name[:1].isupper() and "_" not in name for name in names)
    return (
        len(names) > 2
        and are_proper
        and _all_name_places(names)
        and not any(map(vocabulary.names_a_signal, names))
    )


def _differ_in_kind(table: Table, day: Array, counts: Sequence[int]) -> bool:
    """Whether the columns are too unlike to be one signal in different places.

    They are if one is whole and another mostly fractions, one is constant among series that fall,
    one is smooth and another noisy, or one is the running total of another.
    """
    if len(counts) > _MOST_COMPARED or any(
        vocabulary.names_a_signal(table.names[c]) for c in counts
    ):
        return False
    order = np.argsort(day, kind="stable")
    columns = [structure.numbers_in(table, column)[order][None] for column in counts]
    fractions = [evidence.fraction_share(values) for values in columns if np.nansum(values)]
    if min(fractions, default=1) == 0 and max(fractions) > 0.5:
        return True
    is_fixed = any(evidence.is_constant(values) and np.nanmin(values) > 1 for values in columns)
    if is_fixed and not all(map(evidence.hardly_falls, columns)):
        return True
    if any(map(evidence.is_underdispersed, columns)) and any(
        map(evidence.has_independent_noise, columns)
    ):
        return True
    return any(evidence.is_running_total(*pair) for pair in permutations(columns, 2))


def _distinct_rows(table: Table) -> int:
    """Count the table's distinct rows, going by its first 50 columns."""
    return distinct_rows(table, range(min(len(table.names), 50)))


def _dates_are_shared(table: Table, day: Array) -> bool:
    """Whether most rows share a date with a different row, as a long table's regions do."""
    dates = pd.unique(day).size
    versioned = any(map(vocabulary.is_version, table.names))
    return not versioned and day.size > 1.5 * dates and _distinct_rows(table) > 1.5 * dates


def is_line_list(
    table: Table,
    day: Array,
    counts: Sequence[int],
    value_columns: Sequence[int],
    labels: Sequence[int],
) -> bool:
    """Whether each row is a case.

    A table of rates has no counts either, so there must be a positive sign: facts about people,
    case identifiers, or repeated rows. `counts` are those of the `value_columns` that are headed as
    counts might be, and `labels` are the columns of text.
    """
    names, cells = table.names, table.body.cells
    if lists_people(table):
        return True
    of_populations = any(hint_of(names[column]) in _POPULATION_HINTS for column in value_columns)
    keys = structure.further_keys(table, day, [], labels) if of_populations else []
    if of_populations and structure.is_panel(table, day, keys):
        return False
    has_personal_facts = any(says(name, vocabulary.PERSON) for name in names)
    dates_repeat = pd.unique(day).size < day.size
    identifiers = [column for column, name in enumerate(names) if identifies_case(name)]
    # A column that may be counts numbers the cases only if it hardly ever repeats.
    unique = [c for c in identifiers if pd.unique(cells[:, c]).size > _NEARLY_UNIQUE * day.size]
    identifiers = [
        c
        for c in identifiers
        if c not in counts or ((has_personal_facts or dates_repeat) and c in unique)
    ]
    indicators = []
    if (
        counts
        and dates_repeat
        and (
            has_personal_facts or identifiers or _distinct_rows(table) < _OFTEN_REPEATED * day.size
        )
    ):
        # A column of ones, or of who died, says something of each case and counts nothing.
        indicators = [column for column in counts if _is_case_indicator(table, column)]
    counts = [column for column in counts if column not in indicators]
    for column, name in enumerate(names):
        counted = meaning(name).recognised or hint_of(name) in (Hint.RATE, Hint.AVERAGE)
        if counted and column not in (*identifiers, *indicators) and table.is_numeric(column):
            return False
    if set(counts) - set(identifiers):
        by_onset = any(vocabulary.names_date_of(name, vocabulary.ONSET) for name in names)
        return bool(identifiers) and (
            has_personal_facts or (by_onset and dates_repeat and bool(unique))
        )
    return (
        has_personal_facts
        or bool(identifiers)
        or (dates_repeat and _distinct_rows(table) < day.size)
    )


def _is_case_indicator(table: Table, column: int) -> bool:
    """Whether a column marks cases and counts nothing: all ones, or 0 and 1 for who died."""
    values = set(table.distinct(column)[0])
    of_cases = meaning(table.names[column]).signal in ("cases", "")
    # With a row for each region and date, zeros and ones are simply small counts.
    others = [index for index, name in enumerate(table.names) if not identifies_case(name)]
    shared = distinct_rows(table, others) < _OFTEN_REPEATED * len(table.body.cells)
    return values == {"1"} or (not of_cases and shared and values <= {"0", "1", ""})


def _is_place(text: str) -> bool:
    """Whether a text could name a place. Short capitals are a code, even if they spell NO."""
    if re.fullmatch(r"(19|20)\d\d|(by|in|per|of) .*", text):
        return False
    return bool(meaning(text).signal or re.fullmatch("[A-Z]{1,3}", text))


def _all_name_places(names: Sequence[str]) -> bool:
    """Whether headers are all places, or all a signal and a place."""
    pairs = [vocabulary.split_place(name) for name in names]
    places = [place for _, place in pairs if not vocabulary.is_total(place)]
    if any(signal for signal, _ in pairs):
        several = len(set(places)) > 1
        return several and all(signal for signal, _ in pairs) and all(map(_is_place, places))
    kinds = [meaning(place).kind for place in places if not re.match("New[ _]?[A-Z]", place)]
    return all(map(_is_place, places)) and not {"new", "cumulative"} & set(kinds)
