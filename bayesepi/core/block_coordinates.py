"""Coordinates for NUTS when regions share some unknowns, from a block Laplace approximation.

The unknowns are of three kinds. The *scales* are the hyperparameters (see `latent.py`). The *loose*
latent unknowns are the few that are poorly determined and far from Gaussian. Both keep coordinates
of their own. Given them, the remaining *tight* unknowns are approximately Gaussian, and are sampled
as standard Normal deviates z:

    step from the mode = P⁻¹ b + L⁻ᵀ z,    P = L Lᵀ = H + diag(1 / prior sd²)

H is the likelihood's curvature at the mode, and b the gradient of the log posterior in the tight
unknowns. P and b follow the scales as they move, which removes the funnel.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.core.latent import LatentJoint
from bayesepi.core.reparameterisation import Point, Reparameterisation, log_softplus
from bayesepi.inference.block_laplace import BlockLaplace
from bayesepi.inference.nuts import Tuning
from bayesepi.probability.algebra import NUMPY, Algebra, joined, matmul
from bayesepi.probability.priors import Prior
from bayesepi.solvers import envelope

# Chains start up to this far from the mode, in each whitened coordinate.
_JITTER = 0.5
_FINITE_DIFFERENCE_STEP = 1e-5
# An entry of a `linear_in` parameter is loose if its posterior sd, unbounded, is above this.
_LOOSE_SD = 0.3
# A Gamma's value is linear in its coordinate down to about this share of its mode.
_LINEAR_DOWN_TO = 0.1


def log_gamma_quantile(score: Tensor, alpha: float, xp: Algebra) -> tuple[Tensor, Tensor]:
    """Return log x and log(d log x / dz), where x is about the Gamma(alpha, 1) quantile at Φ(z).

    z is `score`, and alpha must be below 1. The result is exact for the cdf
    `(1 − exp(−x)) ^ alpha`, which is close to the Gamma's: `x = −log(1 − Φ(z) ^ (1 / alpha))`.
    """
    log_cdf = xp.log_ndtr(score)
    exponential_cdf = xp.exp(log_cdf / alpha)
    log_value = xp.log(-xp.log1p(-exponential_cdf))
    constant = np.log(alpha * np.sqrt(2 * np.pi))
    log_slope = (
        (1 / alpha - 1) * log_cdf - xp.log1p(-exponential_cdf) - log_value - score**2 / 2 - constant
    )
    return log_value, log_slope


def _is_long_tailed(prior: Prior) -> bool:
    """Return whether a prior, on the log scale, has a long left tail and a steep right one."""
    return prior.family == "Gamma" and prior.values[0] < 1


class BlockWhitened(Reparameterisation):
    """Coordinates that whiten the tight latent unknowns, given the scales and the loose ones.

    `linear_in` names the parameters that may be loose, each with a function of its value. The log
    means should be nearly linear in that function, since the Gaussian is conditioned on it. Shared
    parameters with long-tailed priors are loose too, except for the largest. `multimodal` lists the
    latent entries for which the search for the mode tries several starts.

    Attributes
    ----------
    centre, slope
        The unbounded unknowns at the mode, and their derivatives by a *step*. A step is a move from
        the mode in the latent vector and the scales' scores.
    scales_cholesky
        The transposed Cholesky factor of the scales' approximate posterior covariance.
    latent_mode, gradient
        The latent vector at the mode, and the log likelihood's gradient there.
    by_score, by_value
        The long-tailed parameters that move on their prior's Normal score, and the one that moves
        on its own value.
    loose, tight
        Indices into the latent vector.
    cross_information
        The block of H that couples them, shape (loose, tight).
    gaussian
        The tight entries' block of H, packed for the kernel in `solvers/envelope.py`.
    """

    tuning = Tuning(target_accept=0.95, low_rank=False)

    def __init__(
        self,
        model: LatentJoint,
        multimodal: Sequence[int] = (),
        linear_in: Mapping[str, Callable[[Tensor], Tensor]] | None = None,
    ) -> None:
        super().__init__(model.joint, np.zeros(model.order.size), _JITTER)
        self.model = model
        blocks = self.parameters.blocks
        laplace = BlockLaplace(model, multimodal)
        mode = np.r_[laplace.vector, laplace.scores][model.order]
        self.centre, self.slope = self.parameters.linearised(mode)
        self.scales_cholesky = np.linalg.cholesky(laplace.scale_covariance).T
        self.latent_mode = laplace.vector
        log_sd, noise = model.given(laplace.scores)
        blocked, self.gradient = laplace.information(noise)
        information = blocked.dense(model.partition)
        long_tailed = [
            name
            for name, block in blocks.items()
            if _is_long_tailed(block.priors[0]) and not block.dims and block.places in model.latent
        ]
        # The counts determine the sum of these parameters far better than each one. So the largest
        # stays tight, on a nearly linear scale, and takes up what the others leave of that sum.
        long_tailed.sort(key=lambda name: self.centre[blocks[name].places])
        self.by_score = long_tailed[:-1]
        self.by_value = long_tailed[-1:]
        self.linear_in = {name: lambda value: value for name in self.by_score} | {
            name: function for name, function in (linear_in or {}).items() if name in blocks
        }
        precision = information + np.diag(np.exp(-2 * log_sd))
        self._find_loose(np.linalg.inv(precision).diagonal())
        # With the shared entries last, the precision is a block arrowhead matrix, whose Cholesky
        # factor is as sparse as it is.
        every = np.r_[model.partition.own.ravel(), model.partition.shared]
        self.tight = every[~np.isin(every, self.loose)]
        self.gaussian = envelope.packed(information[np.ix_(self.tight, self.tight)])
        self.cross_information = information[np.ix_(self.loose, self.tight)]

    def _find_loose(self, variances: Array) -> None:
        """Choose the loose entries from the latent posterior `variances`, and linearise them.

        This sets `loose`, and `chosen`, their positions among the entries of `linear_in`. It also
        sets `spreads` (the posterior sd of a loose entry, and 1 elsewhere), and the values
        (`at_mode`) and derivatives (`linear_slope`) of their `linear_in` functions at the mode.
        """
        model, blocks = self.model, self.parameters.blocks
        places = np.array([at for k in self.linear_in for at in blocks[k].places.flat], dtype=int)
        entries = model.order[places]
        sd = np.sqrt(variances[entries])
        is_scored = np.isin(places, [blocks[name].places for name in self.by_score])
        self.chosen = np.flatnonzero(is_scored | (sd * self.slope[places] > _LOOSE_SD))
        self.loose = entries[self.chosen]
        self.spreads = np.ones(variances.size)
        self.spreads[self.loose] = sd[self.chosen]
        if self.loose.size:
            nudges = np.zeros((2, model.order.size))
            nudges[1, self.loose] = _FINITE_DIFFERENCE_STEP
            self.at_mode, nudged = self._linear_values(nudges, NUMPY)
            self.linear_slope = (nudged - self.at_mode) / _FINITE_DIFFERENCE_STEP

    def _unbounded(self, steps: Tensor, xp: Algebra) -> Point:
        """Return the unbounded unknowns at steps from the mode, given as [latent, scales].

        Most are `centre + slope × step`. A `by_score` parameter is instead its prior's approximate
        quantile at a score that is linear in the step, and the `by_value` one is a softplus of the
        step, which keeps it positive. The log Jacobian is of these maps, up to a constant.
        """
        shifts = self.slope * steps[..., self.model.order]
        log_jacobian = 0.0
        u = self.parameters.split(self.centre + shifts)
        for name in (*self.by_score, *self.by_value):
            block = self.parameters.blocks[name]
            alpha, rate = block.priors[0].values
            at_mode = np.exp(self.centre[block.places])
            shift = shifts[..., block.places]
            if name in self.by_score:
                # Start from the score of the mode, and scale the step by the quantile's slope
                # there, so that near the mode it is still a step in the log.
                score = special.ndtri((-np.expm1(-rate * at_mode)) ** alpha)
                score = score + shift / np.exp(log_gamma_quantile(score, alpha, NUMPY)[1])
                log_value, log_slope = log_gamma_quantile(score, alpha, xp)
                u[name] = log_value - np.log(rate)
            else:
                log_value, log_slope = log_softplus((1 + shift) / _LINEAR_DOWN_TO, xp)
                u[name] = log_value + np.log(_LINEAR_DOWN_TO * at_mode)
            log_jacobian = log_jacobian + log_slope
        return Point(u, log_jacobian)

    def _linear_values(self, steps: Tensor, xp: Algebra) -> Tensor:
        """Return each loose entry's `linear_in` function at these steps, shape (…, loose)."""
        p = self.parameters.values(self._unbounded(steps, xp).unbounded, xp)
        values = (
            f(self.parameters.with_trailing_axes(p, name, 1)) for name, f in self.linear_in.items()
        )
        return xp.concatenate(list(values), axis=-1)[..., self.chosen]

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position to the unbounded unknowns, with the log Jacobian.

        The scales and the loose latent entries are linear in their coordinates. The tight entries
        are then placed in their approximate Gaussian given those, with their coordinates as its
        standard Normal deviates.

        Parameters
        ----------
        position
            Shape (…, coordinate): the latent entries' coordinates, followed by the scales'.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        count = self.model.latent.size
        scores = (
            [matmul(position[..., count:], self.scales_cholesky)] if self.model.scales.size else []
        )
        # Until the Gaussian has been applied, only the loose entries and the scales are right.
        rough = joined([position[..., :count] * self.spreads, *scores], xp)
        p = self.parameters.values(self._unbounded(rough, xp).unbounded, xp)
        precisions = xp.exp(-2 * self.model.log_sd(p, xp))
        gradient = (self.gradient - precisions * self.latent_mode)[..., self.tight]
        if self.loose.size:
            moves = (self._linear_values(rough, xp) - self.at_mode) / self.linear_slope
            gradient = gradient - matmul(moves, self.cross_information)
        kernel_input = joined(
            [position[..., self.tight], precisions[..., self.tight], gradient], xp
        )
        # The kernel returns the tight entries' step from the mode, followed by the log Jacobian.
        tight_step = xp.kernel(envelope.source(), kernel_input, self.gaussian, 1)
        steps = xp.concatenate([tight_step[..., :-1], rough[..., self.loose], *scores], axis=-1)
        order = np.argsort(np.r_[self.tight, self.loose, count : self.start.size])
        point = self._unbounded(steps[..., order], xp)
        return point._replace(log_jacobian=point.log_jacobian + tight_step[..., -1])
