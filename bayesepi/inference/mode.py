"""Modes of a log density, by multi-start BFGS with finite differences. Nothing is compiled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from bayesepi.arrays import Array

# BFGS starts from the best few of this many Sobol' points.
_SCREENED_POINTS = 256
_STARTS = 4
_GRADIENT_STEP = 1e-5
_HESSIAN_STEP = 1e-3
# A finite stand-in for an infinite or undefined loss.
_WORST_LOSS = 1e30
# Searches that end this close in every coordinate have found the same mode.
_SAME_MODE_DISTANCE = 0.2
# A second mode must lie this many standard deviations from the first.
_LEAST_SEPARATION = 3
# A second mode must have this much mass relative to the first.
_LEAST_MASS_RATIO = 0.01


def central_differences(
    function: Callable[[Array], Array], point: Array, step: float = _GRADIENT_STEP
) -> Array:
    """Jacobian (f(x + h) − f(x − h)) / 2h at a point. Shape (…, coordinate).

    `function` takes many points at once, on the first axis.
    """
    steps = step * np.eye(point.size)
    ahead, behind = np.split(function(point + np.concatenate([steps, -steps])), 2)
    return np.asarray((ahead - behind).T / (2 * step))


def _losses(log_density: Callable[[Array], Array], points: Array) -> Array:
    """Negative log density of each point, kept finite for the optimiser."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(-log_density(points), nan=_WORST_LOSS).clip(-_WORST_LOSS, _WORST_LOSS)


def _minimisations(
    losses: Callable[[Array], Array], size: int, given: Sequence[Array] = ()
) -> list[Any]:
    """Minimise by BFGS from the best screened points and any `given` ones.

    Returns SciPy's results, with the lowest loss first.
    """

    def with_gradient(point: Array) -> tuple[float, Array]:
        return losses(point[None])[0], central_differences(losses, point)

    points = special.ndtri(stats.qmc.Sobol(size, scramble=False).random(_SCREENED_POINTS)[1:])
    starts = [*points[np.argsort(losses(points))[:_STARTS]], *given]
    runs = [optimize.minimize(with_gradient, start, jac=True, method="BFGS") for start in starts]
    return sorted(runs, key=lambda run: run.fun)


def _has_converged(run: Any, tolerance: float) -> bool:
    """Whether the squared Newton decrement gᵀ H⁻¹ g at the end of a run is below `tolerance`.

    SciPy's own flag is not used, since rounding often ends BFGS before its test is met.
    """
    return bool(run.fun < _WORST_LOSS and run.jac @ run.hess_inv @ run.jac < tolerance)


def find_mode(log_density: Callable[[Array], Array], size: int) -> tuple[Array, bool]:
    """Return the highest mode that a few searches find, and whether its search converged.

    `log_density` takes points over (point, coordinate), whose prior is about standard Normal.
    """
    if not size:
        return np.zeros(0), True
    best = _minimisations(partial(_losses, log_density), size)[0]
    return best.x, _has_converged(best, 1e-3)


def two_modes(log_density: Callable[[Array], Array], start: Array) -> Array | None:
    """Return the highest mode and a distinct second one over (2, coordinate), or else None.

    Each mode's mass is taken by Laplace's method, as density / √det H.
    """
    losses = partial(_losses, log_density)

    def hessian(point: Array) -> Array:
        def gradients(points: Array) -> Array:
            return np.array([central_differences(losses, one) for one in points])

        return central_differences(gradients, point, _HESSIAN_STEP)

    best, *others = _minimisations(losses, start.size, [start])
    for other in others:
        if np.abs(gap := other.x - best.x).max() > _SAME_MODE_DISTANCE and _has_converged(
            other, 0.1
        ):
            hessians = np.array([hessian(best.x), hessian(other.x)])
            log_mass_ratio = best.fun - other.fun - np.diff(np.linalg.slogdet(hessians)[1])[0] / 2
            if (hessians @ gap @ gap).min() > _LEAST_SEPARATION**2 and log_mass_ratio > np.log(
                _LEAST_MASS_RATIO
            ):
                return np.array([best.x, other.x])
    return None
