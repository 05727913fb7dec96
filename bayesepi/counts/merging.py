"""Datasets of counts as one, on the first's periods and regions."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, rates
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.outside import on_dates
from bayesepi.counts.periods import Period, is_month
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.gaps import RESTART
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.rows import WHOLE_AREA
from bayesepi.counts.reading.vocabulary import spelling
from bayesepi.counts.reshape import in_periods
from bayesepi.errors import InputError, listing

_OF_LONGER_PERIODS = (dataset.DELAY, dataset.REVISIONS, dataset.IRREGULAR)


@dataclass(frozen=True)
class Part:
    """One table as it was read, and the options that it was read by."""

    name: str
    counts: xr.Dataset
    record: Record
    options: ReadOptions

    @property
    def is_line_list(self) -> bool:
        """Whether the table's rows are cases."""
        return self.record.facts.get("Layout", "").startswith("line-list")


def merged(
    parts: Sequence[Part], aliases: Mapping[str, str], options: ReadOptions, record: Record
) -> xr.Dataset:
    """The parts over all their regions and dates. `aliases` gives the names of regions' codes."""
    first = parts[0]
    period, anchor = dataset.period_of(first.counts), first.counts.indexes["date"][-1]
    parts = _under_one_name(parts, aliases, options, record)
    tables = [
        _by_periods(_with_regions(part, parts[0], record), period, anchor, record) for part in parts
    ]
    names = list(dict.fromkeys(name for table in tables for name in dataset.region_names(table)))
    ends = [table.indexes["date"][[0, -1]] for table in tables]
    dates = _periods_between(period, anchor, min(e[0] for e in ends), max(e[1] for e in ends))
    regions = np.array(names, dtype=object)
    has_counts = any(map(rates.counts_people, first.counts.values()))
    of_cases = all(part.is_line_list for part in parts)
    signals: dict[str, xr.DataArray] = {}
    people: dict[str, float] = {}
    for part, table in zip(parts, tables, strict=True):
        people = dataset.populations_of(table) | people
        table = table.reset_coords(drop=True)
        for name, signal in on_dates(table.reindex(region=regions), dates).items():
            if has_counts and rates.unit_of(signal):
                signal = signal.assign_attrs({dataset.BESIDE: 1})
            if (earlier := signals.get(str(name))) is not None:
                signal = _combined(earlier, signal, part, of_cases, options, record)
            signals[str(name)] = signal
    counts = xr.Dataset(signals)
    # As within one table, weather that runs on past the counts must not move their last date.
    leading = dataset.main_signals(counts)
    with suppress(InputError):
        leading = [dataset.choose_signal(counts, options.signal)] if options.signal else leading
    main = counts[leading].to_dataarray()
    reported = np.flatnonzero(main.notnull().any(("variable", "region")))
    counts = on_dates(counts, dates[reported[0] : reported[-1] + 1])
    if people:
        counts = counts.assign_coords(population=("region", [people.get(n, np.nan) for n in names]))
    return counts


def widened(counts: xr.Dataset, alone: xr.Dataset) -> xr.Dataset:
    """The counts with a side signal that was read `alone`: by their periods, on all its dates."""
    (name, signal), period = next(iter(alone.data_vars.items())), dataset.period_of(counts)
    if rates.counts_people(signal):
        return counts
    dates, own = counts.indexes["date"], alone.indexes["date"]
    ends = _periods_between(period, dates[-1], min(dates[0], own[0]), max(dates[-1], own[-1]))
    # A period that has only begun is not yet one of the table's.
    ends = ends[ends <= max(dates[-1], own[-1])]
    if dataset.period_of(alone) != period or not own.isin(ends).all():
        signal = in_periods(signal, period, ends)
    if rates.unit_of(signal) and any(map(rates.counts_people, counts.values())):
        signal = signal.assign_attrs({dataset.BESIDE: 1})
    whole = counts.reindex(date=ends)
    return whole.assign({name: signal.reset_coords(drop=True).reindex_like(whole)})


def _under_one_name(
    parts: Sequence[Part], aliases: Mapping[str, str], options: ReadOptions, record: Record
) -> list[Part]:
    """Each region under its name, and not its code, as the first table to have it spells it."""
    spellings: dict[str, str] = {}
    renamed = []
    for part in parts:
        own = [aliases.get(name, name) for name in dataset.region_names(part.counts)]
        names = own if "none" in options.rename else [spellings.get(spelling(n), n) for n in own]
        # Two regions of one table stay two.
        names = names if len(set(names)) == len(names) else own
        if changed := [
            f"{old!r} as {new!r}" for old, new in zip(own, names, strict=True) if old != new
        ]:
            record.notice(f"{part.name} spells some regions otherwise: read {listing(changed, 5)}.")
        spellings = {spelling(name): name for name in names} | spellings
        counts = part.counts.assign_coords(region=np.array(names, dtype=object))
        renamed.append(replace(part, counts=counts))
    return renamed


