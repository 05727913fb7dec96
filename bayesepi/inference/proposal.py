"""A Metropolis–Hastings proposal that follows a curved ridge, by a triangular transport map.

Each coordinate is regressed on a polynomial in the residuals of the wider ones before it, so that
the standardised residuals are nearly independent. A preconditioned Crank–Nicolson step that leaves
a multivariate Student's t invariant is then taken in the residuals.
"""

from collections.abc import Iterator

import numpy as np

from bayesepi.arrays import Array

_DEGREES_OF_FREEDOM = 8
# The numbers of leading residuals that enter the quadratic and the cubic terms.
_QUADRATIC_RESIDUALS = 8
_CUBIC_RESIDUALS = 3
# Residuals are clipped here in those terms, since a polynomial extrapolates badly.
_RESIDUAL_LIMIT = 3.5
_RIDGE_PENALTY = 1e-2
_LEAST_SD = 1e-9
# The strength and the number of rounds of the adaptive ridge penalty.
_PRUNING_PENALTY = 3
_PRUNING_ROUNDS = 4


def _terms(residuals: Array, newest: int) -> Iterator[Array]:
    """Yield the monomials that residual number `newest` adds to the basis, each over particles."""
    yield residuals[newest]
    if newest < _QUADRATIC_RESIDUALS:
        clipped = np.clip(residuals[: newest + 1], -_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
        for i in range(newest + 1):
            yield clipped[newest] * clipped[i]
            for j in range(i + 1 if newest < _CUBIC_RESIDUALS else 0):
                yield clipped[newest] * clipped[i] * clipped[j]


def _pruned(gram: Array, cross: Array, coefficients: Array, sd: float) -> Array:
    """Refit a regression by adaptive ridge, with penalties ∝ (residual sd / coefficient)².

    This removes terms that only fit noise, which would throw a point in the tails far off. `gram`
    is XᵀX and `cross` is Xᵀy. The intercept is not penalised.
    """
    for _ in range(_PRUNING_ROUNDS):
        penalty = _PRUNING_PENALTY * max(sd, _LEAST_SD) ** 2 / (coefficients**2 + 1e-30)
        coefficients = np.linalg.solve(
            gram + np.diag(np.r_[0, penalty[1:] + _RIDGE_PENALTY]), cross
        )
    return coefficients


class Proposal:
    """A proposal fitted to points over (particle, coordinate).

    Residuals are over (coordinate, particle). `steps` holds each regression in order: its
    coordinate, coefficients and residual sd. `width` is the number of terms in the whole basis.
    """

    def __init__(self, points: Array) -> None:
        count, size = points.shape
        self.steps: list[tuple[int, Array, float]] = []
        residuals = np.empty((size, count))
        terms = [np.ones(count)]
        remaining = list(range(size))
        for at in range(size):
            basis = np.array(terms)
            gram, cross = basis @ basis.T, basis @ points[:, remaining]
            coefficients = np.linalg.solve(gram + _RIDGE_PENALTY * np.eye(len(terms)), cross)
            sds = (points[:, remaining].T - coefficients.T @ basis).std(axis=1)
            widest = int(sds.argmax())
            pruned = _pruned(gram, cross[:, widest], coefficients[:, widest], sds[widest])
            errors = points[:, remaining[widest]] - pruned @ basis
            sd = max(float(np.sqrt((errors**2).mean())), _LEAST_SD)
            residuals[at] = errors / sd
            self.steps.append((remaining.pop(widest), pruned, sd))
            terms += _terms(residuals, at)
        self.width = len(terms)

    def _walk(self, points: Array, residuals: Array, *, forward: bool) -> None:
        """Fill in the residuals from the points if `forward`, or else the points from them."""
        basis = np.ones((self.width, len(points)))
        filled = 1
        for at, (coordinate, coefficients, sd) in enumerate(self.steps):
            centre = coefficients @ basis[:filled]
            if forward:
                residuals[at] = (points[:, coordinate] - centre) / sd
            else:
                points[:, coordinate] = centre + sd * residuals[at]
            for term in _terms(residuals, at):
                basis[filled] = term
                filled += 1

    def propose(self, points: Array, sizes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return new points, and the log Hastings ratio log q(old | new) − log q(new | old).

        In the residuals, new = √(1 − size²) old + size × scale × Normal(0, I). `sizes` has one step
        size for each particle. A step of size 1 keeps only the scale of the old point.
        """
        old = np.empty(points.T.shape)
        self._walk(points, old, forward=True)
        # Student's t is a scale mixture of Normals. The scale is drawn given the old residuals.
        shape = (_DEGREES_OF_FREEDOM + len(old)) / 2
        twice_rate = _DEGREES_OF_FREEDOM + (old**2).sum(axis=0)
        scale = np.sqrt(twice_rate / 2 / rng.standard_gamma(shape, len(points)))
        new = np.sqrt(1 - sizes**2) * old + sizes * scale * rng.standard_normal(old.shape)
        moved = np.empty(points.shape)
        self._walk(moved, new, forward=False)
        return moved, shape * np.log((_DEGREES_OF_FREEDOM + (new**2).sum(axis=0)) / twice_rate)
