"""Forecasts from SINDy's draws, with solutions that blow up or fall kept within bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import milestones
from bayesepi.core.joint_predictor import JointPredictor, from_day_zero
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import Draws
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.totals import Totals

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

# A total falls if it loses more than this in a day.
FALL = 0.5


class BoundedSolution(NamedTuple):
    """The solution of each draw's equations.

    `daily` holds the rises, shape (signal, day, draw). `blows_up` and `falls` hold the first day on
    which each draw does so, or NaN if it never does.
    """

    daily: Array
    blows_up: Array
    falls: Array


def trajectory_of(totals: Totals, draws: Draws, days: int) -> BoundedSolution:
    """Solve each draw's equations for `days` days from their start, and bound the result.

    A draw blows up when a total passes the population. From then on its counts stay at the last
    day's level, which keeps it among the highest. Once a total has fallen after the last report, it
    has no more counts.
    """
    initial = draws["initial_total"]
    daily = totals.library.daily(draws["coefficient"], initial, days).transpose(1, 2, 0)
    ceiling = max(totals.ceiling, 2 * totals.totals.max())
    with np.errstate(all="ignore"):
        within = np.abs(initial.T[:, None] + daily.cumsum(axis=1)) <= ceiling
    blown = np.logical_or.accumulate(~within.all(axis=0), axis=0)
    last_bounded_day = np.maximum((~blown).sum(axis=0) - 1, 0)
    held = np.take_along_axis(daily, last_bounded_day[None, None], axis=1)
    daily = np.where(blown, np.where(blown[0], 0.0, held), daily)
    ahead = np.arange(days)[:, None] >= totals.days
    fallen = np.logical_or.accumulate((daily < -FALL) & ahead, axis=1)
    first_days = milestones.first(blown), milestones.first(np.asarray(fallen.any(axis=0)))
    return BoundedSolution(np.where(fallen, 0.0, daily), *first_days)


class SINDyPredictor(JointPredictor[SINDyJoint]):
    """Predicts each region's reports by solving its equations for each draw."""

    model: SINDy

    def trajectory(self, region: str, signal: str, days: int, future: Future | None) -> Array:
        joint, first = self.joint_of_region[region], self.rows[region, signal].first_day
        run = trajectory_of(joint.totals, self.values(region), days - first)
        return from_day_zero(joint.counts_of(run.daily[joint.totals.signals.index(signal)]), first)

    def level(self, region: str, signal: str) -> Array:
        column = self.joint_of_region[region].totals.signals.index(signal)
        return self.values(region)["initial_total"][:, column]

    def with_noise(self, region: str, signal: str, means: Array, rng: np.random.Generator) -> Array:
        """Draw the reports of successive periods from their means. Both have shape (period, draw).

        If running totals were fitted, the first period's mean gains the last fitted total minus the
        last reported one. This changes `means` in place.
        """
        if self.observes_totals:
            # The forecast goes on from the equation's total, not from the reported one.
            last = self.observations(region, signal).observed[-1]
            means[0] += self.expected_reports(region, signal)[-1] - last
        return super().with_noise(region, signal, means, rng)

    def key_quantities(self, region: str, future: Future | None) -> dict[str, Array]:
        """Return each draw's final size, plateau, peak and key dates.

        They are NaN in a draw whose wave never ends. The days on which a draw blows up or falls are
        given in any case.
        """
        totals, draws = self.joint_of_region[region].totals, self.values(region)
        signal, threshold = totals.signals[0], self.model.end_threshold
        run = trajectory_of(totals, draws, totals.days + milestones.LOOK_AHEAD_DAYS)
        daily, observed_days = np.maximum(run.daily[0], 0), int(totals.times(signal)[1][-1])
        # The wave is over once it is low and not rising. What comes after that is another.
        low = (daily < threshold) & (np.diff(daily, axis=0, append=np.inf) <= 0)
        over = np.logical_or.accumulate(
            low & (np.arange(len(daily))[:, None] >= observed_days), axis=0
        )
        daily = np.where(over, np.minimum.accumulate(np.where(over, daily, np.inf), axis=0), daily)
        plateau = draws["initial_total"][:, 0] + daily.sum(axis=0)
        first_day = totals.offsets[signal] + 1
        if future is None:
            final_size = (
                plateau
                if self.observes_totals
                else totals.totals[observed_days, 0] + daily[observed_days:].sum(0)
            )
        else:
            ahead = np.where(np.arange(len(daily))[:, None] >= observed_days, daily, 0)
            later = self.unreported(region, from_day_zero(ahead, first_day), future)
            final_size = self.final_size(region, **later, future=future)
        key = {"final_size": final_size, "plateau": plateau} | milestones.peak_and_key_dates(
            daily, threshold
        )
        key = {name: np.where(over[-1], values, np.nan) for name, values in key.items()}
        key |= {"blow_up_date": run.blows_up, "fall_date": run.falls}
        return key | {name: key[name] + first_day for name in key if name.endswith("_date")}
