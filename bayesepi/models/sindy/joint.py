"""The joint distribution of SINDy's parameters and one region's counts.

The equations are solved from the initial totals, and their daily rises give the means of the
reports. Coefficients are sampled as *effects*: coefficient = effect × `Totals.units`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Tensor
from bayesepi.core.joint import Joint
from bayesepi.core.reporting import Row
from bayesepi.models.sindy.library import schedule
from bayesepi.models.sindy.totals import Totals
from bayesepi.probability.algebra import Algebra, flattened
from bayesepi.probability.parameters import STANDARD_NORMAL, Labelled, Parameters, Values
from bayesepi.probability.priors import Prior

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

_BY_TERM = ("region", "signal", "term")
# The new counts expected on a day when the equation gives none.
_COUNT_FLOOR = 0.02
# An error in the first total acts as a small constant term, so that one is never held to zero.
_LEAST_SD_OF_CONSTANT = 0.01


def _row(totals: Totals, signal: str, suffix: str) -> Row:
    """Return a signal's reports in the form that the likelihood takes."""
    series, first_day = totals.series[signal], totals.offsets[signal] + 1
    if totals.model.observes_totals:
        # These totals have their gaps filled in, so each window reaches back to the one before.
        filled = totals.totals[np.r_[0, totals.times(signal)[1]], totals.signals.index(signal)]
        starts = np.r_[first_day, series.end[:-1] + 1]
        series = replace(
            series, start=starts, count=np.diff(filled), baseline=filled[0], baseline_day=None
        )
    return Row(signal, series, first_day, suffix)


class SINDyJoint(Joint["SINDy"]):
    """Effects are Normal about zero, each with a variance that the sparsity prior sets."""

    model: SINDy

    def __init__(self, totals: Totals) -> None:
        self.totals = totals
        self.library = totals.library
        rows = list(map(partial(_row, totals), totals.signals, totals.model.suffixes))
        super().__init__(totals.model, rows, totals.days)
        defaults = self.model.default_priors(totals.totals[-1].tolist())
        self.settings = [self.model.with_own_priors(defaults)]

    def declare(self, parameters: Parameters) -> None:
        """Add the scalar parameters, each term's local scale and effect, and the initial totals.

        An effect is Normal(0, √variance), with the variance from `variance`. Each initial total is
        Normal about the signal's first running total.

        Parameters
        ----------
        parameters
            The collection to which the parameters and their priors are added.
        """
        totals = self.totals
        parameters.coords |= {"signal": totals.signals, "term": self.library.labels}
        for name, setting in self.settings[0].items():
            parameters.add(name, setting, ("region",))
        parameters.add("local_scale", self.model.shrinkage.local_scale, _BY_TERM)
        parameters.add(
            "effect", STANDARD_NORMAL, _BY_TERM, lambda p, xp: (0.0, self.variance(p, xp) ** 0.5)
        )
        means_and_sds = zip(totals.totals[0], totals.initial_sd, strict=True)
        priors = [Prior("Normal", mu=mu, sigma=sd) for mu, sd in means_and_sds]
        parameters.add("initial_total", priors, _BY_TERM[:2])

    def variance(self, p: Values, xp: Algebra) -> Tensor:
        """Return each effect's prior variance, shape (…, region, signal, term)."""
        shrinkage, constant = self.model.shrinkage, self.library.is_constant.astype(float)
        shared = {name: p[name][..., None, None] for name in shrinkage.priors}
        variance = shrinkage.variance(xp.log(p["local_scale"]), shared, xp)
        return variance + constant * _LEAST_SD_OF_CONSTANT**2

    def _coefficients(self, p: Values) -> Tensor:
        """Convert the effects to coefficients, in the units of the counts and days."""
        return p["effect"] * self.totals.units

    def events(self, p: Values, xp: Algebra) -> Tensor:
        """Return the expected counts of the fitted days, shape (…, signal, day)."""
        return self.counts_of(self.rises(p, self.days, xp))

    def rises(self, p: Values, days: int, xp: Algebra) -> Tensor:
        """Solve for the totals' daily rises, shape (…, signal, day), perhaps negative or NaN."""
        values = xp.concatenate([flattened(self._coefficients(p)), p["initial_total"]], axis=-1)
        source, packed = self.library.solver.source, schedule(days).packed
        return xp.kernel(source, values[..., None, :], packed, 3)[..., 0, :, :]

    def counts_of(self, rises: Tensor) -> Tensor:
        """Return the expected counts, a smooth positive part of the equations' daily rises.

        That is (rise + √(rise² + 4 floor²)) / 2. A Gaussian likelihood takes the rises unchanged.
        """
        if self.model.observes_totals:
            return rises
        return 0.5 * (rises + (rises**2 + 4 * _COUNT_FLOOR**2) ** 0.5)

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        """Return the initial totals, shape (…, signal)."""
        return flattened(p["initial_total"])

    def possible(self, p: Values, xp: Algebra) -> Tensor:
        """Return whether the parameters are in the prior's support.

        An initial total that is sampled as a log cannot be negative. If the library has a constant
        term, no initial slope can be negative either.
        """
        initial = self.levels(p, xp)
        non_negative = (initial * self.library.logged >= 0).all(axis=-1)
        if not self.library.is_constant.any():
            return non_negative
        terms = self.library.values(initial, xp)[..., None, :]
        summands = self._coefficients(p)[..., 0, :, :] * terms
        return non_negative & (summands.sum(axis=-1) >= 0).all(axis=-1)

    def derived(self, p: Values, xp: Algebra) -> Labelled:
        return {"coefficient": (_BY_TERM, self._coefficients(p)), **super().derived(p, xp)}
