"""What a report draws of the coming season: the usual range, earlier seasons, and the forecast."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.output.overview import Overview
from bayesepi.results.season import Season
from bayesepi.results.usual import design_for, usual_of

_MOST_EARLIER = 10
_RECENT_YEARS = 10
# A rate's usual range is that of counts whose highest is so many.
_RECORD_AS_COUNT = 1000


class Drawn(NamedTuple):
    """One layer: its kind, its dates, its rows over (row, date), and any name of its own."""

    kind: str
    dates: Any
    rows: Array
    name: str = ""


def usual_ranges(overview: Overview) -> dict[str, Array]:
    """By name, the quantiles of a usual season over (level, step), from the figures before it."""
    calendars = [season.calendar for season in overview.seasons.values()]
    if not calendars:
        return {}
    first, windows = calendars[0], [calendar.window() for calendar in calendars]
    back = min(first.figures.size, _RECENT_YEARS * len(windows[0]))
    steps = range(-back, max(window.stop for window in windows))
    figures = np.array([calendar.seen(steps) for calendar in calendars])
    figures[np.array(steps) >= np.array([[window.start] for window in windows])] = np.nan
    sizes = np.ones((len(figures), 1))
    if overview.lacks_totals:
        sizes = _RECORD_AS_COUNT / np.maximum(np.nan_to_num(figures).max(1, keepdims=True), 1e-12)
    design = design_for(first.ends(steps), first.step)
    usual = usual_of(np.round(np.maximum(figures, 0) * sizes), np.ones(figures.shape), design)
    levels = usual.quantiles(np.array(Season.FAN_LEVELS[:3])) / sizes
    return {
        name: levels[:, row, window.start + back : window.stop + back]
        for row, (name, window) in enumerate(zip(overview.seasons, windows, strict=True))
    }


def _years(dates: Any) -> str:
    """A season's name: '2023', or '2023/24'."""
    first, last = dates[dates.size // 6].year, dates[-dates.size // 6].year
    return str(first) if first == last else f"{first}/{last % 100:02}"


def layers(season: Season, usual: Array) -> Iterator[Drawn]:
    """Earlier seasons are moved on to this one's dates."""
    calendar = season.calendar
    dates = calendar.ends(calendar.window())
    yield Drawn("usual", dates, usual)
    for back, figures in list(calendar.earlier.items())[:_MOST_EARLIER]:
        yield Drawn("season", dates, figures, _years(calendar.ends(calendar.window(back))))
    yield Drawn("forecast", dates[dates.size - season.fan.shape[1] :], season.fan)
    yield Drawn("reported", dates, calendar.seen(calendar.window()))
