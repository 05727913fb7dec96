"""A weighted mixture of models."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from bayesepi.errors import InputError
from bayesepi.models.base import Model
from bayesepi.models.scenario import Scenario


@dataclass(frozen=True, init=False)
class Ensemble(Model):
    """Models that are fitted apart, and forecast together in proportion to their weights.

    Parameters
    ----------
    members
        The models.
    weights
        One for each member, scaled to sum to 1. By default they are equal.
    """

    name = "ensemble"

    members: tuple[Model, ...]
    weights: tuple[float, ...]

    def __init__(self, members: Sequence[Model], weights: Sequence[float] | None = None) -> None:
        if not members or not all(isinstance(member, Model) for member in members):
            raise InputError(
                "An ensemble needs a list of models, such as [Boltzmann(), Gompertz()]."
            )
        if any(isinstance(member, Ensemble) for member in members):
            raise InputError("An ensemble cannot hold another. List its members instead.")
        for member in (member for member in members if not member.joins_ensembles):
            raise InputError(
                f"An ensemble cannot hold the {member.title}: its members must have a final size "
                "and a peak, and be sampled by NUTS."
            )
        if len({getattr(member, "observes_totals", False) for member in members}) > 1:
            raise InputError(
                "An ensemble's members must all describe new counts, or all running totals. "
                "Give them the same noise, other than gaussian."
            )
        shares = [1.0] * len(members) if weights is None else [float(w) for w in weights]
        if len(shares) != len(members) or not all(0 < share < math.inf for share in shares):
            raise InputError(f"Give {len(members)} positive weights, one a member, not {shares}.")
        total = math.fsum(shares)
        # Dividing again would change the last digit of weights that were saved.
        scale = 1.0 if math.isclose(total, 1, abs_tol=1e-12) else total
        object.__setattr__(self, "members", tuple(members))
        object.__setattr__(self, "weights", tuple(share / scale for share in shares))

    @property
    def title(self) -> str:
        return f"ensemble of {len(self.members)} models"

    @property
    def regions_apart(self) -> bool:
        return all(member.regions_apart for member in self.members)

    @property
    def describes_wave(self) -> bool:
        return all(member.describes_wave for member in self.members)

    @property
    def labels(self) -> tuple[str, ...]:
        """A distinct name for each member."""
        names = [member.name for member in self.members]
        return tuple(
            name if names.count(name) == 1 else f"{name}-{names[: index + 1].count(name)}"
            for index, name in enumerate(names)
        )

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        notes = [member.check_scenario(scenario, signals) for member in self.members]
        return list(dict.fromkeys(note for own in notes for note in own))

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The members' weighted mean. `parameters` maps each member's label to its parameters."""
        if missing := [label for label in self.labels if label not in parameters]:
            raise InputError(f"Give parameters for each member, by label: {missing[0]} has none.")
        runs = [
            weight * member.simulate(parameters[label], dates)[["new", "cumulative"]]
            for label, member, weight in zip(self.labels, self.members, self.weights, strict=True)
        ]
        return sum(runs[1:], runs[0])

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        """An ensemble has no single graph; this says so."""
        raise InputError(
            "An ensemble's members are fitted apart, so it has no single PyMC model. "
            "Build one of them: ensemble.members[0].build(counts)."
        )

    def to_dict(self) -> dict[str, Any]:
        members = [member.to_dict() for member in self.members]
        return {"model": self.name, "members": members, "weights": list(self.weights)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(settings["members"], settings.get("weights"))
