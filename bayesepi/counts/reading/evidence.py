"""Statistical tests of what a column's values are, whatever its header says.

Some tests look at one column: counts of events are whole and at least as noisy as Poisson counts,
whereas a level, such as the number of beds in use, changes smoothly. Others look for a relation
between two columns, such as a running total or a rolling mean.

Every array has the shape (series, date), with NaN where there is no value. A "step" is the
difference between consecutive known values of one series.
"""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array

# Fewer values than this can agree, or keep a pattern, by chance.
_FEWEST_VALUES = 6
# A relation holds if it does on this share of dates, since tables have slips and revisions.
_AGREEING_SHARE = 0.9
# Counts whose variance is below this share of Poisson noise are too steady to be of events.
_STEADY_DISPERSION = 0.35
# The standard normal quantile for the test of underdispersion, at a one-sided level of 0.002.
_STEADY_QUANTILE = -2.88
# Poisson noise says little about means below this.
_SMALLEST_MEAN = 3
# The width of the moving average that removes the trend from the steps.
_TREND_STEPS = 15
# The number of values that it takes to tell an autocorrelation from chance.
_FEWEST_DAYS = 100
# Tables often repeat the last period's value, or that of a week or a year before.
_LAGS = (1, 7, 12, 52)
# The usual lengths of rolling sums and means, in periods.
_WINDOWS = (2, 3, 4, 7, 14, 28)


def _known(values: Array) -> Array:
    """Return the values that are not NaN, as a flat array."""
    return np.asarray(values[~np.isnan(values)])


def _without_gaps(values: Array) -> Array:
    """Move each series' NaNs to its end, so that values on either side of a gap are adjacent."""
    order = np.argsort(np.isnan(values), axis=1, kind="stable")
    return np.take_along_axis(values, order, axis=1)


def _steps(values: Array) -> Array:
    """Return the differences between consecutive known values of all series, as a flat array."""
    return _known(np.diff(_without_gaps(values), axis=1))


def fraction_share(values: Array) -> float:
    """Return the share of the known, non-zero values that are not whole numbers."""
    known = _known(values)
    known = known[known != 0]
    return float(np.mean(np.abs(known - np.round(known)) > 1e-6)) if known.size else 0.0


def is_constant(values: Array) -> bool:
    """Whether no series ever changes, given an average of at least three steps a series."""
    steps = _steps(values)
    series = np.count_nonzero(~np.isnan(values).all(axis=1))
    return bool(series and steps.size >= 3 * series and not steps.any())


def is_counter(values: Array) -> bool:
    """Whether nearly all steps are equal and not zero, as in a row number: 1, 2, 3, 4, …."""
    steps = _steps(values)
    if steps.size < _FEWEST_VALUES:
        return False
    usual = np.median(steps)
    return bool(usual != 0 and np.mean(steps == usual) >= _AGREEING_SHARE)


def is_flag(values: Array) -> bool:
    """Whether every known value is 0 or 1."""
    return bool(np.isin(_known(values), (0, 1)).all())


def is_ordinal_scale(values: Array) -> bool:
    """Whether the values are a few grades that seldom change, such as an alert level.

    There must be at most six grades, and at least one fall. Above the lowest grade, more than 60%
    of the steps must be zero.
    """
    grades, steps = np.unique(_known(values)), _steps(values)
    # Rare counts seldom change either, but only while they are zero.
    steps_above_lowest = _known(
        np.where(values[:, 1:] > grades[:1].sum(), np.diff(values, axis=1), np.nan)
    )
    seldom_changes = (
        steps_above_lowest.size >= 2 * _FEWEST_VALUES and np.mean(steps_above_lowest == 0) > 0.6
    )
    return bool(grades.size <= 6 and seldom_changes and (steps < 0).any())


def is_often_negative(values: Array) -> bool:
    """Whether over a fifth of the values are negative, more than corrections would explain."""
    known = _known(values)
    return known.size >= _FEWEST_VALUES and bool(np.mean(known < 0) > 0.2)


def hardly_falls(values: Array) -> bool:
    """Whether at most a tenth of the non-zero steps are falls, as in a running total."""
    steps = _steps(values)
    return bool(np.count_nonzero(steps < 0) <= 0.1 * np.count_nonzero(steps))


def _dispersion(values: Array) -> tuple[float, int]:
    """Return the ratio of the local variance to the Poisson variance, and its number of terms.

    Second differences remove a linear trend, and for independent Poisson counts their variance is
    about 6 E[x[t]]. With m[t] the mean of x[t−1], x[t] and x[t+1],

        dispersion = mean over t of (x[t−1] − 2 x[t] + x[t+1])² / (6 m[t]).

    Terms with a small m[t] are left out. With no terms, the dispersion is 1.
    """
    known = _without_gaps(values)
    second_differences = np.diff(known, 2, axis=1)
    local_means = (known[:, :-2] + known[:, 1:-1] + known[:, 2:]) / 3
    used = local_means >= _SMALLEST_MEAN
    dispersion = (
        float(np.mean(second_differences[used] ** 2 / (6 * local_means[used])))
        if used.any()
        else 1.0
    )
    return dispersion, used.sum()


