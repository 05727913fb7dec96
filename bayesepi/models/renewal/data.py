"""The counts as the renewal model takes them: the days that it fits, and each region's series.

The process's days are numbered from 0, which is `process.LEAD_DAYS` before the first that is
fitted. A stream describes how one signal, such as cases or beds, follows the infections.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import severity
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.reporting import Row
from bayesepi.core.streams.model import known_by_day
from bayesepi.core.streams.names import slug_of
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.survey import Survey
from bayesepi.core.validation import (
    FEWEST_REPORTS,
    fittable_series,
    is_newcomer,
    refuse_above_population,
)
from bayesepi.counts.dataset import period_of
from bayesepi.counts.series import Series, series_of
from bayesepi.counts.steady import SteadySeries, as_reported, steady_series
from bayesepi.errors import InputError, listing
from bayesepi.models.renewal import process

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal


class Layout:
    """The days and streams that all regions of a fit share. `counts` holds the main signal first.

    Attributes
    ----------
    main
        The name of the main signal.
    model
        The model, with its weekday effect turned off unless the counts are daily.
    fitted, days
        The number of days that are fitted, and that of the process, which has lead days too.
    dates, day_of_date
        The table's dates within the fitted days, and the process's day for each.
    walk
        The weekly steps of the random walks over those days.
    observation
        The streams of all signals.
    """

    def __init__(self, model: Renewal, counts: xr.Dataset) -> None:
        dates = counts.indexes["date"]
        self.main = str(next(iter(counts.data_vars)))
        self.model = replace(model, weekday=model.weekday is not False and period_of(counts) == 1)
        self.fitted = min((dates[-1] - model.fitted_from(counts)).days + 1, model.days)
        self.days = process.LEAD_DAYS + self.fitted
        self.dates = dates[(dates[-1] - dates).days < self.fitted]
        self.day_of_date = self.days - 1 - (dates[-1] - self.dates).days.to_numpy()
        weeks = math.ceil((self.fitted if model.regions_joined else model.days) / 7)
        self.walk = WeeklyWalk(self.days, self.fitted, steps=weeks)
        self.observation = model.observation(map(str, counts.data_vars), self.walk)

    def rows(self, data: RegionData) -> list[Row]:
        """One region's reports on the fitted days, as a row of the likelihood for each signal.

        The rows are in the order of the streams, so the first need not be the main signal's. The
        noise parameters of any other signal than the main one have its name as a suffix.
        """
        rows = []
        for signal, stream in self.observation.streams.items():
            last_day = data.steady[signal].series.last_day
            series, share, spread, _ = data.steady[signal].after(last_day - self.fitted)
            suffix = "" if signal == self.main else f"_{slug_of(signal)}"
            first_day = last_day + 1 - self.days
            known = data.known[signal]
            rows.append(Row(signal, series, first_day, suffix, (share, spread), stream, known))
        return rows


class RegionData(NamedTuple):
    """One region's observations over the whole table. Each dict is by signal.

    Attributes
    ----------
    steady
        The series as they are fitted. Counts have their backlogs and corrections set aside.
    known
        What is given about each day's observation, such as its exposure or number of tests.
    reported
        The cases and outcomes behind any severity ratio, with nothing set aside.
    population
        The region's population, or NaN if it is unknown.
    """

    steady: dict[str, SteadySeries]
    known: dict[str, Mapping[str, Array]]
    reported: dict[str, Series]
    population: float


def _by_region(counts: xr.Dataset, regions: list[str], layout: Layout) -> list[RegionData]:
    """Gather the series of every stream, and of any imports, for each of these regions."""
    streams = layout.observation.streams
    populations = _populations(counts, regions, layout)
    data = {region: RegionData({}, {}, {}, populations.get(region, math.nan)) for region in regions}
    for signal in [*streams, *filter(None, [layout.model.imports])]:
        stream = streams.get(signal, PLAIN_COUNTS)
        if stream.counts_events:
            steady = steady_series(counts[signal])
        else:
            steady = {series.region: as_reported(series) for series in series_of(counts[signal])}
        known = known_by_day(counts, signal, stream, [steady[region].series for region in regions])
        for region, its_known in zip(regions, known, strict=True):
            data[region].steady[signal], data[region].known[signal] = steady[region], its_known
    for signal in {name for _, *pair in severity.pairs(streams) for name in pair}:
        for series in series_of(counts[signal].sel(region=regions)):
            data[series.region].reported[signal] = series
    return list(data.values())


def fittable_regions(layout: Layout, counts: xr.Dataset) -> list[RegionData]:
    """The data of the regions that have enough reports, or have only just begun to report."""
    model, main = layout.model, layout.main
    fittable = fittable_series(counts, main, newcomers=True)
    data = _by_region(counts, [series.region for series in fittable], layout)

    def reports(region_data: RegionData) -> int:
        """The number of a region's reports of the main signal on the fitted days."""
        series = region_data.steady[main].series
        return int(series.after(series.last_day - layout.fitted).count.size)

    if max(map(reports, data)) < FEWEST_REPORTS:
        raise InputError(
            f"The last {model.days} days hold fewer than {FEWEST_REPORTS} reports of {main}. Give "
            "more --days."
        )
    return [
        region_data
        for region_data, series in zip(data, fittable, strict=True)
        if reports(region_data) >= FEWEST_REPORTS or (reports(region_data) and is_newcomer(series))
    ]


def _populations(counts: xr.Dataset, regions: list[str], layout: Layout) -> dict[str, float]:
    """The populations that are known, by region.

    A survey needs every region's, as does depletion. Then a population that is missing, or smaller
    than its counts, is refused.
    """
    populations = layout.model.populations(counts)
    streams = layout.observation.streams
    missing = [region for region in regions if not populations.get(region, 0) > 0]
    needed_by = [f"{k} is a survey, which" for k, one in streams.items() if isinstance(one, Survey)]
    if layout.model.depletion:
        needed_by.append("Depletion")
    if missing and needed_by:
        where = f" of {listing(missing)}" if len(regions) > 1 else ""
        raise InputError(
            f"{needed_by[0]} needs the population{where}. Give --population N, or for several "
            "regions a population column or --geography FILE."
        )
    for signal in (name for name, one in streams.items() if needed_by and one.counts_events):
        for series in series_of(counts[signal].sel(region=regions)):
            refuse_above_population(series, signal, populations[series.region])
    return populations
