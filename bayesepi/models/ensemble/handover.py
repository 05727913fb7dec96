"""How an ensemble passes from its near members (the next weeks) to a far one (the months ahead).

    odds of the far member = odds × min(days ahead / days, 1)⁴ × (near width / far width)⁴

A width is that of the 80% interval, on the log scale. The last factor favours the sharper
forecast, so a disease whose years are all alike is left to the member that knows that.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core.model import Model
from bayesepi.core.quantities import fourth_root
from bayesepi.errors import InputError

_POWER = 4
# Added to each width, since the intervals of counts near zero may have none.
_LEAST_WIDTH = 0.05


def checked_handover(given: Any, members: Sequence[Model]) -> tuple[float, float] | None:
    """Validate an ensemble's `handover`, and return it as (days, odds) or None."""
    if given is None:
        return None
    is_pair = isinstance(given, Sequence) and len(given) == 2
    if not (is_pair and all(isinstance(one, Real) and 0 < float(one) < math.inf for one in given)):
        raise InputError(f"handover is {given!r}. Give days and odds above zero, as (56, 2).")
    if len(members) < 2 or members[-1].describes_wave or members[0].describes_wave:
        raise InputError("A handover needs two models of long series or more, the far one last.")
    return float(given[0]), float(given[1])


def handover_in_words(title: str, days: float, odds: float) -> str:
    """Describe the handover in a sentence, for a paper's methods."""
    return (
        f"The odds of the {title} against the others grow with the fourth power of the horizon, "
        f"to {odds:g} at {days:g} days, and with the fourth power of how many times narrower "
        "its interval is."
    )


def _width(draws: Array) -> Array:
    """Return each date's 80% interval width in log(1 + count), from draws over (date, draw)."""
    low, high = np.log1p(np.quantile(draws, [0.1, 0.9], axis=1))
    return np.asarray(high - low + _LEAST_WIDTH)


def far_weights(near: Array, far: Array, ahead: Array, days: float, odds: float) -> Array:
    """Return the far member's weight on each date: odds / (1 + odds), made non-decreasing.

    `near` and `far` are forecasts over (date, draw), and `ahead` is each date's horizon in days.
    """
    far_odds = odds * (np.minimum(ahead / days, 1) * _width(near) / _width(far)) ** _POWER
    far_odds = np.maximum.accumulate(far_odds)
    return np.asarray(far_odds / (1 + far_odds))


def handed_over(near: Array, far: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return counts over (date, draw) whose quantiles are a weighted mean of both forecasts'.

    `weights` are the far forecast's, by date, and the mean is of fourth roots. A draw's rank passes
    gradually from its near rank to its far one, so its path has no jump.
    """
    weight = weights[:, None]
    count = near.shape[1]
    roots = (1 - weight) * np.sort(fourth_root(near)) + weight * np.sort(fourth_root(far))
    # Equal counts are ranked at random, but alike on every date.
    ties = rng.random(count) / 2
    normal_scores = special.ndtri((np.arange(count) + 0.5) / count)
    near_score, far_score = (normal_scores[(one + ties).argsort().argsort()] for one in (near, far))
    ranks = ((1 - weight) * near_score + weight * far_score).argsort().argsort()
    return np.asarray(np.abs(np.round(np.take_along_axis(roots, ranks, axis=1) ** 4 - 0.5)))
