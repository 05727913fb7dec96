"""The posterior of the latent paths, given the counts and the parameters.

A path is a Gaussian process on the log scale, held as its values at knots. All regions share one
path, and each has a regional one. A step is one week or month of counts.

The likelihood is approximated as in iteratively reweighted least squares. About a log mean η, a
count y is replaced by the Normal working observation η + (y − mean) / mean, whose variance is 1 /
mean + 1 / dispersion (Breslow and Clayton, "Approximate inference in generalized linear mixed
models"). Let z be those observations less the offset, D their diagonal covariance, and B the
interpolation from knots to steps. A region's counts give its knots the precision W = Bᵀ D⁻¹ B and
the information vector b = Bᵀ D⁻¹ z. Given the shared path g, and with K the prior covariance of the
regional path,

    shared + regional path ~ Normal(J (g + K b), J K),    J = (I + K W)⁻¹.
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

# A count is capped at this multiple of its mean plus this excess, which tames a spike.
_CAP_MULTIPLE = 4.0
_CAP_EXCESS = 10.0
# A log mean rises by at most this much in one round.
_MAX_RISE = 2.0
_MAX_ROUNDS = 20
# Fisher scoring stops once 99% of the log means move by less than this in a round.
_TOLERANCE = 0.05
# The log-normal correction exp(variance / 2) of a mean uses at most this variance.
_MAX_CORRECTED_VARIANCE = 2
# Keeps 1 − leverage, by which leave-one-out residuals are divided, above zero.
_MAX_LEVERAGE = 0.999


class Working(NamedTuple):
    """The Normal working observations that replace the counts.

    Attributes
    ----------
    values
        η + (count − mean) / mean, on the log scale. Shape (region, step).
    mean
        The expected counts about which the likelihood was linearised. Shape (region, step).
    """

    values: Array
    mean: Array

    @classmethod
    def about(cls, history: History, log_mean: Array, variance: Array | float = 0.0) -> "Working":
        """Linearise the likelihood about a log mean η of shape (region, step).

        `variance` is the posterior variance of η. Taking the mean as exp(η + variance / 2) corrects
        the bias of small counts.
        """
        mean = np.exp(log_mean + np.minimum(variance, _MAX_CORRECTED_VARIANCE) / 2)
        counts = np.minimum(history.counts, _CAP_MULTIPLE * mean + _CAP_EXCESS)
        return cls(log_mean + counts / mean - 1, mean)

    @classmethod
    def first(cls, history: History) -> "Working":
        """Return the starting values: working observations about η = log(count + 0.5)."""
        return cls.about(history, np.log(history.counts + 0.5))


class Design:
    """The sparse design matrix B, which interpolates from the knots to the data's steps.

    Attributes
    ----------
    knots
        The number of knots, counted from the first.
    matrix
        B. Shape (step, knot).
    outer
        The flattened outer product of each row of B with itself, so that `weights @ outer` is
        Bᵀ diag(weights) B. Shape (step, knot × knot).
    """

    def __init__(self, history: History, knots: int) -> None:
        self.knots = knots
        self.matrix = history.interpolation[: history.steps, :knots]
        ones = np.ones((1, knots))
        self.outer = sparse.csr_array(
            sparse.kron(self.matrix, ones, "csr").multiply(sparse.kron(ones, self.matrix, "csr"))
        )


def _matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply stacked matrices (…, m, n) by stacked vectors (…, n), giving (…, m)."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class Conditional:
    """The Normal posterior of the paths, at one value `p` of the parameters.

    The letters are those of the module's docstring.

    Attributes
    ----------
    offset
        The log mean without the paths. Shape (region, step).
    observed, variance, weights
        z, the diagonal of D, and the diagonal of D⁻¹, which is 0 for a count that is not used.
        Shape (region, step).
    precision, information
        W, of shape (region, knot, knot), and b, of shape (region, knot).
    covariances
        The parts of the prior covariance of the regional paths, and then of any shared path.
    regional_prior, shrinkage, marginal_precision
        K, J and W J. Shape (region, knot, knot).
    shared_covariance
        The posterior covariance of the shared path, S = (I + G Σ_r W_r J_r)⁻¹ G, where G is its
        prior covariance. It is zero if there is one region. Shape (knot, knot).
    mean
        The posterior mean of shared + regional path. Shape (region, knot).
    """

    def __init__(self, joint: SeasonalJoint, design: Design, p: Values, working: Working) -> None:
        self.history = joint.history
        self.design = design
        knots = design.knots
        self.offset = joint.offset(p, NUMPY)
        self.variance = 1 / working.mean + joint.relative_variance(p)
        self.weights = self.history.used / self.variance
        self.observed = working.values - self.offset
        self.precision = (self.weights @ design.outer).reshape(-1, knots, knots)
        self.information = (self.weights * self.observed) @ design.matrix

        self.covariances = joint.covariances(p, knots, NUMPY)
        self.regional_prior, *shared = (covariance.matrix(knots) for covariance in self.covariances)
        self._system = np.eye(knots) + self.regional_prior @ self.precision
        self.shrinkage = np.linalg.inv(self._system)

        # With the regional paths integrated out, each region gives the shared path precision W J.
        self.marginal_precision = self.precision @ self.shrinkage
        shared_prior = shared[0][0] if shared else np.zeros((knots, knots))
        self._shared_system = np.eye(knots) + shared_prior @ self.marginal_precision.sum(axis=0)
        self.shared_covariance = np.linalg.solve(self._shared_system, shared_prior)
        self.mean = self._mean_given(self.information)

    def _mean_given(self, information: Array) -> Array:
        """Return the paths' mean J (S Σ_r J_rᵀ b_r + K b), given b. Shapes (region, knot)."""
        shared_information = _matvec(self.shrinkage.swapaxes(1, 2), information).sum(axis=0)
        return _matvec(
            self.shrinkage,
            self.shared_covariance @ shared_information + _matvec(self.regional_prior, information),
        )

    def times_precision(self, values: Array) -> Array:
        """Multiply values by the precision of z, with the paths integrated out.

        The product is D⁻¹ (values − B m), where m is the posterior mean that the paths would have
        if the values were the observations. Both have shape (region, step).
        """
        smoothed = self._mean_given((self.weights * values) @ self.design.matrix)
        return np.asarray(self.weights * (values - smoothed @ self.design.matrix.T))

    @cached_property
    def log_mean(self) -> Array:
        """The posterior mean of η, offset + B × the paths' mean. Shape (region, step)."""
        return np.asarray(self.offset + self.mean @ self.design.matrix.T)

    @cached_property
    def covariance(self) -> Array:
        """J K + J S Jᵀ, the posterior covariance of the summed paths: (region, knot, knot)."""
        from_shared = self.shared_covariance @ self.shrinkage.swapaxes(1, 2)
        return np.asarray(self.shrinkage @ (self.regional_prior + from_shared))

    @cached_property
    def log_mean_variance(self) -> Array:
        """The posterior variance of the log mean, over (region, step)."""
        return np.asarray(self.covariance.reshape(len(self.mean), -1) @ self.design.outer.T)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the mean of each η given all counts but its own, and how much its sd widens.

        The leverage h is the share of η's posterior precision that comes from its own count. The
        mean is E[η] − residual × h / (1 − h), and the sd is the posterior's times 1 / √(1 − h). The
        mean and that factor have shape (region, step).
        """
        leverage = np.minimum(self.weights * self.log_mean_variance, _MAX_LEVERAGE)
        residuals = self.observed + self.offset - self.log_mean
        return self.log_mean - leverage / (1 - leverage) * residuals, (1 - leverage) ** -0.5

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the working observations, up to a constant.

        With the paths integrated out it is −(zᵀ D⁻¹ z − bᵀ mean + log determinant) / 2, where the
        determinant is that of the marginal covariance of z.
        """
        quadratic_form = (self.weights * self.observed**2).sum() - (
            self.information * self.mean
        ).sum()
        log_determinant = (
            np.log(self.variance[self.history.used]).sum()
            + np.linalg.slogdet(self._system)[1].sum()
            + np.linalg.slogdet(self._shared_system)[1]
        )
        return float(-0.5 * (quadratic_form + log_determinant))


def converged_working(joint: SeasonalJoint, design: Design, p: Values, working: Working) -> Working:
    """Relinearise about the paths' posterior mean until it stops moving (Fisher scoring)."""
    for _ in range(_MAX_ROUNDS):
        conditional = Conditional(joint, design, p, working)
        previous_mean = working.mean
        log_mean = np.minimum(conditional.log_mean, np.log(previous_mean) + _MAX_RISE)
        working = Working.about(joint.history, log_mean, conditional.log_mean_variance)
        change = np.abs(np.log(working.mean / previous_mean))[joint.history.used]
        if np.quantile(change, 0.99) < _TOLERANCE:
            break
    return working
