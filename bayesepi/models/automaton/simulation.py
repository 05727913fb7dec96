"""The body of `CASUIR.simulate`: running the automaton with parameters that a user gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import delays
from bayesepi.core.effects import simulation as effects
from bayesepi.core.settings import checked_dates
from bayesepi.core.streams.observation import POPULATION
from bayesepi.core.streams.simulation import NO_WALK, simulated, without_stream_parameters
from bayesepi.core.streams.stream import INFECTIONS
from bayesepi.counts import limits
from bayesepi.counts.dataset import as_date, region_names
from bayesepi.counts.maps.region_map import SIDE
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.automaton.dynamics import NEW_INFECTIONS, RATES, STEPS, Cells, rates_by_level
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior
from bayesepi.seeds import settle_seed, stream

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

# The parameters that all regions share, and the inputs that are given by region.
_SCALARS = (*RATES, "undiagnosed")
_BY_REGION = ("cases", "spread", "population")
_VARIABLES = ("S", "U", "I", "R", "new", "cumulative", INFECTIONS)


def simulate(
    model: CASUIR,
    parameters: Mapping[Any, Any],
    dates: Any,
    seed: int | None,
    by_cell: bool,
) -> xr.Dataset:
    """Run the automaton and any streams, by region or `by_cell`.

    The result has the dimensions of the parameters, then the places, then `date`.
    """
    index = checked_dates(dates)
    if not model.streams:
        return _run_automaton(model, parameters, index, seed, by_cell).drop_vars(INFECTIONS)
    if by_cell:
        raise InputError("Streams are of regions, and not of cells. Leave out cells=True.")
    observation = model.observation(NO_WALK)
    of_automaton = without_stream_parameters(observation, parameters)
    start = as_date(np.asarray(parameters.get("start", index[0])).ravel()[0], "start")
    # Streams look back, so they are run on every day from the start.
    days = pd.date_range(min(start, index[0]), index[-1], name="date")
    run = _run_automaton(model, of_automaton, days, seed, by_cell)

    def latent(signal: str) -> xr.DataArray:
        return run[INFECTIONS if observation.streams[signal].source == INFECTIONS else "new"]

    people = run[["S", "U", "I", "R"]].isel(date=0, drop=True).to_dataarray().sum("variable")
    signals = simulated(observation, latent, {**parameters, POPULATION: people}, index)
    return run.assign(signals).sel(date=index)


def _run_automaton(
    model: CASUIR,
    parameters: Mapping[Any, Any],
    index: Any,
    seed: int | None,
    by_cell: bool,
) -> xr.Dataset:
    """Return the compartments, cases and infections on the dates `index`, without any streams."""
    given = _given(model, parameters)
    maps = {name: _by_region(name, given[name]) for name in _BY_REGION if name in given}
    if maps:
        regions = list(dict.fromkeys(name for series in maps.values() for name in series.index))
        # Populations say which regions there are. Cases may be given for just a few of them.
        if "population" in maps:
            regions = list(maps["population"].index)
        elif model.map is not None:
            regions = model.map.completed(regions)
        model = replace(model, map=model.matched(regions)[0])
    automaton = model.automaton(dict(maps.get("population", {})))
    cells = automaton.cells
    start = as_date(np.asarray(given.get("start", index[0])).ravel()[0], "start")
    days = (index.normalize() - start).days.to_numpy()
    if days[0] < 0:
        raise InputError(f"The automaton starts on {start:%Y-%m-%d}. Give no date before that.")
    limits.refuse_above(days[-1], limits.SPAN_DAYS, "The number of days", "Give fewer dates.")
    of_effects = {k: xr.DataArray(given[k]) for k in effects.names(model.effects) if k in given}
    numbers, template = _by_run(given, of_effects.values())
    # The infections are returned only with streams.
    returned = len(_VARIABLES) - (not model.streams)
    limits.refuse_above(
        returned
        * template.size
        * days.size
        * max(*cells.region_to_cell.shape, SIDE**2 if by_cell else 0),
        limits.FORECAST_VALUES,
        "The number of simulated values",
        "Give fewer draws or dates.",
    )
    cases, spread = _first_maps(cells, maps)
    undiagnosed = numbers["undiagnosed"][:, None] * spread
    if (undiagnosed + cases > cells.people).any():
        raise InputError("Some place starts with more cases and undiagnosed than it has people.")

    # Each day takes the infection rate of the last change on or before it.
    changes = given[STEPS]["change"].values if STEPS in given else np.array([], "datetime64[ns]")
    later = pd.date_range(start, periods=days[-1] + 1)[1:]
    levels = np.searchsorted(changes, later.to_numpy(), side="right")
    rng = None if seed is None else stream(settle_seed(seed), "movement")
    results = np.empty((len(_VARIABLES), template.size, cells.people.size, days.size))
    rates = rates_by_level(numbers, changes.size + 1, NUMPY)
    log_factor = None
    if model.effects and later.size:
        span = later[-1], later.size
        log_factor = effects.log_factor(model, of_effects, template, cells.map.regions, *span)
    for at, run in enumerate(automaton.runs(rates, levels, (undiagnosed, cases), rng, log_factor)):
        reported = delays.delayed(run.tallies[:, 0], model.reporting_delay, steady_before=True)
        new = np.pad(reported, ((0, 0), (1, 0)))
        outputs = [*run.states.swapaxes(0, 1), new, cases[:, None] + new.cumsum(axis=1)]
        outputs.append(np.pad(run.tallies[:, NEW_INFECTIONS], ((0, 0), (1, 0))))
        results[:, at] = np.array(outputs)[..., days]
    if np.isnan(results).any():
        raise InputError(
            f"The {model.title} blows up: a compartment goes negative. Give lower rates or more "
            f"steps_per_day{'' if model.depletion else ', or keep depletion on'}."
        )
    values, places = _on_lattice(cells, results) if by_cell else _on_regions(cells, results)
    dims, shape = (*template.dims, *places, "date"), (*template.shape, *values.shape[2:])
    variables = {k: (dims, v.reshape(shape)) for k, v in zip(_VARIABLES, values, strict=True)}
    return xr.Dataset(
        variables, {**{k: template[k] for k in template.indexes}, **places, "date": index}
    )


def _given(model: CASUIR, parameters: Mapping[Any, Any]) -> dict[str, Any]:
    """Merge the user's parameters over the fixed values, refusing any unknown or missing."""
    known = (*_SCALARS, *_BY_REGION, STEPS, "start", *effects.names(model.effects))
    # An estimate or a posterior holds much else, but a name in a plain mapping is meant.
    for name in () if isinstance(parameters, xr.Dataset) else parameters:
        check_known(f"parameter of the {model.title}", [name], known)
    fixed = {k: v for k, v in model.settings_for(1).items() if not isinstance(v, Prior)}
    given = fixed | {name: parameters[name] for name in known if name in parameters}
    if missing := [name for name in _SCALARS if name not in given]:
        raise InputError(f"To simulate the {model.title}, give {listing(missing)} too.")
    if STEPS in given and "change" not in getattr(given[STEPS], "coords", ()):
        raise InputError(f"Give {STEPS} as a DataArray over the dates 'change'.")
    return given


