"""The coordinates in which NUTS samples the branching model.

With a small shape a = k n, the log of a Gamma(a, a) infectiousness has a left tail of scale 1 / a,
which makes a funnel with k. The sampler moves x instead, whose spread hardly depends on a:

    log infectiousness = 2 log softplus(x / (2 √(1 + a)) + log(e − 1)) − softplus(−x) / a

A superspreader has a large x. There the infectiousness grows as x², and not as exp(x), at whose
steep end the sampler would diverge.
"""

import math

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.reparameterisation import Point, Reparameterisation, log_softplus
from bayesepi.inference import nuts
from bayesepi.models.branching.joint import BranchingJoint
from bayesepi.models.branching.names import INFECTIOUSNESS
from bayesepi.probability.algebra import Algebra, flattened

_JITTER = 0.3
_POWER = 2
# The logs of the cases a day at which the counts begin to bear on these rates.
_RARE_RATES = {"introductions": np.log(0.01), "earlier_cases": np.log(0.1)}
_CASES_A_UNIT = 4
_MOST_INFORMATION = 30
_SOFTPLUS_IS_ONE = np.log(math.e - 1)


def _log_infectiousness(x: Tensor, shape: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
    """The transform above, and its derivative by x."""
    spread = 1 / xp.sqrt(1 + shape)
    inner = x * spread / _POWER + _SOFTPLUS_IS_ONE
    root = xp.softplus(inner)
    slope = spread * xp.expit(inner) / root + xp.expit(-x) / shape
    return _POWER * xp.log(root) - xp.softplus(-x) / shape, slope


def _information_on_steps(joint: BranchingJoint) -> Array:
    """Roughly the precision that the cases give each weekly step of log Rt, over (region, step)."""
    steps = joint.layout.walk.steps
    cases = np.pad(joint.by_day("local", joint.days, slice(None)), ((0, 0), (7, 0)))
    weekly = cases[:, -7 * steps :].reshape(-1, steps, 7).sum(axis=-1)
    return np.asarray(1 / (_CASES_A_UNIT / (weekly + 1e-9) + 1 / _MOST_INFORMATION))


class BranchingCoordinates(Reparameterisation):
    """A walk's steps are scaled by their rough posterior sd, and other unknowns by their priors."""

    joint: BranchingJoint
    tuning = nuts.Tuning(target_accept=0.95, low_rank=False)

    def __init__(self, joint: BranchingJoint) -> None:
        self.centre, self.slope = joint.parameters.linearised()
        super().__init__(joint, np.zeros(self.centre.size), _JITTER)
        # Its draws span hundreds of orders of magnitude, and some underflow to equal zeros.
        if {INFECTIOUSNESS} < self.parameters.blocks.keys():
            self.unjudged = (INFECTIOUSNESS,)
        self.information = _information_on_steps(joint)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        deviates = self.parameters.split(position)
        unbounded = self.parameters.split(self.centre + self.slope * position)
        p, log_jacobian = self.parameters.values(unbounded, xp), 0.0
        for name, block in self.parameters.blocks.items():
            if name in _RARE_RATES and block.is_logged:
                # The counts cut these off steeply above, as they do an infectiousness.
                log_root, slope = log_softplus((unbounded[name] - _RARE_RATES[name]) / _POWER, xp)
                unbounded[name] = _RARE_RATES[name] + _POWER * log_root
                log_jacobian = log_jacobian + slope.sum(axis=-1)
            if not block.conditional:
                continue
            x, numbers = deviates[name], block.numbers(p, xp)
            if name == INFECTIOUSNESS:
                unbounded[name], slope = _log_infectiousness(x, numbers["alpha"], xp)
            else:
                information = self.information if name == "Rt_steps" else 0 * block.places
                slope = 1 / xp.sqrt(numbers["sigma"] ** -2 + information)
                unbounded[name] = x * slope
            log_jacobian = log_jacobian + flattened(xp.log(slope), len(block.dims)).sum(axis=-1)
        return Point(unbounded, log_jacobian)
