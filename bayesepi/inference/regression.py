"""A Laplace approximation to the autoregression's posterior.

Both of its halves are regressions with shared coefficients and one more for each group: the changes
with a shock for each step, and their log scales with a term for each region. Fisher scoring
takes the two in turn, and each group's spread is integrated on a grid.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.priors import Prior
from bayesepi.models.series.autoregression.panel import Rows
from bayesepi.models.series.autoregression.terms import TAILS, variances

_NOISES = ("constant_noise", "relative_noise", "counting_noise")
# Student's t has this much information on its centre, and on the log of its scale.
_ON_CENTRE, _ON_SCALE = (TAILS + 1) / (TAILS + 3), 2 * TAILS / (TAILS + 3)
_GRID, _MOST_ROUNDS, _SETTLED, _LONGEST_STEP = np.linspace(-4, 4, 161), 200, 0.02, 0.5
_SLOWEST = 0.02


class _Grouped:
    """A weighted regression over (group, row), with the groups' own coefficients eliminated."""

    def __init__(
        self,
        design: Array,
        own: Array,
        weights: Array,
        target: Array,
        prior_sd: Array,
        spread: float,
    ) -> None:
        weighted, flat = design * weights[..., None], design.reshape(-1, prior_sd.size)
        cross = np.einsum("grk,gr->gk", weighted, own)
        self.information, pulls = (
            (weights * own**2).sum(axis=1),
            (weights * own * target).sum(axis=1),
        )
        self.variance = spread**2 / (1 + spread**2 * self.information)
        self.coupling = cross * self.variance[:, None]
        precision = weighted.reshape(flat.shape).T @ flat - cross.T @ self.coupling
        self.covariance = np.linalg.inv(precision + np.diag(prior_sd**-2.0))
        self.shared = self.covariance @ (
            weighted.reshape(flat.shape).T @ target.ravel() - pulls @ self.coupling
        )
        self.pulls, self._cross = pulls - cross @ self.shared, cross
        self.local = self.pulls * self.variance

    def push(self, slope: Array) -> None:
        """Add a slope in the shared coefficients to the log density."""
        step = self.covariance @ slope
        self.shared, self.pulls = self.shared + step, self.pulls - self._cross @ step
        self.local = self.pulls * self.variance

    def spreads(self, prior: Prior) -> tuple[Array, Array]:
        """A grid of the groups' spread, and its posterior."""
        grid = np.exp(prior.values[0] + prior.values[1] * _GRID)
        gain = grid[:, None] ** 2 * self.information
        # What the shared coefficients absorb of a group's error is given back.
        absorbed = np.einsum("gk,kl,gl->g", self._cross, self.covariance, self._cross)
        each = (self.pulls**2 + absorbed) * grid[:, None] ** 2 / (1 + gain) - np.log1p(gain)
        return grid, special.softmax(0.5 * (each.sum(axis=1) - _GRID**2))

    def draws(self, number: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Deviations of the shared coefficients and of the groups' own from their modes."""
        shared = (
            rng.standard_normal((number, self.shared.size)) @ np.linalg.cholesky(self.covariance).T
        )
        local = np.sqrt(self.variance) * rng.standard_normal((number, self.local.size))
        return shared, local - shared @ self.coupling.T


class Approximation(NamedTuple):
    """The mode by name, whether it was reached, and what `draws` needs."""

    mode: dict[str, Array]
    settled: bool
    centres: _Grouped
    scales: _Grouped
    priors: Mapping[str, Prior]

    def draws(self, number: int, rng: np.random.Generator) -> dict[str, Array]:
        """Each parameter, with its draws on the first axis."""
        noises, regions = self.scales.draws(number, rng)
        found = {
            name: self.mode[name] * np.exp(own) for name, own in zip(_NOISES, noises.T, strict=True)
        }
        for name, half in (("shock_sd", self.centres), ("region_sd", self.scales)):
            if name in self.priors:
                grid, chances = half.spreads(self.priors[name])
                jitter = (grid[1] / grid[0]) ** rng.uniform(-0.5, 0.5, number)
                found[name] = rng.choice(grid, number, p=chances) * jitter
        found["coefficient"] = self.mode["coefficient"] + self.centres.draws(number, rng)[0]
        return found | {"region_scale": self.mode["region_scale"] * np.exp(regions)}


def approximate(rows: Rows, scale: Array, priors: Mapping[str, Prior]) -> Approximation:
    """The posterior of one signal's regression. `scale` is each region's mean count."""
    mu, sigma = np.array([priors[name].values for name in _NOISES]).T
    noises, regions, squares = np.zeros(3), np.zeros(scale.size), rows.change**2
    spreads = {
        k: float(np.exp(priors[k].values[0])) if k in priors else 0.0
        for k in ("shock_sd", "region_sd")
    }
    coefficients, settled = np.zeros(rows.prior_sd.size), False
    pace, before = 0.7, np.zeros(3)
    for _ in range(_MOST_ROUNDS):
        p = dict(zip(_NOISES, np.exp(mu + noises), strict=True)) | {"region_scale": np.exp(regions)}
        parts = np.stack(variances(rows.now, scale, p), axis=-1)
        variance = parts.sum(axis=-1)

        def regressed(weights: Array, variance: Array = variance) -> _Grouped:
            own = weights * rows.used / variance
            return _Grouped(
                rows.design, rows.now, own, rows.change, rows.prior_sd, spreads["shock_sd"]
            )

        mean, centres = (
            regressed((TAILS + 1) / (TAILS + squares / variance)),
            regressed(np.array(_ON_CENTRE)),
        )
        squares = (rows.change - rows.design @ mean.shared - mean.local[:, None] * rows.now) ** 2
        # Errors of a fitted mean are too small by that mean's own variance.
        apart = rows.design - rows.now[..., None] * centres.coupling[:, None]
        doubt = ((apart @ centres.covariance) * apart).sum(axis=-1) + centres.variance[
            :, None
        ] * rows.now**2
        slope = (
            (TAILS + 1) * squares / (TAILS * variance + squares) - 1 + _ON_CENTRE * doubt / variance
        )
        shares = (parts / variance[..., None]).swapaxes(0, 1)
        regional = shares[..., :2].sum(axis=-1)
        target = shares @ noises + regional * regions[:, None] + slope.T / _ON_SCALE
        scales = _Grouped(
            shares, regional, _ON_SCALE * rows.used.T, target, sigma, spreads["region_sd"]
        )
        # Integrating the regions' scales out charges for the share of the noise that they govern.
        changes = 2 * shares * (np.array([1, 1, 0]) - regional[..., None])
        charged = _ON_SCALE * rows.used.T * regional * scales.variance[:, None]
        scales.push(-np.einsum("rt,rtk->k", charged, changes))
        moves = np.r_[
            (mean.shared - coefficients) / np.sqrt(centres.covariance.diagonal()),
            (scales.shared - noises) / np.sqrt(scales.covariance.diagonal()),
        ]
        coefficients = mean.shared
        # Where counting explains all the noise, the other two parts swing about their modes.
        step = (scales.shared - noises).clip(-_LONGEST_STEP, _LONGEST_STEP)
        swinging = step @ before < -0.8 * before @ before
        pace, before = max(pace / 2, _SLOWEST) if swinging else pace, step
        noises = noises + pace * step
        regions = regions + pace * (scales.local - regions).clip(-_LONGEST_STEP, _LONGEST_STEP)
        # The shocks' own errors are those of the robust fit, at the information that it has.
        centres.pulls = mean.pulls * centres.information / np.maximum(mean.information, 1e-300)
        for name, half in (("shock_sd", centres), ("region_sd", scales)):
            if name in priors:
                grid, chances = half.spreads(priors[name])
                # At the noises' pace, or the two chase each other away from the mode.
                spreads[name] *= float(np.exp(pace * (chances @ np.log(grid / spreads[name]))))
        if settled := bool(np.abs(moves).max() < _SETTLED):
            break
    mode = (
        p
        | {"coefficient": coefficients}
        | {k: np.array(v) for k, v in spreads.items() if k in priors}
    )
    return Approximation(mode, settled, centres, scales, priors)
