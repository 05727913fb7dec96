"""Forecasts, key quantities and predictive checks from the growth model's draws.

The forecast, peak, end and final size are all read from the same simulated trajectories.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from scipy import ndimage, special, stats

from bayesepi.arrays import Array
from bayesepi.core import milestones
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.models.growth import network, paths
from bayesepi.models.growth.history import History
from bayesepi.models.growth.network import TARGETS, NetworkPosterior
from bayesepi.probability.noise import Exact
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

# A draw is followed for a year. It has ended if it stays under the threshold for the last weeks.
WEEKS_FOLLOWED = 52
_SETTLED_DAYS = 56
# The standard deviation of the kernel that smooths counts before their peak is read.
_SMOOTHING_DAYS = 2.5
_SOBOL_POINTS = 1024
_SMALLEST_MEAN = 1e-3


def read_key_dates(daily: Array, first_day: int, threshold: float) -> dict[str, Array]:
    """Return each draw's peak and key dates, by name, from daily counts over (day, draw).

    The counts are smoothed first, and dates are day numbers that start at `first_day`. The end is
    the day from which a draw stays under the threshold, or NaN if it is not yet clear that it does.
    """
    daily = ndimage.gaussian_filter1d(daily, _SMOOTHING_DAYS, axis=0, mode="nearest")
    key = milestones.peak_and_key_dates(daily, threshold)
    above = daily >= threshold
    end = np.where(above.any(axis=0), len(daily) - above[::-1].argmax(axis=0), 0)
    end = np.maximum(end, key["peak_date"] + 1)
    key["end_date"] = np.where(end < len(daily) - _SETTLED_DAYS, end, np.nan)
    slowed = key["deceleration_date"]
    key["deceleration_date"] = np.where(slowed < key["end_date"], slowed, np.nan)
    return {name: draws + first_day * name.endswith("_date") for name, draws in key.items()}


class GrowthPredictor(Predictor):
    """A predictor whose observations are single reports, each forecast from the earlier ones.

    `draws` gives a region's posterior draws, and `threshold` is the daily count under which a wave
    has ended. With `by_week`, the observations are weekly totals even if reports are daily.
    """

    noise_model = Exact()
    conditional = True
    has_likelihood = True

    def __init__(
        self,
        histories: Mapping[str, History],
        draws: Callable[[str], Draws],
        threshold: float,
        *,
        by_week: bool = False,
    ) -> None:
        self.histories = histories
        self.draws = draws
        self.threshold = threshold
        self.by_week = by_week
        self._before = lru_cache(maxsize=1)(self._inferred_before)

    def in_weeks(self) -> Predictor:
        return GrowthPredictor(self.histories, self.draws, self.threshold, by_week=True)

    def _window_days(self, region: str) -> int:
        """Return the number of days that one observation covers."""
        return 7 if self.by_week else int(self.histories[region].series.period)

    def _run(self, region: str, weeks: int, future: Future) -> paths.Weeks:
        """Simulate at least `weeks` weeks of a region's expected and reported counts."""
        first_weeks = self.draws(region)["expected_weeks"].T
        return paths.run(self.histories[region], first_weeks, weeks, future.seed, self.threshold)

    def _future_reports(self, region: str, run: paths.Weeks, weeks: int, future: Future) -> Array:
        """Return a run's first `weeks` weeks as reports, over (period, draw)."""
        history = self.histories[region]
        if history.series.period > 1:
            return run.reported[:weeks]
        rng = stream(future.seed, "growth days", region)
        now, _, factors = history.now
        daily = paths.by_day(self.draws(region)["level"], run.expected[: weeks + 1])
        each = []
        for week in range(weeks):
            shares = paths.day_shares(daily[7 * week : 7 * week + 7], factors.T)
            each.append(paths.shared_out(rng, run.reported[week], shares, now.concentration))
        return np.concatenate(each)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the `periods` reports after the region's last one, shape (period, draw).

        The simulation starts before the latest `history.unsure` reports, so those periods are drawn
        too and then dropped. All random numbers come from the `future`'s seed.
        """
        history = self.histories[region]
        end = history.unsure + periods
        weeks = math.ceil(end * history.series.period / 7)
        # One more week is run, because the trend within a week depends on the next one.
        run = self._run(region, weeks + 1, future)
        return self._future_reports(region, run, weeks, future)[history.unsure : end]

    def growth_rate(self, region: str) -> Array:
        return self.draws(region)["growth_rate"]

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Return draws of the final size, peak and key dates by name, each of shape (draw,).

        The final size is the total so far, plus the interpolated counts of missing days, plus the
        simulated reports after the last one, over a run of `WEEKS_FOLLOWED` weeks. The peak and
        dates are read from draws of the past daily means, joined to that run's expected counts.
        """
        future = future or Future(0)
        history = self.histories[region]
        series = history.series
        run = self._run(region, WEEKS_FOLLOWED, future)
        to_come = run.reported.sum(axis=0)
        if history.unsure:
            weeks = math.ceil(history.unsure * series.period / 7)
            to_come -= self._future_reports(region, run, weeks, future)[: history.unsure].sum(
                axis=0
            )
        ahead = paths.by_day(self.draws(region)["level"], run.expected)
        daily = np.vstack([self._past_means(region, ahead.shape[1], future), ahead])
        key = read_key_dates(daily, history.first, self.threshold)
        is_missing = series.unreported(history.last + 1)[history.first :]
        missing = np.round(history.daily[is_missing].sum())
        return {"final_size": history.so_far + missing + to_come, **key}

    def _past_means(self, region: str, draws: int, future: Future) -> Array:
        """Draw the past expected counts over (day, draw), so that a past peak is uncertain too.

        Each is its report times a gamma variable of mean 1 and variance 1 / count + 1 / dispersion.
        """
        history = self.histories[region]
        now = history.now[0]
        step = 1 if history.is_daily else 7
        counts = history.daily[::-step][::-1, None] * step
        dispersion = now.concentration / 7 if history.is_daily else now.dispersion
        shape = 1 / (1 / np.maximum(counts, 1) + 1 / dispersion)
        rng = stream(future.seed, "growth past", region)
        drawn = counts * rng.gamma(shape, 1 / shape, (len(counts), draws)) / step
        return np.asarray(drawn.repeat(step, axis=0)[-history.daily.size :])

    def observations(self, region: str, signal: str) -> Observations:
        return self.histories[region].tested(self._window_days(region))

    def _inferred_before(self, region: str) -> tuple[NetworkPosterior, Array, Array]:
        """Return `History.inferred` from the day before each observation begins."""
        ends = self.observations(region, "").days
        return self.histories[region].inferred(ends - self._window_days(region))

    def _next_week(self, region: str, normal: Array) -> tuple[Array, Array]:
        """Return the mean of the week that each observation begins, and the observation's share.

        `normal` holds the targets' deviates over (draw, observation, target). Both results have
        shape (draw, observation).
        """
        history = self.histories[region]
        inferred, totals, factors = self._before(region)
        means = paths.expected_counts(inferred.at(normal)[..., 1:4], totals[:, :1], history)
        level = means[..., 0] / 7
        weeks = np.moveaxis(means[..., 1:], -1, 0)
        if self._window_days(region) > 1:
            return weeks[0], np.ones(level.shape)
        return weeks[0], paths.day_shares(paths.by_day(level, weeks)[:7], factors.T[:, None])[0]

    def _shape(self, region: str) -> tuple[int, int]:
        """Return the number of draws and the number of observations."""
        return len(self.draws(region)["level"]), self.observations(region, "").days.size

    def expected_reports(self, region: str, signal: str) -> Array:
        """Return a central forecast of each report from the earlier ones, shape (report, draw).

        It is the next week's mean × the report's share of that week, with the networks' Normal
        deviates at zero. It is therefore the same in every draw.
        """
        draws, reports = self._shape(region)
        if not reports:
            return np.zeros((0, draws))
        week, share = self._next_week(region, np.zeros((1, reports, TARGETS)))
        return np.tile((week * share).T, draws)

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Draw each report afresh, given the observed reports before it. Shape (report, draw).

        The next week's mean is drawn from the networks' posterior, and its total is negative
        binomial about that. A daily report is a beta-binomial part of the total.
        """
        history = self.histories[region]
        draws, reports = self._shape(region)
        if not reports:
            return np.zeros((0, draws))
        normal = network.correlated(rng.standard_normal((draws, reports, TARGETS)), history.weights)
        week, share = self._next_week(region, normal)
        inferred = self._before(region)[0]
        counts = paths.reported(rng, week, inferred.dispersion)
        if self._window_days(region) > 1:
            return counts.T
        # One day of a Dirichlet-multinomial week is beta-binomial.
        drawn = rng.beta(
            inferred.concentration * share, inferred.concentration * (1 - share) + 1e-9
        )
        return np.asarray(rng.binomial(counts.astype(np.int64), drawn).T, dtype=float)

    def log_likelihood(self, region: str, signal: str) -> Array:
        """Return log p(report | earlier reports) over (report, draw), the same in every draw.

        The expected counts are integrated out on Sobol points. A day's count is taken as the
        negative binomial that has its mean and variance.
        """
        history = self.histories[region]
        draws, reports = self._shape(region)
        if not reports:
            return np.zeros((0, draws))
        nodes = stats.qmc.Sobol(TARGETS, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
        independent = special.ndtri(nodes)[:, None]
        week, share = self._next_week(region, network.correlated(independent, history.weights))
        inferred = self._before(region)[0]
        share_squared_cv = (1 - share) / (share * (inferred.concentration + 1))
        k = 1 / ((1 + 1 / inferred.dispersion) * (1 + share_squared_cv) - 1)
        mean = np.maximum(week * share, _SMALLEST_MEAN)
        log_pmf = stats.nbinom.logpmf(self.observations(region, signal).observed, k, k / (k + mean))
        return np.tile((special.logsumexp(log_pmf, axis=0) - np.log(_SOBOL_POINTS))[:, None], draws)

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def priors(self, region: str) -> dict[str, Prior]:
        return {}


class FromFirstDays(GrowthPredictor):
    """The prior predictive distribution of the `whole` series, given only its `first` reports."""

    def __init__(
        self,
        whole: Mapping[str, History],
        first: Mapping[str, History],
        draws: Callable[[str], Draws],
        threshold: float,
    ) -> None:
        super().__init__(first, draws, threshold)
        self.whole = whole

    def observations(self, region: str, signal: str) -> Observations:
        return self.whole[region].tested(self._window_days(region))

    def expected_reports(self, region: str, signal: str) -> Array:
        return self.replicated(region, signal, stream(0, "growth prior"))

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        """Draw the whole series' reports as one forecast from its first ones: (report, draw)."""
        days = self.observations(region, signal).days - self.histories[region].series.last_report
        ahead = days // self._window_days(region)
        future = Future(int(rng.integers(2**31)))
        return np.asarray(
            self.predict(region, signal, ahead.max(initial=1), rng, future)[ahead - 1]
        )
