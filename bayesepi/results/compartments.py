"""Estimating a compartmental model, and sampling its posterior."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts import limits
from bayesepi.counts.series import origin_of
from bayesepi.errors import InputError
from bayesepi.inference import nuts
from bayesepi.inference.descent import LEVENBERG_MARQUARDT, Descent, descend
from bayesepi.inference.frames import frame_of
from bayesepi.inference.objective import Objective
from bayesepi.inference.threads import Job
from bayesepi.models.base import Draws
from bayesepi.models.compartments.base import STEP_TOLERANCE, Compartmental
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.compartments.derived import derived, step_error
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import Outbreak, outbreaks
from bayesepi.models.compartments.problem import density, problem
from bayesepi.models.compartments.projector import CompartmentProjector
from bayesepi.models.compartments.settings import WALK
from bayesepi.models.compartments.unknowns import Unknowns
from bayesepi.models.usable import FEWEST_REPORTS
from bayesepi.results.quantities import described, region_draws
from bayesepi.results.solved import Solved, by_region
from bayesepi.seeds import stream

# A last axis that a quantity has besides its regions.
_LAST_AXIS = {"Rt": "date", "transmission_factor": "change", "transmission_steps": "change"}
_MOST_REFITS = 2


def _labelled(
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


def _implied(projector: CompartmentProjector, seed: int | None) -> dict[str, Array]:
    (outbreak,) = projector.groups
    key = [
        projector.key_quantities(
            name, None if seed is None else stream(seed, "key quantities", name)
        )
        for name in outbreak.regions
    ]
    found = {name: np.stack([own[name] for own in key], axis=1) for name in key[0]}
    return derived(outbreak, projector.parameters(outbreak)) | found


def _as_draws(outbreak: Outbreak, found: Descent) -> dict[str, Array]:
    """An optimum under the names that the sampler uses, over (draw, region)."""
    parameters = dict(found.parameters)
    steps = np.diff(parameters.pop(CHANGE), prepend=0)
    return parameters | {"transmission_steps": steps}


def _point(outbreak: Outbreak, found: Descent) -> xr.Dataset:
    values, reports = _as_draws(outbreak, found), outbreak.reports

    def draws(region: str) -> Draws:
        return {name: own[:, outbreak.regions.index(region)] for name, own in values.items()}

    columns: dict[str, Array] = {}
    for name in outbreak.free:
        errors = found.standard_errors.get(name, np.full(len(outbreak.regions), np.nan))
        columns |= {name: values[name], f"{name}_se": errors[None]}
    columns |= _implied(CompartmentProjector([outbreak], draws), None)
    explained = []
    for region in range(len(outbreak.regions)):
        own = (reports.region == region) & (reports.signal == 0)
        seen, errors = reports.figures[own], (reports.figures - found.expected)[own]
        varies = seen.size and seen.var()
        explained.append(1 - np.mean(errors**2) / seen.var() if varies else np.nan)
    whole = {"loss": found.loss, "stable": not found.note, "note": found.note}
    whole["steps_per_day"] = outbreak.plan.steps_per_day
    rows = {name: [value] * len(explained) for name, value in whole.items()}
    named = {name: ("region", own) for name, own in {"r_squared": explained, **rows}.items()}
    return _labelled(outbreak, columns, {}).assign(named)


def _whole(counts: xr.Dataset, model: Compartmental, points: list[xr.Dataset]) -> xr.Dataset:
    """Every region's estimate, with NaN for those left out."""
    absent = {"stable": False, "note": f"it has fewer than {FEWEST_REPORTS} reports"}
    point = xr.concat(points, "region")
    point["note"] = point["note"].astype(object)
    point = point.reindex(region=counts["region"].values, fill_value=absent)
    point["note"] = point["note"].astype(str)
    return described(point, origin_of(next(iter(counts.values()))), model.declaration.meanings)


def estimate(counts: xr.Dataset, model: Compartmental, method: str) -> xr.Dataset:
    """Each region's estimate. Regions are estimated together only if travel joins them."""
    groups = outbreaks(model, counts, joint=False)
    points = [_point(group, descend(group, method)) for group in groups]
    return _whole(counts, model, points).assign_attrs(method=method)


def jobs(
    counts: xr.Dataset, model: Compartmental, seed: int, sampling: nuts.Sampling
) -> list[Job[Solved]]:
    """The sampler's runs."""
    limits.refuse_above(
        sampling.chains * sampling.draws * counts.sizes["region"] * counts.sizes["date"],
        limits.FORECAST_VALUES,
        "The number of values of Rt (draws × regions × dates)",
        "Fit fewer regions or dates, or give fewer --draws.",
    )
    return [partial(_solve, counts, group, seed, sampling) for group in outbreaks(model, counts)]


def _pooled_optimum(counts: xr.Dataset, outbreak: Outbreak) -> dict[str, Array]:
    """Regions optimised apart, and then again at the medians of what they share."""

    def apart(model: Compartmental) -> dict[str, Array]:
        groups = outbreaks(model, counts, joint=False)
        each = [descend(group, LEVENBERG_MARQUARDT).parameters for group in groups]
        outbreak.use_steps(max(group.plan.steps_per_day for group in groups))
        return {name: np.concatenate([own[name] for own in each], axis=1) for name in each[0]}

    first, model = apart(outbreak.model), outbreak.model
    shared = {k: float(np.median(first[k])) for k in outbreak.free if not outbreak.is_regional(k)}
    second = apart(replace(model, priors={**model.priors, **shared}))
    return second | {name: np.full_like(first[name], value) for name, value in shared.items()}


def _optimum(counts: xr.Dataset, outbreak: Outbreak) -> tuple[Objective, Array]:
    if outbreak.model.coupled or len(outbreak.regions) == 1:
        found = descend(outbreak, LEVENBERG_MARQUARDT)
        objective, scores = found.objective, found.scores
    else:
        parameters, objective = _pooled_optimum(counts, outbreak), Objective(outbreak)
        scores = objective.scores(parameters)
        objective.rescale(scores)
    return objective, scores


def _solve(
    counts: xr.Dataset,
    outbreak: Outbreak,
    seed: int,
    sampling: nuts.Sampling,
    stop: threading.Event,
) -> Solved:
    objective, scores = _optimum(counts, outbreak)
    walks = outbreak.model.transmission == WALK and outbreak.live_changes.size
    unknowns = Unknowns(outbreak, objective.steer(scores) if walks else None)
    rng = stream(seed, "nuts", *outbreak.regions)
    if not unknowns.slots:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    frame = frame_of(unknowns, objective, scores)
    for refits in range(_MOST_REFITS + 1):
        task, build = problem(unknowns, frame), partial(density, unknowns, frame.loose)
        solved = by_region(nuts.sample(task, build, sampling, rng, stop), task)
        draws = {region: region_draws(solved.posterior, region) for region in outbreak.regions}
        projector = CompartmentProjector([outbreak], draws.__getitem__)
        error = step_error(outbreak, projector.parameters(outbreak))
        if error <= STEP_TOLERANCE or refits == _MOST_REFITS or not outbreak.refine():
            break
    sizes = {name: solved.posterior.sizes[name] for name in ("chain", "draw")}
    implied = _labelled(outbreak, _implied(projector, seed), sizes)
    posterior = solved.posterior.assign(implied.data_vars)
    checked = {"steps_per_day": outbreak.plan.steps_per_day, "step_error": error}
    regions = len(outbreak.regions)
    return solved._replace(
        posterior=posterior,
        convergence=solved.convergence.assign(
            {k: ("region", [v] * regions) for k, v in checked.items()}
        ),
    )
