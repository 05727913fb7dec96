"""What a line list says of each case besides its date: its death, and who infected it."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.date_column import holds_dates, read_date_columns
from bayesepi.counts.reading.dates import NO_DATE, parse_dates
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.numbers import MISSING
from bayesepi.counts.reading.record import Record
from bayesepi.errors import InputError, counted, listing

_DEATH = (
    "death|died|dead|decease|dod$|fatal|d[ée]c[èée][sd]|[óo]bito|fallec|defunc|muert|sterbe"
    "|verstorben|tod(?:es|$)|morto|死亡"
)
_OUTCOME = "outcome|status|issue|evolu|desenlace|desfecho|ausgang|esito|转归"
_YES = "1(\\.0)?|y|yes|true|ja|oui|s[ií]m?|x|是"
_FLAGS = {"0", "1", "0.0", "1.0"}
_DENIED = "(not?|non|nicht|kein)\\b.*"
_INFECTOR = re.compile(
    r"(id )?(of )?(infector|infected by|infecteur|infectante|parent|(source|index) case"
    r"|source (of )?infection|infection source|source(?= id))( case)?( id| no| number)?"
)
# A death this long after all cases' own dates is mistyped, or is of something else.
_LATEST_DEATH_DAYS = 120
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


def _names(table: Table, column: int, kind: str) -> bool:
    return vocabulary.names_date_of(table.names[column], kind)


def _says_died(table: Table, column: int) -> Array:
    texts, index = table.distinct(column)
    texts = texts.str.lower()
    says = texts.str.contains(f"\\b(?:{_DEATH})")
    says &= ~texts.str.fullmatch(_DENIED)
    if _names(table, column, _DEATH):
        says |= texts.str.fullmatch(_YES)
    return np.asarray(says.to_numpy(dtype=bool)[index])


def death_days(
    table: Table, day: Array, own_date: int, options: ReadOptions, record: Record
) -> Array | None:
    """Each case's date of death, or `NO_DATE`. None if the table tells of no death."""
    others = [column for column in range(len(table.names)) if column != own_date]
    dated = [column for column in others if holds_dates(table, column)]
    outcomes = [
        column
        for column in others
        if column not in dated and _names(table, column, f"{_DEATH}|{_OUTCOME}")
    ]
    # A column of codes, such as 1 for recovered and 2 for dead, cannot be read without their key.
    outcomes = [c for c in outcomes if not table.is_numeric(c) or {*table.sample(c)} <= _FLAGS]
    outcomes = [column for column in outcomes if _says_died(table, column).any()]
    died = np.any([_says_died(table, column) for column in outcomes] or [day < 0], axis=0)
    of_death = [column for column in dated if _names(table, column, _DEATH)]
    of_outcome = [column for column in dated if outcomes and _names(table, column, _OUTCOME)]
    if _names(table, own_date, _DEATH) or not (of_death or outcomes):
        return None
    days = np.full(day.size, NO_DATE)
    for column in (of_death or of_outcome)[:1]:
        try:
            days = days_in(table, [own_date, column], options)[1]
        except InputError as error:
            record.leave_out(table.label(column), str(error))
            return None
        died |= (days != NO_DATE) & bool(of_death)
        outcomes.append(column)
    for column in outcomes:
        record.used[table.label(column)] = "deaths"
        record.ignored.pop(table.label(column), None)
    is_dated = died & (days >= day) & (days <= day.max() + _LATEST_DEATH_DAYS)
    return _with_undated_deaths(table, day, np.where(is_dated, days, NO_DATE), died, record)


def _with_undated_deaths(
    table: Table, day: Array, days: Array, died: Array, record: Record
) -> Array:
    """The dates of death, with one for each case who died and has none that is possible."""
    if not (lacking := died & (days == NO_DATE)).any():
        return days
    deaths = counted(int(lacking.sum()), "death")
    if (days == NO_DATE).all():
        record.notice(
            f"No death has a date, so the {deaths} are dated as their cases are. That suits a case "
            "fatality, but not a forecast of deaths."
        )
        return np.where(died, day, NO_DATE)
    delays = borrowed_delays(day[died], (days - day)[died], ~lacking[died])
    days[lacking] = np.minimum(day[lacking] + delays, max(day.max(), days.max()))
    record.notice(
        f"The date of {deaths} is missing or impossible, and was imputed from other cases' delays "
        f"to death: row {listing(table.body.rows[lacking], 5)}."
    )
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
