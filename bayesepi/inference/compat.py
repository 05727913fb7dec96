"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr


def arviz() -> Any:
    """ArviZ, imported without version 0's notice about version 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as az
    return az


def low_rank_adaptation() -> dict[str, Any]:
    """The argument that makes nutpie adapt to correlations between parameters."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def group_of(trace: Any, name: str) -> xr.Dataset:
    """One group of an InferenceData or DataTree, as a plain Dataset."""
    group = trace[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else xr.Dataset.copy(group)


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ takes."""
    az = arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
