"""What a column's figures show about it, whatever its header says.

Arrays are over (series, date), with NaN where there is no figure.
"""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array

# Fewer figures than this can agree, or keep a pattern, by chance.
_FEWEST = 6
# A relation holds if it does on this share of dates, since tables have slips and revisions.
_MOSTLY = 0.9
# Counts whose variance is below this share of Poisson noise are too steady to be of events.
_STEADY = 0.35
# The standard normal quantile of the test for that, at a chance of 0.002.
_STEADY_QUANTILE = -2.88
# Poisson noise says little about figures below this.
_SMALL = 3
# The steps over which a trend is taken, and the days in which a correlation is told from chance.
_TREND_STEPS = 15
_FEWEST_DAYS = 100
_LAGS = (1, 7, 12, 52)
_WINDOWS = (2, 3, 4, 7, 14, 28)


def _known(values: Array) -> Array:
    return np.asarray(values[~np.isnan(values)])


def _closed_up(values: Array) -> Array:
    """Each series with its figures moved to the front, so that gaps do not part neighbours."""
    order = np.argsort(np.isnan(values), axis=1, kind="stable")
    return np.take_along_axis(values, order, axis=1)


def _steps(values: Array) -> Array:
    return _known(np.diff(_closed_up(values), axis=1))


def fraction_share(values: Array) -> float:
    """The share of the figures, zeros aside, that are not whole numbers."""
    figures = _known(values)
    figures = figures[figures != 0]
    return float(np.mean(np.abs(figures - np.round(figures)) > 1e-6)) if figures.size else 0.0


def is_constant(values: Array) -> bool:
    """Whether each series has one figure on all of several dates."""
    steps = _steps(values)
    series = np.count_nonzero(~np.isnan(values).all(axis=1))
    return bool(series and steps.size >= 3 * series and not steps.any())


def is_counter(values: Array) -> bool:
    """Whether the figures go up by one fixed step, as the number of a row or a week does."""
    steps = _steps(values)
    if steps.size < _FEWEST:
        return False
    usual = np.median(steps)
    return bool(usual != 0 and np.mean(steps == usual) >= _MOSTLY)


def is_flag(values: Array) -> bool:
    """Whether the figures are all 0 or 1."""
    return bool(np.isin(_known(values), (0, 1)).all())


def is_scale(values: Array) -> bool:
    """Whether the figures are a few grades that seldom change, as those of an alert are."""
    grades, steps = np.unique(_known(values)), _steps(values)
    # Rare counts seldom change either, but only while they are zero.
    raised = _known(np.where(values[:, 1:] > grades[:1].sum(), np.diff(values, axis=1), np.nan))
    stay = raised.size >= 2 * _FEWEST and np.mean(raised == 0) > 0.6
    return bool(grades.size <= 6 and stay and (steps < 0).any())


def is_often_negative(values: Array) -> bool:
    """Whether there are more negative figures than corrections would explain."""
    figures = _known(values)
    return figures.size >= _FEWEST and bool(np.mean(figures < 0) > 0.2)


def hardly_falls(values: Array) -> bool:
    """Whether the figures could be a running total."""
    steps = _steps(values)
    return bool(np.count_nonzero(steps < 0) <= 0.1 * np.count_nonzero(steps))


def _dispersion(values: Array) -> tuple[float, int]:
    """Variance about a local line over the Poisson variance, and the number of terms.

    For independent Poisson counts, E[(x[t−1] − 2 x[t] + x[t+1])²] is about 6 E[x[t]].
    """
    figures = _closed_up(values)
    bends = np.diff(figures, 2, axis=1)
    means = (figures[:, :-2] + figures[:, 1:-1] + figures[:, 2:]) / 3
    used = means >= _SMALL
    return float(np.mean(bends[used] ** 2 / (6 * means[used]))) if used.any() else 1.0, used.sum()


def is_steady(values: Array) -> bool:
    """Whether the figures rise and fall, but vary too little to be counts of events.

    The dispersion is tested as χ²/df, by Wilson and Hilferty's approximation. Neighbouring terms
    share figures, so there are about half as many degrees of freedom as terms.
    """
    dispersion, terms = _dispersion(values)
    if terms < _FEWEST or hardly_falls(values):
        return False
    variance = 2 / (9 * terms / 2)
    critical = max(1 - variance + _STEADY_QUANTILE * np.sqrt(variance), 0) ** 3
    return bool(dispersion < min(critical, _STEADY))


def _step_correlation(values: Array, lag: int = 1) -> float:
    """The autocorrelation of the steps about their local mean.

    At lag 1 it is about −0.5 for independent noise, and −0.1 for a random walk.
    """
    steps = pd.DataFrame(np.diff(_closed_up(values), axis=1).T)
    local = steps.rolling(_TREND_STEPS, center=True, min_periods=1).mean()
    noise = (steps - local).to_numpy().T
    products, squares = _known(noise[:, lag:] * noise[:, :-lag]), np.nansum(noise**2)
    return float(products.sum() / squares) if products.size >= 2 * _FEWEST and squares else np.nan


def carries_over(values: Array) -> bool:
    """Whether each day's figure builds on the last, as a number of patients in hospital does.

    Counts that follow the day of the week can look so too, and are ruled out.
    """
    if hardly_falls(values) or _known(values).size < _FEWEST_DAYS:
        return False
    return _step_correlation(values) > -0.2 and _step_correlation(values, lag=7) < 0.25


def is_jagged(values: Array) -> bool:
    """Whether each figure has noise of its own, at least as large as that of counts."""
    is_noisy = _dispersion(values)[0] > 2 * _STEADY and not hardly_falls(values)
    return is_noisy and not _step_correlation(values) > -0.35


def _agree(first: Array, second: Array, tolerance: float | Array = 1e-6) -> bool:
    telling = ~np.isnan(first + second) & ((first != 0) | (second != 0))
    if telling.sum() < _FEWEST or np.unique(first[telling]).size < 3:
        return False
    return bool(np.mean((np.abs(first - second) <= tolerance)[telling]) >= _MOSTLY)


def _rounding(values: Array) -> float:
    """Half a unit of the last decimal that the figures have."""
    figures = _known(values)
    exact = (places for places in range(6) if np.allclose(figures, figures.round(places), 0, 1e-9))
    return float(0.5 * 10.0 ** -next(exact, 6) + 1e-9)


def is_running_total(total: Array, new: Array) -> bool:
    """Whether total[t] − total[t−1] = new[t]."""
    return _agree(np.diff(total, axis=1), new[:, 1:])


def is_sum_of(total: Array, parts: list[Array]) -> bool:
    """Whether one column is the sum of two or more others on every date."""
    return len(parts) > 1 and np.array_equal(np.nan_to_num(total), np.nansum(parts, axis=0))


def derivation(derived: Array, source: Array) -> str | None:
    """How one column follows from a column of counts, in words, or None if it does not."""
    if _agree(derived, source):
        return "a copy"
    if is_running_total(derived, source):
        return "the running total"
    if is_running_total(source, derived):
        return "the rise"
    for lag in _LAGS:
        if _agree(derived[:, lag:], source[:, :-lag]):
            return "an earlier figure"
    rounding = _rounding(derived)
    # Whole numbers that are small would match any scaled or smoothed count within their rounding.
    if np.nanmax(np.abs(derived), initial=0) < 20 * rounding:
        return None
    both = ~np.isnan(derived + source)
    above = np.where(both, derived, 0).sum(axis=1, keepdims=True)
    below = np.where(both, source, 0).sum(axis=1, keepdims=True)
    scaled = source * above / np.where(below > 0, below, np.inf)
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
