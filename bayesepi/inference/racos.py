"""ZOOpt's RACOS: a derivative-free search of a box."""

import contextlib
import io
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import cores
from bayesepi.progress import track

# The chance that RACOS samples from its learnt region, and not from the whole box.
_PROBABILITY = 0.6
# Starting worker processes takes about as long as so many evaluations.
_WORTH_WORKERS = 50_000


class BoxSearch(NamedTuple):
    """A loss of a point in a box, the evaluations allowed, and a seed. ZOOpt takes 0 for none."""

    loss: Callable[[list[float]], float]
    box: list[list[float]]
    budget: int
    seed: int


def _minimise(search: BoxSearch) -> Array:
    import zoopt

    def objective(solution: zoopt.Solution) -> float:
        value = search.loss(solution.get_x())
        return value if math.isfinite(value) else math.inf

    space = zoopt.Dimension(len(search.box), search.box, [True] * len(search.box))
    settings = zoopt.Parameter(
        budget=search.budget, exploration_rate=1 - _PROBABILITY, seed=search.seed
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
    """Each search's best point and then its loss, found on all cores."""
    from joblib import Parallel, delayed

    work = sum(search.budget for search in searches)
    workers = min(cores(), len(searches)) if work >= _WORTH_WORKERS else 1
    # Threads would share the global generator that ZOOpt seeds.
    parallel = Parallel(workers, backend="loky", return_as="generator")
    best = parallel(map(delayed(_minimise), searches))
    return np.array([next(best) for _ in track(searches, "Searching with ZOOpt", show=progress)])
