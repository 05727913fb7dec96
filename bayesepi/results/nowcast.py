"""Nowcasts: what the latest counts will be once their late reports are in.

Given a draw of the model, a final count is negative binomial, and the count reported so far is a
thinning of it. So the unreported remainder has a closed form, once the share reported on that date
has been drawn. A date is "open" if its count may still change.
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

# Equally probable values of the Student-t noise in a date's log share reported.
_NOISE_GRID = special.stdtrit(TAILS, (np.arange(40) + 0.5) / 40)
# A nowcast covers at least this many days, and this many periods.
_FEWEST_DAYS = 28
_FEWEST_PERIODS = 4
# Dates with at least this share reported set the level from which later ones are extrapolated.
_INFORMATIVE_SHARE = 0.3
# The dispersion of a count about its rough nowcast, for a model that gives no final counts.
_ROUGH_DISPERSION = 10.0
# The Normal quantile for a 95% interval.
_Z_95 = 1.96


def late_signals(counts: xr.Dataset, *, required: bool = False) -> dict[str, Lateness]:
    """Return the reporting delay of each signal that has one. If `required`, some signal must."""
    found = {str(name): late for name, signal in counts.items() if (late := lateness_of(signal))}
    if required and not found:
        raise InputError(
            "Nothing shows that these counts come late. Give a table whose versions differ, a "
            "reporting triangle, a line list with report dates, or --late-by MEAN,SD."
        )
    return found


def _is_open(lateness: Array) -> Array:
    """Return which counts may still change, given (share, log sd, noise scale) on axis 0."""
    return np.asarray((lateness[0] != 1) | lateness[1:].any(axis=0))


def open_dates(fit: Fitted) -> pd.DatetimeIndex:
    """Return the dates from the first whose count may still change, and at least four weeks."""
    by_signal = late_signals(fit.counts[fit.signals], required=True)
    dates = fit.counts.indexes["date"]
    is_open = np.any(
        [_is_open(late.by_date(fit.counts[k])) for k, late in by_signal.items()], (0, 1)
    )
    is_open[-max(_FEWEST_DAYS // fit.period, _FEWEST_PERIODS) :] = True
    return dates[is_open.argmax() :]


def _unreported(
    final: FinalReports, at: Array, late: Lateness, shared: Array, rng: np.random.Generator
) -> Array:
    """Draw what the windows with indices `at` have yet to gain or lose. Shape (window, draw).

    A window has the reported count y, the model's final mean μ, the negative binomial size k, and
    the share reported p. First p is drawn on a grid of its noise, with probabilities proportional
    to the likelihood p^y / (k + μp)^(y + k). Then, by conjugacy,

        rate ~ Gamma(shape k + y, rate k / μ + p),  remainder ~ Poisson(rate × (1 − p)).

    If counts are revised downwards, p may pass 1, and the remainder is minus a Poisson count.
    `shared` is the result of `_shared_deviates`.
    """
    series = final.series
    delay_error = shared[0]
    shared_noise = shared[1 : at.size + 1]
    count = series.count[at, None]
    share, log_sd, noise_scale = series.lateness[:, at, None]

    # The model took the share at its mean. Had it been higher, the level would be lower.
    level_log_sd = log_sd[share >= min(_INFORMATIVE_SHARE, share.max())][-1]
    level_factor = np.exp(-delay_error * np.minimum(log_sd, level_log_sd))
    mean = np.maximum(final.means[at] * level_factor, 1e-3)
    size = final.dispersion * series.periods[at, None]

    # The candidate shares, of shape (grid, window, draw).
    shares = share * np.exp(delay_error * log_sd) * np.exp(_NOISE_GRID[:, None, None] * noise_scale)
    shares = shares if late.falls else np.minimum(shares, 1)
    log_likelihood = count * np.log(shares) - (count + size) * np.log(size + mean * shares)

    # Invert the cdf on the grid, at uniforms that a Gaussian copula correlates between regions.
    regional_noise = rng.standard_normal(mean.shape)
    uniform = special.ndtr(
        late.together**0.5 * shared_noise + (1 - late.together) ** 0.5 * regional_noise
    )
    cdf = special.softmax(log_likelihood, axis=0).cumsum(axis=0)
    chosen = (cdf[:-1] < uniform).sum(axis=0)
    share = np.take_along_axis(shares, chosen[None], axis=0)[0]

    # Adding 0 × mean broadcasts the shape parameter to (window, draw).
    rate = rng.gamma(size + count + 0 * mean) / (size / mean + share)
    expected = np.nan_to_num(rate * (1 - share))
    return np.asarray(np.sign(expected) * rng.poisson(np.abs(expected).clip(max=limits.COUNT)))


def _shared_deviates(fit: Fitted, signal: str, seed: int, dates: int) -> Array:
    """Return the standard Normal deviates that all regions share. Shape (1 + date, draw).

    Row 0 is the error of the estimated delay, common to all dates. The others are each date's
    noise.
    """
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    return stream(seed, "delay", signal).standard_normal((1 + dates, draws))


def region_nowcast(
    fit: Fitted, region: str, signal: str, dates: pd.DatetimeIndex, seed: int
) -> Array:
    """Draw one region's final new counts, with NaN where there is no report. Shape (date, draw)."""
    series = fit.series_by_signal[signal][region]
    late = lateness_of(fit.counts[signal])
    days = (dates - series.origin).days.to_numpy()
    rng = stream(seed, "nowcast", region, signal)
    shared = _shared_deviates(fit, signal, seed, dates.size)
    reported = pd.Series(series.count, series.end).reindex(days).to_numpy()[:, None]
    if late is None:
        return np.asarray(reported + 0 * shared[0])
    final = fit.predictor.final_reports(region, signal) or _rough_final_reports(
        series, shared.shape[1]
    )
    unreported = np.zeros((days.size, shared.shape[1]))
    at = np.flatnonzero(np.isin(final.series.end, days) & _is_open(final.series.lateness))
    if at.size:
        unreported[days.searchsorted(final.series.end[at])] = _unreported(
            final, at, late, shared, rng
        )
    return np.asarray(np.maximum(reported + unreported, 0))


