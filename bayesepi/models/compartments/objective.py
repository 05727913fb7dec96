"""How badly a compartmental model fits, and the exact derivatives of that.

The unknowns are scores: each parameter's distance from its prior's median, as if the prior were a
standard Normal. Any scores give parameters within their bounds.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.steering import Steering
from bayesepi.probability.priors import Prior, median_of
from bayesepi.solvers.solver import Solver

# The k of variance = mean + mean² / k, by which residuals are weighed.
_DISPERSION = {"negative-binomial": 10.0, "poisson": 1e7}
# Stands for the misfit of a run that blew up: an optimiser cannot step back from NaN.
BLOWN_UP = 1e30
_FURTHEST_SCORE = 30
_SMALLEST_SCALE = 1e-4


class Unknown(NamedTuple):
    """A value that is added to a coefficient in some regions, from one level on."""

    name: str
    prior: Prior
    regions: slice
    level: int = 0


class Objective:
    """The misfit of one outbreak. `scales` divides each signal's residuals.

    The first `parameter_count` unknowns are parameters, and the rest are steps in transmission.
    """

    def __init__(self, outbreak: Outbreak) -> None:
        self.outbreak, self.reports = outbreak, outbreak.reporting
        self.signal_of_report = self.reports.row_of_report % len(outbreak.observed)
        self.floors = outbreak.model.floor * self.reports.periods
        self.plan, self.solver = outbreak.plan, outbreak.plan.equations.solver
        self.schedule = self.plan.schedule(outbreak.last_day)
        regions = range(len(outbreak.regions))
        priors = list(outbreak.priors.values())
        self.unknowns: list[Unknown] = []
        for name in outbreak.free:
            if outbreak.is_regional(name):
                self.unknowns += [Unknown(name, priors[r][name], slice(r, r + 1)) for r in regions]
            else:
                self.unknowns.append(Unknown(name, priors[0][name], slice(None)))
        self.parameter_count = len(self.unknowns)
        sd = outbreak.settings[0].get("transmission_sd", 1.0)
        self.step_sd = max(median_of(sd), 1e-9)
        for region, change in np.argwhere(outbreak.live_changes):
            step = Prior("Normal", mu=0, sigma=self.step_sd)
            self.unknowns.append(Unknown(CHANGE, step, slice(region, region + 1), change + 1))
        names = self.plan.equations.coefficients
        self.places = [
            (where, slice(level, None), names.index(name))
            for name, _, where, level in self.unknowns
        ]
        zeros = {name: np.zeros((1, len(regions))) for name in outbreak.free}
        zeros[CHANGE] = np.zeros((1, *outbreak.live_changes.shape))
        self.fixed = self.plan.values(zeros)[0]
        self.steering: Steering | None = None
        self.scales = np.ones(len(outbreak.observed))
        if not outbreak.model.noise_model.whole_counts:
            self.scales = np.maximum(self.typical(self.reports.figures) / 5, 1)

    def values(self, scores: Array) -> tuple[Array, Array]:
        """The solver's coefficients, and each unknown's derivative by its score."""
        values, slopes = self.fixed.copy(), np.empty(scores.size)
        for index, score in enumerate(np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE)):
            value, slopes[index] = self.unknowns[index].prior.at_score(score)
            values[self.places[index]] += value
        return values, slopes

    def parameters(self, scores: Array) -> dict[str, Array]:
        """The scores as one draw, in the form that `Plan` takes."""
        values, names = self.values(scores)[0], self.plan.equations.coefficients
        free = {name: values[None, :, 0, names.index(name)] for name in self.outbreak.free}
        return free | {CHANGE: values[None, :, 1:, -1]}

    def scores(self, parameters: Mapping[str, Array]) -> Array:
        """The inverse of `parameters`."""
        steps = np.diff(parameters[CHANGE][0], prepend=0)
        scores = []
        for name, prior, regions, level in self.unknowns:
            value = steps[regions, level - 1] if name == CHANGE else parameters[name][0, regions]
            scores.append(prior.score(value)[0])
        return np.array(scores)

    def rescale(self, scores: Array) -> bool:
        """Let the residuals' own size set their weight. Say whether that changed much."""
        before, mean = self.scales, self.expected(scores)
        least = np.full(before.size, _SMALLEST_SCALE)
        if self.outbreak.model.noise_model.whole_counts:
            # A signal of zeros is fitted exactly, yet is as noisy as any Poisson count.
            k = _DISPERSION[self.outbreak.model.noise] * self.reports.periods
            least = np.maximum(self.typical((1 + mean / k) ** -0.5), least)
        self.scales = np.nan_to_num(np.maximum(self.typical(self.errors(mean)[0]), least), nan=1)
        return not np.allclose(self.scales, before, rtol=0.05)

    def relax(self, scores: Array) -> Array:
        """Let a walk's steps set their own typical size, and return their scores under it.

        This is one round of expectation–maximisation, so it counts what the steps might be too.
        """
        prior, first = self.outbreak.settings[0].get("transmission_sd"), self.parameter_count
        steps = scores[first:]
        if not (isinstance(prior, Prior) and steps.size):
            return scores
        variance = (np.linalg.pinv(self.jacobian(scores))[first:] ** 2).sum()
        squares = self.step_sd**2 * ((steps**2).sum() + variance)
        grid = np.linspace(-4, 4, 161)
        sizes = np.maximum([prior.at_score(score)[0] for score in grid], 1e-9)
        best = sizes[np.argmin(grid**2 + squares / sizes**2 + 2 * steps.size * np.log(sizes))]
        step, ratio = Prior("Normal", mu=0, sigma=best), self.step_sd / best
        self.step_sd = best
        self.unknowns[first:] = [unknown._replace(prior=step) for unknown in self.unknowns[first:]]
        return np.append(scores[:first], ratio * steps)

    def expected(self, scores: Array) -> Array:
        """The mean of each report."""
        return self._means(self.solver.solve(self.values(scores)[0], self.schedule).tallies)

    def _means(self, tallies: Array) -> Array:
        return np.asarray(np.maximum(self.outbreak.report_sums(tallies), 0) + self.floors)

    def typical(self, by_report: Array) -> Array:
        """Each signal's root mean square."""
        signal, count = self.signal_of_report, len(self.outbreak.observed)
        number = np.maximum(np.bincount(signal, minlength=count), 1)
        return np.asarray(np.sqrt(np.bincount(signal, by_report**2, count) / number))

    def errors(self, mean: Array) -> tuple[Array, Array]:
        """Unscaled residuals, and their derivatives by the mean. Counts take deviance residuals."""
        seen = self.reports.figures
        if not self.outbreak.model.noise_model.whole_counts:
            spread = np.sqrt(self.reports.periods)
            return (mean - seen) / spread, 1 / spread
        k = _DISPERSION[self.outbreak.model.noise] * self.reports.periods
        gap, variance = mean - seen, mean + mean**2 / k
        deviance = special.xlogy(seen, seen / mean) + (seen + k) * np.log1p(gap / (seen + k))
        # Close to a report the deviance is lost in rounding, and Pearson's residual equals it.
        close = gap**2 < 1e-8 * variance
        residual = np.sign(gap) * np.sqrt(np.where(close, gap**2 / variance, 2 * np.abs(deviance)))
        slope = np.where(close, variance**-0.5, gap / variance / np.where(close, 1, residual))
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
        return np.append(np.zeros(self.parameter_count), steps / self.step_sd)

    def residuals(self, scores: Array) -> Array:
        """The scaled residuals, then the scores, which hold what the counts leave free."""
        solver, values = self._steered(self.values(scores)[0])
        tallies = solver.solve(values, self.schedule).tallies
        scaled = self._scaled_errors(self._means(tallies))[0]
        if self.steering:
            scores = scores + self._added_scores(self.steering.corrections(tallies))
        residuals = np.append(scaled, scores)
        return np.where(np.isfinite(residuals), residuals, BLOWN_UP)

    def jacobian(self, scores: Array) -> Array:
        """The derivatives of `residuals`, by forward sensitivities."""
        (values, slopes), steering = self.values(scores), self.steering
        solver, values = self._steered(values)
        tallies = solver.solve(values, self.schedule).tallies
        weights = self._scaled_errors(self._means(tallies))[1]
        fit, prior = np.empty((weights.size, scores.size)), np.eye(scores.size)
        for index, place in enumerate(self.places):
            direction = np.zeros_like(values)
            direction[place] = slopes[index]
            pushed = solver.push(values, self.schedule, direction)
            fit[:, index] = self.outbreak.report_sums(pushed) * weights
            if steering:
                relative = pushed.ravel()[steering.cells] / tallies.ravel()[steering.cells]
                prior[:, index] += self._added_scores(relative * steering.live)
        return np.nan_to_num(np.vstack([fit, prior]), posinf=0, neginf=0)

    def squares(self, scores: Array) -> tuple[float, Array]:
        """The sum of the squared `residuals`, and its gradient by the adjoint."""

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
        value, by_mean = loss(self._means(solution.tallies))
        if not np.isfinite(value):
            return BLOWN_UP, np.zeros(scores.size)
        by_tally = self.outbreak.over_tallies(by_mean)
        pulled = self.solver.pull(values, self.schedule, solution, by_tally)
        return value, np.nan_to_num([pulled[place].sum() for place in self.places]) * slopes
