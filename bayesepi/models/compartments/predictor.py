"""A compartmental model's draws as a `Predictor`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.joint_predictor import JointPredictor, from_day_zero
from bayesepi.core.milestones import FORECAST_DAYS, LOOK_AHEAD_DAYS, read_off
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import Plan
from bayesepi.models.compartments.settings import CompartmentalSettings
from bayesepi.models.compartments.transmission import STEPS, WALK
from bayesepi.seeds import stream

# Most waves are over this soon after the data. Only the others are followed further.
_FIRST_LOOK_DAYS = 200
# A trough sooner than this after the data belongs to the latest changes, and ends no wave.
_SETTLING_DAYS = 60


class CompartmentPredictor(JointPredictor[Outbreak]):
    """Regions that were fitted together are run together, and the last few runs are kept."""

    model: CompartmentalSettings

    def __init__(self, joints: Sequence[Outbreak], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self._tallies = lru_cache(maxsize=3)(self._run)
        self._ahead: dict[tuple[Outbreak, Future | None], dict[str, Array]] = {}

    def parameters(self, outbreak: Outbreak) -> dict[str, Array]:
        """The draws as `Plan` takes them."""
        by_region = [self.values(region) for region in outbreak.regions]
        free = {name: np.stack([draws[name] for draws in by_region], 1) for name in outbreak.free}
        if outbreak.plan.changes.size:
            steps = np.stack([draws[STEPS] for draws in by_region], 1)
            return free | {CHANGE: np.cumsum(steps * outbreak.live_changes, axis=-1)}
        count = len(next(iter(by_region[0].values())))
        return free | {CHANGE: np.zeros((count, len(by_region), 0))}

    def planned(
        self, outbreak: Outbreak, last_day: int, future: Future | None
    ) -> tuple[Plan, dict[str, Array]]:
        """The plan and draws up to a day. In a forecast, a random walk goes on."""
        plan, parameters = outbreak.plan, self.parameters(outbreak)
        if future is None:
            return plan, parameters
        if self.model.transmission == WALK:
            weeks, past = np.arange(outbreak.last_day + 1, last_day + 1, 7), parameters[CHANGE]
            sd = np.stack([self.values(r)["transmission_sd"] for r in outbreak.regions], axis=-1)
            rng = stream(future.seed, "random walk", *outbreak.regions)
            # Week by week, so that a longer forecast begins as a shorter one does.
            walk = np.cumsum(sd * rng.standard_normal((weeks.size, *past.shape[:2])), axis=0)
            level = past[..., -1:] if past.size else 0
            parameters[CHANGE] = np.concatenate([past, level + np.moveaxis(walk, 0, -1)], axis=-1)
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

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        outbreak = self.home[region]
        series = outbreak.series[region][signal]
        tallies = self._tallies(outbreak, days - 1 - outbreak.offset(series), future)
        daily = tallies[:, outbreak.regions.index(region), list(outbreak.observed).index(signal)]
        return _from_day_zero(daily.T, outbreak, series)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        blocks = []
        for outbreak in self.joints:
            last_day = outbreak.plan.day_of(until)
            without = self._tallies(outbreak, last_day, Future(future.seed))
            blocks.append((without - self._tallies(outbreak, last_day, future)).sum(axis=-1))
        differences = np.concatenate(blocks, axis=1)
        averted = {name: differences[..., i] for i, name in enumerate(self.joints[0].observed)}
        if self.model.declaration.infected:
            averted.setdefault("infections", differences[..., -1])
        return averted

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """A random walk goes on as in the forecast, for `FORECAST_DAYS`, and then stays."""
        outbreak = self.home[region]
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
        walking = future if self.model.transmission == WALK else None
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
        shape = (len(self.parameters(outbreak)[CHANGE]), len(outbreak.regions))
        settling = _SETTLING_DAYS + FORECAST_DAYS * bool(future and self.model.transmission == WALK)
        for block, tallies in self.waves(outbreak, future):
            for index, region in enumerate(outbreak.regions):
                series = outbreak.series[region][outbreak.main]
                daily = _from_day_zero(tallies[:, index, 0].T, outbreak, series)
                later = _later_waves(daily, series.last_day + settling)
                daily = np.where(later, 0, daily)
                read = read_off(daily, self.model.end_threshold, later)
                read |= self.unreported(region, daily, future)
                for name, values in read.items():
                    key.setdefault(name, np.empty(shape))[block, index] = values
        return key


def _later_waves(daily: Array, since: int) -> Array:
    """Whether each day follows a trough that comes after a day, as when immunity wanes."""
    later, rising = np.zeros(daily.shape, dtype=bool), np.diff(daily[since:], axis=0) > 0
    later[since + 2 :] = np.logical_or.accumulate(rising[1:] & ~rising[:-1], axis=0)
    return later


def _from_day_zero(daily: Array, outbreak: Outbreak, series: Series) -> Array:
    """Values from the plan's first day on, cut or padded to begin on the series' day 0."""
    return from_day_zero(daily, outbreak.plan.first + outbreak.offset(series))
