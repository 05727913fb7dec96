"""One region's past, as the growth model reads it."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.core.predictor import Observations
from bayesepi.counts.series import Series
from bayesepi.models.growth import features, network
from bayesepi.models.growth.network import Posterior

# Counts with less than this share of their reports in are forecast, and not forecast from.
_LEAST_SHARE = 0.5
_COMPLETE = 0.95
# The networks were trained on at least so much of the past.
_FEWEST_DAYS = 5
_FEWEST_WEEKS = 3
# Real daily series change course more often than simulated ones, so their scales are widened.
DAILY_WIDENING = 1.1


class History:
    """The days that a forecast starts from, and what the networks infer on each of them.

    Attributes
    ----------
    series, so_far
        The reports with backlogs and corrections set aside, and their total with those in it.
    daily
        Counts from the series' day `first`, which has its first case, to the last day whose
        reports are mostly in. Gaps are interpolated.
    unsure
        The periods from that day to the last report.
    is_daily
        Whether the latest reports come day by day.
    """

    def __init__(self, series: Series, so_far: float, edition: str) -> None:
        self.series, self.so_far, self.weights = series, so_far, network.weights_of(edition)
        self.edition = edition
        windows = int(np.cumprod(series.lateness[0, :0:-1] < _LEAST_SHARE).sum())
        self.last = int(series.end[-1 - windows])
        self.unsure = int(series.period.counted(series.last_report - self.last))
        daily = series.as_completed().daily()[: self.last + 1]
        daily = pd.Series(daily).interpolate().to_numpy()
        # A week is kept even if the first case is later, but nothing before the first report.
        self.first = max(min(int(np.argmax(daily > 0)), daily.size - 7), int(series.start[0]))
        self.daily = daily[self.first :]
        self.is_daily = bool(np.median(series.periods[-7:]) * series.period == 1)

    def beginning(self) -> "History":
        """The same, up to just before the first figure that is `tested`."""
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

    def _pasts(self, days: Array) -> Array:
        """What was known at the end of each of these days, over (day, day before)."""
        width = 7 * features.WEEKS
        padded = np.r_[np.full(width, np.nan), self.daily]
        pasts = sliding_window_view(padded, width)[days - self.first + 1].copy()
        # A week's total needs three days, so a shorter past is taken to have begun with zeros.
        pasts[:, -3:] = np.nan_to_num(pasts[:, -3:])
        return np.asarray(pasts)

    def inferred(self, days: Array) -> tuple[Posterior, Array, Array]:
        """From each of these days: the posterior, the weeks' totals, and the weekday factors."""
        pasts = self._pasts(days)
        totals = features.weekly_totals(pasts)
        of_days = features.of_days(pasts) if self.is_daily else None
        inputs = features.joined(features.of_weeks(totals), of_days)
        found = network.posterior(inputs, self.weights)
        if not self.is_daily:
            # Negative binomial days share their week with this concentration.
            return found._replace(concentration=found.dispersion), totals, np.ones((days.size, 7))
        found = found._replace(slopes=DAILY_WIDENING * found.slopes)
        return found, totals, features.weekdays(pasts).trusted

    @cached_property
    def now(self) -> tuple[Posterior, Array, Array]:
        """`inferred` from the last day."""
        return self.inferred(np.array([self.last]))

    def tested(self, days: int) -> Observations:
        """The figures that the checks forecast, each of so many days, back from the table's end.

        They are those of the last weeks that are complete, and that reports of their own cover.
        """
        series = self.series
        ends = np.arange(series.last_day, self.last - 7 * features.WEEKS, -days)[::-1]
        fewest = _FEWEST_DAYS if self.is_daily else 7 * _FEWEST_WEEKS
        ends = ends[(ends - days + 1 - self.first >= fewest) & (ends <= self.last)]
        sound = (series.lateness[0] > _COMPLETE) & (series.periods == 1)
        windows = series.window_of_day()[ends[:, None] - np.arange(days)]
        ends = ends[((windows >= 0) & sound[windows]).all(axis=1)]
        figures = self.daily[ends[:, None] - self.first - np.arange(days)].sum(axis=1).round()
        return Observations(ends, figures, np.full(ends.size, days / series.period))
