"""A curve's least-squares estimate, repeated on counts that are inflated at random."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.core.validation import fittable_series
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError
from bayesepi.models.curve.estimation import Optimum, SquaredError, key_quantities, least_squares
from bayesepi.probability.algebra import NUMPY
from bayesepi.progress import track
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve


def monte_carlo(
    counts: xr.Dataset,
    curve: Curve,
    repeats: int,
    underreporting: float,
    seed: int,
    progress: bool,
) -> xr.Dataset:
    """Fu et al.'s check on underreporting: refit the curve to counts that are inflated at random.

    Each observed value is multiplied by 1 + |z|, with z ~ Normal(0, sd `underreporting`). The
    result has dimensions (repeat, region).

    As in the estimate, the observed values are first completed for late reports. `stable` and
    `note` describe the fit to the uninflated values.
    """
    signal = choose_signal(counts)
    if not 2 <= repeats <= 100_000 or not 0 < underreporting < np.inf:
        raise InputError(
            f"Give from 2 to 100,000 repeats and an underreporting above zero, not {repeats} "
            f"and {underreporting}."
        )
    fittable_series(counts, signal)
    by_region = []
    for series in track(series_of(counts[signal]), "Monte Carlo refits", show=progress):
        objective = SquaredError(curve, series.as_completed())
        rng = stream(seed, "monte carlo", series.region)
        optimum = least_squares(objective)
        factors = 1 + np.abs(rng.normal(0, underreporting, (repeats, objective.observed.size)))
        refits = _refits(objective, optimum, factors)
        region = xr.Dataset({name: ("repeat", values) for name, values in refits.items()})
        by_region.append(region.assign(stable=not optimum.note, note=optimum.note))
    result = xr.concat(by_region, "region", data_vars="all").transpose("repeat", "region")
    return curve.described(result.assign_coords(region=counts["region"].values), counts)


def _refits(objective: SquaredError, optimum: Optimum, factors: Array) -> dict[str, Array]:
    """Refit the curve to the observed values times each row of `factors`, (repeat, report).

    The result has the parameters and key quantities by repeat. They are NaN if the optimum from
    which the refits would start is not stable.

    A refit that runs out of evaluations is kept at its last point, and is not marked.
    """
    curve, series = objective.curve, objective.series
    if optimum.note:
        names = (*curve.parameter_names, *curve.free, *KEY_QUANTITIES)
        return {name: np.full(len(factors), np.nan) for name in names}
    start = objective.vector(optimum.common)
    refits = [
        objective.common(objective.descend(start, objective.observed * f)[0]) for f in factors
    ]
    common = {name: np.array([refit[name] for refit in refits]) for name in curve.free}
    published = curve.published({"offset": 0.0, **common}, NUMPY)
    key = key_quantities(curve, series, common)
    if curve.scale == "new":
        # Such a curve's final size starts from the reported total, which each refit has raised.
        key["final_size"] = key["final_size"] + (factors - 1) @ objective.observed
    return published | common | key
