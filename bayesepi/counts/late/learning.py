"""Estimate a signal's `Lateness`, from a table's versions or from a delay that the user states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesepi.arrays import Array
from bayesepi.counts.dataset import period_of
from bayesepi.counts.late.departures import departure
from bayesepi.counts.late.distribution import DelayDistribution, fit_distribution
from bayesepi.counts.late.lateness import Lateness
from bayesepi.counts.late.versions import Triangle, reach

# A departure, such as a weekday's, can shrink a share to no less than this multiple.
_SMALLEST_FACTOR = 0.02
# The cap on each sd of a share's log.
_LARGEST_LOG_SD = 1.5
# The relative error of a stated mean delay. That of the stated sd is about twice as large.
_STATED_RELATIVE_ERROR = 0.15
# With a stated delay, each date's noise is this multiple of the share that is still to come.
_STATED_NOISE = 0.1


def _by_region(triangle: Triangle, overall: DelayDistribution) -> tuple[Array, float]:
    """Adjust the overall delay distribution by each region's departure in the latest version.

    At the delay d, share = cdf[d, d] × (1 + departure). The sd of its log is the larger of the
    distribution's and the departure's.

    Returns an array of shape (4, region, delay), and the correlation of the noise between regions,
    which is the part of its variance that is due to common shocks. The array's rows are the share,
    the sd of its log, the scale of its noise, and the share without the weekday's effect.
    """
    counts = triangle.counts.astype(float)
    period_days = triangle.period.mean_days
    n_versions, n_regions, n_dates = counts.shape
    rows = np.zeros((4, n_regions, max(n_dates, overall.log_sd.size)))
    # Both shares are 1 beyond the longest delay.
    rows[[0, 3]] = 1
    # The sums over delays of the shock's variance, and of the median region's whole noise variance.
    variance_sums = np.zeros(2)
    # Each region's typical final count, from its latest seven dates.
    recent_mean = np.fmax(counts[0, :, :7].T, 0).mean(axis=0)
    final_count = recent_mean / overall.cdf.diagonal()[:7].mean() + 1
    # Longest delays first, so that the counts which shorter ones are compared with are completed.
    for delay, overall_log_sd in reversed(list(enumerate(overall.log_sd))):
        age = np.arange(np.clip(n_dates - delay, 0, n_versions))
        date = age + delay
        # The latest version cannot be compared with itself.
        at_delay = np.where(age[:, None] > 0, counts[age, :, date], np.nan)
        fitted = departure(
            at_delay, counts[0, :, date], rows[0, :, date], overall.cdf[delay:, delay], period_days
        )
        factor = np.maximum(1 + fitted.mean, _SMALLEST_FACTOR)
        noise_variance = (
            fitted.shock_variance + fitted.relative_variance + fitted.dispersion / final_count
        )
        # Dividing by the factor turns the sd of a departure into that of the share's log.
        log_variance = np.maximum(fitted.variance / factor**2, overall_log_sd**2)
        sds = np.sqrt([log_variance, noise_variance / factor**2]).clip(max=_LARGEST_LOG_SD)
        share = overall.cdf[delay, delay]
        rows[:, :, delay] = share * factor, *sds, share * (1 + fitted.mean_without_weekday)
        variance_sums += fitted.shock_variance, np.median(noise_variance)
    return rows[..., : overall.log_sd.size], float(variance_sums[0] / variance_sums[1])


def learnt(versions: Mapping[int, xr.DataArray], *, absent_is_zero: bool) -> Lateness | None:
    """Estimate a signal's lateness from its versions. None if its counts never change.

    `versions` holds its new counts by the version's age in periods, which is 0 for the latest. With
    `absent_is_zero`, a region or date that a version lacks has a count of zero.
    """
    triangle = Triangle.of(versions, absent_is_zero=absent_is_zero)
    if triangle.made.size < 2:
        return None
    triangle = triangle.as_made()
    # Only comparable weekdays are used, because a weekend's backlog would pass for a drift.
    overall = fit_distribution(triangle.comparable, max_delay=reach(triangle.period)[1])
    if overall is None:
        return None
    (share, log_sd, noise_scale, usual_share), correlation = _by_region(triangle, overall)
    falls = any(
        (triangle.counts[age] > triangle.counts[0]).any() for age in range(len(triangle.counts))
    )
    share, usual_share = np.clip([share, usual_share], 1e-4, np.inf if falls else 1)
    return Lateness.of(
        versions[0],
        triangle.last,
        share,
        log_sd,
        noise_scale,
        usual_share,
        together=correlation,
        falls=falls,
    )


def stated(signal: xr.DataArray, today: Any, mean: float, sd: float) -> Lateness | None:
    """The lateness implied by a gamma delay with this `mean` and `sd`, in days.

    `today` is the date on which the table was made. A period's share is the gamma's cdf at the time
    since the middle of each of its days, averaged over those days. All regions have the same
    shares.
    """
    period = period_of(signal)
    last = signal.indexes["date"][-1]
    days = np.arange(reach(period)[1] * period).reshape(-1, period) + (today - last).days + 0.5

    def gamma_shares(mean: float, sd: float) -> Array:
        """The share reported at each delay in periods, under this gamma. Shape (delay,)."""
        shares = special.gammainc((mean / sd) ** 2, days * mean / sd**2)
        return np.asarray(shares.mean(axis=1).clip(1e-4))

    share = gamma_shares(mean, sd)
    # The log of a tiny share can fall without limit, so its sd is judged by how far it can rise:
    # under a shorter delay, and under a more variable one.
    factor = 1 + _STATED_RELATIVE_ERROR
    alternatives = [gamma_shares(mean / factor, sd / factor), gamma_shares(mean, sd * factor**2)]
    log_sd = np.hypot(*np.log(share / alternatives))
    rows = share, log_sd.clip(max=_LARGEST_LOG_SD), _STATED_NOISE * (1 - share), share
    tiled = (np.tile(row, (signal.sizes["region"], 1)) for row in rows)
    return Lateness.of(signal, last, *tiled, together=0.5, falls=False)
