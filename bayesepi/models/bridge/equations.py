"""The bridge regression's two equations, for each of h = 1 to 4 steps ahead.

A level is the fourth root of a value over its region's scale. With u the indicator's level and v
that of the counts:

    u[t+h] − u[t] = a[h] · (u's level, recent changes and changes in past years) + noise
    v[t+h] − v[t] = b[h] · (u's forecast change, u − v, and the recent changes of both) + noise

Arrays are over (…, region, lag) or (…, region, step ahead, term). The leading axis holds past steps
in a fit, and draws in a forecast.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array
from bayesepi.models.autoregression.terms import MIN_POOLED_REGIONS, counting_share
from bayesepi.models.bridge.pair import AHEAD, WIDEST_GAP, Pair
from bayesepi.models.bridge.regression import Solution, noise_parts, solved

# The number of the indicator's latest levels that a forecast keeps.
MEMORY = 8
# Each term's name, and the prior sd of its coefficient. "Common" is the median over regions.
_REGIONAL_TERMS = {
    "level": 0.2,
    "change 1": 0.5,
    "change 2": 0.5,
    "change 3": 0.5,
    "change 4 to 6": 0.5,
    "past years": 0.5,
}
INDICATOR_TERMS = {
    "constant": 0.1,
    **_REGIONAL_TERMS,
    **{f"common {name}": sd for name, sd in _REGIONAL_TERMS.items()},
    "change 1, small counts": 0.5,
}
# The terms of the counts' equation. The gap is the indicator's level less that of the counts.
TERMS = {
    "indicator's forecast": 1.0,
    "gap": 0.5,
    "common gap": 0.3,
    "indicator's change 1": 0.3,
    "indicator's change 2": 0.3,
    "change 1": 0.3,
    "common change 1": 0.3,
}
_YEARS_BACK = (1, 2)
# The correlation of two regions' rows, by which the likelihood is tempered.
_REGION_CORRELATION = 0.1


def _median_over_regions(values: Array) -> Array:
    """Return the median over regions (axis −2, which is kept), or zeros if they are too few."""
    is_pooled = values.shape[-2] >= MIN_POOLED_REGIONS
    return np.asarray(np.median(values, axis=-2, keepdims=True) * is_pooled)


def indicator_ahead(lead: int) -> Array:
    """Return the horizons of the indicator's forecast: 1 to 4, and more if it is behind.

    `lead` is the number of steps by which the indicator is fresher than the counts.
    """
    return np.arange(1, AHEAD[-1] + max(-lead, 0) + 1)


def past_years(levels: Array, steps: Array, ahead: Array, steps_in_year: float) -> Array:
    """Return the mean change in level from the same `steps` one and two years earlier.

    `levels` is over (region, step), and NaN where unknown. A region with no such past takes the
    others' median. Shape (step, region, ahead).
    """
    padded = np.pad(levels, ((0, 0), (1, 1)), constant_values=np.nan).T

    def at(index: Array) -> Array:
        return np.asarray(padded[np.clip(index + 1, 0, len(padded) - 1)])

    def change(back: int) -> Array:
        start = steps[:, None] - back
        # With few steps in a year, its end could lie in the future.
        return np.asarray(at(np.where(ahead <= back, start + ahead, -1)) - at(start))

    changes = np.array([change(round(years * steps_in_year)) for years in _YEARS_BACK])
    known = (~np.isnan(changes)).sum(axis=0)
    mean = np.nansum(changes, axis=0) / np.where(known, known, np.nan)
    others = np.nanmedian(np.where(known.any(axis=-1, keepdims=True), mean, 0), axis=-1)
    return np.asarray(np.where(known, mean, others[..., None]).swapaxes(1, 2))


def indicator_design(recent: Array, seasonal: Array, scale: Array) -> Array:
    """Return the values of `INDICATOR_TERMS`, over (…, region, ahead, term).

    `recent` holds the last `MEMORY` levels, `seasonal` the changes from `past_years`, and `scale`
    each region's count at the level 1.
    """
    now = recent[..., -1:]
    changes = np.diff(recent)[..., ::-1]
    regional = [now - 0.75, *(changes[..., [lag]] for lag in range(3))]
    regional += [changes[..., 3:6].mean(axis=-1, keepdims=True), seasonal]
    poisson_share = counting_share(now, scale[:, None])
    terms = [
        np.ones(1),
        *regional,
        *map(_median_over_regions, regional),
        changes[..., :1] * poisson_share,
    ]
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def indicator_path(recent: Array, changes: Array, lead: int) -> Array:
    """Return the indicator's levels from 2 steps before the counts' last step to 4 after it.

    They are the `recent` levels as far as those go, and then the last plus the forecast `changes`.
    Shape (…, region, 7).
    """
    levels = np.concatenate([recent, recent[..., -1:] + changes], axis=-1)
    now = MEMORY - 1 - lead
    return np.asarray(levels[..., now - 2 : now + AHEAD[-1] + 1])


def design(path: Array, recent: Array) -> Array:
    """Return the values of `TERMS`, over (…, region, ahead, term).

    `path` is from `indicator_path`, and `recent` ends with the last two levels of the counts.
    """
    now = path[..., 2:3]
    changes = np.diff(path[..., :3])
    gap = np.clip(now - recent[..., -1:], -WIDEST_GAP, WIDEST_GAP)
    count_change = np.diff(recent[..., -2:])
    terms = [
        path[..., 3:] - now,
        gap,
        _median_over_regions(gap),
        changes[..., 1:],
        changes[..., :1],
    ]
    return np.stack(
        np.broadcast_arrays(*terms, count_change, _median_over_regions(count_change)), axis=-1
    )


def changes_by(terms: Array, coefficients: Array) -> Array:
    """Return terms · coefficients over (…, region, ahead), for coefficients (…, ahead, term)."""
    return np.asarray((terms * coefficients[..., None, :, :]).sum(axis=-1))


def _lagged_levels(levels: Array, size: int) -> Array:
    """Return the last `size` levels at each step, over (step, region, lag), padded by the first."""
    padded = np.pad(levels, ((0, 0), (size - 1, 0)), mode="edge")
    return sliding_window_view(padded, size, axis=1).swapaxes(0, 1)


def _later_changes(levels: Array, known: Array, ahead: Array) -> Array:
    """Return level[t + h] − level[t] over (step, region, ahead). NaN unless both were reported."""
    steps = levels.shape[1]
    seen = np.pad(
        np.where(known, levels, np.nan).T, ((0, ahead[-1]), (0, 0)), constant_values=np.nan
    )
    return np.stack([seen[h : h + steps] - seen[:steps] for h in ahead], axis=-1)


class Solutions(NamedTuple):
    """The fitted equations of the `indicator` and of the `counts`, each a list by step ahead.

    `expected` is the fitted change in the counts' level, over (step, region, ahead).
    """

    indicator: list[Solution]
    counts: list[Solution]
    expected: Array


class Equations:
    """The data of both equations, for one pair of counts and indicator.

    A row's covariates use only what was known at its step.

    Attributes
    ----------
    history
        The indicator's levels, and NaN where unreported. Shape (region, step).
    indicator_recent, recent
        The latest levels of the indicator and of the counts. Shape (step, region, lag).
    indicator_terms
        The design of the indicator's equation. Shape (step, region, ahead, term).
    indicator_changes, changes
        The responses of the two equations, and NaN where unknown. Shape (step, region, ahead).
    has_indicator
        Whether the indicator was reported, at each of the counts' steps. Shape (step, region).
    """

    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        ahead = indicator_ahead(pair.lead)
        self.history = np.where(pair.indicator_known, pair.indicator, np.nan)
        seasonal = past_years(
            self.history, np.arange(self.history.shape[1]), ahead, pair.steps_in_year
        )
        self.indicator_recent = _lagged_levels(pair.indicator, MEMORY)
        self.indicator_terms = indicator_design(self.indicator_recent, seasonal, pair.scale)
        self.indicator_changes = _later_changes(pair.indicator, pair.indicator_known, ahead)
        self.recent = _lagged_levels(pair.counts, 2)
        self.changes = _later_changes(pair.counts, pair.counts_known, AHEAD)
        # The indicator's step that goes with each of the counts'.
        self.paired = np.maximum(np.arange(pair.counts.shape[1]) + pair.lead, 0)
        self.has_indicator = pair.indicator_known.T[self.paired]

    def regressed(
        self, terms: Array, changes: Array, now: Array, priors: Iterable[float], until: int
    ) -> list[Solution]:
        """Fit a regression for each step ahead, to the rows whose outcome was known by `until`.

        `now` holds the current levels, and `priors` the coefficients' prior sds. At h steps ahead
        with n regions of correlation ρ, the likelihood has the power 1 / (h (1 + (n − 1) ρ)).
        """
        parts = noise_parts(now, self.pair.scale)
        prior_sd = np.array(list(priors))
        solutions = []
        for at in range(changes.shape[-1]):
            used = ~np.isnan(changes[..., at])
            used[max(until - at, 0) :] = False
            regions = max(int(used.any(axis=0).sum()), 1)
            power = 1 / (at + 1) / (1 + (regions - 1) * _REGION_CORRELATION)
            rows = terms[:, :, at][used], changes[..., at][used], parts[used]
            solutions.append(solved(*rows, prior_sd, power))
        return solutions

    def terms(self, indicator_coefficients: Array) -> Array:
        """Return the design of the counts' equation, over (step, region, ahead, term).

        It holds the indicator's forecast, so it depends on the coefficients of that equation.
        """
        forecast = changes_by(self.indicator_terms, indicator_coefficients)
        path = indicator_path(self.indicator_recent, forecast, self.pair.lead)[self.paired]
        return design(path * self.pair.ratio.T[..., None], self.recent)

    def solve(self, until: int | None = None) -> Solutions:
        """Fit both equations to what was known when the counts' last step was `until`."""
        pair = self.pair
        until = pair.counts.shape[1] - 1 if until is None else until
        of_indicator = self.regressed(
            self.indicator_terms,
            self.indicator_changes,
            self.indicator_recent[..., -1],
            INDICATOR_TERMS.values(),
            until + pair.lead,
        )
        terms = self.terms(np.array([solution.mean for solution in of_indicator]))
        changes = np.where(self.has_indicator[..., None], self.changes, np.nan)
        of_counts = self.regressed(terms, changes, self.recent[..., -1], TERMS.values(), until)
        expected = changes_by(terms, np.array([solution.mean for solution in of_counts]))
        return Solutions(of_indicator, of_counts, expected)
