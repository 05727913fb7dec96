"""Streams in `simulate`: from named numbers and arrays to each signal's expected figures."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.streams.defaults import followed
from bayesepi.core.streams.observation import POPULATION, Observation
from bayesepi.core.streams.survey import Survey
from bayesepi.counts.series import ANY_SERIES
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior, Setting

# A simulation runs no walk: a drifting ascertainment is given by its dates.
NO_WALK = WeeklyWalk(0, 0, 0)


def of_process(observation: Observation, parameters: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The parameters without the streams' own. A Dataset may hold anything, so stays whole."""
    if isinstance(parameters, xr.Dataset):
        return parameters
    own = {*observation.scalars, *observation.walks, *observation.settable}
    return {name: value for name, value in parameters.items() if name not in own}


def on_every_day(given: Any, dates: Any) -> xr.DataArray:
    """A number, or values by date, on every day from the first date to the last."""
    days = pd.date_range(dates[0], dates[-1], name="date")
    if not isinstance(given, xr.DataArray):
        if np.size(given) not in (1, dates.size):
            raise InputError(f"Give one value, or one for each of the {dates.size} dates.")
        given = xr.DataArray(np.broadcast_to(given, dates.size).astype(float), [dates])
    values: xr.DataArray = given
    if values.sizes.get("date", 1) == 1:
        return values.isel(date=0, drop=True, missing_dims="ignore").expand_dims(date=days)
    within = days.to_series().clip(*values.indexes["date"][[0, -1]]).to_numpy()
    return values.interp(date=within).assign_coords(date=days)


def _needs(observation: Observation, signal: str) -> dict[str, Setting | None]:
    """A stream's parameters, each with the model's own setting of it, if it has one."""
    stream = observation.streams[signal]
    own = stream.default_priors(ANY_SERIES)
    needs: dict[str, Setting | None] = dict(observation.estimated_delays(signal))
    needs |= {observation.names.of(signal, name): setting for name, setting in own.items()}
    needs[observation.ascertainment(signal)] = stream.ascertainment
    return needs | {POPULATION: None} if isinstance(stream, Survey) else needs


def simulated(
    observation: Observation,
    latent: Callable[[str], xr.DataArray],
    parameters: Mapping[Any, Any],
    dates: Any,
) -> dict[str, xr.DataArray]:
    """Each signal's daily means, on the days of the latent states. Shares are out of 1.

    A signal is left out if it needs a parameter that is neither given nor fixed, but for the first,
    for which that is an error. An ascertainment may be given for each of the `dates`.
    """
    found: dict[str, xr.DataArray] = {}
    for signal, stream in observation.streams.items():
        other = followed(signal, stream, observation.streams)
        needs = {
            name: parameters.get(name, own) for name, own in _needs(observation, signal).items()
        }
        lacking = [name for name, own in needs.items() if own is None or isinstance(own, Prior)]
        if lacking and not found:
            raise InputError(f"To simulate {signal}, give {', '.join(lacking)} too.")
        if lacking or (other and other not in found):
            continue
        source = found[other] if other else latent(signal)
        given = [
            on_every_day(own, dates).reindex_like(source, method="nearest")
            for own in needs.values()
        ]
        source, *given = (one.transpose(..., "date") for one in xr.broadcast(source, *given))
        p = {
            name: one.values if name == observation.ascertainment(signal) else one.values[..., :1]
            for name, one in zip(needs, given, strict=True)
        }
        days = source.sizes["date"]
        found[signal] = source.copy(
            data=observation.of_source(signal, source.values, p, days, NUMPY)
        )
    return found
