"""Draws from the autoregression's approximate posterior, around the mode that `laplace` finds.

The coefficients and shocks are drawn from a Gaussian. The three noise components are far from
Gaussian, because the counts bound each from above only. They are drawn by importance sampling with
the exact likelihood, from which the regions' scales are integrated out.

A parameter's score is its standard Normal quantile under its prior.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesepi.arrays import Array
from bayesepi.inference.importance import adaptive_importance_sample, diagnosis
from bayesepi.inference.regression import GRID, GroupedRegression
from bayesepi.models.autoregression.panel import Rows
from bayesepi.models.autoregression.terms import NU, variances
from bayesepi.probability.priors import Prior, Setting

NOISES = ("constant_noise", "relative_noise", "counting_noise")
# The Fisher information of a standard Student-t on its location, and on the log of its scale.
LOCATION_INFORMATION = (NU + 1) / (NU + 3)
LOG_SCALE_INFORMATION = 2 * NU / (NU + 3)
# Fewer draws than this could not show a tail, so their noise components are taken as Gaussian.
_MIN_DRAWS_FOR_IMPORTANCE_SAMPLING = 400
# The number of draws on which the coefficients' approximation is checked.
_DIAGNOSTIC_DRAWS = 256


def _float32(values: Array) -> Array:
    """Cast to single precision, which is ample for importance weights and much quicker."""
    return np.asarray(values, dtype=np.float32)


class Approximation(NamedTuple):
    """The Laplace approximation to one signal's posterior.

    Attributes
    ----------
    mode, settled
        Each parameter's value at the mode, and whether the search for it converged.
    mean_regression
        The Gaussian posterior of the coefficients, and of each step's shock.
    scale_regression
        The Gaussian posterior of the noise components' scores, and of each region's log scale.
    settings
        The prior or fixed value of each noise component, and of `shock_sd` and `region_sd`.
    rows, scale
        The regression's data, and each region's mean count plus 1.
    scores
        The scores of the three noise components at the mode.
    residuals, mean_variance
        The changes in level less their fitted mean, and the posterior variance of that mean. Shape
        (step, region).
    """

    mode: dict[str, Array]
    settled: bool
    mean_regression: GroupedRegression
    scale_regression: GroupedRegression
    settings: Mapping[str, Setting]
    rows: Rows
    scale: Array
    scores: Array
    residuals: Array
    mean_variance: Array

    def _log_t(
        self, residuals: Array, variance: Array, mean_variance: Array | float = 0.0
    ) -> Array:
        """Return each row's Student-t log density up to a constant, or 0 if the row is unused.

        `variance` is the squared scale. `mean_variance` subtracts the expected loss from not
        knowing the mean, to second order.
        """
        log_kernel = NU * np.log(variance) - (NU + 1) * np.log(variance + residuals**2 / NU)
        penalty = LOCATION_INFORMATION * mean_variance / variance
        return np.asarray((log_kernel - penalty) * (self.rows.used / np.float32(2)))

    def _at_scores(self, names: Sequence[str], scores: Array) -> dict[str, Array]:
        """Convert scores over (particle, parameter) to values by name. Fixed ones keep theirs."""
        given = (self.settings.get(name, 0.0) for name in names)
        return {
            name: setting.at_scores(column) if isinstance(setting, Prior) else 0 * column + setting
            for name, setting, column in zip(names, given, scores.T, strict=True)
        }

    def _sheared(self, points: Array) -> Array:
        """Shear points (particle, 4) into scores that follow the posterior's curved ridge.

        The counts fix the sum of the constant and relative variances, so one must grow as the other
        fades. Both scores move by the same function of their difference, so the Jacobian is 1. The
        other two columns, of the counting noise and `region_sd`, are unchanged.
        """
        if not all(isinstance(self.settings[name], Prior) for name in NOISES[:2]):
            return points
        parts = variances(self.rows.now, self.scale, self.mode)[:2]
        # The relative component's mean share of the two, at the mode.
        share = np.mean((parts[1] / sum(parts))[self.rows.used]) if self.rows.used.any() else 0.5
        gap = 2 * (np.diff(points[:, :2]) - np.diff(self.scores[:2]))
        excess = np.log(share * np.exp((1 - share) * gap) + (1 - share) * np.exp(-share * gap)) / 2
        return np.asarray(points - excess * [1, 1, 0, 0])

    def _log_likelihood(self, centre: Array, points: Array) -> tuple[Array, list[Array]]:
        """Evaluate importance samples of the three noise components and `region_sd`.

        Returns each particle's log marginal likelihood, plus the log ratio of the prior after and
        before shearing; and the posterior mean and sd of the regions' log scales, over (particle,
        region). `points` are unsheared scores over (particle, 4), and `centre` is not used.
        """
        scores = self._sheared(points)
        p = self._at_scores((*NOISES, "region_sd"), scores)
        residuals, mean_variance, now, scale = map(
            _float32, (self.residuals, self.mean_variance, self.rows.now, self.scale)
        )
        shaped = {name: _float32(values[:, None, None]) for name, values in p.items()}
        constant, relative, counting = variances(now, scale, shaped | {"region_scale": 1})
        regional = _float32(constant + relative)

        def log_likelihood_by_region(log_scales: Array) -> Array:
            variance = np.exp(2 * log_scales[:, None], dtype=np.float32) * regional + counting
            return np.asarray(
                self._log_t(residuals, variance, mean_variance).sum(axis=1), dtype=float
            )

        region_sd = np.maximum(p["region_sd"], 1e-9)
        shifts = points[:, :3] - self.scale_regression.shared
        log_marginal, *log_scale_moments = self.scale_regression.integrated(
            log_likelihood_by_region, region_sd, shifts
        )
        return log_marginal + (points**2 - scores**2).sum(axis=1) / 2, log_scale_moments

    def _noise_draws(self, number: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the three noise components, `region_sd`, and each region's `region_scale`."""
        centre = np.r_[self.scores, 0]
        covariance = linalg.block_diag(self.scale_regression.covariance, 1)
        if isinstance(prior := self.settings.get("region_sd"), Prior):
            pmf = self.scale_regression.group_sd_posterior(prior)[1]
            centre[-1] = pmf @ GRID
            covariance[-1, -1] = pmf @ (GRID - pmf @ GRID) ** 2
        if number < _MIN_DRAWS_FOR_IMPORTANCE_SAMPLING:
            shifts, log_scales = self.scale_regression.draws(number, rng)
            scores = centre + np.c_[shifts, rng.normal(0, covariance[-1, -1] ** 0.5, number)]
            log_scales += np.log(self.mode["region_scale"])
        else:
            particles, weights, (mean, sd) = adaptive_importance_sample(
                self._log_likelihood, centre, covariance, skewed=True
            )
            chosen = rng.choice(weights.size, number, p=weights)
            scores = self._sheared(particles)[chosen]
            log_scales = rng.normal(mean[chosen], sd[chosen])
        drawn = self._at_scores((*NOISES, "region_sd"), scores)
        return drawn | {"region_scale": np.exp(log_scales)}

    def draws(
        self, number: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], dict[str, float]]:
        """Return `number` draws of each free parameter, and a diagnosis of the approximation.

        The draws are on the first axis. `shock_sd` is drawn from its posterior on a grid, and the
        standardised shocks from their Gaussian given it and the coefficients.
        """
        rows = self.rows
        mean_regression = self.mean_regression
        mode = self.mode
        drawn = self._noise_draws(number, rng)
        shifts = mean_regression.draws(number, rng)[0]
        variance = np.sum(np.broadcast_arrays(*variances(rows.now, self.scale, mode)), axis=0)
        residuals_before_shock = rows.change - rows.design @ mode["coefficient"]

        def log_likelihood_by_step(shock: Array) -> Array:
            return np.asarray(
                self._log_t(residuals_before_shock - shock[..., None] * rows.now, variance).sum(-1)
            )

        if isinstance(prior := self.settings.get("shock_sd", 0.0), Prior):
            jitter = (GRID[1] - GRID[0]) * rng.uniform(-0.5, 0.5, number)
            chosen = rng.choice(
                GRID, number, p=mean_regression.group_sd_posterior(prior, log_likelihood_by_step)[1]
            )
            drawn["shock_sd"] = prior.at_scores(chosen + jitter)
        free = {k: v for k, v in drawn.items() if isinstance(self.settings.get(k), Prior)}
        free |= {"coefficient": mode["coefficient"] + shifts, "region_scale": drawn["region_scale"]}
        if "shock_sd" in self.settings:
            sd = np.asarray(drawn.get("shock_sd", prior)).reshape(-1, 1)
            conditional_variance = 1 / (1 + sd**2 * mean_regression.information)
            gradient = mean_regression.local_gradient - shifts @ mean_regression.cross.T
            mean = gradient * sd * conditional_variance
            free["shock_deviation"] = rng.normal(mean, np.sqrt(conditional_variance))
        return free, self._diagnosis(shifts[:_DIAGNOSTIC_DRAWS], variance)

    def _diagnosis(self, shifts: Array, variance: Array) -> dict[str, float]:
        """Diagnose the coefficients' Gaussian by its importance weights under the exact posterior.

        `shifts` are draws of the coefficients less their mode, over (draw, term). The shocks are at
        their conditional mean, and the noise's squared scale `variance` is at its mode.
        """
        rows, mean_regression = self.rows, self.mean_regression
        design = rows.design - rows.now[..., None] * mean_regression.coupling[:, None]
        residuals = self.residuals - np.moveaxis(design @ shifts.T, -1, 0)
        shocks = mean_regression.local - shifts @ mean_regression.coupling.T
        by_row = self._log_t(_float32(residuals), _float32(variance))
        log_likelihood = by_row.sum(axis=(1, 2), dtype=float)
        # −2 × (log prior − log density of the approximation), up to a constant.
        squares = (((self.mode["coefficient"] + shifts) / rows.prior_sd) ** 2).sum(axis=1)
        squares += ((shocks / np.maximum(self.mode.get("shock_sd", 0), 1e-12)) ** 2).sum(axis=1)
        squares -= (shifts * np.linalg.solve(mean_regression.covariance, shifts.T).T).sum(axis=1)
        return diagnosis(special.softmax(log_likelihood - squares / 2))
