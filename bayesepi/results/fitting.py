"""From counts and a model to a `Fit`."""

import threading
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.counts.series import origin_of
from bayesepi.inference import neural
from bayesepi.inference.nuts import Sampling
from bayesepi.inference.threads import Job, cores, run_queues
from bayesepi.inference.workers import Scheduler, in_order
from bayesepi.models.automaton.base import CASUIR, NEURAL
from bayesepi.models.automaton.network import ESTIMATED
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.ensemble import Ensemble, own_counts
from bayesepi.models.simulated.base import Simulated
from bayesepi.results.estimate import estimate
from bayesepi.results.families import family_of
from bayesepi.results.fit import Fit
from bayesepi.results.provenance import provenance, versions
from bayesepi.results.quantities import KEY_QUANTITIES, described
from bayesepi.results.solved import Solved
from bayesepi.seeds import settle_seed, stream

# Threads share Python's lock, but processes must each import and compile.
_WORTH_PROCESSES = 40


def usual(model: Model, draws: int | None, **settings: int) -> Sampling:
    """How long to sample. By default an ensemble's members keep half as many draws."""
    default = Sampling.draws // 2 if isinstance(model, Ensemble) else Sampling.draws
    return Sampling(default if draws is None else draws, **settings)


def fit(
    counts: xr.Dataset,
    model: Model,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> Fit:
    """Sample the posterior. `counts` holds just the signals to fit."""
    seed, sampling = settle_seed(seed), sampling or Sampling()
    if scheduler is not None and isinstance(model, CASUIR | Simulated):
        whole = partial(fit, counts, model, seed=seed, sampling=sampling)
        return in_order([whole], f"Fitting the {model.title}", scheduler, progress=progress)[0]
    if isinstance(model, CASUIR):
        return _of_automaton(counts, model, seed, sampling, progress)
    if isinstance(model, Simulated):
        return _by_abc(counts, model, seed, sampling, progress)
    singles = [(counts, model, seed)]
    if isinstance(model, Ensemble):
        seeds = stream(seed, "members").integers(2**31, size=len(model.members)).tolist()
        pairs = zip(model.members, seeds, strict=True)
        singles = [(own_counts(member, counts), member, own) for member, own in pairs]
    queues = [family_of(own[1]).jobs(*own, sampling) for own in singles]
    solved = _run(queues, f"Fitting the {model.title}", scheduler, progress)
    fits = [_joined(*own, parts) for own, parts in zip(singles, solved, strict=True)]
    return combine(counts, model, fits, seed) if isinstance(model, Ensemble) else fits[0]


def _of_automaton(
    counts: xr.Dataset, model: CASUIR, seed: int, sampling: Sampling, progress: bool
) -> Fit:
    from bayesepi.results import automaton

    job = partial(automaton.solve, counts, model, seed, sampling)
    if model.engine == NEURAL:
        # Training has a progress bar and warnings of its own.
        solved = job(threading.Event())
    else:
        ((solved,),) = run_queues([[job]], f"Fitting the {model.title}", progress=progress)
    # Conv2LSTM would need PyTorch, and minutes of training.
    point = estimate(counts, model, automaton.EXPONENTIAL).drop_vars([*ESTIMATED, "assumed"])
    point = point.assign(stable=True, note="")
    return Fit(
        model=model,
        counts=counts,
        seed=seed,
        versions=versions(*neural.PACKAGES * (model.engine == NEURAL)),
        point=point,
        **solved._asdict(),
    )


def _by_abc(
    counts: xr.Dataset, model: Simulated, seed: int, sampling: Sampling, progress: bool
) -> Fit:
    from bayesepi.results import simulated

    solved, point = simulated.solve(counts, model, seed, sampling, progress)
    point = point.assign_attrs(signal=next(iter(counts.data_vars)), **provenance(model, counts))
    return Fit(
        model=model, counts=counts, seed=seed, versions=versions(), point=point, **solved._asdict()
    )


def _run(
    queues: list[list[Job[Solved]]], label: str, scheduler: Scheduler, progress: bool
) -> list[list[Solved]]:
    every = [partial(_unstoppable, job) for queue in queues for job in queue]
    if scheduler is None and (len(every) < _WORTH_PROCESSES * len(queues) or cores() == 1):
        return run_queues(queues, label, progress=progress)
    solved = iter(in_order(every, label, scheduler, progress=progress))
    return [[next(solved) for _ in queue] for queue in queues]


def _unstoppable(job: Job[Solved]) -> Solved:
    return job(threading.Event())


def _joined(counts: xr.Dataset, model: Model, seed: int, solved: Sequence[Solved]) -> Fit:
    posterior, sample_stats, convergence = (
        xr.concat(parts, "region", data_vars="minimal") for parts in zip(*solved, strict=True)
    )
    meanings = model.declaration.meanings if isinstance(model, Compartmental) else None
    return Fit(
        model=model,
        counts=counts,
        seed=seed,
        versions=versions(),
        posterior=described(posterior, origin_of(next(iter(counts.values()))), meanings),
        sample_stats=sample_stats,
        convergence=convergence,
        point=estimate(counts, model),
    )


def combine(counts: xr.Dataset, model: Ensemble, members: Sequence[Fit], seed: int) -> Fit:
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
        return xr.concat(parts, "member", join="inner").isel(member=chosen)

    regions = [own for own in members[0].regions if all(own in m.regions for m in members)]
    posterior = stats = (
        first[["chain", "draw", "region"]].reset_coords(drop=True).sel(region=regions)
    )
    if model.describes_wave:
        keys = [
            member.posterior[list(KEY_QUANTITIES)].reset_coords(drop=True) for member in members
        ]
        posterior, stats = mixed(keys), mixed([member.sample_stats for member in members])
    judged, convergence = ["r_hat", "ess_bulk", "divergences"], first[["region"]]
    if sampled := [own.convergence[judged] for own in members if "divergences" in own.convergence]:
        each = xr.concat(sampled, "member", join="inner")
        convergence = each.max("member").assign(
            ess_bulk=each["ess_bulk"].min("member"), divergences=each["divergences"].sum("member")
        )
    return Fit(
        model=model,
        counts=counts,
        seed=seed,
        versions=versions(),
        posterior=posterior.assign(member=chosen),
        sample_stats=stats,
        convergence=convergence,
        point=members[int(np.argmax(model.weights))].point,
        members=dict(zip(model.labels, members, strict=True)),
    )
