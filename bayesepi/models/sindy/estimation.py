"""Jiang et al.'s estimate of every region's equations."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.models.sindy.discovery import Discovery, discover
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.predictor import SINDyPredictor
from bayesepi.models.sindy.settings import SINDySettings
from bayesepi.models.sindy.totals import Totals, totals_by_region


def estimate(counts: xr.Dataset, model: SINDySettings) -> xr.Dataset:
    """Every region's equations, at both stages."""
    # The estimator is least squares on totals, whatever noise a posterior would have.
    every = totals_by_region(replace(model, noise="gaussian", weekday=False, priors={}), counts)
    point = xr.concat(map(_point, every), "region", data_vars="all", coords="all")
    return point.assign_coords(region=counts["region"].values)


def _point(region: Totals) -> xr.Dataset:
    library, by_term = region.library, ("signal", "term")
    unknown = np.full(library.shape, np.nan)
    if region.fault:
        found = Discovery(np.nan, unknown, unknown, unknown, unknown[:, 0], note=region.fault)
    else:
        found = discover(region)
    units, solved = unknown if region.fault else region.units, np.isfinite(found.effects).all()
    coefficients = found.effects * units
    key: dict[str, Any] = dict.fromkeys((*KEY_QUANTITIES, "plateau"), np.nan)
    if solved:
        draws = {"coefficient": coefficients[None], "initial_total": found.initial[None]}
        implied = SINDyPredictor([SINDyJoint(region)], lambda _: draws).key_quantities(
            region.region, None
        )
        key = {name: implied[name][0] for name in key}
    variables = {
        "coefficient": (by_term, coefficients),
        "coefficient_se": (by_term, found.standard_errors * units),
        "coefficient_before_lm": (by_term, found.before_lm * units),
        "effect": (by_term, found.effects),
        "initial_total": ("signal", found.initial),
        "equation": library.written(coefficients) if solved else "",
        "threshold": found.threshold,
        **key,
        "r_squared": found.r_squared,
        "stable": not found.note,
        "note": found.note,
    }
    coords = {"signal": region.signals, "term": library.labels, "start": region.start}
    return xr.Dataset(variables, coords)
