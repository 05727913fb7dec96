"""Derivative-free minimisation over a box, by ZOOpt's RACOS (randomised coordinate shrinking)."""

import contextlib
import io
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import cores
from bayesepi.inference.workers import in_order
from bayesepi.progress import track

# The chance that RACOS samples from its learnt region, and not from the whole box.
PROBABILITY = 0.6
# Starting worker processes takes about as long as this many evaluations.
_WORTH_WORKERS = 50_000
_LABEL = "Searching with ZOOpt"


class BoxSearch(NamedTuple):
    """One minimisation problem.

    Attributes
    ----------
    loss, box
        The function of a point to minimise, and each coordinate's lower and upper bound.
    budget, seed
        The number of evaluations allowed, and the seed. ZOOpt takes a seed of 0 for none.
    compiled
        If given, runs the same search from the box, budget and seed, by the steps in `racos_steps`
        and without Python's global lock.
    """

    loss: Callable[[list[float]], float]
    box: list[list[float]]
    budget: int
    seed: int
    compiled: Callable[[Array, int, int], Array] | None = None


def _minimise(search: BoxSearch) -> Array:
    """Run one search, and return its best point with the loss appended."""
    if search.compiled:
        return search.compiled(np.array(search.box), search.budget, search.seed)

    import zoopt

    def objective(solution: zoopt.Solution) -> float:
        value = search.loss(solution.get_x())
        return value if math.isfinite(value) else math.inf

    space = zoopt.Dimension(len(search.box), search.box, [True] * len(search.box))
    settings = zoopt.Parameter(
        budget=search.budget, exploration_rate=1 - PROBABILITY, seed=search.seed
    )
    # ZOOpt prints its result, and seeds NumPy's global generator.
    state = np.random.get_state()  # noqa: NPY002
    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(over="ignore"):
            best = zoopt.Opt.min(zoopt.Objective(objective, space), settings)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return np.append(best.get_x(), best.get_value())


def minimise(searches: Sequence[BoxSearch], *, progress: bool) -> Array:
    """Run the searches on all cores. Each row of the result is a best point and then its loss."""
    if all(search.compiled for search in searches):
        pool = ThreadPoolExecutor(cores())
        try:
            return _collected(pool.map(_minimise, searches), searches, progress=progress)
        finally:
            pool.shutdown(cancel_futures=True)

    if sum(search.budget for search in searches) < _WORTH_WORKERS:
        return _collected(map(_minimise, searches), searches, progress=progress)
    # Threads would share the global generator that ZOOpt seeds, so these are processes.
    tasks = [partial(_minimise, search) for search in searches]
    return np.array(in_order(tasks, _LABEL, None, progress=progress))


def _collected(best: Iterator[Array], searches: Sequence[BoxSearch], *, progress: bool) -> Array:
    """Stack the searches' results as they arrive, with an optional progress bar."""
    return np.array([next(best) for _ in track(searches, _LABEL, show=progress)])
