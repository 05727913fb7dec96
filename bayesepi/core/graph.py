"""Build one plain PyMC model from joint distributions, with named variables over `day`.

Two kinds of named variable feed the likelihood, so that `pymc.do` can change them:
`log_transmission`, and each signal's `expected` reports. The others are only outputs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import Assert

from bayesepi.arrays import Array, Tensor
from bayesepi.core.day_axis import DayAxis
from bayesepi.core.joint import Joint
from bayesepi.core.observed import expected_names, observed_groups, report_places
from bayesepi.core.paths import DAY, LOG_TRANSMISSION, Path, Paths, Trajectory
from bayesepi.core.variables import by_region, labelled, variables
from bayesepi.probability.algebra import symbolic
from bayesepi.probability.noise import Noise
from bayesepi.probability.parameters import Labelled, Values


def is_as_built(deterministic: Any) -> bool:
    """Whether a deterministic still has the expression that `graph_of` gave it."""
    variable = deterministic
    while variable.owner and len(variable.owner.inputs) == 1:
        variable = variable.owner.inputs[0]
    return bool(variable.owner and variable.owner.op == _mark(deterministic.name))


def _mark(name: str) -> Any:
    """Return an always-true assertion that tags the expression of a deterministic as built.

    Unlike the name of an inner variable, it survives `pymc.do`. The compiler removes it.
    """
    return Assert(f"{name} as built")


class _Builder:
    """Adds the stages of the joint distributions to the PyMC model that is being built.

    Attributes
    ----------
    runs
        Each joint's `Paths`, up to the last date of the axis.
    fitted, continued
        Each joint's parameters by name: as fitted, and with random walks continued to the horizon.
    regions_of
        Each joint's slice of the model's `region` dimension.
    """

    def __init__(self, joints: Sequence[Joint[Any]], axis: DayAxis) -> None:
        self.graph = pm.modelcontext(None)
        self.xp = symbolic()
        self.joints = joints
        self.axis = axis
        self.declared = [joint.parameters for joint in joints]
        self.runs: list[Paths[Any]] = [
            joint.model.paths_of(joint, axis.dates[-1]) for joint in joints
        ]
        self.fitted = variables(self.declared)
        future = variables([run.future for run in self.runs])
        self.continued = [
            run.continued(p | ahead, self.xp)
            for run, p, ahead in zip(self.runs, self.fitted, future, strict=True)
        ]
        self.graph.add_coord(DAY, axis.dates)
        ends = np.cumsum([0, *(len(joint.regions) for joint in joints)])
        self.regions_of = list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))

    def name(self, name: str, parts: Sequence[Tensor], dims: tuple[str, ...]) -> Tensor:
        """Join each joint's part along `region`, add the result as a deterministic, and return it.

        If one of the user's parameters already has the name, the result is returned unnamed.
        """
        values = pt.as_tensor(by_region(parts))
        if name in self.graph.named_vars:
            return values
        named_dims = labelled(dims, self.declared)
        shape = [len(self.graph.coords[dim]) for dim in dims]
        values = pt.specify_shape(values, shape) if dims else values
        return pm.Deterministic(name, _mark(name)(values, True), dims=named_dims)

    def name_path(self, name: str, paths: Sequence[Path]) -> Tensor:
        """Add a deterministic over (region, day)."""
        pairs = zip(paths, self.runs, strict=True)
        parts = [self.axis.of_path(path, run.first_date) for path, run in pairs]
        return self.name(name, parts, ("region", DAY))

    def name_quantities(self, by_joint: Sequence[Labelled]) -> None:
        """Add a deterministic for each quantity. All joints must give the same names."""
        for name, (dims, _) in by_joint[0].items():
            self.name(name, [quantities[name][1] for quantities in by_joint], dims)

    def log_transmission(self) -> Sequence[Tensor | None]:
        """Name log transmission, and return it for each joint on the process's own days.

        The values are read back from the named variable, so that replacing it changes the process.
        """
        built = [
            run.log_transmission(p, self.xp)
            for run, p in zip(self.runs, self.continued, strict=True)
        ]
        if built[0] is None:
            return built
        built = [
            pt.as_tensor(values) + np.zeros((len(joint.regions), 1))
            for values, joint in zip(built, self.joints, strict=True)
        ]
        named = self.name_path(LOG_TRANSMISSION, list(map(Path, built)))
        return [
            self.axis.on_process_days(named[regions], values, run.first_date, self.xp)
            for regions, values, run in zip(self.regions_of, built, self.runs, strict=True)
        ]

    def trajectories(self) -> list[Trajectory]:
        """Run each joint's process, name its paths and quantities, and return the results."""
        inputs = zip(self.runs, self.continued, self.log_transmission(), strict=True)
        trajectories = [
            run.run(p, log_transmission, self.xp) for run, p, log_transmission in inputs
        ]
        for name in trajectories[0].paths:
            self.name_path(name, [result.paths[name] for result in trajectories])
        self.name_quantities([result.quantities for result in trajectories])
        return trajectories

    def means(self, main: str) -> Tensor:
        """Name each signal's `expected` daily reports, and return all means, shape (report,).

        `main` is the signal whose variable is called plain `expected`.
        """
        by_row = []
        for run, p, trajectory in zip(self.runs, self.fitted, self.trajectories(), strict=True):
            reporting = run.joint.reporting_over(run.days)
            daily = reporting.daily(trajectory.events, run.joint.weekday_factors(p, self.xp))
            by_row.append(self.axis.of_rows(daily, reporting))
        names = list(expected_names(self.joints[0], main).values())
        # Rows are ordered by region and then by signal, so a stride picks out one signal's.
        by_signal = [
            self.name(name, [rows[at :: len(names)] for rows in by_row], ("region", DAY))
            for at, name in enumerate(names)
        ]
        expected = pt.stack(by_signal, axis=1)
        return by_region(
            [
                joint.means_of_days(expected[at].ravel(), self.axis.reporting(joint), p, self.xp)
                for joint, p, at in zip(self.joints, self.fitted, self.regions_of, strict=True)
            ]
        )


