"""The autoregression joined to counts: each signal's design, parameters and PyMC model."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.inference.compat import arviz
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.panel import Panel, Rows
from bayesepi.probability.algebra import Algebra, symbolic
from bayesepi.probability.parameters import STANDARD_NORMAL, Parameters, Values
from bayesepi.probability.priors import Prior, Setting


def _region_scale_prior(sd: str, p: Values, xp: Algebra) -> tuple[Tensor, Tensor]:
    """Return the mean and sd of log `region_scale`: 0, and the parameter that `sd` names."""
    return 0.0, p[sd][..., None]


class Regression:
    """The main signal's regression on its own past and its indicators', and one per indicator.

    An indicator is regressed on its own past alone. The regressions share their `settings`, which
    are priors or fixed values, but no parameter. `prefixes` tell their parameters apart.
    """

    def __init__(self, panels: Sequence[Panel], settings: Mapping[str, Setting]) -> None:
        self.panels = panels
        self.settings = settings
        self.prefixes = [terms.prefix(index) for index in range(len(panels))]

    @cached_property
    def rows(self) -> list[Rows]:
        """The design matrix and response of each signal, the main one first."""
        main, *indicators = self.panels
        return [main.rows(indicators), *(panel.rows() for panel in indicators)]

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters of all signals with their priors, each name after its signal's prefix.

        A step's shock is `shock_sd` × `shock_deviation`, which is standard Normal. The log of
        `region_scale` is Normal(0, `region_sd`).
        """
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
            if self.settings.get("region_sd"):
                conditional = partial(_region_scale_prior, prefix + "region_sd")
                parameters.add(
                    prefix + "region_scale", Prior.around(1, 1), ("region",), conditional
                )
        return parameters

    def labelled(self, unknowns: Mapping[str, Array]) -> xr.Dataset:
        """Label draws over (chain, draw, …) as a Dataset. A missing `region_scale` is set to 1."""
        blocks = self.parameters.blocks
        shape = unknowns["coefficient"].shape[:2]
        draws = {name: (blocks[name].dims, values) for name, values in unknowns.items()}
        ones = (("region",), np.ones((*shape, len(self.panels[0].steady))))
        return self.parameters.labelled({k + "region_scale": ones for k in self.prefixes} | draws)

    def prior_draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Draw `count` sets of parameters from the prior, as one chain."""
        return self.labelled({k: v[None] for k, v in self.parameters.draw(count, rng).items()})

    def graph(self) -> Any:
        """Build the PyMC model. It observes the `changes` in level, from which `counts` follow."""
        arviz()
        import pymc as pm
        import pytensor.tensor as pt

        from bayesepi.core.variables import variables

        with pm.Model(coords={"region": self.parameters.coords["region"]}) as graph:
            (random_variables,) = variables([self.parameters])
            for prefix, panel, rows in zip(self.prefixes, self.panels, self.rows, strict=True):
                p = {
                    name: random_variables[prefix + name]
                    for name in (*self.settings, "coefficient")
                }
                # By region and then by step, as a fit's reports are.
                region, step = np.nonzero(rows.used.T)
                now = rows.now[step, region]
                scale = panel.scale.mean[region]
                mean = terms.expected_change(p["coefficient"], rows.design[step, region].T)
                if "shock_sd" in p:
                    mean += p["shock_sd"] * random_variables[prefix + "shock_deviation"][step] * now
                if has_scales := prefix + "region_scale" in random_variables:
                    log_scales = pt.log(random_variables[prefix + "region_scale"])
                    pm.Deterministic(
                        prefix + "region_deviation", log_scales / p["region_sd"], dims="region"
                    )
                p["region_scale"] = (
                    random_variables[prefix + "region_scale"][region] if has_scales else 1.0
                )
                graph.add_coord(report := prefix + "report", range(step.size))
                changes = pm.StudentT(
                    prefix + "changes",
                    nu=terms.NU,
                    mu=mean,
                    sigma=pt.sqrt(sum(terms.variances(now, scale, p))),
                    observed=rows.change[step, region],
                    dims=report,
                )
                # Not a Deterministic, which every draw of the posterior would repeat.
                counts = pt.round(terms.to_count((now + changes)[:, None], scale, symbolic())[:, 0])
                counts.name = prefix + "counts"
                graph.add_named_variable(counts, (report,))
        return graph
