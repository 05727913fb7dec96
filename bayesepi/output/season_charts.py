"""What a report draws of the coming season: the usual range, earlier seasons, and the forecast."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.unprecedented import unprecedented
from bayesepi.results.season import Calendar, Season

_MOST_EARLIER = 10
# The usual range pools the figures within so many days of each date.
_NEARBY_DAYS = 17
_RECORD_AS_COUNT = 1000


class Drawn(NamedTuple):
    """One layer: its kind, its dates, its rows over (row, date), and any name of its own."""

    kind: str
    dates: Any
    rows: Array
    name: str = ""


def usual_range(calendar: Calendar, *, is_rate: bool) -> Array:
    """The endemic channel over (level, step): the quantiles of earlier seasons near each date.

    Stretches that were unlike any other year are left out.
    """
    steps, reach = len(calendar.window()), _NEARBY_DAYS // calendar.step
    # The rule is for counts, so a rate is scaled to a like size.
    size = _RECORD_AS_COUNT / (np.nan_to_num(calendar.figures).max() or 1) if is_rate else 1
    counts = size * np.maximum(calendar.figures, 0)
    (aside,) = unprecedented(counts[None], steps, recent_years=0)
    usual = replace(calendar, figures=np.where(aside, np.nan, calendar.figures))
    nearby = [
        usual.seen(range(window.start + shift, window.stop + shift))
        for window in map(calendar.window, range(1, _MOST_EARLIER + 1))
        for shift in range(-reach, reach + 1)
    ]
    return np.asarray(pd.DataFrame(nearby).quantile(list(Season.FAN_LEVELS[:3])))


def _years(dates: Any) -> str:
    """A season's name: '2023', or '2023/24'."""
    first, last = dates[dates.size // 6].year, dates[-dates.size // 6].year
    return str(first) if first == last else f"{first}/{last % 100:02}"


def layers(season: Season, *, is_rate: bool) -> Iterator[Drawn]:
    """Earlier seasons are moved on to this one's dates."""
    calendar = season.calendar
    dates = calendar.ends(calendar.window())
    yield Drawn("usual", dates, usual_range(calendar, is_rate=is_rate))
    for back, figures in list(calendar.earlier.items())[:_MOST_EARLIER]:
        yield Drawn("season", dates, figures, _years(calendar.ends(calendar.window(back))))
    yield Drawn("forecast", dates[dates.size - season.fan.shape[1] :], season.fan)
    yield Drawn("reported", dates, calendar.seen(calendar.window()))
