"""A table's counts as they stood on each date, and how late its reports come.

A versioned table keeps each publication of its counts, dated by a column such as `as_of`. A line
list with dates of report has versions too: the cases that were known by each date.
"""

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
    """The dates of a table's versions, and a function that reads any of them.

    Returns None if the table has no versions. `totals` names the regions to leave out, because they
    are sums of the others.
    """
    if reading.version is None:
        return None
    dates = pd.DatetimeIndex((np.unique(reading.version) - UNIX_ZERO).astype("datetime64[D]"))

    def as_published(asked: ReadOptions, source: Reading = reading) -> xr.Dataset:
        """The counts as of `asked.as_of`, with no estimate of lateness."""
        return narrow(assemble(source, asked, Record()), asked, Record())

    @lru_cache(maxsize=_CACHED_VERSIONS)
    def recent(asked: ReadOptions) -> xr.Dataset:
        """One version's new counts, on just the dates that the reporting triangle uses."""
        counts = dataset.new_counts(as_published(asked, replace(reading, beside=[])))
        return counts.isel(date=slice(-sum(reach(dataset.period_of(counts))), None)).copy(deep=True)

    def read(asked: ReadOptions) -> xr.Dataset:
        """The counts as of `asked.as_of`, with the lateness that earlier versions show."""
        asked = with_known_names(replace(asked, exclude=(*asked.exclude, *totals)), reading)
        published = dates[dates.slice_indexer(None, dataset.as_date(asked.as_of, "--as-of"))]
        if reading.absent_is_zero and 1 in np.diff(published) / np.timedelta64(1, "D"):
            # A day with no row is a version too: nothing was reported on it.
            last = published[-1]
            if reading.is_line_list:
                last = max(last, pd.Timestamp.fromordinal(last_known_day(reading, asked)))
            published = pd.date_range(published[0], last)
        # How late a count is follows from the table's last date, and not from the dates chosen.
        uncut = replace(asked, until=None, incomplete=None)
        counts = as_published(asked)
        period = dataset.period_of(counts)
        # Nothing is estimated for a stated delay, for rates and levels, or for counts long final.
        if (
            asked.late_by
            or not all(map(rates.counts_people, counts[dataset.main_signals(counts)].values()))
            or (published[-1] - counts.indexes["date"][-1]).days > reach(period)[1] * period
        ):
            return counts
        versions = {}
        for age, date in {0: published[-1], **by_age(published, period)}.items():
            with suppress(InputError):
                versions[age] = recent(replace(uncut, as_of=date))
        for name in set(counts) & set(versions.get(0, ())):
            signals = {age: version[name] for age, version in versions.items() if name in version}
            if lateness := learning.learnt(signals, absent_is_zero=reading.absent_is_zero):
                counts = counts.assign({name: lateness.attached_to(counts[name])})
        return counts

    first = dataset.as_date(options.since, "--since")
    last = dataset.as_date(options.as_of, "--as-of")
    return Versions(dates[dates.slice_indexer(first, last)].as_unit("ns"), read)


def with_stated_delay(counts: xr.Dataset, whole: xr.Dataset, late_by: Any) -> xr.Dataset:
    """Attach to each count the lateness of a gamma delay, with `late_by` = (mean, sd) in days.

    The delay runs to the last date of the `whole` table, whichever dates `counts` keeps.
    """
    for name, signal in counts.data_vars.items():
        if not rates.counts_people(signal):
            continue
        if lateness := learning.stated(signal, whole.indexes["date"][-1], *late_by):
            counts = counts.assign({name: lateness.attached_to(signal)})
    return counts
