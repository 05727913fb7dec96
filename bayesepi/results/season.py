"""The coming season's onset, peak and total, from joint draws of the forecast.

A region's season is the year that begins half a year before its usual peak. The coming one is the
current one until three months after that peak, and then the next.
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
_YEAR = 365.25
_MOST_YEARS = 15
# The share of a season after which the next is the coming one.
_MOSTLY_OVER = 0.75
# A past season is compared with if so much of it was reported.
_REPORTED = 0.6
# A season has begun once counts stay above their usual mean for so many weeks, or for a month.
_ONSET_WEEKS = 3
# Counts have seasons if two harmonics explain this share of their logs' variance within years.
_EXPLAINED = 0.2
_ENDS = ("median", "low", "high")


def peak_place(season: Array, rng: np.random.Generator) -> Array:
    """Each draw's highest period, from figures over (period, draw). Ties have equal chances."""
    figures = np.nan_to_num(season)
    return np.asarray(
        np.argmax((figures == figures.max(axis=0)) * (1 + rng.random(figures.shape)), 0)
    )


@dataclass(frozen=True)
class Calendar:
    """A series' `figures` in the steps that end on `dates`, with NaN where unknown."""

    dates: pd.DatetimeIndex
    figures: Array
    step: Period

    @cached_property
    def _wave(self) -> tuple[float, float]:
        """The logs' yearly wave: its last peak in years from now, and two harmonics' R²."""
        steps = round(_YEAR / self.step.mean_days)
        floor = 0.01 * np.nanmean(np.r_[self.figures, 0]) or 1.0
        logs = pd.Series(np.log(np.maximum(self.figures, 0) + floor))
        logs = (logs - logs.rolling(steps, min_periods=1, center=True).mean()).dropna()
        angles = 2 * np.pi * (self.dates[logs.index] - self.dates[-1]).days.to_numpy() / _YEAR
        waves = np.column_stack([wave(k * angles) for k in (1, 2) for wave in (np.cos, np.sin)])
        cosine, sine, *_ = coefficients = np.linalg.lstsq(waves, logs.to_numpy())[0]
        explained = ((waves @ coefficients) ** 2).sum() / max((logs**2).sum(), 1e-12)
        return float(np.arctan2(sine, cosine) / (2 * np.pi) % 1 - 1), float(explained)

    @property
    def has_seasons(self) -> bool:
        """Whether the figures follow the time of year."""
        return self._wave[1] >= _EXPLAINED

    def window(self, years_back: int = 0) -> range:
        """The steps of the coming season or of an earlier one. Step 0 is the first to forecast."""
        elapsed = (0.5 - self._wave[0] + 1 - _MOSTLY_OVER) % 1 - (1 - _MOSTLY_OVER)
        in_year = _YEAR / self.step.mean_days
        first = round(-(elapsed + years_back) * in_year - 0.5)
        return range(first, first + round(in_year))

    def ends(self, window: range) -> pd.DatetimeIndex:
        """The last day of each step."""
        return pd.DatetimeIndex(self.step.ends(self.dates[-1], np.array(window) + 1))

    def seen(self, window: range) -> Array:
        """The figures of those steps, with NaN for any outside the data."""
        places = np.array(window, int) + self.figures.size
        inside = (places >= 0) & (places < self.figures.size)
        return np.where(inside, self.figures[places.clip(0, self.figures.size - 1)], np.nan)

    @cached_property
    def earlier(self) -> dict[int, Array]:
        """The past seasons that were mostly reported, by how many years back they lie."""
        every = {back: self.seen(self.window(back)) for back in range(1, _MOST_YEARS + 1)}
        middle = slice(len(every[1]) // 4, -(len(every[1]) // 4))
        return {
            back: figures
            for back, figures in every.items()
            if np.isfinite(figures[middle]).mean() >= _REPORTED
        }


def _filled(figures: Array) -> Array:
    """The figures with their gaps interpolated, or 0 if none is known."""
    return np.asarray(pd.Series(figures).interpolate(limit_direction="both").fillna(0))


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
    past_peaks, past_totals, threshold
        Those of earlier seasons, and the figure above which a season has begun.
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
        calendar, window = self.calendar, self.calendar.window()
        before = calendar.step.ends(calendar.dates[-1], window.start)
        return before + pd.Timedelta(days=1), calendar.ends(window)[-1]

    def levels(self, name: str) -> Array:
        """A quantity's median and 95% interval. The onset's are of the draws that have one."""
        draws = self.draws[name][np.isfinite(self.draws[name])]
        return quantiles(draws, LEVELS) if draws.size else np.full(len(LEVELS), np.nan)

    def dates(self, name: str) -> Array:
        """`levels` of a date."""
        return dates_of_days(self.levels(name), self.origin)

    def chance_above(self, name: str, figure: float) -> float:
        """The probability that a quantity passes a figure, which may be NaN."""
        return float(np.mean(self.draws[name] > figure)) if np.isfinite(figure) else np.nan

    def row(self, above: Sequence[float]) -> dict[str, Any]:
        """The figures by the names of `season.csv`."""
        row: dict[str, Any] = dict(zip(("start", "end"), self.span, strict=True))
        row |= {"has_seasons": self.calendar.has_seasons, "past_seasons": self.past_peaks.size}
        row["onset_threshold"] = self.threshold
        row["probability_onset"] = np.isfinite(self.draws["onset_date"]).mean()
        for name in self.draws:
            levels = self.dates(name) if name in DATES else self.levels(name)
            row |= {f"{name}_{end}": one for end, one in zip(_ENDS, levels, strict=True)}
        compared = {"peak": ("peak_height", self.past_peaks)}
        compared["total"] = "season_total", self.past_totals
        for short, (name, past) in compared.items():
            for label, figure in (
                ("usual", pd.Series(past).median()),
                ("record", pd.Series(past).max()),
            ):
                row[f"{label}_{short}"] = figure
                row[f"probability_above_{label}_{short}"] = self.chance_above(name, figure)
        return row | {
            f"probability_peak_above_{figure:.10g}": self.chance_above("peak_height", figure)
            for figure in above
        }


def _season(
    calendar: Calendar,
    drawn: Mapping[str, Array],
    origin: Any,
    rng: np.random.Generator,
    *,
    adds_up: bool,
) -> Season:
    """From draws over (step, draw): `new` to the season's end or beyond, and any `recent` past."""
    window, new = calendar.window(), drawn["new"]
    ahead = new[max(window.start, 0) : window.stop]
    so_far = calendar.seen(range(min(window.start, 0), 0))
    so_far = np.tile(_filled(so_far)[:, None], new.shape[1])
    if nowcast_steps := min(len(drawn["recent"]), len(so_far)):
        so_far[-nowcast_steps:] = drawn["recent"][-nowcast_steps:]
    season = np.concatenate([so_far, ahead])
    days = (calendar.ends(window) - origin).days.to_numpy(float)

    past = np.reshape([_filled(one) for one in calendar.earlier.values()], (-1, len(window)))
    threshold = float(pd.Series(past.mean(axis=1)).median())
    run = 1 if is_month(calendar.step) else math.ceil(7 * _ONSET_WEEKS / calendar.step)
    begun = np.lib.stride_tricks.sliding_window_view(season > threshold, run, axis=0).all(axis=-1)
    draws = {
        "onset_date": np.where(begun.any(axis=0), days[begun.argmax(axis=0)], np.nan),
        "peak_date": days[peak_place(season, rng)],
        "peak_height": season.max(axis=0),
        "season_total": season.sum(axis=0) if adds_up else np.full(new.shape[1], np.nan),
    }
    totals = past.sum(axis=1) if adds_up else np.zeros(0)
    fan = quantiles(ahead.T, Season.FAN_LEVELS)
    return Season(calendar, origin, draws, fan, past.max(axis=1), totals, threshold)


def _in_steps(series: Series, dates: pd.DatetimeIndex, step: Period) -> Array:
    """A series' completed figures in the steps that end on the dates."""
    ends = (dates - series.origin).days.to_numpy() + 1
    first = (step.ends(dates[0], -1) - series.origin).days + 1
    daily = series.as_completed().daily()
    return np.asarray(np.add.reduceat(daily, np.r_[max(first, 0), ends[:-1]]).round(9))


def _summed(figures: Array) -> Array:
    """The sum of figures over (region, step). A region adds nothing before its first report."""
    known = np.isfinite(figures)
    begun = np.logical_or.accumulate(known, axis=1)
    total = np.sum([_filled(own) for own in figures], axis=0, where=begun)
    return np.where(known.any(axis=0), total, np.nan)


def _recent(fit: Fitted, region: str, figures: Array, per_step: int, seed: int) -> Array:
    """The last steps whose counts may still change, over (step, draw): their nowcast, if any."""
    draws, signal = (
        fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"],
        fit.counts[fit.signal],
    )
    if not (comes_late(signal) and counts_people(signal)):
        return np.zeros((0, draws))
    dates = nowcast.open_dates(fit)
    final = nowcast.region_nowcast(fit, region, fit.signal, dates, seed)[dates.size % per_step :]
    final = final.reshape(-1, per_step, draws).sum(axis=1)
    return np.where(np.isnan(final), _filled(figures)[-len(final) :, None], final)


def has_season(fit: Fitted) -> bool:
    """Whether a fit has learnt enough seasons to foresee one. Daily rates add up to no week."""
    is_summable = fit.period > 1 or counts_people(fit.counts[fit.signal])
    return is_summable and fit.seasons_seen >= SEASONAL_YEARS


def seasons(fit: Fitted, seed: int) -> dict[str, Season]:
    """Each region's coming season, and then each sum's; or none, if the fit foresees none."""
    if not has_season(fit):
        return {}
    signal, step = fit.counts[fit.signal], Period(7) if fit.period == 1 else fit.period
    per_step = step // fit.period
    dates = signal.indexes["date"][per_step - 1 :][::-per_step][::-1]
    totals = Totals(fit, fit.signal, seed)
    figures = {region: _in_steps(fit.series[region], dates, step) for region in fit.regions}
    for name, parts in totals.parts.items():
        figures[name] = _summed(np.array([figures[region] for region in parts]))
    calendars = {name: Calendar(dates, own, step) for name, own in figures.items()}
    steps = max(calendar.window().stop for calendar in calendars.values())

    def season(name: str, drawn: Mapping[str, Array]) -> Season:
        rng = stream(seed, "peak week", name)
        return _season(
            calendars[name], drawn, origin_of(signal), rng, adds_up=counts_people(signal)
        )

    found = {}
    for region in fit.regions:
        new = region_forecast(fit, region, fit.signal, steps * per_step, Future(seed))["new"]
        drawn = {
            "new": new.reshape(steps, per_step, -1).sum(axis=1),
            "recent": _recent(fit, region, figures[region], per_step, seed),
        }
        totals.add(region, drawn)
        found[region] = season(region, drawn)
    return found | {name: season(name, drawn) for name, drawn in totals.draws.items()}


def peak_thresholds(fit: Fitted, above: Sequence[float]) -> Sequence[float]:
    """The thresholds for a season's peak. Daily ones are dropped, as the peak is a week's."""
    return () if fit.period == 1 else above


def season_table(found: Mapping[str, Season], above: Sequence[float] = ()) -> pd.DataFrame:
    """The rows of `season.csv`."""
    rows = Table([one.row(above) for one in found.values()], index=list(found))
    return rows.rename_axis("region")


def summary_rows(found: Mapping[str, Season], levels: Array) -> pd.DataFrame:
    """The seasons' rows of `summary.csv`, at the median and the two ends of an interval."""
    rows = []
    for region, season in found.items():
        for name, draws in season.draws.items():
            if (known := draws[np.isfinite(draws)]).size:
                row = dict(zip(_ENDS, quantiles(known, levels), strict=True))
                if name in DATES:
                    dates = dates_of_days(list(row.values()), season.origin)
                    row |= {f"{end}_date": date for end, date in zip(_ENDS, dates, strict=True)}
                rows.append({"region": region, "quantity": name, **row})
    return pd.DataFrame(rows)
