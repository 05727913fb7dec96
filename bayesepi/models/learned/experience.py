"""The learned model's pretrained networks, and the correlated noise of its forecasts.

A few small networks map a region's features to the distribution of its change in level, 1 to 4
weeks ahead. A level is the fourth root of a week's count over the region's record.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.files import bundled
from bayesepi.models.learned.features import WEEKS_AHEAD

# The degrees of freedom ν of the Student-t noise.
NU = 5
# A saved fit names the edition that it was made with, so a released one must never change.
EDITIONS = ("2026",)
# The networks' outputs are changes in this unit.
UNIT = 0.1
AHEAD = np.arange(1, WEEKS_AHEAD + 1)
# The correlation of two regions' errors.
REGION_CORRELATION = 0.35
# Errors i and j weeks ahead have a random walk's correlation, sqrt(min(i, j) / max(i, j)).
_HORIZON_CHOLESKY = np.linalg.cholesky(
    np.sqrt(np.minimum.outer(AHEAD, AHEAD) / np.maximum.outer(AHEAD, AHEAD))
)
# Matching quantiles of the standard Normal and the Student-t, to interpolate between.
_NORMAL_QUANTILES = np.linspace(-4.5, 4.5, 181)
_STUDENT_QUANTILES = special.stdtrit(NU, special.ndtr(_NORMAL_QUANTILES))


class TwoPieceT(NamedTuple):
    """A two-piece Student-t of changes in level: its `median`, and scales `below` and `above` it.

    The three arrays have the same shape, usually (…, region, week ahead).
    """

    median: Array
    below: Array
    above: Array

    def standardised(self, changes: Array) -> Array:
        """Convert changes to standard Student-t deviates, using the scale on their side."""
        residuals = changes - self.median
        return np.asarray(residuals / np.where(residuals < 0, self.below, self.above))

    def at(self, deviates: Array) -> Array:
        """Convert standard Student-t deviates to changes, which inverts `standardised`."""
        return np.asarray(self.median + deviates * np.where(deviates < 0, self.below, self.above))


@cache
def _weights(edition: str) -> dict[str, Array]:
    """Load each layer's weights `w` and biases `b`, with the networks on the first axis."""
    with np.load(bundled(f"experience/{edition}.npz"), allow_pickle=False) as file:
        return dict(file)


def expected(features: Array, edition: str, unit: float = UNIT) -> TwoPieceT:
    """Run the networks on features (…, feature), and return the changes over (…, week ahead).

    The networks are tanh perceptrons. Their outputs, a median and two log scales in the given
    `unit`, are averaged.
    """
    weights = _weights(edition)
    values = features.reshape(-1, features.shape[-1])
    for layer in range(len(weights) // 2):
        activated = np.tanh(values) if layer else values
        values = activated @ weights[f"w{layer}"] + weights[f"b{layer}"]
    outputs = values.mean(axis=0).reshape(*features.shape[:-1], 3, WEEKS_AHEAD)
    median, *log_scales = np.moveaxis(outputs, -2, 0)
    below, above = unit * np.exp(np.array(log_scales, dtype=float))
    return TwoPieceT(unit * median.astype(float), below, above)


def correlated_deviates(shared: Array, regional: Array) -> Array:
    """Return Student-t deviates (…, week ahead), joined over regions and weeks by a Normal copula.

    `shared` and `regional` are independent standard Normal draws. All regions get the same
    `shared`.
    """
    normal = (
        REGION_CORRELATION**0.5 * shared + (1 - REGION_CORRELATION) ** 0.5 * regional
    ) @ _HORIZON_CHOLESKY.T
    return np.asarray(np.interp(normal, _NORMAL_QUANTILES, _STUDENT_QUANTILES))
