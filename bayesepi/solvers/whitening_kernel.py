"""The compiled map d = P⁻¹ b + L⁻ᵀ z from Normal(0, I) to Normal(P⁻¹ b, P⁻¹), and its gradient.

    P = H + Σ D[k] t[k] t[k]ᵀ = L Lᵀ
    b = r − Σ D[k] v[k] t[k]

This is the non-centred form of a Gaussian whose log density is −½ dᵀ H d + r · d, times a
Normal(0, 1 / D[k]) prior on each v[k] + t[k] · d. For n entries of d and m priors, `values` is z
and then the precisions D, shape (n + m,). `packed` comes from `whitening.packed`, and holds the
constants H, r, t and v, of shapes (n, n), (n,), (m, n) and (m,).
"""

from typing import Any

import numba
import numpy as np

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@compiled  # type: ignore[untyped-decorator]
def _parts(packed: Any) -> Any:
    """Unpack the constants H, r, t and v."""
    size, priors = int(packed[0]), int(packed[1])
    information_end = 2 + size * size
    rows_end = information_end + size + priors * size
    return (
        packed[2:information_end].reshape(size, size),
        packed[information_end : information_end + size],
        packed[information_end + size : rows_end].reshape(priors, size),
        packed[rows_end:],
    )


@compiled  # type: ignore[untyped-decorator]
def _solve_in_place(lower: Any, vector: Any) -> None:
    """Replace a vector by L⁻¹ vector, by forward substitution."""
    for i in range(vector.size):
        for j in range(i):
            vector[i] -= lower[i, j] * vector[j]
        vector[i] /= lower[i, i]


@compiled  # type: ignore[untyped-decorator]
def forward(values: Any, packed: Any) -> Any:
    """Return the output, shape (n + 1,), and the tape that `backward` reuses, shape (n + 1, n).

    The output is d and then the log Jacobian, log |det ∂d/∂z| = −Σ log L[i, i]. The tape's first n
    rows are L, and its last is L⁻¹ b.
    """
    information, linear_term, rows, offsets = _parts(packed)
    size = linear_term.size
    # The tape holds the Cholesky factor, and under it L⁻¹ b. They begin as P and b.
    tape = np.zeros((size + 1, size))
    for i in range(size):
        tape[size, i] = linear_term[i]
        for j in range(i + 1):
            tape[i, j] = information[i, j]
    for k in range(offsets.size):
        for i in range(size):
            if rows[k, i] != 0:
                weighted = values[size + k] * rows[k, i]
                tape[size, i] -= weighted * offsets[k]
                for j in range(i + 1):
                    tape[i, j] += weighted * rows[k, j]
    # The Cholesky factorisation, in place.
    for i in range(size):
        for j in range(i + 1):
            remainder = tape[i, j]
            for k in range(j):
                remainder -= tape[i, k] * tape[j, k]
            tape[i, j] = np.sqrt(remainder) if i == j else remainder / tape[j, j]
    _solve_in_place(tape, tape[size])
    # Back substitution: d = L⁻ᵀ (L⁻¹ b + z).
    output = np.zeros(size + 1)
    for i in range(size - 1, -1, -1):
        remainder = tape[size, i] + values[i]
        for j in range(i + 1, size):
            remainder -= tape[j, i] * output[j]
        output[i] = remainder / tape[i, i]
        output[size] -= np.log(tape[i, i])
    return output, tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Any, packed: Any, tape: Any, weights: Any) -> Any:
    """Return the gradient of weights · output by z and D, shape (n + m,).

    `output` and `tape` are the results of `forward`, and `weights` has shape (n + 1,). With
    g = L⁻¹ weights[:n] and a = L⁻¹ t[k]:

        ∂/∂z    = g
        ∂/∂D[k] = −(a · g)(v[k] + a · L⁻¹ b) − zᵀ Φ(a aᵀ) g − ½ |a|² weights[n]

    Φ keeps a matrix's lower triangle and halves its diagonal, so that ∂L/∂D[k] = L Φ(a aᵀ).
    """
    _, linear_term, rows, offsets = _parts(packed)
    size = linear_term.size
    gradient = np.zeros(values.size)
    row = np.zeros(size)
    for i in range(size):
        gradient[i] = weights[i]
    _solve_in_place(tape, gradient[:size])
    for k in range(offsets.size):
        for i in range(size):
            row[i] = rows[k, i]
        _solve_in_place(tape, row)
        # `row` is now a. D[k] acts through the mean, the factor in L⁻ᵀ z, and the log Jacobian.
        # `projection` is the running sum of a · g, which gives zᵀ Φ(a aᵀ) g without a matrix.
        projection = 0.0
        at_mean = offsets[k]
        through_factor = 0.0
        squared_norm = 0.0
        for i in range(size):
            through_factor += values[i] * row[i] * (projection + 0.5 * row[i] * gradient[i])
            projection += row[i] * gradient[i]
            at_mean += row[i] * tape[size, i]
            squared_norm += row[i] ** 2
        gradient[size + k] = (
            -projection * at_mean - through_factor - 0.5 * squared_norm * weights[size]
        )
    return gradient
