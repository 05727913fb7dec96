"""What a line list says of each case besides its date, and the dates that it lacks."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.date_column import read_date_columns
from bayesepi.counts.reading.dates import NO_DATE, parse_dates
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.numbers import MISSING
from bayesepi.errors import InputError

_INFECTOR = re.compile(
    r"(id )?(of )?(infector|infected by|infecteur|infectante|parent|(source|index) case"
    r"|source (of )?infection|infection source|source(?= id)|linked( to)?|contact of|epi link"
    r"|cas (source|index)|caso (fuente|indice|fonte)|(quell|index)fall)( case)?( id| no| number)?"
)
_NEIGHBOUR_DAYS = 3
_FEWEST_NEIGHBOURS = 20
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def is_blank(table: Table, column: int) -> Array:
    """Whether each row's cell is empty, or says that its value is not known."""
    texts, index = table.distinct(column)
    return np.asarray(texts.str.lower().str.fullmatch(MISSING).to_numpy()[index])


def days_in(table: Table, columns: Sequence[int], options: ReadOptions) -> Array:
    """Dates over (column, row). One column's can settle the order of day and month in another's."""
    try:
        return np.array([read_date_columns(table, (column,), options).days for column in columns])
    except InputError:
        with suppress(InputError):
            texts, index = table.body.distinct(table.body.cells[:, columns].T.ravel())
            days = parse_dates(texts, "date", options, str).days
            return np.asarray(days[index].reshape(len(columns), -1))
        raise


def borrowed_delays(when: Array, delay: Array, is_known: Array) -> Array:
    """For each case whose delay is not known, that of a case of about the same date.

    The donors are spread evenly over the quantiles of the known delays, so that the result has
    their distribution, and is the same on every reading. Later cases serve only the earliest ones.
    """
    order = np.lexsort([delay[is_known], when[is_known]])
    dates, delays = when[is_known][order], delay[is_known][order]
    lacking = when[~is_known]
    end = np.maximum(dates.searchsorted(lacking, "right"), min(_FEWEST_NEIGHBOURS // 4, dates.size))
    start = np.minimum(dates.searchsorted(lacking - _NEIGHBOUR_DAYS), end - _FEWEST_NEIGHBOURS)
    levels = (0.5 + lacking.argsort(kind="stable").argsort() * _GOLDEN_RATIO) % 1
    found = np.empty(lacking.size, dtype=delay.dtype)
    for first, last in set(zip(start.clip(0).tolist(), end.tolist(), strict=True)):
        own = (start.clip(0) == first) & (end == last)
        found[own] = np.sort(delays[first:last])[(levels[own] * (last - first)).astype(int)]
    return found


def with_imputed_dates(
    table: Table, days: Array, columns: tuple[int, int], options: ReadOptions
) -> Array:
    """The cases' own dates. One that has only a report date gets that, less a borrowed delay."""
    reported = read_date_columns(table, columns[1:], options).days
    is_known = (days != NO_DATE) & (reported != NO_DATE) & (reported >= days)
    lacking = is_blank(table, columns[0]) & (reported != NO_DATE)
    used, days = is_known | lacking, days.copy()
    delays = borrowed_delays(reported[used], (reported - days)[used], is_known[used])
    days[lacking] = reported[lacking] - delays
    return days


def infector_column(table: Table) -> int | None:
    """The column whose header says that it names each case's infector."""
    headers = (" ".join(vocabulary.words(name)) for name in table.names)
    return next((at for at, header in enumerate(headers) if _INFECTOR.fullmatch(header)), None)


def _identifiers(table: Table, column: int) -> Array:
    """A column's names of cases. A spreadsheet writes 45 as 45.0 where some cells are empty."""
    texts, index = table.distinct(column)
    texts = texts.str.casefold().str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)
    return np.where(is_blank(table, column), "", texts.to_numpy(dtype=object)[index])


def case_column(table: Table, infector: int) -> int | None:
    """The first column that hardly ever repeats, and holds most of the infectors' names."""
    named = _identifiers(table, infector)
    for column in (at for at in range(len(table.names)) if at != infector):
        names = _identifiers(table, column)
        is_unique = pd.unique(names).size > 0.9 * names.size
        if is_unique and np.isin(named[named != ""], names).sum() > (named != "").sum() / 2:
            return column
    return None


def infector_rows(table: Table, case: int, infector: int) -> tuple[Array, Array]:
    """Each case's infector as a row, or −1; and whether it names one that is no other case here."""
    cases, named = _identifiers(table, case), _identifiers(table, infector)
    if (
        again := pd.Series(cases).duplicated().to_numpy() & np.isin(cases, named) & (cases != "")
    ).any():
        row = int(np.argmax(again))
        raise InputError(
            f"{table.place(row, case)} repeats the infector {table.text(row, [case])[0]!r}. Give "
            "each case a name of its own."
        )
    row_of = {name: row for row, name in enumerate(cases) if name}
    rows = np.array([row_of.get(name, -1) for name in named])
    rows[rows == np.arange(rows.size)] = -1
    return rows, (rows < 0) & (named != "")
