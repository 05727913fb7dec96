"""The compiled map x = P⁻¹ b + L⁻ᵀ z, with P = H + diag(d) = L Lᵀ, and its gradient.

For standard Normal z, x is Normal(P⁻¹ b, P⁻¹). The map's log Jacobian is −Σ log L[i, i].

`values` is z, d and b end to end. `packed` is `firsts`, and then H in envelope (skyline) storage:
row i is stored from its first non-zero column `firsts[i]` to the diagonal, and entry (i, j) lies at
`offsets[i] + j`. L is stored in the same way. In `backward`, `by_x` is the gradient of the weighted
sum with respect to x.
"""

import numba
import numpy as np

from bayesepi.arrays import Array

# Sums may be reordered, so that they are vectorised. Infinities keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@compiled  # type: ignore[untyped-decorator]
def _layout(packed: Array, size: int) -> tuple[Array, Array]:
    """Return each row's first stored column, and its offset in the packed matrix."""
    firsts = packed[:size].astype(np.int64)
    offsets = np.empty(size, np.int64)
    filled = 0
    for i in range(size):
        offsets[i] = filled - firsts[i]
        filled += i + 1 - firsts[i]
    return firsts, offsets


@compiled  # type: ignore[untyped-decorator]
def _dot(left: Array, right: Array) -> float:
    """Σ left × right."""
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total


@compiled  # type: ignore[untyped-decorator]
def _subtract(target: Array, factor: float, values: Array) -> None:
    """Subtract factor × values from the target, in place."""
    for k in range(target.size):
        target[k] -= factor * values[k]


@compiled  # type: ignore[untyped-decorator]
def _solved(lower: Array, firsts: Array, offsets: Array, vector: Array) -> Array:
    """Return L⁻¹ vector, by forward substitution."""
    solution = vector.copy()
    for i in range(solution.size):
        row = lower[offsets[i] + firsts[i] : offsets[i] + i]
        solution[i] = (solution[i] - _dot(row, solution[firsts[i] : i])) / lower[offsets[i] + i]
    return solution


@compiled  # type: ignore[untyped-decorator]
def _solved_transposed(lower: Array, firsts: Array, offsets: Array, vector: Array) -> Array:
    """Return L⁻ᵀ vector, by back substitution."""
    solution = vector.copy()
    for i in range(solution.size - 1, -1, -1):
        solution[i] /= lower[offsets[i] + i]
        _subtract(
            solution[firsts[i] : i], solution[i], lower[offsets[i] + firsts[i] : offsets[i] + i]
        )
    return solution


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, packed: Array) -> tuple[Array, Array]:
    """Return x with the log Jacobian appended, and as the tape the packed Cholesky factor."""
    size = values.size // 3
    firsts, offsets = _layout(packed, size)
    lower = packed[size:].copy()
    output = np.zeros(size + 1)
    # The Cholesky factorisation, row by row and in place. Unsigned indices skip a test for sign.
    for i in range(size):
        lower[offsets[i] + i] += values[size + i]
        for j in range(firsts[i], i + 1):
            first = max(firsts[i], firsts[j])
            remainder = lower[offsets[i] + j]
            row_i, row_j = np.uint64(offsets[i] + first), np.uint64(offsets[j] + first)
            for k in range(np.uint64(j - first)):
                remainder -= lower[row_i + k] * lower[row_j + k]
            lower[offsets[i] + j] = (
                np.sqrt(remainder) if i == j else remainder / lower[offsets[j] + j]
            )
        output[size] -= np.log(lower[offsets[i] + i])
    shifted = _solved(lower, firsts, offsets, values[2 * size :]) + values[:size]
    output[:size] = _solved_transposed(lower, firsts, offsets, shifted)
    return output, lower.reshape(1, -1)


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, packed: Array, tape: Array, weights: Array) -> Array:
    """Gradient of Σ weights × output by z, d and b: back through the solves, then the Cholesky."""
    size = values.size // 3
    lower = tape[0]
    firsts, offsets = _layout(packed, size)
    whitened_b = _solved(lower, firsts, offsets, values[2 * size :])
    point = _solved_transposed(lower, firsts, offsets, whitened_b + values[:size])
    gradient = np.empty(values.size)
    by_lower = np.zeros(lower.size)
    gradient[:size] = by_z = _solved(lower, firsts, offsets, weights[:size])
    gradient[2 * size :] = by_b = _solved_transposed(lower, firsts, offsets, by_z)
    for i in range(size):
        row = by_lower[offsets[i] + firsts[i] : offsets[i] + i + 1]
        _subtract(row, point[i], by_z[firsts[i] : i + 1])
        _subtract(row, by_b[i], whitened_b[firsts[i] : i + 1])
        row[-1] -= weights[size] / lower[offsets[i] + i]
    # The factorisation in reverse, from the gradient by L to the gradient by d.
    for i in range(size - 1, -1, -1):
        for j in range(i, firsts[i] - 1, -1):
            first = max(firsts[i], firsts[j])
            by_remainder = by_lower[offsets[i] + j] / lower[offsets[j] + j]
            if i == j:
                gradient[size + i] = by_remainder = by_remainder / 2
            else:
                by_lower[offsets[j] + j] -= by_remainder * lower[offsets[i] + j]
            row_i, row_j = np.uint64(offsets[i] + first), np.uint64(offsets[j] + first)
            for k in range(np.uint64(j - first)):
                by_lower[row_i + k] -= by_remainder * lower[row_j + k]
                by_lower[row_j + k] -= by_remainder * lower[row_i + k]
    return gradient
