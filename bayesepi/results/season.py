"""The coming season's onset, peak and total, from joint draws of the forecast.

A region's season is the year that begins half a year before its usual peak. The coming one is the
current one until three months after that peak, and then the next. Time is counted in "steps": the
periods of the data, or weeks if the data are daily.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.core.phrases import LEVELS
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import dates_of_days, quantiles
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.periods import Period, is_month
from bayesepi.counts.rates import counts_people
from bayesepi.counts.series import Series, origin_of
from bayesepi.results import nowcast
from bayesepi.results.forecast import SEASONAL_YEARS, region_forecast
from bayesepi.results.tables import Table
from bayesepi.results.totals import Totals
from bayesepi.seeds import stream

DATES = ("onset_date", "peak_date")
_DAYS_IN_YEAR = 365.25
_MOST_YEARS = 15
# The share of a season after which the next is the coming one.
_MOSTLY_OVER = 0.75
# A past season is used for comparison if this share of its middle half was reported.
_LEAST_SHARE_REPORTED = 0.6
# A season has begun once counts stay above their usual mean for this many weeks, or for a month.
_ONSET_WEEKS = 3
# Counts have seasons if two harmonics explain this share of their logs' variance within years.
_LEAST_R_SQUARED = 0.2
_LEVEL_NAMES = ("median", "low", "high")


def peak_index(season: Array, rng: np.random.Generator) -> Array:
    """Return the index of each draw's highest period, from values of shape (period, draw).

    Ties are broken at random, and NaN counts as 0.
    """
    values = np.nan_to_num(season)
    is_highest = values == values.max(axis=0)
    return np.asarray(np.argmax(is_highest * (1 + rng.random(values.shape)), 0))


@dataclass(frozen=True)
class Calendar:
    """One series' past, divided into seasons.

    `values` are the values of the steps that end on `dates`, with NaN where unknown. A "window" is
    a range of steps, numbered so that 0 is the first to forecast and −1 the last observed.
    """

    dates: pd.DatetimeIndex
    values: Array
    step: Period

    @cached_property
    def _harmonic_fit(self) -> tuple[float, float]:
        """The time of the last usual peak, and the R² of the seasonal pattern.

        The log values, less their moving average over a year, are regressed on two yearly
        harmonics. The peak is the first harmonic's, in years from the last date, so from −1 to 0.
        """
        steps_in_year = round(_DAYS_IN_YEAR / self.step.mean_days)
        floor = 0.01 * np.nanmean(np.r_[self.values, 0]) or 1.0
        log_values = pd.Series(np.log(np.maximum(self.values, 0) + floor))
        log_values = (
            log_values - log_values.rolling(steps_in_year, min_periods=1, center=True).mean()
        ).dropna()
        angles = (
            2
            * np.pi
            * (self.dates[log_values.index] - self.dates[-1]).days.to_numpy()
            / _DAYS_IN_YEAR
        )
        harmonics = np.column_stack([wave(k * angles) for k in (1, 2) for wave in (np.cos, np.sin)])
        cosine, sine, *_ = coefficients = np.linalg.lstsq(harmonics, log_values.to_numpy())[0]
        r_squared = ((harmonics @ coefficients) ** 2).sum() / max((log_values**2).sum(), 1e-12)
        return float(np.arctan2(sine, cosine) / (2 * np.pi) % 1 - 1), float(r_squared)

    @property
    def has_seasons(self) -> bool:
        """Whether the figures follow the time of year."""
        return self._harmonic_fit[1] >= _LEAST_R_SQUARED

    def window(self, years_back: int = 0) -> range:
        """Return the steps of the coming season, or of the one `years_back` before it."""
        # The years since the coming season began, from −0.25 (yet to begin) to 0.75.
        elapsed = (0.5 - self._harmonic_fit[0] + 1 - _MOSTLY_OVER) % 1 - (1 - _MOSTLY_OVER)
        steps_in_year = _DAYS_IN_YEAR / self.step.mean_days
        first = round(-(elapsed + years_back) * steps_in_year - 0.5)
        return range(first, first + round(steps_in_year))

    def ends(self, window: range) -> pd.DatetimeIndex:
        """Return the last day of each step of a window."""
        return pd.DatetimeIndex(self.step.ends(self.dates[-1], np.array(window) + 1))

    def seen(self, window: range) -> Array:
        """Return the observed value of each step of a window, with NaN for any outside the data."""
        places = np.array(window, int) + self.values.size
        inside = (places >= 0) & (places < self.values.size)
        return np.where(inside, self.values[places.clip(0, self.values.size - 1)], np.nan)

    @cached_property
    def earlier(self) -> dict[int, Array]:
        """The past seasons that were mostly reported, by how many years back they lie."""
        seasons_by_age = {
            years_back: self.seen(self.window(years_back))
            for years_back in range(1, _MOST_YEARS + 1)
        }
        middle_half = slice(len(seasons_by_age[1]) // 4, -(len(seasons_by_age[1]) // 4))
        return {
            years_back: values
            for years_back, values in seasons_by_age.items()
            if np.isfinite(values[middle_half]).mean() >= _LEAST_SHARE_REPORTED
        }


def _interpolated(values: Array) -> Array:
    """Return the values with their gaps interpolated, or zeros if none is known."""
    return np.asarray(pd.Series(values).interpolate(limit_direction="both").fillna(0))


@dataclass(frozen=True)
class Season:
    """One series' coming season.

    Attributes
    ----------
    draws
        `onset_date`, `peak_date`, `peak_height` and `season_total`, each over (draw,). Dates are
        day numbers, and an onset that never comes is NaN.
    fan
        The forecast of its steps that are yet to come, over (quantile, step), at `FAN_LEVELS`.
    past_peaks, past_totals
        The peak height and the total of each earlier season.
    threshold
        The onset threshold: the median of earlier seasons' mean values.
    origin
        The date of day number 0.
    """

    calendar: Calendar
    origin: Any
    draws: dict[str, Array]
    fan: Array
    past_peaks: Array
    past_totals: Array
    threshold: float

    FAN_LEVELS = (0.5, 0.025, 0.975, 0.25, 0.75)

    @property
    def span(self) -> tuple[Any, Any]:
        """The season's first and last days."""
        calendar = self.calendar
        window = calendar.window()
        before = calendar.step.ends(calendar.dates[-1], window.start)
        return before + pd.Timedelta(days=1), calendar.ends(window)[-1]

    def levels(self, name: str) -> Array:
        """Return a quantity's median and 95% interval, over the draws in which it is finite."""
        draws = self.draws[name][np.isfinite(self.draws[name])]
        return quantiles(draws, LEVELS) if draws.size else np.full(len(LEVELS), np.nan)

    def dates(self, name: str) -> Array:
        """Return the median and 95% interval of `onset_date` or `peak_date`, as dates."""
        return dates_of_days(self.levels(name), self.origin)

    def probability_above(self, name: str, figure: float) -> float:
        """Return the probability that a quantity is above `figure`, or NaN if that is NaN."""
        return float(np.mean(self.draws[name] > figure)) if np.isfinite(figure) else np.nan

    def row(self, above: Sequence[float]) -> dict[str, Any]:
        """Return the season's row of `season.csv`. `above` holds thresholds for the peak."""
        row: dict[str, Any] = dict(zip(("start", "end"), self.span, strict=True))
        row |= {"has_seasons": self.calendar.has_seasons, "past_seasons": self.past_peaks.size}
        row["onset_threshold"] = self.threshold
        row["probability_onset"] = np.isfinite(self.draws["onset_date"]).mean()
        for name in self.draws:
            levels = self.dates(name) if name in DATES else self.levels(name)
            row |= {f"{name}_{end}": value for end, value in zip(_LEVEL_NAMES, levels, strict=True)}
        compared = {
            "peak": ("peak_height", self.past_peaks),
            "total": ("season_total", self.past_totals),
        }
        for short, (name, past) in compared.items():
            references = {"usual": pd.Series(past).median(), "record": pd.Series(past).max()}
            for label, threshold in references.items():
                row[f"{label}_{short}"] = threshold
                row[f"probability_above_{label}_{short}"] = self.probability_above(name, threshold)
        return row | {
            f"probability_peak_above_{threshold:.10g}": self.probability_above(
                "peak_height", threshold
            )
            for threshold in above
        }


