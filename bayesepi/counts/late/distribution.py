"""The distribution of the reporting delay, fitted to all regions and versions together.

A *version* is the table of counts as it was published at one time. Its *age* is the number of
periods before the latest version, which has the age 0. Arrays of counts have shape (version,
region, date), are indexed by age, and are NaN where a version lacks a count. Dates also count back
from the latest, so a count's delay is date − age.

The pmf of a delay of d periods, for the count of date t, is a gamma density times a random walk:

    log p[t, d] = (shape − 1) log(d + ½) − rate[t] d + walk(d) + constant.

The walk is linear between knots, and the log of the rate drifts with the date. Date t has been seen
up to the delay t.

A date's count so far is multinomial over the intervals of delay between its versions, with the
probabilities (F[t, end] − F[t, start]) / F[t, t], where F is the cdf. Conditioning on that count
allows for right truncation: recent dates can only have had short delays. Each date's log
likelihood is weighted by 1 / (1 + total / 200), where total is its latest count over all regions,
because the cases of one date are not reported independently. The posterior is a Laplace
approximation about the mode, which Fisher scoring finds.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array

# The delays at which the random walk bends, in periods.
_KNOTS = np.array([0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89])
# The prior sds of the gamma's shape, of the log of its rate, and of the walk's step between knots.
_SHAPE_SD = 2.0
_LOG_RATE_SD = 1.5
_WALK_STEP_SD = 0.4
# The log rate changes linearly in each stretch of this many dates, by a step of the stretch's own
# plus a trend that all have in common. Both have the prior sd `_DRIFT_SD`.
_STRETCH_DATES = 21
_DRIFT_SD = 0.06
# A date weighs at most as much as this many cases, since those of one date are reported together.
_MOST_EFFECTIVE_CASES = 200
# Delays are taken to end at the longest one seen, if this many cases for each period up to it have
# been watched for longer with no change.
_CASES_TO_END_DELAYS = 100
_FINITE_DIFFERENCE_STEP = 1e-5
_MOST_SCORING_STEPS = 30
# The mode is found when a step's squared length, in posterior sds, is below this.
_TOLERANCE = 1e-3
# The line search tries a whole step, a half, a quarter and so on, to this many lengths.
_STEP_LENGTHS = 6


class DelayDistribution(NamedTuple):
    """The fitted distribution of the reporting delay.

    Attributes
    ----------
    cdf
        The share of a date's final count that is reported by each delay, at the posterior mode.
        Shape (date, delay). The longest delay, at which it is 1, is left out.
    log_sd
        The posterior sd of log cdf[d, d], the share that the latest version has of the date d
        periods back. Shape (delay,).
    """

    cdf: Array
    log_sd: Array


def _increments(counts: Array) -> tuple[Array, ...]:
    """Return what each version added to each date's count, summed over regions.

    `counts` has shape (version, region, date), with the latest version and date first. Returns five
    arrays, with an entry for each date in each version that has it: the date's delay in the
    previous (older) version, or −1 if there is none; its delay in this version; the date; its
    latest count; and the count that this version added. Dates whose latest count is zero are left
    out.
    """
    known = ~np.isnan(counts)
    # The running minimum back from the latest version leaves no increment negative. A region that
    # a version lacks adds nothing later, and nor does a count that is taken back.
    totals = np.nansum(np.fmin.accumulate(counts, axis=0), axis=1, dtype=float)
    date, age = np.nonzero((known.any(axis=1) & (totals[0] > 0)).T)
    # Entries are sorted by date and then age, so a date's previous version is the next entry.
    has_previous = np.r_[date[1:] == date[:-1], False]
    delay = date - age
    so_far = totals[age, date]
    previous_delay = np.where(has_previous, np.roll(delay, -1), -1)
    added = so_far - has_previous * np.roll(so_far, -1)
    return previous_delay, delay, date, totals[0, date], added


def _longest_delay(counts: Array, max_delay: int) -> int:
    """The longest delay to model, in periods, or 0 if no count ever changed.

    It is the longest delay at which a count changed, if enough cases were watched for longer to
    show that changes end there. Otherwise it is `max_delay`, which it never exceeds.
    """
    ages = np.flatnonzero(~np.isnan(counts).all(axis=(1, 2)))
    # Compare each version with the next older one. A change has the delay of the newer version.
    changes = np.diff(counts[ages], axis=0)
    delays = np.arange(counts.shape[2]) - ages[:-1, None]
    longest = delays[(np.abs(changes) > 0).any(axis=1)].max(initial=0)
    # Sum the counts that were seen unchanged at delays of `longest` + 2 or more, which leaves a
    # margin of one period.
    # Adding 0 × changes turns a count to NaN if the previous version lacks it.
    watched = np.nansum(counts[ages[:-1]] + 0 * changes, axis=1)[delays > longest + 1]
    if watched.sum() >= _CASES_TO_END_DELAYS * (1 + longest) or not longest:
        return int(min(longest, max_delay))
    return int(max_delay)


def fit_distribution(counts: Array, max_delay: int) -> DelayDistribution | None:
    """Fit the distribution of delays up to `max_delay` periods. None if no count ever changed.

    `counts` are those of a `Triangle`, of shape (version, region, date).
    """
    if not (longest := _longest_delay(counts, max_delay)):
        return None
    previous_delay, delay, date, total, added = _increments(counts)
    # Columns of the cdf, which starts with a zero for the delay −1. A date's number is also its
    # delay in the latest version, at which it is truncated.
    start, end, truncation = (np.minimum(d, longest) + 1 for d in (previous_delay, delay, date))
    kept = start < end
    date, start, end, truncation, total, added = (
        x[kept] for x in (date, start, end, truncation, total, added)
    )
    weight = 1 / (1 + total / _MOST_EFFECTIVE_CASES)

    # Bases of ramps from 0 to 1: shape (step, delay) for the walk, and (step, date) for the drift.
    delays = np.arange(longest + 1)
    dates = np.arange(max(counts.shape[2], longest))
    knots = _KNOTS[: np.searchsorted(_KNOTS, longest) + 1]
    walk_basis = np.clip((delays - knots[:-1, None]) / np.diff(knots)[:, None], 0, 1)
    stretches = np.arange(0, dates.size / _STRETCH_DATES)
    ramps = np.clip(dates / _STRETCH_DATES - stretches[:, None], 0, 1)
    drift_basis = _DRIFT_SD * np.vstack([ramps, dates / _STRETCH_DATES])

    # The prior is centred on a gamma of shape 2, whose mean is ½ plus the weighted mean delay of
    # the revisions. A date's count in its first version (start = 0) is left out of that mean.
    seen = start > 0
    cases_seen = max((added * weight)[seen].sum(), 1)
    rough_mean = 0.5 + (added * weight * (end - 1))[seen].sum() / cases_seen

    def cdf_at(z: Array) -> Array:
        """The cdf, of shape (…, date, 1 + delay), at standardised parameters (…, parameter)."""
        z_shape, z_rate, z_walk, z_drift = np.split(z, [1, 2, 2 + len(walk_basis)], axis=-1)
        rate = 2 / rough_mean * np.exp(_LOG_RATE_SD * z_rate + z_drift @ drift_basis)
        log_power = (1 + _SHAPE_SD * z_shape) * np.log(delays + 0.5)
        log_base = log_power + _WALK_STEP_SD * z_walk @ walk_basis
        pmf = special.softmax(log_base[..., None, :] - rate[..., None] * delays, axis=-1) + 1e-9
        return np.cumsum(np.insert(pmf, 0, 0, axis=-1), axis=-1)

    def log_probabilities(z: Array) -> Array:
        """The log multinomial probability of each increment's interval. Shape (…, increment)."""
        cdf = cdf_at(z)
        probabilities = (cdf[..., date, end] - cdf[..., date, start]) / cdf[..., date, truncation]
        return np.asarray(np.log(probabilities))

    # The parameters z have standard Normal priors.
    z = np.zeros(2 + len(walk_basis) + len(drift_basis))
    # For forward differences: a row of zeros, then a row that moves each parameter.
    offsets = _FINITE_DIFFERENCE_STEP * np.eye(z.size + 1, z.size, -1)
    for _ in range(_MOST_SCORING_STEPS):
        log_p = log_probabilities(z + offsets)
        jacobian = (log_p[1:] - log_p[0]) / _FINITE_DIFFERENCE_STEP
        information = jacobian * (weight * total * np.exp(log_p[0])) @ jacobian.T + np.eye(z.size)
        step = np.linalg.solve(information, jacobian @ (weight * added) - z)
        if step @ information @ step < _TOLERANCE:
            break
        # No parameter moves by more than one prior sd at a time.
        tried = z + step / max(np.abs(step).max(), 1) * 0.5 ** np.arange(_STEP_LENGTHS)[:, None]
        log_posterior = log_probabilities(tried) @ (weight * added) - (tried**2).sum(axis=1) / 2
        z = tried[np.argmax(log_posterior)]

    # The delta method gives the variance of the log of each date's share in the latest version.
    cdfs = cdf_at(z + offsets)[..., 1:-1]
    log_shares = np.log(cdfs[:, delays[:-1], delays[:-1]])
    jacobian = (log_shares[1:] - log_shares[0]) / _FINITE_DIFFERENCE_STEP
    variance = (jacobian * np.linalg.solve(information, jacobian)).sum(axis=0)
    return DelayDistribution(cdfs[0], np.sqrt(variance))
