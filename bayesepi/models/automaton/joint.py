"""The mean-field automaton joined to a map's counts, and the coordinates in which it is sampled."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.joint import Joint
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.core.reporting import Reporting, Row
from bayesepi.models.automaton.correction import corrected_means
from bayesepi.models.automaton.dynamics import DIAGNOSES, STEPS, rates_by_level
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.priors import LOCAL
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.parameters import Parameters, Values, to_unbounded
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    pass

# How far apart chains start in a growth rate a day, and in every other coordinate.
_GROWTH_JITTER, _JITTER = 0.01, 0.2


class AutomatonJoint(Joint["CASUIR"]):
    """All regions share every parameter. The `settings` are by default those of the counts."""

    steady_before = shares_weekdays = True

    def __init__(self, counts: MapCounts, settings: Mapping[str, Setting] | None = None) -> None:
        self.counts, self.shared = counts, settings or counts.settings
        super().__init__(counts.model, self.all_rows(), counts.days)
        self.settings = [self.shared] * len(self.regions)
        walk = WeeklyWalk(self.days, self.days, steps=math.ceil(self.days / 7))
        self.effects = EffectSum(
            self.model.effects, self.regions, counts.dates[-1], walk, self.shared
        )

    def all_rows(self) -> list[Row]:
        """By region, and then by signal."""
        counts = self.counts
        return [Row(counts.signal, series, counts.offset) for series in counts.series]

    def declare(self, parameters: Parameters) -> None:
        for name, setting in self.shared.items():
            parameters.add(name, setting)
        self.effects.declare(parameters)
        if self.counts.levels.max() and self.shared.get("growth_sd", 0) != 0:
            # The dates on which the infection rate takes a step.
            parameters.coords["change"] = self.counts.dates[1:][np.diff(self.counts.levels) > 0]
            parameters.add_normal(STEPS, "growth_sd", ("change",))

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Every parameter so many times: the fixed numbers, and draws from the priors."""
        fixed = {k: np.full(count, v) for k, v in self.shared.items() if not isinstance(v, Prior)}
        return fixed | self.parameters.draw(count, rng)

    def by_cell(self, p: Values, xp: Algebra) -> Tensor:
        """The diagnoses and infections of each day, over (…, cell, tally, day)."""
        counts, automaton = self.counts, self.counts.automaton
        start = counts.cells.seeded(p["undiagnosed"], counts.cases, counts.spread, xp)
        rates, levels, factor = rates_by_level(p, counts.levels.max() + 1, xp), counts.levels, None
        if self.effects:
            rates, levels = {k: v[..., levels] for k, v in rates.items()}, np.arange(self.days)
            log_factor = self.effects.log_factor(self.effects.shaped(p, self.parameters.dims), xp)
            factor = automaton.factor(log_factor, xp)
        values, schedule = automaton.coefficients(rates, *start, factor), automaton.schedule(levels)
        return xp.kernel(automaton.equations.solver.source, values, schedule.packed, 3)

    def by_region(self, tallies: Tensor, tally: int, xp: Algebra) -> Tensor:
        """One of the cells' tallies over (…, region, day)."""
        back = self.counts.cells.back.tocoo()
        by_day = tallies[..., back.col, tally, :].swapaxes(-1, -2) * back.data
        return xp.sum_by(by_day, back.row, len(self.regions)).swapaxes(-1, -2)

    def events(self, p: Values, xp: Algebra) -> Tensor:
        return self.events_of(self.by_cell(p, xp), p, self.days, xp)

    def events_of(self, by_cell: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """The events over (…, row, day), from the cells' tallies on so many days."""
        return self.by_region(by_cell, DIAGNOSES, xp)

    def corrected(self, means: Tensor, p: Values, xp: Algebra) -> Tensor:
        """The means of the reports of cases, each given those of its region before it."""
        counts, present = self.counts, self.counts.present > 0
        padded = means[..., np.maximum(present.cumsum() - 1, 0).reshape(present.shape)]
        reports = {"figures": counts.figures, "starts": counts.starts, "ends": counts.ends}
        local = {name: p[name][..., None, None] for name in LOCAL}
        return flattened(corrected_means(padded, reports, local, xp))[..., np.flatnonzero(present)]

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        means = super().means_of_days(daily, reporting, p, xp)
        return self.corrected(means, p, xp) if self.model.local else means


class GrowthCoordinates(Reparameterisation):
    """The combinations that counts identify, with chains that start near a guess of them.

    Counts fix the growth rate, infection − diagnosis, and the first cases, diagnosis × undiagnosed.
    Those two are coordinates. The third, the log of the two rates' geometric mean, rests on the
    priors. A prior with two bounds has no log scale, so its parameter is in no combination.
    """

    joint: AutomatonJoint

    def __init__(self, joint: AutomatonJoint, growth: float = 0, first_cases: float = 1) -> None:
        self.places = {name: block.places for name, block in joint.parameters.blocks.items()}
        logged = {name for name, block in joint.parameters.blocks.items() if block.is_logged}
        self.by_growth = {"infection", "diagnosis"} <= logged
        self.by_cases = {"diagnosis", "undiagnosed"} <= logged
        self.centre = self._combined(joint.parameters.linearised()[0])
        self.scale = np.full(self.centre.size, _JITTER)
        self.scale[self.places.get(STEPS, [])] = _GROWTH_JITTER
        for name in joint.effects.settings.keys() & self.places.keys():
            # Chains must start far enough apart to disagree about a lag that has two modes.
            spread = joint.parameters.linearised()[1][self.places[name]]
            self.scale[self.places[name]] = spread * (
                1 if name in joint.effects.multimodal else 0.1
            )
        for name in joint.effects.deviations.keys() & self.places.keys():
            self.scale[self.places[name]] = _GROWTH_JITTER
        if self.by_growth:
            self.centre[self.places["infection"]] = growth
            self.scale[self.places["infection"]] = _GROWTH_JITTER
        if self.by_cases:
            self.centre[self.places["undiagnosed"]] = np.log(first_cases)
        super().__init__(joint, np.zeros(self.centre.size), 1.0)

    def _combined(self, unbounded: Array) -> Array:
        combined, at = unbounded.copy(), self.places
        if self.by_cases:
            combined[..., at["undiagnosed"]] += unbounded[..., at["diagnosis"]]
        if self.by_growth:
            infection, diagnosis = unbounded[..., at["infection"]], unbounded[..., at["diagnosis"]]
            combined[..., at["infection"]] = np.exp(infection) - np.exp(diagnosis)
            combined[..., at["diagnosis"]] = (infection + diagnosis) / 2
        return combined

    def _separated(self, combined: Tensor, xp: Algebra) -> Point:
        u, log_jacobian = self.parameters.split(combined), 0.0
        if self.by_growth:
            growth = u["infection"]
            both = (growth**2 + 4 * xp.exp(2 * u["diagnosis"])) ** 0.5
            u["infection"] = xp.log((both + growth) / 2)
            u["diagnosis"] = xp.log((both - growth) / 2)
            log_jacobian = -xp.log(both)
        if self.by_cases:
            u["undiagnosed"] = u["undiagnosed"] - u["diagnosis"]
        return Point(u, log_jacobian)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        return self._separated(self.centre + self.scale * position, xp)

    def combinations(self, drawn: Mapping[str, Array]) -> Array:
        """Draws of the unknowns as combinations, over (draw, coordinate), for a network."""
        blocks = self.parameters.blocks
        unbounded = [to_unbounded(block.priors[0], drawn[k])[0] for k, block in blocks.items()]
        return self._combined(np.column_stack(unbounded))

    def unknowns(self, combined: Array) -> dict[str, Array]:
        """The inverse of `combinations`."""
        p = self.parameters.values(self._separated(combined, NUMPY).unbounded, NUMPY)
        return {name: p[name] for name in self.places}
