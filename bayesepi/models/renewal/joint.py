"""The renewal model joined to the latest figures of one region, or of all that share effects."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, generation, severity
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.joint import Joint
from bayesepi.core.reporting import Reporting, Row
from bayesepi.core.streams.observation import POPULATION
from bayesepi.core.validation import fittable_series
from bayesepi.counts.imports import imports_on
from bayesepi.errors import InputError
from bayesepi.models.renewal import default_priors, process
from bayesepi.models.renewal.data import Layout, RegionData, fittable_regions
from bayesepi.models.renewal.names import INITIAL_COUNTED, SHOCKS, SUSCEPTIBLE
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.probability.parameters import Labelled, Parameters, Values
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal

# With effects, weeks of fast growth may come first, which would make an outbreak of the unseen.
_UNSEEN_WITH_EFFECTS = process.UNSEEN / 100
_REGIONS_AT_ONCE = 8
_SHARED_WEEKDAYS = Prior("Normal", mu=0, sigma=0.4)


class RenewalJoint(Joint["Renewal"]):
    """The joint distribution of some regions' Rt, streams and latest figures.

    Regions that are joined share their noise, their delays and the sds of their walks.
    """

    regions_independent = True

    def __init__(self, layout: Layout, data: Sequence[RegionData]) -> None:
        self.layout, self.observation, self.data = layout, layout.observation, data
        model, by_region = layout.model, list(map(layout.rows, data))
        super().__init__(model, [row for rows in by_region for row in rows], layout.days)
        self.populations = np.array([own.population for own in data])
        self.imported = self.imported_on(self.days)
        self.starts = np.array([default_priors.first_day(layout, rows) for rows in by_region])
        self.settings = [
            model.with_own_priors(default_priors.of_region(layout, *own))
            for own in zip(by_region, self.populations, self.starts, strict=True)
        ]
        if len(data) > 1:
            # A shared parameter has the prior of the largest outbreak.
            largest = self.settings[np.argmax([rows[0].series.total for rows in by_region])]
            shared = {name: v for name, v in largest.items() if not self._is_regional(name)}
            self.settings = [{**own, **shared} for own in self.settings]
        last_date = layout.dates[-1]
        self.effects = EffectSum(
            model.all_effects, self.regions, last_date, layout.walk, self.settings[0]
        )
        self.interval = model.estimated_interval if model.effects else None

    @property
    def delay(self) -> None:
        """None is left, since each stream has its own."""

    def imported_on(self, days: int, at: slice = slice(None)) -> Array:
        """Some regions' imported infections, over (region, day) for so many of the process's."""
        found = np.zeros((len(self.data[at]), days))
        for row, own in zip(found, self.data[at] if self.model.imports else (), strict=False):
            imports = own.steady[str(self.model.imports)].series
            first = imports.last_day + 1 - self.days + delays.mean_of(self.model.reporting_delay)
            row[:] = imports_on(imports, np.round(first) + np.arange(days))
        return found

    # Its parameters.

    @property
    def of_process(self) -> list[str]:
        """The parameters of one number that infections depend on, besides the effects'."""
        names = (
            "initial_infections",
            INITIAL_COUNTED,
            "initial_Rt",
            SUSCEPTIBLE,
            *generation.NAMES,
        )
        return [name for name in names if name in self.settings[0]]

    @property
    def scales(self) -> list[str]:
        """The parameters that set spreads and noise, and so not the means."""
        of_means = {*self.of_process, *self.observation.scalars, *self._persistences}
        of_means |= self.effects.settings.keys() - set(self.effects.scales)
        return [name for name in self.settings[0] if name not in of_means]

    @property
    def _persistences(self) -> list[str]:
        streams = self.stream_of_suffix.items()
        return [f"persistence{suffix}" for suffix, stream in streams if stream.persistence]

    def _is_regional(self, name: str) -> bool:
        """Whether each region has its own value of a parameter of one number."""
        if not self.model.regions_joined or name in ("initial_infections", INITIAL_COUNTED):
            return True
        if name == "initial_Rt":
            return not self.model.pooled
        observation = self.observation
        of_delays = {k for one in observation.streams for k, _ in observation.estimated_delays(one)}
        return name in observation.scalars and name not in of_delays

    def declare(self, parameters: Parameters) -> None:
        parameters.coords |= {"step": range(self.layout.walk.steps), "date": self.layout.dates}
        for name in [*self.scales, *self._persistences, *self.of_process]:
            if self._is_regional(name):
                parameters.add(name, [own[name] for own in self.settings], ("region",))
            else:
                parameters.add(name, self.settings[0][name])
        self.effects.declare(parameters)
        if self.model.has_shocks:
            parameters.coords["shock_date"] = self.layout.dates
            parameters.add_normal(SHOCKS, "shock_sd", ("shock_date",))
        for suffix in self._with_weekdays if self.model.pooled else ():
            parameters.add(f"shared_weekday{suffix}_contrasts", _SHARED_WEEKDAYS, ("contrast",))
        self.observation.declare(parameters, self.settings, share_delays=self.model.regions_joined)

    def shaped(self, p: Values) -> dict[str, Tensor]:
        """The parameters over (…, region or 1, entry), as the methods below take them."""
        dims = {k: v for k, v in self.parameters.dims.items() if {*v} <= {"region", "step"}}
        return self.effects.shaped(p, dims)

    # Its means. `at` chooses some of the regions, whose parameters alone are then given.

    def log_rt(self, p: Values, log_factor: Tensor, xp: Algebra) -> Tensor:
        """Log Rt before any depletion, over (…, region or 1, day), given the effects' sum."""
        # A walk starts from the initial Rt, and a damped one leaves it behind.
        return log_factor if self.model.walks else log_factor + xp.log(p["initial_Rt"])

    def generation_pmf(self, p: Values, xp: Algebra) -> Tensor:
        """The chances of 0, 1, 2… days from one infection to the next."""
        if self.interval:
            return generation.pmf(self.interval, p, xp)
        return process.generation_pmf(self.model.generation_interval)

    def infections(
        self, p: Values, log_rt: Tensor, xp: Algebra, at: slice = slice(None), ahead: int = 0
    ) -> Tensor:
        """Local infections over (…, region, day). They are level until an outbreak starts.

        A tensor of `log_rt` covers the fitted days and so many `ahead`.
        """
        days = log_rt.shape[-1] if xp is NUMPY else self.days + ahead
        if self.starts.any():
            log_rt = log_rt * (1.0 * (np.arange(days) >= self.starts[at, None]))
        if INITIAL_COUNTED in p:
            initial = p[INITIAL_COUNTED] / p[self.observation.ascertainment(self.rows[0].signal)]
        else:
            initial = p["initial_infections"]
        return process.infections(
            initial,
            log_rt,
            self.generation_pmf(p, xp),
            xp,
            self.imported[at] if days == self.days else self.imported_on(days, at),
            populations=self.populations[at] if self.model.depletion else None,
            susceptible=p.get(SUSCEPTIBLE, 1.0),
            unseen=_UNSEEN_WITH_EFFECTS if self.model.effects else process.UNSEEN,
        )

    def fitted_infections(self, p: Values, xp: Algebra) -> Tensor:
        """Those of all regions, on the fitted days."""
        return self.infections(p, self.log_rt(p, self.effects.log_factor(p, xp), xp), xp)

    def events(self, p: Values, xp: Algebra) -> Tensor:
        p = self.shaped(p)
        return self.seen(self.fitted_infections(p, xp), p, self.days, xp)

    def seen(self, infections: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """The streams' means over (…, row, day), from infections over (…, region, day)."""
        p = {**p, POPULATION: self.populations[:, None]}
        daily = self.observation.expected(lambda signal: infections, p, days, xp)
        by_region = joined(list(map(daily, self.observation.streams)), xp)
        return by_region.reshape((*tuple(by_region.shape)[:-2], len(self.rows), days))

    def susceptible(
        self, infections: Tensor, p: Values, xp: Algebra, at: slice = slice(None)
    ) -> Tensor:
        """The share of people who can be infected at the start of each day."""
        used = (infections.cumsum(axis=-1) - infections) / self.populations[at, None]
        return xp.maximum(p[SUSCEPTIBLE] - used, 1e-12)

    def shock_of_report(self, row: Row) -> Array:
        """For each of a row's reports, the place of its last date among the table's; or −1."""
        places = self.layout.dates.searchsorted(row.series.dates(row.series.end))
        return np.where(row.signal == self.layout.main, places, -1)

    @cached_property
    def added_to_logs(self) -> tuple[str, Array]:
        return SHOCKS, np.concatenate(list(map(self.shock_of_report, self.rows)))

    def weekday_contrasts(self, p: Values, suffix: str) -> Tensor:
        """Pooled regions depart from one weekday effect."""
        own = super().weekday_contrasts(p, suffix)
        return (
            own + p[f"shared_weekday{suffix}_contrasts"][..., None, :] if self.model.pooled else own
        )

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        means = super().means_of_days(daily, reporting, p, xp)
        if not self.model.has_shocks:
            return means
        factors = xp.exp(joined([p[SHOCKS], np.zeros(1)], xp))
        return means * factors[..., self.added_to_logs[1]]

    # What its draws imply.

    def implied(self, unknowns: Mapping[str, Array], seed: int | None) -> Labelled:
        """Rt and any drifting ascertainment on the table's dates, the latest growth, and severity.

        `unknowns` are over (chain, draw, …). With no `seed`, what would be drawn is at its median.
        """
        shape = np.broadcast_shapes(*(values.shape[:2] for values in unknowns.values()))
        every = self.shaped({**self.parameters.fixed, **unknowns})
        interval = None if self.interval or seed is None else self.model.estimated_interval
        if interval and seed is not None:
            every |= generation.drawn(interval, shape, stream(seed, "generation interval"))
        found: dict[str, Array] = {}
        for first in range(0, len(self.regions), _REGIONS_AT_ONCE):
            at = slice(first, first + _REGIONS_AT_ONCE)
            p = {k: v[..., at, :] if v.shape[-2] > 1 else v for k, v in every.items()}
            for name, values in self._implied_at(p, at, shape, seed).items():
                if name not in found:
                    size = (*shape, len(self.regions), *values.shape[3:])
                    found[name] = np.empty(size, values.dtype)
                found[name][:, :, at] = values
        return {k: (("region", "date")[: v.ndim - 2], v) for k, v in found.items()}

    def _implied_at(
        self, p: Values, at: slice, shape: tuple[int, ...], seed: int | None
    ) -> dict[str, Array]:
        model, regions = self.model, self.regions[at]
        log_rt = self.log_rt(p, self.effects.on_days(p, self.days, regions=regions), NUMPY)
        rt, pmf = np.exp(log_rt), self.generation_pmf(p, NUMPY)
        redraws = not self.interval and generation.NAMES[0] in p
        if model.depletion or redraws:
            infections = self.infections(p, log_rt, NUMPY, at)
        if model.depletion:
            rt = rt * self.susceptible(infections, p, NUMPY, at)
        rt = np.broadcast_to(rt, (*shape, len(regions), self.days))
        found = {"latest_growth_rate": delays.growth_rate(rt[..., -1].astype("float32"), pmf)}
        if redraws and (interval := model.estimated_interval):
            drawn_pmf = generation.pmf(interval, p, NUMPY)
            rt = rt * generation.rt_ratio(infections + self.imported[at], pmf, drawn_pmf)
            settings = zip(generation.NAMES, interval.settings.values(), strict=True)
            found |= {name: p[name][..., 0] for name, one in settings if isinstance(one, Prior)}
        paths = {"Rt": rt}
        for name in self.observation.walks:
            path = self.observation.drifting(name, p, self.days, NUMPY)
            paths[name] = np.broadcast_to(path, rt.shape)
        on_dates = {k: v[..., self.layout.day_of_date].astype("float32") for k, v in paths.items()}
        return on_dates | found | self._severity(p, at, shape, seed)

    def _severity(
        self, p: Values, at: slice, shape: tuple[int, ...], seed: int | None
    ) -> dict[str, Array]:
        """Some regions' ratios, over (chain, draw, region). They share the delays behind them."""
        each = [
            severity.of_followers(
                self.observation,
                p,
                own.reported,
                days=self.layout.fitted,
                priors=self.model.priors,
                draws=math.prod(shape),
                rng=None if seed is None else stream(seed, "severity", region),
            )
            for region, own in zip(self.regions[at], self.data[at], strict=True)
        ]
        return {k: np.stack([one[k] for one in each], -1).reshape(*shape, -1) for k in each[0]}


def renewal_joints(model: Renewal, counts: xr.Dataset) -> list[RenewalJoint]:
    """One for each region with enough reports, or one for all. The main signal is the first."""
    layout = Layout(model, counts)
    main_stream = layout.observation.streams[layout.main]
    model.check_series(fittable_series(counts, layout.main), layout.main, stream=main_stream)
    data = fittable_regions(layout, counts)
    groups = [data] if model.regions_joined else [[own] for own in data]
    joints = [RenewalJoint(layout, group) for group in groups]
    model.refuse_unused_priors(layout.observation, joints[0].settings[0])
    if len(groups[0]) > 1 and any(name.startswith("noise_sd") for name in joints[0].settings[0]):
        raise InputError(
            "Regions that are fitted together share their noise, which Gaussian errors in the "
            "figures' own unit cannot do. Leave out --noise gaussian, or fit one --region."
        )
    return joints
