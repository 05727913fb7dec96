"""How badly a compartmental model fits, and the exact derivatives of that.

The unknowns are scores: each parameter's distance from its prior's median, as if the prior were a
standard Normal. Any scores give parameters within their bounds.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.compartments.effect_scores import EffectScores, likeliest_sd
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.plan import EFFECTS
from bayesepi.models.compartments.residuals import least_scale, residuals
from bayesepi.models.compartments.steering import Steering
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import Binomial, LogNormal, Normal
from bayesepi.probability.priors import Prior, median_of
from bayesepi.solvers.solver import Solver

# Stands for the misfit of a run that blew up: an optimiser cannot step back from NaN.
BLOWN_UP = 1e30
_FURTHEST_SCORE = 30
# Further out, a bounded prior's quantiles are no longer finite.
_FURTHEST_SCORE_OF_EFFECT = 8
_FINITE_DIFFERENCE_STEP = 1e-6
_USUAL_LOG_SCALE = 0.3


class Unknown(NamedTuple):
    """A value that is added to a coefficient in some regions, from one level on; or a stream's."""

    name: str
    prior: Prior
    regions: slice
    level: int = 0


class Objective:
    """The misfit of one outbreak. `scales` divides each signal's residuals.

    The first `parameter_count` unknowns are parameters, the streams' among them, whose walks are
    left flat. Those `of_effects` come next, and the rest are steps in transmission.
    """

    def __init__(self, outbreak: Outbreak) -> None:
        self.outbreak, self.reports = outbreak, outbreak.reporting
        self.signal_of_report = self.reports.row_of_report % len(outbreak.observed)
        self.floors = self.reports.floors
        self.plan, self.solver = outbreak.plan, outbreak.plan.equations.solver
        self.schedule = self.plan.schedule(outbreak.last_day)
        regions = range(len(outbreak.regions))
        priors = list(outbreak.priors.values())
        self.unknowns: list[Unknown] = []
        for name in [*outbreak.free, *filter(priors[0].__contains__, outbreak.of_streams)]:
            if outbreak.is_regional(name):
                self.unknowns += [Unknown(name, priors[r][name], slice(r, r + 1)) for r in regions]
            else:
                self.unknowns.append(Unknown(name, priors[0][name], slice(None)))
        self.parameter_count = len(self.unknowns)
        self.effects = EffectScores(outbreak.effects)
        for name, _ in self.effects.entries:
            prior = self.effects.parameters.blocks[name].priors[0]
            self.unknowns.append(Unknown(name, prior, slice(None)))
        self.of_effects = slice(self.parameter_count, len(self.unknowns))
        sd = outbreak.settings[0].get("transmission_sd", 1.0)
        self.step_sd = max(median_of(sd), 1e-9)
        for region, change in np.argwhere(outbreak.live_changes):
            step = Prior("Normal", mu=0, sigma=self.step_sd)
            self.unknowns.append(Unknown(CHANGE, step, slice(region, region + 1), change + 1))
        names = self.plan.equations.coefficients
        # Where each unknown lies among the solver's coefficients, by its index.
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
        self.noises = [type(outbreak.model.noise_of(one)) for one in outbreak.streams.values()]
        gaussian = np.maximum(self.typical(self.reports.figures) / 5, 1)
        self.scales = np.select(
            [self._have(Normal), self._have(LogNormal)], [gaussian, _USUAL_LOG_SCALE], 1.0
        )

    def _have(self, noise: type) -> Array:
        """For each signal, whether this is its family of noise."""
        return np.array([own is noise for own in self.noises])

    def of_streams(self, scores: Array) -> dict[str, Array]:
        """The streams' parameters, by region."""
        outbreak, found = self.outbreak, {}
        walks = outbreak.observation.walks if outbreak.observation else []
        for name in [*outbreak.of_streams, *(f"{walk}_sd" for walk in walks)]:
            found[name] = np.array([median_of(settings[name]) for settings in outbreak.settings])
        for walk in walks:
            found[f"{walk}_steps"] = np.zeros(
                outbreak.parameters.blocks[f"{walk}_steps"].places.shape
            )
        for index, (name, prior, regions, _) in enumerate(self.unknowns):
            if name in outbreak.of_streams:
                score = np.clip(scores[index], -_FURTHEST_SCORE, _FURTHEST_SCORE)
                found[name][regions] = prior.at_score(score)[0]
        return found

    def values(self, scores: Array) -> tuple[Array, Array]:
        """The solver's coefficients, and each unknown's derivative by its score."""
        values, slopes = self._without_effects(scores)
        if self.outbreak.effects:
            log_factor = self.effects.log_factor(self._of_effects(scores))
            values[..., -1] += log_factor[:, self.plan.effect_day_of_level]
        return values, slopes

    def _of_effects(self, scores: Array) -> Array:
        return scores[self.of_effects].clip(-_FURTHEST_SCORE_OF_EFFECT, _FURTHEST_SCORE_OF_EFFECT)

    def _effect_slopes(self, scores: Array) -> dict[int, Array]:
        """By index of an effect's unknown: log transmission's derivative, over (region, level)."""
        if not self.effects.entries:
            return {}
        slopes = self.effects.slopes(self._of_effects(scores))[..., self.plan.effect_day_of_level]
        return dict(enumerate(slopes, self.of_effects.start))

    def _without_effects(self, scores: Array) -> tuple[Array, Array]:
        values, slopes = self.fixed.copy(), np.empty(scores.size)
        for index, score in enumerate(np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)):
            value, slopes[index] = self.unknowns[index].prior.at_score(score)
            if index in self.places:
                values[self.places[index]] += value
        return values, slopes

    def parameters(self, scores: Array) -> dict[str, Array]:
        """The scores as one draw, in the form that `Plan` takes."""
        values, names = self._without_effects(scores)[0], self.plan.equations.coefficients
        free = {name: values[None, :, 0, names.index(name)] for name in self.outbreak.free}
        free |= {name: value[None] for name, value in self.of_streams(scores).items()}
        if self.outbreak.effects:
            free[EFFECTS] = self.effects.log_factor(self._of_effects(scores))[None]
        return free | {CHANGE: values[:, self._first_levels[1:], -1][None]}

    def effect_parameters(self, scores: Array) -> dict[str, Array]:
        """The effects' parameters as one draw over (draw, region, …), repeated where shared."""
        parameters, count = self.effects.parameters, len(self.outbreak.regions)
        return {
            name: (value if "region" in parameters.dims[name] else np.stack([value] * count))[None]
            for name, value in self.effects.values(self._of_effects(scores)).items()
        }

    def scores(self, parameters: Mapping[str, Array]) -> Array:
        """The inverse of `parameters`, for a model with no effects."""
        steps = np.diff(parameters[CHANGE][0], prepend=0)
        scores = []
        for name, prior, regions, level in self.unknowns:
            value = steps[regions, level - 1] if name == CHANGE else parameters[name][0, regions]
            scores.append(prior.score(value)[0])
        return np.array(scores)

    def rescale(self, scores: Array) -> bool:
        """Let the residuals' own size set their weight. Say whether that changed much."""
        before, mean = self.scales, self.expected(scores)
        least = np.empty(mean.size)
        for noise, at in self.reports.noises.items():
            least[at] = least_scale(noise, mean[at], self.reports.periods[at])
        # A survey's noise is known, so missing it must not make it count for less.
        own = np.where(self._have(Binomial), 0, self.typical(self.errors(mean)[0]))
        scales = np.nan_to_num(np.maximum(own, self.typical(least)), nan=1)
        self.scales = np.where(scales > 0, scales, 1)
        return not np.allclose(self.scales, before, rtol=0.05)

    def variances(self, scores: Array) -> Array:
        """The scores', by the curvature of the misfit there."""
        return np.asarray((np.linalg.pinv(self.jacobian(scores)) ** 2).sum(axis=1))

    def relax(self, scores: Array) -> Array:
        """Let a walk's steps set their own typical size, and return their scores under it.

        This is one round of expectation–maximisation, so it counts what the steps might be too.
        """
        if self.outbreak.effects.scales:
            scores, at = scores.copy(), self.of_effects
            scores[at] = self.effects.relaxed(scores[at], self.variances(scores)[at])
        prior, first = self.outbreak.settings[0].get("transmission_sd"), self.of_effects.stop
        steps = scores[first:]
        if not (isinstance(prior, Prior) and steps.size):
            return scores
        squares = self.step_sd**2 * ((steps**2).sum() + self.variances(scores)[first:].sum())
        best = likeliest_sd(prior, squares, steps.size)[1]
        step, ratio = Prior("Normal", mu=0, sigma=best), self.step_sd / best
        self.step_sd = best
        self.unknowns[first:] = [unknown._replace(prior=step) for unknown in self.unknowns[first:]]
        return np.append(scores[:first], ratio * steps)

    def expected(self, scores: Array) -> Array:
        """The mean of each report."""
        return self._means(self.solver.solve(self.values(scores)[0], self.schedule).tallies, scores)

    def _means(self, tallies: Array, scores: Array) -> Array:
        if not self.outbreak.observation:
            return np.asarray(np.maximum(self.outbreak.report_sums(tallies), 0) + self.floors)
        daily = self.outbreak.daily_means(np.maximum(tallies, 0), self.of_streams(scores), NUMPY)
        return np.asarray(self.reports.means(self.reports.daily(daily)))

    def _pushed_means(self, tallies: Array, pushed: Array, scores: Array, index: int) -> Array:
        """The means' derivative by one score, given the tallies'. Streams need not be linear."""
        if not self.outbreak.observation:
            return self.outbreak.report_sums(pushed)
        nudge = np.eye(scores.size)[index]
        up, down = (
            self._means(tallies + step * pushed, scores + step * nudge)
            for step in (_FINITE_DIFFERENCE_STEP, -_FINITE_DIFFERENCE_STEP)
        )
        return np.asarray((up - down) / (2 * _FINITE_DIFFERENCE_STEP))

    def typical(self, by_report: Array) -> Array:
        """Each signal's root mean square."""
        signal, count = self.signal_of_report, len(self.outbreak.observed)
        number = np.maximum(np.bincount(signal, minlength=count), 1)
        return np.asarray(np.sqrt(np.bincount(signal, by_report**2, count) / number))

    def errors(self, mean: Array) -> tuple[Array, Array]:
        """Unscaled residuals, and their derivatives by the mean."""
        residual, slope = np.empty((2, mean.size))
        for noise, at in self.reports.noises.items():
            residual[at], slope[at] = residuals(
                noise, *self.reports.of_figures(at, mean, self.reports.known)
            )
        return residual, slope

    def steer(self, scores: Array) -> Steering:
        """From now on, take a walk's steps as they are before steering towards this optimum."""
        self.steering = Steering(self.outbreak, self.values(scores)[0])
        return self.steering

    def _steered(self, values: Array) -> tuple[Solver, Array]:
        """The solver in use, and its coefficients."""
        if self.steering:
            return self.steering.solver, self.steering.extended(values)
        return self.solver, values

    def _scaled_errors(self, mean: Array) -> tuple[Array, Array]:
        (residual, slope), scale = self.errors(mean), self.scales[self.signal_of_report]
        return residual / scale, slope / scale

    def _added_scores(self, corrections: Array) -> Array:
        steps = np.diff(corrections, prepend=0)[self.outbreak.live_changes]
        return np.append(np.zeros(self.of_effects.stop), steps / self.step_sd)

    def residuals(self, scores: Array) -> Array:
        """The scaled residuals, then the scores, which hold what the counts leave free."""
        solver, values = self._steered(self.values(scores)[0])
        tallies = solver.solve(values, self.schedule).tallies
        scaled = self._scaled_errors(self._means(tallies, scores))[0]
        if self.steering:
            scores = scores + self._added_scores(self.steering.corrections(tallies))
        every = np.append(scaled, scores)
        return np.where(np.isfinite(every), every, BLOWN_UP)

    def jacobian(self, scores: Array) -> Array:
        """The derivatives of `residuals`, by forward sensitivities."""
        (values, slopes), steering = self.values(scores), self.steering
        solver, values = self._steered(values)
        tallies = solver.solve(values, self.schedule).tallies
        weights = self._scaled_errors(self._means(tallies, scores))[1]
        fit, prior = np.empty((weights.size, scores.size)), np.eye(scores.size)
        of_effects = self._effect_slopes(scores)
        for index in range(scores.size):
            pushed, direction = np.zeros_like(tallies), np.zeros_like(values)
            if index in self.places:
                direction[self.places[index]] = slopes[index]
            elif index in of_effects:
                direction[..., self.fixed.shape[-1] - 1] = of_effects[index]
            if direction.any():
                pushed = solver.push(values, self.schedule, direction)
            fit[:, index] = self._pushed_means(tallies, pushed, scores, index) * weights
            if steering:
                relative = pushed.ravel()[steering.cells] / tallies.ravel()[steering.cells]
                prior[:, index] += self._added_scores(relative * steering.live)
        return np.nan_to_num(np.vstack([fit, prior]), posinf=0, neginf=0)

    def squares(self, scores: Array) -> tuple[float, Array]:
        """The sum of the squared `residuals`, and its gradient: by the adjoint, if it can."""
        if self.outbreak.observation:
            every = self.residuals(scores)
            return float(every @ every), 2 * every @ self.jacobian(scores)

        def loss(mean: Array) -> tuple[float, Array]:
            residual, slope = self._scaled_errors(mean)
            return float(residual @ residual), 2 * residual * slope

        value, gradient = self._with_gradient(scores, loss)
        return value + float(scores @ scores), gradient + 2 * scores

    def absolute_totals(self, scores: Array) -> tuple[float, Array]:
        """Zeng et al.'s loss: the absolute error of the totals, summed and averaged over dates."""
        reports, dates = self.reports, self.outbreak.dates.size

        def loss(mean: Array) -> tuple[float, Array]:
            by_row = np.split(mean - self.floors - reports.figures, reports.firsts[1:])
            gaps = [np.cumsum(errors) for errors in by_row]
            slopes = [np.cumsum(np.sign(gap)[::-1])[::-1] for gap in gaps]
            return float(np.abs(np.concatenate(gaps)).sum() / dates), np.concatenate(slopes) / dates

        return self._with_gradient(scores, loss)

    def _with_gradient(
        self, scores: Array, loss: Callable[[Array], tuple[float, Array]]
    ) -> tuple[float, Array]:
        values, slopes = self.values(scores)
        solution = self.solver.solve(values, self.schedule)
        value, by_mean = loss(self._means(solution.tallies, scores))
        if not np.isfinite(value):
            return BLOWN_UP, np.zeros(scores.size)
        by_tally = self.outbreak.over_tallies(by_mean)
        pulled = self.solver.pull(values, self.schedule, solution, by_tally)
        gradient = np.zeros(scores.size)
        for index, place in self.places.items():
            gradient[index] = pulled[place].sum() * slopes[index]
        for index, slope in self._effect_slopes(scores).items():
            gradient[index] = (pulled[..., -1] * slope).sum()
        return value, np.nan_to_num(gradient)
