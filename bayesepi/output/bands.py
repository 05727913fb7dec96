"""Figures for a journal: a fitted curve with its 95% credible band, over the reported counts.

The reproductions of papers describe a figure as a `Plate` of `Panel`s, or as a `Picture` that draws
itself, and `draw_plate` renders either.
"""

import math
import string
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates as mdates
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.arrays import Array
from bayesepi.output import style

# Two columns of a journal page, in inches.
PAGE_WIDTH = 7.2
# A band may stretch its axis to this multiple of the highest report or line.
_MOST_HEADROOM = 7
# A band that is higher still is cut off at this multiple.
_CUT_HEADROOM = 2.5
# The share of a panel's height that is kept free for each line of an inset.
_INSET_LINE = 0.085
# A count above this, more than there are people, is not worth printing.
_RUNAWAY_COUNT = 1e10
# With this many columns, or reports, the text, lines and dots are drawn smaller.
_NARROW_FROM_COLUMNS = 4
_DENSE_FROM_REPORTS = 100


class Mark(NamedTuple):
    """A date that the paper points out. With a `value` it is a point, and otherwise a line."""

    label: str
    date: Any
    value: float | None = None


@dataclass(frozen=True)
class Panel:
    """The contents of one panel. Each array has the dimension `date`.

    Attributes
    ----------
    fitted, later
        The reports that were fitted, and any that came after them.
    estimate
        The curve of the point estimate, if there is one.
    curves
        Draws of the curve, with the draws' dimensions too. A draw that blew up is NaN.
    inset
        Text for a corner, such as the fitted parameters.
    marks
        Dates to point out.
    """

    title: str
    fitted: xr.DataArray
    estimate: xr.DataArray | None
    curves: xr.DataArray
    later: xr.DataArray | None = None
    inset: str = ""
    marks: Sequence[Mark] = ()


@dataclass(frozen=True)
class Plate:
    """A figure of panels, saved under `name`.

    `measure` labels the vertical axis. `band` and `line` are the legend's names for the panels'
    `curves` and `estimate`. With `same_scale`, all panels have the same upper limit.
    """

    name: str
    caption: str
    measure: str
    panels: list[Panel]
    columns: int = 2
    band: str = "Posterior"
    line: str = "Least squares"
    same_scale: bool = False


@dataclass(frozen=True)
class Picture:
    """A figure that is not made of `Panel`s. `draw` makes it, and it is saved under `name`."""

    name: str
    caption: str
    draw: Callable[[], Figure]


def draw_plate(plate: Plate | Picture, *, quick: bool) -> Figure:
    """Return the drawn figure, with a warning as its title if the run was `quick`."""
    figure = plate.draw() if isinstance(plate, Picture) else _draw_panels(plate)
    if quick:
        with style.styled(size=8):
            figure.suptitle("Quick run: few draws, not for citing", color=style.ESTIMATE)
    return figure


@contextmanager
def lettered_panels(titles: Sequence[str], columns: int) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a page-wide figure and its panels, then add lettered titles and one shared legend."""
    size = 8 if min(columns, len(titles)) < _NARROW_FROM_COLUMNS else 6
    grid = style.panel_grid(len(titles), columns=columns, width=PAGE_WIDTH, size=size, legend=False)
    with grid as (figure, panels):
        yield figure, panels
        entries: dict[str, Artist] = {}
        for axes, title in zip(panels, lettered(titles), strict=True):
            axes.set_title(title, fontsize=size)
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        if entries:
            style.legend_below(figure, list(entries.values()), list(entries))


def lettered(titles: Sequence[str]) -> list[str]:
    """Titles as "(a) Title", unless there is only one, or there are more than letters."""
    if not 1 < len(titles) <= len(string.ascii_lowercase):
        return list(titles)
    return [f"({string.ascii_lowercase[at]}) {title}" for at, title in enumerate(titles)]


def draw_reports(
    axes: Axes, fitted: xr.DataArray, later: xr.DataArray | None, *, small: bool = False
) -> None:
    """Draw dots for the fitted reports and rings for the later ones."""
    reports = fitted.size + (0 if later is None else later.size)
    size = 2.5 if small or reports > _DENSE_FROM_REPORTS else 7
    if fitted.size:
        dot: dict[str, Any] = {"color": style.REPORTED, "lw": 0, "label": "Fitted reports"}
        axes.scatter(fitted["date"].values, fitted.values, size, zorder=2.2, **dot)
    if later is not None and later.size:
        ring: dict[str, Any] = {"fc": "none", "ec": style.LATER, "label": "Later reports"}
        axes.scatter(later["date"].values, later.values, size, lw=0.5, zorder=1.5, **ring)


def write_inset(axes: Axes, text: str) -> None:
    """Write small text in the top left corner of a panel."""
    box = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1}
    axes.text(0.03, 0.98, text, transform=axes.transAxes, va="top", size="small", bbox=box)


def _abbreviated(count: float) -> str:
    """Return a count in short form, such as 20k or 3M."""
    units = ((1e6, "M"), (1e3, "k"))
    size, letter = next((unit for unit in units if count >= unit[0]), (1, ""))
    return f"{count / size:g}{letter}"


def log_axis(axes: Axes) -> None:
    """Put the vertical axis on a log scale, with abbreviated counts as its labels."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(lambda count, _: _abbreviated(count))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def first_days_of_months(axes: Axes) -> None:
    """Tick the first days of about three months along the bottom, for a narrow panel."""
    # Three months have at most 92 days.
    months = math.ceil(np.ptp(axes.get_xlim()) / 92)
    axes.xaxis.set_major_locator(mdates.MonthLocator(range(1, 13, months)))  # type: ignore[no-untyped-call]


