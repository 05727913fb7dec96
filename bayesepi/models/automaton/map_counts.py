"""The counts as the automaton takes them: a first map, and the reports that follow it.

The *first map* is the initial state by region: the cases so far, and the *spread*, which is each
region's share of the undiagnosed. The reports before the fitted days set it.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.effects.transmission import WALK
from bayesepi.counts.dataset import period_of, populations_of
from bayesepi.counts.series import origin_of, series_of
from bayesepi.errors import InputError, listing

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

# What the undiagnosed start in proportion to.
SEEDINGS = {
    "recent": "the cases of the week before",
    "cases": "all earlier cases",
    "population": "the population",
}
WEEK = 7
# Delayed signals, such as deaths, depend on the cases of this many days before the start.
LOOK_BACK_DAYS = 84
_FEWEST_PERIODS = 3
# A region with no recent case may still have undiagnosed ones. An average region is credited with
# this many cases, and the others in proportion to their people.
_PSEUDOCOUNT = 0.5


def starting_point(
    seeding: str, recent: Array, cases: Array, populations: Array
) -> tuple[Array, Array]:
    """Return each region's share of the undiagnosed, and the recent cases a day in all regions.

    The latter centres the prior of the undiagnosed. `recent` has the cases of the week before the
    start, and `cases` has all cases by then. Both have shape (…, region).
    """
    credited = recent + _PSEUDOCOUNT * populations / populations.mean()
    weights = {"recent": credited, "cases": cases, "population": populations + 0 * recent}[seeding]
    return weights / weights.sum(axis=-1, keepdims=True), credited.sum(axis=-1) / WEEK


def weekly_levels(days: int, walks: bool) -> Array:
    """Return the index of each day's infection rate, which is always 0 unless the rate `walks`.

    Weeks count back from the last day, and any days left over join the first week.
    """
    weeks = np.maximum(np.arange(days) - days % WEEK, 0) // WEEK
    return weeks if walks else np.zeros_like(weeks)


def _first_week(daily: Array) -> Array:
    """Return 7 × the mean of each row's first seven reported days, from shape (region, day)."""
    seen = np.isfinite(daily) & (np.isfinite(daily).cumsum(axis=1) <= WEEK)
    return np.asarray(WEEK * np.where(seen, daily, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1))


def _start_day(model: CASUIR, signal: xr.DataArray) -> int:
    """Return the last day before those that are fitted, counted from the signal's origin."""
    period, last = period_of(signal), (signal.indexes["date"][-1] - origin_of(signal)).days
    seeding_days = {"recent": WEEK, "cases": 1, "population": 0}[model.seeding]
    # A cumulative series opens with a total, which is all that "cases" needs.
    earliest_of_totals = WEEK if model.seeding == "recent" else 0
    earliest = seeding_days - 1 if signal.attrs["kind"] == "new" else earliest_of_totals
    periods = min(math.ceil(model.wanted_days / period), int(period.periods_in(last - earliest)))
    if model.wanted_days <= (_FEWEST_PERIODS - 1) * period:
        raise InputError(
            f"{model.wanted_days} days hold fewer than {_FEWEST_PERIODS} of these reports. Give "
            f"--days {_FEWEST_PERIODS * period} or more, and sample by NUTS."
        )
    if periods < _FEWEST_PERIODS or periods * period < WEEK:
        first_map = ", after a week that sets its first map" if model.seeding == "recent" else ""
        raise InputError(
            f"Too few dates: the {model.title} needs a week of reports, and at least "
            f"{_FEWEST_PERIODS}, to fit{first_map}. Give a longer series."
        )
    return int((period.ends(signal.indexes["date"][-1], -periods) - origin_of(signal)).days)


def first_fitted_date(model: CASUIR, counts: xr.Dataset) -> Any:
    """Return the first date whose cases are in the likelihood."""
    signal = next(iter(counts.values()))
    return origin_of(signal) + pd.Timedelta(days=_start_day(model, signal) + 1)


