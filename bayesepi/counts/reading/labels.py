"""Finding the columns whose labels say what each row's value is: a signal, a disease or a unit.

In this "stacked" table, the column "indicator" names the signals:

    date,        indicator,  value
    2020-03-01,  cases,      12
    2020-03-01,  deaths,     1

Columns are given by their indices. A key is a column that tells the rows of one date apart.
"""

from collections.abc import Collection, Sequence

from bayesepi.counts.options import COUNT_KINDS, ReadOptions
from bayesepi.counts.reading import hints, structure, vocabulary
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.vocabulary import meaning, says, word_set

_UNIT_HEADERS = word_set("unit units scale escala einheit unite unidad")

_DISEASE_HEADERS = word_set(
    "disease diseases pathogen virus condition label event evento enfermedad maladie krankheit "
    "erreger erkrankung agravo"
)

# A column with one of these hints is not counts, but may still be kept as a signal.
HINTS_OF_SIGNALS = (Hint.RATE, Hint.AVERAGE, Hint.LEVEL, Hint.IN_CARE, Hint.CONCENTRATION)


def signal_columns(table: Table, text: list[int], options: ReadOptions) -> list[int]:
    """Return the first of the `text` columns whose labels name signals, as a list, or else []."""
    if options.signal_column is not None:
        return table.find_all([options.signal_column])
    region_columns = table.find_all(options.region_column)
    for column in text:
        name, labels = table.names[column], set(table.sample(column))
        if says(name, vocabulary.REGION | vocabulary.PERSON) or hint_of(name) is Hint.NOTE:
            continue
        meanings = [meaning(label) for label in labels]
        known = [m.recognised and bool(m.signal or m.kind in COUNT_KINDS) for m in meanings]
        labelled = says(name, vocabulary.SIGNAL_LABEL)
        is_certain = name.lower() in ("signal", "indicator", "variable", "metric")
        is_certain |= any(map(vocabulary.signals_of_label, labels))
        is_certain |= vocabulary.are_origins(labels) and not _origins_as_regions(table, options)
        is_certain |= (
            labelled
            and column not in region_columns
            and _any_names_a_rate(labels)
            and not _headers_give_units(table)
        )
        # One label throughout, beside headers that name their own signals, is only a remark.
        if len(labels) == 1 and not labelled and any(map(_names_counts, table.names)):
            known = []
        if is_certain or (known and (all(known) or (labelled and any(known)))):
            return [column]
    return []


def _names_counts(header: str) -> bool:
    """Whether a header names a usual signal, such as "cases" or "new_deaths"."""
    return vocabulary.is_usual_signal(meaning(header).signal)


def _any_names_a_rate(labels: Collection[str]) -> bool:
    """Whether any label says that its values are rates or shares."""
    return any(hint_of(label) is Hint.RATE or hints.names_incidence(label) for label in labels)


def _headers_give_units(table: Table) -> bool:
    """Whether the headers give the values' units, so that no column of labels need do so."""
    has_values = any(meaning(name).recognised and not hint_of(name) for name in table.names)
    return not has_values and any(map(vocabulary.unit_in, table.names))


def tells_origins(table: Table, counts: Sequence[int], options: ReadOptions) -> bool:
    """Whether the headers tell local from imported cases, which are then signals."""
    headers = [table.names[column] for column in counts]
    return vocabulary.are_origins(headers) and not _origins_as_regions(table, options)


def _origins_as_regions(table: Table, options: ReadOptions) -> bool:
    """Whether the options treat local and imported cases as regions."""
    has_places = any(says(name, vocabulary.REGION) for name in table.names)
    chooses_regions = bool(options.sum_regions or options.region or options.exclude)
    named = (table.sample(column) for column in table.find_all(options.region_column))
    return (chooses_regions and not has_places) or any(map(vocabulary.are_origins, named))


def _separates_units(table: Table, key: int, value_columns: Sequence[int]) -> bool:
    """Whether a key separates counts from rates or the like, by its labels or by the values."""
    if says(table.names[key], vocabulary.PERSON):
        return False
    labels = set(table.sample(key))
    units = {_any_names_a_rate([label]) for label in labels}
    headed = [column for column in value_columns if hint_of(table.names[column]) is None]
    return len(units) > 1 or any(structure.differ_in_unit(table, key, c) for c in headed[:3])


def heads_diseases(header: str) -> bool:
    """Whether a header is that of a column of diseases or indicators, such as "pathogen"."""
    return says(header, _DISEASE_HEADERS | vocabulary.SIGNAL_LABEL - {"type", "status"})


def lists_signals(table: Table, key: int) -> bool:
    """Whether a key is of diseases or indicators, with no total that could be read alone."""
    labels = list(table.distinct(key)[0])
    return (
        heads_diseases(table.names[key])
        and all(labels)
        and not any(map(vocabulary.is_everyone, labels))
    )


def stacked_value_columns(table: Table, value_columns: Sequence[int]) -> list[int]:
    """Narrow the value columns of a table that has a column of signals.

    If any is headed "value", "cases" or the like, only those are kept, with the rates, averages,
    levels and concentrations.
    """
    names = table.names
    headed = [
        c for c in value_columns if meaning(names[c]).recognised and hint_of(names[c]) is None
    ]
    if not headed:
        return list(value_columns)
    return [c for c in value_columns if c in headed or hint_of(names[c]) in HINTS_OF_SIGNALS]


def unit_columns(
    table: Table, text: Sequence[int], keys: Sequence[int], value_columns: Sequence[int]
) -> list[int]:
    """Return the `text` columns that give the unit of all values, or separate counts from rates."""
    headed = [c for c in text if says(table.names[c], _UNIT_HEADERS) and c not in keys]
    of_all = [
        c
        for c in headed
        if _any_names_a_rate(set(table.sample(c))) and not _headers_give_units(table)
    ]
    return of_all + [c for c in keys if c in text and _separates_units(table, c, value_columns)]
