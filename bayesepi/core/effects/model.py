"""Base classes for the models that take effects, such as measures and covariates."""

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
    """A model that takes `effects`, and `priors` for their parameters.

    `measures` and `covariates` are shorthand for the effects of those names, and are moved into
    `effects`. They take the model's `pooled`, unless they are given as effects. The model's
    predictor must hold an `EffectSum` as its `effects`.
    """

    # What the effects multiply, in the words of the report.
    effects_act_on: ClassVar[str] = TRANSMISSION

    effects: Any = ()
    measures: Any = field(default=None, compare=False)
    covariates: Any = field(default=None, compare=False)

    def _gather_effects(self) -> None:
        """Parse `effects`, and move `measures` and `covariates` into it, in `__post_init__`."""
        effects = list(checked_effects(self.effects))
        pooled = bool(getattr(self, "pooled", False))
        for kind, given in ((Measures, self.measures), (Covariates, self.covariates)):
            if given is not None:
                effects.append(given if isinstance(given, kind) else kind(given, pooled=pooled))
        self._set(effects=tuple(effects), measures=None, covariates=None)

    def with_effect_priors(self, defaults: Mapping[str, Setting]) -> dict[str, Setting]:
        """Return the family's default priors followed by the effects'. No name may be in both."""
        effect_priors = total.default_priors(self.effects)
        for name in effect_priors.keys() & defaults.keys():
            raise InputError(f"An effect has a parameter {name}, as the model does. Rename it.")
        return {**defaults, **effect_priors}

    @property
    def positive_of_effects(self) -> list[str]:
        """The effects' log-normal parameters, which cannot be fixed at zero."""
        priors = total.default_priors(self.effects).items()
        return [k for k, v in priors if isinstance(v, Prior) and v.family == "LogNormal"]

    # The effects' data.

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        """The columns to read with the counts, including covariates that have no values yet."""
        covariates = (one for one in self.effects if isinstance(one, Covariates))
        unread = [name for effect in covariates for name in effect.unread]
        return {**super().named_signals, **dict.fromkeys(unread, COVARIATE)}

    def _map_effects(self, change: Callable[[Effect], Effect]) -> Self:
        """Return a copy of the model with `change` applied to each effect."""
        return replace(self, effects=list(map(change, self.effects))) if self.effects else self

    def with_covariates(self, read: Callable[[str], xr.DataArray]) -> Self:
        return self._map_effects(
            lambda effect: effect.with_values(read) if isinstance(effect, Covariates) else effect
        )

    def known_on(self, date: Any) -> Self:
        """Return a copy whose effects hold no data from after `date`, for a backtest.

        The user's priors for measures and changes that had not begun by then are dropped too.
        """
        effects = [effect.known_on(date) for effect in self.effects]
        # A measure that is yet to come has no parameter for a prior to name.
        gone = total.default_priors(self.effects).keys() - total.default_priors(effects).keys()
        priors = {name: prior for name, prior in vars(self)["priors"].items() if name not in gone}
        changes: dict[str, Any] = {"effects": effects, "priors": priors}
        return replace(self, **changes) if effects else self

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Self:
        """Return a copy in which covariates that have no values take them from `counts`."""
        return self.with_covariates(lambda name: counts[choose_signal(counts, name)])

    def with_settled_effects(self, counts: xr.Dataset) -> Self:
        """Return a copy whose effects have filled in the settings that depend on the counts."""
        return self._map_effects(lambda effect: effect.settled(counts))

    # Effects that begin on dates.

    @property
    def first_dates(self) -> Mapping[str, Any]:
        dated = (effect for effect in self.effects if isinstance(effect, DatedEffect))
        return {name: date for effect in dated for name, date in effect.first_dates.items()}

    def placebo(self, name: str, days: int) -> Self:
        """Return a copy with the named measure or change moved `days` later."""

        def moved(effect: Effect) -> Effect:
            if isinstance(effect, DatedEffect) and name in effect.first_dates:
                return effect.shifted(name, days)
            return effect

        return self._map_effects(moved)

    # What results and reports say of the effects.

    @property
    def additions(self) -> list[str]:
        kinds = ", ".join(effect.kind.replace("-", " ") for effect in self.effects)
        return super().additions + ([f"effects on transmission ({kinds})"] if kinds else [])

    @property
    def effect_meanings(self) -> dict[str, str]:
        """A short description of each of the effects' parameters, by name."""
        return {name: text for effect in self.effects for name, text in effect.meanings.items()}

    def effect_notices(self, counts: xr.Dataset) -> list[str]:
        """Return notices on how well the effects' data cover these counts."""
        span = self.fitted_from(counts), counts.indexes["date"][-1]
        settled = self.with_settled_effects(counts).effects
        return [text for effect in settled for text in effect.notices(region_names(counts), *span)]

    def effect_assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the effects in sentences, for a report."""
        last_date = counts.indexes["date"][-1]
        return [text for effect in self.effects for text in effect.assumptions(last_date)]

    def effect_specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the effects with every setting, for a paper's methods."""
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
    """A model with both effects on transmission and streams. Its joint has an `EffectSum`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._gather_effects()
