"""`Simulated`, the base of models that have a simulator and no likelihood.

They are fitted by approximate Bayesian computation (ABC). A subclass supplies `parameter_names`,
`output_of`, `simulator` and `settings_for`.
"""

import threading
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import delays, statements
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import JointModel
from bayesepi.core.model import Estimation
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage, Section
from bayesepi.core.settings import check_number, plain, whole_number
from bayesepi.counts.dataset import region_names
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing
from bayesepi.inference.abc import pilot
from bayesepi.inference.abc.population import Evaluator
from bayesepi.inference.compat import arviz
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.simulated import description, estimation
from bayesepi.models.simulated.description import abc_checks
from bayesepi.models.simulated.joint import SimulatedJoint, simulated_joints
from bayesepi.models.simulated.predictor import SEED, SimulatedPredictor
from bayesepi.models.simulated.regional import of_region, tidy_dates
from bayesepi.models.simulated.runner import Runner, Search, Site
from bayesepi.probability.noise import NOISES, Exact
from bayesepi.probability.priors import Prior, Setting


@dataclass(frozen=True, kw_only=True)
class Simulated(JointModel):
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

    joins_ensembles = False
    engines = ("abc",)
    noises: ClassVar = NOISES | {"none": Exact()}
    # How many of the runner's first outputs are reports. By default, all.
    reported_outputs: ClassVar[int | None] = None
    # Whether the runner may be called from several threads.
    threaded: ClassVar[bool] = False
    # Whether the runner is stochastic, and so uses its seeds.
    seeded: ClassVar[bool] = True
    estimators = estimator_packages = (estimation.ZOOPT,)
    hidden = SEED
    predictor_of = SimulatedPredictor

    signals: Sequence[str] | None = None
    start: Any = None
    summaries: Any = None
    tolerance: float | None = None
    budget: int | None = None
    repeats: int = 10
    recency: float | None = None
    end_threshold: float = 1.0
    # ABC compares sums over whole weeks, which cannot show a weekday effect.
    weekday: bool | None = field(default=False, init=False, repr=False)
    engine: str = field(default="abc", init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.priors, Mapping):
            raise InputError(f"priors is {self.priors!r}. Give them by name, as {{'k': (1, 5)}}.")
        if not (callable(self.summaries) or isinstance(self.summaries, str | None)):
            raise InputError("summaries must be a function of the reports. Or leave it out.")
        check_number("end_threshold", self.end_threshold)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance)
        if self.recency is not None:
            check_number("recency", self.recency, zero=True)
        if self.budget is not None:
            whole_number("budget", self.budget, 100, 10_000_000)
        whole_number("repeats", self.repeats, 1, 1000)
        signals = [self.signals] if isinstance(self.signals, str) else self.signals
        signals = tuple(dict.fromkeys(map(str, () if signals is None else signals)))
        self._set(signals=signals or None, start=tidy_dates("--start", self.start))
        for setting in fields(self):
            # NumPy's numbers cannot be written as JSON.
            if isinstance(value := getattr(self, setting.name), np.number | np.bool_):
                self._set(**{setting.name: value.item()})

    def start_of(self, region: str) -> Any:
        """Return the date of a region's day 0, or None if it is neither given nor settled."""
        return self.start and pd.Timestamp(of_region(self.start, region, "start"))

    def fitted_from(self, counts: xr.Dataset) -> Any:
        return min(map(self.settled(counts).start_of, region_names(counts)))

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Return a warning for each signal after the first that has no reports in some region."""
        silent = {name: counts[name].isnull().all("date").to_series() for name in signals[1:]}
        return [
            f"There are no reports of {name} in {listing(empty.index[empty])}, so that forecast "
            "rests on the priors, and its total counts from the last date."
            for name, empty in silent.items()
            if empty.any()
        ]

    @property
    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the simulator's parameters, in the order of the runner's columns."""

    @abstractmethod
    def output_of(self, signal: str) -> int:
        """Return the index of a signal among the runner's outputs."""

    @abstractmethod
    def simulator(self, site: Site, days: int, scenario: Scenario | None) -> Runner:
        """Return a runner that simulates `days` days from day 0, with no reporting delay."""

    def runner(self, site: Site, days: int, scenario: Scenario | None = None) -> Runner:
        """Return the simulator's runner, with the reporting delay applied to its reports."""
        simulator, reported = self.simulator(site, days, scenario), slice(self.reported_outputs)

        def run(parameters: Array, seeds: Array) -> Array:
            outputs = simulator(parameters, seeds)
            outputs[:, reported] = delays.delayed(outputs[:, reported], self.reporting_delay)
            return outputs

        return run if self.reporting_delay else simulator

    @abstractmethod
    def settings_for(self, site: Site, series: Mapping[str, Series]) -> dict[str, Setting]:
        """The prior or fixed value of each parameter that these signals depend on."""

    def search(self, settings: Mapping[str, Setting]) -> Search:
        """Return the box, budget and loss with which ZOOpt searches, given the priors."""
        return Search(settings, self.budget or 10_000, self.recency or 0.0)

    def derived(self, p: Mapping[str, Array]) -> dict[str, Array]:
        """Quantities that follow from the parameters alone."""
        return {}

    def unobserved(self, site: Site, p: Mapping[str, Array], outputs: Array) -> dict[str, Array]:
        """Return latent quantities, of shape (run,) for the outputs' last day or (run, day)."""
        return {}

    def suffixes(self, signals: Sequence[str]) -> list[str]:
        """Return the suffix on each signal's noise parameters. The main signal has none."""
        names = [name if name.isidentifier() else at for at, name in enumerate(signals)]
        return ["", *(f"_{name}" for name in names[1:])]

    def noise_priors(self, typical: Mapping[str, float]) -> dict[str, Prior]:
        """Return the default priors of the noise, given the typical size of each signal."""
        by_signal = map(self.reporting_priors, typical.values(), self.suffixes(list(typical)))
        return {name: prior for priors in by_signal for name, prior in priors.items()}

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

    def solve(
        self, joint: SimulatedJoint, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        return estimation.solve(joint, seed, sampling)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> None:
        """Return no fitted curve, since a fit's `point` is only its best draw."""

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
        """Describe the simulator, the reporting and the settings of ABC and ZOOpt, for a paper."""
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
