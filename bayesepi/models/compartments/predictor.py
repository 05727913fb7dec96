"""A compartmental model's draws as a `Predictor`."""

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
from bayesepi.core.milestones import FORECAST_DAYS, LOOK_AHEAD_DAYS, later_waves, read_off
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
# A level's peak is sought so far ahead.
PEAK_SEARCH_DAYS = 365


class CompartmentPredictor(JointPredictor[Outbreak]):
    """Regions that were fitted together are run together, and the last few runs are kept."""

    model: Compartmental

    def __init__(self, joints: Sequence[Outbreak], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self._tallies = lru_cache(maxsize=3)(self._run)
        self._ahead: dict[tuple[Outbreak, Future | None], dict[str, Array]] = {}
        # By region, each tally's total over the wave that was last followed, over (draw, tally).
        self._eventual: dict[str, Array] = {}

    def _stacked(self, outbreak: Outbreak, name: str) -> Array:
        """A parameter's draws over (draw, region, …)."""
        return np.stack([self.values(region)[name] for region in outbreak.regions], axis=1)

    def _steps(self, outbreak: Outbreak) -> Array:
        """The steps in log transmission, over (draw, region, change)."""
        if outbreak.plan.changes.size:
            return np.asarray(self._stacked(outbreak, STEPS) * outbreak.live_changes)
        count = len(next(iter(self.values(outbreak.regions[0]).values())))
        return np.zeros((count, len(outbreak.regions), 0))

    def _log_factor(
        self, outbreak: Outbreak, days: int, seed: int = 0, undoing: Scenario | None = None
    ) -> Array:
        """That of the effects over (draw, region or 1, day), less what a scenario undoes."""
        effects, steps = outbreak.effects, self._steps(outbreak)
        p = effects.of_draws(list(map(self.values, outbreak.regions)))
        total = effects.on_days(p, days, seed, undoing) + np.zeros((len(steps), 1, 1))
        frame = replace(effects.frame, days=days)
        for at, (name, date) in enumerate(self.model.own_changes.items()):
            if undoing and name in undoing.without:
                holds = (frame.days_since(date) >= 0) & undoing.during(frame)
                total = total - steps[..., at, None] * holds
        return np.asarray(total)

    def parameters(self, outbreak: Outbreak) -> dict[str, Array]:
        """The draws as the outbreak's own `Plan` takes them."""
        free = {name: self._stacked(outbreak, name) for name in outbreak.free}
        if outbreak.effects:
            free[EFFECTS] = self._log_factor(outbreak, outbreak.days)
        return free | {CHANGE: walks.at_knots(self._steps(outbreak))}

    def planned(
        self, outbreak: Outbreak, last_day: int, future: Future | None
    ) -> tuple[Plan, dict[str, Array]]:
        """The plan and draws up to a day. In a forecast, a random walk goes on."""
        plan, parameters = outbreak.plan, self.parameters(outbreak)
        undoing = (
            future.scenario if future and future.scenario and future.scenario.without else None
        )
        if outbreak.effects or undoing:
            days, seed = max(last_day - plan.first, outbreak.days), future.seed if future else 0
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
        """A signal's means over (draw, day), from the plan's first day to its day `last_day`."""
        outbreak, signals = self.home[region], list(self.home[region].observed)
        index = outbreak.regions.index(region)
        tallies = self._tallies(outbreak, last_day, future)[:, index]
        if not outbreak.observation:
            return np.asarray(tallies[:, signals.index(signal)])

        def rng_of(walk: str) -> np.random.Generator:
            return stream(future.seed if future else 0, "ascertainment", region, walk)

        # The first day is that of the initial state, on which nothing is tallied.
        days = tallies.shape[-1] - 1
        p = outbreak.observation.of_draws(self.values(region), days, rng_of)
        p[POPULATION] = outbreak.populations[index]
        daily = outbreak.observation.expected(
            lambda name: tallies[:, signals.index(name), 1:], p, days, NUMPY
        )
        return np.pad(daily(signal), ((0, 0), (1, 0)))

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        outbreak = self.home[region]
        series = outbreak.series[region][signal]
        daily = self._daily(region, signal, days - 1 - outbreak.offset(series), future)
        return _from_day_zero(daily.T, outbreak, series)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """For a level, that is person-days. Shares and concentrations do not add up."""
        averted: dict[str, list[Array]] = {}
        for region, outbreak in self.home.items():
            last_day, runs = outbreak.plan.day_of(until), (Future(future.seed), future)
            for signal, own in outbreak.streams.items():
                if own.counts_events or own.kind == "level":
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
        """Severity by draw, and any drifting ascertainment over (draw, date).

        It follows `key_quantities`, whose waves it may use.
        """
        outbreak, draws = self.home[region], self.values(region)
        rng = stream(future.seed, "severity", region) if future else None
        found = severity.ratios(outbreak, region, draws, self._eventual.get(region), rng)
        if observation := outbreak.observation:
            days = (outbreak.dates - outbreak.first_date).days.to_numpy() - outbreak.plan.first - 1
            for name in observation.walks:
                p = {
                    f"initial_{name}": draws[f"initial_{name}"][:, None],
                    f"{name}_steps": draws[f"{name}_steps"],
                }
                found[name] = observation.drifting(name, p, outbreak.days, NUMPY)[:, days.clip(0)]
        return found

    def _peak_of_level(self, region: str) -> dict[str, Array]:
        """When the main signal is highest, and how high. NaN where it is still rising."""
        days = self.series(region, self.signal).last_day + PEAK_SEARCH_DAYS
        daily = self.trajectory(region, self.signal, days, None)
        peak = daily.argmax(axis=0)
        reached = np.where(peak < days - 1, 1, np.nan)
        return {"peak_date": reached * peak, "peak_height": reached * daily.max(axis=0)}

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Walks and effects go on as in the forecast, for `FORECAST_DAYS`, and then stay."""
        outbreak = self.home[region]
        if not self.model.describes_wave:
            return self._peak_of_level(region) if self.model.main_stream.kind == "level" else {}
        if (outbreak, future) not in self._ahead:
            self._ahead = {(outbreak, future): self._look_ahead(outbreak, future)}
        index = outbreak.regions.index(region)
        key = {name: values[:, index] for name, values in self._ahead[outbreak, future].items()}
        rest, squares = key.pop("rest"), key.pop("squares")
        try:
            size = self.final_size(region, np.nan_to_num(rest), np.nan_to_num(squares), future)
        except InputError:
            # Draws that blow up have no forecast to go on from. The others keep expected sizes.
            return self.key_quantities(region, None)
        return {"final_size": np.where(np.isnan(rest), np.nan, size), **key}

    def waves(
        self, outbreak: Outbreak, future: Future | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Blocks of draws, and their tallies until the main signal has died away."""
        walking = future if self.model.transmission == WALK or outbreak.effects else None
        plan, parameters = self.planned(outbreak, outbreak.last_day + FORECAST_DAYS, walking)
        places = np.arange(len(parameters[CHANGE]))
        for ahead in (_FIRST_LOOK_DAYS, LOOK_AHEAD_DAYS):
            chosen, at, again = {k: v[places] for k, v in parameters.items()}, 0, [places[:0]]
            for run in plan.runs(chosen, outbreak.last_day + ahead):
                block, at = places[at : at + len(run.tallies)], at + len(run.tallies)
                before, last = np.moveaxis(run.tallies[:, :, 0, -2:].sum(axis=1), -1, 0)
                going = (last > self.model.end_threshold / 1000) | (last > before)
                going &= ahead < LOOK_AHEAD_DAYS
                again.append(block[going])
                if not going.all():
                    yield block[~going], run.tallies[~going]
            places = np.concatenate(again)

    def _look_ahead(self, outbreak: Outbreak, future: Future | None) -> dict[str, Array]:
        key: dict[str, Array] = {}
        shape = (len(self._steps(outbreak)), len(outbreak.regions))
        settling = SETTLING_DAYS + FORECAST_DAYS * bool(future and self.model.transmission == WALK)
        for block, tallies in self.waves(outbreak, future):
            for index, region in enumerate(outbreak.regions):
                totals = self._eventual.setdefault(region, np.empty((shape[0], tallies.shape[2])))
                totals[block] = tallies[:, index].sum(axis=-1)
                series = outbreak.series[region][outbreak.main]
                daily = _from_day_zero(tallies[:, index, 0].T, outbreak, series)
                later = later_waves(daily, series.last_day + settling)
                daily = np.where(later, 0, daily)
                read = read_off(daily, self.model.end_threshold, later)
                read |= self.unreported(region, daily, future)
                for name, values in read.items():
                    key.setdefault(name, np.empty(shape))[block, index] = values
        return key


def _from_day_zero(daily: Array, outbreak: Outbreak, series: Series) -> Array:
    """Values from the plan's first day on, cut or padded to begin on the series' day 0."""
    return from_day_zero(daily, outbreak.plan.first + outbreak.offset(series))
