"""The two equations of the bridge, for each of 1 to 4 steps ahead.

With u the indicator's level and v that of the counts:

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
from bayesepi.models.autoregression.terms import FEWEST_POOLED, counting_share
from bayesepi.models.bridge.pair import AHEAD, WIDEST_GAP, Pair
from bayesepi.models.bridge.regression import Solution, noise_parts, solved

MEMORY = 8
# Each term's prior standard deviation.
_OF_A_REGION = {
    "level": 0.2,
    "change 1": 0.5,
    "change 2": 0.5,
    "change 3": 0.5,
    "change 4 to 6": 0.5,
    "past years": 0.5,
}
INDICATOR_TERMS = {
    "constant": 0.1,
    **_OF_A_REGION,
    **{f"common {name}": sd for name, sd in _OF_A_REGION.items()},
    "change 1, small counts": 0.5,
}
TERMS = {
    "indicator's forecast": 1.0,
    "gap": 0.5,
    "common gap": 0.3,
    "indicator's change 1": 0.3,
    "indicator's change 2": 0.3,
    "change 1": 0.3,
    "common change 1": 0.3,
}
_YEARS = (1, 2)
# The correlation of two regions' rows, by which the likelihood is tempered.
_TOGETHER = 0.1


def _common(values: Array) -> Array:
    """The median over regions, the second axis from the end; or nothing, if they are few."""
    is_pooled = values.shape[-2] >= FEWEST_POOLED
    return np.asarray(np.median(values, axis=-2, keepdims=True) * is_pooled)


def indicator_ahead(lead: int) -> Array:
    """The steps for which the indicator is forecast. One that is behind must catch up first."""
    return np.arange(1, AHEAD[-1] + max(-lead, 0) + 1)


def past_years(levels: Array, steps: Array, ahead: Array, steps_in_year: float) -> Array:
    """The mean change from these steps, one and two years earlier, over (step, region, ahead).

    `levels` are NaN where they are unknown. A region with no such past takes the others' median.
    """
    padded = np.pad(levels, ((0, 0), (1, 1)), constant_values=np.nan).T

    def at(index: Array) -> Array:
        return np.asarray(padded[np.clip(index + 1, 0, len(padded) - 1)])

    def change(back: int) -> Array:
        start = steps[:, None] - back
        # With few steps in a year, its end could lie in the future.
        return np.asarray(at(np.where(ahead <= back, start + ahead, -1)) - at(start))

    changes = np.array([change(round(years * steps_in_year)) for years in _YEARS])
    known = (~np.isnan(changes)).sum(axis=0)
    mean = np.nansum(changes, axis=0) / np.where(known, known, np.nan)
    others = np.nanmedian(np.where(known.any(axis=-1, keepdims=True), mean, 0), axis=-1)
    return np.asarray(np.where(known, mean, others[..., None]).swapaxes(1, 2))


def indicator_design(recent: Array, seasonal: Array, scale: Array) -> Array:
    """`INDICATOR_TERMS`, from the last `MEMORY` levels and from `past_years`."""
    now, changes = recent[..., -1:], np.diff(recent)[..., ::-1]
    own = [now - 0.75, *(changes[..., [lag]] for lag in range(3))]
    own += [changes[..., 3:6].mean(axis=-1, keepdims=True), seasonal]
    is_noisy = counting_share(now, scale[:, None])
    terms = [np.ones(1), *own, *map(_common, own), changes[..., :1] * is_noisy]
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def indicator_path(recent: Array, changes: Array, lead: int) -> Array:
    """The indicator from 2 steps before the counts' last to 4 after: reported, then forecast."""
    levels = np.concatenate([recent, recent[..., -1:] + changes], axis=-1)
    now = MEMORY - 1 - lead
    return np.asarray(levels[..., now - 2 : now + AHEAD[-1] + 1])


def design(path: Array, recent: Array) -> Array:
    """`TERMS`, from `indicator_path` and the last two levels of the counts."""
    now, changes = path[..., 2:3], np.diff(path[..., :3])
    gap = np.clip(now - recent[..., -1:], -WIDEST_GAP, WIDEST_GAP)
    own = np.diff(recent[..., -2:])
    terms = [path[..., 3:] - now, gap, _common(gap), changes[..., 1:], changes[..., :1]]
    return np.stack(np.broadcast_arrays(*terms, own, _common(own)), axis=-1)


