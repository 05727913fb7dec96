"""A Gaussian whose precision is an arrow: blocks that are independent, given a few shared entries.

    | A[1]         B[1] |
    |       A[2]   B[2] |      S = C − Σ B[r]ᵀ A[r]⁻¹ B[r] is the shared entries' precision.
    | B[1]ᵀ B[2]ᵀ  C    |

Everything here costs in proportion to the number of blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesepi.arrays import Array


class Partition(NamedTuple):
    """Where a vector holds each block's `own` entries, over (block, entry), and the `shared`."""

    own: Array
    shared: Array

    @property
    def size(self) -> int:
        """The length of the vector."""
        return int(self.own.size + self.shared.size)

    def vectors(self, own: Array, shared: Array) -> Array:
        """The vectors with these entries, over (…, block, entry) and (…, entry)."""
        found = np.empty((*shared.shape[:-1], self.size))
        found[..., self.own], found[..., self.shared] = own, shared
        return found


class Blocks(NamedTuple):
    """An arrow's A over (block, own, own), B over (block, own, shared), and C."""

    own: Array
    cross: Array
    shared: Array

    def dense(self, partition: Partition) -> Array:
        """The whole matrix."""
        own, shared = partition
        matrix = np.zeros((partition.size, partition.size))
        matrix[own[..., None], own[:, None]] = self.own
        matrix[own[..., None], shared] = matrix.T[own[..., None], shared] = self.cross
        matrix[np.ix_(shared, shared)] = self.shared
        return matrix


class Arrow:
    """The precision `information` + diag(`diagonal`), factorised."""

    def __init__(self, partition: Partition, information: Blocks, diagonal: Array) -> None:
        self.partition, identity = partition, np.eye(partition.own.shape[1])
        own = information.own + diagonal[partition.own][..., None] * identity
        self._own_cholesky = np.linalg.cholesky(own)
        self._own_inverse = np.linalg.inv(self._own_cholesky)
        # L⁻¹ B, with the blocks' rows end to end.
        whitened = self._own_inverse @ information.cross
        self._whitened = whitened.reshape(partition.own.size, partition.shared.size)
        shared = information.shared - self._whitened.T @ self._whitened
        self._shared_cholesky = np.linalg.cholesky(shared + np.diag(diagonal[partition.shared]))

    @property
    def log_determinant(self) -> float:
        """That of the whole precision."""
        diagonals = np.einsum("bii->bi", self._own_cholesky), self._shared_cholesky.diagonal()
        return float(2 * sum(np.log(diagonal).sum() for diagonal in diagonals))

    def solve(self, vector: Array) -> Array:
        """The precision's inverse times a vector."""
        own = (self._own_inverse @ vector[self.partition.own][..., None])[..., 0]
        shared = vector[self.partition.shared] - own.ravel() @ self._whitened
        shared = linalg.solve_triangular(
            self._shared_cholesky, shared, lower=True, check_finite=False
        )
        return self.deviations(self.partition.vectors(own, shared)[None]).ravel()

    def deviations(self, normals: Array) -> Array:
        """Draws about zero over (draw, entry), from standard Normal ones: L⁻ᵀ times each."""
        own, shared = (normals.T[places] for places in self.partition)
        shared = linalg.solve_triangular(self._shared_cholesky.T, shared, check_finite=False)
        own = self._own_inverse.swapaxes(1, 2) @ (
            own - (self._whitened @ shared).reshape(own.shape)
        )
        return self.partition.vectors(np.moveaxis(own, -1, 0), shared.T)
