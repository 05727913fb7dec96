"""Where counts are heading, in each region and in their sums, from one pass over the draws.

Every sentence and table of a report is written from an `Outlook`. It compares "stretches" of equal
length: up to a week of daily counts, and otherwise one period. The latest stretch is the last
periods that have a report. An array "at `LEVELS`" holds a median and the two ends of a 95%
interval.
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
# A count is replaced by its nowcast while less than this share of it is reported.
_COMPLETE_SHARE = 0.95
_LEVEL_NAMES = ("median", "low", "high")


class Stretch(NamedTuple):
    """The forecast total of one stretch, compared with the latest observed stretch.

    `levels` is the total at `LEVELS`. `rise` and `fall` are the probabilities that it is above the
    latest stretch's, and below it.
    """

    levels: Array
    rise: float
    fall: float


class Wave(NamedTuple):
    """The forecast of one epidemic wave.

    `quantities` has the final size, the peak and the key dates at `LEVELS`. `peaked` is the
    probability that the peak has passed, and `ends` the share of draws in which the wave ends.
    """

    quantities: dict[str, Array]
    peaked: float
    ends: float


class Trend(NamedTuple):
    """The summary of one region's or sum's forecast. Arrays are at `LEVELS`.

    Attributes
    ----------
    reported, latest
        All counts so far, and those of the latest stretch as the model used them.
    first, last
        The forecast's first and last stretches.
    horizon_total, total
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
    horizon_total: Array
    total: Array
    rt: Array | None = None
    rt_above_1: float = np.nan
    wave: Wave | None = None

    def row(self) -> dict[str, Any]:
        """Return the trend's row of `outlook.csv`."""
        unknown = np.full(len(LEVELS), np.nan)
        intervals = {
            "next": self.first.levels,
            "last": self.last.levels,
            "horizon": self.horizon_total,
            "total": self.total,
            "Rt": unknown if self.rt is None else self.rt,
            "final_size": self.wave.quantities["final_size"] if self.wave else unknown,
        }
        row = {"reported": self.reported, "latest": self.latest}
        for name, levels in intervals.items():
            row |= {f"{name}_{end}": value for end, value in zip(_LEVEL_NAMES, levels, strict=True)}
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
    """The summary of a forecast, for all regions and their sums.

    Attributes
    ----------
    tables, sums
        For each signal, the quantiles over (region, date, kind, quantile): of the regions, and of
        the sums. A share or a concentration beside counts has NaN for its sums.
    parts
        The regions in each sum.
    trends
        The main signal's trend, by region and sum.
    stretch
        The number of periods in a stretch.
    chances, above
        The rows of `chances.csv`, and the thresholds that they are for.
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
        """The regions, without the sums, in falling order of their latest count."""
        names = [name for name in self.trends if name not in self.parts]
        return sorted(names, key=lambda name: -self.trends[name].latest)

    @property
    def whole(self) -> str:
        """The name that a report leads with: the total, or else the first of `regions`."""
        return TOTAL if self.parts else self.regions[0]

    def fan(self, name: str, signal: int = 0, kind: str = "new") -> xr.DataArray:
        """Return a region's or sum's quantiles over (date, quantile). `signal` is an index."""
        tables = self.sums if name in self.parts else self.tables
        return tables[signal].sel(region=name, kind=kind)

    def table(self, *, totals: bool) -> pd.DataFrame:
        """Return the rows of `outlook.csv`. Without `totals`, sums over time are blank."""
        rows = Table({name: trend.row() for name, trend in self.trends.items()}).T
        if not totals:
            rows[rows.filter(regex="^(reported|horizon|total)").columns] = np.nan
        return rows.rename_axis("region")


def fit_holding_rt(fit: SomeFit) -> SomeFit | None:
    """Return the fit or ensemble member whose Rt is reported, or None if there is none.

    An ensemble's member that follows chains of transmission comes first, and then the fit itself.
    Failing those, an ensemble for a long series gives its first member that has an Rt.
    """
    if fit.of_chains and len(fit.singles) > 1:
        return fit.of_chains
    if "Rt" in fit.posterior:
        return fit
    if fit.is_of_one_wave:
        return None
    return next((single for single in fit.singles if "Rt" in single.posterior), None)


def _latest_values(fit: Fitted, stretch: int) -> dict[str, Array]:
    """Return each region's values in the latest stretch, as the model used them.

    Late reports are roughly allowed for, and backlogs that the model set aside are left out.
    """
    used = fit.series
    heaviest = fit.heaviest
    if "set-aside" in fit.model.checks:
        used = dict(used)
        for region, steady in heaviest.steady.items():
            series = steady.series
            changed = np.abs(series.count - steady.reported) > 1
            if not unit_of(fit.counts[fit.signal]):
                used[region] = series
            elif region in fit.regions and changed[-1:].any():
                values = fit.predictor.in_own_unit(series.count, region)
                used[region] = replace(series, count=values)
    by_period = {
        region: np.repeat(series.completed / series.periods, series.periods.astype(int))
        for region, series in used.items()
    }
    return {region: by_period[region][-stretch:] for region in fit.regions}


def _latest_draws(fit: Fitted, region: str, used: Array, stretch: int, seed: int) -> Array:
    """Return draws of the latest stretch's total. Shape (draw,).

    `used` is the region's entry in `_latest_values`. Counts that are still coming in are replaced
    by draws of their nowcast.
    """
    series = fit.series[region]
    draws = np.tile(used[:, None], fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
    is_recent = not series.missed and (series.periods[-used.size :] == 1).all()
    if series.late is not None and is_recent and counts_people(fit.counts[fit.signal]):
        final = nowcast.latest_draws(fit, region, seed)[-used.size :]
        incomplete = series.lateness[0, -used.size :, None] < _COMPLETE_SHARE
        draws = np.where(incomplete & np.isfinite(final), final, draws)
    return np.asarray(draws.sum(axis=0) * stretch / used.size)


def _stretch(draws: Array, latest: Array) -> Stretch:
    """Compare draws of a forecast stretch's total with those of the latest. Shapes (draw,)."""
    # The margin keeps rounding error from turning a tie into a change.
    rise = np.mean(draws > latest * (1 + 1e-9))
    fall = np.mean(draws < latest * (1 - 1e-9))
    return Stretch(quantiles(draws, LEVELS), float(rise), float(fall))