def _by_region(name: str, given: Any) -> pd.Series:
    """Return an input as a Series by region, or refuse it if it is not finite and non-negative."""
    try:
        if isinstance(given, xr.DataArray):
            given = pd.Series(given.transpose("region").values, region_names(given))
        values = pd.Series(dict(given), dtype=float).rename(str)
        if np.isfinite(values).all() and (values >= 0).all():
            return values
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"Give {name} by region, as numbers that are not negative.")


def _by_run(
    given: Mapping[str, Any], of_effects: Iterable[xr.DataArray]
) -> tuple[dict[str, Array], xr.DataArray]:
    """Check the parameters, broadcast them together, and flatten them to one row for each run.

    Also return a template: an array with the dimensions and coordinates of that broadcast.
    """
    arrays = {}
    for name in _SCALARS:
        value = given[name]
        most = 1 if name == "transfer" else np.inf
        if not isinstance(value, xr.DataArray) and not np.ndim(value):
            value = xr.DataArray(value)
        if (
            not isinstance(value, xr.DataArray)
            or value.dtype.kind not in "fiu"
            or "region" in value.dims
            or not ((value >= 0) & (value <= most) & np.isfinite(value)).all()
        ):
            raise InputError(
                f"{name} must be a number from 0{' to 1' if most == 1 else ''}, or a DataArray of "
                "them, for all regions alike."
            )
        arrays[name] = value
    steps = [given[STEPS].sum("change")] if STEPS in given else []
    shapes = (one.isel(region=0, drop=True, missing_dims="ignore") for one in of_effects)
    broadcast = xr.broadcast(*arrays.values(), *steps, *shapes)
    template = broadcast[0]
    by_run = {k: v.values.ravel().astype(float) for k, v in zip(arrays, broadcast, strict=False)}
    if steps:
        ordered = given[STEPS].broadcast_like(template).transpose(*template.dims, "change")
        by_run[STEPS] = ordered.values.reshape(template.size, -1)
    return by_run, template


def _first_maps(cells: Cells, maps: Mapping[str, pd.Series]) -> tuple[Array, Array]:
    """Return each cell's initial cases, and its share of the undiagnosed."""
    regions, arrays = cells.map.regions, {"cases": np.zeros(cells.populations.size)}
    for name, series in maps.items():
        if unknown := series.index.difference(regions).tolist():
            raise InputError(f"{name} is given for {listing(unknown)}, but no population is.")
        arrays[name] = series.reindex(regions, fill_value=0).to_numpy()
    spread = arrays.get("spread", arrays["cases"] if arrays["cases"].any() else cells.populations)
    if not spread.any():
        raise InputError("spread is zero everywhere, so the undiagnosed have nowhere to start.")
    return arrays["cases"] @ cells.region_to_cell, spread / spread.sum() @ cells.region_to_cell


def _on_regions(cells: Cells, results: Array) -> tuple[Array, dict[str, Any]]:
    """Gather results of shape (variable, run, cell, date) into regions, with their coordinate."""
    moved = np.moveaxis(results, 2, 0)
    back = (cells.cell_to_region @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
    return np.moveaxis(back, 0, 2), {"region": np.array(cells.map.regions, dtype=object)}


def _on_lattice(cells: Cells, results: Array) -> tuple[Array, dict[str, Any]]:
    """Lay results of shape (variable, run, cell, date) on rows and columns, with their coordinates.

    A square where nobody lives is NaN.
    """
    if not cells.map.on_lattice:
        raise InputError("This map is no lattice: its cells are its regions. Leave out cells=True.")
    rows, columns = np.maximum(cells.squares.max(axis=0), SIDE)
    lattice = np.full((*results.shape[:2], rows, columns, results.shape[-1]), np.nan)
    lattice[:, :, *(cells.squares - 1).T] = results
    return lattice, {"row": np.arange(rows) + 1, "column": np.arange(columns) + 1}
