"""The base class of the curves: their settings and priors, and how they are fitted.

Each curve in `families` gives a formula, and its published parameters in terms of the common ones:
`size`, `peak`, `width`, and for some `shape` or `offset`.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core import delays, statements
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import JointModel, anchored
from bayesepi.core.model import Estimation
from bayesepi.core.process import Process
from bayesepi.core.quantities import REPORTING_NAMES, PosteriorDraws, with_regional
from bayesepi.core.sections import Section
from bayesepi.core.settings import checked_dates
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing
from bayesepi.models.curve import estimation
from bayesepi.models.curve.floor import SHARE_FLOOR
from bayesepi.models.curve.joint import CurveJoint
from bayesepi.models.curve.monte_carlo import monte_carlo
from bayesepi.models.curve.paths import CurvePaths, as_published
from bayesepi.models.curve.predictor import CurvePredictor
from bayesepi.models.curve.reparameterisation import CurveCoordinates
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.priors import Prior, Setting

MEANINGS = {
    "size": "all counts under the curve",
    "peak": "the curve's highest day, counted from day 0",
    "width": "size over peak height, in days",
    "shape": "skew: 1 is symmetric, and near 0 the decline is slow",
    "offset": "the level from which the cumulative curve starts",
    "sigma": REPORTING_NAMES["noise_sd"],
    "drift_sd": "how far the log of the counts wanders from the curve in a week",
}


@dataclass(frozen=True, kw_only=True)
class Curve(Process):
    """A single wave.

    Every curve has its published parameters, and a common set in which priors are stated: `size`
    (all the counts under the curve), `peak` (the day of fastest growth, from day 0) and `width`
    (size over peak height, in days).

    Parameters
    ----------
    priors
        By name: a `Prior`, a (low, high) range, or a number that fixes the parameter. The
        defaults follow from the scale of the counts. Least squares, as in `estimate` and
        `monte_carlo`, uses neither priors nor fixed values.
    noise
        "negative-binomial" or "poisson" on new counts, or "gaussian" on the scale that the
        curve's least-squares estimate uses.
    weekday
        Give each day of the week its own share of reports.
    reporting_delay
        From an event to its report: a gamma's (mean, standard deviation) in days, or the chances
        of 0, 1, 2… days. The curve is then of the events, and the key dates of the reports.
    pooled
        Let regions inform each other's timing, width, shape and noise.
    engine
        "nuts", on the package's own fast gradients; or "pymc", for `pymc.sample` on `build`.
    drift
        Let the counts wander slowly away from the curve, in the past and in the forecast.
    end_threshold
        The wave has ended when it expects fewer new counts a day than this.

    Examples
    --------
    >>> model = be.models.Gompertz(priors={"width": (10, 30)}, weekday=True)
    >>> model.title
    'Gompertz curve'
    """

    # The curve's name, its formula as text, and its parameters' names, all as published.
    label: ClassVar[str]
    equation: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]]
    # What the formula gives, and least squares is fitted to: "cumulative" or "new".
    scale: ClassVar[str] = "cumulative"
    # The formula's t on day 0.
    first_t: ClassVar[int] = 1
    # 1 if the start of the wave is a double exponential, and -1 if its end is.
    skew: ClassVar[int] = 0
    # The common parameters that this curve leaves free.
    free: ClassVar[tuple[str, ...]] = ("size", "peak", "width")

    poolable = ("peak", "width", "shape", "drift_sd")
    positive = ("size", "width", "shape")
    floor = 0.0
    noise_sd_name = "sigma"
    describes_wave = True
    estimators = ("levenberg-marquardt",)
    joint_kind = CurveJoint
    # Fits of format 1 hold the sampler's coordinates.
    hidden = "log_seen|lead|.*_average"
    nuisance = "drift_sd|sigma|offset"
    reparameterisation: ClassVar[Any] = CurveCoordinates
    predictor_of = CurvePredictor
    paths_of = CurvePaths
    meanings = MEANINGS

    drift: bool = False

    def __post_init__(self) -> None:
        if self.noise == "gaussian" and (self.weekday or self.drift or self.reporting_delay):
            raise InputError(
                "Gaussian noise is the twin of least squares, and takes no weekday effect, delay "
                "or drift. Use it with a single curve, such as --model boltzmann."
            )
        super().__post_init__()

    @property
    def starts_at_first_case(self) -> bool:
        return self.drift

    @staticmethod
    @abstractmethod
    def formula(t: Tensor, p: Mapping[str, Tensor], xp: Algebra) -> Tensor:
        """The curve as published, at times `t` and the published parameters `p`."""

    @staticmethod
    @abstractmethod
    def published(common: Mapping[str, Tensor], xp: Algebra) -> dict[str, Tensor]:
        """The published parameters, from the common ones."""

    @property
    def title(self) -> str:
        return f"{self.label} curve"

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return not self.noise_model.whole_counts and self.scale == "cumulative"

    def value(self, day: Tensor, common: Mapping[str, Tensor], xp: Algebra = NUMPY) -> Tensor:
        """The formula on day numbers, given the common parameters."""
        return self.formula(day + self.first_t, self.published({"offset": 0.0, **common}, xp), xp)

    def daily_share(self, day: Tensor, common: Mapping[str, Tensor], xp: Algebra = NUMPY) -> Tensor:
        """The share of the wave's size that falls on each day, given the common parameters.

        It is N(t) for a curve of new counts, and C(t) − C(t − 1) for a cumulative one, at size 1.
        """
        unit = {**common, "size": 1.0, "offset": 0.0}
        if self.scale == "new":
            return self.value(day, unit, xp)
        if np.ndim(day) == 1 and len(day) > 2 and (np.diff(day) == 1).all():
            # On successive days, each total serves twice.
            totals = self.value(np.r_[day[0] - 1, day], unit, xp)
            return totals[..., 1:] - totals[..., :-1]
        return self.value(day, unit, xp) - self.value(day - 1, unit, xp)

    def starts_from_zero(self, series: Series) -> bool:
        """Whether the curve's level before day 0 must be subtracted to compare it with totals.

        That is so if the totals are sums of new counts, and the curve has no offset to absorb it.
        """
        return series.baseline_day is None and "offset" not in self.free

    def events(self, day: Tensor, p: Mapping[str, Tensor], xp: Algebra) -> Tensor:
        """Each day's expected events, size × (daily share + floor), before any drift or delay."""
        return p["size"] * (self.daily_share(day, p, xp) + SHARE_FLOOR)

    def default_priors(self, series: Series) -> dict[str, Setting]:
        """The priors of the common parameters and of any drift, scaled to one region's counts."""
        span = series.last_day - series.first_case_day + 1
        # Totals that were reported before the first window may belong to an earlier wave.
        total_so_far = max(
            series.total if self.observes_totals else float(series.completed.sum()), 1
        )
        wave = {
            "size": Prior.around(2 * total_so_far, 1.5),
            "peak": Prior("Normal", mu=series.last_day, sigma=max(span, 30)),
            "width": Prior.around(max(span / 2, 14), 1),
            "shape": Prior.around(1, 1),
            "offset": Prior("Normal", mu=0, sigma=total_so_far),
        }
        # New counts say nothing of an offset.
        names = [name for name in self.free if name != "offset" or self.observes_totals]
        priors: dict[str, Setting] = {name: wave[name] for name in names}
        return priors | {"drift_sd": Prior.around(0.25, 0.5)} if self.drift else priors

    def spread_prior(self, prior: Prior) -> Prior:
        """The prior of the sd between pooled regions, for a parameter whose centre has `prior`."""
        # A Normal prior is the peak's, in days. The others are on the log scale.
        return Prior("HalfNormal", sigma=14 if prior.family == "Normal" else 0.5)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The curve as published, with day 0 on the first date.

        Parameters
        ----------
        parameters
            Numbers by their published names, or DataArrays such as those of an estimate.
        dates
            `new` holds each one's own day, whatever their spacing.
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

        def formula(day: Any) -> Any:
            delay = self.reporting_delay
            return delays.delayed_formula(lambda at: self.formula(at, p, NUMPY), day, delay)

        value = formula(t)
        if self.scale == "new":
            new, cumulative = value, value.cumsum("date", skipna=False)
        else:
            new, cumulative = value - formula(t - 1), value
        curve = xr.Dataset({"new": new.drop_attrs(), "cumulative": cumulative.drop_attrs()})
        return curve.sel(date=index).transpose(..., "date")

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(counts, self)

    def monte_carlo_refits(
        self, counts: xr.Dataset, repeats: int, underreporting: float, seed: int, progress: bool
    ) -> xr.Dataset:
        return monte_carlo(counts, self, repeats, underreporting, seed, progress)

    def completed(self, joint: CurveJoint, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        """The posterior with the published parameters and the key quantities added."""
        predictor = self.predictor_of([joint], PosteriorDraws(posterior))
        published = []
        for series in (row.series for row in joint.rows):
            published.append(as_published(self, series, predictor.values(series.region), NUMPY))
        return super().completed(joint, with_regional(posterior, published), seed)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        """Simulate the point estimate's `new` and `cumulative` counts by date, up to `until`.

        A curve of new counts has its total shifted to agree with the first reported running total.
        """
        run = JointModel.estimated_counts(self, fit, series, signal, until)
        # A curve of new counts has no total from before day 0.
        if self.scale == "new" and series.baseline_day is not None:
            return anchored(run, series)
        return run

    @property
    def equation_text(self) -> str:
        return self.equation

    @property
    def additions(self) -> list[str]:
        return super().additions + (["a random walk about the curve"] if self.drift else [])

    def process_specification(self) -> list[str]:
        """Describe the curve's equation, what has priors and any drift, for a paper's methods."""
        scale = "new counts" if self.scale == "new" else "running total"
        drift = "A random walk in the log of the counts lets them wander from the curve."
        sampled = [name for name in self.free if name != "offset" or self.observes_totals]
        return [
            f"It describes one wave, by the {scale} {self.equation}, where the first day is "
            f"{self.first_t}. Its priors are on the wave's {listing(sampled)}.",
            *([drift] if self.drift else []),
            *statements.further_settings(self, Curve),
        ]

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """No further sections, since the parameters say no more than the key quantities do."""
        return []
