"""Draws of every region's log mean, past and future, given the counts."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import one_blas_thread
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, settled
from bayesepi.models.seasonal.covariance import SHARED, autocovariances
from bayesepi.models.seasonal.joint import SeasonalJoint
from bayesepi.probability.algebra import NUMPY
from bayesepi.seeds import stream

# The paths are conditioned on so many draws of the parameters over the number of regions, each of
# which stands for others. So few as the second would make the forecast depend on the seed, so the
# median then stands for all, and each draw only scales its paths' deviations.
_CONDITIONINGS = 120
_FEWEST_GROUPS = 24
# Where the counts hardly tell an sd, most of a path's doubt has other causes, and must not scale.
_SCALES = (0.5, 2.0)


def _root(covariance: Array) -> Array:
    """R, where R Rᵀ is a covariance that rounding may have left not quite positive definite."""
    symmetric = (covariance + covariance.T) / 2
    try:
        return np.linalg.cholesky(symmetric + 1e-9 * np.eye(len(symmetric)))
    except np.linalg.LinAlgError:
        eigenvalues, directions = np.linalg.eigh(symmetric)
        return np.asarray(directions * np.sqrt(np.maximum(eigenvalues, 0)))


class _Group(NamedTuple):
    """What gives a region's knots from standard Normal deviates, for one draw of the parameters.

    `mean` is over (region, knot), `shrinkage` and `own_root` have another knot, and `offset` is
    over (region, step of the data).
    """

    offset: Array
    mean: Array
    shared_root: Array
    shrinkage: Array
    own_root: Array


class Paths:
    """`draws` has every parameter, with its draws on the first axis.

    Paths `of_prior` are not conditioned on the counts.
    """

    def __init__(self, joint: SeasonalJoint, draws: Mapping[str, Array], *, of_prior: bool) -> None:
        self.joint, self.draws, self.history = joint, draws, joint.history
        self.of_prior = of_prior
        self.count = len(draws["noise"])
        groups = _CONDITIONINGS // len(self.history.regions)
        self.typical = {name: np.median(own, axis=0) for name, own in draws.items()}
        self.leaders = [self.typical]
        if groups >= _FEWEST_GROUPS or of_prior:
            chosen = range(min(max(groups, _FEWEST_GROUPS), self.count))
            self.leaders = [{k: np.asarray(own[at]) for k, own in draws.items()} for at in chosen]

    @cached_property
    def _fitted(self) -> Design:
        return Design(self.history, self.history.fitted_knots)

    @cached_property
    def _working(self) -> Working:
        first = Working.first(self.history)
        if self.of_prior:
            # A count whose mean is near zero says next to nothing.
            return Working(np.zeros_like(first.values), np.full_like(first.mean, 1e-12))
        with one_blas_thread():
            return settled(self.joint, self._fitted, self.typical, first)

    @cached_property
    def _groups(self) -> list[_Group]:
        design, groups = Design(self.history, self.history.knots), []
        with one_blas_thread():
            for p in self.leaders:
                found = Conditional(self.joint, design, p, self._working)
                own_root = np.array([_root(one) for one in found.shrinkage @ found.own], np.float32)
                shrinkage = found.shrinkage.astype(np.float32)
                shared_root = _root(found.shared_covariance).astype(np.float32)
                groups.append(_Group(found.offset, found.mean, shared_root, shrinkage, own_root))
        return groups

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        with one_blas_thread():
            return Conditional(self.joint, self._fitted, self.typical, self._working).left_out()

    @cached_property
    def _scales(self) -> dict[str, Array]:
        """By a path's prefix, each draw's sd of a year's change over the median's, if it leads."""

        def yearly_sd(p: Mapping[str, Array], prefix: str) -> Array:
            _, passing = autocovariances(np.array([0.0, 1.0]), p, prefix, NUMPY)
            return np.asarray(np.sqrt(passing[..., 0] - passing[..., 1] + 1e-12))

        if len(self.leaders) > 1:
            return {}
        scalars = {name: own[:, None] for name, own in self.draws.items() if own.ndim == 1}
        typical = {name: np.asarray(own) for name, own in self.typical.items()}
        return {
            prefix: np.clip(yearly_sd(scalars, prefix) / yearly_sd(typical, prefix), *_SCALES)
            for prefix in ("", SHARED)[: 1 + self.history.pooled]
        }

    def left_out(self, row: int) -> tuple[Array, Array]:
        """A region's past log means, each given all counts but its own.

        They are the means over (step, 1), and deviations from those over (step, draw).
        """
        mean, widening = (values[row, :, None] for values in self._left_out)
        drawn = self.log_mean(row, slice(self.history.steps), seed=0)
        return mean, widening * (drawn - drawn.mean(axis=1, keepdims=True))

    def log_mean(self, row: int, steps: slice, seed: int) -> Array:
        """A region's log mean over (step, draw). After the data it lacks the effects."""
        history, region = self.history, self.history.regions[row]
        shape = history.knots, self.count
        shared = stream(seed, "shared path").standard_normal(shape, np.float32)
        own = stream(seed, "own path", region).standard_normal(shape, np.float32)
        shared *= self._scales.get(SHARED, 1)
        own *= self._scales.get("", 1)
        interpolation = history.interpolation[steps]
        found = np.empty((interpolation.shape[0], shape[1]))
        for leader, group in enumerate(self._groups):
            led = slice(leader, None, len(self.leaders))
            knots = group.shrinkage[row] @ (group.shared_root @ shared[:, led])
            knots += group.mean[row, :, None] + group.own_root[row] @ own[:, led]
            offset = np.full(history.dates.size, history.centre[row])
            offset[: history.steps] = group.offset[row]
            found[:, led] = offset[steps, None] + interpolation @ knots
        return found
