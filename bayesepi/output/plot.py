"""Matplotlib figures. None opens a window or touches pyplot's state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.counts.dataset import cumulative_counts, new_counts, select
from bayesepi.errors import InputError, unknown_name
from bayesepi.output import style
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import forecast_quantiles

__all__ = ["forecast"]

_MOST_PANELS = 60
_BANDS = ((0.025, 0.975, 0.16), (0.1, 0.9, 0.18), (0.25, 0.75, 0.26))
# A band may rise this far above the data and the median before it is cut off.
_HEADROOM = 4


def forecast(
    fit: Fit, horizon: int, *, regions: Sequence[str] | str | None = None, kind: str = "new"
) -> Figure:
    """Fan charts: the reports, the point estimate, and the median with 50, 80 and 95% intervals.

    Parameters
    ----------
    fit, horizon
        As for `Fit.forecast`.
    regions
        The regions to draw, a panel each. By default, all.
    kind
        "new" or "cumulative".
    """
    if kind not in ("new", "cumulative"):
        raise unknown_name("kind", kind, ("new", "cumulative"))
    names = [regions] if isinstance(regions, str) else list(regions or fit.regions)
    select(fit.counts.sel(region=fit.regions), regions=names)
    if len(names) > _MOST_PANELS:
        raise InputError(
            f"{len(names)} regions do not fit in one figure. Choose up to {_MOST_PANELS} with "
            "regions=."
        )
    table = forecast_quantiles(fit, horizon, regions=names)
    with style.styled():
        figure, panels = panel_grid(len(names))
        for axes, region in zip(panels, names, strict=True):
            fan_chart(axes, fit, table.sel(region=region, kind=kind))
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc=style.BELOW, ncols=2 if len(names) == 1 else 6)
    return figure


def panel_grid(
    panels: int, *, columns: int = 4, width: float | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels."""
    columns = min(panels, columns)
    rows = -(-panels // columns)
    width = width or max(3.4 * columns, 5.5)
    figure = Figure(
        figsize=(width, min(width / columns, 4.4) * 0.75 * rows + 0.6), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def fan_chart(axes: Axes, fit: Fit, fan: xr.DataArray) -> None:
    """Draw one region and kind of `forecast_quantiles`."""
    region, kind, future = str(fan["region"].item()), str(fan["kind"].item()), fan["date"].values
    dates, reported = _reports(fit, region, kind)
    marker = 9 if dates.size < 120 else 3
    axes.scatter(dates, reported, s=marker, color=style.REPORTED, lw=0, zorder=4, label="Reported")
    if kind == "cumulative" and dates[-1] == fit.counts["date"].values[-1]:
        start = xr.full_like(fan.isel(date=[0]), fit.series[region].total)
        fan = xr.concat([start.assign_coords(date=dates[-1:]), fan], "date")
    if fan.sizes["date"] == 1:
        half = np.timedelta64(8 * fit.period, "h")
        fan = fan.isel(date=[0, 0]).assign_coords(date=[future[0] - half, future[0] + half])
    for low, high, opacity in _BANDS:
        bottom, top = (fan.sel(quantile=level).values for level in (low, high))
        label = f"{high - low:.0%} interval"
        axes.fill_between(
            fan["date"].values, bottom, top, color=style.FORECAST, alpha=opacity, lw=0, label=label
        )
    median = fan.sel(quantile=0.5).values
    axes.plot(fan["date"].values, median, color=style.FORECAST, lw=1.8, label="Forecast median")
    if (curve := _point_curve(fit, region, future[-1])) is not None:
        axes.plot(
            curve["date"].values,
            curve[kind].values,
            color=style.ESTIMATE,
            lw=1.1,
            ls="--",
            label="Least squares",
        )

    highest = float(fan.sel(quantile=0.975).max())
    ceiling = min(max(highest, reported.max()), _HEADROOM * max(reported.max(), median.max(), 1))
    axes.set_ylim(min(reported.min(), 0) - 0.02 * ceiling, 1.06 * max(ceiling, 1))
    if highest > ceiling:
        note = f"95% interval reaches {highest:,.0f}"
        axes.text(
            0.02, 0.98, note, transform=axes.transAxes, va="top", fontsize=8, color=style.FORECAST
        )
    every = {1: "a day", 7: "a week"}.get(fit.period, f"in {fit.period} days")
    signal = fit.signal.replace("_", " ")
    what = f"new {signal} {every}" if kind == "new" else f"total {signal}"
    axes.set_title(f"{_shortened(region)}: {what}", parse_math=False)
    axes.margins(x=0.02)
    style.count_axes(axes)


def _shortened(name: str, most: int = 30) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def _reports(fit: Fit, region: str, kind: str) -> tuple[Any, Any]:
    """Reported figures. A rise that covers a gap is drawn as its average over the gap."""
    own = fit.counts.sel(region=[region])
    figures = (new_counts if kind == "new" else cumulative_counts)(own)[fit.signal][0]
    series = fit.series[region]
    if kind == "new":
        dates = series.dates(series.end)
        return dates.to_numpy(), figures.sel(date=dates).values / series.periods
    figures = figures.dropna("date")
    return figures["date"].values, figures.values


def _point_curve(fit: Fit, region: str, until: Any) -> xr.Dataset | None:
    """The least-squares curve by period, if it has a stable optimum."""
    point, series = fit.point.sel(region=region), fit.series[region]
    if not point["stable"]:
        return None
    every_day = pd.date_range(series.origin, until)
    curve = fit.point_model.simulate(point, every_day)
    total = curve["cumulative"]
    if getattr(fit.point_model, "scale", None) == "new":
        total = (
            total
            + series.baseline
            - (0 if series.baseline_day is None else total[series.baseline_day])
        )
    by_period = xr.Dataset(
        {"new": curve["new"].rolling(date=fit.period).sum(), "cumulative": total}
    )
    return by_period.isel(date=slice(series.last_day % fit.period, None, fit.period))
