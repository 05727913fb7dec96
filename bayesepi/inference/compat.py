"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields
from typing import Any

import xarray as xr


def arviz() -> Any:
    """ArviZ, imported without version 0's notice about version 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz as az
        except FileNotFoundError:
            # Processes that start together race to write the date of that notice.
            import arviz as az
    return az


@contextmanager
def pymc_log_level(level: int) -> Iterator[None]:
    """A context in which PyMC logs nothing below this level."""
    logger = logging.getLogger("pymc")
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)


def ancestors(variables: Any) -> Any:
    """Return every PyTensor variable on which `variables` depend, themselves included."""
    try:
        from pytensor.graph.traversal import ancestors
    except ImportError:
        from pytensor.graph.basic import ancestors
    return ancestors(variables)


def low_rank_adaptation() -> dict[str, Any]:
    """Return the argument that makes nutpie adapt its mass matrix to correlations."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Wrap groups as an InferenceData for ArviZ 0, or as a DataTree for ArviZ 1."""
    az = arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def power_scaling(draws: xr.Dataset, log_density: xr.DataArray) -> dict[str, float]:
    """Power-scaling sensitivity of each variable to a log density over (chain, draw).

    It measures how far the posterior moves when that density is raised to a power near 1.
    """
    az = arviz()
    groups = inference_data({"posterior": draws, "log_prior": log_density.to_dataset(name="all")})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if az.__version__.startswith("0."):
            found = az.psens(groups, component="prior")
        else:
            found = az.psense(groups, group="prior")
    # For a single variable, ArviZ 0 gives no Dataset.
    found = found.to_dataset() if isinstance(found, xr.DataArray) else found
    return {str(name): float(found[name]) for name in draws.data_vars}


def nutpie_model(density: Any, copy: Any, buffer: Any, name: str, size: int) -> Any:
    """Build nutpie's model of one vector, from C functions that are already compiled.

    `density` gives the log density and gradient, `copy` copies out a draw, and both get `buffer`.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    given = {
        "compiled_logp_func": density,
        "compiled_expand_func": copy,
        "user_data": buffer,
        "n_expanded": size,
        "shape_info": ([name], [slice(0, size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {name: (size,)},
        "_coords": {"unconstrained_parameter": [f"{name}_{index}" for index in range(size)]},
    }
    # The other fields serve `with_data`, and differ between releases.
    unused = [
        field.name
        for field in fields(CompiledPyMCModel)
        if field.default is MISSING and field.default_factory is MISSING
    ]
    return CompiledPyMCModel(**dict.fromkeys(unused) | given)
