"""The renewal model's posterior, as a Gaussian for each value of its few scales.

Those scales are integrated out by importance sampling, as in Rue, Martino and Chopin's INLA. The
same Gaussian gives NUTS its coordinates.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.models.algebra import NUMPY
from bayesepi.models.series.renewal.window import ERRORS, Window, means, scaled

_STEP, _NEWTON_STEPS, _SETTLED, _LONGEST_MOVE = 1e-5, 40, 1e-3, 2.0
_ROUNDS, _PARTICLES, _WIDER = 4, 128, 1.25
_SHORTER = 0.5 ** np.arange(8)[:, None]


@cache
def _normals(dimensions: int) -> Array:
    """Evenly spread standard Normal points."""
    return np.asarray(special.ndtri(stats.qmc.Sobol(dimensions, rng=0).random(_PARTICLES)))


class Conditionals(NamedTuple):
    """For each particle of the scales: its scores and weight, and its Gaussian's mean and root."""

    scores: Array
    weights: Array
    means: Array
    roots: Array


class Laplace:
    """`vector` is the mode at the scales' mean `scores`."""

    def __init__(self, window: Window) -> None:
        self.layout = layout = window.layout
        self.data = window.reports(layout.days) | window.prior_arrays | layout.fitted_matrices
        self.vector, self.scores = self.data["centre"].copy(), np.zeros(len(layout.scales))
        spread, self.settled = np.eye(self.scores.size), False
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                self._descend()
                self.particles = own = self._weighed(spread)
                self.scores = own.weights @ own.scores
                # Few effective particles give too narrow a spread, so the last one is kept in part.
                trust = 1 / (1 + 2 * np.sum(own.weights**2) * self.scores.size)
                found = (own.scores - self.scores).T * own.weights @ (own.scores - self.scores)
                spread = trust * found + (1 - trust) * spread / 2
            self._descend()

    def _log_means(self, vectors: Array) -> Array:
        daily = self.layout.daily(self.layout.split(vectors), self.data)[1]
        return np.asarray(np.log(means(daily, self.data)))

    def _log_joint(self, vectors: Array, log_means: Array, scores: Array) -> Array:
        data = self.data
        log_sd, noise = scaled(scores, data, len(self.layout.signals))
        each = ERRORS.log_kernel(data["reported"], np.exp(log_means), data["periods"], noise, NUMPY)
        prior = 0.5 * ((vectors - data["centre"]) / np.exp(log_sd)) ** 2 + log_sd
        return np.asarray(np.nan_to_num(each.sum(axis=-1) - prior.sum(axis=-1), nan=-np.inf))

    def information(self, scores: Array) -> tuple[Array, Array]:
        """The counts' curvature and slope at `vector`, with the log means taken as linear."""
        data, mean = self.data, np.exp(self.log_means)
        size = scaled(scores, data, len(self.layout.signals))[1]["dispersion"] * data["periods"]
        weights = mean * size * (data["reported"] + size) / (mean + size) ** 2
        pull = (data["reported"] - mean) * size / (mean + size)
        return (self.slopes * weights[..., None, :]) @ self.slopes.T, pull @ self.slopes.T

    def _newton(self, scores: Array) -> tuple[Array, Array]:
        precision = np.exp(-2 * scaled(scores, self.data, len(self.layout.signals))[0])
        curvature, pull = self.information(scores)
        curvature = curvature + precision[..., None] * np.eye(self.layout.size)
        pull = pull - precision * (self.vector - self.data["centre"])
        return np.linalg.solve(curvature, pull[..., None])[..., 0], curvature

    def _descend(self) -> None:
        nudges = _STEP * np.eye(self.layout.size + 1, self.layout.size, -1)
        for _ in range(_NEWTON_STEPS):
            logs = self._log_means(self.vector + nudges)
            self.log_means, self.slopes = logs[0], (logs[1:] - logs[0]) / _STEP
            step, curvature = self._newton(self.scores)
            self.settled = bool(step @ curvature @ step < _SETTLED)
            if self.settled:
                return
            # Far from the mode, the negative binomial's curvature is too slight to limit a step.
            step /= max(np.abs(step @ self.slopes).max(initial=0) / _LONGEST_MOVE, 1)
            tried = self.vector + np.vstack([_SHORTER * step, 0 * step])
            self.vector = tried[
                self._log_joint(tried, self._log_means(tried), self.scores).argmax()
            ]

    def _weighed(self, spread: Array) -> Conditionals:
        normals = _normals(self.scores.size)
        scores = (self.scores + _WIDER * normals @ np.linalg.cholesky(spread).T).clip(-7, 7)
        steps, curvatures = self._newton(scores)
        roots, vectors = np.linalg.cholesky(curvatures), self.vector + steps
        logs = self._log_joint(vectors, self.log_means + steps @ self.slopes, scores)
        logs += 0.5 * (normals**2 - scores**2).sum(axis=1) - np.log(
            np.einsum("pii->pi", roots)
        ).sum(1)
        return Conditionals(scores, special.softmax(logs), vectors, roots)

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Vectors, and their scales' scores."""
        own = self.particles
        chosen = rng.choice(_PARTICLES, number, p=own.weights)
        vectors = rng.standard_normal((number, self.layout.size))
        used = np.unique(chosen)
        for at, inverse in zip(used, np.linalg.inv(own.roots[used]), strict=True):
            vectors[chosen == at] = own.means[at] + vectors[chosen == at] @ inverse
        return vectors, own.scores[chosen]
