"""A Gaussian regression with shared coefficients and one more for each group."""

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.probability.priors import Prior

# The scores of its prior at which the groups' spread is weighed.
GRID = np.linspace(-4, 4, 161)


class GroupedRegression:
    """Weighted, over (group, row). The Schur complement eliminates the groups' coefficients."""

    def __init__(
        self,
        design: Array,
        local_design: Array,
        weights: Array,
        target: Array,
        prior_sd: Array,
        spread: float,
    ) -> None:
        weighted, flat = design * weights[..., None], design.reshape(-1, prior_sd.size)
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
        self.pulls, self._cross = pulls - cross @ self.shared, cross
        self.local = self.pulls * self.variance

    def push(self, slope: Array) -> None:
        """Add a slope in the shared coefficients to the log density."""
        step = self.covariance @ slope
        self.shared, self.pulls = self.shared + step, self.pulls - self._cross @ step
        self.local = self.pulls * self.variance

    def spreads(self, prior: Prior) -> tuple[Array, Array]:
        """A grid of the groups' spread, and its posterior."""
        grid = np.maximum(prior.at_scores(GRID), 1e-12)
        gain = grid[:, None] ** 2 * self.information
        # What the shared coefficients absorb of a group's error is given back.
        absorbed = np.einsum("gk,kl,gl->g", self._cross, self.covariance, self._cross)
        each = (self.pulls**2 + absorbed) * grid[:, None] ** 2 / (1 + gain) - np.log1p(gain)
        return grid, special.softmax(0.5 * (each.sum(axis=1) - GRID**2))

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Deviations of the shared coefficients and of the groups' own from their modes."""
        shared = (
            rng.standard_normal((number, self.shared.size)) @ np.linalg.cholesky(self.covariance).T
        )
        local = np.sqrt(self.variance) * rng.standard_normal((number, self.local.size))
        return shared, local - shared @ self.coupling.T
