"""A reparameterisation that stretches and unbends a posterior which is a thin, curved sheet."""

from dataclasses import dataclass, field

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra

_KNOTS, _SHARPNESS = np.arange(0.25, 5, 0.5), 3.0
# Slope of a soft bound beyond its limit; positive, so the map stays a bijection.
_SLOPE, _SOFTNESS = 0.002, 1.5
NO_BOUND = 1e4


@dataclass(frozen=True)
class Straightening:
    """unknowns = centre + position · axes + features · bend.

    The `features` are of the position's first `loose` entries, and the rows of `bend` lie in the
    span of the other entries' axes, so the bend leaves the Jacobian constant. Beforehand, each
    loose entry is squeezed between its two soft `bounds`. A vector of `axes` only scales.
    """

    centre: Array
    axes: Array
    loose: int = 0
    bend: Array = field(default_factory=lambda: np.zeros(0))
    bounds: Array = field(default_factory=lambda: np.zeros(0))

    def unknowns(self, position: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
        """The vector at a position, and the log Jacobian but for a constant."""
        if not self.loose:
            step = self.axes * position if self.axes.ndim == 1 else position @ self.axes
            return self.centre + step, 0.0
        # Only the loose entries have bounds.
        loose, bounds = position[..., : self.loose], self.bounds
        below, above = _SOFTNESS * (bounds[0] - loose), _SOFTNESS * (loose - bounds[1])
        loose = loose + (1 - _SLOPE) * (xp.softplus(below) - xp.softplus(above)) / _SOFTNESS
        straight = xp.concatenate([loose, position[..., self.loose :]], axis=-1) @ self.axes
        slope = 1 - (1 - _SLOPE) * (xp.expit(below) + xp.expit(above))
        bent = features(loose, self.loose, xp) @ self.bend
        return self.centre + straight + bent, xp.log(slope).sum(axis=-1)


def features(position: Tensor, loose: int, xp: Algebra) -> Tensor:
    """Of the last axis's first entries: soft hinges along each, then each and each pair's product.

    All are 0 at the origin. Hinges can follow any curve, and go on straight beyond their knots.
    """
    entry, side, knot = (axis.ravel() for axis in np.meshgrid(range(loose), (-1, 1), _KNOTS))
    hinges = xp.softplus(_SHARPNESS * (side * position[..., entry] - knot))
    one, other = np.triu_indices(loose)
    pairs = (one != other).astype(float)
    products = position[..., one] * (pairs * position[..., other] + 1 - pairs)
    return xp.concatenate([hinges - np.logaddexp(0, -_SHARPNESS * knot), products], axis=-1)
