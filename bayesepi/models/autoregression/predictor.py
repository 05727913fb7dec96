"""What the autoregression's draws imply, with weekly totals shared out among their days."""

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

_WEEKS, _TREND = 6, (np.arange(7) - 3) / 7
_CONCENTRATION = (2.0, 1e4)


def _tilts(totals: Array) -> Array:
    """Each week's rise from day to day, from its neighbours' totals on the first axis."""
    growth = np.gradient(np.log(totals + 3), axis=0).clip(-1.5, 1.5)
    return np.asarray(np.exp(growth[..., None] * _TREND))


def _habits(daily: Array) -> tuple[Array, float]:
    """The weekdays' shares, and the Dirichlet concentration of the scatter about them."""
    weeks = daily[daily.size % 7 :].reshape(-1, 7)
    weeks = weeks[~np.isnan(weeks).any(axis=1)][-_WEEKS:]
    if len(weeks) < 2:
        return np.ones(7), 50.0
    totals, tilts = weeks.sum(axis=1, keepdims=True), _tilts(weeks.sum(axis=1))
    level = (weeks / tilts / (totals + 30)).sum(axis=0) + 1 / (totals.mean() + 3)
    chances = level * tilts / (level * tilts).sum(axis=1, keepdims=True)
    squares = (weeks - totals * chances) ** 2 / np.maximum(totals * chances, 0.5)
    # Its variance is the multinomial's times 1 + total / concentration, near enough.
    excess = squares.sum() / (6 * (len(weeks) - 1)) * (1 + 1 / len(weeks)) - 1
    return level, float(np.clip(totals.mean() / max(excess, 1e-9), *_CONCENTRATION))


def by_day(totals: Array, past: Array, rng: np.random.Generator, trust: float = 1) -> Array:
    """Counts over (day, draw), from totals over (week, draw) whose first week is already known.

    `past` holds daily counts up to the end of some week. A `trust` below 1 evens out its weekdays.
    """
    level, concentration = _habits(past)
    level = level**trust
    weights = level * _tilts(totals)[1:]
    drawn = rng.gamma(concentration * weights / weights.sum(axis=-1, keepdims=True)) + 1e-300
    shared = rng.multinomial(totals[1:].astype(np.int64), drawn / drawn.sum(axis=-1, keepdims=True))
    return np.asarray(shared.swapaxes(1, 2).reshape(-1, totals.shape[1]).astype(float))


