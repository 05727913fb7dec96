"""Estimating a curve, refitting it by Monte Carlo, and sampling its posterior."""

import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError
from bayesepi.inference import nuts
from bayesepi.inference.least_squares import Optimum, least_squares, refits
from bayesepi.inference.threads import Job
from bayesepi.models.algebra import NUMPY
from bayesepi.models.base import Model, Problem
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.problem import checked_series, problems
from bayesepi.models.curve.projection import key_quantities, published_parameters
from bayesepi.models.usable import usable_series
from bayesepi.progress import track
from bayesepi.results.provenance import provenance
from bayesepi.results.quantities import KEY_QUANTITIES, described, region_draws
from bayesepi.results.solved import Solved, by_region
from bayesepi.seeds import settle_seed, stream

METHOD = "levenberg-marquardt"


def require_curve(model: Model) -> Curve:
    """The model, if it is a single curve."""
    if not isinstance(model, Curve):
        raise InputError(f"This needs a single curve, such as 'boltzmann', not the {model.title}.")
    return model


def estimate(counts: xr.Dataset, curve: Curve) -> xr.Dataset:
    """The least-squares estimate of every region."""
    signal = choose_signal(counts)
    origin = usable_series(counts, signal)[0].origin
    rows = [_row(curve, series) for series in series_of(counts[signal])]
    columns = {name: ("region", [row[name] for row in rows]) for name in rows[0]}
    return described(xr.Dataset(columns, {"region": counts["region"].values}), origin)


def _row(curve: Curve, series: Series) -> dict[str, object]:
    optimum = least_squares(curve, series)
    row: dict[str, object] = {}
    for name in curve.parameter_names:
        row[name] = optimum.published.get(name, np.nan)
        row[f"{name}_se"] = optimum.standard_errors.get(name, np.nan)
    row |= optimum.common | dict.fromkeys(KEY_QUANTITIES, np.nan)
    if optimum.published:
        common = {name: np.array([value]) for name, value in optimum.common.items()}
        row |= {name: float(values[0]) for name, values in _implied(curve, series, common).items()}
    return row | {"r_squared": optimum.r_squared, "stable": not optimum.note, "note": optimum.note}


def _implied(curve: Curve, series: Series, common: dict[str, Array]) -> dict[str, Array]:
    """Key quantities of the bare curve. Its final size is its own plateau, as in the papers."""
    bare = type(curve)(end_threshold=curve.end_threshold)
    with np.errstate(all="ignore"):
        found = key_quantities(bare, common, series)
        if curve.scale == "cumulative":
            found["final_size"] = common["size"] + common.get("offset", 0.0)
    return found


def monte_carlo(
    counts: xr.Dataset,
    model: Model,
    *,
    signal: str | None = None,
    repeats: int = 1000,
    underreporting: float = 0.1,
    seed: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Least-squares refits to randomly inflated counts, over (repeat, region)."""
    curve, signal, seed = require_curve(model), choose_signal(counts, signal), settle_seed(seed)
    if not 2 <= repeats <= 100_000 or not 0 < underreporting < np.inf:
        raise InputError(
            f"Give from 2 to 100,000 repeats and an underreporting above zero, not {repeats} "
            f"and {underreporting}."
        )
    origin = usable_series(counts, signal)[0].origin
    parts = []
    for series in track(series_of(counts[signal]), "Monte Carlo refits", show=progress):
        optimum = least_squares(curve, series)
        rng = stream(seed, "monte carlo", series.region)
        found = _refit(curve, series, optimum, repeats, underreporting, rng)
        part = xr.Dataset({name: ("repeat", values) for name, values in found.items()})
        parts.append(part.assign(stable=not optimum.note, note=optimum.note))
    result = xr.concat(parts, "region", data_vars="all").transpose("repeat", "region")
    result = described(result.assign_coords(region=counts["region"].values), origin)
    return result.assign_attrs(
        signal=signal,
        seed=seed,
        underreporting=underreporting,
        **provenance(curve, counts[[signal]]),
    )


def _refit(
    curve: Curve,
    series: Series,
    optimum: Optimum,
    repeats: int,
    underreporting: float,
    rng: np.random.Generator,
) -> dict[str, Array]:
    if optimum.note:
        names = (*curve.parameter_names, *curve.free, *KEY_QUANTITIES)
        return {name: np.full(repeats, np.nan) for name in names}
    common = refits(curve, series, optimum, repeats=repeats, underreporting=underreporting, rng=rng)
    published = curve.published({"offset": 0.0, **common}, NUMPY)
    return published | common | _implied(curve, series, common)


def jobs(counts: xr.Dataset, curve: Curve, seed: int, sampling: nuts.Sampling) -> list[Job[Solved]]:
    """The sampler's runs."""
    group = {series.region: series for series in checked_series(curve, counts, None)}
    tasks = problems(curve, list(group.values()))
    return [
        partial(_solve, curve, task, {own: group[own] for own in task.regions}, seed, sampling)
        for task in tasks
    ]


def _solve(
    curve: Curve,
    task: Problem,
    group: Mapping[str, Series],
    seed: int,
    sampling: nuts.Sampling,
    stop: threading.Event,
) -> Solved:
    def build() -> Any:
        from bayesepi.models.curve.graph import graph

        return graph(curve, task, curve.priors_for(group[task.regions[0]]))

    trace = nuts.sample(task, build, sampling, stream(seed, "nuts", *task.regions), stop)
    solved = by_region(trace, task)
    implied = [_implied_by_draws(curve, solved.posterior, group[r], seed) for r in task.regions]
    return solved._replace(posterior=solved.posterior.assign(xr.concat(implied, "region")))


def _implied_by_draws(curve: Curve, posterior: xr.Dataset, series: Series, seed: int) -> xr.Dataset:
    draws = region_draws(posterior, series.region)
    rng = stream(seed, "key quantities", series.region)
    found = published_parameters(curve, draws, series) | key_quantities(curve, draws, series, rng)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], 1)
    dims = ("chain", "draw", "region")
    return xr.Dataset({name: (dims, values.reshape(shape)) for name, values in found.items()})
