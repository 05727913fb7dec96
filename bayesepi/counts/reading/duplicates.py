"""Rows that speak of the same region and date."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.dates import iso
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import WHOLE_AREA, groups_of
from bayesepi.errors import InputError, counted, listing

_ARRAYS = ("region", "day", "value", "row", "withheld")
_MOST_NAMED = 5


def subset(measure: Measure, keep: Array) -> Measure:
    """Some of a measure's figures."""
    if keep.dtype == bool and keep.all():
        return measure
    return replace(measure, **{name: getattr(measure, name)[keep] for name in _ARRAYS})


def _key(measure: Measure) -> Array:
    return np.asarray(measure.region.astype(np.int64) * 10_000_000 + measure.day)


def one_row_each(
    measure: Measure, reading: Reading, options: ReadOptions, record: Record
) -> Measure:
    """Keep each figure's latest version, count exact copies once, and settle or name conflicts."""
    if reading.version is not None:
        version = pd.Series(reading.version[measure.row])
        latest = version.groupby(_key(measure)).transform("max")
        measure = subset(measure, (version == latest).to_numpy())
    if not pd.Index(_key(measure)).has_duplicates:
        return measure

    table = reading.table
    # Rows of different strata can hold equal counts by chance, so their labels are compared too.
    labels = [column for column, name in enumerate(table.names) if name and name in record.ignored]
    others = {other.header for other in reading.measures} - {measure.header}
    counts = [c for c, name in enumerate(table.names) if name in others]
    compared = labels if table.dates_as_columns else labels + counts
    facts = [_key(measure), np.nan_to_num(measure.value, nan=np.inf)]
    facts += [table.body.cells[measure.row, column] for column in compared]
    copies = pd.Series(groups_of(facts, measure.day.size)).duplicated().to_numpy()
    if copies.any() and options.duplicates != "sum":
        rows = np.unique(table.body.rows[measure.row[copies]])
        number = counted(rows.size, "exact duplicate row")
        record.notice(f"Counted {number} once: row {listing(rows, 5)}.")
        measure = subset(measure, ~copies)

    keys = pd.Series(_key(measure))
    clashing = keys.duplicated(keep=False).to_numpy()
    if not clashing.any():
        return measure
    description = _describe(subset(measure, clashing), reading)
    if options.duplicates is None:
        first = measure.row[keys == keys[clashing.argmax()]]
        differing = [table.label(c) for c in labels if len(set(table.body.cells[first, c])) > 1]
        hint = ""
        if differing:
            flag = "--region-column can keep apart"
            if record.ignored[differing[0]] == "another date":
                flag = "--as-of-column can read as versions"
            hint = f" They differ in {listing(map(repr, differing), 3)}, which {flag}."
        elif reading.regions == [WHOLE_AREA]:
            hint = " No column names regions: add one if these rows are of different places."
        remedy = "Correct the table, or give --duplicates first, last or sum."
        raise InputError(f"{description}.{hint} {remedy}")
    record.notice(f"{description[0].upper()}{description[1:]}. Took the {options.duplicates}.")
    if options.duplicates == "sum":
        sums = pd.Series(measure.value).groupby(keys).transform("sum", skipna=False)
        hidden = pd.Series(measure.withheld).groupby(keys).transform("any")
        measure = replace(measure, value=sums.to_numpy(), withheld=hidden.to_numpy())
    kept = "last" if options.duplicates == "last" else "first"
    return subset(measure, ~keys.duplicated(kept).to_numpy())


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
