"""The coordinates in which NUTS samples regions that share some unknowns.

A few loose unknowns, far from Gaussian, keep coordinates of their own, as do the scales. Given
those, the others are the standard deviates of a block Laplace approximation. That Gaussian follows
the scales as they move, which takes out the funnel.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.core.latent import LatentJoint
from bayesepi.core.reparameterisation import Point, Reparameterisation, log_softplus
from bayesepi.inference.block_laplace import BlockLaplace
from bayesepi.inference.nuts import Tuning
from bayesepi.probability.algebra import NUMPY, Algebra, joined, times
from bayesepi.probability.priors import Prior
from bayesepi.solvers import envelope

_JITTER = 0.5
_FINITE_DIFFERENCE_STEP = 1e-5
# An unknown is loose if its sd on the unbounded scale is above this.
_LOOSE = 0.3
# A Gamma's value is linear in its coordinate down to about this share of its mode.
_LINEAR_DOWN_TO = 0.1


def log_gamma_quantile(score: Tensor, alpha: float, xp: Algebra) -> tuple[Tensor, Tensor]:
    """About the log of a Gamma(alpha, 1) at a score, for alpha < 1; and the log of its derivative.

    It is exact for the distribution function (1 − exp(−x)) ^ alpha, which is much like Gamma's.
    """
    log_share = xp.log_ndtr(score)
    root = xp.exp(log_share / alpha)
    log_value = xp.log(-xp.log1p(-root))
    constant = np.log(alpha * np.sqrt(2 * np.pi))
    log_slope = (1 / alpha - 1) * log_share - xp.log1p(-root) - log_value - score**2 / 2 - constant
    return log_value, log_slope


def _is_long_tailed(prior: Prior) -> bool:
    """Whether its log has a long tail towards zero, and a wall on the other side."""
    return prior.family == "Gamma" and prior.values[0] < 1


class BlockWhitened(Reparameterisation):
    """`linear_in` names the parameters that may be loose, with a function of each one's value.

    The log means should be nearly linear in it, as the Gaussian is conditioned on that function.
    Shared parameters with long-tailed priors are loose too, but for the largest.
    """

    tuning = Tuning(target_accept=0.95, low_rank=False)

    def __init__(
        self,
        model: LatentJoint,
        multimodal: Sequence[int] = (),
        linear_in: Mapping[str, Callable[[Tensor], Tensor]] | None = None,
    ) -> None:
        super().__init__(model.joint, np.zeros(model.order.size), _JITTER)
        found, self.model, blocks = BlockLaplace(model, multimodal), model, self.parameters.blocks
        mode = np.r_[found.vector, found.scores][model.order]
        self.centre, self.slope = self.parameters.linearised(mode)
        self.root_of_scales = np.linalg.cholesky(found.spread).T
        self.vector, (log_sd, noise) = found.vector, model.given(found.scores)
        blocked, self.pull = found.information(noise)
        information = blocked.dense(model.partition)
        long_tailed = [
            name
            for name, block in blocks.items()
            if _is_long_tailed(block.priors[0]) and not block.dims and block.places in model.latent
        ]
        # The largest takes up what the others leave of their sum, which counts fix far better.
        long_tailed.sort(key=lambda name: self.centre[blocks[name].places])
        self.by_score, self.by_value = long_tailed[:-1], long_tailed[-1:]
        self.linear_in = {name: lambda value: value for name in self.by_score} | {
            name: function for name, function in (linear_in or {}).items() if name in blocks
        }
        self._find_loose(np.linalg.inv(information + np.diag(np.exp(-2 * log_sd))).diagonal())
        # The shared entries come last, so that the precision is an arrow.
        every = np.r_[model.partition.own.ravel(), model.partition.shared]
        self.tight = every[~np.isin(every, self.loose)]
        self.gaussian = envelope.packed(information[np.ix_(self.tight, self.tight)])
        self.ties = information[np.ix_(self.loose, self.tight)]

    def _find_loose(self, variances: Array) -> None:
        """The loose entries and their spreads, and their functions of `linear_in` at the mode."""
        model, blocks = self.model, self.parameters.blocks
        places = np.array([at for k in self.linear_in for at in blocks[k].places.flat], dtype=int)
        sd = np.sqrt(variances[entries := model.order[places]])
        is_scored = np.isin(places, [blocks[name].places for name in self.by_score])
        self.chosen = np.flatnonzero(is_scored | (sd * self.slope[places] > _LOOSE))
        self.loose, self.spreads = entries[self.chosen], np.ones(variances.size)
        self.spreads[self.loose] = sd[self.chosen]
        if self.loose.size:
            nudges = np.zeros((2, model.order.size))
            nudges[1, self.loose] = _FINITE_DIFFERENCE_STEP
            self.at_mode, nudged = self._linear_values(nudges, NUMPY)
            self.linear_slope = (nudged - self.at_mode) / _FINITE_DIFFERENCE_STEP

    def _unbounded(self, steps: Tensor, xp: Algebra) -> Point:
        """The unknowns at these steps from the mode, the latent ones first."""
        rises, log_jacobian = self.slope * steps[..., self.model.order], 0.0
        u = self.parameters.split(self.centre + rises)
        for name in (*self.by_score, *self.by_value):
            block = self.parameters.blocks[name]
            (alpha, rate), at_mode = block.priors[0].values, np.exp(self.centre[block.places])
            rise = rises[..., block.places]
            if name in self.by_score:
                # The score that gives the mode's value, and its slope, by the approximate quantile.
                score = special.ndtri((-np.expm1(-rate * at_mode)) ** alpha)
                score = score + rise / np.exp(log_gamma_quantile(score, alpha, NUMPY)[1])
                log_value, log_slope = log_gamma_quantile(score, alpha, xp)
                u[name] = log_value - np.log(rate)
            else:
                log_value, log_slope = log_softplus((1 + rise) / _LINEAR_DOWN_TO, xp)
                u[name] = log_value + np.log(_LINEAR_DOWN_TO * at_mode)
            log_jacobian = log_jacobian + log_slope
        return Point(u, log_jacobian)

    def _linear_values(self, steps: Tensor, xp: Algebra) -> Tensor:
        """The loose entries, each through its function of `linear_in`."""
        p = self.parameters.values(self._unbounded(steps, xp).unbounded, xp)
        each = (f(self.parameters.spread(p, name, 1)) for name, f in self.linear_in.items())
        return xp.concatenate(list(each), axis=-1)[..., self.chosen]

    def point(self, position: Tensor, xp: Algebra) -> Point:
        count = self.model.latent.size
        scores = (
            [times(position[..., count:], self.root_of_scales)] if self.model.scales.size else []
        )
        # Until the Gaussian has been applied, only the loose entries and the scales are right.
        rough = joined([position[..., :count] * self.spreads, *scores], xp)
        p = self.parameters.values(self._unbounded(rough, xp).unbounded, xp)
        precisions = xp.exp(-2 * self.model.log_sd(p, xp))
        pull = (self.pull - precisions * self.vector)[..., self.tight]
        if self.loose.size:
            moves = (self._linear_values(rough, xp) - self.at_mode) / self.linear_slope
            pull = pull - times(moves, self.ties)
        given = joined([position[..., self.tight], precisions[..., self.tight], pull], xp)
        found = xp.kernel(envelope.source(), given, self.gaussian, 1)
        steps = xp.concatenate([found[..., :-1], rough[..., self.loose], *scores], axis=-1)
        order = np.argsort(np.r_[self.tight, self.loose, count : self.start.size])
        point = self._unbounded(steps[..., order], xp)
        return point._replace(log_jacobian=point.log_jacobian + found[..., -1])
