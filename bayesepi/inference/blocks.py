"""A Gaussian whose precision is an arrow: blocks that are independent, given a few shared entries.

    | A[1]         B[1] |
    |       A[2]   B[2] |      S = C − Σ B[r]ᵀ A[r]⁻¹ B[r] is the shared entries' precision.
    | B[1]ᵀ B[2]ᵀ  C    |

Everything here costs in proportion to the number of blocks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array


class Partition(NamedTuple):
    """Where a vector holds each block's `own` entries, over (block, entry), and the `shared`."""

    own: Array
    shared: Array

    @property
    def size(self) -> int:
        """The length of the vector."""
        return int(self.own.size + self.shared.size)

    def by_block(self, vectors: Array) -> Array:
        """Over (…, block, entry): each block's own entries, and then the shared ones."""
        shared = np.broadcast_to(self.shared, (len(self.own), self.shared.size))
        return vectors[..., np.hstack([self.own, shared])]

    def vectors(self, own: Array, shared: Array) -> Array:
        """The vectors with these entries, over (…, block, entry) and (…, entry)."""
        found = np.empty((*shared.shape[:-1], self.size))
        found[..., self.own], found[..., self.shared] = own, shared
        return found

    def dense(self, by_block: Array) -> Array:
        """The sum of matrices over (block, entry, entry), as one over the whole vector."""
        total = np.zeros((self.size, self.size))
        for places, matrix in zip(self.by_block(np.arange(self.size)), by_block, strict=True):
            total[np.ix_(places, places)] += matrix
        return total

    def summed(self, by_block: Array) -> Array:
        """The transpose of `by_block`, for one vector."""
        count = self.own.shape[1]
        return self.vectors(by_block[:, :count], by_block[:, count:].sum(axis=0))


class Arrow:
    """The precision Σ `information`[block] + diag(`diagonal`), factorised.

    `information` is over (block, entry, entry), in the order of `Partition.by_block`.
    """

    def __init__(self, partition: Partition, information: Array, diagonal: Array) -> None:
        self.partition, count = partition, partition.own.shape[1]
        own = information[:, :count, :count] + diagonal[partition.own][..., None] * np.eye(count)
        cross = information[:, :count, count:]
        self._own, self._own_cholesky = own, np.linalg.cholesky(own)
        # A block's mean moves by −coupling times any move in the shared entries.
        self.coupling = np.linalg.solve(own, cross)
        explained = np.tensordot(cross, self.coupling, axes=([0, 1], [0, 1]))
        shared = information[:, count:, count:].sum(axis=0) - explained
        self._shared = shared + np.diag(diagonal[partition.shared])
        self._shared_cholesky = np.linalg.cholesky(self._shared)

    @property
    def log_determinant(self) -> float:
        """That of the whole precision."""
        diagonals = np.einsum("bii->bi", self._own_cholesky), self._shared_cholesky.diagonal()
        return float(2 * sum(np.log(diagonal).sum() for diagonal in diagonals))

    def solve(self, vector: Array) -> Array:
        """The precision's inverse times a vector."""
        own, shared = vector[self.partition.own], vector[self.partition.shared]
        shared = np.linalg.solve(self._shared, shared - np.tensordot(own, self.coupling))
        own = np.linalg.solve(self._own, own[..., None])[..., 0] - self.coupling @ shared
        return self.partition.vectors(own, shared)

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """Square roots of the blocks' conditional covariances, and of the shared entries' own."""
        own, shared = map(np.linalg.inv, (self._own_cholesky, self._shared_cholesky))
        return own.swapaxes(1, 2), shared.T

    def deviations(self, normals: Array) -> Array:
        """Draws about zero over (draw, entry), from standard Normal ones."""
        own_root, shared_root = self.roots
        shared = normals[:, self.partition.shared] @ shared_root.T
        own = own_root @ normals.T[self.partition.own] - self.coupling @ shared.T
        return self.partition.vectors(np.moveaxis(own, -1, 0), shared)
