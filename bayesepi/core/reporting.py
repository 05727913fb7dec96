"""How a process's events become a table's figures: delay, weekday, windows, lateness and noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from bayesepi.arrays import Array, Tensor
from bayesepi.core.persistence import Persistence
from bayesepi.core.predictor import Observations
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import LAST, MEAN, Stream
from bayesepi.counts.series import Series
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.noise import Noise
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior

if TYPE_CHECKING:
    from bayesepi.core.joint_model import JointModel

# The prior of the standard deviation of the log weekday factors.
WEEKDAY_SD = Prior.around(0.25, 0.75)
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# Six free numbers give seven log effects, Monday first, that sum to zero and favour no day.
WEEKDAY_CONTRASTS: Array = linalg.helmert(7)
EXPOSURE = "exposure"
# What is always expected of a figure that is no count, as a share of the highest one.
_RELATIVE_FLOOR = 1e-7


def weekday_factors(contrasts: Tensor, xp: Algebra) -> Tensor:
    """Each weekday's multiple of the average day, on the last axis."""
    factors = xp.exp(contrasts @ WEEKDAY_CONTRASTS)
    return factors / factors.mean(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Row:
    """One signal in one region, as the likelihood sees it.

    Attributes
    ----------
    first_day
        The series' day on which the process's first events fall.
    suffix
        What the names of its parameters of reporting end in.
    lateness
        The share of each report that is in, and the sd of that share's log. By default, the
        series' own.
    stream
        What says how its days are aggregated, and what its noise is.
    known
        What the stream knows of a figure that ends on each of the series' days.
    """

    signal: str
    series: Series
    first_day: int = 0
    suffix: str = ""
    lateness: tuple[Array, Array] | None = None
    stream: Stream = PLAIN_COUNTS
    known: Mapping[str, Array] = field(default_factory=dict)

    def floor(self, model: JointModel) -> float:
        """What is always expected a period, so that a stray figure is possible."""
        if model.noise_of(self.stream).whole_counts or self.stream.counts_events:
            return model.floor
        return _RELATIVE_FLOOR * (float(self.series.count.max(initial=0)) or 1.0)

    def exposure(self) -> Array:
        """What turns the sum over each figure's days into its mean."""
        series = self.series
        exposure = self.known[EXPOSURE][series.end] if EXPOSURE in self.known else 1.0
        days = series.end - series.start + 1 if self.stream.aggregation == MEAN else 1.0
        return np.asarray(exposure / days * np.ones(series.end.size))

    def weekdays(self, days: int) -> Array:
        """Those of so many days from `first_day`. Monday is 0."""
        return np.asarray((self.first_day + np.arange(days) + self.series.origin.weekday()) % 7)

    def share_and_spread(self, figures: int) -> Array:
        """Its `lateness`, for so many figures: a first total has none."""
        share, *doubts = self.series.lateness
        found = np.array(self.lateness or (share, np.hypot(*doubts)))
        return np.hstack([np.tile([[1], [0]], figures - share.size), found])

    def observations(self, totals: bool) -> Observations:
        """Its new counts, or its running totals."""
        if not totals:
            return Observations(self.series.end, self.series.count, self.series.periods)
        days, figures = self.series.totals()
        return Observations(days, figures, np.ones(days.size))

    def report_of_day(self, days: int, totals: bool) -> Array:
        """For so many days from `first_day`, the figure that first includes each, or −1."""
        series, day = self.series, self.first_day + np.arange(days)
        if not series.count.size:
            return np.full(days, -1)
        window = np.minimum(np.searchsorted(series.end, day), series.count.size - 1)
        starts = series.end if self.stream.aggregation == LAST else series.start
        inside = (starts[window] <= day) & (day <= series.end[window])
        # A first total that has no known start is a figure, but no window.
        return np.where(inside, window + (totals and series.baseline_day is not None), -1)


class Reporting:
    """From events over (row, day) to all the rows' `figures`, end to end.

    `delay` is the matrix of `delays.matrix`, if events are still to be delayed.
    """

    def __init__(
        self, model: JointModel, rows: Sequence[Row], days: int, delay: Array | None = None
    ) -> None:
        self.model, self.rows, self.days, self.delay = model, rows, days, delay
        self.totals = model.observes_totals
        seen = [row.observations(self.totals) for row in rows]
        _, self.figures, self.periods = map(np.concatenate, zip(*seen, strict=True))
        sizes = np.array([one.days.size for one in seen])
        self.row_of_report = np.repeat(np.arange(sizes.size), sizes)
        self.firsts = np.cumsum(sizes) - sizes
        reports = np.array([row.report_of_day(days, self.totals) for row in rows])
        self.report_of_day = np.where(
            reports < 0, sizes.sum(), reports + self.firsts[:, None]
        ).ravel()
        self.share, self.spread = 1.0, None
        if any(row.lateness or row.series.late is not None for row in rows):
            late = (row.share_and_spread(size) for row, size in zip(rows, sizes, strict=True))
            self.share, self.spread = np.concatenate(list(late), axis=1)
        self.floors = (
            np.array([row.floor(model) for row in rows])[self.row_of_report] * self.periods
        )
        self.exposure: Array | float = 1.0
        if any(row.known or row.stream.aggregation == MEAN for row in rows):
            self.exposure = np.concatenate([row.exposure() for row in rows])

    @cached_property
    def persistence(self) -> Persistence | None:
        """What ties each figure to the one before, if any row's errors persist."""
        chosen = [bool(row.stream.persistence) for row in self.rows]
        return Persistence([row.series for row in self.rows], chosen) if any(chosen) else None

    @cached_property
    def noises(self) -> dict[Noise, Array | slice]:
        """Each family of noise, and the figures that have it."""
        by_row = [self.model.noise_of(row.stream) for row in self.rows]
        if len(set(by_row)) == 1:
            return {by_row[0]: slice(None)}
        by_report = np.array(by_row, dtype=object)[self.row_of_report]
        places = {noise: np.flatnonzero(by_report == noise) for noise in by_row}
        return {noise: at for noise, at in places.items() if at.size}

    @cached_property
    def known(self) -> dict[str, Array]:
        """What the noises need to know of each figure. It is 1 where a row has no use for it."""
        names = dict.fromkeys(name for row in self.rows for name in row.known if name != EXPOSURE)
        return {
            name: np.concatenate(
                [
                    row.known[name][row.series.end] if name in row.known else 1 + 0 * row.series.end
                    for row in self.rows
                ]
            )
            for name in names
        }

    @cached_property
    def weekday_of_day(self) -> Array:
        """Where each row's day finds its factor, among the rows' weeks end to end."""
        return np.concatenate(
            [7 * at + row.weekdays(self.days) for at, row in enumerate(self.rows)]
        )

    def daily(self, events: Tensor, factors: Tensor = None) -> Tensor:
        """Each day's expected reports. The rows are end to end, as are their weekday `factors`."""
        daily = flattened(events if self.delay is None else events @ self.delay)
        return daily if factors is None else daily * factors[..., self.weekday_of_day]

    def sums(self, daily: Tensor, xp: Algebra = NUMPY) -> Tensor:
        """Those counts summed over each figure's window."""
        return xp.sum_by(daily, self.report_of_day, self.figures.size)

    def means(self, daily: Tensor, levels: Tensor = None, xp: Algebra = NUMPY) -> Tensor:
        """Each figure's mean. Running totals start from each row's `levels`."""
        sums = self.sums(daily, xp) * (self.share * self.exposure)
        if not self.totals:
            return sums + self.floors
        running, rows = sums.cumsum(axis=-1), self.row_of_report
        return running - (running - sums)[..., self.firsts[rows]] + levels[..., rows]

    def noise_by_report(self, by_row: Values) -> Values:
        """The noise's parameters for each figure, widened by the revisions still to come."""
        noise = {name: values[..., self.row_of_report] for name, values in by_row.items()}
        if self.persistence:
            noise["log_sd"] = noise["log_sd"] * self.persistence.sd_factor
        if self.spread is not None:
            for family in self.noises:
                noise |= family.widened(noise, self.periods * self.spread**2)
        return noise | self.known

    def of_figures(self, at: Array | slice, means: Tensor, noise: Values) -> tuple[Any, ...]:
        """What a `Noise` takes of some figures: themselves, their means, periods and parameters."""
        own = {name: values[..., at] for name, values in noise.items()}
        return self.figures[at], means[..., at], self.periods[at], own

    def log_likelihood(self, means: Tensor, noise: Values, xp: Algebra) -> Tensor:
        """Log likelihood of all the figures, up to a constant."""
        total = 0.0
        for family, at in self.noises.items():
            figures, mean, periods, own = self.of_figures(at, means, noise)
            total = total + family.log_kernel(figures, mean, periods, own, xp).sum(axis=-1)
        return total

    def log_likelihoods(self, means: Array, noise: Values) -> Array:
        """Each figure's term in that sum."""
        shapes = (np.shape(values) for values in (means, *noise.values()))
        terms = np.empty(np.broadcast_shapes(*shapes))
        for family, at in self.noises.items():
            figures, mean, periods, own = self.of_figures(at, means, noise)
            terms[..., at] = family.log_kernel(figures, mean, periods, own, NUMPY)
        return terms

    def newton_terms(self, means: Array, noise: Values) -> tuple[Array, Array]:
        """Each figure's slope of log likelihood in its log mean, and its positive curvature."""
        shapes = (np.shape(values) for values in (means, *noise.values()))
        slopes, curvatures = np.empty((2, *np.broadcast_shapes(*shapes)))
        for family, at in self.noises.items():
            terms = family.newton_terms(*self.of_figures(at, means, noise))
            slopes[..., at], curvatures[..., at] = terms
        return slopes, curvatures
