"""A compartmental model's point estimate, and the quantities that its parameters imply."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.core.validation import over_all_regions
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.compartments.derived import derived
from bayesepi.models.compartments.descent import LEVENBERG_MARQUARDT, Descent, descend
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.objective import Objective
from bayesepi.models.compartments.outbreak import Outbreak, outbreaks
from bayesepi.models.compartments.predictor import CompartmentPredictor
from bayesepi.models.compartments.settings import CompartmentalSettings
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.seeds import stream

# A last axis that a quantity has besides its regions.
_LAST_AXIS = {"Rt": "date", "transmission_factor": "change", STEPS: "change"}


def labelled(
    outbreak: Outbreak, found: Mapping[str, Array], sizes: Mapping[str, int]
) -> xr.Dataset:
    """Arrays over (draw, region, perhaps one more), with the draws unfolded to these sizes."""
    result = xr.Dataset(coords={"region": np.array(outbreak.regions, dtype=object)})
    for name, values in found.items():
        last = [_LAST_AXIS[name]] if name in _LAST_AXIS else []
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
    key = [
        predictor.key_quantities(
            name, None if seed is None else stream(seed, "key quantities", name)
        )
        for name in outbreak.regions
    ]
    found = {name: np.stack([own[name] for own in key], axis=1) for name in key[0]}
    return derived(outbreak, predictor.parameters(outbreak)) | found


def _as_draws(outbreak: Outbreak, found: Descent) -> dict[str, Array]:
    """An optimum under the names that the sampler uses, over (draw, region)."""
    parameters = dict(found.parameters)
    steps = np.diff(parameters.pop(CHANGE), prepend=0)
    return parameters | {STEPS: steps}


def _point(outbreak: Outbreak, found: Descent) -> xr.Dataset:
    values, reports = _as_draws(outbreak, found), outbreak.reporting

    def draws(region: str) -> Draws:
        return {name: own[:, outbreak.regions.index(region)] for name, own in values.items()}

    columns: dict[str, Array] = {}
    for name in outbreak.free:
        errors = found.standard_errors.get(name, np.full(len(outbreak.regions), np.nan))
        columns |= {name: values[name], f"{name}_se": errors[None]}
    columns |= implied(CompartmentPredictor([outbreak], draws), None)
    explained = []
    for region in range(len(outbreak.regions)):
        own = reports.row_of_report == region * len(outbreak.observed)
        seen, errors = reports.figures[own], (reports.figures - found.expected)[own]
        varies = seen.size and seen.var()
        explained.append(1 - np.mean(errors**2) / seen.var() if varies else np.nan)
    whole = {"loss": found.loss, "stable": not found.note, "note": found.note}
    whole["steps_per_day"] = outbreak.plan.steps_per_day
    rows = {name: [value] * len(explained) for name, value in whole.items()}
    named = {name: ("region", own) for name, own in {"r_squared": explained, **rows}.items()}
    return labelled(outbreak, columns, {}).assign(named)


def estimate(counts: xr.Dataset, model: CompartmentalSettings, method: str) -> xr.Dataset:
    """Each region's estimate. Regions are estimated together only if travel joins them."""
    groups = outbreaks(model, counts, joint=False)
    points = [_point(group, descend(group, method)) for group in groups]
    return over_all_regions(points, counts).assign_attrs(method=method)


def _pooled_optimum(outbreak: Outbreak) -> dict[str, Array]:
    """Regions optimised apart, and then again at the medians of what they share."""

    def apart(model: CompartmentalSettings) -> dict[str, Array]:
        groups = outbreaks(model, outbreak.counts, joint=False)
        each = [descend(group, LEVENBERG_MARQUARDT).parameters for group in groups]
        outbreak.use_steps(max(group.plan.steps_per_day for group in groups))
        return {name: np.concatenate([own[name] for own in each], axis=1) for name in each[0]}

    first, model = apart(outbreak.model), outbreak.model
    shared = {k: float(np.median(first[k])) for k in outbreak.free if not outbreak.is_regional(k)}
    second = apart(replace(model, priors={**model.priors, **shared}))
    return second | {name: np.full_like(first[name], value) for name, value in shared.items()}


def optimum(outbreak: Outbreak) -> tuple[Objective, Array]:
    """The misfit, and the scores of the point about which the sampler's coordinates are laid."""
    if outbreak.model.coupled or len(outbreak.regions) == 1:
        found = descend(outbreak, LEVENBERG_MARQUARDT)
        objective, scores = found.objective, found.scores
    else:
        parameters, objective = _pooled_optimum(outbreak), Objective(outbreak)
        scores = objective.scores(parameters)
        objective.rescale(scores)
    return objective, scores
