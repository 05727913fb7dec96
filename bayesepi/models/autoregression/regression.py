"""The autoregression joined to counts: a regression for each signal, and its parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.inference.compat import arviz
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.panel import Panel, Rows
from bayesepi.probability.algebra import NUMPY, Algebra, symbolic
from bayesepi.probability.parameters import STANDARD_NORMAL, Parameters, Values
from bayesepi.probability.priors import Prior, Setting


class Regression:
    """The main signal's, on its own past and its indicators', and then each indicator's own.

    They share their `settings`, but no parameter.
    """

    def __init__(self, panels: Sequence[Panel], settings: Mapping[str, Setting]) -> None:
        self.panels, self.settings = panels, settings
        self.prefixes = [terms.prefix(index) for index in range(len(panels))]

    @cached_property
    def rows(self) -> list[Rows]:
        """Each signal's."""
        main, *indicators = self.panels
        return [main.rows(indicators), *(panel.rows() for panel in indicators)]

    @cached_property
    def parameters(self) -> Parameters:
        """Every signal's, by its prefix."""
        main = self.panels[0]
        regions = np.array(list(main.steady), dtype=object)
        parameters = Parameters(region=regions, step=main.dates[1:])
        for prefix, rows in zip(self.prefixes, self.rows, strict=True):
            parameters.coords[prefix + "term"] = rows.names
            for name, setting in self.settings.items():
                parameters.add(prefix + name, setting)
            priors = [Prior("Normal", mu=0, sigma=sd) for sd in rows.prior_sd]
            parameters.add(prefix + "coefficient", priors, (prefix + "term",))
            if "shock_sd" in self.settings:
                parameters.add(prefix + "shock_deviation", STANDARD_NORMAL, ("step",))
                parameters.add(prefix + "region_deviation", STANDARD_NORMAL, ("region",))
        return parameters

    def region_scales(self, p: Values, prefix: str, xp: Algebra) -> Tensor:
        """Each region's noise, as a multiple of the usual."""
        if "region_sd" not in self.settings:
            return 1 + 0 * p[prefix + "coefficient"][..., :1] + np.zeros(len(self.panels[0].steady))
        return xp.exp(p[prefix + "region_sd"][..., None] * p[prefix + "region_deviation"])

    def prior_draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """So many, as one chain."""
        parameters = self.parameters
        p = {name: values[None] for name, values in parameters.draw(count, rng).items()}
        draws = {name: (parameters.blocks[name].dims, values) for name, values in p.items()}
        for prefix in self.prefixes:
            scales = self.region_scales(parameters.fixed | p, prefix, NUMPY)
            draws[prefix + "region_scale"] = (("region",), scales)
        return parameters.labelled(draws)

    def graph(self) -> Any:
        """A plain PyMC model. What it observes are the changes in level."""
        arviz()
        import pymc as pm
        import pytensor.tensor as pt

        from bayesepi.core.graph import variables

        with pm.Model(coords={"region": self.parameters.coords["region"]}) as graph:
            (every,) = variables([self.parameters])
            for prefix, panel, rows in zip(self.prefixes, self.panels, self.rows, strict=True):
                p = {name: every[prefix + name] for name in (*self.settings, "coefficient")}
                (step, region), now = np.nonzero(rows.used), rows.now[rows.used]
                mean = terms.expected_change(p["coefficient"], rows.design[rows.used].T)
                if "shock_sd" in p:
                    mean += p["shock_sd"] * every[prefix + "shock_deviation"][step] * now
                scales = self.region_scales(every, prefix, symbolic())
                scales = pm.Deterministic(prefix + "region_scale", scales, dims="region")
                p["region_scale"] = scales[region]
                sigma = pt.sqrt(sum(terms.variances(now, panel.scale.mean[region], p)))
                seen = rows.change[rows.used]
                pm.StudentT(prefix + "changes", nu=terms.TAILS, mu=mean, sigma=sigma, observed=seen)
        return graph
