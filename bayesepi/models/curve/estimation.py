"""A curve's least-squares estimate by Levenberg–Marquardt.

The search is over the common parameters: `size`, `peak`, `width`, and any `shape` or `offset`. The
published parameters follow from those, and their standard errors by the delta method.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import optimize

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.core.quantities import KEY_QUANTITIES
from bayesepi.core.reporting import Row
from bayesepi.core.validation import fittable_series
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series, series_of
from bayesepi.inference.mode import central_differences
from bayesepi.models.curve.reparameterisation import rough_wave
from bayesepi.probability.algebra import NUMPY

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve

# The search is run from so many of the best points of a grid.
_STARTS_KEPT = 3
# The most evaluations of the curve in one run, counting those for the Jacobian.
_MOST_EVALUATIONS = 2000
# MINPACK's status when it has used them up.
_OUT_OF_EVALUATIONS = 5
# A size is stable if its standard error is smaller than itself.
_LARGEST_RELATIVE_ERROR = 1.0
# The optimum is flat if the Jacobian's singular values have a smaller ratio than this.
_SMALLEST_SINGULAR_RATIO = 1e-7
# Below this shape, the Richards curve is as good as the Gompertz curve.
_GOMPERTZ_LIKE_SHAPE = 1e-3
# A curve with no offset cannot fit totals that start above this share of their last value.
_LARGEST_BASELINE = 0.25
# Stands in for a residual that is NaN or infinite, so that the search turns back.
_NOT_FINITE = 1e30
# The relative step of a forward difference.
_RELATIVE_STEP = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Optimum:
    """A least-squares fit of one region.

    Attributes
    ----------
    common, published
        The parameters by name, in the terms that all curves share and in the curve's own. The
        second is empty if there was nothing to fit.
    note
        Why the optimum is not stable, or empty if it is.
    standard_errors
        The standard errors of the published parameters.
    r_squared
        The share of the variance that is explained, on the scale that was fitted.
    """

    common: dict[str, float]
    note: str
    published: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    r_squared: float = np.nan


def _delayed(curve: Curve, day: Any, common: Mapping[str, Tensor]) -> Any:
    """The curve's formula on day numbers, convolved with any reporting delay."""
    return delays.delayed_formula(lambda t: curve.value(t, common), day, curve.reporting_delay)


def totals_of(curve: Curve, series: Series) -> Callable[[Mapping[str, Tensor]], Array]:
    """Return a function from a cumulative curve's common parameters to its running totals.

    The totals have shape (report, draw), and are for the days on which the series has a known
    total. With C the curve after any reporting delay,

        total[t] = C(t) − Σ_m (C(m) − C(m − 1)), over the days m < t that no report covers,

    since the observed totals lack those days' counts too. C(−1) is also subtracted if the series
    sums new counts from zero and the curve has no offset to absorb its level before day 0.
    """
    days = series.totals()[0]
    missing = np.flatnonzero(series.unreported(days[-1]))
    # One call evaluates the curve before day 0, on each report, and on both sides of each gap.
    all_days = np.r_[-1, days, missing, missing - 1][:, None]
    missing_before = np.searchsorted(missing, days)

    def totals(common: Mapping[str, Tensor]) -> Array:
        values = _delayed(curve, all_days, common)
        at_reports = values[1 : days.size + 1]
        gaps = values[days.size + 1 :]
        if missing.size:
            # The halves of `gaps` are C(m) and C(m − 1). Row j of the padded running sum is the
            # curve's count on the first j missing days.
            missed = np.cumsum(np.subtract(*np.split(gaps, 2)), axis=0)
            at_reports = at_reports - np.pad(missed, ((1, 0), (0, 0)))[missing_before]
        return np.asarray(at_reports - values[0] if curve.starts_from_zero(series) else at_reports)

    return totals


