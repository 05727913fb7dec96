"""The coordinates in which NUTS samples a curve.

A curve's `size` is its total, `peak` its highest day, and `width` its size over its height. Its
drift is a random walk in the log of the ratio of counts to curve. A change of coordinates makes
sampling easier, and with its Jacobian leaves the posterior as it is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from bayesepi.arrays import Array, Tensor
from bayesepi.core.process_joint import PooledCoordinates
from bayesepi.core.reparameterisation import Point, log_softplus
from bayesepi.counts.series import Series
from bayesepi.inference.nuts import Tuning
from bayesepi.models.curve.joint import CurveJoint, by_region
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.parameters import Values

# These posteriors are round enough for longer steps. One region's is soon learnt, but that of many
# has too many dimensions for a warm-up to learn its correlations.
_OF_ONE_REGION = Tuning(0.9, warm_up=1 / 3)
_OF_MANY = Tuning(0.9, low_rank=False)
_MANY_REGIONS = 20
# The sd of the Gaussian kernel that smooths the counts for the drift's regression.
_SMOOTHING_DAYS = 3
# The negative binomial dispersion that the regression's weights assume, which is the prior median.
_USUAL_DISPERSION = 10.0
# Keeps smoothed counts and the regression's eigenvalues above zero.
_SMALL = 1e-3


def rough_wave(series: Series) -> dict[str, float]:
    """Size, peak and width from the moments of the counts: a place to start, not an estimate."""
    middle = (series.start + series.end) / 2
    weights = series.completed + 1e-9
    peak = float(np.average(middle, weights=weights))
    sd = float(np.sqrt(np.average((middle - peak) ** 2, weights=weights)))
    # A Gaussian wave's width is √(2π), or about 2.5, times its sd.
    return {"size": max(float(series.completed.sum()), 1), "peak": peak, "width": 2.5 * sd + 2}


class CurveCoordinates(PooledCoordinates):
    """Coordinates that straighten the ridge along which size, peak and width trade off early on.

    - The size is sampled as the part of it that the reports cover, which is known well.
    - The peak is sampled as its lead on the counts, in quarters of the width: a rising series fixes
      its growth rate, which a wider wave matches by peaking later.
    - Counts rule out a narrow wave steeply, and a wide one gently. So the width is sampled as a
      rate, which is a softplus: linear for narrow waves, and logarithmic for wide ones.
    - A skewed curve's lead sits in a double exponential, whose rate is sampled in the same way.

    Each change is made only where the priors have the families that it assumes.

    Attributes
    ----------
    by_lead, by_rate, by_seen
        Whether the peak is sampled as a lead, the width as a rate, and the size as its seen part.
    covered
        Whether a report covers each day. Shape (region, day).
    middle
        The mean day of each region's counts, from which the lead is measured.
    """

    joint: CurveJoint

    def __init__(self, joint: CurveJoint) -> None:
        waves = [rough_wave(row.series) for row in joint.rows]
        blocks = joint.parameters.blocks
        super().__init__(joint, waves)
        families = {name: block.family for name, block in blocks.items() if not block.conditional}
        self.by_lead = families.get("peak") == "Normal" and "width" in joint.model.free
        self.by_rate = self.by_lead and families.get("width") == "LogNormal" and not joint.spreads
        self.by_seen = families.get("size") == "LogNormal"
        self.skew = joint.model.skew if self.by_rate else 0
        self.drift = DriftWhitening(joint) if joint.model.drift else None
        reports = [row.report_of_day(joint.days, totals=False) for row in joint.rows]
        self.covered = np.array(reports) >= 0
        size, self.middle, width = np.transpose([list(wave.values()) for wave in waves])
        # The width at a rate of 1, near which the softplus bends.
        self.knee = 2 * width
        # Move the chains' start into these coordinates.
        p = self.parameters.values(super().point(self.start, NUMPY).unbounded, NUMPY)
        if self.by_lead:
            self.start[blocks["peak"].places] = (p["peak"] - self.middle) / self._days_per_lead(
                p["width"]
            )
        if self.by_rate:
            rate = self.knee / p["width"]
            for name in ["width", "peak"] if self.skew else ["width"]:
                # The inverse of softplus.
                self.start[blocks[name].places] = rate + np.log(-np.expm1(-rate))
        if len(waves) >= _MANY_REGIONS:
            self.tuning = _OF_MANY
        elif self.by_rate:
            self.tuning = _OF_ONE_REGION
        if self.by_seen:
            self.start[blocks["size"].places] = np.log(size)

    def _days_per_lead(self, width: Tensor) -> Tensor:
        """The days in a lead of 1: a quarter of the width, but never more than the prior allows.

        It is 1 / √((4 / width)² + 1 / sd²), where sd is that of the peak's prior.
        """
        sd = np.array([prior.values[1] for prior in self.parameters.blocks["peak"].priors])
        return 1 / ((4 / width) ** 2 + 1 / sd**2) ** 0.5

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the sampler's position x to the unbounded parameters, with the log Jacobian.

            width = knee / softplus(x_width)
            lead = x_peak, or for a skewed curve ±(4 / e) log(softplus(x_peak) / softplus(x_width))
            peak = middle + days per lead × lead
            size = exp(x_size) / (the share of the wave that the reports cover)

        The last line needs the curve's events, so they are returned too.
        """
        unbounded, log_jacobian, _ = super().point(position, xp)
        if self.by_rate:
            log_rate, rate_log_jacobian = log_softplus(unbounded["width"], xp)
            unbounded["width"] = np.log(self.knee) - log_rate
            log_jacobian = log_jacobian + rate_log_jacobian.sum(axis=-1)
        if self.skew:
            log_pace, pace_log_jacobian = log_softplus(unbounded["peak"], xp)
            unbounded["peak"] = self.skew * 4 / math.e * (log_pace - log_rate)
            log_jacobian = log_jacobian + pace_log_jacobian.sum(axis=-1)
        p = self.parameters.values(unbounded, xp)
        if self.by_lead:
            unit = self._days_per_lead(p["width"])
            unbounded["peak"] = p["peak"] = self.middle + unit * unbounded["peak"]
            log_jacobian = log_jacobian + xp.log(unit).sum(axis=-1)
        shares = self.joint.bare(p | {"size": np.ones(1)}, xp)
        delay = self.joint.reporting.delay
        if self.drift:
            unbounded["drift_steps"], steps_log_jacobian = self.drift.steps(
                unbounded["drift_steps"], shares, p, xp
            )
            shares = shares * self.joint.drift(p | {"drift_steps": unbounded["drift_steps"]}, xp)
            log_jacobian = log_jacobian + steps_log_jacobian
        if not self.by_seen:
            return Point(unbounded, log_jacobian)
        covered_share = ((shares if delay is None else shares @ delay) * self.covered).sum(axis=-1)
        unbounded["size"] = unbounded["size"] - xp.log(covered_share)
        return Point(unbounded, log_jacobian, xp.exp(unbounded["size"])[..., None] * shares)


