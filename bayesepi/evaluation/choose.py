"""What a model's name means for given counts."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from bayesepi.errors import InputError
from bayesepi.files import PathLike
from bayesepi.models import registry
from bayesepi.models.base import Model

AUTO = "auto"
# Pooled regions are one problem for the sampler, whose cost grows faster than their number.
MOST_POOLED_REGIONS = 60


@dataclass(frozen=True)
class Auto:
    """A model that is yet to be chosen from the counts, and the settings to give its members."""

    settings: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """As `Model.to_dict`."""
        return {"model": AUTO, **self.settings}

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None) -> Model:
        """The ensemble `curves`, without its pooling if the regions are many."""
        many = {"pooled": False} if counts.sizes["region"] > MOST_POOLED_REGIONS else {}
        return registry.named("curves", **{**many, **self.settings})


def model_of(given: Model | Auto | PathLike, **settings: Any) -> Model | Auto:
    """A model, from itself, its name or its file."""
    if isinstance(given, str | os.PathLike):
        return Auto(settings) if given == AUTO else registry.named(os.fspath(given), **settings)
    if not isinstance(given, Model | Auto):
        raise InputError(
            f"{given!r} is not a model. Give a name such as 'boltzmann', or an instance such as "
            "bayesepi.models.Boltzmann(), with its brackets."
        )
    return given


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
