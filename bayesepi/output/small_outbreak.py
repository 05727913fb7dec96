"""What the report of a small outbreak opens with: its epidemic curve, and whether it is over."""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesepi.core import phrases
from bayesepi.core.capabilities import FollowsChains
from bayesepi.counts.imports import is_imported
from bayesepi.counts.series import series_of
from bayesepi.output import style
from bayesepi.output.overview import Overview

_MOST_REGIONS = 6
_FEWEST_DAYS_AHEAD = 14
_ONE_DAY = pd.Timedelta(days=1)


def sentences(overview: Overview, name: str) -> list[str]:
    """The answers on one region's outbreak, if the fit has a model that follows its chains."""
    chains = overview.fit.of_chains
    if chains is None or name not in chains.regions:
        return []
    said = cast(FollowsChains, chains.model).outbreak_answers(chains, name)
    if chains is not overview.fit:
        said += chains.model.remarks(chains, name)
    if len(overview.fit.singles) > 1:
        said[-1] += f" These answers are the {chains.model.title}'s alone."
    return said


def large_outbreak(overview: Overview, name: str) -> list[str]:
    """The chance of a large outbreak: of the draws behind the final size, if the fit has one."""
    fit, chains = overview.fit, overview.fit.of_chains
    if chains is None or name not in chains.regions or "probability_large" not in chains.posterior:
        return []
    holder = fit if "probability_large" in fit.posterior else chains
    probability = float(holder.posterior["probability_large"].sel(region=name).mean())
    whose = "The" if holder is fit else f"By the {chains.model.title} alone, the"
    return [
        f"{whose} chance of a large outbreak, of {vars(chains.model)['large_outbreak']:,} further "
        f"cases or more, is {phrases.chance(probability)}."
    ]


def first_sentences(overview: Overview) -> list[str]:
    """Whether it is over in all regions, and then the answers on the least sure of them."""
    regions = overview.outlook.regions
    if overview.fit.of_chains is None:
        return []
    said = sentences(overview, min(regions, key=overview.probability_over))
    if len(regions) == 1:
        return said
    everywhere = phrases.chance(overview.probability_over(overview.outlook.whole))
    return [
        f"The chance that the outbreak is over in all {len(regions)} {overview.unit}s is "
        f"{everywhere}, if none infects another. If they do, fit them as one, with --sum-regions.",
        *said,
    ]


def _epidemic_curve(axes: Axes, overview: Overview, region: str) -> None:
    """A bar for each report, with any imported cases stacked on it."""
    fit = overview.fit
    signals = [fit.signal, *(name for name in fit.model.leading if is_imported(name))]
    below = pd.Series(dtype=float)
    for signal, colour in zip(signals, (style.FORECAST, style.ESTIMATE), strict=False):
        (series,) = series_of(fit.counts[signal].sel(region=[region]))
        starts, counts, days = series.start, series.count, series.end - series.start + 1
        if series.baseline_day is not None:
            starts, days = np.r_[series.baseline_day, starts], np.r_[1, days]
            counts = np.r_[series.baseline, counts]
        dates = series.dates(starts) - _ONE_DAY / 2
        bottom = below.reindex(dates, fill_value=0)
        # Bars of days without cases are left out, since years of them would make a large page.
        shown = counts > 0
        label = signal.replace("_", " ").capitalize()
        axes.bar(
            dates[shown],
            counts[shown],
            0.92 * days[shown],
            bottom[shown],
            align="edge",
            color=colour,
            label=label,
        )
        below = bottom + counts
    first, last = fit.counts.indexes["date"][[0, -1]]
    axes.set_xlim(first - (fit.period + 1) * _ONE_DAY, last + _ONE_DAY)
    where = f" in {style.shortened(region)}" if len(fit.regions) > 1 else ""
    axes.set_title(f"Epidemic curve{where}: {fit.series[region].total:,.0f} {overview.signal}")
    style.count_axes(axes)
    if len(signals) > 1:
        axes.legend()


def _chance_over(axes: Axes, rows: pd.DataFrame) -> None:
    """The probability by date, with the day on which the rule of two incubation periods is met."""
    dates = pd.date_range(rows.index[0], periods=max(len(rows), _FEWEST_DAYS_AHEAD))
    axes.plot(
        dates, rows["probability"].reindex(dates).ffill(), color=style.FORECAST, clip_on=False
    )
    axes.axhline(0.95, color=style.LATER, lw=0.8, ls=":", label="95%")
    met = rows.index[rows["two_incubation_periods"].fillna(value=False).to_numpy(dtype=bool)]
    if 0 < met.size < len(rows):
        axes.axvline(met[0], color=style.ESTIMATE, ls="--", label="Two incubation periods")
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.set_title("Chance that it is over, if no case is reported")
    style.date_axis(axes)
    axes.legend(loc="best")


def charts(overview: Overview) -> list[tuple[str, Markup]]:
    """For each of the highest regions, its epidemic curve and the chance that it is over."""
    if overview.fit.of_chains is None:
        return []
    table, drawings = overview.fit.over(), style.Drawings()
    for region in overview.outlook.regions[:_MOST_REGIONS]:
        where = f" in {region}" if len(overview.fit.regions) > 1 else ""
        drawings[f"Epidemic curve{where}"] = partial(
            _epidemic_curve, overview=overview, region=region
        )
        drawings[f"Chance that it is over{where}"] = partial(_chance_over, rows=table.loc[region])
    return style.small_charts(drawings)
