"""Checks of the library and the signals that a user gives to `SINDy`.

SINDy (sparse identification of nonlinear dynamics) builds a differential equation for each signal
from a few candidate terms, such as 1, x and x^2. The library is the set of candidates.
"""

from collections.abc import Sequence
from typing import Any

from bayesepi.errors import InputError
from bayesepi.models.sindy.library import HIGHEST_POWER, factors


def checked_library(given: Any) -> int | tuple[str, ...] | None:
    """Return the library as a degree, a tuple of terms or None, or refuse it.

    A degree stands for all polynomial terms up to that degree. None asks for the default, which is
    3 for one signal and 2 for several. Text is read as a degree, or else split at commas into
    terms.
    """
    if isinstance(given, str):
        given = int(given) if given.strip().isdecimal() else given.split(",")
    if given is None or (type(given) is int and 1 <= given <= HIGHEST_POWER):
        return given
    if not (isinstance(given, Sequence) and given and all(isinstance(term, str) for term in given)):
        raise InputError(
            f"The library is {given!r}. Give --library a degree from 1 to {HIGHEST_POWER}, or "
            "terms such as 1,x,x^2."
        )
    for text in given:
        # Parsing a term raises an InputError if it is malformed.
        factors(text)
    return tuple(text.strip() for text in given)


def checked_signals(given: Sequence[str]) -> tuple[str, ...]:
    """Return the signals' names as a tuple, or refuse an empty list or a repeated name.

    Several signals appear in the terms by name, so each name must then be an identifier. A single
    signal is written x, and may have any name.
    """
    signals = (given,) if isinstance(given, str) else tuple(given)
    if not signals or len(set(signals)) < len(signals):
        raise InputError(f"The signals are {list(signals)}. Give at least one, and each once.")
    for name in signals:
        if len(signals) > 1 and not str(name).isidentifier():
            raise InputError(
                f"The signal {name!r} cannot stand in an equation. Rename it with letters, digits "
                "and underscores only."
            )
    return signals
