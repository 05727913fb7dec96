"""A model joined to counts: its parameters, process and reporting as one joint distribution.

The sampler's density, the PyMC model, prior draws and the predictor are all derived from it.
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
from bayesepi.probability.algebra import NUMPY, Algebra, flattened, joined
from bayesepi.probability.parameters import Labelled, Parameters, Values
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    from bayesepi.core.joint_model import JointModel

Family = TypeVar("Family", bound="JointModel", covariant=True)
_MOST_REDRAWS = 20


class Joint(ABC, Generic[Family]):
    """The regions that are fitted together. A family gives `declare` and `events`.

    `rows` are by region and then by signal, and the process runs for so many `days`.
    """

    # Whether events before the first day are as on it. Otherwise there are none.
    steady_before: ClassVar[bool] = False
    # Whether all regions have one weekday effect.
    shares_weekdays: ClassVar[bool] = False
    # Whether a region's means depend on no other region's own parameters.
    regions_independent: bool = False
    # Each region's priors and fixed numbers, by the names that a user gives them.
    settings: Sequence[Mapping[str, Setting]]

    def __init__(self, model: Family, rows: Sequence[Row], days: int) -> None:
        self.model, self.rows, self.days = model, rows, days
        self.regions = tuple(dict.fromkeys(row.series.region for row in rows))
        # Each signal's stream, by what the names of its parameters of reporting end in.
        self.stream_of_suffix = {row.suffix: row.stream for row in rows}

    @abstractmethod
    def declare(self, parameters: Parameters) -> None:
        """Add every parameter, those of `model.reporting_priors` too, but no weekday contrasts."""

    def events(self, p: Values, xp: Algebra) -> Tensor:
        """The process: how many events happen, over (row, day)."""
        raise TypeError(f"The {self.model.title} can be run, but has no density.")

    @property
    def added_to_logs(self) -> tuple[str, Array]:
        """Any parameter whose entries are added to reports' log means; and each report's, or −1."""
        return "", np.zeros(0, int)

    def weekday_contrasts(self, p: Values, suffix: str) -> Tensor:
        """The contrasts of one signal's weekday effect."""
        return p[f"weekday{suffix}_contrasts"]

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        """Where running totals are fitted: each row's total before its first window."""
        raise NotImplementedError

    def possible(self, p: Values, xp: Algebra) -> Tensor | None:
        """Whether the parameters meet a constraint on their prior, if there is one."""
        return None

    def derived(self, p: Values, xp: Algebra) -> Labelled:
        """Quantities that follow from the parameters, and are kept beside them."""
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
        """All of them."""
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
        """The delay that is still to follow `events`."""
        delay: tuple[float, ...] | None = self.model.reporting_delay
        return delay

    @cached_property
    def reporting(self) -> Reporting:
        """From events to figures."""
        return self.reporting_over(self.days)

    def reporting_over(self, days: int) -> Reporting:
        """From the events of so many days to figures."""
        if not self.delay:
            return Reporting(self.model, self.rows, days)
        delay = delays.matrix(self.delay, days, steady_before=self.steady_before)
        return Reporting(self.model, self.rows, days, delay)

    def _by_row(self, by_signal: Sequence[Tensor], xp: Algebra) -> Tensor:
        """Each signal's values over (region or 1, entry), with the rows' entries end to end."""
        return flattened(joined(by_signal, xp) + np.zeros((len(self.regions), 1)))

    def noise(self, p: Values, xp: Algebra) -> Values:
        """The noise's parameters for each report."""
        by_signal = [
            {
                k: self.parameters.spread(p, name, 2)
                for k, name in self.model.noise_names(*of).items()
            }
            for of in self.stream_of_suffix.items()
        ]
        by_row = {
            name: self._by_row([own.get(name, np.ones((1, 1))) for own in by_signal], xp)
            for name in dict.fromkeys(name for own in by_signal for name in own)
        }
        return self.reporting.noise_by_report(by_row)

    def weekday_factors(self, p: Values, xp: Algebra) -> Tensor | None:
        """Each row's seven weekday factors, end to end; or None if no signal has any."""
        if not self._with_weekdays:
            return None
        each = [
            weekday_factors(self.weekday_contrasts(p, suffix), xp)
            if suffix in self._with_weekdays
            else np.ones(7)
            for suffix in self.stream_of_suffix
        ]
        return self._by_row(
            [week[..., None, :] if self.shares_weekdays else week for week in each], xp
        )

    def means(self, p: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """Each figure's mean. `events` spares running the process, if that has been done."""
        factors = self.weekday_factors(p, xp)
        daily = self.reporting.daily(self.events(p, xp) if events is None else events, factors)
        return self.means_of_days(daily, self.reporting, p, xp)

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        """Each figure's mean, from the expected reports on the days of `reporting`."""
        levels = self.levels(p, xp) if reporting.totals else None
        means = reporting.means(daily, levels, xp)
        if not (persistence := self.reporting.persistence):
            return means
        by_signal = [
            self.parameters.spread(p, f"persistence{suffix}", 2)
            if stream.persistence
            else np.ones((1, 1))
            for suffix, stream in self.stream_of_suffix.items()
        ]
        rho = self._by_row(by_signal, xp)[..., self.reporting.row_of_report]
        return persistence.conditioned(means, rho, xp)

    def log_likelihood(self, p: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """That of all the figures, but for a constant."""
        return self.reporting.log_likelihood(self.means(p, xp, events), self.noise(p, xp), xp)

    def log_density(self, unbounded: Values, xp: Algebra, events: Tensor = None) -> Tensor:
        """The log posterior, but for a constant, of the unknowns on their unbounded scales."""
        p = self.parameters.values(unbounded, xp)
        return self.parameters.log_prior(unbounded, p, xp) + self.log_likelihood(p, xp, events)

    def quantities(self, unknowns: Mapping[str, Array]) -> Labelled:
        """Draws of the unknowns, and what is derived from them."""
        found = {
            name: (block.dims, unknowns[name]) for name, block in self.parameters.blocks.items()
        }
        return found | self.derived({**self.parameters.fixed, **unknowns}, NUMPY)

    def named(self, unknowns: Mapping[str, Array]) -> xr.Dataset:
        """Those `quantities`, of draws over (chain, draw, ...), as a Dataset."""
        named = self.parameters.labelled(self.quantities(unknowns))
        return named.assign_coords(region=self.parameters.coords["region"])

    def prior_draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """So many, as one chain. Those that break a constraint are drawn again."""
        drawn = self.parameters.draw(count, rng)
        for _ in range(_MOST_REDRAWS):
            possible = self.possible(self.parameters.fixed | drawn, NUMPY)
            if possible is None or possible.all():
                break
            for name, again in self.parameters.draw(count, rng).items():
                drawn[name][~possible] = again[~possible]
        return self.named({name: values[None] for name, values in drawn.items()})

    @cached_property
    def priors(self) -> dict[str, dict[str, Prior]]:
        """By region: the priors of the parameters that a user may set."""
        return {
            region: {name: prior for name, prior in settings.items() if isinstance(prior, Prior)}
            for region, settings in zip(self.regions, self.settings, strict=True)
        }