def _with_regions(part: Part, first: Part, record: Record) -> Part:
    """A part in the first's regions, unless it has the same signals and so adds to its rows."""
    counts, regions = part.counts, dataset.region_names(first.counts)
    names = dataset.region_names(counts)
    is_shared = all(signal.attrs["kind"] == "measurement" for signal in counts.values())
    adds_rows = bool(set(counts.data_vars) & set(first.counts.data_vars))
    if names == [WHOLE_AREA] != regions and not adds_rows and (is_shared or len(regions) == 1):
        counts, names = counts.isel(region=[0] * len(regions)), regions
    elif regions == [WHOLE_AREA] and len(names) == 1 and not adds_rows:
        names = regions
    if not adds_rows and (unmatched := [name for name in names if name not in regions]):
        if len(unmatched) == len(names):
            own = "no regions" if names == [WHOLE_AREA] else listing(map(repr, names), 3)
            raise InputError(
                f"{part.name} names {own}, but {first.name} names "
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
    for name in (name for name, signal in counts.items() if rates.counts_people(signal)):
        if own == period:
            raise InputError(
                f"the periods of {part.name} end on {dates[-1].day_name()}s, and the first table's "
                f"on {anchor.day_name()}s, so {name} cannot be joined. Give both the same weeks."
            )
        if own != 1 and (period != 1 or is_month(own)):
            raise InputError(
                f"{part.name} has {own.adjective} {name} to {dates[-1]:%Y-%m-%d}, which cannot be "
                f"shared among the first table's {period.adjective} periods, to {anchor:%Y-%m-%d}. "
                "Put the table with the longer periods first."
            )
    if period == 1 and any(map(rates.counts_people, counts.values())):
        record.notice(
            f"{part.name} has {own.adjective} counts, which were kept as running totals on the "
            f"first table's days. Models take each to cover its {own} days."
        )
        return _as_totals(counts, own)
    signals = {name: in_periods(signal, period, ends) for name, signal in counts.items()}
    record.notice(
        f"{part.name} was put into the first table's {period.adjective} periods: counts and rates "
        "as sums over whole periods, levels as the latest, and other figures as the mean."
    )
    table = xr.Dataset(signals, counts.drop_dims("date").coords)
    return table.sel(date=slice(None, max(dates[-1], anchor, ends[0])))


def _as_totals(counts: xr.Dataset, period: Period) -> xr.Dataset:
    """A table of longer periods by the day, with its counts as running totals on their dates."""
    dates = counts.indexes["date"]
    days = pd.date_range(period.ends(dates[0], -1), dates[-1]).as_unit("ns")
    daily = dataset.cumulative_counts(counts).reindex(date=days)
    for name, signal in daily.data_vars.items():
        signal.attrs = {k: v for k, v in signal.attrs.items() if k not in _OF_LONGER_PERIODS} | {
            "period": 1
        }
        if counts[name].attrs["kind"] == "new" and rates.counts_people(counts[name]):
            first = signal.notnull().values.argmax(axis=1) - period
            rows = np.flatnonzero(first >= 0)
            signal.values[rows, first[rows]] = 0
            signal.attrs[dataset.COVERS] = str(int(period))
    return daily


def _combined(
    earlier: xr.DataArray,
    later: xr.DataArray,
    part: Part,
    of_cases: bool,
    options: ReadOptions,
    record: Record,
) -> xr.DataArray:
    """One signal from two tables, such as those of two years or of two regions.

    If the tables are `of_cases`, a date with no row had none, and equal counts may be other cases.
    """
    kinds = [rates.unit_of(signal) or signal.attrs["kind"] for signal in (earlier, later)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{earlier.name} is {kinds[1]} in {part.name}, but {kinds[0]} in a table before it. "
            "Give them alike, or head them differently."
        )
    if kinds[0] == "cumulative":
        later = _carried_on(earlier, later, part.name, record)
    both = (earlier > 0) & (later > 0) if of_cases else abs(earlier - later) > 0
    if both.any() and options.duplicates is None:
        raise _clash(earlier, later, np.argwhere(both.values), part.name, of_cases)
    if options.duplicates == "sum" or (of_cases and not both.any()):
        values = (earlier + later).fillna(earlier).fillna(later)
    else:
        preferred, other = (later, earlier) if options.duplicates == "last" else (earlier, later)
        values = (preferred.where(preferred > 0) if of_cases else preferred).fillna(other)
    # How late one table's reports come says nothing of the other's.
    kept = {k: v for k, v in earlier.attrs.items() if k not in (dataset.DELAY, dataset.REVISIONS)}
    return (
        earlier.copy(data=values.fillna(0) if of_cases else values).drop_attrs().assign_attrs(kept)
    )


def _clash(
    earlier: xr.DataArray, later: xr.DataArray, cells: Any, source: str, of_cases: bool
) -> Question:
    row, column = cells[0]
    choices = [choice(f"the {end} table is right", duplicates=end) for end in ("last", "first")]
    if rates.counts_people(earlier):
        choices.insert(0 if of_cases else 2, choice("they count other people", duplicates="sum"))
    return Question(
        f"{source} and a table before it {'both have' if of_cases else 'disagree about'} "
        f"{earlier.name} on {len(cells):,} of their dates. The first is "
        f"{earlier.indexes['date'][column]:%Y-%m-%d} in {earlier['region'].values[row]}: "
        f"{later.values[row, column]:,.10g} and {earlier.values[row, column]:,.10g}. If they count "
        "different things, head them so.",
        choices,
    )


def _carried_on(
    earlier: xr.DataArray, later: xr.DataArray, source: str, record: Record
) -> xr.DataArray:
    """A later table's running totals, with the earlier's added if they start again from nothing."""
    shared = (earlier.notnull().any("date") & later.notnull().any("date")).values
    ends, starts = (
        np.flatnonzero(signal[shared].notnull().any("region")) for signal in (earlier, later)
    )
    if not shared.any() or starts[0] <= ends[-1]:
        return later
    so_far = np.nan_to_num(dataset.carried_forward(earlier.values)[:, -1])
    opening = dataset.carried_forward(later.values[:, ::-1])[:, -1]
    if opening[shared].sum() >= RESTART * so_far[shared].sum():
        return later
    record.notice(
        f"The total of {earlier.name} starts again in {source}, so that of the tables before it "
        "was added."
    )
    return later.copy(data=later.values + so_far[:, None])
