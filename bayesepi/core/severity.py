"""The share of reported cases who die or are admitted, adjusted for the delay.

Outcomes so far over cases so far is too low while cases rise, since recent cases' outcomes are
still to come. The adjustment follows Nishiura et al., "Early epidemiological assessment of the
virulence of emerging infectious diseases: a case study of an influenza pandemic".

Let F[i] be the chance that case i's outcome, if it has one, would be among the reports by now. With
a ratio p, the outcomes reported are a sum of Bernoulli(p F[i]). That sum is taken as the binomial
of the same mean and variance: n = U² / V and q = p V / U, where U = Σ F and V = Σ F².
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core.streams.defaults import named_for
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.stream import Stream
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

# The ratio that each kind of outcome gives.
RATIOS = {"deaths": "case_fatality", "admissions": "hospitalisation_ratio"}
RATIO_PRIORS = dict.fromkeys(RATIOS.values(), Prior("Beta", alpha=1, beta=1))
# The number of cells in the grid on which a ratio's posterior is computed.
_GRID_CELLS = 160
# The grid starts between these logits, which are just short of ratios of 0 and 1.
_LOWEST_LOGIT = -21.0
_HIGHEST_LOGIT = 14.0
# It is laid so many times, each time over the cells whose log mass is within this of the highest.
_GRID_PASSES = 3
_NEGLIGIBLE_LOG_MASS = 16


def ratio_prior(name: str, priors: Mapping[str, Setting]) -> Prior:
    """The prior of one of the `RATIOS`: the user's, or else uniform."""
    if not isinstance(prior := priors.get(name, RATIO_PRIORS[name]), Prior):
        raise InputError(f"{name} is worked out from the counts, so cannot be fixed. Give a range.")
    return prior


def _daily_cases(cases: Series, days_before: int) -> Array:
    """Return the cases on each day, from `days_before` days before the series' day 0.

    Counts are raised for late reports and spread evenly over their days, and gaps are interpolated.
    Days before the first report take the mean of the first seven known days. For a series of
    running totals, those earlier days add up to at most the first total, `cases.baseline`: they are
    filled from the latest backwards, and are zero once it is used up.
    """
    daily = cases.as_completed().daily()
    seen = np.flatnonzero(~np.isnan(daily))
    filled = np.interp(np.arange(daily.size), seen, daily[seen])
    earlier = np.full(days_before + seen[0], daily[seen[:7]].mean())
    # Only a series that starts from a running total has a `baseline_day`.
    if cases.baseline_day is not None:
        # A running total says how many came before: they are put on the latest of those days.
        so_far = np.minimum(earlier.cumsum(), cases.baseline)
        earlier = np.diff(so_far, prepend=0)[::-1]
    return np.concatenate([earlier, filled[seen[0] :]])


def _while_cases_are_known(outcomes: Series, cases: Series) -> Series:
    """Keep each report of outcomes that overlaps the span of the reports of cases.

    If the cases start from a running total, the span has no lower bound.
    """
    # `last_day` is the table's last date in each series' own day numbers, so adding `shift` turns a
    # day of the cases into a day of the outcomes. A series' `last_report` may be earlier.
    shift = outcomes.last_day - cases.last_day
    # A running total accounts for all cases before it.
    first = cases.start[0] + shift if cases.baseline_day is None else -np.inf
    kept = (outcomes.end >= first) & (outcomes.start <= cases.last_report + shift)
    return replace(
        outcomes, start=outcomes.start[kept], end=outcomes.end[kept], count=outcomes.count[kept]
    )


def _exposure(cases: Series, outcomes: Series, pmf: Array) -> tuple[Array, Array]:
    """Return U = Σ F and V = Σ F², summed over all cases, each of shape (draw,).

    F is the probability that a case's outcome would be in one of the reports of `outcomes`. `pmf`
    is the delay from case to outcome, shape (draw, lag). For a case on day t,

        F[t] = Σ_lag pmf[lag] share_reported[t + lag],

    where share_reported is the share of a day's outcomes that have been reported so far.
    """
    lags = pmf.shape[-1]
    # Both series end on the table's last day, but may count their days from different ones.
    shift = cases.last_day - outcomes.last_day
    before = lags + max(-shift, 0)
    daily = _daily_cases(cases, before)
    # `window` is the index of the report that covers each day, or −1 if none does. Row 0 of
    # `lateness` is the share of each report's final count that has arrived.
    window = outcomes.window_of_day()
    share_reported = np.where(window < 0, 0, outcomes.lateness[0][window])
    # Pad with zeros, to start on the first day of `daily` and to cover the last day's lags.
    share_reported = np.pad(share_reported, (before + shift, lags - 1))
    relevant = np.flatnonzero(sliding_window_view(share_reported, lags).any(axis=1))
    # F, shape (draw, day of the case), on the days whose outcomes could have been reported.
    probability = pmf @ sliding_window_view(share_reported, lags)[relevant].T
    return probability @ daily[relevant], probability**2 @ daily[relevant]


