"""Independent random streams from one seed."""

import hashlib
import secrets
from numbers import Integral

import numpy as np

from bayesepi.errors import InputError


def settle_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that is then recorded with the result."""
    if seed is None:
        return secrets.randbelow(2**31)
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed!r}. Give --seed a whole number from 0 to 2**63 - 1.")
    return int(seed)


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """A random generator determined by the seed and by labels of its `purpose`.

    Each purpose has its own stream, so that one region's draws do not depend on the other regions.
    """
    digest = hashlib.sha256(repr(purpose).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
