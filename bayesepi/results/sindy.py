"""Estimating SINDy's equations, and sampling their posterior."""

import threading
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.counts.series import origin_of
from bayesepi.inference import nuts
from bayesepi.inference.sparse import Discovery, discover
from bayesepi.inference.sparse_mode import mode_of
from bayesepi.inference.threads import Job
from bayesepi.models.sindy.base import SINDy
from bayesepi.models.sindy.problem import density, problem
from bayesepi.models.sindy.projector import SINDyProjector
from bayesepi.models.sindy.window import Window, usable_windows, windows
from bayesepi.results.quantities import KEY_QUANTITIES, described, region_draws
from bayesepi.results.solved import Solved, by_region
from bayesepi.seeds import stream

METHOD = "levenberg-marquardt"


def estimate(counts: xr.Dataset, model: SINDy) -> xr.Dataset:
    """Every region's equations, at both stages."""
    # The estimator is least squares on totals, whatever noise a posterior would have.
    every = windows(replace(model, noise="gaussian", weekday=False, priors={}), counts)
    point = xr.concat(map(_point, every), "region", data_vars="all", coords="all")
    point = point.assign_coords(region=counts["region"].values)
    return described(point, origin_of(next(iter(counts.values()))))


def _point(window: Window) -> xr.Dataset:
    library, by_term = window.library, ("signal", "term")
    unknown = np.full(library.shape, np.nan)
    if window.fault:
        found = Discovery(np.nan, unknown, unknown, unknown, unknown[:, 0], note=window.fault)
    else:
        found = discover(window)
    units, solved = unknown if window.fault else window.units, np.isfinite(found.effects).all()
    coefficients = found.effects * units
    key: dict[str, Any] = dict.fromkeys((*KEY_QUANTITIES, "plateau"), np.nan)
    if solved:
        draws = {"coefficient": coefficients[None], "initial_total": found.initial[None]}
        implied = SINDyProjector([window], lambda _: draws).key_quantities(window.region, None)
        key = {name: implied[name][0] for name in key}
    variables = {
        "coefficient": (by_term, coefficients),
        "coefficient_se": (by_term, found.standard_errors * units),
        "coefficient_before_lm": (by_term, found.before_lm * units),
        "effect": (by_term, found.effects),
        "initial_total": ("signal", found.initial),
        "equation": library.written(coefficients) if solved else "",
        "threshold": found.threshold,
        **key,
        "r_squared": found.r_squared,
        "stable": not found.note,
        "note": found.note,
    }
    coords = {"signal": window.signals, "term": library.labels, "start": window.start}
    return xr.Dataset(variables, coords)


def jobs(counts: xr.Dataset, model: SINDy, seed: int, sampling: nuts.Sampling) -> list[Job[Solved]]:
    """The sampler's runs."""
    return [partial(_solve, own, seed, sampling) for own in usable_windows(model, counts)]


def _solve(window: Window, seed: int, sampling: nuts.Sampling, stop: threading.Event) -> Solved:
    task, region = problem(window, mode_of(window)), window.region
    trace = nuts.sample(
        task, partial(density, window), sampling, stream(seed, "nuts", region), stop
    )
    solved = by_region(trace, task)
    draws = region_draws(solved.posterior, region)
    implied = SINDyProjector([window], lambda _: draws).key_quantities(
        region, stream(seed, "key quantities", region)
    )
    dims, shape = ("chain", "draw", "region"), (sampling.chains, sampling.draws, 1)
    posterior = solved.posterior.assign({k: (dims, v.reshape(shape)) for k, v in implied.items()})
    return solved._replace(posterior=posterior.assign_coords(start=("region", [window.start])))
