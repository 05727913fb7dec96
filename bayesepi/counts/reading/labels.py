"""Columns whose labels say what each row's figures are of: a signal, a disease or a unit."""

from collections.abc import Collection, Sequence

from bayesepi.counts.options import COUNT_KINDS, ReadOptions
from bayesepi.counts.reading import hints, structure, vocabulary
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.vocabulary import meaning, says, word_set

_OF_UNITS = word_set("unit units scale escala einheit unite unidad")

_OF_DISEASES = word_set(
    "disease diseases pathogen virus condition label event evento enfermedad maladie krankheit "
    "erreger erkrankung agravo"
)

KINDS_OF_FIGURES = (Hint.RATE, Hint.AVERAGE, Hint.LEVEL, Hint.IN_CARE, Hint.CONCENTRATION)


def signal_columns(table: Table, text: list[int], options: ReadOptions) -> list[int]:
    """The first column whose labels name signals, if there is one."""
    if options.signal_column is not None:
        return table.find_all([options.signal_column])
    given = table.find_all(options.region_column)
    for column in text:
        name, labels = table.names[column], set(table.sample(column))
        if says(name, vocabulary.REGION | vocabulary.PERSON) or hint_of(name) is Hint.NOTE:
            continue
        meanings = [meaning(label) for label in labels]
        known = [m.recognised and bool(m.signal or m.kind in COUNT_KINDS) for m in meanings]
        labelled = says(name, vocabulary.SIGNAL_LABEL)
        plainly = name.lower() in ("signal", "indicator", "variable", "metric")
        plainly |= any(map(vocabulary.signals_of_label, labels))
        plainly |= vocabulary.are_origins(labels) and not _origins_as_regions(table, options)
        plainly |= (
            labelled and column not in given and _name_units(labels) and not _has_units(table)
        )
        # One label throughout, beside headers that name their own signals, is only a remark.
        if len(labels) == 1 and not labelled and any(map(_names_counts, table.names)):
            known = []
        if plainly or (known and (all(known) or (labelled and any(known)))):
            return [column]
    return []


def _names_counts(header: str) -> bool:
    return vocabulary.is_usual_signal(meaning(header).signal)


def _name_units(labels: Collection[str]) -> bool:
    """Whether any label says that its figures are rates or shares."""
    return any(hint_of(label) is Hint.RATE or hints.names_incidence(label) for label in labels)


def _has_units(table: Table) -> bool:
    """Whether the headers give the figures' units, so that no column of labels need do so."""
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


def _parts_units(table: Table, key: int, figures: Sequence[int]) -> bool:
    """Whether a key tells counts from rates or the like, by its labels or by the figures."""
    if says(table.names[key], vocabulary.PERSON):
        return False
    labels = set(table.sample(key))
    units = {_name_units([label]) for label in labels}
    headed = [column for column in figures if hint_of(table.names[column]) is None]
    return len(units) > 1 or any(structure.differ_in_unit(table, key, c) for c in headed[:3])


def of_diseases(header: str) -> bool:
    """Whether a header is of a column of diseases or indicators."""
    return says(header, _OF_DISEASES | vocabulary.SIGNAL_LABEL - {"type", "status"})


def lists_signals(table: Table, key: int) -> bool:
    """Whether a key is of diseases or indicators, with no total that could be read alone."""
    labels = list(table.distinct(key)[0])
    return (
        of_diseases(table.names[key])
        and all(labels)
        and not any(map(vocabulary.is_everyone, labels))
    )


def stacked_figures(table: Table, figures: Sequence[int]) -> list[int]:
    """Beside a column of signals, one headed "value" or the like holds the figures, if any does."""
    names = table.names
    headed = [c for c in figures if meaning(names[c]).recognised and hint_of(names[c]) is None]
    if not headed:
        return list(figures)
    return [c for c in figures if c in headed or hint_of(names[c]) in KINDS_OF_FIGURES]


def unit_columns(
    table: Table, text: Sequence[int], keys: Sequence[int], figures: Sequence[int]
) -> list[int]:
    """The `text` columns that give the unit of all the figures, or that part counts from rates."""
    headed = [c for c in text if says(table.names[c], _OF_UNITS) and c not in keys]
    of_all = [c for c in headed if _name_units(set(table.sample(c))) and not _has_units(table)]
    return of_all + [c for c in keys if c in text and _parts_units(table, c, figures)]
