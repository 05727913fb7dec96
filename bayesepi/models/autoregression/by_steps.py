"""The base predictor of the learned model and the bridge regression.

Both forecast several steps of all regions at once, from the latest state. A step is a week, or a
longer reporting period.
"""

import math
from abc import abstractmethod
from functools import lru_cache

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.fade_out import after_fade_out
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression.panel import Panel
from bayesepi.models.autoregression.predictor import split_into_days
from bayesepi.probability.noise import Exact
from bayesepi.probability.priors import Prior


class StepPredictor(Predictor):
    """A predictor whose observations are the totals of whole steps, each given the earlier ones.

    `p` holds the parameters' draws by name, and `places` each region's row in the panel.
    """

    noise_model = Exact()
    conditional = True
    # The degrees of freedom of the Student-t noise.
    tails: int

    def __init__(self, panel: Panel, draws: Draws) -> None:
        self.panel = panel
        self.p = draws
        self.places = {region: row for row, region in enumerate(panel.steady)}
        self._counts = lru_cache(maxsize=1)(self._run)

    @abstractmethod
    def _next_step(self, region: str, steps: Array, deviates: Array) -> Array:
        """Return the count one step after each of `steps`, over (step, draw).

        `deviates` are standard Student-t values of the noise, so zeros give the median.
        """

    @abstractmethod
    def _run(self, seed: int, steps: int) -> Array:
        """Simulate counts over (draw, region, step): the table's last step, then `steps` more."""

    def _steps(self, region: str) -> Array:
        """Return the indices of the steps whose count and following count are both known."""
        known = ~np.isnan(self.panel.counts[self.places[region]])
        return np.flatnonzero(known[1:] & known[:-1])

    def observations(self, region: str, signal: str) -> Observations:
        """Return the region's total in each step whose count and previous count are both known."""
        series = self.panel.steady[region].series
        steps = self._steps(region) + 1
        days = (self.panel.dates[steps] - series.origin).days.to_numpy()
        observed = np.round(self.panel.counts[self.places[region], steps])
        return Observations(days, observed, np.full(days.size, self.panel.step / series.period))

    def expected_reports(self, region: str, signal: str, start: int = 0) -> Array:
        """Return the median of each report from number `start` on, over (report, draw)."""
        return self._next_step(region, self._steps(region)[start:], np.zeros(1))

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def replicated(
        self, region: str, signal: str, rng: np.random.Generator, start: int = 0
    ) -> Array:
        """Draw each report from number `start` on afresh, over (report, draw)."""
        steps = self._steps(region)[start:]
        shape = steps.size, len(self.p["coefficient"])
        return np.round(self._next_step(region, steps, rng.standard_t(self.tails, shape)))

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        """Draw the `periods` reports after the region's last one, shape (period, draw).

        The totals of whole steps come from one simulation of all regions, and for daily counts are
        split among their days. A series that has gone quiet is capped at sporadic cases until
        transmission returns, at a random time.
        """
        series = self.panel.steady[region].series
        missed = series.missed
        per_step = self.panel.step // series.period
        steps = math.ceil((periods - missed) / per_step)
        totals = self._counts(future.seed, steps)[:, self.places[region]].T
        new = (
            split_into_days(totals, series.as_completed().daily(), rng)
            if per_step > 1
            else totals[1:]
        )
        # The first period after the table stands in for those that a region has missed.
        return after_fade_out(new[np.maximum(np.arange(periods) - missed, 0)], [series], rng)

    def priors(self, region: str) -> dict[str, Prior]:
        return {}
