"""The layout with a row for each case."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.reading.columns import Roles
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.measures import Measure, Reading
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import drop_rows, groups_of
from bayesepi.counts.reading.vocabulary import Meaning
from bayesepi.errors import counted

_NOT_A_CASE = "negative|negativ[oa]?|not a case|non-case|discarded|ruled out|not detected"


def count_rows(
    reading: Reading, roles: Roles, region: Array, day: Array, meaning: Meaning, record: Record
) -> None:
    """Add the number of rows for each region and day to the reading."""
    table = reading.table
    _notice_non_cases(table, record)
    rows = np.arange(day.size)
    if roles.identifier is not None:
        cells = table.body.cells
        copies = pd.Series(groups_of(list(cells.T), day.size)).duplicated().to_numpy()
        copies = copies & (cells[:, roles.identifier] != BLANK)
        drop_rows(table, copies, "exact copies of a case", record)
        rows = rows[~copies]
        identifiers = pd.Series(groups_of([cells[rows, roles.identifier], region[rows]], rows.size))
        if again := int(
            (identifiers.duplicated() & (cells[rows, roles.identifier] != BLANK)).sum()
        ):
            name = table.label(roles.identifier)
            record.notice(f"{name!r} repeats in {counted(again, 'row')}; each counts as a case.")
    group = groups_of([region[rows], day[rows]], rows.size)
    first = rows[np.unique(group, return_index=True)[1]]
    counts = np.bincount(group).astype(float)
    none = np.zeros(first.size, dtype=bool)
    reading.measures.append(Measure("", meaning, region[first], day[first], counts, first, none))
    reading.absent_is_zero = True


def _notice_non_cases(table: Table, record: Record) -> None:
    doubtful = table.body.texts.str.lower().str.fullmatch(_NOT_A_CASE).to_numpy()[table.body.cells]
    for column in np.flatnonzero(doubtful.any(axis=0)).tolist():
        rows = np.flatnonzero(doubtful[:, column])
        text = table.body.text(table.body.cells[rows[:1], column])[0]
        record.notice(
            f"Every row was counted as a case, but {table.label(column)!r} says {text!r} or the "
            f"like in {counted(rows.size, 'row')}. Remove any rows that are not cases."
        )
