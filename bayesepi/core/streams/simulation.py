"""Streams in `simulate`: each signal's daily means, from parameters that the user gives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.streams.defaults import source_signal
from bayesepi.core.streams.observation import POPULATION, Observation
from bayesepi.core.streams.survey import Survey
from bayesepi.counts.series import ANY_SERIES
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior, Setting

# A simulation runs no walk: a drifting ascertainment is given by its dates.
NO_WALK = WeeklyWalk(0, 0, 0)


def without_stream_parameters(
    observation: Observation, parameters: Mapping[Any, Any]
) -> Mapping[Any, Any]:
    """Return the parameters without those of the streams.

    A Dataset is allowed to hold other variables, so it is returned whole.
    """
    if isinstance(parameters, xr.Dataset):
        return parameters
    stream_parameters = {*observation.scalars, *observation.walks, *observation.settable}
    return {name: value for name, value in parameters.items() if name not in stream_parameters}


def on_every_day(given: Any, dates: Any) -> xr.DataArray:
    """Expand a number, or values by date, to every day from the first to the last of `dates`.

    Values are interpolated linearly, and are constant beyond their own first and last date.
    """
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


def _required_settings(observation: Observation, signal: str) -> dict[str, Setting | None]:
    """Return the parameters that a stream needs, each with its prior, fixed number or None."""
    stream = observation.streams[signal]
    extra = stream.default_priors(ANY_SERIES)
    settings: dict[str, Setting | None] = dict(observation.estimated_delays(signal))
    settings |= {observation.names.of(signal, name): setting for name, setting in extra.items()}
    settings[observation.ascertainment(signal)] = stream.ascertainment
    return settings | {POPULATION: None} if isinstance(stream, Survey) else settings


def _refuse_fixed_delays(observation: Observation, parameters: Mapping[Any, Any]) -> None:
    """Refuse a value for a delay that its stream fixes. A Dataset may hold any variables."""
    if isinstance(parameters, xr.Dataset):
        return
    used = {
        name for signal in observation.streams for name in _required_settings(observation, signal)
    }
    for name in (name for name in observation.settable if name in parameters and name not in used):
        raise InputError(f"The model fixes {name}. Change it in the stream or in the priors.")


def simulated(
    observation: Observation,
    latent: Callable[[str], xr.DataArray],
    parameters: Mapping[Any, Any],
    dates: Any,
) -> dict[str, xr.DataArray]:
    """Return each signal's daily means, on the days of the latent states. Shares are out of 1.

    A signal is left out if it needs a parameter that is neither given nor fixed. For the first
    signal that is an error. A signal whose source is left out is left out too. An ascertainment may
    be given for each of the `dates`. `latent` maps a signal to its daily latent state.
    """
    _refuse_fixed_delays(observation, parameters)
    means: dict[str, xr.DataArray] = {}
    for signal, stream in observation.streams.items():
        other = source_signal(signal, stream, observation.streams)
        settings = {
            name: parameters.get(name, value)
            for name, value in _required_settings(observation, signal).items()
        }
        lacking = [
            name for name, value in settings.items() if value is None or isinstance(value, Prior)
        ]
        if lacking and not means:
            raise InputError(f"To simulate {signal}, give {', '.join(lacking)} too.")
        if lacking or (other and other not in means):
            continue
        source = means[other] if other else latent(signal)
        given = [
            on_every_day(value, dates).reindex_like(source, method="nearest")
            for value in settings.values()
        ]
        source, *given = (array.transpose(..., "date") for array in xr.broadcast(source, *given))
        # Only the ascertainment may vary by day.
        p = {
            name: array.values
            if name == observation.ascertainment(signal)
            else array.values[..., :1]
            for name, array in zip(settings, given, strict=True)
        }
        days = source.sizes["date"]
        means[signal] = source.copy(
            data=observation.mean_from_source(signal, source.values, p, days, NUMPY)
        )
    return means
