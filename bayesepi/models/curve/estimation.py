"""A curve's estimate by Levenberg–Marquardt, and its refits by Monte Carlo."""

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
from bayesepi.errors import InputError
from bayesepi.inference.mode import central_differences
from bayesepi.models.curve.reparameterisation import rough_wave
from bayesepi.probability.algebra import NUMPY
from bayesepi.progress import track
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.curve.model import Curve

_STARTS_KEPT = 3
_MOST_EVALUATIONS = 2000
# A size is stable if its standard error is smaller than itself.
_LARGEST_RELATIVE_ERROR = 1.0
_GOMPERTZ_LIKE_SHAPE = 1e-3
_LARGEST_BASELINE = 0.25
_NOT_FINITE = 1e30
_ROOT_EPSILON = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Optimum:
    """A least-squares fit. `note` is empty for a stable optimum, and otherwise says why not."""

    common: dict[str, float]
    note: str
    published: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    r_squared: float = np.nan


def _delayed(curve: Curve, day: Any, common: Mapping[str, Tensor]) -> Any:
    return delays.delayed_formula(lambda t: curve.value(t, common), day, curve.reporting_delay)


def totals_of(curve: Curve, series: Series) -> Callable[[Mapping[str, Tensor]], Array]:
    """From a cumulative curve's parameters to its running totals, over (report, draw).

    A total of new counts leaves out the missing days, so the curve's counts on them come off.
    """
    days = series.totals()[0]
    missing = np.flatnonzero(series.unreported(days[-1]))
    every, before = np.r_[-1, days, missing, missing - 1][:, None], np.searchsorted(missing, days)

    def totals(common: Mapping[str, Tensor]) -> Array:
        values = _delayed(curve, every, common)
        found, gaps = values[1 : days.size + 1], values[days.size + 1 :]
        if missing.size:
            missed = np.cumsum(np.subtract(*np.split(gaps, 2)), axis=0)
            found = found - np.pad(missed, ((1, 0), (0, 0)))[before]
        return np.asarray(found - values[0] if curve.starts_from_zero(series) else found)

    return totals


class SquaredError:
    """The squared error of a curve on one series, on the scale that the curve's paper fits.

    The optimiser moves a vector of the common parameters, with the positive ones in logs.
    """

    def __init__(self, curve: Curve, series: Series) -> None:
        self.curve, self.series = curve, series
        if curve.scale == "cumulative":
            self.figures = series.totals()[1]
            self.weights = np.ones(self.figures.size)
        else:
            self.figures, self.weights = series.count, series.periods**-0.5
        self.unit = max(float(np.abs(self.figures).max(initial=0)), 1.0)
        signed = {"offset", "peak"} if "width" in curve.free else {"offset"}
        self.logged = np.array([name not in signed for name in curve.free])
        self.scales = np.array([self.unit if n in ("size", "offset") else 1 for n in curve.free])

    @cached_property
    def _by_report(self) -> Callable[[Mapping[str, Tensor]], Array]:
        """From parameters to figures. It is made on first use, as a series may have no report."""
        if self.curve.scale == "cumulative":
            return totals_of(self.curve, self.series)
        days = np.flatnonzero(self.series.window_of_day() >= 0)
        firsts = np.searchsorted(days, self.series.start)
        return lambda common: np.add.reduceat(_delayed(self.curve, days[:, None], common), firsts)

    def common(self, vector: Array) -> dict[str, Any]:
        """The common parameters at a point of the search, or at each of several."""
        values = np.where(self.logged, np.exp(np.clip(vector, -200, 200)), vector) * self.scales
        return dict(zip(self.curve.free, values.T, strict=True))

    def vector(self, common: dict[str, float]) -> Array:
        """The inverse of `common`."""
        values = np.array([common[name] for name in self.curve.free]) / self.scales
        values[self.logged] = np.log(values[self.logged])
        return np.asarray(values)

    def fitted(self, common: dict[str, Any]) -> Array:
        """The curve's counterpart of each figure, on the last axis."""
        found = self._by_report(common)
        return found.T if np.ndim(common["size"]) else found[:, 0]

    def residuals(self, vector: Array, figures: Array) -> Array:
        """Weighted errors, in units of the largest figure."""
        errors = (self.fitted(self.common(vector)) - figures) * self.weights / self.unit
        return np.where(np.isfinite(errors), errors, _NOT_FINITE)

    def slopes(self, vector: Array, figures: Array) -> Array:
        """The Jacobian by MINPACK's own forward differences, but from one call to the curve."""
        steps = _ROOT_EPSILON * np.where(vector, np.abs(vector), 1)
        errors = self.residuals(vector + np.eye(vector.size + 1, vector.size, -1) * steps, figures)
        return np.asarray((errors[1:] - errors[0]).T / steps)

    def descend(self, start: Array, figures: Array) -> tuple[Array, float, bool]:
        """One run of MINPACK's Levenberg–Marquardt: the point, its loss, and whether it settled."""
        with np.errstate(all="ignore"):
            vector, _, info, _, status = optimize.leastsq(
                self.residuals,
                start,
                args=(figures,),
                Dfun=self.slopes,
                full_output=True,
                ftol=1e-12,
                xtol=1e-10,
                maxfev=_MOST_EVALUATIONS // (start.size + 1),
            )
        return vector, float(np.sum(info["fvec"] ** 2)), status != 5


