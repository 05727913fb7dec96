"""Charts and the report of a nowcast: what the latest counts will be once late reports are in."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.core import phrases
from bayesepi.counts.dataset import choose_signal
from bayesepi.files import PathLike
from bayesepi.output import fans, style
from bayesepi.results.fit import Fit
from bayesepi.results.nowcast import delay_rows, late_signals, nowcast_quantiles

_MOST_CHARTED = 100


def nowcast(
    fit: Fit, *, regions: Sequence[str] | str | None = None, signal: str | None = None
) -> Figure:
    """What is reported so far, and what it is likely to become.

    Parameters
    ----------
    fit
        Of counts that are known to come late.
    regions, signal
        As for `forecast`.

    Examples
    --------
    >>> late = be.fit(be.read_counts(counts, late_by=(3, 2)), "gompertz", seed=1)
    >>> figure = be.plot.nowcast(late)
    """
    signal = choose_signal(fit.counts[fit.signals], signal or fit.signal)
    late_signals(fit.counts[[signal]], required=True)
    names = fans.chosen_regions(fit, regions)
    with style.panel_grid(len(names)) as (figure, panels):
        for axes, region in zip(panels, names, strict=True):
            _chart(axes, fit, region, signal)
    return figure


def _chart(axes: Axes, fit: Fit, region: str, signal: str) -> None:
    """Draw one series' nowcast, over its reports so far and some earlier ones."""
    fan = nowcast_quantiles(fit)[signal].sel(region=region)
    series = fit.series_by_signal[signal][region]
    shown = slice(-2 * fan.sizes["date"] - 8, None)
    dots = fans.draw_dots(axes, series.dates(series.end[shown]).values, series.count[shown])
    fans.draw_bands(axes, fan, "Nowcast median")
    fans.finish(axes, fit, fan.assign_coords(kind="new").fillna(0), dots)


def _delay_chart(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw the percentage reported by each day of delay, with its interval."""
    style.shade(axes, rows["days"], 100 * rows["low"], 100 * rows["high"], 0.25)
    axes.plot(rows["days"], 100 * rows["median"], ".-", color=style.FORECAST)
    axes.set_ylim(0, None)
    axes.set_title("Percent reported, by days of delay")


def _row(fit: Fit, region: str) -> dict[str, Any]:
    """Return one region's row: its latest count so far, its nowcast, and the mean delay.

    The delay's 95% interval is the Normal one, mean ± 1.96 sd.
    """
    fan = nowcast_quantiles(fit)[fit.signal].sel(region=region).dropna("date")
    series = fit.series[region]
    late = late_signals(fit.counts)[fit.signal]
    if fan.size:
        final = fan.sel(quantile=list(phrases.LEVELS)).values[-1:].mean(axis=0)
    else:
        final = np.full(3, series.count[-1])
    # The final count is not rounded below what is in, unless it may be revised down.
    rounded = partial(phrases.rounded, floor=max(min(series.count[-1], final.round().min()), 0))
    mean, sd = late.delay_in_days(region, fit.period)
    return {
        "fit": fit,
        "region": region,
        "signal": fit.signal.replace("_", " "),
        "date": phrases.day(series.dates(series.last_report)),
        "reported": series.count[-1],
        "final": phrases.Figure(*map(rounded, final.round())),
        "delay": phrases.Figure(*(f"{mean + z * sd:.1f}" for z in (0, -1.96, 1.96))),
    }


def write_nowcast_report(
    fits: Sequence[Fit], path: PathLike, notices: Sequence[str]
) -> list[dict[str, Any]]:
    """Write the nowcast's HTML report from one fit for each signal.

    Returns the rows of its table, the highest count first.
    """
    rows = [_row(fit, region) for fit in fits for region in fit.regions]
    rows.sort(key=lambda row: -row["reported"])
    delays = {fit: delay_rows(fit).groupby("region") for fit in fits}
    for row in rows[:_MOST_CHARTED]:
        fit, region = row["fit"], row["region"]
        row["charts"] = style.small_charts(
            {
                f"New {row['signal']} in {region}, so far and finally": partial(
                    _chart, fit=fit, region=region, signal=fit.signal
                ),
                f"The delay in {region}": partial(_delay_chart, rows=delays[fit].get_group(region)),
            }
        )
    cautions = [caution for fit in fits for caution in fit.warnings]
    style.write_page(
        "nowcast.html",
        Path(path),
        fit=fits[0],
        rows=rows,
        cautions=cautions,
        notices=notices,
        colours=style,
    )
    return rows
