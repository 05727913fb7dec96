"""What a PyMC model remembers of how it was built, so that `fit` can take it back."""

import sys
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import fingerprint

# `pymc.do` and `pymc.observe` make a new model, which keeps the coordinates and no attribute.
_COORDINATE = "built_by"


@dataclass(frozen=True, eq=False)
class Origin:
    """The settled `model`, the counts that it was built from, and its variables as built.

    Attributes
    ----------
    signals, fingerprint
        The names of the counts' signals, the main one first, and a SHA-256 of the counts.
    horizon
        The number of periods past the counts that the PyMC model covers.
    unknowns, deterministics, potentials
        The names of its free variables, deterministics and potentials.
    observed
        The data of each observed variable.
    """

    model: Any
    signals: tuple[str, ...]
    fingerprint: str
    horizon: int
    unknowns: tuple[str, ...]
    deterministics: tuple[str, ...]
    potentials: tuple[str, ...]
    observed: dict[str, Array]


class _Label(str):
    """A string that carries an `Origin`, as the only label of a coordinate that nothing uses."""

    origin: Origin


def observed_data(graph: Any) -> dict[str, Array | None]:
    """Return each observed variable's data by name, or None where the data are not constant."""
    values = {variable.name: graph.rvs_to_values[variable] for variable in graph.observed_RVs}
    return {name: getattr(value, "data", None) for name, value in values.items()}


def with_origin(graph: Any, model: Any, counts: xr.Dataset, horizon: int) -> Any:
    """Attach an `Origin` to a PyMC model that has just been built, and return that model."""
    label = _Label("bayesepi")
    label.origin = Origin(
        model=model,
        signals=tuple(map(str, counts.data_vars)),
        fingerprint=fingerprint(counts),
        horizon=horizon,
        unknowns=tuple(variable.name for variable in graph.free_RVs),
        deterministics=tuple(variable.name for variable in graph.deterministics),
        potentials=tuple(variable.name for variable in graph.potentials),
        observed={k: data for k, data in observed_data(graph).items() if data is not None},
    )
    graph.add_coord(_COORDINATE, (label,))
    return graph


def is_pymc_model(given: Any) -> bool:
    """Whether something is a `pymc.Model`, found without importing PyMC."""
    return "pymc" in sys.modules and isinstance(given, sys.modules["pymc"].Model)


def origin_of_graph(graph: Any) -> Origin | None:
    """The `Origin` of a PyMC model that comes from `build`, however it has been changed."""
    (label,) = graph.coords.get(_COORDINATE) or [None]
    return label.origin if isinstance(label, _Label) else None
