"""A curve as a PyMC model. Every number that depends on the counts enters as `pm.Data`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.counts.dataset import choose_signal
from bayesepi.models.algebra import symbolic
from bayesepi.models.base import Problem
from bayesepi.models.curve.base import POOLED, Curve
from bayesepi.models.curve.drift import STEPS
from bayesepi.models.curve.problem import checked_series, problem
from bayesepi.models.curve.projection import SHARE_FLOOR
from bayesepi.models.noise import WEEKDAYS, weekday_factors
from bayesepi.models.packing import pack, unpack
from bayesepi.models.priors import Prior

# How far regions differ, as the scale of a HalfNormal: in days, or on the log scale.
_SPREAD = {"Normal": 14.0, "LogNormal": 0.5}


def whole_graph(curve: Curve, counts: xr.Dataset, signal: str | None) -> Any:
    """One model of all regions."""
    group = checked_series(curve, counts, choose_signal(counts, signal))
    task = problem(curve, group, scalar=False)
    return graph(curve, task, curve.priors_for(group[0]), packed=False)


def graph(curve: Curve, task: Problem, priors: Mapping[str, Prior], *, packed: bool = True) -> Any:
    """The model of one problem. `priors` gives the families; their numbers are in the data."""
    coords: dict[str, Any] = {} if task.scalar else {"region": list(task.regions)}
    if curve.weekday:
        coords |= {"weekday": WEEKDAYS, "contrast": range(6)}
    if curve.drift:
        coords["step"] = range(STEPS)
    with pm.Model(coords=coords) as model:
        _Builder(curve, task, priors, packed).observe()
    return model


class _Builder:
    def __init__(
        self, curve: Curve, task: Problem, priors: Mapping[str, Prior], packed: bool
    ) -> None:
        self.curve, self.priors, self.scalar = curve, priors, task.scalar
        # One region has nobody to pool with.
        self.regions = len(task.regions)
        self.pooled = curve.pooled and self.regions > 1
        self.dims: tuple[str, ...] = () if task.scalar else ("region",)
        self.xp = symbolic()
        self.data: dict[str, Tensor] = {}
        for group, arrays in task.data.items():
            if packed:
                self.data |= unpack(pm.Data(group, pack(arrays)), arrays)
            else:
                self.data |= {name: pm.Data(name, values) for name, values in arrays.items()}
        self.p = {name: self._parameter(name) for name in priors if name not in ("size", "peak")}
        self.p["peak"] = self._peak()

    def observe(self) -> None:
        mean = self._totals() if self.curve.observes_totals else self._new_counts()
        errors = self.curve.errors
        arguments = errors.arguments(mean, self.data["periods"], self._by_report())
        getattr(pm, type(errors).__name__)("counts", **arguments, observed=self.data["reported"])

    def _numbers(self, name: str) -> dict[str, Tensor]:
        return {key: self.data[f"{name}_{key}"] for key in self.priors[name].parameters}

    def _parameter(self, name: str) -> Tensor:
        family, numbers = self.priors[name].family, self._numbers(name)
        if not (self.pooled and name in POOLED):
            return getattr(pm, family)(name, **numbers, dims=self.dims or None)
        value = self._around_centre(name, numbers["mu"][0], numbers["sigma"][0], _SPREAD[family])
        value = pt.exp(value) if family == "LogNormal" else value
        return pm.Deterministic(name, value, dims=self.dims)

    def _around_centre(self, name: str, mu: Tensor, sigma: Tensor, scale: float) -> Tensor:
        """Normal(centre, spread) in each region, with a centre from Normal(mu, sigma).

        The counts fix the regions' average, but a few regions fix the centre only to within the
        spread, which makes a funnel. So the average is sampled, and the centre follows from it and
        from the deviations' own average. The prior is unchanged.
        """
        spread = pm.HalfNormal(f"{name}_spread", scale)
        error = spread**2 / self.regions
        average = pm.Normal(f"{name}_average", mu, pt.sqrt(sigma**2 + error))
        deviation = pm.Normal(f"{name}_deviation", dims=self.dims)
        weight = sigma**2 / (sigma**2 + error)
        doubt = pt.sqrt(weight) * spread * deviation.mean()
        pm.Deterministic(f"{name}_centre", mu + weight * (average - mu) - doubt)
        return average + spread * (deviation - deviation.mean())

    def _peak(self) -> Tensor:
        """The peak day, sampled as its lead on the counts in quarters of the width.

        A rising series fixes its growth rate, which a wider wave matches by peaking later. Scaling
        a Normal's mean and spread alike leaves its prior unchanged.
        """
        if "width" not in self.p or self.pooled or self.priors["peak"].family != "Normal":
            return self._parameter("peak")
        numbers, middle, dims = self._numbers("peak"), self.data["middle_day"], self.dims or None
        unit = self.p["width"] / 4
        lead = pm.Normal(
            "lead", (numbers["mu"] - middle) / unit, numbers["sigma"] / unit, dims=dims
        )
        return pm.Deterministic("peak", middle + unit * lead, dims=dims)

    def _size(self, share_seen: Tensor) -> Tensor:
        """The wave's size, sampled through the part of it that the reports cover.

        Before the peak, size and peak day trade off along a curved ridge, while the part already
        seen is known well. Shifting a LogNormal's mean by log(share) leaves its prior unchanged.
        """
        if self.priors["size"].family != "LogNormal":
            return self._parameter("size")
        numbers, log_share, dims = self._numbers("size"), pt.log(share_seen), self.dims or None
        log_seen = pm.Normal("log_seen", numbers["mu"] + log_share, numbers["sigma"], dims=dims)
        return pm.Deterministic("size", pt.exp(log_seen - log_share), dims=dims)

    def _by_report(self) -> dict[str, Tensor]:
        index = self.data["region_index"]
        return {name: value if self.scalar else value[index] for name, value in self.p.items()}

    def _by_day(self) -> dict[str, Tensor]:
        return {name: value[..., None] for name, value in self.p.items()}

    def _totals(self) -> Tensor:
        unit = {**self.p, "size": 1.0, "offset": 0.0}
        seen = self.curve.value(self.data["last_report"], unit, self.xp) + SHARE_FLOOR
        self.p["size"] = self._size(seen)
        # As in `Curve.reported_totals`: what no report includes comes off the curve.
        by_day = self._by_day()
        share = self.curve.daily_share(self.data["day_number"], by_day, self.xp)
        missed = by_day["size"] * pt.cumsum(share * self.data["unreported"], axis=-1)
        missed += (self.data["from_zero"] * self.curve.value(-1.0, self.p, self.xp))[..., None]
        day = self.data["report_day"].astype("int64")
        missed = missed[day] if self.scalar else missed[self.data["region_index"], day]
        return self.curve.value(self.data["report_day"], self._by_report(), self.xp) - missed

    def _new_counts(self) -> Tensor:
        by_day = self._by_day()
        share = self.curve.daily_share(self.data["day_number"], by_day, self.xp) + SHARE_FLOOR
        share = share * self.data["covered"]
        if self.curve.drift:
            steps = pm.Normal("drift_steps", dims=(*self.dims, "step"))
            walk = (steps[..., None] * self.data["drift_basis"]).sum(axis=-2)
            share = share * pt.exp(by_day["drift_sd"] * walk)
        if self.curve.weekday:
            dims = (*self.dims, "contrast")
            contrasts = pm.Normal("weekday_contrasts", 0, by_day["weekday_sd"], dims=dims)
            factors = weekday_factors(contrasts, self.xp)
            pm.Deterministic("weekday_factor", factors, dims=(*self.dims, "weekday"))
            share = share * factors[..., self.data["day_of_week"]]
        daily = self._size(share.sum(axis=-1))[..., None] * share
        return pt.zeros_like(self.data["periods"])[self.data["window"].ravel()].inc(daily.ravel())
