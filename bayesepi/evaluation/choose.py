"""What a model's name means for given counts."""

import os
from typing import Any

import xarray as xr

from bayesepi.errors import InputError
from bayesepi.evaluation.auto import Auto
from bayesepi.files import PathLike
from bayesepi.models import registry
from bayesepi.models.base import Model
from bayesepi.models.series.baseline import Baseline


def model_of(given: Model | Auto | PathLike, **settings: Any) -> Model | Auto:
    """A model, from itself, its name or its file."""
    if isinstance(given, str | os.PathLike):
        return (
            Auto(settings) if given == Auto.name else registry.named(os.fspath(given), **settings)
        )
    if not isinstance(given, Model | Auto):
        raise InputError(
            f"{given!r} is not a model. Give a name such as 'boltzmann', or an instance such as "
            "bayesepi.models.Boltzmann(), with its brackets."
        )
    return given


def takes_indicators(given: Model | Auto) -> bool:
    """Whether it may use signals other than the one that a user names."""
    return isinstance(given, Auto) or not (given.describes_wave or isinstance(given, Baseline))


def chosen(
    counts: xr.Dataset, given: Model | Auto, signal: str | None, horizon: int | None = None
) -> Model:
    """The model itself, or the one that suits these counts."""
    return given.chosen(counts, signal, horizon) if isinstance(given, Auto) else given


def prepared(
    counts: xr.Dataset, given: Model | Auto, signal: str | None, horizon: int | None = None
) -> tuple[xr.Dataset, Model]:
    """The signals that a model is to fit, and the model with every choice made."""
    model = chosen(counts, given, signal, horizon)
    counts = counts[list(model.signals_in(counts, signal))]
    return counts, model.settled(counts)
