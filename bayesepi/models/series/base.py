"""What the models of long series share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral
from typing import Any, Self

import xarray as xr

from bayesepi.counts.limits import SPAN_DAYS
from bayesepi.errors import InputError
from bayesepi.models.base import Model
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Projector

LATENESS = (
    "Backlogs and corrections are replaced by the trend before them, and the latest counts are "
    "scaled up if earlier versions of the table show that they come late."
)


def check_days(days: int) -> None:
    """Refuse a window that no fit could use."""
    if not (isinstance(days, Integral) and 14 <= days <= SPAN_DAYS):
        raise InputError(
            f"--days is {days!r}, but must be a whole number from 14 to {SPAN_DAYS:,}."
        )


class Recurrent(Model):
    """A dataclass that forecasts the next weeks, and has no final size, peak or end."""

    @property
    def describes_wave(self) -> bool:
        return False

    @abstractmethod
    def projector(self, counts: xr.Dataset, sampled: xr.Dataset, positions: Any) -> Projector:
        """What the draws at these positions imply."""

    def to_dict(self) -> dict[str, Any]:
        own: Any = self
        settings = {setting.name: getattr(self, setting.name) for setting in fields(own)}
        settings |= {k: list(v) for k, v in settings.items() if isinstance(v, tuple)}
        if "priors" in settings:
            settings["priors"] = {k: prior.to_dict() for k, prior in settings["priors"].items()}
        return {"model": self.name, **settings}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        priors = {name: Prior.from_dict(data) for name, data in settings.get("priors", {}).items()}
        return cls(**{**settings, **({"priors": priors} if priors else {})})
