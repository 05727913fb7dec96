"""Forecasts, replicates and log likelihoods from the autoregression's posterior draws.

The model works in steps of a week or longer, on levels: fourth roots of counts over the region's
mean. For daily counts, `split_into_days` splits each week's total among its days.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.core.fade_out import after_fade_out
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.panel import angle
from bayesepi.models.autoregression.regression import Regression
from bayesepi.models.autoregression.terms import MEMORY
from bayesepi.probability.noise import Exact
from bayesepi.probability.parameters import Parameters
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

# The weekday pattern is estimated from this many of the latest complete weeks.
_PATTERN_WEEKS = 6
_WEEKS_FROM_MIDWEEK = (np.arange(7) - 3) / 7
# The Dirichlet concentration to assume with fewer than two complete weeks.
_DEFAULT_CONCENTRATION = 50.0
_CONCENTRATION_RANGE = (2.0, 1e4)


def _trend_factors(totals: Array) -> Array:
    """Return each day's factor exp(g (day − 3) / 7), from weekly totals over (week, …).

    g is the weekly log growth, by differences of the neighbouring totals. Shape (week, …, 7).
    """
    growth = np.gradient(np.log(totals + 3), axis=0).clip(-1.5, 1.5)
    return np.asarray(np.exp(growth[..., None] * _WEEKS_FROM_MIDWEEK))


def _weekday_pattern(daily: Array) -> tuple[Array, float]:
    """Estimate the seven weekdays' relative weights, net of the trend, from daily counts.

    Also returns the Dirichlet concentration of the days' shares, by the method of moments.
    """
    weeks = daily[daily.size % 7 :].reshape(-1, 7)
    weeks = weeks[~np.isnan(weeks).any(axis=1)][-_PATTERN_WEEKS:]
    if len(weeks) < 2:
        return np.ones(7), _DEFAULT_CONCENTRATION
    totals = weeks.sum(axis=1, keepdims=True)
    trend = _trend_factors(weeks.sum(axis=1))
    weekday_weights = (weeks / trend / (totals + 30)).sum(axis=0) + 1 / (totals.mean() + 3)
    shares = weekday_weights * trend / (weekday_weights * trend).sum(axis=1, keepdims=True)
    pearson_squares = (weeks - totals * shares) ** 2 / np.maximum(totals * shares, 0.5)
    # A Dirichlet-multinomial's variance is about the multinomial's × (1 + total / concentration).
    overdispersion = pearson_squares.sum() / (6 * (len(weeks) - 1)) * (1 + 1 / len(weeks)) - 1
    concentration = totals.mean() / max(overdispersion, 1e-9)
    return weekday_weights, float(np.clip(concentration, *_CONCENTRATION_RANGE))


def split_into_days(
    totals: Array, past: Array, rng: np.random.Generator, trust: float = 1
) -> Array:
    """Split weekly totals into Dirichlet-multinomial daily counts, over (day, draw).

    `totals` is over (week, draw). Its first week is already known, and only sets the trend. The
    weekday pattern comes from `past`, which holds daily counts up to the end of some week. The
    weekdays' weights are raised to the power `trust`, so a value below 1 evens them out.
    """
    weekday_weights, concentration = _weekday_pattern(past)
    weekday_weights = weekday_weights**trust
    weights = weekday_weights * _trend_factors(totals)[1:]
    gammas = rng.gamma(concentration * weights / weights.sum(axis=-1, keepdims=True)) + 1e-300
    shares = gammas / gammas.sum(axis=-1, keepdims=True)
    counts = rng.multinomial(totals[1:].astype(np.int64), shares)
    return np.asarray(counts.swapaxes(1, 2).reshape(-1, totals.shape[1]).astype(float))


class AutoregressionPredictor(Predictor):
    """A predictor whose observations are the totals of whole steps, each given the earlier ones.

    `p` holds each signal's parameters by name, with the draws on the first axis, and `places` each
    region's row in the panels.
    """

    noise_model = Exact()
    conditional = True
    has_likelihood = True

    def __init__(self, regression: Regression, draws: Draws) -> None:
        self.regression = regression
        self.panels = regression.panels
        self.main = self.panels[0]
        self.rows = regression.rows[0]
        count = len(draws["coefficient"])
        settings = regression.settings
        fixed = {k: np.full(count, v) for k, v in settings.items() if not isinstance(v, Prior)}
        fixed["region_scale"] = np.ones((count, len(self.main.steady)))
        self.p = [
            fixed | {k.removeprefix(prefix): v for k, v in draws.items() if k.startswith(prefix)}
            for prefix in regression.prefixes
        ]
        self.places = {region: row for row, region in enumerate(self.main.steady)}
        self._counts = lru_cache(maxsize=1)(self._run)

    def observations(self, region: str, signal: str) -> Observations:
        """Return the main signal's total in each step that the regression fits in this region."""
        row = self.places[region]
        series = self.main.steady[region].series
        used = self.rows.used[:, row]
        days = (self.main.dates[1:][used] - series.origin).days.to_numpy()
        periods = np.full(days.size, self.main.step / series.period)
        return Observations(days, np.round(self.main.counts[row, 1:][used]), periods)

    def _levels(self, region: str, start: int = 0) -> tuple[Array, Array, Array]:
        """Return the observed level of each report from number `start` on, and its Student-t.

        The three arrays are the level (report, 1), and the location and the scale (report, draw).
        """
        row = self.places[region]
        p = self.p[0]
        used = np.flatnonzero(self.rows.used[:, row])[start:]
        now = self.rows.now[used, row]
        design = self.rows.design[used, row]
        expected = now + terms.expected_change(p["coefficient"], design.T)
        if "shock_sd" in p:
            # Fits of format 1 kept no shocks, so theirs come from the prior.
            shape = (len(expected), len(self.rows.used))
            shocks = p.get("shock_deviation")
            shocks = stream(0, "shocks").standard_normal(shape) if shocks is None else shocks
            expected = expected + p["shock_sd"][:, None] * shocks[:, used] * now
        noise = {k: v[:, None] for k, v in p.items()} | {
            "region_scale": p["region_scale"][:, [row]]
        }
        noise_scale = np.sqrt(sum(terms.variances(now, self._scale(region), noise)))
        return (now + self.rows.change[used, row])[:, None], expected.T, noise_scale.T

    def _scale(self, region: str) -> Array:
        """Return the count whose level is 1 in a region. Shape (1,)."""
        return self.main.scale.mean[[self.places[region]]]

    def expected_reports(self, region: str, signal: str, start: int = 0) -> Array:
        """Return the median of each report from number `start` on, over (report, draw)."""
        return np.asarray(terms.to_count(self._levels(region, start)[1], self._scale(region)))

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def log_likelihood(self, region: str, signal: str) -> Array:
        """Return each count's log density over (report, draw): its level's, plus log Jacobian."""
        level, expected, noise_scale = self._levels(region)
        jacobian = terms.POWER * level ** (1 - 1 / terms.POWER) / self._scale(region)
        return np.asarray(stats.t.logpdf(level, terms.NU, expected, noise_scale) + np.log(jacobian))

    def replicated(
        self, region: str, signal: str, rng: np.random.Generator, start: int = 0
    ) -> Array:
        """Draw each report from number `start` on afresh, over (report, draw)."""
        _, expected, noise_scale = self._levels(region, start)
        drawn = expected + noise_scale * rng.standard_t(terms.NU, noise_scale.shape)
        return np.asarray(np.round(terms.to_count(drawn, self._scale(region))))

    @cached_property
    def _uncertain_steps(self) -> int:
        """The number of latest steps to simulate again, as they hold missing or partial counts.

        They run from the first of the last `MEMORY` steps in which any region or signal has one.
        """
        steps = min(MEMORY, self.main.dates.size - 1)
        unsure = [np.isnan(panel.counts) | (panel.revision_log_sd > 0) for panel in self.panels]
        is_uncertain = np.any(unsure, axis=(0, 1))
        return int(steps - np.argmax(np.r_[is_uncertain[-steps:], True]))

    def _run(self, seed: int, steps: int) -> Array:
        """Simulate counts over (draw, region, step).

        The steps are the one that the simulation starts from, the `_uncertain_steps`, and `steps`
        more after the table's end.
        """
        rng = stream(seed, "autoregression")
        back = self._uncertain_steps
        draws = len(self.p[0]["coefficient"])
        end = self.main.levels.shape[1] - back
        walkers = []
        for panel, p in zip(self.panels, self.p, strict=True):
            recent = np.tile(panel.levels[:, end - MEMORY : end], (draws, 1, 1))
            walkers.append(terms.Walker(panel.name, recent, panel.scale, p))

        def known(index: int, step: int) -> Array | float:
            """Draw a signal's final levels at a past step from its reports. NaN is unknown."""
            if step >= back:
                return np.nan
            panel = self.panels[index]
            counts = panel.counts[:, step - back]
            log_sd = panel.revision_log_sd[:, step - back]
            revised = counts * np.exp(log_sd * rng.standard_normal((draws, counts.size)))
            return terms.to_level(revised.T, panel.scale.mean).T

        dates = self.main.step.ends(self.main.dates[-1], np.arange(-back, steps) + 1)
        seasons = list(angle(dates)) if self.main.seasonal else [None] * dates.size
        levels = terms.walk(walkers, seasons, rng, known)
        whole = np.concatenate([walkers[0].levels[..., -1:], levels], axis=-1)
        return np.round(terms.to_count(whole, self.main.scale.mean)).clip(0, 1e15)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the `periods` reports after the region's last one, shape (period, draw).

        The totals of whole steps come from one simulation of all regions, and for daily counts are
        split among their days. If all the region's signals have gone quiet, the forecast is capped
        at sporadic cases until transmission returns, at a random time.
        """
        series = self.main.steady[region].series
        missed = series.missed
        per_step = self.main.step // series.period
        steps = math.ceil((periods - missed) / per_step)
        totals = self._counts(future.seed, steps)[:, self.places[region]].T
        new = (
            split_into_days(totals, series.as_completed().daily(), rng)
            if per_step > 1
            else totals[1:]
        )
        # A region that stopped reporting long ago is held at its level until the walk starts.
        first = self._uncertain_steps * per_step - missed
        signals = [panel.steady[region].series for panel in self.panels]
        return after_fade_out(new[np.maximum(first + np.arange(periods), 0)], signals, rng)

    def priors(self, region: str) -> dict[str, Prior]:
        return {k: v for k, v in self.regression.settings.items() if isinstance(v, Prior)}

    def fixed(self, region: str) -> dict[str, float]:
        return {k: v for k, v in self.regression.settings.items() if not isinstance(v, Prior)}

    @property
    def declared(self) -> Sequence[Parameters]:
        return [self.regression.parameters]
