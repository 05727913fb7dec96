"""Parsing of the setting `transmission`: "constant", "random-walk", or dates of change."""

from typing import Any

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.errors import unknown_name

CONSTANT = "constant"
WALK = "random-walk"


def walk_and_changes(given: Any) -> tuple[str, list[ChangePoints]]:
    """Return `CONSTANT` or `WALK`, and a list of the change points' effect if there is one.

    Dates take the place of a walk, so they come with `CONSTANT`.
    """
    if isinstance(given, str) and not given[:1].isdigit():
        if given not in (CONSTANT, WALK):
            raise unknown_name("transmission", given, (CONSTANT, WALK, "YYYY-MM-DD"))
        return given, []
    changes = ChangePoints(given)
    return CONSTANT, [changes] if changes.dates else []
