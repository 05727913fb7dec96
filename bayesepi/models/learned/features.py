"""The inputs of the learned model's networks. Training and forecasts share this file.

A root is (a week's count + 0.5)^¼, a region's record is its highest root so far, and a level is a
root over the record. Any leading axes come before the region's.

The bundled networks were trained on exactly these features, so their order and the constants that
scale them cannot change without a new edition.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesepi.arrays import Array

# The weeks of the past that a state keeps: enough to see this time last year.
MEMORY = 53
WEEKS_AHEAD = 4
# Which seasons a place is taken to have. The southern ones come half a year later, with no
# holidays.
CALENDARS = ("none", "north", "south")
_YEAR = 365.25
_MAX_AGE_WEEKS = 104
# With fewer regions, a region's own features stand in for the medians over regions.
_MIN_POOLED_REGIONS = 3
# The root of about 10 counts, so that a few first cases do not make a level of 1.
_LOWEST_RECORD = 10**0.25
# Days from New Year at which a week can end that the holidays affect.
_HOLIDAYS = np.arange(-21, 22, 7)


def to_root(counts: Array) -> Array:
    """Return (count + 0.5)^¼, taking negative counts as zero."""
    return np.asarray((np.maximum(counts, 0) + 0.5) ** 0.25)


def to_count(roots: Array) -> Array:
    """Invert `to_root`: max(root⁴ − 0.5, 0), unrounded."""
    return np.asarray(np.maximum(np.maximum(roots, 0) ** 4 - 0.5, 0))


class LearnedState(NamedTuple):
    """What the networks need to know of each region's past, at one or more weeks.

    Attributes
    ----------
    roots
        The last `MEMORY` roots, the latest last. Shape (…, region, week).
    record
        The highest root so far. Shape (…, region), as are the next two.
    age
        The number of weeks since the first count.
    fresh
        The change in the level of the week's last three days from a week before, or NaN for weekly
        counts.
    """

    roots: Array
    record: Array
    age: Array
    fresh: Array

    @classmethod
    def by_week(cls, counts: Array, daily: Array | None = None) -> "LearnedState":
        """Return the state at every week, over (week, region).

        `counts` is over (region, week), and `daily` holds the same counts over (region, day).
        """
        roots = np.pad(to_root(counts), ((0, 0), (MEMORY - 1, 0)), mode="edge")
        recent = sliding_window_view(roots, MEMORY, axis=1).swapaxes(0, 1)
        record = np.maximum.accumulate(recent[..., -1]).clip(_LOWEST_RECORD)
        fresh = np.full(record.shape, np.nan)
        if daily is not None:
            ends = to_root(daily.reshape(*counts.shape, 7)[..., -3:].sum(axis=-1) * 7 / 3)
            fresh[1:] = np.diff(ends).T / record[1:]
        return cls(recent, record, np.cumsum(counts.cumsum(axis=1) > 0, axis=1).T, fresh)

    def after(self, roots: Array) -> "LearnedState":
        """Return the state after further weeks, whose `roots` are over (…, region, week)."""
        past = np.broadcast_to(self.roots, (*roots.shape[:-1], MEMORY))
        recent = np.concatenate([past, roots], axis=-1)[..., -MEMORY:]
        record = np.maximum(self.record, roots.max(axis=-1))
        return LearnedState(
            recent, record, self.age + roots.shape[-1] + 0 * record, np.nan * record
        )


def of_counts(state: LearnedState, *, regular: bool) -> Array:
    """Return the features that come from the counts, over (…, region, feature).

    Some come twice: as the region's own value, and as the median over regions. Last year's levels
    are used only if the disease is `regular`, and are otherwise zero.
    """
    levels = state.roots / state.record[..., None]
    now = levels[..., -1]
    changes = 4 * np.diff(levels[..., -11:])[..., ::-1]
    recent_means = [(levels[..., -weeks:] ** 4).mean(axis=-1) ** 0.25 for weeks in (6, 16)]
    # This time last year, and the month after it.
    year_ago, next_month = (levels[..., weeks].mean(axis=-1) for weeks in (slice(2), slice(3, 6)))
    has_last_year = (state.age >= MEMORY) & regular
    last_year = [has_last_year * x for x in (year_ago - now, 2 * (next_month - year_ago))]
    pooled = [now, *np.moveaxis(changes[..., :4], -1, 0), *recent_means, *last_year]
    regions = now.shape[-1]
    common = [
        np.median(x, axis=-1, keepdims=True) if regions >= _MIN_POOLED_REGIONS else x
        for x in pooled
    ]
    unpooled = [
        changes[..., 4:6].mean(axis=-1),
        changes[..., 6:10].mean(axis=-1),
        levels[..., -10:].max(axis=-1) - now,
        now - levels[..., -10:].min(axis=-1),
        np.abs(np.diff(changes[..., :8])).mean(axis=-1),
        3 / state.record**2,
        state.roots[..., -1] ** -2,
        np.log1p(np.minimum(state.age, _MAX_AGE_WEEKS)) / 4,
        np.nan_to_num(4 * state.fresh - changes[..., 0]),
        np.isfinite(state.fresh),
        has_last_year,
        np.log(min(regions, 50)) / 4 * (regions >= _MIN_POOLED_REGIONS),
    ]
    return np.stack(np.broadcast_arrays(*pooled, *common, *unpooled), axis=-1).clip(-3, 3)


def of_dates(dates: Any, calendar: str, later: float = 0) -> Array:
    """Return the calendar features of weeks that end on `dates`, over (date, feature).

    They are a constant, two yearly harmonics and, in the north, triangular bumps about New Year.
    All are zero for the calendar "none". Training shifts the harmonics by `later` days.
    """
    shift = _YEAR / 2 * (calendar == "south")
    day = pd.DatetimeIndex(dates).day_of_year.to_numpy()[:, None] + shift
    angle = 2 * np.pi * (day + later) / _YEAR * [1, 2]
    from_new_year = (day + _YEAR / 2) % _YEAR - _YEAR / 2
    holidays = np.maximum(1 - np.abs(from_new_year - _HOLIDAYS) / 7, 0) * (calendar == "north")
    columns = np.hstack([np.ones(day.shape), np.sin(angle), np.cos(angle), holidays])
    return np.asarray(columns * (calendar != "none"))


def joined(counts: Array, dates: Array) -> Array:
    """Concatenate the features `of_counts` and `of_dates` into the networks' input.

    `dates` has a row for each entry on the first axis of `counts`, or a single row for all.
    """
    dates = np.broadcast_to(dates[:, None], (*counts.shape[:-1], dates.shape[-1]))
    return np.concatenate([counts, dates], axis=-1, dtype=np.float32)
