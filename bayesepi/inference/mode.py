"""The highest point of a log density, with no derivatives and no compiling."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from bayesepi.arrays import Array

_SCREENED, _FOLLOWED, _STEP, _WORST = 256, 4, 1e-5, 1e30


def central_differences(
    function: Callable[[Array], Array], point: Array, step: float = _STEP
) -> Array:
    """The Jacobian of a function that takes many points at once, on the first axis."""
    steps = step * np.eye(point.size)
    ahead, behind = np.split(function(point + np.concatenate([steps, -steps])), 2)
    return np.asarray((ahead - behind).T / (2 * step))


def find_mode(log_density: Callable[[Array], Array], size: int) -> tuple[Array, bool]:
    """The best of a few climbs, and whether it settled.

    `log_density` takes points over (point, coordinate), whose prior is about standard Normal.
    """

    def losses(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(-log_density(points), nan=_WORST).clip(-_WORST, _WORST)

    def with_gradient(point: Array) -> tuple[float, Array]:
        return losses(point[None])[0], central_differences(losses, point)

    if not size:
        return np.zeros(0), True
    points = special.ndtri(stats.qmc.Sobol(size, scramble=False).random(_SCREENED)[1:])
    starts = points[np.argsort(losses(points))[:_FOLLOWED]]
    runs = [optimize.minimize(with_gradient, start, jac=True, method="BFGS") for start in starts]
    best = min(runs, key=lambda run: run.fun)
    # What one more Newton step would gain. Rounding often ends BFGS before its own test is met.
    return best.x, bool(best.fun < _WORST and best.jac @ best.hess_inv @ best.jac < 1e-3)
