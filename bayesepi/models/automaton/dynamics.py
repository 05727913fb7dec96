"""The automaton's dynamics: its cells, its rates, and runs of the compiled SUIR solver.

Each cell holds susceptible (S), undiagnosed (U), diagnosed (I) and removed (R) people, with these
flows per day:

    S → U    (infection + clearance) × U × S / N
    U → S    clearance × U
    U → I    diagnosis × U
    I → R    removal × I

After each day a share `transfer` of S and U moves to the neighbouring cells. The cases that were
reported before the start begin in R.

Rates are piecewise constant. A *level* is a set of days with the same rates, and `levels` gives
each day's. A *tally* is a flow that the solver sums over each day.
"""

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
# The names of the infection rate's weekly steps, and of the weekday effect's parameters.
STEPS = "growth_steps"
CONTRASTS = "weekday_contrasts"
# The indices of the solver's tallies.
DIAGNOSES = 0
NEW_INFECTIONS = 1
# A prior can ask for more undiagnosed people than a cell has. This share of them is the most.
_MOST_UNDIAGNOSED = 0.5
# The initial state: the undiagnosed and the cases so far, each of shape (…, cell).
Start: TypeAlias = tuple[Tensor, Tensor]


class Cells:
    """The automaton's cells: the inhabited squares of a lattice, or else the regions themselves.

    Attributes
    ----------
    populations, people
        The population of each region, and of each cell.
    region_to_cell
        The share of each region that lies in each cell, sparse, shape (region, cell). `by_region @
        on` spreads values over the cells.
    cell_to_region
        The share of each cell's people who belong to each region, of the same shape. `back @
        by_cell` gathers values into regions. Both matrices conserve totals.
    degrees
        The number of each cell's neighbours.
    origins, destinations
        The two cells of each directed link between neighbours, sorted by origin.
    """

    def __init__(self, regions: RegionMap, populations: Array) -> None:
        self.map, self.populations = regions, populations
        if regions.on_lattice:
            self.squares, self.region_to_cell = lattice_shares(regions)
            cell_of = {
                square: cell for cell, square in enumerate(map(tuple, self.squares.tolist()))
            }
            around = [((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1)) for r, c in cell_of]
            neighbours = [
                [cell_of[square] for square in adjacent if square in cell_of] for adjacent in around
            ]
        else:
            self.region_to_cell = sparse.eye_array(len(regions.places), format="csr")
            neighbours = [list(place.neighbours) for place in regions.places]
        self.people: Array = populations @ self.region_to_cell
        self.cell_to_region = sparse.csr_array(
            self.region_to_cell * populations[:, None] / self.people
        )
        self.degrees = np.array([len(cells) for cells in neighbours])
        self.origins = np.repeat(np.arange(self.degrees.size), self.degrees)
        self.destinations = np.array([cell for cells in neighbours for cell in cells], dtype=int)

    @cached_property
    def even_routes(self) -> Routes:
        """The mean field's routes, on which a cell's movers split evenly over its neighbours."""
        return Routes(self.origins, self.destinations, 1 / self.degrees[self.origins])

    def random_routes(self, days: int, rng: np.random.Generator) -> Routes:
        """Draw routes on which, each day, all of a cell's movers go to one random neighbour."""
        degrees = self.degrees[self.degrees > 0]
        chosen = (rng.random((days, degrees.size)) * degrees).astype(int)
        shares = np.zeros((days, self.origins.size))
        np.put_along_axis(shares, np.cumsum(degrees) - degrees + chosen, 1.0, axis=1)
        return Routes(self.origins, self.destinations, shares)

    def seeded(self, undiagnosed: Tensor, cases: Array, spread: Array, xp: Algebra) -> Start:
        """Return the initial undiagnosed and cases of each cell, each of shape (…, cell).

        `undiagnosed` is the total of all regions, and `spread` is each region's share of it.
        `cases` is by region too.
        """
        cases = cases @ self.region_to_cell
        most = _MOST_UNDIAGNOSED * (self.people - cases)
        return xp.minimum(undiagnosed[..., None] * (spread @ self.region_to_cell), most), cases

    def mean_of_regions(self, values: Tensor, xp: Algebra) -> Tensor:
        """Average values of shape (…, region, level) to (…, cell, level), weighted by people."""
        shares = self.cell_to_region.T.tocsr().tocoo()
        by_level = values[..., shares.col, :].swapaxes(-1, -2) * shares.data
        return xp.sum_by(by_level, shares.row, self.people.size).swapaxes(-1, -2)

    @property
    def islands(self) -> list[str]:
        """The regions that nobody can enter or leave."""
        linked = self.region_to_cell @ self.degrees > 0
        return [self.map.regions[row] for row in np.flatnonzero(~linked)]


