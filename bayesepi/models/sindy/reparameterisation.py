"""The coordinates in which SINDy is sampled: a Gaussian approximation about the mode.

A *point* holds the terms' effects (their coefficients in `Totals.units`) equation by equation, and
then the initial totals in prior standard deviations. The timing of a wave follows the log of its
initial slope, so that log takes the constant term's place. If the library has no constant, the log
of the initial total does the same job.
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

# Residuals are clipped to this, which also stands in for NaN.
_LARGEST_RESIDUAL = 1e4
_FINITE_DIFFERENCE_STEP = 1e-6
# The search for the mode alternates this many times between the noise and the point.
_ROUNDS = 2
# Each ridge penalty gives that search one start.
_RIDGES = (0.03, 0.3, 3.0)
# The log Jacobian is never above this, so that its shortfall can be written as a square.
_HIGHEST_LOG_JACOBIAN = 50.0
# The negative binomial with this dispersion stands in for the Poisson.
_POISSON_DISPERSION = 1e7
# How far apart chains start.
_JITTER = 0.5
# Seven weekday effects that sum to zero have six free contrasts.
_WEEKDAY_CONTRASTS = 6


def natural(totals: Totals, point: Tensor, xp: Algebra) -> tuple[Tensor, Tensor, Tensor]:
    """Transform points, shape (…, coordinate), to the model's own parameters.

    Return the effects, shape (…, signal × term); the initial totals, shape (…, signal); and the log
    Jacobian of the transformation, up to a constant. The constant term's effect is the initial
    slope less what the other terms contribute to it.
    """
    library = totals.library
    equations, terms = library.shape
    is_logged, constant = library.logged, library.is_constant.astype(float)
    initial_coordinates = point[..., equations * terms :]
    initial = totals.totals[0] + totals.initial_sd * initial_coordinates
    log_jacobian = (is_logged * initial_coordinates).sum(axis=-1)
    if is_logged.any():
        initial = (1 - is_logged) * initial + is_logged * totals.initial_sd * xp.exp(
            is_logged * initial_coordinates
        )
    if not constant.any():
        return point[..., : equations * terms], initial, log_jacobian
    other_terms, constant_at = (
        (1 - constant) * library.values(initial, xp) / totals.sizes,
        constant.argmax(),
    )
    rows = []
    for row in (point[..., terms * index : terms * (index + 1)] for index in range(equations)):
        slope = xp.exp(row[..., constant_at : constant_at + 1])
        rest = (row * other_terms).sum(axis=-1, keepdims=True)
        rows.append((1 - constant) * row + constant * (slope - rest))
        log_jacobian = log_jacobian + row[..., constant_at]
    return xp.concatenate(rows, axis=-1), initial, log_jacobian


class Mode(NamedTuple):
    """The posterior's mode.

    `point` is in this module's coordinates. `gaussian` is the Gauss–Newton approximation about it,
    as `whitening.packed` lays it out. `noise` holds the noise parameters there, by name.
    """

    point: Array
    gaussian: Array
    noise: Mapping[str, float]


class _PosteriorResiduals:
    """Residuals whose squares sum to about −2 × the log posterior, up to a constant.

    In this form the mode can be found by least squares. `points` has shape (point, coordinate).
    """

    def __init__(self, joint: SINDyJoint) -> None:
        self.joint, self.totals, self.reports = joint, joint.totals, joint.reporting
        # Each signal's one parameter of noise, unless that is Poisson.
        self.noise = {
            name: median_of(joint.settings[0][name])
            for row in joint.rows
            for name in joint.model.noise_names(row.suffix).values()
        }

    def effects(self, points: Array) -> Array:
        """Return the effects at the points, shape (point, signal × term)."""
        return np.asarray(natural(self.totals, points, NUMPY)[0])

    def means(self, points: Array) -> Array:
        """Return the mean of each report, shape (point, report)."""
        effects, initial, _ = natural(self.totals, points, NUMPY)
        coefficients = effects * self.totals.units.ravel()
        rises = self.totals.library.daily(coefficients, initial, self.totals.days)
        return np.asarray(self.reports.means(flattened(self.joint.counts_of(rises)), initial))

    def without_shrinkage(self, points: Array) -> Array:
        """Return the residuals of the reports, of the initial totals' prior and of the Jacobian.

        Counts have negative binomial deviance residuals, and totals have standardised errors.
        """
        reports = self.reports
        mean = self.means(points)
        observed = reports.observed
        by_signal = np.array(list(self.noise.values()))
        noise = by_signal[reports.row_of_report] if self.noise else _POISSON_DISPERSION
        if self.joint.model.observes_totals:
            errors = (mean - observed) / noise
        else:
            dispersion = noise * reports.periods
            log_ratio = np.log1p((observed - mean) / (mean + dispersion))
            half_deviance = (
                special.xlogy(observed, observed / mean) - (observed + dispersion) * log_ratio
            )
            errors = np.sign(mean - observed) * np.sqrt(2 * np.maximum(half_deviance, 0))
        _, initial, log_jacobian = natural(self.totals, points, NUMPY)
        initial_scores = (initial - self.totals.totals[0]) / self.totals.initial_sd
        residuals = np.column_stack(
            [errors, initial_scores, np.sqrt(2 * (_HIGHEST_LOG_JACOBIAN - log_jacobian))]
        )
        return np.asarray(
            np.clip(
                np.nan_to_num(residuals, nan=_LARGEST_RESIDUAL),
                -_LARGEST_RESIDUAL,
                _LARGEST_RESIDUAL,
            )
        )

    def __call__(self, points: Array) -> Array:
        """Return all residuals, shape (point, residual), with those of the effects' prior last."""
        # A Cauchy prior stands in for either sparsity prior.
        effects = np.nan_to_num(self.effects(points) / NEGLIGIBLE, nan=_LARGEST_RESIDUAL).clip(
            -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL
        )
        shrunk = np.sign(effects) * np.sqrt(2 * np.log1p(effects**2))
        return np.column_stack([self.without_shrinkage(points), shrunk])

    def descend(self, start: Array) -> tuple[float, Array]:
        """Minimise from a start. Return half the sum of squares, and the point reached."""
        result = optimize.least_squares(
            lambda point: self(point[None])[0],
            start,
            lambda point: central_differences(self, point, _FINITE_DIFFERENCE_STEP),
            x_scale="jac",
            max_nfev=200,
        )
        return result.cost, result.x

    def fit_noise(self, point: Array) -> None:
        """Set each free noise parameter to its mode given the point, on a grid of prior scores."""
        noise = self.joint.model.noise_model
        reports = self.reports
        mean = self.means(point[None])[0]
        scores = np.linspace(-4, 4, 81)
        for index, name in enumerate(self.noise):
            if isinstance(prior := self.joint.settings[0][name], Prior):
                at, values = reports.row_of_report == index, prior.at_scores(scores)
                p = dict.fromkeys(noise.default_priors(1), values[:, None])
                logp = noise.log_density(reports.observed[at], mean[at], reports.periods[at], p)
                best = np.nan_to_num(logp.sum(axis=1) - scores**2 / 2, nan=-np.inf).argmax()
                self.noise[name] = float(values[best])


