"""Pairs of dates from a line list, for estimating the distribution of the delay between them.

A line list has a row for each case. The first event, such as exposure, may be known only to lie in
a window of days (interval censoring). The second is listed only if it happened by the last day
observed (right truncation). Days are ordinals, and `NO_DATE` marks a blank.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.dataset import as_date
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.read import open_table
from bayesepi.counts.reading import cases, vocabulary
from bayesepi.counts.reading.date_column import holds_dates
from bayesepi.counts.reading.dates import NO_DATE, iso
from bayesepi.counts.reading.header import Table, rows_where
from bayesepi.counts.reading.layout import identifies_case
from bayesepi.counts.reading.record import Record
from bayesepi.counts.tracing import Pairs
from bayesepi.errors import InputError, counted, listing

FEWEST_PAIRS = 3
# A delay above both this many days and this multiple of the upper quartile has a mistyped date.
_STRAY_DAYS = 300
_STRAY_FACTOR = 10
# Above this share of pairs in the wrong order, leaving them out lengthens the mean notably.
_MANY_REVERSED = 0.05
# The options that choose among counts, and would leave a line list's pairs as they are.
_UNUSED_CHOICES = ("region", "exclude", "since", "until", "incomplete")


class DelayColumns(NamedTuple):
    """The columns of a line list that define a delay.

    Attributes
    ----------
    start
        The column of the first event's date, or the two of its window's first and last dates.
    end
        The column of the second event's date. With an `infector`, it is by default `start`'s first.
    infector, case
        The columns that name each case's infector, and the case itself. With an infector, the delay
        runs from that case's `start` to this one's `end`.
    truncated
        Whether to allow for right truncation.
    """

    start: tuple[str, ...]
    end: str | None = None
    infector: str | None = None
    case: str | None = None
    truncated: bool = True

    @property
    def title(self) -> str:
        """The delay's name in messages, such as "serial interval"."""
        if self.infector:
            return "serial interval" if self.end in (None, *self.start) else "delay from infector"
        return f"delay from {'–'.join(self.start)} to {self.end}"


class ReadPairs(NamedTuple):
    """The pairs, the last day observed as YYYY-MM-DD, and the notices of the reading."""

    pairs: Pairs
    as_of: str
    notices: list[str]


def _dates_in(table: Table, columns: Sequence[int], options: ReadOptions) -> Array:
    """The columns' dates as ordinals, of shape (column, row). Any other text is refused."""
    days = cases.days_in(table, columns, options)
    for column, column_days in zip(columns, days, strict=True):
        if (faulty := (column_days == NO_DATE) & ~cases.is_blank(table, column)).any():
            row = int(np.argmax(faulty))
            raise InputError(
                f"{table.place(row, column)} holds {table.text(row, [column])[0]!r}, which is not "
                "a date. Correct it to a form such as 2020-01-31, or leave it empty."
            )
    return days


def _infector_rows(table: Table, asked: DelayColumns, record: Record) -> Array:
    """The row of each case's infector, or −1 if that is not in the list. Shape (row,)."""
    infector = table.column(str(asked.infector))
    case = None if asked.case else cases.case_column(table, infector)
    case = table.find(asked.case, identifies_case) if case is None else case
    if case is None or case == infector:
        raise InputError("no column names the cases themselves. Give it as --case COLUMN.")
    rows, unlisted = cases.infector_rows(table, case, infector)
    _notice_left_out(table, unlisted, "the infector is no other case of the list", record)
    return rows


def _notice_left_out(table: Table, rows: Array, why: str, record: Record) -> None:
    """Give notice that the rows in the mask `rows` were left out, and why."""
    if rows.any():
        record.notice(
            f"Left out {counted(int(rows.sum()), 'row')} in which {why}: row "
            f"{listing(table.body.rows[rows], 5)}."
        )


