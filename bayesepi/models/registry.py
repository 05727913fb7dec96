"""Model families by name: the built-in ones, and those that users register or install."""

import inspect
import json
import os
import re
from collections import UserDict
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from importlib import metadata
from pkgutil import resolve_name
from typing import Any, TypeVar, cast

from bayesepi.core.capabilities import holds_user_function
from bayesepi.core.diseases import disease_named
from bayesepi.core.extended import Extended
from bayesepi.core.model import Model, ModelChoice
from bayesepi.core.origin import is_pymc_model
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.files import PathLike
from bayesepi.models.auto import rule
from bayesepi.models.auto.rule import Auto
from bayesepi.models.curve import families as curve
from bayesepi.models.ensemble.model import Ensemble
from bayesepi.models.renewal.model import Renewal

ENTRY_POINTS = "bayesepi.models"
Family = TypeVar("Family", bound=type[Model])


class _Families(UserDict[str, Any]):
    """Model classes by name. One that is listed as "module:Class" is imported when looked up."""

    def __getitem__(self, name: str) -> type[Model]:
        entry = self.data[name]
        return cast(type[Model], resolve_name(entry) if isinstance(entry, str) else entry)


FAMILIES = _Families(
    {
        "boltzmann": "bayesepi.models.curve.families:Boltzmann",
        "tanh": "bayesepi.models.curve.families:Tanh",
        "gaussian": "bayesepi.models.curve.families:Gaussian",
        "poisson": "bayesepi.models.curve.families:Poisson",
        "gompertz": "bayesepi.models.curve.families:Gompertz",
        "reversed-gompertz": "bayesepi.models.curve.families:ReversedGompertz",
        "richards": "bayesepi.models.curve.families:Richards",
        "sir": "bayesepi.models.compartments.families:SIR",
        "seir": "bayesepi.models.compartments.families:SEIR",
        "seirsd": "bayesepi.models.compartments.families:SEIRSD",
        "suir": "bayesepi.models.compartments.families:SUIR",
        "seirsd-network": "bayesepi.models.compartments.network:SEIRSDNetwork",
        "ca-suir": "bayesepi.models.automaton.model:CASUIR",
        "mlsim": "bayesepi.models.simulated.mlsim:MLSim",
        "sindy": "bayesepi.models.sindy.model:SINDy",
        "renewal": "bayesepi.models.renewal.model:Renewal",
        "autoregression": "bayesepi.models.autoregression.model:Autoregression",
        "learned": "bayesepi.models.learned.model:Learned",
        "seasonal": "bayesepi.models.seasonal.model:Seasonal",
        "bridge": "bayesepi.models.bridge.model:Bridge",
        "growth": "bayesepi.models.growth.model:Growth",
        "branching": "bayesepi.models.branching.model:Branching",
        "baseline": "bayesepi.models.baseline:Baseline",
    }
)
# These can be saved, but need more than a name to be made.
_UNNAMED = _Families(
    {
        "ensemble": Ensemble,
        "compartmental": "bayesepi.models.compartments.model:Compartmental",
        "simulator": "bayesepi.models.simulated.custom:Simulator",
        "extended": Extended,
    }
)
_CURVES = "curves"


def _path(family: type) -> tuple[str, str]:
    """Return the module and name that identify a class, even after a notebook redefines it."""
    return family.__module__, family.__qualname__


def register(family: Family) -> Family:
    """Add a family, so that it can be named, saved and loaded. It serves as a class decorator.

    An installed package can instead list its class in the entry point group `bayesepi.models`,
    under the family's name, which makes it known to the command line too.

    Parameters
    ----------
    family
        A frozen dataclass derived from `Process`, `Curve`, `Compartmental` or `Model`, with a
        `name` of its own.

    Examples
    --------
    >>> @be.models.register
    ... class SlowGompertz(be.models.Gompertz):
    ...     name = "slow-gompertz"
    >>> type(be.models.named("slow-gompertz")).__name__
    'SlowGompertz'
    """
    if not (isinstance(family, type) and issubclass(family, Model) and is_dataclass(family)):
        raise InputError(
            f"{family!r} is no model family. Give a class derived from bayesepi.models.Process."
        )
    name = getattr(family, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_-]*", name)):
        raise InputError(f'Give {family.__name__} a name in lower case, such as name = "my-model".')
    if inspect.isabstract(family):
        missing = listing(sorted(family.__abstractmethods__))
        raise InputError(f"{family.__name__} must define {missing}.")
    taken = _UNNAMED.get(name) or FAMILIES.get(name, family)
    if name in (Auto.name, _CURVES) or _path(taken) != _path(family):
        raise InputError(
            f"The name {name!r} is another model's. Give {family.__name__} a name of its own."
        )
    FAMILIES[name] = family
    return family


def _family_named(name: Any, others: Iterable[str], remedy: str = "") -> type[Model]:
    """Return the family of this name, importing an installed one only when it is asked for.

    The error for an unknown name suggests `others` too, and ends with the `remedy`.
    """
    if name not in FAMILIES:
        installed = metadata.entry_points(group=ENTRY_POINTS)
        if name not in installed.names:
            known = [*others, *FAMILIES, *installed.names]
            raise InputError(f"{unknown_name('model', name, known)}{remedy}")
        source = f"The installed model {name!r} ({installed[name].value})"
        try:
            family = register(installed[name].load())
        except Exception as error:
            raise InputError(f"{source} cannot be loaded: {error}") from error
        if family.name != name:
            raise InputError(
                f"{source} calls itself {family.name!r}. Give its entry point that name."
            )
    return FAMILIES[name]


