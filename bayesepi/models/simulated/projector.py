"""A simulated model's draws as a `Projector`."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.errors import FitWarning
from bayesepi.models.base import Draws
from bayesepi.models.milestones import LOOK_AHEAD_DAYS, read_off
from bayesepi.models.priors import Prior
from bayesepi.models.projector import DailyProjector, Future
from bayesepi.models.scenario import Scenario
from bayesepi.models.simulated.base import SimulatorError
from bayesepi.models.simulated.task import FLOOR, Task

# With its seed, a draw of a stochastic simulator goes on along the path that matched the counts.
SEED = "simulation_seed"
_BLOCK = 500


class SimulatedProjector(DailyProjector):
    """Runs the simulator once for each draw, and keeps the last few sets of runs."""

    floor = FLOOR

    def __init__(self, tasks: Sequence[Task], draws: Callable[[str], Draws]) -> None:
        self.tasks, self.draws = {task.site.region: task for task in tasks}, draws
        self.model = tasks[0].model
        self.errors = self.model.errors
        self.outputs = lru_cache(maxsize=3)(self._run)

    def parameters(self, region: str) -> dict[str, Any]:
        """Every parameter, free or fixed."""
        task, draws = self.tasks[region], self.draws(region)
        return task.named(np.column_stack([draws[name] for name in task.priors]))

    def _inputs(self, region: str) -> tuple[Array, Array]:
        task, draws = self.tasks[region], self.draws(region)
        runs = len(draws[next(iter(task.priors))])
        return task.arranged(self.parameters(region), runs), draws.get(SEED, np.arange(runs))

    def _run(self, region: str, days: int, scenario: Scenario | None) -> Array:
        return self.model.runner(self.tasks[region].site, days, scenario)(*self._inputs(region))

    def _new(self, task: Task, signal: str, outputs: Array) -> Array:
        """Daily counts over (day, draw), from the series' day 0."""
        new, first = np.diff(outputs[:, self.model.output_of(signal)]).T, task.offsets[signal]
        return np.pad(new, ((first, 0), (0, 0))) if first > 0 else new[-first:]

    def series(self, region: str, signal: str) -> Series:
        return self.tasks[region].series[signal]

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        task = self.tasks[region]
        outputs = self.outputs(region, days - task.offsets[signal], future and future.scenario)
        return self._new(task, signal, outputs)

    def noise(self, region: str, signal: str) -> Draws:
        p = self.parameters(region)
        return {name: p[own] for name, own in self.tasks[region].noise_names[signal].items()}

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        found: dict[str, list[Array]] = {}
        for region, task in self.tasks.items():
            days = (until - task.site.start).days + 1
            without, under = (self.outputs(region, days, own) for own in (None, future.scenario))
            for name in dict.fromkeys([*task.signals, "infections"]):
                at = self.model.output_of(name)
                found.setdefault(name, []).append(without[:, at, -1] - under[:, at, -1])
        return {name: np.column_stack(own) for name, own in found.items()}

    def priors(self, region: str) -> dict[str, Prior]:
        return self.tasks[region].priors

    def implied(self, region: str) -> dict[str, Array]:
        """The model's own quantities, over (draw,) or (draw, day)."""
        task, p = self.tasks[region], self.parameters(region)
        outputs = self.outputs(region, task.days, None)
        derived = {k: np.broadcast_to(v, len(outputs)) for k, v in self.model.derived(p).items()}
        return derived | self.model.hidden(task.site, p, outputs)

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        task, (arranged, seeds) = self.tasks[region], self._inputs(region)
        runner, blocks = self.model.runner(task.site, task.days + LOOK_AHEAD_DAYS), []
        lost = np.zeros(seeds.size, dtype=bool)
        for first in range(0, seeds.size, _BLOCK):
            block = slice(first, first + _BLOCK)
            try:
                daily = self._new(task, task.signals[0], runner(arranged[block], seeds[block]))
            except SimulatorError as error:
                # Unchecked growth overflows in three years, yet serves a forecast of some weeks.
                if not lost.any():
                    said = f"Some draws have no final size or key dates. {error}"
                    warnings.warn(said, FitWarning, stacklevel=2)
                daily, lost[block] = np.zeros((task.main.last_day + 3, seeds[block].size)), True
            rest = np.maximum(daily[task.main.unreported(len(daily))], 0)
            sums = {"rest": rest.sum(axis=0), "squares": (np.minimum(rest, 1e100) ** 2).sum(axis=0)}
            blocks.append(read_off(daily, self.model.end_threshold) | sums)
        found = {name: np.concatenate([own[name] for own in blocks]) for name in blocks[0]}
        rest, squares = np.minimum(found.pop("rest"), 1e100), found.pop("squares")
        noise = self.noise(region, task.signals[0]) if rng else {}
        more = self.errors.total(rng, rest, squares * task.main.period, noise)
        found = {"final_size": task.main.total + more, **found}
        implied = {name: own for name, own in self.implied(region).items() if own.ndim == 1}
        return {name: np.where(lost, np.nan, own) for name, own in found.items()} | implied