def _last_day(table: Table, used: Array, options: ReadOptions) -> int:
    """The day to which the list is complete, as an ordinal.

    Unless --as-of gives it, it is the latest of the days in `used` and of the cases' dates of
    onset. An onset far beyond the rest is taken to be mistyped.
    """
    if (as_of := as_date(options.as_of, "--as-of")) is not None:
        return int(as_of.toordinal())
    last = int(used.max())
    for column, name in enumerate(table.names):
        if holds_dates(table, column) and vocabulary.names_date_of(name, vocabulary.EVENTS[0]):
            with suppress(InputError):
                days = cases.days_in(table, [column], options)[0]
                last = int(days[days < last + _STRAY_DAYS].max(initial=last))
    return last


def read_pairs(source: object, asked: DelayColumns, options: ReadOptions) -> ReadPairs:
    """Read the delay of each case that has all the dates asked for, in a possible order."""
    if not 1 <= len(asked.start) <= 2:
        raise InputError("give one column for the first date, or two for the ends of a window.")
    if asked.end is None and asked.infector is None:
        raise InputError("give the second date too (--to), or the infectors (--infector).")
    for name in _UNUSED_CHOICES:
        if getattr(options, name):
            raise InputError(
                f"a delay takes no {name}. Choose rows with where='COLUMN=TEXT', and give the date "
                "to which the list is complete as as_of."
            )
    table, record = open_table(source, options)
    names = (asked.start[0], asked.start[-1], asked.end or asked.start[0])
    window_start, window_end, second_event = _dates_in(
        table, list(map(table.column, names)), options
    )
    if asked.infector:
        rows = _infector_rows(table, asked, record)
        window_start, window_end = (
            np.where(rows >= 0, days[rows], NO_DATE) for days in (window_start, window_end)
        )
    elif table.column(names[0]) == table.column(names[2]):
        raise InputError(f"both dates are {names[0]!r}. For the serial interval, give --infector.")
    # An infector need not be among the rows that are chosen.
    chosen = np.isin(table.body.rows, rows_where(table, options.where, record).body.rows)
    # A window of exposure that has one end is a single day.
    window_start, window_end = (
        np.where(window_start == NO_DATE, window_end, window_start),
        np.where(window_end == NO_DATE, window_start, window_end),
    )
    kept = chosen & (window_start != NO_DATE) & (second_event != NO_DATE)
    if kept.any():
        kept = _plausible_rows(table, kept, (window_start, window_end, second_event), record)
    as_of = _last_day(table, np.r_[NO_DATE, second_event[kept]], options)
    if (later := kept & (second_event > as_of)).any():
        record.notice(f"Left out {counted(int(later.sum()), 'case')} of after {iso(as_of)}.")
    if (kept := kept & ~later).sum() < FEWEST_PAIRS:
        raise InputError(
            f"{counted(int(kept.sum()), 'case')} with both dates in order is too few for the "
            f"{asked.title}, which needs {FEWEST_PAIRS}. Check the columns, and their order."
        )
    window_start, window_end, second_event = (
        window_start[kept],
        window_end[kept],
        second_event[kept],
    )
    observed = as_of + 1 - window_start if asked.truncated else None
    return ReadPairs(
        Pairs(second_event - window_start, window_end + 1 - window_start, observed),
        iso(as_of),
        record.notices,
    )


def _plausible_rows(table: Table, kept: Array, days: tuple[Array, ...], record: Record) -> Array:
    """Narrow the mask `kept` to the rows whose dates can all be right, with notices of the rest.

    `days` are the first and last days of the first event's window, and the day of the second event.
    """
    window_start, window_end, second_event = days
    delay = second_event - window_start
    longest = max(_STRAY_DAYS, _STRAY_FACTOR * float(pd.Series(delay[kept]).quantile(0.75)))
    is_reversed = kept & (delay < 0)
    faults = {
        "the window ends before it starts": kept & (window_end < window_start),
        "the second date is before the first": is_reversed,
        f"the dates are over {longest:.0f} days apart": kept & (delay > longest),
    }
    for why, rows in faults.items():
        _notice_left_out(table, rows, why, record)
    if is_reversed.sum() > _MANY_REVERSED * kept.sum():
        record.notice(
            f"{is_reversed.sum() / kept.sum():.0%} of the delays are negative, which none of the "
            "distributions allows. If they are real, the estimated mean is too long."
        )
    return np.asarray(kept & ~np.any(list(faults.values()), axis=0))
