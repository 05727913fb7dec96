"""`Compartmental.simulate`: from named numbers and arrays to compartments and expected reports.

The parameters are broadcast against each other. Every dimension but the region is flattened into
one axis of draws, each draw is solved, and the results get their dimensions back. A tally is a
daily total that the solver integrates, and a level is a signal of the people who are present.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.effects import simulation as effect_simulation
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import anchored
from bayesepi.core.settings import checked_dates
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import POPULATION, Observation
from bayesepi.core.streams.simulation import NO_WALK, simulated, without_stream_parameters
from bayesepi.counts import limits
from bayesepi.counts.dataset import region_names
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.compartments import wiring
from bayesepi.models.compartments.ages import SUSCEPTIBILITY
from bayesepi.models.compartments.declaration import PREVALENCE, SEED
from bayesepi.models.compartments.equations import CHANGE, Equations
from bayesepi.models.compartments.plan import EFFECTS, Plan, Run
from bayesepi.seeds import settle_seed, stream
from bayesepi.solvers.system import DAY, TIME, vectorised

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental


_FACTOR = "transmission_factor"
# The name of the one region of a simulation that names none. It is dropped from the result.
_ONLY_REGION = "the region"


def simulate(
    model: Compartmental, parameters: Mapping[Any, Any], dates: Any, seed: int | None
) -> xr.Dataset:
    """The compartments and expected reports on some dates. `Compartmental.simulate` has more.

    The equations are solved first, and any streams then turn their tallies into signals.
    """
    index = checked_dates(dates).normalize()
    if not model.streams:
        return _simulate_equations(model, parameters, index, index[0], seed)
    declared = [name for name in model.signals or () if name in model.declaration.observed]
    model = replace(model, streams={**dict.fromkeys(declared, PLAIN_COUNTS), **model.streams})
    streams = model.wired(model.streams)
    observation = Observation(streams, model.stream_names(streams), NO_WALK, model.priors)
    equation_parameters = without_stream_parameters(observation, parameters)
    # Streams look back, so they are run on every day from the start.
    start = pd.Timestamp(_as_data_array("start", parameters.get("start", index[0])).min().values)
    days = pd.date_range(min(start, index[0]), index[-1], name="date")
    run = _simulate_equations(model, equation_parameters, days, index[0], seed)
    given = {**model.fixed, **parameters, POPULATION: run[POPULATION]}
    signals = simulated(observation, lambda signal: run[model.observed_as(signal)], given, index)
    run = run.drop_vars(["cumulative", POPULATION, PREVALENCE], errors="ignore").assign(signals)
    main = next(signal for signal in streams if signal in signals)
    if streams[main].counts_events:
        run["cumulative"] = run[main].cumsum("date")
    return run.assign(new=run[main]).sel(date=index)


def _simulate_equations(
    model: Compartmental,
    parameters: Mapping[Any, Any],
    index: Any,
    first_date: Any,
    seed: int | None,
) -> xr.Dataset:
    """The compartments and the tallies on the dates of `index`. Time counts from `first_date`."""
    given = _known_parameters(model, parameters)
    of_effects = {k: given.pop(k) for k in effect_simulation.names(model.effects) if k in given}
    if model.contacts and SUSCEPTIBILITY not in model.fixed:
        given.setdefault(SUSCEPTIBILITY, xr.DataArray(1.0))
    start = given.get("start")
    if start is not None and start.ndim and start.isnull().any():
        # An estimate is empty for the regions that it left out.
        fitted = start["region"][start.notnull()].values
        every = {**given, **of_effects}
        kept = {k: v.sel(region=fitted) if "region" in v.dims else v for k, v in every.items()}
        return _simulate_equations(model, kept, index, first_date, seed).reindex(
            region=start["region"].values
        )
    regions = _regions(model, given)
    given = {k: v.sel(region=regions) if "region" in v.dims else v for k, v in given.items()}
    factor, changes = _transmission_factor(model, given.pop(_FACTOR, None))

    # The draws are all combinations of the parameters' dimensions but the region.
    shapes = [*given.values(), *of_effects.values(), factor.sum("change")]
    shapes = [array.isel(region=0, drop=True, missing_dims="ignore") for array in shapes]
    draws = xr.broadcast(*shapes)[0]
    grid = draws.reset_coords(drop=True).expand_dims(region=regions, axis=-1)

    def flat(values: xr.DataArray, *last: str) -> Array:
        """Values broadcast to shape (draw, region), followed by the dimensions in `last`."""
        full = values.reset_coords(drop=True).broadcast_like(grid).transpose(*grid.dims, *last)
        return full.values.reshape(draws.size, len(regions), *full.shape[grid.ndim :])

    values = {name: flat(array) for name, array in given.items()}
    for name in {SEED, *model.declaration.infected} & given.keys():
        if "region" not in given[name].dims:
            values[name] = model.seeds(regions, values[name])
    for name in model.all_shares & values.keys():
        if (values[name] < 0).any() or (values[name] > 1).any():
            raise InputError(f"{name} lies between 0 and 1. Write 40% as 0.4.")
    equations = _equations(model, values, len(regions))
    plan = _plan(model, equations, values, regions, (first_date, index[-1]), changes, seed)
    values = {f"initial {k}" if k in equations.compartments else k: v for k, v in values.items()}
    values[CHANGE] = np.log(np.maximum(flat(factor, "change"), 1e-100))
    if model.effects:
        plan = replace(plan, effect_days=max(plan.day_of(index[-1]) - plan.first, 1))
        values[EFFECTS] = effect_simulation.log_factor(
            model, of_effects, draws, regions, index[-1], plan.effect_days
        )

    outputs = _outputs(plan, values, np.asarray((index - first_date).days))
    dims = (*grid.dims, "date")
    result = xr.Dataset(
        {name: (dims, output.reshape(*grid.shape, -1)) for name, output in outputs.items()},
        {**grid.coords, "date": index},
        {"solver": model.solver, "steps_per_day": model.steps_per_day},
    )
    main = next(iter(equations.variant.observed))
    result = result.assign(new=result[main])
    if f"cumulative_{main}" in result:
        result = result.assign(cumulative=result[f"cumulative_{main}"])
    if model.streams:
        result[POPULATION] = "region", plan.constants["N"]
    return result.isel(region=0, drop=True) if regions == [_ONLY_REGION] else result


def _known_parameters(
    model: Compartmental, parameters: Mapping[Any, Any]
) -> dict[str, xr.DataArray]:
    """The parameters that the model can use, as DataArrays. An unknown name is refused.

    A Dataset, such as a posterior, may hold more. Its other variables are ignored, and so are its
    definitions, which only repeat what its parameters say.
    """
    declaration = model.declaration
    known = [*declaration.parameters, SEED, "travel", "population", "start", _FACTOR]
    known += effect_simulation.names(model.effects)
    if isinstance(parameters, xr.Dataset):
        return {name: parameters[name] for name in known if name in parameters.variables}
    known += [*model.equations(tuple(declaration.observed)).constants, *declaration.compartments]
    given = {}
    for key, value in parameters.items():
        name = "population" if key == "N" else key
        check_known(f"parameter of the {model.title}", [name], known)
        given[name] = _as_data_array(name, value)
    return given


def _as_data_array(name: str, value: Any) -> xr.DataArray:
    """A value as a DataArray: a date, factors by change, values by region or one number."""
    if isinstance(value, xr.DataArray):
        return value
    try:
        if name == "start":
            return xr.DataArray(np.datetime64(pd.Timestamp(value), "ns"))
        if name == _FACTOR:
            return xr.DataArray(np.atleast_1d(value).astype(float), dims="change")
        if hasattr(value, "items"):
            return xr.DataArray(pd.Series(dict(value.items()), dtype=float).rename_axis("region"))
        return xr.DataArray(float(value))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {value!r}. Give a number, numbers by region, or a DataArray."
        ) from None


def _regions(model: Compartmental, given: Mapping[str, xr.DataArray]) -> list[str]:
    """The regions to simulate: those of the parameters, of the population, or of travel."""
    named = {name: region_names(array) for name, array in given.items() if "region" in array.dims}
    if isinstance(model.population, Mapping):
        named.setdefault("population", list(model.population))
    default = list(model.links.regions) if model.links else [_ONLY_REGION]
    regions = next(iter(named.values()), default)
    for name, covered in named.items():
        if missing := [region for region in regions if region not in covered]:
            raise InputError(f"{name} has no value for {listing(missing)}.")
    return regions


def _transmission_factor(
    model: Compartmental, factor: xr.DataArray | None
) -> tuple[xr.DataArray, Any]:
    """Transmission as a multiple of its first value, by "change", and the date of each change.

    The dates are the factor's own if it has any, and otherwise the model's.
    """
    if factor is not None and "change" in factor.indexes:
        dated = factor.assign_coords(change=pd.DatetimeIndex(factor.indexes["change"]))
        if not dated.indexes["change"].is_unique:
            raise InputError(f"{_FACTOR} has one date twice.")
        return dated.sortby("change"), dated.indexes["change"].sort_values()
    dates = [] if model.transmission in (CONSTANT, WALK) else list(model.transmission)
    factor = xr.DataArray(np.ones(0), dims="change") if factor is None else factor
    if factor.sizes.get("change") != len(dates):
        raise InputError(
            f"Give {_FACTOR} one value for each of the model's {len(dates)} dates of change, or "
            "as a DataArray over dates named 'change'."
        )
    return factor, pd.DatetimeIndex(dates)


def _equations(model: Compartmental, values: Mapping[str, Array], regions: int) -> Equations:
    """The equations of the main signal, and of each other whose parameters are all given."""
    declaration = model.declaration
    given = frozenset(values.keys() & {*declaration.definitions, *declaration.compartments})
    # The equations depend only on whether a value is zero, so each is reduced to 0 or 1.
    fixed = model.fixed | {k: float(v.any()) for k, v in values.items() if k != "start"}
    unset = {*declaration.parameters, SEED} - {*fixed, *model.local}

    def lacking(equations: Equations) -> list[str]:
        """The parameters that some equations need, and that have no value."""
        return [name for name in equations.coefficients if name in unset]

    signals = [*(model.signals or ()), *model.streams] or list(declaration.observed)
    if not model.streams:
        check_known(f"signal of the {model.title}", signals, declaration.observed)
    main, *others = dict.fromkeys(map(model.observed_as, signals))
    possible = [
        k for k in others if model.streams or not lacking(model.equations((k,), fixed, given))
    ]
    if missing := lacking(model.equations((main, *possible), fixed, given)):
        raise InputError(f"The {model.title} needs {listing(missing)}, which are not given.")
    equations = model.equations((main, *possible), fixed, given, regions)
    usual = model.equations((main, *possible), fixed)
    if overridden := sorted(values.keys() & set(usual.coefficients) - set(equations.coefficients)):
        raise InputError(
            f"{listing(overridden)} would have no effect, since {listing(sorted(given))} is given. "
            "Give one or the other."
        )
    return equations


def _plan(
    model: Compartmental,
    equations: Equations,
    values: dict[str, Array],
    regions: list[str],
    index: Any,
    changes: Any,
    seed: int | None,
) -> Plan:
    """The plan of a run from the date `index[0]` to the date `index[-1]`.

    The population and the start belong to the plan, and are removed from `values`. A `seed` draws
    the uniform numbers of a model whose travel is random.
    """
    given = values.pop("population", None)
    if given is not None and (given > 0).all():
        populations = given[0].astype(float)
        if (given != populations).any():
            raise InputError("The population may differ by region, but by nothing else.")
    else:
        populations = model.populations(regions, {})
    starts = np.zeros(len(regions), dtype=int)
    if "start" in values:
        dates = values.pop("start")
        if (dates != dates[0]).any():
            raise InputError("The start may differ by region, but by nothing else.")
        starts = np.asarray((pd.DatetimeIndex(dates[0]) - index[0]).days)
    days = max((index[-1] - index[0]).days - int(starts.min()), 0)
    limits.refuse_above(days, limits.SPAN_DAYS, "The number of days", "Simulate fewer.")
    uniform_draws = None
    if model.coupled and seed is not None:
        uniform_draws = stream(settle_seed(seed), "travel").random(
            (days, len(regions), len(regions))
        )
    return Plan(
        model=model,
        equations=equations,
        regions=tuple(regions),
        first_date=index[0],
        routes=model.routes(regions, populations, uniform_draws),
        constants=model.constants(regions, populations, index[0]),
        starts=starts,
        changes=np.asarray((changes - index[0]).days, dtype=int),
        steps_per_day=model.steps_per_day,
        checked=True,
    )


def _fill_in_first_levels(plan: Plan, run: Run) -> None:
    """Write each level's initial value into the run's first day, on which nothing is tallied."""
    equations = plan.equations
    system = equations.system
    for index, name in enumerate(equations.variant.observed):
        if equations.declaration.is_level(name):
            level = equations.written_out(equations.reported_rate(name))
            level_at = vectorised((TIME, DAY, *system.coefficients, *system.states), [level])
            values, states = (
                np.moveaxis(array[:, :, 0], -1, 0) for array in (run.values, run.states)
            )
            run.tallies[:, :, index, 0] = level_at(plan.starts, plan.starts, *values, *states)[0]


def _outputs(plan: Plan, values: Mapping[str, Array], days: Array) -> dict[str, Array]:
    """The compartments, the tallies and their running totals, each of shape (draw, region, date).

    `days` has the dates' day numbers. A date before the start gets the initial state.
    """
    model = plan.model
    equations = plan.equations
    day_indices = np.maximum(days - plan.first, 0)
    blocks = []
    for run in plan.runs(values, max(int(days[-1]), plan.first), states=True):
        _fill_in_first_levels(plan, run)
        daily = run.tallies[..., day_indices]
        running = run.tallies.cumsum(-1)[..., day_indices]
        blocks.append((run.states[:, :, 0], run.states[:, :, day_indices], daily, running))
    initial, states, new, total = map(np.concatenate, zip(*blocks, strict=True))
    # A draw with a missing parameter may give NaN. Any other that does has blown up.
    finite = np.all([np.isfinite(v).all(axis=tuple(range(1, v.ndim))) for v in values.values()], 0)
    if np.isnan(states[finite]).any() or not finite.any():
        raise InputError(
            f"The {model.title} blows up with these parameters: a compartment goes negative or "
            "has no finite value. Check them, and that the initial values fit in the population."
        )
    outputs = {name: states[..., index] for index, name in enumerate(equations.compartments)}
    tallied = equations.variant.observed + (("infections",) if model.declaration.infected else ())
    for index, name in enumerate(tallied):
        outputs[name] = new[:, :, index]
        if not model.declaration.is_level(name):
            outputs[f"cumulative_{name}"] = total[:, :, index]
    if model.starts_from_totals and (main := next(iter(model.declaration.observed))) in tallied:
        # The initial infected are the first reported total, so the running total includes them.
        seeded = list(equations.compartments).index(next(iter(model.declaration.initial)))
        outputs[f"cumulative_{main}"] += initial[..., [seeded]]
    return outputs


def estimated_counts(
    model: Compartmental, fit: Fitted, series: Series, signal: str, until: Any
) -> Any:
    """A series' `new` and `cumulative` counts under a fit's point estimate, up to a date.

    Returns None unless the equations tally both this signal and the main one as plain counts, and
    no effect on transmission has random effects by region or week.
    """
    if not model.describes_wave:
        return None
    if model.streams and not wiring.is_tallied(model.streams[signal], model.declaration):
        return None
    if any(effect.deviations() for effect in model.effects):
        return None
    point = fit.point if model.interacting else fit.point.sel(region=[series.region])
    steps = int(point["steps_per_day"].sel(region=series.region))
    alone = replace(model, signals=[model.observed_as(signal)], streams={}, steps_per_day=steps)
    run = alone.simulate(point, pd.date_range(fit.counts.indexes["date"][0], until))
    run = run.sel(region=series.region)[["new", "cumulative"]]
    return anchored(run.reindex(date=pd.date_range(series.origin, until)), series)