def is_underdispersed(values: Array) -> bool:
    """Whether the values rise and fall, but vary too little to be counts of events.

    The dispersion is tested as χ²/df, whose quantile by Wilson and Hilferty's approximation is (1 −
    v + z √v)³, with v = 2 / (9 df). Neighbouring terms share values, so df is about half the number
    of terms. The dispersion must also be below `_STEADY_DISPERSION`.
    """
    dispersion, terms = _dispersion(values)
    if terms < _FEWEST_VALUES or hardly_falls(values):
        return False
    variance = 2 / (9 * terms / 2)
    critical = max(1 - variance + _STEADY_QUANTILE * np.sqrt(variance), 0) ** 3
    return bool(dispersion < min(critical, _STEADY_DISPERSION))


def _step_correlation(values: Array, lag: int = 1) -> float:
    """Return the autocorrelation of the detrended steps, or NaN if they are too few or all zero.

    With r[t] a step less the centred moving average of the steps, this is Σ r[t] r[t−lag] / Σ
    r[t]², pooled over the series. At lag 1 it is about −0.5 for independent noise, and −0.1 for a
    random walk.
    """
    steps = pd.DataFrame(np.diff(_without_gaps(values), axis=1).T)
    trend = steps.rolling(_TREND_STEPS, center=True, min_periods=1).mean()
    residuals = (steps - trend).to_numpy().T
    products = _known(residuals[:, lag:] * residuals[:, :-lag])
    sum_of_squares = np.nansum(residuals**2)
    return (
        float(products.sum() / sum_of_squares)
        if products.size >= 2 * _FEWEST_VALUES and sum_of_squares
        else np.nan
    )


def is_like_random_walk(values: Array) -> bool:
    """Whether each day's value builds on the last, as the number of patients in hospital does.

    The steps of such a series are nearly uncorrelated at lag 1. Counts with a day-of-week effect
    can look so too, and are ruled out by their correlation at lag 7.
    """
    if hardly_falls(values) or _known(values).size < _FEWEST_DAYS:
        return False
    return _step_correlation(values) > -0.2 and _step_correlation(values, lag=7) < 0.25


def has_independent_noise(values: Array) -> bool:
    """Whether each value has noise of its own, about as large as Poisson noise or larger.

    The steps must have the strongly negative lag-1 autocorrelation of independent noise, unless
    they are too few to estimate it. A running total does not qualify.
    """
    is_noisy = _dispersion(values)[0] > 2 * _STEADY_DISPERSION and not hardly_falls(values)
    return is_noisy and not _step_correlation(values) > -0.35


def _agree(first: Array, second: Array, tolerance: float | Array = 1e-6) -> bool:
    """Whether two arrays are equal within a tolerance on nearly all informative dates.

    A date is informative if both values are known and either is not zero. Too few such dates, or
    fewer than three different values, prove nothing and give False.
    """
    informative = ~np.isnan(first + second) & ((first != 0) | (second != 0))
    if informative.sum() < _FEWEST_VALUES or np.unique(first[informative]).size < 3:
        return False
    return bool(np.mean((np.abs(first - second) <= tolerance)[informative]) >= _AGREEING_SHARE)


def _rounding_error(values: Array) -> float:
    """Return the largest error of rounding: 0.5 for whole numbers, 0.05 for one decimal, etc."""
    known = _known(values)
    sufficient_decimals = (
        decimals for decimals in range(6) if np.allclose(known, known.round(decimals), 0, 1e-9)
    )
    return float(0.5 * 10.0 ** -next(sufficient_decimals, 6) + 1e-9)


def is_running_total(total: Array, new: Array) -> bool:
    """Whether total[t] − total[t−1] = new[t] on nearly all dates."""
    return _agree(np.diff(total, axis=1), new[:, 1:])


def is_sum_of(total: Array, parts: list[Array]) -> bool:
    """Whether one column is the sum of two or more others on every date."""
    return len(parts) > 1 and np.array_equal(np.nan_to_num(total), np.nansum(parts, axis=0))


def derivation(derived: Array, source: Array) -> str | None:
    """Say in words how `derived` is computed from the counts in `source`, or return None.

    The relations that are tried are, in order: a copy, the running total, the first difference
    ("the rise"), a lagged copy, a constant multiple within each series ("a rate"), and a rolling
    sum or mean.
    """
    if _agree(derived, source):
        return "a copy"
    if is_running_total(derived, source):
        return "the running total"
    if is_running_total(source, derived):
        return "the rise"
    for lag in _LAGS:
        if _agree(derived[:, lag:], source[:, :-lag]):
            return "an earlier figure"
    rounding = _rounding_error(derived)
    # Whole numbers that are small would match any scaled or smoothed count within their rounding.
    if np.nanmax(np.abs(derived), initial=0) < 20 * rounding:
        return None
    both_known = ~np.isnan(derived + source)
    derived_sum = np.where(both_known, derived, 0).sum(axis=1, keepdims=True)
    source_sum = np.where(both_known, source, 0).sum(axis=1, keepdims=True)
    scaled = source * derived_sum / np.where(source_sum > 0, source_sum, np.inf)
    if fraction_share(derived) and _agree(derived, scaled, 2 * rounding):
        return "a rate"
    by_date = pd.DataFrame(source.T)
    for window in _WINDOWS:
        sums = by_date.rolling(window).sum().to_numpy().T
        if _agree(derived, sums):
            return "a rolling sum"
        if fraction_share(derived) and _agree(derived, sums / window, rounding):
            return "a rolling mean"
    return None
