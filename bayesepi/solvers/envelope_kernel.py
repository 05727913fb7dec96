"""The compiled part of `envelope`. Entry (i, j) of a packed matrix lies at `offsets[i] + j`."""

import numba
import numpy as np

from bayesepi.arrays import Array

# Sums may be reordered, so that they are vectorised. Infinities keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@compiled  # type: ignore[untyped-decorator]
def _layout(packed: Array, size: int) -> tuple[Array, Array]:
    """Each row's first column, and its offset."""
    firsts, offsets, filled = packed[:size].astype(np.int64), np.empty(size, np.int64), 0
    for i in range(size):
        offsets[i] = filled - firsts[i]
        filled += i + 1 - firsts[i]
    return firsts, offsets


@compiled  # type: ignore[untyped-decorator]
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total


@compiled  # type: ignore[untyped-decorator]
def _subtract(target: Array, factor: float, values: Array) -> None:
    for k in range(target.size):
        target[k] -= factor * values[k]


@compiled  # type: ignore[untyped-decorator]
def _solved(lower: Array, firsts: Array, offsets: Array, vector: Array) -> Array:
    """L⁻¹ vector."""
    found = vector.copy()
    for i in range(found.size):
        row = lower[offsets[i] + firsts[i] : offsets[i] + i]
        found[i] = (found[i] - _dot(row, found[firsts[i] : i])) / lower[offsets[i] + i]
    return found


@compiled  # type: ignore[untyped-decorator]
def _solved_transposed(lower: Array, firsts: Array, offsets: Array, vector: Array) -> Array:
    """L⁻ᵀ vector."""
    found = vector.copy()
    for i in range(found.size - 1, -1, -1):
        found[i] /= lower[offsets[i] + i]
        _subtract(found[firsts[i] : i], found[i], lower[offsets[i] + firsts[i] : offsets[i] + i])
    return found


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, packed: Array) -> tuple[Array, Array]:
    """The point and the log Jacobian; and as a tape, the packed Cholesky factor."""
    size = values.size // 3
    firsts, offsets = _layout(packed, size)
    lower, found = packed[size:].copy(), np.zeros(size + 1)
    for i in range(size):
        lower[offsets[i] + i] += values[size + i]
        for j in range(firsts[i], i + 1):
            first, left = max(firsts[i], firsts[j]), lower[offsets[i] + j]
            of_i, of_j = np.uint64(offsets[i] + first), np.uint64(offsets[j] + first)
            for k in range(np.uint64(j - first)):
                left -= lower[of_i + k] * lower[of_j + k]
            lower[offsets[i] + j] = np.sqrt(left) if i == j else left / lower[offsets[j] + j]
        found[size] -= np.log(lower[offsets[i] + i])
    shifted = _solved(lower, firsts, offsets, values[2 * size :]) + values[:size]
    found[:size] = _solved_transposed(lower, firsts, offsets, shifted)
    return found, lower.reshape(1, -1)


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, packed: Array, tape: Array, weights: Array) -> Array:
    """The gradient of the outputs' weighted sum: back through the solves, then the Cholesky."""
    size, lower = values.size // 3, tape[0]
    firsts, offsets = _layout(packed, size)
    halfway = _solved(lower, firsts, offsets, values[2 * size :])
    point = _solved_transposed(lower, firsts, offsets, halfway + values[:size])
    gradient, owed = np.empty(values.size), np.zeros(lower.size)
    gradient[:size] = by_z = _solved(lower, firsts, offsets, weights[:size])
    gradient[2 * size :] = by_b = _solved_transposed(lower, firsts, offsets, by_z)
    for i in range(size):
        row = owed[offsets[i] + firsts[i] : offsets[i] + i + 1]
        _subtract(row, point[i], by_z[firsts[i] : i + 1])
        _subtract(row, by_b[i], halfway[firsts[i] : i + 1])
        row[-1] -= weights[size] / lower[offsets[i] + i]
    for i in range(size - 1, -1, -1):
        for j in range(i, firsts[i] - 1, -1):
            first, share = max(firsts[i], firsts[j]), owed[offsets[i] + j] / lower[offsets[j] + j]
            if i == j:
                gradient[size + i] = share = share / 2
            else:
                owed[offsets[j] + j] -= share * lower[offsets[i] + j]
            of_i, of_j = np.uint64(offsets[i] + first), np.uint64(offsets[j] + first)
            for k in range(np.uint64(j - first)):
                owed[of_i + k] -= share * lower[of_j + k]
                owed[of_j + k] -= share * lower[of_i + k]
    return gradient
