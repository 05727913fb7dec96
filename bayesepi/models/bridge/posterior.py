"""The bridge regression's approximate posterior: Normal coefficients, and log-normal noise."""

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.models.autoregression.approximation import NOISES
from bayesepi.models.bridge.equations import INDICATOR_TERMS, TERMS, Equations, indicator_ahead
from bayesepi.models.bridge.pair import AHEAD
from bayesepi.models.bridge.regression import Solution, noise_parts
from bayesepi.models.learned.experience import TAILS

# A region's log scale is Normal about zero. A row has this much information on it.
_REGION_SD = 0.25
_ON_SCALE = 2 * TAILS / (TAILS + 3)
_DIMS = {
    "indicator_coefficient": ("indicator_ahead", "indicator_term"),
    "coefficient": ("ahead", "term"),
    **dict.fromkeys(NOISES, ("ahead",)),
    "region_scale": ("region",),
}


def _coefficients(solutions: list[Solution], deviates: Array) -> Array:
    """Over (…, ahead, term). The steps ahead share their deviates, so a draw's path is smooth."""
    roots = np.linalg.cholesky([one.covariance for one in solutions])
    means = np.array([one.mean for one in solutions])
    return np.asarray(means + np.einsum("hij,...j->...hi", roots, deviates))


class Posterior:
    """Both equations' solutions, and the mean and sd of each region's log scale of noise."""

    def __init__(self, rows: Equations) -> None:
        self.pair, self.solved = rows.pair, rows.solve()
        self.variances = np.array([one.variances for one in self.solved.counts]).T
        variance = noise_parts(rows.recent[..., -1], self.pair.scale) @ self.variances
        surprise = (rows.changes - self.solved.expected) ** 2 / variance
        # The four steps ahead count as one forecast, and each for less as forecasts overlap.
        power = ~np.isnan(surprise) / AHEAD / AHEAD.size
        score = np.nansum(power * ((TAILS + 1) * surprise / (TAILS + surprise) - 1), axis=(0, 2))
        precision = _ON_SCALE * power.sum(axis=(0, 2)) + _REGION_SD**-2
        self.log_scale, self.log_scale_sd = score / precision, precision**-0.5

    def _at(self, dims: dict[str, int], rng: np.random.Generator | None) -> xr.Dataset:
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
        """Each parameter's most probable value."""
        return self._at({}, None)

    def draws(self, chains: int, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Independent draws. The noise's three parts are at their mode in all of them."""
        return self._at({"chain": chains, "draw": draws}, rng)
