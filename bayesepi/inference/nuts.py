"""NUTS through nutpie, run again until the chains meet the standard."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.inference.compat import arviz, group_of, low_rank_adaptation
from bayesepi.inference.convergence import LOWEST_ESS, converged, worst
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import cores
from bayesepi.probability.parameters import LogDensity

# A run that diverges is thrown away, and repeated with smaller steps. One that only mixes slowly
# is kept, and joined by another.
_TARGET_ACCEPT = (0.97, 0.99, 0.998)
_MOST_RUNS = 5
# Chains this far apart were badly tuned or are stuck, and count as diverged.
_STUCK_R_HAT = 1.2

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class SamplerInput:
    """One posterior to sample.

    Attributes
    ----------
    label
        What an error calls it.
    log_density
        A function of the position and an algebra.
    start, jitter
        Chains start up to `jitter` away from `start`, in each coordinate.
    named
        From positions over (chain, draw, coordinate) to the draws that are judged and kept.
    """

    label: str
    log_density: LogDensity
    start: Array
    jitter: Array | float
    named: Callable[[Array], xr.Dataset]


def _run(model: Any, given: SamplerInput, stop: threading.Event, **settings: Any) -> Any:
    import nutpie

    def jittered(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        return np.asarray(given.start + rng.uniform(-given.jitter, given.jitter, given.start.size))

    running = nutpie.sample(
        replace(model, initial_point_func=jittered),
        blocking=False,
        progress_bar=False,
        save_warmup=False,
        **settings,
    )
    try:
        while not stop.is_set():
            with suppress(TimeoutError):
                return running.wait(timeout=0.5)
        raise CancelledError
    except BaseException:
        with suppress(RuntimeError, ValueError):
            running.cancel()
        raise


def sample(
    given: SamplerInput, sampling: Sampling, rng: np.random.Generator, stop: threading.Event
) -> Solved:
    """The draws, and the worst of their diagnostics."""
    if not given.start.size:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    # Numba is imported only now.
    from bayesepi.inference.density import compiled_model

    arviz()
    model = compiled_model(given.log_density, given.start.size)
    # Chains too short ever to reach the standard were asked for on purpose.
    hopeless = sampling.draws * sampling.chains < 2 * LOWEST_ESS
    diverged, runs = 0, []
    for _ in range(_MOST_RUNS):
        try:
            run = _run(
                model,
                given,
                stop,
                draws=sampling.draws,
                tune=sampling.tune,
                chains=sampling.chains,
                cores=min(sampling.chains, cores()),
                seed=int(rng.integers(2**63)),
                target_accept=_TARGET_ACCEPT[diverged],
                **low_rank_adaptation(),
            )
        except RuntimeError as error:
            raise InputError(
                f"The sampler could not run for {given.label}: "
                f"{str(error).splitlines()[0]}. Check that the priors allow counts of this size."
            ) from error
        runs.append(run)
        solved = _joined(runs, given)
        r_hat, ess, divergences = (value.item() for value in solved.convergence.values())
        if hopeless or converged(r_hat, ess, divergences):
            break
        if divergences or r_hat > _STUCK_R_HAT:
            diverged, runs = diverged + 1, []
        if diverged == len(_TARGET_ACCEPT):
            break
    return solved


def _joined(runs: list[Any], given: SamplerInput) -> Solved:
    """Runs laid end to end in each chain, and thinned to the length of one."""

    def joined(group: str, names: list[str]) -> xr.Dataset:
        return xr.concat([group_of(run, group)[names].drop_attrs() for run in runs], "draw")

    def thinned(group: xr.Dataset) -> xr.Dataset:
        group = group.isel(draw=slice(None, None, len(runs)))
        return group.assign_coords(draw=np.arange(group.sizes["draw"]))

    posterior = given.named(thinned(joined("posterior", ["position"]))["position"].values)
    every = joined("sample_stats", list(_STATISTICS)).rename(_STATISTICS)
    # Thinning must not hide a divergence.
    diverging = every["diverging"].values.reshape(every.sizes["chain"], -1, len(runs)).any(axis=-1)
    stats = thinned(every).assign(diverging=(("chain", "draw"), diverging))
    r_hat, ess = worst(posterior)
    judged = {"r_hat": r_hat, "ess_bulk": ess, "divergences": int(diverging.sum())}
    return Solved(posterior, stats, xr.Dataset(judged))
