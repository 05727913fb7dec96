"""Reading a line list's details: who infected each case, and the dates that a case lacks.

A line list is a table with one row for each case.
"""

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
from bayesepi.counts.reading.header import GOLDEN_RATIO, Table
from bayesepi.counts.reading.numbers import MISSING
from bayesepi.errors import InputError

_INFECTOR = re.compile(
    r"(id )?(of )?(infector|infected by|infecteur|infectante|parent|(source|index) case"
    r"|source (of )?infection|infection source|source(?= id)|linked( to)?|contact of|epi link"
    r"|cas (source|index)|caso (fuente|indice|fonte)|(quell|index)fall)( case)?( id| no| number)?"
)
# A missing delay is taken from the cases of the same date and of this many days before it.
_NEIGHBOUR_DAYS = 3
# The window is extended backwards until it holds this many cases, if there are enough.
_FEWEST_NEIGHBOURS = 20


def is_blank(table: Table, column: int) -> Array:
    """Whether each row's cell is empty, or says that its value is not known."""
    texts, index = table.distinct(column)
    return np.asarray(texts.str.lower().str.fullmatch(MISSING).to_numpy()[index])


def days_in(table: Table, columns: Sequence[int], options: ReadOptions) -> Array:
    """Return the dates in some columns as ordinals, shape (column, row).

    If a column cannot be read alone, all are read together, since one column's dates can settle the
    order of day and month in another's.
    """
    try:
        return np.array([read_date_columns(table, (column,), options).days for column in columns])
    except InputError:
        with suppress(InputError):
            texts, index = table.body.distinct(table.body.cells[:, columns].T.ravel())
            days = parse_dates(texts, "date", options, str).days
            return np.asarray(days[index].reshape(len(columns), -1))
        raise


def borrowed_delays(day: Array, delay: Array, is_known: Array) -> Array:
    """Impute each unknown delay from the cases of about the same date (hot-deck imputation).

    The arguments have one entry for each case, and the result has one for each case whose delay is
    not known. The donors are the cases of the same date or shortly before. Later cases serve only
    the earliest ones.

    The k-th case to be imputed, in order of date, takes the quantile (0.5 + k φ) mod 1 of its
    donors' delays, where φ is the golden ratio. These levels are spread evenly, so the result has
    the donors' distribution, and is the same on every reading.
    """
    order = np.lexsort([delay[is_known], day[is_known]])
    donor_days, donor_delays = day[is_known][order], delay[is_known][order]
    recipient_days = day[~is_known]
    end = np.maximum(
        donor_days.searchsorted(recipient_days, "right"),
        min(_FEWEST_NEIGHBOURS // 4, donor_days.size),
    )
    start = np.minimum(
        donor_days.searchsorted(recipient_days - _NEIGHBOUR_DAYS), end - _FEWEST_NEIGHBOURS
    )
    ranks = recipient_days.argsort(kind="stable").argsort()
    quantile_levels = (0.5 + ranks * GOLDEN_RATIO) % 1
    imputed = np.empty(recipient_days.size, dtype=delay.dtype)
    for first, last in set(zip(start.clip(0).tolist(), end.tolist(), strict=True)):
        in_window = (start.clip(0) == first) & (end == last)
        imputed[in_window] = np.sort(donor_delays[first:last])[
            (quantile_levels[in_window] * (last - first)).astype(int)
        ]
    return imputed


def with_imputed_dates(
    table: Table, days: Array, columns: tuple[int, int], options: ReadOptions
) -> Array:
    """Fill in each blank event date as the case's report date less an imputed delay.

    `days` holds each row's event date, such as that of onset, and `columns` are those of the event
    and of the report. A case with neither date keeps `NO_DATE`.
    """
    reported = read_date_columns(table, columns[1:], options).days
    is_known = (days != NO_DATE) & (reported != NO_DATE) & (reported >= days)
    lacking = is_blank(table, columns[0]) & (reported != NO_DATE)
    used = is_known | lacking
    days = days.copy()
    delays = borrowed_delays(reported[used], (reported - days)[used], is_known[used])
    days[lacking] = reported[lacking] - delays
    return days


def infector_column(table: Table) -> int | None:
    """Find the column that names each case's infector, such as "infected_by", or return None."""
    headers = (" ".join(vocabulary.words(name)) for name in table.names)
    return next((at for at, header in enumerate(headers) if _INFECTOR.fullmatch(header)), None)


def _identifiers(table: Table, column: int) -> Array:
    """Return a column's case identifiers in a form that can be compared, with "" for a blank.

    "045" and "45.0" both become "45". A spreadsheet writes 45.0 where some cells are empty.
    """
    texts, index = table.distinct(column)
    texts = texts.str.casefold().str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)
    return np.where(is_blank(table, column), "", texts.to_numpy(dtype=object)[index])


def case_column(table: Table, infector: int) -> int | None:
    """Find the column of case identifiers: the first that is nearly unique and holds infectors.

    More than half of the infectors that are named must be in it.
    """
    named = _identifiers(table, infector)
    for column in (at for at in range(len(table.names)) if at != infector):
        names = _identifiers(table, column)
        is_unique = pd.unique(names).size > 0.9 * names.size
        if is_unique and np.isin(named[named != ""], names).sum() > (named != "").sum() / 2:
            return column
    return None


def infector_rows(table: Table, case: int, infector: int) -> tuple[Array, Array]:
    """Return the row of each case's infector, or −1, and a mask of the unlisted infectors.

    `case` and `infector` are columns. An infector is unlisted if it is named, but is no other case
    of the table.
    """
    cases, named = _identifiers(table, case), _identifiers(table, infector)
    is_repeat = pd.Series(cases).duplicated().to_numpy()
    is_ambiguous = is_repeat & np.isin(cases, named) & (cases != "")
    if is_ambiguous.any():
        row = int(np.argmax(is_ambiguous))
        raise InputError(
            f"{table.place(row, case)} repeats the infector {table.text(row, [case])[0]!r}. Give "
            "each case a name of its own."
        )
    row_of = {name: row for row, name in enumerate(cases) if name}
    rows = np.array([row_of.get(name, -1) for name in named])
    rows[rows == np.arange(rows.size)] = -1
    return rows, (rows < 0) & (named != "")
