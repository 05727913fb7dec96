"""Where counts are heading, in each region and in their sums, from one pass over the draws.

Every sentence and table of a report is written from an `Outlook`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.phrases import LEVELS
from bayesepi.core.quantities import HUB_QUANTILES, flat_draws, quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.core.waves import at_least, wave_quantiles
from bayesepi.counts.rates import adds_over_regions, counts_people, unit_of
from bayesepi.results import forecast, nowcast, thresholds
from bayesepi.results.tables import Table
from bayesepi.results.totals import TOTAL, Totals

SomeFit = TypeVar("SomeFit", bound=Fitted)

_KINDS = ("new", "cumulative")
_COMPLETE = 0.95
_ENDS = ("median", "low", "high")


class Stretch(NamedTuple):
    """A stretch of the forecast at `LEVELS`, and the probabilities that it is above the latest
    stretch and below it."""

    levels: Array
    rise: float
    fall: float


class Wave(NamedTuple):
    """The key quantities at `LEVELS`, and the probabilities of a past peak and of an end."""

    quantities: dict[str, Array]
    peaked: float
    ends: float


class Trend(NamedTuple):
    """One region's or sum's figures. Arrays are at `LEVELS`.

    Attributes
    ----------
    reported, latest
        All counts so far, and those of the latest stretch as the model used them.
    first, last
        The forecast's first and last stretches.
    in_all, total
        The counts of the whole horizon, without and with those reported before it.
    rt, rt_above_1
        The latest Rt, if the model has one, and the probability that it is above 1.
    wave
        None where the model or the counts have no wave.
    """

    reported: float
    latest: float
    first: Stretch
    last: Stretch
    in_all: Array
    total: Array
    rt: Array | None = None
    rt_above_1: float = np.nan
    wave: Wave | None = None

    def row(self) -> dict[str, Any]:
        """The figures by the names of `outlook.csv`."""
        unknown = np.full(len(LEVELS), np.nan)
        intervals = {
            "next": self.first.levels,
            "last": self.last.levels,
            "horizon": self.in_all,
            "total": self.total,
            "Rt": unknown if self.rt is None else self.rt,
            "final_size": self.wave.quantities["final_size"] if self.wave else unknown,
        }
        row = {"reported": self.reported, "latest": self.latest}
        for name, levels in intervals.items():
            row |= {f"{name}_{end}": value for end, value in zip(_ENDS, levels, strict=True)}
        return row | {
            "probability_rise_next": self.first.rise,
            "probability_fall_next": self.first.fall,
            "probability_rise_last": self.last.rise,
            "probability_fall_last": self.last.fall,
            "probability_Rt_above_1": self.rt_above_1,
            "probability_peaked": self.wave.peaked if self.wave else np.nan,
            "probability_ends": self.wave.ends if self.wave else np.nan,
        }


@dataclass(frozen=True)
class Outlook:
    """`tables` has each signal's quantiles by region, and `sums` those of the sums of `parts`.

    The trends are of the main signal. They compare so many periods: a `stretch`. `chances` has the
    rows of `chances.csv`. A share or a concentration beside counts has NaN for its sums.
    """

    tables: list[xr.DataArray]
    sums: list[xr.DataArray]
    parts: dict[str, list[str]]
    trends: dict[str, Trend]
    stretch: int
    chances: pd.DataFrame
    above: Sequence[float] = ()

    @property
    def regions(self) -> list[str]:
        """The highest latest count first."""
        names = [name for name in self.trends if name not in self.parts]
        return sorted(names, key=lambda name: -self.trends[name].latest)

    @property
    def whole(self) -> str:
        """What to speak of first: the total, if there is one."""
        return TOTAL if self.parts else self.regions[0]

    def fan(self, name: str, signal: int = 0, kind: str = "new") -> xr.DataArray:
        """The quantiles of a region or a sum."""
        return (self.sums if name in self.parts else self.tables)[signal].sel(
            region=name, kind=kind
        )

    def table(self, *, totals: bool) -> pd.DataFrame:
        """The trends, a row each. A rate has no `totals`."""
        rows = Table({name: trend.row() for name, trend in self.trends.items()}).T
        if not totals:
            rows[rows.filter(regex="^(reported|horizon|total)").columns] = np.nan
        return rows.rename_axis("region")


def holder_of_rt(fit: SomeFit) -> SomeFit | None:
    """The fit, if it has Rt; or such a member for a small outbreak or a long series; or None."""
    if fit.of_chains and len(fit.singles) > 1:
        return fit.of_chains
    if "Rt" in fit.posterior:
        return fit
    if fit.is_of_one_wave:
        return None
    return next((single for single in fit.singles if "Rt" in single.posterior), None)


def _latest(fit: Fitted, stretch: int) -> dict[str, Array]:
    """Each region's last periods, as the model used them: completed, or without backlogs."""
    used, single = fit.series, fit.heaviest
    if "set-aside" in fit.model.checks:
        used = dict(used)
        for region, steady in single.steady.items():
            series, changed = steady.series, np.abs(steady.series.count - steady.reported) > 1
            if not unit_of(fit.counts[fit.signal]):
                used[region] = series
            elif region in fit.regions and changed[-1:].any():
                figures = fit.predictor.in_own_unit(series.count, region)
                used[region] = replace(series, count=figures)
    by_period = {
        region: np.repeat(series.completed / series.periods, series.periods.astype(int))
        for region, series in used.items()
    }
    return {region: by_period[region][-stretch:] for region in fit.regions}


