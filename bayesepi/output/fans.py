"""Charts of a fit's forecast, its Rt and its risks.

A fan is a DataArray of predictive quantiles with the dimensions `quantile` and `date`, drawn as
nested bands around its median. A forecast's fan also has the scalar coordinates `region` and `kind`
("new" or "cumulative"), and names its signal in its attributes.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import cumulative_counts, is_count, new_counts, select
from bayesepi.counts.rates import counts_people
from bayesepi.errors import InputError, check_known, listing
from bayesepi.output import maps, style
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import forecast_quantiles
from bayesepi.results.nowcast import nowcast_quantiles
from bayesepi.results.outlook import fit_holding_rt
from bayesepi.results.risk import THRESHOLD
from bayesepi.results.scenarios import counterfactual_quantiles
from bayesepi.results.summary import estimate_is_astray

_MOST_PANELS = 60
# Each band's lower quantile, upper quantile and opacity, the widest first.
_BANDS = ((0.025, 0.975, 0.16), (0.1, 0.9, 0.18), (0.25, 0.75, 0.26))
# A band is cut off at this multiple of the highest report or median.
_HEADROOM = 4
# For a model of one wave, reports are drawn from this many days before the first that was fitted.
_DAYS_BEFORE = 28


def forecast(
    fit: Fit,
    horizon: int,
    *,
    regions: Sequence[str] | str | None = None,
    kind: str = "new",
    signal: str | None = None,
    scenario: Scenario | str | None = None,
    seed: int | None = None,
) -> Figure:
    """Fan charts: the reports, the point estimate, and the median with 50, 80 and 95% intervals.

    Parameters
    ----------
    fit, horizon, seed
        As for `Fit.forecast`.
    regions
        The regions to draw, a panel each. By default, all.
    kind
        "new" or "cumulative".
    signal
        One of the fit's signals. By default, the main one.
    scenario
        A scenario to draw beside the forecast.

    Examples
    --------
    >>> figure = be.plot.forecast(fit, 14, kind="cumulative")
    """
    check_known("kind", [kind], ("new", "cumulative"))
    names = chosen_regions(fit, regions)
    tables = [
        forecast_quantiles(fit, horizon, seed, regions=names, signal=signal, scenario=change)
        for change in dict.fromkeys([None, scenario])
    ]
    if kind == "cumulative" and not is_count(fit.counts[tables[0].attrs["signal"]]):
        raise InputError(f"{tables[0].attrs['signal']} has no running total. Leave out kind=.")
    with style.panel_grid(len(names), legend=scenario is None) as (figure, panels):
        for axes, region in zip(panels, names, strict=True):
            fans = [table.sel(region=region, kind=kind) for table in tables]
            if scenario is None:
                fan_chart(axes, fit, fans[0])
            else:
                scenario_chart(axes, fit, fans, Scenario.of(scenario))
    return figure


def rt(fit: Fit, *, regions: Sequence[str] | str | None = None) -> Figure:
    """Rt over the dates of the counts, with 50, 80 and 95% intervals.

    Parameters
    ----------
    fit
        Of a compartmental or renewal model, or of an ensemble for a long series.
    regions
        The regions to draw, a panel each. By default, all.

    Examples
    --------
    >>> figure = be.plot.rt(be.fit(counts, be.models.Renewal(engine="laplace"), seed=1))
    """
    if (fit_with_rt := fit_holding_rt(fit)) is None:
        able = [f"fit.members[{k!r}]" for k in fit.members if "Rt" in fit.members[k].posterior]
        remedy = f"Draw {listing(able)}." if able else "Use a compartmental model, such as 'seir'."
        raise InputError(f"The {fit.model.title} has no Rt. {remedy}")
    names = chosen_regions(fit, regions)
    with style.panel_grid(len(names)) as (figure, panels):
        for axes, region in zip(panels, names, strict=True):
            rt_chart(axes, fit_with_rt, region)
    return figure


def risk(
    fit: Fit,
    horizon: int,
    threshold: float = THRESHOLD,
    *,
    scenario: Scenario | str | None = None,
    seed: int | None = None,
) -> Figure:
    """Maps of `Fit.risk`: expected cases, the chance of passing the threshold, and incidence.

    Parameters
    ----------
    fit
        Of a model that has a map, such as "ca-suir".
    horizon, threshold, scenario, seed
        As for `Fit.risk`.

    Examples
    --------
    >>> figure = be.plot.risk(be.load_fit("counties/fit.nc"), 14, threshold=35)  # doctest: +SKIP
    """
    if not (region_map := fit.region_map):
        raise InputError(f"The {fit.model.title} has no map. Fit 'ca-suir', or use Fit.risk.")
    table = fit.risk(horizon, threshold, scenario=scenario, seed=seed)
    layers = maps.risk_layers(table, fit.signal.replace("_", " "), threshold)
    return maps.map_figure(region_map, layers, table["population"])


def chosen_regions(fit: Fit, regions: Sequence[str] | str | None) -> list[str]:
    """Return the regions to draw, by default all. Refuse unknown ones, or too many for a figure."""
    names = [regions] if isinstance(regions, str) else list(regions or fit.regions)
    select(fit.counts.sel(region=fit.regions), regions=names)
    if len(names) > _MOST_PANELS:
        raise InputError(
            f"{len(names)} regions do not fit in one figure. Choose up to {_MOST_PANELS} with "
            "regions=."
        )
    return names


def fan_chart(axes: Axes, fit: Fit, fan: xr.DataArray) -> None:
    """Draw one region and kind of `forecast_quantiles`."""
    reported = _draw_reports(axes, fit, fan)
    draw_bands(axes, _joined_to_reports(fit, fan), "Forecast median")
    region, signal = str(fan["region"].item()), fan.attrs["signal"]
    if fan["kind"] == "new" and signal in (late := nowcast_quantiles(fit)):
        final = late[signal].sel(region=region, quantile=[0.025, 0.5, 0.975])
        low, median, high = final.values.T
        axes.fill_between(final["date"].values, low, high, color=style.SCENARIO, alpha=0.25, lw=0)
        axes.plot(final["date"].values, median, color=style.SCENARIO, lw=1.2, label="Nowcast")
        reported = np.r_[reported, np.nan_to_num(median)]
    if (curve := point_curve(fit, region, signal, fan["date"].values[-1])) is not None:
        values = curve[fan["kind"].item()]
        axes.plot(curve["date"], values, "--", color=style.ESTIMATE, lw=1.1, label="Point estimate")
    finish(axes, fit, fan, reported)


def scenario_chart(axes: Axes, fit: Fit, fans: Sequence[xr.DataArray], scenario: Scenario) -> None:
    """Draw a forecast and a scenario's, each as its median and 95% interval.

    New counts also show what the scenario would have made of the past.
    """
    reported = _draw_reports(axes, fit, fans[0])
    lines = []
    if (
        fans[1]["kind"].item() == "new"
        and (past := counterfactual_quantiles(fit, fans[1], scenario)).size
    ):
        whole = xr.concat([past, fans[1].reset_coords(drop=True)], "date")
        whole = whole.assign_coords(region=fans[1]["region"], kind="new")
        fans = [fans[0], whole.assign_attrs(fans[1].attrs)]
    for fan, colour in zip(fans, (style.FORECAST, style.SCENARIO), strict=True):
        wide = widened(fan, fit.period)
        low, median, high = wide.sel(quantile=[0.025, 0.5, 0.975]).transpose("quantile", ...).values
        axes.fill_between(wide["date"].values, low, high, color=colour, alpha=0.2, lw=0)
        lines += axes.plot(wide["date"].values, median, color=colour, lw=1.8)
    higher = max(fans, key=lambda fan: float(fan.sel(quantile=0.5).max()))
    finish(axes, fit, higher, reported)
    axes.set_title(f"{axes.get_title('left')}, scenario", parse_math=False)
    labels = ["Forecast", style.shortened(scenario.name, 36)]
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(0, 0.93), fontsize=8)


def rt_chart(axes: Axes, fit: Fit, region: str) -> None:
    """Draw one region's Rt."""
    levels = [0.5, *(end for band in _BANDS for end in band[:2])]
    draws = fit.posterior["Rt"].sel(region=region)
    coords = {"quantile": levels, "date": draws["date"].values}
    draw_bands(axes, xr.DataArray(quantiles(flat_draws(draws), levels), coords), "Median")
    axes.axhline(1, color=style.REPORTED, lw=0.8)
    axes.set_ylim(0, None)
    axes.margins(x=0.02)
    axes.set_title(_title(fit, region, "reproduction number Rt"), parse_math=False)
    style.date_axis(axes)


