"""The coordinates in which NUTS samples the branching model.

The mean infectiousness of a date's n cases is Gamma(a, a), where a = k n and k is the dispersion
of offspring. With a small a, its log has a left tail of scale 1 / a, which makes a funnel with k.
The sampler moves x instead, whose spread hardly depends on a:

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

# Chains start up to this far from zero in each coordinate.
_JITTER = 0.3
# A large infectiousness or rate grows as this power of its coordinate.
_POWER = 2
# The logs of the cases a day at which the counts begin to bear on these rates.
_RARE_RATES = {"introductions": np.log(0.01), "earlier_cases": np.log(0.1)}
# So many cases in a week give its step of log Rt a precision of about 1, which levels off at the
# second number.
_CASES_PER_UNIT_PRECISION = 4
_MAX_STEP_PRECISION = 30
# The x at which softplus(x) = 1.
_SOFTPLUS_IS_ONE = np.log(math.e - 1)


def _log_infectiousness(x: Tensor, shape: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
    """Log infectiousness and its derivative by x, by the module's transform with a = `shape`."""
    scale = 1 / xp.sqrt(1 + shape)
    inner = x * scale / _POWER + _SOFTPLUS_IS_ONE
    sqrt_infectiousness = xp.softplus(inner)
    derivative = scale * xp.expit(inner) / sqrt_infectiousness + xp.expit(-x) / shape
    return _POWER * xp.log(sqrt_infectiousness) - xp.softplus(-x) / shape, derivative


def _step_precision(joint: BranchingJoint) -> Array:
    """A rough precision that the cases give each weekly step of log Rt. Shape (region, step).

    It is 1 / (4 / cases in that week + 1 / 30).
    """
    steps = joint.layout.walk.steps
    cases = np.pad(joint.by_day("local", joint.days, slice(None)), ((0, 0), (7, 0)))
    weekly = cases[:, -7 * steps :].reshape(-1, steps, 7).sum(axis=-1)
    return np.asarray(1 / (_CASES_PER_UNIT_PRECISION / (weekly + 1e-9) + 1 / _MAX_STEP_PRECISION))


class BranchingCoordinates(Reparameterisation):
    """Coordinates in which each unknown of the branching model has a spread of about 1.

    Infectiousness has the module's transform, a walk's steps are scaled by their rough posterior
    sd, and other unknowns are standardised by their priors.
    """

    joint: BranchingJoint
    tuning = nuts.Tuning(target_accept=0.95, low_rank=False)

    def __init__(self, joint: BranchingJoint) -> None:
        self.centre, self.slope = joint.parameters.linearised()
        super().__init__(joint, np.zeros(self.centre.size), _JITTER)
        # Convergence is not judged on the infectiousness, unless it is the only unknown. Its draws
        # span hundreds of orders of magnitude, and some underflow to equal zeros.
        if {INFECTIOUSNESS} < self.parameters.blocks.keys():
            self.unjudged = (INFECTIOUSNESS,)
        self.step_precision = _step_precision(joint)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position to the unbounded parameters, with the log Jacobian."""
        deviates = self.parameters.split(position)
        unbounded = self.parameters.split(self.centre + self.slope * position)
        p = self.parameters.values(unbounded, xp)
        log_jacobian = 0.0
        for name, block in self.parameters.blocks.items():
            if name in _RARE_RATES and block.is_logged:
                # The counts cut these off steeply above, as they do an infectiousness.
                excess = (unbounded[name] - _RARE_RATES[name]) / _POWER
                log_root, log_slope = log_softplus(excess, xp)
                unbounded[name] = _RARE_RATES[name] + _POWER * log_root
                log_jacobian = log_jacobian + log_slope.sum(axis=-1)
            if not block.conditional:
                continue
            # The priors of the remaining blocks depend on other parameters.
            x = deviates[name]
            prior_parameters = block.prior_parameters(p, xp)
            if name == INFECTIOUSNESS:
                unbounded[name], slope = _log_infectiousness(x, prior_parameters["alpha"], xp)
            else:
                data_precision = self.step_precision if name == "Rt_steps" else 0 * block.places
                slope = 1 / xp.sqrt(prior_parameters["sigma"] ** -2 + data_precision)
                unbounded[name] = x * slope
            log_jacobian = log_jacobian + flattened(xp.log(slope), len(block.dims)).sum(axis=-1)
        return Point(unbounded, log_jacobian)
