"""The renewal model's joint distribution of parameters and the latest observations.

One joint covers one region, or all the regions if they are pooled or share effects. Infections are

    I[t] = Rt[t] Σ_s g[s] (I + imported)[t − s]

where g is the generation interval's pmf, and log Rt is a sum of effects, such as a weekly random
walk. Each signal follows the infections through its stream. A row is one signal of one region.

In the methods, `p` holds the parameters by name, and `xp` is NumPy's or PyTensor's algebra. `at`
chooses some of the regions, and `p` then holds the parameters of those alone.
"""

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

# The infections a day that are added from outside, in a model with effects. They are fewer, because
# weeks of fast growth before a measure would turn the usual number into an outbreak.
_UNSEEN_WITH_EFFECTS = process.UNSEEN / 100
# Derived quantities are worked out for so many regions at a time, to limit memory.
_REGIONS_AT_ONCE = 8
# The prior of each contrast in the log weekday effect that pooled regions share.
_SHARED_WEEKDAYS = Prior("Normal", mu=0, sigma=0.4)


class RenewalJoint(Joint["Renewal"]):
    """The priors of some regions' Rt and streams, and the expected values of their reports.

    Regions that are fitted together share their noise, their delays and the sds of their walks.

    Attributes
    ----------
    populations, starts
        Each region's population, and the process's day on which its outbreak starts.
    imported
        The imported infections. Shape (region, day).
    settings
        For each region, the prior or fixed value of each scalar parameter.
    effects
        The terms that sum to log Rt.
    interval
        The generation interval if it is sampled with the other unknowns, and otherwise None. Only a
        model with effects samples it, since the counts alone say nothing of it.
    """

    regions_independent = True

    def __init__(self, layout: Layout, data: Sequence[RegionData]) -> None:
        self.layout = layout
        self.observation = layout.observation
        self.data = data
        model = layout.model
        by_region = [layout.rows(region_data) for region_data in data]
        super().__init__(model, [row for rows in by_region for row in rows], layout.days)
        self.populations = np.array([region_data.population for region_data in data])
        self.imported = self.imported_on(self.days)
        self.starts = np.array([default_priors.first_day(layout, rows) for rows in by_region])
        self.settings = [
            model.with_own_priors(default_priors.of_region(layout, rows, population, start))
            for rows, population, start in zip(
                by_region, self.populations, self.starts, strict=True
            )
        ]
        if len(data) > 1:
            # A shared parameter has the prior of the largest outbreak.
            largest = self.settings[np.argmax([rows[0].series.total for rows in by_region])]
            shared = {name: v for name, v in largest.items() if not self._is_regional(name)}
            self.settings = [{**regional, **shared} for regional in self.settings]
        last_date = layout.dates[-1]
        self.effects = EffectSum(
            model.all_effects, self.regions, last_date, layout.walk, self.settings[0]
        )
        self.interval = model.estimated_interval if model.effects else None

    @property
    def delay(self) -> None:
        """No overall reporting delay is applied, since each stream has its own."""

    def imported_on(self, days: int, at: slice = slice(None)) -> Array:
        """The imported infections on the process's first `days` days. Shape (region, day).

        They are the imported cases, moved earlier by the mean reporting delay.
        """
        imported = np.zeros((len(self.data[at]), days))
        if not self.model.imports:
            return imported
        for row, region_data in zip(imported, self.data[at], strict=True):
            imports = region_data.steady[str(self.model.imports)].series
            first = imports.last_day + 1 - self.days + delays.mean_of(self.model.reporting_delay)
            row[:] = imports_on(imports, np.round(first) + np.arange(days))
        return imported

    # Parameters and priors.

    @property
    def of_process(self) -> list[str]:
        """The names of the scalar parameters that infections depend on, besides the effects'."""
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
        """The names of the parameters that set spreads and noise, and so not the means."""
        of_means = {*self.of_process, *self.observation.scalars, *self._persistences}
        of_means |= self.effects.settings.keys() - set(self.effects.scales)
        return [name for name in self.settings[0] if name not in of_means]

    @property
    def _persistences(self) -> list[str]:
        """The names of the autocorrelation parameters of streams whose errors persist."""
        streams = self.stream_of_suffix.items()
        return [f"persistence{suffix}" for suffix, stream in streams if stream.persistence]

    def _is_regional(self, name: str) -> bool:
        """Whether a scalar parameter has a value for each region, and not one that all share."""
        if not self.model.regions_joined or name in ("initial_infections", INITIAL_COUNTED):
            return True
        if name == "initial_Rt":
            return not self.model.pooled
        observation = self.observation
        of_delays = {k for one in observation.streams for k, _ in observation.estimated_delays(one)}
        return name in observation.scalars and name not in of_delays

    def declare(self, parameters: Parameters) -> None:
        """Add the unknowns of the process, the effects and the streams, with their priors."""
        parameters.coords |= {"step": range(self.layout.walk.steps), "date": self.layout.dates}
        for name in [*self.scales, *self._persistences, *self.of_process]:
            if self._is_regional(name):
                parameters.add(name, [regional[name] for regional in self.settings], ("region",))
            else:
                parameters.add(name, self.settings[0][name])
        self.effects.declare(parameters)
        if self.model.has_shocks:
            parameters.coords["shock_date"] = self.layout.dates
            parameters.add_normal(SHOCKS, "shock_sd", ("shock_date",))
        if self.model.pooled:
            for suffix in self._with_weekdays:
                parameters.add(f"shared_weekday{suffix}_contrasts", _SHARED_WEEKDAYS, ("contrast",))
        self.observation.declare(parameters, self.settings, share_delays=self.model.regions_joined)

    def shaped(self, p: Values) -> dict[str, Tensor]:
        """Reshape the parameters to (…, region or 1, entry), so that they broadcast over days."""
        dims = {k: v for k, v in self.parameters.dims.items() if {*v} <= {"region", "step"}}
        return self.effects.shaped(p, dims)

    # Expected values.

    def log_rt(self, p: Values, log_factor: Tensor, xp: Algebra) -> Tensor:
        """Log Rt before any depletion, from the effects' sum. Shape (…, region or 1, day)."""
        # A walk's term already includes the initial Rt, from which it starts.
        return log_factor if self.model.walks else log_factor + xp.log(p["initial_Rt"])

    def generation_pmf(self, p: Values, xp: Algebra) -> Tensor:
        """The generation interval's pmf g on 0, 1, 2… days. Shape (…, lag)."""
        if self.interval:
            return generation.pmf(self.interval, p, xp)
        return process.generation_pmf(self.model.generation_interval)

    def infections(
        self, p: Values, log_rt: Tensor, xp: Algebra, at: slice = slice(None), ahead: int = 0
    ) -> Tensor:
        """Local infections by the renewal equation. Shape (…, region, day).

        Rt is 1 until a region's outbreak starts, so that they stay level. An array of `log_rt` may
        have any number of days. A PyTensor tensor must cover the process's days and `ahead` more.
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
        """Local infections of all regions on the process's days. Shape (…, region, day)."""
        return self.infections(p, self.log_rt(p, self.effects.log_factor(p, xp), xp), xp)

    def events(self, p: Values, xp: Algebra) -> Tensor:
        """The daily mean of every signal on the process's days. Shape (…, row, day)."""
        p = self.shaped(p)
        return self.expected_signals(self.fitted_infections(p, xp), p, self.days, xp)

    def expected_signals(self, infections: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """The daily mean of every signal, (…, row, day), from infections, (…, region, day)."""
        p = {**p, POPULATION: self.populations[:, None]}
        daily = self.observation.expected(lambda signal: infections, p, days, xp)
        by_region = joined(list(map(daily, self.observation.streams)), xp)
        return by_region.reshape((*tuple(by_region.shape)[:-2], len(self.rows), days))

    def susceptible(
        self, infections: Tensor, p: Values, xp: Algebra, at: slice = slice(None)
    ) -> Tensor:
        """The share of people who can be infected at the start of each day: (…, region, day).

        It is the initial share, less the infections of all earlier days over the population.
        """
        used = (infections.cumsum(axis=-1) - infections) / self.populations[at, None]
        return xp.maximum(p[SUSCEPTIBLE] - used, 1e-12)

    def shock_of_report(self, row: Row) -> Array:
        """The index of the shock for each of a row's reports, or −1 unless it is the main signal's.

        A shock is an error on the log scale that all regions' reports share on a date. A report
        takes that of its last date.
        """
        places = self.layout.dates.searchsorted(row.series.dates(row.series.end))
        return np.where(row.signal == self.layout.main, places, -1)

    @cached_property
    def log_mean_offsets(self) -> tuple[str, Array]:
        """The name of the shocks, which add to the reports' log means, and each report's index.

        The index is −1 for a report that takes no shock.
        """
        return SHOCKS, np.concatenate(list(map(self.shock_of_report, self.rows)))

    def weekday_contrasts(self, p: Values, suffix: str) -> Tensor:
        """Each region's weekday contrasts. Pooled regions add theirs to a shared set."""
        regional = super().weekday_contrasts(p, suffix)
        if not self.model.pooled:
            return regional
        return regional + p[f"shared_weekday{suffix}_contrasts"][..., None, :]

    def means_of_days(self, daily: Tensor, reporting: Reporting, p: Values, xp: Algebra) -> Tensor:
        """The reports' means from the daily ones, times exp(shock) if there are shocks."""
        means = super().means_of_days(daily, reporting, p, xp)
        if not self.model.has_shocks:
            return means
        # An index of −1 picks the appended zero, which is no shock.
        factors = xp.exp(joined([p[SHOCKS], np.zeros(1)], xp))
        return means * factors[..., self.log_mean_offsets[1]]

    # Quantities derived from the draws.

    def implied(self, unknowns: Mapping[str, Array], seed: int | None) -> Labelled:
        """Rt and any drifting ascertainment on the table's dates, the latest growth, and severity.

        `unknowns` have shape (chain, draw, …). A generation interval that has priors, but was not
        sampled, is drawn from them here. With no `seed`, what would be drawn is at its median.
        """
        shape = np.broadcast_shapes(*(values.shape[:2] for values in unknowns.values()))
        all_regions = self.shaped({**self.parameters.fixed, **unknowns})
        interval = None if self.interval or seed is None else self.model.estimated_interval
        if interval and seed is not None:
            all_regions |= generation.drawn(interval, shape, stream(seed, "generation interval"))
        derived: dict[str, Array] = {}
        for first in range(0, len(self.regions), _REGIONS_AT_ONCE):
            at = slice(first, first + _REGIONS_AT_ONCE)
            p = {k: v[..., at, :] if v.shape[-2] > 1 else v for k, v in all_regions.items()}
            for name, values in self._implied_at(p, at, shape, seed).items():
                if name not in derived:
                    size = (*shape, len(self.regions), *values.shape[3:])
                    derived[name] = np.empty(size, values.dtype)
                derived[name][:, :, at] = values
        return {k: (("region", "date")[: v.ndim - 2], v) for k, v in derived.items()}

    def _implied_at(
        self, p: Values, at: slice, shape: tuple[int, ...], seed: int | None
    ) -> dict[str, Array]:
        """The quantities of `implied` for the regions `at`. `shape` is (chains, draws).

        Where the generation interval is drawn after the fit, Rt is rescaled to give the same
        infections under each drawn interval.
        """
        model, regions = self.model, self.regions[at]
        log_rt = self.log_rt(p, self.effects.on_days(p, self.days, regions=regions), NUMPY)
        rt = np.exp(log_rt)
        pmf = self.generation_pmf(p, NUMPY)
        redraws_interval = not self.interval and generation.NAMES[0] in p
        if model.depletion or redraws_interval:
            infections = self.infections(p, log_rt, NUMPY, at)
        if model.depletion:
            rt = rt * self.susceptible(infections, p, NUMPY, at)
        rt = np.broadcast_to(rt, (*shape, len(regions), self.days))
        derived = {"latest_growth_rate": delays.growth_rate(rt[..., -1].astype("float32"), pmf)}
        if redraws_interval and (interval := model.estimated_interval):
            drawn_pmf = generation.pmf(interval, p, NUMPY)
            rt = rt * generation.rt_ratio(infections + self.imported[at], pmf, drawn_pmf)
            settings = zip(generation.NAMES, interval.settings.values(), strict=True)
            derived |= {name: p[name][..., 0] for name, one in settings if isinstance(one, Prior)}
        paths = {"Rt": rt}
        for name in self.observation.walks:
            path = self.observation.drifting(name, p, self.days, NUMPY)
            paths[name] = np.broadcast_to(path, rt.shape)
        on_dates = {k: v[..., self.layout.day_of_date].astype("float32") for k, v in paths.items()}
        return on_dates | derived | self._severity(p, at, shape, seed)

    def _severity(
        self, p: Values, at: slice, shape: tuple[int, ...], seed: int | None
    ) -> dict[str, Array]:
        """Severity ratios, such as the case fatality, by name. Shape (chain, draw, region).

        The regions `at` share the delays behind them.
        """
        by_region = [
            severity.of_followers(
                self.observation,
                p,
                region_data.reported,
                days=self.layout.fitted,
                priors=self.model.priors,
                draws=math.prod(shape),
                rng=None if seed is None else stream(seed, "severity", region),
            )
            for region, region_data in zip(self.regions[at], self.data[at], strict=True)
        ]
        return {
            k: np.stack([one[k] for one in by_region], -1).reshape(*shape, -1) for k in by_region[0]
        }


def renewal_joints(model: Renewal, counts: xr.Dataset) -> list[RenewalJoint]:
    """Build a joint for each region with enough reports, or one for all if fitted together.

    The main signal is the first of `counts`.
    """
    layout = Layout(model, counts)
    main_stream = layout.observation.streams[layout.main]
    model.check_series(fittable_series(counts, layout.main), layout.main, stream=main_stream)
    data = fittable_regions(layout, counts)
    groups = [data] if model.regions_joined else [[region_data] for region_data in data]
    joints = [RenewalJoint(layout, group) for group in groups]
    model.refuse_unused_priors(layout.observation, joints[0].settings[0])
    if len(groups[0]) > 1 and any(name.startswith("noise_sd") for name in joints[0].settings[0]):
        raise InputError(
            "Regions that are fitted together share their noise, which Gaussian errors in the "
            "figures' own unit cannot do. Leave out --noise gaussian, or fit one --region."
        )
    return joints
