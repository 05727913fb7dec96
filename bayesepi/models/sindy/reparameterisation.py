"""The coordinates in which SINDy is sampled."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.models.sindy.coordinates import natural
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.mode import mode_of
from bayesepi.models.sindy.sparsity import NEGLIGIBLE
from bayesepi.probability.algebra import NUMPY, Algebra, flattened, joined
from bayesepi.solvers import whitening

_JITTER = 0.5


class SparseCoordinates(Reparameterisation):
    """Effects and first totals as standard Normal deviates of a Gaussian about the mode.

    That Gaussian follows the priors' variances as they move, which takes out the funnel.
    """

    joint: SINDyJoint

    def __init__(self, joint: SINDyJoint) -> None:
        mode, blocks = mode_of(joint), joint.parameters.blocks
        centre, slope = joint.parameters.linearised()
        start, local = np.zeros(centre.size), blocks["local_scale"].places.ravel()
        centre[local], slope[local] = 0, 1
        # Every term starts in the slab, where the Gaussian holds best.
        start[local] = 2.0
        if len(joint.rows) > 1:
            # One total is nearly a function of another, so from there chains fall into poor rivals.
            effects = natural(joint.totals, mode.point, NUMPY)[0]
            start[local] = np.where(np.abs(effects) > NEGLIGIBLE, 3.0, -1.0)
        for name in mode.noise.keys() & blocks.keys():
            start[blocks[name].places] = blocks[name].priors[0].score(mode.noise[name])
        super().__init__(joint, start, _JITTER)
        self.mode, self.centre, self.slope = mode, centre, slope

    def point(self, position: Tensor, xp: Algebra) -> Point:
        joint, deviates = self.joint, self.parameters.split(position)
        u = self.parameters.split(self.centre + self.slope * position)
        scales = self.parameters.values(u, xp)
        given = [
            deviates["effect"],
            deviates["initial_total"][..., None],
            1 / joint.variance(scales, xp),
        ]
        step = xp.kernel(
            whitening.source(), joined([flattened(x, 3) for x in given], xp), self.mode.gaussian, 1
        )
        effects, initial, log_jacobian = natural(joint.totals, self.mode.point + step[..., :-1], xp)
        u["effect"], u["initial_total"] = effects.reshape(u["effect"].shape), initial[..., None, :]
        for suffix in joint.suffixes if joint.model.weekday else ():
            # The weekdays' contrasts are non-centred.
            name, sd = f"weekday{suffix}_contrasts", scales[f"weekday_sd{suffix}"]
            u[name], log_jacobian = (
                sd[..., None] * u[name],
                log_jacobian + 6 * xp.log(sd).sum(axis=-1),
            )
        return Point(u, log_jacobian + step[..., -1])

    def named(self, positions: Array) -> xr.Dataset:
        """Without the local scales, whose tails are too heavy to judge and which nothing needs."""
        named = super().named(positions).drop_vars("local_scale")
        return named[
            list(dict.fromkeys(["coefficient", "effect", "initial_total", *named.data_vars]))
        ]
