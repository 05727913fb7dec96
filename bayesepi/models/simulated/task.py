"""A simulated model joined to one region's counts."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, unknown_name
from bayesepi.models.priors import Prior
from bayesepi.models.simulated.base import Runner, Simulated, Site
from bayesepi.models.usable import FEWEST_REPORTS, check_series, usable_series

# The counts that any report is expected to have.
FLOOR = 1e-9


class Task:
    """Parameters are matrices over (run, free parameter). All signals' reports lie in one row."""

    def __init__(self, model: Simulated, series: Mapping[str, Series]) -> None:
        self.model, self.signals = model, list(series)
        region = series[self.signals[0]].region
        self.site = Site(region, model.start_of(region))
        # For each signal, the series' day that is the model's day 0.
        self.offsets = {name: (self.site.start - own.origin).days for name, own in series.items()}
        self.series = {name: own.after(self.offsets[name] - 1) for name, own in series.items()}
        self.main = self.series[self.signals[0]]
        self.days = self.main.last_day - self.offsets[self.signals[0]] + 1
        self.noise_names = dict(zip(self.signals, model.noise_names(self.signals), strict=True))
        noise = {k: model.priors.get(k, v) for k, v in model.noise_priors(self.signals).items()}
        for name in model.priors.keys() - {*model.parameter_names, *noise}:
            raise unknown_name("parameter of a fit of these signals", name, noise)
        self.settings = model.settings_for(self.site, self.series) | noise
        self.priors = {k: v for k, v in self.settings.items() if isinstance(v, Prior)}
        self.observed = np.concatenate([own.count for own in self.series.values()])
        edges = np.cumsum([0, *(own.count.size for own in self.series.values())])
        self.spans = dict(zip(self.signals, map(slice, edges, edges[1:]), strict=True))

    @cached_property
    def runner(self) -> Runner:
        """The simulator, up to the last date of the counts."""
        return self.model.runner(self.site, self.days)

    @cached_property
    def windows(self) -> tuple[Array, Array]:
        """Where the totals before and after each report lie in a run's flattened outputs."""
        before, after = [], []
        for name, own in self.series.items():
            first = self.model.output_of(name) * (self.days + 1) - self.offsets[name]
            before.append(first + own.start)
            after.append(first + own.end + 1)
        return np.concatenate(before), np.concatenate(after)

    def named(self, values: Array) -> dict[str, Any]:
        """Every parameter, free or fixed."""
        return self.settings | dict(zip(self.priors, values.T, strict=True))

    def arranged(self, p: Mapping[str, Any], runs: int) -> Array:
        """The simulator's own parameters, in its order. One that nothing depends on is 0."""
        matrix = np.zeros((runs, len(self.model.parameter_names)))
        for column, name in enumerate(self.model.parameter_names):
            matrix[:, column] = p.get(name, 0.0)
        return matrix

    def expected(self, arranged: Array, seeds: Array) -> Array:
        """The mean of each report, over (run, report)."""
        totals, (before, after) = self.runner(arranged, seeds).reshape(len(seeds), -1), self.windows
        return np.asarray(totals.take(after, axis=1) - totals.take(before, axis=1))

    def reports(self, values: Array, seeds: Array, rng: np.random.Generator) -> Array:
        """Simulated reports with their noise, over (run, report)."""
        p = self.named(values)
        reports = self.expected(self.arranged(p, len(values)), seeds)
        for signal, span in self.spans.items():
            noise = {k: np.reshape(p[own], (-1, 1)) for k, own in self.noise_names[signal].items()}
            periods = self.series[signal].periods
            reports[:, span] = self.model.errors.draw(rng, reports[:, span] + FLOOR, periods, noise)
        return reports

    def __call__(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Reports for one value of each parameter and then a size, as `pymc.Simulator` asks."""
        *values, size = arguments
        shape = self.observed.shape if size is None or not len(size) else tuple(size)
        runs = int(np.prod(shape[:-1]))
        repeated = np.tile(np.ravel(values), (runs, 1))
        return self.reports(repeated, new_seeds(runs, rng), rng).reshape(shape)


def new_seeds(count: int, rng: np.random.Generator) -> Array:
    """A seed for each run, small enough to be exact as a float."""
    return rng.integers(2**48, size=count)


def tasks_of(model: Simulated, counts: xr.Dataset) -> list[Task]:
    """One for each region that has enough reports from day 0 on."""
    main, *_ = signals = [str(name) for name in counts.data_vars]
    every = {name: {own.region: own for own in series_of(counts[name])} for name in signals}
    tasks = [
        Task(model, {name: every[name][own.region] for name in signals})
        for own in usable_series(counts, main)
    ]
    if not (tasks := [task for task in tasks if task.main.count.size >= FEWEST_REPORTS]):
        raise InputError(
            f"There are fewer than {FEWEST_REPORTS} reports of {main} from day 0 on. "
            "Give an earlier --start."
        )
    for name in signals:
        group = [task.series[name] for task in tasks]
        check_series(group, name, model.errors, weekday=False, main=name == main, gaussian=False)
    if not any(name in model.parameter_names for name in tasks[0].priors):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    return tasks
