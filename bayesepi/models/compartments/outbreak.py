"""A compartmental model joined to the counts of the regions that are fitted together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import populations_of, region_names
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, listing
from bayesepi.models.compartments.base import MOST_STEPS, Compartmental
from bayesepi.models.compartments.declaration import SEED, Setting
from bayesepi.models.compartments.plan import Plan
from bayesepi.models.compartments.settings import CONSTANT, WALK
from bayesepi.models.priors import Prior
from bayesepi.models.usable import FEWEST_REPORTS, check_series, usable_series
from bayesepi.solvers.schedule import NO_ROUTES, Routes

# Reports a period that are always expected, so that a stray one is possible.
FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Reports:
    """Every figure of an outbreak along one axis, by region and then by signal.

    `of_cell` is over the solver's (region, tally, day), and gives the report that includes each
    cell, or the number of reports if none does.
    """

    figures: Array
    periods: Array
    region: Array
    signal: Array
    of_cell: Array

    def sums(self, tallies: Array) -> Array:
        """The solver's tallies summed into reports."""
        return np.bincount(self.of_cell.ravel(), tallies.ravel(), self.figures.size + 1)[:-1]

    def spread(self, by_report: Array) -> Array:
        """The transpose of `sums`."""
        return np.asarray(np.append(by_report, 0)[self.of_cell])