def _is_file(name: str) -> bool:
    return name.lower().endswith(".toml")


def settings_of(name: str) -> set[str]:
    """Return the names of the arguments that the model of this name takes."""
    if name == Auto.name:
        return rule.SETTINGS
    if _is_file(name):
        family: Any = _UNNAMED["compartmental"]
    else:
        family = curve.Gompertz if name == _CURVES else _family_named(name, (Auto.name, _CURVES))
    return {setting.name for setting in fields(family) if setting.init}


def named(name: str, **settings: Any) -> Model:
    """A model by its name on the command line.

    Parameters
    ----------
    name
        The name of a registered or installed family, "curves", or the path of a TOML file.
    **settings
        The model's arguments.

    Examples
    --------
    >>> be.models.named("seir", weekday=True) == be.models.SEIR(weekday=True)
    True
    """
    if name == Auto.name:
        raise InputError("What 'auto' means depends on the counts. Ask bayesepi.choose_model.")
    for setting in settings.keys() - settings_of(name):
        if setting in rule.OF_EFFECTS:
            raise InputError(
                f"The model {name!r} takes no {setting}, as it has no transmission for them to act "
                "on. Use --model renewal, seir or ca-suir."
            )
        raise InputError(f"The model {name!r} takes no {setting}. Leave it out, or choose another.")
    if _is_file(name):
        from bayesepi.models.compartments.model_file import from_toml

        return from_toml(name, **settings)
    return rule.curves(**settings) if name == _CURVES else FAMILIES[name](**settings)


def meant_by(name: str, settings: Mapping[str, Any]) -> str:
    """Return `name`, or "renewal" if it is "auto" with settings that only that model takes."""
    return Renewal.name if name == Auto.name and rule.needs_renewal(settings) else name


def model_of(
    given: ModelChoice | PathLike, *, disease: str | None = None, **settings: Any
) -> ModelChoice:
    """Resolve a model, a name or a TOML path to a model with these settings, for a disease."""
    if isinstance(given, str | os.PathLike):
        name = meant_by(os.fspath(given), settings)
        given = Auto(settings) if name == Auto.name else named(name, **settings)
    elif is_pymc_model(given):
        raise InputError(
            "A PyMC model holds one table's counts, so only bayesepi.fit takes it. Here, give the "
            "model that it was built from."
        )
    elif not isinstance(given, ModelChoice):
        raise InputError(
            f"{given!r} is not a model. Give a name such as 'boltzmann', or an instance such as "
            "bayesepi.models.Boltzmann(), with its brackets."
        )
    elif settings:
        raise InputError(
            f"Give {listing(settings)} to the model itself, or give the model by its name."
        )
    return given if disease is None else given.for_disease(disease_named(disease))


def from_dict(data: Mapping[str, Any]) -> Model:
    """The model that `Model.to_dict` described.

    Parameters
    ----------
    data
        The family's name as `model`, and its settings.

    Examples
    --------
    >>> be.models.from_dict({"model": "gompertz", "drift": True}).drift
    True
    """
    settings = dict(data)
    name = settings.pop("model", None)
    remedy = " If it is a family of your own, install it or register it first."
    family = _UNNAMED.get(name) or _family_named(name, _UNNAMED, remedy)
    try:
        if family is Ensemble:
            settings["members"] = [from_dict(member) for member in settings["members"]]
        if family is Extended:
            settings["base"] = from_dict(settings["base"])
        return family.from_settings(settings)
    except (KeyError, TypeError) as error:
        raise InputError(f"The description of model {name!r} is not valid: {error}.") from error


def from_json(text: str) -> Model:
    """The model that `Model.to_json` described.

    Parameters
    ----------
    text
        JSON, such as the attribute `model` of any result.

    Examples
    --------
    >>> be.models.from_json('{"model": "sir"}').title
    'SIR model'
    """
    return from_dict(json.loads(text))


def check_loadable(model: Model) -> None:
    """Refuse a model that would not come back from its JSON as itself."""
    kind = type(model).__name__
    refusal = f"A fit of {kind} is not saved, as"
    for member in model.members if isinstance(model, Ensemble) else ():
        check_loadable(member)
    if isinstance(model, Extended):
        check_loadable(model.base)
    try:
        loaded = from_json(text := model.to_json())
    except (InputError, TypeError) as error:
        raise InputError(f"{refusal} it could not be loaded. {error}") from error
    if _path(type(loaded)) != _path(type(model)):
        raise InputError(
            f"{refusal} it would be loaded as {type(loaded).__name__}. Give {kind} a name of its "
            "own, and pass it to bayesepi.models.register."
        )
    changed = loaded.to_json() != text or any(map(callable, vars(model).values()))
    if changed and not holds_user_function(model):
        raise InputError(f"{refusal} its settings change when they are loaded.")
