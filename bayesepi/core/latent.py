"""A joint distribution as a latent Gaussian model, for the Laplace engine and for NUTS."""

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

_JITTER = 0.3


class LatentJoint:
    """The `scales` set spreads and noise. Every other unknown is latent.

    An unknown whose prior stands alone is given as its score, so any prior will do. One with a
    conditional prior must be Normal about zero, and is given as it is.
    """

    def __init__(self, joint: Joint[Any], scales: Iterable[str]) -> None:
        self.joint, self.parameters, blocks = joint, joint.parameters, joint.parameters.blocks
        self.scales = np.array(
            [at for k in scales if k in blocks for at in blocks[k].places.flat], int
        )
        self.latent = np.setdiff1d(np.arange(len(self.parameters.priors)), self.scales)
        # Where each unknown lies when the latent ones come first.
        self.order = np.argsort(np.r_[self.latent, self.scales])

    @cached_property
    def partition(self) -> Partition:
        """The latent unknowns that are each region's own, and those that regions share."""
        own = [
            self.order[block.places.reshape(len(self.joint.regions), -1)]
            for block in self.parameters.blocks.values()
            if "region" in block.dims and block.places.flat[0] not in self.scales
        ]
        if not (own and self.joint.regions_independent):
            return Partition(np.zeros((1, 0), int), np.arange(self.latent.size))
        shared = np.setdiff1d(np.arange(self.latent.size), np.hstack(own))
        is_offset = np.isin(shared, self._offset_places)
        return Partition(np.hstack(own), np.r_[shared[~is_offset], self._offset_places])

    @property
    def _offset_places(self) -> Array:
        name = self.joint.added_to_logs[0]
        block = self.parameters.blocks.get(name)
        return np.zeros(0, int) if block is None else np.asarray(self.order[block.places])

    @property
    def offsets(self) -> tuple[int, Array]:
        """How many of the last shared unknowns are the joint's offsets, and each report's."""
        if not (count := self._offset_places.size):
            return 0, np.full(self.joint.reporting.figures.size, -1)
        return count, self.joint.added_to_logs[1]

    @cached_property
    def block_of_report(self) -> Array:
        """Each report's row of `partition.own`."""
        rows_of_block = len(self.joint.rows) // len(self.partition.own)
        return np.asarray(self.joint.reporting.row_of_report // rows_of_block)

    def places(self, names: Iterable[str]) -> list[int]:
        """Where these parameters of one number lie among the latent unknowns, unless fixed."""
        blocks = self.parameters.blocks
        return [int(self.order[blocks[name].places.item()]) for name in names if name in blocks]

    def values(self, vectors: Array | None, scores: Array | None) -> dict[str, Array]:
        """Every parameter. A part that is not given is taken as zeros."""
        parts = [
            np.zeros(at.size) if x is None else x
            for x, at in ((vectors, self.latent), (scores, self.scales))
        ]
        given = self.parameters.split(
            joined([x for x in parts if x.shape[-1]], NUMPY)[..., self.order]
        )
        return self.parameters.fixed | {
            name: given[name] if block.conditional else block.at_scores(given[name], {})
            for name, block in self.parameters.blocks.items()
        }

    def log_sd(self, p: Values, xp: Algebra) -> Tensor:
        """That of each latent entry. A score's is 0."""
        each = [
            flattened(xp.log(block.numbers(p, xp)["sigma"]) + 0 * block.places, len(block.dims))
            if block.conditional
            else np.zeros(block.places.size)
            for block in self.parameters.blocks.values()
            if block.places.flat[0] not in self.scales
        ]
        return joined(each, xp)

    def log_means(self, vectors: Array) -> Array:
        return np.asarray(np.log(self.joint.means(self.values(vectors, None), NUMPY)))

    def given(self, scores: Array) -> tuple[Array, Values]:
        log_sd = self.log_sd(p := self.values(None, scores), NUMPY)
        return log_sd + np.zeros((*scores.shape[:-1], 1)), self.joint.noise(p, NUMPY)

    def log_likelihood(self, mean: Array, noise: Values) -> Array:
        return np.asarray(self.joint.reporting.log_likelihood(mean, noise, NUMPY))

    def log_likelihoods(self, mean: Array, noise: Values) -> Array:
        return self.joint.reporting.log_likelihoods(mean, noise)

    def newton_terms(self, mean: Array, noise: Values) -> tuple[Array, Array]:
        return self.joint.reporting.newton_terms(mean, noise)


class Whitened(Reparameterisation):
    """The latent unknowns as standard Normal deviates of their Laplace approximation.

    That Gaussian follows the scales as they move, which takes out the funnel.
    """

    def __init__(self, model: LatentJoint) -> None:
        super().__init__(model.joint, np.zeros(model.order.size), _JITTER)
        found, self.model = Laplace(model), model
        self.centre, self.slope = self.parameters.linearised(
            np.r_[found.vector, found.scores][model.order]
        )
        information = found.information(model.given(found.scores)[1])
        self.gaussian = whitening.packed(*information, np.eye(found.size), found.vector)

    def _unbounded(self, steps: Tensor) -> dict[str, Tensor]:
        return self.parameters.split(self.centre + self.slope * steps[..., self.model.order])

    def point(self, position: Tensor, xp: Algebra) -> Point:
        deviates = position[..., : self.model.latent.size]
        scores = position[..., self.model.latent.size :]
        log_sd = self.model.log_sd(self.parameters.values(self._unbounded(position), xp), xp)
        given = joined([deviates, xp.exp(-2 * log_sd)], xp)
        step = xp.kernel(whitening.source(), given, self.gaussian, 1)
        whole = xp.concatenate([step[..., :-1], scores], axis=-1)
        return Point(self._unbounded(whole), step[..., -1])
