"""The joint distribution, paths, coordinates and predictor of a formula for each day's events."""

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
from bayesepi.inference.mode import find_mode
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Labelled, Parameters, Values, unbounded_at
from bayesepi.probability.priors import Prior, Setting, median_of

# From day numbers, parameters with a last axis for the days, and an algebra, to each day's events.
Formula: TypeAlias = Callable[[Tensor, Mapping[str, Tensor], Algebra], Tensor]
# Chains start up to so far apart, and near guesses that are within so many of their priors' sds.
_JITTER, _FURTHEST_START = 0.5, 2.6
# A spread is sampled on a linear scale down to this fraction of its prior's median.
_KNEES_IN_A_SPREAD = 15


class ProcessJoint(Joint[JointModel]):
    """Regions of one signal. `spreads` has the prior of how far each pooled parameter varies."""

    def __init__(
        self,
        model: JointModel,
        formula: Formula,
        rows: Sequence[Row],
        settings: Sequence[Mapping[str, Setting]],
        spreads: Mapping[str, Prior],
    ) -> None:
        super().__init__(model, rows, rows[0].series.last_day + 1 - rows[0].first_day)
        self.formula, self.settings, self.spreads = formula, settings, spreads
        self.day = rows[0].first_day + np.arange(self.days, dtype=float)

    def declare(self, parameters: Parameters) -> None:
        for name in self.settings[0]:
            if name in self.spreads:
                parameters.add_pooled(name, self.priors[self.regions[0]][name], self.spreads[name])
            else:
                parameters.add(name, [settings[name] for settings in self.settings], ("region",))

    def by_day(self, p: Values) -> dict[str, Tensor]:
        """The parameters as the formula takes them."""
        return {name: p[name][..., None] for name in self.settings[0] if name in p}

    def events(self, p: Values, xp: Algebra) -> Tensor:
        # The sum gives even a constant an entry for each day.
        return self.formula(self.day, self.by_day(p), xp) + 0 * self.day

    def mode(self) -> tuple[Array, bool]:
        """The unbounded unknowns at the posterior's mode, and whether the search settled."""
        centre, slope = self.parameters.linearised()
        scores, settled = find_mode(
            lambda points: self.log_density(self.parameters.split(centre + slope * points), NUMPY),
            centre.size,
        )
        return centre + slope * scores, settled


Formulaic = TypeVar("Formulaic", bound=ProcessJoint)


class ProcessPaths(Paths[Formulaic]):
    """A formula has no latent state. A wave has its peak and key dates."""

    def events(self, p: Values, days: int, xp: Algebra) -> Tensor:
        """The formula's events over (region, day), for so many days of the process."""
        day = self.joint.day[0] + np.arange(days)
        zero = np.zeros((len(self.joint.regions), days))
        return self.joint.formula(day, self.joint.by_day(p), xp) + zero

    def whole_wave(self, p: Values, xp: Algebra) -> Tensor:
        """The expected reports over (day, region), from day 0 to as far as key dates are sought."""
        joint, first_day = self.joint, self.joint.rows[0].first_day
        days = joint.days - 1 + milestones.LOOK_AHEAD_DAYS
        events = self.events(p, days, xp)
        if joint.delay:
            events = xp.convolve(events, delays.chances(joint.delay))
        return events.T[np.arange(-first_day, days)]

    def quantities(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """What follows from the parameters, by region."""
        model: Any = self.joint.model
        if not model.describes_wave:
            return {}
        return milestones.read_off(self.whole_wave(p, xp), model.end_threshold, xp=xp)

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        quantities: Labelled = {k: (("region",), v) for k, v in self.quantities(p, xp).items()}
        return Trajectory(self.events(p, self.days, xp), {}, quantities)


class PooledCoordinates(Reparameterisation):
    """Non-centred where regions are pooled. Chains start near each region's `guesses`."""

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
                start[blocks[f"{name}_spread"].places] = 3
            if block.conditional:
                start[block.places], slope[block.places] = 0, 1
        super().__init__(joint, start, _JITTER * np.minimum(slope, 1))

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Counts fix the regions' average, but a few regions fix the centre only to within the
        spread, which makes a funnel. So the coordinates are that average and a standard deviate
        for each region. The deviates' own mean, which the regions do not need, places the centre.
        """
        u, log_jacobian, count = self.parameters.split(position), 0.0, len(self.joint.regions)
        for name in self.joint.spreads:
            mu, sigma = self.parameters.blocks[name].priors[0].values
            average = u[f"{name}_centre"]
            log_knees, of_spread = log_softplus(u[f"{name}_spread"], xp)
            knee = median_of(self.joint.spreads[name]) / _KNEES_IN_A_SPREAD
            u[f"{name}_spread"] = log_spread = log_knees + np.log(knee)
            mean = u[name].mean(axis=-1)
            # The weight of the average in the centre's conditional mean.
            weight = 1 / (1 + ((spread := xp.exp(log_spread)) / sigma) ** 2 / count)
            u[f"{name}_centre"] = mu + weight * (average - mu) - xp.sqrt(weight) * spread * mean
            u[name] = average[..., None] + spread[..., None] * (u[name] - mean[..., None])
            log_jacobian = log_jacobian + of_spread + count * log_spread + 0.5 * xp.log(weight)
        return Point(u, log_jacobian)


class ProcessPredictor(JointPredictor[ProcessJoint]):
    """A process that is one wave has key quantities."""

    model: Any

    def run(self, region: str, values: Draws, days: int, factor: Array | float = 1.0) -> Array:
        """The trajectory of some draws. `factor` multiplies the events, over (draw, day)."""
        joint = self.home[region]
        day = np.arange(first := joint.rows[0].first_day, days, dtype=float)
        count = len(next(iter(values.values())))
        events = joint.formula(day, joint.by_day(values), NUMPY) * factor + np.zeros(
            (count, day.size)
        )
        return from_day_zero(delays.delayed(events, joint.delay).T, first)

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        return self.run(region, self.values(region), days)

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        if not self.model.describes_wave:
            return {}
        series = self.series(region, self.signal)
        daily = self.trajectory(
            region, self.signal, series.last_day + milestones.LOOK_AHEAD_DAYS, None
        )
        size = self.final_size(region, **self.unreported(region, daily, future), future=future)
        return {"final_size": size, **milestones.read_off(daily, self.model.end_threshold)}
