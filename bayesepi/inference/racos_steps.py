"""Sequential RACOS in compiled steps, for a loss that is compiled too.

ZOOpt spends far longer on choosing a point than a compiled simulator does on running it. These
steps take the same random numbers in the same order as ZOOpt 0.4.2, and so try the same points.

RACOS (randomised coordinate shrinking) labels its best points positive and the others negative. It
learns a region that holds one positive example and no negative one, and usually samples there.

A search keeps a `table`, whose rows are a point and then its loss. The first rows are the positive
examples, best first, and the others are the negative ones. A `box` is over (coordinate, side).
The caller runs `begin`, fills in the losses and calls `rank`. It then repeats `propose`, fills in
the candidate's loss, and calls `record`.
"""

import numba
import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.racos import PROBABILITY

# Points are the same if no coordinate differs by this much.
_PRECISION = 1e-17
# ZOOpt gives up on a region at this draw, whether or not that one is new.
_MOST_DRAWS = 110
# This many such failures end a search, often long before its budget does.
MOST_FAILURES = 100

# Inside Numba these calls use a generator of the thread's own, and not NumPy's global one.
# ruff: noqa: NPY002


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def begin(box: Array, budget: int, seed: int) -> tuple[Array, int]:
    """Return a table of random points, with losses still to fill in, and how many are positive."""
    np.random.seed(seed)
    # ZOOpt's sizes for each budget.
    if budget <= 100:
        rows, positives = 6, 1
    elif budget <= 1000:
        rows, positives = 12, 2
    else:
        rows, positives = 22, 2
    table = np.empty((rows, len(box) + 1))
    for row in range(rows):
        for at in range(len(box)):
            table[row, at] = np.random.uniform(box[at, 0], box[at, 1])
    return table, positives


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _is_new(table: Array, candidate: Array) -> bool:
    """Whether the candidate's point differs from every point in the table."""
    for row in range(len(table)):
        for at in range(candidate.size - 1):
            if abs(table[row, at] - candidate[at]) >= _PRECISION:
                break
        else:
            return False
    return True


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _swap(table: Array, first: int, second: int) -> None:
    for at in range(table.shape[1]):
        table[first, at], table[second, at] = table[second, at], table[first, at]


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def rank(table: Array) -> None:
    """Put the rows in order of their losses. Ties keep their order."""
    for unsorted in range(1, len(table)):
        row = unsorted
        while row and table[row, -1] < table[row - 1, -1]:
            _swap(table, row, row - 1)
            row -= 1


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _shrink(region: Array, table: Array, positives: int, centre: int) -> None:
    """Cut the region at random until it holds the row `centre` and no negative example."""
    end = len(table)
    while end > positives:
        at = np.random.randint(0, len(region))
        inside = table[centre, at]
        outside = table[positives + np.random.randint(0, end - positives), at]
        cut = np.random.uniform(min(inside, outside), max(inside, outside))
        side, sign = (1, 1.0) if inside < outside else (0, -1.0)
        if sign * cut < sign * region[at, side]:
            region[at, side] = cut
            row = positives
            # The rows that the cut leaves outside move past `end`.
            while row < end:
                if sign * table[row, at] >= sign * cut:
                    end -= 1
                    _swap(table, row, end)
                else:
                    row += 1


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _any_coordinate(size: int) -> int:
    """Choose a coordinate at random as ZOOpt does, by taking the first of a shuffle."""
    order = np.arange(size)
    for last in range(size - 1, 0, -1):
        other = np.random.randint(0, last + 1)
        order[last], order[other] = order[other], order[last]
    return int(order[0])


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def propose(box: Array, table: Array, positives: int, candidate: Array) -> bool:
    """Write the next point into the row `candidate`. Return whether a new one was found."""
    # By default, all coordinates are drawn from the whole box.
    region = box
    first, last = 0, len(box)
    if np.random.random() < PROBABILITY:
        # A positive example, with one coordinate drawn again from the learnt region.
        centre = np.random.randint(0, positives)
        region = box.copy()
        _shrink(region, table, positives, centre)
        first = _any_coordinate(len(box))
        last = first + 1
        for at in range(len(box)):
            candidate[at] = table[centre, at]
    for draws in range(1, _MOST_DRAWS + 1):
        for at in range(first, last):
            candidate[at] = np.random.uniform(region[at, 0], region[at, 1])
        if draws < _MOST_DRAWS and _is_new(table, candidate):
            return True
    return False


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _exchange(table: Array, row: int, candidate: Array) -> None:
    for at in range(candidate.size):
        table[row, at], candidate[at] = candidate[at], table[row, at]


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def record(table: Array, positives: int, candidate: Array) -> None:
    """Rank a candidate among the positives. The row left over may replace the worst negative."""
    if candidate[-1] <= table[0, -1]:
        for row in range(positives):
            _exchange(table, row, candidate)
    elif candidate[-1] < table[positives - 1, -1]:
        _exchange(table, positives - 1, candidate)
    worst = positives
    for row in range(positives + 1, len(table)):
        if table[row, -1] > table[worst, -1]:
            worst = row
    if table[worst, -1] > candidate[-1]:
        _exchange(table, worst, candidate)
