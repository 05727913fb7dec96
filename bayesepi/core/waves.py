"""Whether counts show a wave at all, and a wave's quantities where some draws never end."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.series import Series

_MOST_STRETCHES = 6
# Counts are flat if their highest stretch is within this factor of their lowest, chance apart.
_FLAT_RATIO = 1.2
# However noisy they are, they are not flat beyond this one.
_NOISY_RATIO = 2.0
# Under three weeks of counts may be the top of a wave, unless they are very few, or high and even.
_TELLING_WEEKS = 3
_EVEN_RATIO = 1.1
_HIGH_COUNT = 100
_FEWEST_CASES = 5
# The standard deviation of a Poisson count's square root.
_POISSON_SD = 0.5
_FEWEST_FOR_NOISE = 8


def _root_sd(series: Series) -> float:
    """The noise of the counts' square roots, from the median size of their second differences."""
    if series.count.size < _FEWEST_FOR_NOISE:
        return _POISSON_SD
    bends = np.abs(np.diff(np.sqrt(np.maximum(series.count / series.periods, 0)), 2))
    return max(float(np.median(bends)) / (0.6745 * np.sqrt(6)), _POISSON_SD)


def shows_wave(series: Series) -> bool:
    """False for flat or sporadic counts, which rise and fall by little more than chance.

    The days are cut into at most six equal stretches of whole weeks or periods.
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
    # Under a case a day, roots are skewed and the extremes lie further out.
    deviations *= 1.5 if highest < length else 1

    def differ(ratio: float, root_sd: float) -> bool:
        chance = deviations * root_sd
        return bool(
            max(np.sqrt(highest) - chance, 0) ** 2 > ratio * (np.sqrt(lowest) + chance) ** 2
        )

    clear = differ(_FLAT_RATIO, _root_sd(series)) or differ(_NOISY_RATIO, _POISSON_SD)
    # A few cases that all fall within one stretch are a small outbreak.
    clustered = highest >= _FEWEST_CASES and highest >= 0.8 * daily.sum()
    return bool(clear or clustered)


def wave_quantiles(wave: Mapping[str, Array], levels: Sequence[float]) -> dict[str, Array]:
    """Each key quantity's quantiles, from its draws. NaN means that there is no end in sight.

    A draw that has not ended has only a lower bound on its final size. It ranks as the highest,
    except in the quantiles below the median, which so remain lower bounds.
    """
    found = {name: quantiles(draws, levels) for name, draws in wave.items()}
    ended = np.where(np.isnan(wave["end_date"]), np.nan, wave["final_size"])
    found["final_size"] = np.where(
        np.less(levels, 0.5), found["final_size"], quantiles(ended, levels)
    )
    return found


def posterior_medians(posterior: xr.Dataset) -> xr.Dataset:
    """Each quantity's median. A draw that never ends ranks last."""
    draws = {str(name): flat_draws(values) for name, values in posterior.items()}
    if "final_size" in draws:
        draws["final_size"] = np.where(np.isnan(draws["end_date"]), np.nan, draws["final_size"])
    medians = {name: quantiles(values, 0.5) for name, values in draws.items()}
    return posterior.isel(chain=0, draw=0, drop=True).copy(data=medians)


def at_least(final_size: Array, total: Array) -> Array:
    """A final size's median, low and high, kept from lying below those of a forecast's total.

    A forecast with another seed, or of many months, is drawn apart from the final size. The total
    also gives the lower bound where the draws give none.
    """
    raised = np.maximum(final_size, total)
    raised[1] = np.fmax(final_size[1], total[1])
    return np.asarray(raised)