class SquaredError:
    """The squared error of a curve on one series, on the scale that the curve's paper fits.

    The optimiser moves a vector of the common parameters, with the positive ones in logs.

    Attributes
    ----------
    observed, weights
        The running totals or new counts, and the weight of each one's residual. Shape (report,).
    unit
        The largest observed value, in which residuals, the size and the offset are measured.
    logged, scales
        For each parameter, whether the vector holds its log, and the unit that it is in.
    """

    def __init__(self, curve: Curve, series: Series) -> None:
        self.curve = curve
        self.series = series
        if curve.scale == "cumulative":
            self.observed = series.totals()[1]
            self.weights = np.ones(self.observed.size)
        else:
            self.observed = series.count
            # A report that covers n periods is taken to have n times the variance of one.
            self.weights = series.periods**-0.5
        self.unit = max(float(np.abs(self.observed).max(initial=0)), 1.0)
        # These may be negative. A curve with no width takes its time scale from its peak day, which
        # must then be positive.
        signed = {"offset", "peak"} if "width" in curve.free else {"offset"}
        self.logged = np.array([name not in signed for name in curve.free])
        self.scales = np.array([self.unit if n in ("size", "offset") else 1 for n in curve.free])

    @cached_property
    def _by_report(self) -> Callable[[Mapping[str, Tensor]], Array]:
        """A function from the common parameters to the fitted values, with shape (report, point).

        It is made on first use, as a series may have no report.

        A cumulative curve gives running totals. A curve of new counts gives its daily values,
        summed over the days of each report.
        """
        if self.curve.scale == "cumulative":
            return totals_of(self.curve, self.series)
        # `window_of_day` gives the index of the report that covers each day, or −1 for none.
        days = np.flatnonzero(self.series.window_of_day() >= 0)
        firsts = np.searchsorted(days, self.series.start)
        return lambda common: np.add.reduceat(_delayed(self.curve, days[:, None], common), firsts)

    def common(self, vector: Array) -> dict[str, Any]:
        """The common parameters at a point of the search, or at each of several."""
        values = np.where(self.logged, np.exp(np.clip(vector, -200, 200)), vector) * self.scales
        return dict(zip(self.curve.free, values.T, strict=True))

    def vector(self, common: dict[str, float]) -> Array:
        """The point of the search that has these common parameters."""
        values = np.array([common[name] for name in self.curve.free]) / self.scales
        values[self.logged] = np.log(values[self.logged])
        return np.asarray(values)

    def fitted(self, common: dict[str, Any]) -> Array:
        """The curve's value for each report. Shape (report,), or (point, report) for several."""
        values = self._by_report(common)
        return values.T if np.ndim(common["size"]) else values[:, 0]

    def residuals(self, vector: Array, observed: Array) -> Array:
        """The residuals (fitted − observed) × weights / unit. Shape (…, report)."""
        errors = (self.fitted(self.common(vector)) - observed) * self.weights / self.unit
        return np.where(np.isfinite(errors), errors, _NOT_FINITE)

    def jacobian(self, vector: Array, observed: Array) -> Array:
        """The residuals' Jacobian, with shape (report, parameter).

        It takes MINPACK's own forward differences, but from one call to the curve.
        """
        steps = _RELATIVE_STEP * np.where(vector, np.abs(vector), 1)
        errors = self.residuals(vector + np.eye(vector.size + 1, vector.size, -1) * steps, observed)
        return np.asarray((errors[1:] - errors[0]).T / steps)

    def descend(self, start: Array, observed: Array) -> tuple[Array, float, bool]:
        """Run MINPACK's Levenberg–Marquardt, for the point, its loss, and whether it converged."""
        with np.errstate(all="ignore"):
            vector, _, info, _, status = optimize.leastsq(
                self.residuals,
                start,
                args=(observed,),
                Dfun=self.jacobian,
                full_output=True,
                ftol=1e-12,
                xtol=1e-10,
                maxfev=_MOST_EVALUATIONS // (start.size + 1),
            )
        return vector, float(np.sum(info["fvec"] ** 2)), status != _OUT_OF_EVALUATIONS


def least_squares(objective: SquaredError) -> Optimum:
    """Fit a curve by the best of several runs, started from the most promising points of a grid."""
    curve, series = objective.curve, objective.series
    blank = dict.fromkeys(curve.free, np.nan)
    if objective.observed.size <= len(curve.free):
        return Optimum(blank, "there are too few reports")
    if not series.count.any():
        return Optimum(blank, "there are no new counts")
    with np.errstate(all="ignore"):
        runs = [objective.descend(start, objective.observed) for start in _starts(objective)]
        vector, _, settled = min(runs, key=lambda run: run[1])
        return _assess(objective, vector, settled)


def _starts(objective: SquaredError) -> list[Array]:
    """The best points of a grid over peak and width, as vectors from which to search.

    The curve is linear in its size, so at each point that is solved for by least squares.
    """
    series = objective.series
    wave = rough_wave(series)
    peaks = [wave["peak"] + step * wave["width"] for step in (-0.5, -0.2, 0, 0.2, 0.5, 1, 2)]
    peaks.append(float(series.end[np.argmax(series.count / series.periods)]))
    widths = [wave["width"] * factor for factor in (0.25, 0.5, 1, 2)]
    if "width" not in objective.curve.free:
        peaks, widths = [max(peak, 0.5) for peak in peaks], [np.nan]
    scored = []
    for peak, width in itertools.product(peaks, widths):
        point = {"size": 1.0, "peak": peak, "width": width, "shape": 1.0, "offset": 0.0}
        if "offset" in objective.curve.free:
            point["offset"] = float(objective.observed[0])
        unit_curve = objective.fitted({**point, "offset": 0.0})
        size = unit_curve @ (objective.observed - point["offset"]) / (unit_curve @ unit_curve)
        vector = objective.vector({**point, "size": size if 0 < size < np.inf else wave["size"]})
        scored.append((np.sum(objective.residuals(vector, objective.observed) ** 2), vector))
    return [vector for _, vector in sorted(scored, key=lambda pair: pair[0])[:_STARTS_KEPT]]


