"""Alerts: whether each recent count is unusually high, given the counts before it.

The regression of `usual.py` is fitted to the earlier counts, and the count is compared with draws
from its predictive distribution ("replicates"). An alert needs a small upper-tail p-value, which
must also pass the Benjamini–Hochberg procedure across all series of that date.
"""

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
# Ten years of earlier counts are fitted at most.
_HISTORY_DAYS = 3660
_FEWEST_BEFORE = 8
# With under two years of history, the seasons are hardly known.
_SEASONAL_DAYS = 730
# A first pass draws enough replicates for this many to fall in the tail that raises an alert.
_IN_TAIL = 40
# A p-value under `_NEAR` times the alert level is estimated again, with this many in the tail.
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
    """One signal as counts, ready for the regression.

    Attributes
    ----------
    signal
        The signal as it was given.
    counts
        New counts. A rate or a share is held as the counts that it stands for: `sizes` times its
        odds. Shape (region, date).
    exposure, exposure_log_sd
        The share of each count that is reported so far times its length in periods, and the sd of
        that product's log. Shape (region, date).
    sizes
        The factor from a rate or a share to counts, or else 1. Shape (region,).
    """

    signal: xr.DataArray
    counts: Array
    exposure: Array
    exposure_log_sd: Array
    sizes: Array

    @classmethod
    def of(cls, signal: xr.DataArray) -> "Reports":
        """Convert a signal. Backlogs are left in, since they cannot be told from outbreaks."""
        if (kind := signal.attrs["kind"]) not in COUNT_KINDS:
            raise InputError(
                f"{signal.name} is a {kind}, but alerts are of new counts, rates and shares. "
                "Choose another with --signal."
            )
        sizes = dict.fromkeys(region_names(signal), 1.0)
        as_counts = signal
        if rates.unit_of(signal):
            sizes = rates.sizes_of(signal)
            as_counts = rates.as_counts(signal.to_dataset(), sizes)[signal.name]
        counts = np.full(signal.shape, np.nan)
        exposure = np.ones(signal.shape)
        exposure_log_sd = np.zeros(signal.shape)
        # A series spreads a correction over earlier counts, which would change what is judged.
        new = new_counts(as_counts.to_dataset())[signal.name].values
        for row, series in enumerate(series_of(as_counts)):
            at = row, signal.indexes["date"].get_indexer(series.dates(series.end))
            share, *log_sds = series.lateness
            days = series.period.mean_days * series.periods
            if not rates.unit_of(signal):
                days = series.end - series.start + 1
            counts[at] = np.round(new[at])
            exposure_log_sd[at] = np.hypot(*log_sds)
            exposure[at] = np.maximum(share, 1e-6) * days / series.period.mean_days
        return cls(signal, counts, exposure, exposure_log_sd, np.array(list(sizes.values())))

    def of_region(self, row: int) -> "Reports":
        """Return the reports of the region at index `row` alone."""
        arrays = self.counts, self.exposure, self.exposure_log_sd, self.sizes
        return Reports(self.signal[[row]], *(part[[row]] for part in arrays))

    def in_own_unit(self, counts: Any, row: int) -> Any:
        """Convert counts of the region at index `row` back to the signal's unit."""
        odds = counts / self.sizes[row]
        return odds / (1 + odds / rates.ceiling_of(self.signal))

    def usual_before(self, place: int) -> tuple[Usual, slice]:
        """Fit the usual counts to those before the date at index `place`.

        Returns the posterior, and the slice of dates that it covers, which ends with that date.
        """
        dates = self.signal.indexes["date"]
        first = int(dates.searchsorted(dates[place] - pd.Timedelta(days=_HISTORY_DAYS)))
        window = slice(first, place + 1)
        before = self.counts[:, window].copy()
        before[:, -1] = np.nan
        before[before < 0] = np.nan
        design = design_for(dates[window], period_of(self.signal))
        return usual_of(before, self.exposure[:, window], design), window


class Alerts(NamedTuple):
    """The `table` of `alerts.csv`, with the rule, seed, reports by signal and notices behind it."""

    table: pd.DataFrame
    rule: Rule
    seed: int
    reports: dict[str, Reports]
    notices: list[str]


