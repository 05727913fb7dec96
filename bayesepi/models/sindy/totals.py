"""One region's counts as SINDy sees them: running totals, from the first case on."""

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
_EVERYONE = 1e10


class Totals:
    """Times count days from the end of `start`. `fault` says why no equation can be learnt."""

    def __init__(self, model: SINDy, whole: Mapping[str, Series], population: float) -> None:
        self.model, self.signals = model, list(whole)
        self.library = model.library_for(self.signals)
        self.ceiling = population if population > 0 else _EVERYONE
        main = whole[self.signals[0]]
        self.region, self.whole = main.region, whole
        known = [series.dates(series.baseline_day) for series in whole.values() if series.baseline]
        begun = main.baseline_day if main.baseline else main.first_case_day - 1
        if self.library.divisors.any() and not main.baseline and main.count.any():
            begun = int(main.end[np.argmax(main.count > 0)])
        self.start: Any = max([main.dates(begun), *known])
        # The day of each signal's own series at whose end the equations start.
        self.offsets = {name: (self.start - whole[name].origin).days for name in whole}
        self.series = {name: whole[name].after(self.offsets[name]) for name in whole}
        self.days = main.last_day - self.offsets[self.signals[0]]

    @cached_property
    def fault(self) -> str | None:
        """A cause and its remedy."""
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
        """When each of a signal's windows opens, and when it closes."""
        series, offset = self.series[signal], self.offsets[signal]
        return series.start - 1 - offset, series.end - offset

    @cached_property
    def totals(self) -> Array:
        """Over (time, signal). Days with no report are filled in from their neighbours."""
        columns = []
        for name, series in self.series.items():
            opens, closes = self.times(name)
            rates = series.count / (closes - opens)
            days = np.arange(1, self.days + 1)
            within = np.minimum(np.searchsorted(closes, days), closes.size - 1)
            reported = (opens[within] < days) & (days <= closes[within])
            daily = np.where(reported, rates[within], np.interp(days, closes, rates))
            columns.append(np.cumsum(np.r_[series.baseline, daily * (days > opens[0])]))
        return np.column_stack(columns)

    @cached_property
    def speeds(self) -> Array:
        """Each signal's fastest growth a day, over a week."""
        span = min(_SMOOTHED_DAYS, self.days)
        return np.asarray((self.totals[span:] - self.totals[:-span]).max(axis=0) / span)

    @cached_property
    def sizes(self) -> Array:
        """Each term's largest size."""
        return np.asarray(np.maximum(np.abs(self.library.values(self.totals)).max(axis=0), 1e-300))

    @property
    def units(self) -> Array:
        """Over (signal, term): the coefficient whose effect is 1."""
        return np.asarray(self.speeds[:, None] / self.sizes)

    @property
    def initial_sd(self) -> Array:
        """How far the first totals may lie from the reported ones, which carry noise too."""
        return np.asarray(0.25 * self.totals[0] + 0.01 * self.totals[-1])


def totals_by_region(model: SINDy, counts: xr.Dataset) -> list[Totals]:
    """Every region's totals. It is an error if each has a fault."""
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
