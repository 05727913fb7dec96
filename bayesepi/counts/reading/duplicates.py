"""Resolving several rows of one measure for the same region and date.

Such rows may be versions, exact copies, strata (groups such as ages or sexes, perhaps with their
total), or real conflicts. What the table does not settle is left to --duplicates, or the user is
asked.
"""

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

# The fields of a `Measure` that have one entry for each value.
_PER_VALUE_FIELDS = ("region", "day", "value", "row", "withheld")
# The most clashes that a message lists.
_MOST_NAMED = 5
# A column with more different values than this is not one of strata.
_MOST_GROUPS = 150
# Larger than any day's ordinal, so that a region and a day pack into one number.
_REGION_STRIDE = 10_000_000


def subset(measure: Measure, keep: Array) -> Measure:
    """Return a measure with only some of its values, given as a mask or as indices."""
    if keep.dtype == bool and keep.all():
        return measure
    return replace(measure, **{name: getattr(measure, name)[keep] for name in _PER_VALUE_FIELDS})


def _region_day_key(measure: Measure) -> Array:
    """Return one number for each value, which identifies its region and day."""
    return np.asarray(measure.region.astype(np.int64) * _REGION_STRIDE + measure.day)


def _unused_columns(reading: Reading) -> list[int]:
    """Return the columns that were ignored, which may tell rows of one region and date apart."""
    return [c for c, name in enumerate(reading.table.names) if name and name in reading.ignored]


def _strata(measure: Measure, reading: Reading) -> list[int]:
    """Return the columns of groups, such as age or sex, that differ within one date and version."""
    table = reading.table
    size = measure.day.size
    keys = [
        _region_day_key(measure),
        *([] if reading.version is None else [reading.version[measure.row]]),
    ]
    labels = _unused_columns(reading)
    if not size or not labels or (cells := groups_of(keys, size)).max() + 1 == size:
        return []

    def is_group(column: int) -> bool:
        codes = table.body.cells[measure.row, column]
        of_person = vocabulary.says(table.names[column], vocabulary.PERSON)
        is_label = of_person or not table.is_numeric(column)
        few = pd.unique(codes).size <= min(_MOST_GROUPS, size / 2)
        return is_label and few and groups_of([cells, codes], size).max() > cells.max()

    return list(filter(is_group, labels))


def keys_with_strata(measure: Measure, reading: Reading) -> Array:
    """Return one number for each value, which identifies its region, day and stratum."""
    strata = [reading.table.body.cells[measure.row, c] for c in _strata(measure, reading)]
    return (
        groups_of([_region_day_key(measure), *strata], measure.day.size)
        if strata
        else _region_day_key(measure)
    )


def without_copies(measure: Measure, reading: Reading, record: Record, compared: Any) -> Measure:
    """Keep only the first of rows that are alike in region, day, value and `compared` columns."""
    table = reading.table
    attributes = [_region_day_key(measure), np.nan_to_num(measure.value, nan=np.inf)]
    attributes += [table.body.cells[measure.row, column] for column in compared]
    if (copies := pd.Series(groups_of(attributes, measure.day.size)).duplicated().to_numpy()).any():
        rows = np.unique(table.body.rows[measure.row[copies]])
        record.notice(
            f"Counted {counted(rows.size, 'exact duplicate row')} once: row {listing(rows, 5)}."
        )
    return subset(measure, ~copies)


def _without_double_counting(
    measure: Measure, reading: Reading, column: int, record: Record
) -> Measure:
    """Drop the strata of one column that would be counted twice if all were added up.

    Where a region and date have a total, such as "all ages", that alone is kept. Subtotals are
    dropped in favour of their parts.
    """
    names, group = reading.table.body.distinct(reading.table.body.cells[measure.row, column])
    names = list(names)
    key = pd.factorize(_region_day_key(measure))[0]
    values = np.zeros((len(names), key.max() + 1))
    np.add.at(values, (group, key), np.nan_to_num(measure.value))
    sums = {} if measure.unit or measure.kind not in (None, "level") else aggregates(values, names)
    totals = [name for name in names if vocabulary.is_everyone(name)]
    totals += [name for name, parts in sums.items() if len(parts) + len(sums) == len(names)]
    label = reading.table.label(column)
    if totals:
        record.notice(
            f"{label!r} has a total, {totals[0]!r}, so its other groups were not added to that."
        )
        is_total = group == names.index(totals[0])
        keep = is_total | ~np.isin(key, key[is_total])
        measure = subset(measure, keep)
        key = key[keep]
        group = group[keep]
    if subtotals := [name for name in sums if name not in totals[:1]]:
        if not totals:
            record.notice(
                f"Left out {listing(map(repr, subtotals))}, the sum of other groups of {label!r}."
            )
        return subset(measure, ~np.isin(group, [names.index(name) for name in subtotals]))
    return measure


def one_row_each(
    measure: Measure, reading: Reading, options: ReadOptions, record: Record
) -> Measure:
    """Reduce a measure to one value for each region and day.

    The latest version of each value is kept, exact copies count once, and strata give way to their
    total. Rows that still clash are settled by --duplicates, or raise a question.
    """
    if reading.version is not None:
        version = pd.Series(reading.version[measure.row])
        latest = version.groupby(keys_with_strata(measure, reading)).transform("max")
        measure = subset(measure, (version == latest).to_numpy())
    if not pd.Index(_region_day_key(measure)).has_duplicates:
        return measure

    # Rows of different strata can hold equal counts by chance, so their labels are compared too.
    table = reading.table
    labels = _unused_columns(reading)
    if options.duplicates != "sum":
        others = {other.header for other in (*reading.measures, *reading.beside)} - {measure.header}
        counts = [
            c for c, name in enumerate(table.names) if name in others and not table.dates_as_columns
        ]
        measure = without_copies(measure, reading, record, labels + counts)
    for column in _strata(measure, replace(reading, version=None)):
        measure = _without_double_counting(measure, reading, column, record)

    keys = pd.Series(_region_day_key(measure))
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
        withheld = pd.Series(measure.withheld).groupby(keys).transform("any")
        measure = replace(measure, value=sums.to_numpy(), withheld=withheld.to_numpy())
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
    """Build the question about rows that clash, which the `differing` columns tell apart."""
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
        advice = unnamed if reading.regions == [WHOLE_AREA] else ""
        return Question(f"{description}.{advice}", keep_one + add_up)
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
    is_rare = pd.Index(_region_day_key(measure)).duplicated().mean() < 0.2
    return Question(cause, choices + keep_one[:1] if is_rare else choices)


def _describe(clashes: Measure, reading: Reading) -> str:
    """Describe the first clashes for a message, with their regions, dates, rows and values."""
    keys = _region_day_key(clashes)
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
