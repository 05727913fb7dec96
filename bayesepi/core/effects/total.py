"""A fit's effects together: their parameters, and their sum in log transmission.

Fitting, forecasting and scenarios all call `EffectSum.log_factor`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import DatedEffect, Deviations, Effect, Frame
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.quantities import Draws
from bayesepi.core.scenario import Scenario
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.probability.priors import Setting
from bayesepi.seeds import stream


def default_priors(effects: Sequence[Effect]) -> dict[str, Setting]:
    """The parameters of one number each, of all the effects. No two may have one name."""
    priors: dict[str, Setting] = {}
    for effect in effects:
        for name in priors.keys() & (own := effect.default_priors()):
            raise InputError(
                f"Two effects have a parameter called {name}. Give each kind of effect once, and "
                "each measure and covariate a name of its own."
            )
        priors |= own
    return priors


class EffectSum:
    """The effects on some regions, on the days of a `walk` that end on `last_date`.

    The user's `priors` replace the defaults.
    """

    def __init__(
        self,
        effects: Sequence[Effect],
        regions: Sequence[str],
        last_date: Any,
        walk: WeeklyWalk,
        priors: Mapping[str, Setting],
    ) -> None:
        self.effects = effects
        self.settings = {k: priors.get(k, v) for k, v in default_priors(effects).items()}
        self.deviations: dict[str, Deviations] = {
            name: own for effect in effects for name, own in effect.deviations().items()
        }
        first_date = last_date - np.timedelta64(walk.days - 1, "D")
        self.frame = Frame(tuple(regions), first_date, walk.days, walk, self.settings)

    def __bool__(self) -> bool:
        return bool(self.effects)

    @cached_property
    def scales(self) -> list[str]:
        """The sds of the deviations, on which the means do not depend."""
        return list(dict.fromkeys(own.sd for own in self.deviations.values()))

    @property
    def multimodal(self) -> list[str]:
        """The parameters for which a search tries several starts."""
        return [name for effect in self.effects for name in effect.multimodal]

    def declare(self, parameters: Parameters) -> None:
        """Add the parameters that the family has not added itself."""
        for name, setting in self.settings.items():
            if name not in parameters.dims:
                parameters.add(name, setting)
        for name, (sd, dims) in self.deviations.items():
            if "step" in dims:
                parameters.coords["step"] = range(self.frame.walk.steps)
            parameters.add_normal(name, sd, dims)

    def shaped(self, p: Values, dims: Mapping[str, tuple[str, ...]]) -> dict[str, Tensor]:
        """The parameters in `p` that have these `dims`, each over (…, region or 1, entry)."""
        index = {(): (None, None), ("region",): (slice(None), None), ("step",): (None, slice(None))}
        return {k: p[k][(..., *index.get(dims[k], ()))] for k in dims if k in p}

    def of_draws(self, by_region: Sequence[Draws], more: Sequence[str] = ()) -> dict[str, Array]:
        """The effects' parameters and `more` scalars, each over (draw, region or 1, entry)."""
        first = by_region[0]
        p = {name: first[name][:, None, None] for name in (*self.settings, *more) if name in first}
        count = len(next(iter(p.values()), ()))
        for name, (_, dims) in self.deviations.items():
            # Deviations whose sd is fixed at zero are not drawn.
            none = np.zeros((count, self.frame.walk.steps if "step" in dims else 1))
            each = by_region if "region" in dims else [first]
            p[name] = np.stack([one.get(name, none).reshape(count, -1) for one in each], axis=1)
        return p

    def log_factor(
        self, p: Values, xp: Algebra, frame: Frame | None = None, scenario: Scenario | None = None
    ) -> Tensor:
        """Over (…, region or 1, day): by default on the fitted days, and with no scenario."""
        frame = frame or self.frame
        total = np.zeros((1, frame.days))
        for effect in (*self.effects, *filter(None, [scenario])):
            total = total + effect.log_factor(p, frame, xp)
        if scenario is not None:
            for effect in (one for one in self.effects if isinstance(one, DatedEffect)):
                for name in (one for one in scenario.without if one in effect.first_dates):
                    total = total - effect.part(name, p, frame, xp) * scenario.during(frame)
        return total

    def on_days(
        self,
        p: Mapping[str, Array],
        days: int,
        seed: int = 0,
        scenario: Scenario | None = None,
        regions: Sequence[str] | None = None,
        label: str = "effects",
    ) -> Array:
        """`log_factor` of draws on so many days, with the future drawn by a forecast's seed."""
        frame = replace(self.frame, regions=tuple(regions or self.frame.regions), days=days)

        def rng_of(*labels: str) -> np.random.Generator:
            return stream(seed, label, *labels)

        for effect in self.effects if days > self.frame.days else ():
            p = {**p, **effect.ahead(p, frame, rng_of)}
        return np.asarray(self.log_factor(p, NUMPY, frame, scenario))