def _rows_of_date(
    reports: Reports, date_index: int, rule: Rule, series_count: int, seed: int
) -> Iterator[list[Any]]:
    """Yield each region's row for one date, with count / (high + 1) in place of `alert`.

    `series_count` is the number of series that are tested together. The more there are, the smaller
    the p-values that must be resolved, and so the more replicates are drawn.
    """
    usual, window = reports.usual_before(date_index)
    date = reports.signal.indexes["date"][date_index]
    signal = str(reports.signal.name)
    counts_before = np.isfinite(reports.counts[:, window][:, :-1]).sum(axis=1)
    smallest_tail = min(
        rule.false_alerts / _IN_TAIL_IF_NEAR, rule.false_share / series_count / _IN_TAIL
    )
    replicate_counts = (
        math.ceil(_IN_TAIL / rule.false_alerts),
        min(round(1 / smallest_tail), _MOST_REPLICATES),
    )
    for row, region in enumerate(region_names(reports.signal)):
        count = reports.counts[row, date_index]
        exposure = reports.exposure[row, date_index]
        expected = high = probability = np.nan
        if counts_before[row] >= _FEWEST_BEFORE and not count < 0:
            rng = stream(seed, "alerts", region, signal, f"{date:%Y-%m-%d}")
            for size in replicate_counts:
                replicated = usual.replicated(
                    (row, -1), exposure, reports.exposure_log_sd[row, date_index], size, rng
                )
                probability, high = upper_tail(count, replicated, rule.false_alerts)
                if not probability < _NEAR * rule.false_alerts:
                    break
            expected = exposure * np.exp(usual.log_mean[row, -1])
        value = reports.signal.values[row, date_index] if rates.unit_of(reports.signal) else count
        in_unit = reports.in_own_unit(np.array([expected, high]), row)
        yield [region, signal, date, value, *in_unit, probability, count / (high + 1)]


def _is_alert(probabilities: pd.Series, rule: Rule) -> pd.Series:
    """Return which of one date's p-values raise an alert.

    A p-value must be at most `false_alerts`, and its Benjamini–Hochberg adjustment at most
    `false_share`.
    """
    known = probabilities.dropna()
    adjusted = stats.false_discovery_control(known) if known.size else known
    passes = (known <= rule.false_alerts) & (adjusted <= rule.false_share)
    return passes.reindex(probabilities.index, fill_value=False)


def _notices(table: pd.DataFrame, counts: xr.Dataset) -> list[str]:
    """Return notices of a short history, and of counts that could not be judged."""
    dates = counts.indexes["date"]
    unit = period_of(counts).unit
    notices = []
    if (table["date"].min() - dates[0]).days < _SEASONAL_DAYS:
        notices.append(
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
            notices.append(
                f"Not judged, with {reason}: {counted(int(rows.sum()), unit)} in "
                f"{listing(table['region'][rows].unique(), 6)}."
            )
    return notices


def judge(counts: xr.Dataset, rule: Rule, seed: int) -> Alerts:
    """Test the last periods of every signal. Rows are sorted by latest date, then by p-value."""
    date_count = counts.sizes["date"]
    unit = period_of(counts).unit
    if rule.periods > date_count - _FEWEST_BEFORE:
        raise InputError(
            f"To judge {counted(rule.periods, unit)} takes {_FEWEST_BEFORE} more before, and the "
            f"table has {date_count} in all. Give a longer series, or fewer --periods."
        )
    reports = {str(name): Reports.of(signal) for name, signal in counts.items()}
    series_count = counts.sizes["region"] * len(reports)
    rows = [
        row
        for signal_reports in reports.values()
        for date_index in range(date_count - rule.periods, date_count)
        for row in _rows_of_date(signal_reports, date_index, rule, series_count, seed)
    ]
    table = pd.DataFrame(rows, columns=[*COLUMNS[:-1], "excess"])
    table["alert"] = table.groupby("date")["probability"].transform(_is_alert, rule).astype(bool)
    # Counts above all their replicates share a p-value, so `excess` breaks the tie.
    table = table.sort_values(["date", "probability", "excess"], ascending=[False, True, False])
    table = Table(table[COLUMNS].reset_index(drop=True))
    return Alerts(table, rule, seed, reports, _notices(table, counts))
