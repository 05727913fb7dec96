"""The automaton joined to further signals, such as deaths or beds, through streams.

A stream looks back to before the automaton starts, where the reported cases stand in for it. From
then on its source carries the region's local correction, as the cases do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, severity
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.quantities import PosteriorDraws, with_regional
from bayesepi.core.reporting import Row
from bayesepi.core.streams import priors as stream_priors
from bayesepi.core.streams.model import known_by_day
from bayesepi.core.streams.names import slug_of
from bayesepi.core.streams.observation import POPULATION
from bayesepi.core.streams.stream import INFECTIONS
from bayesepi.counts.series import series_of
from bayesepi.models.automaton.correction import local_factors
from bayesepi.models.automaton.dynamics import DIAGNOSES, NEW_INFECTIONS
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.map_counts import LOOK_BACK_DAYS, MapCounts
from bayesepi.models.automaton.priors import LOCAL
from bayesepi.probability.algebra import NUMPY, Algebra, joined
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.probability.priors import Setting
from bayesepi.seeds import stream

_ASCERTAINMENT_LOG_SD = 1.5


def with_history(history: Array, run: Tensor, diagnoses: Tensor, xp: Algebra) -> Tensor:
    """A tally's `run` over (…, day), after the earlier cases in its first day's proportion."""
    return joined([history * ((run[..., :1] + 1e-12) / (diagnoses[..., :1] + 1e-12)), run], xp)


def daily_correction(expected: Tensor, reported: Array, p: Values, xp: Algebra) -> Tensor:
    """The local factor of each day, from the cases of the days before. NaN is no report."""
    if "local_memory" not in p:
        return 1.0
    day = np.arange(reported.shape[-1])
    reports = {"figures": np.nan_to_num(reported), "starts": day, "ends": day + 1}
    return local_factors(expected * np.isfinite(reported).astype(float), reports, p, xp)


class StreamedJoint(AutomatonJoint):
    """Regions share the streams' delays and noise, and each has its own ascertainments."""

    def __init__(self, maps: MapCounts, counts: xr.Dataset) -> None:
        walk = WeeklyWalk(LOOK_BACK_DAYS + maps.days, maps.days, steps=math.ceil(maps.days / 7))
        self.table, self.observation = counts, maps.model.observation(walk)
        self.whole = {signal: series_of(counts[signal]) for signal in self.observation.streams}
        super().__init__(maps)
        self.settings = [self._settings(index) for index in range(len(self.regions))]
        self.model.refuse_unused_priors(self.observation, self.settings[0])

    def all_rows(self) -> list[Row]:
        by_signal, model = [super().all_rows()], self.counts.model
        for signal, own in list(self.observation.streams.items())[1:]:
            first_day = self.whole[signal][0].last_day + 1 - self.counts.days
            group = [series.after(first_day - 1) for series in self.whole[signal]]
            model.check_series(group, signal, main=False, stream=own)
            known, suffix = known_by_day(self.table, signal, own, group), f"_{slug_of(signal)}"
            by_signal.append(
                [
                    Row(signal, series, first_day, suffix, stream=own, known=its_known)
                    for series, its_known in zip(group, known, strict=True)
                ]
            )
        return [row for rows in zip(*by_signal, strict=True) for row in rows]

    def _settings(self, index: int) -> dict[str, Setting]:
        """One region's priors and fixed values, the shared ones too."""
        count = len(self.observation.streams)
        cases, *others = (
            replace(row, first_day=row.first_day - LOOK_BACK_DAYS)
            for row in self.rows[index * count :][:count]
        )
        rough = stream_priors.rough_daily(cases, self.observation.walk.days)
        defaults = stream_priors.default_priors(
            self.observation,
            {row.signal: row for row in (cases, *others)},
            lambda signal: rough,
            self.counts.cells.populations[index],
            _ASCERTAINMENT_LOG_SD,
        )
        for row in others:
            typical = float(row.series.count.max(initial=0))
            defaults |= self.model.reporting_priors(typical, row.suffix, row.stream)
        return {**self.shared, **self.model.with_own_priors(defaults)}

    @property
    def delay(self) -> None:
        """None is left: `events` delays the diagnoses, and each stream has its own."""

    def declare(self, parameters: Parameters) -> None:
        super().declare(parameters)
        for name, setting in self.settings[0].items():
            # Gaussian errors have the scale of the region's figures.
            if name.startswith("noise_sd"):
                parameters.add(name, [own[name] for own in self.settings], ("region",))
            elif name not in (*self.shared, *self.observation.scalars):
                parameters.add(name, setting)
        self.observation.declare(parameters, self.settings, share_delays=True)

    def expected(
        self,
        tally: Callable[[int], Tensor],
        history: Array,
        factor: Tensor,
        p: Values,
        days: int,
        xp: Algebra,
    ) -> Callable[[str], Tensor]:
        """From a signal to its daily means, over the look back and so many of the automaton's days.

        `tally` gives the diagnoses or the infections, and `factor` is their local correction.
        """

        def latent(signal: str) -> Tensor:
            of_infections = self.observation.streams[signal].source == INFECTIONS
            run = tally(NEW_INFECTIONS if of_infections else DIAGNOSES)
            return with_history(history, run * factor, tally(DIAGNOSES), xp)

        return self.observation.expected(latent, p, LOOK_BACK_DAYS + days, xp)

    def events_of(self, by_cell: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        maps, observation = self.counts, self.observation
        diagnoses = self.by_region(by_cell, DIAGNOSES, xp)
        if delay := self.model.reporting_delay:
            diagnoses = diagnoses @ delays.matrix(delay, days, steady_before=True)
        names = [*observation.scalars, *(LOCAL if self.model.local else ())]
        shaped = {name: self.parameters.spread(p, name, 2) for name in names}
        shaped |= {f"{name}_steps": p[f"{name}_steps"] for name in observation.walks}
        shaped[POPULATION] = maps.cells.populations[:, None]

        def tally(which: int) -> Tensor:
            return diagnoses if which == DIAGNOSES else self.by_region(by_cell, which, xp)

        reported = np.pad(maps.daily, ((0, 0), (0, days - self.days)), constant_values=np.nan)
        factor = daily_correction(diagnoses, reported, shaped, xp)
        if self.model.local and days > self.days:
            # Cases to come are expected to keep the correction where it is.
            factor = factor[..., np.arange(days).clip(max=self.days)]
        daily = self.expected(tally, maps.history, factor, shaped, days, xp)
        others = [daily(signal)[..., LOOK_BACK_DAYS:] for signal in list(observation.streams)[1:]]
        by_region = joined([diagnoses, *others], xp)
        return by_region.reshape((*tuple(by_region.shape)[:-2], len(self.rows), days))

    @cached_property
    def _is_of_cases(self) -> Array:
        """Whether each report is one of the first signal's."""
        return np.asarray(self.reporting.row_of_report % len(self.observation.streams) == 0)

    def corrected(self, means: Tensor, p: Values, xp: Algebra) -> Tensor:
        of_cases, of_others = np.flatnonzero(self._is_of_cases), np.flatnonzero(~self._is_of_cases)
        parts = [super().corrected(means[..., of_cases], p, xp), means[..., of_others]]
        return xp.concatenate(parts, axis=-1)[..., np.argsort(np.r_[of_cases, of_others])]

    def with_implied(self, posterior: xr.Dataset, seed: int) -> xr.Dataset:
        """The draws with each region's severity, and with any drifting ascertainment by date."""
        draws_of, observation = PosteriorDraws(posterior), self.observation
        ratios, paths = [], {name: list[Array]() for name in observation.walks}
        for index, region in enumerate(self.regions):
            drawn: dict[str, Any] = {**self.settings[index], **draws_of(region)}
            p = {name: np.reshape(drawn[name], (-1, 1)) for name in observation.scalars}
            for name in observation.walks:
                p[f"{name}_steps"] = drawn[f"{name}_steps"]
                paths[name].append(observation.drifting(name, p, observation.walk.days, NUMPY))
            ratios.append(
                severity.of_followers(
                    observation,
                    p,
                    {signal: group[index] for signal, group in self.whole.items()},
                    days=self.days,
                    priors=self.model.priors,
                    draws=draws_of.count,
                    rng=stream(seed, "severity", region),
                )
            )
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(self.regions), self.days)
        for name, by_region in paths.items():
            path = np.stack(by_region, axis=1)[..., LOOK_BACK_DAYS:].reshape(shape)
            dims = ("chain", "draw", "region", "date")
            posterior = posterior.assign({name: (dims, path)}).assign_coords(date=self.counts.dates)
        return with_regional(posterior, ratios)
