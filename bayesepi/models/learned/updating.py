"""How counts update what was learnt: which calendar they keep, a linear correction, and the noise.

Each past week's forecast of 1 to 4 weeks is a row. Rows overlap, and regions err together, so the
likelihood is raised to a power below 1.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.models.autoregression.panel import Panel, angle
from bayesepi.models.bridge.excess import EXCESS_TERMS
from bayesepi.models.learned import features
from bayesepi.models.learned.experience import AHEAD, TAILS, TOGETHER, Changes, expected
from bayesepi.models.learned.features import CALENDARS, WEEKS_AHEAD, State

# The correction's terms, and their prior spreads one week ahead.
TERMS = {
    "learnt change": 0.2,
    "constant": 0.005,
    "level": 0.02,
    "change 1": 0.1,
    "change 2": 0.1,
    "common change": 0.1,
}
TERMS |= {f"{wave} {harmonic}": 0.015 for wave in ("sine", "cosine") for harmonic in (1, 2)}
_PRIOR_SD = (
    np.array(list(TERMS.values())) * AHEAD[:, None] ** np.r_[0, np.full(len(TERMS) - 1, 0.7)]
)
# The noise's factor is Normal on logs. A row has this much information on it.
_NOISE_SD, _ON_SCALE = 0.15, 2 * TAILS / (TAILS + 3)
_MOST_REGIONS = 60


class Source(NamedTuple):
    """Which networks to ask, and how far to expect a year to repeat the last."""

    edition: str
    regular: float


class Lessons(NamedTuple):
    """What rows say, in sums that add up over series.

    By calendar, the log likelihood; by week ahead, the correction's normal equations; and the
    score and the information of the noise's log factor. Each indicator's terms follow `TERMS`.
    """

    calendars: Array
    information: Array
    pull: Array
    noise: Array

    def plus(self, other: "Lessons | None", share: float) -> "Lessons":
        """With a share of another's, which says nothing of any indicator."""
        if other is None:
            return self
        padded = (
            np.pad(theirs, [(0, more) for more in np.subtract(own.shape, theirs.shape)])
            for own, theirs in zip(self, other, strict=True)
        )
        return Lessons(*(own + share * theirs for own, theirs in zip(self, padded, strict=True)))

    def correction(self) -> tuple[Array, Array]:
        """By week ahead, the coefficients' posterior mean and a root of their covariance."""
        terms = self.pull.shape[1]
        of_excess = np.resize(list(EXCESS_TERMS.values()), (WEEKS_AHEAD, terms - len(TERMS)))
        prior_sd = np.hstack([_PRIOR_SD, of_excess])
        covariance = np.linalg.inv(self.information + np.eye(terms) / prior_sd[:, None] ** 2)
        return (covariance @ self.pull[..., None])[..., 0], np.linalg.cholesky(covariance)

    def log_noise(self) -> tuple[float, float]:
        """The posterior mean and sd of the noise's log factor."""
        variance = 1 / (self.noise[1] + _NOISE_SD**-2)
        return float(self.noise[0] * variance), float(variance**0.5)


def states(panel: Panel) -> State:
    """Each week's."""
    daily = None
    if next(iter(panel.steady.values())).series.period == 1:
        each = (steady.series.as_completed().daily() for steady in panel.steady.values())
        daily = np.array(
            [
                np.r_[np.full(7 * panel.dates.size, np.nan), days][-7 * panel.dates.size :]
                for days in each
            ]
        )
    state = State.by_week(panel.filled, daily)
    # A region that joined late has no last year, whatever its gap was filled with.
    since_first = np.logical_or.accumulate(~np.isnan(panel.counts), axis=1).cumsum(axis=1).T
    return state._replace(age=np.minimum(state.age, since_first))


def by_calendar(state: State, dates: Any, source: Source, chances: Array) -> dict[int, Changes]:
    """What the networks expect under each calendar that has a chance."""
    regular = source.regular * bool((state.age >= features.MEMORY).any())
    shares = np.array([1 - regular, regular])
    ways = {way: features.of_counts(state, regular=bool(way)) for way in range(2) if shares[way]}

    def under(calendar: str) -> Changes:
        season = features.of_dates(dates, calendar)
        each = {k: expected(features.joined(x, season), source.edition) for k, x in ways.items()}
        return averaged(each, shares)

    return {at: under(name) for at, name in enumerate(CALENDARS) if chances[at] > 0}


def averaged(each: dict[int, Changes], chances: Array) -> Changes:
    """The mean of some of the alternatives that have these chances, and hold them all."""
    return Changes(*np.tensordot(chances[list(each)], list(each.values()), axes=1))


def design(state: State, dates: Any, median: Array) -> Array:
    """The correction's terms, over (…, region, week ahead, term). The dates are the first axis."""
    levels = state.roots[..., -3:] / state.record[..., None]
    now, changes = levels[..., -1:], np.diff(levels)
    common = np.median(changes[..., -1:], axis=-2, keepdims=True)
    angles = angle(dates)[:, None, None]
    seasons = (wave(harmonic * angles) * now for wave in (np.sin, np.cos) for harmonic in (1, 2))
    terms = median, np.ones(1), now - 0.6, changes[..., 1:], changes[..., :1], common, *seasons
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def lessons(panel: Panel, source: Source, log_prior: Array, excess: Array | None = None) -> Lessons:
    """The lessons of a table's past weeks.

    `log_prior` is the calendars'. The indicators' `excess` is over (week, region, term).
    """
    some = slice(None, None, -(-len(panel.steady) // _MOST_REGIONS))
    state = State(*(part[:, some] for part in states(panel)))
    roots = np.pad(
        features.to_root(panel.counts[some]).T, ((0, WEEKS_AHEAD), (0, 0)), constant_values=np.nan
    )
    weeks, regions = state.record.shape
    changes = (
        np.stack([roots[h : weeks + h] - roots[:weeks] for h in AHEAD], -1)
        / state.record[..., None]
    )
    used = ~np.isnan(changes) & (state.age > 1)[..., None]
    power, changes = used / AHEAD / (1 + (regions - 1) * TOGETHER), np.nan_to_num(changes)
    each = by_calendar(state, panel.dates, source, np.exp(log_prior))
    calendars = np.zeros(len(CALENDARS))
    # What happens between waves says little of when they come.
    in_season = (state.roots[..., -1:] / state.record[..., None]) ** 2
    for at, one in each.items():
        logs = (TAILS + 1) / 2 * np.log1p(one.standardised(changes) ** 2 / TAILS) + np.log(
            one.below + one.above
        )
        calendars[at] = -(power * in_season * logs).sum() / WEEKS_AHEAD
    learnt = averaged(each, special.softmax(log_prior + calendars))
    squares, terms = learnt.standardised(changes) ** 2, design(state, panel.dates, learnt.median)
    # One wave would pass for a season.
    terms[..., -4:] *= panel.seasonal
    if excess is not None:
        further = (excess[:, some] / state.record[..., None])[:, :, None]
        terms = np.concatenate([terms, further.repeat(WEEKS_AHEAD, axis=2)], axis=-1)
    trust = (TAILS + 1) / (TAILS + squares)
    weighted = terms * (power * trust / (learnt.below * learnt.above))[..., None]
    return Lessons(
        calendars,
        np.einsum("wrhi,wrhj->hij", weighted, terms, optimize=True),
        np.einsum("wrhi,wrh->hi", weighted, changes - learnt.median),
        np.array([(power * (trust * squares - 1)).sum(), power.sum() * _ON_SCALE]) / WEEKS_AHEAD,
    )
