"""Finding a table's structure from its values: which columns identify rows, and which follow.

A "key" is a column that, together with the date, tells rows apart, such as the region or the age
group. Columns are given by their indices. `day` holds each row's date as an ordinal, and `when` has
one number for each combination of date and version.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.reading import evidence
from bayesepi.counts.reading.dates import UNIX_ZERO
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.rows import distinct_rows, groups_of

_ROWS_SAMPLED = 2000
# A further key must raise the number of distinct rows by more than this share.
_LEAST_GAIN = 0.2
# A key that holds numbers must also leave more than this share of the rows distinct.
_NEARLY_ALL = 0.98
_CODE = re.compile(r"[A-Za-z]{1,3}|[A-Z]{4}|[A-Za-z]{0,5}[-_. ]?\d[-_.\dA-Z]*|[A-Z]{2}-[A-Z]{1,3}")
_GROUPED_BY_POINTS = r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"


def numbers_in(table: Table, column: int, rows: slice | Array = slice(None)) -> Array:
    """Parse a column as numbers, roughly: a comma is a decimal mark unless it groups digits.

    Where semicolons part the cells, points group digits if every one in the column can.
    """
    texts, index = table.body.distinct(table.body.cells[rows, column])
    if table.body.delimiter == ";":
        with_points = texts[texts.str.contains(".", regex=False)]
        if with_points.str.fullmatch(_GROUPED_BY_POINTS).all():
            texts = texts.str.replace(".", "")
    texts = texts.str.replace(r"[, ](?=\d{3}(\D|$))", "", regex=True).str.replace(",", ".")
    return np.asarray(pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)[index])


def spread_sample(table: Table) -> slice:
    """Return a slice of at most `_ROWS_SAMPLED` rows, evenly spaced down the table."""
    return slice(None, None, len(table.body.cells) // _ROWS_SAMPLED + 1)


def is_code(table: Table, column: int) -> bool:
    """Whether a column holds codes, such as 01, DE-BY or E0600001, and not names."""
    texts = set(table.sample(column))
    codes = [text for text in texts if _CODE.fullmatch(text) and not text.istitle()]
    codes += [text for text in texts if re.fullmatch(r"[A-Z]\d+", text)]
    return len(codes) >= 0.8 * len(texts)


def determines(table: Table, columns: Sequence[int], other: int) -> bool:
    """Whether rows that agree in `columns` always agree in `other`."""
    return distinct_rows(table, [*columns, other]) == distinct_rows(table, columns)


def coded_by(table: Table, column: int, text: Sequence[int]) -> list[int]:
    """Return the `text` columns that determine a column's number, as a name does its code."""
    sample = table.keep(np.arange(len(table.body.cells))[spread_sample(table)])
    rows = len(sample.body.cells)
    if not 1 < distinct_rows(sample, [column]) <= rows / 4:
        return []
    repeated = [other for other in text if distinct_rows(sample, [other]) <= rows / 4]
    likely = [other for other in repeated if determines(sample, [other], column)]
    return [other for other in likely if determines(table, [other], column)]


def rows_told_apart(table: Table, when: Array, columns: Iterable[int]) -> int:
    """Count the distinct combinations of `when` and the given columns."""
    cells = table.body.cells
    return int(groups_of([when, *(cells[:, column] for column in columns)], when.size).max()) + 1


def names_each_row(table: Table, column: int) -> bool:
    """Whether most of a column's values stand in one row only, as those of a sort key do."""
    cells = table.body.cells[:, column]
    return bool(pd.unique(cells).size > cells.size / 1.5)