class MapCounts:
    """The latest counts of all regions, for a model whose map has been matched to them.

    Days count from the first that is fitted.

    Attributes
    ----------
    start, offset, days
        The date before the first fitted day, that day's index in the whole series, and the number
        of days fitted.
    whole, series
        For each region, all reports and those that are fitted.
    cases, recent, spread
        By region: all cases by the start, those of the week before it, and the share of the
        undiagnosed.
    late
        A mask of the regions with no report in that week, whose first later reports stand in.
    daily
        Each report shared evenly among its days, NaN where there is none. Shape (region, day).
    observed, starts, ends, present
        Each report's observed count, its first day, the day after its last, and 1 unless it is
        padding. Shape (region, report).
    settings
        Each parameter's prior or fixed value.
    levels
        The index of each day's infection rate.
    """

    def __init__(self, model: CASUIR, counts: xr.Dataset) -> None:
        self.signal = str(next(iter(counts.data_vars)))
        self.model = model
        self.period = period_of(counts)
        self.automaton = model.automaton(populations_of(counts))
        self.cells = self.automaton.cells
        self.whole = series_of(counts[self.signal])
        self.offset = _start_day(model, counts[self.signal]) + 1
        self.days = self.whole[0].last_day + 1 - self.offset
        self.start = self.whole[0].dates(self.offset - 1)
        self.series = [series.after(self.offset - 1) for series in self.whole]
        model.check_series(self.series, self.signal)
        daily = np.array([series.daily() for series in self.whole])
        self.daily, earlier = daily[:, self.offset :], daily[:, : self.offset]
        baselines = [s.baseline if (s.baseline_day or 0) < self.offset else 0 for s in self.whole]
        self.cases = np.nansum(earlier, axis=1) + baselines
        self.late = np.isnan(earlier[:, -WEEK:]).all(axis=1)
        self.recent = np.where(self.late, _first_week(self.daily), _first_week(earlier[:, -WEEK:]))
        self._check_first_map()
        populations = self.cells.populations
        self.spread, daily_cases = starting_point(
            model.seeding, self.recent, self.cases, populations
        )
        self.settings = model.settings_for(float(daily_cases))
        self.levels = weekly_levels(self.days, model.transmission == WALK)
        shape = (len(self.series), max(series.count.size for series in self.series))
        self.observed, self.present = np.zeros(shape), np.zeros(shape)
        self.starts, self.ends = np.zeros(shape, dtype=int), np.full(shape, self.period)
        for row, series in enumerate(self.series):
            filled = (row, slice(series.count.size))
            self.observed[filled], self.present[filled] = series.count, 1
            self.starts[filled] = series.start - self.offset
            self.ends[filled] = series.end + 1 - self.offset

    def _check_first_map(self) -> None:
        """Refuse counts that cannot place the undiagnosed, or that exceed a population."""
        if self.model.seeding == "cases" and not self.cases.any():
            raise InputError(
                f"No {self.signal} had been reported by {self.start:%Y-%m-%d}, so they cannot "
                "place the undiagnosed. Give --seeding recent."
            )
        totals = np.array([series.total for series in self.whole])
        if (above := np.flatnonzero(totals >= self.cells.populations)).size:
            raise InputError(
                f"There are more {self.signal} than people in "
                f"{listing(self.regions[index] for index in above)}. Check the populations, which "
                "must not be in thousands."
            )

    @property
    def regions(self) -> list[str]:
        """The regions, in the order of the counts."""
        return self.cells.map.regions

    @cached_property
    def dates(self) -> Any:
        """The dates that are fitted."""
        return pd.date_range(self.start, periods=self.days + 1)[1:]

    @cached_property
    def history(self) -> Array:
        """The cases of the `LOOK_BACK_DAYS` days before the start, shape (region, day).

        Gaps are interpolated, and days before a region's first report are like its first week.
        """
        daily = np.array([series.daily() for series in self.whole])
        wanted, history = np.arange(self.offset - LOOK_BACK_DAYS, self.offset), []
        for cases, first_week in zip(daily, _first_week(daily), strict=True):
            seen = np.flatnonzero(np.isfinite(cases))
            filled = np.interp(wanted, seen, cases[seen], first_week / WEEK) if seen.size else 0
            history.append(np.maximum(filled + 0 * wanted, 0))
        return np.array(history, dtype=float)

    @cached_property
    def national(self) -> Array:
        """The cases of all regions on each day, scaled up for regions that did not report."""
        shares = np.nansum(self.daily, axis=1) + 1e-9
        reporting = shares @ np.isfinite(self.daily) / shares.sum()
        seen = np.flatnonzero(reporting)
        totals = np.nansum(self.daily, axis=0)[seen] / reporting[seen]
        return np.asarray(np.interp(np.arange(self.days), seen, totals))

    def susceptible(self, *, latest: bool = False) -> float:
        """Return S/N at the start or, with `latest`, on the last day, going by reported cases.

        It is 1 − cases / population, averaged over the regions with weights that follow where the
        undiagnosed are.
        """
        if not self.model.depletion:
            return 1.0
        cases, weights = self.cases, self.spread
        if latest:
            cases = cases + np.nansum(self.daily, axis=1)
            weights = _first_week(self.daily[:, ::-1]) + self.spread
        return float(1 - np.average(cases / self.cells.populations, weights=weights))

    @property
    def first_map(self) -> dict[str, Any]:
        """The initial state by region, as coordinates that let `simulate` repeat a fitted run."""
        return {
            "region": np.array(self.regions, dtype=object),
            "cases": ("region", self.cases),
            "spread": ("region", self.spread),
            "population": ("region", self.cells.populations),
            "start": self.start.to_datetime64(),
        }

    @property
    def description(self) -> str:
        """A sentence on which days are fitted, and where the undiagnosed start."""
        placed = SEEDINGS[self.model.seeding]
        late = [self.regions[row] for row in np.flatnonzero(self.late)]
        stand_in = f" For {listing(late)}, with no report then, the first later week stands in."
        return (
            f"The automaton is fitted to the {self.days} days from {self.dates[0]:%Y-%m-%d} to "
            f"{self.dates[-1]:%Y-%m-%d}, and its undiagnosed start in proportion to {placed}."
        ) + (stand_in if late and self.model.seeding == "recent" else "")
