"""The counts as the renewal model takes them: the days that it fits, and each region's figures."""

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
    """What all regions of a fit share: its days and dates, its weeks, and the streams.

    `counts` holds the main signal first.
    """

    def __init__(self, model: Renewal, counts: xr.Dataset) -> None:
        dates = counts.indexes["date"]
        self.main = str(next(iter(counts.data_vars)))
        self.model = replace(model, weekday=model.weekday is not False and period_of(counts) == 1)
        self.fitted = min((dates[-1] - model.fitted_from(counts)).days + 1, model.days)
        self.days = process.LEAD_DAYS + self.fitted
        self.dates = dates[(dates[-1] - dates).days < self.fitted]
        # Where those dates lie among the days.
        self.day_of_date = self.days - 1 - (dates[-1] - self.dates).days.to_numpy()
        weeks = math.ceil((self.fitted if model.regions_joined else model.days) / 7)
        self.walk = WeeklyWalk(self.days, self.fitted, steps=weeks)
        self.observation = model.observation(map(str, counts.data_vars), self.walk)

    def rows(self, data: RegionData) -> list[Row]:
        """One region's figures on the days that are fitted, by signal."""
        rows = []
        for signal, stream in self.observation.streams.items():
            last_day = data.steady[signal].series.last_day
            series, share, spread, _ = data.steady[signal].after(last_day - self.fitted)
            suffix = "" if signal == self.main else f"_{slug_of(signal)}"
            first_day, known = last_day + 1 - self.days, data.known[signal]
            rows.append(Row(signal, series, first_day, suffix, (share, spread), stream, known))
        return rows


class RegionData(NamedTuple):
    """One region's figures over the whole table, by signal.

    Attributes
    ----------
    steady
        As they are fitted: counts have their backlogs and corrections set aside.
    known
        What each stream knows by day.
    reported
        The cases and outcomes behind any severity, with nothing set aside.
    """

    steady: dict[str, SteadySeries]
    known: dict[str, Mapping[str, Array]]
    reported: dict[str, Series]
    population: float


def _by_region(counts: xr.Dataset, regions: list[str], layout: Layout) -> list[RegionData]:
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
    """The figures of the regions that have enough reports, or have only just begun to report."""
    model, main = layout.model, layout.main
    fittable = fittable_series(counts, main, newcomers=True)
    data = _by_region(counts, [series.region for series in fittable], layout)

    def reports(own: RegionData) -> int:
        series = own.steady[main].series
        return int(series.after(series.last_day - layout.fitted).count.size)

    if max(map(reports, data)) < FEWEST_REPORTS:
        raise InputError(
            f"The last {model.days} days hold fewer than {FEWEST_REPORTS} reports of {main}. Give "
            "more --days."
        )
    return [
        own
        for own, series in zip(data, fittable, strict=True)
        if reports(own) >= FEWEST_REPORTS or (reports(own) and is_newcomer(series))
    ]


def _populations(counts: xr.Dataset, regions: list[str], layout: Layout) -> dict[str, float]:
    """Those that are known. A survey needs every region's, as does depletion."""
    populations, streams = layout.model.populations(counts), layout.observation.streams
    missing = [region for region in regions if not populations.get(region, 0) > 0]
    needs = [f"{k} is a survey, which" for k, one in streams.items() if isinstance(one, Survey)]
    needs += ["Depletion"] * bool(layout.model.depletion)
    if missing and needs:
        where = f" of {listing(missing)}" if len(regions) > 1 else ""
        raise InputError(
            f"{needs[0]} needs the population{where}. Give --population N, or for several regions "
            "a population column or --geography FILE."
        )
    for signal in (name for name, one in streams.items() if needs and one.counts_events):
        for series in series_of(counts[signal].sel(region=regions)):
            refuse_above_population(series, signal, populations[series.region])
    return populations
