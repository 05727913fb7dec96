"""Whether counts show a wave at all, and summaries of a wave that some draws never end."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.series import Series

_MOST_STRETCHES = 6
# Counts are flat if, allowing for noise, their highest stretch is within this factor of the lowest.
_FLAT_RATIO = 1.2
# Beyond this factor, allowing for Poisson noise alone, they are not flat however noisy they are.
_NOISY_RATIO = 2.0
# Under three weeks of counts may be the top of a wave, unless they are very few, or high and even.
_TELLING_WEEKS = 3
_EVEN_RATIO = 1.1
_HIGH_COUNT = 100
_FEWEST_CASES = 5
# The standard deviation of a Poisson count's square root.
_POISSON_SD = 0.5
# The number of reports needed to estimate their noise.
_FEWEST_FOR_NOISE = 8
# The median of |Z| for a standard Normal Z.
_NORMAL_MAD = 0.6745
# Cases are one small outbreak if a single stretch has this share of them.
_CLUSTERED_SHARE = 0.8


def _sqrt_scale_sd(series: Series) -> float:
    """Estimate the noise sd of the counts' square roots, from their second differences.

    The estimate uses the median absolute difference, and is never below the Poisson's sd.
    """
    if series.count.size < _FEWEST_FOR_NOISE:
        return _POISSON_SD
    second_differences = np.abs(np.diff(np.sqrt(np.maximum(series.count / series.periods, 0)), 2))
    # A second difference of independent errors has 1 + 4 + 1 = 6 times their variance.
    return max(float(np.median(second_differences)) / (_NORMAL_MAD * np.sqrt(6)), _POISSON_SD)


def shows_wave(series: Series) -> bool:
    """Return False for flat or sporadic counts, which rise and fall by little more than chance.

    The highest and lowest moving sums of the counts are compared on the square-root scale. Each sum
    is over a *stretch*: a whole number of weeks or periods, about a sixth of the series.
    """
    daily = series.as_completed().daily()
    daily = daily[~np.isnan(daily)]
    if not daily.any():
        return False
    step = max(int(series.period), 7)
    steps = daily.size // step
    if steps < 2:
        return True
    length = step * max(steps // _MOST_STRETCHES, 1)
    running = np.r_[0, daily.cumsum()]
    # Every stretch of that length counts, so that none can split a short wave in two.
    totals = running[length:] - running[:-length]
    lowest, highest = max(totals.min(), 0), totals.max()
    if steps < _TELLING_WEEKS:
        is_even = lowest >= _HIGH_COUNT and highest <= _EVEN_RATIO * lowest
        return bool(not is_even and daily.sum() >= _FEWEST_CASES)
    # The extremes of n Normal errors lie about √(2 log n) standard deviations out.
    deviations = np.sqrt(2 * np.log(daily.size / length))
    # Under a case a day, square roots are skewed and the extremes lie further out.
    deviations *= 1.5 if highest < length else 1

    def differ(ratio: float, sqrt_sd: float) -> bool:
        """Return whether highest / lowest exceeds `ratio`, with each moved inwards for noise."""
        margin = deviations * sqrt_sd
        return bool(
            max(np.sqrt(highest) - margin, 0) ** 2 > ratio * (np.sqrt(lowest) + margin) ** 2
        )

    clear = differ(_FLAT_RATIO, _sqrt_scale_sd(series)) or differ(_NOISY_RATIO, _POISSON_SD)
    # A few cases that all fall within one stretch are a small outbreak.
    clustered = highest >= _FEWEST_CASES and highest >= _CLUSTERED_SHARE * daily.sum()
    return bool(clear or clustered)


def wave_quantiles(wave: Mapping[str, Array], levels: Sequence[float]) -> dict[str, Array]:
    """Return the quantiles of a wave's final size, end date and other quantities, from their draws.

    A NaN draw means "never" and ranks above every number, so a NaN quantile has no end in sight.
    A draw whose `end_date` is NaN gives only a lower bound on its `final_size`. Quantiles below the
    median use that bound, and so are lower bounds too. The others rank the draw as the highest.
    """
    by_name = {name: quantiles(draws, levels) for name, draws in wave.items()}
    ended = np.where(np.isnan(wave["end_date"]), np.nan, wave["final_size"])
    by_name["final_size"] = np.where(
        np.less(levels, 0.5), by_name["final_size"], quantiles(ended, levels)
    )
    return by_name


def posterior_medians(posterior: xr.Dataset) -> xr.Dataset:
    """Each quantity's median. A draw that never ends ranks last."""
    draws = {str(name): flat_draws(values) for name, values in posterior.items()}
    if "final_size" in draws:
        draws["final_size"] = np.where(np.isnan(draws["end_date"]), np.nan, draws["final_size"])
    medians = {name: quantiles(values, 0.5) for name, values in draws.items()}
    return posterior.isel(chain=0, draw=0, drop=True).copy(data=medians)


def at_least(final_size: Array, total: Array) -> Array:
    """Raise a final size's (median, low, high) to at least those of a forecast's `total`.

    A forecast with another seed, or of many months, is drawn separately from the final size, and so
    could exceed it. The total also gives the lower bound where the final size's is NaN.
    """
    raised = np.maximum(final_size, total)
    raised[1] = np.fmax(final_size[1], total[1])
    return np.asarray(raised)
