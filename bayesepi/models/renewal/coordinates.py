"""The coordinates in which NUTS samples the renewal model of regions that are fitted together.

Growth is convex in log Rt. So weeks of uncertain Rt bend the ridge along which the counts fix the
epidemic's level, and the first infections are made to follow that bend. The Jacobian is 1.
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

# Above about so many counts a day, a report says little more of the level.
_USUAL_DISPERSION = 20


class RenewalCoordinates(BlockWhitened):
    """For a gamma interval, the growth a day is (Rt ^ (1 / shape) − 1) / scale."""

    joint: RenewalJoint

    def __init__(self, joint: RenewalJoint) -> None:
        model, share = (
            LatentJoint(joint, joint.scales),
            joint.observation.ascertainment(joint.rows[0].signal),
        )
        # The susceptible people are used up in proportion to the counts over their share.
        depletes = INITIAL_COUNTED in joint.parameters.dims
        linear_in = {share: lambda value: 1 / value} if depletes else {}
        super().__init__(model, model.places(joint.effects.multimodal), linear_in)
        self.initial = INITIAL_COUNTED if depletes else "initial_infections"
        pmf = process.generation_pmf(joint.model.generation_interval)
        mean = pmf @ np.arange(pmf.size)
        variance = max(float(pmf @ (np.arange(pmf.size) - mean) ** 2), 1e-3)
        self.shape = mean**2 / variance
        self.log_rt_at_mode = self._log_rt(super().point(self.start, NUMPY), NUMPY)
        growth_slopes = np.exp(self.log_rt_at_mode / self.shape) * mean / variance
        self.weights = _information_to_come(joint) * growth_slopes

    def _log_rt(self, point: Point, xp: Algebra) -> Tensor:
        p = self.joint.shaped(self.parameters.values(point.unbounded, xp))
        return self.joint.log_rt(p, self.joint.effects.log_factor(p, xp), xp)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        point, block = super().point(position, xp), self.parameters.blocks.get(self.initial)
        if block is not None and block.is_logged:
            rise = (self._log_rt(point, xp) - self.log_rt_at_mode) / self.shape
            excess = ((xp.exp(rise) - 1 - rise) * self.weights).sum(axis=-1)
            point.unbounded[self.initial] = point.unbounded[self.initial] - excess
        return point


def _information_to_come(joint: RenewalJoint) -> Array:
    """Over (region, day): the share of the reports' information that is of later infections."""
    rows = joint.rows[:: len(joint.observation.streams)]
    daily = np.array([stream_priors.rough_daily(row, joint.days) for row in rows])
    seen = np.array([row.report_of_day(joint.days, totals=False) >= 0 for row in rows])
    information = seen * (
        daily / (daily + _USUAL_DISPERSION) if rows[0].stream.counts_events else 1
    )
    delay = delays.matrix(joint.model.reporting_delay, joint.days, steady_before=True)
    later = (information @ delay.T)[:, ::-1].cumsum(axis=1)[:, ::-1]
    has_started = np.arange(joint.days) >= joint.starts[:, None]
    return np.asarray(has_started * later / np.maximum(later[:, :1], 1e-9))
