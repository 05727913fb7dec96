"""Estimating a curve by least squares, and refitting it by Monte Carlo."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.core.reporting import Row
from bayesepi.core.validation import fittable_series
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError
from bayesepi.models.curve.formula import CurveFormula
from bayesepi.models.curve.least_squares import Optimum, least_squares, refits
from bayesepi.probability.algebra import NUMPY
from bayesepi.progress import track
from bayesepi.seeds import stream


def estimate(counts: xr.Dataset, curve: CurveFormula) -> xr.Dataset:
    """The least-squares estimate of every region."""
    signal = choose_signal(counts)
    fittable_series(counts, signal)
    rows = [_row(curve, series) for series in series_of(counts[signal])]
    columns = {name: ("region", [row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(columns, {"region": counts["region"].values})


def _row(curve: CurveFormula, series: Series) -> dict[str, object]:
    optimum = least_squares(curve, series)
    row: dict[str, object] = {}
    for name in curve.parameter_names:
        row[name] = optimum.published.get(name, np.nan)
        row[f"{name}_se"] = optimum.standard_errors.get(name, np.nan)
    row |= optimum.common | dict.fromkeys(KEY_QUANTITIES, np.nan)
    if optimum.published:
        common = {name: np.array([value]) for name, value in optimum.common.items()}
        row |= {name: float(values[0]) for name, values in _implied(curve, series, common).items()}
    return row | {"r_squared": optimum.r_squared, "stable": not optimum.note, "note": optimum.note}


def _implied(curve: CurveFormula, series: Series, common: dict[str, Array]) -> dict[str, Array]:
    """Key quantities of the bare curve. Its final size is its own plateau, as in the papers."""
    bare = replace(curve, drift=False, priors={})
    predictor = bare.predictor_of(
        [bare.joint_of([Row("", series, bare.first_day)])], lambda _: common
    )
    with np.errstate(all="ignore"):
        found: dict[str, Array] = predictor.key_quantities(series.region, None)
        if curve.scale == "cumulative":
            found["final_size"] = common["size"] + common.get("offset", 0.0)
    return found


def monte_carlo(
    counts: xr.Dataset,
    curve: CurveFormula,
    repeats: int,
    underreporting: float,
    seed: int,
    progress: bool,
) -> xr.Dataset:
    """Least-squares refits to randomly inflated counts, over (repeat, region)."""
    signal = choose_signal(counts)
    if not 2 <= repeats <= 100_000 or not 0 < underreporting < np.inf:
        raise InputError(
            f"Give from 2 to 100,000 repeats and an underreporting above zero, not {repeats} "
            f"and {underreporting}."
        )
    fittable_series(counts, signal)
    parts = []
    for series in track(series_of(counts[signal]), "Monte Carlo refits", show=progress):
        optimum = least_squares(curve, series)
        rng = stream(seed, "monte carlo", series.region)
        found = _refit(curve, series, optimum, repeats, underreporting, rng)
        part = xr.Dataset({name: ("repeat", values) for name, values in found.items()})
        parts.append(part.assign(stable=not optimum.note, note=optimum.note))
    result = xr.concat(parts, "region", data_vars="all").transpose("repeat", "region")
    return curve.described(result.assign_coords(region=counts["region"].values), counts)


def _refit(
    curve: CurveFormula,
    series: Series,
    optimum: Optimum,
    repeats: int,
    underreporting: float,
    rng: np.random.Generator,
) -> dict[str, Array]:
    if optimum.note:
        names = (*curve.parameter_names, *curve.free, *KEY_QUANTITIES)
        return {name: np.full(repeats, np.nan) for name in names}
    common = refits(curve, series, optimum, repeats=repeats, underreporting=underreporting, rng=rng)
    published = curve.published({"offset": 0.0, **common}, NUMPY)
    return published | common | _implied(curve, series, common)
