"""The effects' log factor from parameters that a user gives to `simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.effects.covariates import Covariates
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.measures import Measures
from bayesepi.core.effects.total import EffectSum, default_priors
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.errors import InputError, listing
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior


def names(effects: Sequence[Effect]) -> list[str]:
    """Return the names of the parameters that `simulate` takes for these effects."""
    return [*default_priors(effects), *(name for one in effects for name in one.deviations())]


def log_factor(
    model: Any,
    given: Mapping[str, xr.DataArray],
    like: xr.DataArray,
    regions: Sequence[str],
    last_date: Any,
    days: int,
) -> Array:
    """Return the sum of a model's effects on the `days` days up to `last_date`.

    The shape is (run, region, day), with one run for each entry of `like`. `given` has the user's
    parameters, and the model's fixed numbers fill in the rest. Regions' deviations are zero unless
    they are given, whatever their sd. A random walk is refused.
    """
    effects = [one.spelt_as(regions) if isinstance(one, Measures) else one for one in model.effects]
    # A covariate's window of lags follows its prior, so it is set from any lag that is given.
    lags = {name: float(value.max()) for name, value in given.items() if name.endswith("_lag")}
    walk = WeeklyWalk(days, days, 0)
    effect_sum = EffectSum(effects, regions, last_date, walk, {**model.priors, **lags})
    if any("step" in declared.dims for declared in effect_sum.deviations.values()):
        raise InputError("An effect that is a random walk cannot be simulated. Leave it out.")
    for effect in (one for one in model.effects if isinstance(one, Covariates) and one.unread):
        raise InputError(f"To simulate, give the values of {listing(effect.unread)} to Covariates.")
    known = {k: xr.DataArray(v) for k, v in effect_sum.settings.items() if not isinstance(v, Prior)}
    known = dict.fromkeys(effect_sum.deviations, xr.DataArray(0.0)) | known | dict(given)
    if missing := [
        name for name in effect_sum.settings if name not in (*known, *effect_sum.scales)
    ]:
        raise InputError(f"The {model.title} needs {listing(missing)}, which are not given.")
    grid = like.reset_coords(drop=True).expand_dims(region=list(regions), axis=-1)
    p = {}
    for name, value in known.items():
        selected = value.sel(region=list(regions)) if "region" in value.dims else value
        full = selected.reset_coords(drop=True).broadcast_like(grid).transpose(*grid.dims)
        p[name] = full.values.reshape(like.size, len(regions), 1)
    return np.asarray(effect_sum.log_factor(p, NUMPY) + np.zeros((like.size, len(regions), 1)))
