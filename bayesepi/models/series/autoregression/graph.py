"""The autoregression as a plain PyMC model. What it observes are the changes in level."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesepi.models.series.autoregression import terms, walk
from bayesepi.models.series.autoregression.base import Autoregression


def whole_graph(model: Autoregression, counts: xr.Dataset) -> Any:
    """The regressions of the main signal and of its indicators, which share no parameter."""
    every = model.panels(counts)
    regions = list(every[0].steady)
    with pm.Model(coords={"region": regions, "step": every[0].dates[1:]}) as graph:
        for index, panel in enumerate(every):
            rows, named = panel.rows([] if index else every[1:]), walk.prefix(index).__add__
            graph.add_coord(named("term"), rows.names)
            p = {
                name: pm.LogNormal(named(name), *prior.values)
                for name, prior in model.priors_for(len(regions)).items()
            }
            step, region = np.nonzero(rows.used)
            now, scales = rows.now[rows.used], pt.ones(len(regions))
            coefficients = pm.Normal(named("coefficient"), 0, rows.prior_sd, dims=named("term"))
            mean = pt.dot(rows.design[rows.used], coefficients)
            if "shock_sd" in p:
                shocks = pm.Normal(named("shock_deviation"), dims="step")
                mean += p["shock_sd"] * shocks[step] * now
                scales = pt.exp(
                    p["region_sd"] * pm.Normal(named("region_deviation"), dims="region")
                )
            scales = pm.Deterministic(named("region_scale"), scales, dims="region")
            parts = terms.variances(
                now, panel.scale.mean[region], p | {"region_scale": scales[region]}
            )
            pm.StudentT(
                named("changes"),
                nu=terms.TAILS,
                mu=mean,
                sigma=pt.sqrt(sum(parts)),
                observed=rows.change[rows.used],
            )
    return graph