def _least_squares(objective: SquaredError) -> Optimum:
    """The best of several runs, started from the most promising points of a grid."""
    curve, series = objective.curve, objective.series
    blank = dict.fromkeys(curve.free, np.nan)
    if objective.figures.size <= len(curve.free):
        return Optimum(blank, "there are too few reports")
    if not series.count.any():
        return Optimum(blank, "there are no new counts")
    with np.errstate(all="ignore"):
        runs = [objective.descend(start, objective.figures) for start in _starts(objective)]
        vector, _, settled = min(runs, key=lambda run: run[1])
        return _assess(objective, vector, settled)


def _starts(objective: SquaredError) -> list[Array]:
    """Grid over timing and width. Size is linear in the curve, so it is solved for."""
    series, wave = objective.series, rough_wave(objective.series)
    peaks = [wave["peak"] + step * wave["width"] for step in (-0.5, -0.2, 0, 0.2, 0.5, 1, 2)]
    peaks.append(float(series.end[np.argmax(series.count / series.periods)]))
    widths = [wave["width"] * factor for factor in (0.25, 0.5, 1, 2)]
    if "width" not in objective.curve.free:
        peaks, widths = [max(peak, 0.5) for peak in peaks], [np.nan]
    scored = []
    for peak, width in itertools.product(peaks, widths):
        point = {"size": 1.0, "peak": peak, "width": width, "shape": 1.0, "offset": 0.0}
        if "offset" in objective.curve.free:
            point["offset"] = float(objective.figures[0])
        shape = objective.fitted({**point, "offset": 0.0})
        size = shape @ (objective.figures - point["offset"]) / (shape @ shape)
        vector = objective.vector({**point, "size": size if 0 < size < np.inf else wave["size"]})
        scored.append((np.sum(objective.residuals(vector, objective.figures) ** 2), vector))
    return [vector for _, vector in sorted(scored, key=lambda pair: pair[0])[:_STARTS_KEPT]]


def _assess(objective: SquaredError, vector: Array, settled: bool) -> Optimum:
    curve, figures = objective.curve, objective.figures
    common = {name: float(value) for name, value in objective.common(vector).items()}

    def published(point: Array) -> Array:
        values = curve.published({"offset": 0.0, **objective.common(point)}, NUMPY)
        return np.transpose(np.broadcast_arrays(*(values[name] for name in curve.parameter_names)))

    residuals = objective.residuals(vector, figures)
    jacobian = central_differences(lambda points: objective.residuals(points, figures), vector)
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    spread = np.sqrt(residuals @ residuals / (figures.size - vector.size))
    root = directions.T * spread / singular
    errors = np.linalg.norm(central_differences(published, vector) @ root, axis=1)
    size_error = np.linalg.norm(root[0])
    flat = not singular[-1] > 1e-7 * singular[0]

    note = ""
    if np.count_nonzero(objective.series.count) < min(len(curve.free), 3):
        note = "too few reports have a count above zero to fix the curve's shape"
    elif not settled or flat or not size_error < _LARGEST_RELATIVE_ERROR:
        if common.get("shape", 1) < _GOMPERTZ_LIKE_SHAPE:
            note = "the best shape is the limit at 0, which is the Gompertz curve"
        elif common["peak"] > objective.series.end[-1]:
            note = "the series has not turned, so very different final sizes fit equally well"
        else:
            note = "very different parameters fit equally well"
    elif (
        curve.scale == "cumulative"
        and "offset" not in curve.free
        and objective.series.baseline > _LARGEST_BASELINE * figures[-1]
    ):
        note = "the totals start high, and this curve has no offset to set earlier waves apart"
    variation = np.sum((figures - figures.mean()) ** 2)
    misfit = np.sum((figures - objective.fitted(common)) ** 2)
    return Optimum(
        common,
        note,
        dict(zip(curve.parameter_names, map(float, published(vector)), strict=True)),
        dict(zip(curve.parameter_names, np.where(flat, np.nan, errors).tolist(), strict=True)),
        float(1 - misfit / variation) if variation > 0 else np.nan,
    )


