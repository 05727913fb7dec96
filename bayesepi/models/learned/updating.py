"""Updating the pretrained networks' forecasts with the user's own counts.

Three things are inferred: which calendar of seasons the counts follow, a linear correction to the
networks' median, and a factor on their noise.

The data are the networks' forecasts of 1 to 4 weeks from each past week, as changes in level (the
fourth root of a count over the region's record). These overlap, and regions err together, so the
likelihood is raised to a power below 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.autoregression.panel import Panel, angle
from bayesepi.models.bridge.excess import EXCESS_TERMS
from bayesepi.models.learned import features
from bayesepi.models.learned.experience import AHEAD, NU, REGION_CORRELATION, TwoPieceT, expected
from bayesepi.models.learned.features import CALENDARS, WEEKS_AHEAD, LearnedState

# The correction's terms, and the prior sds of their coefficients one week ahead.
TERMS = {
    "learnt change": 0.2,
    "constant": 0.005,
    "level": 0.02,
    "change 1": 0.1,
    "change 2": 0.1,
    "common change": 0.1,
}
TERMS |= {f"{wave} {harmonic}": 0.015 for wave in ("sine", "cosine") for harmonic in (1, 2)}
# Over (week ahead, term). The sds grow as horizon^0.7, except that of the learnt change, which
# itself grows with the horizon.
_PRIOR_SD = (
    np.array(list(TERMS.values())) * AHEAD[:, None] ** np.r_[0, np.full(len(TERMS) - 1, 0.7)]
)
_LOG_NOISE_PRIOR_SD = 0.15
# The Fisher information of one Student-t observation on its log scale.
_LOG_SCALE_INFORMATION = 2 * NU / (NU + 3)
# Larger tables are thinned to at most this many regions, to bound the cost.
_MOST_REGIONS = 60


class NetworkSettings(NamedTuple):
    """The `edition` of the networks, and the weight of forecasts that see last year (`regular`)."""

    edition: str
    regular: float


class LikelihoodStatistics(NamedTuple):
    """Statistics of the tempered likelihood, which add up over series.

    A model saves those of its `history` under these field names.

    Attributes
    ----------
    calendars
        The log likelihood of each calendar. Shape (calendar,).
    information, pull
        XᵀWX and XᵀWy of the correction's normal equations. Shapes (week ahead, term, term) and
        (week ahead, term). Any indicators' terms come after `TERMS`.
    noise
        The score and the Fisher information of the log noise factor, at zero.
    """

    calendars: Array
    information: Array
    pull: Array
    noise: Array

    def plus(self, other: "LikelihoodStatistics | None", share: float) -> "LikelihoodStatistics":
        """Add `share` times another series' statistics, with zeros for the indicators' terms."""
        if other is None:
            return self
        padded = (
            np.pad(theirs, [(0, more) for more in np.subtract(mine.shape, theirs.shape)])
            for mine, theirs in zip(self, other, strict=True)
        )
        return LikelihoodStatistics(
            *(mine + share * theirs for mine, theirs in zip(self, padded, strict=True))
        )

    def correction(self) -> tuple[Array, Array]:
        """Return the coefficients' posterior mean, and the Cholesky factor of their covariance.

        The shapes are (week ahead, term) and (week ahead, term, term).
        """
        terms = self.pull.shape[1]
        of_excess = np.resize(list(EXCESS_TERMS.values()), (WEEKS_AHEAD, terms - len(TERMS)))
        prior_sd = np.hstack([_PRIOR_SD, of_excess])
        covariance = np.linalg.inv(self.information + np.eye(terms) / prior_sd[:, None] ** 2)
        return (covariance @ self.pull[..., None])[..., 0], np.linalg.cholesky(covariance)

    def log_noise(self) -> tuple[float, float]:
        """Return the posterior mean and sd of the log noise factor, by one Fisher scoring step."""
        variance = 1 / (self.noise[1] + _LOG_NOISE_PRIOR_SD**-2)
        return float(self.noise[0] * variance), float(variance**0.5)


def states(panel: Panel) -> LearnedState:
    """Return the networks' input state at every week of a panel, over (week, region)."""
    daily = None
    if next(iter(panel.steady.values())).series.period == 1:
        each = (steady.series.as_completed().daily() for steady in panel.steady.values())
        length = 7 * panel.dates.size
        daily = np.array([np.r_[np.full(length, np.nan), days][-length:] for days in each])
    state = LearnedState.by_week(panel.filled, daily)
    # A region that joined late has no last year, whatever its gap was filled with.
    since_first = np.logical_or.accumulate(~np.isnan(panel.counts), axis=1).cumsum(axis=1).T
    return state._replace(age=np.minimum(state.age, since_first))