class DriftRegression(NamedTuple):
    """The fixed parts of the regression of one region's log counts on the drift's steps.

    The estimate along the principal axes is (response − log curve) @ weighted_basis @ solver.

    Attributes
    ----------
    response
        The working response, which is the log count linearised about a smooth. Shape (report,).
    weighted_basis
        The map from residuals to their weighted sums at each knot. Shape (report, knot).
    solver
        The map from those sums to the estimate along the axes. Shape (knot, axis).
    axes
        The rotation from the axes to the steps. Shape (axis, step).
    poisson_variance, overdispersion_variance
        The estimate's variance is the first plus the second over the dispersion. Shape (axis,).
    """

    response: Array
    weighted_basis: Array
    solver: Array
    axes: Array
    poisson_variance: Array
    overdispersion_variance: Array


def _drift_regression(series: Series, basis: Array, to_knots: Array) -> DriftRegression:
    """Set up weighted least squares of one region's log counts on the drift's steps and a constant.

    `basis` is each knot's weight in each report, with shape (report, knot). `to_knots` maps the
    steps to the knots, with shape (step, knot).
    """
    count = series.completed
    periods = series.periods
    bandwidth = max(_SMOOTHING_DAYS / series.period, 0.5)
    # The likelihood is linearised about a smooth of the counts.
    smooth = ndimage.gaussian_filter1d(count / periods, bandwidth) * periods + _SMALL
    # A log count has a variance of about 1 / mean + 1 / dispersion.
    weights = 1 / (1 / (smooth * series.lateness[0]) + 1 / (_USUAL_DISPERSION * periods))
    # Centring the steps' columns takes the constant out of the regression.
    centred = to_knots.T - np.average(basis @ to_knots.T, axis=0, weights=weights)
    weighted_basis = weights[:, None] * basis
    information, axes = np.linalg.eigh(centred.T @ basis.T @ weighted_basis @ centred)
    solver = centred @ axes / (information + _SMALL)
    squared_influence = (weighted_basis @ solver) ** 2
    return DriftRegression(
        response=np.log(smooth) + count / smooth - 1,
        weighted_basis=weighted_basis,
        solver=solver,
        axes=axes.T,
        poisson_variance=1 / smooth @ squared_influence + _SMALL / (information + _SMALL) ** 2,
        overdispersion_variance=1 / periods @ squared_influence,
    )


