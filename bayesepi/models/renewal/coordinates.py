"""The coordinates in which NUTS samples the renewal model of regions that are fitted together.

The counts fix the epidemic's level, which is the log of the initial infections plus all the growth
since. Growth is convex in log Rt, so where weeks of Rt are uncertain, that ridge of the posterior
is curved. These coordinates straighten it, by shifting the log of the initial infections to cancel
the part of the growth that is not linear in log Rt. A shift has a Jacobian of 1.
"""

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.block_coordinates import BlockWhitened
from bayesepi.core.latent import LatentJoint
from bayesepi.core.reparameterisation import Point
from bayesepi.core.streams import priors as stream_priors
from bayesepi.models.renewal import process
from bayesepi.models.renewal.joint import RenewalJoint
from bayesepi.models.renewal.names import INITIAL_COUNTED
from bayesepi.probability.algebra import NUMPY, Algebra

# A typical negative binomial dispersion. Counts a day far above it say little more of the level.
_USUAL_DISPERSION = 20


class RenewalCoordinates(BlockWhitened):
    """Coordinates that are whitened at the mode, with the initial infections shifted.

    For a gamma generation interval, the growth rate a day is (Rt^(1 / shape) − 1) / scale. With
    z[t] = (log Rt[t] − its value at the mode) / shape, the log of the initial infections is lowered
    by

        Σ_t weights[t] (exp(z[t]) − 1 − z[t])

    Here weights[t] is Rt[t]^(1 / shape) / scale at the mode, times the share of the reports'
    information that is about day t or later. It has shape (region, day).
    """

    joint: RenewalJoint

    def __init__(self, joint: RenewalJoint) -> None:
        latent = LatentJoint(joint, joint.scales)
        share = joint.observation.ascertainment(joint.rows[0].signal)
        # The susceptible people are used up in proportion to the counts over their share.
        depletes = INITIAL_COUNTED in joint.parameters.dims
        linear_in = {share: lambda value: 1 / value} if depletes else {}
        super().__init__(latent, latent.places(joint.effects.multimodal), linear_in)
        self.initial = INITIAL_COUNTED if depletes else "initial_infections"
        # The gamma with the generation interval's mean and variance.
        pmf = process.generation_pmf(joint.model.generation_interval)
        mean = pmf @ np.arange(pmf.size)
        variance = max(float(pmf @ (np.arange(pmf.size) - mean) ** 2), 1e-3)
        self.shape = mean**2 / variance
        self.log_rt_at_mode = self._log_rt(super().point(self.start, NUMPY), NUMPY)
        growth_slopes = np.exp(self.log_rt_at_mode / self.shape) * mean / variance
        self.weights = _information_to_come(joint) * growth_slopes

    def _log_rt(self, point: Point, xp: Algebra) -> Tensor:
        """Log Rt at a point, before any depletion. Shape (…, region or 1, day)."""
        p = self.joint.shaped(self.parameters.values(point.unbounded, xp))
        return self.joint.log_rt(p, self.joint.effects.log_factor(p, xp), xp)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position to the unbounded parameters, with the log Jacobian."""
        point = super().point(position, xp)
        block = self.parameters.blocks.get(self.initial)
        if block is not None and block.is_logged:
            z = (self._log_rt(point, xp) - self.log_rt_at_mode) / self.shape
            nonlinear_growth = ((xp.exp(z) - 1 - z) * self.weights).sum(axis=-1)
            point.unbounded[self.initial] = point.unbounded[self.initial] - nonlinear_growth
        return point


def _information_to_come(joint: RenewalJoint) -> Array:
    """The share of the reports' information that is about infections on each day or later.

    A day's count of about n carries information n / (n + dispersion), which is moved back to the
    days of infection by the reporting delay. Only the first stream counts. The share is zero before
    a region's outbreak starts. Shape (region, day).
    """
    rows = joint.rows[:: len(joint.observation.streams)]
    daily = np.array([stream_priors.rough_daily(row, joint.days) for row in rows])
    is_reported = np.array([row.report_of_day(joint.days, totals=False) >= 0 for row in rows])
    information = is_reported * (
        daily / (daily + _USUAL_DISPERSION) if rows[0].stream.counts_events else 1
    )
    delay = delays.matrix(joint.model.reporting_delay, joint.days, steady_before=True)
    from_day_on = (information @ delay.T)[:, ::-1].cumsum(axis=1)[:, ::-1]
    has_started = np.arange(joint.days) >= joint.starts[:, None]
    return np.asarray(has_started * from_day_on / np.maximum(from_day_on[:, :1], 1e-9))
