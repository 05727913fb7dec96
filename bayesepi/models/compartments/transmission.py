"""The ways in which transmission may change."""

from collections.abc import Iterable
from typing import Any

from bayesepi.counts.dataset import as_date
from bayesepi.errors import unknown_name

CONSTANT, WALK = "constant", "random-walk"
# The steps in the log of transmission, one for each date of change.
STEPS = "transmission_steps"


def tidy_transmission(given: Any) -> str | tuple[str, ...]:
    """One of the two words, or ISO dates in order."""
    if isinstance(given, str) and not given[:1].isdigit():
        if given not in (CONSTANT, WALK):
            raise unknown_name("transmission", given, (CONSTANT, WALK, "YYYY-MM-DD"))
        return given
    listed = [part.strip() for part in given.split(",")] if isinstance(given, str) else given
    listed = listed if isinstance(listed, Iterable) else [listed]
    dates = [as_date(entry, "--transmission") for entry in listed]
    return tuple(sorted({f"{date:%Y-%m-%d}" for date in dates if date is not None})) or CONSTANT
