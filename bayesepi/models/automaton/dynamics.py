"""The automaton's days, run by the compiled solver of the SUIR declaration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.models.automaton.cells import Cells
from bayesepi.models.compartments.declaration import SEED, Flow
from bayesepi.models.compartments.equations import Equations, Variant, equations_of
from bayesepi.models.compartments.families import SUIR
from bayesepi.solvers.schedule import Schedule
from bayesepi.solvers.solver import Solution

RATES = ("infection", "diagnosis", "transfer", "clearance", "removal")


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
