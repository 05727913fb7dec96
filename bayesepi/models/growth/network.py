"""The growth model's networks: from a series' features to the posterior of its expected counts.

With μ a week's expected count, u = log(μ + FLOOR), and y the last week's reported count, the six
targets are

    growth       u of the next week, less u of the last
    level        u at the rate of the last day, less log(1 + y)
    four weeks   u of each of the next four weeks, less log(1 + y)

Each has a quantile function of four pieces, and a Gaussian copula joins them. Training shares
this file.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.files import bundled

# A saved fit names the edition that it was made with, so a released one must never change.
EDITIONS = ("2026",)
WEEKS_AHEAD = 4
TARGETS = 2 + WEEKS_AHEAD
FLOOR = 0.3
PIECES = 4
OUTPUTS = TARGETS * (1 + PIECES) + 2
LAYERS = 3
# Added to the outputs for the log slopes, the log dispersion and the log concentration.
LOG_SLOPE_OFFSET = -1.0
LOG_DISPERSION_OFFSET = 3.0
LOG_CONCENTRATION_OFFSET = 4.0
LOG_NOISE_RANGE = (-2.0, 10.0)
# The body reaches so far to either side, in Student-t deviates.
_BODY = 0.9
_DEGREES_OF_FREEDOM = 10
# Student-t quantiles at these standard Normal ones, to interpolate between.
_NORMAL = np.linspace(-4.5, 4.5, 181)
_STUDENT = special.stdtrit(_DEGREES_OF_FREEDOM, special.ndtr(_NORMAL))


def pieces(normal: Array) -> Array:
    """How far standard Normal deviates reach into each piece of a quantile function: a last axis.

    The pieces are the lower tail, the lower and upper body, and the upper tail. The tails are
    those of a Student-t.
    """
    student = np.interp(normal, _NORMAL, _STUDENT)
    body = student.clip(-_BODY, _BODY)
    parts = [(student - body).clip(max=0), body.clip(max=0), body.clip(0), (student - body).clip(0)]
    return np.stack(parts, axis=-1)


class Posterior(NamedTuple):
    """What the networks infer of some series.

    Attributes
    ----------
    median
        Each target's. Shape (series, target).
    slopes
        Those of its quantile function, in each of the `pieces`. Shape (series, target, piece).
    dispersion
        The negative binomial k of a week's count about its mean. Shape (series,).
    concentration
        That of the Dirichlet shares in which a week's count falls on its days. Shape (series,).
    """

    median: Array
    slopes: Array
    dispersion: Array
    concentration: Array

    def at(self, normal: Array) -> Array:
        """The targets at standard Normal deviates, whose last two axes are (series, target)."""
        return np.asarray(self.median + np.einsum("...p,...p->...", pieces(normal), self.slopes))


@cache
def weights_of(edition: str) -> dict[str, Array]:
    """Each layer's `w` and `b`, with the networks on the first axis, and the `correlation`."""
    with np.load(bundled(f"experience/growth-{edition}.npz"), allow_pickle=False) as file:
        return {name: values.astype(np.float32) for name, values in file.items()}


def posterior(features: Array, weights: dict[str, Array]) -> Posterior:
    """The mean of the networks' outputs, for features over (series, feature)."""
    values = features
    for layer in range(LAYERS):
        activated = values * (1 + np.tanh(values / 2)) / 2 if layer else values
        values = activated @ weights[f"w{layer}"] + weights[f"b{layer}"]
    outputs = values.mean(axis=0, dtype=float)
    median, log_slopes, log_noise = np.split(outputs, [TARGETS, OUTPUTS - 2], axis=1)
    slopes = np.exp(log_slopes + LOG_SLOPE_OFFSET).reshape(-1, TARGETS, PIECES)
    log_noise = log_noise + np.array([LOG_DISPERSION_OFFSET, LOG_CONCENTRATION_OFFSET])
    dispersion, concentration = np.exp(log_noise.clip(*LOG_NOISE_RANGE)).T
    return Posterior(median, slopes, dispersion, concentration)


def correlated(independent: Array, weights: dict[str, Array]) -> Array:
    """Normal deviates with the targets' correlation, from independent ones over (…, target)."""
    return np.asarray(independent @ np.linalg.cholesky(weights["correlation"].astype(float)).T)
