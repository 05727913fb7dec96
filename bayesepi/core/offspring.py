"""R and k from the sizes of chains of transmission, and k from who infected whom."""

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.inference.grid import GridPosterior, grid_posterior
from bayesepi.probability.priors import Prior

R_PRIOR = Prior.around(1, 0.8)
K_PRIOR = Prior.around(0.5, 1.25)
# A sum of the smaller sizes' probabilities cannot tell a tail below this from zero.
_ROUNDING = 1e-13


def chain_size_log_pmf(size: Array, index_cases: Array | int, r: Array, k: Array) -> Array:
    """Log P(a chain that starts with n index cases ends with j cases in all).

    That is n / j times the probability that j cases have j − n offspring, which are negative
    binomial with mean j R and dispersion j k. All arguments broadcast.
    """
    offspring = stats.nbinom.logpmf(size - index_cases, size * k, k / (k + r))
    return np.asarray(np.log(index_cases / size) + offspring)


def _log_at_least(sizes: Array, index_cases: int, r: Array, k: Array) -> Array:
    """Log P(a chain reaches each size), over (cell, size). A chain that never ends reaches all."""
    smaller = np.arange(index_cases, sizes.max(initial=index_cases))
    ended = np.exp(chain_size_log_pmf(smaller, index_cases, r, k)).cumsum(axis=-1)
    ended = np.pad(ended, ((0, 0), (1, 0)))[:, np.maximum(sizes - index_cases, 0)]
    return np.asarray(np.log(np.maximum(1 - ended, _ROUNDING)))


def chain_posterior(
    sizes: Array, is_open: Array, index_cases: Array, smallest: int, priors: tuple[Prior, Prior]
) -> GridPosterior:
    """The posterior of R and k, from chains that are noticed only at the `smallest` size or more.

    A chain that is open will end at its size or above. The arrays are over (chain,).
    """

    def log_likelihood(r: Array, k: Array) -> Array:
        total = np.zeros(len(r))
        for seeds in np.unique(index_cases).tolist():
            own = index_cases == seeds
            ended, times = np.unique(sizes[own & ~is_open], return_counts=True)
            total += chain_size_log_pmf(ended, seeds, r, k) @ times
            total += _log_at_least(sizes[own & is_open], seeds, r, k).sum(axis=-1)
            total -= own.sum() * _log_at_least(np.array([smallest]), seeds, r, k)[:, 0]
        return total

    return grid_posterior(log_likelihood, priors)


def dispersion_posterior(offspring: Array, elapsed: Array) -> GridPosterior:
    """The posterior of a mean and of k, from each case's offspring so far, over (case,).

    offspring[i] ~ NegativeBinomial(mean × elapsed[i], k), where `elapsed` is the share of the
    serial interval's distribution that has passed. Offspring who are not traced lower the mean and
    leave k as it is, so that mean is no estimate of R.
    """
    (counts, shares), times = np.unique([offspring, elapsed], axis=1, return_counts=True)

    def log_likelihood(mean: Array, k: Array) -> Array:
        expected = mean * shares
        ways = special.gammaln(counts + k) - special.gammaln(k)
        logs = ways + counts * np.log(expected / (expected + k)) - k * np.log1p(expected / k)
        return np.asarray(logs @ times)

    return grid_posterior(log_likelihood, (R_PRIOR, K_PRIOR))
