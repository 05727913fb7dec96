"""SINDy as a plain PyMC model, with a variable for each parameter."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.models.algebra import symbolic
from bayesepi.models.noise import WEEKDAYS, weekday_factors
from bayesepi.models.sindy.base import SINDy
from bayesepi.models.sindy.coordinates import flat_data, logged
from bayesepi.models.sindy.likelihood import reports
from bayesepi.models.sindy.window import Window, usable_windows

_BY_TERM = ("region", "signal", "term")


def whole_graph(model: SINDy, counts: xr.Dataset) -> Any:
    """One model of all regions, which share nothing."""
    every = usable_windows(model, counts)
    coords: dict[str, Any] = {
        "region": [own.region for own in every],
        "signal": every[0].signals,
        "term": every[0].library.labels,
    }
    if model.weekday:
        coords |= {"weekday": WEEKDAYS, "contrast": range(6)}
    with pm.Model(coords=coords) as graph:
        p = _parameters(model, every)
        effects, initial = _equations(model, every, p)
        each = [
            reports(
                own,
                effects[index].ravel(),
                initial[index],
                {name: values[index] for name, values in p.items()},
                {name: pt.as_tensor(values) for name, values in flat_data(own).items()},
            )
            for index, own in enumerate(every)
        ]
        means, periods, noises = zip(*each, strict=True)
        noise = {name: pt.concatenate([own[name] for own in noises]) for name in noises[0]}
        arguments = model.errors.arguments(pt.concatenate(means), pt.concatenate(periods), noise)
        figures = np.concatenate([flat_data(own)["reported"] for own in every])
        getattr(pm, type(model.errors).__name__)("counts", **arguments, observed=figures)
    return graph


def _parameters(model: SINDy, every: list[Window]) -> dict[str, Tensor]:
    p = {}
    for name in every[0].priors:
        mu, sigma = np.array([own.priors[name].values for own in every]).T
        p[name] = pm.LogNormal(name, mu, sigma, dims="region")
    for suffix in model.suffixes if model.weekday else ():
        name, spread = f"weekday{suffix}_contrasts", p[f"weekday_sd{suffix}"][:, None]
        p[name] = pm.Normal(name, 0, spread, dims=("region", "contrast"))
        factors = weekday_factors(p[name], symbolic())
        pm.Deterministic(f"weekday_factor{suffix}", factors, dims=("region", "weekday"))
    return p


def _equations(model: SINDy, every: list[Window], p: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    library, xp, (family, numbers) = every[0].library, symbolic(), model.shrinkage.family
    local = pt.log(getattr(pm, family)("local_scale", **numbers, dims=_BY_TERM))
    shared = {name: p[name][:, None, None] for name in model.shrinkage.priors}
    variance = model.shrinkage.variance(local, shared, library.is_constant.astype(float), xp)
    effects = pm.Normal("effect", 0, variance**0.5, dims=_BY_TERM)
    units = np.array([own.units for own in every])
    coefficients = pm.Deterministic("coefficient", effects * units, dims=_BY_TERM)
    baseline, spread = np.array([(own.totals[0], own.initial_sd) for own in every]).swapaxes(0, 1)
    initial = pm.Normal("initial_total", baseline, spread, dims=_BY_TERM[:2])
    rising = pt.all(initial * logged(library) >= 0)
    if library.is_constant.any():
        rising &= pt.all((coefficients * library.values(initial, xp)[:, None]).sum(axis=-1) >= 0)
    pm.Potential("starts_rising", pt.switch(rising, 0.0, -np.inf))
    return effects, initial