def _assess(objective: SquaredError, vector: Array, settled: bool) -> Optimum:
    """Work out an optimum's standard errors and R², and judge whether it is stable.

    The vector's covariance is s² (JᵀJ)⁻¹, where J is the residuals' Jacobian and s² their variance.
    `settled` says whether the search converged.
    """
    curve, observed = objective.curve, objective.observed
    common = {name: float(value) for name, value in objective.common(vector).items()}

    def published(point: Array) -> Array:
        values = curve.published({"offset": 0.0, **objective.common(point)}, NUMPY)
        return np.transpose(np.broadcast_arrays(*(values[name] for name in curve.parameter_names)))

    residuals = objective.residuals(vector, observed)
    jacobian = central_differences(lambda points: objective.residuals(points, observed), vector)
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    residual_sd = np.sqrt(residuals @ residuals / (observed.size - vector.size))
    covariance_factor = directions.T * residual_sd / singular_values
    standard_errors = np.linalg.norm(
        central_differences(published, vector) @ covariance_factor, axis=1
    )
    # The first entry of the vector is the log of the size, so this error is relative.
    size_error = np.linalg.norm(covariance_factor[0])
    is_flat = not singular_values[-1] > _SMALLEST_SINGULAR_RATIO * singular_values[0]

    note = ""
    if np.count_nonzero(objective.series.count) < min(len(curve.free), 3):
        note = "too few reports have a count above zero to fix the curve's shape"
    elif not settled or is_flat or not size_error < _LARGEST_RELATIVE_ERROR:
        if common.get("shape", 1) < _GOMPERTZ_LIKE_SHAPE:
            note = "the best shape is the limit at 0, which is the Gompertz curve"
        elif common["peak"] > objective.series.end[-1]:
            note = "the series has not turned, so very different final sizes fit equally well"
        else:
            note = "very different parameters fit equally well"
    elif (
        curve.scale == "cumulative"
        and "offset" not in curve.free
        and objective.series.baseline > _LARGEST_BASELINE * observed[-1]
    ):
        note = "the totals start high, and this curve has no offset to set earlier waves apart"
    total_squares = np.sum((observed - observed.mean()) ** 2)
    residual_squares = np.sum((observed - objective.fitted(common)) ** 2)
    return Optimum(
        common,
        note,
        dict(zip(curve.parameter_names, map(float, published(vector)), strict=True)),
        dict(
            zip(
                curve.parameter_names,
                np.where(is_flat, np.nan, standard_errors).tolist(),
                strict=True,
            )
        ),
        float(1 - residual_squares / total_squares) if total_squares > 0 else np.nan,
    )


def estimate(counts: xr.Dataset, curve: Curve) -> xr.Dataset:
    """The least-squares estimate of every region."""
    signal = choose_signal(counts)
    fittable_series(counts, signal)
    rows = [_estimate_of_region(curve, series) for series in series_of(counts[signal])]
    columns = {name: ("region", [row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(columns, {"region": counts["region"].values})


def _estimate_of_region(curve: Curve, series: Series) -> dict[str, object]:
    """One region's parameters, standard errors, key quantities, R² and stability, by name."""
    series = series.as_completed()
    optimum = least_squares(SquaredError(curve, series))
    row: dict[str, object] = {}
    for name in curve.parameter_names:
        row[name] = optimum.published.get(name, np.nan)
        row[f"{name}_se"] = optimum.standard_errors.get(name, np.nan)
    row |= optimum.common | dict.fromkeys(KEY_QUANTITIES, np.nan)
    if optimum.published:
        common = {name: np.array([value]) for name, value in optimum.common.items()}
        row |= {
            name: float(values[0]) for name, values in key_quantities(curve, series, common).items()
        }
    return row | {"r_squared": optimum.r_squared, "stable": not optimum.note, "note": optimum.note}


def key_quantities(curve: Curve, series: Series, common: dict[str, Array]) -> dict[str, Array]:
    """Return the final size, the peak's date and height, and the deceleration and end dates.

    Each has one value for each set of parameters in `common`. They are read from the smooth curve,
    without drift (its random departures from the formula) or reporting noise. A cumulative curve's
    final size is its own plateau, as in the papers.
    """
    bare = replace(curve, drift=False, priors={})
    # The predictor reads these quantities off posterior draws, so `common` stands in for the draws,
    # in a joint of this one series.
    joint = bare.joint_of([Row("", series, bare.first_day)])
    predictor = bare.predictor_of([joint], lambda _: common)
    with np.errstate(all="ignore"):
        # None asks for expected counts, with no simulated future reports.
        key: dict[str, Array] = predictor.key_quantities(series.region, None)
        if curve.scale == "cumulative":
            key["final_size"] = common["size"] + common.get("offset", 0.0)
    return key
