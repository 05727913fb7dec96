"""The coming season in a report: its sentences, and its table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesepi.core.phrases import Figure, chance, day
from bayesepi.core.sections import Grid, Section, Text
from bayesepi.errors import counted
from bayesepi.output.overview import Overview
from bayesepi.results.season import Season, peak_thresholds

_MOST_LISTED = 200


def _dates(season: Season, name: str) -> Figure:
    return Figure(*map(day, season.dates(name)))


def _record_chance(season: Season) -> float:
    return season.chance_above("peak_height", season.past_peaks.max(initial=-np.inf))


def sentences(overview: Overview, name: str, where: str) -> list[str]:
    """What is said of a region's or a sum's coming season, `where` it is, if it has any."""
    season = overview.seasons.get(name)
    if season is None or not season.calendar.has_seasons:
        return []
    start, end = map(day, season.span)
    unit, peak = season.calendar.step.unit, _dates(season, "peak_date")
    height = overview.figure(season.levels("peak_height"))
    subject = f"The season from {start} to {end}{where}"
    if season.dates("peak_date")[-1] <= season.calendar.dates[-1]:
        is_known = height.low == height.high
        size = height.median if is_known else f"about {height.median} ({height.interval})"
        said = [f"{subject} has very probably peaked, at {size} in the {unit} to {peak.median}."]
    else:
        said = [
            f"{subject} should peak at about {height.median} a {unit} ({height.interval}), in the "
            f"{unit} to about {peak.median} ({peak.interval})."
        ]
    if not overview.lacks_totals:
        total = overview.figure(season.levels("season_total"))
        said.append(f"It should have about {total.median} in all ({total.interval}).")
    if season.past_peaks.size:
        record = overview.figure(np.repeat(season.past_peaks.max(), 3)).median
        said.append(
            f"The chance that its peak passes {record}, the highest of "
            f"{counted(season.past_peaks.size, 'earlier season')}, is "
            f"{chance(_record_chance(season))}."
        )
    months = overview.months_supported
    if season.dates("peak_date")[-1] > season.calendar.dates[-1] + pd.DateOffset(months=months):
        said.append(
            f"The peak may be further ahead than the {months} months that so few years of counts "
            "support, so take these figures as little more than what past years were like."
        )
    return [" ".join(said)]


def _row(overview: Overview, name: str, above: Sequence[float]) -> list[Text]:
    season = overview.seasons[name]
    begins = float(np.isfinite(season.draws["onset_date"]).mean())
    cells: list[Text] = [
        overview.label(name) + ("" if season.calendar.has_seasons else " (no clear seasons)"),
        day(season.span[0]),
        chance(begins),
        _dates(season, "onset_date") if begins else "–",
        _dates(season, "peak_date"),
        overview.figure(season.levels("peak_height")),
        chance(_record_chance(season)) if season.past_peaks.size else "–",
        *(chance(season.chance_above("peak_height", figure)) for figure in above),
    ]
    return (
        cells if overview.lacks_totals else [*cells, overview.figure(season.levels("season_total"))]
    )


def section(overview: Overview) -> list[Section]:
    """The table of every row's coming season."""
    if not overview.seasons:
        return []
    above = peak_thresholds(overview.fit, overview.outlook.above)
    header = [
        *("Region", "Year from", "Chance of an onset", "Onset, if any", "Peak date", "Peak height"),
        "Chance of a record peak",
        *(f"Chance of a peak above {overview.threshold(figure)}" for figure in above),
        *([] if overview.lacks_totals else ["Total"]),
    ]
    unit = next(iter(overview.seasons.values())).calendar.step.unit
    lasting = "" if unit == "month" else " and stay there for three weeks"
    explained = (
        "These come from the forecast's own draws, run on to the season's end, with what has been "
        f"reported of it so far. Each date ends a {unit}. The onset is when the figures pass their "
        f"mean in a usual season{lasting}. The peak is the highest single {unit}, so it lies above "
        "the top of the median forecast. season.csv has more."
    )
    rows = [_row(overview, row.name, above) for row in overview.rows[:_MOST_LISTED]]
    return [Section("season", "The coming season", [explained, Grid(header, rows)])]
