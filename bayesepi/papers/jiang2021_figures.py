"""Jiang et al.'s figures of forecasts of China's totals: their Figures 2 and 5 to 8."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.arrays import Array
from bayesepi.output import bands, style
from bayesepi.output.bands import Picture
from bayesepi.papers.common import date_of, median_and_interval, short_date
from bayesepi.results.fit import Fit

_TURNING_SHOWN_TO = "2020-03-15"
_METHODS = {"sindy_lm": "SINDy-LM", "elm": "Extreme learning machine"}
_END_OF_TRAINING: dict[str, Any] = {
    "color": style.REPORTED,
    "ls": ":",
    "lw": 0.7,
    "label": "End of training",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def next_days(errors: xr.DataArray, drawn: xr.DataArray, trained: int) -> Picture:
    """Plot Figure 2, from the relative errors by date of SINDy-LM and of the posterior draws."""

    def draw() -> Figure:
        low, median, high = bands.band_of(drawn)
        dates = errors["date"].values
        bars = [median - low, high - median]
        with bands.lettered_panels([""], columns=1) as (figure, (axes,)):
            figure.set_figheight(3)
            axes.axhline(0, color=style.REPORTED, lw=0.7)
            posterior = "Posterior median and 95%"
            axes.errorbar(dates, median, bars, fmt="o", c=style.FORECAST, ms=3, label=posterior)
            axes.plot(dates, errors.values, "s", color=style.ESTIMATE, ms=3.5, label="SINDy-LM")
            axes.set_ylabel("Error of the forecast total")
            axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
            axes.yaxis.set_major_locator(ticker.MaxNLocator(steps=[1, 2, 5, 10]))
            style.date_axis(axes)
            axes.set_xticks(dates[::2])
        return figure

    caption = (
        f"Relative errors of China's total cases on the {errors.size} days after {trained} days "
        "of training, 2020. A positive error is a forecast above the report."
    )
    return Picture("figure-2", caption, draw)


def _draw_turning_point(axes: Axes, fit: Fit, cases: xr.Dataset) -> None:
    """Draw one fit's curve and turning point, with the posterior interval of its date."""
    point = fit.point.isel(region=0)
    drawn = fit.posterior.isel(region=0)
    first, last = fit.counts.indexes["date"][[0, -1]]
    reported = cases["cases"][0].sel(date=slice(first, _TURNING_SHOWN_TO))
    line = fit.model.simulate(point, reported["date"].values)["cumulative"]
    fitted = reported["date"] <= last
    bands.draw_reports(axes, reported[fitted], reported[~fitted])
    axes.plot(line["date"], line, "--", color=style.ESTIMATE, lw=1.2, label="SINDy-LM")
    axes.axvline(last, **_END_OF_TRAINING)

    date = date_of(point["peak_date"].squeeze())
    half = point["plateau"].item() / 2
    axes.plot(date, half, "o", color="#d11a2a", ms=6, zorder=5, label="Its turning point")
    days = drawn["peak_date"].values.ravel()
    turning = np.isfinite(days)
    middle, *ends = median_and_interval(xr.DataArray(days[turning]))
    dates = fit.series[fit.regions[0]].dates([middle, *ends])
    label = "Posterior's date: median and 95%"
    axes.axvspan(dates[1], dates[2], color=style.FORECAST, alpha=0.15, lw=0)
    axes.axvline(dates[0], color=style.FORECAST, lw=1.2, label=label)
    inset = f"{short_date(date)},\nat {half:,.0f} cases"
    if never := round(float(1 - turning.mean()), 2):
        inset += f"\n{never:.0%} of draws\nnever turn"
    bands.write_inset(axes, inset)
    axes.set(xlim=(first, reported["date"].values[-1]), ylim=(0, None))
    style.count_axes(axes, most_dates=5)


def turning_points(fits: Mapping[int, Fit], cases: xr.Dataset) -> Picture:
    """Plot Figure 5, from fits keyed by their days of training."""

    def draw() -> Figure:
        titles = [f"Trained on {days} days" for days in fits]
        with bands.lettered_panels(titles, columns=2) as (figure, panels):
            for axes, fit in zip(panels, fits.values(), strict=True):
                _draw_turning_point(axes, fit, cases)
            panels[0].set_ylabel("Cumulative confirmed cases")
        return figure

    caption = (
        "The turning point of China's cases in 2020, where the total is half of its final size. "
        "Insets give SINDy-LM's. The posterior's date is over the draws that turn."
    )
    return Picture("figure-5", caption, draw)


