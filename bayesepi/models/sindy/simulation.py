"""The body of `SINDy.simulate`: solving the equations with coefficients that a user gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.settings import checked_dates
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.sindy.library import Library

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy


def simulate(model: SINDy, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
    """Return the `new` and `cumulative` counts on the dates, for each set of coefficients."""
    if missing := [name for name in ("coefficient", "initial_total") if name not in parameters]:
        raise InputError(f"The {model.title} needs {listing(missing)}.")
    index, library = checked_dates(dates), model.library_for(model.signals or ["x"])
    coefficients = _labelled(parameters, "coefficient", library, ("signal", "term"))
    initial = _labelled(parameters, "initial_total", library, ("signal",))
    start = xr.DataArray(getattr(parameters, "coords", parameters).get("start", index[0]))
    every_day = pd.date_range(index[0] - pd.Timedelta(days=1), index[-1], name="date")

    def totals(run_coefficients: Any, run_initial: Any, start_date: Any) -> Any:
        """Solve one set of equations for totals of shape (signal, date), NaN before the start."""
        if pd.isna(start_date) or (days := (index[-1] - pd.Timestamp(start_date)).days) < 0:
            return np.full((len(run_initial), every_day.size), np.nan)
        rises = library.daily(run_coefficients[None], run_initial[None], days)[0]
        with np.errstate(all="ignore"):
            run = np.column_stack([run_initial, rises]).cumsum(axis=1)
        return pd.DataFrame(run.T, pd.date_range(start_date, index[-1])).reindex(every_day).T

    total = xr.apply_ufunc(
        totals,
        coefficients,
        initial,
        start.astype("datetime64[ns]"),
        input_core_dims=[["signal", "term"], ["signal"], []],
        output_core_dims=[["signal", "date"]],
        vectorize=True,
        keep_attrs=False,
    ).assign_coords(date=every_day, signal=list(model.signals or ["x"]))
    total = total.where(np.isfinite(total))
    run = xr.Dataset({"new": total - total.shift(date=1), "cumulative": total}).sel(date=index)
    return run if run.sizes["signal"] > 1 else run.isel(signal=0, drop=True)


def _labelled(parameters: Any, name: str, library: Library, dims: tuple[str, ...]) -> xr.DataArray:
    """Return the named parameter as a DataArray over `dims`, or refuse its shape.

    Coefficients may be a mapping by term, in which a missing term is zero.
    """
    given, shape = parameters[name], library.shape[: len(dims)]
    if isinstance(given, Mapping) and "term" in dims:
        for label in given.keys() - set(library.labels):
            raise unknown_name("term", label, library.labels)
        given = [given.get(label, 0.0) for label in library.labels]
    if not isinstance(given, xr.DataArray) and np.size(given) == math.prod(shape):
        given = xr.DataArray(np.reshape(given, shape), dims=dims)
    if tuple(getattr(given, "sizes", {}).get(dim) for dim in dims) != shape:
        raise InputError(
            f"{name} must be over ({', '.join(dims)}), of shape {shape}. The terms are "
            f"{listing(library.labels, 20)}."
        )
    return xr.DataArray(given).astype(float)
