"""Sampling a PyMC model with `pymc.sample`, and evaluating its expressions at the draws.

The draws get the same diagnostics as those of the default engine. `graph` is a `pymc.Model`.
"""

import logging
import multiprocessing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import InputError, listing
from bayesepi.inference.compat import arviz, pymc_log_level
from bayesepi.inference.convergence import worst_r_hat_and_ess
from bayesepi.inference.nuts import STATISTICS
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import cores

_TARGET_ACCEPT = 0.9
# For partial pooling. The counts fix each region's value, so where the sd between regions is large,
# the non-centred posterior is a thin ridge that longer steps would leave.
_POOLED_TARGET_ACCEPT = 0.99
_DRAWS_AT_ONCE = 250
# Arguments of `pymc.sample` that a fit decides, and what to do instead.
_RESERVED_ARGUMENTS = {
    "model": "Give the model as the second argument.",
    "random_seed": "Give seed.",
    "var_names": "A fit keeps every variable.",
    "return_inferencedata": "A fit has its own idata.",
    "idata_kwargs": "A fit has its own idata.",
    "discard_tuned_samples": "A fit keeps no tuning steps.",
    "trace": "A fit holds its draws in memory.",
}
_SAMPLE_DIMS = ("chain", "draw")


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments that would keep `pymc.sample` from giving what a fit needs."""
    for name in arguments.keys() & _RESERVED_ARGUMENTS.keys():
        raise InputError(f"{name} is not passed on to pymc.sample. {_RESERVED_ARGUMENTS[name]}")


def _settings(sampling: Sampling, rng: np.random.Generator, pooled: bool) -> dict[str, Any]:
    """The arguments of `pymc.sample`: the fit's defaults, overridden by the user's."""
    # A worker of a backtest may not start processes of its own.
    may_fork = not multiprocessing.current_process().daemon
    settings: dict[str, Any] = {
        "draws": sampling.draws,
        "tune": sampling.tune,
        "chains": sampling.chains,
        "cores": min(sampling.chains, cores()) if may_fork else 1,
        "random_seed": int(rng.integers(2**30)),
        "progressbar": sampling.progress,
        "compute_convergence_checks": False,
    }
    if not sampling.arguments.keys() & {"step", "nuts", "nuts_sampler_kwargs"}:
        settings["target_accept"] = _POOLED_TARGET_ACCEPT if pooled else _TARGET_ACCEPT
    return settings | dict(sampling.arguments)


def sample(
    graph: Any,
    sampling: Sampling,
    rng: np.random.Generator,
    start: Mapping[str, Array],
    *,
    pooled: bool = False,
) -> Solved:
    """Sample the model's free variables, with chains that begin near any values in `start`.

    `pooled` says that some have a non-centred hierarchical prior, which needs shorter steps. The
    user's `initvals` override `start`: by name if they are a mapping, and wholly if a list.
    """
    arviz()
    import pymc as pm

    if not (names := [unknown.name for unknown in graph.free_RVs]):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    settings = _settings(sampling, rng, pooled)
    given = settings.get("initvals") or {}
    if isinstance(given, Mapping):
        settings["initvals"] = {k: v for k, v in start.items() if k in names} | dict(given)
    try:
        # A fit's warnings say what matters of PyMC's own account.
        with pymc_log_level(logging.CRITICAL):
            trace = pm.sample(model=graph, var_names=names, **settings)
    except pm.exceptions.SamplingError as error:
        raise InputError(f"PyMC could not sample the model. {error}") from error
    except (TypeError, ValueError) as error:
        if not sampling.arguments:
            raise
        raise InputError(
            f"pymc.sample failed with the arguments {listing(sampling.arguments)}: {error}"
        ) from error
    posterior = labelled(graph, {name: trace["posterior"][name].values for name in names})
    stats = _statistics(trace["sample_stats"], posterior)
    r_hat, ess = worst_r_hat_and_ess(posterior)
    diagnostics = {"r_hat": r_hat, "ess_bulk": ess, "divergences": int(stats["diverging"].sum())}
    sampler = trace["sample_stats"].attrs.get("inference_library", "pymc")
    return Solved(
        posterior, stats, xr.Dataset(diagnostics | {"tune": sampling.tune, "sampler": sampler})
    )


def _statistics(recorded: Any, posterior: xr.Dataset) -> xr.Dataset:
    """NUTS's statistics by draw. Other step methods, or several at once, give only `diverging`."""
    found = {}
    for nutpie_name, (arviz_name, _) in STATISTICS.items():
        name = arviz_name if arviz_name in recorded.data_vars else nutpie_name
        if name in recorded.data_vars and recorded[name].ndim == len(_SAMPLE_DIMS):
            found[arviz_name] = (_SAMPLE_DIMS, recorded[name].values)
    if len(found) < len(STATISTICS):
        none = np.zeros([posterior.sizes[dim] for dim in _SAMPLE_DIMS], bool)
        found = {"diverging": found.get("diverging", (_SAMPLE_DIMS, none))}
    return xr.Dataset(found, {dim: posterior[dim] for dim in _SAMPLE_DIMS})


