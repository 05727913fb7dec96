"""The automaton's fitted and future days as a PyTensor graph, by region.

Log transmission is the log of the gross infection rate, infection + clearance, with any effects.
"""

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.models.automaton.dynamics import NEW_INFECTIONS, RATES, STEPS, rates_by_level
from bayesepi.models.automaton.estimation import combinations, growth_rate
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.map_counts import WEEK
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Labelled, Values

# The walk can take the rate of infection to zero, which has no log.
_LOWEST_RATE = 1e-12


class AutomatonPaths(Paths[AutomatonJoint]):
    """Infections, Rt, the compartments, and the combinations that counts identify."""

    def declare_future(self) -> None:
        """Declare the future steps of the infection rate's walk, the effects and the streams."""
        if self.joint.model.transmission == WALK:
            self.continue_walk(STEPS, "growth_sd", ())
        self.continue_effects(self.joint.effects)
        self.continue_streams(getattr(self.joint, "observation", None))

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor:
        """Return the log of the gross infection rate, shape (region or 1, day)."""
        fitted = self.joint.counts.levels
        weeks = np.zeros(self.ahead, int)
        if STEPS in self._walks:
            weeks = 1 + np.arange(self.ahead) // WEEK
            if STEPS not in p:
                steps = xp.concatenate([np.zeros(fitted.max()), self.future_steps(STEPS, p)])
                p = {**p, STEPS: steps}
        levels = np.r_[fitted, fitted[-1] + weeks]
        rates = rates_by_level(p, levels.max() + 1, xp)
        gross = xp.maximum(rates["infection"] + rates["clearance"], _LOWEST_RATE)
        return xp.log(gross)[None, levels] + self.log_factor(self.joint.effects, p, xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Run the automaton at this log transmission, and return its paths by region.

        Rt = gross infection rate / (diagnosis + clearance) × S/N
        """
        from bayesepi.solvers.op import with_states

        joint = self.joint
        maps = joint.counts
        automaton = maps.automaton
        # With a gross rate of 1, the factor on transmission is that rate itself.
        constant = {name: p[name] for name in RATES} | {"infection": 1 - p["clearance"]}
        rates = {name: rate * np.ones(self.days) for name, rate in constant.items()}
        start = maps.cells.seeded(p["undiagnosed"], maps.cases, maps.spread, xp)
        values = automaton.coefficients(rates, *start, automaton.factor(log_transmission, xp))
        schedule = automaton.schedule(np.arange(self.days))
        tallies, states = with_states(automaton.equations.solver.source, values, schedule.packed)

        compartments = {
            name: joint.by_region(states, at, xp)
            for at, name in enumerate(automaton.equations.compartments)
        }
        gross = xp.exp(log_transmission)
        rt = gross / (p["diagnosis"] + p["clearance"])
        if automaton.depletion:
            rt = rt * (compartments["S"] / sum(compartments.values()))[:, 1:]
        infections = joint.by_region(tallies, NEW_INFECTIONS, xp)
        paths = {"infections": Path(infections, is_flow=True), "Rt": Path(rt)}
        paths |= {name: Path(values, earlier=1) for name, values in compartments.items()}
        events = joint.events_of(tallies, p, self.days, xp)
        return Trajectory(events, paths, self._quantities(p, gross[:, joint.days - 1]))

    def _quantities(self, p: Values, latest_gross: Tensor) -> Labelled:
        """Return the growth rate and the first cases, and the growth rate of the last fitted day.

        `latest_gross` is each region's gross infection rate then, and is averaged by fitted cases.
        """
        maps = self.joint.counts
        cases = np.nansum(maps.daily, axis=1) + 1e-9
        latest = {**p, "infection": latest_gross @ (cases / cases.sum()) - p["clearance"]}
        found = combinations(maps, p)
        found["latest_growth_rate"] = growth_rate(maps, latest, latest=True)
        return {name: ((), value) for name, value in found.items()}
