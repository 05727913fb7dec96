"""A report's charts as plain data, for `templates/charts.js` to draw, and as small sketches.

A chart is a title and a list of layers. A layer is a dict with a "kind" (a key of `STYLES`), its
"days" since 1970, and "rows" of values on those days: one row for dots or a line, and three or five
for a fan, which is a median with its intervals, in the order of `_LEVELS`. Throughout, `name` is a
region or a sum of regions.
"""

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
from bayesepi.output import chart_marks, fans, headline, season_charts, since, style
from bayesepi.output.overview import Overview, Row
from bayesepi.results.nowcast import nowcast_quantiles
from bayesepi.results.outlook import fit_holding_rt
from bayesepi.results.scenarios import ScenarioComparison, counterfactual_quantiles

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
    "threshold": {"name": "Threshold", "colour": "#b3261e", "dots": False, "dash": [6, 3]},
}
# The size of a sketch, which must match the viewBox in `templates/forecast.html`.
_SKETCH_WIDTH = 150
_SKETCH_HEIGHT = 50
Layer = dict[str, Any]


def _rounded(value: float) -> float:
    """Round to three significant digits, or to a whole number from 100, to keep the page small."""
    return round(value) if abs(value) >= 100 or value % 1 == 0 else float(f"{value:.3g}")


def _layer(kind: str, dates: Any, rows: Array) -> list[Layer]:
    """Return a list of one layer, on the dates where every row is finite; or an empty list.

    `rows` has shape (date,) or (quantile, date).
    """
    rows = np.atleast_2d(rows)
    known = np.isfinite(rows).all(axis=0)
    days = np.asarray(dates, "datetime64[D]")[known].astype(int).tolist()
    values = [[_rounded(value) for value in row] for row in rows[:, known].tolist()]
    return [{"kind": kind, "days": days, "rows": values}] if days else []


def _fan(kind: str, fan: xr.DataArray, rows: int = 5) -> list[Layer]:
    """Return the layer of a fan: with 3 `rows` its median and 95% interval, with 5 its 50% too."""
    return _layer(
        kind, fan["date"].values, fan.sel(quantile=_LEVELS[:rows]).transpose("quantile", ...).values
    )


def _by_period(counts: xr.Dataset) -> xr.Dataset:
    """Return new counts by period. A rise in a total that covers a gap is averaged over the gap."""
    new = new_counts(counts)
    return new.assign(
        {
            name: new[name] / periods_covered(signal.values)
            for name, signal in counts.items()
            if signal.attrs["kind"] == "cumulative"
        }
    )


