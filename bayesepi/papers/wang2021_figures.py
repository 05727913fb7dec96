"""Wang et al.'s figures of the published runs and of the network: Figures 5 to 8, 11 and 13."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from bayesepi.arrays import Array
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.counts.maps.read import read_map
from bayesepi.output import bands, maps, style
from bayesepi.output.bands import PAGE_WIDTH, Picture
from bayesepi.papers.common import short_date
from bayesepi.papers.wang2021_setup import MARCH, Wave, totals_on

# The paper varies each parameter by a tenth.
_VARIED = (0.9, 1.1)
_MAP_ROW_INCHES = 2.6
_PARAMETERS = {
    "transfer": "Transfer rate",
    "infection": "Infection rate",
    "diagnosis": "Diagnosis rate",
    "undiagnosed": "First undiagnosed",
}


def _draw_maps(
    values: Mapping[str, pd.Series], measure: str, columns: int, people: pd.Series, adds: bool
) -> Figure:
    """Draw a map of Germany for each titled series, with one logarithmic colour bar for all."""
    span = maps.span_of(*values.values())
    titles = bands.lettered(list(values))
    layers = [maps.Layer("", by_county, span, adds) for by_county in values.values()]
    figure = maps.map_figure(read_map("germany"), layers, people, columns)
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    with style.styled(size=8):
        rows = math.ceil(len(layers) / columns)
        figure.set_size_inches(PAGE_WIDTH, _MAP_ROW_INCHES * rows + 0.6)
        for axes, title in zip(panels, titles, strict=True):
            axes.set_title(title, fontsize=8, loc="left")
            if own_scale := axes.collections[0].colorbar:
                own_scale.remove()
        bar = figure.colorbar(
            panels[0].collections[0], ax=panels, location="bottom", shrink=0.5, aspect=35, pad=0.02
        )
        bar.set_label(measure)
        bar.locator = ticker.LogLocator(subs=(1,) if span[1] > 300 * span[0] else (1, 3))
        bar.formatter = ticker.StrMethodFormatter("{x:,.0f}")
        bar.minorformatter = ticker.NullFormatter()
    return figure


def county_maps(
    name: str,
    caption: str,
    values: Mapping[str, pd.Series],
    people: pd.Series,
    *,
    columns: int = 3,
    rates: bool = False,
) -> Picture:
    """Plot maps of Germany on one log scale, from each panel's cases by county, or its `rates`."""
    measure = "New cases for each 100,000 people" if rates else "Cumulative cases"
    draw = partial(_draw_maps, values, measure, columns, people, not rates)
    return Picture(name, f"{caption} {read_map('germany').credit}", draw)


def simulated_and_reported(
    name: str, wave: Wave, dates: Sequence[str], known: xr.Dataset, people: pd.Series
) -> Picture:
    """Plot Figure 8 or 11: maps from the published parameters, above maps of the reports."""
    simulated = wave.simulate(known, dates[-1])["cumulative"]
    values = {f"Simulated, {short_date(d)}": simulated.sel(date=d).to_series() for d in dates}
    values |= {f"Reported, {short_date(d)}": totals_on(known, d).to_series() for d in dates}
    caption = (
        "Each county's cumulative cases in 2020: simulated with the published parameters from the "
        f"map of {short_date(wave.start)}, and as reported."
    )
    return county_maps(name, caption, values, people)


def march_totals(known: xr.Dataset) -> Picture:
    """Plot Figure 5: Germany's total in March, and its range as parameters vary by a tenth."""
    until = pd.Timestamp(MARCH.start) + pd.Timedelta(days=MARCH.days)

    def national(**factors: float) -> xr.DataArray:
        changes = {name: MARCH.parameters[name] * factor for name, factor in factors.items()}
        return MARCH.simulate(known, until, **changes)["cumulative"].sum("region")

    line = national()
    corners = itertools.product(_VARIED, _VARIED)
    rates = np.array([national(infection=first, diagnosis=second) for first, second in corners])
    undiagnosed = np.array([national(undiagnosed=factor) for factor in _VARIED])
    reported = cumulative_counts(known)["cases"].sum("region").sel(date=line["date"])

    def draw() -> Figure:
        ranges = (
            (rates, style.ESTIMATE, "Infection and diagnosis ± 10%"),
            (undiagnosed, style.SCENARIO, "Undiagnosed ± 10%"),
        )
        dates = line["date"].values
        with bands.lettered_panels(["Linear scale", "Log scale"], columns=2) as (figure, panels):
            for axes in panels:
                for runs, colour, label in ranges:
                    ends = runs.min(axis=0), runs.max(axis=0)
                    axes.fill_between(dates, *ends, color=colour, alpha=0.25, lw=0, label=label)
                axes.plot(dates, line, "--", color=style.ESTIMATE, label="Published parameters")
                axes.plot(dates, reported, "o", color=style.REPORTED, ms=2.2, label="Reported")
                axes.set(xlim=dates[[0, -1]], ylim=(0, None))
                style.count_axes(axes, most_dates=4)
            panels[1].set_ylim(float(line[0]) / 2, 2 * rates.max())
            bands.log_axis(panels[1])
            panels[0].set_ylabel("Cumulative cases")
        return figure

    caption = (
        "Germany's cumulative cases from 25 February to 28 March 2020, simulated with the "
        "published parameters. Each shade is the range when those parameters vary by a tenth."
    )
    return Picture("figure-5", caption, draw)


def held_out_estimates(
    true: Mapping[str, Array], estimated: Mapping[str, Array], scores: xr.Dataset
) -> Picture:
    """Plot Figure 7: estimated against true parameters, each (movie,), with R² and its ceiling."""

    def draw() -> Figure:
        with bands.lettered_panels(list(_PARAMETERS.values()), columns=2) as (figure, panels):
            for axes, name in zip(panels, _PARAMETERS, strict=True):
                score = scores.sel(parameter=name)
                ends = (true[name].min(), true[name].max())
                points = true[name], estimated[name]
                axes.plot(*points, ".", c=style.FORECAST, ms=2.5, mew=0, label="Held-out movie")
                axes.plot(ends, ends, color=style.REPORTED, lw=0.8, label="Exact")
                axes.set(xlabel="True", ylabel="Estimated")
                axes.locator_params(nbins=5)
                r_squared = float(score["held_out_r2"])
                ceiling = float(score["r2_ceiling"])
                bands.write_inset(axes, f"R² = {r_squared:.3f}\nCeiling {ceiling:.3f}")
        return figure

    caption = (
        "The network's estimates from one week of each held-out movie, with parameters within 10% "
        "of March's. R² is over every week. No estimator can pass the ceiling."
    )
    return Picture("figure-7", caption, draw)


def learning_curve(losses: Sequence[float]) -> Picture:
    """Plot Figure 13, from each epoch's mean training loss."""

    def draw() -> Figure:
        with bands.lettered_panels([""], columns=1) as (figure, (axes,)):
            figure.set_size_inches(PAGE_WIDTH / 2, 2.7)
            axes.plot(np.arange(1, len(losses) + 1), losses, "o-", color=style.FORECAST, ms=3, lw=1)
            axes.set(xlabel="Epoch", ylabel="Mean squared error", ylim=(0, 1.1 * max(losses)))
            axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        return figure

    caption = (
        "The training loss of the network of Figure 7, on parameters scaled to lie between 0 and "
        "1. The held-out movies are scored only after the last epoch."
    )
    return Picture("figure-13", caption, draw)
