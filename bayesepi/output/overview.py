"""A forecast's figures as text and as a table, for the report and the terminal alike."""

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
from bayesepi.output import wording
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import implausible, months_supported
from bayesepi.results.outlook import Outlook, Trend, Wave, holder_of_rt
from bayesepi.results.risk import Risk
from bayesepi.results.season import Season

CHANCE = "Chance of a rise"
RT = "Rt now"
RT_ABOVE_1 = "Chance that Rt > 1"
OVER = "Chance that it is over"
FINAL_SIZE = "Final size"
PEAK = "Peak date"


class Cell(NamedTuple):
    """What is shown, and the number that it is sorted by."""

    shown: str | Figure
    key: float


class Row(NamedTuple):
    """A region or a sum of regions. `cells` are by their columns' headers."""

    name: str
    label: str
    arrow: str
    cells: dict[str, Cell]
    warnings: list[Caution]


_EMPTY = Cell("–", -1)


def _cell(levels: Array, write: Callable[[float], str]) -> Cell:
    return Cell(Figure(*map(write, levels.tolist())), np.nan_to_num(levels[0], nan=1e30))


def _chance(probability: float) -> Cell:
    return _EMPTY if np.isnan(probability) else Cell(chance(probability), probability)


@dataclass(frozen=True)
class Overview:
    """`risk` is given for a model that has a map, and `seasons` for one that foresees them."""

    fit: Fit
    outlook: Outlook
    risk: Risk | None
    seasons: Mapping[str, Season]

    @property
    def signal(self) -> str:
        """The main one, in words."""
        words = self.fit.signal.replace("_", " ")
        words += " cases" if origin_in(words) and "cases" not in words else ""
        title = str(self.fit.counts[self.fit.signal].attrs.get("long_name", words))
        return words if title == self.fit.signal else title

    @property
    def unit(self) -> str:
        """What each series is of: a region, or a group."""
        groups = (place_and_group(name)[1] for name in self.fit.regions)
        return "group" if all(age_band(x) and not x.isdecimal() for x in groups) else "region"

    @property
    def lacks_totals(self) -> bool:
        """Whether it is a rate, a share, a level or a concentration, and so has no totals."""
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
        """'week', 'day' or '3 days'."""
        days = self.outlook.stretch * self.fit.period
        return (
            "month"
            if is_month(self.fit.period)
            else {1: "day", 7: "week"}.get(days, f"{days} days")
        )

    @cached_property
    def months_supported(self) -> int:
        """How many months ahead the fit's years of counts support."""
        return months_supported(self.fit)

    @cached_property
    def cautions(self) -> list[Caution]:
        """Those of the forecast, and then the fit's."""
        return [*implausible(self.fit, self.outlook.tables), *self.fit.warnings]

    def _write(self, value: float, floor: float = 0, signal: str | None = None) -> str:
        figures = self.fit.counts[signal or self.fit.signal]
        if not adds_over_regions(figures) or (figures.attrs["kind"] == "level" and value % 1):
            # Near its ceiling, a share is told by how far it falls short.
            ceiling, unit = ceiling_of(figures), unit_of(figures)
            close = 0.99 * ceiling < value < ceiling
            text = (
                f"{ceiling - float(f'{ceiling - value:.2g}'):.10g}" if close else significant(value)
            )
            return text + "%" * (unit == "percentage")
        return rounded(np.round(value), floor=round(floor))

    def period_to(self, date: Any) -> str:
        """Such as '5 Feb 2020' or 'the week to 5 Feb 2020'."""
        return day(date) if self.fit.period == 1 else f"the {self.fit.period.unit} to {day(date)}"

    def figure(self, levels: Array, signal: str | None = None) -> Figure:
        """A median and its interval, in the unit of a signal: by default, the main one."""
        return Figure(*(self._write(value, signal=signal) for value in levels.tolist()))

    def latest(self, trend: Trend) -> str:
        """The latest stretch's figure."""
        is_people = adds_over_regions(self.fit.counts[self.fit.signal])
        is_whole = is_people and not (self.lacks_totals and trend.latest % 1)
        return f"{trend.latest:,.0f}" if is_whole else self._write(trend.latest)

    def threshold(self, value: float, signal: str | None = None) -> str:
        """One that the user gave."""
        unit = unit_of(self.fit.counts[signal or self.fit.signal])
        return f"{value:,.10g}" + "%" * (unit == "percentage")

    def final_size(self, levels: Array, reported: float) -> Figure:
        """NaN is an outbreak with no end in sight."""
        texts = (NO_END if np.isnan(x) else self._write(x, reported) for x in levels)
        return Figure(*texts)

    def label(self, name: str) -> str:
        """A region as people know it."""
        labels = self.fit.region_map.labels if self.fit.region_map else {}
        if name == self.outlook.whole and self.outlook.parts:
            return name.capitalize()
        return f"{labels[name]} ({name})" if labels.get(name, name) != name else name

    @cached_property
    def rows(self) -> list[Row]:
        """The sums, and then the regions: the most at risk first, or else the highest."""
        regions = self.outlook.regions
        if self.risk:
            incidence = self.risk.table["incidence_median"]
            regions = list(incidence.sort_values(ascending=False, kind="stable").index)
        sums = [name for name, parts in self.outlook.parts.items() if len(parts) > 1]
        cells = {name: self._cells(name) for name in (*sums, *regions)}
        columns = (column for name in regions for column in cells[name])
        blank, rows = dict.fromkeys(columns, _EMPTY), []
        for name, filled in cells.items():
            first = self.outlook.trends[name].first
            arrow = "▲" * is_probable(first.rise) + "▼" * is_probable(first.fall)
            warnings = [caution for caution in self.cautions if name in caution.regions]
            rows.append(Row(name, self.label(name), arrow, blank | filled, warnings))
        return rows

    @cached_property
    def _by_then(self) -> dict[str, dict[str, Cell]]:
        """By name, the chance of passing each threshold within the horizon."""
        rows = self.outlook.chances[self.outlook.chances["signal"] == self.fit.signal]
        found: dict[str, dict[str, Cell]] = {}
        last = rows.groupby(["region", "threshold"])["probability_by_then"].last()
        for (name, threshold), probability in last.items():
            header = f"Chance above {self.threshold(threshold)} by {self.until}"
            found.setdefault(name, {})[header] = _chance(probability)
        return found

    def probability_over(self, name: str) -> float:
        """The chance that a small outbreak is over in a region, or in all those of a sum."""
        each = (
            (self.fit.of_chains or self.fit).posterior["probability_over"].mean(("chain", "draw"))
        )
        return float(each.sel(region=self.outlook.parts.get(name, [name])).prod())

    def _cells(self, name: str) -> dict[str, Cell]:
        trend = self.outlook.trends[name]
        cells = {
            f"Latest {self.stretch}": Cell(self.latest(trend), trend.latest),
            f"Next {self.stretch}": _cell(trend.first.levels, self._write),
            CHANCE: _chance(trend.first.rise),
        }
        if self.first_until != self.until:
            header = f"{self.stretch.capitalize()} to {self.until}"
            cells[header] = _cell(trend.last.levels, self._write)
        cells |= self._by_then.get(name, {})
        if self.fit.is_of_one_wave:
            cells["Reported"] = Cell(f"{trend.reported:,.0f}", trend.reported)
            cells[f"Total by {self.until}"] = _cell(
                trend.total, partial(self._write, floor=trend.reported)
            )
        elif not self.lacks_totals and self.first_until != self.until:
            span = wording.span(self.outlook.tables[0].sizes["date"], self.fit.period)
            cells[f"All {span}"] = _cell(trend.in_all, self._write)
        if self.fit.of_chains:
            cells[OVER] = _chance(self.probability_over(name))
        if name in self.outlook.parts:
            return cells
        if trend.rt is not None:
            cells[RT] = _cell(trend.rt, "{:.2f}".format)
        cells[RT_ABOVE_1] = _chance(trend.rt_above_1)
        if self.risk:
            row = self.risk.table.loc[name]
            levels = row[[f"incidence_{end}" for end in ("median", "low", "high")]].to_numpy(float)
            cells["Incidence now"] = Cell(
                rounded(row["incidence_now"]), np.nan_to_num(row["incidence_now"])
            )
            cells["Incidence ahead"] = _cell(levels, rounded)
            cells[f"Chance above {self.risk.threshold:g}"] = _chance(row["chance"])
        elif trend.wave:
            cells |= self._wave(name, trend.wave)
        return cells

    def _wave(self, region: str, wave: Wave) -> dict[str, Cell]:
        series, size = self.fit.series[region], wave.quantities["final_size"]

        def dated(days: Array) -> Cell:
            dates = dates_of_days(days, series.origin)
            return _cell(days, str)._replace(
                shown=wording.dated(dates, series.dates(series.last_day).year)
            )

        return {
            FINAL_SIZE: _cell(size, str)._replace(shown=self.final_size(size, series.total)),
            "Chance that it has peaked": _chance(wave.peaked),
            PEAK: dated(wave.quantities["peak_date"]),
            "Peak height, a day": _cell(wave.quantities["peak_height"], rounded),
            "End date": dated(wave.quantities["end_date"]),
        }

    @property
    def basis_of_rt(self) -> list[str]:
        """What a reader must know before quoting Rt, if the fit has one."""
        holder = holder_of_rt(self.fit)
        if holder is None or not holder.model.rt_basis:
            return []
        alone = f" It is the {holder.model.title}'s alone, and the forecast may differ."
        return [holder.model.rt_basis + ("" if holder is self.fit else alone)]
