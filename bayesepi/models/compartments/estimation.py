"""A compartmental model's point estimate, by Levenberg–Marquardt or conjugate gradient.

The optimiser minimises an `Objective` over scores, which are the parameters' standard Normal
quantiles under their priors. It descends from several starts, and then alternates between
re-estimating the scales of the noise and of any steps, and descending again. The same optimum is
the centre of the coordinates in which NUTS samples.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, stats

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.core.validation import over_all_regions
from bayesepi.errors import InputError, listing
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.compartments.derived import derived, step_error
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.objective import BLOWN_UP, Objective
from bayesepi.models.compartments.outbreak import Outbreak, outbreaks
from bayesepi.models.compartments.plan import EFFECTS
from bayesepi.models.compartments.predictor import CompartmentPredictor
from bayesepi.models.compartments.settings import STEP_TOLERANCE
from bayesepi.models.compartments.transmission import STEPS

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


LEVENBERG_MARQUARDT = "levenberg-marquardt"
CONJUGATE_GRADIENT = "conjugate-gradient"
# The loss is evaluated at this many points, spread over the priors with this sd of the scores.
_SCREENED_POINTS = 128
_SCREENING_SD = 1.25
# The most points from which a descent starts.
_MOST_STARTS = 6
_MOST_ITERATIONS = 300
# Conjugate gradient is restarted while a run lowers the loss by at least this share.
_LEAST_IMPROVEMENT = 1e-3
_MOST_RESTARTS = 8
# Reweighting stops once the scales have converged, and the steps' sd changes by under this share.
_STEP_SD_TOLERANCE = 0.04
_MOST_REWEIGHTINGS = 8
# The loss may have several minima in a lag or a date, so each is sought again from these scores.
_OTHER_STARTS = (-1.5, -0.8, -0.3, 0.3, 0.8, 1.5)
# The name of a quantity's axis after its regions, where that is not "date".
_LAST_AXIS = {"transmission_factor": "change", STEPS: "change"}


class Optimum(NamedTuple):
    """The best point that the optimiser found.

    Attributes
    ----------
    objective
        The objective, with the scales that it had at the end.
    scores
        The point, shape (unknown,).
    parameters
        The same point as one draw, each parameter of shape (1, region, …).
    standard_errors
        By parameter, shape (region,). It is empty unless the loss is a sum of squares.
    loss
        The value of the loss at the point.
    note
        A warning if the optimiser did not converge, and otherwise empty.
    """

    objective: Objective
    scores: Array
    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    loss: float
    note: str


def find_optimum(outbreak: Outbreak, method: str) -> Optimum:
    """The best optimum found by `method`. Raises `InputError` if every start blows up.

    While the Runge–Kutta solver is inaccurate at the optimum, its step is halved and the search is
    repeated, as far as `Outbreak.refine` allows. `outbreak` keeps the finer step.
    """
    while True:
        with np.errstate(all="ignore"):
            best = _descend(Objective(outbreak), method)
        is_euler = outbreak.model.solver == "euler"
        accurate = best and (is_euler or step_error(outbreak, best.parameters) <= STEP_TOLERANCE)
        if accurate or not outbreak.refine():
            break
    if best is None:
        raise InputError(
            f"The {outbreak.model.title} blows up wherever its priors allow, in the region "
            f"{listing(map(repr, outbreak.regions), 3)}: a compartment goes negative or has no "
            "finite value. Check the initial values and rates. Infection is usually divided by N."
        )
    return best


def starting_points(objective: Objective, loss: Callable[[Array], float]) -> list[Array]:
    """The scores to descend from: the priors' medians, and the best few of a Sobol sequence.

    The steps and the effects start at a score of 0. A point whose run blows up is left out.
    """
    points = np.zeros((_SCREENED_POINTS, len(objective.unknowns)))
    if count := objective.parameter_count:
        uniform = stats.qmc.Sobol(count, scramble=False).random(2 * _SCREENED_POINTS)
        # The sequence's first point is 0, whose Normal quantile is −∞.
        points[:, :count] = _SCREENING_SD * stats.norm.ppf(uniform[1 : _SCREENED_POINTS + 1])
    losses = np.array([loss(point) for point in points])
    best = dict.fromkeys([0, *np.argsort(losses)[: _MOST_STARTS - 1]])
    return [points[index] for index in best if losses[index] < BLOWN_UP]


def _descend(objective: Objective, method: str) -> Optimum | None:
    """Minimise the objective from several starts. Returns None if every start blows up.

    The loss is `Objective.squares`, or `Objective.absolute_totals` where conjugate gradient is used
    on a model that asks for it. The objective's scales and sds are re-estimated in place.
    """
    model = objective.outbreak.model
    # A stream's reports, such as concentrations, may have no running totals.
    absolute = (
        method == CONJUGATE_GRADIENT and model.loss == "absolute-totals" and not model.streams
    )
    with_gradient = objective.absolute_totals if absolute else objective.squares

    def loss(scores: Array) -> float:
        if objective.outbreak.observation:
            return float((objective.residuals(scores) ** 2).sum())
        return with_gradient(scores)[0]

    def minimise_from(start: Array) -> tuple[Array, bool]:
        """The scores at which one descent ends, and whether it converged."""
        if not start.size:
            return start, True
        if method == CONJUGATE_GRADIENT:
            return conjugate_gradient(with_gradient, start)
        run = optimize.least_squares(
            objective.residuals, start, objective.jacobian, method="lm", x_scale=1, ftol=1e-7,
            max_nfev=_MOST_ITERATIONS,
        )  # fmt: skip
        return run.x, run.success

    if not (starts := starting_points(objective, loss)):
        return None
    scores, converged = min(map(minimise_from, starts), key=lambda run: loss(run[0]))

    # Look for a better local minimum along each multimodal unknown in turn.
    for index, unknown in enumerate(objective.unknowns):
        if unknown.name in objective.outbreak.effects.multimodal:
            others = (np.where(np.arange(scores.size) == index, x, scores) for x in _OTHER_STARTS)
            tried = [(scores, converged), *map(minimise_from, others)]
            scores, converged = min(tried, key=lambda run: loss(run[0]))

    # Re-estimate the scales of the noise and the sds of the steps, and descend again.
    for _ in range(0 if absolute else _MOST_REWEIGHTINGS):
        scales_changed = objective.rescale(scores)
        previous_sd = objective.step_sd
        scores, converged = minimise_from(objective.reestimate_sds(scores))
        sd_is_steady = abs(objective.step_sd / previous_sd - 1) < _STEP_SD_TOLERANCE
        if not scales_changed and sd_is_steady and not objective.outbreak.effects.scales:
            break
    errors = {} if absolute or not scores.size else _standard_errors(objective, scores)
    note = "" if converged else "the optimiser had not settled when it stopped"
    return Optimum(objective, scores, objective.parameters(scores), errors, loss(scores), note)


def conjugate_gradient(
    with_gradient: Callable[[Array], tuple[float, Array]], start: Array
) -> tuple[Array, bool]:
    """Minimise by conjugate gradient. Returns the best scores, and whether they converged.

    A kink in the loss ends a line search early, so the method is restarted while that helps.
    `with_gradient` gives the loss and its gradient at some scores.
    """
    scores = start
    lowest = with_gradient(start)[0]
    for _ in range(_MOST_RESTARTS):
        run = optimize.minimize(
            with_gradient, scores, jac=True, method="CG", options={"maxiter": _MOST_ITERATIONS}
        )
        if run.fun > lowest * (1 - _LEAST_IMPROVEMENT):
            return (run.x if run.fun < lowest else scores), True
        scores, lowest = run.x, run.fun
    return scores, False


def _estimated_names(outbreak: Outbreak) -> list[str]:
    """The names of the free parameters of the equations and of any streams."""
    priors = outbreak.priors[outbreak.regions[0]]
    return [*outbreak.free, *(name for name in outbreak.of_streams if name in priors)]


def _standard_errors(objective: Objective, scores: Array) -> dict[str, Array]:
    """Each parameter's standard error, shape (region,), by the delta method.

    se = √diag((JᵀJ)⁻¹) × d(value)/d(score), where J is the Jacobian of the residuals.
    """
    outbreak = objective.outbreak
    jacobian = objective.jacobian(scores)
    errors = np.linalg.norm(np.linalg.pinv(jacobian), axis=1) * objective.values(scores)[1]
    by_name = {name: np.empty(len(outbreak.regions)) for name in _estimated_names(outbreak)}
    for index, unknown in enumerate(objective.unknowns[: objective.parameter_count]):
        by_name[unknown.name][unknown.regions] = errors[index]
    return by_name


def labelled(
    outbreak: Outbreak, arrays: Mapping[str, Array], sizes: Mapping[str, int]
) -> xr.Dataset:
    """A Dataset of arrays of shape (draw, region) or (draw, region, date or change).

    The axis of draws is reshaped to `sizes`, such as {"chain": 4, "draw": 500}. With no sizes,
    the one draw loses its axis.
    """
    result = xr.Dataset(coords={"region": np.array(outbreak.regions, dtype=object)})
    for name, values in arrays.items():
        last = [_LAST_AXIS.get(name, "date")] if values.ndim > 2 else []
        unfolded = np.array(values).reshape(*sizes.values(), *values.shape[1:])
        result[name] = ((*sizes, "region", *last), unfolded)
    axes = {"date": outbreak.dates, "change": outbreak.change_dates}
    result = result.assign_coords({k: np.asarray(v) for k, v in axes.items() if k in result.dims})
    starts = outbreak.first_date + pd.to_timedelta(outbreak.plan.starts, unit="D")
    # Given these coordinates, `simulate` repeats the fitted run.
    if outbreak.model.starts_from_totals:
        result = result.assign_coords({SEED: ("region", outbreak.plan.constants[SEED])})
    return result.assign_coords(
        population=("region", outbreak.populations), start=("region", np.asarray(starts))
    )


def implied_quantities(predictor: CompartmentPredictor, seed: int | None) -> dict[str, Array]:
    """What the draws of one outbreak imply: R0, Rt, a wave's dates and final size, and severity.

    Each has shape (draw, region) or (draw, region, date or change). With a `seed`, the final size
    includes the noise of future reports, and random walks go on. Without, it is an expected value.
    """
    (outbreak,) = predictor.joints
    future = None if seed is None else Future(seed)
    by_region = [
        predictor.key_quantities(region, future) | predictor.of_streams(region, future)
        for region in outbreak.regions
    ]
    key = {name: np.stack([draws[name] for draws in by_region], axis=1) for name in by_region[0]}
    return derived(outbreak, predictor.parameters(outbreak)) | key


def _as_dataset(outbreak: Outbreak, best: Optimum) -> xr.Dataset:
    """An optimum as `estimate` returns it: parameters, standard errors, what they imply, and fit.

    `r_squared` is 1 − mean squared error / variance, of each region's main signal.
    """
    values = best.parameters | {STEPS: np.diff(best.parameters[CHANGE], prepend=0)}
    values |= best.objective.effect_parameters(best.scores)
    values.pop(EFFECTS, None)
    reports = outbreak.reporting
    region_count = len(outbreak.regions)

    def draws(region: str) -> Draws:
        return {name: value[:, outbreak.regions.index(region)] for name, value in values.items()}

    columns: dict[str, Array] = {}
    for name in _estimated_names(outbreak):
        errors = best.standard_errors.get(name, np.full(region_count, np.nan))
        columns |= {name: values[name], f"{name}_se": errors[None]}
    columns |= {name: values[name] for name in outbreak.effects.settings}
    columns |= implied_quantities(CompartmentPredictor([outbreak], draws), None)
    residuals = reports.observed - best.objective.expected(best.scores)
    r_squared = []
    for region in range(region_count):
        is_main = reports.row_of_report == region * len(outbreak.observed)
        variance = reports.observed[is_main].var() if is_main.any() else 0
        r_squared.append(1 - np.mean(residuals[is_main] ** 2) / variance if variance else np.nan)
    shared = {"loss": best.loss, "stable": not best.note, "note": best.note}
    shared["steps_per_day"] = outbreak.plan.steps_per_day
    point = labelled(outbreak, columns, {}).assign(r_squared=("region", r_squared))
    return point.assign(
        {name: ("region", [value] * region_count) for name, value in shared.items()}
    )


def estimate(counts: xr.Dataset, model: Compartmental, method: str) -> xr.Dataset:
    """The point estimate of every region.

    Regions are estimated together only if travel, contacts or effects join them. Pooling alone
    does not join them here.
    """
    groups = outbreaks(model, counts, together=False)
    points = [_as_dataset(group, find_optimum(group, method)) for group in groups]
    return over_all_regions(points, counts).assign_attrs(method=method)


def _pooled_optimum(outbreak: Outbreak) -> dict[str, Array]:
    """A rough optimum of pooled regions, as one draw with shapes (1, region, …).

    Each region is optimised alone. Every shared parameter is then fixed at its median over the
    regions, and each region is optimised again.
    """

    def optimise_each_region(model: Compartmental) -> dict[str, Array]:
        groups = outbreaks(model, outbreak.counts, together=False)
        optima = [find_optimum(group, LEVENBERG_MARQUARDT).parameters for group in groups]
        outbreak.use_steps(max(group.plan.steps_per_day for group in groups))
        return {name: np.hstack([best[name] for best in optima]) for name in optima[0]}

    model = outbreak.model
    first = optimise_each_region(model)
    shared = {k: float(np.median(first[k])) for k in outbreak.free if not outbreak.is_regional(k)}
    second = optimise_each_region(replace(model, priors={**model.priors, **shared}))
    return second | {name: np.full_like(first[name], value) for name, value in shared.items()}


def sampling_centre(outbreak: Outbreak) -> tuple[Objective, Array]:
    """The objective, and the scores of the optimum that centres the sampler's coordinates."""
    if outbreak.model.interacting or outbreak.effects or len(outbreak.regions) == 1:
        best = find_optimum(outbreak, LEVENBERG_MARQUARDT)
        return best.objective, best.scores
    parameters = _pooled_optimum(outbreak)
    objective = Objective(outbreak)
    scores = objective.scores(parameters)
    objective.rescale(scores)
    return objective, scores
