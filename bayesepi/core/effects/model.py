"""The settings that every family with effects shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import xarray as xr

from bayesepi.core.cautions import Caution
from bayesepi.core.effects import cautions, findings, total
from bayesepi.core.effects.covariates import Covariates
from bayesepi.core.effects.effect import DatedEffect, Effect, Factor
from bayesepi.core.effects.kinds import checked_effects
from bayesepi.core.effects.measures import SPARSE, Measures
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.core.streams.model import StreamedModel
from bayesepi.counts.dataset import choose_signal, region_names
from bayesepi.counts.datasets import COVARIATE
from bayesepi.errors import InputError
from bayesepi.probability.priors import Prior, Setting

TRANSMISSION = "transmission"


@dataclass(frozen=True, kw_only=True)
class ModelWithEffects(Model):
    """A model that takes `effects`, and `priors` of their parameters. Its predictor has their sum.

    `measures` and `covariates` are short for the effects of those names, and join the others.
    """

    # What the effects multiply, in the words of the report.
    effects_act_on: ClassVar[str] = TRANSMISSION

    effects: Any = ()
    measures: Any = field(default=None, compare=False)
    covariates: Any = field(default=None, compare=False)

    def _gather_effects(self) -> None:
        """For `__post_init__`."""
        effects, pooled = list(checked_effects(self.effects)), bool(getattr(self, "pooled", False))
        for kind, given in ((Measures, self.measures), (Covariates, self.covariates)):
            if given is not None:
                effects.append(given if isinstance(given, kind) else kind(given, pooled=pooled))
        self._set(effects=tuple(effects), measures=None, covariates=None)

    def with_effect_priors(self, defaults: Mapping[str, Setting]) -> dict[str, Setting]:
        """The family's default priors, and then those of the effects."""
        own = total.default_priors(self.effects)
        for name in own.keys() & defaults.keys():
            raise InputError(f"An effect has a parameter {name}, as the model does. Rename it.")
        return {**defaults, **own}

    @property
    def positive_of_effects(self) -> list[str]:
        """The effects' parameters whose log is taken, and which so cannot be fixed at zero."""
        priors = total.default_priors(self.effects).items()
        return [k for k, v in priors if isinstance(v, Prior) and v.family == "LogNormal"]

    # Their data.

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        covariates = (one for one in self.effects if isinstance(one, Covariates))
        unread = [name for effect in covariates for name in effect.unread]
        return {**super().named_signals, **dict.fromkeys(unread, COVARIATE)}

    def _with_each(self, change: Callable[[Effect], Effect]) -> Self:
        return replace(self, effects=list(map(change, self.effects))) if self.effects else self

    def with_covariates(self, read: Callable[[str], xr.DataArray]) -> Self:
        return self._with_each(lambda x: x.with_values(read) if isinstance(x, Covariates) else x)

    def known_on(self, date: Any) -> Self:
        effects = [effect.known_on(date) for effect in self.effects]
        # A measure that is yet to come has no parameter for a prior to name.
        gone = total.default_priors(self.effects).keys() - total.default_priors(effects).keys()
        priors = {name: prior for name, prior in vars(self)["priors"].items() if name not in gone}
        changes: dict[str, Any] = {"effects": effects, "priors": priors}
        return replace(self, **changes) if effects else self

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Self:
        return self.with_covariates(lambda name: counts[choose_signal(counts, name)])

    def with_settled_effects(self, counts: xr.Dataset) -> Self:
        """The model with the effects' choices made, for the family's `settled`."""
        return self._with_each(lambda effect: effect.settled(counts))

    # Those that have dates.

    @property
    def first_dates(self) -> Mapping[str, Any]:
        dated = (effect for effect in self.effects if isinstance(effect, DatedEffect))
        return {name: date for effect in dated for name, date in effect.first_dates.items()}

    def placebo(self, name: str, days: int) -> Self:
        """The model with one of its measures or changes so many days later."""

        def moved(effect: Effect) -> Effect:
            if isinstance(effect, DatedEffect) and name in effect.first_dates:
                return effect.shifted(name, days)
            return effect

        return self._with_each(moved)

    # What results say of them.

    @property
    def additions(self) -> list[str]:
        kinds = ", ".join(effect.kind.replace("-", " ") for effect in self.effects)
        return super().additions + ([f"effects on transmission ({kinds})"] if kinds else [])

    @property
    def effect_meanings(self) -> dict[str, str]:
        """A few words on each of the effects' parameters."""
        return {name: text for effect in self.effects for name, text in effect.meanings.items()}

    def effect_notices(self, counts: xr.Dataset) -> list[str]:
        """What a user should know of how the effects meet these counts."""
        span = self.fitted_from(counts), counts.indexes["date"][-1]
        settled = self.with_settled_effects(counts).effects
        return [text for one in settled for text in one.notices(region_names(counts), *span)]

    def effect_assumptions(self, counts: xr.Dataset) -> list[str]:
        """The effects in sentences."""
        last_date = counts.indexes["date"][-1]
        return [text for effect in self.effects for text in effect.assumptions(last_date)]

    def effect_specification(self, counts: xr.Dataset) -> list[str]:
        """The effects in sentences that state every setting, for a paper's methods."""
        last_date = counts.indexes["date"][-1]
        return [text for effect in self.effects for text in effect.specification(last_date)]

    @property
    def references(self) -> tuple[str, ...]:
        is_sparse = any(getattr(effect, "prior", "") == SPARSE for effect in self.effects)
        return ("flaxman2020measures",) if is_sparse else ()

    def factors(self, fit: Fitted) -> list[Factor]:
        return findings.factors(fit, self.effects)

    def cautions(self, fit: Fitted) -> list[Caution]:
        return super().cautions(fit) + cautions.of_effects(fit, self)

    def effect_remarks(self, fit: Fitted) -> list[str]:
        """Return what the headline says of the effects, after their factors."""
        return findings.remarks(fit, self.effects)


@dataclass(frozen=True, kw_only=True)
class DrivenModel(ModelWithEffects, StreamedModel):
    """A process whose transmission is driven by effects. Its joint has their sum as `effects`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._gather_effects()
