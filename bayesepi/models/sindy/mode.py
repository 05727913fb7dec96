"""The mode of SINDy's posterior, and the Gaussian about it in which the sampler moves."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesepi.arrays import Array
from bayesepi.models.sindy.coordinates import logged, natural
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.sparsity import NEGLIGIBLE
from bayesepi.models.sindy.totals import Totals
from bayesepi.probability.algebra import NUMPY, flattened
from bayesepi.probability.priors import Prior, median_of
from bayesepi.solvers import whitening

_WORST, _STEP, _ROUNDS = 1e4, 1e-6, 2
_RIDGES = (0.03, 0.3, 3.0)
# The log Jacobian is never above this, so that its shortfall can be written as a square.
_HIGHEST_JACOBIAN = 50.0
# The negative binomial with this dispersion stands in for the Poisson.
_POISSON = 1e7


class Mode(NamedTuple):
    """The best point, the Gaussian about it as `whitening` packs it, and the noise there."""

    point: Array
    gaussian: Array
    noise: Mapping[str, float]


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """The Jacobian, by central differences of a function that takes many points at once."""
    steps = _STEP * np.eye(point.size)
    ahead, behind = np.split(function(point + np.concatenate([steps, -steps])), 2)
    return np.asarray((ahead - behind).T / (2 * _STEP))


class _Misfit:
    """Twice the negative log posterior as squares, for points on the first axis."""

    def __init__(self, joint: SINDyJoint) -> None:
        self.joint, self.totals, self.reports = joint, joint.totals, joint.reporting
        # Each signal's one parameter of noise, unless that is Poisson.
        names = [
            name for row in joint.rows for name in joint.model.noise_names(row.suffix).values()
        ]
        self.noise = {name: median_of(joint.settings[0][name]) for name in names}

    def effects(self, points: Array) -> Array:
        return np.asarray(natural(self.totals, points, NUMPY)[0])

    def means(self, points: Array) -> Array:
        effects, initial, _ = natural(self.totals, points, NUMPY)
        rises = self.totals.library.daily(
            effects * self.totals.units.ravel(), initial, self.totals.days
        )
        return np.asarray(self.reports.means(flattened(self.joint.counts_of(rises)), initial))

    def of_counts(self, points: Array) -> Array:
        """All but the effects' priors."""
        reports, mean, seen = self.reports, self.means(points), self.reports.figures
        noise = (
            np.array(list(self.noise.values()))[reports.row_of_report] if self.noise else _POISSON
        )
        if self.joint.model.observes_totals:
            errors = (mean - seen) / noise
        else:
            k = noise * reports.periods
            half = special.xlogy(seen, seen / mean) - (seen + k) * np.log1p(
                (seen - mean) / (mean + k)
            )
            errors = np.sign(mean - seen) * np.sqrt(2 * np.maximum(half, 0))
        _, initial, log_jacobian = natural(self.totals, points, NUMPY)
        first = (initial - self.totals.totals[0]) / self.totals.initial_sd
        every = np.column_stack([errors, first, np.sqrt(2 * (_HIGHEST_JACOBIAN - log_jacobian))])
        return np.asarray(np.clip(np.nan_to_num(every, nan=_WORST), -_WORST, _WORST))

    def __call__(self, points: Array) -> Array:
        # A Cauchy prior stands in for either mixture.
        effects = np.nan_to_num(self.effects(points) / NEGLIGIBLE, nan=_WORST).clip(-_WORST, _WORST)
        shrunk = np.sign(effects) * np.sqrt(2 * np.log1p(effects**2))
        return np.column_stack([self.of_counts(points), shrunk])

    def descend(self, start: Array) -> tuple[float, Array]:
        found = optimize.least_squares(
            lambda point: self(point[None])[0],
            start,
            lambda point: _slopes(self, point),
            x_scale="jac",
            max_nfev=200,
        )
        return found.cost, found.x

    def fit_noise(self, point: Array) -> None:
        noise, reports, mean = self.reports.noise, self.reports, self.means(point[None])[0]
        scores = np.linspace(-4, 4, 81)
        for index, name in enumerate(self.noise):
            if isinstance(prior := self.joint.settings[0][name], Prior):
                at, values = reports.row_of_report == index, prior.at_scores(scores)
                p = dict.fromkeys(noise.default_priors(1), values[:, None])
                each = noise.log_density(reports.figures[at], mean[at], reports.periods[at], p)
                best = np.nan_to_num(each.sum(axis=1) - scores**2 / 2, nan=-np.inf).argmax()
                self.noise[name] = float(values[best])


def _starts(region: Totals, ridge: float) -> Array:
    """A weighted regression of each day's count on the terms, at many timings of the wave."""
    library, totals = region.library, region.totals
    terms = library.values((totals[1:] + totals[:-1]) / 2) / region.sizes
    table = np.zeros(library.shape)
    for row, rises in enumerate((np.diff(totals, axis=0) / region.speeds).T):
        level = np.convolve(np.pad(rises, 3, mode="edge"), np.ones(7) / 7, "valid")
        weighted = terms.T / (
            0.1 * level**2 + (level + 1 / region.speeds[row]) / region.speeds[row]
        )
        normal = weighted @ terms + ridge * np.eye(library.shape[1])
        table[row] = np.linalg.solve(normal, weighted @ rises)
    reported = np.log(np.maximum(totals[0], 1) / region.initial_sd) * logged(library)
    points = []
    for timing in np.linspace(-12, 1, 40):
        table[:, library.is_constant] = timing
        first = reported.copy()
        if not library.is_constant.any():
            first[0] = timing + 4
        points.append(np.r_[table.ravel(), first])
    return np.array(points)


def mode_of(joint: SINDyJoint) -> Mode:
    """The best of a few descents."""
    misfit, region = _Misfit(joint), joint.totals
    with np.errstate(all="ignore"):
        grids = [_starts(region, ridge) for ridge in _RIDGES]
        starts = [own[(misfit(own) ** 2).sum(axis=1).argmin()] for own in grids]
        point = min(map(misfit.descend, starts), key=lambda found: found[0])[1]
        for _ in range(_ROUNDS):
            misfit.fit_noise(point)
            point = misfit.descend(point)[1]
        slopes, errors = _slopes(misfit.of_counts, point), misfit.of_counts(point[None])[0]
        rows, effects = _slopes(misfit.effects, point), misfit.effects(point)
    information = slopes.T @ slopes
    # Where the counts say nothing of a log, a unit step in it is as far as the Gaussian holds.
    logs = np.r_[np.tile(region.library.is_constant, len(region.signals)), logged(region.library)]
    information += np.diag(logs + 1e-10 * information.diagonal())
    return Mode(
        point, whitening.packed(information, -slopes.T @ errors, rows, effects), misfit.noise
    )
