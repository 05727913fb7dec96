"""Choosing and reading the column, or columns, that give each row's date."""

import datetime as dt
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import WEEK_SYSTEMS, ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import (
    Dates,
    are_bare_months,
    looks_like_date,
    parse_dates,
    system_named,
    week_number,
)
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.hints import Hint, hint_of
from bayesepi.counts.reading.vocabulary import says
from bayesepi.errors import InputError, listing

# Whether a column holds dates is judged from this many of its cells.
_CELLS_TESTED = 40


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column mostly holds dates. Plain numbers count only if the header says so."""
    name = table.names[column]
    sample = table.sample(column)[:_CELLS_TESTED]
    counted = vocabulary.meaning(name).recognised
    # In "flow, m3/day" the day is a unit.
    only_day = not says(name, vocabulary.DATE - vocabulary.DAY)
    measured = only_day and hint_of(name) in (Hint.MEASUREMENT, Hint.CONCENTRATION)
    if vocabulary.is_population(name) or ((counted or measured) and table.is_numeric(column)):
        return False
    named = says(name, vocabulary.DATE) and not counted
    weeks = says(name, vocabulary.WEEK)
    months = says(name, vocabulary.MONTH) or (named and are_bare_months(table.sample(column)))
    dated = sum(looks_like_date(text, numbers=named, weeks=weeks, months=months) for text in sample)
    return bool(sample) and dated >= len(sample) / 2


def choose_date_columns(
    table: Table, taken: int | None, options: ReadOptions
) -> tuple[tuple[int, ...], list[int]]:
    """Return the columns that date the rows, and any other columns of dates.

    The date is in one column, or split into year and week or month, or year, month and day. `taken`
    is the column of versions, which is in neither result.
    """
    dated = [c for c in range(len(table.names)) if c != taken and holds_dates(table, c)]
    if options.date_column is not None:
        chosen = table.column(options.date_column)
        parts = _split_date(table)
        columns = parts if chosen in parts and chosen not in dated else (chosen,)
    elif dated and not (_never_change(table, dated) and _split_date(table)):
        columns = (_most_plausible(table, dated, options),)
    elif not (columns := _split_date(table)):
        named = (c for c, name in enumerate(table.names) if says(name, vocabulary.DATE))
        held = [(table.names[c], text) for c in named for text in table.sample(c)[:1]]
        seen = " {!r} holds values such as {!r}.".format(*held[0]) if held else ""
        coded = [c for c, name in enumerate(table.names) if name and _could_be_dates(table, c)]
        raise Question(
            f"there is no date column among {listing(map(repr, filter(None, table.names)))}.{seen} "
            "Add one with whole dates, such as 2020-01-31.",
            [choice(date_column=table.names[column]) for column in coded],
        )
    return columns, [column for column in dated if column not in columns]


def _could_be_dates(table: Table, column: int) -> bool:
    """Whether a column's numbers would be dates or weeks under a header that said so."""
    sample = table.sample(column)[:_CELLS_TESTED]
    return bool(sample) and all(looks_like_date(text, numbers=True, weeks=True) for text in sample)


def _split_date(table: Table) -> tuple[int, ...]:
    """Find the columns of a split date: (year, month, day), (year, week), (year, month) or ()."""

    def first(meaning: frozenset[str]) -> int | None:
        headed = (c for c, name in enumerate(table.names) if says(name, meaning - {"mmwr"}))
        return next((column for column in headed if table.is_numeric(column)), None)

    year, week = first(vocabulary.YEAR), first(vocabulary.WEEK)
    month, day = first(vocabulary.MONTH), first(vocabulary.DAY)
    if year is not None and month is not None and day is not None:
        return year, month, day
    if year is not None and week is not None and year != week:
        return year, week
    named = (c for c, name in enumerate(table.names) if says(name, vocabulary.MONTH) and c != year)
    if year is not None and (month := next(named, None)) is not None:
        return year, month
    return _year_and_period(table)


def _whole_numbers(table: Table, column: int, lowest: int, highest: int) -> Array | None:
    """Return a column's numbers if all are whole and within the bounds, and otherwise None."""
    texts, index = table.distinct(column)
    if len(texts) > highest - lowest + 1 or not texts.str.fullmatch("[0-9]{1,4}").all():
        return None
    numbers = texts.astype(int).to_numpy()
    return (
        np.asarray(numbers[index]) if lowest <= numbers.min() <= numbers.max() <= highest else None
    )


def _year_and_period(table: Table) -> tuple[int, ...]:
    """Find a column of years and one of their weeks or months by values alone, or return ().

    The periods must follow one another with hardly a break, as 2023 51, 2023 52, 2024 1 do.
    """
    columns = range(len(table.names))
    years = {c: v for c in columns if (v := _whole_numbers(table, c, 1900, 2100)) is not None}
    parts = {c: v for c in columns if (v := _whole_numbers(table, c, 1, 53)) is not None}
    for (year, year_values), (part, part_values) in product(years.items(), parts.items()):
        periods = np.unique(100 * year_values + part_values)
        steps = np.diff(periods)
        previous_part = periods[:-1] % 100
        # Numbers up to 12 within one year could be weeks or months.
        is_unambiguous = part_values.max() > 12 or (previous_part[steps > 1] == 12).any()
        # Counts can fill a range too, but then some of them recur more often than others.
        rows_per_period = np.unique(100 * year_values + part_values, return_counts=True)[1]
        is_even = rows_per_period.max() <= 1.5 * np.median(rows_per_period)
        is_consecutive = (steps == 1) | (
            (periods[1:] % 100 == 1) & np.isin(previous_part, (12, 52, 53))
        )
        if steps.size >= 8 and is_unambiguous and is_even and is_consecutive.mean() >= 0.95:
            return year, part
    return ()