class Outbreak:
    """One region, or several that are pooled or coupled. `series` is by region, then signal."""

    def __init__(
        self, model: Compartmental, counts: xr.Dataset, series: Mapping[str, Mapping[str, Series]]
    ) -> None:
        self.model, self.regions = model, tuple(series)
        self.observed = {signal: model.observed_as(signal) for signal in map(str, counts.data_vars)}
        self.main = next(iter(self.observed))
        dates = counts.indexes["date"]
        self.first_date, self.last_day = dates[0], (dates[-1] - dates[0]).days
        self.dates = dates
        self.series = {region: dict(own) for region, own in series.items()}
        self.populations = model.populations(self.regions, populations_of(counts))
        self._check_totals()
        constants = {name: np.full(len(series), value) for name, value in model.fixed.items()}
        constants |= model.local_constants(self.regions, self.populations, self.first_date)
        starts = self._starts(constants)
        routes = NO_ROUTES
        if model.coupled:
            routes = Routes.of_matrix(model.travel_shares(self.regions, self.populations))
        self.plan: Plan = Plan(
            equations=model.equations(tuple(self.observed.values())),
            regions=self.regions,
            first_date=self.first_date,
            constants=constants,
            starts=starts,
            changes=self._changes(),
            lags=model.lags(self.regions),
            method=model.solver,
            steps_per_day=model.steps_per_day,
            routes=routes,
            shares=model.all_shares,
        )
        if (
            model.transmission != WALK
            and (idle := self.change_dates[~self.live_changes.any(axis=0)]).size
        ):
            raise InputError(
                f"Transmission is to change on {idle[0]:%Y-%m-%d}, which is not after the first "
                f"case in {listing(self.regions, 3)}. Give a later date, or leave that region out."
            )

    def offset(self, series: Series) -> int:
        """What turns the plan's day numbers into the series' own."""
        return int((self.first_date - series.origin).days)

    def use_steps(self, steps_per_day: int) -> None:
        """Run with so many steps from now on."""
        self.plan = replace(self.plan, steps_per_day=steps_per_day)

    def refine(self) -> bool:
        """Halve the step, if the solver allows that and it is not yet at its finest."""
        able = self.plan.method == "rk4" and 2 * self.plan.steps_per_day <= MOST_STEPS
        self.use_steps(self.plan.steps_per_day * (1 + able))
        return able

    def _check_totals(self) -> None:
        for population, (region, own) in zip(self.populations, self.series.items(), strict=True):
            for signal, series in own.items():
                if series.total > population:
                    raise InputError(
                        f"{region} has {series.total:,.0f} {signal}, more than its population of "
                        f"{population:,.0f}. Give the population in people, not thousands, and "
                        "check that running totals were not read as new counts (--kind)."
                    )

    def _starts(self, constants: dict[str, Array]) -> Array:
        """The day of each initial state. If reported totals are that state, they are not fitted."""
        mains = [own[self.main] for own in self.series.values()]
        if self.model.starts_from_totals:
            running = [series.totals() for series in mains]
            known = int(np.concatenate([days[totals > 0] for days, totals in running]).min())
            start = known - self.offset(mains[0])
            for own in self.series.values():
                own |= {
                    name: series.after(start + self.offset(series)) for name, series in own.items()
                }
            if not any(own[self.main].count.size for own in self.series.values()):
                raise InputError(
                    f"The {self.model.title} starts from the first {self.main} reported, and no "
                    "report follows them. Give a longer series."
                )
            constants[SEED] = np.array(
                [totals[days <= known].max(initial=0) for days, totals in running]
            )
            return np.full(len(mains), start)
        firsts = self._first_cases
        if self.model.coupled:
            firsts = np.full_like(firsts, firsts.min())
        return np.asarray(firsts - 1 - self.model.declaration.lead_in)

    @cached_property
    def _first_cases(self) -> Array:
        def first(own: Sequence[Series]) -> int:
            days = [
                int(series.start[0] if series.baseline else series.first_case_day)
                - self.offset(series)
                for series in own
                if series.total and series.count.size
            ]
            return min(days, default=own[0].first_case_day - self.offset(own[0]))

        return np.array([first(list(own.values())) for own in self.series.values()])

    def _changes(self) -> Array:
        """A walk's weeks are counted back from the last date, and the first is at least a week."""
        transmission = self.model.transmission
        if transmission == WALK:
            return np.arange(self.last_day - 6, 6, -7)[::-1]
        dates = pd.DatetimeIndex([] if transmission == CONSTANT else list(transmission))
        if (outside := dates[(dates <= self.dates[0]) | (dates > self.dates[-1])]).size:
            raise InputError(
                f"Transmission is to change on {outside[0]:%Y-%m-%d}, but the counts run from "
                f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}. Give a date between them. "
                "A change still to come is a scenario."
            )
        return np.asarray((dates - self.first_date).days, dtype=int)

    @property
    def change_dates(self) -> Any:
        """The first date of each level of transmission but the first."""
        return self.first_date + pd.to_timedelta(self.plan.changes, unit="D")

    @cached_property
    def live_changes(self) -> Array:
        """Over (region, change): whether it comes after the region's first reports."""
        settling = 7 if self.model.transmission == WALK else 1
        return np.asarray(self.plan.changes >= self._first_cases[:, None] + settling)

    @cached_property
    def settings(self) -> list[dict[str, Setting]]:
        """Each region's priors and fixed values, for the parameters that the fit uses."""
        declared = {*self.model.declaration.parameters, SEED}
        unused = declared - set(self.plan.equations.coefficients)
        found = []
        for index, own in enumerate(self.series.values()):
            settings = self.model.settings_for({self.observed[s]: own[s] for s in own})
            fixed = {name: float(values[index]) for name, values in self.plan.constants.items()}
            found.append({k: fixed.get(k, v) for k, v in settings.items() if k not in unused})
        return found

    def priors(self, index: int) -> dict[str, Prior]:
        """A region's priors. A shared parameter has those of the largest outbreak."""
        largest = int(np.argmax([own[self.main].total for own in self.series.values()]))
        settings = {
            name: self.settings[index if self.is_regional(name) else largest][name]
            for name in self.settings[index]
        }
        return {name: prior for name, prior in settings.items() if isinstance(prior, Prior)}

    @cached_property
    def free(self) -> list[str]:
        """The coefficients of the equations that have priors."""
        return [name for name in self.priors(0) if name in self.plan.equations.coefficients]

    def is_regional(self, name: str) -> bool:
        """Whether each region has its own value of a parameter."""
        regional = (SEED, *(self.model.declaration.regional or ()))
        # Gaussian errors have the scale of the counts.
        own = name in regional or name.startswith("noise_sd")
        return own or len(self.regions) == 1 or not (self.model.pooled or self.model.coupled)

    @cached_property
    def reports(self) -> Reports:
        """The figures, laid against the solver's days."""
        plan, columns, count = self.plan, [], 0
        shape = (len(self.regions), len(self.observed) + 1, self.last_day - plan.first)
        of_cell = np.full(shape, -1)
        for region, own in enumerate(self.series.values()):
            for signal, series in enumerate(own.values()):
                size = series.count.size
                days = np.arange(plan.first + 1, self.last_day + 1)
                days += self.offset(series) + plan.lags[region]
                if size:
                    window = np.minimum(np.searchsorted(series.end, days), size - 1)
                    inside = (series.start[window] <= days) & (days <= series.end[window])
                    of_cell[region, signal] = np.where(inside, count + window, -1)
                columns.append((series.count, series.periods, [region] * size, [signal] * size))
                count += size
        figures, periods, regions, signals = map(np.concatenate, zip(*columns, strict=True))
        of_cell[of_cell < 0] = count
        return Reports(figures, periods, regions.astype(int), signals.astype(int), of_cell)


def outbreaks(
    model: Compartmental, counts: xr.Dataset, *, joint: bool | None = None
) -> list[Outbreak]:
    """The groups of regions that are fitted together. `counts` holds just the signals to fit."""
    signals = list(map(str, counts.data_vars))
    usable = [series.region for series in usable_series(counts, signals[0])]
    if model.coupled and (short := [name for name in region_names(counts) if name not in usable]):
        raise InputError(
            f"Regions joined by travel each need {FEWEST_REPORTS} reports, and {listing(short)} "
            "has fewer. Leave it out of both the counts and the travel matrix."
        )
    counts = counts.sel(region=usable)
    by_signal = {signal: series_of(counts[signal]) for signal in signals}
    for signal, group in by_signal.items():
        check_series(group, signal, model.errors, weekday=model.weekday, main=signal == signals[0])
    series = {
        region: {signal: group[index] for signal, group in by_signal.items()}
        for index, region in enumerate(usable)
    }
    model = model.settled(counts)
    if model.coupled or (model.pooled if joint is None else joint):
        return [Outbreak(model, counts, series)]
    model.populations(usable, populations_of(counts))
    return [Outbreak(model, counts, {region: series[region]}) for region in usable]
