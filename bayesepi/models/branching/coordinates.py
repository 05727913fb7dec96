"""The coordinates in which NUTS samples the branching model.

With a small shape a = k n, the log of a Gamma(a, a) infectiousness has a left tail of scale 1 / a,
which makes a funnel with k. The sampler moves x instead, whose spread hardly depends on a:

    log infectiousness = x / √(1 + a) − softplus(−x) / a

A superspreader has a large x, where this is a plain log that the counts pin down whatever k is.
"""

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.inference import nuts
from bayesepi.models.branching.joint import INFECTIOUSNESS, BranchingJoint
from bayesepi.probability.algebra import Algebra, flattened

_JITTER = 0.3


class BranchingCoordinates(Reparameterisation):
    """Every other unknown is centred and scaled by its prior."""

    joint: BranchingJoint
    tuning = nuts.Tuning(target_accept=0.95, low_rank=False)

    def __init__(self, joint: BranchingJoint) -> None:
        self.centre, self.slope = joint.parameters.linearised()
        super().__init__(joint, np.zeros(self.centre.size), _JITTER)
        # Its draws span hundreds of orders of magnitude, and some underflow to equal zeros.
        self.unjudged = tuple({INFECTIOUSNESS} & self.parameters.blocks.keys())

    def point(self, position: Tensor, xp: Algebra) -> Point:
        unbounded = self.parameters.split(self.centre + self.slope * position)
        if INFECTIOUSNESS not in unbounded:
            return Point(unbounded)
        x = self.parameters.split(position)[INFECTIOUSNESS]
        shape = self.joint.infectiousness_shape(self.parameters.values(unbounded, xp))
        spread = 1 / xp.sqrt(1 + shape)
        unbounded[INFECTIOUSNESS] = x * spread - xp.softplus(-x) / shape
        log_jacobian = flattened(xp.log(spread + xp.expit(-x) / shape)).sum(axis=-1)
        return Point(unbounded, log_jacobian)