def further_keys(
    table: Table, when: Array, known: Sequence[int], candidates: Sequence[int]
) -> list[int]:
    """The fewest `candidates` that identify the rows, together with the date and the `known` keys.

    A key's values recur from date to date, and part the rows of one date. The candidates come in
    order of preference. A column of numbers is a key only if it leaves hardly a row alike.
    """
    rows = when.size
    if not candidates or (distinct := rows_told_apart(table, when, known)) == rows:
        return []
    recurring = [c for c in candidates if pd.unique(table.body.cells[:, c]).size <= rows / 2]
    for column in (
        c for c in recurring if rows > (1 + _LEAST_GAIN) * distinct and not table.is_numeric(c)
    ):
        if rows_told_apart(table, when, [*known, column]) == rows:
            return [column]
    found: list[int] = []
    for column in recurring:
        distinct_with_column = rows_told_apart(table, when, [*known, *found, column])
        completes = distinct_with_column > _NEARLY_ALL * rows
        if distinct_with_column > (1 + _LEAST_GAIN) * distinct and (
            completes or not table.is_numeric(column)
        ):
            found.append(column)
            distinct = distinct_with_column
    for column in reversed(found[:-1]):
        rest = [other for other in found if other != column]
        if rows_told_apart(table, when, [*known, *rest]) == distinct:
            found = rest
    return found


def is_panel(table: Table, day: Array, keys: Sequence[int]) -> bool:
    """Whether the rows are panel data: one for each series and date, with at most 20% absent."""
    dates = np.unique(day)
    if dates.size < 4 or rows_told_apart(table, day, keys) < day.size:
        return False
    periods = np.ptp(dates) / np.median(np.diff(dates)) + 1
    return bool(day.size >= 0.8 * periods * distinct_rows(table, keys))


def differ_in_unit(table: Table, label_column: int, value_column: int) -> bool:
    """Whether a column of values is whole under some labels, and mostly fractions under others."""
    labels = table.body.cells[:, label_column]
    if pd.unique(labels).size > 12:
        return False
    groups = pd.Series(numbers_in(table, value_column)).groupby(labels)
    shares = [
        evidence.fraction_share(group.to_numpy()) for _, group in groups if (group > 0).sum() >= 5
    ]
    return bool(shares) and min(shares) == 0 and max(shares) > 0.5


def follows_the_date(table: Table, column: int, day: Array, *, exactly: bool) -> bool:
    """Whether a column's numbers are a part or a code of each row's date.

    With `exactly`, only codes such as 202403 and 20240315 count. Otherwise so do the year, a longer
    key that starts with the year, and the number of the month, week or day.
    """
    rows = spread_sample(table)
    values = numbers_in(table, column, rows)
    known = np.isfinite(values)
    if known.sum() < 3 or (values[known] % 1).any():
        return False
    values = values[known]
    dates = pd.DatetimeIndex((day[rows][known] - UNIX_ZERO).astype("datetime64[D]"))
    year, month = dates.year.to_numpy(), dates.month.to_numpy()

    def mostly(agree: Array) -> bool:
        return bool(np.mean(agree) >= 0.9)

    codes = [100 * year + month, 10_000 * year + 100 * month + dates.day.to_numpy()]
    if any(mostly(values == code) for code in codes):
        return True
    if exactly:
        return False
    digits = np.floor(np.log10(np.maximum(values, 1))) + 1
    first_four_digits = values // 10 ** np.maximum(digits - 4, 0)
    # The year itself, or a key of six or more digits that starts with it or a neighbouring year.
    if mostly((np.abs(first_four_digits - year) <= (digits > 5)) & (digits != 5)):
        return True
    distinct_count = np.unique(values).size
    if distinct_count >= 3 and mostly(values == month):
        return True
    # Week systems differ by one, and a week may be dated by either end.
    week = dates.isocalendar().week.to_numpy(dtype=int)
    parts = [week - 1, week, week + 1, dates.day.to_numpy(), dates.day_of_year.to_numpy()]
    is_enough = distinct_count >= 8 or (distinct_count >= 3 and values.size >= 14)
    return is_enough and any(mostly(values == part) for part in parts)


def numbers_the_rows(table: Table, column: int, fewest: int) -> bool:
    """Whether a column goes up by one from row to row, for at least `fewest` rows."""
    values = numbers_in(table, column, slice(50))
    return values.size >= fewest and bool((np.diff(values) == 1).all())
