"""The sum of a fit's effects in log transmission, and the parameters that it needs.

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
    """Return the default priors of all the effects' scalar parameters. Names must be unique."""
    priors: dict[str, Setting] = {}
    for effect in effects:
        effect_priors = effect.default_priors()
        for name in priors.keys() & effect_priors:
            raise InputError(
                f"Two effects have a parameter called {name}. Give each kind of effect once, and "
                "each measure and covariate a name of its own."
            )
        priors |= effect_priors
    return priors


class EffectSum:
    """The sum of a fit's effects, for its regions and the `walk.days` days up to `last_date`.

    `bool` of it is False if there are no effects.

    Attributes
    ----------
    settings
        Each scalar parameter's prior or fixed number. The user's `priors` replace the defaults.
    deviations
        The random effects, which have an entry for each region or week.
    frame
        The fitted regions and days.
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
            name: declared for effect in effects for name, declared in effect.deviations().items()
        }
        first_date = last_date - np.timedelta64(walk.days - 1, "D")
        self.frame = Frame(tuple(regions), first_date, walk.days, walk, self.settings)

    def __bool__(self) -> bool:
        return bool(self.effects)

    @cached_property
    def scales(self) -> list[str]:
        """The names of the random effects' sds. They enter the prior only, and not the means."""
        return list(dict.fromkeys(declared.sd for declared in self.deviations.values()))

    @property
    def multimodal(self) -> list[str]:
        """The parameters, such as lags, that may have several modes and so need several starts."""
        return [name for effect in self.effects for name in effect.multimodal]

    def declare(self, parameters: Parameters) -> None:
        """Add the effects' parameters to `parameters`, but for scalars that are there already."""
        for name, setting in self.settings.items():
            if name not in parameters.dims:
                parameters.add(name, setting)
        for name, (sd, dims) in self.deviations.items():
            if "step" in dims:
                parameters.coords["step"] = range(self.frame.walk.steps)
            parameters.add_normal(name, sd, dims)

    def shaped(self, p: Values, dims: Mapping[str, tuple[str, ...]]) -> dict[str, Tensor]:
        """Give each parameter that `dims` names the shape (…, region or 1, entry or 1)."""
        new_axes = {
            (): (None, None),
            ("region",): (slice(None), None),
            ("step",): (None, slice(None)),
        }
        return {name: p[name][(..., *new_axes.get(dims[name], ()))] for name in dims if name in p}

    def stacked_draws(
        self, by_region: Sequence[Draws], more: Sequence[str] = ()
    ) -> dict[str, Array]:
        """Stack each region's draws into arrays of shape (draw, region or 1, entry or 1).

        The result has the effects' parameters, and any scalars that `more` names.
        """
        first = by_region[0]
        p = {name: first[name][:, None, None] for name in (*self.settings, *more) if name in first}
        count = len(next(iter(p.values()), ()))
        for name, (_, dims) in self.deviations.items():
            # Deviations whose sd is fixed at zero are not drawn.
            zeros = np.zeros((count, self.frame.walk.steps if "step" in dims else 1))
            sources = by_region if "region" in dims else [first]
            p[name] = np.stack(
                [draws.get(name, zeros).reshape(count, -1) for draws in sources], axis=1
            )
        return p

    def log_factor(
        self, p: Values, xp: Algebra, frame: Frame | None = None, scenario: Scenario | None = None
    ) -> Tensor:
        """Return Σ effect.log_factor, by default on the fitted days. Shape (…, region or 1, day).

        A scenario adds its own term, and while it lasts subtracts the measures that it undoes.
        """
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
        """Return `log_factor` for posterior draws, on `days` days from the first fitted one.

        What is unknown after the data, such as a walk's steps, is drawn from the random streams of
        `seed` and `label`. The shape is (draw, region or 1, day).
        """
        frame = replace(self.frame, regions=tuple(regions or self.frame.regions), days=days)

        def rng_of(*labels: str) -> np.random.Generator:
            return stream(seed, label, *labels)

        if days > self.frame.days:
            for effect in self.effects:
                p = {**p, **effect.ahead(p, frame, rng_of)}
        return np.asarray(self.log_factor(p, NUMPY, frame, scenario))
