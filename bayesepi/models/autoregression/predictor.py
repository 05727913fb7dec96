"""What the autoregression's draws imply."""

from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression import terms, walk
from bayesepi.models.autoregression.days import by_day
from bayesepi.models.autoregression.panel import angle
from bayesepi.models.autoregression.regression import Regression
from bayesepi.models.autoregression.terms import MEMORY
from bayesepi.probability.noise import Exact
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream


class AutoregressionPredictor(Predictor):
    """Its figures are whole steps, each given those before it."""

    noise_model, conditional = Exact(), True

    def __init__(self, regression: Regression, draws: Draws) -> None:
        self.regression, self.panels, self.main = (
            regression,
            regression.panels,
            regression.panels[0],
        )
        count, settings = len(draws["coefficient"]), regression.settings
        fixed = {k: np.full(count, v) for k, v in settings.items() if not isinstance(v, Prior)}
        self.p = [
            fixed | {k.removeprefix(prefix): v for k, v in draws.items() if k.startswith(prefix)}
            for prefix in regression.prefixes
        ]
        self.places = {region: row for row, region in enumerate(self.main.steady)}
        self._counts = lru_cache(maxsize=1)(self._run)

    def observations(self, region: str, signal: str) -> Observations:
        row, series = self.places[region], self.main.steady[region].series
        used = self.regression.rows[0].used[:, row]
        days = (self.main.dates[1:][used] - series.origin).days.to_numpy()
        periods = np.full(days.size, self.main.step / series.period)
        return Observations(days, np.round(self.main.counts[row, 1:][used]), periods)

    def _expected(self, region: str) -> tuple[Array, Array]:
        """The levels before each figure, and those expected of it over (figure, draw)."""
        row = self.places[region]
        used = self.regression.rows[0].used[:, row]
        now = self.regression.rows[0].now[used, row]
        design = self.regression.rows[0].design[used, row]
        return now, (now + terms.expected_change(self.p[0]["coefficient"], design.T)).T

    def _scale(self, region: str) -> Array:
        return self.main.scale.mean[[self.places[region]]]

    def expected_reports(self, region: str, signal: str) -> Array:
        return terms.to_count(self._expected(region)[1], self._scale(region))

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        now, expected = self._expected(region)
        p = {**self.p[0], "region_scale": self.p[0]["region_scale"][:, self.places[region]]}
        noises = [walk.noise(own, self._scale(region), p, rng)[:, 0] for own in now[:, None]]
        drawn = expected + np.reshape(noises, expected.shape)
        return np.round(terms.to_count(drawn, self._scale(region)))

    @cached_property
    def _back(self) -> int:
        """The latest steps that are walked again, because some count in them is in doubt."""
        steps = min(MEMORY, self.main.dates.size - 1)
        doubt = np.any(
            [np.isnan(own.counts) | (own.spread > 0) for own in self.panels], axis=(0, 1)
        )
        return int(steps - np.argmax(np.r_[doubt[-steps:], True]))

    def _run(self, seed: int, steps: int) -> Array:
        """Counts over (draw, region, step): those of `_back` + 1 past steps, and so many more."""
        rng, back, draws = stream(seed, "autoregression"), self._back, len(self.p[0]["coefficient"])
        end = self.main.levels.shape[1] - back
        walkers = [
            walk.Walker(
                own.name, np.tile(own.levels[:, end - MEMORY : end], (draws, 1, 1)), own.scale, p
            )
            for own, p in zip(self.panels, self.p, strict=True)
        ]

        def known(index: int, step: int) -> Array | float:
            if step >= back:
                return np.nan
            own = self.panels[index]
            counts, spread = own.counts[:, step - back], own.spread[:, step - back]
            revised = counts * np.exp(spread * rng.standard_normal((draws, counts.size)))
            return terms.to_level(revised.T, own.scale.mean).T

        step = pd.Timedelta(days=self.main.step)
        dates = pd.date_range(
            self.main.dates[-1] + (1 - back) * step, periods=back + steps, freq=step
        )
        seasons = [own if self.main.seasonal else None for own in angle(dates)]
        levels = walk.walk(walkers, seasons, rng, known)
        whole = np.concatenate([walkers[0].levels[..., -1:], levels], axis=-1)
        return np.round(terms.to_count(whole, self.main.scale.mean)).clip(0, 1e15)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        series = self.main.steady[region].series
        missed = (series.last_day - series.last_report) // series.period
        per_step = self.main.step // series.period
        totals = self._counts(future.seed, -((missed - periods) // per_step))[
            :, self.places[region]
        ].T
        new = by_day(totals, series.daily(), rng) if per_step > 1 else totals[1:]
        # A region that stopped reporting long ago is held at its level until the walk starts.
        first = self._back * per_step - missed
        return np.asarray(new[np.maximum(first + np.arange(periods), 0)])

    def priors(self, region: str) -> dict[str, Prior]:
        return {k: v for k, v in self.regression.settings.items() if isinstance(v, Prior)}
