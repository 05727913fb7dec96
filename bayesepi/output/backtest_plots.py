"""Figures of a backtest: past forecasts over their outcomes, relative scores, and coverage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayesepi.counts.dataset import period_of
from bayesepi.counts.rates import counts_people
from bayesepi.errors import InputError, check_known
from bayesepi.evaluation.backtest import Backtest
from bayesepi.output import fans, style
from bayesepi.results.scores import outcomes

_COLOURS = (style.FORECAST, style.ESTIMATE, style.SCENARIO, "#8a4fa8", "#b08a00", "#c23b72")
_MARKERS = "os^Dv"
_MOST_PANELS = 60
_DEFAULT_PANELS = 12


def largest_regions(result: Backtest) -> list[str]:
    """Return the regions that were forecast, the one with the largest median forecast first."""
    forecasts = result.of_signal(result.signal).forecasts
    medians = forecasts[forecasts["quantile"] == 0.5]
    sizes = medians.groupby("region", sort=False)["value"].median()
    return list(sizes.sort_values(ascending=False, kind="stable").index)


def backtest(
    result: Backtest, model: str | None = None, *, regions: Sequence[str] | str | None = None
) -> Figure:
    """A model's past forecasts over what happened: medians, and 50 and 95% intervals.

    Forecasts that would overlap are left out.

    Parameters
    ----------
    result, model
        A `Backtest`, and the name of one of its models. By default, the first.
    regions
        The regions to draw, a panel each. By default, the 12 largest.

    Examples
    --------
    >>> figure = be.plot.backtest(be.backtest(counts, "baseline", horizon=3, cutoffs=2, seed=1))
    """
    model = model or next(iter(result.models))
    known = largest_regions(result)
    check_known("model of this backtest", [model], result.models)
    names = [regions] if isinstance(regions, str) else list(regions or known[:_DEFAULT_PANELS])
    check_known("region", names, known)
    if len(names) > _MOST_PANELS:
        raise InputError(f"Choose up to {_MOST_PANELS} regions for one figure.")
    with style.panel_grid(len(names)) as (figure, panels):
        for axes, name in zip(panels, names, strict=True):
            past_chart(axes, result, model, name)
    return figure


def past_chart(axes: Axes, result: Backtest, model: str, region: str) -> None:
    """Draw one model's forecasts of one region."""
    result = result.of_signal(result.signal)
    forecasts = result.forecasts
    step = pd.Timedelta(days=period_of(result.truth))
    rows = forecasts[(forecasts["model"] == model) & (forecasts["region"] == region)]
    first, last = forecasts["date"].min(), forecasts["date"].max()
    truth = outcomes(result.truth.reindex(region=[region])).droplevel([0, 1])
    since = first - max((last - first) / 4, 8 * step)
    truth = truth[(truth.index >= since) & (truth.index <= last)]
    # The dots show what happened, so a fan may be cut short to make room for the next.
    length = min(result.horizon * step, (last - first) / 3 + step)
    next_free_date = first
    highest = 0.0
    for _, group in rows.groupby("forecast_date"):
        fan = group.pivot(index="date", columns="quantile", values="value")
        if fan.index[0] < next_free_date:
            continue
        # Only the first fan is in the legend: Matplotlib skips labels that start with "_".
        prefix = "" if next_free_date == first else "_"
        next_free_date = fan.index[0] + length
        fan = fan[fan.index < next_free_date]
        if len(fan) == 1:
            fan = fan.iloc[[0, 0]].set_axis([fan.index[0] - step / 3, fan.index[0] + step / 3])
        for low, high, opacity in ((0.025, 0.975, 0.16), (0.25, 0.75, 0.3)):
            interval = f"{prefix}{high - low:.0%} interval"
            style.shade(axes, fan.index, fan[low], fan[high], opacity, interval)
        axes.plot(fan[0.5], color=style.FORECAST, lw=1.5, label=f"{prefix}Forecast median")
        highest = max(highest, fan[0.975].max())
    highest_outcome = fans.draw_dots(axes, truth.index.to_numpy(), truth.to_numpy()).max()
    top = max(min(highest, 2.5 * highest_outcome), highest_outcome)
    lowest_top = 1 if counts_people(result.truth[result.signal]) or not top else 0
    axes.set_ylim(0, 1.06 * max(top, lowest_top))
    axes.set_title(f"{style.shortened(region, 22)}: {style.shortened(model, 22)}")
    style.count_axes(axes, 5)


def _draw_by_horizon(axes: Axes, result: Backtest, values: pd.Series) -> None:
    """Draw a line for each model, from values indexed by model and horizon."""
    table = values.unstack("model")
    for index, model in enumerate(name for name in result.scores.attrs["models"] if name in table):
        colour = style.LATER if model == result.relative_to else _COLOURS[index % len(_COLOURS)]
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(table[model], marker=marker, ms=3.5, color=colour, label=style.shortened(model))
    axes.set_xlabel(f"{period_of(result.truth).unit.capitalize()}s ahead")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _legend_of_models(figure: Figure) -> None:
    """Put a legend of the models below the figure, leaving out reference lines."""
    lines = [line for line in figure.axes[0].lines if line.get_marker() != "None"]
    # Matplotlib would drop a name that starts with an underscore.
    style.legend_below(figure, lines, [f" {line.get_label()}" for line in lines])


def scores(result: Backtest) -> Figure:
    """Each model's weighted interval score over the baseline's, by horizon, on both scales.

    Parameters
    ----------
    result
        A `Backtest` that has scores.

    Examples
    --------
    >>> figure = be.plot.scores(be.backtest(counts, "baseline", horizon=3, cutoffs=2, seed=1))
    """
    with style.panel_grid(2, width=9, legend=False) as (figure, panels):
        for axes, scale, unit in (panels[0], "count", "counts"), (panels[1], "log", "log counts"):
            values = result.summary("horizon", scale=scale)["charged_wis"]
            _draw_by_horizon(axes, result, values.where(np.isfinite(values)))
            axes.set(title=f"Relative score on {unit}: lower is better", ylim=(0, None))
        _legend_of_models(figure)
    return figure


def coverage(result: Backtest) -> Figure:
    """The share of outcomes inside each model's 50% and 95% intervals, by horizon.

    Parameters
    ----------
    result
        A `Backtest` that has scores.

    Examples
    --------
    >>> figure = be.plot.coverage(be.backtest(counts, "baseline", horizon=3, cutoffs=2, seed=1))
    """
    table = result.summary("horizon")
    with style.panel_grid(2, width=9, legend=False) as (figure, panels):
        for axes, width in zip(panels, (50, 95), strict=True):
            axes.axhline(width / 100, color=style.REPORTED, lw=0.8, ls="--")
            _draw_by_horizon(axes, result, table[f"coverage_{width}"])
            axes.set(title=f"Outcomes inside the {width}% interval", ylim=(0, 1.03))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        _legend_of_models(figure)
    return figure
