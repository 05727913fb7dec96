"""The forecast hubs' baseline, which other models are measured against."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.model import Estimation, Model
from bayesepi.core.predictor import Future, Observations, Predictor
from bayesepi.core.quantities import Draws, PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates
from bayesepi.core.standard_checks import standard
from bayesepi.counts.series import Series, series_of
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.probability.noise import Exact
from bayesepi.probability.priors import Prior

_TOO_FEW = "it has fewer than 2 reports of new counts"


@dataclass(frozen=True)
class Baseline(Model):
    """A random walk from the last count, whose steps are past changes with either sign.

    Examples
    --------
    >>> be.estimate(counts, be.models.Baseline())["level"].dims
    ('region',)
    """

    name = "baseline"
    estimators = ("last-count",)
    title = "baseline"
    describes_wave = False
    takes_rates = True
    engine_name = "none"
    meanings: ClassVar = {"level": "the last count, a period"}
    checks = standard("stale")

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """Accept any kind of signal, since every kind has a last value."""
        return with_weekly_reports(counts)

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the random walk from the last count, in sentences for the report."""
        return [
            "The median forecast is the last count. Each period adds one of the region's past "
            "changes, with either sign, and a count below zero is taken as zero."
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The same count on every date.

        Parameters
        ----------
        parameters, dates
            A mapping that holds `level`, and the dates to give.
        """
        if "level" not in parameters:
            raise InputError("The baseline needs level.")
        index = checked_dates(dates)
        return run_of(xr.DataArray(np.ones(index.size), [index]) * parameters["level"])

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return each region's last count per period, as `level`."""
        signal = next(iter(counts.values()))
        by_region = map(rates, series_of(signal))
        level = np.array([rate[-1] if rate.size > 1 else np.nan for rate in by_region])
        if np.isnan(level).all():
            raise InputError(f"Too few points in {signal.name}: {_TOO_FEW}. Give a longer series.")
        point = xr.Dataset({"level": ("region", level)}, {"region": counts["region"].values})
        stable = point["level"].notnull()
        return point.assign(stable=stable, note=("region", np.where(stable, "", _TOO_FEW)))

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return a single job, which samples nothing: every draw is the estimate."""
        point = self.point_estimate(counts, Estimation())[["level"]].dropna("region")
        posterior = point.expand_dims(chain=range(sampling.chains), draw=range(sampling.draws))
        return [lambda stop: Solved.independent(posterior.copy())]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        return _BaselinePredictor(counts, draws.count)


def rates(series: Series) -> Array:
    """Return each report's count divided by the number of periods that it covers."""
    return np.asarray(series.count / series.periods)


class _BaselinePredictor(Predictor):
    """The baseline's forecasts, and its replicates of each report from the one before."""

    noise_model = Exact()
    conditional = True

    def __init__(self, counts: xr.Dataset, draws: int) -> None:
        self.series = {series.region: series for series in series_of(next(iter(counts.values())))}
        self.draws = draws

    def _changes(self, region: str, rows: int, rng: np.random.Generator) -> Array:
        """Resample a region's past changes with random signs, over (row, draw).

        Draws come in antithetic pairs, and one pair is zero, so that the median is no change.
        """
        changes = np.abs(np.diff(rates(self.series[region])))
        half = rng.choice(np.r_[changes, -changes], (rows, math.ceil(self.draws / 2)))
        half[:, 0] = 0
        return np.stack([half, -half], axis=-1).reshape(rows, -1)[:, : self.draws]

    def observations(self, region: str, signal: str) -> Observations:
        series = self.series[region]
        return Observations(series.end[1:], series.count[1:], series.periods[1:])

    def expected_reports(self, region: str, signal: str) -> Array:
        series = self.series[region]
        return np.tile((rates(series)[:-1] * series.periods[1:])[:, None], self.draws)

    def noise(self, region: str, signal: str) -> Draws:
        return {}

    def replicated(self, region: str, signal: str, rng: np.random.Generator) -> Array:
        mean = self.expected_reports(region, signal)
        periods = self.series[region].periods[1:, None]
        return np.asarray(np.maximum(mean + periods * self._changes(region, len(mean), rng), 0))

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        walk = self._changes(region, periods, rng).cumsum(axis=0)
        return np.asarray(np.maximum(rates(self.series[region])[-1] + walk, 0))

    def priors(self, region: str) -> dict[str, Prior]:
        return {}