def _draw_reports(axes: Axes, fit: Fit, fan: xr.DataArray) -> Any:
    """Draw the reports of a fan's series as dots, and return their values.

    A rise that covers a gap is drawn as its average over the gap.
    """
    region, signal = str(fan["region"].item()), fan.attrs["signal"]
    counts, series = fit.counts.sel(region=[region]), fit.series_by_signal[signal][region]
    if fan["kind"] == "new":
        reports = new_counts(counts)[signal][0].sel(date=series.dates(series.end)) / series.periods
    else:
        reports = cumulative_counts(counts)[signal][0].dropna("date")
    shown = reports["date"].values >= first_shown(fit)
    return draw_dots(axes, reports["date"].values[shown], reports.values[shown])


def draw_dots(axes: Axes, dates: Any, reported: Any) -> Any:
    """Draw reports as dots. Return their values, or one zero if none, so that `max` works."""
    marker = 9 if dates.size < 120 else 3
    axes.scatter(dates, reported, s=marker, color=style.REPORTED, lw=0, zorder=4, label="Reported")
    return reported if reported.size else np.zeros(1)


def _joined_to_reports(fit: Fit, fan: xr.DataArray) -> xr.DataArray:
    """Return the fan to draw. A cumulative one starts from the last total, if that is current."""
    series = fit.series_by_signal[fan.attrs["signal"]][str(fan["region"].item())]
    up_to_date = series.end.size and series.last_report == series.last_day and series.late is None
    if fan["kind"] == "cumulative" and up_to_date:
        start = xr.full_like(fan.isel(date=[0]), series.total)
        return xr.concat([start.assign_coords(date=fit.counts["date"].values[-1:]), fan], "date")
    return widened(fan, fit.period)


