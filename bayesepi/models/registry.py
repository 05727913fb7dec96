"""Models by name, and from their JSON."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from bayesepi.errors import InputError, unknown_name
from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.compartments.families import SEIR, SEIRSD, SIR, SUIR
from bayesepi.models.compartments.model_file import from_toml
from bayesepi.models.compartments.network import SEIRSDNetwork
from bayesepi.models.curve.families import (
    Boltzmann,
    Gaussian,
    Gompertz,
    Poisson,
    ReversedGompertz,
    Richards,
    Tanh,
)
from bayesepi.models.ensemble import Ensemble
from bayesepi.models.series.autoregression.base import Autoregression
from bayesepi.models.series.baseline import Baseline
from bayesepi.models.series.renewal.base import Renewal
from bayesepi.models.simulated.mlsim import MLSim
from bayesepi.models.simulated.own import Simulator
from bayesepi.models.sindy.base import SINDy

CLASSES: dict[str, type[Model]] = {
    model.name: model
    for family in (
        (Boltzmann, Tanh, Gaussian, Poisson, Gompertz, ReversedGompertz, Richards),
        (SIR, SEIR, SEIRSD, SUIR, SEIRSDNetwork),
        (CASUIR, MLSim, SINDy),
        (Renewal, Autoregression, Baseline),
    )
    for model in family
}


def curves(*, pooled: bool | None = None, **settings: Any) -> Ensemble:
    """The default ensemble: three equally weighted views of how a wave may go on.

    The Gaussian curve falls as fast as it rose, and is pooled so that it follows the other regions.
    The Gompertz curve falls more slowly and its reverse faster, each with drift. `pooled` set to
    True or False applies to all three, and `settings` go to every member.
    """
    own = {"drift": True, "pooled": bool(pooled), **settings}
    shared = {"pooled": pooled is not False, **settings}
    return Ensemble([Gaussian(**shared), Gompertz(**own), ReversedGompertz(**own)])


REGISTRY: dict[str, Callable[..., Model]] = {**CLASSES, "curves": curves}


def _is_file(name: str) -> bool:
    return name.lower().endswith(".toml")


def settings_of(name: str) -> set[str]:
    """The arguments that the model of this name takes."""
    if not _is_file(name) and name not in ("auto", *REGISTRY):
        raise unknown_name("model", name, ["auto", *REGISTRY])
    if name == "auto":
        return settings_of("curves") | {
            "generation_interval",
            "reporting_delay",
            "death_delay",
            "damping",
            "days",
        }
    kind: Any = Compartmental if _is_file(name) else CLASSES.get(name, Gompertz)
    return {own.name for own in fields(kind)}


def named(name: str, **settings: Any) -> Model:
    """The registered model with this name, or that of a TOML file."""
    if name == "auto":
        raise InputError("What 'auto' means depends on the counts. Ask bayesepi.choose_model.")
    for setting in settings.keys() - settings_of(name):
        raise InputError(f"The model {name!r} takes no {setting}. Leave it out, or choose another.")
    return from_toml(name, **settings) if _is_file(name) else REGISTRY[name](**settings)


def from_dict(data: Mapping[str, Any]) -> Model:
    """The model that `Model.to_dict` described."""
    known: dict[str, type[Model]] = CLASSES | {
        kind.name: kind for kind in (Ensemble, Compartmental, Simulator)
    }
    settings = dict(data)
    name = settings.pop("model", None)
    if name not in known:
        raise unknown_name("model", name, known)
    try:
        if "members" in settings:
            settings["members"] = [from_dict(member) for member in settings["members"]]
        return known[name].from_settings(settings)
    except (KeyError, TypeError) as error:
        raise InputError(f"The description of model {name!r} is not valid: {error}.") from error


def from_json(text: str) -> Model:
    """The model that `Model.to_json` described."""
    return from_dict(json.loads(text))
