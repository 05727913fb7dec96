"""The least-squares objective of a compartmental model, with its derivatives.

The optimiser works on scores. A parameter's score is its standard Normal quantile under its prior,
so 0 is the prior's median, and any score gives a value within the parameter's bounds. For scores z:

    loss(z) = Σ_reports (residual(z) / scale)² + Σ z²

The first sum stands in for −2 log likelihood (see `residuals.py`), and the second is −2 log prior.

A level is a stretch of days over which the solver's coefficients are constant, and a tally is a
daily total that the solver integrates, such as the reported cases. A stream is a signal's
observation model, and an effect is a term in log transmission, such as a measure. Derivatives
through the solver are exact, and those through streams and effects are central differences.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.compartments.effect_scores import EffectScores, posterior_mode_of_sd
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import EFFECTS
from bayesepi.models.compartments.residuals import residuals, scale_floor
from bayesepi.models.compartments.steering import Steering
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import Binomial, LogNormal, Normal
from bayesepi.probability.priors import Prior, median_of
from bayesepi.solvers.solver import Solver

# Stands for the misfit of a run that blew up: an optimiser cannot step back from NaN.
BLOWN_UP = 1e30
# Scores are clipped to this size before they are turned into values.
_FURTHEST_SCORE = 30
# Further out, a bounded prior's quantiles are no longer finite.
_FURTHEST_SCORE_OF_EFFECT = 8
_FINITE_DIFFERENCE_STEP = 1e-6
# The first scales of the residuals, before `rescale` has seen any. Gaussian noise starts at the
# reports' root mean square over this ratio, and log-normal noise at this sd of the log.
_INITIAL_SIGNAL_TO_NOISE = 5
_INITIAL_LOG_SCALE = 0.3
# The scales have converged when none changes by more than this share.
_SCALE_TOLERANCE = 0.05


class Unknown(NamedTuple):
    """One number that the optimiser finds: a parameter, or a step in log transmission.

    Attributes
    ----------
    name
        The parameter's name, or `CHANGE` for a step.
    prior
        The prior that turns its score into a value.
    regions
        The regions in which the value holds: one, or all.
    level
        For a step, the number of its date of change, counted from 1: the step is added to log
        transmission from that date on. It is 0 for any other unknown.
    """

    name: str
    prior: Prior
    regions: slice
    level: int = 0


class Objective:
    """The loss of one outbreak as a function of the scores, a vector of shape (unknown,).

    Attributes
    ----------
    unknowns
        First `parameter_count` parameters of the equations and streams, then the effects' entries,
        then the steps in log transmission. A stream's random walk is held flat.
    effect_slice
        Where the effects' entries lie among the unknowns.
    places
        For each unknown that is a coefficient of the solver, by its position: its index into the
        array of shape (region, level, coefficient).
    fixed
        That array of coefficients, with every unknown at zero.
    scales
        The divisor of each signal's residuals, shape (signal,).
    step_sd
        The current prior sd of a step in log transmission.
    steering
        The change of variables for a random walk's steps, once `steer` has been called.
    """

    def __init__(self, outbreak: Outbreak) -> None:
        self.outbreak = outbreak
        self.reports = outbreak.reporting
        self.signal_of_report = self.reports.row_of_report % len(outbreak.observed)
        self.floors = self.reports.floors
        self.plan = outbreak.plan
        self.solver = outbreak.plan.equations.solver
        self.schedule = self.plan.schedule(outbreak.last_day)
        regions = range(len(outbreak.regions))
        priors = list(outbreak.priors.values())

        self.unknowns: list[Unknown] = []
        free_in_streams = [name for name in outbreak.of_streams if name in priors[0]]
        for name in [*outbreak.free, *free_in_streams]:
            if outbreak.is_regional(name):
                self.unknowns += [Unknown(name, priors[r][name], slice(r, r + 1)) for r in regions]
            else:
                self.unknowns.append(Unknown(name, priors[0][name], slice(None)))
        self.parameter_count = len(self.unknowns)
        self.effects = EffectScores(outbreak.effects)
        for name, _ in self.effects.entries:
            prior = self.effects.parameters.blocks[name].priors[0]
            self.unknowns.append(Unknown(name, prior, slice(None)))
        self.effect_slice = slice(self.parameter_count, len(self.unknowns))
        sd = outbreak.settings[0].get("transmission_sd", 1.0)
        self.step_sd = max(median_of(sd), 1e-9)
        for region, change in np.argwhere(outbreak.live_changes):
            step = Prior("Normal", mu=0, sigma=self.step_sd)
            self.unknowns.append(Unknown(CHANGE, step, slice(region, region + 1), change + 1))

        names = self.plan.equations.coefficients
        # The level at which an unknown starts: 0 for a parameter, then that of each change.
        self._first_levels = np.r_[0, self.plan.level_of_change]
        self.places = {
            index: (where, slice(self._first_levels[level], None), names.index(name))
            for index, (name, _, where, level) in enumerate(self.unknowns)
            if name in names
        }
        zeros = {name: np.zeros((1, len(regions))) for name in outbreak.free}
        zeros[CHANGE] = np.zeros((1, *outbreak.live_changes.shape))
        self.fixed = self.plan.values(zeros)[0]
        self.steering: Steering | None = None

        self.noises = [
            type(outbreak.model.noise_of(stream)) for stream in outbreak.streams.values()
        ]
        gaussian = np.maximum(
            self.rms_by_signal(self.reports.observed) / _INITIAL_SIGNAL_TO_NOISE, 1
        )
        self.scales = np.select(
            [self._has_noise(Normal), self._has_noise(LogNormal)],
            [gaussian, _INITIAL_LOG_SCALE],
            1.0,
        )

    def _has_noise(self, noise: type) -> Array:
        """For each signal, whether its noise is of the given family. Shape (signal,)."""
        return np.array([family is noise for family in self.noises])

    def stream_values(self, scores: Array) -> dict[str, Array]:
        """The streams' parameters at the scores, each of shape (region,).

        A parameter that is not an unknown takes its prior's median, and a walk's steps are zero.
        """
        outbreak = self.outbreak
        values = {}
        walks = outbreak.observation.walks if outbreak.observation else []
        for name in [*outbreak.of_streams, *(f"{walk}_sd" for walk in walks)]:
            values[name] = np.array([median_of(settings[name]) for settings in outbreak.settings])
        for walk in walks:
            values[f"{walk}_steps"] = np.zeros(
                outbreak.parameters.blocks[f"{walk}_steps"].places.shape
            )
        for index, (name, prior, regions, _) in enumerate(self.unknowns):
            if name in outbreak.of_streams:
                score = np.clip(scores[index], -_FURTHEST_SCORE, _FURTHEST_SCORE)
                values[name][regions] = prior.at_score(score)[0]
        return values

    def values(self, scores: Array) -> tuple[Array, Array]:
        """The solver's coefficients at the scores, and d(value)/d(score) of each unknown.

        Their shapes are (region, level, coefficient) and (unknown,). For the effects' unknowns, use
        `_effect_derivatives` in place of the second.
        """
        values, derivatives = self._without_effects(scores)
        if self.outbreak.effects:
            log_factor = self.effects.log_factor(self._effect_scores(scores))
            # The last coefficient is the log change in transmission.
            values[..., -1] += log_factor[:, self.plan.effect_day_of_level]
        return values, derivatives

    def _effect_scores(self, scores: Array) -> Array:
        """The effects' entries of the scores, clipped to where their values are finite."""
        return scores[self.effect_slice].clip(-_FURTHEST_SCORE_OF_EFFECT, _FURTHEST_SCORE_OF_EFFECT)

    def _effect_derivatives(self, scores: Array) -> dict[int, Array]:
        """d(log transmission)/d(score) of each of the effects' unknowns, by its position.

        Each has shape (region or 1, level).
        """
        if not self.effects.entries:
            return {}
        derivatives = self.effects.log_factor_derivatives(self._effect_scores(scores))[
            ..., self.plan.effect_day_of_level
        ]
        return dict(enumerate(derivatives, self.effect_slice.start))

    def _without_effects(self, scores: Array) -> tuple[Array, Array]:
        """The two results of `values`, before the effects are added to log transmission."""
        values = self.fixed.copy()
        derivatives = np.empty(scores.size)
        for index, score in enumerate(np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)):
            value, derivatives[index] = self.unknowns[index].prior.at_score(score)
            if index in self.places:
                values[self.places[index]] += value
        return values, derivatives

    def parameters(self, scores: Array) -> dict[str, Array]:
        """The parameters at the scores, as one draw in the form that `Plan.values` takes.

        Each has shape (1, region, …).
        """
        values = self._without_effects(scores)[0]
        names = self.plan.equations.coefficients
        free = {name: values[None, :, 0, names.index(name)] for name in self.outbreak.free}
        free |= {name: value[None] for name, value in self.stream_values(scores).items()}
        if self.outbreak.effects:
            free[EFFECTS] = self.effects.log_factor(self._effect_scores(scores))[None]
        return free | {CHANGE: values[:, self._first_levels[1:], -1][None]}

    def effect_parameters(self, scores: Array) -> dict[str, Array]:
        """The effects' parameters as one draw, shape (1, region, …), repeated where shared."""
        dims = self.effects.parameters.dims
        region_count = len(self.outbreak.regions)
        draw = {}
        for name, value in self.effects.values(self._effect_scores(scores)).items():
            by_region = value if "region" in dims[name] else np.stack([value] * region_count)
            draw[name] = by_region[None]
        return draw

    def scores(self, parameters: Mapping[str, Array]) -> Array:
        """The scores of one draw: the inverse of `parameters`, for a model with no effects."""
        steps = np.diff(parameters[CHANGE][0], prepend=0)
        scores = []
        for name, prior, regions, level in self.unknowns:
            value = steps[regions, level - 1] if name == CHANGE else parameters[name][0, regions]
            scores.append(prior.score(value)[0])
        return np.array(scores)

    def rescale(self, scores: Array) -> bool:
        """Set each signal's scale to the root mean square of its residuals at the scores.

        This is one round of iteratively reweighted least squares. No scale falls below the floor
        of its family of noise. Returns whether any scale changed by more than `_SCALE_TOLERANCE`.
        """
        before = self.scales
        mean = self.expected(scores)
        floor = np.empty(mean.size)
        for noise, reports in self.reports.noises.items():
            floor[reports] = scale_floor(noise, mean[reports], self.reports.periods[reports])
        # A survey's noise is known, so missing it must not make it count for less.
        residual_rms = np.where(
            self._has_noise(Binomial), 0, self.rms_by_signal(self.errors(mean)[0])
        )
        scales = np.nan_to_num(np.maximum(residual_rms, self.rms_by_signal(floor)), nan=1)
        self.scales = np.where(scales > 0, scales, 1)
        return not np.allclose(self.scales, before, rtol=_SCALE_TOLERANCE)

    def variances(self, scores: Array) -> Array:
        """The scores' approximate posterior variances: diag((JᵀJ)⁻¹), for the `jacobian` J."""
        return np.asarray((np.linalg.pinv(self.jacobian(scores)) ** 2).sum(axis=1))

    def reestimate_sds(self, scores: Array) -> Array:
        """Re-estimate the sds of the effects' deviations and of the steps in transmission.

        This is one round of expectation–maximisation, in which a step's expected square is
        sd² (score² + posterior variance of the score). Returns the scores that give the same
        steps and deviations under the new sds.
        """
        if self.outbreak.effects.scales:
            scores = scores.copy()
            effects = self.effect_slice
            scores[effects] = self.effects.reestimate_sds(
                scores[effects], self.variances(scores)[effects]
            )
        sd_prior = self.outbreak.settings[0].get("transmission_sd")
        first_step = self.effect_slice.stop
        steps = scores[first_step:]
        if not (isinstance(sd_prior, Prior) and steps.size):
            return scores
        sum_of_squares = self.step_sd**2 * (
            (steps**2).sum() + self.variances(scores)[first_step:].sum()
        )
        new_sd = posterior_mode_of_sd(sd_prior, sum_of_squares, steps.size)[1]
        step_prior = Prior("Normal", mu=0, sigma=new_sd)
        ratio = self.step_sd / new_sd
        self.step_sd = new_sd
        self.unknowns[first_step:] = [
            unknown._replace(prior=step_prior) for unknown in self.unknowns[first_step:]
        ]
        return np.append(scores[:first_step], ratio * steps)

    def expected(self, scores: Array) -> Array:
        """The mean of each report at the scores, shape (report,)."""
        return self._means(self.solver.solve(self.values(scores)[0], self.schedule).tallies, scores)

    def _means(self, tallies: Array, scores: Array) -> Array:
        """The reports' means, shape (report,), from tallies of shape (region, tally, day).

        The scores give the parameters of any streams.
        """
        if not self.outbreak.observation:
            return np.asarray(np.maximum(self.outbreak.report_sums(tallies), 0) + self.floors)
        daily = self.outbreak.daily_means(np.maximum(tallies, 0), self.stream_values(scores), NUMPY)
        return np.asarray(self.reports.means(self.reports.daily(daily)))

    def _mean_derivative(self, tallies: Array, tangent: Array, scores: Array, index: int) -> Array:
        """d(mean)/d(score) of each report, for the score at `index`. Shape (report,).

        `tangent` is the tallies' derivative by that score. Plain counts are linear in the tallies.
        Streams need not be, so they take a central difference.
        """
        if not self.outbreak.observation:
            return self.outbreak.report_sums(tangent)
        unit = np.eye(scores.size)[index]
        up, down = (
            self._means(tallies + step * tangent, scores + step * unit)
            for step in (_FINITE_DIFFERENCE_STEP, -_FINITE_DIFFERENCE_STEP)
        )
        return np.asarray((up - down) / (2 * _FINITE_DIFFERENCE_STEP))

    def rms_by_signal(self, by_report: Array) -> Array:
        """The root mean square of a value of each report, by signal. Shape (signal,)."""
        signal = self.signal_of_report
        signal_count = len(self.outbreak.observed)
        report_counts = np.maximum(np.bincount(signal, minlength=signal_count), 1)
        return np.asarray(np.sqrt(np.bincount(signal, by_report**2, signal_count) / report_counts))

    def errors(self, mean: Array) -> tuple[Array, Array]:
        """Each report's unscaled residual and d(residual)/d(mean), both of shape (report,)."""
        residual, derivative = np.empty((2, mean.size))
        for noise, reports in self.reports.noises.items():
            residual[reports], derivative[reports] = residuals(
                noise, *self.reports.noise_arguments(reports, mean, self.reports.known)
            )
        return residual, derivative

    def steer(self, scores: Array) -> Steering:
        """Switch on steering towards the trajectory at these scores, and return it.

        Steering is a change of variables for a random walk: each week's log transmission gets a
        correction that pulls the epidemic back towards that trajectory (see `steering.py`). From
        then on, `residuals` and `jacobian` take the walk's scores to be those of the steps before
        the correction.
        """
        self.steering = Steering(self.outbreak, self.values(scores)[0])
        return self.steering

    def _steered(self, values: Array) -> tuple[Solver, Array]:
        """The solver and its coefficients: the steered ones if steering is on."""
        if self.steering:
            return self.steering.solver, self.steering.extended(values)
        return self.solver, values

    def _scaled_errors(self, mean: Array) -> tuple[Array, Array]:
        """The two results of `errors`, each divided by its signal's scale."""
        residual, derivative = self.errors(mean)
        scale = self.scales[self.signal_of_report]
        return residual / scale, derivative / scale

    def _score_corrections(self, corrections: Array) -> Array:
        """What steering adds to the scores, shape (unknown,). Only those of the steps change.

        `corrections` is what it adds to log transmission, shape (region, change).
        """
        steps = np.diff(corrections, prepend=0)[self.outbreak.live_changes]
        return np.append(np.zeros(self.effect_slice.stop), steps / self.step_sd)

    def residuals(self, scores: Array) -> Array:
        """The vector whose sum of squares is the loss, shape (report + unknown,).

        It holds the scaled residuals and then the scores, through which the prior holds what the
        counts leave free. An entry that is not finite becomes `BLOWN_UP`.
        """
        solver, values = self._steered(self.values(scores)[0])
        tallies = solver.solve(values, self.schedule).tallies
        scaled = self._scaled_errors(self._means(tallies, scores))[0]
        if self.steering:
            scores = scores + self._score_corrections(self.steering.corrections(tallies))
        stacked = np.append(scaled, scores)
        return np.where(np.isfinite(stacked), stacked, BLOWN_UP)

    def jacobian(self, scores: Array) -> Array:
        """The Jacobian of `residuals` by forward sensitivity, shape (report + unknown, unknown).

        The first rows are those of the reports, and the last those of the prior.
        """
        values, value_by_score = self.values(scores)
        steering = self.steering
        solver, values = self._steered(values)
        tallies = solver.solve(values, self.schedule).tallies
        residual_by_mean = self._scaled_errors(self._means(tallies, scores))[1]
        report_rows = np.empty((residual_by_mean.size, scores.size))
        prior_rows = np.eye(scores.size)
        effect_derivatives = self._effect_derivatives(scores)
        for index in range(scores.size):
            # How the coefficients move with this score, and how the tallies then move.
            direction = np.zeros_like(values)
            tangent = np.zeros_like(tallies)
            if index in self.places:
                direction[self.places[index]] = value_by_score[index]
            elif index in effect_derivatives:
                # Steering appends coefficients, so log transmission need not be the last.
                direction[..., self.fixed.shape[-1] - 1] = effect_derivatives[index]
            if direction.any():
                tangent = solver.directional_derivative(values, self.schedule, direction)
            report_rows[:, index] = (
                self._mean_derivative(tallies, tangent, scores, index) * residual_by_mean
            )
            if steering:
                log_factor_tangent = (
                    tangent.ravel()[steering.cells] / tallies.ravel()[steering.cells]
                )
                prior_rows[:, index] += self._score_corrections(log_factor_tangent * steering.live)
        return np.nan_to_num(np.vstack([report_rows, prior_rows]), posinf=0, neginf=0)

    def squares(self, scores: Array) -> tuple[float, Array]:
        """The loss, which is the sum of the squared `residuals`, and its gradient by the scores.

        The gradient comes from the solver's adjoint, or from the Jacobian if there are streams.
        """
        if self.outbreak.observation:
            stacked = self.residuals(scores)
            return float(stacked @ stacked), 2 * stacked @ self.jacobian(scores)

        def loss(mean: Array) -> tuple[float, Array]:
            residual, derivative = self._scaled_errors(mean)
            return float(residual @ residual), 2 * residual * derivative

        value, gradient = self._with_gradient(scores, loss)
        return value + float(scores @ scores), gradient + 2 * scores

    def absolute_totals(self, scores: Array) -> tuple[float, Array]:
        """Zeng et al.'s loss, and its gradient by the scores. It has no term for the prior.

        loss = Σ_rows Σ_t |expected running total[t] − reported running total[t]| / number of dates,
        where a row is one signal in one region.
        """
        reports = self.reports
        date_count = self.outbreak.dates.size

        def loss(mean: Array) -> tuple[float, Array]:
            by_row = np.split(
                mean - self.floors - reports.observed, reports.first_report_of_row[1:]
            )
            gaps = [np.cumsum(errors) for errors in by_row]
            # A report's mean enters every running total from its own date on.
            by_mean = [np.cumsum(np.sign(gap)[::-1])[::-1] for gap in gaps]
            return float(np.abs(np.concatenate(gaps)).sum() / date_count), np.concatenate(
                by_mean
            ) / date_count

        return self._with_gradient(scores, loss)

    def _with_gradient(
        self, scores: Array, loss: Callable[[Array], tuple[float, Array]]
    ) -> tuple[float, Array]:
        """A loss and its gradient by the scores, by one forward and one adjoint pass of the solver.

        `loss` takes the reports' means, and returns its value and its gradient by those means.
        """
        values, value_by_score = self.values(scores)
        solution = self.solver.solve(values, self.schedule)
        value, by_mean = loss(self._means(solution.tallies, scores))
        if not np.isfinite(value):
            return BLOWN_UP, np.zeros(scores.size)
        by_tally = self.outbreak.over_tallies(by_mean)
        by_coefficient = self.solver.gradient(values, self.schedule, solution, by_tally)
        gradient = np.zeros(scores.size)
        for index, place in self.places.items():
            gradient[index] = by_coefficient[place].sum() * value_by_score[index]
        for index, derivative in self._effect_derivatives(scores).items():
            gradient[index] = (by_coefficient[..., -1] * derivative).sum()
        return value, np.nan_to_num(gradient)
