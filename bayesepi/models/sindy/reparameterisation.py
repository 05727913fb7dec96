"""The coordinates in which SINDy is sampled: a Gaussian about the posterior's mode.

A point holds the effects row by row, and then the first totals in prior standard deviations. The
timing of a wave follows the log of its first slope, so that takes the constant term's place; or
the log of the first total does, if the library has no constant.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special

from bayesepi.arrays import Array, Tensor
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.inference.mode import central_differences
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.sparsity import NEGLIGIBLE
from bayesepi.models.sindy.totals import Totals
from bayesepi.probability.algebra import NUMPY, Algebra, flattened, joined
from bayesepi.probability.priors import Prior, median_of
from bayesepi.solvers import whitening

_WORST, _STEP, _ROUNDS = 1e4, 1e-6, 2
_RIDGES = (0.03, 0.3, 3.0)
# The log Jacobian is never above this, so that its shortfall can be written as a square.
_HIGHEST_JACOBIAN = 50.0
# The negative binomial with this dispersion stands in for the Poisson.
_POISSON = 1e7
_JITTER = 0.5


def natural(totals: Totals, point: Tensor, xp: Algebra) -> tuple[Tensor, Tensor, Tensor]:
    """The effects, row by row; the first totals; and the log Jacobian."""
    library = totals.library
    equations, terms = library.shape
    positive, constant = library.logged, library.is_constant.astype(float)
    first = point[..., equations * terms :]
    initial = totals.totals[0] + totals.initial_sd * first
    log_jacobian = (positive * first).sum(axis=-1)
    if positive.any():
        initial = (1 - positive) * initial + positive * totals.initial_sd * xp.exp(positive * first)
    if not constant.any():
        return point[..., : equations * terms], initial, log_jacobian
    others, place = (1 - constant) * library.values(initial, xp) / totals.sizes, constant.argmax()
    rows = []
    for row in (point[..., terms * index : terms * (index + 1)] for index in range(equations)):
        slope = xp.exp(row[..., place : place + 1])
        rest = (row * others).sum(axis=-1, keepdims=True)
        rows.append((1 - constant) * row + constant * (slope - rest))
        log_jacobian = log_jacobian + row[..., place]
    return xp.concatenate(rows, axis=-1), initial, log_jacobian


class Mode(NamedTuple):
    """The best point, the Gaussian about it as `whitening` packs it, and the noise there."""

    point: Array
    gaussian: Array
    noise: Mapping[str, float]


class _Misfit:
    """Twice the negative log posterior as squares, for points on the first axis."""

    def __init__(self, joint: SINDyJoint) -> None:
        self.joint, self.totals, self.reports = joint, joint.totals, joint.reporting
        # Each signal's one parameter of noise, unless that is Poisson.
        self.noise = {
            name: median_of(joint.settings[0][name])
            for row in joint.rows
            for name in joint.model.noise_names(row.suffix).values()
        }

    def effects(self, points: Array) -> Array:
        return np.asarray(natural(self.totals, points, NUMPY)[0])

    def means(self, points: Array) -> Array:
        effects, initial, _ = natural(self.totals, points, NUMPY)
        coefficients = effects * self.totals.units.ravel()
        rises = self.totals.library.daily(coefficients, initial, self.totals.days)
        return np.asarray(self.reports.means(flattened(self.joint.counts_of(rises)), initial))

    def of_counts(self, points: Array) -> Array:
        """All but the effects' priors."""
        reports, mean, seen = self.reports, self.means(points), self.reports.figures
        by_signal = np.array(list(self.noise.values()))
        noise = by_signal[reports.row_of_report] if self.noise else _POISSON
        if self.joint.model.observes_totals:
            errors = (mean - seen) / noise
        else:
            k = noise * reports.periods
            log_ratio = np.log1p((seen - mean) / (mean + k))
            half_deviance = special.xlogy(seen, seen / mean) - (seen + k) * log_ratio
            errors = np.sign(mean - seen) * np.sqrt(2 * np.maximum(half_deviance, 0))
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
        result = optimize.least_squares(
            lambda point: self(point[None])[0],
            start,
            lambda point: central_differences(self, point, _STEP),
            x_scale="jac",
            max_nfev=200,
        )
        return result.cost, result.x

    def fit_noise(self, point: Array) -> None:
        noise, reports, mean = (
            self.joint.model.noise_model,
            self.reports,
            self.means(point[None])[0],
        )
        scores = np.linspace(-4, 4, 81)
        for index, name in enumerate(self.noise):
            if isinstance(prior := self.joint.settings[0][name], Prior):
                at, values = reports.row_of_report == index, prior.at_scores(scores)
                p = dict.fromkeys(noise.default_priors(1), values[:, None])
                logp = noise.log_density(reports.figures[at], mean[at], reports.periods[at], p)
                best = np.nan_to_num(logp.sum(axis=1) - scores**2 / 2, nan=-np.inf).argmax()
                self.noise[name] = float(values[best])


