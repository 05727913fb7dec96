"""A compartmental model's default priors: the declaration's, and those scaled to the counts.

A row is one signal in one region. A signal is a level if it counts the people who are present.
A stream is a signal's observation model, and an `Observation` joins the streams of all signals.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.reporting import Row
from bayesepi.core.streams import priors as stream_priors
from bayesepi.core.streams.observation import Observation
from bayesepi.errors import InputError
from bayesepi.models.compartments.declaration import SEED
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


# The next three are rough guesses, about which the priors are wide.
# The days spent in a compartment.
_USUAL_STAY = 5.0
# The share of people who are infected on a wave's busiest day.
_USUAL_PEAK = 0.005
# The share of people who are infected at a wave's start.
_USUAL_START = 1e-4
_ASCERTAINMENT_LOG_SD = 2.0
_INITIAL_INFECTED_LOG_SD = 2.5
# The prior of the sd of a random walk's weekly step in log transmission.
_WEEKLY_STEP_SD = Prior.around(0.2, 0.5)
# The fixed sd of a step on a known date.
_DATED_STEP_SD = 0.75
# The widths of the priors that a named disease gives.
_PERIOD_LOG_SD = 0.2
_FATALITY_LOGIT_SD = 1.5


def _first_infected(row: Row | None, population: float) -> float:
    """A guess at the number infected at the start, which is at least 1.

    It is a level's first positive value, or the mean daily count in the week from the first case.
    With no row that counts people, it is a small share of the population.
    """
    if row is None:
        return max(_USUAL_START * population, 1.0)
    series = row.series
    if row.stream.kind == "level":
        return max(float(series.count[series.count > 0][:1].sum()), 1.0)
    early = (series.start >= series.first_case_day) & (series.start < series.first_case_day + 7)
    days = (series.end - series.start + 1)[early].sum()
    return max(float(series.count[early].sum() / max(days, 1)), 1.0)


def _rough_flow(
    rows: Mapping[str, Row], people_row: Row | None, days: int, population: float
) -> Array:
    """A guess at the people who pass along any flow on each day, shape (day,).

    `people_row` is a row that counts people. Without one, the first row gives the curve's shape,
    and the population its height.
    """
    rough = stream_priors.rough_daily(people_row or next(iter(rows.values())), days)
    if people_row is None:
        return rough * (_USUAL_PEAK * population / (rough.max() or 1))
    return rough / _USUAL_STAY if people_row.stream.kind == "level" else rough


def of_region(
    model: Compartmental,
    rows: Mapping[str, Row],
    observation: Observation | None,
    population: float,
) -> dict[str, Setting]:
    """One region's default priors and fixed values by name, given its rows by signal.

    They are those of the equations, of each signal's noise, and of any streams. `observation` is
    None if the model has no streams.
    """
    # A stream with a share to estimate does not say how many people there are.
    counted = (row for row in rows.values() if not observation or row.stream.ascertainment == 1)
    people_row = next((row for row in counted if row.stream.kind in ("new", "level")), None)
    settings = model.default_settings({}, _first_infected(people_row, population))
    for row in rows.values():
        typical = float(row.series.count.max(initial=0))
        settings |= model.reporting_priors(typical, row.suffix, row.stream)
    if observation is None:
        return settings
    flow = _rough_flow(rows, people_row, observation.walk.days, population)

    def latent(signal: str) -> Array:
        """A guess at what the equations tally for a signal, shape (day,)."""
        is_level = model.declaration.is_level(model.observed_as(signal))
        return np.asarray(flow * (_USUAL_STAY if is_level else 1))

    of_streams = stream_priors.default_priors(
        observation, rows, latent, population, _ASCERTAINMENT_LOG_SD
    )
    for name in of_streams.keys() & settings.keys():
        raise InputError(f"The parameter {name} is both the model's and a stream's. Rename one.")
    return settings | of_streams


def of_model(model: Compartmental, typical: Mapping[str, float], seed: float) -> dict[str, Setting]:
    """Default priors and fixed values of the process, of the reporting and of any effects.

    `typical` is the largest report of each declared signal, which sets the scale of its noise.
    `seed` is a guess at the number infected at the start.
    """
    settings = {**model.declaration.parameters}
    settings.setdefault(SEED, Prior.around(seed, _INITIAL_INFECTED_LOG_SD))
    if model.transmission == WALK:
        settings["transmission_sd"] = _WEEKLY_STEP_SD
    elif model.transmission != CONSTANT:
        settings["transmission_sd"] = _DATED_STEP_SD
    for observed, largest in typical.items():
        settings |= model.reporting_priors(largest, model.signal_suffixes[observed])
    return model.with_effect_priors(settings)


def of_disease(model: Compartmental, disease: Disease) -> dict[str, Prior]:
    """Priors on the declared periods and fatality, from what is known of a named disease.

    Parameters are recognised by name: `latent_period`, `infectious_period`, `death_delay` and
    `fatality`. The medians of the first two add up to the mean generation interval.
    """
    declared = model.declaration.parameters
    latent = disease.latent_period if "latent_period" in declared else 0
    periods = {
        "latent_period": latent,
        "infectious_period": disease.generation_interval[0] - latent,
    }
    if disease.death_delay:
        periods["death_delay"] = disease.death_delay[0]
    priors = {
        name: Prior.around(days, _PERIOD_LOG_SD)
        for name, days in periods.items()
        if name in declared
    }
    if disease.case_fatality and "fatality" in model.all_shares:
        # The fatality is of all the infectious, of whom about half are taken to be reported.
        share = disease.case_fatality / (2 if "reported_share" in declared else 1)
        centre = float(np.log(share / (1 - share)))
        priors["fatality"] = Prior("LogitNormal", mu=centre, sigma=_FATALITY_LOGIT_SD)
    return priors
