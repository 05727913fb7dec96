"""Naming each row's region, leaving out rows of totals, and counting distinct rows."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.grid import BLANK
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, check_known, counted, listing

# The name of the only region of a table that names none.
WHOLE_AREA = "all"
# The name for rows that leave their region blank.
UNKNOWN_AREA = "(no region)"


def drop_rows(table: Table, unwanted: Array, what: str, record: Record) -> Table:
    """Return the table without the `unwanted` rows, with a notice that says `what` they were."""
    if not unwanted.any():
        return table
    numbers = table.body.rows[unwanted]
    record.notice(f"Left out {counted(numbers.size, 'row')} of {what}: row {listing(numbers, 5)}.")
    if unwanted.all():
        raise InputError(f"every row is one of {what}.")
    return table.keep(~unwanted)


def groups_of(columns: Sequence[Array], rows: int) -> Array:
    """Number each row's combination of values, from 0 in order of appearance. Shape (row,)."""
    key = np.zeros(rows, dtype=np.int64)
    for values in columns:
        codes, distinct = pd.factorize(values)
        key = pd.factorize(key * len(distinct) + codes)[0]
    return key


def distinct_rows(table: Table, columns: Iterable[int]) -> int:
    """Count the distinct combinations of values in some columns."""
    cells = table.body.cells
    return int(groups_of([cells[:, column] for column in columns], len(cells)).max()) + 1


def fewest_columns(table: Table, candidates: Sequence[int]) -> list[int]:
    """Return the leftmost columns that tell apart all that the candidates together do."""
    if len(candidates) < 2:
        return list(candidates)
    target = distinct_rows(table, candidates)

    def names_every_row(columns: list[int]) -> bool:
        return bool((table.body.cells[:, columns] != BLANK).any(axis=1).all())

    def is_enough(columns: list[int]) -> bool:
        return distinct_rows(table, columns) == target and names_every_row(columns)

    leftmost = (list(candidates[:count]) for count in range(1, len(candidates)))
    chosen = next(filter(is_enough, leftmost), list(candidates))
    for column in reversed(chosen[:-1]):
        rest = [other for other in chosen if other != column]
        if is_enough(rest) and names_every_row([column]):
            chosen = rest
    return chosen


def name_regions(table: Table, columns: Sequence[int]) -> tuple[Array, list[str]]:
    """Return each row's region index, and the regions' names. Columns are joined with commas."""
    cells = table.body.cells
    if not columns:
        return np.zeros(len(cells), dtype=np.int64), [WHOLE_AREA]
    group = groups_of([cells[:, column] for column in columns], len(cells))
    check_regions(int(group.max()) + 1)
    firsts = np.unique(group, return_index=True)[1]
    rows = zip(*(table.text(firsts, column) for column in columns), strict=True)
    parts = [list(filter(None, row)) for row in rows]
    joined = [", ".join(dict.fromkeys(row)) for row in parts]
    # "Berlin, Berlin" is Berlin, unless that makes two full sets of names into one.
    in_full = pd.Series([", ".join(row) for row in parts])
    clash = in_full.groupby([joined, list(map(len, parts))]).transform("nunique") > 1
    joined = list(in_full.where(clash, joined))
    index, names = pd.factorize(np.array(joined, dtype=object))
    return index[group], list(names)


def _renamed(region: Array, names: list[str], entries: Sequence[str]) -> tuple[Array, list[str]]:
    """Apply each OLD=NEW of --rename, and return each row's region index and the new names.

    An entry whose NEW is already a region's name joins two regions, which `spellings` does.
    """
    pairs = [entry.partition("=")[::2] for entry in entries if entry != "none"]
    check_known("region in --rename", [old for old, new in pairs if new not in names], names)
    fresh = {old: new for old, new in pairs if new not in names}
    index, renamed = pd.factorize(np.array([fresh.get(name, name) for name in names], dtype=object))
    return (index[region], list(renamed)) if fresh else (region, names)


def check_regions(number: int) -> None:
    """Refuse too many regions, which is usually a column of identifiers taken for names."""
    remedy = "Check that the column of regions does not hold identifiers."
    limits.refuse_above(number, limits.REGIONS, "The number of regions", remedy)


def regions_without_totals(
    table: Table,
    columns: Sequence[int],
    options: ReadOptions,
    record: Record,
    *,
    line_list: bool = False,
    by_age: bool = False,
) -> tuple[Array, Array, list[str]]:
    """Name the regions, and leave out rows such as "Total", which would count everyone twice.

    Returns a mask of the rows to keep, the region index of each kept row, and all the regions'
    names. With `by_age` the last column holds age bands, and "all ages" is a total too.
    """
    region, names = name_regions(table, columns)
    region, names = _renamed(region, names, options.rename)
    if "" in names and line_list and UNKNOWN_AREA not in names:
        record.notice(f"Rows that name no region are counted under {UNKNOWN_AREA!r}.")
        names[names.index("")] = UNKNOWN_AREA
    if "" in names:
        row = int(np.argmax(region == names.index("")))
        others = [c for c, name in enumerate(table.names) if name and c not in columns]
        place_columns = [c for c in others if vocabulary.says(table.names[c], vocabulary.REGION)]
        choices = [choice(region_column=[table.names[column]]) for column in place_columns]
        # Merged cells leave most rows blank, and those rows are of many regions.
        if np.mean(region == names.index("")) <= 1.5 / len(names):
            choices.append(choice("those rows are of no region", rename=[f"={UNKNOWN_AREA}"]))
        raise Question(
            f"{table.place(row, columns[0])} names no region. Fill it in: a merged cell fills "
            "only its first row.",
            choices,
        )
    totals = [i for i, name in enumerate(names) if any(map(vocabulary.is_total, name.split(", ")))]
    if by_age:
        totals += [
            i for i, name in enumerate(names) if vocabulary.is_everyone(name.split(", ")[-1])
        ]
    totals = list(set(totals))
    keep = ~np.isin(region, totals) if len(totals) < len(names) else np.ones(region.size, bool)
    drop_rows(table, ~keep, "totals", record)
    return keep, region[keep], names
