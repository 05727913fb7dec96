"""One region's counts as SINDy sees them: running totals, from the first case on.

The totals also set the units of a term's *effect*, which is its coefficient times the term's
largest size, divided by the signal's fastest growth.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.validation import FEWEST_REPORTS
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, counted, listing

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

_SMOOTHED_DAYS = 7
# More than everyone alive: the ceiling where no population is given.
_DEFAULT_CEILING = 1e10


class Totals:
    """The running totals of one region's signals. Time counts days from the end of `start`.

    Attributes
    ----------
    start
        The date at whose end the equations start: the day before the first case, or the day of an
        opening total. If a term divides, it waits for the first positive total.
    whole, series
        By signal, all reports and the reports after `start`.
    offsets
        By signal, the day of its series that is `start`.
    days
        The number of days from `start` to the last date.
    ceiling
        The population. A solution that passes it has blown up.
    """

    def __init__(self, model: SINDy, whole: Mapping[str, Series], population: float) -> None:
        self.model = model
        self.signals = list(whole)
        self.library = model.library_for(self.signals)
        self.ceiling = population if population > 0 else _DEFAULT_CEILING
        main = whole[self.signals[0]]
        self.region = main.region
        self.whole = whole
        baseline_dates = [
            series.dates(series.baseline_day) for series in whole.values() if series.baseline
        ]
        start_day = main.baseline_day if main.baseline else main.first_case_day - 1
        if self.library.divisors.any() and not main.baseline and main.count.any():
            start_day = int(main.end[np.argmax(main.count > 0)])
        self.start: Any = max([main.dates(start_day), *baseline_dates])
        self.offsets = {name: (self.start - whole[name].origin).days for name in whole}
        self.series = {name: whole[name].after(self.offsets[name]) for name in whole}
        self.days = main.last_day - self.offsets[self.signals[0]]

    @cached_property
    def fault(self) -> str | None:
        """The reason why no equation can be learnt, with its remedy, or None if one can."""
        terms = self.library.shape[1]
        for name, series in self.whole.items():
            if series.count.size and not series.count.any():
                return (
                    f"the total of {name} stays at {series.total:,.0f}, so there is no growth to "
                    "explain. Choose other dates or signals"
                )
        for name, series in self.series.items():
            if series.count.size < (least := max(terms + 1, FEWEST_REPORTS)):
                return (
                    f"{name} has {counted(series.count.size, 'report')} from the first case on, "
                    f"and {counted(terms, 'term')} need at least {least}. Give a longer series, "
                    "or a smaller --library"
                )
            if not series.count.any():
                return f"{name} does not grow after {self.start:%Y-%m-%d}. Choose other signals"
        return self._zero_divisor()

    def _zero_divisor(self) -> str | None:
        """Describe the fault if a term divides by a base that is zero on some date."""
        library, main = self.library, self.whole[self.signals[0]]
        bases = self.totals @ np.transpose(library.mixing)
        for index in np.flatnonzero(library.divisors):
            zeros = self.start + pd.to_timedelta(np.flatnonzero(bases[:, index] <= 0), unit="D")
            days, totals = main.totals()
            if zeros := [*main.dates(days[totals == 0]), *zeros]:
                return (
                    f"the library divides by {library.bases[index]}, which is zero on "
                    f"{zeros[-1]:%Y-%m-%d}. Start after that with --since, or leave that term out"
                )
        return None

    def times(self, signal: str) -> tuple[Array, Array]:
        """Return the times at which the window of each of a signal's reports opens and closes."""
        series, offset = self.series[signal], self.offsets[signal]
        return series.start - 1 - offset, series.end - offset

    @cached_property
    def totals(self) -> Array:
        """The running totals at times 0 to `days`, shape (time, signal).

        A report is spread evenly over its window. Days with no report are interpolated.
        """
        columns = []
        for name, series in self.series.items():
            opens, closes = self.times(name)
            rates = series.count / (closes - opens)
            days = np.arange(1, self.days + 1)
            report_of_day = np.minimum(np.searchsorted(closes, days), closes.size - 1)
            is_reported = (opens[report_of_day] < days) & (days <= closes[report_of_day])
            daily = np.where(is_reported, rates[report_of_day], np.interp(days, closes, rates))
            columns.append(np.cumsum(np.r_[series.baseline, daily * (days > opens[0])]))
        return np.column_stack(columns)

    @cached_property
    def fastest_growth(self) -> Array:
        """Each signal's fastest growth per day, averaged over a week, shape (signal,)."""
        span = min(_SMOOTHED_DAYS, self.days)
        return np.asarray((self.totals[span:] - self.totals[:-span]).max(axis=0) / span)

    @cached_property
    def sizes(self) -> Array:
        """Each term's largest absolute value over the observed totals, shape (term,)."""
        return np.asarray(np.maximum(np.abs(self.library.values(self.totals)).max(axis=0), 1e-300))

    @property
    def units(self) -> Array:
        """The coefficient that gives an effect of 1, speed / size, shape (signal, term)."""
        return np.asarray(self.fastest_growth[:, None] / self.sizes)

    @property
    def initial_sd(self) -> Array:
        """The prior standard deviation of the initial totals about the reported ones.

        The reports carry noise too, so it is 25% of the first total plus 1% of the last.
        """
        return np.asarray(0.25 * self.totals[0] + 0.01 * self.totals[-1])


def totals_by_region(model: SINDy, counts: xr.Dataset) -> list[Totals]:
    """Return every region's totals. Raise an error if an equation can be learnt for none."""
    signals = list(model.signals or map(str, counts.data_vars))
    model.signals_in(counts)
    people = np.asarray(counts.coords.get("population", np.zeros(counts.sizes["region"])))
    by_region = zip(*(series_of(counts[signal]) for signal in signals), strict=True)
    regions = [
        Totals(model, dict(zip(signals, series, strict=True)), population)
        for series, population in zip(by_region, people, strict=True)
    ]
    if all(totals.fault for totals in regions):
        names = listing(totals.region for totals in regions)
        where = f" for {names}. In the first," if len(regions) > 1 else ":"
        raise InputError(f"No equation can be learnt{where} {regions[0].fault}.")
    return regions
