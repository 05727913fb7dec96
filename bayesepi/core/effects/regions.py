"""Lasting differences in transmission between regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.effects.effect import Deviations, Effect, Factor, Frame
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting


@dataclass(frozen=True)
class RegionEffects(Effect):
    """Each region's log transmission differs by u[region] ~ Normal(0, `region_sd`).

    Examples
    --------
    >>> list(be.effects.RegionEffects().default_priors())
    ['region_sd']
    """

    kind = "regions"

    def default_priors(self) -> dict[str, Setting]:
        return {"region_sd": Prior.around(0.1, 1)}

    def deviations(self) -> dict[str, Deviations]:
        return {"region_deviation": Deviations("region_sd", ("region",))}

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        return p["region_deviation"] * np.ones(frame.days)

    def factors(self, p: Values, frame: Frame) -> list[Factor]:
        by_region = p["region_deviation"][..., 0].T
        return [Factor("region", *pair) for pair in zip(by_region, frame.regions, strict=True)]

    @property
    def meanings(self) -> dict[str, str]:
        return {"region_sd": "how far regions differ in log transmission, throughout"}

    def assumptions(self, last_date: Any) -> list[str]:
        return ["Each region's transmission differs from the others' by a lasting factor."]
