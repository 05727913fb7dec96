"""A compartmental model joined to the counts of the regions that are fitted together.

An `Outbreak` declares the parameters and their priors, and turns their values into each signal's
daily means by solving the equations. Days are numbered from the counts' first date.

A tally is a daily total that the solver integrates: one for each signal, and last the new
infections. A row is one signal in one region. A signal is a level if it counts the people who are
present, and not events. A stream is the model of how a signal follows from a tally.
"""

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
# The sd of the log of the sd by which pooled regions differ.
_POOLING_SD_LOG_SD = 0.5


class Outbreak(Joint["Compartmental"]):
    """The joint distribution of the parameters and reports of one region, or of several together.

    Attributes
    ----------
    series
        The reports, by region and then by signal.
    streams
        Each fitted signal's stream.
    observed
        For each fitted signal, the name of what the equations tally for it.
    main
        The first signal.
    first_date, last_day
        The counts' first date, which is day 0, and the day of their last date.
    populations
        Shape (region,).
    plan
        What the solver needs besides the parameters.
    effects
        The sum of the effects on log transmission.
    observation
        The streams' joint model, or None if the tallies are themselves the daily means.
    settings
        For each region, the priors and fixed values by name.
    """

    def __init__(
        self,
        model: Compartmental,
        counts: xr.Dataset,
        series: Mapping[str, Mapping[str, Series]],
    ) -> None:
        self.model = model
        self.regions = tuple(series)
        signals = series[self.regions[0]]
        self.streams = {signal: model.streams.get(signal, PLAIN_COUNTS) for signal in signals}
        self.observed = {signal: model.observed_as(signal) for signal in self.streams}
        self.main = next(iter(self.observed))
        dates = counts.indexes["date"]
        self.dates = dates
        self.first_date = dates[0]
        self.last_day = (dates[-1] - dates[0]).days
        self.counts = counts.sel(region=list(series))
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
        # The walks of effects and streams move over the counts' days, and not in the lead-in.
        moving_days = min(self.days, self.last_day + 1)
        walk = WeeklyWalk(self.days, moving_days, steps=math.ceil((self.last_day + 1) / 7))
        self.effects = EffectSum(model.effects, self.regions, dates[-1], walk, model.priors)
        self.plan = replace(self.plan, effect_days=self.days if self.effects else 0)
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
        """The likelihood's rows: one for each signal of each region, ordered by region."""
        lags = self.model.lags(self.regions)
        by_signal = []
        for signal, stream in self.streams.items():
            group = [of_region[signal] for of_region in self.series.values()]
            known = known_by_day(self.counts, signal, stream, group)
            suffix = self.model.suffix_of(signal)
            first_days = [self.plan.first + 1 + self.offset(series) for series in group] + lags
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
        """The reporting delay still to apply to the daily means. Streams apply it beforehand."""
        return None if self.model.streams else super().delay

    def offset(self, series: Series) -> int:
        """The days to add to one of the plan's day numbers to get the series' day number."""
        return int((self.first_date - series.origin).days)

    def use_steps(self, steps_per_day: int) -> None:
        """Set the solver's number of steps a day for all later runs."""
        self.plan = replace(self.plan, steps_per_day=steps_per_day)

    def refine(self) -> bool:
        """Halve the solver's step, and return whether that was possible.

        A Runge–Kutta step can be halved until there are `MOST_STEPS` a day. An Euler step is never
        halved, because its length is part of the model.
        """
        if can_refine := self.model.solver == "rk4" and 2 * self.plan.steps_per_day <= MOST_STEPS:
            self.use_steps(2 * self.plan.steps_per_day)
        return can_refine

    def _check_totals(self) -> None:
        """Refuse counts that are too large for their region's population."""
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
        """The day of each region's initial state, shape (region,).

        It is the first case's day − 1 − the declaration's `lead_in`. If the main signal is the
        reported prevalence, or an infected compartment under the default `lead_in`, the lead-in is
        at most `_LEAD_IN_OF_A_LEVEL` days, and 0 if there is only one infected compartment. Regions
        that infect each other start together.

        A model that starts from reported totals has no lead-in, and writes them to `constants`.
        """
        if self.model.starts_from_totals:
            return self._start_from_totals(constants)
        first_cases = self._first_cases
        if self.model.interacting:
            first_cases = np.full_like(first_cases, first_cases.min())
        declaration = self.model.declaration
        lead_in = declaration.lead_in
        source = self.observed[self.main]
        counted = declaration.observed[source].flow if source in declaration.observed else source
        is_default = lead_in == type(declaration).lead_in
        if source == PREVALENCE or (is_default and counted in declaration.infected):
            has_latent_stage = len(declaration.infected) > 1
            lead_in = min(lead_in, _LEAD_IN_OF_A_LEVEL if has_latent_stage else 0)
        return np.asarray(first_cases - 1 - lead_in)

    def _start_from_totals(self, constants: dict[str, Array]) -> Array:
        """Start all regions on the first day with a positive total, and return it for each.

        The totals on that day become the initial infected in `constants`. As they are the initial
        state they are not fitted, so `series` is cut to the days after them.
        """
        mains = [by_signal[self.main] for by_signal in self.series.values()]
        running = [series.totals() for series in mains]
        first_known = int(np.concatenate([days[totals > 0] for days, totals in running]).min())
        start = first_known - self.offset(mains[0])
        for by_signal in self.series.values():
            for signal, series in by_signal.items():
                by_signal[signal] = series.after(start + self.offset(series))
        if not any(by_signal[self.main].count.size for by_signal in self.series.values()):
            raise InputError(
                f"The {self.model.title} starts from the first {self.main} reported, and no "
                "report follows them. Give a longer series."
            )
        seeds = [totals[days <= first_known].max(initial=0) for days, totals in running]
        constants[SEED] = np.array(seeds)
        return np.full(len(mains), start)

    @cached_property
    def _first_cases(self) -> Array:
        """The day of each region's first case in any signal, shape (region,).

        For a series that opens with a total of earlier cases, it is the first day reported.
        """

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
        """The days on which transmission takes a step, shape (change,).

        A random walk's weeks are counted back from the last date, and the stretch before its first
        step is at least a week.
        """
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
        """The dates on which transmission takes a step."""
        return self.first_date + pd.to_timedelta(self.plan.changes, unit="D")

    @cached_property
    def live_changes(self) -> Array:
        """Whether each change acts in each region, shape (region, change).

        It does if it comes after the region's first case, and for a random walk a week after.
        """
        least_gap = 7 if self.model.transmission == WALK else 1
        return np.asarray(self.plan.changes >= self._first_cases[:, None] + least_gap)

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
            by_region.append(
                {
                    name: fixed.get(name, setting)
                    for name, setting in settings.items()
                    if name not in unused
                }
            )
        # A shared parameter has the prior of the largest outbreak.
        totals = [by_signal[self.main].total for by_signal in self.series.values()]
        largest = by_region[int(np.argmax(totals))]
        priors = {name: value for name, value in largest.items() if isinstance(value, Prior)}
        shared = {name: prior for name, prior in priors.items() if not self.is_regional(name)}
        return [settings | shared for settings in by_region]

    @cached_property
    def free(self) -> list[str]:
        """The names of the equations' coefficients that have priors, and so are estimated."""
        coefficients = self.plan.equations.coefficients
        return [name for name in self.priors[self.regions[0]] if name in coefficients]

    @property
    def of_streams(self) -> list[str]:
        """The names of the streams' scalar parameters that affect the means. Each is regional."""
        return self.observation.scalars if self.observation else []

    def is_regional(self, name: str) -> bool:
        """Whether each region has its own value of a parameter."""
        if name in self.effects.settings:
            return False
        if name == "reported_share" and self.model.shares_reporting and len(self.regions) > 1:
            return False
        regional = list(self.model.declaration.regional or ())
        if not self.model.contacts:
            # Bands of age share one number of first infected.
            regional.append(SEED)
        # Gaussian errors have the scale of the counts, and each region's streams are its own.
        differs = name in (*regional, *self.of_streams) or name.startswith("noise_sd")
        return differs or len(self.regions) == 1 or self.model.regions_apart

    def declare(self, parameters: Parameters) -> None:
        """Add the parameters: shared, pooled or regional ones, effects, streams and steps."""
        pools = self.model.pooled and len(self.regions) > 1
        pooled = set(self.model.declaration.regional or ()) - {SEED} if pools else set()
        for name, setting in self.settings[0].items():
            if name in self.of_streams or name in self.effects.settings:
                continue
            if isinstance(setting, Prior) and not self.is_regional(name):
                parameters.add(name, setting)
            elif isinstance(setting, Prior) and name in pooled and setting.family in NORMAL_SCALES:
                # Regions are expected to differ by half as much as the prior is uncertain.
                parameters.add_pooled(
                    name, setting, Prior.around(setting.values[1] / 2, _POOLING_SD_LOG_SD)
                )
            else:
                parameters.add(name, [settings[name] for settings in self.settings], ("region",))

        self.effects.declare(parameters)
        if self.observation:
            self.observation.declare(parameters, self.settings)

        def step_prior(p: Values, xp: Algebra) -> tuple[Tensor, Tensor]:
            """The mean and sd of the steps in log transmission: Normal(0, transmission_sd)."""
            # A step that is not among the `live_changes` does nothing, and is standard Normal.
            return 0.0, 1 + self.live_changes * (
                parameters.with_trailing_axes(p, "transmission_sd", 2) - 1
            )

        if self.plan.changes.size:
            parameters.coords["change"] = self.change_dates
            parameters.add(STEPS, STANDARD_NORMAL, ("region", "change"), step_prior)

    def tallies(
        self, solver: Solver, p: Values, log_changes: Tensor, xp: Algebra, *extra: Array
    ) -> Tensor:
        """Solve the equations at parameters `p`. The result has shape (…, region, tally, day).

        `log_changes` is the log of transmission over its first value after each change, shape
        (…, region, change), or None if there are no changes. `extra` are any coefficients that
        `solver` takes after those of the equations.
        """
        parameters = {name: self.parameters.with_trailing_axes(p, name, 1) for name in self.free}
        parameters[CHANGE] = (
            np.zeros((len(self.regions), 0)) if log_changes is None else log_changes
        )
        if self.effects:
            shaped = self.effects.shaped(p, self.parameters.dims)
            parameters[EFFECTS] = self.effects.log_factor(shaped, xp)
        values = joined([self.plan.values(parameters, xp), *extra], xp)
        # The last argument is the number of axes of one run's tallies.
        return xp.kernel(solver.source, values, self.plan.schedule(self.last_day).packed, 3)

    def reported(self, tallies: Tensor, ahead: int = 0) -> Tensor:
        """The signals' tallies, shape (…, row, day). The last tally, of infections, is dropped."""
        shape = (*tuple(tallies.shape)[:-3], len(self.rows), self.days + ahead)
        return tallies[..., :-1, :].reshape(shape)

    def daily_means(self, tallies: Tensor, p: Values, xp: Algebra, ahead: int = 0) -> Tensor:
        """Each row's daily means, shape (…, row, day): its tallies, passed through any stream.

        `tallies` has shape (…, region, tally, day), and covers the fitted days and `ahead` more.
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
        """Each row's daily means at the parameters `p`, shape (…, row, day)."""
        log_changes = walks.at_knots(p[STEPS] * self.live_changes) if STEPS in p else None
        return self.daily_means(self.tallies(self.plan.equations.solver, p, log_changes, xp), p, xp)

    def report_sums(self, tallies: Array) -> Array:
        """Tallies of shape (region, tally, day), delayed and summed into reports: shape (report,).

        This linear map is how the point estimator sees plain counts.
        """
        return np.asarray(self.reporting.sums(self.reporting.daily(self.reported(tallies))))

    def over_tallies(self, by_report: Array) -> Array:
        """The transpose of `report_sums`, which carries a gradient back to the tallies.

        `by_report` has shape (report,), and the result (region, tally, day).
        """
        reporting = self.reporting
        tallies = np.zeros((len(self.regions), len(self.observed) + 1, self.days))
        # The appended zero is for the days that no report covers.
        by_day = np.append(by_report, 0)[reporting.report_of_day].reshape(tallies[:, :-1].shape)
        tallies[:, :-1] = by_day if reporting.delay is None else by_day @ reporting.delay.T
        return tallies


def outbreaks(
    model: Compartmental, counts: xr.Dataset, *, together: bool | None = None
) -> list[Outbreak]:
    """An `Outbreak` for each group of regions that is fitted together.

    `counts` holds just the signals to fit. Travel, contacts and effects always join all regions.
    Otherwise `together` decides, which by default is whether the model is pooled.
    """
    model = model.settled(counts)
    counts = counts.drop_vars(set(model.leading) - set(model.auxiliary), errors="ignore")
    signals = [str(name) for name in counts.data_vars if name not in model.auxiliary]
    regions = [series.region for series in fittable_series(counts, signals[0])]
    short = [name for name in region_names(counts) if name not in regions]
    if model.interacting and short:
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
    if together is None:
        together = model.pooled
    if model.interacting or model.effects or together:
        return [Outbreak(model, counts, series)]
    # Checked for all regions at once, so that one error names every region without a population.
    model.populations(regions, populations_of(counts))
    return [Outbreak(model, counts, {region: series[region]}) for region in regions]
