"""Several tables as one, joined on region and date.

The first table's periods are kept. Each table is read whole, and the choice of regions, dates and
signal is made from the join.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, rates
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.periods import Period
from bayesepi.counts.questions import Question, Unversioned, choice
from bayesepi.counts.reading.header import Table
from bayesepi.counts.reading.record import Record, Versions
from bayesepi.counts.reading.rows import WHOLE_AREA
from bayesepi.errors import InputError, UnknownName, listing

Read: TypeAlias = Callable[[ReadOptions], tuple[xr.Dataset, Record]]
Narrow: TypeAlias = Callable[[xr.Dataset, ReadOptions], tuple[xr.Dataset, Record]]

_NAME_A_COLUMN = (
    "date_column",
    "signal_column",
    "population_column",
    "as_of_column",
    "denominator",
)
_NAME_COLUMNS = ("region_column", "count_column", "where")
_AFTER_THE_JOIN = (
    "signal",
    "region",
    "exclude",
    "sum_regions",
    "population",
    "weekly",
    "incomplete",
)


@dataclass(frozen=True)
class Part:
    """One table as it was read, and the options that it was read by."""

    name: str
    counts: xr.Dataset
    record: Record
    options: ReadOptions


def is_source(thing: object) -> bool:
    """Whether it is a path, or a table that the reader takes."""
    kinds = (str, os.PathLike, pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)
    return isinstance(thing, kinds)


@contextmanager
def about_one(name: str) -> Iterator[None]:
    """Name the table in any error, and keep a question's choices."""
    try:
        yield
    except Question as question:
        raise Question(f"{name}: {question.cause}", question.choices) from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _has(table: Table | None, column: str) -> bool:
    with suppress(InputError):
        return table is not None and (column == "none" or table.column(column) >= 0)
    return False


def options_for(tables: Sequence[Table | None], options: ReadOptions) -> list[ReadOptions]:
    """Each table's options. One that names a column is for the tables that have it."""

    def suits(table: Table | None, key: str, value: str) -> bool:
        column = value.partition("=")[0] if key == "where" else value
        # A column that no table has is left in, so that it is named as unknown.
        return _has(table, column) or not any(_has(other, column) for other in tables)

    shared = replace(options, **dict.fromkeys(_AFTER_THE_JOIN))  # type: ignore[arg-type]
    every = []
    for table in tables:
        own: dict[str, Any] = {}
        for key in _NAME_A_COLUMN:
            if (value := getattr(options, key)) is not None and not suits(table, key, value):
                own[key] = None
        for key in _NAME_COLUMNS:
            own[key] = [value for value in getattr(options, key) if suits(table, key, value)]
        every.append(replace(shared, **own))
    return every


def read_part(name: str, read: Read, options: ReadOptions) -> Part:
    """A table, read without the kinds and new names that are meant for other tables."""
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
    """A table with no versions is taken to have been known up to each date."""
    ends = [dataset.as_date(end, "--as-of") for end in (options.as_of, options.until) if end]
    return replace(options, as_of=None, until=min(ends, default=None))


def joined(
    parts: Sequence[Part], options: ReadOptions, narrow: Narrow
) -> tuple[xr.Dataset, Record]:
    """The parts as one Dataset, of the regions, dates and signal that the options choose."""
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
        record.notices += part.record.notices
        record.aliases |= part.record.aliases

    def chosen(tables: Sequence[Part], asked: ReadOptions, notes: Record) -> xr.Dataset:
        whole = _merged(tables, record.aliases, asked, notes)
        choices = {key: getattr(asked, key) for key in (*_AFTER_THE_JOIN, "week_system")}
        for key in ("region", "exclude"):
            choices[key] = [record.aliases.get(name, name) for name in choices[key]]
        counts, of_choice = narrow(whole, ReadOptions(**choices))
        # Each table's own gaps and corrections have had their notices.
        of_signals = tuple(f"{name}: " for name in counts.data_vars if not asked.weekly)
        for notice in of_choice.notices:
            if not notice.startswith(of_signals):
                notes.notice(notice)
        return counts

    def as_known(asked: ReadOptions) -> xr.Dataset:
        return chosen(_as_known(parts, asked), asked, Record())

    counts = chosen(parts, options, record)
    if versions := [part.record.versions for part in parts if part.record.versions]:
        record.versions = Versions(versions[0].dates, as_known)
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


def _merged(
    parts: Sequence[Part], aliases: dict[str, str], options: ReadOptions, record: Record
) -> xr.Dataset:
    first = parts[0]
    period, anchor = dataset.period_of(first.counts), first.counts.indexes["date"][-1]
    regions = [aliases.get(name, name) for name in dataset.region_names(first.counts)]
    tables = [
        _by_periods(_with_regions(part, regions, aliases, first, record), period, anchor, record)
        for part in parts
    ]
    names = list(dict.fromkeys(name for table in tables for name in dataset.region_names(table)))
    ends = [table.indexes["date"][[0, -1]] for table in tables]
    dates = _periods_between(period, anchor, min(e[0] for e in ends), max(e[1] for e in ends))
    coords = {"region": np.array(names, dtype=object), "date": dates}
    has_counts = any(
        dataset.is_count(signal) and not rates.unit_of(signal) for signal in first.counts.values()
    )
    signals: dict[str, xr.DataArray] = {}
    for part, table in zip(parts, tables, strict=True):
        for name, signal in table.reset_coords(drop=True).reindex(coords).data_vars.items():
            if has_counts and rates.unit_of(signal):
                signal = signal.assign_attrs({dataset.BESIDE: 1})
            if name in signals:
                signal = _combined(signals[str(name)], signal, part.name, options)
            signals[str(name)] = signal
    counts = xr.Dataset(signals)
    people = reduce(
        lambda known, table: dataset.populations_of(table) | known, tables, dict[str, float]()
    )
    if people:
        counts = counts.assign_coords(population=("region", [people.get(n, np.nan) for n in names]))
    return counts


