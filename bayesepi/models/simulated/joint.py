"""A simulated model joined to one region's counts, so that it simulates their reports."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.joint import Joint
from bayesepi.core.reporting import Row
from bayesepi.core.validation import FEWEST_REPORTS, fittable_series
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, unknown_name
from bayesepi.models.simulated.runner import Runner, Site
from bayesepi.probability.algebra import flattened
from bayesepi.probability.parameters import Parameters

if TYPE_CHECKING:
    from bayesepi.models.simulated.model import Simulated


class SimulatedJoint(Joint["Simulated"]):
    """The priors and the simulator of one region's reports: the `Target` that ABC samples.

    Attributes
    ----------
    series, main
        The reports from day 0 on, by signal, and those of the first signal.
    free
        The prior of each free parameter. An argument `values` has a column for each.
    observed, spans
        All signals' reports end to end, shape (report,), and each signal's slice of them.
    """

    def __init__(self, model: Simulated, series: Mapping[str, Series]) -> None:
        self.model = model
        self.signals = list(series)
        region = series[self.signals[0]].region
        self.site = Site(region, model.start_of(region))
        # For each signal, the series' day that is the model's day 0.
        self.offsets = {name: (self.site.start - s.origin).days for name, s in series.items()}
        self.series = {name: s.after(self.offsets[name] - 1) for name, s in series.items()}
        self.main = self.series[self.signals[0]]
        self.days = self.main.last_day - self.offsets[self.signals[0]] + 1
        suffixes = model.suffixes(self.signals)
        rows = list(map(Row, self.signals, self.series.values(), self.offsets.values(), suffixes))
        super().__init__(model, rows, self.days)
        largest = {name: s.count.max(initial=0) for name, s in self.series.items()}
        noise = model.with_own_priors(model.noise_priors(largest))
        for name in model.priors.keys() - {*model.parameter_names, *noise}:
            raise unknown_name("parameter of a fit of these signals", name, noise)
        self.settings = [model.settings_for(self.site, self.series) | noise]
        self.free = self.priors[region]
        self.observed = self.reporting.observed
        self.title = model.title
        self.threaded = model.threaded
        self.summaries = model.summaries
        self.tolerance = model.tolerance
        self._outputs = [model.output_of(name) for name in self.signals]
        edges = np.cumsum([0, *(s.count.size for s in self.series.values())])
        self.spans = dict(zip(self.signals, map(slice, edges, edges[1:]), strict=True))

    @property
    def delay(self) -> None:
        """No reporting delay is left to apply, because the runner applies it."""

    def declare(self, parameters: Parameters) -> None:
        for name, setting in self.settings[0].items():
            parameters.add(name, setting, ("region",))

    @cached_property
    def runner(self) -> Runner:
        """The simulator, up to the last date of the counts."""
        return self.model.runner(self.site, self.days)

    def by_name(self, values: Array) -> dict[str, Any]:
        """Return the fixed values and the columns of `values`, shape (run, free), by name."""
        return dict(self.settings[0]) | dict(zip(self.free, values.T, strict=True))

    def arranged(self, p: Mapping[str, Any], runs: int) -> Array:
        """Arrange named parameters as the runner takes them, shape (run, parameter).

        A parameter that is missing, because no fitted signal depends on it, is 0.
        """
        matrix = np.zeros((runs, len(self.model.parameter_names)))
        for column, name in enumerate(self.model.parameter_names):
            matrix[:, column] = p.get(name, 0.0)
        return matrix

    def expected(self, arranged: Array, seeds: Array) -> Array:
        """Run the simulator, and return the mean of each report, shape (run, report)."""
        totals = self.runner(arranged, seeds).take(self._outputs, axis=1)
        sums = self.reporting.sums(flattened(totals[..., 1:] - totals[..., :-1]))
        return np.asarray(sums * self.reporting.share)

    def reports(self, values: Array, seeds: Array, rng: np.random.Generator) -> Array:
        """Simulate reports with their noise, shape (run, report), from the free parameters."""
        p = self.by_name(values)
        reports = self.expected(self.arranged(p, len(values)), seeds)
        for row, span in zip(self.rows, self.spans.values(), strict=True):
            names = self.model.noise_names(row.suffix)
            noise = {k: np.reshape(p[name], (-1, 1)) for k, name in names.items()}
            means = reports[:, span] + self.model.floor
            reports[:, span] = self.model.noise_model.draw(rng, means, row.series.periods, noise)
        return reports


def simulated_joints(model: Simulated, counts: xr.Dataset) -> list[SimulatedJoint]:
    """Return a joint for each region that has enough reports from day 0 on."""
    main, *_ = signals = [str(name) for name in counts.data_vars]
    series = {(name, s.region): s for name in signals for s in series_of(counts[name])}
    regions = [s.region for s in fittable_series(counts, main)]
    joints = [SimulatedJoint(model, {name: series[name, r] for name in signals}) for r in regions]
    if not (joints := [joint for joint in joints if joint.main.count.size >= FEWEST_REPORTS]):
        raise InputError(
            f"There are fewer than {FEWEST_REPORTS} reports of {main} from day 0 on. "
            "Give an earlier --start."
        )
    for name in signals:
        model.check_series([joint.series[name] for joint in joints], name, main=name == main)
    if not any(name in model.parameter_names for name in joints[0].free):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    return joints
