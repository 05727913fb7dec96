"""The arrays that a curve's graph is fed, and where its chains start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series
from bayesepi.models.base import Problem
from bayesepi.models.curve.base import POOLED, Curve
from bayesepi.models.curve.drift import drift_basis
from bayesepi.models.priors import Prior
from bayesepi.models.projector import Observations
from bayesepi.models.usable import check_series, usable_series


def checked_series(curve: Curve, counts: xr.Dataset, signal: str | None) -> list[Series]:
    """The usable series, refused if the curve's likelihood cannot describe them."""
    signal = choose_signal(counts, signal)
    found = usable_series(counts, signal)
    check_series(found, signal, curve.errors, weekday=curve.weekday)
    return found


def observations(curve: Curve, series: Series) -> Observations:
    """Everything that the likelihood sees."""
    if curve.observes_totals:
        days, totals = series.totals()
        return Observations(days, totals, np.ones(days.size))
    return Observations(series.end, series.count, series.periods)


def rough_wave(series: Series) -> dict[str, float]:
    """Size, peak and width from the moments of the counts: a place to start, not an estimate."""
    middle, weights = (series.start + series.end) / 2, series.count + 1e-9
    peak = float(np.average(middle, weights=weights))
    spread = float(np.sqrt(np.average((middle - peak) ** 2, weights=weights)))
    return {"size": max(float(series.count.sum()), 1), "peak": peak, "width": 2.5 * spread + 2}


def priors_by_region(curve: Curve, group: Sequence[Series]) -> list[dict[str, Prior]]:
    """Each region's priors. Pooled parameters share those of the longest outbreak."""
    priors = [curve.priors_for(series) for series in group]
    if not curve.pooled:
        return priors
    firsts = [series.first_case_day if series.count.any() else np.inf for series in group]
    longest = priors[int(np.argmin(firsts))]
    return [own | {name: longest[name] for name in POOLED if name in own} for own in priors]


def problems(curve: Curve, group: Sequence[Series]) -> list[Problem]:
    """The sampler's runs: one for pooled regions, otherwise one a region."""
    if curve.pooled and len(group) > 1:
        return [problem(curve, group, scalar=False)]
    return [problem(replace(curve, pooled=False), [series], scalar=True) for series in group]


def problem(curve: Curve, group: Sequence[Series], *, scalar: bool) -> Problem:
    """The data and starting point for some regions."""
    priors = priors_by_region(curve, group)
    seen = [observations(curve, series) for series in group]
    sizes = [days.size for days, _, _ in seen]
    by_report = {
        "reported": np.concatenate([figures for _, figures, _ in seen]),
        "periods": np.concatenate([periods for _, _, periods in seen]),
        "report_day": np.concatenate([days for days, _, _ in seen]).astype(float),
        "region_index": np.repeat(np.arange(len(group)), sizes),
    }
    if curve.errors.whole_counts:
        by_report["reported"] = by_report["reported"].astype(np.int64)
    by_region = {
        f"{name}_{key}": np.array([own[name].parameters[key] for own in priors])
        for name, prior in priors[0].items()
        for key in prior.parameters
    }
    by_region["last_report"] = np.array([float(series.end[-1]) for series in group])
    by_region["middle_day"] = np.array([rough_wave(series)["peak"] for series in group])
    days = np.arange(group[0].last_day + 1)
    windows = np.array([series.window_of_day() for series in group])
    by_day = {
        "window": np.maximum(windows, 0) + (np.cumsum(sizes) - sizes)[:, None],
        "covered": (windows >= 0).astype(float),
    }
    if curve.observes_totals:
        by_day["unreported"] = np.array(
            [series.unreported(days.size) for series in group], dtype=float
        )
        by_region["from_zero"] = np.array(
            [curve.starts_from_zero(series) for series in group], dtype=float
        )
    if curve.drift:
        by_day["drift_basis"] = np.array([drift_basis(series) for series in group])
    start = _start(curve, group, priors)
    if scalar:
        by_region, by_day, start = (
            {name: values[0] for name, values in arrays.items()}
            for arrays in (by_region, by_day, start)
        )
    by_day["day_number"] = days.astype(float)
    by_day["day_of_week"] = (days + group[0].origin.weekday()) % 7
    data = {"by_region": by_region, "by_report": by_report, "by_day": by_day}
    families = tuple((name, prior.family) for name, prior in priors[0].items())
    structure = (replace(curve, priors={}, end_threshold=1.0), families, scalar, len(group))
    regions = tuple(series.region for series in group)
    return Problem(regions, structure, data, start, scalar)


def _start(
    curve: Curve, group: Sequence[Series], priors: Sequence[dict[str, Prior]]
) -> dict[str, Array]:
    waves = [rough_wave(series) for series in group]
    start: dict[str, Array] = {
        name: np.array(
            [
                np.clip(wave[name], *own[name].distribution.interval(0.99))
                for wave, own in zip(waves, priors, strict=True)
            ]
        )
        for name in ("size", "peak", "width")
        if name in curve.free
    }
    start["log_seen"] = np.log([wave["size"] for wave in waves])
    if "width" in start:
        start["lead"] = (start["peak"] - [wave["peak"] for wave in waves]) / (start["width"] / 4)
    for name in POOLED if curve.pooled else ():
        if name in priors[0]:
            start[f"{name}_spread"] = np.array(2.0 if priors[0][name].family == "Normal" else 0.2)
        if name in start:
            mean = start[name].mean()
            start[f"{name}_average"] = mean if priors[0][name].family == "Normal" else np.log(mean)
    return start