def _with_regions(
    part: Part, regions: list[str], aliases: dict[str, str], first: Part, record: Record
) -> Part:
    """A part under the first's names for its regions, where it uses codes or names none."""
    counts = part.counts
    names = [aliases.get(name, name) for name in dataset.region_names(counts)]
    is_shared = all(signal.attrs["kind"] == "measurement" for signal in counts.values())
    adds_rows = bool(set(counts.data_vars) & set(first.counts.data_vars))
    if names == [WHOLE_AREA] != regions and not adds_rows and (is_shared or len(regions) == 1):
        counts, names = counts.isel(region=[0] * len(regions)), regions
    elif regions == [WHOLE_AREA] and len(names) == 1 and not adds_rows:
        names = regions
    if not adds_rows and (unmatched := [name for name in names if name not in regions]):
        if len(unmatched) == len(names):
            raise InputError(
                f"{part.name} names {listing(map(repr, names), 3)}, but {first.name} names "
                f"{listing(map(repr, regions), 3)}. Give both the same regions."
            )
        record.notice(
            f"{part.name} has regions that {first.name} lacks, which were left out: "
            f"{listing(map(repr, unmatched), 5)}. If one is spelt differently, give "
            "--rename OLD=NEW."
        )
        counts = counts.isel(region=[name in regions for name in names])
        names = [name for name in names if name in regions]
    return replace(part, counts=counts.assign_coords(region=np.array(names, dtype=object)))


def _periods_between(period: Period, anchor: Any, first: Any, last: Any) -> Any:
    """The ends of the periods that hold those two dates and all between. One ends on `anchor`."""
    steps = [(date - anchor).days / period.mean_days for date in (first, last)]
    ends = period.ends(anchor, np.arange(int(steps[0]) - 2, int(steps[1]) + 3)).as_unit("ns")
    return ends[ends.searchsorted(first) : ends.searchsorted(last) + 1]


def _by_periods(part: Part, period: Period, anchor: Any, record: Record) -> xr.Dataset:
    """A part by the first table's periods. Counts are only ever summed from whole days."""
    counts, own, dates = part.counts, dataset.period_of(part.counts), part.counts.indexes["date"]
    ends = _periods_between(period, anchor, dates[0], dates[-1])
    if own == period and dates[0] == ends[0]:
        return counts
    signals, regions = {}, dataset.region_names(counts)
    for name, signal in counts.data_vars.items():
        kind = signal.attrs["kind"]
        is_count = kind in ("new", "cumulative") and not rates.unit_of(signal)
        groups = pd.DataFrame(signal.values.T, dates).groupby(ends[ends.searchsorted(dates)])
        if is_count and own != 1:
            raise InputError(
                f"{part.name} has {own.adjective} {name} to {dates[-1]:%Y-%m-%d}, which cannot be "
                f"shared among the first table's {period.adjective} periods, to {anchor:%Y-%m-%d}. "
                "Put the table with the longer periods first, and give both the same weeks."
            )
        if kind == "cumulative":
            table = pd.DataFrame(signal.values.T, dates)
        elif is_count:
            days = (ends - period.ends(ends[0], np.arange(ends.size) - 1)).days.to_numpy()
            table = groups.sum().where(groups.count().to_numpy() == days[:, None])
        else:
            table = groups.last() if kind == "level" else groups.mean()
        values = table.reindex(ends).to_numpy().T
        kept = {key: signal.attrs[key] for key in (rates.UNIT, "long_name") if key in signal.attrs}
        signals[name] = dataset.signal_array(values, regions, ends, kind, period).assign_attrs(kept)
    record.notice(
        f"{part.name} was put into the first table's {period.adjective} periods: counts as sums "
        "over whole periods, levels as the latest, and other figures as the mean."
    )
    table = xr.Dataset(signals, counts.drop_dims("date").coords)
    return table.sel(date=slice(None, max(dates[-1], anchor, ends[0])))


def _combined(
    earlier: xr.DataArray, later: xr.DataArray, source: str, options: ReadOptions
) -> xr.DataArray:
    """One signal from two tables, such as those of two years or of two regions."""
    kinds = [rates.unit_of(signal) or signal.attrs["kind"] for signal in (earlier, later)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{earlier.name} is {kinds[1]} in {source}, but {kinds[0]} in a table before it. Give "
            "them alike, or head them differently."
        )
    clash = np.argwhere((earlier.notnull() & later.notnull() & (earlier != later)).values)
    if options.duplicates == "sum":
        return earlier.copy(data=(earlier + later).fillna(earlier).fillna(later).values)
    if clash.size and options.duplicates is None:
        row, column = clash[0]
        raise Question(
            f"{source} and a table before it disagree about {earlier.name} on {len(clash):,} of "
            f"their dates. The first is {earlier.indexes['date'][column]:%Y-%m-%d} in "
            f"{earlier['region'].values[row]}: {later.values[row, column]:,.10g} and "
            f"{earlier.values[row, column]:,.10g}. If they count different things, head them so.",
            [choice(f"the {end} table is right", duplicates=end) for end in ("last", "first")],
        )
    preferred, other = (later, earlier) if options.duplicates == "last" else (earlier, later)
    return earlier.copy(data=preferred.fillna(other).values)
