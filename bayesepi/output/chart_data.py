"""A report's charts as plain data, for `templates/charts.js` to draw, and as small sketches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.dataset import cumulative_counts, new_counts, periods_covered
from bayesepi.counts.imports import is_imported
from bayesepi.counts.outside import on_all_dates
from bayesepi.counts.rates import counts_people, unit_of
from bayesepi.evaluation.previous import Changes
from bayesepi.evaluation.track_record import TrackRecord
from bayesepi.output import fans, headline, season_charts, since, style
from bayesepi.output.overview import Overview, Row
from bayesepi.results.nowcast import nowcast_quantiles
from bayesepi.results.outlook import holder_of_rt
from bayesepi.results.scenarios import Comparison, hindsight

# A fan's rows: the median, the 95% interval, and the 50% interval.
_LEVELS = [0.5, 0.025, 0.975, 0.25, 0.75]
# Lines differ in their dashes too, for readers who cannot tell the colours apart.
STYLES: dict[str, dict[str, Any]] = {
    "reported": {"name": "Reported", "colour": style.REPORTED, "dots": True, "hollow": False},
    "later": {"name": "Reported later", "colour": style.ESTIMATE, "dots": True, "hollow": True},
    "indicator": {
        "name": "Indicator, scaled",
        "colour": style.SCENARIO,
        "dots": True,
        "hollow": True,
    },
    "fit": {"name": "Fit to the past", "colour": style.LATER, "dots": False, "dash": []},
    "forecast": {"name": "Forecast", "colour": style.FORECAST, "dots": False, "dash": []},
    "nowcast": {"name": "Nowcast", "colour": style.SCENARIO, "dots": False, "dash": [3, 3]},
    "scenario": {"name": "Scenario", "colour": style.ESTIMATE, "dots": False, "dash": [9, 5]},
    "earlier": {"name": "Earlier forecast", "colour": "#8e5aa8", "dots": False, "dash": [6, 3]},
    "previous": {"name": "Previous run", "colour": "#8e5aa8", "dots": False, "dash": [2, 3]},
    "usual": {"name": "Usual range", "colour": style.SCENARIO, "dots": False, "dash": [2, 3]},
    "season": {"name": "Earlier seasons", "colour": "#aab2bd", "dots": False, "dash": []},
    "rt": {"name": "Rt", "colour": style.FORECAST, "dots": False, "dash": []},
}
_WIDTH, _HEIGHT = 150, 50
Layer = dict[str, Any]


def _layer(kind: str, dates: Any, rows: Array) -> list[Layer]:
    """One of dots or of a fan, on the dates that have a figure; or none."""
    rows = np.atleast_2d(rows)
    known = np.isfinite(rows).all(axis=0)
    days = np.asarray(dates, "datetime64[D]")[known].astype(int).tolist()
    short = [
        [round(x) if abs(x) >= 100 or x % 1 == 0 else float(f"{x:.3g}") for x in row]
        for row in rows[:, known].tolist()
    ]
    return [{"kind": kind, "days": days, "rows": short}] if days else []


def _fan(kind: str, fan: xr.DataArray, rows: int = 5) -> list[Layer]:
    return _layer(
        kind, fan["date"].values, fan.sel(quantile=_LEVELS[:rows]).transpose("quantile", ...).values
    )


def _by_period(counts: xr.Dataset) -> xr.Dataset:
    """New counts, where a rise that covers a gap is its average over the gap."""
    new = new_counts(counts)
    return new.assign(
        {
            k: new[k] / periods_covered(v.values)
            for k, v in counts.items()
            if v.attrs["kind"] == "cumulative"
        }
    )


@dataclass(frozen=True)
class Charts:
    """`later` has counts that go on past those that were fitted."""

    overview: Overview
    comparisons: Sequence[Comparison]
    record: TrackRecord | None
    later: xr.Dataset | None
    changes: Changes | None = None

    @cached_property
    def _dots(self) -> dict[str, dict[str, xr.Dataset]]:
        """By kind of count and of layer."""
        fit, found = self.overview.fit, {}
        ends = fit.counts.indexes["date"][-1], self.overview.outlook.tables[0]["date"].values[-1]
        for kind, convert in (("new", _by_period), ("cumulative", cumulative_counts)):
            found[kind] = {"reported": convert(fit.counts)}
            if self.later is not None:
                later = convert(self.later).reindex(region=fit.counts["region"])
                found[kind]["later"] = later.sel(
                    date=(later["date"] > ends[0]) & (later["date"] <= ends[1])
                )
        return found

    def _seen(self, name: str, signal: str, kind: str = "new", start: Any = None) -> list[Layer]:
        parts, layers = self.overview.outlook.parts.get(name, [name]), []
        start = fans.first_shown(self.overview.fit) if start is None else start
        for layer, counts in self._dots[kind].items():
            # A survey is fitted as a share, though its later figures may be counts.
            if signal in counts and unit_of(counts[signal]) == unit_of(
                self.overview.fit.counts[signal]
            ):
                rows = counts[signal].values[counts.indexes["region"].get_indexer(parts)]
                # In a sum, a region adds nothing before its first report.
                begun = np.logical_or.accumulate(~np.isnan(rows), axis=1)
                rows = np.where(begun | ~begun.any(axis=0), rows, 0)
                shown = counts.indexes["date"].slice_indexer(start)
                layers += _layer(layer, counts["date"].values[shown], rows.sum(axis=0)[shown])
        return layers

    @cached_property
    def _indicators(self) -> dict[str, xr.DataArray]:
        """Each indicator's figures by period, with any that are fresher than the table."""
        fit = self.overview.fit
        auxiliary = {name for single in fit.singles for name in single.model.auxiliary}
        names = [k for k in fit.model.leading if k in fit.counts and k not in auxiliary]
        return {
            name: _by_period(on_all_dates(fit.counts[name]).to_dataset())[name].sel(
                date=slice(fans.first_shown(fit), None)
            )
            for name in names
            if not is_imported(name)
        }

    def _scaled(self, region: str, name: str) -> list[Layer]:
        """An indicator, scaled to the main signal's sum over the dates shown that have both."""
        figures = self._indicators[name].sel(region=region)
        main = self._dots["new"]["reported"][self.overview.fit.signal].sel(region=region)
        both = (figures + main).notnull()
        ours, theirs = (float(one.where(both).sum()) for one in (main, figures))
        if not (ours > 0 and theirs > 0):
            return []
        return _layer("indicator", figures["date"].values, figures.values * ours / theirs)

    def _fitted(self, region: str, signal: str) -> list[Layer]:
        """Replicates of the reports. Those of a window are drawn at its middle, for each period."""
        whole = self.overview.fit
        # The members of a long series model different periods, and share few of them.
        fit = whole.heaviest if whole.predictor.combined else whole
        if signal not in fit.signals:
            return []
        seen = fit.predictor.observations(region, signal)
        series = fit.series_by_signal[signal][region]
        levels = quantiles(fit.replicates(region, signal, "report").T, _LEVELS[:3])
        dates = series.dates(seen.days)
        if not fit.model.observes_totals:
            levels = levels / seen.periods
            dates = series.dates(seen.days - (seen.periods - 1) // 2 * series.period)
        levels = whole.predictor.in_own_unit(levels, region)
        return _layer("fit", dates, np.where(dates >= fans.first_shown(whole), levels, np.nan))

    def _of_seasons(self, name: str) -> Iterator[tuple[str, list[Layer]]]:
        """The coming season beside earlier ones, and all the figures that it is learnt from."""
        if (season := self.overview.seasons.get(name)) is None:
            return
        layers = [
            layer | ({"name": one.name} if one.name else {})
            for one in season_charts.layers(season, is_rate=self.overview.lacks_totals)
            for layer in _layer(one.kind, one.dates, one.rows)
        ]
        yield "The season beside earlier ones", layers
        calendar = season.calendar
        # Daily counts are shown by weeks here, which their forecast is not.
        is_alike = calendar.step == self.overview.fit.period
        ahead = _fan("forecast", self.overview.outlook.fan(name)) if is_alike else []
        reported = _layer("reported", calendar.dates, calendar.figures)
        yield f"The whole history, by {calendar.step.unit}", [*ahead, *reported]

    def _of(self, name: str) -> Iterator[tuple[str, list[Layer]]]:
        fit, outlook = self.overview.fit, self.overview.outlook
        is_region, late = name not in outlook.parts, nowcast_quantiles(fit)
        unit = f"in {fit.period} days" if fit.period.unit == "period" else f"a {fit.period.unit}"
        for at, signal in enumerate(fit.signals):
            words = signal.replace("_", " ") if at else self.overview.signal
            fitted = self._fitted(name, signal) if is_region else []
            on_new, on_totals = ([], fitted) if fit.model.observes_totals else (fitted, [])
            on_new += (
                _fan("nowcast", late[signal].sel(region=name), 3)
                if is_region and signal in late
                else []
            )
            if not (ahead := _fan("forecast", outlook.fan(name, at))) and not is_region:
                continue
            is_counted = counts_people(fit.counts[signal])
            title = (
                f"New {words} {unit}"
                if is_counted
                else words
                if unit_of(fit.counts[signal])
                else words.capitalize()
            )
            yield title, [*on_new, *ahead, *self._seen(name, signal)]
            if (
                fit.is_of_one_wave
                and (is_counted or not at)
                and (not self.overview.risk or not is_region)
            ):
                ahead = _fan("forecast", outlook.fan(name, at, "cumulative"))
                yield (
                    f"Total {words}",
                    [*on_totals, *ahead, *self._seen(name, signal, "cumulative")],
                )
        yield from self._of_seasons(name)
        for indicator in self._indicators if is_region else ():
            if beside := self._scaled(name, indicator):
                title = f"{self.overview.signal.capitalize()} beside {indicator.replace('_', ' ')}"
                ahead = _fan("forecast", outlook.fan(name), 3)
                reported = [one for one in self._seen(name, fit.signal) if one["kind"] != "later"]
                yield title, [*ahead, *beside, *reported]
        if is_region and (holder := holder_of_rt(fit)):
            draws = holder.posterior["Rt"].sel(region=name)
            yield "Rt", _layer("rt", draws["date"].values, quantiles(flat_draws(draws), _LEVELS))
        earlier = [
            fan.sel(region=name)
            for fan in (self.record.fans if self.record else ())
            if name in fan["region"]
        ]
        if earlier:
            layers = [layer for fan in earlier for layer in _fan("earlier", fan)]
            start = earlier[-1].indexes["date"][0] - earlier[-1].sizes["date"] * np.timedelta64(
                fit.period, "D"
            )
            yield "Track record", [*layers, *self._seen(name, fit.signal, start=start)]
        if self.changes and name in self.changes.by_name:
            then = self.changes.earlier.fan.sel(region=name)
            start = then.indexes["date"][0] - np.timedelta64(max(21, 8 * fit.period), "D")
            layers = [*_fan("previous", then, 3), *_fan("forecast", outlook.fan(name), 3)]
            yield "Since the previous run", [*layers, *self._seen(name, fit.signal, start=start)]
        for other in self.comparisons:
            fan = other.outlook.fan(name)
            if is_region or fit.model.regions_joined:
                fan = fan.assign_attrs(other.outlook.tables[0].attrs)
                past = hindsight(fit, fan, other.scenario, outlook.parts.get(name, ()))
                fan = xr.concat([past, fan.reset_coords(drop=True)], "date")
            layers = [*_fan("forecast", outlook.fan(name), 3), *_fan("scenario", fan, 3)]
            yield f"Scenario: {other.scenario.name}", [*layers, *self._seen(name, fit.signal)]

    @cached_property
    def headline(self) -> list[str]:
        """The sentences at the top of the report, and on the terminal."""
        said = headline.headline(self.overview, self.comparisons)
        if self.changes:
            said.append(" ".join(since.sentences(self.changes, self.overview)))
        return said

    def _notes(self, row: Row) -> list[str]:
        problems = (caution.problem for caution in row.warnings)
        warnings = (f"Warning: {text[0].lower()}{text[1:]}." for text in problems)
        return [" ".join(headline.of_region(self.overview, row.name)), *warnings]

    @cached_property
    def regions(self) -> list[dict[str, Any]]:
        """For each row of the table: sentences, and charts. A chart reaches its `least` level."""
        return [
            {
                "name": row.name,
                # A file of one region need not name it.
                "label": "" if row.name == "all" else row.label,
                # Of a single region, the top of the page has said these.
                "notes": self._notes(row) if len(self.overview.rows) > 1 else [],
                "charts": [
                    {"title": title, "layers": layers, "least": int(title == "Rt")}
                    for title, layers in self._of(row.name)
                    if layers
                ],
            }
            for row in self.overview.rows
        ]

    @property
    def styles(self) -> dict[str, dict[str, Any]]:
        """Those that are used."""
        used = {
            layer["kind"]
            for one in self.regions
            for chart in one["charts"]
            for layer in chart["layers"]
        }
        return {kind: looks for kind, looks in STYLES.items() if kind in used}


def sketch(chart: dict[str, Any]) -> dict[str, Any]:
    """A chart's reports and forecast, as the points of SVG shapes."""
    by_kind = {layer["kind"]: layer for layer in chart["layers"]}
    ahead = by_kind.get("forecast", {"days": [0], "rows": [[0]] * 5})
    past = by_kind.get("reported", {"days": ahead["days"][:1], "rows": [[0]]})
    first, span = past["days"][0], max(ahead["days"][-1] - past["days"][0], 1)
    central = max(*past["rows"][0], *ahead["rows"][0])
    top = 1.05 * max(central, min(max(ahead["rows"][2]), 2 * central)) or 1

    def points(days: Sequence[int], values: Sequence[float]) -> str:
        xs, ys = (np.array(days) - first) / span, 1 - np.clip(np.array(values) / top, 0, 1.1)
        return " ".join(
            f"{_WIDTH * x:.0f},{(_HEIGHT - 1) * y:.0f}" for x, y in zip(xs, ys, strict=True)
        )

    days, (median, *ends) = ahead["days"], ahead["rows"]
    return {
        "reported": points(past["days"], past["rows"][0]),
        "median": points(days, median),
        "bands": [
            points(days + days[::-1], low + high[::-1]) for low, high in (ends[:2], ends[2:])
        ],
    }
