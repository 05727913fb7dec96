"""The setting `transmission`, which is short for a random walk, none, or dates of change."""

from typing import Any

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.errors import unknown_name

CONSTANT, WALK = "constant", "random-walk"


def walk_and_changes(given: Any) -> tuple[str, list[ChangePoints]]:
    """One of the two words; and for dates, which take the place of a walk, their effect."""
    if isinstance(given, str) and not given[:1].isdigit():
        if given not in (CONSTANT, WALK):
            raise unknown_name("transmission", given, (CONSTANT, WALK, "YYYY-MM-DD"))
        return given, []
    changes = ChangePoints(given)
    return CONSTANT, [changes] if changes.dates else []
