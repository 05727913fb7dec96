"""Rows that speak of the same region and date."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.aggregates import aggregates
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import WHOLE_AREA, groups_of
from bayesepi.errors import counted, listing

_ARRAYS = ("region", "day", "value", "row", "withheld")
_MOST_NAMED, _MOST_GROUPS = 5, 150


def subset(measure: Measure, keep: Array) -> Measure:
    """Some of a measure's figures."""
    if keep.dtype == bool and keep.all():
        return measure
    return replace(measure, **{name: getattr(measure, name)[keep] for name in _ARRAYS})


def _key(measure: Measure) -> Array:
    return np.asarray(measure.region.astype(np.int64) * 10_000_000 + measure.day)


def _labels(reading: Reading) -> list[int]:
    """The columns that were not used, which may tell rows of one region and date apart."""
    return [c for c, name in enumerate(reading.table.names) if name and name in reading.ignored]


def _strata(measure: Measure, reading: Reading) -> list[int]:
    """The columns of groups, such as age or sex: those that differ within one date and version."""
    table, size = reading.table, measure.day.size
    keys = [_key(measure), *([] if reading.version is None else [reading.version[measure.row]])]
    labels = _labels(reading)
    if not size or not labels or (cells := groups_of(keys, size)).max() + 1 == size:
        return []

    def is_group(column: int) -> bool:
        codes = table.body.cells[measure.row, column]
        named = vocabulary.says(table.names[column], vocabulary.PERSON) or not table.is_numeric(
            column
        )
        few = pd.unique(codes).size <= min(_MOST_GROUPS, size / 2)
        return named and few and groups_of([cells, codes], size).max() > cells.max()

    return list(filter(is_group, labels))


def keys_with_strata(measure: Measure, reading: Reading) -> Array:
    """Numbers the combinations of region, date and group."""
    strata = [reading.table.body.cells[measure.row, c] for c in _strata(measure, reading)]
    return groups_of([_key(measure), *strata], measure.day.size) if strata else _key(measure)


def without_copies(measure: Measure, reading: Reading, record: Record, compared: Any) -> Measure:
    """Rows that are alike in their figure and in the `compared` columns count once."""
    table = reading.table
    facts = [_key(measure), np.nan_to_num(measure.value, nan=np.inf)]
    facts += [table.body.cells[measure.row, column] for column in compared]
    if (copies := pd.Series(groups_of(facts, measure.day.size)).duplicated().to_numpy()).any():
        rows = np.unique(table.body.rows[measure.row[copies]])
        record.notice(
            f"Counted {counted(rows.size, 'exact duplicate row')} once: row {listing(rows, 5)}."
        )
    return subset(measure, ~copies)


def _without_parts(measure: Measure, reading: Reading, column: int, record: Record) -> Measure:
    """Where a column's groups come with their total, that alone is kept. Subtotals are not."""
    names, group = reading.table.body.distinct(reading.table.body.cells[measure.row, column])
    names, key = list(names), pd.factorize(_key(measure))[0]
    values = np.zeros((len(names), key.max() + 1))
    np.add.at(values, (group, key), np.nan_to_num(measure.value))
    sums = {} if measure.unit or measure.kind not in (None, "level") else aggregates(values, names)
    whole = [name for name in names if vocabulary.is_everyone(name)]
    whole += [name for name, parts in sums.items() if len(parts) + len(sums) == len(names)]
    label = reading.table.label(column)
    if whole:
        record.notice(
            f"{label!r} has a total, {whole[0]!r}, so its other groups were not added to that."
        )
        is_whole = group == names.index(whole[0])
        measure = subset(measure, keep := is_whole | ~np.isin(key, key[is_whole]))
        key = key[keep]
        group = group[keep]
    if subtotals := [name for name in sums if name not in whole[:1]]:
        if not whole:
            record.notice(
                f"Left out {listing(map(repr, subtotals))}, the sum of other groups of {label!r}."
            )
        return subset(measure, ~np.isin(group, [names.index(name) for name in subtotals]))
    return measure


