"""The No-U-Turn sampler (NUTS) through nutpie, rerun until the chains pass the diagnostics."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.inference.compat import low_rank_adaptation
from bayesepi.inference.convergence import LOWEST_ESS, converged, worst_r_hat_and_ess
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import cores
from bayesepi.probability.parameters import LogDensity

# A run that diverges is thrown away, and repeated with smaller steps. One that only mixes slowly
# is kept, and joined by another.
_TARGET_ACCEPT = (0.97, 0.99, 0.998)
_MOST_RUNS = 5
# A shortened warm-up keeps at least this many steps.
_SHORT_TUNE = 100
# Chains this far apart were badly tuned or are stuck, and count as diverged.
_STUCK_R_HAT = 1.2

# The sampler's statistics by nutpie's names: ArviZ's name for each, and a compact dtype.
STATISTICS = {
    "diverging": ("diverging", "bool"),
    "energy": ("energy", "float64"),
    "logp": ("lp", "float64"),
    "depth": ("tree_depth", "int8"),
    "n_steps": ("n_steps", "int16"),
    "step_size": ("step_size", "float32"),
    "mean_tree_accept": ("acceptance_rate", "float32"),
}


class Tuning(NamedTuple):
    """How NUTS adapts to a posterior.

    `target_accept` is the first run's target acceptance rate, and `warm_up` the share of
    `Sampling.tune` that the first run takes. Later runs take all of it. `low_rank` asks for a mass
    matrix that learns correlations.
    """

    target_accept: float = _TARGET_ACCEPT[0]
    warm_up: float = 1.0
    low_rank: bool = True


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
    unjudged
        Variables among those whose convergence does not count.
    """

    label: str
    log_density: LogDensity
    start: Array
    jitter: Array | float
    named: Callable[[Array], xr.Dataset]
    tuning: Tuning
    unjudged: tuple[str, ...] = ()


def _run(
    model: Any, given: SamplerInput, stop: threading.Event, **settings: Any
) -> dict[str, Array]:
    """Run nutpie once. Return positions and statistics after warm-up, over (chain, draw, …)."""
    import nutpie

    def jittered(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        return np.asarray(given.start + rng.uniform(-given.jitter, given.jitter, given.start.size))

    running = nutpie.sample(
        replace(model, initial_point_func=jittered),
        blocking=False,
        progress_bar=False,
        return_raw_trace=True,
        **settings,
    )
    try:
        while not stop.is_set():
            with suppress(TimeoutError):
                draws, statistics = running.wait(timeout=0.5).get_arrow_trace()
                return _columns(draws, statistics, settings["tune"])
        raise CancelledError
    except BaseException:
        with suppress(RuntimeError, ValueError):
            running.cancel()
        raise


def _columns(draws: list[Any], statistics: list[Any], tune: int) -> dict[str, Array]:
    """Read the positions and statistics after warm-up from each chain's Arrow tables.

    Having ArviZ convert them takes as long as a short run.
    """
    import pyarrow

    def kept(tables: list[Any], name: str) -> Array:
        columns = (pyarrow.record_batch(table)[name][tune:] for table in tables)
        return np.array([c.flatten() if name == "position" else c for c in columns])

    found = {
        arviz_name: kept(statistics, nutpie_name).astype(dtype)
        for nutpie_name, (arviz_name, dtype) in STATISTICS.items()
    }
    return found | {"position": kept(draws, "position").reshape(*found["lp"].shape, -1)}


def sample(
    given: SamplerInput, sampling: Sampling, rng: np.random.Generator, stop: threading.Event
) -> Solved:
    """Sample a posterior, with further runs if it diverges or mixes slowly.

    A run with divergences or stuck chains is discarded, and the next has a higher `target_accept`.
    Runs that only mix slowly are joined and thinned, so each chain always has `sampling.draws`.
    There are at most five runs, and only one if fewer than 800 draws in all were asked for.

    Returns the draws, the sampler's statistics and the worst diagnostics, with a record of any
    discarded runs. The last draws are returned even if they fail the diagnostics. Setting `stop`
    cancels the work.
    """
    if not given.start.size:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    # Importing Numba is slow, so it waits until a fit needs it.
    from bayesepi.inference.density import compiled_model

    model = compiled_model(given.log_density, given.start.size)
    # Chains too short ever to reach the standard were asked for on purpose.
    too_short = sampling.draws * sampling.chains < 2 * LOWEST_ESS
    failures = 0
    runs = []
    first_target = given.tuning.target_accept
    targets = [first_target, *(target for target in _TARGET_ACCEPT if target > first_target)]
    shortened = max(round(given.tuning.warm_up * sampling.tune), min(sampling.tune, _SHORT_TUNE))
    all_divergences = 0
    for attempt in range(_MOST_RUNS):
        try:
            run = _run(
                model,
                given,
                stop,
                draws=sampling.draws,
                tune=sampling.tune if attempt else shortened,
                chains=sampling.chains,
                cores=min(sampling.chains, cores()),
                seed=int(rng.integers(2**63)),
                target_accept=targets[failures],
                **(low_rank_adaptation() if given.tuning.low_rank else {}),
            )
        except RuntimeError as error:
            raise InputError(
                f"The sampler could not run for {given.label}: "
                f"{str(error).splitlines()[0]}. Check that the priors allow counts of this size."
            ) from error
        runs.append(run)
        solved = _joined(runs, given)
        all_divergences += int(run["diverging"].sum())
        r_hat, ess, divergences = (value.item() for value in solved.convergence.values())
        record = {
            "discarded_runs": attempt + 1 - len(runs),
            "discarded_divergences": all_divergences
            - sum(int(one["diverging"].sum()) for one in runs),
            "target_accept": targets[failures],
        }
        if too_short or converged(r_hat, ess, divergences):
            break
        if divergences or r_hat > _STUCK_R_HAT:
            failures += 1
            runs = []
        if failures == len(targets):
            break
    return solved._replace(convergence=solved.convergence.assign(record))


def _joined(runs: list[dict[str, Array]], given: SamplerInput) -> Solved:
    """Concatenate the runs within each chain, thin to the length of one, and diagnose them."""
    concatenated = {name: np.concatenate([run[name] for run in runs], axis=1) for name in runs[0]}
    kept = {name: values[:, :: len(runs)] for name, values in concatenated.items()}
    posterior = given.named(kept.pop("position"))
    # Thinning must not hide a divergence.
    kept["diverging"] = np.asarray(
        concatenated["diverging"].reshape(*kept["lp"].shape, -1).any(axis=-1)
    )
    dims = ("chain", "draw")
    stats = xr.Dataset({k: (dims, v) for k, v in kept.items()}, {k: posterior[k] for k in dims})
    r_hat, ess = worst_r_hat_and_ess(posterior.drop_vars(given.unjudged))
    diagnostics = {"r_hat": r_hat, "ess_bulk": ess, "divergences": int(kept["diverging"].sum())}
    return Solved(posterior, stats, xr.Dataset(diagnostics))
