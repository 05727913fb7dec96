"""The look of figures and pages: shared settings, inline SVG, and the HTML templates."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from markupsafe import Markup
from matplotlib import dates as mdates
from matplotlib import font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesepi.files import PathLike, whole_file
from bayesepi.version import __version__

# Colours, named after what they usually mark.
FORECAST = "#1f66a8"
REPORTED = "#1c2430"
ESTIMATE = "#c4541b"
SCENARIO = "#1b8a6b"
LATER = "#7a8594"
# A legend location that Matplotlib accepts, but its type hints lack.
_BELOW: Any = "outside lower center"
# How to draw each of a report's charts, by its label.
Drawings = dict[str, Callable[[Axes], None]]

_CJK_FONTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans SC", "Source Han Sans SC", "PingFang SC",
    "Hiragino Sans GB", "Microsoft YaHei", "WenQuanYi Micro Hei", "WenQuanYi Zen Hei",
    "Droid Sans Fallback", "Arial Unicode MS",
)  # fmt: skip


@cache
def _fonts() -> list[str]:
    """Return the default font, then any installed fonts for Chinese, Japanese and Korean names."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _CJK_FONTS if name in installed)]


@contextmanager
def styled(size: float = 9) -> Iterator[None]:
    """Apply the package's Matplotlib settings. Text is never read as mathematics."""
    settings: Any = {
        "font.family": _fonts(),
        "font.size": size,
        "text.parse_math": False,
        "text.usetex": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": size + 1,
        "axes.titlelocation": "left",
        "axes.grid": True,
        "axes.grid.axis": "y",
        "axes.axisbelow": True,
        "grid.color": "#e3e7ec",
        "legend.frameon": False,
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "svg.hashsalt": "bayesepi",
    }
    with mpl.rc_context(settings):
        yield


@contextmanager
def panel_grid(
    count: int, *, columns: int = 4, width: float = 0, size: float = 9, legend: bool = True
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a styled figure and its `count` panels, then put the first panel's legend below.

    `width` is in inches, and by default follows from the columns. `size` is the font's, in points.
    """
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width = width or max(3.4 * columns, 5.5)
    height = min(width / columns, 4.4) * 0.75 * rows + 0.6
    with styled(size):
        figure = Figure(figsize=(width, height), layout="constrained")
        panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        yield figure, panels
        if legend:
            legend_below(figure, *panels[0].get_legend_handles_labels())


def shade(axes: Axes, dates: Any, low: Any, high: Any, opacity: float, label: str = "") -> None:
    """Fill an interval in the forecast's colour."""
    axes.fill_between(dates, low, high, color=FORECAST, alpha=opacity, lw=0, label=label)


def _count_format(highest: float) -> ticker.Formatter:
    """Return a formatter with one unit (k, M or bn) for a whole axis, to keep its labels short."""
    # The least value from which each unit is used, the unit's size, and its suffix.
    units = ((1e9, 1e9, "bn"), (1e6, 1e6, "M"), (2e4, 1e3, "k"))
    size, letter = next(((size, mark) for least, size, mark in units if highest >= least), (1, ""))
    return ticker.FuncFormatter(lambda value, _: f"{value / size:,g}{letter}" if value else "0")


def date_axis(axes: Axes, most_dates: int = 6) -> None:
    """Label the horizontal axis with dates: by day, or by month and year for a long span."""
    start, end = axes.get_xlim()
    by_day = end - start < 300
    if not by_day:
        # A month with its year takes more room than a day with its month.
        most_dates = max(most_dates - 1, 4)
    locator = mdates.AutoDateLocator(minticks=most_dates // 2, maxticks=most_dates)  # type: ignore[no-untyped-call]
    locator.intervald[mdates.DAILY] = [1, 2, 4, 7, 14]
    locator.intervald[mdates.MONTHLY] = [1, 2, 3, 4, 6, 12]
    axes.xaxis.set_major_locator(locator)
    layout = "%d %b" if by_day else "%b %Y"
    axes.xaxis.set_major_formatter(mdates.DateFormatter(layout))  # type: ignore[no-untyped-call]


def count_axes(axes: Axes, most_dates: int = 6) -> None:
    """Label the horizontal axis with dates, and the vertical axis with whole counts."""
    date_axis(axes, most_dates)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(_count_format(axes.get_ylim()[1]))


def legend_below(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put one legend below all panels, in as few rows as the figure's width allows."""
    for rows in range(1, len(labels) + 1):
        legend = figure.legend(handles, labels, loc=_BELOW, ncols=math.ceil(len(labels) / rows))
        if rows == len(labels) or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def shortened(name: str, most: int = 30) -> str:
    """Return a name cut to at most `most` characters, with an ellipsis if it was cut."""
    return name if len(name) <= most else name[: most - 1] + "…"


def small_chart(draw: Callable[[Axes], None], width: float = 4.6) -> Markup:
    """Return one chart of a report as inline SVG. `draw` fills its axes; `width` is in inches."""
    with styled():
        figure = Figure(figsize=(width, 2.6))
        draw(figure.add_axes((0.53 / width, 0.11, 1 - 0.86 / width, 0.77)))
    return svg(figure)


def small_charts(drawings: Mapping[str, Callable[[Axes], None]]) -> list[tuple[str, Markup]]:
    """Return (label, SVG) for each chart. The label is for a reader who cannot see it."""
    return [(label, small_chart(draw)) for label, draw in drawings.items()]


def svg(figure: Figure) -> Markup:
    """Return a figure as inline SVG. Its text stays text, so the browser supplies any alphabet."""
    buffer = io.StringIO()
    # Without metadata, the same figure always gives the same bytes.
    blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, format="svg", metadata=blank)
    text = buffer.getvalue()
    text = text[text.index("<svg") :]
    # Group ids would repeat from figure to figure, and the style sheet would reach the whole page.
    text = re.sub(r'<g id="[^"]*"', "<g", text)
    text = re.sub(r"<style.*?</style>", "", text, count=1, flags=re.DOTALL)
    return Markup(re.sub(r"\n\s*", " ", text))


def write_page(template: str, path: PathLike, **content: Any) -> Path:
    """Fill a template, escaping everything that is not marked safe, and write the file whole."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template(template).render(version=__version__, **content)
    with whole_file(path) as draft:
        draft.write_text(html, encoding="utf-8", newline="\n")
    return Path(path)
