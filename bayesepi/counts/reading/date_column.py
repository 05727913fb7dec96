"""Choosing and reading the column that dates the rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading import vocabulary
from bayesepi.counts.reading.dates import Dates, looks_like_date, parse_dates
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.vocabulary import says
from bayesepi.errors import InputError, listing


@dataclass(frozen=True)
class DateColumns:
    """One column of dates; or year and week; or year, month and day."""

    columns: tuple[int, ...]
    passed_over: tuple[int, ...] = ()


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column is of dates. Plain numbers are dates only under a header that says so."""
    name, sample = table.names[column], table.sample(column)[:40]
    named = says(name, vocabulary.DATE) and not vocabulary.meaning(name).recognised
    weeks = says(name, vocabulary.WEEK)
    if vocabulary.is_population(name) or (
        vocabulary.meaning(name).recognised and table.is_numeric(column)
    ):
        return False
    dated = sum(looks_like_date(text, numbers=named, weeks=weeks) for text in sample)
    return bool(sample) and dated >= len(sample) / 2


def choose_date_columns(table: Table, taken: int | None, options: ReadOptions) -> DateColumns:
    """The user's column, or the only plausible one. `taken` is the column of versions."""
    found = [c for c in range(len(table.names)) if c != taken and holds_dates(table, c)]
    if options.date_column is not None:
        chosen = table.column(options.date_column)
        parts = _split_date(table)
        columns = parts if chosen in parts and chosen not in found else (chosen,)
    elif found:
        columns = (_most_plausible(table, found),)
    elif not (columns := _split_date(table)):
        named = [
            c
            for c, name in enumerate(table.names)
            if says(name, vocabulary.DATE) and table.sample(c)
        ]
        seen = (
            f" {table.names[named[0]]!r} holds values such as {table.sample(named[0])[0]!r}."
            if named
            else ""
        )
        raise InputError(
            f"there is no date column among {listing(map(repr, filter(None, table.names)))}.{seen} "
            "Add one with whole dates, such as 2020-01-31, or name it with --date-column."
        )
    return DateColumns(columns, tuple(column for column in found if column not in columns))


def _split_date(table: Table) -> tuple[int, ...]:
    def first(meaning: frozenset[str]) -> int | None:
        headed = (c for c, name in enumerate(table.names) if says(name, meaning - {"mmwr"}))
        return next((column for column in headed if table.is_numeric(column)), None)

    year, week = first(vocabulary.YEAR), first(vocabulary.WEEK)
    month, day = first(vocabulary.MONTH), first(vocabulary.DAY)
    if year is not None and month is not None and day is not None:
        return year, month, day
    return (year, week) if year is not None and week is not None and year != week else ()


def _most_plausible(table: Table, found: list[int]) -> int:
    cells = table.body.cells
    names = table.names
    found = [
        c
        for c in found
        if not any(np.array_equal(cells[:, c], cells[:, o]) for o in found if o < c)
    ]
    bare = [c for c in found if vocabulary.words(names[c]) in (("date",), ("datum",), ("fecha",))]
    varying = [c for c in found if len(set(table.sample(c))) > 1]
    calendar = [
        c for c in varying if looks_like_date(table.sample(c)[0]) and not _is_week(table, c)
    ]
    ends = [c for c in calendar if says(names[c], vocabulary.END)]
    only_a_range = len(calendar) == 2 and any(says(names[c], vocabulary.START) for c in calendar)
    for narrowed in (found, bare, varying, calendar, ends if only_a_range else []):
        if len(narrowed) == 1:
            return narrowed[0]
    raise InputError(
        f"several columns hold dates: {listing(repr(table.label(c)) for c in found)}. "
        "Choose one with --date-column."
    )


def _is_week(table: Table, column: int) -> bool:
    return "w" in table.sample(column)[0].lower() and "wed" not in table.sample(column)[0].lower()


def read_date_columns(table: Table, columns: tuple[int, ...], options: ReadOptions) -> Dates:
    """A day for each row."""
    texts, index = table.body.distinct(table.body.cells[:, columns[0]])
    for column in columns[1:]:
        more, codes = table.body.distinct(table.body.cells[:, column])
        index, pairs = pd.factorize(index * len(more) + codes)
        texts = (
            texts.take(pairs // len(more))
            .reset_index(drop=True)
            .str.cat(more.take(pairs % len(more)).to_numpy(), sep="-")
        )
    header = " ".join(table.names[column] for column in columns)
    dates = parse_dates(
        texts, header, options, lambda at: f"row {table.body.rows[np.argmax(index == at)]}"
    )
    return Dates(dates.days[index], dates.weeks, dates.style)