@dataclass(frozen=True)
class Charts:
    """Everything that a forecast's report shows, from which its charts and headline are made.

    Attributes
    ----------
    overview
        The fit and its forecast.
    comparisons
        The forecast under each scenario.
    record
        The forecasts from refitting on earlier dates, if there were any.
    later
        Counts that go on past those that were fitted.
    changes
        What has changed since a previous run, if one was given.
    """

    overview: Overview
    comparisons: Sequence[ScenarioComparison]
    record: TrackRecord | None
    later: xr.Dataset | None
    changes: Changes | None = None

    @cached_property
    def _observed(self) -> dict[str, dict[str, xr.Dataset]]:
        """The observed counts, keyed by "new" or "cumulative", and then "reported" or "later"."""
        fit = self.overview.fit
        last_fitted = fit.counts.indexes["date"][-1]
        last_forecast = self.overview.outlook.tables[0]["date"].values[-1]
        observed = {}
        for kind, convert in (("new", _by_period), ("cumulative", cumulative_counts)):
            observed[kind] = {"reported": convert(fit.counts)}
            if self.later is not None:
                later = convert(self.later).reindex(region=fit.counts["region"])
                observed[kind]["later"] = later.sel(
                    date=(later["date"] > last_fitted) & (later["date"] <= last_forecast)
                )
        return observed

    def _observed_layers(
        self, name: str, signal: str, kind: str = "new", start: Any = None
    ) -> list[Layer]:
        """Return the layers of dots for a signal's reports, and any later ones, from `start` on."""
        parts = self.overview.outlook.parts.get(name, [name])
        layers = []
        start = fans.first_shown(self.overview.fit) if start is None else start
        for layer, counts in self._observed[kind].items():
            # A survey is fitted as a share, though its later figures may be counts.
            if signal in counts and unit_of(counts[signal]) == unit_of(
                self.overview.fit.counts[signal]
            ):
                rows = counts[signal].values[counts.indexes["region"].get_indexer(parts)]
                # In a sum, a region adds nothing before its first report, which the fit has seen.
                begun = np.logical_or.accumulate(~np.isnan(rows), axis=1) | (layer != "reported")
                rows = np.where(begun | ~begun.any(axis=0), rows, 0)
                shown = counts.indexes["date"].slice_indexer(start)
                layers += _layer(layer, counts["date"].values[shown], rows.sum(axis=0)[shown])
        return layers

    @cached_property
    def _indicators(self) -> dict[str, xr.DataArray]:
        """Each leading indicator's values by period, including any newer than the counts."""
        fit = self.overview.fit
        auxiliary = {name for single in fit.singles for name in single.model.auxiliary}
        names = [name for name in fit.model.leading if name in fit.counts and name not in auxiliary]
        return {
            name: _by_period(on_all_dates(fit.counts[name]).to_dataset())[name].sel(
                date=slice(fans.first_shown(fit), None)
            )
            for name in names
            if not is_imported(name)
        }

    def _scaled_indicator(self, region: str, name: str) -> list[Layer]:
        """Return an indicator's layer, multiplied by Σ main signal / Σ indicator.

        The sums are over the dates shown that have both. There is no layer unless both are
        positive.
        """
        indicator = self._indicators[name].sel(region=region)
        main = self._observed["new"]["reported"][self.overview.fit.signal].sel(region=region)
        both = (indicator + main).notnull()
        main_sum, indicator_sum = (float(values.where(both).sum()) for values in (main, indicator))
        if not (main_sum > 0 and indicator_sum > 0):
            return []
        return _layer(
            "indicator", indicator["date"].values, indicator.values * main_sum / indicator_sum
        )

    def _replicate_layers(self, region: str, signal: str) -> list[Layer]:
        """Return the layer of the posterior predictive median and 95% interval of past reports.

        A report of new counts over several periods is drawn at its middle, as a mean per period.
        """
        full_fit = self.overview.fit
        # The members of a long series model different periods, and share few of them.
        fit = full_fit.heaviest if full_fit.predictor.combined else full_fit
        if signal not in fit.signals:
            return []
        observed = fit.predictor.observations(region, signal)
        series = fit.series_by_signal[signal][region]
        levels = quantiles(fit.replicates(region, signal, "report").T, _LEVELS[:3])
        dates = series.dates(observed.days)
        if not fit.model.observes_totals:
            levels = levels / observed.periods
            dates = series.dates(observed.days - (observed.periods - 1) // 2 * series.period)
        levels = full_fit.predictor.in_own_unit(levels, region)
        return _layer("fit", dates, np.where(dates >= fans.first_shown(full_fit), levels, np.nan))

    def _season_charts(self, name: str) -> Iterator[tuple[str, list[Layer]]]:
        """Yield a chart of the coming season beside earlier ones, and one of the whole history."""
        if (season := self.overview.seasons.get(name)) is None:
            return
        layers = [
            layer | ({"name": source.name} if source.name else {})
            for source in season_charts.layers(season, is_rate=self.overview.lacks_totals)
            for layer in _layer(source.kind, source.dates, source.rows)
        ]
        yield "The season beside earlier ones", layers
        calendar = season.calendar
        # Daily counts are shown by weeks here, which their forecast is not.
        is_alike = calendar.step == self.overview.fit.period
        ahead = _fan("forecast", self.overview.outlook.fan(name)) if is_alike else []
        reported = _layer("reported", calendar.dates, calendar.values)
        yield f"The whole history, by {calendar.step.unit}", [*ahead, *reported]

    def _signal_charts(self, name: str) -> Iterator[tuple[str, list[Layer]]]:
        """Yield each signal's chart of new counts and, for a model of one wave, of totals."""
        fit, outlook = self.overview.fit, self.overview.outlook
        is_region = name not in outlook.parts
        nowcasts = nowcast_quantiles(fit)
        unit = f"in {fit.period} days" if fit.period.unit == "period" else f"a {fit.period.unit}"
        for index, signal in enumerate(fit.signals):
            is_main = index == 0
            words = self.overview.signal if is_main else signal.replace("_", " ")
            fitted = self._replicate_layers(name, signal) if is_region else []
            on_new, on_totals = ([], fitted) if fit.model.observes_totals else (fitted, [])
            if is_region and signal in nowcasts:
                on_new += _fan("nowcast", nowcasts[signal].sel(region=name), 3)
            ahead = _fan("forecast", outlook.fan(name, index))
            if not ahead and not is_region:
                continue
            is_counted = counts_people(fit.counts[signal])
            if is_counted:
                title = f"New {words} {unit}"
            else:
                title = words if unit_of(fit.counts[signal]) else words.capitalize()
            layers = [*on_new, *ahead, *self._observed_layers(name, signal)]
            above = outlook.above if is_main else ()
            yield title, [*layers, *chart_marks.threshold_layers(layers, above)]
            is_mapped = self.overview.risk and is_region
            if fit.is_of_one_wave and (is_counted or is_main) and not is_mapped:
                ahead = _fan("forecast", outlook.fan(name, index, "cumulative"))
                reported = self._observed_layers(name, signal, "cumulative")
                yield f"Total {words}", [*on_totals, *ahead, *reported]

    def _all_charts(self, name: str) -> Iterator[tuple[str, list[Layer]]]:
        """Yield the title and layers of every chart of a region or sum.

        The charts are of the signals, seasons, indicators, Rt, track record, previous run and
        scenarios, in that order.
        """
        fit, outlook = self.overview.fit, self.overview.outlook
        is_region = name not in outlook.parts
        yield from self._signal_charts(name)
        yield from self._season_charts(name)
        for indicator in self._indicators if is_region else ():
            if beside := self._scaled_indicator(name, indicator):
                title = f"{self.overview.signal.capitalize()} beside {indicator.replace('_', ' ')}"
                ahead = _fan("forecast", outlook.fan(name), 3)
                reported = [
                    layer
                    for layer in self._observed_layers(name, fit.signal)
                    if layer["kind"] != "later"
                ]
                yield title, [*ahead, *beside, *reported]
        if is_region and (fit_with_rt := fit_holding_rt(fit)):
            draws = fit_with_rt.posterior["Rt"].sel(region=name)
            yield "Rt", _layer("rt", draws["date"].values, quantiles(flat_draws(draws), _LEVELS))
        earlier = [
            fan.sel(region=name)
            for fan in (self.record.fans if self.record else ())
            if name in fan["region"]
        ]
        if earlier:
            layers = [layer for fan in earlier for layer in _fan("earlier", fan)]
            span = earlier[-1].sizes["date"] * np.timedelta64(fit.period, "D")
            start = earlier[-1].indexes["date"][0] - span
            yield "Track record", [*layers, *self._observed_layers(name, fit.signal, start=start)]
        if self.changes and name in self.changes.by_name:
            previous = self.changes.earlier.fan.sel(region=name)
            start = previous.indexes["date"][0] - np.timedelta64(max(21, 8 * fit.period), "D")
            layers = [*_fan("previous", previous, 3), *_fan("forecast", outlook.fan(name), 3)]
            yield (
                "Since the previous run",
                [*layers, *self._observed_layers(name, fit.signal, start=start)],
            )
        for comparison in self.comparisons:
            fan = comparison.outlook.fan(name)
            if is_region or fit.model.regions_joined:
                fan = fan.assign_attrs(comparison.outlook.tables[0].attrs)
                past = counterfactual_quantiles(
                    fit, fan, comparison.scenario, outlook.parts.get(name, ())
                )
                fan = xr.concat([past, fan.reset_coords(drop=True)], "date")
            layers = [*_fan("forecast", outlook.fan(name), 3), *_fan("scenario", fan, 3)]
            yield (
                f"Scenario: {comparison.scenario.name}",
                [*layers, *self._observed_layers(name, fit.signal)],
            )

    @cached_property
    def headline(self) -> list[str]:
        """The sentences at the top of the report, and on the terminal."""
        paragraphs = headline.headline(self.overview, self.comparisons)
        if self.changes:
            paragraphs.append(" ".join(since.sentences(self.changes, self.overview)))
        return paragraphs

    def _notes(self, row: Row) -> list[str]:
        """Return the text above one region's charts: its forecast in words, and its warnings."""
        problems = (caution.problem for caution in row.warnings)
        warnings = (f"Warning: {text[0].lower()}{text[1:]}." for text in problems)
        return [" ".join(headline.of_region(self.overview, row.name)), *warnings]

    @cached_property
    def regions(self) -> list[dict[str, Any]]:
        """The name, label, notes and charts of each row of the table, for the page's script.

        A chart's vertical axis reaches at least its "least", which is 1 for Rt. A row's "marks" are
        the dates of its measures, which each of its charts shows.
        """
        fit, parts = self.overview.fit, self.overview.outlook.parts
        return [
            {
                "name": row.name,
                # A file of one region need not name it.
                "label": "" if row.name == "all" else row.label,
                # With one region, the headline already has these sentences.
                "notes": self._notes(row) if len(self.overview.rows) > 1 else [],
                "marks": chart_marks.measure_marks(fit, parts.get(row.name, [row.name])),
                "charts": [
                    {"title": title, "layers": layers, "least": int(title == "Rt")}
                    for title, layers in self._all_charts(row.name)
                    if layers
                ],
            }
            for row in self.overview.rows
        ]

    @property
    def styles(self) -> dict[str, dict[str, Any]]:
        """The entries of `STYLES` that some chart uses."""
        used = {
            layer["kind"]
            for region in self.regions
            for chart in region["charts"]
            for layer in chart["layers"]
        }
        return {kind: looks for kind, looks in STYLES.items() if kind in used}


def sketch(chart: dict[str, Any]) -> dict[str, Any]:
    """Return a thumbnail of a chart: the SVG points of its reports, forecast median and bands."""
    by_kind = {layer["kind"]: layer for layer in chart["layers"]}
    ahead = by_kind.get("forecast", {"days": [0], "rows": [[0]] * 5})
    past = by_kind.get("reported", {"days": ahead["days"][:1], "rows": [[0]]})
    first = past["days"][0]
    span = max(ahead["days"][-1] - first, 1)
    # The 95% band may stretch the scale to twice the highest report or median, and no further.
    central = max(*past["rows"][0], *ahead["rows"][0])
    top = 1.05 * max(central, min(max(ahead["rows"][2]), 2 * central)) or 1

    def points(days: Sequence[int], values: Sequence[float]) -> str:
        xs, ys = (np.array(days) - first) / span, 1 - np.clip(np.array(values) / top, 0, 1.1)
        return " ".join(
            f"{_SKETCH_WIDTH * x:.0f},{(_SKETCH_HEIGHT - 1) * y:.0f}"
            for x, y in zip(xs, ys, strict=True)
        )

    days = ahead["days"]
    median, *ends = ahead["rows"]
    return {
        "reported": points(past["days"], past["rows"][0]),
        "median": points(days, median),
        "bands": [
            points(days + days[::-1], low + high[::-1]) for low, high in (ends[:2], ends[2:])
        ],
    }