def _posterior_quantiles(outcomes: float, u: Array, v: Array, prior: Prior, levels: Array) -> Array:
    """Return the ratio's posterior quantile at each of `levels`, shape (draw,).

    The likelihood is `outcomes ~ Binomial(n = U² / V, q = ratio × V / U)`. The posterior is
    computed on a grid that is even in the ratio's logit and closes in on its mass, once for each
    draw of the delay. `u` and `v` have shape (draw or 1,).
    """
    u = np.maximum(u, 1e-6)[:, None]
    v = np.maximum(v, 1e-12)[:, None]
    # With more outcomes than the delay allows for, every case that could have had one has.
    failures = np.maximum(u**2 / v - outcomes, 0)
    support = special.logit(np.clip(prior.distribution.support(), 0, 1))
    low, high = (np.full_like(u, end) for end in support.clip(_LOWEST_LOGIT, _HIGHEST_LOGIT))
    for _ in range(_GRID_PASSES):
        logits = low + (high - low) * np.linspace(0, 1, _GRID_CELLS + 1)
        edges = special.expit(logits)
        ratio = special.expit((logits[:, 1:] + logits[:, :-1]) / 2)
        q = ratio * np.minimum(v / u, 1)
        log_likelihood = outcomes * np.log(q) + failures * np.log1p(-q)
        log_mass = log_likelihood + prior.distribution.logpdf(ratio) + np.log(np.diff(edges))
        matters = log_mass > log_mass.max(axis=1, keepdims=True) - _NEGLIGIBLE_LOG_MASS
        cell = (high - low) / _GRID_CELLS
        # Half a cell more on each side allows for a peak that lies between two cells' middles.
        lowest = np.where(matters, logits[:, :-1], np.inf).min(axis=1, keepdims=True) - cell / 2
        highest = np.where(matters, logits[:, 1:], -np.inf).max(axis=1, keepdims=True) + cell / 2
        low, high = np.maximum(lowest, low), np.minimum(highest, high)
    cdf = special.softmax(log_mass, axis=1).cumsum(axis=1)
    cdf = np.pad(cdf, ((0, 0), (1, 0)))
    if len(edges) == 1:
        return np.asarray(np.interp(levels, cdf[0], edges[0]))
    return np.array(list(map(np.interp, levels, cdf, edges)))


def pairs(streams: Mapping[str, Stream]) -> Iterator[tuple[str, str, str]]:
    """Yield (ratio's name, signal of cases, signal of outcomes) for each ratio that is possible."""
    counts = [signal for signal, stream in streams.items() if stream.counts_events]
    for outcome, name in RATIOS.items():
        cases, outcomes = named_for("cases", counts), named_for(outcome, counts)
        if cases and outcomes and cases != outcomes:
            yield name, cases, outcomes


def naive_ratio(cases: Series, outcomes: Series, days: int) -> float:
    """Return outcomes over cases, on those of the last `days` days on which both are reported.

    If `days` covers two whole series of running totals, their totals from the start are used. With
    no cases the ratio is NaN.
    """
    pair = (outcomes, cases)
    if not cases.count.size:
        return np.nan
    if all(days > series.last_day and series.baseline_day is not None for series in pair):
        return outcomes.total / cases.total if cases.total else np.nan
    days = min(days, outcomes.last_day + 1, cases.last_day + 1)
    daily = np.array([series.daily()[-days:] for series in pair])
    outcome_total, case_total = daily[:, ~np.isnan(daily).any(axis=0)].sum(axis=1)
    return float(outcome_total / case_total) if case_total else np.nan


def ratios(
    name: str,
    cases: Series,
    outcomes: Series,
    *,
    days: int,
    pmf: Array,
    priors: Mapping[str, Setting],
    levels: Array,
) -> dict[str, Array]:
    """Return draws of one of the `RATIOS`, both adjusted and naive, each of shape (draw,).

    The keys are `name` and `naive_{name}`, and a ratio that the reports cannot give is NaN. Both
    use the outcomes of the last `days` days. `pmf` is the delay from a case's report to its
    outcome's, shape (draw or 1, lag). `levels` has a uniform number for each draw, at which the
    posterior's cdf is inverted.
    """
    naive = naive_ratio(cases, outcomes, days)
    adjusted = np.full(levels.size, np.nan)
    outcomes = outcomes.after(outcomes.last_day - days)
    prior = ratio_prior(name, priors)
    if not np.isnan(naive) and (outcomes := _while_cases_are_known(outcomes, cases)).count.size:
        total = float(outcomes.count.sum())
        adjusted = _posterior_quantiles(total, *_exposure(cases, outcomes, pmf), prior, levels)
    return {name: adjusted, f"naive_{name}": np.full(levels.size, naive)}


def of_followers(
    observation: Observation,
    p: Values,
    reported: Mapping[str, Series],
    *,
    days: int,
    priors: Mapping[str, Setting],
    draws: int,
    rng: np.random.Generator | None,
) -> dict[str, Array]:
    """Return the `ratios` of each outcome that the model treats as a delayed share of the cases.

    A signal's *stream* is its observation model, and the stream's *source* is what it delays and
    scales. An outcome follows the cases if they are its source. Its ratio uses that stream's own
    delay, at the parameter draws `p`. `reported` holds one region's series by signal.
    """
    by_name: dict[str, Array] = {}
    for name, cases, outcome in pairs(observation.streams):
        if observation.streams[outcome].source == cases:
            pmf = observation.pmf(outcome, "delay", p, NUMPY)
            by_name |= ratios(
                name,
                reported[cases],
                reported[outcome],
                days=days,
                pmf=pmf.reshape(-1, pmf.shape[-1]),
                priors=priors,
                levels=uniform_levels(draws, rng),
            )
    return by_name


def uniform_levels(count: int, rng: np.random.Generator | None) -> Array:
    """Return `count` uniform numbers, or 0.5 for each if `rng` is None, as in a point estimate."""
    return np.full(count, 0.5) if rng is None else rng.random(count)
