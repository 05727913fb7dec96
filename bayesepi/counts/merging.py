"""Merge several counts Datasets into one, on the periods and regions of the first.

Each table's regions are matched to the first's by name, and its dates are aggregated to the first's
periods. A signal that is in several tables, such as those of two years, is combined. `joining`
reads the tables, and chooses among the merged counts.
"""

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

# The attributes that describe a table's own periods, and are dropped when it is made daily.
_PERIOD_ATTRIBUTES = (dataset.DELAY, dataset.REVISIONS, dataset.IRREGULAR)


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
    """Merge the parts into one Dataset, over all their regions and dates.

    `aliases` maps regions' codes to their names. The result is cut to the dates from the first
    report of a main signal to the last. Notices go to `record`.
    """
    first = parts[0]
    period = dataset.period_of(first.counts)
    anchor = first.counts.indexes["date"][-1]
    parts = _with_common_spellings(parts, aliases, options, record)
    tables = [
        _in_periods_of_first(_in_regions_of_first(part, parts[0], record), period, anchor, record)
        for part in parts
    ]
    names = list(dict.fromkeys(name for table in tables for name in dataset.region_names(table)))
    ends = [table.indexes["date"][[0, -1]] for table in tables]
    dates = _periods_between(period, anchor, min(e[0] for e in ends), max(e[1] for e in ends))
    regions = np.array(names, dtype=object)
    has_counts = any(map(rates.counts_people, first.counts.values()))
    all_line_lists = all(part.is_line_list for part in parts)
    signals: dict[str, xr.DataArray] = {}
    populations: dict[str, float] = {}
    for part, table in zip(parts, tables, strict=True):
        populations = dataset.populations_of(table) | populations
        table = table.reset_coords(drop=True)
        for name, signal in on_dates(table.reindex(region=regions), dates).items():
            if has_counts and rates.unit_of(signal):
                signal = signal.assign_attrs({dataset.BESIDE: 1})
            if (earlier := signals.get(str(name))) is not None:
                signal = _combined(earlier, signal, part, all_line_lists, options, record)
            signals[str(name)] = signal
    counts = xr.Dataset(signals)
    # As within one table, weather that runs on past the counts must not move their last date.
    leading = dataset.main_signals(counts)
    with suppress(InputError):
        leading = [dataset.choose_signal(counts, options.signal)] if options.signal else leading
    main = counts[leading].to_dataarray()
    reported = np.flatnonzero(main.notnull().any(("variable", "region")))
    counts = on_dates(counts, dates[reported[0] : reported[-1] + 1])
    if populations:
        counts = counts.assign_coords(
            population=("region", [populations.get(n, np.nan) for n in names])
        )
    return counts


def widened(counts: xr.Dataset, alone: xr.Dataset) -> xr.Dataset:
    """Add a side signal to the counts, and extend their dates to hold all of it.

    `alone` is a Dataset of just that signal, which is aggregated to the periods of `counts`. If it
    is itself a count of people, the counts are returned unchanged.
    """
    name, signal = next(iter(alone.data_vars.items()))
    period = dataset.period_of(counts)
    if rates.counts_people(signal):
        return counts
    dates, side_dates = counts.indexes["date"], alone.indexes["date"]
    ends = _periods_between(
        period, dates[-1], min(dates[0], side_dates[0]), max(dates[-1], side_dates[-1])
    )
    # A period that has only begun is not yet one of the table's.
    ends = ends[ends <= max(dates[-1], side_dates[-1])]
    if dataset.period_of(alone) != period or not side_dates.isin(ends).all():
        signal = in_periods(signal, period, ends)
    if rates.unit_of(signal) and any(map(rates.counts_people, counts.values())):
        signal = signal.assign_attrs({dataset.BESIDE: 1})
    whole = counts.reindex(date=ends)
    return whole.assign({name: signal.reset_coords(drop=True).reindex_like(whole)})


