"""The inputs of the growth model's networks. Training and forecasts share this file.

Counts are by day, over (series, day), and end on the last day that is known. Days before a series
began are NaN. A weekly count is shared evenly among its days.

The bundled networks were trained on exactly these features, so their order and the constants that
scale them cannot change without a new edition.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array

# The weeks of the past that the networks see.
WEEKS = 26
# The weeks from which the weekday pattern is estimated.
_PATTERN_WEEKS = 6
# A weekly pattern is used in full below the first p-value, and not at all above the second.
_LOG10_P_RANGE = (-3, -1.7)
# Features are clipped to this absolute value.
_LARGEST_FEATURE = 4.0


def last_days(daily: Array, days: int) -> Array:
    """Return the last `days` columns of (series, day), padded in front with NaN if too few."""
    padding = max(days - daily.shape[1], 0)
    return np.pad(daily, ((0, 0), (padding, 0)), constant_values=np.nan)[:, -days:]


def weekly_totals(daily: Array) -> Array:
    """Return the last `WEEKS` totals over (series, week), the latest first.

    A week with missing days is scaled up to 7, and one with under 3 known days is NaN.
    """
    weeks = last_days(daily, 7 * WEEKS)[:, ::-1].reshape(len(daily), WEEKS, 7)
    known = (~np.isnan(weeks)).sum(axis=-1)
    return np.asarray(7 * np.nansum(weeks, axis=-1) / np.where(known > 2, known, np.nan))


class Weekdays(NamedTuple):
    """The estimated weekday pattern of some series.

    Attributes
    ----------
    factors
        The multipliers of the next 7 days, with a mean of 1. Shape (series, 7).
    variance
        The residual variance of a day's count over its local mean. Shape (series,).
    p_value
        The p-value of an F test that all weekdays are alike. Shape (series,).
    """

    factors: Array
    variance: Array
    p_value: Array

    @property
    def trusted(self) -> Array:
        """The factors, shrunk to 1 unless the pattern is clear. A few weeks show one by chance."""
        trust = np.interp(np.log10(self.p_value + 1e-300), _LOG10_P_RANGE, (1, 0))
        return np.asarray(1 + trust[:, None] * (self.factors - 1))


def weekdays(daily: Array) -> Weekdays:
    """Estimate each series' weekday pattern from its last six weeks.

    Each count is divided by the mean of the 7 days centred on it. The latest three days have no
    such mean, so their ratios get no weight. Each weekday's weighted mean ratio is shrunk towards
    1, as in a one-way analysis of variance with random effects:

        factor = 1 + (mean ratio − 1) τ² / (τ² + σ² / the weekday's total weight)

    σ² is the variance within weekdays, and τ² that of their effects. The factors are then scaled to
    a mean of 1.
    """
    days = 7 * _PATTERN_WEEKS
    recent = last_days(daily, days + 3)
    running = np.cumsum(np.pad(np.nan_to_num(recent), ((0, 0), (1, 0))), axis=1)
    smooth = np.pad((running[:, 7:] - running[:, :-7]) / 7, ((0, 0), (0, 3)))
    # Column j of `smooth` is the mean of days j to j + 6 of `recent`, centred on day j + 3. Unknown
    # days come only before a series began, so all seven are known if the first is.
    usable = (smooth > 0) & ~np.isnan(recent[:, :days])
    ratio = np.where(usable, recent[:, 3:] / np.maximum(smooth, 1e-9), 0)
    # Ratios of small counts are mostly Poisson noise.
    weight = usable * smooth / (smooth + 10)
    ratio, weight = (values.reshape(-1, _PATTERN_WEEKS, 7) for values in (ratio, weight))
    weights = weight.sum(axis=1) + 1e-9
    means = ((weight * ratio).sum(axis=1) + 1e-9) / weights
    squares = (weight * (ratio - means[:, None]) ** 2).sum(axis=(1, 2))
    # The 0.05 keeps σ² above zero, and the 0.1 does so for its degrees of freedom.
    within = (squares + 0.05) / np.maximum(usable.sum(axis=1) - 7, 0.1)
    between = (weights * (means - 1) ** 2).sum(axis=1) / 7
    # A moment estimate of τ². Subtracting 1.2 σ², and not σ², errs towards no pattern.
    effect_variance = np.maximum(between - 1.2 * within, 0) / weights.mean(axis=1)
    shrinkage = effect_variance[:, None] / (effect_variance[:, None] + within[:, None] / weights)
    # The floor lets counts be divided by the factor of a weekday that has no reports.
    factors = np.maximum(1 + shrinkage * (means - 1), 0.02)
    # `between` is a mean over 7 weekdays, and the F ratio needs it over 6 degrees of freedom.
    p_value = special.fdtrc(6, np.maximum(usable.sum(axis=1) - 7, 0.1), 7 / 6 * between / within)
    return Weekdays(factors / factors.mean(axis=1, keepdims=True), within, p_value)


def of_weeks(totals: Array) -> Array:
    """Return 22 features over (series, feature), from `weekly_totals` (the latest week first).

    A level is log(1 + total). Each column is shifted and scaled to be of order 1. Every series must
    have a known week, and should have its latest one.
    """
    levels = np.log1p(totals)
    known = ~np.isnan(levels)
    weeks = known.sum(axis=1)
    now = levels[:, 0]
    changes = np.nan_to_num(-np.diff(levels))
    peak = np.nanmax(levels, axis=1)
    # The level of the oldest known week. Reversed, the weeks run from the oldest.
    first = levels[np.arange(len(levels)), WEEKS - 1 - known[:, ::-1].argmax(axis=1)]
    second_differences = np.abs(np.diff(levels[:, :12], 2))
    roughness = np.nansum(second_differences, axis=1) / np.maximum(
        (~np.isnan(second_differences)).sum(axis=1), 1
    )
    # The weeks since the counts were first a tenth of their peak give the wave's pace.
    pace = WEEKS - (totals >= 0.1 * np.expm1(peak)[:, None])[:, ::-1].argmax(axis=1)
    columns = [
        # The latest level, and a measure of how near it is to zero.
        now / 4 - 1,
        np.exp(-now / 2),
        # The last six weekly changes, then the sums of the three and the five before those.
        *(1.5 * changes[:, :6].T),
        changes[:, 6:9].sum(axis=1),
        changes[:, 9:14].sum(axis=1),
        # The 4-week mean, the 8-week mean and the sum of all weeks, against the latest week.
        np.log1p(np.nanmean(totals[:, :4], axis=1)) - now,
        np.log1p(np.nanmean(totals[:, :8], axis=1)) - now,
        (np.log1p(np.nansum(totals, axis=1)) - now) / 2,
        # The fall from the peak, the rise to it, and the rise from the lowest of the last 10 weeks.
        (peak - now) / 2,
        (peak - first) / 3,
        (now - np.nanmin(levels[:, :10], axis=1)) / 2,
        # The steepest weekly rise, the weeks since the peak, and the pace.
        changes.max(axis=1),
        np.log1p(np.nanargmax(levels, axis=1)) / 2,
        np.log(pace) - 1.5,
        # The number of known weeks, in two forms.
        np.log(weeks) - 2,
        1 / weeks,
        # The mean absolute second difference of the last 12 levels.
        np.log(roughness + 0.03) / 2,
    ]
    return np.stack(columns, axis=-1)


def of_days(daily: Array) -> Array:
    """Return the features that only daily counts have, over (series, feature).

    They compare the latest few days, net of the weekday pattern, with the last week and the one
    before, and measure the noise.

    There are `DAY_FEATURES` columns, each scaled to be of order 1. A level is log(1 + weekly rate).
    """
    factors, variance, _ = weekdays(daily)
    days = last_days(daily, 14)[:, ::-1]
    shares = np.tile(factors, 2)[:, ::-1]
    now = np.log1p(weekly_totals(daily)[:, 0])

    def level(start: int, stop: int) -> Array:
        """Return log(1 + weekly rate), from the days `start` to `stop` before the end."""
        week = 7 * days[:, start:stop].sum(axis=1) / shares[:, start:stop].sum(axis=1)
        return np.asarray(np.log1p(week))

    # The square root of a Poisson count plus about 3/8 has nearly constant variance (Anscombe).
    square_roots = np.sqrt(days / shares + 0.4)
    scatter = np.nansum(np.abs(np.diff(square_roots)), axis=1) / np.nansum(square_roots, axis=1)
    columns = [
        # A flag for daily counts. `joined` puts zeros in all these columns for weekly ones.
        np.ones(len(days)),
        # The levels of the last 1, 2, 3 and 5 days, against that of the last week.
        level(0, 1) - now,
        2 * (level(0, 2) - now),
        2 * (level(0, 3) - now),
        2 * (level(0, 5) - now),
        # The last 3 days against the same days a week before, then those against the 4 before them.
        1.5 * (level(0, 3) - level(7, 10)),
        level(7, 10) - level(10, 14),
        # The share of zeros in 14 days, and the largest day's share of the last week.
        2 * (days == 0).mean(axis=1),
        2 * np.nan_to_num(days[:, :7]).max(axis=1) / np.exp(now),
        # The relative change from day to day, the variance within weekdays, and the strength of the
        # weekday pattern.
        np.log(scatter + 0.005) / 2 + 1,
        np.log(variance) / 3 + 1,
        factors.std(axis=1),
    ]
    return np.stack(columns, axis=-1)


# The number of columns that `of_days` returns.
DAY_FEATURES = 12


def joined(weeks: Array, days: Array | None = None) -> Array:
    """Concatenate `of_weeks` and `of_days` as the networks' input. Weekly counts have no `days`."""
    days = np.zeros((len(weeks), DAY_FEATURES)) if days is None else days
    both = np.nan_to_num(np.hstack([weeks, days])).clip(-_LARGEST_FEATURE, _LARGEST_FEATURE)
    return np.asarray(both, dtype=np.float32)
