"""The bridge regression's approximate posterior.

The coefficients are Normal, each region's noise scale is log-normal, and the three noise components
stay at their mode.
"""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.models.autoregression.approximation import NOISES
from bayesepi.models.bridge.equations import INDICATOR_TERMS, TERMS, Equations, indicator_ahead
from bayesepi.models.bridge.pair import AHEAD
from bayesepi.models.bridge.regression import Solution, noise_parts
from bayesepi.models.learned.experience import NU

# The prior sd of a region's log scale, about zero.
_REGION_SD = 0.25
# The Fisher information of one Student-t observation on its log scale.
_LOG_SCALE_INFORMATION = 2 * NU / (NU + 3)
_DIMS = {
    "indicator_coefficient": ("indicator_ahead", "indicator_term"),
    "coefficient": ("ahead", "term"),
    **dict.fromkeys(NOISES, ("ahead",)),
    "region_scale": ("region",),
}


def _coefficients(solutions: list[Solution], deviates: Array) -> Array:
    """Turn standard Normal deviates (…, term) into coefficients over (…, ahead, term).

    The steps ahead share their deviates, so that a draw's path is smooth.
    """
    cholesky = np.linalg.cholesky([solution.covariance for solution in solutions])
    means = np.array([solution.mean for solution in solutions])
    return np.asarray(means + np.einsum("hij,...j->...hi", cholesky, deviates))


class BridgePosterior:
    """Both equations' solutions, and the posterior mean and sd of each region's log noise scale.

    The log scales come from one step of Fisher scoring, from zero.
    """

    def __init__(self, rows: Equations) -> None:
        self.pair = rows.pair
        self.solved = rows.solve()
        self.variances = np.array([one.variances for one in self.solved.counts]).T
        variance = noise_parts(rows.recent[..., -1], self.pair.scale) @ self.variances
        squared_deviates = (rows.changes - self.solved.expected) ** 2 / variance
        # The four steps ahead count as one forecast, and each for less as forecasts overlap.
        power = ~np.isnan(squared_deviates) / AHEAD / AHEAD.size
        score = np.nansum(
            power * ((NU + 1) * squared_deviates / (NU + squared_deviates) - 1), axis=(0, 2)
        )
        precision = _LOG_SCALE_INFORMATION * power.sum(axis=(0, 2)) + _REGION_SD**-2
        self.log_scale = score / precision
        self.log_scale_sd = precision**-0.5

    def _at(self, dims: dict[str, int], rng: np.random.Generator | None) -> xr.Dataset:
        """Draw every parameter over the leading `dims`, or return the mode if `rng` is None."""
        shape = tuple(dims.values())

        def deviates(size: int) -> Array:
            return np.zeros(size) if rng is None else rng.standard_normal((*shape, size))

        values = {
            "indicator_coefficient": _coefficients(
                self.solved.indicator, deviates(len(INDICATOR_TERMS))
            ),
            "coefficient": _coefficients(self.solved.counts, deviates(len(TERMS))),
            "region_scale": np.exp(
                self.log_scale + self.log_scale_sd * deviates(self.log_scale.size)
            ),
        }
        for name, variances in zip(NOISES, self.variances, strict=True):
            values[name] = np.tile(np.sqrt(variances), (*shape, 1))
        coords = {
            "indicator_ahead": indicator_ahead(self.pair.lead),
            "indicator_term": list(INDICATOR_TERMS),
            "ahead": AHEAD,
            "term": list(TERMS),
            "region": np.array(list(self.pair.panel.steady), object),
        }
        variables = {name: ((*dims, *_DIMS[name]), values[name]) for name in _DIMS}
        return xr.Dataset(variables, coords | {dim: range(size) for dim, size in dims.items()})

    def mode(self) -> xr.Dataset:
        """Return the posterior mode of every parameter."""
        return self._at({}, None)

    def draws(self, chains: int, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Draw independently from the posterior, with the noise components at their mode."""
        return self._at({"chain": chains, "draw": draws}, rng)
