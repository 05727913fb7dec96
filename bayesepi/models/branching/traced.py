"""Priors for the serial interval and the dispersion k, from a line list that names infectors.

Each is first estimated from the traced pairs alone. A log-normal that matches that posterior is
then the prior in the fit to the counts.
"""

from functools import lru_cache

import numpy as np
import xarray as xr

from bayesepi.core import delays, generation, intervals, uncertain_delays
from bayesepi.core.offspring import dispersion_posterior
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.counts.tracing import Tracing, tracing_of
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream

# With fewer pairs of infector and infectee than this, the tracing is not used.
FEWEST_PAIRS = 5
# The posterior draws to which each log-normal is matched.
_DRAWS = 4000


def pairs_in(signal: xr.DataArray) -> int:
    """The number of a signal's cases whose infector is known, or 0 if they are too few to use."""
    tracing = tracing_of(signal)
    pairs = 0 if tracing is None else tracing.serial_intervals().delay.size
    return pairs if pairs >= FEWEST_PAIRS else 0


def priors(signal: xr.DataArray, interval: UncertainDelay | None) -> dict[str, Prior]:
    """Log-normal priors by name, for k and the serial interval's mean and sd, if cases are traced.

    An `interval` that is given is not estimated.
    """
    tracing = tracing_of(signal)
    return dict(_priors(tracing, interval)) if tracing and pairs_in(signal) else {}


@lru_cache(maxsize=4)
def _priors(tracing: Tracing, interval: UncertainDelay | None) -> dict[str, Prior]:
    """Fit a gamma to the serial intervals if none is given, and then k to the offspring so far.

    A case's offspring so far are negative binomial, with a free mean times the serial interval's
    cdf at the number of days since the case's own date.
    """
    interval_priors = {}
    rng = stream(0, "traced")
    if interval is None:
        drawn = intervals.posterior(tracing.serial_intervals(), ["gamma"], _DRAWS, rng)
        mean, sd = map(uncertain_delays.log_normal_like, (drawn.mean, drawn.sd))
        interval_priors = dict(zip(generation.NAMES, (mean, sd), strict=True))
        interval = EstimatedGamma(mean, sd)
    offspring, ages = tracing.offspring()
    cdf = delays.pmf(generation.fixed(interval), same_day=False).cumsum()
    # A case that has had offspring sooner than the interval allows must still be possible.
    elapsed = cdf[np.minimum(ages, cdf.size - 1)].clip(1e-3)
    k = dispersion_posterior(offspring, elapsed).draws(_DRAWS, rng)[1]
    return interval_priors | {"k": uncertain_delays.log_normal_like(k)}
