"""Simulating the growth model forward: weekly expected counts, their reports, and their days.

The networks' targets are logs of expected counts relative to the last week's count. They cover four
weeks, so a longer run feeds each draw's simulated reports back into the networks.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.growth import features, network
from bayesepi.models.growth.history import History
from bayesepi.models.growth.network import FLOOR, TARGETS, WEEKS_AHEAD
from bayesepi.seeds import stream

# The correlation of two regions' errors.
REGION_CORRELATION = 0.35
# An outbreak is over after this many weeks with no case, or this many expected under its threshold.
_WEEKS_WITH_NO_CASE = 8
_WEEKS_UNDER_THRESHOLD = 12
# Fewer weeks are enough after a wave, which is a week of more than this multiple of the threshold.
_WEEKS_UNDER_AFTER_A_WAVE = 3
_WAVE_OVER_THRESHOLD = 4
# Once an outbreak is over, its expected count is multiplied by this each week.
_WEEKLY_DECAY = 0.7
# A week's expected count is capped at this multiple of the highest rate so far.
_MAX_RECORD_FACTOR = 1e4
_LARGEST_MEAN = 1e12
_SMALLEST_MEAN = 1e-6


class Weeks(NamedTuple):
    """The `expected` and `reported` counts of the weeks ahead, over (week, draw)."""

    expected: Array
    reported: Array


class Deviates:
    """A source of the targets' standard Normal deviates, correlated between regions.

    Regions with the same `seed` and `purpose` share one random stream, and each has another.
    """

    def __init__(self, history: History, seed: int, purpose: str, draws: int) -> None:
        self.shared = stream(seed, purpose)
        self.regional = stream(seed, purpose, history.series.region)
        self.weights = history.weights
        self.shape = (draws, TARGETS)

    def drawn(self) -> Array:
        """Draw the next deviates, over (draw, target)."""
        shared, regional = (rng.standard_normal(self.shape) for rng in (self.shared, self.regional))
        return network.correlated(
            REGION_CORRELATION**0.5 * shared + (1 - REGION_CORRELATION) ** 0.5 * regional,
            self.weights,
        )


def expected_counts(targets: Array, last_week: Array, history: History) -> Array:
    """Return μ = (1 + y) exp(target) − FLOOR, kept from 0 to a cap. y is the last week's count."""
    highest = min(_MAX_RECORD_FACTOR * (7 * history.daily.max() + 1), _LARGEST_MEAN)
    log_means = np.minimum(np.log1p(last_week) + targets, np.log(highest))
    return np.asarray(np.maximum(np.exp(log_means) - FLOOR, 0))


def reported(rng: np.random.Generator, expected: Array, dispersion: Array) -> Array:
    """Draw negative binomial counts, with the variance expected + expected² / dispersion."""
    shape = np.broadcast_to(dispersion, expected.shape)
    return np.asarray(rng.poisson(expected * rng.gamma(shape) / shape), dtype=float)


def _is_over(expected: Array, past: Array, threshold: float) -> Array:
    """Whether each draw's outbreak has ended. Shape (draw,).

    `expected` is over (week, draw). `past` holds reported totals over (draw, week), the latest
    first. `threshold` is in counts a week.
    """

    def under(weeks: int) -> Array:
        return np.asarray((len(expected) >= weeks) & (expected[-weeks:] < threshold).all(axis=0))

    was_a_wave = np.nanmax(past, axis=1) > _WAVE_OVER_THRESHOLD * threshold
    no_case = (past[:, :_WEEKS_WITH_NO_CASE] == 0).all(axis=1)
    return np.asarray(
        no_case | under(_WEEKS_UNDER_THRESHOLD) | (was_a_wave & under(_WEEKS_UNDER_AFTER_A_WAVE))
    )


def run(history: History, first_weeks: Array, weeks: int, seed: int, threshold: float) -> Weeks:
    """Simulate at least `weeks` weeks, given the first four's expected counts over (week, draw).

    Each further four come from the networks again, given that draw's reports so far. A longer run
    begins as a shorter one does. `threshold` is in counts a day.
    """
    draws = first_weeks.shape[1]
    now, totals, _ = history.now
    rng = stream(seed, "growth reports", history.series.region)
    deviates = Deviates(history, seed, "growth ahead", draws)
    length = math.ceil(weeks / WEEKS_AHEAD) * WEEKS_AHEAD
    expected, counts = np.zeros((2, length, draws))
    expected[:WEEKS_AHEAD] = first_weeks
    counts[:WEEKS_AHEAD] = reported(rng, first_weeks, now.dispersion)
    ongoing = np.arange(draws)
    past = np.tile(totals, (draws, 1))
    for done in range(WEEKS_AHEAD, length, WEEKS_AHEAD):
        block = slice(done, done + WEEKS_AHEAD)
        past = np.hstack(
            [counts[done - WEEKS_AHEAD : done, ongoing][::-1].T, past[:, :-WEEKS_AHEAD]]
        )
        over = _is_over(expected[:done, ongoing], past, 7 * threshold)
        decay = _WEEKLY_DECAY ** np.arange(1, length - done + 1)[:, None]
        expected[done:, ongoing[over]] = expected[done - 1, ongoing[over]] * decay
        ongoing = ongoing[~over]
        past = past[~over]
        counts[block] = rng.poisson(expected[block])
        if not ongoing.size:
            continue
        inferred = network.posterior(features.joined(features.of_weeks(past)), history.weights)
        targets = inferred.at(deviates.drawn()[ongoing])[:, -WEEKS_AHEAD:]
        means = expected_counts(targets, past[:, :1], history).T
        expected[block, ongoing] = means
        counts[block, ongoing] = reported(rng, means, inferred.dispersion)
    return Weeks(expected, counts)


def by_day(level: Array, weeks: Array) -> Array:
    """Interpolate expected counts (day, …) from the last day's `level` and `weeks` (week, …).

    Their logs are linear between the last day and the weeks' middle days, and constant after the
    last of those.
    """
    knots = np.r_[0, 7 * np.arange(len(weeks)) + 4]
    log_rates = np.log(np.concatenate([level[None], weeks / 7]) + FLOOR / 7)
    position = np.interp(np.arange(1, 7 * len(weeks) + 1), knots, np.arange(knots.size))
    before = np.minimum(position.astype(int), knots.size - 2)
    share = (position - before).reshape(-1, *[1] * level.ndim)
    between = (1 - share) * log_rates[before] + share * log_rates[before + 1]
    return np.asarray(np.maximum(np.exp(between) - FLOOR / 7, _SMALLEST_MEAN))


def day_shares(daily: Array, factors: Array) -> Array:
    """Return each day's expected share of its week: daily × factors, normalised over axis 0."""
    weights = daily * factors
    return np.asarray(weights / weights.sum(axis=0))


def shared_out(
    rng: np.random.Generator, totals: Array, shares: Array, concentration: Array
) -> Array:
    """Draw Dirichlet-multinomial counts over (day, draw), from a week's totals and days' shares."""
    gammas = rng.gamma(concentration * shares).T + 1e-300
    counts = rng.multinomial(totals.astype(np.int64), gammas / gammas.sum(axis=1, keepdims=True))
    return np.asarray(counts.T, dtype=float)
