"""A compartmental model's point estimate, by Levenberg–Marquardt or conjugate gradient."""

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


LEVENBERG_MARQUARDT, CONJUGATE_GRADIENT = "levenberg-marquardt", "conjugate-gradient"
# Of so many points spread over the priors, the best few are each followed downhill.
_SCREENED, _FOLLOWED = 128, 6
_RESTARTS, _ITERATIONS, _REWEIGHINGS = 8, 300, 8
# The scores from which a lag or a date is sought again.
_OTHER_STARTS = (-1.5, -0.8, -0.3, 0.3, 0.8, 1.5)
# A last axis that a quantity has besides its regions, where that is not the date.
_LAST_AXIS = {"transmission_factor": "change", STEPS: "change"}


class Optimum(NamedTuple):
    """Where a descent ended. `parameters` is one draw, and `standard_errors` is by region."""

    objective: Objective
    scores: Array
    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    loss: float
    note: str


def find_optimum(outbreak: Outbreak, method: str) -> Optimum:
    """The best optimum found. The outbreak's steps are refined until they are accurate there."""
    while True:
        with np.errstate(all="ignore"):
            best = _descend(Objective(outbreak), method)
        euler = outbreak.model.solver == "euler"
        settled = best and (euler or step_error(outbreak, best.parameters) <= STEP_TOLERANCE)
        if settled or not outbreak.refine():
            break
    if best is None:
        raise InputError(
            f"The {outbreak.model.title} blows up wherever its priors allow, in the region "
            f"{listing(map(repr, outbreak.regions), 3)}: a compartment goes negative or has no "
            "finite value. Check the initial values and rates. Infection is usually divided by N."
        )
    return best


def starting_points(objective: Objective, loss: Callable[[Array], float]) -> list[Array]:
    """The priors' medians, and a fixed quasi-random spread about them."""
    points = np.zeros((_SCREENED, len(objective.unknowns)))
    if count := objective.parameter_count:
        spread = stats.qmc.Sobol(count, scramble=False).random(2 * _SCREENED)
        points[:, :count] = 1.25 * stats.norm.ppf(spread[1 : _SCREENED + 1])
    losses = np.array([loss(point) for point in points])
    best = dict.fromkeys([0, *np.argsort(losses)[: _FOLLOWED - 1]])
    return [points[index] for index in best if losses[index] < BLOWN_UP]


def _descend(objective: Objective, method: str) -> Optimum | None:
    model = objective.outbreak.model
    # A stream's figures may have no totals.
    absolute = (
        method == CONJUGATE_GRADIENT and model.loss == "absolute-totals" and not model.streams
    )
    with_gradient = objective.absolute_totals if absolute else objective.squares

    def loss(scores: Array) -> float:
        if objective.outbreak.observation:
            return float((objective.residuals(scores) ** 2).sum())
        return with_gradient(scores)[0]

    def downhill(start: Array) -> tuple[Array, bool]:
        if not start.size:
            return start, True
        if method == CONJUGATE_GRADIENT:
            return conjugate_gradient(with_gradient, start)
        run = optimize.least_squares(
            objective.residuals, start, objective.jacobian, method="lm", x_scale=1, ftol=1e-7,
            max_nfev=_ITERATIONS,
        )  # fmt: skip
        return run.x, run.success

    if not (starts := starting_points(objective, loss)):
        return None
    scores, finished = min(map(downhill, starts), key=lambda run: loss(run[0]))
    for index, unknown in enumerate(objective.unknowns):
        if unknown.name in objective.outbreak.effects.multimodal:
            others = (np.where(np.arange(scores.size) == index, x, scores) for x in _OTHER_STARTS)
            tried = [(scores, finished), *map(downhill, others)]
            scores, finished = min(tried, key=lambda run: loss(run[0]))
    for _ in range(0 if absolute else _REWEIGHINGS):
        changed, before = objective.rescale(scores), objective.step_sd
        scores, finished = downhill(objective.relax(scores))
        is_steady = abs(objective.step_sd / before - 1) < 0.04
        if not changed and is_steady and not objective.outbreak.effects.scales:
            break
    errors = {} if absolute or not scores.size else _standard_errors(objective, scores)
    note = "" if finished else "the optimiser had not settled when it stopped"
    return Optimum(objective, scores, objective.parameters(scores), errors, loss(scores), note)


def conjugate_gradient(
    with_gradient: Callable[[Array], tuple[float, Array]], start: Array
) -> tuple[Array, bool]:
    """Conjugate gradient, restarted while that helps, as a kink in the loss ends a line search."""
    scores, lowest = start, with_gradient(start)[0]
    for _ in range(_RESTARTS):
        run = optimize.minimize(
            with_gradient, scores, jac=True, method="CG", options={"maxiter": _ITERATIONS}
        )
        if run.fun > lowest * (1 - 1e-3):
            return (run.x if run.fun < lowest else scores), True
        scores, lowest = run.x, run.fun
    return scores, False


def _estimated(outbreak: Outbreak) -> list[str]:
    """The parameters that the optimiser finds: those of the equations, and of any streams."""
    priors = outbreak.priors[outbreak.regions[0]]
    return [*outbreak.free, *(name for name in outbreak.of_streams if name in priors)]


