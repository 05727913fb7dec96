"""The public functions for individual cases: `fit_delay` and `fit_chain_sizes`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.offspring import K_PRIOR, R_PRIOR, chain_posterior
from bayesepi.core.settings import checked_priors, whole_number
from bayesepi.counts.line_lists import DelayColumns
from bayesepi.counts.options import ReadArguments, ReadOptions
from bayesepi.errors import DataWarning, FitWarning, InputError
from bayesepi.inference.sampling import Sampling
from bayesepi.probability.priors import Prior
from bayesepi.results import delay_fit
from bayesepi.seeds import settle_seed, stream

# A cap on the size at which an open chain is censored, as it needs the pmf of all smaller sizes.
_LARGEST_OPEN = 2000
# A posterior that keeps this share of its prior's spread has learnt little.
_PRIOR_SPREAD_KEPT = 0.75


def fit_delay(
    line_list: Any,
    start: str | Sequence[str],
    end: str | None = None,
    *,
    infector: str | None = None,
    case: str | None = None,
    family: str | None = None,
    truncated: bool = True,
    seed: int | None = None,
    draws: int = Sampling.draws,
    chains: int = Sampling.chains,
    **options: Unpack[ReadArguments],
) -> xr.Dataset:
    """The distribution of the days between two dates of a line list, or the serial interval.

    It allows for dates that are whole days, and for right truncation: of the latest cases, only
    those with short delays have a second date yet. Give the result to a model as any delay.

    Parameters
    ----------
    line_list
        A file or a table in memory, with a row for each case.
    start, end
        The columns of the two dates. For an incubation period, `start` is two columns: the first
        and the last day of exposure.
    infector, case
        The column that names each case's infector, and the one that has those names. The delay is
        then from the infector's `start` to the case's.
    family
        "gamma", "log-normal" or "weibull". By default each has a share of the draws, which is its
        posterior probability.
    truncated
        False if every case was followed until its second date, however late.
    seed, draws, chains
        As for `fit`. The draws are independent.
    **options
        Those of `read_counts` that say how a file is written, such as `date_order` and `sheet`.
        `where` chooses rows. `as_of` is the date to which the list is complete, which is by default
        its last.

    Returns
    -------
    xarray.Dataset
        Over (chain, draw): the `mean`, `sd`, `median` and `quantile_95`, in days. Its attributes
        have the number of `pairs`, their `naive_mean`, and `probability_gamma` and the like.

    Examples
    --------
    >>> onsets = pd.date_range("2024-03-01", periods=30)
    >>> reports = onsets + pd.to_timedelta([2, 3, 7] * 10, "D")
    >>> cases = pd.DataFrame({"onset": onsets, "report": reports})
    >>> round(float(be.fit_delay(cases, "onset", "report", seed=1)["mean"].median()))
    4
    """
    asked = DelayColumns(
        (start,) if isinstance(start, str) else tuple(start), end, infector, case, truncated
    )
    sampling = Sampling(draws=draws, chains=chains)
    result = delay_fit.fitted(line_list, asked, ReadOptions(**options), family, seed, sampling)
    for notice in result.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    for caution in result.cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    return result.posterior


def _whole_numbers(name: str, given: Any, size: int | None = None, least: int = 1) -> Array:
    """Validate whole numbers of at least `least`, and broadcast them to one for each chain.

    `size` is the number of chains of cases, if that is known.
    """
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float).squeeze())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, one for each chain.") from None
    if values.ndim != 1 or not values.size or (size and values.size not in (1, size)):
        chains = f"each of the {size} chains" if size else "each chain"
        raise InputError(f"{name} must have one value for {chains}, but has shape {values.shape}.")
    if (faulty := ~((values >= least) & (values <= 1e9) & (values == np.round(values)))).any():
        at = int(np.argmax(faulty))
        raise InputError(
            f"{name} holds {values[at]:g} at position {at}, but must be whole numbers from {least}."
        )
    return np.broadcast_to(values.astype(np.int64), size or values.size)


def fit_chain_sizes(
    sizes: Any,
    *,
    ongoing: Any = False,
    smallest: int = 1,
    index_cases: Any = 1,
    priors: Mapping[str, Any] | None = None,
    seed: int | None = None,
    draws: int = Sampling.draws,
    chains: int = Sampling.chains,
) -> xr.Dataset:
    """R and the dispersion k of negative binomial offspring, from the sizes of chains of cases.

    Parameters
    ----------
    sizes
        The cases in each chain or cluster, with its index case.
    ongoing
        For each, whether it is still open, so that it will end at that size or above.
    smallest
        The smallest chain that is noticed, such as 2 if lone cases are not recorded.
    index_cases
        The cases that started each chain.
    priors
        A `Prior` or a 95% range for `R` or `k`.
    seed, draws, chains
        As for `fit`. The draws are independent.

    Returns
    -------
    xarray.Dataset
        `R` and `k` over (chain, draw). The smaller k is, the more is owed to superspreaders.

    Examples
    --------
    >>> found = be.fit_chain_sizes([1] * 60 + [2] * 12 + [3, 3, 4, 5, 9, 14], seed=1)
    >>> round(float(found["R"].median()), 1)
    0.4
    """
    # This validates `draws` and `chains`.
    Sampling(draws=draws, chains=chains)
    whole_number("smallest", smallest, 1, _LARGEST_OPEN)
    sizes = _whole_numbers("sizes", sizes)
    is_open = _whole_numbers("ongoing", ongoing, sizes.size, least=0) > 0
    index_cases = _whole_numbers("index_cases", index_cases, sizes.size)
    if (too_small := sizes < np.maximum(smallest, index_cases)).any():
        raise InputError(
            f"A chain of {sizes[too_small][0]} is below the smallest size, or has fewer cases than "
            "index cases. Check smallest and index_cases, or leave such chains out."
        )
    defaults = {"R": R_PRIOR, "k": K_PRIOR}
    settings = {**defaults, **checked_priors(priors or {}, defaults, "chain sizes")}
    r_prior, k_prior = settings["R"], settings["k"]
    if not (isinstance(r_prior, Prior) and isinstance(k_prior, Prior)):
        raise InputError("R and k are both estimated, so give a range or a Prior, and no number.")
    # A chain that has come this far will hardly ever end.
    censored = np.where(is_open, np.minimum(sizes, index_cases + _LARGEST_OPEN), sizes)
    grid = chain_posterior(censored, is_open, index_cases, smallest, (r_prior, k_prior))
    seed = settle_seed(seed)
    drawn = dict(zip(settings, grid.draws(chains * draws, stream(seed, "chains")), strict=True))
    for name, prior in (("R", r_prior), ("k", k_prior)):
        if prior.score(drawn[name]).std() > _PRIOR_SPREAD_KEPT:
            text = f"These chains say little about {name}, which stays close to its prior."
            warnings.warn(text, FitWarning, stacklevel=2)
    return delay_fit.as_dataset(drawn, chains).assign_attrs(seed=seed)