def _season(
    calendar: Calendar,
    drawn: Mapping[str, Array],
    origin: Any,
    rng: np.random.Generator,
    *,
    adds_up: bool,
) -> Season:
    """Join the season so far to each draw of its remainder, and find the onset, peak and total.

    `drawn` holds arrays of shape (step, draw): "new" is the forecast to the season's end or beyond,
    and "recent" the nowcast of the last steps, if any. The onset is the first step of the first
    long enough run above the threshold. Unless the signal `adds_up` over time, there is no total.
    """
    window = calendar.window()
    new = drawn["new"]
    ahead = new[max(window.start, 0) : window.stop]
    so_far = calendar.seen(range(min(window.start, 0), 0))
    so_far = np.tile(_interpolated(so_far)[:, None], new.shape[1])
    if nowcast_steps := min(len(drawn["recent"]), len(so_far)):
        so_far[-nowcast_steps:] = drawn["recent"][-nowcast_steps:]
    season = np.concatenate([so_far, ahead])
    days = (calendar.ends(window) - origin).days.to_numpy(float)

    past = np.reshape(
        [_interpolated(values) for values in calendar.earlier.values()], (-1, len(window))
    )
    threshold = float(pd.Series(past.mean(axis=1)).median())
    run_length = 1 if is_month(calendar.step) else math.ceil(7 * _ONSET_WEEKS / calendar.step)
    begun = np.lib.stride_tricks.sliding_window_view(season > threshold, run_length, axis=0).all(
        axis=-1
    )
    draws = {
        "onset_date": np.where(begun.any(axis=0), days[begun.argmax(axis=0)], np.nan),
        "peak_date": days[peak_index(season, rng)],
        "peak_height": season.max(axis=0),
        "season_total": season.sum(axis=0) if adds_up else np.full(new.shape[1], np.nan),
    }
    totals = past.sum(axis=1) if adds_up else np.zeros(0)
    fan = quantiles(ahead.T, Season.FAN_LEVELS)
    return Season(calendar, origin, draws, fan, past.max(axis=1), totals, threshold)