def _starts(region: Totals, ridge: float) -> Array:
    """Return candidate starts for the search, shape (timing, coordinate).

    The effects come from a weighted ridge regression of each day's count on the terms. The
    candidates differ only in the coordinate that sets the wave's timing.
    """
    library, totals = region.library, region.totals
    terms = library.values((totals[1:] + totals[:-1]) / 2) / region.sizes
    effects = np.zeros(library.shape)
    for row, rises in enumerate((np.diff(totals, axis=0) / region.fastest_growth).T):
        weekly_mean = np.convolve(np.pad(rises, 3, mode="edge"), np.ones(7) / 7, "valid")
        speed = region.fastest_growth[row]
        # The weights are inverse variances, of overdispersed counts about their weekly mean.
        weighted = terms.T / (0.1 * weekly_mean**2 + (weekly_mean + 1 / speed) / speed)
        gram = weighted @ terms + ridge * np.eye(library.shape[1])
        effects[row] = np.linalg.solve(gram, weighted @ rises)
    reported = np.log(np.maximum(totals[0], 1) / region.initial_sd) * library.logged
    points = []
    for timing in np.linspace(-12, 1, 40):
        effects[:, library.is_constant] = timing
        initial = reported.copy()
        if not library.is_constant.any():
            initial[0] = timing + 4
        points.append(np.r_[effects.ravel(), initial])
    return np.array(points)


