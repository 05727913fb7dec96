"""What every simulated model has: priors, noise, and the settings of ABC and of ZOOpt."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import region_names
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.base import Model
from bayesepi.models.compartments.declaration import Setting, settings_to_dict, whole_number
from bayesepi.models.frozen import Frozen
from bayesepi.models.noise import NOISES, Exact, Noise
from bayesepi.models.priors import Prior
from bayesepi.models.scenario import Scenario
from bayesepi.models.simulated.regional import of_region, tidy_dates

# From parameters over (run, parameter) and a seed for each run, to the outputs over
# (run, output, 1 + day). Counts are running totals, from a first column of zeros.
Runner: TypeAlias = Callable[[Array, Array], Array]
_NOISES = {name: NOISES[name] for name in ("negative-binomial", "poisson")} | {"none": Exact()}


class SimulatorError(InputError):
    """A simulator failed, or gave what cannot be counts. The message has its parameters."""


class Site(NamedTuple):
    """Where a model is run, and the date of its day 0."""

    region: str
    start: Any


class Search(NamedTuple):
    """Each parameter's range or fixed value, the runs allowed, and the power that weights days."""

    box: Mapping[str, Setting]
    budget: int
    recency: float


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero, or perhaps at it."""
    sound = isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
    if not sound or (value == 0 and not zero):
        raise InputError(
            f"{name} is {value!r}, but must be a number {'from' if zero else 'above'} 0."
        )


def name_of(function: Any) -> str | None:
    """What a saved fit keeps of a function."""
    if function is None or isinstance(function, str):
        return function
    return str(getattr(function, "__name__", type(function).__name__))


def _plain(value: Any) -> Any:
    return {k: _plain(v) for k, v in value.items()} if isinstance(value, Frozen) else value


@dataclass(frozen=True, kw_only=True)
class Simulated(Model):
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
        What is added to the simulator's counts: "negative-binomial", "poisson", or "none".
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
    # Whether the runner may be called from several threads, and whether it uses its seeds.
    threaded: ClassVar[bool] = False
    seeded: ClassVar[bool] = True
    meanings: ClassVar[Mapping[str, str]] = {}

    priors: Mapping[str, Any] = field(default_factory=dict)
    signals: Sequence[str] | None = None
    start: Any = None
    noise: str = "negative-binomial"
    summaries: Any = None
    tolerance: float | None = None
    budget: int | None = None
    repeats: int = 10
    recency: float | None = None
    end_threshold: float = 1.0

    def __post_init__(self) -> None:
        if self.noise not in _NOISES:
            raise unknown_name(f"noise model of the {self.title}", self.noise, _NOISES)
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
        for own in fields(self):
            # NumPy's numbers cannot be written as JSON.
            if isinstance(value := getattr(self, own.name), np.number | np.bool_):
                self._set(**{own.name: value.item()})

    def start_of(self, region: str) -> Any:
        """A region's day 0, if it has been given or settled."""
        return self.start and pd.Timestamp(of_region(self.start, region, "start"))

    def fitted_from(self, counts: xr.Dataset) -> Any:
        return min(map(self.settled(counts).start_of, region_names(counts)))

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        silent = {name: counts[name].isnull().all("date").to_series() for name in signals[1:]}
        return [
            f"There are no reports of {name} in {listing(own.index[own])}, so that forecast rests "
            "on the priors, and its total counts from the last date."
            for name, own in silent.items()
            if own.any()
        ]

    def _set(self, **tidy: Any) -> None:
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @property
    def errors(self) -> Noise:
        """The observation model."""
        return _NOISES[self.noise]

    @property
    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the runner's order."""

    @abstractmethod
    def output_of(self, signal: str) -> int:
        """The place of a signal among the runner's outputs."""

    @abstractmethod
    def runner(self, site: Site, days: int, scenario: Scenario | None = None) -> Runner:
        """The simulator of so many days from day 0."""

    @abstractmethod
    def settings_for(self, site: Site, series: Mapping[str, Series]) -> dict[str, Setting]:
        """The prior or fixed value of each parameter that these signals depend on."""

    def search(self, settings: Mapping[str, Setting]) -> Search:
        """How ZOOpt looks for the parameters that have these priors."""
        return Search(settings, self.budget or 10_000, self.recency or 0.0)

    def derived(self, p: Mapping[str, Array]) -> dict[str, Array]:
        """Quantities that follow from the parameters alone."""
        return {}

    def hidden(self, site: Site, p: Mapping[str, Array], outputs: Array) -> dict[str, Array]:
        """What nobody counts, over (run,) on the last day of the outputs, or over (run, day)."""
        return {}

    def noise_names(self, signals: Sequence[str]) -> list[dict[str, str]]:
        """For each signal, what the noise's parameters are called in the posterior."""
        tails = [own if own.isidentifier() else str(at) for at, own in enumerate(signals)]
        return [
            {name: f"{name}_{tail}" if at else name for name in self.errors.default_priors(1)}
            for at, tail in enumerate(tails)
        ]

    def noise_priors(self, signals: Sequence[str]) -> dict[str, Prior]:
        """The default priors of those parameters."""
        defaults = self.errors.default_priors(1)
        return {own: defaults[k] for names in self.noise_names(signals) for k, own in names.items()}

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        """The priors, and a `pymc.Simulator` for each region, for `pymc.sample_smc`.

        No pilot is run, so the summaries are the plain ones that it would start from, or the
        model's own, and the tolerance is in their units: by default 1.
        """
        from bayesepi.models.simulated.graph import whole_graph

        counts = counts[list(self.signals_in(counts, signal))]
        return whole_graph(self.settled(counts), counts)

    def to_dict(self) -> dict[str, Any]:
        settings = {own.name: _plain(getattr(self, own.name)) for own in fields(self)}
        return {"model": self.name, **settings} | {
            "priors": settings_to_dict(self.priors),
            "signals": self.signals and list(self.signals),
            "summaries": name_of(self.summaries),
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**settings)