def changes_by(terms: Array, coefficients: Array) -> Array:
    """Over (…, region, ahead), from coefficients over (…, ahead, term)."""
    return np.asarray((terms * coefficients[..., None, :, :]).sum(axis=-1))


def _windows(levels: Array, size: int) -> Array:
    """Over (step, region, lag): the last `size` levels. The first stands in for earlier ones."""
    padded = np.pad(levels, ((0, 0), (size - 1, 0)), mode="edge")
    return sliding_window_view(padded, size, axis=1).swapaxes(0, 1)


def _later_changes(levels: Array, known: Array, ahead: Array) -> Array:
    """Over (step, region, ahead), and NaN unless both ends were reported."""
    steps = levels.shape[1]
    seen = np.pad(
        np.where(known, levels, np.nan).T, ((0, ahead[-1]), (0, 0)), constant_values=np.nan
    )
    return np.stack([seen[h : h + steps] - seen[:steps] for h in ahead], axis=-1)


class Solutions(NamedTuple):
    """Each step ahead's regressions, and the change in the counts `expected` at every past step."""

    indicator: list[Solution]
    counts: list[Solution]
    expected: Array


class Equations:
    """A pair's rows, over (step, region, ahead). Each uses only what was known at its step."""

    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        ahead = indicator_ahead(pair.lead)
        self.history = np.where(pair.indicator_known, pair.indicator, np.nan)
        seasonal = past_years(
            self.history, np.arange(self.history.shape[1]), ahead, pair.steps_in_year
        )
        self.indicator_recent = _windows(pair.indicator, MEMORY)
        self.indicator_terms = indicator_design(self.indicator_recent, seasonal, pair.scale)
        self.indicator_changes = _later_changes(pair.indicator, pair.indicator_known, ahead)
        self.recent = _windows(pair.counts, 2)
        self.changes = _later_changes(pair.counts, pair.counts_known, AHEAD)
        # The indicator's step that goes with each of the counts'.
        self.paired = np.maximum(np.arange(pair.counts.shape[1]) + pair.lead, 0)
        self.has_indicator = pair.indicator_known.T[self.paired]

    def regressed(
        self, terms: Array, changes: Array, now: Array, priors: Iterable[float], until: int
    ) -> list[Solution]:
        """One regression for each step ahead, on the rows whose outcome was known by `until`."""
        parts = noise_parts(now, self.pair.scale)
        prior_sd, solutions = np.array(list(priors)), []
        for at in range(changes.shape[-1]):
            used = ~np.isnan(changes[..., at])
            used[max(until - at, 0) :] = False
            regions = max(int(used.any(axis=0).sum()), 1)
            power = 1 / (at + 1) / (1 + (regions - 1) * _TOGETHER)
            rows = terms[:, :, at][used], changes[..., at][used], parts[used]
            solutions.append(solved(*rows, prior_sd, power))
        return solutions

    def terms(self, indicator_coefficients: Array) -> Array:
        """The design of the counts' equation at every step, given the indicator's equation."""
        forecast = changes_by(self.indicator_terms, indicator_coefficients)
        path = indicator_path(self.indicator_recent, forecast, self.pair.lead)[self.paired]
        return design(path * self.pair.ratio.T[..., None], self.recent)

    def solve(self, until: int | None = None) -> Solutions:
        """Both equations, fitted to what was known when the counts' last step was `until`."""
        pair = self.pair
        until = pair.counts.shape[1] - 1 if until is None else until
        first = self.regressed(
            self.indicator_terms,
            self.indicator_changes,
            self.indicator_recent[..., -1],
            INDICATOR_TERMS.values(),
            until + pair.lead,
        )
        terms = self.terms(np.array([one.mean for one in first]))
        changes = np.where(self.has_indicator[..., None], self.changes, np.nan)
        second = self.regressed(terms, changes, self.recent[..., -1], TERMS.values(), until)
        expected = changes_by(terms, np.array([one.mean for one in second]))
        return Solutions(first, second, expected)
