"""A compartmental model as a plain PyMC model, with a variable for each parameter."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.models.algebra import symbolic
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.compartments.likelihood import expected, tallies
from bayesepi.models.compartments.outbreak import outbreaks
from bayesepi.models.compartments.problem import observed_data
from bayesepi.models.compartments.unknowns import ONE, STEPS, ZERO, Unknowns
from bayesepi.models.noise import WEEKDAYS, weekday_factors


def whole_graph(model: Compartmental, counts: xr.Dataset) -> Any:
    """One model of all regions."""
    (outbreak,) = outbreaks(model, counts, joint=True)
    unknowns = Unknowns(outbreak)
    coords: dict[str, Any] = {"region": list(outbreak.regions)}
    if model.weekday:
        coords |= {"weekday": WEEKDAYS, "contrast": range(6)}
    if outbreak.plan.changes.size:
        coords["change"] = outbreak.change_dates
    with pm.Model(coords=coords) as graph:
        data = {
            name: pt.as_tensor(values)
            for arrays in observed_data(unknowns).values()
            for name, values in arrays.items()
        }
        table = pt.as_tensor(np.r_[np.zeros(len(unknowns.slots)), unknowns.constants])
        for name, block in unknowns.blocks.items():
            table = table[block.places.ravel()].set(_variable(unknowns, name, table).ravel())
        for suffix in unknowns.weekday_suffixes:
            factors = weekday_factors(graph[f"weekday{suffix}_contrasts"], symbolic())
            pm.Deterministic(f"weekday_factor{suffix}", factors, dims=("region", "weekday"))
        arguments = model.errors.arguments(
            *expected(unknowns, table, tallies(unknowns, table, data), data)
        )
        getattr(pm, type(model.errors).__name__)(
            "counts", **arguments, observed=outbreak.reports.figures
        )
    return graph


def _variable(unknowns: Unknowns, name: str, table: Tensor) -> Tensor:
    """A block as a random variable, given the table of those before it."""
    block = unknowns.blocks[name]
    slots = [unknowns.slots[place] for place in block.places.ravel()]

    def shaped(values: list[Any]) -> Any:
        return np.reshape(values, block.places.shape)

    prior = slots[0].prior
    numbers = {
        key: shaped([own.prior.parameters[key] for own in slots]) for key in prior.parameters
    }
    if any(slot.scale != ONE for slot in slots):
        numbers["sigma"] = table[np.array([slot.scale for slot in slots])].reshape(
            block.places.shape
        )
    if name != STEPS and slots[0].shift != ZERO:
        numbers["mu"] = table[slots[0].shift]
    variable = getattr(pm, prior.family)(name, **numbers, dims=block.dims or None)
    return (variable * unknowns.outbreak.live_changes).cumsum(-1) if name == STEPS else variable
