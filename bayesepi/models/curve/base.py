"""What the curves share: settings, default priors and the step from formula to daily counts."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.algebra import NUMPY, Algebra
from bayesepi.models.base import Model, checked_dates
from bayesepi.models.frozen import Frozen
from bayesepi.models.noise import WEEKDAY_SD, Noise, noise_named
from bayesepi.models.priors import Prior

SIGNED = ("peak", "offset")
POOLED = ("peak", "width", "shape", "dispersion", "drift_sd")


def _from_range(name: str, given: Any) -> Any:
    if isinstance(given, tuple | list) and len(given) == 2:
        return Prior.between(given[0], given[1], "Normal" if name in SIGNED else "LogNormal")
    return given


@dataclass(frozen=True, kw_only=True)
class Curve(Model):
    """A single wave.

    Every curve has its published parameters, and a common set in which priors are stated: `size`
    (all the counts under the curve), `peak` (the day of fastest growth, from day 0) and `width`
    (size over peak height, in days).

    Parameters
    ----------
    priors
        Priors or (low, high) ranges by name, in place of those that follow from the data's scale.
    noise
        "negative-binomial" or "poisson" on new counts, or "gaussian" on the scale that the
        curve's least-squares estimate uses.
    weekday
        Give each day of the week its own share of reports.
    pooled
        Let regions inform each other's timing, width, shape and noise.
    drift
        Let the counts wander slowly away from the curve, in the past and in the forecast.
    end_threshold
        The wave has ended when it expects fewer new counts a day than this.
    """

    label: ClassVar[str]
    equation: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]]
    # What the formula gives, and least squares is fitted to: "cumulative" or "new".
    scale: ClassVar[str] = "cumulative"
    # The formula's t on day 0.
    first_t: ClassVar[int] = 1
    # The common parameters that this curve leaves free.
    free: ClassVar[tuple[str, ...]] = ("size", "peak", "width")

    priors: Mapping[str, Prior] = field(default_factory=dict)
    noise: str = "negative-binomial"
    weekday: bool = False
    pooled: bool = False
    drift: bool = False
    end_threshold: float = 1.0

    def __post_init__(self) -> None:
        priors = {name: _from_range(name, given) for name, given in self.priors.items()}
        object.__setattr__(self, "priors", Frozen(priors))
        if not self.errors.whole_counts and (self.weekday or self.drift):
            raise InputError(
                "Gaussian noise is the twin of least squares, and takes no weekday effect or "
                "drift. Use it with a single curve, such as --model boltzmann."
            )
        if not self.end_threshold > 0:
            raise InputError(f"end_threshold is {self.end_threshold}, but must be above zero.")
        for name, prior in self.priors.items():
            self._check_prior(name, prior)

    def _check_prior(self, name: str, prior: Prior) -> None:
        defaults = self._default_priors(1, 1, 0, 1)
        if name not in defaults:
            raise unknown_name(f"prior for this {self.title}", name, defaults)
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior for {name} must be a range or a bayesepi.Prior, not {prior!r}."
            )
        if defaults[name].family == "LogNormal" and prior.distribution.support()[0] < 0:
            raise InputError(f"{name} is positive, but {prior} allows values below zero.")
        if self.pooled and name in POOLED and prior.family not in ("Normal", "LogNormal"):
            raise InputError(f"To be pooled, {name} needs a Normal or LogNormal prior.")

    @staticmethod
    @abstractmethod
    def formula(t: Tensor, p: Mapping[str, Tensor], xp: Algebra) -> Tensor:
        """The curve as published."""

    @staticmethod
    @abstractmethod
    def published(common: Mapping[str, Tensor], xp: Algebra) -> dict[str, Tensor]:
        """The published parameters, from the common ones."""

    @property
    def title(self) -> str:
        return f"{self.label} curve"

    @property
    def regions_apart(self) -> bool:
        return not self.pooled

    @property
    def errors(self) -> Noise:
        """The observation model."""
        return noise_named(self.noise)

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return not self.errors.whole_counts and self.scale == "cumulative"

    def value(self, day: Tensor, common: Mapping[str, Tensor], xp: Algebra = NUMPY) -> Tensor:
        """The formula on day numbers, given the common parameters."""
        return self.formula(day + self.first_t, self.published({"offset": 0.0, **common}, xp), xp)

    def daily_share(self, day: Tensor, common: Mapping[str, Tensor], xp: Algebra = NUMPY) -> Tensor:
        """The share of the wave that falls on each day."""
        unit = {**common, "size": 1.0, "offset": 0.0}
        if self.scale == "new":
            return self.value(day, unit, xp)
        return self.value(day, unit, xp) - self.value(day - 1, unit, xp)

    def starts_from_zero(self, series: Series) -> bool:
        """Whether totals lack the curve's level before day 0, and no offset absorbs that."""
        return series.baseline_day is None and "offset" not in self.free

    def reported_totals(self, series: Series, common: Mapping[str, Tensor]) -> Array:
        """A cumulative curve's running totals of the reports, over (report, draw).

        A total of new counts leaves out the missing days, so the curve's counts on them come off.
        """
        days = series.totals()[0]
        totals = self.value(days[:, None], common)
        if (missing := np.flatnonzero(series.unreported(days[-1]))).size:
            missed = common["size"] * self.daily_share(missing[:, None], common)
            running = np.concatenate([np.zeros_like(missed[:1]), np.cumsum(missed, axis=0)])
            totals = totals - running[np.searchsorted(missing, days)]
        return np.asarray(
            totals - self.value(-1, common) if self.starts_from_zero(series) else totals
        )

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The curve as published, with day 0 on the first date.

        `parameters` maps the published names to numbers, or to DataArrays such as those of an
        estimate. `new` holds each date's own day, whatever the spacing of the dates.
        """
        if missing := [name for name in self.parameter_names if name not in parameters]:
            raise InputError(
                f"The {self.title} needs {listing(self.parameter_names)}; "
                f"{listing(missing)} not given."
            )
        index = checked_dates(dates)
        every_day = pd.date_range(index[0], index[-1], name="date")
        t = xr.DataArray(np.arange(len(every_day)) + self.first_t, coords=[every_day])
        p = {name: parameters[name] for name in self.parameter_names}
        value = self.formula(t, p, NUMPY)
        if self.scale == "new":
            new, cumulative = value, value.cumsum("date", skipna=False)
        else:
            new, cumulative = value - self.formula(t - 1, p, NUMPY), value
        curve = xr.Dataset({"new": new.drop_attrs(), "cumulative": cumulative.drop_attrs()})
        return curve.sel(date=index).transpose(..., "date")

    def priors_for(self, series: Series) -> dict[str, Prior]:
        """Every prior for one region: the user's, or defaults from the scale of its data."""
        typical = series.total if self.observes_totals else float(series.count.max())
        span = series.last_day - series.first_case_day + 1
        # Totals that were reported before the first window may belong to an earlier wave.
        seen = series.total if self.observes_totals else float(series.count.sum())
        return {**self._default_priors(seen, typical, series.last_day, span), **self.priors}

    def _default_priors(
        self, seen: float, typical: float, last_day: int, span: int
    ) -> dict[str, Prior]:
        wave = {
            "size": Prior.around(2 * max(seen, 1), 1.5),
            "peak": Prior("Normal", mu=last_day, sigma=max(span, 30)),
            "width": Prior.around(max(span / 2, 14), 1),
            "shape": Prior.around(1, 1),
            "offset": Prior("Normal", mu=0, sigma=max(seen, 1)),
        }
        priors = {name: wave[name] for name in self.free}
        if not self.observes_totals:
            priors.pop("offset", None)
        if self.weekday:
            priors["weekday_sd"] = WEEKDAY_SD
        if self.drift:
            priors["drift_sd"] = Prior.around(0.25, 0.5)
        return priors | self.errors.default_priors(typical)

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        from bayesepi.models.curve.graph import whole_graph

        return whole_graph(self, counts, signal)

    def to_dict(self) -> dict[str, Any]:
        settings = {setting.name: getattr(self, setting.name) for setting in fields(self)}
        priors = {name: prior.to_dict() for name, prior in self.priors.items()}
        return {"model": self.name, **settings, "priors": priors}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        priors = {name: Prior.from_dict(data) for name, data in settings.get("priors", {}).items()}
        return cls(**{**settings, "priors": priors})