def _latest_draws(fit: Fitted, region: str, used: Array, stretch: int, seed: int) -> Array:
    """The latest stretch's total by draw. Counts that are still coming in are the nowcast's."""
    series = fit.series[region]
    draws = np.tile(used[:, None], fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
    is_recent = not series.missed and (series.periods[-used.size :] == 1).all()
    if series.late is not None and is_recent and counts_people(fit.counts[fit.signal]):
        final = nowcast.latest_draws(fit, region, seed)
        final, incomplete = final[-used.size :], series.lateness[0, -used.size :, None] < _COMPLETE
        draws = np.where(incomplete & np.isfinite(final), final, draws)
    return np.asarray(draws.sum(axis=0) * stretch / used.size)


def _stretch(draws: Array, latest: Array) -> Stretch:
    rise, fall = np.mean(draws > latest * (1 + 1e-9)), np.mean(draws < latest * (1 - 1e-9))
    return Stretch(quantiles(draws, LEVELS), float(rise), float(fall))


def _with_rt(trend: Trend, fit: Fitted, region: str) -> Trend:
    """Rt is above 1 just when the expected counts grow, so a model without Rt can still say."""
    if holder := holder_of_rt(fit):
        draws = flat_draws(holder.posterior["Rt"].sel(region=region).isel(date=-1))
        if not np.isnan(draws).any():
            return trend._replace(rt=quantiles(draws, LEVELS), rt_above_1=float(np.mean(draws > 1)))
    rates = fit.predictor.growth_rate(region)
    return trend._replace(
        rt_above_1=trend.first.rise if rates is None else float(np.mean(rates > 0))
    )


def _wave(draws: Mapping[str, Array], last_day: int, total: Array) -> Wave:
    quantities = wave_quantiles(draws, LEVELS)
    quantities["final_size"] = at_least(quantities["final_size"], total)
    ends = np.isfinite(draws["end_date"] + draws["final_size"])
    return Wave(quantities, float(np.mean(draws["peak_date"] <= last_day)), float(ends.mean()))


def outlook(
    fit: Fitted,
    horizon: int,
    seed: int | None = None,
    *,
    above: Sequence[float] = (),
    scenario: Scenario | None = None,
) -> Outlook:
    """That of every signal. Under a scenario it has no Rt and no wave, which are the fit's."""
    stretch = min(7, horizon) if fit.period == 1 and counts_people(fit.counts[fit.signal]) else 1
    seed, dates = fit.seed if seed is None else seed, forecast.forecast_dates(fit, horizon)
    latest, trends, tables, sums = _latest(fit, stretch), {}, [], []
    chances: list[pd.DataFrame] = []

    def trend(regions: list[str], drawn: dict[str, Array]) -> Trend:
        now, new = drawn["latest"][0], drawn["new"]
        return Trend(
            sum(fit.series[region].total for region in regions),
            float(quantiles(now, 0.5)),
            _stretch(new[:stretch].sum(axis=0), now),
            _stretch(new[-stretch:].sum(axis=0), now),
            quantiles(new.sum(axis=0), LEVELS),
            quantiles(drawn["cumulative"][-1], LEVELS),
        )

    def see(totals: Totals, signal: str, region: str, drawn: dict[str, Array]) -> None:
        if signal == fit.signal:
            now = _latest_draws(fit, region, latest[region], stretch, seed)
            drawn = drawn | {"latest": now[None]}
        totals.add(region, drawn)
        chances.extend(thresholds.rows(region, signal, drawn["new"], dates, above))
        if signal == fit.signal:
            trends[region] = found = trend([region], drawn)
            if scenario is None:
                draws, last_day = fit.wave(region), fit.series[region].last_report
                wave = _wave(draws, last_day, found.total) if draws else None
                trends[region] = _with_rt(found, fit, region)._replace(wave=wave)

    for signal in fit.signals:
        totals = Totals(fit, signal, seed)
        each = partial(see, totals, signal)
        tables.append(
            forecast.forecast_quantiles(
                fit, horizon, seed, signal=signal, scenario=scenario, each=each
            )
        )
        values = []
        for name, drawn in totals.draws.items():
            values.append([quantiles(drawn[kind].T, HUB_QUANTILES) for kind in _KINDS])
            if not adds_over_regions(fit.counts[signal]):
                values[-1] = [np.full_like(by_level, np.nan) for by_level in values[-1]]
                continue
            chances.extend(thresholds.rows(name, signal, drawn["new"], dates, above))
            if signal == fit.signal:
                trends[name] = trend(totals.parts[name], drawn)
        if values:
            names = list(totals.parts)
            sums.append(
                forecast.quantile_table(
                    np.array(values), names, HUB_QUANTILES, dates, fit.counts[signal]
                )
            )
    return Outlook(tables, sums, totals.parts, trends, stretch, thresholds.table(chances), above)