class AutoregressionPredictor(Predictor):
    """Its figures are whole steps, each given those before it."""

    noise_model, conditional, has_likelihood = Exact(), True, True

    def __init__(self, regression: Regression, draws: Draws) -> None:
        self.regression, self.panels = regression, regression.panels
        self.main, self.rows = self.panels[0], regression.rows[0]
        count, settings = len(draws["coefficient"]), regression.settings
        fixed = {k: np.full(count, v) for k, v in settings.items() if not isinstance(v, Prior)}
        fixed["region_scale"] = np.ones((count, len(self.main.steady)))
        self.p = [
            fixed | {k.removeprefix(prefix): v for k, v in draws.items() if k.startswith(prefix)}
            for prefix in regression.prefixes
        ]
        self.places = {region: row for row, region in enumerate(self.main.steady)}
        self._counts = lru_cache(maxsize=1)(self._run)

    def observations(self, region: str, signal: str) -> Observations:
        row, series = self.places[region], self.main.steady[region].series
        used = self.rows.used[:, row]
        days = (self.main.dates[1:][used] - series.origin).days.to_numpy()
        periods = np.full(days.size, self.main.step / series.period)
        return Observations(days, np.round(self.main.counts[row, 1:][used]), periods)

    def _levels(self, region: str, start: int = 0) -> tuple[Array, Array, Array]:
        """Each figure's level, and over (figure, draw) the one expected and its noise's scale."""
        row, p = self.places[region], self.p[0]
        used = np.flatnonzero(self.rows.used[:, row])[start:]
        now, design = self.rows.now[used, row], self.rows.design[used, row]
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
        spread = np.sqrt(sum(terms.variances(now, self._scale(region), noise)))
        return (now + self.rows.change[used, row])[:, None], expected.T, spread.T

    def _scale(self, region: str) -> Array:
        return self.main.scale.mean[[self.places[region]]]

    def expected_reports(self, region: str, signal: str, start: int = 0) -> Array:
        """Return the median of each report from number `start` on, over (report, draw)."""
        return np.asarray(terms.to_count(self._levels(region, start)[1], self._scale(region)))

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def log_likelihood(self, region: str, signal: str) -> Array:
        """The density of each level, with the Jacobian that makes it one of counts."""
        level, expected, spread = self._levels(region)
        slope = terms.POWER * level ** (1 - 1 / terms.POWER) / self._scale(region)
        return np.asarray(stats.t.logpdf(level, terms.TAILS, expected, spread) + np.log(slope))

    def replicated(
        self, region: str, signal: str, rng: np.random.Generator, start: int = 0
    ) -> Array:
        """Draw each report from number `start` on afresh, over (report, draw)."""
        _, expected, spread = self._levels(region, start)
        drawn = expected + spread * rng.standard_t(terms.TAILS, spread.shape)
        return np.asarray(np.round(terms.to_count(drawn, self._scale(region))))

    @cached_property
    def _back(self) -> int:
        """The latest steps that are walked again, because some count in them is in doubt."""
        steps = min(MEMORY, self.main.dates.size - 1)
        unsure = [np.isnan(panel.counts) | (panel.spread > 0) for panel in self.panels]
        doubt = np.any(unsure, axis=(0, 1))
        return int(steps - np.argmax(np.r_[doubt[-steps:], True]))

    def _run(self, seed: int, steps: int) -> Array:
        """Counts over (draw, region, step): those of `_back` + 1 past steps, and so many more."""
        rng, back, draws = stream(seed, "autoregression"), self._back, len(self.p[0]["coefficient"])
        end = self.main.levels.shape[1] - back
        walkers = []
        for panel, p in zip(self.panels, self.p, strict=True):
            recent = np.tile(panel.levels[:, end - MEMORY : end], (draws, 1, 1))
            walkers.append(terms.Walker(panel.name, recent, panel.scale, p))

        def known(index: int, step: int) -> Array | float:
            if step >= back:
                return np.nan
            panel = self.panels[index]
            counts, spread = panel.counts[:, step - back], panel.spread[:, step - back]
            revised = counts * np.exp(spread * rng.standard_normal((draws, counts.size)))
            return terms.to_level(revised.T, panel.scale.mean).T

        dates = self.main.step.ends(self.main.dates[-1], np.arange(-back, steps) + 1)
        seasons = list(angle(dates)) if self.main.seasonal else [None] * dates.size
        levels = terms.walk(walkers, seasons, rng, known)
        whole = np.concatenate([walkers[0].levels[..., -1:], levels], axis=-1)
        return np.round(terms.to_count(whole, self.main.scale.mean)).clip(0, 1e15)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        series = self.main.steady[region].series
        missed, per_step = series.missed, self.main.step // series.period
        steps = -((missed - periods) // per_step)
        totals = self._counts(future.seed, steps)[:, self.places[region]].T
        new = by_day(totals, series.as_completed().daily(), rng) if per_step > 1 else totals[1:]
        # A region that stopped reporting long ago is held at its level until the walk starts.
        first = self._back * per_step - missed
        signals = [panel.steady[region].series for panel in self.panels]
        return after_fade_out(new[np.maximum(first + np.arange(periods), 0)], signals, rng)

    def priors(self, region: str) -> dict[str, Prior]:
        return {k: v for k, v in self.regression.settings.items() if isinstance(v, Prior)}

    def fixed(self, region: str) -> dict[str, float]:
        return {k: v for k, v in self.regression.settings.items() if not isinstance(v, Prior)}

    @property
    def declared(self) -> Sequence[Parameters]:
        return [self.regression.parameters]
