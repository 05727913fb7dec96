"""Forecasts and leave-one-out replicates from draws of the seasonal model's parameters."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.fade_out import after_fade_out
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws, PosteriorDraws
from bayesepi.models.autoregression.predictor import split_into_days
from bayesepi.models.seasonal.joint import SeasonalJoint, noise_variance
from bayesepi.models.seasonal.paths import PathDraws
from bayesepi.probability.noise import NegativeBinomial
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior

# At most this many futures of the effects are drawn, and the draws reuse them in turn.
_FUTURES_OF_EFFECTS = 240
# Caps a log mean, so that a wild draw cannot overflow the sampler of counts.
_MAX_LOG_MEAN = 40.0


class SeasonalPredictor(Predictor):
    """The seasonal model's forecasts, and its replicates of each step given all the others.

    A path can follow its counts closely, so replicates that had seen their own would be too good.
    """

    noise_model = NegativeBinomial()
    conditional = True
    has_likelihood = False

    def __init__(self, joint: SeasonalJoint, draws: PosteriorDraws, *, of_prior: bool) -> None:
        self.joint = joint
        self.history = joint.history
        self.values = draws
        fixed = joint.parameters.fixed.items()
        self.p = {k: np.broadcast_to(v, (draws.count, *v.shape)) for k, v in fixed} | draws.whole()
        self.paths = PathDraws(
            joint, {k: self.p[k] for k in joint.parameters.dims}, of_prior=of_prior
        )
        self.rows = {region: row for row, region in enumerate(self.history.regions)}
        self._past = lru_cache(maxsize=1)(self._leave_one_out)

    @property
    def effects(self) -> EffectSum:
        """The sum of the model's effects."""
        return self.joint.effects

    def observations(self, region: str, signal: str) -> Observations:
        """Return the region's total in each step that is fitted, with the day on which it ends."""
        panel = self.history.panel
        row = self.rows[region]
        series = panel.steady[region].series
        used = self.history.used[row]
        days = (panel.dates[used] - series.origin).days.to_numpy()
        periods = np.full(days.size, panel.step / series.period)
        return Observations(days, self.history.counts[row, used], periods)

    def _leave_one_out(self, row: int) -> list[Array]:
        """Return the leave-one-out log means and their deviations, at the steps that are fitted."""
        return [values[self.history.used[row]] for values in self.paths.leave_one_out(row)]

    def expected_reports(self, region: str, signal: str) -> Array:
        mean, _ = self._past(self.rows[region])
        return np.asarray(np.exp(mean).repeat(self.paths.count, axis=1))

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        mean, deviations = self._past(self.rows[region])
        means = np.exp(np.minimum(mean + deviations, _MAX_LOG_MEAN))
        return self.noise_model.draw(rng, means, 1.0, self.noise(region, signal))

    def growth_rate(self, region: str) -> Array:
        """Return the daily change in the log mean from the last step to the next: (draw,)."""
        history = self.history
        row = self.rows[region]
        last, following = self.paths.log_mean(row, slice(history.steps - 1, history.steps + 1), 0)
        following = following + np.ravel(self._effects_ahead(region, 1, 0))
        return np.asarray((following - last) / history.panel.step.mean_days)

    def _relative_variance(self, row: int) -> Array:
        """Return 1 / dispersion for a complete count of the region in `row`. Shape (draw,)."""
        return np.asarray(noise_variance(self.p)[:, row])

    def noise(self, region: str, signal: str) -> Draws:
        """Return the negative binomial `dispersion` of each fitted count, shape (step, draw).

        It is 1 / (v + s[step]²), where v is 1 / dispersion for a complete count, and s is the sd of
        the log of the revision that a count is still to have.
        """
        panel = self.history.panel
        row = self.rows[region]
        nowcast_variance = panel.revision_log_sd[row, self.history.used[row], None] ** 2
        return {"dispersion": 1 / (self._relative_variance(row) + nowcast_variance)}

    def _effects_ahead(self, region: str, steps: int, seed: int) -> Array | float:
        """Draw the effects' log factor on the `steps` steps after the data. Shape (step, draw)."""
        if not self.effects:
            return 0.0
        history = self.history
        paths = self.paths
        futures = min(
            _FUTURES_OF_EFFECTS // len(paths.representatives) * len(paths.representatives),
            paths.count,
        )
        # Each path goes with the effects that it was conditioned on.
        p = {
            name: np.resize([values[name] for values in paths.representatives], (futures, 1, 1))
            for name in self.effects.settings
        }
        effect_sum = self.joint.effects_over(1, self.effects.effects)
        dates = history.dates[history.steps - 1 : history.steps + steps]
        days = (dates[-1] - effect_sum.frame.first_date).days + 1
        daily = effect_sum.on_days(p, days, seed, regions=[region])
        by_step = self.joint.step_means(daily, effect_sum.frame.first_date, dates)[..., 0, 1:]
        return np.asarray(
            np.broadcast_to(by_step, (futures, steps))[np.arange(paths.count) % futures].T
        )

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the counts of the periods after the region's last report. Shape (period, draw).

        Each step's total is negative binomial. For daily data it is then split among its days.
        """
        history = self.history
        row = self.rows[region]
        series = history.panel.steady[region].series
        per_step = history.panel.step // series.period
        steps_ahead = math.ceil((periods - series.missed) / per_step)
        # Start one step before the first that the region has not reported.
        steps_missed = min(math.ceil(series.missed / per_step), history.steps - 1)
        steps = slice(history.steps - steps_missed - 1, history.steps + steps_ahead)
        log_mean = self.paths.log_mean(row, steps, future.seed)
        log_mean[steps_missed + 1 :] += self._effects_ahead(region, steps_ahead, future.seed)
        noise = {"dispersion": 1 / self._relative_variance(row)}
        totals = self.noise_model.draw(rng, np.exp(np.minimum(log_mean, _MAX_LOG_MEAN)), 1.0, noise)
        new = (
            split_into_days(totals, series.as_completed().daily(), rng)
            if per_step > 1
            else totals[1:]
        )
        # The index in `new` of the period after the region's last report.
        first = steps_missed * per_step - series.missed
        return after_fade_out(new[np.maximum(first + np.arange(periods), 0)], [series], rng)

    def priors(self, region: str) -> dict[str, Prior]:
        return {k: v for k, v in self.joint.settings.items() if isinstance(v, Prior)}

    def fixed(self, region: str) -> dict[str, float]:
        return {k: v for k, v in self.joint.settings.items() if not isinstance(v, Prior)}

    @property
    def declared(self) -> Sequence[Parameters]:
        return [self.joint.parameters]
