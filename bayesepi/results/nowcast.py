"""What the latest counts will be once their late reports are in.

Given a draw of the model, a final count is negative binomial, and what is reported of it is a
thinned part. So the rest has a closed form, once that date's share has been drawn.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.predictor import FinalReports
from bayesepi.core.quantities import HUB_QUANTILES, quantiles
from bayesepi.counts import limits
from bayesepi.counts.late.departures import TAILS
from bayesepi.counts.late.lateness import Lateness, lateness_of
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.seeds import stream

_NOISES = special.stdtrit(TAILS, (np.arange(40) + 0.5) / 40)
_FEWEST_DAYS, _FEWEST_PERIODS = 28, 4
# Dates with so much reported set the level that the later ones go on from.
_TELLING_SHARE = 0.3
# Of a count about the rough guess, for a model with no events behind its reports.
_ROUGH_DISPERSION = 10.0


def late_signals(counts: xr.Dataset, *, required: bool = False) -> dict[str, Lateness]:
    """Those whose lateness is known."""
    found = {str(name): late for name, signal in counts.items() if (late := lateness_of(signal))}
    if required and not found:
        raise InputError(
            "Nothing shows that these counts come late. Give a table whose versions differ, a "
            "reporting triangle, a line list with report dates, or --late-by MEAN,SD."
        )
    return found


def _is_open(lateness: Array) -> Array:
    return np.asarray((lateness[0] != 1) | lateness[1:].any(axis=0))


def open_dates(fit: Fitted) -> pd.DatetimeIndex:
    """Those whose counts may still change, and at least the last four weeks."""
    every, dates = late_signals(fit.counts[fit.signals], required=True), fit.counts.indexes["date"]
    is_open = np.any([_is_open(late.by_date(fit.counts[k])) for k, late in every.items()], (0, 1))
    is_open[-max(_FEWEST_DAYS // fit.period, _FEWEST_PERIODS) :] = True
    return dates[is_open.argmax() :]


def _rest(
    final: FinalReports, at: Array, late: Lateness, common: Array, rng: np.random.Generator
) -> Array:
    """What those windows will gain or lose. `common` has the Normal deviates that regions share."""
    series, (error, shocks) = final.series, (common[0], common[1 : at.size + 1])
    count, (share, doubt, noise) = series.count[at, None], series.lateness[:, at, None]
    # The model took the share at its mean. Had it been higher, the level would be lower.
    telling = doubt[share >= min(_TELLING_SHARE, share.max())][-1]
    mean = np.maximum(final.means[at] * np.exp(-error * np.minimum(doubt, telling)), 1e-3)
    size = final.dispersion * series.periods[at, None]
    shares = share * np.exp(error * doubt) * np.exp(_NOISES[:, None, None] * noise)
    shares = shares if late.falls else np.minimum(shares, 1)
    logs = count * np.log(shares) - (count + size) * np.log(size + mean * shares)
    own = rng.standard_normal(mean.shape)
    level = special.ndtr(late.together**0.5 * shocks + (1 - late.together) ** 0.5 * own)
    chosen = (special.softmax(logs, axis=0).cumsum(axis=0)[:-1] < level).sum(axis=0)
    share = np.take_along_axis(shares, chosen[None], axis=0)[0]
    rest = np.nan_to_num(rng.gamma(size + count + 0 * mean) / (size / mean + share) * (1 - share))
    return np.asarray(np.sign(rest) * rng.poisson(np.abs(rest).clip(max=limits.COUNT)))


def _deviates(fit: Fitted, signal: str, seed: int, dates: int) -> Array:
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    return stream(seed, "delay", signal).standard_normal((1 + dates, draws))


def region_nowcast(
    fit: Fitted, region: str, signal: str, dates: pd.DatetimeIndex, seed: int
) -> Array:
    """Final new counts over (date, draw), and NaN where there is no report."""
    series, late = fit.series_by_signal[signal][region], lateness_of(fit.counts[signal])
    days, rng = (dates - series.origin).days.to_numpy(), stream(seed, "nowcast", region, signal)
    common = _deviates(fit, signal, seed, dates.size)
    reported = pd.Series(series.count, series.end).reindex(days).to_numpy()[:, None]
    if late is None:
        return np.asarray(reported + 0 * common[0])
    final = fit.predictor.final_reports(region, signal) or _rough(series, common.shape[1])
    rest = np.zeros((days.size, common.shape[1]))
    at = np.flatnonzero(np.isin(final.series.end, days) & _is_open(final.series.lateness))
    if at.size:
        rest[days.searchsorted(final.series.end[at])] = _rest(final, at, late, common, rng)
    return np.asarray(np.maximum(reported + rest, 0))


def _rough(series: Series, draws: int) -> FinalReports:
    return FinalReports(series, np.tile(series.completed[:, None], draws), _ROUGH_DISPERSION)


def nowcast(fit: Fitted, seed: int) -> xr.Dataset:
    """Every region's draws, with those of the delay as coordinates."""
    dates, dims = open_dates(fit), ("chain", "draw", "region", "date")
    shape = (*(fit.posterior.sizes[name] for name in dims[:3]), dates.size)
    what = "The number of values (draws × regions × dates)"
    limits.refuse_above(
        int(np.prod(shape)), limits.FORECAST_VALUES, what, "Give fewer regions or draws."
    )
    coords = {name: fit.posterior[name].values for name in dims[:3]} | {"date": dates}
    result = xr.Dataset(coords=coords, attrs=fit.provenance | {"nowcast_seed": seed})
    for signal in fit.signals:
        values = np.array([region_nowcast(fit, name, signal, dates, seed) for name in fit.regions])
        result[signal] = (
            dims,
            np.moveaxis(values, -1, 0).reshape(shape),
            {"kind": "new", "period": int(fit.period)},
        )
    for signal, late in late_signals(fit.counts[fit.signals]).items():
        share, doubt, _ = late.by_date(fit.counts[signal].sel(region=fit.regions, date=dates))
        error = _deviates(fit, signal, seed, dates.size)[0].reshape(*shape[:2], 1)
        shares = (share * np.exp(error[..., None] * doubt)).clip(max=np.inf if late.falls else 1)
        mean, sd = np.transpose([late.delay_in_days(region, fit.period) for region in fit.regions])
        result.coords[f"{signal}_share_reported"] = dims, shares.astype("float32")
        result.coords[f"{signal}_mean_delay"] = dims[:3], mean - error * sd
    return result


