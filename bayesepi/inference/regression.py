"""A weighted Gaussian regression with shared coefficients and one random slope for each group.

    target[g, r] ~ Normal(design[g, r] · β + local_design[g, r] u[g], variance 1 / weights[g, r])
    β[k] ~ Normal(0, prior_sd[k]),  u[g] ~ Normal(0, spread)

A Schur complement eliminates the u, so the cost is linear in the groups.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from bayesepi.arrays import Array
from bayesepi.probability.priors import Prior

# The grid for the groups' sd, as standard Normal scores of its prior.
GRID = np.linspace(-4, 4, 161)
# An exact likelihood is evaluated at this stride along the grid, and interpolated between.
_COARSE_STRIDE = 5
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# The Gauss–Hermite nodes are laid wider than the Gaussian approximation, to cover the tails.
_NODE_INFLATION = 1.2


class GroupedRegression:
    """The Gaussian posterior of β and u, given the groups' standard deviation `spread`.

    `design` is over (group, row, coefficient), and the other data over (group, row). Below, x is
    `design`, z is `local_design`, w is `weights`, and sums run over a group's rows.

    Attributes
    ----------
    shared, covariance
        The posterior mean of β, and its covariance with the u integrated out.
    local, variance
        Each u's posterior mean, and its variance given β. Shape (group,).
    information, local_gradient
        Σ w z² and Σ w z (target − x · shared): the log likelihood's curvature and gradient in u, at
        u = 0. Shape (group,).
    cross, coupling
        Σ w z x, and that times `variance`, which is −d E[u | β] / dβ. Shape (group, coefficient).
    """

    def __init__(
        self,
        design: Array,
        local_design: Array,
        weights: Array,
        target: Array,
        prior_sd: Array,
        spread: float,
    ) -> None:
        weighted = design * weights[..., None]
        flat = design.reshape(-1, prior_sd.size)
        cross = np.einsum("grk,gr->gk", weighted, local_design)
        self.information = (weights * local_design**2).sum(axis=1)
        pulls = (weights * local_design * target).sum(axis=1)
        self.variance = spread**2 / (1 + spread**2 * self.information)
        self.coupling = cross * self.variance[:, None]
        precision = weighted.reshape(flat.shape).T @ flat - cross.T @ self.coupling
        self.covariance = np.linalg.inv(precision + np.diag(prior_sd**-2.0))
        self.shared = self.covariance @ (
            weighted.reshape(flat.shape).T @ target.ravel() - pulls @ self.coupling
        )
        self.cross = cross
        self.local_gradient = pulls - cross @ self.shared
        self.local = self.local_gradient * self.variance

    def add_linear_term(self, slope: Array) -> None:
        """Add the term slope · β to the log density, and update the posterior means in place."""
        step = self.covariance @ slope
        self.shared = self.shared + step
        self.local_gradient = self.local_gradient - self.cross @ step
        self.local = self.local_gradient * self.variance

    def group_sd_posterior(
        self, prior: Prior, log_likelihood: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the groups' standard deviation at each point of `GRID`, and its posterior pmf.

        The errors are Gaussian, unless an exact `log_likelihood` is given as for `integrated`.
        """
        grid = np.maximum(prior.at_scores(GRID), 1e-12)
        signal_to_noise = grid[:, None] ** 2 * self.information
        # A first-order correction for the part of each group's residual that β absorbs.
        absorbed = np.einsum("gk,kl,gl->g", self.cross, self.covariance, self.cross)
        variance = grid[:, None] ** 2 / (1 + signal_to_noise)
        log_marginal = 0.5 * (self.local_gradient**2 * variance - np.log1p(signal_to_noise)).sum(
            axis=1
        )
        if log_likelihood:
            exact = self.integrated(log_likelihood, grid[::_COARSE_STRIDE], 0 * self.shared)[0]
            log_marginal = interpolate.CubicSpline(GRID[::_COARSE_STRIDE], exact)(GRID)
        return grid, special.softmax(log_marginal + 0.5 * (variance @ absorbed - GRID**2))

    def integrated(
        self, log_likelihood: Callable[[Array], Array], spreads: Array, shifts: Array
    ) -> tuple[Array, Array, Array]:
        """Integrate the u out of an exact likelihood, by adaptive Gauss–Hermite quadrature.

        A particle is one value of the groups' standard deviation and of β. `spreads` holds the
        first, shape (particle,), and `shifts` holds β − `shared` over (particle, coefficient).
        `log_likelihood` maps u over (particle, group) to each group's log likelihood at that β.

        Returns each particle's log marginal likelihood up to a constant, and the posterior mean and
        standard deviation of u over (particle, group).
        """
        variance = spreads[:, None] ** 2 / (1 + spreads[:, None] ** 2 * self.information)
        centre = (self.local_gradient - shifts @ self.cross.T) * variance
        sd = _NODE_INFLATION * np.sqrt(variance)
        nodes = centre + sd * _NODES[:, None, None]
        log_terms = (
            np.array([log_likelihood(node) for node in nodes])
            - 0.5 * (nodes / spreads[:, None]) ** 2
        )
        log_terms += (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None, None] + np.log(
            sd / spreads[:, None]
        )
        weights = special.softmax(log_terms, axis=0)
        mean = (weights * nodes).sum(axis=0)
        posterior_sd = np.sqrt((weights * (nodes - mean) ** 2).sum(axis=0))
        return special.logsumexp(log_terms, axis=0).sum(axis=1), mean, posterior_sd

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw deviations from the mode: of β over (draw, coefficient), of u over (draw, group)."""
        shared = (
            rng.standard_normal((number, self.shared.size)) @ np.linalg.cholesky(self.covariance).T
        )
        local = np.sqrt(self.variance) * rng.standard_normal((number, self.local.size))
        return shared, local - shared @ self.coupling.T
