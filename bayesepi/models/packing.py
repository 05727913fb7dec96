"""Many data arrays as a few.

nutpie's compile time climbs steeply with the number of data inputs, so arrays that share their
last axis travel as the rows of one matrix, and all scalars as one vector.
"""

import math
from collections.abc import Mapping

import numpy as np

from bayesepi.arrays import Array, Tensor


def pack(arrays: Mapping[str, Array]) -> Array:
    """Stack arrays whose last axes are equal, or scalars."""
    rows = [
        np.reshape(values, (-1, *np.shape(values)[-1:])).astype(float) for values in arrays.values()
    ]
    return np.concatenate(rows)


def unpack(packed: Tensor, like: Mapping[str, Array]) -> dict[str, Tensor]:
    """Undo `pack` in a graph. The last axis may later change its length; the others may not."""
    found, row = {}, 0
    for name, values in like.items():
        leading = np.shape(values)[:-1]
        rows = math.prod(leading)
        part = packed[row : row + rows].reshape((*leading, -1)) if leading else packed[row]
        found[name] = part.astype(np.asarray(values).dtype.name)
        row += rows
    return found