class DriftWhitening:
    """The drift's steps as standard Normal deviates of their approximate conditional posterior.

    The drift makes up whatever the curve misses, so its steps must follow every move of the curve.
    Given the curve, they are nearly the coefficients of a ridge regression of the log of the counts
    over the curve. The deviates lie along that regression's principal axes.
    """

    def __init__(self, joint: CurveJoint) -> None:
        self.joint = joint
        reporting = joint.reporting
        to_knots, to_days = joint.drift_basis
        # Each knot's weight in each report, with shape (report, knot).
        basis = reporting.sums(flattened(to_days.swapaxes(0, 1))).T
        basis /= basis.sum(axis=1, keepdims=True)
        regions = [
            _drift_regression(row.series, basis[reporting.row_of_report == at], to_knots[at])
            for at, row in enumerate(joint.rows)
        ]
        self.response = np.concatenate([region.response for region in regions])
        self.weighted_basis = linalg.block_diag(*(region.weighted_basis for region in regions))
        self.solvers = np.array([region.solver for region in regions])
        self.axes = np.array([region.axes for region in regions])
        self.poisson_variance = np.array([region.poisson_variance for region in regions])
        self.overdispersion_variance = np.array(
            [region.overdispersion_variance for region in regions]
        )

    def steps(
        self, deviates: Tensor, bare: Tensor, p: Values, xp: Algebra
    ) -> tuple[Tensor, Tensor]:
        """Return the drift's steps, with shape (…, region, step), and the log Jacobian.

        `bare` is the curve's events without drift, at any size. Along each axis the regression
        gives an estimate b of `drift_sd` × step, with variance v. With a standard Normal prior, and
        s for `drift_sd`, the step is then

            s b / (v + s²) + √(v / (v + s²)) × deviate
        """
        reporting = self.joint.reporting
        sd = p["drift_sd"][..., None]
        residuals = self.response - xp.log(reporting.sums(reporting.daily(bare), xp))
        at_knots = (residuals @ self.weighted_basis).reshape(
            (*residuals.shape[:-1], len(self.axes), -1)
        )
        estimate = by_region(at_knots, self.solvers, xp)
        variance = self.poisson_variance
        if "dispersion" in p:
            variance = variance + self.overdispersion_variance / p["dispersion"][..., None]
        marginal_variance = variance + sd**2
        posterior_sd = xp.sqrt(variance / marginal_variance)
        along_axes = sd * estimate / marginal_variance + posterior_sd * deviates
        return by_region(along_axes, self.axes, xp), flattened(xp.log(posterior_sd)).sum(axis=-1)
