"""Preparing an indicator: aligning it with the counts' steps, and finding its breaks and spikes.

An indicator is a signal of any kind that helps to forecast the counts. A break is a jump in it that
most regions make, and is taken for a change of definition. The jump is measured against the counts'
growth or, where that is unknown, against the indicator's own trend. A step is a week, or a longer
reporting period.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import choose_signal, period_of, signal_array
from bayesepi.counts.irregular import reported_and_cleaned
from bayesepi.counts.outside import on_all_dates
from bayesepi.counts.periods import Period
from bayesepi.counts.rates import counts_people
from bayesepi.counts.reshape import in_periods
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError
from bayesepi.models.autoregression.panel import Panel

# A break differs from the expected log growth by this many robust standard deviations.
_BREAK_SDS = 6
# It is also at least this factor from the counts' growth or, where that is unknown, from the
# indicator's previous growth.
_MIN_BREAK_FACTOR = 1.5
_MIN_BREAK_FACTOR_WITHOUT_COUNTS = 2.0
# It leaves the indicator's own trend by this many sds, which the start of a wave does not.
_OFF_TREND_SDS = 4
# This share of the regions make at least half of the jump.
_MIN_SHARE_OF_REGIONS = 0.75
# A Normal's standard deviation, over its median absolute deviation.
_MAD_TO_SD = 1.48
# Below this many counts, chance alone makes such jumps.
_FEWEST_COUNTS = 50
_FEWEST_IN_A_REGION = 10


def with_indicators(
    counts: xr.Dataset, signal: str | None, names: Sequence[str]
) -> tuple[str, ...]:
    """Resolve the main signal and the named indicators to the table's names, the main one first."""
    named = [choose_signal(counts, name) for name in names]
    # By default the main signal is chosen from those that are not indicators, if there are any.
    main = choose_signal(counts if signal else counts.drop_vars(named) or counts, signal)
    if main in named:
        raise InputError(f"{main} cannot lead itself. Take it out of --indicators.")
    return main, *dict.fromkeys(named)


def in_steps(signal: xr.DataArray, step: Period, ends: pd.DatetimeIndex) -> Array:
    """Return the indicator over (region, step), for steps that end on `ends`. NaN is unknown.

    A count of people is prepared as the main counts are: cleaned of backlogs and corrections,
    completed for late reports, and summed. Any other signal is aggregated by its kind, with no
    cleaning: a daily rate is summed, a level such as occupied beds takes its latest value, and a
    share or a concentration is averaged.
    """
    whole = on_all_dates(signal)
    if not counts_people(whole):
        if (whole < 0).any():
            raise InputError(f"{signal.name} has negative figures, so it cannot be an indicator.")
        return np.asarray(in_periods(whole, step, ends).values)
    whole = with_weekly_reports(whole.to_dataset())[signal.name]
    period = period_of(whole)
    dates = whole.indexes["date"]
    # A `Panel` counts its steps back from the last date, so make the dates end where `ends` does.
    later = int(period.periods_in((ends[-1] - dates[-1]).days))
    dates = period.ends(dates[0], np.arange(dates.size + later)).as_unit("ns")
    return Panel(whole.reindex(date=dates), step, ends.size, seasonal=False).counts


def _pooled_growth(counts: Array, known: Array, fewest: float = _FEWEST_COUNTS) -> Array:
    """Return log((Σ x[t] + 1) / (Σ x[t−1] + 1)), summed over the regions `known` at both steps.

    It is NaN where both sums are below `fewest`. Shape (step − 1,).
    """
    both = known[:, 1:] & known[:, :-1]
    after, before = (np.sum(x, axis=0, where=both) for x in (counts[:, 1:], counts[:, :-1]))
    is_enough = np.maximum(before, after) >= fewest
    return np.where(is_enough, np.log((after + 1) / (before + 1)), np.nan)