def _standard_errors(objective: Objective, scores: Array) -> dict[str, Array]:
    outbreak, jacobian = objective.outbreak, objective.jacobian(scores)
    errors = np.linalg.norm(np.linalg.pinv(jacobian), axis=1) * objective.values(scores)[1]
    by_name = {name: np.empty(len(outbreak.regions)) for name in _estimated(outbreak)}
    for index, unknown in enumerate(objective.unknowns[: objective.parameter_count]):
        by_name[unknown.name][unknown.regions] = errors[index]
    return by_name


def labelled(
    outbreak: Outbreak, arrays: Mapping[str, Array], sizes: Mapping[str, int]
) -> xr.Dataset:
    """Arrays over (draw, region, perhaps one more), with the draws unfolded to these sizes."""
    result = xr.Dataset(coords={"region": np.array(outbreak.regions, dtype=object)})
    for name, values in arrays.items():
        last = [_LAST_AXIS.get(name, "date")] if values.ndim > 2 else []
        unfolded = np.array(values).reshape(*sizes.values(), *values.shape[1:])
        result[name] = ((*sizes, "region", *last), unfolded)
    axes = {"date": outbreak.dates, "change": outbreak.change_dates}
    result = result.assign_coords({k: np.asarray(v) for k, v in axes.items() if k in result.dims})
    starts = outbreak.first_date + pd.to_timedelta(outbreak.plan.starts, unit="D")
    # With these, `simulate` repeats the fitted run.
    if outbreak.model.starts_from_totals:
        result = result.assign_coords({SEED: ("region", outbreak.plan.constants[SEED])})
    return result.assign_coords(
        population=("region", outbreak.populations), start=("region", np.asarray(starts))
    )


def implied(predictor: CompartmentPredictor, seed: int | None) -> dict[str, Array]:
    """Key and derived quantities, over (draw, region, perhaps one more)."""
    (outbreak,) = predictor.joints
    future = None if seed is None else Future(seed)
    by_region = [
        predictor.key_quantities(region, future) | predictor.of_streams(region, future)
        for region in outbreak.regions
    ]
    key = {name: np.stack([draws[name] for draws in by_region], axis=1) for name in by_region[0]}
    return derived(outbreak, predictor.parameters(outbreak)) | key


def _point(outbreak: Outbreak, best: Optimum) -> xr.Dataset:
    values = best.parameters | {STEPS: np.diff(best.parameters[CHANGE], prepend=0)}
    values |= best.objective.effect_parameters(best.scores)
    values.pop(EFFECTS, None)
    reports, count = outbreak.reporting, len(outbreak.regions)

    def draws(region: str) -> Draws:
        return {name: value[:, outbreak.regions.index(region)] for name, value in values.items()}

    columns: dict[str, Array] = {}
    for name in _estimated(outbreak):
        errors = best.standard_errors.get(name, np.full(count, np.nan))
        columns |= {name: values[name], f"{name}_se": errors[None]}
    columns |= {name: values[name] for name in outbreak.effects.settings}
    columns |= implied(CompartmentPredictor([outbreak], draws), None)
    residuals, r_squared = reports.figures - best.objective.expected(best.scores), []
    for region in range(count):
        main = reports.row_of_report == region * len(outbreak.observed)
        variance = reports.figures[main].var() if main.any() else 0
        r_squared.append(1 - np.mean(residuals[main] ** 2) / variance if variance else np.nan)
    shared = {"loss": best.loss, "stable": not best.note, "note": best.note}
    shared["steps_per_day"] = outbreak.plan.steps_per_day
    point = labelled(outbreak, columns, {}).assign(r_squared=("region", r_squared))
    return point.assign({name: ("region", [value] * count) for name, value in shared.items()})


def estimate(counts: xr.Dataset, model: Compartmental, method: str) -> xr.Dataset:
    """Each region's estimate. Only travel or effects make regions be estimated together."""
    groups = outbreaks(model, counts, together=False)
    points = [_point(group, find_optimum(group, method)) for group in groups]
    return over_all_regions(points, counts).assign_attrs(method=method)


def _pooled_optimum(outbreak: Outbreak) -> dict[str, Array]:
    """Regions optimised apart, and then again at the medians of what they share."""

    def apart(model: Compartmental) -> dict[str, Array]:
        groups = outbreaks(model, outbreak.counts, together=False)
        optima = [find_optimum(group, LEVENBERG_MARQUARDT).parameters for group in groups]
        outbreak.use_steps(max(group.plan.steps_per_day for group in groups))
        return {name: np.hstack([best[name] for best in optima]) for name in optima[0]}

    first, model = apart(outbreak.model), outbreak.model
    shared = {k: float(np.median(first[k])) for k in outbreak.free if not outbreak.is_regional(k)}
    second = apart(replace(model, priors={**model.priors, **shared}))
    return second | {name: np.full_like(first[name], value) for name, value in shared.items()}


def sampling_centre(outbreak: Outbreak) -> tuple[Objective, Array]:
    """The misfit, and the scores of the point about which the sampler's coordinates are laid."""
    if outbreak.model.interacting or outbreak.effects or len(outbreak.regions) == 1:
        best = find_optimum(outbreak, LEVENBERG_MARQUARDT)
        return best.objective, best.scores
    parameters, objective = _pooled_optimum(outbreak), Objective(outbreak)
    scores = objective.scores(parameters)
    objective.rescale(scores)
    return objective, scores
