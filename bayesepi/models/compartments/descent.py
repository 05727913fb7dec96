"""A compartmental model's point estimate, by Levenberg–Marquardt or conjugate gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from bayesepi.arrays import Array
from bayesepi.errors import InputError, listing
from bayesepi.models.compartments.derived import step_error
from bayesepi.models.compartments.objective import BLOWN_UP, Objective
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.settings import STEP_TOLERANCE

LEVENBERG_MARQUARDT, CONJUGATE_GRADIENT = "levenberg-marquardt", "conjugate-gradient"
# Of so many points spread over the priors, the best few are each followed downhill.
_SCREENED, _FOLLOWED = 128, 6
_RESTARTS, _ITERATIONS, _REWEIGHINGS = 8, 300, 8


@dataclass(frozen=True)
class Descent:
    """An optimum. `parameters` is one draw, and `standard_errors` is by region."""

    objective: Objective
    scores: Array
    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    expected: Array
    loss: float
    note: str


def descend(outbreak: Outbreak, method: str) -> Descent:
    """The best optimum found. The outbreak's steps are refined until they are accurate there."""
    while True:
        with np.errstate(all="ignore"):
            found = _descend(Objective(outbreak), method)
        settled = found is not None and (
            outbreak.plan.method == "euler"
            or step_error(outbreak, found.parameters) <= STEP_TOLERANCE
        )
        if settled or not outbreak.refine():
            break
    if found is None:
        raise InputError(
            f"The {outbreak.model.title} blows up wherever its priors allow, in the region "
            f"{listing(map(repr, outbreak.regions), 3)}: a compartment goes negative or has no "
            "finite value. Check the initial values and rates. Infection is usually divided by N."
        )
    return found


def _starts(objective: Objective, loss: Callable[[Array], float]) -> list[Array]:
    """The priors' medians, and a fixed quasi-random spread about them."""
    points = np.zeros((_SCREENED, len(objective.unknowns)))
    if objective.constant:
        spread = stats.qmc.Sobol(objective.constant, scramble=False).random(2 * _SCREENED)
        points[:, : objective.constant] = 1.25 * stats.norm.ppf(spread[1 : _SCREENED + 1])
    losses = np.array([loss(point) for point in points])
    best = dict.fromkeys([0, *np.argsort(losses)[: _FOLLOWED - 1]])
    return [points[index] for index in best if losses[index] < BLOWN_UP]


def _descend(objective: Objective, method: str) -> Descent | None:
    absolute = method == CONJUGATE_GRADIENT and objective.outbreak.model.loss == "absolute-totals"
    with_gradient = objective.absolute_totals if absolute else objective.squares

    def loss(scores: Array) -> float:
        return with_gradient(scores)[0]

    def downhill(start: Array) -> tuple[Array, bool]:
        if not start.size:
            return start, True
        if method == CONJUGATE_GRADIENT:
            return _conjugate_gradient(with_gradient, start)
        run = optimize.least_squares(
            objective.residuals, start, objective.jacobian, method="lm", x_scale=1, ftol=1e-7,
            max_nfev=_ITERATIONS,
        )  # fmt: skip
        return run.x, run.success

    if not (starts := _starts(objective, loss)):
        return None
    scores, finished = min(map(downhill, starts), key=lambda run: loss(run[0]))
    for _ in range(0 if absolute else _REWEIGHINGS):
        changed, before = objective.rescale(scores), objective.step_sd
        scores, finished = downhill(objective.relax(scores))
        if not changed and abs(objective.step_sd / before - 1) < 0.04:
            break
    return Descent(
        objective,
        scores,
        objective.parameters(scores),
        {} if absolute or not scores.size else _standard_errors(objective, scores),
        objective.expected(scores),
        loss(scores),
        "" if finished else "the optimiser had not settled when it stopped",
    )


def _conjugate_gradient(
    with_gradient: Callable[[Array], tuple[float, Array]], start: Array
) -> tuple[Array, bool]:
    """A kink in the loss ends a line search, so the method restarts while that still helps."""
    scores, lowest = start, with_gradient(start)[0]
    for _ in range(_RESTARTS):
        run = optimize.minimize(
            with_gradient, scores, jac=True, method="CG", options={"maxiter": _ITERATIONS}
        )
        if run.fun > lowest * (1 - 1e-3):
            return (run.x if run.fun < lowest else scores), True
        scores, lowest = run.x, run.fun
    return scores, False


def _standard_errors(objective: Objective, scores: Array) -> dict[str, Array]:
    jacobian = objective.jacobian(scores)
    errors = np.linalg.norm(np.linalg.pinv(jacobian), axis=1) * objective.values(scores)[1]
    found = {name: np.empty(len(objective.outbreak.regions)) for name in objective.outbreak.free}
    for (name, _, regions, _), error in zip(
        objective.unknowns[: objective.constant], errors, strict=False
    ):
        found[name][regions] = error
    return found
