"""The coordinates in which a compartmental model is sampled."""

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.inference.straightening import Straightening
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.steering import Steering
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.probability.algebra import Algebra, flattened

# Chains start up to so many approximate posterior standard deviations from the optimum.
_JITTER = 2.0


class OutbreakCoordinates(Reparameterisation):
    """The posterior straightened about an optimum.

    Changes of transmission are sampled as levels, the running sums of their steps, and with
    `steering` as they are before it.
    """

    joint: Outbreak

    def __init__(
        self, outbreak: Outbreak, straightening: Straightening, steering: Steering | None
    ) -> None:
        super().__init__(outbreak, np.zeros(straightening.centre.size), _JITTER)
        self.straightening, self.steering = straightening, steering

    def point(self, position: Tensor, xp: Algebra) -> Point:
        vector, log_jacobian = self.straightening.unknowns(position, xp)
        u, events, joint, live = (
            self.parameters.split(vector),
            None,
            self.joint,
            self.joint.live_changes,
        )
        if steering := self.steering:
            p = self.parameters.values(u, xp)
            tallies = joint.tallies(steering.solver, p, u[STEPS] * live, xp, steering.extra)
            u[STEPS] = u[STEPS] + xp.log(flattened(tallies, 3)[..., steering.cells]) * live
            events = joint.reported(tallies)
        if STEPS in u:
            u[STEPS] = u[STEPS] - (u[STEPS] * live) @ np.eye(live.shape[1], k=1)
        return Point(u, log_jacobian, events)
