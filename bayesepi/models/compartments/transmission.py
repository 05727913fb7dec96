"""A compartmental model's own changes of transmission: a weekly walk, or steps on known dates.

Either way transmission is constant between the dates, so the solver keeps one set of coefficients
for each stretch of days.
"""

from typing import Any

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.core.effects.transmission import walk_and_changes

# The steps in the log of transmission, one for each date of change.
STEPS = "transmission_steps"


def tidy_transmission(given: Any) -> tuple[str | tuple[str, ...], list[ChangePoints]]:
    """Split a model's `transmission` argument into its own changes and an effect.

    The first result is "constant", "random-walk", or the known dates of change as ISO text in
    order. The second holds a `ChangePoints` effect if any date is a range to be estimated.
    """
    word, changes = walk_and_changes(given)
    if changes and not changes[0].multimodal:
        return changes[0].dates, []
    return word, changes