def by_calendar(
    state: LearnedState, dates: Any, source: NetworkSettings, calendar_pmf: Array
) -> dict[int, TwoPieceT]:
    """Return the networks' forecast under each calendar of positive probability, by its index.

    Each is a weighted mean of the forecasts without and with last year's levels as features.
    """
    regular = source.regular * bool((state.age >= features.MEMORY).any())
    weights = np.array([1 - regular, regular])
    count_features = {
        sees_last_year: features.of_counts(state, regular=bool(sees_last_year))
        for sees_last_year in range(2)
        if weights[sees_last_year]
    }

    def under(calendar: str) -> TwoPieceT:
        season = features.of_dates(dates, calendar)
        each = {
            k: expected(features.joined(x, season), source.edition)
            for k, x in count_features.items()
        }
        return averaged(each, weights)

    return {at: under(name) for at, name in enumerate(CALENDARS) if calendar_pmf[at] > 0}


def averaged(forecasts: dict[int, TwoPieceT], weights: Array) -> TwoPieceT:
    """Return the weighted mean of the forecasts' medians and scales.

    The keys of `forecasts` index `weights`, and must include every positive weight.
    """
    return TwoPieceT(*np.tensordot(weights[list(forecasts)], list(forecasts.values()), axes=1))


def design(state: LearnedState, dates: Any, median: Array) -> Array:
    """Return the values of `TERMS`, over (…, region, week ahead, term).

    `median` is the networks' median change. `dates` go with the first axis.
    """
    levels = state.roots[..., -3:] / state.record[..., None]
    now = levels[..., -1:]
    changes = np.diff(levels)
    common = np.median(changes[..., -1:], axis=-2, keepdims=True)
    angles = angle(dates)[:, None, None]
    seasons = (wave(harmonic * angles) * now for wave in (np.sin, np.cos) for harmonic in (1, 2))
    terms = median, np.ones(1), now - 0.6, changes[..., 1:], changes[..., :1], common, *seasons
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def lessons(
    panel: Panel, source: NetworkSettings, log_prior: Array, excess: Array | None = None
) -> LikelihoodStatistics:
    """Compute the likelihood's statistics from the networks' forecasts of a panel's past weeks.

    `log_prior` is that of the calendars. The indicators' `excess` is over (week, region, term). At
    h weeks ahead with n regions of correlation ρ, a row has the power 1 / (h (1 + (n − 1) ρ)).
    """
    kept_regions = slice(None, None, math.ceil(len(panel.steady) / _MOST_REGIONS))
    state = LearnedState(*(part[:, kept_regions] for part in states(panel)))
    roots = np.pad(
        features.to_root(panel.counts[kept_regions]).T,
        ((0, WEEKS_AHEAD), (0, 0)),
        constant_values=np.nan,
    )
    weeks, regions = state.record.shape
    changes = (
        np.stack([roots[h : weeks + h] - roots[:weeks] for h in AHEAD], -1)
        / state.record[..., None]
    )
    used = ~np.isnan(changes) & (state.age > 1)[..., None]
    power = used / AHEAD / (1 + (regions - 1) * REGION_CORRELATION)
    changes = np.nan_to_num(changes)
    forecasts = by_calendar(state, panel.dates, source, np.exp(log_prior))
    log_likelihoods = np.zeros(len(CALENDARS))
    # What happens between waves says little of when they come.
    in_season = (state.roots[..., -1:] / state.record[..., None]) ** 2
    for at, forecast in forecasts.items():
        kernel = (NU + 1) / 2 * np.log1p(forecast.standardised(changes) ** 2 / NU)
        neg_log_density = kernel + np.log(forecast.below + forecast.above)
        log_likelihoods[at] = -(power * in_season * neg_log_density).sum() / WEEKS_AHEAD
    learnt = averaged(forecasts, special.softmax(log_prior + log_likelihoods))
    squared_deviates = learnt.standardised(changes) ** 2
    terms = design(state, panel.dates, learnt.median)
    # In a short series one wave would pass for a season, so the four harmonics are zeroed.
    terms[..., -4:] *= panel.seasonal
    if excess is not None:
        excess_terms = (excess[:, kept_regions] / state.record[..., None])[:, :, None]
        terms = np.concatenate([terms, excess_terms.repeat(WEEKS_AHEAD, axis=2)], axis=-1)
    em_weights = (NU + 1) / (NU + squared_deviates)
    weighted = terms * (power * em_weights / (learnt.below * learnt.above))[..., None]
    return LikelihoodStatistics(
        log_likelihoods,
        np.einsum("wrhi,wrhj->hij", weighted, terms, optimize=True),
        np.einsum("wrhi,wrh->hi", weighted, changes - learnt.median),
        np.array(
            [
                (power * (em_weights * squared_deviates - 1)).sum(),
                power.sum() * _LOG_SCALE_INFORMATION,
            ]
        )
        / WEEKS_AHEAD,
    )
