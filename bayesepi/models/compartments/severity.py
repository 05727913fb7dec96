"""Ratios of outcomes to cases in a compartmental model, such as the case fatality ratio.

The naive ratio divides the totals so far. The adjusted ratio allows for the outcomes that are still
to come, by the delay from a reported case to its outcome.
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import severity
from bayesepi.core.quantities import Draws
from bayesepi.core.uncertain_delays import gamma_pmf
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.probability.algebra import NUMPY

# The days over which the delay's pmf is given.
_LONGEST_DAYS = 120
# Limits that keep the delay a proper gamma, whatever the two declared delays are.
_SHORTEST_MEAN_DAYS = 0.5
_LARGEST_SHAPE = 20
_LARGEST_SD_OVER_MEAN = 2


def _delay_pmf(outbreak: Outbreak, cases: str, outcome: str, draws: Draws) -> Array | None:
    """The pmf of the days from a reported case to its outcome, shape (draw or 1, day).

    If the outcome's stream follows the cases, it is that stream's delay. If both signals are
    delayed shares of one flow, it is a gamma whose mean and variance are the differences of those
    of the two delays. Otherwise it is None.
    """
    observation = outbreak.observation
    equations = outbreak.plan.equations
    if observation and observation.streams[outcome].source == cases:
        p = {name: draws[name][:, None] for name in observation.scalars}
        return np.atleast_2d(observation.pmf(outcome, "delay", p, NUMPY))
    declared = equations.declaration.observed
    of_cases = declared.get(outbreak.observed[cases])
    of_outcome = declared.get(outbreak.observed[outcome])
    if of_cases is None or of_outcome is None or of_cases.flow != of_outcome.flow:
        return None
    to_case = equations.mean_delay(outbreak.observed[cases], draws)
    to_outcome = equations.mean_delay(outbreak.observed[outcome], draws)
    if to_case is None or to_outcome is None:
        return None
    mean = np.maximum(to_outcome - to_case, _SHORTEST_MEAN_DAYS)
    # A gamma delay in k stages has the variance mean² / k.
    variance = to_outcome**2 / of_outcome.stages - to_case**2 / of_cases.stages
    variance = np.maximum(variance, mean**2 / _LARGEST_SHAPE)
    sd = np.minimum(np.sqrt(variance), _LARGEST_SD_OVER_MEAN * mean)
    return np.asarray(gamma_pmf(mean.reshape(-1, 1), sd.reshape(-1, 1), _LONGEST_DAYS, NUMPY))


def ratios(
    outbreak: Outbreak,
    region: str,
    draws: Draws,
    eventual: Array | None,
    rng: np.random.Generator | None,
) -> dict[str, Array]:
    """A region's ratios of outcomes to cases, adjusted and naive, each of shape (draw,).

    Where no one delay joins the two signals, the adjusted ratio is that of their `eventual` totals
    over the model's own wave, which have shape (draw, tally). That needs both signals to be plain
    tallies of the equations, and otherwise the ratios are left out. With no `rng`, a ratio that
    comes from a delay is its posterior median given each draw's delay.
    """
    by_name: dict[str, Array] = {}
    series = outbreak.series[region]
    signals = list(outbreak.observed)
    draw_count = max(map(len, draws.values()))
    # The ratios are of the whole outbreak, so their window is at least as long as the counts.
    days = outbreak.days + outbreak.last_day
    for name, cases, outcome in severity.pairs(outbreak.streams):
        if (pmf := _delay_pmf(outbreak, cases, outcome, draws)) is not None:
            by_name |= severity.ratios(
                name,
                series[cases],
                series[outcome],
                days=days,
                pmf=pmf,
                priors=outbreak.model.priors,
                levels=severity.uniform_levels(draw_count, rng),
            )
        elif eventual is not None and outbreak.is_tallied(cases) and outbreak.is_tallied(outcome):
            total_outcomes = eventual[:, signals.index(outcome)]
            total_cases = eventual[:, signals.index(cases)]
            naive = severity.naive_ratio(series[cases], series[outcome], days)
            by_name |= {
                name: total_outcomes / np.maximum(total_cases, 1e-9),
                f"naive_{name}": np.full(draw_count, naive),
            }
    return by_name
