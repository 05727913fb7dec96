"""The coordinates in which a sampler moves, and the way from them to a model's unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.models.algebra import Algebra

_KNOTS, _SHARPNESS = np.arange(0.25, 5, 0.5), 3.0
# Past a wall an entry moves at this pace, so that every value can still be reached.
_PACE, _SOFTNESS = 0.002, 1.5
NO_WALL = 1e4


@dataclass(frozen=True)
class Frame:
    """unknowns = centre + position · axes + features · bend.

    The `features` are of the position's first `loose` entries, and the rows of `bend` lie in the
    span of the other entries' axes, so the bend leaves the Jacobian constant. Beforehand, each
    entry is slowed as it nears its two `walls`. A vector of `axes` only scales each unknown.
    """

    centre: Array
    axes: Array
    loose: int = 0
    bend: Array = field(default_factory=lambda: np.zeros(0))
    walls: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def arrays(self) -> dict[str, Array]:
        """All but `loose`."""
        return {name: value for name, value in vars(self).items() if name != "loose"}


def features(position: Tensor, loose: int, xp: Algebra) -> Tensor:
    """Of the last axis's first entries: soft hinges along each, then each and each pair's product.

    All are 0 at the origin. Hinges can follow any curve, and go on straight beyond their knots.
    """
    entry, side, knot = (own.ravel() for own in np.meshgrid(range(loose), (-1, 1), _KNOTS))
    hinges = xp.softplus(_SHARPNESS * (side * position[..., entry] - knot))
    one, other = np.triu_indices(loose)
    pairs = (one != other).astype(float)
    products = position[..., one] * (pairs * position[..., other] + 1 - pairs)
    return xp.concatenate([hinges - np.logaddexp(0, -_SHARPNESS * knot), products], axis=-1)


def placed(
    position: Tensor, frame: Mapping[str, Tensor], loose: int, xp: Algebra
) -> tuple[Tensor, Tensor]:
    """The unknowns at a position, and the log Jacobian but for a constant."""
    centre, axes = frame["centre"], frame["axes"]
    if not loose:
        return centre + (axes * position if axes.ndim == 1 else position @ axes), 0.0
    below, above = (
        _SOFTNESS * side * (position - frame["walls"][i]) for i, side in enumerate((-1, 1))
    )
    slowed = position + (1 - _PACE) * (xp.softplus(below) - xp.softplus(above)) / _SOFTNESS
    pace = 1 - (1 - _PACE) * (xp.expit(below) + xp.expit(above))
    unknowns = centre + slowed @ axes + features(slowed, loose, xp) @ frame["bend"]
    return unknowns, xp.log(pace).sum(-1)
