"""The Gaussian process's kernel, and the priors of its parameters.

The covariance between log means that are d years apart has a part that repeats each year,
`lasting`, and a part that fades, `passing`:

    shape(d)    = Σ w[k] cos(2πkd),  w[k] ∝ k^−season_smoothness
    lasting(d)  = season_sd² shape(d)
    passing(d)  = timing_sd² exp(−d / timing_years) shape(d)
                + anomaly_sd² Matérn 3/2(d / anomaly_years)
                + level_sd² exp(−d / level_years)
                + trend_sd² exp(−d² / 2 trend_years²)
                + alternation_sd² exp(−d / alternation_years) cos(πd) (1 + shape(d)) / 2
                + cycle_sd² exp(−d / cycle_years) cos(2πd / cycle_years)

The last two terms are negative a year or two on, so a large season makes the next ones smaller.
The path that regions share has the same time scales, and sds of its own, whose names begin with
`shared_`.
"""

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior

SHARED = "shared_"
_HARMONICS = np.arange(1, 6)

SD_PRIORS = {
    "season_sd": Prior.around(0.5, 1),
    "timing_sd": Prior.around(0.15, 1),
    "anomaly_sd": Prior.around(0.3, 1),
    "level_sd": Prior.around(0.25, 1),
    "trend_sd": Prior.around(0.2, 1.2),
    "alternation_sd": Prior.around(0.05, 1.2),
    "cycle_sd": Prior.around(0.05, 1.2),
}
SCALE_PRIORS = {
    "season_smoothness": Prior.around(3.5, 0.3),
    "timing_years": Prior.around(1.5, 0.5),
    "anomaly_years": Prior.around(0.3, 0.6),
    "level_years": Prior.around(4, 0.5),
    "trend_years": Prior.around(5, 0.7),
    "alternation_years": Prior.around(20, 1.5),
    "cycle_years": Prior.around(3.5, 0.2),
}


def autocovariances(years: Array, p: Values, prefix: str, xp: Algebra) -> tuple[Tensor, Tensor]:
    """Return the kernel's `lasting` and `passing` parts at lags of `years`, each (…, lag).

    `prefix` selects the sds: "" for the regional paths, and `SHARED` for the shared path.
    """
    variance = {name: p[prefix + name] ** 2 for name in SD_PRIORS}
    weights = xp.exp(-p["season_smoothness"][..., None] * np.log(_HARMONICS))
    waves = np.cos(2 * np.pi * years[:, None] * _HARMONICS)
    shape = (waves * weights).sum(axis=-1) / weights.sum(axis=-1)
    matern_distance = np.sqrt(3) * years / p["anomaly_years"]
    cycles = years / p["cycle_years"]
    correlations = {
        "timing_sd": xp.exp(-years / p["timing_years"]) * shape,
        "anomaly_sd": (1 + matern_distance) * xp.exp(-matern_distance),
        "level_sd": xp.exp(-years / p["level_years"]),
        "trend_sd": xp.exp(-0.5 * (years / p["trend_years"]) ** 2),
        "alternation_sd": (
            xp.exp(-years / p["alternation_years"]) * np.cos(np.pi * years) * (1 + shape) / 2
        ),
        "cycle_sd": xp.exp(-cycles) * xp.cos(2 * np.pi * cycles),
    }
    passing = sum(variance[name] * correlation for name, correlation in correlations.items())
    return variance["season_sd"] * shape, passing
