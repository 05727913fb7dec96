"""What the report of a small outbreak opens with: its epidemic curve, and whether it is over.

The answers come from `fit.of_chains`: the fit, or the member of an ensemble, whose model is a
branching process that follows chains of transmission. Without one, there is nothing to show.
"""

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
from bayesepi.errors import counted
from bayesepi.output import style
from bayesepi.output.overview import Overview

_MOST_REGIONS = 6
_FEWEST_DAYS_AHEAD = 14
_ONE_DAY = pd.Timedelta(days=1)


def sentences(overview: Overview, name: str) -> list[str]:
    """Return the branching model's sentences on one region, such as whether it is over."""
    branching_fit = overview.fit.of_chains
    if branching_fit is None or name not in branching_fit.regions:
        return []
    texts = cast(FollowsChains, branching_fit.model).outbreak_answers(branching_fit, name)
    if branching_fit is not overview.fit:
        texts += branching_fit.model.remarks(branching_fit, name)
    if len(overview.fit.singles) > 1:
        texts[-1] += f" These answers are the {branching_fit.model.title}'s alone."
    return texts


def large_outbreak(overview: Overview, name: str) -> list[str]:
    """Return a sentence on the probability of a large outbreak in one region.

    If the whole fit has that probability, it is used, so that it agrees with the final size.
    Otherwise it is the branching model's alone.
    """
    fit, branching_fit = overview.fit, overview.fit.of_chains
    if (
        branching_fit is None
        or name not in branching_fit.regions
        or "probability_large" not in branching_fit.posterior
    ):
        return []
    source = fit if "probability_large" in fit.posterior else branching_fit
    probability = float(source.posterior["probability_large"].sel(region=name).mean())
    whose = "The" if source is fit else f"By the {branching_fit.model.title} alone, the"
    further_cases = vars(branching_fit.model)["large_outbreak"]
    return [
        f"{whose} chance of a large outbreak, of {counted(further_cases, 'further case')} "
        f"or more, is {phrases.chance(probability)}."
    ]


def first_sentences(overview: Overview) -> list[str]:
    """Return the chance that all regions' outbreaks are over, and sentences on the least likely."""
    regions = overview.outlook.regions
    if overview.fit.of_chains is None:
        return []
    texts = sentences(overview, min(regions, key=overview.probability_over))
    if len(regions) == 1:
        return texts
    everywhere = phrases.chance(overview.probability_over(overview.outlook.whole))
    return [
        f"The chance that the outbreak is over in all {len(regions)} {overview.unit}s is "
        f"{everywhere}, if none infects another. If they do, fit them as one, with --sum-regions.",
        *texts,
    ]


def _epidemic_curve(axes: Axes, overview: Overview, region: str) -> None:
    """Draw a bar for each report, as wide as its days, with any imported cases stacked on it."""
    fit = overview.fit
    signals = [fit.signal, *(name for name in fit.model.leading if is_imported(name))]
    below = pd.Series(dtype=float)
    for signal, colour in zip(signals, (style.FORECAST, style.ESTIMATE), strict=False):
        (series,) = series_of(fit.counts[signal].sel(region=[region]))
        starts, counts = series.start, series.count
        days = series.end - series.start + 1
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
    """Draw the probability that the outbreak is over on each date, if no further case is reported.

    A vertical line marks the day on which the rule of two incubation periods is met.
    """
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
    """Return the epidemic curve and the chance of being over, for each of the highest regions."""
    if overview.fit.of_chains is None:
        return []
    table = overview.fit.over()
    drawings: style.Drawings = {}
    for region in overview.outlook.regions[:_MOST_REGIONS]:
        where = f" in {region}" if len(overview.fit.regions) > 1 else ""
        drawings[f"Epidemic curve{where}"] = partial(
            _epidemic_curve, overview=overview, region=region
        )
        drawings[f"Chance that it is over{where}"] = partial(_chance_over, rows=table.loc[region])
    return style.small_charts(drawings)
