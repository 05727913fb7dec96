"""A compartmental model joined to the counts of the regions that are fitted together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.effects import walks
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.joint import Joint
from bayesepi.core.reporting import Row
from bayesepi.core.streams.model import known_by_day
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import POPULATION, Observation
from bayesepi.core.validation import FEWEST_REPORTS, fittable_series, refuse_above_population
from bayesepi.counts.dataset import populations_of, region_names
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, listing
from bayesepi.models.compartments import default_priors, wiring
from bayesepi.models.compartments.declaration import PREVALENCE, SEED
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.plan import EFFECTS, Plan
from bayesepi.models.compartments.settings import MOST_STEPS
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.probability.algebra import Algebra, joined
from bayesepi.probability.parameters import STANDARD_NORMAL, Parameters, Values
from bayesepi.probability.priors import NORMAL_SCALES, Prior, Setting
from bayesepi.solvers.solver import Solver

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# A level gives the first infected directly, so the model need only fill any latent compartments.
_LEAD_IN_OF_A_LEVEL = 3


class Outbreak(Joint["Compartmental"]):
    """One region, or several that are fitted together. `series` is by region, then signal."""

    def __init__(
        self,
        model: Compartmental,
        counts: xr.Dataset,
        series: Mapping[str, Mapping[str, Series]],
    ) -> None:
        self.model, self.regions = model, tuple(series)
        self.streams = {k: model.streams.get(k, PLAIN_COUNTS) for k in series[self.regions[0]]}
        # What the equations tally for each signal.
        self.observed = {signal: model.observed_as(signal) for signal in self.streams}
        self.main = next(iter(self.observed))
        dates = counts.indexes["date"]
        self.first_date, self.last_day = dates[0], (dates[-1] - dates[0]).days
        self.dates, self.counts = dates, counts.sel(region=list(series))
        self.series = {region: dict(by_signal) for region, by_signal in series.items()}
        self.populations = model.populations(self.regions, populations_of(counts))
        self._check_totals()
        constants = model.constants(self.regions, self.populations, self.first_date)
        self.plan: Plan = Plan(
            model=model,
            starts=self._starts(constants),
            routes=model.routes(self.regions, self.populations),
            equations=model.equations(tuple(self.observed.values()), regions=len(self.regions)),
            regions=self.regions,
            first_date=self.first_date,
            constants=constants,
            changes=self._changes(),
            steps_per_day=model.steps_per_day,
        )
        super().__init__(model, self._rows(), self.last_day - self.plan.first)
        self.regions_independent = not model.interacting
        moving = min(self.days, self.last_day + 1)
        walk = WeeklyWalk(self.days, moving, steps=math.ceil((self.last_day + 1) / 7))
        self.effects = EffectSum(model.effects, self.regions, dates[-1], walk, model.priors)
        self.plan = replace(self.plan, effect_days=self.days * bool(self.effects))
        self.observation: Observation | None = None
        if model.streams:
            names = model.stream_names(self.streams)
            self.observation = Observation(self.streams, names, walk, model.priors)
        self.settings = self._settings()
        model.refuse_unused_priors(self.observation, self.settings[0])
        idle = self.change_dates[~self.live_changes.any(axis=0)]
        if idle.size and model.transmission != WALK:
            raise InputError(
                f"Transmission is to change on {idle[0]:%Y-%m-%d}, which is not after the first "
                f"case in {listing(self.regions, 3)}. Give a later date, or leave that region out."
            )

    def _rows(self) -> list[Row]:
        """By region, and then by signal."""
        by_signal, lags = [], self.model.lags(self.regions)
        for signal, stream in self.streams.items():
            group = [own[signal] for own in self.series.values()]
            known, suffix = (
                known_by_day(self.counts, signal, stream, group),
                self.model.suffix_of(signal),
            )
            first_days = [self.plan.first + 1 + self.offset(one) for one in group] + lags
            by_signal.append(
                [
                    Row(signal, series, int(first_day), suffix, stream=stream, known=its_known)
                    for series, first_day, its_known in zip(group, first_days, known, strict=True)
                ]
            )
        return [row for rows in zip(*by_signal, strict=True) for row in rows]

    def is_tallied(self, signal: str) -> bool:
        """Whether a signal's means are just the counts that the equations tally for it."""
        if not self.model.streams:
            return True
        return wiring.is_tallied(self.streams[signal], self.model.declaration)

    @property
    def delay(self) -> tuple[float, ...] | None:
        """Where there are streams, the model's delay comes before them."""
        return None if self.model.streams else super().delay

    def offset(self, series: Series) -> int:
        """What turns the plan's day numbers into the series' own."""
        return int((self.first_date - series.origin).days)

    def use_steps(self, steps_per_day: int) -> None:
        """Run with so many steps from now on."""
        self.plan = replace(self.plan, steps_per_day=steps_per_day)

    def refine(self) -> bool:
        """Halve the step, if the solver allows that and it is not yet at its finest."""
        if able := self.model.solver == "rk4" and 2 * self.plan.steps_per_day <= MOST_STEPS:
            self.use_steps(2 * self.plan.steps_per_day)
        return able

    def _check_totals(self) -> None:
        for population, region in zip(self.populations, self.regions, strict=True):
            for signal, series in self.series[region].items():
                stream = self.streams[signal]
                if stream.kind == "level" and series.count.max(initial=0) > population:
                    raise InputError(
                        f"{signal} reaches {series.count.max():,.0f} in {region}, more than its "
                        f"population of {population:,.0f}. Give the population in people."
                    )
                if stream.counts_events:
                    refuse_above_population(series, signal, population)

    def _starts(self, constants: dict[str, Array]) -> Array:
        """The day of each initial state. If reported totals are that state, they are not fitted."""
        mains = [by_signal[self.main] for by_signal in self.series.values()]
        if self.model.starts_from_totals:
            running = [series.totals() for series in mains]
            known = int(np.concatenate([days[totals > 0] for days, totals in running]).min())
            start = known - self.offset(mains[0])
            for by_signal in self.series.values():
                for signal, series in by_signal.items():
                    by_signal[signal] = series.after(start + self.offset(series))
            if not any(by_signal[self.main].count.size for by_signal in self.series.values()):
                raise InputError(
                    f"The {self.model.title} starts from the first {self.main} reported, and no "
                    "report follows them. Give a longer series."
                )
            seeds = [totals[days <= known].max(initial=0) for days, totals in running]
            constants[SEED] = np.array(seeds)
            return np.full(len(mains), start)
        firsts = self._first_cases
        if self.model.interacting:
            firsts = np.full_like(firsts, firsts.min())
        declaration = self.model.declaration
        lead_in = declaration.lead_in
        seen = self.observed[self.main]
        compartment = declaration.observed[seen].flow if seen in declaration.observed else seen
        is_usual = lead_in == type(declaration).lead_in
        if seen == PREVALENCE or (is_usual and compartment in declaration.infected):
            lead_in = min(lead_in, _LEAD_IN_OF_A_LEVEL * (len(declaration.infected) > 1))
        return np.asarray(firsts - 1 - lead_in)

    @cached_property
    def _first_cases(self) -> Array:
        def first(signals: Sequence[Series]) -> int:
            days = [
                int(series.start[0] if series.baseline else series.first_case_day)
                - self.offset(series)
                for series in signals
                if series.total and series.count.size
            ]
            return min(days, default=signals[0].first_case_day - self.offset(signals[0]))

        return np.array([first(list(by_signal.values())) for by_signal in self.series.values()])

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

    def _settings(self) -> list[dict[str, Setting]]:
        """Each region's priors and fixed values, for the parameters that the fit uses."""
        declared = {*self.model.declaration.parameters, SEED}
        unused = declared - set(self.plan.equations.coefficients)
        by_region = []
        for index, region in enumerate(self.regions):
            rows = {row.signal: row for row in self.rows if row.series.region == region}
            defaults = default_priors.of_region(
                self.model, rows, self.observation, self.populations[index]
            )
            settings = self.model.with_own_priors(defaults)
            fixed = {name: float(values[index]) for name, values in self.plan.constants.items()}
            by_region.append({k: fixed.get(k, v) for k, v in settings.items() if k not in unused})
        # A shared parameter has the prior of the largest outbreak.
        totals = [by_signal[self.main].total for by_signal in self.series.values()]
        largest = by_region[int(np.argmax(totals))]
        priors = {name: value for name, value in largest.items() if isinstance(value, Prior)}
        shared = {name: prior for name, prior in priors.items() if not self.is_regional(name)}
        return [settings | shared for settings in by_region]

    @cached_property
    def free(self) -> list[str]:
        """The coefficients of the equations that have priors."""
        coefficients = self.plan.equations.coefficients
        return [name for name in self.priors[self.regions[0]] if name in coefficients]

    @property
    def of_streams(self) -> list[str]:
        """The streams' parameters on which the means depend, each one number for a region."""
        return self.observation.scalars if self.observation else []

    def is_regional(self, name: str) -> bool:
        """Whether each region has its own value of a parameter."""
        if name in self.effects.settings:
            return False
        if name == "reported_share" and self.model.shares_reporting and len(self.regions) > 1:
            return False
        regional = (
            *([] if self.model.contacts else [SEED]),
            *(self.model.declaration.regional or ()),
        )
        # Gaussian errors have the scale of the counts, and each region's streams are its own.
        differs = name in (*regional, *self.of_streams) or name.startswith("noise_sd")
        return differs or len(self.regions) == 1 or self.model.regions_apart

    def declare(self, parameters: Parameters) -> None:
        pools = self.model.pooled and len(self.regions) > 1
        pooled = set(self.model.declaration.regional or ()) - {SEED} if pools else set()
        for name, first in self.settings[0].items():
            if name in self.of_streams or name in self.effects.settings:
                continue
            if isinstance(first, Prior) and not self.is_regional(name):
                parameters.add(name, first)
            elif isinstance(first, Prior) and name in pooled and first.family in NORMAL_SCALES:
                # Regions are expected to differ by half as much as the prior is uncertain.
                parameters.add_pooled(name, first, Prior.around(first.values[1] / 2, 0.5))
            else:
                parameters.add(name, [settings[name] for settings in self.settings], ("region",))

        self.effects.declare(parameters)
        if self.observation:
            self.observation.declare(parameters, self.settings)

        def step_prior(p: Values, xp: Algebra) -> tuple[Tensor, Tensor]:
            # A change before a region's first reports does nothing, and is standard Normal.
            return 0.0, 1 + self.live_changes * (parameters.spread(p, "transmission_sd", 2) - 1)

        if self.plan.changes.size:
            parameters.coords["change"] = self.change_dates
            parameters.add(STEPS, STANDARD_NORMAL, ("region", "change"), step_prior)

    def tallies(
        self, solver: Solver, p: Values, levels: Tensor, xp: Algebra, *more: Array
    ) -> Tensor:
        """A solver's, given the log of transmission after each change, and `more` coefficients."""
        parameters = {name: self.parameters.spread(p, name, 1) for name in self.free}
        parameters[CHANGE] = np.zeros((len(self.regions), 0)) if levels is None else levels
        if self.effects:
            shaped = self.effects.shaped(p, self.parameters.dims)
            parameters[EFFECTS] = self.effects.log_factor(shaped, xp)
        values = joined([self.plan.values(parameters, xp), *more], xp)
        return xp.kernel(solver.source, values, self.plan.schedule(self.last_day).packed, 3)

    def reported(self, tallies: Tensor, ahead: int = 0) -> Tensor:
        """The tallies over (row, day), without the last, which is of new infections."""
        shape = (*tuple(tallies.shape)[:-3], len(self.rows), self.days + ahead)
        return tallies[..., :-1, :].reshape(shape)

    def daily_means(self, tallies: Tensor, p: Values, xp: Algebra, ahead: int = 0) -> Tensor:
        """Each row's means over (row, day): its tallies, seen through its stream if it has one.

        The tallies cover the fitted days and so many `ahead`.
        """
        if not self.observation:
            return self.reported(tallies, ahead)
        days = self.days + ahead
        if delay := self.model.reporting_delay:
            tallies = tallies @ delays.matrix(delay, days)
        shaped = {name: p[name][..., None] for name in self.of_streams}
        shaped |= {f"{name}_steps": p[f"{name}_steps"] for name in self.observation.walks}
        shaped[POPULATION] = self.populations[:, None]
        signals = list(self.observed)
        daily = self.observation.expected(
            lambda signal: tallies[..., signals.index(signal), :], shaped, days, xp
        )
        by_region = joined(list(map(daily, signals)), xp)
        return by_region.reshape((*tuple(by_region.shape)[:-2], len(self.rows), days))

    def events(self, p: Values, xp: Algebra) -> Tensor:
        levels = walks.at_knots(p[STEPS] * self.live_changes) if STEPS in p else None
        return self.daily_means(self.tallies(self.plan.equations.solver, p, levels, xp), p, xp)

    def report_sums(self, tallies: Array) -> Array:
        """The solver's tallies summed into reports, as the point estimator sees them."""
        return np.asarray(self.reporting.sums(self.reporting.daily(self.reported(tallies))))

    def over_tallies(self, by_report: Array) -> Array:
        """The transpose of `report_sums`."""
        reporting = self.reporting
        tallies = np.zeros((len(self.regions), len(self.observed) + 1, self.days))
        by_day = np.append(by_report, 0)[reporting.report_of_day].reshape(tallies[:, :-1].shape)
        tallies[:, :-1] = by_day if reporting.delay is None else by_day @ reporting.delay.T
        return tallies


