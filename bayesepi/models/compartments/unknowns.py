"""Every unknown of an outbreak as one vector, and where the likelihood finds each number.

A graph with a variable for each parameter takes several times as long to compile as one with a
single vector. The likelihood therefore reads a `table`: the unknowns' values, then the constants.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.steering import Steering
from bayesepi.models.priors import NORMAL_SCALES, Prior
from bayesepi.solvers.solver import Solver

STEPS = "transmission_steps"
_STANDARD = Prior("Normal", mu=0, sigma=1)
# Constants are counted back from the table's end, and these two always close it.
ONE, ZERO = -2, -1


class Slot(NamedTuple):
    """One unknown. Its prior's mu is raised by the entry `shift`, and its sigma is × `scale`."""

    prior: Prior
    shift: int = ZERO
    scale: int = ONE


@dataclass(frozen=True)
class Block:
    """The slots of one named variable, in its own shape."""

    dims: tuple[str, ...]
    places: Array


class Unknowns:
    """The slots of an outbreak, by name. Those of `STEPS` hold the running sums of the steps."""

    def __init__(self, outbreak: Outbreak, steering: Steering | None = None) -> None:
        self.steering = steering
        self.outbreak, self.regions = outbreak, range(len(outbreak.regions))
        self.slots: list[Slot] = []
        self.blocks: dict[str, Block] = {}
        self.constants = [1.0, 0.0]
        priors = [outbreak.priors(region) for region in self.regions]
        for name in priors[0]:
            self._add_parameter(name, [own[name] for own in priors])
        if outbreak.plan.changes.size:
            self._add_levels()
        for suffix in self.weekday_suffixes:
            scales = self.places_of(f"weekday_sd{suffix}")
            slots = [Slot(_STANDARD, scale=scale) for scale in scales for _ in range(6)]
            self._add(f"weekday{suffix}_contrasts", ("region", "contrast"), slots)
        self.by_value, self.by_report = self._coefficients(), self._noise()

    @property
    def solver(self) -> Solver:
        """The solver whose coefficients `by_value` places."""
        return (self.steering or self.outbreak.plan.equations).solver

    @property
    def weekday_suffixes(self) -> list[str]:
        """The suffix of each signal that has a weekday effect."""
        model = self.outbreak.model
        return [
            model.signal_suffixes[own] for own in self.outbreak.observed.values() if model.weekday
        ]

    @property
    def contrasts(self) -> Array:
        """The places of the weekday contrasts, a row for each signal and then region."""
        blocks = [self.blocks[f"weekday{own}_contrasts"].places for own in self.weekday_suffixes]
        return np.array(blocks, dtype=int).reshape(-1, 6)

    def _add(self, name: str, dims: tuple[str, ...], slots: list[Slot]) -> Array:
        shape = (len(self.regions), -1)[: len(dims)]
        places = (len(self.slots) + np.arange(len(slots))).reshape(shape)
        self.slots += slots
        self.blocks[name] = Block(dims, places)
        return places

    def _add_parameter(self, name: str, priors: list[Prior]) -> None:
        outbreak, prior = self.outbreak, priors[0]
        if not outbreak.is_regional(name):
            self._add(name, (), [Slot(prior)])
        elif (
            outbreak.model.pooled
            and len(priors) > 1
            and name != SEED
            and name in (outbreak.model.declaration.regional or ())
            and prior.family in NORMAL_SCALES
        ):
            centre = self._add(f"{name}_centre", (), [Slot(Prior("Normal", **prior.parameters))])
            # Regions are expected to differ by half as much as the prior is uncertain.
            spread = self._add(f"{name}_spread", (), [Slot(Prior.around(prior.values[1] / 2, 0.5))])
            own = Slot(Prior(prior.family, mu=0, sigma=1), int(centre), int(spread))
            self._add(name, ("region",), [own] * len(priors))
        else:
            self._add(name, ("region",), [Slot(own) for own in priors])

    def _add_levels(self) -> None:
        """A change before a region's first reports does nothing, but keeps its slot.

        All regions then have as many unknowns, and share one compiled graph.
        """
        slots: list[Slot] = []
        for live, scale in zip(
            self.outbreak.live_changes, self.places_of("transmission_sd"), strict=True
        ):
            previous = ZERO
            for counts in live:
                slots.append(Slot(_STANDARD, previous, scale) if counts else Slot(_STANDARD))
                previous = len(self.slots) + len(slots) - 1 if counts else ZERO
        self._add(STEPS, ("region", "change"), slots)

    def places_of(self, name: str) -> Array:
        """Where each region's value of a parameter is, be it unknown or fixed."""
        if name in self.blocks:
            return np.broadcast_to(self.blocks[name].places, len(self.regions))
        known = self.outbreak.plan.constants
        values = known[name] if name in known else [own[name] for own in self.outbreak.settings]
        return self._constants(np.asarray(values, dtype=float))

    def _constants(self, values: Array) -> Array:
        self.constants = [*values.ravel(), *self.constants]
        return np.arange(values.size).reshape(values.shape) - len(self.constants)

    def _coefficients(self) -> Array:
        """The places of the solver's values, over (region, level, coefficient)."""
        plan = self.outbreak.plan
        names = plan.equations.coefficients
        places = np.full((len(self.regions), plan.changes.size + 1, len(names)), ZERO)
        for index, name in enumerate(names[:-1]):
            places[..., index] = self.places_of(name)[:, None]
        if plan.changes.size:
            places[:, 1:, -1] = np.where(
                self.outbreak.live_changes, self.blocks[STEPS].places, ZERO
            )
        if self.steering:
            return np.concatenate([places, self._constants(self.steering.extra)], axis=-1)
        return places

    def _noise(self) -> dict[str, Array]:
        """The places of each report's noise parameters."""
        reports, model = self.outbreak.reports, self.outbreak.model
        names = [model.noise_names(own) for own in self.outbreak.observed.values()]
        return {
            name: np.array([self.places_of(own[name]) for own in names])[
                reports.signal, reports.region
            ]
            for name in names[0]
        }
