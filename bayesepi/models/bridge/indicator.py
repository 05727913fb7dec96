"""An indicator of any kind in the steps of the counts, with changes of its definition undone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import choose_signal, period_of, signal_array
from bayesepi.counts.irregular import steadied
from bayesepi.counts.outside import on_all_dates
from bayesepi.counts.periods import Period
from bayesepi.counts.rates import counts_people
from bayesepi.counts.reshape import in_periods
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError
from bayesepi.models.autoregression.panel import Panel

# A break is a jump of so many robust standard deviations, and of at least these factors: beside
# the counts' own growth, and where that is unknown, beside the indicator's last.
_BREAK_SDS = 6
_LEAST_BREAK = 1.5
_LEAST_BREAK_ALONE = 2.0
# In any case it leaves the indicator's own trend by so many, which the start of a wave does not.
_OFF_TREND_SDS = 4
# This share of the regions make at least half of it.
_AGREEING = 0.75
# Below this many counts, chance alone makes such jumps.
_FEWEST_COUNTS = 50
_FEWEST_IN_A_REGION = 10


def with_indicators(
    counts: xr.Dataset, signal: str | None, names: Sequence[str]
) -> tuple[str, ...]:
    """The table's names for the main signal, and then for its indicators."""
    named = [choose_signal(counts, name) for name in names]
    main = choose_signal(counts if signal else counts.drop_vars(named) or counts, signal)
    if main in named:
        raise InputError(f"{main} cannot lead itself. Take it out of --indicators.")
    return main, *dict.fromkeys(named)


def in_steps(signal: xr.DataArray, step: Period, ends: pd.DatetimeIndex) -> Array:
    """The indicator over (region, step), for steps with these last dates. NaN is unknown."""
    whole = on_all_dates(signal)
    if not counts_people(whole):
        if (whole < 0).any():
            raise InputError(f"{signal.name} has negative figures, so it cannot be an indicator.")
        return np.asarray(in_periods(whole, step, ends).values)
    whole = with_weekly_reports(whole.to_dataset())[signal.name]
    period, dates = period_of(whole), whole.indexes["date"]
    later = int(period.counted((ends[-1] - dates[-1]).days))
    dates = period.ends(dates[0], np.arange(dates.size + later)).as_unit("ns")
    return Panel(whole.reindex(date=dates), step, ends.size, seasonal=False).counts


def _pooled_growth(counts: Array, known: Array, fewest: float = _FEWEST_COUNTS) -> Array:
    """log(Σ x[t] / Σ x[t−1]) over the regions that are `known` at both. NaN below `fewest`."""
    both = known[:, 1:] & known[:, :-1]
    after, before = (np.sum(x, axis=0, where=both) for x in (counts[:, 1:], counts[:, :-1]))
    is_enough = np.maximum(before, after) >= fewest
    return np.where(is_enough, np.log((after + 1) / (before + 1)), np.nan)


def _bound(surprises: Array, least: float, sds: float = _BREAK_SDS) -> float:
    surprises = surprises[~np.isnan(surprises)]
    sd = 1.48 * np.median(np.abs(surprises)) if surprises.size else np.inf
    return float(max(sds * sd, np.log(least)))


def _is_shared(figures: Array, expected: float, jump: float) -> bool:
    """Whether most regions made half of a log jump, from their figures over (region, 2)."""
    figures = np.maximum(figures[~np.isnan(figures).any(axis=1)], 0)
    sizes = figures.max(axis=1)
    before, after = figures[sizes >= min(_FEWEST_IN_A_REGION, np.median(sizes))].T + 0.5
    return bool(np.mean((np.log(after / before) - expected) / jump > 0.5) >= _AGREEING)


def breaks(indicator: Array, counts: Array) -> dict[int, float]:
    """By step, the factor by which the indicator jumped in most regions while the counts did not.

    Both are over (region, step), and in the unit of the counts.
    """
    known = ~np.isnan(indicator)
    growth = _pooled_growth(indicator, known)
    of_counts = _pooled_growth(counts, known & ~np.isnan(counts))
    beside_counts = _bound(growth - of_counts, _LEAST_BREAK)
    alone = _bound(np.diff(growth), _LEAST_BREAK_ALONE)
    off_trend = _bound(np.diff(growth), _LEAST_BREAK, _OFF_TREND_SDS)
    trends = pd.Series(_pooled_growth(indicator, known, 1)).ffill().shift(1).fillna(0).to_numpy()
    found, expected = {}, 0.0
    for at in np.flatnonzero(~np.isnan(growth)):
        # The step of a break says nothing of the trend.
        trend = expected if at in found else trends[at]
        is_alone = np.isnan(of_counts[at])
        expected = trend if is_alone else of_counts[at]
        jump = growth[at] - expected
        # An indicator that kept near its trend has no break, whatever the counts did.
        is_own = abs(growth[at] - trend) >= max(abs(expected - trend), off_trend)
        is_large = abs(jump) > (alone if is_alone else beside_counts)
        if is_large and is_own and _is_shared(indicator[:, at : at + 2], expected, jump):
            found[int(at) + 1] = float(np.exp(jump))
    return found


def spikes(indicator: Array, step: Period, ends: pd.DatetimeIndex) -> Array:
    """A mask of the figures that would be set aside as irregular if they were counts."""
    rows = list(map(str, range(len(indicator))))
    reported, steady = steadied(signal_array(indicator, rows, ends, "new", step))
    return np.asarray(np.abs(reported - steady) > 0)


def spliced(indicator: Array, jumps: dict[int, float]) -> Array:
    """The indicator with its figures before each break scaled to those after it."""
    factors = np.ones(indicator.shape[1])
    for step, factor in jumps.items():
        factors[:step] *= factor
    return np.asarray(indicator * factors)
