"""NUTS through nutpie: compile a graph once, then swap each problem's data into it."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.inference.compat import arviz, group_of, low_rank_adaptation
from bayesepi.inference.convergence import LOWEST_ESS, converged, worst
from bayesepi.inference.density import CompiledDensity
from bayesepi.inference.threads import cores
from bayesepi.models.base import Density, Problem
from bayesepi.models.packing import pack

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
class Sampling:
    """How long to sample."""

    draws: int = 1000
    tune: int = 300
    chains: int = 4

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("tune", 50), ("chains", 2)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) <= 100_000:
                raise InputError(f"{name} is {value!r}, but must be from {least} to 100,000.")


@dataclass(frozen=True)
class Trace:
    """One problem's draws, and the worst of their diagnostics."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    r_hat: float
    ess: float
    divergences: int


class _Compiled:
    def __init__(self, model: Any, problem: Problem) -> None:
        import nutpie
        import pytensor

        self.model = model
        self.lock = threading.Lock()
        free = {variable.name for variable in model.free_RVs}
        self.starts = {
            name: pytensor.shared(np.asarray(value, dtype=float))
            for name, value in problem.start.items()
            if name in free
        }
        self.kept = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        model.check_bounds = False
        # A starting point is found once a run: not worth a C compiler's time. Fast maths
        # rounds differently in fresh and in cached code, so one seed would give two answers.
        flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", numba__fastmath=False)
        with flags:
            self.sampler = nutpie.compile_pymc_model(
                model, initial_points=self.starts, jitter_rvs=set()
            )
        functions = (self.sampler.logp_func, self.sampler.expand_func)
        self.inputs = {shared.name for function in functions for shared in function.get_shared()}

    def prepared(self, problem: Problem) -> tuple[Any, Array]:
        """nutpie's model of a problem, and its starting point."""
        packed = {group: pack(arrays) for group, arrays in problem.data.items()}
        with self.lock:
            # nutpie finds its starting point from the graph itself, not from `with_data`.
            for name, value in packed.items():
                self.model[name].set_value(value)
            for name, shared in self.starts.items():
                shared.set_value(np.asarray(problem.start[name], dtype=float))
            start = self.sampler.initial_point_func(0)
        return self.sampler.with_data(
            **{k: v for k, v in packed.items() if k in self.inputs}
        ), start


_Sampler: TypeAlias = _Compiled | CompiledDensity


def _run(compiled: _Sampler, problem: Problem, stop: threading.Event, **settings: Any) -> Any:
    import nutpie

    model, start = compiled.prepared(problem)

    def jittered(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        return np.asarray(start + rng.uniform(-problem.jitter, problem.jitter, start.size))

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


_compiled: dict[Hashable, _Sampler] = {}
# PyTensor's settings are global, so only one graph is built at a time.
_compiling = threading.Lock()


def _compiled_for(problem: Problem, build: Callable[[], Any], stop: threading.Event) -> _Sampler:
    if problem.structure not in _compiled:
        with _compiling:
            if stop.is_set():
                raise CancelledError
            if problem.structure not in _compiled:
                arviz()
                built = build()
                kind = CompiledDensity if isinstance(built, Density) else _Compiled
                _compiled[problem.structure] = kind(built, problem)
    return _compiled[problem.structure]


def sample(
    problem: Problem,
    build: Callable[[], Any],
    sampling: Sampling,
    rng: np.random.Generator,
    stop: threading.Event,
) -> Trace:
    """Sample one problem. `build` gives a PyMC model or a `Density`, if its structure is new."""
    compiled = _compiled_for(problem, build, stop)
    # Chains too short ever to reach the standard were asked for on purpose.
    hopeless = sampling.draws * sampling.chains < 2 * LOWEST_ESS
    diverged, runs = 0, []
    for _ in range(_MOST_RUNS):
        try:
            run = _run(
                compiled,
                problem,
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
                f"The sampler could not run for {', '.join(problem.regions[:3])}: "
                f"{str(error).splitlines()[0]}. Check that the priors allow counts of this size."
            ) from error
        runs.append(run)
        trace = _tidy(runs, compiled.kept, problem)
        if hopeless or converged(trace.r_hat, trace.ess, trace.divergences):
            break
        if trace.divergences or trace.r_hat > _STUCK_R_HAT:
            diverged, runs = diverged + 1, []
        if diverged == len(_TARGET_ACCEPT):
            break
    return trace


def _tidy(runs: list[Any], kept: list[str], problem: Problem) -> Trace:
    """Runs laid end to end in each chain, and thinned to the length of one."""

    def joined(group: str, names: list[str]) -> xr.Dataset:
        return xr.concat([group_of(run, group)[names].drop_attrs() for run in runs], "draw")

    def thinned(group: xr.Dataset) -> xr.Dataset:
        group = group.isel(draw=slice(None, None, len(runs)))
        return group.assign_coords(draw=np.arange(group.sizes["draw"]))

    posterior = thinned(joined("posterior", kept))
    if problem.named:
        posterior = problem.named(posterior)
    every = joined("sample_stats", list(_STATISTICS)).rename(_STATISTICS)
    # Thinning must not hide a divergence.
    diverging = every["diverging"].values.reshape(every.sizes["chain"], -1, len(runs)).any(axis=-1)
    stats = thinned(every).assign(diverging=(("chain", "draw"), diverging))
    return Trace(posterior, stats, *worst(posterior), int(diverging.sum()))