def training_windows(table: pd.DataFrame) -> Picture:
    """Plot Figure 6, from `r_squared` and `mean_squared_error` by the days of training."""
    endless = table.index[table["r_squared"].isna()]
    columns = {"r_squared": "R²", "mean_squared_error": "Mean squared error"}

    def power_of_ten(value: float, _: int) -> str:
        return "10" + f"{np.log10(value):.0f}".translate(_SUPERSCRIPTS)

    def draw() -> Figure:
        titles = ["Goodness of fit", "Error"]
        with bands.lettered_panels(titles, columns=2) as (figure, panels):
            for axes, (name, label) in zip(panels, columns.items(), strict=True):
                axes.plot(table[name], "o-", color=style.FORECAST, ms=2.5, lw=1, label="SINDy-LM")
                for days in endless:
                    span: dict[str, Any] = {"color": style.LATER, "alpha": 0.25, "lw": 0}
                    axes.axvspan(days - 0.5, days + 0.5, label="Equation with no plateau", **span)
                axes.set(xlabel="Days of training", ylabel=label)
            claim = "R² = 0.95, which the paper passes from 40 days"
            panels[0].axhline(0.95, color=style.ESTIMATE, ls="--", lw=0.8, label=claim)
            panels[1].set_yscale("log")
            panels[1].yaxis.set_major_formatter(ticker.FuncFormatter(power_of_ten))
        return figure

    caption = (
        f"How well the equation learnt from China's first days fits the totals of all "
        f"{table.index[-1]}, from 10 January 2020. Shaded windows give an equation that grows "
        "without end, and have no score."
    )
    return Picture("figure-6", caption, draw)


def machine_forecasts(runs: Mapping[str, tuple[xr.DataArray, Array]], trained: int) -> Picture:
    """Plot Figure 7, from each signal's reports and extreme learning machines (machine, date)."""

    def draw() -> Figure:
        with bands.lettered_panels(list(runs), columns=2) as (figure, panels):
            for axes, (reported, machines) in zip(panels, runs.values(), strict=True):
                dates = reported["date"].values
                highest = float(reported.max())
                bands.draw_reports(axes, reported[:trained], reported[trained:])
                median = np.median(machines, axis=0)
                axes.plot(dates, median, "--", color=style.ESTIMATE, lw=1.2, label=_METHODS["elm"])
                axes.axvline(dates[trained - 1], **_END_OF_TRAINING)
                axes.set(xlim=dates[[0, -1]], ylim=(0, 2 * highest))
                style.count_axes(axes, most_dates=4)
            panels[0].set_ylabel("Running total")
        return figure

    caption = (
        f"China's totals in 2020, and the median of extreme learning machines that are trained on "
        f"{trained} days. They follow those days closely, and then leave the axes."
    )
    return Picture("figure-7", caption, draw)


def errors_ahead(
    reproduced: Mapping[str, Array], published: Mapping[str, Mapping[int, float]]
) -> Picture:
    """Plot Figure 8: each method's reproduced and published errors, by the days ahead."""

    def draw() -> Figure:
        with bands.lettered_panels([_METHODS[name] for name in reproduced], 2) as (figure, panels):
            for axes, (name, errors) in zip(panels, reproduced.items(), strict=True):
                ahead = np.arange(1, errors.size + 1)
                printed = pd.Series(published[name])
                axes.plot(ahead, errors, "o-", color=style.FORECAST, ms=3, label="Reproduced")
                axes.plot(printed, "s--", color=style.ESTIMATE, ms=3, lw=1, label="Published")
                axes.set_xlabel("Days ahead")
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:,g}%")
                axes.yaxis.set_minor_formatter(ticker.NullFormatter())
            panels[1].sharey(panels[0])
            panels[0].autoscale()
            panels[0].set_ylabel("Relative error of the total")
        return figure

    caption = (
        "Errors of China's total cases after 40 days of training, on a log scale. The paper does "
        "not say from which day it counts."
    )
    return Picture("figure-8", caption, draw)
