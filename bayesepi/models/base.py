"""What every model offers, and the form in which it hands work to the sampler."""

import json
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import xarray as xr

from bayesepi.arrays import Array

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


class Model(ABC):
    """An immutable description of equations, priors and noise, holding no data and no results."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def title(self) -> str:
        """The model's name in a sentence."""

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