class _Summary(NamedTuple):
    """One region's nowcast, without most of its draws."""

    # The hubs' quantiles, over (date, quantile). They are NaN where there is no report.
    quantiles: Array
    # The draws of the last week's periods, over (date, draw).
    latest: Array


@lru_cache(maxsize=4)
def _summaries(fit: Fitted, signal: str, seed: int) -> dict[str, _Summary]:
    """Draw each region's nowcast once, for the report's text, its charts and `nowcast.csv`."""
    dates, summaries = open_dates(fit), {}
    periods_in_week = max(7 // fit.period, 1)
    for region in fit.regions:
        draws = region_nowcast(fit, region, signal, dates, seed)
        levels = quantiles(np.nan_to_num(draws).T, HUB_QUANTILES).T
        levels = np.where(np.isnan(draws[:, :1]), np.nan, levels)
        summaries[region] = _Summary(levels, draws[-periods_in_week:].copy())
    return summaries


def latest_draws(fit: Fitted, region: str, seed: int) -> Array:
    """Return the main signal's final counts in the last week's periods, over (date, draw)."""
    return _summaries(fit, fit.signal, seed)[region].latest


@lru_cache(maxsize=4)
def nowcast_quantiles(fit: Fitted) -> dict[str, xr.DataArray]:
    """By late signal, the hubs' quantiles over (region, date, quantile), with the fit's seed."""
    tables = {}
    for signal in late_signals(fit.counts[fit.signals]):
        values = [summary.quantiles for summary in _summaries(fit, signal, fit.seed).values()]
        coords = {
            "region": np.array(fit.regions, object),
            "date": open_dates(fit),
            "quantile": list(HUB_QUANTILES),
        }
        tables[signal] = xr.DataArray(values, coords, name="value", attrs={"signal": signal})
    return tables


def delay_rows(fit: Fitted) -> pd.DataFrame:
    """The rows of `delay.csv`: the share reported after so many days, with 95% intervals."""
    tables = []
    for signal, late in late_signals(fit.counts[fit.signals]).items():
        for region in fit.regions:
            share, doubt, _ = np.array(late.regions[region])
            ends = (share * np.exp(1.96 * doubt * [[-1], [1]])).clip(
                max=np.inf if late.falls else 1
            )
            columns = {"days": np.arange(share.size) * int(fit.period), "median": share}
            tables.append(
                pd.DataFrame(
                    {
                        "region": region,
                        "signal": signal,
                        **columns,
                        "low": ends[0].round(4),
                        "high": ends[1].round(4),
                    }
                )
            )
    return pd.concat(tables, ignore_index=True)
