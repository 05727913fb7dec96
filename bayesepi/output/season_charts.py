"""What a report draws of the coming season: the usual range, earlier seasons, and the forecast."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.unprecedented import unprecedented
from bayesepi.results.season import Calendar, Season

_MOST_EARLIER_SEASONS = 10
# The usual range pools the figures within so many days of each date.
_NEARBY_DAYS = 17
# A rate is rescaled so that its highest value is this count, before unusual stretches are sought.
_RECORD_AS_COUNT = 1000


class SeasonLayer(NamedTuple):
    """One layer of the chart of seasons.

    `kind` is a key of `chart_data.STYLES`. `rows` has shape (date,) for a line or dots, and
    (quantile, date) for a band. `name` replaces the kind's name, if it is given.
    """

    kind: str
    dates: Any
    rows: Array
    name: str = ""


def usual_range(calendar: Calendar, *, is_rate: bool) -> Array:
    """Return the endemic channel: the median, 2.5% and 97.5% quantiles of earlier seasons.

    Each step of the season pools the values within `_NEARBY_DAYS` of the same date in the latest
    earlier seasons. Stretches that were unlike any other year are left out. Shape (quantile, step).
    """
    steps = len(calendar.window())
    reach = _NEARBY_DAYS // calendar.step
    # The rule is for counts, so a rate is scaled to a like size.
    scale = _RECORD_AS_COUNT / (np.nan_to_num(calendar.values).max() or 1) if is_rate else 1
    counts = scale * np.maximum(calendar.values, 0)
    (is_unusual,) = unprecedented(counts[None], steps, recent_years=0)
    usual = replace(calendar, values=np.where(is_unusual, np.nan, calendar.values))
    nearby = [
        usual.seen(range(window.start + shift, window.stop + shift))
        for window in map(calendar.window, range(1, _MOST_EARLIER_SEASONS + 1))
        for shift in range(-reach, reach + 1)
    ]
    return np.asarray(pd.DataFrame(nearby).quantile(list(Season.FAN_LEVELS[:3])))


def _season_name(dates: Any) -> str:
    """A season's name: '2023', or '2023/24'."""
    # A season that only just reaches into another year is not named after it.
    first, last = dates[dates.size // 6].year, dates[-dates.size // 6].year
    return str(first) if first == last else f"{first}/{last % 100:02}"


def layers(season: Season, *, is_rate: bool) -> Iterator[SeasonLayer]:
    """Yield the usual range, each earlier season, the forecast, and this season's reports.

    Earlier seasons are shifted to this season's dates.
    """
    calendar = season.calendar
    dates = calendar.ends(calendar.window())
    yield SeasonLayer("usual", dates, usual_range(calendar, is_rate=is_rate))
    for years_back, values in list(calendar.earlier.items())[:_MOST_EARLIER_SEASONS]:
        yield SeasonLayer(
            "season", dates, values, _season_name(calendar.ends(calendar.window(years_back)))
        )
    yield SeasonLayer("forecast", dates[dates.size - season.fan.shape[1] :], season.fan)
    yield SeasonLayer("reported", dates, calendar.seen(calendar.window()))
