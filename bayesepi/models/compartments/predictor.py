"""What a compartmental model's draws predict: daily means, cases averted, and a wave's key dates.

Each draw's equations are solved again, as far ahead as is asked. A tally is a daily total that the
solver integrates: one for each signal, and last the new infections. A `Future` holds the seed and
any scenario of a forecast. Without one, a random walk stays at its latest value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.effects import walks
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.joint_predictor import JointPredictor, from_day_zero
from bayesepi.core.milestones import FORECAST_DAYS, LOOK_AHEAD_DAYS, later_waves, peak_and_key_dates
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.core.scenario import Scenario
from bayesepi.core.streams.observation import POPULATION
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.models.compartments import severity
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import EFFECTS, Plan
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# Most waves are over this soon after the data. Only the others are followed further.
_FIRST_LOOK_DAYS = 200
# A trough sooner than this after the data belongs to the latest changes, and ends no wave.
SETTLING_DAYS = 60
# The peak of a signal that is a level, such as the people in hospital, is sought this far ahead.
PEAK_SEARCH_DAYS = 365
# A wave has died away once its daily counts no longer rise, and are below `end_threshold` / this.
_DIED_AWAY_RATIO = 1000


class CompartmentPredictor(JointPredictor[Outbreak]):
    """Predictions from the draws of some outbreaks.

    Regions that were fitted together are run together, and the last few runs are cached.
    """

    model: Compartmental

    def __init__(self, joints: Sequence[Outbreak], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self._tallies = lru_cache(maxsize=3)(self._run)
        # The latest result of `_look_ahead`, which all the regions of its outbreak read.
        self._ahead: dict[tuple[Outbreak, Future | None], dict[str, Array]] = {}
        # By region, each tally's total over the latest run of `waves`. Shape (draw, tally).
        self._eventual: dict[str, Array] = {}

    def _stacked(self, outbreak: Outbreak, name: str) -> Array:
        """A parameter's draws in all the outbreak's regions, shape (draw, region, …)."""
        return np.stack([self.values(region)[name] for region in outbreak.regions], axis=1)

    def _steps(self, outbreak: Outbreak) -> Array:
        """The steps in log transmission, shape (draw, region, change).

        A step is 0 in a region where it comes too early to act, by `Outbreak.live_changes`.
        """
        if outbreak.plan.changes.size:
            return np.asarray(self._stacked(outbreak, STEPS) * outbreak.live_changes)
        count = len(next(iter(self.values(outbreak.regions[0]).values())))
        return np.zeros((count, len(outbreak.regions), 0))

    def _log_factor(
        self, outbreak: Outbreak, days: int, seed: int = 0, undoing: Scenario | None = None
    ) -> Array:
        """The effects' log factor on transmission, shape (draw, region or 1, day).

        The scenario `undoing` takes out the effects that it names. If it names one of the model's
        own dated changes, that step is subtracted here too.
        """
        effects = outbreak.effects
        steps = self._steps(outbreak)
        p = effects.stacked_draws(list(map(self.values, outbreak.regions)))
        total = effects.on_days(p, days, seed, undoing) + np.zeros((len(steps), 1, 1))
        frame = replace(effects.frame, days=days)
        for change, (name, date) in enumerate(self.model.own_changes.items()):
            if undoing and name in undoing.without:
                undone = (frame.days_since(date) >= 0) & undoing.during(frame)
                total = total - steps[..., change, None] * undone
        return np.asarray(total)

    def parameters(self, outbreak: Outbreak) -> dict[str, Array]:
        """The draws over the fitted days, in the form that the outbreak's `Plan.values` takes."""
        free = {name: self._stacked(outbreak, name) for name in outbreak.free}
        if outbreak.effects:
            free[EFFECTS] = self._log_factor(outbreak, outbreak.days)
        return free | {CHANGE: walks.at_knots(self._steps(outbreak))}

    def planned(
        self, outbreak: Outbreak, last_day: int, future: Future | None
    ) -> tuple[Plan, dict[str, Array]]:
        """The plan and its draws for a run to `last_day`.

        With a `future`, a random walk takes new weekly steps, and the plan has any scenario.
        """
        plan = outbreak.plan
        parameters = self.parameters(outbreak)
        scenario = future.scenario if future else None
        undoing = scenario if scenario and scenario.without else None
        if outbreak.effects or undoing:
            days = max(last_day - plan.first, outbreak.days)
            seed = future.seed if future else 0
            parameters[EFFECTS] = self._log_factor(outbreak, days, seed, undoing)
            plan = replace(plan, effect_days=days)
        if future is None:
            return plan, parameters
        if self.model.transmission == WALK:
            weeks = np.arange(outbreak.last_day + 1, last_day + 1, 7)
            rng = stream(future.seed, "random walk", *outbreak.regions)
            sd = self._stacked(outbreak, "transmission_sd")
            steps = walks.continued(self._steps(outbreak), sd, weeks.size, rng)
            parameters[CHANGE] = walks.at_knots(steps)
            plan = replace(plan, changes=np.r_[plan.changes, weeks])
        return replace(plan, checked=True).under(future.scenario), parameters

    def _run(self, outbreak: Outbreak, last_day: int, future: Future | None) -> Array:
        """Every draw's tallies, shape (draw, region, tally, day), from the plan's first day.

        A draw whose solution blows up has NaN. With a `future`, that raises `InputError`.
        """
        plan, parameters = self.planned(outbreak, last_day, future)
        tallies = np.concatenate([run.tallies for run in plan.runs(parameters, last_day)])
        if future is not None and np.isnan(tallies).any():
            where = f" under the scenario {future.scenario.name!r}" if future.scenario else ""
            raise InputError(
                f"The {self.model.title} blows up{where}: a compartment goes negative or has no "
                "finite value. Check the values given, or give more steps_per_day."
            )
        return tallies

    def _daily(self, region: str, signal: str, last_day: int, future: Future | None) -> Array:
        """A signal's means, shape (draw, day), from the plan's first day to its day `last_day`."""
        outbreak = self.joint_of_region[region]
        signals = list(outbreak.observed)
        index = outbreak.regions.index(region)
        tallies = self._tallies(outbreak, last_day, future)[:, index]
        if not outbreak.observation:
            return np.asarray(tallies[:, signals.index(signal)])

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "ascertainment", region, walk)

        # The first day is that of the initial state, on which nothing is tallied.
        days = tallies.shape[-1] - 1
        p = outbreak.observation.shaped_draws(self.values(region), days, rng_of)
        p[POPULATION] = outbreak.populations[index]
        daily = outbreak.observation.expected(
            lambda name: tallies[:, signals.index(name), 1:], p, days, NUMPY
        )
        return np.pad(daily(signal), ((0, 0), (1, 0)))

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        """A signal's daily means from its series' day 0, shape (day, draw)."""
        outbreak = self.joint_of_region[region]
        series = outbreak.series[region][signal]
        daily = self._daily(region, signal, days - 1 - outbreak.offset(series), future)
        return _from_day_zero(daily.T, outbreak, series)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """The total without a scenario less that with it, up to a date. Shape (draw, region).

        There is one for the infections, and for each signal that adds up. For a level that is in
        person-days. Shares and concentrations do not add up, and are left out.
        """
        averted: dict[str, list[Array]] = {}
        for region, outbreak in self.joint_of_region.items():
            last_day = outbreak.plan.day_of(until)
            runs = (Future(future.seed), future)
            for signal, signal_stream in outbreak.streams.items():
                if signal_stream.counts_events or signal_stream.kind == "level":
                    without, under = (self._daily(region, signal, last_day, run) for run in runs)
                    averted.setdefault(signal, []).append((without - under).sum(axis=-1))
            if self.model.declaration.infected and "infections" not in outbreak.streams:
                index = outbreak.regions.index(region)
                without, under = (
                    self._tallies(outbreak, last_day, run)[:, index, -1] for run in runs
                )
                averted.setdefault("infections", []).append((without - under).sum(axis=-1))
        return {name: np.column_stack(by_region) for name, by_region in averted.items()}

    def of_streams(self, region: str, future: Future | None) -> dict[str, Array]:
        """Ratios of severity, shape (draw,), and any drifting ascertainment, shape (draw, date).

        Call it after `key_quantities`, whose totals over the wave it may use.
        """
        outbreak = self.joint_of_region[region]
        draws = self.values(region)
        rng = stream(future.seed, "severity", region) if future else None
        quantities = severity.ratios(outbreak, region, draws, self._eventual.get(region), rng)
        if observation := outbreak.observation:
            days = (outbreak.dates - outbreak.first_date).days.to_numpy() - outbreak.plan.first - 1
            for name in observation.walks:
                p = {
                    f"initial_{name}": draws[f"initial_{name}"][:, None],
                    f"{name}_steps": draws[f"{name}_steps"],
                }
                quantities[name] = observation.drifting(name, p, outbreak.days, NUMPY)[
                    :, days.clip(0)
                ]
        return quantities

    def _peak_of_level(self, region: str) -> dict[str, Array]:
        """The day and height of the main signal's peak, shape (draw,), or NaN if still rising."""
        days = self.series(region, self.signal).last_day + PEAK_SEARCH_DAYS
        daily = self.trajectory(region, self.signal, days, None)
        peak = daily.argmax(axis=0)
        reached = np.where(peak < days - 1, 1, np.nan)
        return {"peak_date": reached * peak, "peak_height": reached * daily.max(axis=0)}

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """A region's final size, and the peak and dates of its wave, each of shape (draw,).

        A main signal that is a level has only a peak. With a `future`, walks and effects go on as
        in the forecast for `FORECAST_DAYS`, and then stay as they are.
        """
        outbreak = self.joint_of_region[region]
        if not self.model.describes_wave:
            return self._peak_of_level(region) if self.model.main_stream.kind == "level" else {}
        if (outbreak, future) not in self._ahead:
            self._ahead = {(outbreak, future): self._look_ahead(outbreak, future)}
        index = outbreak.regions.index(region)
        key = {name: values[:, index] for name, values in self._ahead[outbreak, future].items()}
        # The sum and the sum of squares of the expected counts that are still to come.
        rest = key.pop("rest")
        squares = key.pop("squares")
        try:
            size = self.final_size(region, np.nan_to_num(rest), np.nan_to_num(squares), future)
        except InputError:
            # Draws that blow up have no forecast to go on from. The others keep expected sizes.
            return self.key_quantities(region, None)
        return {"final_size": np.where(np.isnan(rest), np.nan, size), **key}

    def waves(
        self, outbreak: Outbreak, future: Future | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Run each draw until its main signal has died away, or for `LOOK_AHEAD_DAYS`.

        Yields blocks of draws: their indices, and their tallies (draw, region, tally, day).
        """
        random_future = future if self.model.transmission == WALK or outbreak.effects else None
        plan, parameters = self.planned(outbreak, outbreak.last_day + FORECAST_DAYS, random_future)
        pending = np.arange(len(parameters[CHANGE]))
        for ahead in (_FIRST_LOOK_DAYS, LOOK_AHEAD_DAYS):
            chosen = {name: draws[pending] for name, draws in parameters.items()}
            unfinished = [pending[:0]]
            done = 0
            for run in plan.runs(chosen, outbreak.last_day + ahead):
                block = pending[done : done + len(run.tallies)]
                done += len(run.tallies)
                # The main signal on the last two days, summed over the regions.
                before, last = np.moveaxis(run.tallies[:, :, 0, -2:].sum(axis=1), -1, 0)
                going = (last > self.model.end_threshold / _DIED_AWAY_RATIO) | (last > before)
                going &= ahead < LOOK_AHEAD_DAYS
                unfinished.append(block[going])
                if not going.all():
                    yield block[~going], run.tallies[~going]
            pending = np.concatenate(unfinished)

    def _look_ahead(self, outbreak: Outbreak, future: Future | None) -> dict[str, Array]:
        """The milestones of each draw's wave, and the counts still to come. Shape (draw, region).

        These leave out any later wave. Each tally's total over the whole run, later waves included,
        is kept in `_eventual` for the ratios of severity.
        """
        key: dict[str, Array] = {}
        shape = (len(self._steps(outbreak)), len(outbreak.regions))
        settling = SETTLING_DAYS
        if future and self.model.transmission == WALK:
            settling += FORECAST_DAYS
        for block, tallies in self.waves(outbreak, future):
            for index, region in enumerate(outbreak.regions):
                totals = self._eventual.setdefault(region, np.empty((shape[0], tallies.shape[2])))
                totals[block] = tallies[:, index].sum(axis=-1)
                series = outbreak.series[region][outbreak.main]
                daily = _from_day_zero(tallies[:, index, 0].T, outbreak, series)
                later = later_waves(daily, series.last_day + settling)
                daily = np.where(later, 0, daily)
                milestones = peak_and_key_dates(daily, self.model.end_threshold, later)
                milestones |= self.unreported(region, daily, future)
                for name, values in milestones.items():
                    key.setdefault(name, np.empty(shape))[block, index] = values
        return key


def _from_day_zero(daily: Array, outbreak: Outbreak, series: Series) -> Array:
    """Values of shape (day, …) from the plan's first day, cut or padded to the series' day 0."""
    return from_day_zero(daily, outbreak.plan.first + outbreak.offset(series))
