"""A run of the renewal model at given parameters, with no noise and no data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesepi.core.settings import checked_dates
from bayesepi.core.streams.simulation import NO_WALK, on_every_day, simulated
from bayesepi.errors import InputError
from bayesepi.models.renewal import process
from bayesepi.probability.algebra import NUMPY

if TYPE_CHECKING:
    from bayesepi.models.renewal.model import Renewal


def simulate(model: Renewal, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
    """Expected infections and reports by date, for the parameters that `Renewal.simulate` lists."""
    index = checked_dates(dates)
    first_infections = parameters.get("infections", parameters.get("initial_infections"))
    if first_infections is None or "Rt" not in parameters:
        raise InputError("The renewal model needs Rt and initial_infections.")
    first_infections = on_every_day(first_infections, index).isel(date=0, drop=True)
    first_infections, rt = xr.broadcast(first_infections, on_every_day(parameters["Rt"], index))
    first_infections, rt = first_infections.transpose(..., "date"), rt.transpose(..., "date")
    with np.errstate(divide="ignore"):
        log_rt = np.log(rt.values)
    pmf = process.generation_pmf(model.generation_interval)
    no_imports = np.zeros((1, rt.shape[-1]))
    initial = first_infections.values[..., None, :1]
    daily = process.infections(initial, log_rt[..., None, :], pmf, NUMPY, no_imports)[..., 0, :]
    infections = xr.DataArray(daily, rt.coords, rt.dims)
    observation = model.observation(("cases", "deaths"), NO_WALK)
    signals = simulated(observation, lambda signal: infections, parameters, index)
    new = next(iter(signals.values()))
    if not model.streams:
        del signals["cases"]
    run = {"infections": infections, "new": new, "cumulative": new.cumsum("date", skipna=False)}
    return xr.Dataset(run | signals).sel(date=index)