def _jump_threshold(residuals: Array, min_factor: float, sds: float = _BREAK_SDS) -> float:
    """Return the least log jump that is a break: `sds` robust sds, or log(min_factor) if more."""
    residuals = residuals[~np.isnan(residuals)]
    sd = _MAD_TO_SD * np.median(np.abs(residuals)) if residuals.size else np.inf
    return float(max(sds * sd, np.log(min_factor)))


def _is_shared(values: Array, expected: float, jump: float) -> bool:
    """Whether most regions grew by at least half of the log `jump` beyond the `expected` growth.

    `values` holds the indicator before and after, over (region, 2). Small regions are left out.
    """
    values = np.maximum(values[~np.isnan(values).any(axis=1)], 0)
    sizes = values.max(axis=1)
    before, after = values[sizes >= min(_FEWEST_IN_A_REGION, np.median(sizes))].T + 0.5
    return bool(np.mean((np.log(after / before) - expected) / jump > 0.5) >= _MIN_SHARE_OF_REGIONS)


def breaks(indicator: Array, counts: Array) -> dict[int, float]:
    """Find the steps at which the indicator jumped in most regions, beyond its expected growth.

    Growth is the change in the log of the sum over regions. The expected growth is that of the
    counts or, where that is unknown, the trend: the indicator's previous growth. With jump = growth
    − expected, a step has a break if all of these hold:

        1. |jump| exceeds `threshold`, or `threshold_without_counts` if the counts are unknown.
        2. The growth differs from the trend by at least `trend_threshold`, and by at least as much
           as the expected growth does.
        3. Most regions made over half of the jump.

    Both arrays are over (region, step). The indicator must be rescaled to the size of the counts,
    since small numbers are ignored. Returns each break's factor, exp(jump), by the index of the
    first step after it.
    """
    known = ~np.isnan(indicator)
    growth = _pooled_growth(indicator, known)
    count_growth = _pooled_growth(counts, known & ~np.isnan(counts))
    threshold = _jump_threshold(growth - count_growth, _MIN_BREAK_FACTOR)
    threshold_without_counts = _jump_threshold(np.diff(growth), _MIN_BREAK_FACTOR_WITHOUT_COUNTS)
    trend_threshold = _jump_threshold(np.diff(growth), _MIN_BREAK_FACTOR, _OFF_TREND_SDS)
    trends = pd.Series(_pooled_growth(indicator, known, 1)).ffill().shift(1).fillna(0).to_numpy()
    factors = {}
    expected = 0.0
    for at in np.flatnonzero(~np.isnan(growth)):
        # growth[at] is from step `at` to the next, so `at in factors` means that the previous
        # growth was a break. That says nothing of the trend, so its expected growth stands in.
        trend = expected if at in factors else trends[at]
        lacks_counts = np.isnan(count_growth[at])
        expected = trend if lacks_counts else count_growth[at]
        jump = growth[at] - expected
        # An indicator that kept near its trend has no break, whatever the counts did.
        left_trend = abs(growth[at] - trend) >= max(abs(expected - trend), trend_threshold)
        is_large = abs(jump) > (threshold_without_counts if lacks_counts else threshold)
        if is_large and left_trend and _is_shared(indicator[:, at : at + 2], expected, jump):
            factors[int(at) + 1] = float(np.exp(jump))
    return factors


def spikes(indicator: Array, step: Period, ends: pd.DatetimeIndex) -> Array:
    """Mark the values that would be set aside as irregular reports if they were counts."""
    rows = list(map(str, range(len(indicator))))
    reported, steady = reported_and_cleaned(signal_array(indicator, rows, ends, "new", step))
    return np.asarray(np.abs(reported - steady) > 0)


def spliced(indicator: Array, jumps: dict[int, float]) -> Array:
    """Multiply the values before each break by its factor, so that they match those after it."""
    factors = np.ones(indicator.shape[1])
    for step, factor in jumps.items():
        factors[:step] *= factor
    return np.asarray(indicator * factors)
