"""The public function `alerts`, which flags unusually high counts."""

import warnings
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal, main_signals
from bayesepi.counts.datasets import open_source
from bayesepi.counts.options import COUNT_KINDS, ReadOptions
from bayesepi.counts.quality import without_forecasts
from bayesepi.counts.read import announce
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import DataWarning
from bayesepi.results.alerts import FALSE_ALERTS, FALSE_SHARE, Rule, judge
from bayesepi.seeds import settle_seed


def signals_to_judge(counts: xr.Dataset, signal: str | None) -> xr.Dataset:
    """Return the counts of the named signal, or else of every signal of new events."""
    names = [name for name in main_signals(counts) if counts[name].attrs["kind"] in COUNT_KINDS]
    if signal or not names:
        names = [choose_signal(counts, signal)]
    return with_weekly_reports(counts[names])


def alerts(
    counts: Any,
    *,
    periods: int = 1,
    signal: str | None = None,
    false_alerts: float = FALSE_ALERTS,
    false_share: float = FALSE_SHARE,
    seed: int | None = None,
) -> pd.DataFrame:
    """Whether each of the latest counts is unusually high, by the counts before it.

    Parameters
    ----------
    counts
        What `read_counts` takes or returns, with some years of history.
    periods
        How many of the latest days, weeks or months to judge.
    signal
        By default, every signal of new counts, rates or shares.
    false_alerts
        The probability, at most, that a usual count raises an alert.
    false_share
        With many regions, the share of a date's alerts that may be false, on average. It makes
        alerts rarer than `false_alerts` alone would, unless it is 1.
    seed
        The same seed gives the same numbers.

    Returns
    -------
    pandas.DataFrame
        The rows of `alerts.csv`. `probability` is that of a usual count's being at least the
        `value`, and `high` is the highest that is not rarer than `false_alerts`.

    Examples
    --------
    >>> list(be.alerts(counts, seed=1).columns)
    ['region', 'signal', 'date', 'value', 'expected', 'high', 'probability', 'alert']
    """
    rule = Rule(periods, false_alerts, false_share)
    counts, record = open_source(counts, ReadOptions(signal=signal))
    if record.facts:
        record.notices = without_forecasts(record.notices)
        announce(counts, record)
    result = judge(signals_to_judge(counts, signal), rule, settle_seed(seed))
    for notice in result.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return result.table