def _with_rt(trend: Trend, fit: Fitted, region: str) -> Trend:
    """Add the latest Rt to a trend, with the probability that it is above 1.

    Rt is above 1 exactly when expected counts grow. So a model without Rt gives the probability of
    a positive growth rate, or failing that, of a rise in the first stretch.
    """
    if holder := fit_holding_rt(fit):
        draws = flat_draws(holder.posterior["Rt"].sel(region=region).isel(date=-1))
        if not np.isnan(draws).any():
            return trend._replace(rt=quantiles(draws, LEVELS), rt_above_1=float(np.mean(draws > 1)))
    rates = fit.predictor.growth_rate(region)
    return trend._replace(
        rt_above_1=trend.first.rise if rates is None else float(np.mean(rates > 0))
    )


def _wave(draws: Mapping[str, Array], last_day: int, total: Array) -> Wave:
    """Summarise draws of a wave's key quantities. `total` is a floor on the final size."""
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
    """Forecast every signal, and summarise the draws of each region and sum.

    `above` holds thresholds for `chances`. Under a scenario the trends have no Rt and no wave,
    since those describe the fit without it.
    """
    stretch = min(7, horizon) if fit.period == 1 and counts_people(fit.counts[fit.signal]) else 1
    seed = fit.seed if seed is None else seed
    dates = forecast.forecast_dates(fit, horizon)
    latest = _latest_values(fit, stretch)
    trends = {}
    tables = []
    sums = []
    chances: list[pd.DataFrame] = []

    def trend_of(regions: list[str], drawn: dict[str, Array]) -> Trend:
        """Summarise the draws of one region, or of the sum of `regions`."""
        latest_total = drawn["latest"][0]
        new = drawn["new"]
        return Trend(
            sum(fit.series[region].total for region in regions),
            float(quantiles(latest_total, 0.5)),
            _stretch(new[:stretch].sum(axis=0), latest_total),
            _stretch(new[-stretch:].sum(axis=0), latest_total),
            quantiles(new.sum(axis=0), LEVELS),
            quantiles(drawn["cumulative"][-1], LEVELS),
        )

    def record_region(totals: Totals, signal: str, region: str, drawn: dict[str, Array]) -> None:
        """Add one region's draws to the sums, and record its probabilities and trend."""
        if signal == fit.signal:
            latest_total = _latest_draws(fit, region, latest[region], stretch, seed)
            drawn = drawn | {"latest": latest_total[None]}
        totals.add(region, drawn)
        chances.extend(thresholds.rows(region, signal, drawn["new"], dates, above))
        if signal == fit.signal:
            trends[region] = region_trend = trend_of([region], drawn)
            if scenario is None:
                draws = fit.wave(region)
                last_day = fit.series[region].last_report
                wave = _wave(draws, last_day, region_trend.total) if draws else None
                trends[region] = _with_rt(region_trend, fit, region)._replace(wave=wave)

    for signal in fit.signals:
        totals = Totals(fit, signal, seed)
        on_region = partial(record_region, totals, signal)
        tables.append(
            forecast.forecast_quantiles(
                fit, horizon, seed, signal=signal, scenario=scenario, each=on_region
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
                trends[name] = trend_of(totals.parts[name], drawn)
        if values:
            names = list(totals.parts)
            sums.append(
                forecast.quantile_table(
                    np.array(values), names, HUB_QUANTILES, dates, fit.counts[signal]
                )
            )
    return Outlook(tables, sums, totals.parts, trends, stretch, thresholds.table(chances), above)
