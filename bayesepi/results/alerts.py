"""Alerts: each recent count against its replicates, given the counts before it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.core.settings import whole_number
from bayesepi.counts import rates
from bayesepi.counts.dataset import new_counts, period_of, region_names
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError, counted, listing
from bayesepi.results.checks import upper_tail
from bayesepi.results.tables import Table
from bayesepi.results.usual import Usual, design_for, usual_of
from bayesepi.seeds import stream

FALSE_ALERTS = 0.01
FALSE_SHARE = 0.1
COLUMNS = ["region", "signal", "date", "value", "expected", "high", "probability", "alert"]
_HISTORY_DAYS = 3660
_FEWEST_BEFORE = 8
_SEASONAL_DAYS = 730
# So many replicates lie in the tail that is judged; and so many, for a count that is near it.
_IN_TAIL = 40
_IN_TAIL_IF_NEAR = 500
_NEAR = 4
_MOST_REPLICATES = 1_000_000


@dataclass(frozen=True)
class Rule:
    """How many `periods` to judge, and how rare false alerts are to be. See `bayesepi.alerts`."""

    periods: int = 1
    false_alerts: float = FALSE_ALERTS
    false_share: float = FALSE_SHARE

    def __post_init__(self) -> None:
        whole_number("--periods", self.periods, 1, _HISTORY_DAYS)
        limits = {"false_alerts": (1e-4, 0.2), "false_share": (1e-3, 1.0)}
        for name, (low, high) in limits.items():
            if not (isinstance(given := getattr(self, name), Real) and low <= float(given) <= high):
                raise InputError(
                    f"--{name.replace('_', '-')} is {given!r}, but must be from {low:g} to "
                    f"{high:g}."
                )


class Reports(NamedTuple):
    """One signal as counts over (region, date), with each one's exposure and the sd of its log.

    A rate or a share is held as the counts that it stands for: `sizes` times its odds.
    """

    signal: xr.DataArray
    counts: Array
    exposure: Array
    doubt: Array
    sizes: Array

    @classmethod
    def of(cls, signal: xr.DataArray) -> "Reports":
        """A signal's reports as they stand. Backlogs stay, since they look like outbreaks."""
        if (kind := signal.attrs["kind"]) not in COUNT_KINDS:
            raise InputError(
                f"{signal.name} is a {kind}, but alerts are of new counts, rates and shares. "
                "Choose another with --signal."
            )
        sizes, figures = dict.fromkeys(region_names(signal), 1.0), signal
        if rates.unit_of(signal):
            sizes = rates.sizes_of(signal)
            figures = rates.as_counts(signal.to_dataset(), sizes)[signal.name]
        counts = np.full(signal.shape, np.nan)
        exposure, doubt = np.ones(signal.shape), np.zeros(signal.shape)
        # A series spreads a correction over earlier counts, which would change what is judged.
        new = new_counts(figures.to_dataset())[signal.name].values
        for row, series in enumerate(series_of(figures)):
            at = row, signal.indexes["date"].get_indexer(series.dates(series.end))
            share, *log_sds = series.lateness
            days = series.period.mean_days * series.periods
            if not rates.unit_of(signal):
                days = series.end - series.start + 1
            counts[at], doubt[at] = np.round(new[at]), np.hypot(*log_sds)
            exposure[at] = np.maximum(share, 1e-6) * days / series.period.mean_days
        return cls(signal, counts, exposure, doubt, np.array(list(sizes.values())))

    def of_region(self, row: int) -> "Reports":
        """One region's reports."""
        arrays = self.counts, self.exposure, self.doubt, self.sizes
        return Reports(self.signal[[row]], *(part[[row]] for part in arrays))

    def in_own_unit(self, counts: Any, row: int) -> Any:
        """A region's counts as the signal's figures."""
        odds = counts / self.sizes[row]
        return odds / (1 + odds / rates.ceiling_of(self.signal))

    def usual_before(self, place: int) -> tuple[Usual, slice]:
        """What is usual by the counts before a date, on a slice of dates that ends with it."""
        dates = self.signal.indexes["date"]
        first = int(dates.searchsorted(dates[place] - pd.Timedelta(days=_HISTORY_DAYS)))
        window = slice(first, place + 1)
        before = self.counts[:, window].copy()
        before[:, -1] = np.nan
        before[before < 0] = np.nan
        design = design_for(dates[window], period_of(self.signal))
        return usual_of(before, self.exposure[:, window], design), window


