"""A nested Laplace approximation: a Gaussian for each value of a model's few scale parameters.

Those scales are integrated out by importance sampling, as in Rue, Martino and Chopin's INLA. The
same Gaussian gives NUTS its coordinates.
"""

from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array

_STEP, _NEWTON_STEPS, _SETTLED, _LONGEST_MOVE = 1e-5, 40, 1e-3, 2.0
_ROUNDS, _PARTICLES, _WIDER = 4, 128, 1.25
# The share of the particles that must be effective for the rounds to end early.
_ENOUGH_EFFECTIVE = 0.6
_SHORTER = 0.5 ** np.arange(8)[:, None]


@cache
def _normals(dimensions: int) -> Array:
    """Evenly spread standard Normal points."""
    return np.asarray(special.ndtri(stats.qmc.Sobol(dimensions, rng=0).random(_PARTICLES)))


class LatentGaussian(Protocol):
    """A model whose `latent` entries are independent and Normal about zero, given its `scales`.

    The scales are given as scores, in which their priors are standard Normal. Every array may
    have leading axes.
    """

    latent: Array
    scales: Array

    def log_means(self, vectors: Array) -> Array:
        """The log of each report's mean."""

    def given(self, scores: Array) -> tuple[Array, Any]:
        """The log of each latent entry's sd, and what the next two methods need of the noise."""

    def log_likelihood(self, mean: Array, noise: Any) -> Array:
        """Summed over the reports."""

    def newton_terms(self, mean: Array, noise: Any) -> tuple[Array, Array]:
        """Each report's slope and curvature, in the log of its mean."""


class Conditionals(NamedTuple):
    """For each particle of the scales: its scores and weight, and its Gaussian's mean and root."""

    scores: Array
    weights: Array
    means: Array
    roots: Array


class Laplace:
    """`vector` is the mode at the scales' mean `scores`."""

    def __init__(self, model: LatentGaussian) -> None:
        self.model, self.size = model, model.latent.size
        self.vector, self.scores = np.zeros(self.size), np.zeros(model.scales.size)
        spread, self.settled = np.eye(self.scores.size), False
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                self._descend()
                self.particles = particles = self._weighed(spread)
                self.scores = particles.weights @ particles.scores
                if _PARTICLES * np.sum(particles.weights**2) < 1 / _ENOUGH_EFFECTIVE:
                    break
                # Few effective particles give too narrow a spread, so the last one is kept in part.
                trust = 1 / (1 + 2 * np.sum(particles.weights**2) * self.scores.size)
                found = (
                    (particles.scores - self.scores).T
                    * particles.weights
                    @ (particles.scores - self.scores)
                )
                spread = trust * found + (1 - trust) * spread / 2
            self._descend()

    def _log_joint(self, vectors: Array, log_means: Array, log_sd: Array, noise: Any) -> Array:
        prior = (0.5 * (vectors / np.exp(log_sd)) ** 2 + log_sd).sum(axis=-1)
        joint = self.model.log_likelihood(np.exp(log_means), noise) - prior
        return np.asarray(np.nan_to_num(joint, nan=-np.inf))

    def information(self, noise: Any) -> tuple[Array, Array]:
        """The counts' curvature and slope at `vector`, with the log means taken as linear."""
        pull, weights = self.model.newton_terms(np.exp(self.log_means), noise)
        return (self.slopes * weights[..., None, :]) @ self.slopes.T, pull @ self.slopes.T

    def _newton(self, log_sd: Array, noise: Any) -> tuple[Array, Array]:
        precision, (curvature, pull) = np.exp(-2 * log_sd), self.information(noise)
        curvature = curvature + precision[..., None] * np.eye(self.size)
        pull = pull - precision * self.vector
        return np.linalg.solve(curvature, pull[..., None])[..., 0], curvature

    def _descend(self) -> None:
        nudges = _STEP * np.eye(self.size + 1, self.size, -1)
        given = self.model.given(self.scores)
        for _ in range(_NEWTON_STEPS):
            logs = self.model.log_means(self.vector + nudges)
            self.log_means, self.slopes = logs[0], (logs[1:] - logs[0]) / _STEP
            step, curvature = self._newton(*given)
            self.settled = bool(step @ curvature @ step < _SETTLED)
            if self.settled:
                return
            # Far from the mode, the negative binomial's curvature is too slight to limit a step.
            step /= max(np.abs(step @ self.slopes).max(initial=0) / _LONGEST_MOVE, 1)
            tried = self.vector + np.vstack([_SHORTER * step, 0 * step])
            self.vector = tried[
                self._log_joint(tried, self.model.log_means(tried), *given).argmax()
            ]

    def _weighed(self, spread: Array) -> Conditionals:
        normals = _normals(self.scores.size)
        scores = (self.scores + _WIDER * normals @ np.linalg.cholesky(spread).T).clip(-7, 7)
        given = self.model.given(scores)
        steps, curvatures = self._newton(*given)
        roots, vectors = np.linalg.cholesky(curvatures), self.vector + steps
        logs = self._log_joint(vectors, self.log_means + steps @ self.slopes, *given)
        logs += 0.5 * (normals**2 - scores**2).sum(axis=1) - np.log(
            np.einsum("pii->pi", roots)
        ).sum(1)
        return Conditionals(scores, special.softmax(logs), vectors, roots)

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Vectors, and their scales' scores."""
        particles = self.particles
        chosen = rng.choice(_PARTICLES, number, p=particles.weights)
        vectors = rng.standard_normal((number, self.size))
        used = np.unique(chosen)
        for at, inverse in zip(used, np.linalg.inv(particles.roots[used]), strict=True):
            rows = np.flatnonzero(chosen == at)
            vectors[rows] = vectors[rows] @ inverse
        return particles.means[chosen] + vectors, particles.scores[chosen]
