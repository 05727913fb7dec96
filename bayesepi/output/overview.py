"""A forecast's numbers as text and as a table, for the report and the terminal alike.

An argument `levels` holds a median and then the two ends of its 95% interval, and a `Figure` holds
the same three as text. A stretch is the span whose counts are compared, usually a week.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.cautions import Caution
from bayesepi.core.phrases import NO_END, Figure, chance, day, is_probable, rounded, significant
from bayesepi.core.quantities import dates_of_days
from bayesepi.counts.groups import age_band, place_and_group
from bayesepi.counts.periods import is_month
from bayesepi.counts.rates import adds_over_regions, ceiling_of, counts_people, unit_of
from bayesepi.counts.reading.vocabulary import origin_in
from bayesepi.errors import counted
from bayesepi.output import wording
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import implausible, months_supported
from bayesepi.results.outlook import Outlook, Trend, Wave, fit_holding_rt
from bayesepi.results.risk import Risk
from bayesepi.results.season import Season

# The headers of the columns that other modules look for.
CHANCE = "Chance of a rise"
RT = "Rt now"
RT_ABOVE_1 = "Chance that Rt > 1"
OVER = "Chance that it is over"
FINAL_SIZE = "Final size"
PEAK = "Peak date"


class Cell(NamedTuple):
    """One cell of the table: the text that is `shown`, and the number that sorts it."""

    shown: str | Figure
    key: float


class Row(NamedTuple):
    """The table's row for a region or a sum of regions.

    `label` is the name to show. `arrow` is ▲ or ▼ if counts are probably rising or falling, and
    otherwise empty. `cells` is keyed by the columns' headers.
    """

    name: str
    label: str
    arrow: str
    cells: dict[str, Cell]
    warnings: list[Caution]


_EMPTY = Cell("–", -1)
# A median that is NaN, as that of a wave with no end is, sorts above every number.
_KEY_OF_NAN = 1e30


def _cell(levels: Array, formatter: Callable[[float], str]) -> Cell:
    """Return the cell of a median and its interval, sorted by the median."""
    return Cell(Figure(*map(formatter, levels.tolist())), np.nan_to_num(levels[0], nan=_KEY_OF_NAN))


def _probability_cell(probability: float) -> Cell:
    """Return the cell of a probability, or a dash for NaN."""
    return _EMPTY if np.isnan(probability) else Cell(chance(probability), probability)


@dataclass(frozen=True)
class Overview:
    """A fit and its forecast, with the means to put their numbers into words.

    `outlook` holds the forecast's quantiles and trends. `risk` is given for a model that has a map.
    `seasons` has the coming season of each region or sum, for a model that forecasts seasons.
    """

    fit: Fit
    outlook: Outlook
    risk: Risk | None
    seasons: Mapping[str, Season]

    @property
    def signal(self) -> str:
        """The main signal's name, in words."""
        words = self.fit.signal.replace("_", " ")
        words += " cases" if origin_in(words) and "cases" not in words else ""
        title = str(self.fit.counts[self.fit.signal].attrs.get("long_name", words))
        return words if title == self.fit.signal else title

    @property
    def unit(self) -> str:
        """The noun for one series: "group" if all are age groups, and otherwise "region"."""
        groups = (place_and_group(name)[1] for name in self.fit.regions)
        return "group" if all(age_band(x) and not x.isdecimal() for x in groups) else "region"

    @property
    def lacks_totals(self) -> bool:
        """Whether the main signal has no totals, being a rate, share, level or concentration."""
        return not counts_people(self.fit.counts[self.fit.signal])

    @property
    def shows_waves(self) -> bool:
        """Whether a region whose counts have a wave gets its peak and final size."""
        return self.fit.is_of_one_wave and not self.risk

    @property
    def first_until(self) -> str:
        """The last date of the forecast's first stretch."""
        return day(self.outlook.tables[0]["date"].values[self.outlook.stretch - 1])

    @property
    def until(self) -> str:
        """The forecast's last date."""
        return day(self.outlook.tables[0]["date"].values[-1])

    @property
    def stretch(self) -> str:
        """The length of a stretch in words, such as "week", "day" or "3 days"."""
        if is_month(self.fit.period):
            return "month"
        days = self.outlook.stretch * self.fit.period
        return {1: "day", 7: "week"}.get(days, f"{days} days")

    @cached_property
    def months_supported(self) -> int:
        """How many months ahead the fit's years of counts support."""
        return months_supported(self.fit)

    @cached_property
    def cautions(self) -> list[Caution]:
        """The warnings about the forecast, followed by those about the fit."""
        return [*implausible(self.fit, self.outlook.tables), *self.fit.warnings]

    def where(self, name: str) -> str:
        """Return a phrase such as " in Hubei" or " in 4 regions", or nothing for a lone region."""
        outlook = self.outlook
        if name == outlook.whole and (parts := outlook.parts.get(name)):
            return f" in {parts[0] if len(parts) == 1 else counted(len(parts), self.unit)}"
        return "" if len(self.fit.regions) == 1 else f" in {self.label(name)}"

    def _format(self, value: float, floor: float = 0, signal: str | None = None) -> str:
        """Format one value in a signal's unit. A count is not rounded to below `floor`."""
        values = self.fit.counts[signal or self.fit.signal]
        if not adds_over_regions(values) or (values.attrs["kind"] == "level" and value % 1):
            # Near its ceiling, a share keeps two digits of its shortfall, so 99.96% is not 100%.
            ceiling, unit = ceiling_of(values), unit_of(values)
            close = 0.99 * ceiling < value < ceiling
            text = (
                f"{ceiling - float(f'{ceiling - value:.2g}'):.10g}" if close else significant(value)
            )
            return f"{text}%" if unit == "percentage" else text
        return rounded(np.round(value), floor=round(floor))

    def period_to(self, date: Any) -> str:
        """Name the period that ends on a date, as "5 Feb 2020" or "the week to 5 Feb 2020"."""
        return day(date) if self.fit.period == 1 else f"the {self.fit.period.unit} to {day(date)}"

    def figure(self, levels: Array, signal: str | None = None) -> Figure:
        """A median and its interval, in the unit of a signal: by default, the main one."""
        return Figure(*(self._format(value, signal=signal) for value in levels.tolist()))

    def latest(self, trend: Trend) -> str:
        """Format the value of the latest stretch. A whole count is given exactly."""
        is_people = adds_over_regions(self.fit.counts[self.fit.signal])
        is_whole = is_people and not (self.lacks_totals and trend.latest % 1)
        return f"{trend.latest:,.0f}" if is_whole else self._format(trend.latest)

    def threshold(self, value: float, signal: str | None = None) -> str:
        """Format a threshold that the user gave, unrounded and in the signal's unit."""
        unit = unit_of(self.fit.counts[signal or self.fit.signal])
        return f"{value:,.10g}" + ("%" if unit == "percentage" else "")

    def final_size(self, levels: Array, reported: float) -> Figure:
        """Format a final size and its interval, never rounding below what is already `reported`.

        NaN stands for an outbreak with no end in sight.
        """
        texts = (NO_END if np.isnan(x) else self._format(x, reported) for x in levels)
        return Figure(*texts)

    def label(self, name: str) -> str:
        """Return the name to show for a region or sum, with its label on the map if it has one."""
        labels = self.fit.region_map.labels if self.fit.region_map else {}
        if name == self.outlook.whole and self.outlook.parts:
            return name.capitalize()
        return f"{labels[name]} ({name})" if labels.get(name, name) != name else name

    @cached_property
    def rows(self) -> list[Row]:
        """The table's rows: sums, then regions by forecast incidence, or else by latest count."""
        regions = self.outlook.regions
        if self.risk:
            incidence = self.risk.table["incidence_median"]
            regions = list(incidence.sort_values(ascending=False, kind="stable").index)
        sums = [name for name, parts in self.outlook.parts.items() if len(parts) > 1]
        cells = {name: self._cells(name) for name in (*sums, *regions)}
        columns = (column for name in regions for column in cells[name])
        blank = dict.fromkeys(columns, _EMPTY)
        rows = []
        for name, filled in cells.items():
            first = self.outlook.trends[name].first
            arrow = "▲" * is_probable(first.rise) + "▼" * is_probable(first.fall)
            warnings = [caution for caution in self.cautions if name in caution.regions]
            rows.append(Row(name, self.label(name), arrow, blank | filled, warnings))
        return rows

    @cached_property
    def _threshold_cells(self) -> dict[str, dict[str, Cell]]:
        """Cells with the chance of passing each threshold in the horizon, by region or sum."""
        rows = self.outlook.chances[self.outlook.chances["signal"] == self.fit.signal]
        cells: dict[str, dict[str, Cell]] = {}
        last = rows.groupby(["region", "threshold"])["probability_by_then"].last()
        for (name, threshold), probability in last.items():
            header = f"Chance above {self.threshold(threshold)} by {self.until}"
            cells.setdefault(name, {})[header] = _probability_cell(probability)
        return cells

    def probability_over(self, name: str) -> float:
        """Return the posterior probability that a small outbreak is over in a region.

        For a sum of regions it is the product of theirs, which takes them to be independent.
        """
        posterior = (self.fit.of_chains or self.fit).posterior
        by_region = posterior["probability_over"].mean(("chain", "draw"))
        return float(by_region.sel(region=self.outlook.parts.get(name, [name])).prod())

    def _cells(self, name: str) -> dict[str, Cell]:
        """Return the cells of one region or sum, by header. A sum has no Rt, risk or wave."""
        trend = self.outlook.trends[name]
        cells = {
            f"Latest {self.stretch}": Cell(self.latest(trend), trend.latest),
            f"Next {self.stretch}": _cell(trend.first.levels, self._format),
            CHANCE: _probability_cell(trend.first.rise),
        }
        if self.first_until != self.until:
            header = f"{self.stretch.capitalize()} to {self.until}"
            cells[header] = _cell(trend.last.levels, self._format)
        cells |= self._threshold_cells.get(name, {})
        if self.fit.is_of_one_wave:
            cells["Reported"] = Cell(f"{trend.reported:,.0f}", trend.reported)
            cells[f"Total by {self.until}"] = _cell(
                trend.total, partial(self._format, floor=trend.reported)
            )
        elif not self.lacks_totals and self.first_until != self.until:
            span = wording.span(self.outlook.tables[0].sizes["date"], self.fit.period)
            cells[f"All {span}"] = _cell(trend.horizon_total, self._format)
        if self.fit.of_chains:
            cells[OVER] = _probability_cell(self.probability_over(name))
        if name in self.outlook.parts:
            return cells
        if trend.rt is not None:
            cells[RT] = _cell(trend.rt, "{:.2f}".format)
        cells[RT_ABOVE_1] = _probability_cell(trend.rt_above_1)
        if self.risk:
            row = self.risk.table.loc[name]
            levels = row[[f"incidence_{end}" for end in ("median", "low", "high")]].to_numpy(float)
            cells["Incidence now"] = Cell(
                rounded(row["incidence_now"]), np.nan_to_num(row["incidence_now"])
            )
            cells["Incidence ahead"] = _cell(levels, rounded)
            cells[f"Chance above {self.risk.threshold:g}"] = _probability_cell(row["chance"])
        elif trend.wave:
            cells |= self._wave_cells(name, trend.wave)
        return cells

    def _wave_cells(self, region: str, wave: Wave) -> dict[str, Cell]:
        """Return the cells of a wave's final size, peak and end, by header."""
        series, size = self.fit.series[region], wave.quantities["final_size"]

        def dated(days: Array) -> Cell:
            dates = dates_of_days(days, series.origin)
            return _cell(days, str)._replace(
                shown=wording.dated(dates, series.dates(series.last_day).year)
            )

        return {
            FINAL_SIZE: _cell(size, str)._replace(shown=self.final_size(size, series.total)),
            "Chance that it has peaked": _probability_cell(wave.peaked),
            PEAK: dated(wave.quantities["peak_date"]),
            "Peak height, a day": _cell(wave.quantities["peak_height"], rounded),
            "End date": dated(wave.quantities["end_date"]),
        }

    @property
    def basis_of_rt(self) -> list[str]:
        """What a reader must know before quoting Rt, if the fit has one."""
        fit_with_rt = fit_holding_rt(self.fit)
        if fit_with_rt is None or not fit_with_rt.model.rt_basis:
            return []
        alone = f" It is the {fit_with_rt.model.title}'s alone, and the forecast may differ."
        return [fit_with_rt.model.rt_basis + ("" if fit_with_rt is self.fit else alone)]
