"""A compartmental model's own changes of transmission: a weekly walk, or steps on known dates.

Both hold level between their dates, so the solver keeps one set of coefficients for each stretch.
"""

from typing import Any

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.core.effects.transmission import walk_and_changes

# The steps in the log of transmission, one for each date of change.
STEPS = "transmission_steps"


def tidy_transmission(given: Any) -> tuple[str | tuple[str, ...], list[ChangePoints]]:
    """One of the two words, or ISO dates in order; and the effect of any dates to estimate."""
    word, changes = walk_and_changes(given)
    if changes and not changes[0].multimodal:
        return changes[0].dates, []
    return word, changes