def band_of(curves: xr.DataArray) -> Array:
    """Return the pointwise 2.5%, 50% and 97.5% quantiles of curves. Shape (quantile, date).

    A draw that blew up (NaN) counts as infinite.
    """
    draws = curves.transpose(..., "date").values.reshape(-1, curves.sizes["date"])
    unbounded = np.where(np.isnan(draws), np.inf, draws)
    return np.asarray(np.quantile(unbounded, [0.025, 0.5, 0.975], axis=0, method="inverted_cdf"))


def _draw_panels(plate: Plate) -> Figure:
    """Return the figure of a plate's panels."""
    titles = [panel.title for panel in plate.panels]
    with lettered_panels(titles, plate.columns) as (figure, panels):
        for axes, panel in zip(panels, plate.panels, strict=True):
            _draw_panel(axes, panel, plate)
        top = max(axes.get_ylim()[1] for axes in panels)
        for axes in panels:
            if plate.same_scale:
                axes.set_ylim(top=top)
            style.count_axes(axes, most_dates=4)
            if plate.columns > 2:
                first_days_of_months(axes)
        figure.supylabel(plate.measure, fontsize="medium")
    return figure


def _draw_panel(axes: Axes, panel: Panel, plate: Plate) -> None:
    """Draw one panel's band, lines, reports and marks, leaving room above for its inset."""
    dates = panel.curves["date"].values
    low, median, high = band_of(panel.curves)
    fitted, later = panel.fitted.dropna("date"), panel.later
    if later is not None:
        later = later.sel(date=slice(None, dates[-1])).dropna("date")
    lines = [median, *(line.values for line in (fitted, later, panel.estimate) if line is not None)]
    points = [mark.value for mark in panel.marks if mark.value is not None]
    shown = np.concatenate([*lines, points])
    highest = shown[np.isfinite(shown)].max(initial=1)
    top = max(high.max(), highest)
    if top > _MOST_HEADROOM * highest:
        top = _CUT_HEADROOM * highest

    narrow = plate.columns >= _NARROW_FROM_COLUMNS
    width = 0.9 if narrow else 1.2
    style.shade(axes, dates, low, np.minimum(high, top), 0.22, f"{plate.band}, 95%")
    axes.plot(dates, median, color=style.FORECAST, lw=width, label=f"{plate.band} median")
    if panel.estimate is not None:
        line = panel.estimate["date"].values, panel.estimate.values
        axes.plot(*line, "--", color=style.ESTIMATE, lw=width, label=plate.line, zorder=2.4)
    draw_reports(axes, fitted, later, small=narrow)
    _draw_marks(axes, panel.marks)
    axes.set_xlim(fitted["date"].values.min(initial=dates[0]), dates[-1])

    cut_off = _cut_off_note(high.max()) if high.max() > top else ""
    inset = "\n".join(filter(None, [panel.inset, cut_off]))
    # An inset's lines take less of a larger panel.
    room = _INSET_LINE * len(inset.splitlines()) * (1 if plate.columns > 2 else 0.65)
    axes.set_ylim(0, 1.06 * top / (1 - room))
    if inset:
        write_inset(axes, inset)


def _cut_off_note(highest: float) -> str:
    """Words for a band that is higher than its panel."""
    if highest > _RUNAWAY_COUNT:
        return "Band cut off: it runs away"
    return f"Band cut off: it reaches {_abbreviated(float(f'{highest:.2g}'))}"


def _draw_marks(axes: Axes, marks: Sequence[Mark]) -> None:
    """Draw each mark as a vertical line, or as a diamond if it has a value."""
    for label, date, value in marks:
        if value is None:
            axes.axvline(date, color=style.REPORTED, ls=":", lw=0.7, label=label)
        else:
            point: dict[str, Any] = {"color": style.SCENARIO, "ms": 3.5, "clip_on": False}
            axes.plot(pd.Timestamp(date), value, "D", label=label, zorder=5, **point)
