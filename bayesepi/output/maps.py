"""Regions coloured by a value: by their outlines, on their lattice, or else as a ranked chart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from bayesepi.arrays import Array
from bayesepi.counts.maps.region_map import RegionMap, lattice_shares
from bayesepi.output import style

_MOST_RANKED = 25
_PROBABILITY_BINS = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_UNIT_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])


@dataclass(frozen=True)
class Layer:
    """The contents of one map.

    `values` is indexed by region. With a `span`, they are counts or rates, coloured on a log scale
    between its two ends. Without one, they are probabilities.
    """

    title: str
    values: pd.Series
    span: tuple[float, float] | None = None
    # Whether regions that share a shape add up, or are averaged by their people.
    adds: bool = False


def span_of(*values: pd.Series) -> tuple[float, float]:
    """Return the ends of a log colour scale that several maps can share.

    It runs from the pooled 1% quantile to the maximum, and spans a factor of at least 3. It starts
    no lower than 1, so anything below that gets the palest colour.
    """
    pooled = pd.concat(values)
    low = max(float(pooled.quantile(0.01)), 1.0) if pooled.notna().any() else 1.0
    return low, max(3 * low, float(pooled.max()))


def risk_layers(table: pd.DataFrame, signal: str, threshold: float) -> list[Layer]:
    """Return maps of `Fit.risk`'s table: cases, exceedance probability, and incidence."""
    incidence = {
        "Incidence now": "now",
        "Last week ahead: low (2.5%)": "low",
        "Last week ahead: median": "median",
        "Last week ahead: high (97.5%)": "high",
    }
    columns = {title: table[f"incidence_{name}"] for title, name in incidence.items()}
    shared_span = span_of(*columns.values())
    now, *ahead = (Layer(title, column, shared_span) for title, column in columns.items())
    cases = table["cases_median"]
    return [
        Layer(f"New {signal} expected (median)", cases, span_of(cases), adds=True),
        Layer(f"Chance of an incidence above {threshold:g}", table["chance"]),
        now,
        *ahead,
    ]


def _shapes(regions: RegionMap) -> tuple[list[Path], Array]:
    """Return the shapes to draw, and each region's share in them, of shape (region, shape)."""
    if regions.outlines:
        shares = np.zeros((len(regions.places), len(regions.outlines)))
        for row, place in enumerate(regions.places):
            shares[row, list(place.outlines)] = 1
        outlines = [[Path(ring, closed=True) for ring in rings] for rings in regions.outlines]
        return [Path.make_compound_path(*rings) for rings in outlines], shares
    squares, shares_of_squares = lattice_shares(regions)
    return [
        Path(_UNIT_SQUARE + np.array([across, -down]), closed=True) for down, across in squares
    ], shares_of_squares.toarray()


def map_figure(
    regions: RegionMap, layers: Sequence[Layer], populations: pd.Series, columns: int = 3
) -> Figure:
    """Return a figure with a map for each layer."""
    rows = math.ceil(len(layers) / columns)
    with style.styled():
        figure = Figure(figsize=(3.3 * columns, 4.3 * rows), layout="constrained")
        for index, layer in enumerate(layers, 1):
            _draw_layer(figure.add_subplot(rows, columns, index), regions, layer, populations)
    return figure


def _draw_layer(axes: Axes, regions: RegionMap, layer: Layer, populations: pd.Series) -> None:
    """Draw one map, with its colour bar.

    A shape's value is Σ_r share[r] value[r] if the layer adds, and otherwise the mean of its
    regions' values, weighted by share[r] population[r]. It is grey if any of them is missing.
    """
    axes.set_title(layer.title)
    values = layer.values[regions.regions]
    if not (regions.outlines or regions.on_lattice):
        _draw_ranked(axes, values.rename(regions.labels), is_probability=layer.span is None)
        return
    paths, shares = _shapes(regions)
    weights = shares if layer.adds else shares * populations[regions.regions].to_numpy()[:, None]
    missing = values.isna().to_numpy() @ shares > 0
    shape_values = (
        values.fillna(0).to_numpy() @ weights / (1 if layer.adds else weights.sum(axis=0))
    )
    if layer.span:
        shape_values = np.maximum(shape_values, layer.span[0])
    norm = (
        colors.LogNorm(*layer.span) if layer.span else colors.BoundaryNorm(_PROBABILITY_BINS, 256)
    )
    shape_values = np.where(missing, np.nan, shape_values)
    collection = PathCollection(paths, array=shape_values, norm=norm, edgecolors="#55606f", lw=0.12)
    collection.set_cmap("YlOrRd" if layer.span else "Purples")
    collection.set_cmap(collection.get_cmap().with_extremes(bad=style.LATER))
    axes.add_collection(collection)
    axes.autoscale_view()
    axes.margins(0.01)
    axes.set_aspect("equal")
    axes.set_axis_off()
    bar = axes.figure.colorbar(collection, ax=axes, location="bottom", fraction=0.035, pad=0.02)
    if layer.span:
        wide = layer.span[1] > 300 * layer.span[0]
        bar.locator = ticker.LogLocator(subs=(1,) if wide else (1, 3))
        bar.minorticks_off()
    bar.formatter = ticker.StrMethodFormatter("{x:,.0f}" if layer.span else "{x:.0%}")


def _draw_ranked(axes: Axes, values: pd.Series, *, is_probability: bool) -> None:
    """Draw the highest regions as horizontal bars, for a map that has no geometry."""
    highest = values.nlargest(_MOST_RANKED)[::-1]
    names = [style.shortened(name, 18) for name in highest.index]
    axes.barh(range(highest.size), highest, tick_label=names, color=style.FORECAST)
    axes.grid(False)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.xaxis.set_major_formatter(
        ticker.StrMethodFormatter("{x:.0%}" if is_probability else "{x:,g}")
    )
    axes.set_xlim(0, 1 if is_probability else None)
    # Long names push the bars to the right, and a title above them would be cut off.
    axes.set_xlabel(axes.get_title("left"))
    axes.set_title("")
