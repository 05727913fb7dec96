"""Treating a single curve's draws and an ensemble's alike."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.base import Draws
from bayesepi.models.curve.base import Curve


class Part(NamedTuple):
    """The draws that come from one curve, and their places among all the fit's draws."""

    curve: Curve
    draws: Draws
    positions: Array


def gather(parts: Iterable[Part], compute: Callable[[Curve, Draws], Array]) -> Array:
    """Compute an array over (anything, draw) for each part, and put the draws back in order."""
    parts = list(parts)
    values = np.concatenate([compute(part.curve, part.draws) for part in parts], axis=-1)
    return values[..., np.argsort(np.concatenate([part.positions for part in parts]))]
