"""Treating a single model's draws and an ensemble's alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.predictor import Predictor


class MemberDraws(NamedTuple):
    """The draws that come from one model, and their places among all the fit's draws."""

    predictor: Predictor
    positions: Array


def gather(members: Sequence[MemberDraws], compute: Callable[[Predictor], Array]) -> Array:
    """Compute an array over (anything, draw) for each member, and put the draws back in order."""
    values = np.concatenate([compute(member.predictor) for member in members], axis=-1)
    return values[..., np.argsort(np.concatenate([member.positions for member in members]))]
