"""A curve's draws as a `Projector`."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.models.base import Draws
from bayesepi.models.curve import projection
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.problem import observations, priors_by_region
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Future, Observations, Projector


class CurveProjector(Projector):
    """A curve describes one signal, and each region apart."""

    def __init__(
        self, curve: Curve, group: Sequence[Series], draws: Callable[[str], Draws]
    ) -> None:
        self.curve, self.draws = curve, draws
        self.errors, self.observes_totals = curve.errors, curve.observes_totals
        self.series = {series.region: series for series in group}

    def observations(self, region: str, signal: str) -> Observations:
        return observations(self.curve, self.series[region])

    def expected_reports(self, region: str, signal: str) -> Array:
        return projection.expected_reports(self.curve, self.draws(region), self.series[region])

    def noise(self, region: str, signal: str) -> Draws:
        return self.draws(region)

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        return projection.predict(self.curve, self.draws(region), self.series[region], periods, rng)

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        return projection.key_quantities(self.curve, self.draws(region), self.series[region], rng)

    def priors(self, region: str) -> dict[str, Prior]:
        return self._priors[region]

    @cached_property
    def _priors(self) -> dict[str, dict[str, Prior]]:
        found = priors_by_region(self.curve, list(self.series.values()))
        return dict(zip(self.series, found, strict=True))
