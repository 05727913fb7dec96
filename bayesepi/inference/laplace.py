"""A nested Laplace approximation of a latent Gaussian model.

The model has latent entries x ~ Normal(0, diag(sd(θ)²)) and a few scale hyperparameters θ. Given θ,
the posterior of x is approximated by a Gaussian, with the log means of the reports linearised
(Gauss–Newton). Its precision is

    Q = Jᵀ W J + diag(sd⁻²)

where J is the Jacobian of the log means and W the likelihood's curvature in them. The scales are
integrated out numerically, as in Rue, Martino and Chopin's INLA, here by importance sampling. The
same Gaussian gives NUTS its coordinates.

A "score" is a parameter transformed so that its prior is standard Normal.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.inference.importance import adaptive_importance_sample, diagnosis

_FINITE_DIFFERENCE_STEP = 1e-5
_MOST_NEWTON_STEPS = 40
# Newton's method has converged when stepᵀ Q step, twice the predicted gain, is below this.
_NEWTON_TOLERANCE = 1e-3
# No step may change a report's log mean by more than this.
_LONGEST_MOVE = 2.0
# The line search tries these fractions of a Newton step.
_STEP_FRACTIONS = 0.5 ** np.arange(8)[:, None]
# The number of draws that are checked against the exact posterior first.
_SCREENED_DRAWS = 256
# A draw is ruled out if its log importance weight is this far below the median.
_RULED_OUT_LOG_WEIGHT = 20
# All draws are resampled if more than this share of the screened ones are ruled out.
_MOST_RULED_OUT = 0.05
# Weights are truncated at this quantile, so that at least the rest of the draws stay distinct.
_TRUNCATION_QUANTILE = 0.75


class LatentGaussian(Protocol):
    """A model whose `latent` entries are independent and Normal about zero, given its `scales`.

    The scales are given as scores, in which their priors are standard Normal. Every array may
    have leading axes.
    """

    # The approximation reads only the sizes of these two.
    latent: Array
    scales: Array

    def log_means(self, vectors: Array) -> Array:
        """Log of each report's mean, from latent vectors: (…, entry) to (…, report)."""

    def given(self, scores: Array) -> tuple[Array, Any]:
        """Return each latent entry's log prior sd, and the noise parameters, at these scales."""

    def log_likelihood(self, mean: Array, noise: Any) -> Array:
        """Log likelihood summed over the reports, whose means are over (…, report)."""

    def newton_terms(self, mean: Array, noise: Any) -> tuple[Array, Array]:
        """Return each report's d log p / d log mean, and its curvature as a positive weight."""


class Conditionals(NamedTuple):
    """The Gaussian approximation of the latent entries at each particle of the scales.

    Attributes
    ----------
    means
        Shape (particle, entry).
    precision_cholesky
        The lower Cholesky factor of Q. Shape (particle, entry, entry).
    log_joint
        Log p(reports, x | θ) at the mean, up to a constant. Shape (particle,).
    """

    means: Array
    precision_cholesky: Array
    log_joint: Array