def widened(fan: xr.DataArray, period: int) -> xr.DataArray:
    """Return a fan that is wide enough to see: a lone date spreads a third of a period each way."""
    if fan.sizes["date"] > 1:
        return fan
    date, half = fan["date"].values[0], np.timedelta64(8 * period, "h")
    return fan.isel(date=[0, 0]).assign_coords(date=[date - half, date + half])


def draw_bands(axes: Axes, fan: xr.DataArray, label: str) -> None:
    """Draw a fan's 50%, 80% and 95% intervals, and its median with the given label."""
    dates = fan["date"].values
    transparency = 1.0
    for low, high, opacity in _BANDS:
        bottom, top = (fan.sel(quantile=level).values for level in (low, high))
        style.shade(axes, dates, bottom, top, opacity)
        # A band lies on the wider ones, so its key is as dark as they are together.
        transparency *= 1 - opacity
        style.shade(axes, dates[:0], [], 0, 1 - transparency, f"{high - low:.0%} interval")
    axes.plot(dates, fan.sel(quantile=0.5).values, color=style.FORECAST, lw=1.8, label=label)


def finish(axes: Axes, fit: Fit, fan: xr.DataArray, reported: Any) -> None:
    """Set the limits and the title of a fan's chart."""
    region, kind = str(fan["region"].item()), fan["kind"].item()
    is_rate = not counts_people(fit.counts[fan.attrs["signal"]]) and fan.max() > 0
    median, highest = fan.sel(quantile=0.5).values, float(fan.sel(quantile=0.975).max())
    ceiling = min(max(highest, reported.max()), _HEADROOM * max(reported.max(), median.max(), 1))
    top = 1.06 * (ceiling if is_rate else max(ceiling, 1))
    axes.set_ylim(min(reported.min(), 0) - 0.02 * ceiling, top)
    if highest > top:
        note = f"95% interval reaches {highest:,.0f}"
        axes.text(
            0.02, 0.98, note, transform=axes.transAxes, va="top", fontsize=8, color=style.FORECAST
        )
    unit = f"in {fit.period} days" if fit.period.unit == "period" else f"a {fit.period.unit}"
    signal = fan.attrs["signal"].replace("_", " ")
    if kind != "new":
        what = f"total {signal}"
    elif is_rate:
        what = signal
    else:
        what = f"new {signal} {unit}"
    axes.set_title(_title(fit, region, what), parse_math=False)
    axes.margins(x=0.02)
    style.count_axes(axes)


def _title(fit: Fit, region: str, what: str) -> str:
    """Return a chart's title: the region, by its label on any map, and then `what` is drawn."""
    # A file of one region need not name it.
    if region == "all":
        return what[0].upper() + what[1:]
    labels = fit.region_map.labels if fit.region_map else {}
    name = style.shortened(labels[region], 24) if region in labels else style.shortened(region)
    return f"{name}: {what}"


def first_shown(fit: Fit) -> Any:
    """Return the date from which reports are drawn.

    For a model of one wave, that is shortly before the first date fitted. Otherwise it is 60
    periods, and at least 90 days, before the last report.
    """
    if not fit.is_of_one_wave:
        # Weekly counts show last year's season too.
        return fit.counts.indexes["date"][-1] - pd.Timedelta(days=max(90, 60 * fit.period))
    return fit.model.fitted_from(fit.counts) - pd.Timedelta(days=_DAYS_BEFORE)


def point_curve(fit: Fit, region: str, signal: str, until: Any) -> xr.Dataset | None:
    """Return the point estimate's "new" and "cumulative" counts by period, up to `until`.

    The result is None if there is no such curve, or the estimate is unstable or far from the
    posterior.
    """
    series, single = fit.series_by_signal[signal][region], fit.heaviest
    stable = fit.point.sel(region=region)["stable"]
    if not stable or estimate_is_astray(fit, region):
        return None
    if (curve := single.model.estimated_counts(single, series, signal, until)) is None:
        return None
    days = curve.indexes["date"]
    ends = fit.period.ends(fit.counts.indexes["date"][0], np.arange(-1, days.size))
    ends = ends[ends <= days[-1]]
    sums = [
        curve["new"].values[start:end].sum()
        for start, end in pairwise(days.searchsorted(ends, "right"))
    ]
    # A cumulative table begins with the last day of its first period.
    sums[0] = sums[0] if days[0] - ends[0] == pd.Timedelta(days=1) else np.nan
    return xr.Dataset({"cumulative": curve["cumulative"].sel(date=ends[1:]), "new": ("date", sums)})
