"""The automaton itself: its cells, its rates, and its days, run by the compiled SUIR solver."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array, Tensor
from bayesepi.core.scenario import Scenario
from bayesepi.counts.maps.region_map import RegionMap, lattice_shares
from bayesepi.models.compartments.declaration import SEED, Flow
from bayesepi.models.compartments.equations import Equations, Variant, equations_of
from bayesepi.models.compartments.families import SUIR
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.solvers.schedule import Routes, Schedule
from bayesepi.solvers.solver import Solution

RATES = ("infection", "diagnosis", "transfer", "clearance", "removal")
STEPS, CONTRASTS = "growth_steps", "weekday_contrasts"
# A prior can ask for more undiagnosed people than a cell has. This share of them is the most.
_MOST_UNDIAGNOSED = 0.5


class Cells:
    """The inhabited squares of a lattice, or else the regions themselves.

    Attributes
    ----------
    on, back
        Over (region, cell). A region is spread over its cells by its shares, and a cell is divided
        among its regions by their people in it. Neither makes or loses anyone.
    """

    def __init__(self, regions: RegionMap, populations: Array) -> None:
        self.map, self.populations = regions, populations
        if regions.on_lattice:
            self.squares, self.on = lattice_shares(regions)
            number = {square: cell for cell, square in enumerate(map(tuple, self.squares.tolist()))}
            beside = [
                [
                    number[own]
                    for own in ((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1))
                    if own in number
                ]
                for r, c in number
            ]
        else:
            self.on = sparse.eye_array(len(regions.places), format="csr")
            beside = [list(place.neighbours) for place in regions.places]
        self.people: Array = populations @ self.on
        self.back = sparse.csr_array(self.on * populations[:, None] / self.people)
        self.degrees = np.array([len(own) for own in beside])
        self.origins = np.repeat(np.arange(self.degrees.size), self.degrees)
        self.destinations = np.array([cell for own in beside for cell in own], dtype=int)

    @cached_property
    def even_routes(self) -> Routes:
        """The mean field: a cell's movers split evenly over its neighbours."""
        return Routes(self.origins, self.destinations, 1 / self.degrees[self.origins])

    def random_routes(self, days: int, rng: np.random.Generator) -> Routes:
        """Each day, all of a cell's movers go to one of its neighbours."""
        leaving = self.degrees[self.degrees > 0]
        chosen = (
            np.cumsum(leaving) - leaving + (rng.random((days, leaving.size)) * leaving).astype(int)
        )
        shares = np.zeros((days, self.origins.size))
        np.put_along_axis(shares, chosen, 1.0, axis=1)
        return Routes(self.origins, self.destinations, shares)

    @property
    def islands(self) -> list[str]:
        """The regions that nobody can enter or leave."""
        linked = self.on @ self.degrees > 0
        return [name for name, own in zip(self.map.regions, linked, strict=True) if not own]


@cache
def _equations(depletion: bool) -> Equations:
    declaration = SUIR.declaration
    if not depletion:
        flows = {**declaration.flows, "infection": Flow("S", "U", "lambda * U")}
        declaration = replace(declaration, flows=flows)
    given = frozenset({"lambda", "sigma", "omega", "gamma", "R"})
    return equations_of(declaration, Variant(("cases",), frozenset({"report_delay"}), given, True))


@dataclass(frozen=True, eq=False)
class Automaton:
    """Each day is a SUIR step in every cell, after which a share of S and U moves."""

    cells: Cells
    method: str
    steps_per_day: int
    depletion: bool

    @property
    def equations(self) -> Equations:
        """SUIR, with its rates given as they are."""
        return _equations(self.depletion)

    def coefficients(
        self, rates: Mapping[str, Tensor], people: Tensor, undiagnosed: Tensor, cases: Tensor
    ) -> Tensor:
        """The solver's values, in NumPy or PyTensor. Rates are by level, and the rest by cell."""
        by_level = {
            "lambda": rates["infection"] + rates["clearance"],
            "sigma": rates["diagnosis"],
            "omega": rates["clearance"],
            "gamma": rates["removal"],
            "travel": rates["transfer"],
        }
        by_cell = {"N": people, SEED: undiagnosed, "initial R": cases}
        names = np.array(self.equations.coefficients)

        def columns(own: Mapping[str, Tensor]) -> Tensor:
            return sum(v[..., None] * (names == name).astype(float) for name, v in own.items())

        return columns(by_cell)[..., None, :] + columns(by_level)[..., None, :, :]

    def schedule(self, levels: Array, rng: np.random.Generator | None = None) -> Schedule:
        """A day for each entry of `levels`. With `rng`, the movers' directions are drawn."""
        cells = self.cells
        return Schedule(
            method=self.method,
            steps_per_day=self.steps_per_day,
            first_t=0,
            levels=levels,
            starts=np.zeros(cells.people.size),
            routes=cells.even_routes if rng is None else cells.random_routes(levels.size, rng),
        )

    def run(
        self, rates: Mapping[str, Array], undiagnosed: Array, cases: Array, schedule: Schedule
    ) -> Solution:
        """One run. Its tallies are diagnoses, and then infections."""
        values = self.coefficients(rates, self.cells.people, undiagnosed, cases)
        return self.equations.solver.solve(values, schedule)


def rates_by_level(p: Values, levels: int, xp: Algebra) -> dict[str, Tensor]:
    """Each rate over (..., level), from parameters over (...). Infection takes the steps."""
    rates = {name: p[name][..., None] * np.ones(levels) for name in RATES}
    if STEPS in p:
        taken = np.arange(levels) > np.arange(levels - 1)[:, None]
        moved = (p[STEPS][..., None] * taken.astype(float)).sum(-2)
        rates["infection"] = xp.maximum(rates["infection"] + moved, 0)
    return rates


def placed(undiagnosed: Tensor, spread: Tensor, free: Tensor, xp: Algebra) -> Tensor:
    """The undiagnosed by cell, given the people there who are not yet cases."""
    return xp.minimum(undiagnosed[..., None] * spread, _MOST_UNDIAGNOSED * free)


def under(
    scenario: Scenario, dates: Any, levels: Array, rates: Mapping[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """The levels and rates with a scenario's changes on its dates."""
    holds = (dates >= scenario.start) & (dates <= (scenario.end or dates[-1]))
    (old, changed), levels = np.unique([levels, holds], axis=1, return_inverse=True)
    found = {name: own[..., old] for name, own in rates.items()}
    for name, value in scenario.set.items():
        found[name] = np.where(changed, value, found[name])
    for name, factor in scenario.scale.items():
        # Infection is net of clearance, which fewer contacts leave as it is.
        name, offset = ("infection", found["clearance"]) if name == "transmission" else (name, 0)
        found[name] = (found[name] + offset) * np.where(changed, factor, 1) - offset
    found["transfer"] = np.minimum(found["transfer"], 1)
    return levels, found


def runs(
    automaton: Automaton,
    rates: Mapping[str, Array],
    levels: Array,
    undiagnosed: Array,
    cases: Array,
    rng: np.random.Generator | None = None,
) -> Iterator[Solution]:
    """A run for each row of the rates and of the undiagnosed by cell. `rng` draws the movement."""
    schedule, cases = automaton.schedule(levels), np.broadcast_to(cases, undiagnosed.shape)
    for index, own in enumerate(undiagnosed):
        schedule = schedule if rng is None else automaton.schedule(levels, rng)
        yield automaton.run({k: v[index] for k, v in rates.items()}, own, cases[index], schedule)