def _starts(region: Totals, ridge: float) -> Array:
    """A weighted regression of each day's count on the terms, at many timings of the wave."""
    library, totals = region.library, region.totals
    terms = library.values((totals[1:] + totals[:-1]) / 2) / region.sizes
    table = np.zeros(library.shape)
    for row, rises in enumerate((np.diff(totals, axis=0) / region.speeds).T):
        level = np.convolve(np.pad(rises, 3, mode="edge"), np.ones(7) / 7, "valid")
        speed = region.speeds[row]
        weighted = terms.T / (0.1 * level**2 + (level + 1 / speed) / speed)
        normal = weighted @ terms + ridge * np.eye(library.shape[1])
        table[row] = np.linalg.solve(normal, weighted @ rises)
    reported = np.log(np.maximum(totals[0], 1) / region.initial_sd) * library.logged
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
        starts = [grid[(misfit(grid) ** 2).sum(axis=1).argmin()] for grid in grids]
        point = min(map(misfit.descend, starts), key=lambda descent: descent[0])[1]
        for _ in range(_ROUNDS):
            misfit.fit_noise(point)
            point = misfit.descend(point)[1]
        slopes = central_differences(misfit.of_counts, point, _STEP)
        errors = misfit.of_counts(point[None])[0]
        rows, effects = central_differences(misfit.effects, point, _STEP), misfit.effects(point)
    information = slopes.T @ slopes
    # Where the counts say nothing of a log, a unit step in it is as far as the Gaussian holds.
    logs = np.r_[np.tile(region.library.is_constant, len(region.signals)), region.library.logged]
    information += np.diag(logs + 1e-10 * information.diagonal())
    gaussian = whitening.packed(information, -slopes.T @ errors, rows, effects)
    return Mode(point, gaussian, misfit.noise)


class SparseCoordinates(Reparameterisation):
    """Effects and first totals as standard Normal deviates of a Gaussian about the mode.

    That Gaussian follows the priors' variances as they move, which takes out the funnel.
    """

    joint: SINDyJoint
    # Their tails are too heavy to judge, and only PyMC needs them.
    unjudged = ("local_scale",)

    def __init__(self, joint: SINDyJoint) -> None:
        mode, blocks = mode_of(joint), joint.parameters.blocks
        centre, slope = joint.parameters.linearised()
        start, local = np.zeros(centre.size), blocks["local_scale"].places.ravel()
        centre[local], slope[local] = 0, 1
        # Every term starts in the slab, where the Gaussian holds best.
        start[local] = 2.0
        if len(joint.rows) > 1:
            # One total is nearly a function of another, so from there chains fall into poor rivals.
            effects = natural(joint.totals, mode.point, NUMPY)[0]
            start[local] = np.where(np.abs(effects) > NEGLIGIBLE, 3.0, -1.0)
        for name in mode.noise.keys() & blocks.keys():
            start[blocks[name].places] = blocks[name].priors[0].score(mode.noise[name])
        super().__init__(joint, start, _JITTER)
        self.mode, self.centre, self.slope = mode, centre, slope

    def point(self, position: Tensor, xp: Algebra) -> Point:
        joint, deviates = self.joint, self.parameters.split(position)
        u = self.parameters.split(self.centre + self.slope * position)
        scales = self.parameters.values(u, xp)
        precision = 1 / joint.variance(scales, xp)
        inputs = (deviates["effect"], deviates["initial_total"][..., None], precision)
        packed = joined([flattened(values, 3) for values in inputs], xp)
        step = xp.kernel(whitening.source(), packed, self.mode.gaussian, 1)
        effects, initial, log_jacobian = natural(joint.totals, self.mode.point + step[..., :-1], xp)
        u["effect"], u["initial_total"] = effects.reshape(u["effect"].shape), initial[..., None, :]
        for suffix in joint.stream_of_suffix if joint.model.weekday else ():
            # The weekdays' contrasts are non-centred.
            name, sd = f"weekday{suffix}_contrasts", scales[f"weekday_sd{suffix}"]
            u[name] = sd[..., None] * u[name]
            log_jacobian = log_jacobian + 6 * xp.log(sd).sum(axis=-1)
        return Point(u, log_jacobian + step[..., -1])

    def named(self, positions: Array) -> xr.Dataset:
        named = super().named(positions)
        order = dict.fromkeys(["coefficient", "effect", "initial_total", *named.data_vars])
        return named[list(order)]
