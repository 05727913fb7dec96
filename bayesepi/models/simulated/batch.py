"""The steps that the `simulate` methods share: gathering parameters, and labelling the runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.settings import checked_dates
from bayesepi.errors import DataWarning, InputError, listing
from bayesepi.models.simulated.runner import Site
from bayesepi.probability.priors import Prior

if TYPE_CHECKING:
    from bayesepi.models.simulated.model import Simulated


def _labelled(name: str, given: Any) -> xr.DataArray:
    """Return a parameter as a finite DataArray. A list becomes the dimension `draw`."""
    try:
        if isinstance(given, xr.DataArray):
            values = given.astype(float)
        else:
            plain = np.asarray(given, dtype=float)
            values = xr.DataArray(plain, dims=("draw",) if plain.ndim else ())
        if np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number, a list of them, or a DataArray.")


def gathered(model: Simulated, parameters: Mapping[Any, Any], **defaults: Any) -> xr.DataArray:
    """Broadcast the parameters together, and stack them on a last dimension, `parameter`.

    One that is not given takes the model's fixed value, or else its value in `defaults`.
    """
    # A posterior or a table has other quantities too, but a dict is typed by hand.
    if type(parameters) is dict and (others := parameters.keys() - {*model.parameter_names}):
        message = f"The {model.title} has no parameter {listing(sorted(map(str, others)))}."
        warnings.warn(f"{message} It is ignored.", DataWarning, stacklevel=4)
    settings = {**defaults, **model.priors}
    known = {k: v for k, v in settings.items() if not isinstance(v, Prior)}
    known |= {name: parameters[name] for name in model.parameter_names if name in parameters}
    if missing := [name for name in model.parameter_names if name not in known]:
        raise InputError(f"To simulate the {model.title}, give {listing(missing)} too.")
    arrays = [_labelled(name, known[name]) for name in model.parameter_names]
    try:
        together = xr.broadcast(*xr.align(*arrays, join="exact"))
    except ValueError as error:
        raise InputError(f"The parameters do not have matching sizes: {error}") from error
    stacked = np.stack([array.values for array in together], axis=-1)
    coords = {name: coord for array in together for name, coord in array.coords.items()}
    return xr.DataArray(stacked, coords, (*together[0].dims, "parameter"))


def by_date(
    model: Simulated,
    values: xr.DataArray,
    dates: Any,
    run: Callable[[Site, int, Array], Mapping[str, Array]],
) -> xr.Dataset:
    """Run the simulator for each set of `values`, and return its outputs on the dates.

    `run(site, days, parameters)` takes parameters of shape (run, parameter), and returns named
    arrays of shape (run, day). The result has the dimensions of `values`, with `date` in place of
    `parameter`. Each region is run from its own day 0.
    """
    if "region" in values.dims:
        runs = [by_date(model, row, dates, run) for row in values.transpose("region", ...)]
        regional = [name for name, coord in values.coords.items() if "region" in coord.dims]
        joined = xr.concat(runs, "region", coords=regional, compat="equals")
        return joined.transpose(*values.dims[:-1], "date")
    index = checked_dates(dates)
    region = str(values["region"].item()) if "region" in values.coords else ""
    start = values["start"].values if "start" in values.coords else index[0]
    site = Site(region, model.start_of(region) or pd.Timestamp(start).normalize())
    if (days := (index - site.start).days.to_numpy())[0] < 0:
        raise InputError(f"The dates begin before day 0, {site.start:%Y-%m-%d}. Give later ones.")
    outputs = run(site, int(days[-1]) + 1, values.values.reshape(-1, values.shape[-1]))
    dims, shape = (*values.dims[:-1], "date"), (*values.shape[:-1], days.size)
    # A slice spares a copy of every output.
    kept = slice(days[0], None) if (np.diff(days) == 1).all() else days
    variables = {name: (dims, array[:, kept].reshape(shape)) for name, array in outputs.items()}
    return xr.Dataset(variables, {**values.coords, "date": index})
