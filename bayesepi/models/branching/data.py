"""The counts as the branching model takes them: each region's cases, day by day.

The process's days are numbered from 0, which is an empty day before the first that is fitted. A
report is one count, and may cover several days.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.reporting import Row
from bayesepi.core.streams.model import known_by_day
from bayesepi.core.streams.names import slug_of
from bayesepi.core.validation import fittable_series
from bayesepi.counts.imports import imports_on
from bayesepi.counts.series import Series, series_of

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

# Streams take the days before the first to be like it, so the process starts with an empty one.
_LEAD_DAYS = 1
# A first running total counts for no more cases than the largest of so many reports after it.
_FIRST_REPORTS = 7


class Outbreak(NamedTuple):
    """One region's observed cases and other signals. Arrays have shape (day,).

    Attributes
    ----------
    rows
        For each signal, the reports on the fitted days, which the likelihood sees.
    series
        The whole series of each signal, by name.
    local, imported
        The reported cases. A report of several days is shared evenly among them.
    share_in
        The share of each day's report that has come in. It is 0 on a day that none covers.
    report_start, report_end
        The first and last days of the report that holds each day.
    first_report
        Whether a day is of the first report with cases. Those are the index cases, and are given.
    import_rate
        The imported cases a day that are expected after the counts.
    """

    rows: list[Row]
    series: dict[str, Series]
    local: Array
    imported: Array
    share_in: Array
    report_start: Array
    report_end: Array
    first_report: Array
    import_rate: float

    @property
    def cases(self) -> Array:
        """All reported cases, local and imported, since both infect others. Shape (day,)."""
        return np.asarray(self.local + self.imported)

    @property
    def first_case(self) -> int:
        """The last day of the first report with cases, or the process's last day."""
        return int(self.report_end[np.argmax(self.cases > 0) if self.cases.any() else -1])

    def from_index_cases(self, main: str) -> dict[str, Series]:
        """The whole series by signal, with the `main` one marked as starting from no cases.

        That mark is a `baseline_day` of −1. A series that has a baseline day keeps it.
        """
        cases = self.series[main]
        marked = cases if cases.baseline_day is not None else replace(cases, baseline_day=-1)
        return {**self.series, main: marked}

    @property
    def last_case(self) -> int:
        """The last day with a reported case, or 0."""
        return int(np.flatnonzero(self.cases).max(initial=0))


class Layout:
    """The days, streams and outbreaks of one fit. `counts` holds the main signal first.

    Attributes
    ----------
    main
        The name of the signal of cases.
    fitted, days
        The number of days that are fitted, and that of the process, which has a lead day too.
    dates, day_of_date
        The table's dates within the fitted days, and the process's day for each.
    walk
        The weekly steps of any random walk over those days.
    observation
        How each signal follows the cases.
    outbreaks
        The data of each region that can be fitted.
    case_days, case_dates
        The last days of the reports that have cases in any region, and their dates.
    """

    def __init__(self, model: Branching, counts: xr.Dataset) -> None:
        dates = counts.indexes["date"]
        self.model = model
        self.main = str(next(iter(counts.data_vars)))
        self.fitted = (dates[-1] - model.fitted_from(counts)).days + 1
        self.days = _LEAD_DAYS + self.fitted
        self.dates = dates[(dates[-1] - dates).days < self.fitted]
        self.day_of_date = self.days - 1 - (dates[-1] - self.dates).days.to_numpy()
        self.walk = WeeklyWalk(self.days, self.fitted, steps=math.ceil(self.fitted / 7))
        self.observation = model.observation(list(map(str, counts.data_vars)), self.walk)

        fittable = fittable_series(counts, self.main)
        model.check_series(fittable, self.main, main=not model.imports)
        regions = [series.region for series in fittable]
        self.outbreaks = [self._outbreak(counts.sel(region=[region])) for region in regions]
        ends = np.unique(np.concatenate([one.report_end[one.cases > 0] for one in self.outbreaks]))
        # Infectiousness is over these days. With no case at all, one stands in.
        self.case_days = ends if ends.size else np.array([self.days - 1])
        self.case_dates = dates[-1] - (self.days - 1 - self.case_days) * np.timedelta64(1, "D")

    def _on_days(self, values: Array) -> Array:
        """Align daily values with the process's days at the last one, with zeros for gaps."""
        return np.pad(np.nan_to_num(values[-self.fitted :]), (self.days, 0))[-self.days :]

    def _outbreak(self, counts: xr.Dataset) -> Outbreak:
        """Spread one region's reports over the process's days. `counts` holds that region alone."""
        whole = {str(signal): series_of(observed)[0] for signal, observed in counts.items()}
        recent = {signal: one.after(one.last_day - self.fitted) for signal, one in whole.items()}
        rows = []
        for signal, stream in self.observation.streams.items():
            (known,) = known_by_day(counts, signal, stream, [whole[signal]])
            suffix = "" if signal == self.main else f"_{slug_of(signal)}"
            first_day = whole[signal].last_day + 1 - self.days
            rows.append(Row(signal, recent[signal], first_day, suffix, None, stream, known))

        series = _with_first_total(recent[self.main], self.fitted)
        day = np.arange(self.days)
        report = replace(rows[0], series=series).report_of_day(self.days, totals=False)
        day_zero = rows[0].first_day
        is_covered = report >= 0
        local = self._on_days(series.daily())
        imported = np.zeros(self.days)
        import_rate = 0.0
        if imports := recent.get(self.model.imports or ""):
            imported = self._on_days(imports.daily())
            import_rate = imports_on(imports, np.array([imports.last_day + 1])).item()
        # The first local cases are index cases, unless earlier imports can have infected them.
        is_first = np.zeros(self.days, dtype=bool)
        if local.any() and not imported[: np.argmax(local > 0)].any():
            is_first = report == report[np.argmax(local > 0)]
        return Outbreak(
            rows,
            whole,
            local,
            imported,
            share_in=np.where(is_covered, series.lateness[0][report].clip(0, 1), 0),
            report_start=np.where(is_covered, series.start[report] - day_zero, day),
            report_end=np.where(is_covered, series.end[report] - day_zero, day),
            first_report=is_first,
            import_rate=import_rate,
        )


def _with_first_total(series: Series, days: int) -> Series:
    """Add a series' first running total to it as a report, if that falls in the last `days` days.

    A total that is larger than the next few reports has built up over time, so no more than the
    largest of them is taken to be infectious still.
    """
    if not series.baseline or series.baseline_day is None or days <= series.last_day:
        return series
    cases = min(series.baseline, series.count[:_FIRST_REPORTS].max(initial=1))
    return replace(
        series,
        start=np.r_[series.baseline_day, series.start],
        end=np.r_[series.baseline_day, series.end],
        count=np.r_[cases, series.count],
    )
