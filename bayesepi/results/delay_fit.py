"""The posterior of a delay distribution from a line list, with the reasons not to trust it.

The likelihood, which allows for interval censoring and right truncation, is in `core/intervals.py`.
"""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import intervals
from bayesepi.core.phrases import LEVELS
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.line_lists import DelayColumns, read_pairs
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.tracing import Pairs
from bayesepi.errors import about, check_known
from bayesepi.inference.sampling import Sampling
from bayesepi.seeds import settle_seed, stream

_FEW_PAIRS = 15
# If allowing for truncation lengthens the mean by this factor, it rests on the assumed family.
_FAR_EXTRAPOLATED = 1.5


class DelayFit(NamedTuple):
    """A fitted delay distribution, and the data that it was fitted to.

    Attributes
    ----------
    asked, pairs
        The columns of the line list that define the delay, and the delays observed in them.
    draws
        The posterior draws of the distribution.
    posterior
        The Dataset that `fit_delay` returns.
    notices, cautions
        Warnings about the data, and about the fit.
    """

    asked: DelayColumns
    pairs: Pairs
    draws: intervals.DelayDraws
    posterior: xr.Dataset
    notices: list[str]
    cautions: list[str]

    def table(self) -> pd.DataFrame:
        """The rows of `delay.csv`: each quantity's median and 95% interval, in days."""
        rows = {
            name: quantiles(flat_draws(draws), LEVELS) for name, draws in self.posterior.items()
        }
        return pd.DataFrame(rows, ["median", "low", "high"]).T.rename_axis("quantity")


def as_dataset(draws: Mapping[str, Array], chains: int) -> xr.Dataset:
    """Reshape flat arrays of independent draws into a Dataset over (chain, draw)."""
    dataset = xr.Dataset({k: (("chain", "draw"), v.reshape(chains, -1)) for k, v in draws.items()})
    return dataset.assign_coords({dim: range(size) for dim, size in dataset.sizes.items()})


def fitted(
    source: object,
    asked: DelayColumns,
    options: ReadOptions,
    family: str | None,
    seed: int | None,
    sampling: Sampling,
) -> DelayFit:
    """Read the pairs of dates, and fit one family of distributions, or all if `family` is None."""
    families = list(intervals.FAMILIES) if family is None else [family]
    check_known("family", families, intervals.FAMILIES)
    with about(source if isinstance(source, str | os.PathLike) else "The line list"):
        pairs, as_of, notices = read_pairs(source, asked, options)
    seed = settle_seed(seed)
    draw_count = sampling.chains * sampling.draws
    draws = intervals.posterior(pairs, families, draw_count, stream(seed, "delay"))
    quantities = {
        "mean": draws.mean,
        "sd": draws.sd,
        "median": intervals.quantile(draws, 0.5),
        "quantile_95": intervals.quantile(draws, 0.95),
    }
    # The mean delay with no allowance for truncation, from the middle of the first event's window.
    naive_mean = float(np.mean(pairs.delay - (pairs.window - 1) / 2))
    posterior = as_dataset(quantities, sampling.chains).assign_attrs(
        {f"probability_{name.replace('-', '_')}": p for name, p in draws.probabilities.items()},
        delay=asked.title,
        pairs=pairs.delay.size,
        naive_mean=naive_mean,
        as_of=as_of,
        seed=seed,
    )
    return DelayFit(asked, pairs, draws, posterior, notices, _cautions(pairs, draws, naive_mean))


def _cautions(pairs: Pairs, draws: intervals.DelayDraws, naive_mean: float) -> list[str]:
    """Return warnings of too few pairs, and of a mean far above that of the observed delays."""
    cautions = []
    if pairs.delay.size < _FEW_PAIRS:
        cautions.append(
            f"With {pairs.delay.size} pairs of dates, the spread and the upper tail lean on the "
            "priors. Compare them with published figures."
        )
    if np.median(draws.mean) > _FAR_EXTRAPOLATED * max(naive_mean, 1):
        cautions.append(
            f"The delays seen so far average {naive_mean:.1f} days, and most of the estimate's "
            "excess over that rests on the distribution's shape. If the list is complete to a "
            "later date than its last, give --as-of. Otherwise fit again as cases are followed for "
            "longer."
        )
    return cautions
