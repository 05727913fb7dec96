"""Checks of the settings and the scenarios that a user gives to `CASUIR`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesepi.core.scenario import Scenario
from bayesepi.core.settings import whole_number
from bayesepi.errors import InputError, check_known, unknown_name
from bayesepi.inference.sampling import NEURAL
from bayesepi.models.automaton.map_counts import SEEDINGS
from bayesepi.models.automaton.network import FRAMES
from bayesepi.models.compartments.settings import MOST_STEPS
from bayesepi.solvers.schedule import STAGES

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

MOST_DAYS = 180
_CHOICES = {
    "seeding": tuple(SEEDINGS),
    "solver": tuple(STAGES),
}


def check_settings(model: CASUIR) -> None:
    """Refuse an unknown choice, a number out of range, or what the neural engine cannot take."""
    if model.engine == NEURAL and model.effects:
        raise InputError("The neural posterior is trained with no effects. Sample by NUTS.")
    if model.engine == NEURAL and model.reporting_delay:
        raise InputError("The neural posterior is trained with no reporting delay. Sample by NUTS.")
    for name, known in _CHOICES.items():
        check_known(f"{name} of the {model.title}", [getattr(model, name)], known)
    whole_number("steps_per_day", model.steps_per_day, 1, MOST_STEPS)
    if model.days is not None:
        whole_number("days", model.days, FRAMES, MOST_DAYS)


def check_scenario(scenario: Scenario) -> list[str]:
    """Refuse a scenario that the automaton cannot follow, and return any notice about it."""
    known = ("infection", "diagnosis", "transfer")
    for name in (*scenario.scale, *scenario.set):
        if name not in known and (name != "transmission" or name in scenario.set):
            raise unknown_name("parameter for a scenario", name, known)
    for name, value in scenario.set.items():
        if not 0 <= value <= 1:
            raise InputError(f"The scenario sets {name} to {value:g}. Give a rate from 0 to 1.")
    if scenario.without or {*scenario.scale, *scenario.set} == {"transfer"}:
        return []
    return [
        f"The effect of {scenario.name!r} depends on the infection and diagnosis rates "
        "themselves. Counts fix only their difference, so it leans on their priors."
    ]
