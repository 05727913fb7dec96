"""A reparameterisation that stretches and unbends a posterior which is a thin, curved sheet."""

from dataclasses import dataclass, field

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra

# Where the hinges bend, on either side of zero, and how sharply.
_KNOTS = np.arange(0.25, 5, 0.5)
_HINGE_SHARPNESS = 3.0
# The slope of a soft bound beyond its limit. It is positive, so the map stays a bijection.
_SLOPE_BEYOND_BOUND = 0.002
_BOUND_SHARPNESS = 1.5
# A bound this far out has no effect.
NO_BOUND = 1e4


@dataclass(frozen=True)
class Straightening:
    """A map from the sampler's position to the model's unknowns.

        unknowns = centre + position @ axes + features(position) @ bend

    The first `loose` entries of the position lie along the sheet, where the data say little. Each
    is first squeezed between two soft `bounds`, which are over (2, loose). The features depend on
    these entries alone, and the rows of `bend` lie in the span of the other entries' axes, so the
    bend leaves the Jacobian determinant constant.

    `centre` is over (unknown,), `axes` over (entry, unknown) and `bend` over (feature, unknown).
    With no loose entries, `axes` may instead be a vector that scales each entry.
    """

    centre: Array
    axes: Array
    loose: int = 0
    bend: Array = field(default_factory=lambda: np.zeros(0))
    bounds: Array = field(default_factory=lambda: np.zeros(0))

    def unknowns(self, position: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
        """Return the unknowns at a position, and the log Jacobian determinant up to a constant."""
        if not self.loose:
            step = self.axes * position if self.axes.ndim == 1 else position @ self.axes
            return self.centre + step, 0.0
        # Only the loose entries have bounds.
        loose, bounds = position[..., : self.loose], self.bounds
        below, above = (
            _BOUND_SHARPNESS * (bounds[0] - loose),
            _BOUND_SHARPNESS * (loose - bounds[1]),
        )
        loose = (
            loose
            + (1 - _SLOPE_BEYOND_BOUND)
            * (xp.softplus(below) - xp.softplus(above))
            / _BOUND_SHARPNESS
        )
        straight = xp.concatenate([loose, position[..., self.loose :]], axis=-1) @ self.axes
        slope = 1 - (1 - _SLOPE_BEYOND_BOUND) * (xp.expit(below) + xp.expit(above))
        bent = features(loose, self.loose, xp) @ self.bend
        return self.centre + straight + bent, xp.log(slope).sum(axis=-1)


def features(position: Tensor, loose: int, xp: Algebra) -> Tensor:
    """Basis functions of the first `loose` entries of a position. Shape (…, feature).

    They are softplus hinges in each entry, then the entries and the products of distinct pairs. All
    are 0 at the origin. Hinges can follow any curve, and are linear beyond their knots.
    """
    entry, side, knot = (axis.ravel() for axis in np.meshgrid(range(loose), (-1, 1), _KNOTS))
    hinges = xp.softplus(_HINGE_SHARPNESS * (side * position[..., entry] - knot))
    first, second = np.triu_indices(loose)
    # On the diagonal the second factor is 1, which gives the linear terms.
    is_pair = (first != second).astype(float)
    products = position[..., first] * (is_pair * position[..., second] + 1 - is_pair)
    return xp.concatenate([hinges - np.logaddexp(0, -_HINGE_SHARPNESS * knot), products], axis=-1)
