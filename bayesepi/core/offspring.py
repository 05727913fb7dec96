"""Estimate the offspring distribution of a branching process, on a grid.

Each case infects a negative binomial number of others, with mean R and dispersion k. R and k are
estimated from the sizes of chains of transmission, or k alone from who infected whom.
"""

import numpy as np
from scipy import special, stats

from bayesepi.arrays import Array
from bayesepi.inference.grid import GridPosterior, grid_posterior
from bayesepi.probability.priors import Prior

# Log-normal priors, each given by its median and the sd of its log.
R_PRIOR = Prior.around(1, 0.8)
K_PRIOR = Prior.around(0.5, 1.25)
# A tail probability is found as 1 − cdf, which rounding cannot tell from zero below this.
_SMALLEST_TAIL = 1e-13


def chain_size_log_pmf(size: Array, index_cases: Array | int, r: Array, k: Array) -> Array:
    """Return log P(a chain that starts with n `index_cases` ends with `size` j in all).

    The probability is n / j times that of j cases having j − n offspring, which are negative
    binomial with mean j R and dispersion j k. All arguments broadcast.
    """
    offspring = stats.nbinom.logpmf(size - index_cases, size * k, k / (k + r))
    return np.asarray(np.log(index_cases / size) + offspring)


def _log_at_least(sizes: Array, index_cases: int, r: Array, k: Array) -> Array:
    """Return log P(a chain reaches each size), shape (grid cell, size), for r and k of (cell, 1).

    A chain that never ends reaches every size.
    """
    smaller = np.arange(index_cases, sizes.max(initial=index_cases))
    cdf = np.exp(chain_size_log_pmf(smaller, index_cases, r, k)).cumsum(axis=-1)
    cdf = np.pad(cdf, ((0, 0), (1, 0)))[:, np.maximum(sizes - index_cases, 0)]
    return np.asarray(np.log(np.maximum(1 - cdf, _SMALLEST_TAIL)))


def chain_posterior(
    sizes: Array, is_open: Array, index_cases: Array, smallest: int, priors: tuple[Prior, Prior]
) -> GridPosterior:
    """Return the posterior of R and k, from chains that are noticed only from size `smallest`.

    A chain that `is_open` is still going, so its size is right-censored. Each size includes the
    chain's `index_cases`. The arrays have shape (chain,), and `priors` are those of R and of k.
    """

    def log_likelihood(r: Array, k: Array) -> Array:
        total = np.zeros(len(r))
        for seeds in np.unique(index_cases).tolist():
            in_group = index_cases == seeds
            ended, frequency = np.unique(sizes[in_group & ~is_open], return_counts=True)
            total += chain_size_log_pmf(ended, seeds, r, k) @ frequency
            total += _log_at_least(sizes[in_group & is_open], seeds, r, k).sum(axis=-1)
            # Condition on the chain's being large enough to be noticed.
            total -= in_group.sum() * _log_at_least(np.array([smallest]), seeds, r, k)[:, 0]
        return total

    return grid_posterior(log_likelihood, priors)


def dispersion_posterior(offspring: Array, elapsed: Array) -> GridPosterior:
    """The posterior of a mean and of k, from each case's offspring so far, over (case,).

    offspring[i] ~ NegativeBinomial(mean × elapsed[i], k), where `elapsed` is the share of the
    serial interval's distribution that has passed. Offspring who are not traced lower the mean and
    leave k as it is, so that mean is no estimate of R.
    """
    (counts, shares), frequency = np.unique([offspring, elapsed], axis=1, return_counts=True)

    def log_likelihood(mean: Array, k: Array) -> Array:
        expected = mean * shares
        # The negative binomial's log pmf, without the constant log(counts!).
        log_coefficient = special.gammaln(counts + k) - special.gammaln(k)
        log_pmf = (
            log_coefficient
            + counts * np.log(expected / (expected + k))
            - k * np.log1p(expected / k)
        )
        return np.asarray(log_pmf @ frequency)

    return grid_posterior(log_likelihood, (R_PRIOR, K_PRIOR))
