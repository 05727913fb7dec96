"""Convergence diagnostics: rank-normalised split R-hat and the bulk effective sample size (ESS).

They are those of Vehtari et al., "Rank-normalization, folding, and localization". ArviZ gives the
same numbers, as a test checks, but takes one scalar at a time and longer than the sampler.
"""

import math
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy import fft, special

from bayesepi.arrays import Array

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
_VALUES_AT_ONCE = 2**20


@lru_cache(maxsize=4)
def _normal_scores(count: int) -> Array:
    """Blom's Normal scores Φ⁻¹((r − 3/8) / (count + 1/4)), for ranks r = 1, 1.5, …, count."""
    return np.asarray(special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)))


def _rank_normalised(chains: Array) -> Array:
    """Replace draws over (quantity, chain, draw) by Normal scores. Ties share their mean rank."""
    flat = chains.reshape(len(chains), -1)
    count = flat.shape[1]
    order = flat.argsort()
    places = np.arange(count)
    # Each sorted value lies in a run of ties from `first` to `last`. Their sum indexes its rank.
    rises = np.diff(np.take_along_axis(flat, order, 1), prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), 1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, count)[:, ::-1], 1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, _normal_scores(count)[first + last], 1)
    return scores.reshape(chains.shape)


def _r_hat(chains: Array) -> Array:
    """R-hat = √(B / W + 1 − 1/n) of each quantity, from n draws over (quantity, chain, draw).

    B is the variance of the chains' means, and W the mean variance within a chain.
    """
    between = chains.mean(2).var(1, ddof=1)
    within = chains.var(2, ddof=1).mean(1)
    return np.asarray(np.sqrt(between / within + 1 - 1 / chains.shape[2]))


def _ess(chains: Array) -> Array:
    """Effective sample size of each quantity, from draws over (quantity, chain, draw).

    ESS = all draws / τ, with τ = 1 + 2 Σ ρ[lag]. The sum of autocorrelations is truncated by
    Geyer's initial monotone sequence of the sums of neighbouring pairs.
    """
    draws = chains.shape[2]
    count = chains[0].size
    means = chains.mean(2, keepdims=True)
    # Autocovariances by FFT, padded so that the lags do not wrap round.
    length = fft.next_fast_len(2 * draws)
    power = np.abs(fft.rfft(chains - means, length)) ** 2
    autocovariance = fft.irfft(power.mean(1), length)[:, :draws] / draws
    within = autocovariance[:, :1] * draws / (draws - 1)
    autocorrelation = 1 - (within - autocovariance) / (autocovariance[:, :1] + means.var(1, ddof=1))
    autocorrelation[:, 0] = 1
    even = autocorrelation[:, : draws - 2 : 2]
    pairs = even + autocorrelation[:, 1 : draws - 1 : 2]
    # The sum ends at the first pair that is not positive, of which only the even lag counts.
    kept = np.logical_and.accumulate(pairs[:, :-1] > 0, 1)
    end = np.arange(len(pairs)), kept.sum(1)
    last = np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    autocorrelation_time = 2 * (np.minimum.accumulate(pairs[:, :-1], 1) * kept).sum(1) - 1 + last
    return np.asarray(count / np.maximum(autocorrelation_time, 1 / np.log10(count)))


def _diagnostics(draws: Array) -> Array:
    """R-hat and bulk ESS over (2, quantity), from draws over (quantity, chain, draw).

    Chains are split in half. R-hat is the larger of those of the draws and of the folded draws.
    """
    half = draws.shape[2] // 2
    # False for a quantity that is constant or has a NaN.
    varies = np.ptp(draws, (1, 2)) > 0
    split = np.concatenate([draws[varies, :, :half], draws[varies, :, -half:]], axis=1)
    diagnostics = np.full((2, len(draws)), np.nan)
    if varies.any():
        bulk = _rank_normalised(split)
        folded = _rank_normalised(np.abs(split - np.median(split, (1, 2), keepdims=True)))
        diagnostics[:, varies] = np.fmax(_r_hat(bulk), _r_hat(folded)), _ess(bulk)
    return diagnostics


def _in_blocks(posterior: xr.Dataset) -> list[Array]:
    """Every entry of every variable, in blocks over (quantity, chain, draw)."""
    shape = (-1, posterior.sizes["chain"], posterior.sizes["draw"])
    each = (posterior.variables[name].transpose(..., "chain", "draw") for name in posterior)
    draws = np.concatenate([values.values.reshape(shape) for values in each], dtype=float)
    return np.array_split(draws, min(math.ceil(draws.size / _VALUES_AT_ONCE), len(draws)))


def _of_scalars(posterior: xr.Dataset) -> Array:
    """R-hat and ESS of every entry of every variable, over (2, entry)."""
    with np.errstate(all="ignore"):
        return np.hstack([_diagnostics(block) for block in _in_blocks(posterior)])


def relative_efficiency(posterior: xr.Dataset) -> float:
    """ESS of the mean divided by the number of draws, averaged over entries, as in ArviZ's LOO.

    An entry that never moves counts as 1. One NaN draw makes the whole NaN.
    """
    ratios = []
    for block in _in_blocks(posterior):
        if np.isnan(block).any():
            return np.nan
        half = block.shape[2] // 2
        split = np.concatenate([block[..., :half], block[..., -half:]], axis=1)
        moves = np.ptp(split, (1, 2)) >= np.finfo(float).resolution
        sizes = np.full(len(split), float(split[0].size))
        if moves.any():
            with np.errstate(all="ignore"):
                sizes[moves] = _ess(split[moves])
        ratios.append(sizes / block[0].size)
    return float(np.concatenate(ratios).mean())


def r_hat_and_ess(posterior: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the rank-normalised R-hat and the bulk ESS of each variable.

    Both are NaN for an entry that is constant or has a NaN draw.
    """
    template = posterior.isel(chain=0, draw=0, drop=True).drop_attrs()
    ends = np.cumsum([values.size for values in template.values()])

    def labelled(flat: Array) -> xr.Dataset:
        parts = zip(template.items(), np.split(flat, ends[:-1]), strict=True)
        return template.copy(
            data={name: part.reshape(variable.shape) for (name, variable), part in parts}
        )

    r_hat, ess = map(labelled, _of_scalars(posterior))
    return r_hat, ess


def worst_r_hat_and_ess(posterior: xr.Dataset) -> tuple[float, float]:
    """The highest R-hat and lowest bulk ESS. A stuck parameter counts as the worst possible."""
    r_hat, ess = _of_scalars(posterior)
    return float(np.where(np.isnan(r_hat), np.inf, r_hat).max()), float(np.nan_to_num(ess).min())


def converged(r_hat: float, ess: float, divergences: int) -> bool:
    """Whether diagnostics meet the standard for every fit: R-hat, bulk ESS and no divergences."""
    return r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS and divergences == 0
