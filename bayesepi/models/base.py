"""What every model offers, and the form in which it hands work to the sampler."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError
from bayesepi.models.scenario import Scenario

# One region's posterior: each variable with its draws on the first axis.
Draws: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Problem:
    """One run of the sampler. Problems of equal `structure` share a compiled graph."""

    regions: tuple[str, ...]
    structure: Hashable
    # Groups of arrays, each group sharing its last axis.
    data: Mapping[str, Mapping[str, Array]]
    start: Mapping[str, Array]
    # A graph of one region is built from scalars, which samples several times as fast.
    scalar: bool
    # How far apart chains start. PyMC's 1 can start a wave so narrow that no count lies under it.
    jitter: float = 0.5
    # From the sampler's variables to the model's, where they differ.
    named: Callable[[xr.Dataset], xr.Dataset] | None = None


@dataclass(frozen=True)
class Density:
    """A log density in PyTensor, of a problem's one vector and of its arrays by name.

    `sources` are the generated modules that it calls. The arrays of `fixed_groups`, and all
    matrices, have one shape in all problems of a structure.
    """

    function: Callable[[Tensor, Mapping[str, Tensor]], Tensor]
    sources: tuple[str, ...]
    fixed_groups: tuple[str, ...]


def checked_dates(dates: Any) -> Any:
    """The dates of a simulation, as an index."""
    try:
        index = pd.DatetimeIndex(dates, name="date")
        if (
            index.size
            and index.is_monotonic_increasing
            and np.asarray(dates).dtype.kind not in "iuf"
        ):
            return index
    except (TypeError, ValueError):
        pass
    raise InputError(
        "Give at least one date, and the dates in order, as pandas.date_range('2020-03-01', "
        "periods=60) does."
    )


def as_estimated(parameters: Any, setting: str) -> Any:
    """A setting that the counts settled for the estimate behind these parameters, or None."""
    described = getattr(parameters, "attrs", {}).get("model")
    return json.loads(described).get(setting) if described else None


class Model(ABC):
    """An immutable description of equations, priors and noise, holding no data and no results."""

    name: ClassVar[str]
    # Whether its fit comes as jobs that can run beside those of other members.
    joins_ensembles: ClassVar[bool] = True

    @property
    @abstractmethod
    def title(self) -> str:
        """The model's name in a sentence."""

    @property
    def describes_wave(self) -> bool:
        """Whether it has a final size, a peak and an end."""
        return True

    @property
    def regions_apart(self) -> bool:
        """Whether each region's numbers depend on its own counts alone."""
        return False

    @property
    def leading(self) -> tuple[str, ...]:
        """The signals that only inform a fit, and are not forecast."""
        return ()

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """The signals that a fit would use, the main one first."""
        return (choose_signal(counts, signal),)

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """The model in sentences, for the report of a long series."""
        return ["It describes one wave."]

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """What a user should know of how the model takes these counts, of which it fits some."""
        return []

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with any choice that it leaves to the counts made."""
        return self

    def fitted_from(self, counts: xr.Dataset) -> Any:
        """The first date of the counts that the model accounts for."""
        return counts.indexes["date"][0]

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Refuse a scenario that the model cannot follow. Return what a user should know of it."""
        raise InputError(
            f"The {self.title} has no mechanism for a scenario to change. Use a compartmental "
            "model, such as --model seir."
        )

    @abstractmethod
    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The deterministic model: `new` and `cumulative` counts on the dates."""

    @abstractmethod
    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        """A plain `pymc.Model` of the counts."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The model as JSON-ready data, which `bayesepi.models.from_dict` reads."""

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Model":
        """The model that `to_dict` described, given everything but its name."""

    def to_json(self) -> str:
        """The model as JSON text, which `bayesepi.models.from_json` reads."""
        return json.dumps(self.to_dict())
