"""The curves' family: how a curve is simulated, estimated, sampled and described."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import delays, statements
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import JointModel, anchored
from bayesepi.core.model import Estimation
from bayesepi.core.quantities import REPORTING_NAMES, PosteriorDraws, with_regional
from bayesepi.core.sections import Section
from bayesepi.core.settings import checked_dates
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing
from bayesepi.models.curve import estimation
from bayesepi.models.curve.formula import CurveFormula
from bayesepi.models.curve.joint import CurveJoint
from bayesepi.models.curve.paths import CurvePaths, as_published
from bayesepi.models.curve.predictor import CurvePredictor
from bayesepi.models.curve.reparameterisation import CurveCoordinates
from bayesepi.probability.algebra import NUMPY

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
class Curve(CurveFormula):
    """A single wave.

    Every curve has its published parameters, and a common set in which priors are stated: `size`
    (all the counts under the curve), `peak` (the day of fastest growth, from day 0) and `width`
    (size over peak height, in days).

    Parameters
    ----------
    priors
        By name: a `Prior`, a (low, high) range, or a number that fixes the parameter. The
        defaults follow from the scale of the counts.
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

    estimators, joint_kind = ("levenberg-marquardt",), CurveJoint
    # Fits of format 1 hold the sampler's coordinates.
    hidden, nuisance = "log_seen|lead|.*_average", "drift_sd|sigma|offset"
    reparameterisation: ClassVar[Any] = CurveCoordinates
    predictor_of = CurvePredictor
    paths_of = CurvePaths
    meanings = MEANINGS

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
        return estimation.monte_carlo(counts, self, repeats, underreporting, seed, progress)

    def completed(self, joint: Any, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        predictor, published = self.predictor_of([joint], PosteriorDraws(posterior)), []
        for series in (row.series for row in joint.rows):
            published.append(as_published(self, series, predictor.values(series.region), NUMPY))
        return super().completed(joint, with_regional(posterior, published), seed)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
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
        scale = "new counts" if self.scale == "new" else "running total"
        drift = "A random walk in the log of the counts lets them wander from the curve."
        return [
            f"It describes one wave, by the {scale} {self.equation}, where the first day is "
            f"{self.first_t}. Its priors are on the wave's {listing(self.free)}.",
            *([drift] if self.drift else []),
            *statements.further_settings(self, Curve),
        ]

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """None: its parameters say no more than the key quantities do."""
        return []
