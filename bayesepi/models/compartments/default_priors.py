"""A region's default priors: the declaration's, and those that its figures set the scale of."""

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


# Rough guesses, about which priors are wide: the days spent in a compartment, the share of people
# who are infected on a wave's busiest day, and the share who are at its start.
_USUAL_STAY = 5.0
_USUAL_PEAK = 0.005
_USUAL_START = 1e-4
_ASCERTAINMENT_LOG_SD = 2.0
# The widths of the priors that a named disease gives.
_PERIOD_LOG_SD = 0.2
_FATALITY_LOGIT_SD = 1.5


def _first_infected(row: Row | None, population: float) -> float:
    """A first level; or about as many as are reported on a day of the first week."""
    if row is None:
        return max(_USUAL_START * population, 1.0)
    series = row.series
    if row.stream.kind == "level":
        return max(float(series.count[series.count > 0][:1].sum()), 1.0)
    early = (series.start >= series.first_case_day) & (series.start < series.first_case_day + 7)
    days = (series.end - series.start + 1)[early].sum()
    return max(float(series.count[early].sum() / max(days, 1)), 1.0)


def _rough_flow(
    rows: Mapping[str, Row], of_people: Row | None, days: int, population: float
) -> Array:
    """A guess at the people who pass along any flow on each day."""
    rough = stream_priors.rough_daily(of_people or next(iter(rows.values())), days)
    if of_people is None:
        return rough * (_USUAL_PEAK * population / (rough.max() or 1))
    return rough / _USUAL_STAY if of_people.stream.kind == "level" else rough


def of_region(
    model: Compartmental,
    rows: Mapping[str, Row],
    observation: Observation | None,
    population: float,
) -> dict[str, Setting]:
    """Every default prior and fixed value, given the region's rows by signal."""
    # A stream with a share to estimate does not say how many people there are.
    counted = (row for row in rows.values() if not observation or row.stream.ascertainment == 1)
    of_people = next((row for row in counted if row.stream.kind in ("new", "level")), None)
    settings = model.default_settings({}, _first_infected(of_people, population))
    for row in rows.values():
        typical = float(row.series.count.max(initial=0))
        settings |= model.reporting_priors(typical, row.suffix, row.stream)
    if observation is None:
        return settings
    flow = _rough_flow(rows, of_people, observation.walk.days, population)

    def latent(signal: str) -> Array:
        is_level = model.declaration.is_level(model.observed_as(signal))
        return np.asarray(flow * (_USUAL_STAY if is_level else 1))

    own = stream_priors.default_priors(observation, rows, latent, population, _ASCERTAINMENT_LOG_SD)
    for name in own.keys() & settings.keys():
        raise InputError(f"The parameter {name} is both the model's and a stream's. Rename one.")
    return settings | own


def of_model(model: Compartmental, typical: Mapping[str, float], seed: float) -> dict[str, Setting]:
    """Default priors and fixed values of the process, of the reporting and of any effects.

    `typical` is the largest report of each declared signal, which sets the scale of its noise.
    `seed` is a guess at the number infected at the start.
    """
    settings = {**model.declaration.parameters}
    settings.setdefault(SEED, Prior.around(seed, 2.5))
    if model.transmission == WALK:
        settings["transmission_sd"] = Prior.around(0.2, 0.5)
    elif model.transmission != CONSTANT:
        settings["transmission_sd"] = 0.75
    for observed, figure in typical.items():
        settings |= model.reporting_priors(figure, model.signal_suffixes[observed])
    return model.with_effect_priors(settings)


def of_disease(model: Compartmental, disease: Disease) -> dict[str, Prior]:
    """Priors on the declared periods and fatality, from what is known of a named disease.

    The latent and infectious periods add up to the mean generation interval.
    """
    declared = model.declaration.parameters
    latent = disease.latent_period * ("latent_period" in declared)
    periods = {
        "latent_period": latent,
        "infectious_period": disease.generation_interval[0] - latent,
    }
    if disease.death_delay:
        periods["death_delay"] = disease.death_delay[0]
    priors = {k: Prior.around(days, _PERIOD_LOG_SD) for k, days in periods.items() if k in declared}
    if disease.case_fatality and "fatality" in model.all_shares:
        # The fatality is of all the infectious, of whom about half are taken to be reported.
        share = disease.case_fatality / (2 if "reported_share" in declared else 1)
        centre = float(np.log(share / (1 - share)))
        priors["fatality"] = Prior("LogitNormal", mu=centre, sigma=_FATALITY_LOGIT_SD)
    return priors
