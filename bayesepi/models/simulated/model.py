"""The family of simulators: how one is estimated, sampled and described."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayesepi.core import statements
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Estimation
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.sections import Passage, Section
from bayesepi.core.settings import plain
from bayesepi.counts.dataset import region_names
from bayesepi.counts.series import Series
from bayesepi.inference.abc import pilot
from bayesepi.inference.abc.population import Evaluator
from bayesepi.inference.compat import arviz
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.simulated import description, estimation
from bayesepi.models.simulated.description import abc_checks
from bayesepi.models.simulated.joint import SimulatedJoint, simulated_joints
from bayesepi.models.simulated.predictor import SEED, SimulatedPredictor
from bayesepi.models.simulated.settings import SimulatedSettings


@dataclass(frozen=True, kw_only=True)
class Simulated(SimulatedSettings):
    """A model that `fit` samples by ABC, and `estimate` searches with ZOOpt, region by region.

    Parameters
    ----------
    priors
        By name: a `Prior`, a (low, high) range, or a number that fixes the parameter.
    signals
        The signals to fit, the main one first.
    start
        The date of day 0, perhaps by region. Reports of earlier days are not fitted.
    noise
        What is added to the simulator's counts: "negative-binomial", "poisson", "gaussian" or
        "none".
    reporting_delay
        From the simulator's counts to their reports, as for a `Process`.
    summaries
        A function from the reports, as an array for each signal, to the numbers that ABC compares.
        By default a pilot run learns them.
    tolerance
        The width of ABC's Gaussian kernel, in standard deviations of the summaries' own noise. By
        default, the least at which the pilot's particles still move.
    budget, repeats, recency
        ZOOpt's runs of the simulator in one search; the searches; and the power of t/T by which
        its loss weights day t.
    end_threshold
        The wave ends on the first day after the peak with fewer expected counts than this.
    """

    estimators = estimator_packages = (estimation.ZOOPT,)
    hidden = SEED
    predictor_of = SimulatedPredictor

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[SimulatedJoint]:
        return simulated_joints(self, counts)

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """The priors, and a `pymc.Simulator` for each region, for `pymc.sample_smc`.

        The pilot runs as in `fit`, so the summaries and the tolerance are the same.
        """
        arviz()
        import pymc as pm

        from bayesepi.core.variables import variables
        from bayesepi.inference.abc.graph import observe

        joints = self.joints(counts)
        with pm.Model() as graph:
            by_region = variables([joint.parameters for joint in joints])
            for at, (joint, p) in enumerate(zip(joints, by_region, strict=True)):
                scalars = {name: p[name][0] for name in joint.free}
                name = f"counts_{at}" if at else "counts"
                observe(name, scalars, *pilot.choose(Evaluator(joint, None))[:2])
        return graph

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(counts, self, how.seed, how.progress)

    def solve(self, joint: Any, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
        return estimation.solve(joint, seed, sampling)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> None:
        """None: a fit's `point` is only its best draw."""

    @property
    def meanings(self) -> Mapping[str, str]:
        # A user's parameter need not mean what its name usually does.
        return dict.fromkeys(self.parameter_names, "")

    @property
    def checks(self) -> Mapping[str, Check]:
        return abc_checks(runs=True)

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [parameter_section(fit, region, self.meanings, self.priors)]

    def simulator_specification(self) -> list[str]:
        """The simulator and its own settings, in sentences."""
        return statements.further_settings(self, Simulated)

    def specification(self, counts: xr.Dataset) -> list[str]:
        starts = {name: f"{self.start_of(name):%Y-%m-%d}" for name in region_names(counts)}
        summaries = "learnt by a pilot run" if self.summaries is None else plain(self.summaries)
        tolerance = self.tolerance or "the least at which the pilot's particles still move"
        search = {"runs in a search": self.budget, "power of recency": self.recency}
        given = "".join(f"; {name}, {value}" for name, value in search.items() if value is not None)
        return [
            *self.simulator_specification(),
            f"Day 0 is {statements.by_region(starts)}.",
            *self.reporting_specification(),
            f"ABC's summaries are {summaries}, and its tolerance is {tolerance}.",
            f"Any estimate by ZOOpt has these settings: searches, {self.repeats}{given}.",
            statements.ending(self.end_threshold),
        ]

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        return description.method(fit, self, region, f"The forecast comes from the {self.title}.")