def estimate(counts: xr.Dataset, curve: Curve) -> xr.Dataset:
    """The least-squares estimate of every region."""
    signal = choose_signal(counts)
    fittable_series(counts, signal)
    rows = [_row(curve, series) for series in series_of(counts[signal])]
    columns = {name: ("region", [row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(columns, {"region": counts["region"].values})


def _row(curve: Curve, series: Series) -> dict[str, object]:
    series = series.as_completed()
    optimum = _least_squares(SquaredError(curve, series))
    row: dict[str, object] = {}
    for name in curve.parameter_names:
        row[name] = optimum.published.get(name, np.nan)
        row[f"{name}_se"] = optimum.standard_errors.get(name, np.nan)
    row |= optimum.common | dict.fromkeys(KEY_QUANTITIES, np.nan)
    if optimum.published:
        common = {name: np.array([value]) for name, value in optimum.common.items()}
        row |= {name: float(values[0]) for name, values in _implied(curve, series, common).items()}
    return row | {"r_squared": optimum.r_squared, "stable": not optimum.note, "note": optimum.note}


def _implied(curve: Curve, series: Series, common: dict[str, Array]) -> dict[str, Array]:
    """Key quantities of the bare curve. Its final size is its own plateau, as in the papers."""
    bare = replace(curve, drift=False, priors={})
    joint = bare.joint_of([Row("", series, bare.first_day)])
    predictor = bare.predictor_of([joint], lambda _: common)
    with np.errstate(all="ignore"):
        key: dict[str, Array] = predictor.key_quantities(series.region, None)
        if curve.scale == "cumulative":
            key["final_size"] = common["size"] + common.get("offset", 0.0)
    return key


def monte_carlo(
    counts: xr.Dataset,
    curve: Curve,
    repeats: int,
    underreporting: float,
    seed: int,
    progress: bool,
) -> xr.Dataset:
    """Fu et al.'s refits, over (repeat, region): each figure × (1 + |N(0, underreporting)|)."""
    signal = choose_signal(counts)
    if not 2 <= repeats <= 100_000 or not 0 < underreporting < np.inf:
        raise InputError(
            f"Give from 2 to 100,000 repeats and an underreporting above zero, not {repeats} "
            f"and {underreporting}."
        )
    fittable_series(counts, signal)
    by_region = []
    for series in track(series_of(counts[signal]), "Monte Carlo refits", show=progress):
        objective, rng = SquaredError(curve, series), stream(seed, "monte carlo", series.region)
        optimum = _least_squares(objective)
        factors = 1 + np.abs(rng.normal(0, underreporting, (repeats, objective.figures.size)))
        refits = _refits(objective, optimum, factors)
        region = xr.Dataset({name: ("repeat", values) for name, values in refits.items()})
        by_region.append(region.assign(stable=not optimum.note, note=optimum.note))
    result = xr.concat(by_region, "region", data_vars="all").transpose("repeat", "region")
    return curve.described(result.assign_coords(region=counts["region"].values), counts)


def _refits(objective: SquaredError, optimum: Optimum, factors: Array) -> dict[str, Array]:
    """A refit for each row of `factors`, by which the figures are multiplied."""
    curve, series = objective.curve, objective.series
    if optimum.note:
        names = (*curve.parameter_names, *curve.free, *KEY_QUANTITIES)
        return {name: np.full(len(factors), np.nan) for name in names}
    start = objective.vector(optimum.common)
    refits = [objective.common(objective.descend(start, objective.figures * f)[0]) for f in factors]
    common = {name: np.array([refit[name] for refit in refits]) for name in curve.free}
    published = curve.published({"offset": 0.0, **common}, NUMPY)
    return published | common | _implied(curve, series, common)
