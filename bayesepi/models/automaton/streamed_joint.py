"""The joint distribution of the automaton, its cases, and further signals such as deaths.

A *stream* is the observation model of one signal: its source, delay, ascertainment and noise. Its
delay looks back to before the automaton starts, where the reported cases stand in for the
automaton. From the start on, its source carries the region's local correction, as the cases do.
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
    """Prepend the earlier cases, `history`, to a run of diagnoses or infections, shape (…, day).

    The earlier cases are scaled by the ratio of `run` to `diagnoses` on the first day.
    """
    return joined([history * ((run[..., :1] + 1e-12) / (diagnoses[..., :1] + 1e-12)), run], xp)


def daily_correction(expected: Tensor, reported: Array, p: Values, xp: Algebra) -> Tensor:
    """Return each day's local correction, shape (…, day), from the cases of the days before.

    A day on which `reported` is NaN has no report, and adds to neither sum.
    """
    if "local_memory" not in p:
        return 1.0
    day = np.arange(reported.shape[-1])
    reports = {"observed": np.nan_to_num(reported), "starts": day, "ends": day + 1}
    return local_factors(expected * np.isfinite(reported).astype(float), reports, p, xp)


class StreamedJoint(AutomatonJoint):
    """The automaton with streams. Regions share delays and noise, but not ascertainments."""

    def __init__(self, maps: MapCounts, counts: xr.Dataset) -> None:
        walk = WeeklyWalk(LOOK_BACK_DAYS + maps.days, maps.days, steps=math.ceil(maps.days / 7))
        self.table = counts
        self.observation = maps.model.observation(walk)
        self.whole = {signal: series_of(counts[signal]) for signal in self.observation.streams}
        super().__init__(maps)
        self.settings = [self._settings(index) for index in range(len(self.regions))]
        self.model.refuse_unused_priors(self.observation, self.settings[0])

    def all_rows(self) -> list[Row]:
        """Return the series of reports in the likelihood, ordered by region and then by signal.

        Each signal after the first is cut to the days that the automaton is fitted to.
        """
        model = self.counts.model
        by_signal = [super().all_rows()]
        for signal, signal_stream in list(self.observation.streams.items())[1:]:
            first_day = self.whole[signal][0].last_day + 1 - self.counts.days
            group = [series.after(first_day - 1) for series in self.whole[signal]]
            model.check_series(group, signal, main=False, stream=signal_stream)
            known = known_by_day(self.table, signal, signal_stream, group)
            suffix = f"_{slug_of(signal)}"
            by_signal.append(
                [
                    Row(signal, series, first_day, suffix, stream=signal_stream, known=region_known)
                    for series, region_known in zip(group, known, strict=True)
                ]
            )
        return [row for rows in zip(*by_signal, strict=True) for row in rows]

    def _settings(self, index: int) -> dict[str, Setting]:
        """Return the priors and fixed values of the region at `index`, with the shared ones."""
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
        """No common delay is left to apply: `events_of` delays diagnoses, and streams their own."""

    def declare(self, parameters: Parameters) -> None:
        """Add the automaton's parameters, and then those of the streams and their noise.

        Parameters
        ----------
        parameters
            The collection to which the parameters and their priors are added.
        """
        super().declare(parameters)
        for name, setting in self.settings[0].items():
            # Gaussian errors have the scale of the region's counts.
            if name.startswith("noise_sd"):
                parameters.add(name, [regional[name] for regional in self.settings], ("region",))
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
        """Return a function from a signal to its daily means, shape (…, LOOK_BACK_DAYS + days).

        `tally` returns the daily diagnoses or infections, `factor` is their local correction, and
        `history` has the cases before the start.
        """

        def latent(signal: str) -> Tensor:
            of_infections = self.observation.streams[signal].source == INFECTIONS
            run = tally(NEW_INFECTIONS if of_infections else DIAGNOSES)
            return with_history(history, run * factor, tally(DIAGNOSES), xp)

        return self.observation.expected(latent, p, LOOK_BACK_DAYS + days, xp)

    def events_of(self, by_cell: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """Return every signal's daily means, shape (…, row, day), by region and then by signal."""
        maps, observation = self.counts, self.observation
        diagnoses = self.by_region(by_cell, DIAGNOSES, xp)
        if delay := self.model.reporting_delay:
            diagnoses = diagnoses @ delays.matrix(delay, days, steady_before=True)
        names = [*observation.scalars, *(LOCAL if self.model.local else ())]
        shaped = {name: self.parameters.with_trailing_axes(p, name, 2) for name in names}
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
        """A mask of the reports that belong to the first signal, shape (report,)."""
        return np.asarray(self.reporting.row_of_report % len(self.observation.streams) == 0)

    def corrected(self, means: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Correct the means of the cases only, since the streams' sources are already corrected."""
        of_cases, of_others = np.flatnonzero(self._is_of_cases), np.flatnonzero(~self._is_of_cases)
        parts = [super().corrected(means[..., of_cases], p, xp), means[..., of_others]]
        return xp.concatenate(parts, axis=-1)[..., np.argsort(np.r_[of_cases, of_others])]

    def with_implied(self, posterior: xr.Dataset, seed: int) -> xr.Dataset:
        """Return the draws with each region's severity, and any drifting ascertainment by date."""
        draws_of, observation = PosteriorDraws(posterior), self.observation
        ratios = []
        paths = {name: list[Array]() for name in observation.walks}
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
