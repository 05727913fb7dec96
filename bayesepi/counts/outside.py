"""A side signal's values from before and after the table's dates.

The main signals settle a table's dates, and forecasts start after the last of them. A side signal,
such as a leading indicator, may have years more of history, or be a week fresher. Those "outside"
values travel with it, as JSON in an attribute. The later ones hold only while the table still ends
where it did, so counts that have been cut short never see them.
"""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import OUTSIDE, period_of, region_names

# How far before the table's first date, and after its last, values are kept.
_EARLIER_DAYS = 5 * 366
_LATER_DAYS = 125


@lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[Any, pd.DataFrame]:
    """Read the attribute: the table's last date when it was stored, and values (date, region)."""
    kept = json.loads(text)
    dates = pd.DatetimeIndex(kept["dates"]).as_unit("ns")
    return pd.Timestamp(kept["end"]), pd.DataFrame(kept["figures"], dates, dtype=float)


def figures_outside(signal: xr.DataArray) -> pd.DataFrame:
    """The outside values that a signal may use, of shape (date, region).

    If the table's last date has changed since they were stored, only the earlier ones are returned.
    """
    if OUTSIDE not in signal.attrs:
        return pd.DataFrame(index=pd.DatetimeIndex([]))
    stored_last, values = _parsed(signal.attrs[OUTSIDE])
    last = signal.indexes["date"][-1]
    return values if last == stored_last else values[values.index < min(last, stored_last)]


def with_outside(signal: xr.DataArray, figures: pd.DataFrame) -> xr.DataArray:
    """Store with a signal those of `figures`, of shape (date, region), that lie outside its dates.

    They replace any outside values that it had.
    """
    first, last = signal.indexes["date"][[0, -1]]
    before, after = (first - figures.index).days, (figures.index - last).days
    near = ((before > 0) & (before <= _EARLIER_DAYS)) | ((after > 0) & (after <= _LATER_DAYS))
    figures = figures.loc[near, figures.columns.isin(region_names(signal))]
    figures = figures.dropna(how="all").dropna(axis=1, how="all")
    signal = signal.copy(deep=False)
    signal.attrs = {key: value for key, value in signal.attrs.items() if key != OUTSIDE}
    if figures.empty:
        return signal
    kept = {
        "end": f"{last:%Y-%m-%d}",
        "dates": figures.index.strftime("%Y-%m-%d").tolist(),
        "figures": figures.astype(object).where(figures.notna(), None).to_dict("list"),
    }
    return signal.assign_attrs({OUTSIDE: json.dumps(kept, separators=(",", ":"))})


def on_all_dates(signal: xr.DataArray) -> xr.DataArray:
    """The signal extended to all the dates that it is known on, with its outside values put in."""
    outside = figures_outside(signal)
    bare = with_outside(signal, outside.iloc[:0]) if OUTSIDE in signal.attrs else signal
    if outside.empty:
        return bare
    table_dates, period = signal.indexes["date"], period_of(signal)
    ends = min(table_dates[0], outside.index[0]), max(table_dates[-1], outside.index[-1])
    first, last = (round((date - table_dates[-1]).days / period.mean_days) for date in ends)
    dates = period.ends(table_dates[-1], np.arange(first, last + 1)).as_unit("ns")
    extended = bare.reindex(date=dates)
    outside_values = outside.reindex(index=dates, columns=region_names(signal)).to_numpy().T
    return extended.copy(data=np.where(np.isnan(extended.values), outside_values, extended.values))


def on_dates(counts: xr.Dataset, dates: Any) -> xr.Dataset:
    """Reindex the counts to `dates`, and store each signal's other values as its outside ones."""
    if counts.indexes["date"].equals(dates):
        return counts
    signals = {}
    for name, signal in counts.items():
        whole = on_all_dates(signal)
        signals[name] = with_outside(whole.reindex(date=dates), whole.to_pandas().T)
    return counts.reindex(date=dates).assign(signals)


def outside_between(counts: xr.Dataset, since: Any, until: Any) -> xr.Dataset:
    """Drop the outside values that lie before `since` or after `until`."""
    kept = {
        name: with_outside(signal, figures_outside(signal).loc[since:until])
        for name, signal in counts.items()
        if OUTSIDE in signal.attrs
    }
    return counts.assign(kept) if kept else counts