def _never_change(table: Table, dated: list[int]) -> bool:
    """Whether the only dates are those of the file itself, such as the day of its export."""
    return all(len(set(table.sample(column))) == 1 for column in dated)


def _all_alike(table: Table, dated: list[int], options: ReadOptions) -> bool:
    """Whether several columns give the same dates, written in different ways."""
    try:
        return len({read_date_columns(table, (c,), options).days.tobytes() for c in dated}) == 1
    except InputError:
        return False


def _most_plausible(table: Table, dated: list[int], options: ReadOptions) -> int:
    """Choose one of several columns of dates, or ask the user.

    The first of these rules that leaves one column decides: it is no copy of another, it is headed
    just "date", its dates vary, it holds days and not weeks or months, or it is the end of a pair
    such as "week_start" and "week_end".
    """
    names, cells = table.names, table.body.cells.T
    copies = {b for a, b in combinations(dated, 2) if np.array_equal(cells[a], cells[b])}
    dated = [column for column in dated if column not in copies]
    bare = [c for c in dated if vocabulary.words(names[c]) in (("date",), ("datum",), ("fecha",))]
    varying = [c for c in dated if len(set(table.sample(c))) > 1]
    calendar = [c for c in varying if _is_calendar_date(table.sample(c)[0])]
    ends = [c for c in calendar if says(names[c], vocabulary.END)]
    only_a_range = len(calendar) == 2 and any(says(names[c], vocabulary.START) for c in calendar)
    for narrowed in (dated, bare, varying, calendar, ends if only_a_range else []):
        if len(narrowed) == 1:
            return narrowed[0]
    if varying and _all_alike(table, varying, options):
        return varying[0]
    raise Question(
        f"several columns hold dates: {listing(repr(table.label(c)) for c in dated)}.",
        [choice(date_column=table.label(column)) for column in dated],
    )


def _is_calendar_date(text: str) -> bool:
    """Whether a cell names a single day, and not a week or a month."""
    is_day = looks_like_date(text) and len(re.findall(r"\d+|[^\W\d]+", text)) != 2
    return is_day and week_number(text) is None


def _date_part(table: Table, column: int) -> tuple[Any, Array]:
    """Return the distinct texts of a column of years, months, weeks or days, and each row's index.

    What a spreadsheet adds to numbers is removed: "2,024" becomes "2024", and "7.0" becomes "7".
    """
    texts, index = table.distinct(column)
    texts = texts.str.replace(r"^([12])[,. ](\d{3})$", r"\1\2", regex=True)
    return texts.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True), index


def read_date_columns(table: Table, columns: tuple[int, ...], options: ReadOptions) -> Dates:
    """Parse each row's date. A date that is split over columns is joined first, as "2024-7"."""
    texts, index = _date_part(table, columns[0]) if columns[1:] else table.distinct(columns[0])
    for column in columns[1:]:
        more, codes = _date_part(table, column)
        index, pairs = pd.factorize(index * len(more) + codes)
        left, right = np.divmod(pairs, len(more))
        texts = texts.take(left).reset_index(drop=True) + "-" + more.take(right).to_numpy()
    header = " ".join(table.names[column] for column in columns)
    if len(columns) == 2 and not says(header, vocabulary.WEEK | vocabulary.MONTH):
        header += " week" if _whole_numbers(table, columns[1], 1, 12) is None else " month"
    dates = parse_dates(
        texts, header, options, lambda at: f"row {table.body.rows[np.argmax(index == at)]}"
    )
    return replace(dates, days=dates.days[index])


def week_column(table: Table, taken: Collection[int | None]) -> int | None:
    """Find a column of week numbers beside the column of dates. Brazil's is headed SE."""
    for column, name in enumerate(table.names):
        if column not in taken and (says(name, vocabulary.WEEK) or name.upper() in ("SE", "SEM")):
            numbers = list(map(week_number, table.sample(column)))
            if numbers and all(number and number <= 53 for number in numbers):
                return column
    return None


def days_to_week_end(
    table: Table, column: int, header: str, day: Array, options: ReadOptions
) -> int | None:
    """Return the days from each weekly date to the end of its week, or None if that is unclear.

    `column` holds week numbers, and `header` is that of the dates. A shift fits if the shifted
    dates end the numbered weeks, in the ISO or the MMWR system. If several fit, 0 and 6 are
    preferred, and a header such as "week start" decides between them.
    """
    from epiweeks import Week

    days, rows = np.unique(day, return_index=True)
    if days.size < 2 or np.any(np.diff(days) % 7):
        return None
    numbers = list(map(week_number, table.text(rows, column)))
    fitting = []
    named_system = options.week_system or system_named(table.names[column])
    for system in [named_system] if named_system else WEEK_SYSTEMS:
        # An MMWR week ends on a Saturday, whose ordinal is 6 mod 7, and an ISO week on a Sunday.
        to_week_end = ((6 if system == "mmwr" else 0) - int(days[0])) % 7
        # A time zone can put the stamp of a week's start on the evening before.
        for shift in (0, 7) if named_system and not to_week_end else (to_week_end,):
            ends = (dt.date.fromordinal(end) for end in (days + shift).tolist())
            weeks = [Week.fromdate(end, "iso" if system == "iso" else "cdc").week for end in ends]
            if weeks == numbers:
                fitting.append(shift)
    preferred = [shift for shift in fitting if shift in (0, 6)] or fitting
    if len(preferred) > 1 and says(header, vocabulary.START | vocabulary.END):
        return max(preferred) if says(header, vocabulary.START) else min(preferred)
    return preferred[0] if len(preferred) == 1 else None
