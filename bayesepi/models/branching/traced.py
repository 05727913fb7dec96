"""Priors from a line list that names infectors: of the serial interval, and of k."""

from functools import lru_cache

import numpy as np
import xarray as xr

from bayesepi.core import delays, generation, intervals, uncertain_delays
from bayesepi.core.offspring import dispersion_posterior
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.counts.tracing import Tracing, tracing_of
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

FEWEST_PAIRS = 5
_DRAWS = 4000


def pairs_in(signal: xr.DataArray) -> int:
    """The cases of a signal whose infector is known, if they are enough to be used. Else 0."""
    tracing = tracing_of(signal)
    pairs = 0 if tracing is None else tracing.serial_intervals().delay.size
    return pairs if pairs >= FEWEST_PAIRS else 0


def priors(signal: xr.DataArray, interval: UncertainDelay | None) -> dict[str, Prior]:
    """The log-normals that match those posteriors. An `interval` that is given is not estimated."""
    tracing = tracing_of(signal)
    return dict(_priors(tracing, interval)) if tracing and pairs_in(signal) else {}


@lru_cache(maxsize=4)
def _priors(tracing: Tracing, interval: UncertainDelay | None) -> dict[str, Prior]:
    found, rng = {}, stream(0, "traced")
    if interval is None:
        drawn = intervals.posterior(tracing.serial_intervals(), ["gamma"], _DRAWS, rng)
        mean, sd = map(uncertain_delays.log_normal_like, (drawn.mean, drawn.sd))
        found, interval = (
            dict(zip(generation.NAMES, (mean, sd), strict=True)),
            EstimatedGamma(mean, sd),
        )
    offspring, ages = tracing.offspring()
    cdf = delays.chances(generation.fixed(interval), same_day=False).cumsum()
    # A case that has had offspring sooner than the interval allows must still be possible.
    elapsed = cdf[np.minimum(ages, cdf.size - 1)].clip(1e-3)
    k = dispersion_posterior(offspring, elapsed).draws(_DRAWS, rng)[1]
    return found | {"k": uncertain_delays.log_normal_like(k)}
