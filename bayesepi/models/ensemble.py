"""A weighted mixture of models."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError
from bayesepi.models.base import Model
from bayesepi.models.scenario import Scenario


def rooted(counts: Array) -> Array:
    """The scale on which a forecast's spread is changed."""
    return np.asarray((np.maximum(counts, 0) + 0.5) ** 0.25)


def averaged(quantiles: Sequence[Array], weights: Sequence[float], spread: float) -> Array:
    """The members' weighted mean of rooted quantiles, with the spread changed about its median.

    The last axis holds the quantiles, in order.
    """
    mean = sum(weight * own for weight, own in zip(weights, quantiles, strict=True))
    middle = np.median(mean, axis=-1, keepdims=True)
    return np.asarray(np.maximum(middle + spread * (mean - middle), rooted(np.zeros(1))))


def own_counts(member: Model, counts: xr.Dataset) -> xr.Dataset:
    """The signals that a member fits, from an ensemble's, whose main one comes first."""
    return counts[[next(iter(counts.data_vars)), *member.leading]]


@dataclass(frozen=True, init=False)
class Ensemble(Model):
    """Models that are fitted apart, and forecast together in proportion to their weights.

    Models of a wave are mixed: each draw is one member's. With a model of a long series among
    them, the members' quantiles are averaged instead, which scores better there.

    Parameters
    ----------
    members
        The models.
    weights
        One for each member, scaled to sum to 1. By default they are equal.
    spread
        What the forecast's width is multiplied by, in fourth roots. Not for models of a wave.
    reason
        Why it was chosen, for the report.
    """

    name = "ensemble"

    members: tuple[Model, ...]
    weights: tuple[float, ...]
    spread: float
    reason: str = field(compare=False)

    def __init__(
        self,
        members: Sequence[Model],
        weights: Sequence[float] | None = None,
        *,
        spread: float = 1.0,
        reason: str = "",
    ) -> None:
        if not (isinstance(spread, Real) and 0 < spread < math.inf):
            raise InputError(f"The spread is {spread!r}, but must be a number above zero.")
        object.__setattr__(self, "spread", float(spread))
        object.__setattr__(self, "reason", str(reason))
        if not members or not all(isinstance(member, Model) for member in members):
            raise InputError(
                "An ensemble needs a list of models, such as [Boltzmann(), Gompertz()]."
            )
        if any(isinstance(member, Ensemble) for member in members):
            raise InputError("An ensemble cannot hold another. List its members instead.")
        for member in (member for member in members if not member.joins_ensembles):
            raise InputError(
                f"An ensemble cannot hold the {member.title}: it is fitted by an engine of its "
                "own, which cannot run beside the others."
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
        if spread != 1 and self.describes_wave:
            raise InputError("A mixture of waves takes no spread: its final size could not follow.")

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

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(own for member in self.members for own in member.leading))

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        main = choose_signal(counts.drop_vars(self.leading, errors="ignore") or counts, signal)
        each = [own.signals_in(counts, main) for own in self.members if not own.describes_wave]
        return tuple(dict.fromkeys([main, *(own for signals in each for own in signals)]))

    def settled(self, counts: xr.Dataset) -> Self:
        main = str(next(iter(counts.data_vars)))
        members = [
            own if own.describes_wave else own.settled(counts[list(own.signals_in(counts, main))])
            for own in self.members
        ]
        return type(self)(members, self.weights, spread=self.spread, reason=self.reason)

    def blended(self, draws: Sequence[Array], chosen: Array, rng: np.random.Generator) -> Array:
        """New counts over (date, draw), from each member's. Each draw has a `chosen` member.

        It keeps its rank among that member's draws, and so its ties to other dates and regions.
        """
        quantiles = averaged([np.sort(rooted(own)) for own in draws], self.weights, self.spread)
        # Equal counts are ranked at random, but alike on every date.
        ties = np.broadcast_to(rng.random(chosen.size), quantiles.shape)
        ranks = np.array([np.lexsort([ties, own]).argsort() for own in draws])
        own_ranks = np.take_along_axis(ranks, chosen[None, None], axis=0)[0]
        roots = np.take_along_axis(quantiles, own_ranks, axis=1)
        return np.asarray(np.abs(np.round(roots**4 - 0.5)))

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
        settings = {"weights": list(self.weights), "spread": self.spread, "reason": self.reason}
        return {"model": self.name, "members": members, **settings}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**settings)
