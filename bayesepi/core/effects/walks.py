"""The mathematics of every random walk in the package: x[k] = damping × x[k − 1] + step[k].

The k are knots. Between them a walk is straight, or in compartments and the automaton, level.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra, joined, times


def accumulation(knots: int, damping: float = 1.0) -> Array:
    """The matrix from the first value and the steps to the knots, over (1 + step, knot)."""
    index = np.arange(knots)
    return np.asarray(np.triu(damping ** np.abs(index - index[:, None])))


def at_knots(steps: Tensor) -> Tensor:
    """An undamped walk from zero after each of its steps. Both are over (…, step)."""
    return steps.cumsum(axis=-1)


def interpolation(knot_days: Array, days: int) -> Array:
    """The matrix from the knots to days 0, 1, 2…, over (knot, day). Outside them it is level."""
    return np.array([np.interp(np.arange(days), knot_days, one) for one in np.eye(knot_days.size)])


def continued(steps: Array, sd: Array, count: int, rng: np.random.Generator) -> Array:
    """Steps over (…, step) and so many new ones, given their sd over (…)."""
    # Step by step, so that a longer forecast begins as a shorter one does.
    ahead = rng.standard_normal((count, *sd.shape)) * sd
    return np.concatenate([steps, np.moveaxis(ahead, 0, -1)], axis=-1)


@dataclass(frozen=True)
class WeeklyWalk:
    """A walk that is straight between knots a week apart, the last on the data's last day.

    Attributes
    ----------
    days
        The days of the process, up to the data's last.
    moving
        How many of those, at the end, the walk moves over. Before them it keeps its first value.
    steps
        The steps that are declared. Any beyond those that `moving` needs have no effect, so that
        fits of different lengths have posteriors of one shape.
    """

    days: int
    moving: int
    steps: int
    damping: float = 1.0

    def weeks_ahead(self, days: int) -> int:
        """The further steps that a run of so many days takes."""
        return max(math.ceil((days - self.days) / 7), 0)

    def basis(self, days: int) -> Array:
        """The matrix from the first value and the steps to so many days, over (1 + step, day)."""
        return _basis(self, days)

    def path(self, initial: Tensor, steps: Tensor, days: int, xp: Algebra) -> Tensor:
        """The walk over (…, day), from its first value over (…, 1) and its steps over (…, step)."""
        return times(joined([initial, steps], xp), self.basis(days))

    def continued(self, steps: Array, sd: Array, days: int, rng: np.random.Generator) -> Array:
        """Steps over (draw, step), with new ones drawn for the weeks of a longer run."""
        return continued(steps, sd, self.weeks_ahead(days), rng)


@lru_cache(maxsize=16)
def _basis(walk: WeeklyWalk, days: int) -> Array:
    past = math.ceil(walk.moving / 7) + 1
    knots = np.arange(past + walk.weeks_ahead(days))
    knot_days = walk.days - 1 + 7 * (knots - past + 1)
    rows = accumulation(knots.size, walk.damping) @ interpolation(knot_days, days)
    return np.concatenate([rows[:past], np.zeros((walk.steps + 1 - past, days)), rows[past:]])