def one_row_each(
    measure: Measure, reading: Reading, options: ReadOptions, record: Record
) -> Measure:
    """Keep each figure's latest version, count exact copies once, and settle or name conflicts."""
    if reading.version is not None:
        version = pd.Series(reading.version[measure.row])
        latest = version.groupby(keys_with_strata(measure, reading)).transform("max")
        measure = subset(measure, (version == latest).to_numpy())
    if not pd.Index(_key(measure)).has_duplicates:
        return measure

    # Rows of different strata can hold equal counts by chance, so their labels are compared too.
    table, labels = reading.table, _labels(reading)
    if options.duplicates != "sum":
        others = {other.header for other in (*reading.measures, *reading.beside)} - {measure.header}
        counts = [
            c for c, name in enumerate(table.names) if name in others and not table.dates_as_columns
        ]
        measure = without_copies(measure, reading, record, labels + counts)
    for column in _strata(measure, replace(reading, version=None)):
        measure = _without_parts(measure, reading, column, record)

    keys = pd.Series(_key(measure))
    clashing = keys.duplicated(keep=False).to_numpy()
    if not clashing.any():
        return measure
    description = _describe(subset(measure, clashing), reading)
    if options.duplicates is None:
        first = measure.row[keys == keys[clashing.argmax()]]
        differing = [c for c in labels if len(set(table.body.cells[first, c])) > 1]
        differing = list(dict.fromkeys([*_strata(measure, reading), *differing]))
        raise _question(description, differing, measure, reading, options, record)
    record.notice(f"{description[0].upper()}{description[1:]}. Took the {options.duplicates}.")
    if options.duplicates == "sum":
        sums = pd.Series(measure.value).groupby(keys).transform("sum", skipna=False)
        hidden = pd.Series(measure.withheld).groupby(keys).transform("any")
        measure = replace(measure, value=sums.to_numpy(), withheld=hidden.to_numpy())
    kept = "last" if options.duplicates == "last" else "first"
    return subset(measure, ~keys.duplicated(kept).to_numpy())


def _question(
    description: str,
    differing: list[int],
    measure: Measure,
    reading: Reading,
    options: ReadOptions,
    record: Record,
) -> Question:
    """What to ask about rows that clash. `differing` are the columns that tell them apart."""
    table = reading.table
    counts = [other for other in reading.measures if not (other.unit or other.kind)]
    guessed = [other.column for other in counts if not other.meaning.recognised]
    guessed = list(dict.fromkeys(guessed))
    if len(guessed) > 1 and not (options.count_column or table.dates_as_columns or differing):
        # Codes of regions, ages and cases would be added up with the counts.
        choices = [choice("each row is one case", layout="line-list")]
        choices += [choice(region_column=[header]) for header in guessed[:3]]
        choices += [choice(count_column=[header]) for header in guessed[:3]]
        cause = f"The headers {listing(map(repr, guessed), 4)} do not say which are counts."
        return Question(f"{description}. {cause}", choices)
    is_additive = not measure.unit and measure.kind in (None, "level")
    add_up = [choice("the rows are added up", duplicates="sum")] if is_additive else []
    keep_one = [choice(f"the {end} row is right", duplicates=end) for end in ("last", "first")]
    if not differing:
        unnamed = " No column names regions: add one if these rows are of different places."
        return Question(
            f"{description}.{unnamed * (reading.regions == [WHOLE_AREA])}", keep_one + add_up
        )
    names = [table.label(column) for column in differing]
    cause = f"{description}. They differ in {listing(map(repr, names), 3)}."
    if record.ignored.get(names[0]) == "another date":
        return Question(cause, [choice("versions", as_of_column=names[0]), *keep_one, *add_up])
    if differing[0] not in _strata(measure, reading):
        return Question(cause, keep_one + add_up)
    regions = [name for name, role in record.used.items() if role == "region"]
    groups = list(table.body.distinct(table.body.cells[measure.row, differing[0]])[0])
    choices = [*add_up, choice("the groups are kept apart", region_column=[*regions, names[0]])]
    if "signal" not in record.used.values() and not table.is_numeric(differing[0]):
        choices.append(choice("each group is a signal", signal_column=names[0]))
    choices += [choice(where=[f"{names[0]}={group}"]) for group in groups[:3]]
    # Where most rows have a twin, they are groups, and keeping one would lose the others.
    is_rare = pd.Index(_key(measure)).duplicated().mean() < 0.2
    return Question(cause, choices + keep_one[:1] if is_rare else choices)


def _describe(clashes: Measure, reading: Reading) -> str:
    keys = _key(clashes)
    distinct = pd.unique(keys)
    examples = []
    for key in distinct[:_MOST_NAMED]:
        same = np.flatnonzero(keys == key)
        rows = listing(reading.table.body.rows[clashes.row[same]], 4)
        values = listing((f"{value:.12g}" for value in clashes.value[same]), 4)
        region = reading.regions[clashes.region[same[0]]]
        examples.append(f"{region} on {iso(clashes.day[same[0]])} (rows {rows}: {values})")
    more = f", and {distinct.size - _MOST_NAMED:,} more" if distinct.size > _MOST_NAMED else ""
    return f"there is more than one row of {clashes.meaning.signal} for {'; '.join(examples)}{more}"
