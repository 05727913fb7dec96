"""The joint distribution of the automaton and a map's counts, and the sampler's coordinates.

The likelihood uses the mean field, in which a cell's movers split evenly over its neighbours, so
the expected cases are a deterministic function of the parameters.
"""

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
    from bayesepi.models.automaton.model import CASUIR

# How far apart chains start in a growth rate per day.
_GROWTH_JITTER = 0.01
# How far apart they start in the other coordinates.
_JITTER = 0.2


class AutomatonJoint(Joint["CASUIR"]):
    """The priors and the likelihood of a whole map, whose regions share the parameters.

    `settings` has each parameter's prior or fixed value, and is by default `counts.settings`.
    """

    model: CASUIR
    steady_before = True
    shares_weekdays = True

    def __init__(self, counts: MapCounts, settings: Mapping[str, Setting] | None = None) -> None:
        self.counts = counts
        self.shared = settings or counts.settings
        super().__init__(counts.model, self.all_rows(), counts.days)
        self.settings = [self.shared] * len(self.regions)
        walk = WeeklyWalk(self.days, self.days, steps=math.ceil(self.days / 7))
        self.effects = EffectSum(
            self.model.effects, self.regions, counts.dates[-1], walk, self.shared
        )

    def all_rows(self) -> list[Row]:
        """Return the series of reports in the likelihood, ordered by region and then by signal."""
        counts = self.counts
        return [Row(counts.signal, series, counts.offset) for series in counts.series]

    def declare(self, parameters: Parameters) -> None:
        """Add the shared parameters, the effects' parameters and any steps in the infection rate.

        The steps are Normal(0, growth_sd), with one for each date on which the rate may change.

        Parameters
        ----------
        parameters
            The collection to which the parameters and their priors are added.
        """
        for name, setting in self.shared.items():
            parameters.add(name, setting)
        self.effects.declare(parameters)
        if self.counts.levels.max() and self.shared.get("growth_sd", 0) != 0:
            # The dates on which the infection rate takes a step.
            parameters.coords["change"] = self.counts.dates[1:][np.diff(self.counts.levels) > 0]
            parameters.add_normal(STEPS, "growth_sd", ("change",))

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return `count` draws of every parameter from the priors, repeating the fixed ones."""
        fixed = {k: np.full(count, v) for k, v in self.shared.items() if not isinstance(v, Prior)}
        return fixed | self.parameters.draw(count, rng)

    def by_cell(self, p: Values, xp: Algebra) -> Tensor:
        """Run the automaton, for daily diagnoses and infections of shape (…, cell, tally, day)."""
        counts, automaton = self.counts, self.counts.automaton
        start = counts.cells.seeded(p["undiagnosed"], counts.cases, counts.spread, xp)
        levels = counts.levels
        rates = rates_by_level(p, levels.max() + 1, xp)
        factor = None
        if self.effects:
            # Effects can change transmission on any day, so each day gets rates of its own.
            rates = {name: rate[..., levels] for name, rate in rates.items()}
            levels = np.arange(self.days)
            log_factor = self.effects.log_factor(self.effects.shaped(p, self.parameters.dims), xp)
            factor = automaton.factor(log_factor, xp)
        values = automaton.coefficients(rates, *start, factor)
        schedule = automaton.schedule(levels)
        return xp.kernel(automaton.equations.solver.source, values, schedule.packed, 3)

    def by_region(self, tallies: Tensor, tally: int, xp: Algebra) -> Tensor:
        """Gather one tally from shape (…, cell, tally, day) into shape (…, region, day)."""
        back = self.counts.cells.cell_to_region.tocoo()
        by_day = tallies[..., back.col, tally, :].swapaxes(-1, -2) * back.data
        return xp.sum_by(by_day, back.row, len(self.regions)).swapaxes(-1, -2)

    def events(self, p: Values, xp: Algebra) -> Tensor:
        return self.events_of(self.by_cell(p, xp), p, self.days, xp)

    def events_of(self, by_cell: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """Return each series' expected events, shape (…, row, day), from the cells' tallies."""
        return self.by_region(by_cell, DIAGNOSES, xp)

    def corrected(self, means: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Apply the local correction to the means of all reports of cases, shape (…, report).

        Each mean is then conditional on its region's earlier reports.
        """
        counts, present = self.counts, self.counts.present > 0
        # The correction runs along each region's reports, so lay them out as (…, region, report).
        padded = means[..., np.maximum(present.cumsum() - 1, 0).reshape(present.shape)]
        reports = {"observed": counts.observed, "starts": counts.starts, "ends": counts.ends}
        local = {name: p[name][..., None, None] for name in LOCAL}
        return flattened(corrected_means(padded, reports, local, xp))[..., np.flatnonzero(present)]

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        means = super().means_of_days(daily, reporting, p, xp)
        return self.corrected(means, p, xp) if self.model.local else means


