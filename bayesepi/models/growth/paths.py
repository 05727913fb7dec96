"""The growth model's trajectories: expected counts by week, their reports, and their days."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.growth import features, network
from bayesepi.models.growth.history import History
from bayesepi.models.growth.network import FLOOR, TARGETS, WEEKS_AHEAD
from bayesepi.seeds import stream

# The correlation of two regions' errors.
TOGETHER = 0.35
# An outbreak is over once it has had no case for so many weeks, or has been under its threshold.
# That takes less time if it has been well above. Its last cases then dwindle by a share each week.
_WEEKS_WITH_NO_CASE = 8
_WEEKS_UNDER_THRESHOLD = 12
_WEEKS_UNDER_AFTER_A_WAVE = 3
_WELL_ABOVE = 4
_DWINDLING = 0.7
# No week's expected count passes so many times the highest so far.
_TIMES_THE_RECORD = 1e4
_LARGEST_MEAN = 1e12
_SMALLEST_MEAN = 1e-6


class Weeks(NamedTuple):
    """The `expected` and `reported` counts of the weeks ahead, over (week, draw)."""

    expected: Array
    reported: Array


class Deviates:
    """Standard Normal deviates of the targets, of which all regions share a part."""

    def __init__(self, history: History, seed: int, purpose: str, draws: int) -> None:
        self.shared, self.own = stream(seed, purpose), stream(seed, purpose, history.series.region)
        self.weights, self.shape = history.weights, (draws, TARGETS)

    def drawn(self) -> Array:
        """The next ones, over (draw, target)."""
        shared, own = (rng.standard_normal(self.shape) for rng in (self.shared, self.own))
        return network.correlated(
            TOGETHER**0.5 * shared + (1 - TOGETHER) ** 0.5 * own, self.weights
        )


def expected_counts(targets: Array, last_week: Array, history: History) -> Array:
    """μ = (1 + y) exp(target) − FLOOR, for counts y that broadcast against the targets."""
    highest = min(_TIMES_THE_RECORD * (7 * history.daily.max() + 1), _LARGEST_MEAN)
    logs = np.minimum(np.log1p(last_week) + targets, np.log(highest))
    return np.asarray(np.maximum(np.exp(logs) - FLOOR, 0))


def reported(rng: np.random.Generator, expected: Array, dispersion: Array) -> Array:
    """Negative binomial counts."""
    shape = np.broadcast_to(dispersion, expected.shape)
    return np.asarray(rng.poisson(expected * rng.gamma(shape) / shape), dtype=float)


def _is_over(expected: Array, past: Array, threshold: float) -> Array:
    """By draw, from expected counts over (week, draw) and `weekly_totals` of the reports so far."""

    def under(weeks: int) -> Array:
        return np.asarray((len(expected) >= weeks) & (expected[-weeks:] < threshold).all(axis=0))

    was_a_wave = np.nanmax(past, axis=1) > _WELL_ABOVE * threshold
    no_case = (past[:, :_WEEKS_WITH_NO_CASE] == 0).all(axis=1)
    return np.asarray(
        no_case | under(_WEEKS_UNDER_THRESHOLD) | (was_a_wave & under(_WEEKS_UNDER_AFTER_A_WAVE))
    )


def run(history: History, first_weeks: Array, weeks: int, seed: int, threshold: float) -> Weeks:
    """At least so many weeks, from the first four's expected counts over (week, draw).

    Each further four come from the networks again, given that draw's reports so far. A longer run
    begins as a shorter one does. `threshold` is in counts a day.
    """
    draws, (now, totals, _) = first_weeks.shape[1], history.now
    rng = stream(seed, "growth reports", history.series.region)
    deviates = Deviates(history, seed, "growth ahead", draws)
    length = -(-weeks // WEEKS_AHEAD) * WEEKS_AHEAD
    expected, counts = np.zeros((2, length, draws))
    expected[:WEEKS_AHEAD] = first_weeks
    counts[:WEEKS_AHEAD] = reported(rng, first_weeks, now.dispersion)
    going, past = np.arange(draws), np.tile(totals, (draws, 1))
    for done in range(WEEKS_AHEAD, length, WEEKS_AHEAD):
        block = slice(done, done + WEEKS_AHEAD)
        past = np.hstack([counts[done - WEEKS_AHEAD : done, going][::-1].T, past[:, :-WEEKS_AHEAD]])
        over = _is_over(expected[:done, going], past, 7 * threshold)
        tail = (
            expected[done - 1, going[over]] * _DWINDLING ** np.arange(1, length - done + 1)[:, None]
        )
        expected[done:, going[over]] = tail
        going, past = going[~over], past[~over]
        counts[block] = rng.poisson(expected[block])
        if not going.size:
            continue
        inferred = network.posterior(features.joined(features.of_weeks(past)), history.weights)
        targets = inferred.at(deviates.drawn()[going])[:, -WEEKS_AHEAD:]
        means = expected_counts(targets, past[:, :1], history).T
        expected[block, going] = means
        counts[block, going] = reported(rng, means, inferred.dispersion)
    return Weeks(expected, counts)


def by_day(level: Array, weeks: Array) -> Array:
    """Expected counts over (day, …), from the last day's `level` and `weeks` over (week, …).

    Their logs are straight between the last day and the weeks' middle days, and level after those.
    """
    knots = np.r_[0, 7 * np.arange(len(weeks)) + 4]
    logs = np.log(np.concatenate([level[None], weeks / 7]) + FLOOR / 7)
    place = np.interp(np.arange(1, 7 * len(weeks) + 1), knots, np.arange(knots.size))
    before = np.minimum(place.astype(int), knots.size - 2)
    share = (place - before).reshape(-1, *[1] * level.ndim)
    between = (1 - share) * logs[before] + share * logs[before + 1]
    return np.asarray(np.maximum(np.exp(between) - FLOOR / 7, _SMALLEST_MEAN))


def day_shares(daily: Array, factors: Array) -> Array:
    """Each day's expected share of its week, from seven days' means and weekday factors."""
    weights = daily * factors
    return np.asarray(weights / weights.sum(axis=0))


def shared_out(
    rng: np.random.Generator, totals: Array, shares: Array, concentration: Array
) -> Array:
    """Dirichlet-multinomial counts over (day, draw), from a week's totals and its days' shares."""
    drawn = rng.gamma(concentration * shares).T + 1e-300
    counts = rng.multinomial(totals.astype(np.int64), drawn / drawn.sum(axis=1, keepdims=True))
    return np.asarray(counts.T, dtype=float)
