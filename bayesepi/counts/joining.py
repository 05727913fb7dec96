"""Several tables as one, joined on region and date.

The first table's periods are kept. Each table is read between --since and --until, and the choice
of regions and signal is made from the join. Tables that share a signal, such as one for each year,
are one series, so weeks are summed and a stated delay is applied only once they are joined.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, rates
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.merging import Part, merged
from bayesepi.counts.narrowing import IN_NO_WEEK
from bayesepi.counts.options import COUNT_KINDS, ReadOptions
from bayesepi.counts.quality import LOW_LAST
from bayesepi.counts.questions import Question, Unversioned
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.record import Record, Versions
from bayesepi.counts.reshape import to_weekly
from bayesepi.errors import InputError, NoDatesLeft, UnknownName

# Reads one source under some options.
Read: TypeAlias = Callable[[ReadOptions], tuple[xr.Dataset, Record]]
# Applies the options' choice of regions, dates and signal to counts that have been read.
Narrow: TypeAlias = Callable[[xr.Dataset, ReadOptions], tuple[xr.Dataset, Record]]

# The options that name one column, those that can name several, and those that wait for the join.
_ONE_COLUMN_OPTIONS = ("date_column", "signal_column", "population_column", "as_of_column")
_MANY_COLUMN_OPTIONS = ("region_column", "count_column", "where")
_OPTIONS_AFTER_JOIN = ("signal", "region", "exclude", "sum_regions", "population", "incomplete")


class NamedSource(NamedTuple):
    """A source's name, the function that reads it, and the options that suit it."""

    name: str
    read: Read
    options: ReadOptions


def is_source(thing: object) -> bool:
    """Whether an object is a path, or a table that the reader takes."""
    kinds = (str, os.PathLike, pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)
    return isinstance(thing, kinds)


@contextmanager
def about_one(name: str) -> Iterator[None]:
    """Put a table's name before any `InputError` raised within, and keep a question's choices."""
    try:
        yield
    except Question as question:
        raise Question(f"{name}: {question.cause}", question.choices) from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _has_column(table: Table | None, column: str) -> bool:
    """Whether a table has a column. Every table has the column "none"."""
    with suppress(InputError):
        return table is not None and (column == "none" or table.column(column) >= 0)
    return False


def options_for(tables: Sequence[Table | None], options: ReadOptions) -> list[ReadOptions]:
    """The options to read each table by. One that names a column goes to the tables that have it.

    A source that is already a counts Dataset has None as its table.
    """

    def suits(table: Table | None, key: str, value: str) -> bool:
        column = value.partition("=")[0] if key == "where" else value
        # A column that no table has is left in, so that it is named as unknown.
        return _has_column(table, column) or not any(_has_column(other, column) for other in tables)

    shared = replace(options, denominator=None, **dict.fromkeys(_OPTIONS_AFTER_JOIN))  # type: ignore[arg-type]
    by_table = []
    for table in tables:
        overrides: dict[str, Any] = {}
        for key in _ONE_COLUMN_OPTIONS:
            if (value := getattr(options, key)) is not None and not suits(table, key, value):
                overrides[key] = None
        for key in _MANY_COLUMN_OPTIONS:
            overrides[key] = [value for value in getattr(options, key) if suits(table, key, value)]
        by_table.append(replace(shared, **overrides))
    return by_table


def read_parts(sources: Sequence[NamedSource], options: ReadOptions) -> list[Part]:
    """Read each table, leaving --weekly and --late-by for the join if tables share a signal."""
    parts = _parts_in_range(sources, weekly=None, late_by=None)
    if not (options.weekly or options.late_by):
        return parts
    if max(_tables_with(parts).values()) == 1:
        return _parts_in_range(sources)
    # Other periods would be made daily by the join, and versions learn their delays by the week.
    if options.weekly and any(
        dataset.period_of(part.counts) != 1 or part.record.versions for part in parts
    ):
        return _parts_in_range(sources, late_by=None)
    return parts


def _tables_with(parts: Sequence[Part]) -> Counter[str]:
    """The number of tables that have each signal."""
    return Counter(str(name) for part in parts for name in part.counts.data_vars)


def _parts_in_range(sources: Sequence[NamedSource], **changes: Any) -> list[Part]:
    """Read the tables that have a date in the chosen range, with `changes` to their options.

    A table with no such date is left out if another continues one of its signals. If it is the
    first, the first such other table takes its place.
    """
    parts, outside = [], []
    for source in sources:
        with about_one(source.name):
            try:
                parts.append(
                    _read_part(source.name, source.read, replace(source.options, **changes))
                )
            except NoDatesLeft as error:
                outside.append((source, error))
    for source, refusal in outside:
        with about_one(source.name):
            uncut = replace(source.options, since=None, until=None, as_of=None, weekly=None)
            signals = set(_read_part(source.name, source.read, uncut).counts.data_vars)
            heirs = [at for at, part in enumerate(parts) if signals & set(part.counts.data_vars)]
            if not heirs:
                raise refusal
        if source is sources[0]:
            parts.insert(0, parts.pop(heirs[0]))
    return parts


