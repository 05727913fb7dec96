"""SINDy-LM, the point estimator of Jiang et al.

First, sequentially thresholded least squares (STLSQ) regresses finite differences of the totals on
the library, and so chooses the terms. Then Levenberg–Marquardt refits the chosen terms, so that the
equations' solution matches the totals. Both stages work on *effects*, which are coefficients
divided by `Totals.units`.
"""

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
_LARGEST_RESIDUAL = 100.0
# Differences of exact totals miss their slope by up to this share, which no term should chase.
_DIFFERENCING_ERROR = 0.01


class Discovery(NamedTuple):
    """One region's estimated equations.

    Attributes
    ----------
    threshold
        The effect below which STLSQ dropped a term.
    before_lm, effects, standard_errors
        The effects after STLSQ, the effects after Levenberg–Marquardt, and the latter's standard
        errors, each of shape (signal, term).
    initial
        The initial totals, shape (signal,).
    r_squared
        R² of the main signal's totals.
    note
        Why the estimate cannot be relied on, or "" if it can.
    """

    threshold: float
    before_lm: Array
    effects: Array
    standard_errors: Array
    initial: Array
    r_squared: float = np.nan
    note: str = ""


def regression(region: Totals) -> tuple[Array, Array]:
    """Return the design matrix, shape (time, term), and the derivatives, shape (time, signal).

    There is one row for each reporting period. Both are scaled so that the regression's
    coefficients are effects.
    """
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
    wanted_powers = np.column_stack(
        [np.maximum(powers, 0), np.maximum(-powers, 0)[:, library.divisors]]
    )
    polynomials = ps.PolynomialLibrary(degree=int(wanted_powers.sum(axis=1).max()))
    monomials = np.asarray(polynomials.fit_transform(variables))
    columns = [polynomials.powers_.tolist().index(term) for term in wanted_powers.tolist()]
    return monomials[:, columns] / region.sizes, slopes / region.fastest_growth


def _thresholded(terms: Array, slopes: Array, threshold: float) -> Array:
    """Run STLSQ, and return the effects, shape (signal, term). A dropped term's is zero."""
    import pysindy as ps

    with warnings.catch_warnings():
        # It warns when no term is left, which the caller says in its own words.
        warnings.simplefilter("ignore")
        optimiser = ps.STLSQ(threshold=threshold, alpha=0.05, unbias=True)
        return np.array(optimiser.fit(terms, slopes).coef_)


def _chosen_threshold(terms: Array, slopes: Array) -> float:
    """Return the middle one of the thresholds whose equations have the lowest BIC."""
    # Centred differences share their counts, so two of them make one independent observation.
    sample_size = len(terms) / 2
    bics = []
    for threshold in _THRESHOLDS:
        effects = _thresholded(terms, slopes, threshold)
        mean_square = np.mean((terms @ effects.T - slopes) ** 2, axis=0) + _DIFFERENCING_ERROR**2
        bics.append(
            sample_size * np.log(mean_square).sum()
            + np.count_nonzero(effects) * np.log(sample_size)
        )
    best = _THRESHOLDS[np.isclose(bics, min(bics), rtol=0, atol=1e-6)]
    return float(best[best.size // 2])


def discover(region: Totals) -> Discovery:
    """Estimate one region's equations: choose the terms by STLSQ, and then refit them."""
    terms, slopes = regression(region)
    threshold = region.model.threshold or _chosen_threshold(terms, slopes)
    before_lm = _thresholded(terms, slopes, threshold)
    if not before_lm[0].any():
        note = f"no term survives the threshold of {threshold:.3g}; give a lower one"
        unknown = np.full(before_lm.shape, np.nan)
        return Discovery(threshold, before_lm, unknown, unknown, unknown[:, 0], note=note)
    return refit_by_levenberg_marquardt(region, threshold, before_lm)


def refit_by_levenberg_marquardt(region: Totals, threshold: float, before_lm: Array) -> Discovery:
    """Refit the terms that are not zero in `before_lm` to the totals, by Levenberg–Marquardt.

    The unknowns are those terms' effects and the initial totals. A residual is (solution − observed
    total) / last total, at the end of each report. Standard errors come from the covariance s²
    (JᵀJ)⁻¹, where J is the residuals' Jacobian.
    """
    kept, scale = before_lm != 0, region.totals[-1]
    reported = np.zeros(region.totals.T.shape, dtype=bool)
    for row, signal in enumerate(region.signals):
        reported[row, region.times(signal)[1]] = True
        reported[row, 0] = region.series[signal].baseline > 0

    def unpacked(free: Array) -> tuple[Array, Array]:
        """Split the vector of unknowns into the effects and the initial totals."""
        effects = np.zeros(before_lm.shape)
        effects[kept] = free[: kept.sum()]
        return effects, free[kept.sum() :] * scale

    def residuals(free: Array) -> Array:
        effects, initial = unpacked(free)
        daily = region.library.daily((effects * region.units)[None], initial[None], region.days)[0]
        with np.errstate(all="ignore"):
            relative = (np.column_stack([initial, daily]).cumsum(axis=1).T - region.totals) / scale
        return np.asarray(
            np.clip(
                np.nan_to_num(relative.T[reported], nan=_LARGEST_RESIDUAL),
                -_LARGEST_RESIDUAL,
                _LARGEST_RESIDUAL,
            )
        )

    # The first total sets the wave's timing, and its report is too small a count to start from.
    reported_initial = region.totals[0] / scale
    starts = [
        np.r_[before_lm[kept], x0, reported_initial[1:]]
        for x0 in (reported_initial[0], *np.logspace(-8, 0, 33))
    ]
    start = min(starts, key=lambda free: np.sum(residuals(free) ** 2))
    result = optimize.least_squares(residuals, start, method="lm", x_scale="jac", max_nfev=5000)
    effects, initial = unpacked(result.x)
    variance = 2 * result.cost / max(result.fun.size - result.x.size, 1)
    column_norms = np.maximum(np.linalg.norm(result.jac, axis=0), 1e-300)
    free_errors = (
        np.linalg.norm(np.linalg.pinv(result.jac / column_norms), axis=1)
        / column_norms
        * np.sqrt(variance)
    )
    observed = region.totals[reported[0], 0] / scale[0]
    r_squared = (
        1 - np.mean(result.fun[: observed.size] ** 2) / observed.var() if observed.var() else np.nan
    )
    faults = {
        "Levenberg–Marquardt did not converge": not result.success,
        "the equation's solution does not follow the counts": not r_squared > 0.5,
    }
    note = next((fault for fault, holds in faults.items() if holds), "")
    standard_errors = np.where(kept, unpacked(free_errors)[0], np.nan)
    return Discovery(threshold, before_lm, effects, standard_errors, initial, r_squared, note)


def estimate(counts: xr.Dataset, model: SINDy) -> xr.Dataset:
    """Estimate every region's equations, keeping the coefficients of both stages."""
    # The estimator is least squares on totals, whatever noise a posterior would have.
    regions = totals_by_region(replace(model, noise="gaussian", weekday=False, priors={}), counts)
    point = xr.concat(map(_point, regions), "region", data_vars="all", coords="all")
    return point.assign_coords(region=counts["region"].values)


def _point(region: Totals) -> xr.Dataset:
    """Return one region's estimate and its key quantities as a dataset, NaN where it fails."""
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