def _with_common_spellings(
    parts: Sequence[Part], aliases: Mapping[str, str], options: ReadOptions, record: Record
) -> list[Part]:
    """Give each region its name and not its code, spelt as in the first table that has it."""
    spellings: dict[str, str] = {}
    renamed = []
    for part in parts:
        original = [aliases.get(name, name) for name in dataset.region_names(part.counts)]
        names = (
            original
            if "none" in options.rename
            else [spellings.get(spelling(n), n) for n in original]
        )
        # Two regions of one table stay two.
        names = names if len(set(names)) == len(names) else original
        if changed := [
            f"{old!r} as {new!r}" for old, new in zip(original, names, strict=True) if old != new
        ]:
            record.notice(f"{part.name} spells some regions otherwise: read {listing(changed, 5)}.")
        spellings = {spelling(name): name for name in names} | spellings
        counts = part.counts.assign_coords(region=np.array(names, dtype=object))
        renamed.append(replace(part, counts=counts))
    return renamed


def _in_regions_of_first(part: Part, first: Part, record: Record) -> Part:
    """Restrict a part to the first table's regions, unless it shares a signal and so adds rows.

    A part that names no regions is copied to each of the first's, if there is only one or if the
    part holds only measurements, such as the weather.
    """
    counts, regions = part.counts, dataset.region_names(first.counts)
    names = dataset.region_names(counts)
    only_measurements = all(signal.attrs["kind"] == "measurement" for signal in counts.values())
    adds_rows = bool(set(counts.data_vars) & set(first.counts.data_vars))
    if (
        names == [WHOLE_AREA] != regions
        and not adds_rows
        and (only_measurements or len(regions) == 1)
    ):
        counts, names = counts.isel(region=[0] * len(regions)), regions
    elif regions == [WHOLE_AREA] and len(names) == 1 and not adds_rows:
        names = regions
    if not adds_rows and (unmatched := [name for name in names if name not in regions]):
        if len(unmatched) == len(names):
            described = "no regions" if names == [WHOLE_AREA] else listing(map(repr, names), 3)
            raise InputError(
                f"{part.name} names {described}, but {first.name} names "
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
    """The last dates of the periods from that which holds `first` to that which holds `last`.

    The periods are aligned so that one would end on `anchor`.
    """
    steps = [(date - anchor).days / period.mean_days for date in (first, last)]
    ends = period.ends(anchor, np.arange(int(steps[0]) - 2, int(steps[1]) + 3)).as_unit("ns")
    return ends[ends.searchsorted(first) : ends.searchsorted(last) + 1]


def _in_periods_of_first(part: Part, period: Period, anchor: Any, record: Record) -> xr.Dataset:
    """A part's counts by the first table's `period`, aligned so that one ends on `anchor`.

    Counts are only ever summed from whole days. Longer counts that join a daily table become
    running totals.
    """
    counts = part.counts
    its_period = dataset.period_of(counts)
    dates = counts.indexes["date"]
    ends = _periods_between(period, anchor, dates[0], dates[-1])
    if its_period == period and dates[0] == ends[0]:
        return counts
    for name in (name for name, signal in counts.items() if rates.counts_people(signal)):
        if its_period == period:
            raise InputError(
                f"the periods of {part.name} end on {dates[-1].day_name()}s, and the first table's "
                f"on {anchor.day_name()}s, so {name} cannot be joined. Give both the same weeks."
            )
        if its_period != 1 and (period != 1 or is_month(its_period)):
            raise InputError(
                f"{part.name} has {its_period.adjective} {name} to {dates[-1]:%Y-%m-%d}, which "
                f"cannot be shared among the first table's {period.adjective} periods, to "
                f"{anchor:%Y-%m-%d}. Put the table with the longer periods first."
            )
    if period == 1 and any(map(rates.counts_people, counts.values())):
        record.notice(
            f"{part.name} has {its_period.adjective} counts, which were kept as running totals on "
            f"the first table's days. Models take each to cover its {its_period} days."
        )
        return _as_daily_totals(counts, its_period)
    signals = {name: in_periods(signal, period, ends) for name, signal in counts.items()}
    record.notice(
        f"{part.name} was put into the first table's {period.adjective} periods: counts and rates "
        "as sums over whole periods, levels as the latest, and other figures as the mean."
    )
    table = xr.Dataset(signals, counts.drop_dims("date").coords)
    return table.sel(date=slice(None, max(dates[-1], anchor, ends[0])))


def _as_daily_totals(counts: xr.Dataset, period: Period) -> xr.Dataset:
    """Put a table of longer periods on daily dates, with its counts as running totals.

    Each total stands on its period's last day, and the days between have no report.
    """
    dates = counts.indexes["date"]
    days = pd.date_range(period.ends(dates[0], -1), dates[-1]).as_unit("ns")
    daily = dataset.cumulative_counts(counts).reindex(date=days)
    for name, signal in daily.data_vars.items():
        signal.attrs = {k: v for k, v in signal.attrs.items() if k not in _PERIOD_ATTRIBUTES} | {
            "period": 1
        }
        if counts[name].attrs["kind"] == "new" and rates.counts_people(counts[name]):
            # A zero one period before the first total keeps the first count from being a baseline.
            first = signal.notnull().values.argmax(axis=1) - period
            rows = np.flatnonzero(first >= 0)
            signal.values[rows, first[rows]] = 0
            signal.attrs[dataset.COVERS] = str(int(period))
    return daily


def _combined(
    earlier: xr.DataArray,
    later: xr.DataArray,
    part: Part,
    all_line_lists: bool,
    options: ReadOptions,
    record: Record,
) -> xr.DataArray:
    """Combine one signal from two tables, such as those of two years or of two regions.

    `later` is from `part`. Where the tables disagree, `options.duplicates` decides, or the user is
    asked. If they are `all_line_lists`, a date with no row had no cases, and even equal counts
    clash, since they may be different cases.
    """
    kinds = [rates.unit_of(signal) or signal.attrs["kind"] for signal in (earlier, later)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{earlier.name} is {kinds[1]} in {part.name}, but {kinds[0]} in a table before it. "
            "Give them alike, or head them differently."
        )
    if kinds[0] == "cumulative":
        later = _continued_totals(earlier, later, part.name, record)
    clashes = (earlier > 0) & (later > 0) if all_line_lists else abs(earlier - later) > 0
    if clashes.any() and options.duplicates is None:
        raise _clash(earlier, later, np.argwhere(clashes.values), part.name, all_line_lists)
    if options.duplicates == "sum" or (all_line_lists and not clashes.any()):
        values = (earlier + later).fillna(earlier).fillna(later)
    else:
        preferred, other = (later, earlier) if options.duplicates == "last" else (earlier, later)
        values = (preferred.where(preferred > 0) if all_line_lists else preferred).fillna(other)
    # How late one table's reports come says nothing of the other's.
    kept = {k: v for k, v in earlier.attrs.items() if k not in (dataset.DELAY, dataset.REVISIONS)}
    return (
        earlier.copy(data=values.fillna(0) if all_line_lists else values)
        .drop_attrs()
        .assign_attrs(kept)
    )


def _clash(
    earlier: xr.DataArray, later: xr.DataArray, cells: Any, source: str, all_line_lists: bool
) -> Question:
    """The question to ask when two tables clash at `cells`, an array of (region, date) indices."""
    row, column = cells[0]
    choices = [choice(f"the {end} table is right", duplicates=end) for end in ("last", "first")]
    if rates.counts_people(earlier):
        choices.insert(
            0 if all_line_lists else 2, choice("they count other people", duplicates="sum")
        )
    return Question(
        f"{source} and a table before it {'both have' if all_line_lists else 'disagree about'} "
        f"{earlier.name} on {len(cells):,} of their dates. The first is "
        f"{earlier.indexes['date'][column]:%Y-%m-%d} in {earlier['region'].values[row]}: "
        f"{later.values[row, column]:,.10g} and {earlier.values[row, column]:,.10g}. If they count "
        "different things, head them so.",
        choices,
    )


def _continued_totals(
    earlier: xr.DataArray, later: xr.DataArray, source: str, record: Record
) -> xr.DataArray:
    """A later table's running totals, plus the earlier's last if they restart from near zero."""
    in_both = (earlier.notnull().any("date") & later.notnull().any("date")).values
    earlier_dates, later_dates = (
        np.flatnonzero(signal[in_both].notnull().any("region")) for signal in (earlier, later)
    )
    if not in_both.any() or later_dates[0] <= earlier_dates[-1]:
        return later
    earlier_last = np.nan_to_num(dataset.carried_forward(earlier.values)[:, -1])
    later_first = dataset.carried_forward(later.values[:, ::-1])[:, -1]
    if later_first[in_both].sum() >= RESTART * earlier_last[in_both].sum():
        return later
    record.notice(
        f"The total of {earlier.name} starts again in {source}, so that of the tables before it "
        "was added."
    )
    return later.copy(data=later.values + earlier_last[:, None])
