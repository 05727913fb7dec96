"""Deciding what each column is for, in a table whose dates run down the page.

The keys come first: the columns that identify a row, together with its date. They are the region,
the signal and any groups, such as age. The numbers that are left are the value columns, whose kinds
`signals` decides.

Columns are given by their indices. `free` are those that have no role yet, `numeric` those that
mostly hold numbers, and `text` the others. `day` holds each row's date as an ordinal, and `when`
has one number for each combination of date and version.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.groups import age_band
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, as_flags, choice
from bayesepi.counts.reading import hints, labels, places, structure, vocabulary
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table, is_number
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.layout import (
    are_regions_of_signals,
    identifies_case,
    is_line_list,
    layout_of,
)
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import distinct_rows
from bayesepi.counts.reading.vocabulary import meaning, says, word_set
from bayesepi.errors import InputError, listing

# A key with one of these words in its header is not taken for the region.
_NOT_PLACES = vocabulary.PERSON | word_set(
    "note notes comment comments source url weekday day flag status"
)
# A column whose header only says one of these is a label, however much it looks like counts.
_LABEL_HINTS = (Hint.COORDINATE, Hint.DATE_PART, Hint.DURATION, Hint.IDENTIFIER, Hint.PERSON)
# Reasons for ignoring a column of numbers. None of `_KEY_REASONS` is offered to the user as counts.
_OF_THE_DATE = "follows from the date"
_RUNNING = "a running number"
_KEY_REASONS = (_OF_THE_DATE, _RUNNING, Hint.DATE_PART, Hint.IDENTIFIER)


@dataclass
class Roles:
    """A table's layout, and the indices of its columns by their role."""

    # "long" (a row for each region and date), "regions-as-columns" or "line-list".
    layout: str = "long"
    region: list[int] = field(default_factory=list)
    # The columns whose labels, joined, name each row's signal.
    signal: list[int] = field(default_factory=list)
    value_columns: list[int] = field(default_factory=list)
    population: int | None = None
    # The case identifiers of a line list.
    identifier: int | None = None
    # The regions' codes, where they are known by their names.
    code: int | None = None
    # Whether the last of the `region` columns was found to hold bands of age.
    by_age: bool = False


def assign_roles(
    table: Table,
    day: Array,
    when: Array,
    taken: Collection[int | None],
    options: ReadOptions,
    record: Record,
) -> Roles:
    """Decide the layout and every column's role, and record why any column is ignored.

    `taken` are the columns that already have a role, such as the dates and the versions.
    """
    names = table.names
    roles = Roles(population=table.find(options.population_column, vocabulary.is_population))
    denominator = table.column(options.denominator) if options.denominator else None
    free = [c for c in range(len(names)) if c not in (*taken, roles.population, denominator)]
    _refuse_stray_cells(table, free)
    empty = [column for column in free if not table.body.cells[:, column].any()]
    record.ignored |= {names[column]: "empty" for column in empty if names[column]}
    named_counts = [table.column(name) for name in options.count_column]
    free = [column for column in free if column not in (*empty, *named_counts)]
    numeric = {column for column in free if table.is_numeric(column)}
    roles.signal = labels.signal_columns(table, [c for c in free if c not in numeric], options)
    free = [column for column in free if column not in roles.signal]

    # The candidates for regions and for counts.
    dates_repeat = pd.unique(day).size < day.size
    named_regions = table.find_all(options.region_column) if options.region_column else None
    if options.layout == "regions-as-columns":
        named_regions = []
    place_headed = (
        places.headed_as_places(table, free, numeric, dates_repeat)
        if named_regions is None
        else named_regions
    )
    rest = [column for column in free if column not in place_headed]
    text = [column for column in free if column not in numeric]
    roles.value_columns = named_counts or _value_columns(
        table, day, rest, numeric, text, options, record
    )
    is_long = bool(place_headed or roles.signal)
    counts = named_counts or _plain_counts(
        table,
        roles.value_columns,
        may_be_places=not is_long or options.layout == "regions-as-columns",
    )
    label_columns = [
        *place_headed,
        *roles.signal,
        *(column for column in text if column not in place_headed),
    ]

    # The layout, and then the regions that it implies.
    if options.layout == "line-list" or (
        options.layout is None
        and is_line_list(table, day, counts, roles.value_columns, label_columns)
    ):
        roles.layout = "line-list"
        roles.value_columns = []
        roles.signal = []
        roles.identifier = next((c for c in rest if identifies_case(names[c])), None)
        region_keys = (
            places.region_keys_of_cases(table, place_headed, record)
            if named_regions is None
            else named_regions
        )
    else:
        is_long |= bool(options.denominator) or labels.tells_origins(table, counts, options)
        is_long |= _are_of_one_place(table, counts, roles)
        roles.layout = options.layout or layout_of(table, day, counts, keyed=is_long)
        if roles.signal and not (options.layout or place_headed or named_counts):
            candidates = _plain_counts(table, roles.value_columns, may_be_places=True)
            is_keyed = structure.rows_told_apart(table, when, roles.signal) == when.size
            if is_keyed and are_regions_of_signals(table, candidates):
                roles.layout, counts = "regions-as-columns", candidates
        region_keys = place_headed
        if named_regions is None:
            region_keys = places.region_keys_of_counts(
                table, when, place_headed, roles.signal, text, record
            )
        if roles.layout != "long":
            roles.value_columns = counts
    roles.region = (
        places.region_columns(table, region_keys, text) if named_regions is None else named_regions
    )
    if roles.layout == "long":
        rest = [column for column in rest if column not in roles.region]
        region_keys = [
            *region_keys,
            *_assign_further_keys(table, when, rest, roles, options, record),
        ]
        if roles.signal and not named_counts:
            roles.value_columns = labels.stacked_value_columns(table, roles.value_columns)
    if roles.layout != "line-list" and not roles.value_columns:
        is_key = {c: record.ignored.get(table.label(c)) in _KEY_REASONS for c in rest}
        raise no_counts(table, [c for c in rest if c in numeric and not is_key[c]])
    spare = [column for column in region_keys if column not in roles.region]
    roles.code = places.code_column(table, roles.region, spare)
    _record_roles(table, roles, free, spare, numeric, record)
    return roles