def _in_steps(series: Series, dates: pd.DatetimeIndex, step: Period) -> Array:
    """Sum a series into the steps that end on `dates`, with late reports roughly allowed for.

    A step's missing days take the mean of its others. It is NaN if over half of them are missing.
    """
    ends = (dates - series.origin).days.to_numpy() + 1
    first = (step.ends(dates[0], -1) - series.origin).days + 1
    daily = series.as_completed().daily()
    starts = np.r_[max(first, 0), ends[:-1]]
    days = np.diff(np.r_[starts, daily.size])
    known_days = np.add.reduceat(np.isfinite(daily), starts, dtype=int)
    known_sum = np.add.reduceat(np.nan_to_num(daily), starts)
    scaled = known_sum * days / np.maximum(known_days, 1)
    return np.where(2 * known_days >= days, scaled.round(9), np.nan)


def _summed(values: Array) -> Array:
    """Sum values of shape (region, step) over regions, with gaps interpolated.

    A region adds nothing before its first report. A step that no region reports is NaN.
    """
    known = np.isfinite(values)
    begun = np.logical_or.accumulate(known, axis=1)
    total = np.sum([_interpolated(row) for row in values], axis=0, where=begun)
    return np.where(known.any(axis=0), total, np.nan)


def _nowcast_steps(
    fit: Fitted, region: str, observed: Array, periods_per_step: int, seed: int
) -> Array:
    """Return the nowcast of the steps whose counts may still change. Shape (step, draw).

    There are no such steps unless counts come late. `observed` fills in for steps with no report.
    """
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    signal = fit.counts[fit.signal]
    if not (comes_late(signal) and counts_people(signal)):
        return np.zeros((0, draws))
    dates = nowcast.open_dates(fit)
    final = nowcast.region_nowcast(fit, region, fit.signal, dates, seed)[
        dates.size % periods_per_step :
    ]
    final = final.reshape(-1, periods_per_step, draws).sum(axis=1)
    return np.where(np.isnan(final), _interpolated(observed)[-len(final) :, None], final)


