"""From counts and a model to a `Fit`."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series, origin_of
from bayesepi.inference import nuts
from bayesepi.inference.seeds import settle_seed, stream
from bayesepi.inference.threads import run_queues
from bayesepi.models.base import Model, Problem
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.problem import checked_series, problems
from bayesepi.models.curve.projection import key_quantities, published_parameters
from bayesepi.models.ensemble import Ensemble
from bayesepi.results.estimate import estimate, require_curve
from bayesepi.results.fit import Fit
from bayesepi.results.provenance import versions
from bayesepi.results.quantities import KEY_QUANTITIES, described, region_draws


def fit(
    counts: xr.Dataset,
    model: Model,
    *,
    signal: str | None = None,
    seed: int | None = None,
    sampling: nuts.Sampling | None = None,
    progress: bool = False,
) -> Fit:
    """Sample the posterior of one signal."""
    signal, seed = choose_signal(counts, signal), settle_seed(seed)
    own = counts[[signal]]
    sampling = sampling or nuts.Sampling()
    if isinstance(model, Ensemble):
        curves = [require_curve(member) for member in model.members]
        seeds = stream(seed, "members").integers(2**31, size=len(curves)).tolist()
    else:
        curves, seeds = [require_curve(model)], [seed]
    queues = []
    for curve, own_seed in zip(curves, seeds, strict=True):
        group = {series.region: series for series in checked_series(curve, own, signal)}
        tasks = problems(curve, list(group.values()))
        queues.append([partial(_solve, curve, task, group, own_seed, sampling) for task in tasks])
    solved = run_queues(queues, f"Fitting the {model.title}", progress=progress)
    fits = [_joined(own, *each) for each in zip(curves, seeds, solved, strict=True)]
    return combine(model, fits, seed) if isinstance(model, Ensemble) else fits[0]


class _Solved(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: xr.Dataset


def _solve(
    curve: Curve,
    task: Problem,
    group: Mapping[str, Series],
    seed: int,
    sampling: nuts.Sampling,
    stop: threading.Event,
) -> _Solved:
    def build() -> Any:
        from bayesepi.models.curve.graph import graph

        return graph(curve, task, curve.priors_for(group[task.regions[0]]))

    trace = nuts.sample(task, build, sampling, stream(seed, "nuts", *task.regions), stop)
    regions = {"region": np.array(task.regions, dtype=object)}
    posterior = trace.posterior.expand_dims(regions) if task.scalar else trace.posterior
    posterior = posterior.assign_coords(regions).transpose("chain", "draw", "region", ...)
    implied = [_implied(curve, posterior, group[name], seed) for name in task.regions]
    worst = {"r_hat": trace.r_hat, "ess_bulk": trace.ess, "divergences": trace.divergences}
    return _Solved(
        posterior.assign(xr.concat(implied, "region")),
        trace.sample_stats.expand_dims(regions, axis=2),
        xr.Dataset(worst).expand_dims(regions),
    )


def _joined(counts: xr.Dataset, curve: Curve, seed: int, solved: Sequence[_Solved]) -> Fit:
    posterior, sample_stats, convergence = (
        xr.concat(parts, "region", data_vars="minimal") for parts in zip(*solved, strict=True)
    )
    return Fit(
        model=curve,
        counts=counts,
        seed=seed,
        versions=versions(),
        posterior=described(posterior, origin_of(counts[choose_signal(counts)])),
        sample_stats=sample_stats,
        convergence=convergence,
        point=estimate(counts, curve),
    )


def _implied(curve: Curve, posterior: xr.Dataset, series: Series, seed: int) -> xr.Dataset:
    draws = region_draws(posterior, series.region)
    rng = stream(seed, "key quantities", series.region)
    found = published_parameters(curve, draws, series) | key_quantities(curve, draws, series, rng)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], 1)
    dims = ("chain", "draw", "region")
    return xr.Dataset({name: (dims, values.reshape(shape)) for name, values in found.items()})


def combine(model: Ensemble, members: Sequence[Fit], seed: int) -> Fit:
    """An ensemble's fit from its members' fits. Each draw is one member's, chosen by weight.

    A draw keeps its member in all regions, because doubt about the shape of a wave is shared
    among them, and a sum over regions must carry it.
    """
    first = members[0].posterior
    chains, draws = first.sizes["chain"], first.sizes["draw"]
    in_proportion = np.searchsorted(np.cumsum(model.weights), (np.arange(draws) + 0.5) / draws)
    shuffled = stream(seed, "mixture").permuted(np.tile(in_proportion, (chains, 1)), axis=1)
    chosen = xr.DataArray(shuffled, dims=("chain", "draw"))

    def mixed(parts: Sequence[xr.Dataset]) -> xr.Dataset:
        return xr.concat(parts, "member").isel(member=chosen)

    posterior = mixed([member.posterior[list(KEY_QUANTITIES)] for member in members])
    each = xr.concat([member.convergence for member in members], "member")
    convergence = each.max("member").assign(
        ess_bulk=each["ess_bulk"].min("member"), divergences=each["divergences"].sum("member")
    )
    return Fit(
        model=model,
        counts=members[0].counts,
        seed=seed,
        versions=versions(),
        posterior=posterior.assign(member=chosen),
        sample_stats=mixed([member.sample_stats for member in members]),
        convergence=convergence,
        point=members[int(np.argmax(model.weights))].point,
        members=dict(zip(model.labels, members, strict=True)),
    )
