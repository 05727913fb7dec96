"""Many runs of the automaton, with rates that change by the week or under a scenario."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.scenario import Scenario
from bayesepi.models.automaton.dynamics import RATES, Automaton
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.solvers.solver import Solution

STEPS, CONTRASTS = "growth_steps", "weekday_contrasts"
# A prior can ask for more undiagnosed people than a cell has. This share of them is the most.
_MOST_UNDIAGNOSED = 0.5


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