def _rough_final_reports(series: Series, draws: int) -> FinalReports:
    """Return final counts centred on the series' rough nowcast, for a model that gives none."""
    return FinalReports(series, np.tile(series.completed[:, None], draws), _ROUGH_DISPERSION)


def nowcast(fit: Fitted, seed: int) -> xr.Dataset:
    """Return the Dataset of `Fit.nowcast`: final counts, with the delay's draws as coordinates."""
    dates = open_dates(fit)
    dims = ("chain", "draw", "region", "date")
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
        share, log_sd, _ = late.by_date(fit.counts[signal].sel(region=fit.regions, date=dates))
        delay_error = _shared_deviates(fit, signal, seed, dates.size)[0].reshape(*shape[:2], 1)
        shares = (share * np.exp(delay_error[..., None] * log_sd)).clip(
            max=np.inf if late.falls else 1
        )
        mean, sd = np.transpose([late.delay_in_days(region, fit.period) for region in fit.regions])
        result.coords[f"{signal}_share_reported"] = dims, shares.astype("float32")
        result.coords[f"{signal}_mean_delay"] = dims[:3], mean - delay_error * sd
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
    dates = open_dates(fit)
    summaries = {}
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
    """Return each late signal's hub quantiles over (region, date, quantile), by the fit's seed."""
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
    """Return the rows of `delay.csv`: the share reported by each delay, with 95% intervals."""
    tables = []
    for signal, late in late_signals(fit.counts[fit.signals]).items():
        for region in fit.regions:
            share, log_sd, _ = np.array(late.regions[region])
            bounds = share * np.exp(_Z_95 * log_sd * [[-1], [1]])
            low, high = bounds.clip(max=np.inf if late.falls else 1)
            columns = {
                "region": region,
                "signal": signal,
                "days": np.arange(share.size) * int(fit.period),
                "median": share,
                "low": low.round(4),
                "high": high.round(4),
            }
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
