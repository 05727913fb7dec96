"""The forecast of a young outbreak, one in its early weeks, for a share of an ensemble's draws.

A level here is log(1 + a week's count). Small pretrained neural networks map features of the past
levels to a two-piece Student-t for the change in level, 1 to 4 weeks ahead. A longer forecast feeds
each draw's four weeks back in as data, so growth may last.

The share is the ensemble's setting `young`. A fit usually turns that into a growth model among its
members. This module serves the fits that keep it: those that were saved with it, those where it is
1, and those whose members are fitted to running totals.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.fade_out import after_fade_out
from bayesepi.counts.series import Series
from bayesepi.models.autoregression.predictor import split_into_days
from bayesepi.models.growth.predictor import WEEKS_FOLLOWED, read_key_dates
from bayesepi.models.learned.experience import correlated_deviates, expected
from bayesepi.models.learned.features import WEEKS_AHEAD
from bayesepi.seeds import stream

WEEKS = 26
# Saved fits forecast with these weights, so they must never change.
EDITION = "young-2026"
# A week's count is capped at this multiple of the highest so far.
_MAX_RECORD_FACTOR = 1e4
# A count with less than this share of its reports in is forecast, and is not used as an input.
_MIN_REPORTED_SHARE = 0.5


def weekly_levels(daily: Array) -> Array:
    """Return log(1 + weekly total) over (series, week), the latest first, from (series, day).

    There are `WEEKS` weeks. A total is 7 × the mean of the known days, or NaN if under 3 are known.
    """
    padded = np.pad(daily, ((0, 0), (7 * WEEKS, 0)), constant_values=np.nan)
    weeks = padded[:, : -7 * WEEKS - 1 : -1].reshape(len(daily), WEEKS, 7)
    known = (~np.isnan(weeks)).sum(axis=-1)
    return np.asarray(np.log1p(7 * np.nansum(weeks, axis=-1) / np.where(known > 2, known, np.nan)))


def of_outbreaks(daily: Array, is_daily: Array | bool) -> Array:
    """Return the networks' features over (series, feature), from counts over (series, day).

    The features of weeks describe the latest level, its recent changes, the total, the peak, the
    outbreak's age and its roughness. Those of days describe the trend within the latest week, the
    days with no count and the largest day. All are clipped to ±3.

    Where `is_daily` is false, the counts are longer totals shared evenly among their days, and the
    features of days are zero.
    """
    levels = weekly_levels(daily)
    now = levels[:, 0]
    changes = np.nan_to_num(-np.diff(levels))
    peak = np.nanmax(levels, axis=1)
    known = (~np.isnan(levels)).sum(axis=1)
    first = levels[np.arange(len(levels)), WEEKS - 1 - np.isnan(levels[:, ::-1]).argmin(axis=1)]
    days = np.pad(daily, ((0, 0), (14, 0)), constant_values=np.nan)[:, :-15:-1]

    def level_of_days(start: int, stop: int) -> Array:
        return np.asarray(np.log1p(7 * days[:, start:stop].mean(axis=1)))

    of_weeks = [
        now / 4 - 1,
        np.exp(-now / 2),
        *changes[:, :4].T,
        changes[:, 4:8].mean(axis=1),
        np.log1p(np.nanmean(np.expm1(levels[:, :4]), axis=1)) - now,
        (np.log1p(np.nansum(np.expm1(levels), axis=1)) - now) / 2,
        (peak - now) / 2,
        (peak - first) / 3,
        np.log1p(np.nanargmax(levels, axis=1)) / 2,
        np.log1p((np.nancumsum(levels[:, ::-1], axis=1) > 0).sum(axis=1)) - 2,
        1 / known,
        np.abs(np.diff(changes[:, :7])).sum(axis=1) / known.clip(max=6),
    ]
    of_days = [
        np.ones(len(days)),
        level_of_days(0, 3) - level_of_days(7, 10) - changes[:, 0],
        level_of_days(0, 3) - now,
        level_of_days(0, 5) - now,
        (days == 0).mean(axis=1),
        np.nan_to_num(days[:, :7]).max(axis=1) / np.exp(now),
    ]
    columns = np.stack([*of_weeks, *(is_daily * values for values in of_days)], axis=-1)
    return np.asarray(np.nan_to_num(columns).clip(-3, 3), dtype=np.float32)


def _known_days(series: Series) -> tuple[Array, int]:
    """Return the daily counts from the first case to the last report that is mostly complete.

    Late reports are nowcast and gaps are interpolated. The counts cover at least a week if there is
    one, and at most `WEEKS` weeks. Also returns the number of periods after them, up to the last
    report.
    """
    unsure = int(np.cumprod(series.lateness[0, :0:-1] < _MIN_REPORTED_SHARE).sum())
    daily = series.as_completed().daily()[: series.end[-1 - unsure] + 1]
    daily = pd.Series(daily).interpolate().to_numpy()
    first = min(int(np.argmax(daily > 0)), max(daily.size - 7, 0))
    return daily[first:][-7 * WEEKS :], int(series.periods[series.end.size - unsure :].sum())


def _simulated_weeks(daily: Array, is_daily: bool, weeks: int, draws: int, streams: Any) -> Array:
    """Simulate counts over (week, draw): the last known week, then at least `weeks` more.

    `streams` holds the random generator that all regions share, and then the region's own.
    """
    past = daily[None]
    levels = weekly_levels(daily[None])
    blocks = [np.full((draws, 1), np.expm1(levels[0, 0]))]
    highest = np.nanmax(levels) + np.log(_MAX_RECORD_FACTOR)
    for done in range(0, weeks, WEEKS_AHEAD):
        learnt = expected(of_outbreaks(past, is_daily and not done), EDITION, unit=1)
        changes = learnt.at(
            correlated_deviates(*(rng.standard_normal((draws, WEEKS_AHEAD)) for rng in streams))
        )
        blocks.append(np.round(np.expm1((weekly_levels(past)[:, :1] + changes).clip(0, highest))))
        if done + WEEKS_AHEAD < weeks:
            past = np.hstack(
                [np.broadcast_to(past, (draws, past.shape[1])), blocks[-1].repeat(7, axis=1) / 7]
            )[:, -7 * WEEKS :]
    return np.hstack(blocks).T


class YoungShare:
    """The young share's forecast of one region.

    `taken` marks the ensemble's draws that it replaces. They are the same in every region that has
    enough daily or weekly counts, and none in any other. `daily` holds the counts that the networks
    see. `unsure` is the number of periods after them whose reports are too incomplete to use, and
    are simulated instead.
    """

    def __init__(self, series: Series, share: float, draws: int, seed: int) -> None:
        self.series = series
        self.streams = stream(seed, "young"), stream(seed, "young", series.region)
        self.taken = self.streams[0].permutation(draws) < share * draws
        known = series.period in (1, 7) and series.count.any()
        self.daily: Array
        self.daily, self.unsure = _known_days(series) if known else (np.zeros(0), 0)
        self.taken &= np.isfinite(self.daily).sum() >= 3

    def _totals(self, weeks: int) -> Array:
        """Simulate totals over (week, draw taken), starting with the last known week."""
        is_daily = bool(np.median(self.series.periods[-7:]) * self.series.period == 1)
        return _simulated_weeks(self.daily, is_daily, weeks, int(self.taken.sum()), self.streams)

    def forecast(self, periods: int) -> Array:
        """Simulate the next reports, over (period, draw taken)."""
        series = self.series
        end = self.unsure + periods
        rng = self.streams[1]
        totals = self._totals(math.ceil(end * series.period / 7))
        # A few weeks of small counts show a weekly pattern by chance.
        large_weeks = np.count_nonzero(weekly_levels(self.daily[None]) > np.log(50))
        trust = float(np.interp(large_weeks, (3, 8), (0, 1)))
        drawn = (
            split_into_days(totals, self.daily, rng, trust) if series.period == 1 else totals[1:]
        )
        return after_fade_out(drawn[self.unsure : end], [series], rng)

    def wave(self, so_far: float) -> dict[str, Array]:
        """Return the final size, peak and key dates of the draws taken, run on for a year.

        The final size is the total `so_far` plus the simulated weeks. Each array is over (draw,).
        """
        weeks = self._totals(WEEKS_FOLLOWED)[1:]
        past = np.tile(np.nan_to_num(self.daily)[:, None], weeks.shape[1])
        first_day = self.series.last_report + 1 - self.unsure * self.series.period - len(past)
        key = read_key_dates(np.vstack([past, weeks.repeat(7, axis=0) / 7]), first_day, 1.0)
        return {"final_size": so_far + weeks.sum(axis=0), **key}
