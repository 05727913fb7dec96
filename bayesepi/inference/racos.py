"""Yu et al.'s estimator: ZOOpt's RACOS on the root of the summed mean squared errors."""

import contextlib
import io
import math
from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.threads import cores
from bayesepi.models.priors import Prior
from bayesepi.models.simulated.base import Search
from bayesepi.models.simulated.task import Task
from bayesepi.progress import track

# The chance that RACOS samples from its learnt region, and not from the whole box.
_PROBABILITY = 0.6
# Starting worker processes takes about as long as so many runs of the search.
_WORTH_WORKERS = 50_000


def search_of(task: Task) -> Search:
    """The model's search, without the parameters of the noise."""
    names = task.model.parameter_names
    return task.model.search({name: own for name, own in task.settings.items() if name in names})


def sides(search: Search) -> dict[str, tuple[float, float]]:
    """The range of each free parameter: a uniform prior's own, or another's central 95%."""
    return {
        name: own.distribution.interval(1 if own.family == "Uniform" else 0.95)
        for name, own in search.box.items()
        if isinstance(own, Prior)
    }


class Loss:
    """Of the new counts of each signal. Errors of day t of T are weighted by (t/T)^recency."""

    def __init__(self, task: Task, recency: float) -> None:
        self.task = task
        self.weights = np.concatenate(
            [
                ((own.end - task.offsets[name] + 1) / task.days) ** recency / max(own.end.size, 1)
                for name, own in task.series.items()
            ]
        )

    def __call__(self, arranged: Array, seeds: Array) -> Array:
        """One for each run."""
        errors = self.task.expected(arranged, seeds) - self.task.observed
        return np.asarray(np.sqrt((errors * errors) @ self.weights))


def _minimise(task: Task, seed: int) -> Array:
    """One search's best parameters, in the simulator's order, and then their loss."""
    import zoopt

    search = search_of(task)
    ranges, loss, seeds = sides(search), Loss(task, search.recency), np.array([seed])
    row = task.arranged({k: v for k, v in search.box.items() if k not in ranges}, 1)
    columns = np.array([task.model.parameter_names.index(name) for name in ranges])

    def objective(solution: zoopt.Solution) -> float:
        row[0, columns] = solution.get_x()
        value = float(loss(row, seeds)[0])
        return value if math.isfinite(value) else math.inf

    box = [[float(low), float(high)] for low, high in ranges.values()]
    space = zoopt.Dimension(len(box), box, [True] * len(box))
    settings = zoopt.Parameter(budget=search.budget, exploration_rate=1 - _PROBABILITY, seed=seed)
    # ZOOpt prints its result, and seeds NumPy's global generator.
    state = np.random.get_state()  # noqa: NPY002
    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(over="ignore"):
            best = zoopt.Opt.min(zoopt.Objective(objective, space), settings)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    row[0, columns] = best.get_x()
    return np.append(row[0], best.get_value())


def minimise(jobs: Sequence[tuple[Task, int]], *, progress: bool) -> Array:
    """A search for each task and seed, on all cores. ZOOpt takes a seed of 0 for none."""
    from joblib import Parallel, delayed

    work = sum(search_of(task).budget for task, _ in jobs)
    workers = min(cores(), len(jobs)) if work >= _WORTH_WORKERS else 1
    # Threads would share the global generator that ZOOpt seeds.
    run = Parallel(workers, backend="loky", return_as="generator")
    found = run(delayed(_minimise)(*job) for job in jobs)
    return np.array([next(found) for _ in track(jobs, "Searching with ZOOpt", show=progress)])
