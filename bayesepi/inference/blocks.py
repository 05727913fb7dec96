"""A Gaussian with a block-arrow precision: blocks that are independent given a few shared entries.

    | A[1]         B[1] |
    |       A[2]   B[2] |
    | B[1]ᵀ B[2]ᵀ  C    |

The Schur complement S = C − Σ B[r]ᵀ A[r]⁻¹ B[r] is the shared entries' marginal precision. The
Cholesky factor L of the whole matrix follows from those of each A[r] and of S, so the cost is
linear in the number of blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesepi.arrays import Array


class Partition(NamedTuple):
    """The indices of a vector's entries, by block.

    `own` holds those that belong to one block, over (block, entry), and `shared` the rest.
    """

    own: Array
    shared: Array

    @property
    def size(self) -> int:
        """The length of the vector."""
        return int(self.own.size + self.shared.size)

    def vectors(self, own: Array, shared: Array) -> Array:
        """Assemble whole vectors from values over (…, block, entry) and (…, shared entry)."""
        vectors = np.empty((*shared.shape[:-1], self.size))
        vectors[..., self.own], vectors[..., self.shared] = own, shared
        return vectors


class Blocks(NamedTuple):
    """The non-zero parts of a block-arrow matrix.

    `own` is A over (block, entry, entry), `cross` is B over (block, entry, shared entry), and
    `shared` is C.
    """

    own: Array
    cross: Array
    shared: Array

    def dense(self, partition: Partition) -> Array:
        """Assemble the whole matrix, with rows and columns in the order of the vector."""
        own, shared = partition
        matrix = np.zeros((partition.size, partition.size))
        matrix[own[..., None], own[:, None]] = self.own
        matrix[own[..., None], shared] = matrix.T[own[..., None], shared] = self.cross
        matrix[np.ix_(shared, shared)] = self.shared
        return matrix


class Arrow:
    """The Cholesky factorisation L Lᵀ of the precision Q = `information` + diag(`diagonal`)."""

    def __init__(self, partition: Partition, information: Blocks, diagonal: Array) -> None:
        self.partition = partition
        identity = np.eye(partition.own.shape[1])
        own = information.own + diagonal[partition.own][..., None] * identity
        self._own_cholesky = np.linalg.cholesky(own)
        self._own_cholesky_inverse = np.linalg.inv(self._own_cholesky)
        # L[r]⁻¹ B[r], with the blocks' rows end to end.
        whitened = self._own_cholesky_inverse @ information.cross
        self._whitened_cross = whitened.reshape(partition.own.size, partition.shared.size)
        schur = information.shared - self._whitened_cross.T @ self._whitened_cross
        self._shared_cholesky = np.linalg.cholesky(schur + np.diag(diagonal[partition.shared]))

    @property
    def log_determinant(self) -> float:
        """Log det Q = 2 Σ log L[i, i]."""
        diagonals = np.einsum("bii->bi", self._own_cholesky), self._shared_cholesky.diagonal()
        return float(2 * sum(np.log(diagonal).sum() for diagonal in diagonals))

    def solve(self, vector: Array) -> Array:
        """Return Q⁻¹ vector, by forward and then back substitution."""
        own = (self._own_cholesky_inverse @ vector[self.partition.own][..., None])[..., 0]
        shared = vector[self.partition.shared] - own.ravel() @ self._whitened_cross
        shared = linalg.solve_triangular(
            self._shared_cholesky, shared, lower=True, check_finite=False
        )
        return self.deviations(self.partition.vectors(own, shared)[None]).ravel()

    def deviations(self, normals: Array) -> Array:
        """Map standard Normal draws z to L⁻ᵀ z ~ Normal(0, Q⁻¹). Shape (draw, entry)."""
        own, shared = (normals.T[places] for places in self.partition)
        shared = linalg.solve_triangular(self._shared_cholesky.T, shared, check_finite=False)
        own = self._own_cholesky_inverse.swapaxes(1, 2) @ (
            own - (self._whitened_cross @ shared).reshape(own.shape)
        )
        return self.partition.vectors(np.moveaxis(own, -1, 0), shared.T)