def _are_of_one_place(table: Table, counts: Sequence[int], roles: Roles) -> bool:
    """Whether the other value columns show that those with unfamiliar headers are not regions.

    Beside "icu_cases", for example, columns headed "ili" and "sari" are signals of one place.
    """
    named = [c for c in roles.value_columns if vocabulary.names_a_signal(table.names[c])]
    if named:
        return not set(named) & set(counts)
    # Two that are not even written as names stand beside one place's rate or population.
    has_more = len(roles.value_columns) > len(counts) or roles.population is not None
    return has_more and len(counts) == 2 and all(table.names[c].islower() for c in counts)


def no_counts(table: Table, candidates: Sequence[int]) -> Question:
    """Build the question for a table with no counts, offering the `candidates` in their place."""
    choices = [choice(count_column=[table.names[c]]) for c in candidates if table.names[c]]
    return Question(
        f"no column holds counts among {listing(map(repr, filter(None, table.names)))}.",
        [*choices[:6], choice("each row is one case", layout="line-list")],
    )


def _record_roles(
    table: Table,
    roles: Roles,
    free: Sequence[int],
    spare: Sequence[int],
    numeric: Collection[int],
    record: Record,
) -> None:
    """Record every column's role, or the reason why it has none."""
    for role, columns in (("region", roles.region), ("signal", roles.signal)):
        for column in columns:
            record.used[table.label(column)] = role
            record.ignored.pop(table.label(column), None)
    for column in free:
        if column in (*roles.value_columns, *roles.region, *roles.signal):
            continue
        if column in spare:
            why = "a code of the region" if column == roles.code else "follows from the region"
        elif column in numeric:
            why = hint_of(table.names[column]) or "not needed"
        else:
            why = "text"
        record.ignored.setdefault(table.label(column), why)


def _refuse_stray_cells(table: Table, columns: list[int]) -> None:
    """Refuse numbers past the last header, which come from an unquoted delimiter as in 1,234."""
    last = max((index for index, name in enumerate(table.names) if name), default=len(table.names))
    for column in (column for column in columns if column > last):
        for row in np.flatnonzero(table.body.cells[:, column] != BLANK)[:1000]:
            if is_number(text := table.text(row, [column])[0]):
                raise InputError(
                    f"row {table.body.rows[row]} has more cells than the header: {text!r} stands "
                    'under no name. Put quotes round numbers such as "1,234", or name the column.'
                )


