"""A joint distribution seen as a latent Gaussian model, for the Laplace engine and for NUTS.

The unknowns are split into a few hyperparameters θ, called the *scales*, and the latent vector x:

    x[k] | θ  ~ Normal(0, sd[k](θ))
    reports   ~ Noise(mean(x), θ)

An unknown's *score* is its standard Normal quantile under its prior, Φ⁻¹(F(value)).
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.joint import Joint
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.inference.blocks import Partition
from bayesepi.inference.laplace import Laplace
from bayesepi.probability.algebra import NUMPY, Algebra, flattened, joined
from bayesepi.probability.parameters import Values
from bayesepi.solvers import whitening

# Chains start up to this far from the mode, in each whitened coordinate.
_JITTER = 0.3


class LatentJoint:
    """Presents a `Joint` to the Laplace engines as a latent Gaussian model.

    The constructor's `scales` names the hyperparameters, which set the latent sds and the noise.
    Every other unknown is latent. An unknown whose prior depends on no other is represented by its
    score, so any prior will do. One with a conditional prior must be Normal about zero, and is
    represented by its value.

    Attributes
    ----------
    scales, latent
        The indices of each kind of unknown in the joint's vector of unknowns.
    order
        The permutation that takes the concatenation [latent, scales] to the joint's order.
    """

    def __init__(self, joint: Joint[Any], scales: Iterable[str]) -> None:
        self.joint = joint
        self.parameters = joint.parameters
        blocks = joint.parameters.blocks
        self.scales = np.array(
            [at for k in scales if k in blocks for at in blocks[k].places.flat], int
        )
        self.latent = np.setdiff1d(np.arange(len(self.parameters.priors)), self.scales)
        self.order = np.argsort(np.r_[self.latent, self.scales])

    @cached_property
    def partition(self) -> Partition:
        """The indices of each region's own latent unknowns, and of those that regions share.

        Unless the regions are conditionally independent, every unknown counts as shared.
        """
        regional = [
            self.order[block.places.reshape(len(self.joint.regions), -1)]
            for block in self.parameters.blocks.values()
            if "region" in block.dims and block.places.flat[0] not in self.scales
        ]
        if not (regional and self.joint.regions_independent):
            return Partition(np.zeros((1, 0), int), np.arange(self.latent.size))
        shared = np.setdiff1d(np.arange(self.latent.size), np.hstack(regional))
        is_offset = np.isin(shared, self._offset_places)
        return Partition(np.hstack(regional), np.r_[shared[~is_offset], self._offset_places])

    @property
    def _offset_places(self) -> Array:
        """The latent indices of the offsets to log means (see `Joint.log_mean_offsets`)."""
        name = self.joint.log_mean_offsets[0]
        block = self.parameters.blocks.get(name)
        return np.zeros(0, int) if block is None else np.asarray(self.order[block.places])

    @property
    def offsets(self) -> tuple[int, Array]:
        """The number of offsets to log means, and the offset that each report takes, or −1.

        The offsets are the last of the shared unknowns.
        """
        if not (count := self._offset_places.size):
            return 0, np.full(self.joint.reporting.observed.size, -1)
        return count, self.joint.log_mean_offsets[1]

    @cached_property
    def block_of_report(self) -> Array:
        """The block of each report: its row of `partition.own`. Shape (report,)."""
        rows_of_block = len(self.joint.rows) // len(self.partition.own)
        return np.asarray(self.joint.reporting.row_of_report // rows_of_block)

    def places(self, names: Iterable[str]) -> list[int]:
        """Return the latent indices of these scalar parameters, skipping any that are fixed."""
        blocks = self.parameters.blocks
        return [int(self.order[blocks[name].places.item()]) for name in names if name in blocks]

    def values(self, vectors: Array | None, scores: Array | None) -> dict[str, Array]:
        """Return all parameters by name, from latent `vectors` and the scales' `scores`.

        The shapes are (…, latent) and (…, scale). None stands for zeros.
        """
        parts = [
            np.zeros(at.size) if x is None else x
            for x, at in ((vectors, self.latent), (scores, self.scales))
        ]
        by_name = self.parameters.split(
            joined([x for x in parts if x.shape[-1]], NUMPY)[..., self.order]
        )
        return self.parameters.fixed | {
            name: by_name[name] if block.conditional else block.at_scores(by_name[name], {})
            for name, block in self.parameters.blocks.items()
        }

    def log_sd(self, p: Values, xp: Algebra) -> Tensor:
        """Return the log prior sd of each latent entry, shape (…, latent). For a score it is 0."""
        by_parameter = [
            flattened(
                xp.log(block.prior_parameters(p, xp)["sigma"]) + 0 * block.places, len(block.dims)
            )
            if block.conditional
            else np.zeros(block.places.size)
            for block in self.parameters.blocks.values()
            if block.places.flat[0] not in self.scales
        ]
        return joined(by_parameter, xp)

    def log_means(self, vectors: Array) -> Array:
        """Return the reports' log means, shape (…, report), at latent vectors (…, latent).

        The scales are held at their prior medians, since the means must not depend on them.
        """
        return np.asarray(np.log(self.joint.means(self.values(vectors, None), NUMPY)))

    def given(self, scores: Array) -> tuple[Array, Values]:
        """Return the latent entries' log prior sds and the noise's parameters, given the scales."""
        p = self.values(None, scores)
        log_sd = self.log_sd(p, NUMPY)
        return log_sd + np.zeros((*scores.shape[:-1], 1)), self.joint.noise(p, NUMPY)

    def log_likelihood(self, mean: Array, noise: Values) -> Array:
        """Return the log likelihood of all reports, up to a constant."""
        return np.asarray(self.joint.reporting.log_likelihood(mean, noise, NUMPY))

    def log_likelihoods(self, mean: Array, noise: Values) -> Array:
        """Return each report's log likelihood, up to a constant."""
        return self.joint.reporting.log_likelihoods(mean, noise)

    def newton_terms(self, mean: Array, noise: Values) -> tuple[Array, Array]:
        """Return the gradient and curvature of each report's log likelihood in its log mean."""
        return self.joint.reporting.newton_terms(mean, noise)