class Laplace:
    """The nested Laplace approximation of a model's posterior, computed on construction.

    Attributes
    ----------
    particles, weights, gaussians
        The importance sample of the scales' scores over (particle, scale), its normalised weights,
        and the Gaussian at each particle.
    scores
        The posterior mean of the scales' scores.
    vector, settled
        The latent mode at `scores`, and whether Newton's method converged to it.
    log_means, slopes
        The reports' log means at the last linearisation, and Jᵀ over (entry, report).
    """

    def __init__(self, model: LatentGaussian) -> None:
        self.model = model
        self.size = model.latent.size
        self.vector = np.zeros(self.size)
        prior_mean = np.zeros(model.scales.size)
        with np.errstate(all="ignore"):
            self.particles, self.weights, self.gaussians = adaptive_importance_sample(
                self._log_marginals, prior_mean, np.eye(prior_mean.size)
            )
            self.scores = self.weights @ self.particles
            self._find_mode(self.scores)

    def _log_joint(self, vectors: Array, log_means: Array, log_sd: Array, noise: Any) -> Array:
        """Log p(reports | x, θ) + log p(x | θ), up to a constant. NaN becomes −∞."""
        minus_log_prior = (0.5 * (vectors / np.exp(log_sd)) ** 2 + log_sd).sum(axis=-1)
        joint = self.model.log_likelihood(np.exp(log_means), noise) - minus_log_prior
        return np.asarray(np.nan_to_num(joint, nan=-np.inf))

    def information(self, noise: Any) -> tuple[Array, Array]:
        """Return the likelihood's Gauss–Newton information Jᵀ W J and its gradient, at `vector`.

        The shapes are (…, entry, entry) and (…, entry).
        """
        gradient, weights = self.model.newton_terms(np.exp(self.log_means), noise)
        return (self.slopes * weights[..., None, :]) @ self.slopes.T, gradient @ self.slopes.T

    def _newton_step(self, log_sd: Array, noise: Any) -> tuple[Array, Array]:
        """Return the Newton step Q⁻¹ ∇ log p(x | reports, θ) from `vector`, and the precision Q."""
        prior_precision = np.exp(-2 * log_sd)
        precision, gradient = self.information(noise)
        precision = precision + prior_precision[..., None] * np.eye(self.size)
        gradient = gradient - prior_precision * self.vector
        return np.linalg.solve(precision, gradient[..., None])[..., 0], precision

    def _find_mode(self, scores: Array) -> None:
        """Move `vector` to the latent mode at these scales, by Gauss–Newton with a line search."""
        # The first row is zero, and each later row perturbs one entry.
        nudges = _FINITE_DIFFERENCE_STEP * np.eye(self.size + 1, self.size, -1)
        given = self.model.given(scores)
        for _ in range(_MOST_NEWTON_STEPS):
            log_means = self.model.log_means(self.vector + nudges)
            self.log_means = log_means[0]
            self.slopes = (log_means[1:] - log_means[0]) / _FINITE_DIFFERENCE_STEP
            step, precision = self._newton_step(*given)
            self.settled = bool(step @ precision @ step < _NEWTON_TOLERANCE)
            if self.settled:
                return
            # Far from the mode, the negative binomial's curvature is too slight to limit a step.
            step /= max(np.abs(step @ self.slopes).max(initial=0) / _LONGEST_MOVE, 1)
            candidates = self.vector + np.vstack([_STEP_FRACTIONS * step, 0 * step])
            log_joint = self._log_joint(candidates, self.model.log_means(candidates), *given)
            self.vector = candidates[log_joint.argmax()]

    def _log_marginals(self, centre: Array, scores: Array) -> tuple[Array, Conditionals]:
        """Return the log marginal likelihood and the Gaussian of each particle of the scales.

            log p(reports | θ) ≈ log p(reports, x̂ | θ) − ½ log det Q

        The model is linearised once, at the mode for the scales `centre`. Each particle's x̂ is one
        Newton step from there.
        """
        self._find_mode(centre)
        given = self.model.given(scores)
        steps, precisions = self._newton_step(*given)
        cholesky = np.linalg.cholesky(precisions)
        vectors = self.vector + steps
        log_joint = self._log_joint(vectors, self.log_means + steps @ self.slopes, *given)
        half_log_det = np.log(np.einsum("pii->pi", cholesky)).sum(axis=1)
        return log_joint - half_log_det, Conditionals(vectors, cholesky, log_joint)

    def _log_ratios(self, vectors: Array, particle_of_draw: Array, approximate: Array) -> Array:
        """Log importance ratio of each draw: the exact log joint less its quadratic approximation.

        `particle_of_draw` indexes `particles`.
        """
        with np.errstate(all="ignore"):
            given = self.model.given(self.particles[particle_of_draw])
            exact = self._log_joint(vectors, self.model.log_means(vectors), *given)
        return np.asarray(np.maximum(exact - approximate, -1e30))

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array, dict[str, float]]:
        """Return draws over (draw, entry), their scales' scores, and the importance `diagnosis`.

        Reports of zero bound a rate from above only, so a Gaussian has draws that the posterior
        rules out. If over 5% of the first 256 draws are such, all are resampled by their truncated
        weights. Otherwise none is reweighted, and the diagnosis rests on those first draws alone.
        """
        gaussians = self.gaussians
        particle_of_draw = rng.choice(self.weights.size, number, p=self.weights)
        vectors = rng.standard_normal((number, self.size))
        approximate = gaussians.log_joint[particle_of_draw] - 0.5 * (vectors**2).sum(axis=1)
        used = np.unique(particle_of_draw)
        for particle, inverse in zip(
            used, np.linalg.inv(gaussians.precision_cholesky[used]), strict=True
        ):
            rows = np.flatnonzero(particle_of_draw == particle)
            vectors[rows] = vectors[rows] @ inverse + gaussians.means[particle]
        log_ratios = self._log_ratios(
            *(part[:_SCREENED_DRAWS] for part in (vectors, particle_of_draw, approximate))
        )
        kept = np.arange(number)
        if np.mean(log_ratios < np.median(log_ratios) - _RULED_OUT_LOG_WEIGHT) > _MOST_RULED_OUT:
            log_ratios = (
                log_ratios
                if number <= _SCREENED_DRAWS
                else self._log_ratios(vectors, particle_of_draw, approximate)
            )
            cumulative = special.softmax(
                np.minimum(log_ratios, np.quantile(log_ratios, _TRUNCATION_QUANTILE))
            ).cumsum()
            # Systematic resampling.
            kept = rng.permutation(np.searchsorted(cumulative[:-1], (rng.random() + kept) / number))
        return (
            vectors[kept],
            self.particles[particle_of_draw[kept]],
            diagnosis(special.softmax(log_ratios)),
        )