class Alerts(NamedTuple):
    """The rows of `alerts.csv`, and what a report needs besides."""

    table: pd.DataFrame
    rule: Rule
    seed: int
    reports: dict[str, Reports]
    notices: list[str]


def _judged(
    reports: Reports, place: int, rule: Rule, series: int, seed: int
) -> Iterator[list[Any]]:
    """One date's rows, but for `alert`. `series` is how many are judged together."""
    usual, window = reports.usual_before(place)
    date, signal = reports.signal.indexes["date"][place], str(reports.signal.name)
    earlier = np.isfinite(reports.counts[:, window][:, :-1]).sum(axis=1)
    smallest_tail = min(rule.false_alerts / _IN_TAIL_IF_NEAR, rule.false_share / series / _IN_TAIL)
    sizes = math.ceil(_IN_TAIL / rule.false_alerts), min(round(1 / smallest_tail), _MOST_REPLICATES)
    for row, region in enumerate(region_names(reports.signal)):
        count, exposure = reports.counts[row, place], reports.exposure[row, place]
        expected = high = probability = np.nan
        if earlier[row] >= _FEWEST_BEFORE and not count < 0:
            rng = stream(seed, "alerts", region, signal, f"{date:%Y-%m-%d}")
            for size in sizes:
                drawn = usual.replicated((row, -1), exposure, reports.doubt[row, place], size, rng)
                probability, high = upper_tail(count, drawn, rule.false_alerts)
                if not probability < _NEAR * rule.false_alerts:
                    break
            expected = exposure * np.exp(usual.log_mean[row, -1])
        value = reports.signal.values[row, place] if rates.unit_of(reports.signal) else count
        in_unit = reports.in_own_unit(np.array([expected, high]), row)
        yield [region, signal, date, value, *in_unit, probability, count / (high + 1)]


def _is_alert(probabilities: pd.Series, rule: Rule) -> pd.Series:
    """Which of a date's series alert: those rare alone, and by Benjamini and Hochberg's rule."""
    known = probabilities.dropna()
    adjusted = stats.false_discovery_control(known) if known.size else known
    passes = (known <= rule.false_alerts) & (adjusted <= rule.false_share)
    return passes.reindex(probabilities.index, fill_value=False)


def _notices(table: pd.DataFrame, counts: xr.Dataset) -> list[str]:
    dates, unit, said = counts.indexes["date"], period_of(counts).unit, []
    if (table["date"].min() - dates[0]).days < _SEASONAL_DAYS:
        said.append(
            f"Under two years of counts come before the first {unit} that is judged, so the "
            "seasons are hardly known. A rise that is usual for the season may raise an alert."
        )
    reasons = {
        "no count": table["value"].isna(),
        "a negative correction": table["value"] < 0,
        f"fewer than {_FEWEST_BEFORE} counts before": (table["value"] >= 0) & table["high"].isna(),
    }
    for reason, rows in reasons.items():
        if rows.any():
            said.append(
                f"Not judged, with {reason}: {counted(int(rows.sum()), unit)} in "
                f"{listing(table['region'][rows].unique(), 6)}."
            )
    return said


def judge(counts: xr.Dataset, rule: Rule, seed: int) -> Alerts:
    """The last periods of every signal: the latest date first, and then the most unusual."""
    dates, unit = counts.sizes["date"], period_of(counts).unit
    if rule.periods > dates - _FEWEST_BEFORE:
        raise InputError(
            f"To judge {counted(rule.periods, unit)} takes {_FEWEST_BEFORE} more before, and the "
            f"table has {dates} in all. Give a longer series, or fewer --periods."
        )
    reports = {str(name): Reports.of(signal) for name, signal in counts.items()}
    series = counts.sizes["region"] * len(reports)
    rows = [
        row
        for one in reports.values()
        for place in range(dates - rule.periods, dates)
        for row in _judged(one, place, rule, series, seed)
    ]
    table = pd.DataFrame(rows, columns=[*COLUMNS[:-1], "excess"])
    table["alert"] = table.groupby("date")["probability"].transform(_is_alert, rule).astype(bool)
    # Counts that are beyond all their replicates share a probability.
    table = table.sort_values(["date", "probability", "excess"], ascending=[False, True, False])
    table = Table(table[COLUMNS].reset_index(drop=True))
    return Alerts(table, rule, seed, reports, _notices(table, counts))
