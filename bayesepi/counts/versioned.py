"""A table's counts as they stood on each date, and how late its reports come."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts import dataset, rates
from bayesepi.counts.late import learning
from bayesepi.counts.late.versions import by_age, reach
from bayesepi.counts.narrowing import narrow, with_known_names
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.reading.assembly import assemble
from bayesepi.counts.reading.dates import UNIX_ZERO
from bayesepi.counts.reading.measures import Reading
from bayesepi.counts.reading.record import Record, Versions
from bayesepi.counts.reading.span import last_known_day
from bayesepi.errors import InputError

# Enough for a backtest to read each version once.
_CACHED_VERSIONS = 200


def versions_of(reading: Reading, options: ReadOptions, totals: Sequence[str]) -> Versions | None:
    """The versions of a reading that has any, without the regions that are `totals`."""
    if reading.version is None:
        return None
    dates = pd.DatetimeIndex((np.unique(reading.version) - UNIX_ZERO).astype("datetime64[D]"))

    def as_published(asked: ReadOptions, of: Reading = reading) -> xr.Dataset:
        return narrow(assemble(of, asked, Record()), asked, Record())

    @lru_cache(maxsize=_CACHED_VERSIONS)
    def recent(asked: ReadOptions) -> xr.Dataset:
        counts = dataset.new_counts(as_published(asked, replace(reading, beside=[])))
        return counts.isel(date=slice(-sum(reach(dataset.period_of(counts))), None)).copy(deep=True)

    def read(asked: ReadOptions) -> xr.Dataset:
        asked = with_known_names(replace(asked, exclude=(*asked.exclude, *totals)), reading)
        known = dates[dates.slice_indexer(None, dataset.as_date(asked.as_of, "--as-of"))]
        if reading.absent_is_zero and 1 in np.diff(known) / np.timedelta64(1, "D"):
            # A day with no row is a version too: nothing was reported on it.
            last = known[-1]
            if reading.is_line_list:
                last = max(last, pd.Timestamp.fromordinal(last_known_day(reading, asked)))
            known = pd.date_range(known[0], last)
        # How late a count is follows from the table's last date, and not from the dates chosen.
        counts, uncut = as_published(asked), replace(asked, until=None, incomplete=None)
        period, versions = dataset.period_of(counts), {}
        if (
            asked.late_by
            or not all(map(rates.counts_people, counts[dataset.main_signals(counts)].values()))
            or (known[-1] - counts.indexes["date"][-1]).days > reach(period)[1] * period
        ):
            return counts
        for age, date in {0: known[-1], **by_age(known, period)}.items():
            with suppress(InputError):
                versions[age] = recent(replace(uncut, as_of=date))
        for name in set(counts) & set(versions.get(0, ())):
            signals = {age: old[name] for age, old in versions.items() if name in old}
            if found := learning.learnt(signals, absent_is_zero=reading.absent_is_zero):
                counts = counts.assign({name: found.on(counts[name])})
        return counts

    first = dataset.as_date(options.since, "--since")
    last = dataset.as_date(options.as_of, "--as-of")
    return Versions(dates[dates.slice_indexer(first, last)].as_unit("ns"), read)


def with_stated_delay(counts: xr.Dataset, whole: xr.Dataset, late_by: Any) -> xr.Dataset:
    """The delay counts from the `whole` table's last date, whichever dates are kept."""
    for name, signal in counts.data_vars.items():
        if not rates.counts_people(signal):
            continue
        if found := learning.stated(signal, whole.indexes["date"][-1], *late_by):
            counts = counts.assign({name: found.on(signal)})
    return counts