def outbreaks(
    model: Compartmental, counts: xr.Dataset, *, together: bool | None = None
) -> list[Outbreak]:
    """The groups of regions that are fitted together. `counts` holds just the signals to fit."""
    model = model.settled(counts)
    counts = counts.drop_vars(set(model.leading) - set(model.auxiliary), errors="ignore")
    signals = [str(name) for name in counts.data_vars if name not in model.auxiliary]
    regions = [series.region for series in fittable_series(counts, signals[0])]
    if model.interacting and (
        short := [name for name in region_names(counts) if name not in regions]
    ):
        raise InputError(
            f"Regions joined by travel or contacts each need {FEWEST_REPORTS} reports, and "
            f"{listing(short)} has fewer. Leave it out of both the counts and any travel matrix."
        )
    counts = counts.sel(region=regions)
    by_signal = {signal: series_of(counts[signal]) for signal in signals}
    for signal, group in by_signal.items():
        stream = model.streams.get(signal, PLAIN_COUNTS)
        model.check_series(group, signal, main=signal == signals[0], stream=stream)
    series = {
        region: {signal: group[index] for signal, group in by_signal.items()}
        for index, region in enumerate(regions)
    }
    if model.interacting or model.effects or (model.pooled if together is None else together):
        return [Outbreak(model, counts, series)]
    # So that one error names every region without a population.
    model.populations(regions, populations_of(counts))
    return [Outbreak(model, counts, {region: series[region]}) for region in regions]