def labelled(
    graph: Any, draws: Mapping[str, Array], like: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Make a Dataset of draws over (chain, draw, …), with the model's dimensions and labels.

    `like` maps a name to the model variable whose dimensions it takes, if not its own.
    """
    variables = {}
    for name, values in draws.items():
        source = (like or {}).get(name, name)
        dims = graph.named_vars_to_dims.get(source) or ()
        if len(dims) != values.ndim - len(_SAMPLE_DIMS):
            dims = [None] * (values.ndim - len(_SAMPLE_DIMS))
        named = [dim or f"{name}_dim_{at}" for at, dim in enumerate(dims)]
        variables[name] = ((*_SAMPLE_DIMS, *named), values)
    found = xr.Dataset(variables)
    labels = {dim: graph.coords.get(dim) or range(size) for dim, size in found.sizes.items()}
    return found.assign_coords({dim: pd.Index(list(own)).to_numpy() for dim, own in labels.items()})


def evaluated(graph: Any, outputs: Sequence[Any], posterior: xr.Dataset) -> list[Array]:
    """Evaluate expressions of the model's free variables at every draw: (chain, draw, …)."""
    shape = tuple(posterior.sizes[dim] for dim in _SAMPLE_DIMS)
    unknowns = []
    for variable in graph.free_RVs:
        draws = posterior[variable.name].values.astype(variable.dtype)
        unknowns.append(draws.reshape(-1, *draws.shape[len(_SAMPLE_DIMS) :]))
    try:
        found = _in_batches(graph, outputs, unknowns)
    except Exception:
        # A user's operation may have no vectorised form, and each fails in a way of its own.
        found = _draw_by_draw(graph, outputs, unknowns)
    return [values.reshape(*shape, *values.shape[1:]) for values in found]


def _in_batches(graph: Any, outputs: Sequence[Any], unknowns: Sequence[Array]) -> list[Array]:
    """Evaluate the outputs with NumPy on many draws at once, sparing half a minute's compiling."""
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph

    inputs = [pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in graph.free_RVs]
    given = {one: graph.rvs_to_values[one] for one in graph.observed_RVs}
    batched = vectorize_graph(list(outputs), given | dict(zip(graph.free_RVs, inputs, strict=True)))
    mode = pytensor.compile.Mode("py", None)
    function = pytensor.function(inputs, batched, mode=mode, on_unused_input="ignore")
    batches = []
    for first in range(0, len(unknowns[0]), _DRAWS_AT_ONCE):
        batch = [draws[first : first + _DRAWS_AT_ONCE] for draws in unknowns]
        with np.errstate(all="ignore"):
            values = function(*batch)
        # What depends on no unknown comes back once.
        batches.append(
            [
                np.broadcast_to(one, (len(batch[0]), *one.shape[one.ndim - output.ndim :]))
                for one, output in zip(values, outputs, strict=True)
            ]
        )
    return list(map(np.concatenate, zip(*batches, strict=True)))


def _draw_by_draw(graph: Any, outputs: Sequence[Any], unknowns: Sequence[Array]) -> list[Array]:
    """Evaluate the outputs with a compiled function, one draw at a time."""
    function = graph.compile_fn(
        list(outputs), inputs=graph.free_RVs, point_fn=False, on_unused_input="ignore"
    )
    each = [function(*map(np.asarray, draw)) for draw in zip(*unknowns, strict=True)]
    return list(map(np.array, zip(*each, strict=True)))