def has_season(fit: Fitted) -> bool:
    """Return whether a fit has seen enough years to forecast a season.

    Daily rates never have one, as they cannot be summed into weeks.
    """
    is_summable = fit.period > 1 or counts_people(fit.counts[fit.signal])
    return is_summable and fit.seasons_seen >= SEASONAL_YEARS


def seasons(fit: Fitted, seed: int) -> dict[str, Season]:
    """Each region's coming season, and then each sum's; or none, if the fit foresees none."""
    if not has_season(fit):
        return {}
    signal = fit.counts[fit.signal]
    step = Period(7) if fit.period == 1 else fit.period
    periods_per_step = step // fit.period
    # The last day of each whole step, counted back from the last date.
    dates = signal.indexes["date"][periods_per_step - 1 :][::-periods_per_step][::-1]
    totals = Totals(fit, fit.signal, seed)
    observed = {region: _in_steps(fit.series[region], dates, step) for region in fit.regions}
    for name, parts in totals.parts.items():
        observed[name] = _summed(np.array([observed[region] for region in parts]))
    calendars = {name: Calendar(dates, values, step) for name, values in observed.items()}
    steps = max(calendar.window().stop for calendar in calendars.values())

    def season(name: str, drawn: Mapping[str, Array]) -> Season:
        rng = stream(seed, "peak week", name)
        return _season(
            calendars[name], drawn, origin_of(signal), rng, adds_up=counts_people(signal)
        )

    by_region = {}
    for region in fit.regions:
        new = region_forecast(fit, region, fit.signal, steps * periods_per_step, Future(seed))[
            "new"
        ]
        drawn = {
            "new": new.reshape(steps, periods_per_step, -1).sum(axis=1),
            "recent": _nowcast_steps(fit, region, observed[region], periods_per_step, seed),
        }
        totals.add(region, drawn)
        by_region[region] = season(region, drawn)
    return by_region | {name: season(name, drawn) for name, drawn in totals.draws.items()}


def peak_thresholds(fit: Fitted, above: Sequence[float]) -> Sequence[float]:
    """The thresholds for a season's peak. Daily ones are dropped, as the peak is a week's."""
    return () if fit.period == 1 else above


def season_table(by_region: Mapping[str, Season], above: Sequence[float] = ()) -> pd.DataFrame:
    """The rows of `season.csv`."""
    rows = Table([season.row(above) for season in by_region.values()], index=list(by_region))
    return rows.rename_axis("region")


def summary_rows(by_region: Mapping[str, Season], levels: Array) -> pd.DataFrame:
    """The seasons' rows of `summary.csv`, at the median and the two ends of an interval."""
    rows = []
    for region, season in by_region.items():
        for name, draws in season.draws.items():
            if (known := draws[np.isfinite(draws)]).size:
                row = dict(zip(_LEVEL_NAMES, quantiles(known, levels), strict=True))
                if name in DATES:
                    dates = dates_of_days(list(row.values()), season.origin)
                    row |= {
                        f"{end}_date": date for end, date in zip(_LEVEL_NAMES, dates, strict=True)
                    }
                rows.append({"region": region, "quantity": name, **row})
    return pd.DataFrame(rows)
