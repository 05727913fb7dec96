"""What a table said on each date: its own versions, or else its rows up to that date."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import main_signals, period_of
from bayesepi.counts.datasets import open_source
from bayesepi.counts.late.lateness import comes_late, without_incomplete, without_lateness
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.periods import Period
from bayesepi.counts.read import read_with_record
from bayesepi.counts.versioned import with_stated_delay


class History:
    """A source of counts, as a backtest sees it: readable as it stood on any date.

    `others` and `named` are as for `open_source`.

    Attributes
    ----------
    latest
        The whole table in its last version, with no estimate of lateness.
    final
        The same, with NaN for the counts that are still coming in. Forecasts are scored against it.
    published
        The dates of the table's versions, or None if it has none.
    record
        The account of how the table was read.
    """

    def __init__(
        self,
        source: object,
        options: ReadOptions,
        *,
        others: bool = False,
        named: Mapping[str, str | None] | None = None,
    ) -> None:
        self.options = options
        unsummed = replace(options, weekly=None, incomplete=None)
        whole, self.record = open_source(source, unsummed, others=others, named=named)
        self._whole = without_lateness(whole)
        self._versions = self.record.versions
        self.published = None if self._versions is None else self._versions.dates
        self.latest = self._by_period(self._whole)
        self.final = self.latest
        if any(map(comes_late, whole.values())):
            self.final = self._by_period(without_incomplete(whole))
        if not self.record.facts:
            # Counts that came from `read_counts` have had their notices.
            self.record.notices = []
            if any(map(comes_late, whole.values())):
                self.record.notice(
                    "These counts are the last version of a versioned table. To see only what was "
                    "known on each date, give the backtest the file itself."
                )

    @property
    def period(self) -> Period:
        """The period of the counts, which is one step of a forecast."""
        return period_of(self.latest)

    @property
    def complete_dates(self) -> pd.DatetimeIndex:
        """The table's dates, without the latest ones whose counts are all still coming in."""
        dates, signals = self.latest.indexes["date"], main_signals(self.latest)
        if self.final is self.latest:
            return dates
        is_final = self.final[signals].to_dataarray().notnull().any(("variable", "region"))
        return dates[: np.flatnonzero(is_final).max(initial=-1) + 1]

    def _by_period(self, counts: xr.Dataset) -> xr.Dataset:
        """Drop the incomplete dates and sum by week, if the options ask for either."""
        kept = {key: getattr(self.options, key) for key in ("incomplete", "weekly", "week_system")}
        return read_with_record(counts, ReadOptions(**kept))[0]

    def known_on(self, date: Any) -> xr.Dataset:
        """The counts as they stood on a date, without the regions that had yet to report."""
        whole = self._whole
        if self._versions is not None:
            asked = replace(self.options, as_of=pd.Timestamp(date))
            counts = self._versions.read(asked)
            if asked.late_by:
                whole = self._versions.read(
                    replace(asked, until=None, incomplete=None, weekly=None)
                )
        else:
            cut = read_with_record(whole, ReadOptions(until=date))[0]
            counts = self._by_period(cut)
        if self.options.late_by:
            counts = with_stated_delay(counts, whole, self.options.late_by)
        reporting = counts[main_signals(counts)].to_dataarray().notnull().any(("variable", "date"))
        return counts.isel(region=reporting.values) if reporting.any() else counts
