"""The automaton itself: its cells, its rates, and its days, run by the compiled SUIR solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects import walks
from bayesepi.core.scenario import TRANSMISSION, Scenario
from bayesepi.counts.maps.region_map import RegionMap, lattice_shares
from bayesepi.models.compartments.declaration import SEED, Flow
from bayesepi.models.compartments.equations import Equations, Variant, equations_of
from bayesepi.models.compartments.families import SUIR
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Values
from bayesepi.solvers.schedule import Routes, Schedule
from bayesepi.solvers.solver import Solution

RATES = ("infection", "diagnosis", "transfer", "clearance", "removal")
STEPS, CONTRASTS = "growth_steps", "weekday_contrasts"
# The solver's tallies.
DIAGNOSES, NEW_INFECTIONS = 0, 1
# A prior can ask for more undiagnosed people than a cell has. This share of them is the most.
_MOST_UNDIAGNOSED = 0.5
# The undiagnosed and the cases, each over (..., cell).
Start: TypeAlias = tuple[Tensor, Tensor]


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
            around = [((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1)) for r, c in number]
            beside = [[number[square] for square in four if square in number] for four in around]
        else:
            self.on = sparse.eye_array(len(regions.places), format="csr")
            beside = [list(place.neighbours) for place in regions.places]
        self.people: Array = populations @ self.on
        self.back = sparse.csr_array(self.on * populations[:, None] / self.people)
        self.degrees = np.array([len(cells) for cells in beside])
        self.origins = np.repeat(np.arange(self.degrees.size), self.degrees)
        self.destinations = np.array([cell for cells in beside for cell in cells], dtype=int)

    @cached_property
    def even_routes(self) -> Routes:
        """The mean field: a cell's movers split evenly over its neighbours."""
        return Routes(self.origins, self.destinations, 1 / self.degrees[self.origins])

    def random_routes(self, days: int, rng: np.random.Generator) -> Routes:
        """Each day, all of a cell's movers go to one of its neighbours."""
        leaving = self.degrees[self.degrees > 0]
        chosen = (rng.random((days, leaving.size)) * leaving).astype(int)
        shares = np.zeros((days, self.origins.size))
        np.put_along_axis(shares, np.cumsum(leaving) - leaving + chosen, 1.0, axis=1)
        return Routes(self.origins, self.destinations, shares)

    def seeded(self, undiagnosed: Tensor, cases: Array, spread: Array, xp: Algebra) -> Start:
        """The start by cell, from the undiagnosed in all, and their spread and cases by region."""
        cases = cases @ self.on
        most = _MOST_UNDIAGNOSED * (self.people - cases)
        return xp.minimum(undiagnosed[..., None] * (spread @ self.on), most), cases

    def mean_of_regions(self, values: Tensor, xp: Algebra) -> Tensor:
        """From values over (…, region, level) to each cell's, weighted by its people."""
        shares = self.back.T.tocsr().tocoo()
        by_level = values[..., shares.col, :].swapaxes(-1, -2) * shares.data
        return xp.sum_by(by_level, shares.row, self.people.size).swapaxes(-1, -2)

    @property
    def islands(self) -> list[str]:
        """The regions that nobody can enter or leave."""
        linked = self.on @ self.degrees > 0
        return [self.map.regions[row] for row in np.flatnonzero(~linked)]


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
        self, rates: Values, undiagnosed: Tensor, cases: Tensor, factor: Tensor = None
    ) -> Tensor:
        """The solver's values, in NumPy or PyTensor. Rates are by level, and the rest by cell.

        A `factor` on transmission is over (…, cell or 1, level). It multiplies all infections, of
        which `infection` is only those that are not cleared.
        """
        by_level = {
            "lambda": rates["infection"] + rates["clearance"],
            "sigma": rates["diagnosis"],
            "omega": rates["clearance"],
            "gamma": rates["removal"],
            "travel": rates["transfer"],
        }
        by_cell = {"N": self.cells.people, SEED: undiagnosed, "initial R": cases}
        names = np.array(self.equations.coefficients)

        def columns(values: Values) -> Tensor:
            return sum(v[..., None] * (names == name).astype(float) for name, v in values.items())

        if factor is None:
            return columns(by_cell)[..., None, :] + columns(by_level)[..., None, :, :]
        transmission = columns({"lambda": by_level.pop("lambda")[..., None, :] * factor})
        return columns(by_cell)[..., None, :] + columns(by_level)[..., None, :, :] + transmission

    def factor(self, log_factor: Tensor, xp: Algebra) -> Tensor:
        """The `factor` of `coefficients`, from a log factor over (…, region or 1, level)."""
        if not isinstance(log_factor, np.ndarray) or log_factor.shape[-2] > 1:
            by_region = log_factor + np.zeros((self.cells.populations.size, 1))
            log_factor = self.cells.mean_of_regions(by_region, xp)
        return xp.exp(log_factor)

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

    def runs(
        self,
        rates: Values,
        levels: Array,
        start: Start,
        rng: np.random.Generator | None = None,
        log_factor: Array | None = None,
    ) -> Iterator[Solution]:
        """A run for each row of the rates and the start. It tallies diagnoses, then infections.

        The effects' `log_factor` is over (run, region or 1, day).
        """
        if log_factor is not None:
            # A level starts wherever the rates or the effects change.
            changes = np.diff(levels) | np.diff(log_factor).any(axis=(0, 1))
            firsts = np.flatnonzero(is_first := np.r_[True, changes != 0])
            rates = {name: rate[..., levels[firsts]] for name, rate in rates.items()}
            levels, factors = is_first.cumsum() - 1, self.factor(log_factor[..., firsts], NUMPY)
        mean_field = self.schedule(levels)
        for row, (undiagnosed, cases) in enumerate(zip(*np.broadcast_arrays(*start), strict=True)):
            schedule = mean_field if rng is None else self.schedule(levels, rng)
            factor = None if log_factor is None else factors[row]
            own = {name: rate[row] for name, rate in rates.items()}
            values = self.coefficients(own, undiagnosed, cases, factor)
            yield self.equations.solver.solve(values, schedule)


def rates_by_level(p: Values, levels: int, xp: Algebra) -> dict[str, Tensor]:
    """Each rate over (..., level), from parameters over (...). Infection takes the steps."""
    rates = {name: p[name][..., None] * np.ones(levels) for name in RATES}
    if STEPS in p:
        moved = p[STEPS] @ walks.accumulation(levels)[1:]
        rates["infection"] = xp.maximum(rates["infection"] + moved, 0)
    return rates


def under(scenario: Scenario, dates: Any, levels: Array, rates: Values) -> tuple[Array, Values]:
    """The levels and rates with a scenario's changes on its dates. Transmission is an effect's."""
    holds = (dates >= scenario.start) & (dates <= (scenario.end or dates[-1]))
    (old, changed), levels = np.unique([levels, holds], axis=1, return_inverse=True)
    rates = {name: rate[..., old] for name, rate in rates.items()}
    for name, value in scenario.set.items():
        rates[name] = np.where(changed, value, rates[name])
    for name in scenario.scale.keys() - {TRANSMISSION}:
        rates[name] = rates[name] * np.where(changed, scenario.scale[name], 1)
    rates["transfer"] = np.minimum(rates["transfer"], 1)
    return levels, rates
