"""Draws of every region's log mean, past and future, given the counts."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import one_blas_thread
from bayesepi.models.seasonal.conditioning import Conditional, Design, Working, settled
from bayesepi.models.seasonal.joint import SeasonalJoint
from bayesepi.seeds import stream

# The paths are conditioned on so many draws of the parameters, each of which stands for others.
# Many regions make that dear, and leave less doubt about the parameters.
_CONDITIONINGS = 120
_FEWEST_GROUPS = 4
_MOST_GROUPS = 40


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
        self.count = count = len(draws["noise"])
        groups = np.clip(_CONDITIONINGS // len(self.history.regions), _FEWEST_GROUPS, _MOST_GROUPS)
        self.leaders = np.arange(min(groups, count))
        self.leader_of = np.arange(count) % self.leaders.size

    @cached_property
    def _groups(self) -> list[_Group]:
        with one_blas_thread():
            return self._conditioned()

    def _conditioned(self) -> list[_Group]:
        joint, history = self.joint, self.history
        typical = {name: np.median(draws, axis=0) for name, draws in self.draws.items()}
        fitted = Design(history, history.fitted_knots)
        working = settled(joint, fitted, typical, Working.first(history))
        if self.of_prior:
            # A count whose mean is near zero says next to nothing.
            working = Working(np.zeros_like(working.values), np.full_like(working.mean, 1e-12))
        design, groups = Design(history, history.knots), []
        for leader in self.leaders:
            p = {name: np.asarray(draws[leader]) for name, draws in self.draws.items()}
            found = Conditional(joint, design, p, working)
            own_root = np.array([_root(one) for one in found.shrinkage @ found.own], np.float32)
            shrinkage, shared_root = (
                found.shrinkage.astype(np.float32),
                _root(found.shared_covariance),
            )
            groups.append(_Group(found.offset, found.mean, shared_root, shrinkage, own_root))
        return groups

    def log_mean(self, row: int, steps: slice, seed: int) -> Array:
        """A region's over (step, draw). After the data's last step it lacks the effects."""
        history, region = self.history, self.history.regions[row]
        shape = history.knots, self.leader_of.size
        shared = stream(seed, "shared path").standard_normal(shape, np.float32)
        own = stream(seed, "own path", region).standard_normal(shape, np.float32)
        interpolation = history.interpolation[steps]
        found = np.empty((interpolation.shape[0], shape[1]))
        for leader, group in enumerate(self._groups):
            led = slice(leader, None, self.leaders.size)
            knots = group.shrinkage[row] @ (group.shared_root @ shared[:, led])
            knots += group.mean[row, :, None] + group.own_root[row] @ own[:, led]
            offset = np.full(history.dates.size, history.centre[row])
            offset[: history.steps] = group.offset[row]
            found[:, led] = offset[steps, None] + interpolation @ knots
        return found
