"""The paths given the counts and the parameters, by a Normal approximation to the likelihood.

About a log mean η, a count y stands for the Normal observation η + (y − mean) / mean, whose
variance is 1 / mean + 1 / dispersion (Breslow and Clayton, "Approximate inference in generalized
linear mixed models"). With B the interpolation and D those variances, a region's counts give its
knots the precision W = Bᵀ D⁻¹ B and the information b = Bᵀ D⁻¹ z. Given the shared path g, and with
K its own path's covariance,

    shared + own path ~ Normal(J (g + K b), J K),    J = (I + K W)⁻¹.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.models.seasonal.history import History
from bayesepi.models.seasonal.joint import SeasonalJoint
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values

# A count is taken as at most so many times its mean, and so many more, which tames a spike.
_MOST_TIMES = 4.0
_MOST_MORE = 10.0
# A log mean rises by at most this much in one round.
_LONGEST_STEP = 2.0
_MOST_ROUNDS = 20
_SETTLED = 0.05


class Working(NamedTuple):
    """The Normal observations that stand for the counts, and the means that they were made at.

    Both are over (region, step).
    """

    values: Array
    mean: Array

    @classmethod
    def about(cls, history: History, log_mean: Array, variance: Array | float = 0.0) -> "Working":
        """Working observations about a log mean, whose variance corrects small counts' bias."""
        mean = np.exp(log_mean + np.minimum(variance, 2) / 2)
        counts = np.minimum(history.counts, _MOST_TIMES * mean + _MOST_MORE)
        return cls(log_mean + counts / mean - 1, mean)

    @classmethod
    def first(cls, history: History) -> "Working":
        """Working observations about the counts themselves, to start from."""
        return cls.about(history, np.log(history.counts + 0.5))


class Design:
    """The interpolation B from so many knots to the data's steps, and its rows' outer products."""

    def __init__(self, history: History, knots: int) -> None:
        self.knots = knots
        self.matrix = history.interpolation[: history.steps, :knots]
        ones = np.ones((1, knots))
        self.outer = sparse.csr_array(
            sparse.kron(self.matrix, ones, "csr").multiply(sparse.kron(ones, self.matrix, "csr"))
        )


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class Conditional:
    """The posterior of the paths. Vectors are over (region, knot), and matrices have one more."""

    def __init__(self, joint: SeasonalJoint, design: Design, p: Values, working: Working) -> None:
        self.history, self.design, knots = joint.history, design, design.knots
        self.offset = joint.offset(p, NUMPY)
        self.variance = 1 / working.mean + joint.relative_variance(p)
        self.weights = self.history.used / self.variance
        self.observed = working.values - self.offset
        self.precision = (self.weights @ design.outer).reshape(-1, knots, knots)
        self.information = (self.weights * self.observed) @ design.matrix

        self.covariances = joint.covariances(p, knots, NUMPY)
        self.own, *shared = (covariance.matrix(knots) for covariance in self.covariances)
        self._system = np.eye(knots) + self.own @ self.precision
        self.shrinkage = np.linalg.inv(self._system)

        # What is left of each region's counts for the shared path, once its own is integrated out.
        self.precision_left = self.precision @ self.shrinkage
        prior = shared[0][0] if shared else np.zeros((knots, knots))
        self._shared_system = np.eye(knots) + prior @ self.precision_left.sum(axis=0)
        self.shared_covariance = np.linalg.solve(self._shared_system, prior)
        self.mean = self._mean_given(self.information)

    def _mean_given(self, information: Array) -> Array:
        left = _times(self.shrinkage.swapaxes(1, 2), information).sum(axis=0)
        return _times(self.shrinkage, self.shared_covariance @ left + _times(self.own, information))

    def times_precision(self, values: Array) -> Array:
        """Values over (region, step) times the observations' precision, without the paths."""
        smoothed = self._mean_given((self.weights * values) @ self.design.matrix)
        return np.asarray(self.weights * (values - smoothed @ self.design.matrix.T))

    @cached_property
    def log_mean(self) -> Array:
        """The posterior mean of the log mean, over (region, step)."""
        return np.asarray(self.offset + self.mean @ self.design.matrix.T)

    @cached_property
    def covariance(self) -> Array:
        """The posterior covariance of shared plus own path, over (region, knot, knot)."""
        passed_on = self.shared_covariance @ self.shrinkage.swapaxes(1, 2)
        return np.asarray(self.shrinkage @ (self.own + passed_on))

    @cached_property
    def log_mean_variance(self) -> Array:
        """The posterior variance of the log mean, over (region, step)."""
        return np.asarray(self.covariance.reshape(len(self.mean), -1) @ self.design.outer.T)

    def left_out(self) -> tuple[Array, Array]:
        """Each log mean given all counts but its own: its mean, and its sd over the posterior's."""
        # The share of the precision that the step's own count gives.
        own = np.minimum(self.weights * self.log_mean_variance, 0.999)
        errors = self.observed + self.offset - self.log_mean
        return self.log_mean - own / (1 - own) * errors, (1 - own) ** -0.5

    @property
    def log_evidence(self) -> float:
        """The log density of the working observations, with the paths integrated out."""
        squares = (self.weights * self.observed**2).sum() - (self.information * self.mean).sum()
        log_determinant = (
            np.log(self.variance[self.history.used]).sum()
            + np.linalg.slogdet(self._system)[1].sum()
            + np.linalg.slogdet(self._shared_system)[1]
        )
        return float(-0.5 * (squares + log_determinant))


def settled(joint: SeasonalJoint, design: Design, p: Values, working: Working) -> Working:
    """The working observations about the paths' own posterior mean, by Fisher scoring."""
    for _ in range(_MOST_ROUNDS):
        found, before = Conditional(joint, design, p, working), working.mean
        log_mean = np.minimum(found.log_mean, np.log(before) + _LONGEST_STEP)
        working = Working.about(joint.history, log_mean, found.log_mean_variance)
        moved = np.abs(np.log(working.mean / before))[joint.history.used]
        if np.quantile(moved, 0.99) < _SETTLED:
            break
    return working
