"""Years of counts in whole steps, and the knots between which their log mean is interpolated."""

import math
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.core.unprecedented import unprecedented
from bayesepi.counts.limits import HORIZON_DAYS
from bayesepi.models.autoregression.panel import YEAR, Panel

KNOT_DAYS = 28
# An outbreak that has lasted into this last share of a year is forecast from.
_RECENT_YEARS = 0.25
# Catmull–Rom's cubic: the weights of four knots, by powers of the distance past the second.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
# The ridge on the yearly wave, in years of counts. It tames the wave of a short series.
_WAVE_RIDGE = 0.1
# A wave is scaled to an amplitude of 1, or to less if its own is not well above this.
_WEAK_AMPLITUDE = 0.5


def interpolation(positions: Array, knots: int) -> sparse.csr_array:
    """The cubic's matrix over (position, knot). A position of 1 is the second knot."""
    second = np.floor(positions).astype(int)
    weights = ((positions - second)[:, None] ** np.arange(4)) @ _CUBIC
    columns = (second[:, None] + np.arange(-1, 3)).clip(0, knots - 1)
    rows = np.arange(positions.size).repeat(4)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (positions.size, knots))


class History:
    """One signal's counts of all regions, on steps that run on past the data.

    Attributes
    ----------
    counts, used, set_aside
        Over (region, step of the data). A count that is not `used` is 0.
    dates, positions
        Each step's last day and its place among the knots, up to the longest horizon.
    fitted_knots, knots
        How many knots the data's steps depend on, and how many all steps do.
    centre
        Each region's mean log count, about which its path varies.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.regions = list(panel.steady)
        self.steps = panel.dates.size
        self.steps_in_year = YEAR / panel.step.mean_days
        self.set_aside = unprecedented(panel.counts, self.steps_in_year, _RECENT_YEARS)
        self.used = ~np.isnan(panel.counts) & ~self.set_aside
        self.counts = np.where(self.used, np.round(panel.counts), 0)
        logs = np.log(self.counts + 0.5)
        self.centre = (logs * self.used).sum(axis=1) / np.maximum(self.used.sum(axis=1), 1)

        ahead = np.arange(1 - self.steps, math.ceil(HORIZON_DAYS / panel.step) + 2)
        self.dates: pd.DatetimeIndex = panel.step.ends(panel.dates[-1], ahead)
        steps_between = max(KNOT_DAYS // panel.step, 1)
        self.knot_years = steps_between / self.steps_in_year
        # One knot lies on the data's last step.
        self.last_knot = math.ceil((self.steps - 1) / steps_between) + 1
        self.positions = self.last_knot + ahead / steps_between
        self.fitted_knots = self.last_knot + 2
        self.knots = math.ceil(self.positions[-1]) + 2

    @property
    def pooled(self) -> bool:
        """Whether there are several regions, which then share a path."""
        return len(self.regions) > 1

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """From all knots to all steps, over (step, knot)."""
        return interpolation(self.positions, self.knots)

    @cached_property
    def yearly_wave(self) -> Array:
        """Each region's sine wave through its log counts, over (region, knot), within ±1.

        It says where in the year the high season lies, in which years may differ more.
        """

        def waves(positions: Array) -> Array:
            angle = 2 * np.pi * positions * self.knot_years
            return np.column_stack([np.cos(angle), np.sin(angle)])

        design = waves(self.positions[: self.steps])
        logs = (np.log(self.counts + 0.5) - self.centre[:, None]) * self.used
        gram = np.einsum("rt,ti,tj->rij", self.used, design, design)
        gram += _WAVE_RIDGE * self.steps_in_year * np.eye(2)
        coefficients = np.linalg.solve(gram, (logs @ design)[..., None])[..., 0]
        coefficients /= np.hypot(
            np.linalg.norm(coefficients, axis=1, keepdims=True), _WEAK_AMPLITUDE
        )
        return np.asarray(coefficients @ waves(np.arange(self.knots)).T)
