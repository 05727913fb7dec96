"""Zeng et al.'s choice of parameters: descend on the training days, and judge on the test days."""

import numpy as np
import xarray as xr

from bayesepi import models
from bayesepi.arrays import Array
from bayesepi.models.compartments.estimation import conjugate_gradient, starting_points
from bayesepi.models.compartments.objective import Objective
from bayesepi.models.compartments.outbreak import outbreaks


def _objective(model: models.SEIRSDNetwork, counts: xr.Dataset) -> Objective:
    (outbreak,) = outbreaks(model.settled(counts), counts, together=False)
    return Objective(outbreak)


def _descent(objective: Objective, start: Array) -> list[Array]:
    """Descend by conjugate gradient, and return each point that lowered the least loss so far."""
    path: list[Array] = []
    lowest = np.inf

    def recorded(scores: Array) -> tuple[float, Array]:
        nonlocal lowest
        loss, gradient = objective.absolute_totals(scores)
        if loss < lowest:
            lowest = loss
            path.append(scores.copy())
        return loss, gradient

    conjugate_gradient(recorded, start)
    return path


def best_on_test_days(
    model: models.SEIRSDNetwork, training: xr.Dataset, counts: xr.Dataset
) -> dict[str, float]:
    """Return the free parameters with the least loss on the days of `counts` after `training`.

    The candidates are the points along the descents that `estimate` makes on the training days.
    The paper "adopts the parameters with the best performance on the test set", so its test is
    no independent one.
    """
    trained = _objective(model, training)
    whole = _objective(model, counts)

    def summed_over_test_days(scores: Array) -> float:
        # Each loss is a mean over its days, so the test days' sum is a difference of two sums.
        over_all_days = counts.sizes["date"] * whole.absolute_totals(scores)[0]
        return over_all_days - training.sizes["date"] * trained.absolute_totals(scores)[0]

    with np.errstate(all="ignore"):
        starts = starting_points(trained, lambda scores: trained.absolute_totals(scores)[0])
        candidates = [point for start in starts for point in _descent(trained, start)]
        best = trained.parameters(min(candidates, key=summed_over_test_days))
    return {name: float(best[name][0, 0]) for name in trained.outbreak.free}
