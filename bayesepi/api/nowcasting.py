"""The public function `nowcast`, which estimates counts that are not yet fully reported."""

from typing import Any

import xarray as xr

from bayesepi.api.modelling import fit
from bayesepi.counts.dataset import choose_signal, period_of
from bayesepi.counts.datasets import open_source
from bayesepi.counts.late.versions import reach
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.read import announce
from bayesepi.inference.sampling import LAPLACE
from bayesepi.models.registry import model_of
from bayesepi.results.fit import Fit
from bayesepi.results.nowcast import late_signals
from bayesepi.seeds import settle_seed

# The periods before the longest delay, from which the trend and its noise are learnt.
_SETTLED_PERIODS = 14


def trend_fits(counts: xr.Dataset, seed: int | None, draws: int | None) -> list[Fit]:
    """Fit the renewal model, by the Laplace approximation, to each signal that comes late.

    The model smooths the recent counts, and so gives the trend that a nowcast needs.
    """
    period = period_of(counts)
    seed = settle_seed(seed)
    model = model_of("renewal", engine=LAPLACE, days=(reach(period)[1] + _SETTLED_PERIODS) * period)
    late = late_signals(counts, required=True)
    return [
        fit(counts[[name]], model.chosen(counts, name), seed=seed, draws=draws) for name in late
    ]


def nowcast(
    counts: Any, *, signal: str | None = None, seed: int | None = None, draws: int | None = None
) -> xr.Dataset:
    """What the latest counts will be once their late reports are in.

    Parameters
    ----------
    counts
        A versioned table, a reporting triangle or a line list with report dates, or what
        `read_counts` makes of one. For any other table, give `read_counts` its `late_by`.
    signal
        By default, every signal that comes late.
    seed, draws
        As for `fit`.

    Returns
    -------
    xarray.Dataset
        New counts over (chain, draw, region, date), a variable a signal. The delay's posterior is
        in coordinates: for `cases`, `cases_share_reported` by date and `cases_mean_delay` in days.

    Examples
    --------
    >>> be.nowcast(be.read_counts(counts, late_by=(3, 2)), seed=1)["cases"].dims
    ('chain', 'draw', 'region', 'date')
    """
    counts, record = open_source(counts, ReadOptions(signal=signal))
    if record.facts:
        announce(counts, record)
    counts = counts[[choose_signal(counts, signal)]] if signal else counts
    nowcasts = [trend_fit.nowcast() for trend_fit in trend_fits(counts, seed, draws)]
    return xr.merge(nowcasts, join="outer", compat="no_conflicts", combine_attrs="drop_conflicts")
