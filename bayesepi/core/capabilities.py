"""Optional abilities that only one family of models has.

`Model` holds what every model must answer. A feature that needs more asks for one of these
protocols with `isinstance`, so that it need not know the family. A family has the ability if it
defines the protocol's members; it does not inherit from the protocol.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import xarray as xr

if TYPE_CHECKING:
    from bayesepi.core.fitted import Fitted
    from bayesepi.core.model import Model
    from bayesepi.counts.maps.region_map import RegionMap


@runtime_checkable
class FollowsChains(Protocol):
    """A model of chains of whole cases, in which even a few cases have a final size and an end."""

    def outbreak_answers(self, fit: Fitted, region: str) -> list[str]:
        """Return the paragraphs that open the report: whether the outbreak is over, and R."""


@runtime_checkable
class HasMap(Protocol):
    """A spatial model, whose report has maps of risk."""

    @property
    def region_map(self) -> RegionMap | None:
        """The regions' positions and neighbours, or None if no map was given."""


@runtime_checkable
class LearnsSeasons(Protocol):
    """A model that learns a yearly pattern, and so can forecast months ahead."""

    def seasons_seen(self, counts: xr.Dataset) -> float:
        """Return the number of years of these counts from which the pattern is learned."""


@runtime_checkable
class LearnsFromHistory(Protocol):
    """A model that was given related series to learn from, which a backtest must not overlap."""

    @property
    def learnt_until(self) -> str:
        """The last date of those series as YYYY-MM-DD, or "" if there are none."""


@runtime_checkable
class HasMonteCarlo(Protocol):
    """A model whose point estimate can be repeated on randomly perturbed counts."""

    def monte_carlo_refits(
        self, counts: xr.Dataset, repeats: int, underreporting: float, seed: int, progress: bool
    ) -> xr.Dataset:
        """Return the estimates over (repeat, region), as `bayesepi.monte_carlo` describes."""


@runtime_checkable
class RunsUserFunction(Protocol):
    """A model that calls a user's Python function, of which JSON can keep only the name."""

    def with_function(self, function: Callable[..., Any]) -> Model:
        """Return the model with its function restored, after a saved fit has been loaded."""


@runtime_checkable
class ChangedInPyMC(Protocol):
    """The record of a model that a user built and then changed in PyMC. It cannot be refitted."""

    @property
    def base(self) -> Model:
        """The model that was built."""

    @property
    def horizon(self) -> int | None:
        """The number of periods that it was built to forecast, or None for any number."""

    @property
    def without_priors(self) -> Sequence[str]:
        """The parameters that were replaced, so that their priors do not apply."""


def map_of(model: object) -> RegionMap | None:
    """Return a model's map, or None if it has none."""
    return model.region_map if isinstance(model, HasMap) else None


def holds_user_function(model: object) -> bool:
    """Return whether a model holds a user's function, so that `to_dict` does not say everything."""
    return isinstance(model, RunsUserFunction) and any(map(callable, vars(model).values()))
