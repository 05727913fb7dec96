"""Forecasts and one-step replicates from the bridge regression's posterior draws."""

from functools import cached_property

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.approximation import NOISES
from bayesepi.models.autoregression.by_steps import StepPredictor
from bayesepi.models.autoregression.terms import to_count
from bayesepi.models.bridge import paths
from bayesepi.models.bridge.equations import Equations
from bayesepi.models.bridge.regression import noise_parts
from bayesepi.models.learned.experience import NU
from bayesepi.seeds import stream


class BridgePredictor(StepPredictor):
    """The bridge regression's forecasts, and its replicates of each past step."""

    tails = NU

    def __init__(self, rows: Equations, draws: Draws) -> None:
        super().__init__(rows.pair.panel, draws)
        self.rows = rows

    @cached_property
    def _terms(self) -> Array:
        """The terms of the counts' equation one step ahead, over (step, region, term)."""
        return self.rows.terms(self.p["indicator_coefficient"].mean(axis=0))[:, :, 0]

    def _next_step(self, region: str, steps: Array, deviates: Array) -> Array:
        """Return the region's count one step after each of `steps`, shape (step, draw).

            level[t + 1] = level[t] + terms[t] · coefficient + region_scale × s[t] × deviate

        A level is the fourth root of a count over the region's scale. s[t]² is the sum of the
        constant, relative and counting variances at level[t]. `deviates` are standard Student-t
        values, so zeros give the median.
        """
        pair = self.rows.pair
        row = self.places[region]
        # The pair's steps may start earlier than the panel's, so the indices are shifted.
        steps = steps + pair.counts.shape[1] + pair.unreported - self.panel.dates.size
        now = pair.counts[row, steps]
        variances = np.array([self.p[name][:, 0] for name in NOISES]) ** 2
        noise_scale = np.sqrt(noise_parts(now, pair.scale[row]) @ variances)
        changes = self._terms[steps, row] @ self.p["coefficient"][:, 0].T
        levels = now[:, None] + changes + deviates * noise_scale * self.p["region_scale"][:, row]
        return np.asarray(to_count(levels, pair.scale[[row]]))

    def _run(self, seed: int, steps: int) -> Array:
        """Simulate counts over (draw, region, step): the table's last step, then `steps` more.

        The simulation starts from the latest state, and so first crosses any unreported steps.
        """
        pair = self.rows.pair
        rng = stream(seed, "bridge")
        levels = paths.run(
            paths.BridgeState.latest(self.rows), pair.unreported + steps, self.p, rng
        )
        return np.round(to_count(levels[..., pair.unreported :], pair.scale)).clip(0, 1e15)
