"""SINDy's fitted and future days as a PyTensor graph, bounded as a forecast's are."""

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.paths import Paths, Trajectory
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.predictor import FALL
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values


class SINDyPaths(Paths[SINDyJoint]):
    """The expected counts. SINDy has no latent state but the totals themselves."""

    def _future(self, p: Values, xp: Algebra) -> Tensor:
        """Return the rises after the fitted days, shape (signal, day).

        As in `predictor.trajectory_of`, a solution that blows up is held at its last rise, and one
        that falls has no more counts.
        """
        from pytensor.gradient import disconnected_grad

        totals = self.joint.totals
        # A run that blows up after the data must not spoil the gradient of the likelihood.
        rises = disconnected_grad(self.joint.rises(p, self.days, xp))
        running = p["initial_total"].T + rises.cumsum(axis=1)
        within = abs(running) <= max(totals.ceiling, 2 * totals.totals.max())
        is_bounded = (~within.all(axis=0)).cumsum() < 1
        last_bounded = rises[:, xp.maximum(is_bounded.sum() - 1, 0)]
        ahead = xp.where(is_bounded, rises, last_bounded[:, None])[:, self.joint.days :]
        return disconnected_grad(xp.where((ahead < -FALL).cumsum(axis=1) > 0, np.zeros(()), ahead))

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Solve the equations for the expected counts of fitted and future days: (signal, day).

        Parameters
        ----------
        p
            The parameters by name, with each term's `effect` and each signal's `initial_total`.
        log_transmission
            Unused, since SINDy has no transmission.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        rises = self.joint.rises(p, self.joint.days, xp)
        if self.ahead:
            rises = xp.concatenate([rises, self._future(p, xp)], axis=1)
        return Trajectory(self.joint.counts_of(rises), {}, {})
