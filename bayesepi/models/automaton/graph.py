"""The mean-field automaton as a plain PyMC model, with a variable for each parameter."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.automaton.coordinates import SPREAD_OF
from bayesepi.models.automaton.likelihood import expected
from bayesepi.models.automaton.problem import VECTOR_DIMS, coordinates_of, observed_data
from bayesepi.models.automaton.window import Window


def whole_graph(model: CASUIR, counts: xr.Dataset) -> Any:
    """One model of all regions. With `local`, each count's mean depends on the earlier ones."""
    window = Window(model, counts)
    coordinates = coordinates_of(window)
    labels = {"change": window.change_dates, "contrast": range(6)}
    used = [dim for name in coordinates.vectors for dim in VECTOR_DIMS[name]]
    with pm.Model(coords={dim: labels[dim] for dim in used}) as graph:
        p = {name: pt.as_tensor(np.float64(value)) for name, value in coordinates.fixed.items()}
        for name, prior in coordinates.priors.items():
            p[name] = getattr(pm, prior.family)(name, **prior.parameters)
        for name in coordinates.vectors:
            p[name] = pm.Normal(name, 0, p[SPREAD_OF[name]], dims=VECTOR_DIMS[name])
        data = {name: pt.as_tensor(own) for name, own in observed_data(window).items()}
        present = np.flatnonzero(window.present)
        mean = expected(window, p, data).ravel()[present]
        periods = (window.ends - window.starts).ravel()[present] / window.period
        getattr(pm, type(model.errors).__name__)(
            "counts",
            **model.errors.arguments(mean, periods, p),
            observed=window.figures.ravel()[present],
        )
    return graph
