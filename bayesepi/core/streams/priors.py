"""The default priors of streams' parameters.

An ascertainment is the factor from a stream's source to its signal. Its prior is centred where a
rough guess at the source gives the observed total. A `Row` is one region's observations of one
signal.
"""

from collections.abc import Callable, Mapping

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.reporting import EXPOSURE, Row
from bayesepi.core.streams.defaults import source_signal
from bayesepi.core.streams.observation import POPULATION, Observation
from bayesepi.core.streams.stream import SUM, Stream
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior, Setting, median_of

# The prior of the sd of the weekly steps in a drifting log ascertainment.
DRIFT_SD = Prior.around(0.08, 0.5)
# The rounds of fixed-point iteration in `matching_ascertainment`.
_REFINEMENTS = 4


def daily_figures(row: Row) -> Array:
    """Return each observation on the scale of `Stream.expected`, shape (report,).

    It is divided by its exposure, and by its window's days if the stream sums over them.
    """
    series = row.series
    days = series.end - series.start + 1 if row.stream.aggregation == SUM else 1
    exposure = row.known[EXPOSURE][series.end] if EXPOSURE in row.known else 1
    return np.asarray(series.count / days / exposure)


def rough_daily(row: Row, days: int) -> Array:
    """Return a row's observations on the process's first `days` days, with gaps interpolated."""
    report = row.report_of_day(days, totals=False)
    if not (observed_days := np.flatnonzero(report >= 0)).size:
        return np.zeros(days)
    return np.asarray(
        np.interp(np.arange(days), observed_days, daily_figures(row)[report[observed_days]])
    )


def _delay_and_extra_priors(observation: Observation, row: Row) -> dict[str, Setting]:
    """Return the priors of a stream's estimated delays, and of the parameters its kind adds."""
    extra = row.stream.default_priors(row.series)
    named = {observation.names.of(row.signal, name): setting for name, setting in extra.items()}
    return dict(observation.estimated_delays(row.signal)) | named


def matching_ascertainment(
    observation: Observation, row: Row, source: Array, population: float
) -> float:
    """Return the ascertainment at which a rough daily `source` gives a row's observed total.

    It starts as Σ observed / Σ source, over the observed days. If the stream has its own
    `expected`, it is then repeatedly multiplied by Σ observed / Σ expected, with the other
    parameters at their prior medians.
    """
    is_observed = row.report_of_day(source.size, totals=False) >= 0
    total = rough_daily(row, source.size)[is_observed].sum()
    # A pseudocount, on the signal's scale, gives a row of zeros a positive ascertainment too.
    counts_people = row.stream.kind in ("new", "level") and not row.known
    pseudocount = 1.0 if counts_people else (total / 100 or 1e-6)
    ascertainment = (total + pseudocount) / (
        source[is_observed].sum() + (1.0 if source.max() > 1 else pseudocount)
    )
    if type(row.stream).expected is Stream.expected or not (total and source.any()):
        return float(ascertainment)
    p = {k: np.array([median_of(v)]) for k, v in _delay_and_extra_priors(observation, row).items()}
    for _ in range(_REFINEMENTS):
        given = {observation.ascertainment(row.signal): ascertainment, POPULATION: population}
        daily = observation.mean_from_source(row.signal, source, p | given, source.size, NUMPY)
        ascertainment *= total / max(daily[is_observed].sum(), 1e-300)
    return float(ascertainment)


def default_priors(
    observation: Observation,
    rows: Mapping[str, Row],
    latent: Callable[[str], Array],
    population: float,
    log_sd: float,
) -> dict[str, Setting]:
    """Return the default priors of one region's streams, except for those of their noise.

    `latent` gives a rough guess at the state behind a signal, by day. An ascertainment that the
    stream leaves open is log-normal, with this `log_sd`, about `matching_ascertainment`.
    """
    priors: dict[str, Setting] = {}
    days = observation.walk.days
    for signal, stream in observation.streams.items():
        name = observation.ascertainment(signal)
        setting = stream.ascertainment
        if setting is None:
            other = source_signal(signal, stream, rows)
            source = rough_daily(rows[other], days) if other else latent(signal)
            centre = matching_ascertainment(observation, rows[signal], source, population)
            setting = Prior.around(centre, log_sd)
        if stream.drift:
            priors |= {f"initial_{name}": setting, f"{name}_sd": DRIFT_SD}
        elif setting != 1:
            priors[name] = setting
        priors |= _delay_and_extra_priors(observation, rows[signal])
    return priors
