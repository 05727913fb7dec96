"""One region's daily counts up to now, and the growth model's posterior from any day of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.core.predictor import Observations
from bayesepi.counts.series import Series
from bayesepi.models.growth import features, network
from bayesepi.models.growth.network import NetworkPosterior

# A count with less than this share of its reports in is forecast, and is not used as an input.
_MIN_REPORTED_SHARE = 0.5
# The predictive checks test only counts with more than this share of their reports in.
_COMPLETE_SHARE = 0.95
# The shortest daily and weekly series that the networks were trained on.
_FEWEST_DAYS = 5
_FEWEST_WEEKS = 3
# Real daily series change course more often than simulated ones, so their scales are widened.
DAILY_WIDENING = 1.1


class History:
    """The counts that one region's forecast starts from, and what the networks infer from them.

    Days are numbered from the series' origin.

    Attributes
    ----------
    series, so_far
        The reports with backlogs and corrections set aside, and their total with those in it.
    first, last
        The day of the first case, and the last day whose reports are mostly in.
    daily
        The counts from `first` to `last`. Gaps are interpolated.
    unsure
        The number of periods from `last` to the last report, which are forecast.
    is_daily
        Whether the latest reports come day by day.
    """

    def __init__(self, series: Series, so_far: float, edition: str) -> None:
        self.series = series
        self.so_far = so_far
        self.weights = network.weights_of(edition)
        self.edition = edition
        incomplete_reports = int(np.cumprod(series.lateness[0, :0:-1] < _MIN_REPORTED_SHARE).sum())
        self.last = int(series.end[-1 - incomplete_reports])
        self.unsure = int(series.period.periods_in(series.last_report - self.last))
        daily = series.as_completed().daily()[: self.last + 1]
        daily = pd.Series(daily).interpolate().to_numpy()
        # A week is kept even if the first case is later, but nothing before the first report.
        self.first = max(min(int(np.argmax(daily > 0)), daily.size - 7), int(series.start[0]))
        self.daily = daily[self.first :]
        self.is_daily = bool(np.median(series.periods[-7:]) * series.period == 1)

    def beginning(self) -> "History":
        """Return the history cut off just before the first count that the checks test."""
        series, tested = self.series, self.tested(int(self.series.period)).days
        kept = series.end < tested.min(initial=series.last_day + 1)
        early = replace(
            series,
            start=series.start[kept],
            end=series.end[kept],
            count=series.count[kept],
            last_day=int(series.end[kept][-1]),
            late=None,
        )
        return History(early, early.total, self.edition)

    def _trailing_counts(self, days: Array) -> Array:
        """Return the 26 weeks of daily counts that end on each of `days`, over (day, lag)."""
        width = 7 * features.WEEKS
        padded = np.r_[np.full(width, np.nan), self.daily]
        pasts = sliding_window_view(padded, width)[days - self.first + 1].copy()
        # A week's total needs three days, so a shorter past is taken to have begun with zeros.
        pasts[:, -3:] = np.nan_to_num(pasts[:, -3:])
        return np.asarray(pasts)

    def inferred(self, days: Array) -> tuple[NetworkPosterior, Array, Array]:
        """Run the networks on the counts up to each of `days`, as if each were a series.

        Returns the posterior, the weekly totals over (day, week) with the latest first, and the
        next week's weekday factors over (day, 7).
        """
        pasts = self._trailing_counts(days)
        totals = features.weekly_totals(pasts)
        of_days = features.of_days(pasts) if self.is_daily else None
        inputs = features.joined(features.of_weeks(totals), of_days)
        posterior = network.posterior(inputs, self.weights)
        if not self.is_daily:
            # Negative binomial days share their week with this concentration.
            return (
                posterior._replace(concentration=posterior.dispersion),
                totals,
                np.ones((days.size, 7)),
            )
        posterior = posterior._replace(slopes=DAILY_WIDENING * posterior.slopes)
        return posterior, totals, features.weekdays(pasts).trusted

    @cached_property
    def now(self) -> tuple[NetworkPosterior, Array, Array]:
        """The posterior, weekly totals and weekday factors that `inferred` gives for day `last`."""
        return self.inferred(np.array([self.last]))

    def tested(self, days: int) -> Observations:
        """Return the totals that the predictive checks test, over windows of `days` days each.

        The windows are counted back from the table's end, through the last 26 weeks. One is kept if
        it has enough of a past, and each of its reports is complete and covers a single period.
        """
        series = self.series
        ends = np.arange(series.last_day, self.last - 7 * features.WEEKS, -days)[::-1]
        fewest = _FEWEST_DAYS if self.is_daily else 7 * _FEWEST_WEEKS
        ends = ends[(ends - days + 1 - self.first >= fewest) & (ends <= self.last)]
        is_complete = (series.lateness[0] > _COMPLETE_SHARE) & (series.periods == 1)
        windows = series.window_of_day()[ends[:, None] - np.arange(days)]
        ends = ends[((windows >= 0) & is_complete[windows]).all(axis=1)]
        observed = self.daily[ends[:, None] - self.first - np.arange(days)].sum(axis=1).round()
        return Observations(ends, observed, np.full(ends.size, days / series.period))
