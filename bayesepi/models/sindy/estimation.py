"""SINDy-LM: thresholded least squares on derivatives, then Levenberg–Marquardt on totals."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from bayesepi.arrays import Array
from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.predictor import SINDyPredictor
from bayesepi.models.sindy.totals import Totals, totals_by_region

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

_THRESHOLDS = np.geomspace(0.01, 4, 27)
# A total that is out by this many times the last one is as bad as a blow-up.
_WORST = 100.0
# Differences of exact totals miss their slope by up to this share, which no term should chase.
_DIFFERENCING_ERROR = 0.01


class Discovery(NamedTuple):
    """Both stages' effects over (signal, term). `note` says why they cannot be relied on."""

    threshold: float
    before_lm: Array
    effects: Array
    standard_errors: Array
    initial: Array
    r_squared: float = np.nan
    note: str = ""


def regression(region: Totals) -> tuple[Array, Array]:
    """The terms and the derivatives at each period, in the units of effects."""
    import pysindy as ps

    library, main = region.library, region.series[region.signals[0]]
    last = min(int(region.times(signal)[1][-1]) for signal in region.signals)
    ends = main.period.ends(
        region.start + pd.Timedelta(days=last), np.arange(-(last // main.period) - 1, 1)
    )
    times = (ends[ends >= region.start] - region.start).days.to_numpy()
    totals = region.totals[times]
    slopes = np.asarray(ps.FiniteDifference()(totals, times.astype(float)))
    bases, powers = totals @ np.transpose(library.mixing), np.array(library.powers)
    # A reciprocal is one more variable of the polynomials.
    variables = np.column_stack([bases, 1 / bases[:, library.divisors]])
    wanted = np.column_stack([np.maximum(powers, 0), np.maximum(-powers, 0)[:, library.divisors]])
    polynomials = ps.PolynomialLibrary(degree=int(wanted.sum(axis=1).max()))
    every = np.asarray(polynomials.fit_transform(variables))
    columns = [polynomials.powers_.tolist().index(term) for term in wanted.tolist()]
    return every[:, columns] / region.sizes, slopes / region.speeds


def _thresholded(terms: Array, slopes: Array, threshold: float) -> Array:
    import pysindy as ps

    with warnings.catch_warnings():
        # It warns when no term is left, which the caller says in its own words.
        warnings.simplefilter("ignore")
        optimiser = ps.STLSQ(threshold=threshold, alpha=0.05, unbias=True)
        return np.array(optimiser.fit(terms, slopes).coef_)


def _chosen_threshold(terms: Array, slopes: Array) -> float:
    """The middle one of the thresholds whose equations have the lowest BIC."""
    # Centred differences share their counts, so two of them make one independent figure.
    points, scores = len(terms) / 2, []
    for threshold in _THRESHOLDS:
        effects = _thresholded(terms, slopes, threshold)
        misfit = np.mean((terms @ effects.T - slopes) ** 2, axis=0) + _DIFFERENCING_ERROR**2
        scores.append(points * np.log(misfit).sum() + np.count_nonzero(effects) * np.log(points))
    best = _THRESHOLDS[np.isclose(scores, min(scores), rtol=0, atol=1e-6)]
    return float(best[best.size // 2])


def discover(region: Totals) -> Discovery:
    """One region's equations."""
    terms, slopes = regression(region)
    threshold = region.model.threshold or _chosen_threshold(terms, slopes)
    first = _thresholded(terms, slopes, threshold)
    if not first[0].any():
        note = f"no term survives the threshold of {threshold:.3g}; give a lower one"
        unknown = np.full(first.shape, np.nan)
        return Discovery(threshold, first, unknown, unknown, unknown[:, 0], note=note)
    return refined(region, threshold, first)


def refined(region: Totals, threshold: float, first: Array) -> Discovery:
    """The terms that `first` kept, refitted to the totals by Levenberg–Marquardt."""
    kept, scale = first != 0, region.totals[-1]
    reported = np.zeros(region.totals.T.shape, dtype=bool)
    for row, signal in enumerate(region.signals):
        reported[row, region.times(signal)[1]] = True
        reported[row, 0] = region.series[signal].baseline > 0

    def unpacked(free: Array) -> tuple[Array, Array]:
        effects = np.zeros(first.shape)
        effects[kept] = free[: kept.sum()]
        return effects, free[kept.sum() :] * scale

    def errors(free: Array) -> Array:
        effects, initial = unpacked(free)
        daily = region.library.daily((effects * region.units)[None], initial[None], region.days)[0]
        with np.errstate(all="ignore"):
            off = (np.column_stack([initial, daily]).cumsum(axis=1).T - region.totals) / scale
        return np.asarray(np.clip(np.nan_to_num(off.T[reported], nan=_WORST), -_WORST, _WORST))

    # The first total sets the wave's timing, and its report is too small a count to start from.
    reports = region.totals[0] / scale
    starts = [np.r_[first[kept], x0, reports[1:]] for x0 in (reports[0], *np.logspace(-8, 0, 33))]
    start = min(starts, key=lambda free: np.sum(errors(free) ** 2))
    result = optimize.least_squares(errors, start, method="lm", x_scale="jac", max_nfev=5000)
    effects, initial = unpacked(result.x)
    variance = 2 * result.cost / max(result.fun.size - result.x.size, 1)
    norms = np.maximum(np.linalg.norm(result.jac, axis=0), 1e-300)
    spreads = np.linalg.norm(np.linalg.pinv(result.jac / norms), axis=1) / norms * np.sqrt(variance)
    seen = region.totals[reported[0], 0] / scale[0]
    explained = 1 - np.mean(result.fun[: seen.size] ** 2) / seen.var() if seen.var() else np.nan
    faults = {
        "Levenberg–Marquardt did not converge": not result.success,
        "the equation's solution does not follow the counts": not explained > 0.5,
    }
    note = next((fault for fault, holds in faults.items() if holds), "")
    standard_errors = np.where(kept, unpacked(spreads)[0], np.nan)
    return Discovery(threshold, first, effects, standard_errors, initial, explained, note)


def estimate(counts: xr.Dataset, model: SINDy) -> xr.Dataset:
    """Every region's equations, at both stages."""
    # The estimator is least squares on totals, whatever noise a posterior would have.
    every = totals_by_region(replace(model, noise="gaussian", weekday=False, priors={}), counts)
    point = xr.concat(map(_point, every), "region", data_vars="all", coords="all")
    return point.assign_coords(region=counts["region"].values)


def _point(region: Totals) -> xr.Dataset:
    library, by_term = region.library, ("signal", "term")
    unknown = np.full(library.shape, np.nan)
    if region.fault:
        fitted = Discovery(np.nan, unknown, unknown, unknown, unknown[:, 0], note=region.fault)
        units = unknown
    else:
        fitted, units = discover(region), region.units
    coefficients, solved = fitted.effects * units, np.isfinite(fitted.effects).all()
    key: dict[str, Any] = dict.fromkeys((*KEY_QUANTITIES, "plateau"), np.nan)
    if solved:
        draws = {"coefficient": coefficients[None], "initial_total": fitted.initial[None]}
        predictor = SINDyPredictor([SINDyJoint(region)], lambda _: draws)
        implied = predictor.key_quantities(region.region, None)
        key = {name: implied[name][0] for name in key}
    variables = {
        "coefficient": (by_term, coefficients),
        "coefficient_se": (by_term, fitted.standard_errors * units),
        "coefficient_before_lm": (by_term, fitted.before_lm * units),
        "effect": (by_term, fitted.effects),
        "initial_total": ("signal", fitted.initial),
        "equation": library.written(coefficients) if solved else "",
        "threshold": fitted.threshold,
        **key,
        "r_squared": fitted.r_squared,
        "stable": not fitted.note,
        "note": fitted.note,
    }
    coords = {"signal": region.signals, "term": library.labels, "start": region.start}
    return xr.Dataset(variables, coords)