class Whitened(Reparameterisation):
    """Coordinates in which the Laplace approximation of the latent unknowns is standard Normal.

    The approximation's precision is `H + diag(1 / sd(θ)²)`, where H is the likelihood's curvature
    at the mode. It follows the scales θ as they move, which removes the funnel between them and the
    latent unknowns. A position is the latent deviates, followed by the scales.
    """

    def __init__(self, model: LatentJoint) -> None:
        super().__init__(model.joint, np.zeros(model.order.size), _JITTER)
        self.model = model
        laplace = Laplace(model)
        self.centre, self.slope = self.parameters.linearised(
            np.r_[laplace.vector, laplace.scores][model.order]
        )
        information = laplace.information(model.given(laplace.scores)[1])
        self.gaussian = whitening.packed(*information, np.eye(laplace.size), laplace.vector)

    def _unbounded(self, steps: Tensor) -> dict[str, Tensor]:
        """Return the unbounded unknowns at steps from the mode, given as [latent, scales]."""
        return self.parameters.split(self.centre + self.slope * steps[..., self.model.order])

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position to the unbounded unknowns, with the log Jacobian.

        The scales θ set the latent unknowns' prior sds, and so their approximate Gaussian. The
        position's deviates are turned into a value from that Gaussian.

        Parameters
        ----------
        position
            Shape (…, coordinate): the latent deviates, followed by the scales' coordinates.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        deviates = position[..., : self.model.latent.size]
        scores = position[..., self.model.latent.size :]
        log_sd = self.model.log_sd(self.parameters.values(self._unbounded(position), xp), xp)
        kernel_input = joined([deviates, xp.exp(-2 * log_sd)], xp)
        # The kernel returns the latent step from the mode, followed by the log Jacobian.
        step = xp.kernel(whitening.source(), kernel_input, self.gaussian, 1)
        steps = xp.concatenate([step[..., :-1], scores], axis=-1)
        return Point(self._unbounded(steps), step[..., -1])
