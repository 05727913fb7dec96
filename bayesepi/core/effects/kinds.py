"""The registry of kinds of effect, and the parsing of effects from JSON, TOML or text."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.core.effects.covariates import Covariates
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.measures import Measures
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.regions import RegionEffects
from bayesepi.core.effects.seasons import Seasons
from bayesepi.core.effects.steady_trend import SteadyTrend
from bayesepi.errors import InputError, check_known, unknown_name

Kind = TypeVar("Kind", bound=type[Effect])
KINDS: dict[str, type[Effect]] = {}


def register(effect: Kind) -> Kind:
    """Add a kind of effect, so that fits with it can be saved and loaded. It is a class decorator.

    Parameters
    ----------
    effect
        A class derived from `Effect`, with a `kind` of its own.

    Examples
    --------
    >>> @be.effects.register
    ... class Monsoons(be.effects.Seasons):
    ...     kind = "monsoons"
    """
    if not (isinstance(effect, type) and issubclass(effect, Effect)):
        raise InputError(
            f"{effect!r} is no kind of effect. Derive it from bayesepi.effects.Effect."
        )
    kind = getattr(effect, "kind", None)
    if not (isinstance(kind, str) and re.fullmatch(r"[a-z][a-z0-9_-]*", kind)):
        raise InputError(
            f'Give {effect.__name__} a kind in lower case, such as kind = "my-effect".'
        )
    registered = KINDS.get(kind, effect)
    # A notebook's cell, run again, makes a new class of the same path.
    if (registered.__module__, registered.__qualname__) != (effect.__module__, effect.__qualname__):
        raise InputError(f"The kind {kind!r} is taken. Give {effect.__name__} a kind of its own.")
    KINDS[kind] = effect
    return effect


for _effect in (
    RandomWalk,
    ChangePoints,
    Measures,
    Covariates,
    Seasons,
    SteadyTrend,
    RegionEffects,
):
    register(_effect)


def _parse_value(text: str) -> Any:
    """Parse a setting as a boolean or a number, or else leave it as text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        return float(text) if "." in text else int(text)
    return text


def _parse_line(text: str) -> dict[str, Any]:
    """Parse `KIND SETTING=VALUE …` into a mapping of the kind and its settings."""
    try:
        kind, *pairs = shlex.split(re.sub(r"\s*([=,])\s*", r"\1", text))
        settings = {
            key: _parse_value(value) for key, value in (pair.split("=", 1) for pair in pairs)
        }
    except ValueError:
        raise InputError(
            f"--effect {text!r} cannot be read. Give its kind and any settings, as 'seasons "
            "harmonics=2'."
        ) from None
    return {**settings, "kind": kind}


def _from_table(table: Any) -> Effect:
    """Construct an effect from a mapping of its `kind` and its settings."""
    if not (isinstance(table, Mapping) and isinstance(table.get("kind"), str)):
        raise InputError(
            f"{table!r} is no effect. Give one such as bayesepi.effects.Seasons(), with its "
            'brackets, or a table with kind = "seasons".'
        )
    settings = dict(table)
    if (kind := settings.pop("kind")) not in KINDS:
        raise InputError(
            f"{unknown_name('kind of effect', kind, KINDS)} If it is a kind of your own, register "
            "it first."
        )
    known = [setting.name for setting in fields(KINDS[kind]) if setting.init]
    check_known(f"setting of the effect {kind}", settings, known)
    for setting in fields(KINDS[kind]):
        value = settings.get(setting.name)
        if isinstance(setting.default, bool) and isinstance(value, str):
            raise InputError(f"{setting.name} of {kind} is {value!r}. Give true or false.")
    try:
        return KINDS[kind](**settings)
    except TypeError as error:
        raise InputError(f"The effect {kind} takes {', '.join(known)}: {error}.") from error


def checked_effects(given: Any) -> tuple[Effect, ...]:
    """Return a tuple of effects from one entry or a list. Each is an effect, mapping or text."""
    if given is None:
        return ()
    listed = given if isinstance(given, list | tuple) else [given]
    tables = (_parse_line(entry) if isinstance(entry, str) else entry for entry in listed)
    return tuple(entry if isinstance(entry, Effect) else _from_table(entry) for entry in tables)