class GrowthCoordinates(Reparameterisation):
    """Coordinates along the combinations that counts identify, centred on a guess of them.

    Counts fix the growth rate and the first cases, but the level of the rates rests on the priors.
    So three parameters give up their coordinates:

        infection      to  infection − diagnosis
        diagnosis      to  (log infection + log diagnosis) / 2
        undiagnosed    to  log(diagnosis × undiagnosed)

    A fixed parameter, or one whose prior has two bounds, has no log scale and is in no combination.
    `by_growth` says whether the first two changes are made, and `by_cases` whether the third is.
    `places` gives each parameter's indices among the coordinates.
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
            share_of_prior = 1 if name in joint.effects.multimodal else 0.1
            self.scale[self.places[name]] = spread * share_of_prior
        for name in joint.effects.deviations.keys() & self.places.keys():
            self.scale[self.places[name]] = _GROWTH_JITTER
        if self.by_growth:
            self.centre[self.places["infection"]] = growth
            self.scale[self.places["infection"]] = _GROWTH_JITTER
        if self.by_cases:
            self.centre[self.places["undiagnosed"]] = np.log(first_cases)
        super().__init__(joint, np.zeros(self.centre.size), 1.0)

    def _combined(self, unbounded: Array) -> Array:
        """Transform unbounded parameters, shape (…, coordinate), to the combinations."""
        combined, at = unbounded.copy(), self.places
        if self.by_cases:
            combined[..., at["undiagnosed"]] += unbounded[..., at["diagnosis"]]
        if self.by_growth:
            infection, diagnosis = unbounded[..., at["infection"]], unbounded[..., at["diagnosis"]]
            combined[..., at["infection"]] = np.exp(infection) - np.exp(diagnosis)
            combined[..., at["diagnosis"]] = (infection + diagnosis) / 2
        return combined

    def _separated(self, combined: Tensor, xp: Algebra) -> Point:
        """Invert `_combined`, and return the unbounded parameters with the log Jacobian.

        With g = infection − diagnosis and m their mean log, infection + diagnosis = √(g² + 4
        exp(2m)). The Jacobian is the reciprocal of that sum.
        """
        unbounded, log_jacobian = self.parameters.split(combined), 0.0
        if self.by_growth:
            growth = unbounded["infection"]
            rate_sum = (growth**2 + 4 * xp.exp(2 * unbounded["diagnosis"])) ** 0.5
            unbounded["infection"] = xp.log((rate_sum + growth) / 2)
            unbounded["diagnosis"] = xp.log((rate_sum - growth) / 2)
            log_jacobian = -xp.log(rate_sum)
        if self.by_cases:
            unbounded["undiagnosed"] = unbounded["undiagnosed"] - unbounded["diagnosis"]
        return Point(unbounded, log_jacobian)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        return self._separated(self.centre + self.scale * position, xp)

    def combinations(self, drawn: Mapping[str, Array]) -> Array:
        """Transform named draws to the combinations, shape (draw, coordinate), for a network."""
        blocks = self.parameters.blocks
        unbounded = [to_unbounded(block.priors[0], drawn[k])[0] for k, block in blocks.items()]
        return self._combined(np.column_stack(unbounded))

    def unknowns(self, combined: Array) -> dict[str, Array]:
        """Transform combinations back to named draws of the free parameters."""
        p = self.parameters.values(self._separated(combined, NUMPY).unbounded, NUMPY)
        return {name: p[name] for name in self.places}
