"""The coming season in a report: its sentences, and its table.

A season's onset, peak and total are read from forecast draws that are run on to its end.
"""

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
    """Return the formatted median and 95% interval of a date, such as "peak_date"."""
    return Figure(*map(day, season.dates(name)))


def _record_probability(season: Season) -> float:
    """Return the probability that the season's peak is above every earlier season's."""
    return season.probability_above("peak_height", season.past_peaks.max(initial=-np.inf))


def sentences(overview: Overview, name: str, where: str) -> list[str]:
    """Return a paragraph on the coming season of a region or sum, or none if it has no seasons.

    `where` is the phrase that places it, such as " in Bavaria", and may be empty.
    """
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
        texts = [f"{subject} has very probably peaked, at {size} in the {unit} to {peak.median}."]
    else:
        texts = [
            f"{subject} should peak at about {height.median} a {unit} ({height.interval}), in the "
            f"{unit} to about {peak.median} ({peak.interval})."
        ]
    if not overview.lacks_totals:
        total = overview.figure(season.levels("season_total"))
        texts.append(f"It should have about {total.median} in all ({total.interval}).")
    if season.past_peaks.size:
        record = overview.figure(np.repeat(season.past_peaks.max(), 3)).median
        texts.append(
            f"The chance that its peak passes {record}, the highest of "
            f"{counted(season.past_peaks.size, 'earlier season')}, is "
            f"{chance(_record_probability(season))}."
        )
    months = overview.months_supported
    if season.dates("peak_date")[-1] > season.calendar.dates[-1] + pd.DateOffset(months=months):
        texts.append(
            f"The peak may be further ahead than the {months} months that so few years of counts "
            "support, so take these figures as little more than what past years were like."
        )
    return [" ".join(texts)]


def _row(overview: Overview, name: str, above: Sequence[float]) -> list[Text]:
    """Return the table's row for one region or sum. `above` holds thresholds for the peak."""
    season = overview.seasons[name]
    onset_probability = float(np.isfinite(season.draws["onset_date"]).mean())
    cells: list[Text] = [
        overview.label(name) + ("" if season.calendar.has_seasons else " (no clear seasons)"),
        day(season.span[0]),
        chance(onset_probability),
        _dates(season, "onset_date") if onset_probability else "–",
        _dates(season, "peak_date"),
        overview.figure(season.levels("peak_height")),
        chance(_record_probability(season)) if season.past_peaks.size else "–",
        *(chance(season.probability_above("peak_height", threshold)) for threshold in above),
    ]
    return (
        cells if overview.lacks_totals else [*cells, overview.figure(season.levels("season_total"))]
    )


def section(overview: Overview) -> list[Section]:
    """Return the section that tabulates each region's coming season, if seasons are forecast."""
    if not overview.seasons:
        return []
    above = peak_thresholds(overview.fit, overview.outlook.above)
    header = [
        *("Region", "Year from", "Chance of an onset", "Onset, if any", "Peak date", "Peak height"),
        "Chance of a record peak",
        *(f"Chance of a peak above {overview.threshold(threshold)}" for threshold in above),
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
