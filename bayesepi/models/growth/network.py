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
# Added to a week's expected count, so that its log is finite when the outbreak is over.
FLOOR = 0.3
PIECES = 4
# A median and the log slopes for each target, then the log dispersion and log concentration.
OUTPUTS = TARGETS * (1 + PIECES) + 2
LAYERS = 3
# Added to the outputs for the log slopes, the log dispersion and the log concentration.
LOG_SLOPE_OFFSET = -1.0
LOG_DISPERSION_OFFSET = 3.0
LOG_CONCENTRATION_OFFSET = 4.0
LOG_NOISE_RANGE = (-2.0, 10.0)
# The Student-t deviate at which a quantile function's body ends and its tail begins.
_BODY_HALF_WIDTH = 0.9
_DEGREES_OF_FREEDOM = 10
# Student-t quantiles at these standard Normal ones, to interpolate between.
_NORMAL_QUANTILES = np.linspace(-4.5, 4.5, 181)
_STUDENT_QUANTILES = special.stdtrit(_DEGREES_OF_FREEDOM, special.ndtr(_NORMAL_QUANTILES))


def pieces(normal: Array) -> Array:
    """Return the basis of the quantile functions at standard Normal deviates. Shape (…, piece).

    Each deviate becomes the Student-t deviate of the same quantile, and that is split into its
    parts in the lower tail, the lower body, the upper body and the upper tail, which sum to it.
    """
    student = np.interp(normal, _NORMAL_QUANTILES, _STUDENT_QUANTILES)
    body = student.clip(-_BODY_HALF_WIDTH, _BODY_HALF_WIDTH)
    parts = [(student - body).clip(max=0), body.clip(max=0), body.clip(0), (student - body).clip(0)]
    return np.stack(parts, axis=-1)


class NetworkPosterior(NamedTuple):
    """The networks' posterior for each of several series.

    Attributes
    ----------
    median
        The median of each target. Shape (series, target).
    slopes
        The slope of its quantile function in each of the `pieces`. Shape (series, target, piece).
    dispersion
        The negative binomial k of a week's count about its mean. Shape (series,).
    concentration
        The Dirichlet concentration of the days' shares of a week's count. Shape (series,).
    """

    median: Array
    slopes: Array
    dispersion: Array
    concentration: Array

    def at(self, normal: Array) -> Array:
        """Return median + Σ slopes × pieces, at standard Normal deviates (…, series, target)."""
        return np.asarray(self.median + np.einsum("...p,...p->...", pieces(normal), self.slopes))


@cache
def weights_of(edition: str) -> dict[str, Array]:
    """Load each layer's `w` and `b`, with the networks on the first axis, and `correlation`."""
    with np.load(bundled(f"experience/growth-{edition}.npz"), allow_pickle=False) as file:
        return {name: values.astype(np.float32) for name, values in file.items()}


def posterior(features: Array, weights: dict[str, Array]) -> NetworkPosterior:
    """Run the networks on features (series, feature), and average their outputs as a posterior."""
    values = features
    for layer in range(LAYERS):
        # The SiLU activation, x × sigmoid(x), written with tanh so that it cannot overflow.
        activated = values * (1 + np.tanh(values / 2)) / 2 if layer else values
        values = activated @ weights[f"w{layer}"] + weights[f"b{layer}"]
    outputs = values.mean(axis=0, dtype=float)
    median, log_slopes, log_noise = np.split(outputs, [TARGETS, OUTPUTS - 2], axis=1)
    slopes = np.exp(log_slopes + LOG_SLOPE_OFFSET).reshape(-1, TARGETS, PIECES)
    log_noise = log_noise + np.array([LOG_DISPERSION_OFFSET, LOG_CONCENTRATION_OFFSET])
    dispersion, concentration = np.exp(log_noise.clip(*LOG_NOISE_RANGE)).T
    return NetworkPosterior(median, slopes, dispersion, concentration)


def correlated(independent: Array, weights: dict[str, Array]) -> Array:
    """Give independent Normal deviates over (…, target) the correlation of the targets' copula."""
    return np.asarray(independent @ np.linalg.cholesky(weights["correlation"].astype(float)).T)
