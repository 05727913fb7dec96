"""What the renewal model's draws imply."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.algebra import NUMPY
from bayesepi.models.base import Draws
from bayesepi.models.noise import weekday_factors
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Future, Observations, Projector
from bayesepi.models.series.renewal import delays
from bayesepi.models.series.renewal.window import ERRORS, FLOOR, Window, means, noise
from bayesepi.seeds import stream


def named(window: Window, vectors: Array, scores: Array) -> dict[str, Array]:
    """The parameters by name, from vectors and their scales' scores on the last axis."""
    layout, arrays = window.layout, window.prior_arrays
    found = {
        name: own if name in layout.spreads else np.exp(own[..., 0])
        for name, own in layout.split(vectors).items()
    }
    scales = np.exp(arrays["mu"] + arrays["sigma"] * scores)
    return found | {name: scales[..., at] for at, name in enumerate(layout.scales)}


def _blocks(window: Window, draws: Draws) -> dict[str, Array]:
    spreads = window.layout.spreads
    return {
        k: draws[k] if k in spreads else np.log(draws[k])[..., None] for k in window.layout.blocks
    }


def implied(window: Window, draws: Draws) -> dict[str, Array]:
    """Rt and any share that dies on the table's dates, the latest growth, and weekday factors."""
    layout, p = window.layout, _blocks(window, draws)
    at = layout.days - 1 - (layout.last - layout.dates).days.to_numpy()
    found = {}
    for name in ("Rt", "share")[: len(layout.signals)]:
        steps = np.concatenate([p[f"initial_{name}"], p[f"{name}_steps"]], axis=-1)
        found[name] = np.exp(steps @ layout.fitted_matrices[f"{name}_basis"][:, at]).astype(
            "float32"
        )
    found["latest_growth_rate"] = delays.growth_rate(found["Rt"][..., -1], layout.generation)
    for suffix in layout.suffixes if layout.weekday else ():
        found[f"weekday_factor{suffix}"] = weekday_factors(p[f"weekday{suffix}_contrasts"], NUMPY)
    return found


class RenewalProjector(Projector):
    """Its figures are the reports with backlogs and corrections set aside."""

    errors = ERRORS

    def __init__(self, windows: Sequence[Window], draws: Callable[[str], Draws]) -> None:
        self.windows, self.layout = {own.region: own for own in windows}, windows[0].layout
        self.draws, self._matrices = lru_cache(maxsize=2)(draws), lru_cache(self.layout.matrices)

    def _reports(self, region: str, signal: str) -> dict[str, Array]:
        every = self.windows[region].reports(self.layout.days)
        own = every["signal"] == self.layout.signals.index(signal)
        return {name: values[own] for name, values in every.items()}

    def _dispersions(self, region: str) -> Array:
        return np.column_stack(
            [self.draws(region)[f"dispersion{own}"] for own in self.layout.suffixes]
        )

    def observations(self, region: str, signal: str) -> Observations:
        series = self.windows[region].steady[signal].series
        return Observations(series.end, series.count, series.periods)

    def expected_reports(self, region: str, signal: str) -> Array:
        p = _blocks(self.windows[region], self.draws(region))
        daily = self.layout.daily(p, self.layout.fitted_matrices)[1]
        return np.asarray(means(daily, self._reports(region, signal)).T)

    def noise(self, region: str, signal: str) -> Draws:
        found = noise(self._dispersions(region), self._reports(region, signal))
        return {name: own.T for name, own in found.items()}

    def predict(
        self, region: str, signal: str, periods: int, rng: np.random.Generator, future: Future
    ) -> Array:
        window, draws, at = (
            self.windows[region],
            self.draws(region),
            self.layout.signals.index(signal),
        )
        series, p = window.steady[signal].series, _blocks(window, draws)
        first = series.last_report + 1 + window.offset(signal)
        days = max(first + periods * series.period, self.layout.days)
        ahead = -((self.layout.days - days) // 7)
        for name in ("Rt", "share")[: len(self.layout.signals)]:
            # Signals share these steps, so that their draws go together.
            own, sd = stream(future.seed, "renewal", region, name), draws[f"{name}_sd"]
            steps = (own.standard_normal((ahead, sd.size)) * sd).T
            p[f"{name}_steps"] = np.concatenate([p[f"{name}_steps"], steps], axis=1)
        daily = self.layout.daily(p, self._matrices(days, ahead))[1][at].T
        wanted = daily[np.maximum(first + np.arange(periods * series.period), 0)]
        mean = wanted.reshape(periods, series.period, -1).sum(axis=1) + FLOOR
        return self.errors.forecast(rng, mean, {"dispersion": self._dispersions(region)[:, at]})

    def priors(self, region: str) -> dict[str, Prior]:
        return self.windows[region].priors
