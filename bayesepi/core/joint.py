"""The joint distribution of a model's parameters and the reports that it is fitted to.

    parameters ~ priors
    events     = process(parameters)      over (row, day)
    means      = reporting(events)        over (report,)
    reports    ~ noise(means)

The sampler's density, the PyMC model, prior draws and the predictor are all derived from it.

A *row* is one signal, such as deaths, in one region. A *report* is one observed value of a row,
which covers a window of days. In every method, `p` holds the parameters by name on their natural
scales, and `xp` is the algebra to compute with: NumPy, PyTensor or the sampler's tape. Arrays may
have leading axes of draws, which the shapes given here leave out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.reporting import WEEKDAYS, Reporting, Row, weekday_factors
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY, Algebra, flattened, joined
from bayesepi.probability.parameters import Labelled, Parameters, Values
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    from bayesepi.core.joint_model import JointModel

Family = TypeVar("Family", bound="JointModel", covariant=True)
# How many times prior draws that break a constraint are drawn again, before valid ones are copied.
_MOST_REDRAWS = 20


class Joint(ABC, Generic[Family]):
    """The joint distribution of the parameters and reports of the regions fitted together.

    A family's subclass must supply:

    - `settings`, each region's priors and fixed numbers;
    - `declare`, which adds the parameters;
    - `events`, the process, unless the model is only simulated and has no likelihood;
    - `levels`, if the model is fitted to running totals.

    It may override `derived` to keep further quantities with the draws, `possible` to constrain the
    prior, and `delay` if its process applies the reporting delay itself. The weekday effect, the
    sums over windows and the noise come from this class.

    Parameters
    ----------
    model
        The family's settings.
    rows
        The series that are fitted, ordered by region and then by signal.
    days
        The number of days for which the process runs.

    Examples
    --------
    >>> (joint,) = be.models.Gompertz().joints(counts)
    >>> joint.regions, len(joint.rows)
    (('Henan',), 1)
    """

    # Whether each day before the first has as many events as the first. Otherwise it has none.
    steady_before: ClassVar[bool] = False
    # Whether all regions share one weekday effect, instead of each having its own.
    shares_weekdays: ClassVar[bool] = False
    # Whether a region's means depend on no other region's own parameters.
    regions_independent: bool = False
    # Each region's priors and fixed numbers, by the names that a user gives them.
    settings: Sequence[Mapping[str, Setting]]

    def __init__(self, model: Family, rows: Sequence[Row], days: int) -> None:
        self.model = model
        self.rows = rows
        self.days = days
        self.regions = tuple(dict.fromkeys(row.series.region for row in rows))
        # Each signal's stream, by the suffix of its reporting parameters' names (`Row.suffix`).
        self.stream_of_suffix = {row.suffix: row.stream for row in rows}

    @abstractmethod
    def declare(self, parameters: Parameters) -> None:
        """Add the process and reporting parameters, with their priors, to `parameters`.

        Include those of `model.reporting_priors`. The weekday contrasts are added afterwards.

        Parameters
        ----------
        parameters
            An empty `Parameters`, which knows the dimension `region`.
        """

    def events(self, p: Values, xp: Algebra) -> Tensor:
        """Run the process, and return the expected number of events, shape (row, day).

        Parameters
        ----------
        p
            The parameters by name. Any axes of draws come before their own dimensions.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        raise TypeError(f"The {self.model.title} can be run, but has no density.")

    @property
    def log_mean_offsets(self) -> tuple[str, Array]:
        """The parameter whose entries are offsets to the reports' log means, if there is one.

        The pair is its name ("" for none), and the index of the entry that each report takes, or −1
        for a report that takes none. The block Laplace engine reads it.
        """
        return "", np.zeros(0, int)

    def weekday_contrasts(self, p: Values, suffix: str) -> Tensor:
        """Return the six contrasts of one signal's weekday effect, on the last axis."""
        return p[f"weekday{suffix}_contrasts"]

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        """Return each row's running total before its first window, shape (row,).

        Only a model that is fitted to running totals needs it.
        """
        raise NotImplementedError

    def possible(self, p: Values, xp: Algebra) -> Tensor | None:
        """Return whether the parameters meet the prior's constraint, or None if it has none."""
        return None

    def derived(self, p: Values, xp: Algebra) -> Labelled:
        """Return the deterministic quantities kept with the draws: here, the weekday factors."""
        return {
            f"weekday_factor{suffix}": (
                (*block.dims[:-1], "weekday"),
                weekday_factors(self.weekday_contrasts(p, suffix), xp),
            )
            for suffix in self.stream_of_suffix
            if (block := self.parameters.blocks.get(f"weekday{suffix}_contrasts"))
        }

    @cached_property
    def parameters(self) -> Parameters:
        """The process and reporting parameters, with their priors."""
        regions = np.array(self.regions, dtype=object)
        parameters = Parameters(region=regions, weekday=list(WEEKDAYS), contrast=range(6))
        self.declare(parameters)
        dims = ("contrast",) if self.shares_weekdays else ("region", "contrast")
        for suffix in self._with_weekdays:
            parameters.add_normal(f"weekday{suffix}_contrasts", f"weekday_sd{suffix}", dims)
        return parameters

    @cached_property
    def _with_weekdays(self) -> list[str]:
        """The suffixes of the signals that have a weekday effect."""
        return [
            suffix
            for suffix, stream in self.stream_of_suffix.items()
            if (self.model.weekday if stream.weekday is None else stream.weekday)
        ]

    @property
    def delay(self) -> tuple[float, ...] | None:
        """The reporting delay that is applied to `events`, or None if there is none to apply."""
        delay: tuple[float, ...] | None = self.model.reporting_delay
        return delay

    @cached_property
    def reporting(self) -> Reporting:
        """The map from the events of the fitted days to the means of the reports."""
        return self.reporting_over(self.days)

    def reporting_over(self, days: int) -> Reporting:
        """Return the map from events to report means, for a process that runs for `days`."""
        if not self.delay:
            return Reporting(self.model, self.rows, days)
        delay = delays.matrix(self.delay, days, steady_before=self.steady_before)
        return Reporting(self.model, self.rows, days, delay)

    def _by_row(self, by_signal: Sequence[Tensor], xp: Algebra) -> Tensor:
        """Merge one array per signal, each (region or 1, entry), into one of (row × entry,)."""
        return flattened(joined(by_signal, xp) + np.zeros((len(self.regions), 1)))

    def noise(self, p: Values, xp: Algebra) -> Values:
        """Return the noise's parameters by name, such as `dispersion`, each of (report,)."""
        by_signal = []
        for suffix, stream in self.stream_of_suffix.items():
            names = self.model.noise_names(suffix, stream)
            by_signal.append(
                {k: self.parameters.with_trailing_axes(p, name, 2) for k, name in names.items()}
            )
        # A signal whose noise lacks one of the parameters gets a placeholder of 1.
        by_row = {
            name: self._by_row([noise.get(name, np.ones((1, 1))) for noise in by_signal], xp)
            for name in dict.fromkeys(name for noise in by_signal for name in noise)
        }
        return self.reporting.noise_by_report(by_row)

    def weekday_factors(self, p: Values, xp: Algebra) -> Tensor | None:
        """Return the rows' weekday factors, shape (row × 7,), or None if no signal has any."""
        if not self._with_weekdays:
            return None
        by_signal = [
            weekday_factors(self.weekday_contrasts(p, suffix), xp)
            if suffix in self._with_weekdays
            else np.ones(7)
            for suffix in self.stream_of_suffix
        ]
        return self._by_row(
            [week[..., None, :] if self.shares_weekdays else week for week in by_signal], xp
        )

    def means(self, p: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """Return the mean of each report, shape (report,).

        Pass `events` if the process has already been run, so that it is not run again.
        """
        factors = self.weekday_factors(p, xp)
        daily = self.reporting.daily(self.events(p, xp) if events is None else events, factors)
        return self.means_of_days(daily, self.reporting, p, xp)

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        """Return the mean of each report, from the daily expected reports of `reporting`.

        `daily` has shape (row × day,). Where a signal's errors are autocorrelated, each mean is
        conditional on the report before it (see `persistence.py`).
        """
        levels = self.levels(p, xp) if reporting.totals else None
        means = reporting.means(daily, levels, xp)
        if not (persistence := self.reporting.persistence):
            return means
        by_signal = [
            self.parameters.with_trailing_axes(p, f"persistence{suffix}", 2)
            if stream.persistence
            else np.ones((1, 1))
            for suffix, stream in self.stream_of_suffix.items()
        ]
        rho = self._by_row(by_signal, xp)[..., self.reporting.row_of_report]
        return persistence.conditioned(means, rho, xp)

    def log_likelihood(self, p: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """Return the log likelihood of all reports, up to a constant."""
        return self.reporting.log_likelihood(self.means(p, xp, events), self.noise(p, xp), xp)

    def log_density(self, unbounded: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """Return the log posterior density, up to a constant.

        `unbounded` holds the unknowns by name, each on its unbounded scale (itself, its log or its
        logit). The density is on that scale, so it includes the transforms' Jacobian.
        """
        p = self.parameters.values(unbounded, xp)
        return self.parameters.log_prior(unbounded, p, xp) + self.log_likelihood(p, xp, events)

    def quantities(self, unknowns: Mapping[str, Array]) -> Labelled:
        """Return draws of the unknowns and of the `derived` quantities, with their dimensions."""
        sampled = {
            name: (block.dims, unknowns[name]) for name, block in self.parameters.blocks.items()
        }
        return sampled | self.derived({**self.parameters.fixed, **unknowns}, NUMPY)

    def named(self, unknowns: Mapping[str, Array]) -> xr.Dataset:
        """Return `quantities` as a Dataset, from unknowns of shape (chain, draw, …)."""
        named = self.parameters.labelled(self.quantities(unknowns))
        return named.assign_coords(region=self.parameters.coords["region"])

    def prior_draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Return `count` prior draws as one chain, redrawing any that break the constraint.

        Draws that still break it after `_MOST_REDRAWS` rounds are replaced by copies of valid ones.
        If no draw is valid, `InputError` is raised.
        """
        drawn = self.parameters.draw(count, rng)
        for redraws in range(_MOST_REDRAWS + 1):
            possible = self.possible(self.parameters.fixed | drawn, NUMPY)
            if possible is None or possible.all():
                break
            if redraws < _MOST_REDRAWS:
                others = self.parameters.draw(count, rng)
            elif possible.any():
                repeated = rng.choice(np.flatnonzero(possible), count)
                others = {name: values[repeated] for name, values in drawn.items()}
            else:
                raise InputError("No prior draw meets the model's constraint. Change the priors.")
            for name, values in others.items():
                drawn[name][~possible] = values[~possible]
        return self.named({name: values[None] for name, values in drawn.items()})

    @cached_property
    def priors(self) -> dict[str, dict[str, Prior]]:
        """The priors that a user may set, by region and then by parameter name."""
        return {
            region: {name: prior for name, prior in settings.items() if isinstance(prior, Prior)}
            for region, settings in zip(self.regions, self.settings, strict=True)
        }
