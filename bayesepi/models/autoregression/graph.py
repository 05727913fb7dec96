"""The autoregression as a plain PyMC model. What it observes are the changes in level."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesepi.core.graph import variables
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.regression import Regression
from bayesepi.probability.algebra import symbolic


def graph_of_changes(regression: Regression) -> Any:
    """The regressions of the main signal and of its indicators."""
    with pm.Model(coords={"region": regression.parameters.coords["region"]}) as graph:
        (every,) = variables([regression.parameters])
        for prefix, panel, rows in zip(
            regression.prefixes, regression.panels, regression.rows, strict=True
        ):
            p = {name: every[prefix + name] for name in (*regression.settings, "coefficient")}
            (step, region), now = np.nonzero(rows.used), rows.now[rows.used]
            mean = terms.expected_change(p["coefficient"], rows.design[rows.used].T)
            if "shock_sd" in p:
                mean += p["shock_sd"] * every[prefix + "shock_deviation"][step] * now
            scales = regression.region_scales(every, prefix, symbolic())
            p["region_scale"] = pm.Deterministic(prefix + "region_scale", scales, dims="region")[
                region
            ]
            sigma = pt.sqrt(sum(terms.variances(now, panel.scale.mean[region], p)))
            pm.StudentT(
                prefix + "changes",
                nu=terms.TAILS,
                mu=mean,
                sigma=sigma,
                observed=rows.change[rows.used],
            )
    return graph
