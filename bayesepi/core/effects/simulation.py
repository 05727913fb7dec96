"""The effects' log factor from parameters that a user gives to `simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.effects.covariates import Covariates
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.total import EffectSum, default_priors
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.errors import InputError, listing
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.priors import Prior


def names(effects: Sequence[Effect]) -> list[str]:
    """The parameters that `simulate` takes for these effects."""
    return [*default_priors(effects), *(name for one in effects for name in one.deviations())]


def log_factor(
    model: Any,
    given: Mapping[str, xr.DataArray],
    like: xr.DataArray,
    regions: Sequence[str],
    last_date: Any,
    days: int,
) -> Array:
    """Over (run, region, day), for so many days to a date. The runs are the entries of `like`.

    Regions' deviations are zero unless they are given.
    """
    summed = EffectSum(model.effects, regions, last_date, WeeklyWalk(days, days, 0), model.priors)
    if any("step" in own.dims for own in summed.deviations.values()):
        raise InputError("An effect that is a random walk cannot be simulated. Leave it out.")
    for effect in (one for one in model.effects if isinstance(one, Covariates) and one.unread):
        raise InputError(f"To simulate, give the values of {listing(effect.unread)} to Covariates.")
    known = {k: xr.DataArray(v) for k, v in summed.settings.items() if not isinstance(v, Prior)}
    known = dict.fromkeys(summed.deviations, xr.DataArray(0.0)) | known | dict(given)
    if missing := [name for name in summed.settings if name not in (*known, *summed.scales)]:
        raise InputError(f"The {model.title} needs {listing(missing)}, which are not given.")
    grid, p = like.reset_coords(drop=True).expand_dims(region=list(regions), axis=-1), {}
    for name, value in known.items():
        own = value.sel(region=list(regions)) if "region" in value.dims else value
        full = own.reset_coords(drop=True).broadcast_like(grid).transpose(*grid.dims)
        p[name] = full.values.reshape(like.size, len(regions), 1)
    return np.asarray(summed.log_factor(p, NUMPY) + np.zeros((like.size, len(regions), 1)))