def mode_of(joint: SINDyJoint) -> Mode:
    """Find the posterior's mode as the best of a few descents, and the Gaussian about it."""
    residuals, region = _PosteriorResiduals(joint), joint.totals
    with np.errstate(all="ignore"):
        grids = [_starts(region, ridge) for ridge in _RIDGES]
        starts = [grid[(residuals(grid) ** 2).sum(axis=1).argmin()] for grid in grids]
        point = min(map(residuals.descend, starts), key=lambda descent: descent[0])[1]
        for _ in range(_ROUNDS):
            residuals.fit_noise(point)
            point = residuals.descend(point)[1]
        jacobian = central_differences(residuals.without_shrinkage, point, _FINITE_DIFFERENCE_STEP)
        errors = residuals.without_shrinkage(point[None])[0]
        effects_jacobian = central_differences(residuals.effects, point, _FINITE_DIFFERENCE_STEP)
        effects = residuals.effects(point)
    information = jacobian.T @ jacobian
    # Where the counts say nothing of a log, a unit step in it is as far as the Gaussian holds.
    is_log = np.r_[np.tile(region.library.is_constant, len(region.signals)), region.library.logged]
    information += np.diag(is_log + 1e-10 * information.diagonal())
    gaussian = whitening.packed(information, -jacobian.T @ errors, effects_jacobian, effects)
    return Mode(point, gaussian, residuals.noise)


class SparseCoordinates(Reparameterisation):
    """Effects and first totals as standard Normal deviates of a Gaussian about the mode.

    That Gaussian follows the priors' variances as they move, which takes out the funnel.
    """

    joint: SINDyJoint
    # The local scales' tails are too heavy for convergence checks, and only PyMC needs them.
    unjudged = ("local_scale",)

    def __init__(self, joint: SINDyJoint) -> None:
        mode, blocks = mode_of(joint), joint.parameters.blocks
        centre, slope = joint.parameters.linearised()
        start, local = np.zeros(centre.size), blocks["local_scale"].places.ravel()
        centre[local], slope[local] = 0, 1
        # Every term starts in the slab, where the Gaussian holds best.
        start[local] = 2.0
        if len(joint.rows) > 1:
            # One total is nearly a function of another, so from the slab chains fall into poor
            # rival equations. Only the terms that matter at the mode start there.
            effects = natural(joint.totals, mode.point, NUMPY)[0]
            start[local] = np.where(np.abs(effects) > NEGLIGIBLE, 3.0, -1.0)
        for name in mode.noise.keys() & blocks.keys():
            start[blocks[name].places] = blocks[name].priors[0].score(mode.noise[name])
        super().__init__(joint, start, _JITTER)
        self.mode, self.centre, self.slope = mode, centre, slope

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position to the unbounded parameters and the log Jacobian."""
        joint, deviates = self.joint, self.parameters.split(position)
        unbounded = self.parameters.split(self.centre + self.slope * position)
        scales = self.parameters.values(unbounded, xp)
        precision = 1 / joint.variance(scales, xp)
        inputs = (deviates["effect"], deviates["initial_total"][..., None], precision)
        packed = joined([flattened(values, 3) for values in inputs], xp)
        step = xp.kernel(whitening.source(), packed, self.mode.gaussian, 1)
        effects, initial, log_jacobian = natural(joint.totals, self.mode.point + step[..., :-1], xp)
        unbounded["effect"], unbounded["initial_total"] = (
            effects.reshape(unbounded["effect"].shape),
            initial[..., None, :],
        )
        for suffix in joint.stream_of_suffix if joint.model.weekday else ():
            # The weekdays' contrasts are non-centred.
            name, sd = f"weekday{suffix}_contrasts", scales[f"weekday_sd{suffix}"]
            unbounded[name] = sd[..., None] * unbounded[name]
            log_jacobian = log_jacobian + _WEEKDAY_CONTRASTS * xp.log(sd).sum(axis=-1)
        return Point(unbounded, log_jacobian + step[..., -1])

    def named(self, positions: Array) -> xr.Dataset:
        """Return the draws by name, with the coefficients first."""
        named = super().named(positions)
        order = dict.fromkeys(["coefficient", "effect", "initial_total", *named.data_vars])
        return named[list(order)]
