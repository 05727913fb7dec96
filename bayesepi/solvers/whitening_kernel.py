"""The compiled part of `whitening`, which loads this file's text as a generated module."""

from typing import Any

import numba
import numpy as np

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@compiled  # type: ignore[untyped-decorator]
def _parts(packed: Any) -> Any:
    size, priors = int(packed[0]), int(packed[1])
    square = 2 + size * size
    rows = square + size + priors * size
    return (
        packed[2:square].reshape(size, size),
        packed[square : square + size],
        packed[square + size : rows].reshape(priors, size),
        packed[rows:],
    )


@compiled  # type: ignore[untyped-decorator]
def _divide(lower: Any, vector: Any) -> None:
    for i in range(vector.size):
        for j in range(i):
            vector[i] -= lower[i, j] * vector[j]
        vector[i] /= lower[i, i]


@compiled  # type: ignore[untyped-decorator]
def forward(values: Any, packed: Any) -> Any:
    information, pull, rows, offsets = _parts(packed)
    size = pull.size
    # The tape holds the Cholesky factor, and under it the mean divided by its transpose.
    tape = np.zeros((size + 1, size))
    for i in range(size):
        tape[size, i] = pull[i]
        for j in range(i + 1):
            tape[i, j] = information[i, j]
    for k in range(offsets.size):
        for i in range(size):
            if rows[k, i] != 0:
                weighted = values[size + k] * rows[k, i]
                tape[size, i] -= weighted * offsets[k]
                for j in range(i + 1):
                    tape[i, j] += weighted * rows[k, j]
    for i in range(size):
        for j in range(i + 1):
            left = tape[i, j]
            for k in range(j):
                left -= tape[i, k] * tape[j, k]
            tape[i, j] = np.sqrt(left) if i == j else left / tape[j, j]
    _divide(tape, tape[size])
    found = np.zeros(size + 1)
    for i in range(size - 1, -1, -1):
        left = tape[size, i] + values[i]
        for j in range(i + 1, size):
            left -= tape[j, i] * found[j]
        found[i] = left / tape[i, i]
        found[size] -= np.log(tape[i, i])
    return found, tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Any, packed: Any, tape: Any, weights: Any) -> Any:
    _, pull, rows, offsets = _parts(packed)
    size = pull.size
    gradient, row = np.zeros(values.size), np.zeros(size)
    for i in range(size):
        gradient[i] = weights[i]
    _divide(tape, gradient[:size])
    for k in range(offsets.size):
        for i in range(size):
            row[i] = rows[k, i]
        _divide(tape, row)
        along, at_mean, turned, squares = 0.0, offsets[k], 0.0, 0.0
        for i in range(size):
            turned += values[i] * row[i] * (along + 0.5 * row[i] * gradient[i])
            along += row[i] * gradient[i]
            at_mean += row[i] * tape[size, i]
            squares += row[i] ** 2
        gradient[size + k] = -along * at_mean - turned - 0.5 * squares * weights[size]
    return gradient
