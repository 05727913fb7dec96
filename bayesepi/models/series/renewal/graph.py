"""The renewal model in PyTensor: as a plain PyMC model, and as the density that NUTS moves in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.models.algebra import symbolic
from bayesepi.models.series.renewal.base import Renewal
from bayesepi.models.series.renewal.window import ERRORS, Layout, means, noise, scaled, windows
from bayesepi.solvers import renewal, whitening
from bayesepi.solvers.op import Renew, Whiten


def _means(layout: Layout, p: Mapping[str, Tensor], data: Mapping[str, Tensor]) -> Tensor:
    def renew(values: Tensor) -> Tensor:
        return Renew(renewal.source())(values, data["generation"])[0]

    return means(layout.daily(p, data, symbolic(), renew)[1], data, symbolic())


def log_posterior(layout: Layout, position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """The log density, but for a constant, of the whitened vector and then the scales' scores."""
    xp, size, scores = symbolic(), layout.size, position[layout.size :]
    log_sd, errors = scaled(scores, data, len(layout.signals), xp)
    precision = xp.exp(-2 * log_sd)
    values = pt.concatenate([position[:size], precision])
    step = Whiten(whitening.source())(values, data["whitening"])[0]
    vector = data["mode"] + step[:size]
    mean = _means(layout, layout.split(vector), data)
    counts = ERRORS.log_kernel(data["reported"], mean, data["periods"], errors, xp).sum()
    squares = (precision * (vector - data["centre"]) ** 2).sum() + (scores**2).sum()
    return counts - 0.5 * squares - log_sd.sum() + step[size]


def whole_graph(model: Renewal, counts: xr.Dataset) -> Any:
    """One model of all regions, which share nothing."""
    import pymc as pm

    every = windows(model, counts)
    layout = every[0].layout
    coords = {"region": [own.region for own in every], "step": range(layout.knots - 1)}
    with pm.Model(coords=coords | ({"contrast": range(6)} if layout.weekday else {})) as graph:
        p = {
            name: pm.LogNormal(
                name, *np.array([own.priors[name].values for own in every]).T, dims="region"
            )
            for name in every[0].priors
        }
        blocks = {
            name: pm.Normal(
                name,
                0,
                p[layout.spreads[name]][:, None],
                dims=("region", "step" if "steps" in name else "contrast"),
            )
            if name in layout.spreads
            else pt.log(p[name])[:, None]
            for name in layout.blocks
        }
        dispersions = pt.stack([p[f"dispersion{own}"] for own in layout.suffixes], axis=1)
        reports, each = [own.reports(layout.days) for own in every], []
        for at, own in enumerate(reports):
            data = own | layout.fitted_matrices | {"generation": layout.generation}
            mean = _means(layout, {name: block[at] for name, block in blocks.items()}, data)
            each.append(ERRORS.arguments(mean, own["periods"], noise(dispersions[at], own)))
        arguments = {name: pt.concatenate([own[name] for own in each]) for name in each[0]}
        pm.NegativeBinomial(
            "counts", **arguments, observed=np.concatenate([own["reported"] for own in reports])
        )
    return graph