def _read_part(name: str, read: Read, options: ReadOptions) -> Part:
    """Read one table, dropping any --kind or --rename that is meant for another table.

    A table with no versions is cut at --as-of.
    """
    if options.kind_of("") in COUNT_KINDS:
        # A bare "new" or "cumulative" is meant for counts, and not for a table of beds.
        with suppress(InputError):
            named = replace(options, kind=[entry for entry in options.kind if "=" in entry])
            part = _read_part(name, read, named)
            if not any(map(dataset.is_count, part.counts.values())):
                return part
    while True:
        try:
            return Part(name, *read(options), options)
        except UnknownName as error:
            kinds = [entry for entry in options.kind if entry.rpartition("=")[0] != error.name]
            names = [entry for entry in options.rename if entry.partition("=")[0] != error.name]
            if (fewer := replace(options, kind=kinds, rename=names)) == options:
                raise
            options = fewer
        except Unversioned:
            options = _cut_at_as_of(options)


def _cut_at_as_of(options: ReadOptions) -> ReadOptions:
    """Turn --as-of into --until: a table with no versions is taken to be known up to each date."""
    ends = [dataset.as_date(end, "--as-of") for end in (options.as_of, options.until) if end]
    return replace(options, as_of=None, until=min(ends, default=None))


def joined(
    parts: Sequence[Part], options: ReadOptions, narrow: Narrow
) -> tuple[xr.Dataset, Record]:
    """Merge the parts, and choose the regions, dates and signal that the options ask for.

    Returns the counts and one record of all the readings. The join has the versions of the first
    part that has any.
    """
    for key in ("kind", "rename"):
        used = {entry for part in parts for entry in getattr(part.options, key)}
        for entry in set(getattr(options, key)) - used:
            raise InputError(f"No table has what --{key} {entry} names.")
    if options.as_of is not None and all(part.options.as_of is None for part in parts):
        raise Unversioned
    record = Record()
    for part in parts:
        record.facts[part.name] = ", ".join(
            part.record.facts[key] for key in ("Format", "Layout") if key in part.record.facts
        )
        record.used |= {f"{part.name}, {k}": role for k, role in part.record.used.items()}
        record.ignored |= {f"{part.name}, {k}": why for k, why in part.record.ignored.items()}
        if assumed := part.record.facts.get("Assumed"):
            record.facts[part.name] += f". {assumed}"
        for notice in part.record.notices:
            record.notice(notice)
        record.aliases |= part.record.aliases

    def chosen(tables: Sequence[Part], asked: ReadOptions, notes: Record) -> xr.Dataset:
        """Merge the tables, divide by any denominator, and apply the choices in `asked`."""
        whole = merged(tables, record.aliases, asked, notes)
        if asked.denominator:
            denominator = dataset.choose_signal(whole, asked.denominator)
            # Shares cannot be summed, so their two counts are.
            whole = to_weekly(whole, asked.week_system or "mmwr") if asked.weekly else whole
            whole = rates.as_shares_of(whole.drop_vars(denominator), whole[denominator])
        choices = {
            key: getattr(asked, key) for key in (*_OPTIONS_AFTER_JOIN, "weekly", "week_system")
        }
        for key in ("region", "exclude"):
            choices[key] = [record.aliases.get(name, name) for name in choices[key]]
        if not any(part.options.late_by for part in tables):
            choices["late_by"] = asked.late_by
        counts, choice_record = narrow(whole, ReadOptions(**choices))
        # A signal that is from one table has had its notices of gaps and corrections.
        alone = tuple(f"{name}: " for name, number in _tables_with(tables).items() if number == 1)
        for notice in choice_record.notices:
            if not notice.startswith(alone) or IN_NO_WEEK in notice:
                notes.notice(notice)
        if choices.get("late_by") and any(map(comes_late, counts.values())):
            notes.notices = [text for text in notes.notices if LOW_LAST not in text]
        return counts

    def as_known(asked: ReadOptions) -> xr.Dataset:
        """The join as it stood on `asked.as_of`."""
        return chosen(_as_known(parts, asked), asked, Record())

    counts = chosen(parts, options, record)
    for part in parts:
        if part.record.versions and not record.versions:
            record.versions = Versions(part.record.versions.dates, as_known)
            record.facts["Layout"] = f"{part.record.facts['Layout']}, as in {part.name}"
    return counts, record


def _as_known(parts: Sequence[Part], asked: ReadOptions) -> list[Part]:
    """Each part as it stood on `asked.as_of`. One that had not begun is left out."""
    known = []
    for at, part in enumerate(parts):
        try:
            if part.record.versions:
                counts = part.record.versions.read(replace(part.options, as_of=asked.as_of))
            else:
                counts = dataset.select(part.counts, until=asked.as_of)
        except InputError:
            if not at:
                raise
        else:
            known.append(replace(part, counts=counts))
    return known
