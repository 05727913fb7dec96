"""Another table of the counts, to score a backtest against."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.counts.dataset import choose_signal, new_counts, period_of, region_names
from bayesepi.counts.datasets import open_source
from bayesepi.counts.history import History
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import DataWarning, InputError, listing

# A warning is given if the two tables' totals differ by this factor, as one may be misread.
_SUSPICIOUS_RATIO = 2


def read_truth(source: Any, history: History, signal: str) -> xr.Dataset:
    """Read the table of outcomes, which must share the counts' periods and names of regions.

    The overrides that were given for the counts may not suit it. So it is read with and without
    them, and the reading that lies nearer the counts is kept.
    """
    with_overrides = replace(
        history.options, as_of=None, as_of_column=None, until=None, incomplete=None
    )
    plain = ReadOptions(
        weekly=with_overrides.weekly,
        week_system=with_overrides.week_system,
        sum_regions=with_overrides.sum_regions,
    )
    readings, errors = [], []
    for options in dict.fromkeys([with_overrides, plain]):
        try:
            readings.append(_checked(open_source(source, options)[0], history, signal))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[-1]
    ratios = [_ratio_of_totals(reading, history.latest, signal) for reading in readings]
    nearest = int(np.abs(np.log(ratios)).argmin())
    if not 1 / _SUSPICIOUS_RATIO < ratios[nearest] < _SUSPICIOUS_RATIO:
        warnings.warn(
            f"Where both have {signal}, --truth has {ratios[nearest]:.2g} times as many as the "
            "counts. See how each is read with 'bayesepi inspect'.",
            DataWarning,
            stacklevel=3,
        )
    return readings[nearest]


def _ratio_of_totals(truth: xr.Dataset, counts: xr.Dataset, signal: str) -> float:
    """Return (truth's total + 1) / (counts' total + 1), of absolute new counts that both have."""
    in_truth, in_counts = xr.align(*(abs(new_counts(table)[signal]) for table in (truth, counts)))
    both = in_truth.notnull().values & in_counts.notnull().values
    return float((in_truth.values[both].sum() + 1) / (in_counts.values[both].sum() + 1))


def _checked(truth: xr.Dataset, history: History, signal: str) -> xr.Dataset:
    """Refuse a table of other periods or regions. A lone column `count` is taken as the signal."""
    if signal not in truth and len(truth.data_vars) == 1 and "count" in truth:
        truth = truth.rename(count=signal)
    choose_signal(truth, signal)
    offset = (truth.indexes["date"][-1] - history.latest.indexes["date"][-1]).days
    if period_of(truth) != history.period or history.period.periods_in(offset) % 1:
        raise InputError(
            "The periods of --truth are not those of the counts. Give both by the same weeks."
        )
    if not set(region_names(truth)) & set(region_names(history.latest)):
        raise InputError(
            f"--truth names {listing(region_names(truth), 3)}, but the counts name "
            f"{listing(region_names(history.latest), 3)}. Give both the same names."
        )
    return truth
