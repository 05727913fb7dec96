"""The observation model: how a process's daily events become the reports in a table.

For one row (a signal in a region), with d the pmf of the reporting delay and w the weekday factors:

    daily[t]  = w[weekday of t] Σ_s d[s] events[t − s]
    mean[i]   = share[i] exposure[i] Σ_{t in window i} daily[t] + floor[i]
    report[i] ~ Noise(mean[i])

`share` is the fraction of a report's final value that has arrived so far. A report may be a count,
a running total, a level, a concentration or a proportion, and its *window* is the run of days that
it covers. All rows' reports are concatenated on one axis, `report`, and their days on another,
`row × day`. Arrays may have leading axes of draws.
"""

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
# Helmert contrasts, shape (6, 7). Six free numbers give seven log effects, Monday first, that sum
# to zero and have the same prior variance.
WEEKDAY_CONTRASTS: Array = linalg.helmert(7)
# The key in `Row.known` of the quantity that multiplies a report's mean.
EXPOSURE = "exposure"
# The floor on the mean of a report that is not a count, as a share of the row's highest report.
_RELATIVE_FLOOR = 1e-7


def weekday_factors(contrasts: Tensor, xp: Algebra) -> Tensor:
    """Return each weekday's multiple of the average day: shape (…, 7), from contrasts (…, 6).

    The factors are proportional to `exp(contrasts @ WEEKDAY_CONTRASTS)`, and average 1.
    """
    factors = xp.exp(contrasts @ WEEKDAY_CONTRASTS)
    return factors / factors.mean(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Row:
    """One signal in one region, as the likelihood sees it.

    Attributes
    ----------
    first_day
        The day of the series on which the process starts. It is negative if it starts earlier.
    suffix
        The ending of the names of the signal's reporting parameters, as in `dispersion_deaths`.
    lateness
        For each window, the share of its final value that has been reported, and the sd of the
        log of that share. None means the series' own estimate.
    stream
        The kind of signal, which says how days are aggregated into a report, and what its noise is.
    known
        Known quantities by name, such as a sample size. Each is indexed by the day of the series
        on which a report ends.
    """

    signal: str
    series: Series
    first_day: int = 0
    suffix: str = ""
    lateness: tuple[Array, Array] | None = None
    stream: Stream = PLAIN_COUNTS
    known: Mapping[str, Array] = field(default_factory=dict)

    def floor(self, model: JointModel) -> float:
        """Return the amount added to each period's mean, so that a stray report is possible."""
        if model.noise_of(self.stream).whole_counts or self.stream.counts_events:
            return model.floor
        return _RELATIVE_FLOOR * (float(self.series.count.max(initial=0)) or 1.0)

    def exposure(self) -> Array:
        """Return the factor from the sum over each window's days to its mean, shape (report,).

        The factor is any known exposure, divided by the window's length if the stream reports an
        average of its days.
        """
        series = self.series
        exposure = self.known[EXPOSURE][series.end] if EXPOSURE in self.known else 1.0
        days = series.end - series.start + 1 if self.stream.aggregation == MEAN else 1.0
        return np.asarray(exposure / days * np.ones(series.end.size))

    def weekdays(self, days: int) -> Array:
        """Return the weekday of each of `days` days from `first_day`, with Monday as 0."""
        return np.asarray((self.first_day + np.arange(days) + self.series.origin.weekday()) % 7)

    def share_and_log_sd(self, report_count: int) -> Array:
        """Return each report's share that has arrived, and the sd of its log: (2, report).

        A first running total has no window, and is taken as complete.
        """
        share, uncertainty_sd, noise_sd = self.series.lateness
        of_windows = np.array(self.lateness or (share, np.hypot(uncertainty_sd, noise_sd)))
        of_first_total = np.tile([[1], [0]], report_count - share.size)
        return np.hstack([of_first_total, of_windows])

    def observations(self, totals: bool) -> Observations:
        """Return the row's new counts, or its running totals if `totals` is true."""
        if not totals:
            return Observations(self.series.end, self.series.count, self.series.periods)
        days, figures = self.series.totals()
        return Observations(days, figures, np.ones(days.size))

    def report_of_day(self, days: int, totals: bool) -> Array:
        """Return the index of the first report that includes each day, or −1: shape (day,).

        The days start at `first_day`. A stream that reports its value on the last day of a window
        includes that day alone.
        """
        series, day = self.series, self.first_day + np.arange(days)
        if not series.count.size:
            return np.full(days, -1)
        window = np.minimum(np.searchsorted(series.end, day), series.count.size - 1)
        starts = series.end if self.stream.aggregation == LAST else series.start
        inside = (starts[window] <= day) & (day <= series.end[window])
        # A first running total with no known start is report 0, which shifts the windows by one.
        return np.where(inside, window + (totals and series.baseline_day is not None), -1)


class Reporting:
    """The map from events, shape (row, day), to the means and likelihood of all reports.

    Attributes
    ----------
    delay
        The matrix from `delays.matrix`, shape (day, day), or None if events need no delay.
    totals
        Whether the reports are running totals instead of new counts.
    observed, periods
        Each report's observed value, and the length of its window in periods. Shape (report,).
    row_of_report
        The row that each report belongs to. Shape (report,).
    first_report_of_row
        The index of each row's first report. Shape (row,).
    report_of_day
        The report that each day is summed into, shape (row × day,). A day that no report covers
        has the index one past the last report.
    share, share_log_sd
        The share of each report that has arrived, and the sd of its log. They are 1 and None if
        no row is reported late.
    floors, exposure
        What is added to each report's mean, and what multiplies it. See `Row`.
    """

    def __init__(
        self, model: JointModel, rows: Sequence[Row], days: int, delay: Array | None = None
    ) -> None:
        self.model = model
        self.rows = rows
        self.days = days
        self.delay = delay
        self.totals = model.observes_totals
        by_row = [row.observations(self.totals) for row in rows]
        _, self.observed, self.periods = map(np.concatenate, zip(*by_row, strict=True))
        sizes = np.array([observations.days.size for observations in by_row])
        self.row_of_report = np.repeat(np.arange(sizes.size), sizes)
        self.first_report_of_row = np.cumsum(sizes) - sizes
        reports = np.array([row.report_of_day(days, self.totals) for row in rows])
        self.report_of_day = np.where(
            reports < 0, sizes.sum(), reports + self.first_report_of_row[:, None]
        ).ravel()
        self.share, self.share_log_sd = 1.0, None
        if any(row.lateness or row.series.late is not None for row in rows):
            late = (row.share_and_log_sd(size) for row, size in zip(rows, sizes, strict=True))
            self.share, self.share_log_sd = np.concatenate(list(late), axis=1)
        self.floors = (
            np.array([row.floor(model) for row in rows])[self.row_of_report] * self.periods
        )
        self.exposure: Array | float = 1.0
        if any(row.known or row.stream.aggregation == MEAN for row in rows):
            self.exposure = np.concatenate([row.exposure() for row in rows])

    @cached_property
    def persistence(self) -> Persistence | None:
        """The AR(1) model of the reports' errors, or None if all errors are independent."""
        persists = [bool(row.stream.persistence) for row in self.rows]
        return Persistence([row.series for row in self.rows], persists) if any(persists) else None

    @cached_property
    def noises(self) -> dict[Noise, Array | slice]:
        """The indices of the reports that have each family of noise."""
        by_row = [self.model.noise_of(row.stream) for row in self.rows]
        if len(set(by_row)) == 1:
            return {by_row[0]: slice(None)}
        by_report = np.array(by_row, dtype=object)[self.row_of_report]
        indices = {noise: np.flatnonzero(by_report == noise) for noise in by_row}
        return {noise: at for noise, at in indices.items() if at.size}

    @cached_property
    def known(self) -> dict[str, Array]:
        """The known quantities that the noises need, such as sample sizes, each of (report,).

        A row that lacks one of them has a placeholder of 1.
        """
        names = dict.fromkeys(name for row in self.rows for name in row.known if name != EXPOSURE)

        def by_report(row: Row, name: str) -> Array:
            ends = row.series.end
            return np.asarray(row.known[name][ends]) if name in row.known else np.ones_like(ends)

        return {name: np.concatenate([by_report(row, name) for row in self.rows]) for name in names}

    @cached_property
    def weekday_of_day(self) -> Array:
        """Each day's index into the rows' concatenated weekday factors. Shape (row × day,)."""
        return np.concatenate(
            [7 * index + row.weekdays(self.days) for index, row in enumerate(self.rows)]
        )

    def daily(self, events: Tensor, factors: Tensor = None) -> Tensor:
        """Return the expected reports of each day: the events, delayed, times weekday factors.

        `events` has shape (row, day), `factors` (row × 7,) and the result (row × day,).
        """
        daily = flattened(events if self.delay is None else events @ self.delay)
        return daily if factors is None else daily * factors[..., self.weekday_of_day]

    def sums(self, daily: Tensor, xp: Algebra = NUMPY) -> Tensor:
        """Sum daily values, shape (row × day,), over each report's window, to give (report,)."""
        return xp.sum_by(daily, self.report_of_day, self.observed.size)

    def means(self, daily: Tensor, levels: Tensor = None, xp: Algebra = NUMPY) -> Tensor:
        """Return each report's mean, shape (report,), from daily values of shape (row × day,).

        For new counts, `mean = share × exposure × sum over the window + floor`. For running totals,
        the windows' means are accumulated within each row, with no floor, starting from that row's
        entry of `levels`.
        """
        sums = self.sums(daily, xp) * (self.share * self.exposure)
        if not self.totals:
            return sums + self.floors
        running, rows = sums.cumsum(axis=-1), self.row_of_report
        # The cumulative sum runs through all rows, so take off what earlier rows put into it.
        return running - (running - sums)[..., self.first_report_of_row[rows]] + levels[..., rows]

    def noise_by_report(self, by_row: Values) -> Values:
        """Expand the noise's parameters from (row,) to (report,), and add the `known` ones.

        The noise is widened for reports that are still to be revised: `share_log_sd`² is added to a
        report's 1 / dispersion, or to its variance on the log scale. Other families of noise are
        not widened. Where errors are autocorrelated, `log_sd` grows with the gap since the previous
        report.
        """
        noise = {name: values[..., self.row_of_report] for name, values in by_row.items()}
        if self.persistence:
            noise["log_sd"] = noise["log_sd"] * self.persistence.sd_factor
        if self.share_log_sd is not None:
            for family in self.noises:
                noise |= family.widened(noise, self.periods * self.share_log_sd**2)
        return noise | self.known

    def noise_arguments(self, at: Array | slice, means: Tensor, noise: Values) -> tuple[Any, ...]:
        """Return the (observed, means, periods, noise parameters) of the reports at `at`.

        These are the leading arguments of a `Noise`'s methods.
        """
        parameters = {name: values[..., at] for name, values in noise.items()}
        return self.observed[at], means[..., at], self.periods[at], parameters

    def log_likelihood(self, means: Tensor, noise: Values, xp: Algebra) -> Tensor:
        """Return the log likelihood of all reports, up to a constant."""
        total = 0.0
        for family, at in self.noises.items():
            observed, mean, periods, params = self.noise_arguments(at, means, noise)
            total = total + family.log_kernel(observed, mean, periods, params, xp).sum(axis=-1)
        return total

    def log_likelihoods(self, means: Array, noise: Values) -> Array:
        """Return each report's log likelihood, up to a constant. Shape (…, report)."""
        shapes = (np.shape(values) for values in (means, *noise.values()))
        terms = np.empty(np.broadcast_shapes(*shapes))
        for family, at in self.noises.items():
            observed, mean, periods, params = self.noise_arguments(at, means, noise)
            terms[..., at] = family.log_kernel(observed, mean, periods, params, NUMPY)
        return terms

    def newton_terms(self, means: Array, noise: Values) -> tuple[Array, Array]:
        """Return the gradient and curvature of each report's log likelihood in its log mean.

        Both have shape (…, report). The curvature is positive, as Newton's method needs.
        """
        shapes = (np.shape(values) for values in (means, *noise.values()))
        slopes, curvatures = np.empty((2, *np.broadcast_shapes(*shapes)))
        for family, at in self.noises.items():
            terms = family.newton_terms(*self.noise_arguments(at, means, noise))
            slopes[..., at], curvatures[..., at] = terms
        return slopes, curvatures
