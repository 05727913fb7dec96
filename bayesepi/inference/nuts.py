"""NUTS through nutpie: compile a graph once, then swap each problem's data into it."""

import os
import threading
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.errors import InputError
from bayesepi.inference.compat import arviz, group_of
from bayesepi.inference.convergence import LOWEST_ESS, converged, worst
from bayesepi.models.base import Problem
from bayesepi.models.packing import pack

# A run that has not converged is repeated with smaller steps and longer, thinned chains.
_ATTEMPTS = ((0.9, 1), (0.97, 2), (0.995, 3))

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
    tune: int = 400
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
        # Starting points are drawn four times a run: not worth a C compiler's time. Fast maths
        # rounds differently in fresh and in cached code, so one seed would give two answers.
        flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", numba__fastmath=False)
        with warnings.catch_warnings(), flags:
            warnings.simplefilter("ignore")
            self.sampler = nutpie.compile_pymc_model(model, initial_points=self.starts)
        functions = (self.sampler.logp_func, self.sampler.expand_func)
        self.inputs = {shared.name for function in functions for shared in function.get_shared()}

    def run(self, problem: Problem, **settings: Any) -> Any:
        import nutpie

        packed = {group: pack(arrays) for group, arrays in problem.data.items()}
        with self.lock:
            # nutpie draws starting points from the graph itself, not from `with_data`.
            for name, value in packed.items():
                self.model[name].set_value(value)
            for name, shared in self.starts.items():
                shared.set_value(np.asarray(problem.start[name], dtype=float))
            data = {name: value for name, value in packed.items() if name in self.inputs}
            # Left to block, nutpie swallows Ctrl-C and returns half a trace as if it were whole.
            running = nutpie.sample(
                self.sampler.with_data(**data),
                blocking=False,
                progress_bar=False,
                save_warmup=False,
                **settings,
            )
            try:
                return running.wait()
            except KeyboardInterrupt:
                running.cancel()
                raise


_compiled: dict[Hashable, _Compiled] = {}


def sample(
    problem: Problem, build: Callable[[], Any], sampling: Sampling, rng: np.random.Generator
) -> Trace:
    """Sample one problem. `build` is called only if its structure has not been compiled yet."""
    arviz()
    if problem.structure not in _compiled:
        _compiled[problem.structure] = _Compiled(build(), problem)
    compiled = _compiled[problem.structure]
    # Chains too short ever to reach the standard were asked for on purpose.
    hopeless = sampling.draws * sampling.chains < 2 * LOWEST_ESS
    for target_accept, stretch in _ATTEMPTS:
        try:
            raw = compiled.run(
                problem,
                draws=sampling.draws * stretch,
                tune=sampling.tune * stretch,
                chains=sampling.chains,
                cores=min(sampling.chains, _cores()),
                seed=int(rng.integers(2**63)),
                target_accept=target_accept,
            )
        except RuntimeError as error:
            raise InputError(
                f"The sampler could not run for {', '.join(problem.regions[:3])}: "
                f"{str(error).splitlines()[0]}. Check that the priors allow counts of this size."
            ) from error
        trace = _tidy(raw, compiled.kept, stretch)
        if hopeless or converged(trace.r_hat, trace.ess, trace.divergences):
            break
    return trace


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _tidy(raw: Any, kept: list[str], stretch: int) -> Trace:
    def thinned(group: xr.Dataset) -> xr.Dataset:
        group = group.isel(draw=slice(None, None, stretch)).drop_attrs()
        return group.assign_coords(draw=np.arange(group.sizes["draw"]))

    posterior = thinned(group_of(raw, "posterior")[kept])
    every = group_of(raw, "sample_stats")[list(_STATISTICS)].rename(_STATISTICS)
    stats = thinned(every)
    # Thinning must not hide a divergence.
    diverging = every["diverging"].values.reshape(stats.sizes["chain"], -1, stretch).any(axis=-1)
    stats["diverging"] = (("chain", "draw"), diverging)
    return Trace(posterior, stats, *worst(posterior), int(diverging.sum()))
