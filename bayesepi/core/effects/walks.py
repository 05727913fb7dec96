"""The mathematics of every random walk in the package: x[k] = damping × x[k − 1] + step[k].

The k are knots, usually a week apart. Between knots a walk is interpolated linearly, except in
compartments and the automaton, where it is piecewise constant.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import Algebra, joined, matmul


def accumulation(knots: int, damping: float = 1.0) -> Array:
    """Return the matrix A for which x = [first value, steps] @ A. Shape (1 + step, knot).

    A[j, k] = damping^(k − j) for k ≥ j, and is zero otherwise.
    """
    index = np.arange(knots)
    return np.asarray(np.triu(damping ** np.abs(index - index[:, None])))


def at_knots(steps: Tensor) -> Tensor:
    """Return an undamped walk from zero: the cumulative sum of steps of shape (…, step)."""
    return steps.cumsum(axis=-1)


def interpolation(knot_days: Array, days: int) -> Array:
    """Return the matrix that interpolates linearly from knots to days 0, 1, 2…: (knot, day).

    Before the first knot and after the last the value is constant.
    """
    return np.array(
        [
            np.interp(np.arange(days), knot_days, unit_vector)
            for unit_vector in np.eye(knot_days.size)
        ]
    )


def continued(steps: Array, sd: Array, count: int, rng: np.random.Generator) -> Array:
    """Append `count` draws of Normal(0, sd) to steps of shape (…, step). `sd` has shape (…)."""
    # Steps are the first axis of the draw, so a longer forecast begins as a shorter one does.
    ahead = rng.standard_normal((count, *sd.shape)) * sd
    return np.concatenate([steps, np.moveaxis(ahead, 0, -1)], axis=-1)


@dataclass(frozen=True)
class WeeklyWalk:
    """A random walk that is linear between weekly knots, one of them on the data's last day.

    Attributes
    ----------
    days
        The days of the process, up to the data's last.
    moving
        How many of those, at the end, the walk moves over. Before them it keeps its first value.
    steps
        The number of weekly steps that are parameters. Only the first ⌈moving / 7⌉ have an effect.
        The rest are padding, so that fits of different lengths have posteriors of one shape.
    damping
        The share of the walk's value that is left after a week.
    """

    days: int
    moving: int
    steps: int
    damping: float = 1.0

    def weeks_ahead(self, days: int) -> int:
        """Return how many steps a run of `days` days needs beyond the fitted ones."""
        return max(math.ceil((days - self.days) / 7), 0)

    def basis(self, days: int) -> Array:
        """Return the matrix from [first value, steps] to the walk by day: (1 + step, day)."""
        return _basis(self, days)

    def path(self, initial: Tensor, steps: Tensor, days: int, xp: Algebra) -> Tensor:
        """Return the walk, (…, day), from its first value, (…, 1), and its steps, (…, step)."""
        return matmul(joined([initial, steps], xp), self.basis(days))

    def continued(self, steps: Array, sd: Array, days: int, rng: np.random.Generator) -> Array:
        """Extend fitted steps, (draw, step), with new draws for a run of `days` days."""
        return continued(steps, sd, self.weeks_ahead(days), rng)


@lru_cache(maxsize=16)
def _basis(walk: WeeklyWalk, days: int) -> Array:
    """Compute `WeeklyWalk.basis`. Its rows are the past knots, unused steps and future steps."""
    past_knots = math.ceil(walk.moving / 7) + 1
    knots = np.arange(past_knots + walk.weeks_ahead(days))
    knot_days = walk.days - 1 + 7 * (knots - past_knots + 1)
    rows = accumulation(knots.size, walk.damping) @ interpolation(knot_days, days)
    return np.concatenate(
        [rows[:past_knots], np.zeros((walk.steps + 1 - past_knots, days)), rows[past_knots:]]
    )
