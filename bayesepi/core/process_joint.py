"""The `Joint`, `Paths`, `Reparameterisation` and predictor of a `Process`.

A `Process` is a model whose events are a formula of the day. Regions may be partially pooled. On
its prior's Normal scale, a pooled parameter θ then follows

    θ[region] ~ Normal(centre, spread),    centre ~ Normal(mu, sigma)
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, milestones
from bayesepi.core.joint import Joint
from bayesepi.core.joint_model import JointModel
from bayesepi.core.joint_predictor import JointPredictor, from_day_zero
from bayesepi.core.paths import Paths, Trajectory
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.core.reparameterisation import Point, Reparameterisation, log_softplus
from bayesepi.core.reporting import Row
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Labelled, Parameters, Values, unbounded_at
from bayesepi.probability.priors import Prior, Setting, median_of

# formula(day, p, xp) gives each day's events. Each parameter has a last axis to broadcast with day.
Formula: TypeAlias = Callable[[Tensor, Mapping[str, Tensor], Algebra], Tensor]
# Chains start up to this far from the starting point, or less where a prior is narrow.
_JITTER = 0.5
# A starting guess is kept within this many sds of its prior's centre.
_FURTHEST_START = 2.6
# A between-region sd is sampled on a linear scale above a "knee", and on a log scale below it. The
# median of its prior is this many times the knee.
_MEDIAN_OVER_KNEE = 15
# The starting coordinate of a between-region sd, which puts it at about three times the knee.
_START_OF_SPREAD = 3


class ProcessJoint(Joint[JointModel]):
    """The joint distribution of a formula, for one signal in one or more regions.

    Attributes
    ----------
    spreads
        For each pooled parameter, the prior of its sd between regions.
    day
        The day numbers at which the formula is evaluated, shape (day,).
    """

    def __init__(
        self,
        model: JointModel,
        formula: Formula,
        rows: Sequence[Row],
        settings: Sequence[Mapping[str, Setting]],
        spreads: Mapping[str, Prior],
    ) -> None:
        super().__init__(model, rows, rows[0].series.last_day + 1 - rows[0].first_day)
        self.formula = formula
        self.settings = settings
        self.spreads = spreads
        self.day = rows[0].first_day + np.arange(self.days, dtype=float)

    def declare(self, parameters: Parameters) -> None:
        """Add each of the formula's and the noise's parameters, with one entry for each region.

        A pooled parameter has a hierarchical prior. Any other has each region's own setting.

        Parameters
        ----------
        parameters
            The collection to which the parameters and their priors are added.
        """
        for name in self.settings[0]:
            if name in self.spreads:
                parameters.add_pooled(name, self.priors[self.regions[0]][name], self.spreads[name])
            else:
                parameters.add(name, [settings[name] for settings in self.settings], ("region",))

    def by_day(self, p: Values) -> dict[str, Tensor]:
        """Return the parameters with a last axis of length 1, to broadcast against the days."""
        return {name: p[name][..., None] for name in self.settings[0] if name in p}

    def events(self, p: Values, xp: Algebra) -> Tensor:
        # Adding zeros gives even a constant formula an entry for each day.
        return self.formula(self.day, self.by_day(p), xp) + 0 * self.day


JointType = TypeVar("JointType", bound=ProcessJoint)


class ProcessPaths(Paths[JointType]):
    """The run of a formula in PyTensor. It has no latent state, but may have key dates."""

    def events(self, p: Values, days: int, xp: Algebra) -> Tensor:
        """Return the formula's events on the process's first `days` days, shape (region, day)."""
        day = self.joint.day[0] + np.arange(days)
        zero = np.zeros((len(self.joint.regions), days))
        return self.joint.formula(day, self.joint.by_day(p), xp) + zero

    def whole_wave(self, p: Values, xp: Algebra) -> Tensor:
        """Return the delayed events, shape (day, region), from day 0 to the look-ahead's end.

        That is `LOOK_AHEAD_DAYS` past the data. There is no weekday effect.
        """
        joint, first_day = self.joint, self.joint.rows[0].first_day
        days = joint.days - 1 + milestones.LOOK_AHEAD_DAYS
        events = self.events(p, days, xp)
        if joint.delay:
            events = xp.convolve(events, delays.pmf(joint.delay))
        return events.T[np.arange(-first_day, days)]

    def quantities(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """Return a wave's peak and key dates by name, each of shape (region,)."""
        model: Any = self.joint.model
        if not model.describes_wave:
            return {}
        return milestones.peak_and_key_dates(self.whole_wave(p, xp), model.end_threshold, xp=xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        quantities: Labelled = {k: (("region",), v) for k, v in self.quantities(p, xp).items()}
        return Trajectory(self.events(p, self.days, xp), {}, quantities)


class PooledCoordinates(Reparameterisation):
    """Non-centred coordinates for pooled parameters. Others keep their unbounded scales.

    Chains start near `guesses`, which has each region's parameter values by name.
    """

    joint: ProcessJoint

    def __init__(self, joint: ProcessJoint, guesses: Sequence[Mapping[str, float]]) -> None:
        start, slope = joint.parameters.linearised()
        blocks = joint.parameters.blocks
        for name, block in blocks.items():
            if name in guesses[0]:
                for place, prior, guess in zip(block.places, block.priors, guesses, strict=True):
                    score = np.clip(prior.score(guess[name]), -_FURTHEST_START, _FURTHEST_START)
                    start[place] = unbounded_at(prior, float(score))[0]
            if name in joint.spreads:
                start[blocks[f"{name}_centre"].places] = start[block.places].mean()
                start[blocks[f"{name}_spread"].places] = _START_OF_SPREAD
            if block.conditional:
                start[block.places], slope[block.places] = 0, 1
        super().__init__(joint, start, _JITTER * np.minimum(slope, 1))

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map the regions' average and standard deviates to the centre and regional values.

        The counts determine the regions' average, but a few regions determine the centre only to
        within the spread, which makes a funnel. So the coordinates are that average a, and a
        deviate z[i] for each of the n regions. The deviates' mean z̄, which the regions do not
        need, places the centre within its conditional distribution given a:

            θ[i]   = a + spread (z[i] − z̄)
            centre = mu + w (a − mu) − √w spread z̄,    w = 1 / (1 + spread² / (n sigma²))
        """
        u = self.parameters.split(position)
        log_jacobian = 0.0
        count = len(self.joint.regions)
        for name in self.joint.spreads:
            mu, sigma = self.parameters.blocks[name].priors[0].values
            average = u[f"{name}_centre"]
            log_over_knee, log_slope = log_softplus(u[f"{name}_spread"], xp)
            knee = median_of(self.joint.spreads[name]) / _MEDIAN_OVER_KNEE
            u[f"{name}_spread"] = log_spread = log_over_knee + np.log(knee)
            mean_deviate = u[name].mean(axis=-1)
            spread = xp.exp(log_spread)
            # The weight of the average in the centre's conditional mean.
            weight = 1 / (1 + (spread / sigma) ** 2 / count)
            u[f"{name}_centre"] = (
                mu + weight * (average - mu) - xp.sqrt(weight) * spread * mean_deviate
            )
            u[name] = average[..., None] + spread[..., None] * (u[name] - mean_deviate[..., None])
            log_jacobian = log_jacobian + log_slope + count * log_spread + 0.5 * xp.log(weight)
        return Point(u, log_jacobian)


class ProcessPredictor(JointPredictor[ProcessJoint]):
    """The predictor of a formula. A process that is one wave also has key quantities."""

    model: Any

    def run(self, region: str, values: Draws, days: int, factor: Array | float = 1.0) -> Array:
        """Return the delayed events of some draws on days 0 to `days` − 1, shape (day, draw).

        `factor`, of shape (draw, day), multiplies the events before the delay.
        """
        joint = self.joint_of_region[region]
        first = joint.rows[0].first_day
        day = np.arange(first, days, dtype=float)
        count = len(next(iter(values.values())))
        zeros = np.zeros((count, day.size))
        events = joint.formula(day, joint.by_day(values), NUMPY) * factor + zeros
        return from_day_zero(delays.delayed(events, joint.delay).T, first)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        return self.run(region, self.values(region), days)

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Return draws of a wave's final size, peak and key dates by name, each of shape (draw,).

        The peak and dates are read from the expected counts, run `LOOK_AHEAD_DAYS` past the data.
        The final size includes observation noise only if there is a `future`. A process that is not
        a wave has no key quantities.
        """
        if not self.model.describes_wave:
            return {}
        series = self.series(region, self.signal)
        daily = self.trajectory(
            region, self.signal, series.last_day + milestones.LOOK_AHEAD_DAYS, None
        )
        size = self.final_size(region, **self.unreported(region, daily, future), future=future)
        return {
            "final_size": size,
            **milestones.peak_and_key_dates(daily, self.model.end_threshold),
        }
