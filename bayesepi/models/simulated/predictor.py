"""Forecasts and key quantities from a simulated model's draws."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.joint_predictor import JointPredictor, from_day_zero
from bayesepi.core.milestones import LOOK_AHEAD_DAYS, peak_and_key_dates
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.core.scenario import Scenario
from bayesepi.errors import FitWarning
from bayesepi.models.simulated.joint import SimulatedJoint
from bayesepi.models.simulated.runner import SimulatorError

if TYPE_CHECKING:
    from bayesepi.models.simulated.model import Simulated

# With its seed, a draw of a stochastic simulator goes on along the path that matched the counts.
SEED = "simulation_seed"
_DRAWS_PER_BLOCK = 500


class SimulatedPredictor(JointPredictor[SimulatedJoint]):
    """Runs the simulator once for each draw, and keeps the last few sets of runs."""

    model: Simulated

    def __init__(self, joints: Sequence[SimulatedJoint], draws: Callable[[str], Draws]) -> None:
        super().__init__(joints, draws)
        self.outputs = lru_cache(maxsize=3)(self._run)

    def _inputs(self, region: str) -> tuple[Array, Array]:
        """Return the runner's arguments: parameters of shape (draw, parameter), and seeds."""
        joint, draws = self.joint_of_region[region], self.values(region)
        runs = len(draws[next(iter(joint.free))])
        return joint.arranged(draws, runs), draws.get(SEED, np.arange(runs))

    def _run(self, region: str, days: int, scenario: Scenario | None) -> Array:
        """Run the simulator for each draw, for outputs of shape (draw, output, 1 + day)."""
        return self.model.runner(self.joint_of_region[region].site, days, scenario)(
            *self._inputs(region)
        )

    def _new(self, joint: SimulatedJoint, signal: str, outputs: Array) -> Array:
        """Return a signal's daily counts, shape (day, draw), from its series' day 0."""
        new = np.diff(outputs[:, self.model.output_of(signal)])
        return from_day_zero(new.T, joint.offsets[signal])

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        joint = self.joint_of_region[region]
        outputs = self.outputs(region, days - joint.offsets[signal], future and future.scenario)
        return self._new(joint, signal, outputs)

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        """Return the counts that a scenario prevents by a date, by signal, shape (draw, region)."""
        averted: dict[str, list[Array]] = {}
        for region, joint in self.joint_of_region.items():
            days = (until - joint.site.start).days + 1
            without, under = (self.outputs(region, days, s) for s in (None, future.scenario))
            for name in dict.fromkeys([*joint.signals, "infections"]):
                at = self.model.output_of(name)
                averted.setdefault(name, []).append(without[:, at, -1] - under[:, at, -1])
        return {name: np.column_stack(columns) for name, columns in averted.items()}

    def implied(self, region: str) -> dict[str, Array]:
        """Return the model's derived and latent quantities, of shape (draw,) or (draw, day)."""
        joint, p = self.joint_of_region[region], self.values(region)
        outputs = self.outputs(region, joint.days, None)
        derived = {k: np.broadcast_to(v, len(outputs)) for k, v in self.model.derived(p).items()}
        return derived | self.model.unobserved(joint.site, p, outputs)

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Return each draw's final size, peak, key dates and derived quantities.

        The first three come from running the simulator far ahead, a block of draws at a time. They
        are NaN for a block in which it fails.
        """
        joint, (arranged, seeds) = self.joint_of_region[region], self._inputs(region)
        runner = self.model.runner(joint.site, joint.days + LOOK_AHEAD_DAYS)
        blocks = []
        failed = np.zeros(seeds.size, dtype=bool)
        for first in range(0, seeds.size, _DRAWS_PER_BLOCK):
            block = slice(first, first + _DRAWS_PER_BLOCK)
            try:
                daily = self._new(joint, joint.signals[0], runner(arranged[block], seeds[block]))
            except SimulatorError as error:
                # Unchecked growth overflows in three years, yet serves a forecast of some weeks.
                if not failed.any():
                    message = f"Some draws have no final size or key dates. {error}"
                    warnings.warn(message, FitWarning, stacklevel=2)
                daily = np.zeros((joint.main.last_day + 3, seeds[block].size))
                failed[block] = True
            milestones = peak_and_key_dates(daily, self.model.end_threshold)
            blocks.append(milestones | self.unreported(region, daily, future))
        key = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        rest, squares = np.minimum(key.pop("rest"), 1e100), key.pop("squares")
        try:
            key = {"final_size": self.final_size(region, rest, squares, future), **key}
        except SimulatorError:
            # Its blocks of draws failed above too, with a warning.
            key = {"final_size": rest, **key}
            failed[:] = True
        implied = {name: draws for name, draws in self.implied(region).items() if draws.ndim == 1}
        return {name: np.where(failed, np.nan, draws) for name, draws in key.items()} | implied