def _value_columns(
    table: Table,
    day: Array,
    free: Sequence[int],
    numeric: Collection[int],
    text: Sequence[int],
    options: ReadOptions,
    record: Record,
) -> list[int]:
    """Return the columns of numbers that are not keys, parts of the date, or codes of the `text`.

    A column that the user names with --signal or --kind is always kept.
    """
    value_columns = []
    for column in free:
        name, hint = table.names[column], hint_of(table.names[column])
        headed = meaning(name).recognised or hint in labels.HINTS_OF_SIGNALS
        if column not in numeric and not (headed and _mostly_not_words(table, column)):
            continue
        of_events = vocabulary.names_a_signal(name) or bool(meaning(name).kind)
        is_label = (
            hint in _LABEL_HINTS
            and hints.has_only_hint_words(name)
            and not hints.could_be_place(name)
        )
        fewest_rows = 4 if name == "ID" else 10
        reason: str | None = None
        if name and (options.signal == name or options.kind_of(name)):
            pass
        elif not name:
            reason = Hint.IDENTIFIER
        elif is_label or hint is Hint.NOTE:
            reason = hint
        elif structure.follows_the_date(table, column, day, exactly=of_events):
            reason = _OF_THE_DATE
        elif (
            not of_events
            and len(numeric) > 1
            and structure.numbers_the_rows(table, column, fewest_rows)
        ):
            reason = _RUNNING
        elif not (of_events or headed) and (coded_by := structure.coded_by(table, column, text)):
            reason = f"follows from {table.label(coded_by[0])!r}"
        if reason:
            record.ignored[table.label(column)] = reason
        else:
            value_columns.append(column)
    return value_columns


def _mostly_not_words(table: Table, column: int) -> bool:
    """Whether a text column is meant to hold numbers: it has digits, or is headed "cases"."""
    headed = vocabulary.words(table.names[column]) in (("cases",), ("new", "cases"))
    return headed or any(re.search(r"\d", text) for text in table.sample(column))


def _plain_counts(table: Table, value_columns: Sequence[int], *, may_be_places: bool) -> list[int]:
    """Return the value columns whose headers do not speak against counts.

    The layout is judged by these. With `may_be_places`, a header such as "Long Island" is kept,
    though one of its words hints at something else.
    """
    names = table.names
    familiar = any(meaning(names[c]).recognised and meaning(names[c]).signal for c in value_columns)

    def is_plain(name: str) -> bool:
        place = vocabulary.split_place(name)[1] if familiar else name
        if hint_of(name) is None:
            return True
        is_place = bool(place) and (not familiar or place != name) and hints.could_be_place(place)
        return may_be_places and is_place

    return [column for column in value_columns if is_plain(names[column])]


def _assign_further_keys(
    table: Table,
    when: Array,
    free: Sequence[int],
    roles: Roles,
    options: ReadOptions,
    record: Record,
) -> list[int]:
    """Give roles to the other columns that tell the rows of one date apart.

    Such a key is of signals if its groups differ in unit. Otherwise it is the region if there is
    none, or else of ages, diseases or groups. Any column that is taken for regions is returned.
    """
    names = table.names
    text = [column for column in free if not table.is_numeric(column)]
    codes = [c for c in free if c not in text and not meaning(names[c]).recognised]
    codes = [column for column in codes if hint_of(names[column]) in (None, *_LABEL_HINTS)]
    text_by_preference = sorted(text, key=lambda column: says(names[column], _NOT_PLACES))
    keys = structure.further_keys(
        table, when, [*roles.region, *roles.signal], text_by_preference + codes
    )
    if options.signal_column is None:
        roles.signal += labels.unit_columns(table, text, keys, roles.value_columns)
    keys = [column for column in keys if column not in roles.signal]
    found = []
    if not roles.region and not options.region_column:
        could_be_regions = [column for column in keys if not says(names[column], _NOT_PLACES)]
        found = sorted(could_be_regions, key=lambda column: labels.heads_diseases(names[column]))[
            :1
        ]
        roles.region = places.region_columns(table, found, text)
    if options.duplicates is None and not options.region_column and keys:
        others = [column for column in free if column not in (*roles.region, *roles.signal)]
        ages = _age_columns(table, others, roles.region, record)
        roles.region, roles.by_age = roles.region + ages, bool(ages)
    if options.duplicates is None and options.signal_column is None:
        groups = [c for c in keys if c in text and c not in (*found, *roles.region)]
        roles.signal += [column for column in groups if labels.lists_signals(table, column)]
    # A column of numbers that parts a region's rows may as well be values that disagree.
    roles.value_columns = [column for column in roles.value_columns if column not in found]
    return found


def _age_columns(table: Table, free: list[int], region: list[int], record: Record) -> list[int]:
    """Return the column of age bands, such as 0-4 and 80+, if every region has them, or else []."""
    for column in (c for c in free if says(table.names[c], vocabulary.AGE)):
        written, index = table.distinct(column)
        is_group = ~np.array(list(map(vocabulary.is_everyone, written)))
        groups = list(written[is_group])
        bands = [text for text in groups if age_band(text)]
        if len(bands) > max(1, len(groups) / 2) and all(groups) and not table.is_numeric(column):
            if distinct_rows(table.keep(is_group[index]), region) == distinct_rows(table, region):
                return [column]
            flags = as_flags({"region_column": [table.label(c) for c in (*region, column)]})
            record.notice(
                "Only some regions have bands of age, so all ages were read together. For the "
                f"bands, give {flags}."
            )
    return []