def _observe(
    prefix: str, noise: Noise, figures: Array, mean: Tensor, periods: Array, p: Values
) -> None:
    """Add one observed variable. Each mean is multiplied by a `factor` that a user may replace."""
    report = f"{prefix}report"
    pm.modelcontext(None).add_coord(report, range(figures.size))
    factor = pm.Data(f"{prefix}factor", np.ones(figures.size), dims=report)
    arguments = noise.arguments(mean * factor, periods, p)
    family = getattr(pm, noise.distribution)
    name = f"{prefix}counts"
    observed = {"observed": noise.observed(figures, p), "dims": report}
    if (lower := arguments.pop("lower", None)) is None:
        family(name, **arguments, **observed)
    else:
        pm.Censored(name, family.dist(**arguments), lower=lower, upper=None, **observed)


def graph_of(joints: Sequence[Joint[Any]], signals: Sequence[str], axis: DayAxis) -> Any:
    """Return one PyMC model of all regions, with `counts` in the same order as in `Fit.idata`.

    A signal that only leads the others is observed as `indicator_counts`, and one whose noise is
    not the model's as `SIGNAL_counts`.
    """
    xp = symbolic()
    with pm.Model() as graph:
        builder = _Builder(joints, axis)
        pairs = list(zip(joints, builder.fitted, strict=True))
        builder.name_quantities([joint.derived(p, xp) for joint, p in pairs])
        mean = builder.means(signals[0])
        possible = [joint.possible(p, xp) for joint, p in pairs]
        if possible[0] is not None:
            pm.Potential("constraint", pt.switch(pt.all(possible), 0.0, -np.inf))
        figures = np.concatenate([joint.reporting.observed for joint in joints])
        periods = np.concatenate([joint.reporting.periods for joint in joints])
        noises = [joint.noise(p, xp) for joint, p in pairs]
        noise = {name: by_region([part[name] for part in noises]) for name in noises[0]}
        streams = {row.signal: row.stream for row in joints[0].rows}
        for prefix, group in observed_groups(joints[0], signals).items():
            at = np.concatenate(list(report_places(joints, group).values()))
            family = joints[0].model.noise_of(streams[group[0]])
            parameters = {name: values[at] for name, values in noise.items()}
            _observe(prefix, family, figures[at], mean[at], periods[at], parameters)
    return graph
