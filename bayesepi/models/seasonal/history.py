"""The counts that the seasonal model fits, and the knots between which it interpolates.

A step is one period of counts: a week or longer. The latent paths are held at knots about four
weeks apart, and a Catmull–Rom cubic spline gives their values at the steps.
"""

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
# An unusual outbreak is kept in the fit if it has lasted into this many last years.
_RECENT_YEARS = 0.25
# Catmull–Rom's cubic: the weights of four knots, by powers of the distance past the second.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
# The ridge penalty on the yearly wave, in years of counts. It shrinks the wave of a short series.
_WAVE_RIDGE = 0.1
# A wave of amplitude a is rescaled to a / √(a² + this²): near 1 if strong, and less if weak.
_WEAK_AMPLITUDE = 0.5


def interpolation(positions: Array, knots: int) -> sparse.csr_array:
    """Return the Catmull–Rom matrix from knots to positions. Shape (position, knot).

    Positions are in knots, counted from 0. Each row weights the four nearest knots.
    """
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
        The rounded counts, whether each is fitted, and whether it is left out as unlike any other
        year's. A count that is not `used` is 0. Shape (region, step of the data).
    steps
        The number of steps in the data.
    knot_years, last_knot
        The years between knots, and the index of the knot on the data's last step.
    dates, positions
        Each step's last day and its place among the knots, up to the longest horizon.
    fitted_knots, knots
        How many knots the data's steps depend on, and how many all steps do.
    centre
        Each region's mean log count, about which its path varies.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        # `panel.steady` maps each region's name to its cleaned reports.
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
        """The spline's matrix from all knots to all steps, past and future. Shape (step, knot)."""
        return interpolation(self.positions, self.knots)

    @cached_property
    def yearly_wave(self) -> Array:
        """A yearly sine wave fitted to each region's log counts, within ±1. Shape (region, knot).

        The wave is a ridge regression of the centred log counts on a cosine and a sine. It locates
        the high season, in which years may differ more.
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
