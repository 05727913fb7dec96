"""How a source was read, in words and as a tidy table."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.aggregates import aggregate_regions
from bayesepi.counts.dataset import (
    carried_forward,
    cumulative_counts,
    is_count,
    main_signals,
    new_counts,
    period_of,
    region_names,
)
from bayesepi.counts.quality import gaps
from bayesepi.counts.rates import unit_of
from bayesepi.counts.reading.record import Record
from bayesepi.counts.reading.vocabulary import leading_signal
from bayesepi.errors import counted, listing

# Totals within totals are sought among no more regions than this, since the search is slow.
_MOST_NESTED = 80


def in_brief(counts: xr.Dataset, signal: str | None = None) -> str:
    """Summarise counts in one line: the regions, a signal's total, its kind and the dates."""
    name = signal or leading_signal(main_signals(counts))
    values, dates = counts[name], counts.indexes["date"]
    kind, amount = _kind_and_amount(values, _total_regions(counts))
    return (
        f"{counted(counts.sizes['region'], 'region')}, {amount}; {name}, {kind}; "
        f"{period_of(counts).adjective} from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
    )


def describe(counts: xr.Dataset, record: Record) -> str:
    """The text of `bayesepi inspect`."""
    dates, period, regions = counts.indexes["date"], period_of(counts), region_names(counts)
    weeks = f", weeks ending on {dates[0].day_name()}" if period == 7 else ""
    lines: dict[str, list[str]] = {name: [fact] for name, fact in record.facts.items()}
    lines["Columns used"] = [f"{name}: {role}" for name, role in record.used.items()]
    ignored = [f"{name}: {why}" for name, why in record.ignored.items()]
    lines["Left out"] = ignored or ["none"]
    lines["Regions"] = [f"{len(regions):,}: {listing(map(repr, regions))}"]
    lines["Dates"] = [f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d} ({len(dates):,})"]
    lines["Period"] = [f"{period} days" if period.unit == "period" else period.adjective + weeks]
    totals = _total_regions(counts)
    if "population" in counts.coords:
        people = counts["population"].drop_sel(region=totals).sum()
        lines["Population"] = [f"{float(people):,.0f}"]
    lines["Signals"] = [_signal_summary(str(name), counts, totals) for name in counts.data_vars]
    lines["Notices"] = record.notices or ["none"]
    width = max(map(len, lines)) + 2
    return "\n".join(
        f"{'' if index else name + ':':<{width}}{entry}"
        for name, entries in lines.items()
        for index, entry in enumerate(entries)
    )


def _total_regions(counts: xr.Dataset) -> list[str]:
    """The regions that are sums of others, and so are in no total."""
    return list(aggregate_regions(counts, nested=counts.sizes["region"] <= _MOST_NESTED))


def _signal_summary(name: str, counts: xr.Dataset, totals: list[str]) -> str:
    """One line on a signal: its kind, its amount, and its numbers of gaps and corrections."""
    signal = counts[name]
    facts = [*_kind_and_amount(signal, totals)]
    facts.append(f"{counted(int(gaps(signal).sum()), period_of(counts).unit)} missing")
    if is_count(signal):
        facts.append(counted(int((new_counts(counts[[name]])[name] < 0).sum()), "correction"))
    return f"{name}: {', '.join(facts)}"


def _kind_and_amount(signal: xr.DataArray, totals: list[str]) -> tuple[str, str]:
    """A signal's kind in words, and its sum without the regions `totals`, or else its maximum."""
    kind = unit_of(signal) or signal.attrs["kind"]
    if kind not in ("new", "cumulative"):
        return f"a {kind}", f"up to {float(signal.max()):,.6g}"
    values = signal.drop_sel(region=totals).values
    summands = values if kind == "new" else carried_forward(values)[:, -1]
    return kind, f"{np.nansum(summands):,.0f} in all"


def counts_table(counts: xr.Dataset) -> pd.DataFrame:
    """The counts as `region, date, signal, new, cumulative`, sorted, with a row for each report.

    The figures of levels and the like go in a last column, `value`, if there are any.
    """
    ordered = counts.sortby("region")[sorted(map(str, counts.data_vars))]
    new, total = (
        form(ordered).to_dataarray("signal").transpose("region", "date", "signal")
        for form in (new_counts, cumulative_counts)
    )
    cells = np.nonzero(~np.isnan(total.values))
    labels = {dim: total[dim].values[index] for dim, index in zip(total.dims, cells, strict=True)}
    table = pd.DataFrame(labels | {"new": new.values[cells], "cumulative": total.values[cells]})
    signal_is_count = np.array(list(map(is_count, ordered.values())))
    not_count = ~signal_is_count[cells[2]]
    if not_count.any():
        table["value"] = table["new"].where(not_count)
        table.loc[not_count, ["new", "cumulative"]] = np.nan
    return table