@cache
def _equations(depletion: bool) -> Equations:
    """Return the SUIR equations with the rates as inputs. Without `depletion`, S/N is 1."""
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
        """The SUIR equations of a cell, and their compiled solver."""
        return _equations(self.depletion)

    def coefficients(
        self, rates: Values, undiagnosed: Tensor, cases: Tensor, factor: Tensor = None
    ) -> Tensor:
        """Return the solver's coefficients, shape (…, cell, level, coefficient).

        Each rate has shape (…, level), and `undiagnosed` and `cases` have shape (…, cell). They may
        be NumPy arrays or PyTensor variables.

        A `factor` on transmission has shape (…, cell or 1, level). It multiplies the gross rate,
        infection + clearance, since `infection` counts only infections that are not cleared.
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
            """Put each named value in its column of a new last axis, with zeros in the others."""
            return sum(v[..., None] * (names == name).astype(float) for name, v in values.items())

        if factor is None:
            return columns(by_cell)[..., None, :] + columns(by_level)[..., None, :, :]
        transmission = columns({"lambda": by_level.pop("lambda")[..., None, :] * factor})
        return columns(by_cell)[..., None, :] + columns(by_level)[..., None, :, :] + transmission

    def factor(self, log_factor: Tensor, xp: Algebra) -> Tensor:
        """Convert a log factor of shape (…, region or 1, level) to a factor for each cell."""
        if not isinstance(log_factor, np.ndarray) or log_factor.shape[-2] > 1:
            by_region = log_factor + np.zeros((self.cells.populations.size, 1))
            log_factor = self.cells.mean_of_regions(by_region, xp)
        return xp.exp(log_factor)

    def schedule(self, levels: Array, rng: np.random.Generator | None = None) -> Schedule:
        """Return the solver's schedule of `levels.size` days. With `rng`, movement is random."""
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
        """Yield the solution for each row of the rates, shape (run, level), and of the start.

        A solution's tallies have shape (cell, tally, day). `log_factor` is the effects' log factor
        on transmission, shape (run, region or 1, day). With `rng`, movement is random.
        """
        if log_factor is not None:
            # A level starts wherever the rates or the effects change.
            changes = np.diff(levels) | np.diff(log_factor).any(axis=(0, 1))
            is_first = np.r_[True, changes != 0]
            first_days = np.flatnonzero(is_first)
            rates = {name: rate[..., levels[first_days]] for name, rate in rates.items()}
            levels = is_first.cumsum() - 1
            factors = self.factor(log_factor[..., first_days], NUMPY)
        mean_field = self.schedule(levels)
        for row, (undiagnosed, cases) in enumerate(zip(*np.broadcast_arrays(*start), strict=True)):
            schedule = mean_field if rng is None else self.schedule(levels, rng)
            factor = None if log_factor is None else factors[row]
            run_rates = {name: rate[row] for name, rate in rates.items()}
            values = self.coefficients(run_rates, undiagnosed, cases, factor)
            yield self.equations.solver.solve(values, schedule)


def rates_by_level(p: Values, levels: int, xp: Algebra) -> dict[str, Tensor]:
    """Return each rate with shape (…, level), from parameters of shape (…).

    Only infection varies: infection[l] = max(infection + the first l growth steps, 0).
    """
    rates = {name: p[name][..., None] * np.ones(levels) for name in RATES}
    if STEPS in p:
        walk = p[STEPS] @ walks.accumulation(levels)[1:]
        rates["infection"] = xp.maximum(rates["infection"] + walk, 0)
    return rates


def under(scenario: Scenario, dates: Any, levels: Array, rates: Values) -> tuple[Array, Values]:
    """Apply a scenario's changes on its dates, and return the new levels and rates.

    A level that the scenario covers only in part is split in two. A change to "transmission" is not
    made here, since it enters through the effects' factor.
    """
    in_force = (dates >= scenario.start) & (dates <= (scenario.end or dates[-1]))
    (old_level, changed), levels = np.unique([levels, in_force], axis=1, return_inverse=True)
    rates = {name: rate[..., old_level] for name, rate in rates.items()}
    for name, value in scenario.set.items():
        rates[name] = np.where(changed, value, rates[name])
    for name in scenario.scale.keys() - {TRANSMISSION}:
        rates[name] = rates[name] * np.where(changed, scenario.scale[name], 1)
    rates["transfer"] = np.minimum(rates["transfer"], 1)
    return levels, rates
