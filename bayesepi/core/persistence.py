"""AR(1) log-normal errors: e[t] = ρ e[t − 1] + noise, where e = log(report / mean).

Today's patients are mostly yesterday's, so a level that is above its mean stays above it for a
while. Each report is modelled given the one before, and a forecast continues from the last. The
parameter ρ is called `persistence`.
"""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.series import Series
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.priors import Prior

# The prior of ρ.
PRIOR = Prior("Beta", alpha=2, beta=2)
# An error's variance after a gap is computed with this ρ, so the noise need not know the real one.
TYPICAL = 0.8
# A first report is treated as following a gap so long that its error has the stationary variance.
_LONG_BEFORE = -(10**5)


class Persistence:
    """The AR(1) structure of the concatenated reports of a `group` of series.

    `chosen` says, for each series, whether its errors are autocorrelated. Every attribute has shape
    (report,).

    Attributes
    ----------
    gaps
        The number of periods since the previous report, or 1 in a series that is not chosen.
    log_observed
        The log of each report, with a zero taken as half its series' smallest positive report.
    before
        The index of the previous report.
    follows
        1 if the report is conditioned on the previous one, and otherwise 0.
    sd_factor
        The factor on the sd of one period's noise, √((1 − ρ^(2 gap)) / (1 − ρ²)), at ρ = TYPICAL.
    """

    def __init__(self, group: Sequence[Series], chosen: Sequence[bool]) -> None:
        gaps = [
            series.period.periods_in(np.diff(series.end, prepend=_LONG_BEFORE)) for series in group
        ]
        persists = np.repeat(chosen, [series.end.size for series in group]).astype(bool)
        self.gaps = np.where(persists, np.concatenate(gaps), 1)
        self.log_observed = np.concatenate([_log_observed(series.count) for series in group])
        self.before = np.maximum(np.arange(self.gaps.size) - 1, 0)
        is_first = np.concatenate([np.arange(series.end.size) == 0 for series in group])
        self.follows = (persists & ~is_first).astype(float)
        self.sd_factor = np.sqrt((1 - TYPICAL ** (2 * self.gaps)) / (1 - TYPICAL**2))

    def errors(self, means: Tensor, xp: Algebra) -> Tensor:
        """Return the residuals e = log(report / mean), shape (…, report)."""
        return self.log_observed - xp.log(means)

    def conditioned(self, means: Tensor, rho: Tensor, xp: Algebra) -> Tensor:
        """Return each report's mean given the report before: mean[i] exp(ρ^gap[i] e[i − 1]).

        As for all log-normal noise, the "mean" is the median. All arrays have shape (…, report).
        """
        correlation = self.follows * xp.exp(self.follows * self.gaps * xp.log(rho + 1e-12))
        return means * xp.exp(correlation * self.errors(means, xp)[..., self.before])


def _log_observed(observed: Array) -> Array:
    """Return the logs of the reports, with a zero taken as half the smallest positive one."""
    smallest = observed.min(initial=np.inf, where=observed > 0)
    return np.asarray(np.log(np.maximum(observed, smallest / 2 if smallest < np.inf else 1)))


def with_ar1_errors(means: Array, independent: Array, last_error: Array, rho: Array) -> Array:
    """Return a forecast with AR(1) errors, shape (period, draw).

    `independent` is a forecast drawn about `means` with independent errors, which serve as the
    innovations. The recursion starts from `last_error`, the residual of the last fitted report.
    """
    errors = np.log(independent / means)
    error = last_error
    for period, shock in enumerate(errors):
        errors[period] = error = rho * error + shock
    return np.asarray(means * np.exp(errors))
