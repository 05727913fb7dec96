"""SINDy joined to one region's totals."""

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
    pass

_BY_TERM = ("region", "signal", "term")
# The new counts expected on a day when the equation gives none.
_FLOOR = 0.02
# An error in the first total acts as a small constant term, so that one is never held to zero.
_LEAST_CONSTANT = 0.01


def _row(totals: Totals, signal: str, suffix: str) -> Row:
    series, first = totals.series[signal], totals.offsets[signal] + 1
    if totals.model.observes_totals:
        # These totals have their gaps filled in, so each window reaches back to the one before.
        filled = totals.totals[np.r_[0, totals.times(signal)[1]], totals.signals.index(signal)]
        starts = np.r_[first, series.end[:-1] + 1]
        series = replace(
            series, start=starts, count=np.diff(filled), baseline=filled[0], baseline_day=None
        )
    return Row(signal, series, first, suffix)


class SINDyJoint(Joint["SINDy"]):
    """Effects are Normal about zero, each with a variance that the sparsity prior sets."""

    def __init__(self, totals: Totals) -> None:
        self.totals, self.library = totals, totals.library
        rows = list(map(partial(_row, totals), totals.signals, totals.model.suffixes))
        super().__init__(totals.model, rows, totals.days)
        defaults = self.model.default_priors(totals.totals[-1].tolist())
        self.settings = [self.model.with_own_priors(defaults)]

    def declare(self, parameters: Parameters) -> None:
        totals = self.totals
        parameters.coords |= {"signal": totals.signals, "term": self.library.labels}
        for name, setting in self.settings[0].items():
            parameters.add(name, setting, ("region",))
        parameters.add("local_scale", self.model.shrinkage.local_scale, _BY_TERM)
        parameters.add(
            "effect", STANDARD_NORMAL, _BY_TERM, lambda p, xp: (0.0, self.variance(p, xp) ** 0.5)
        )
        firsts = zip(totals.totals[0], totals.initial_sd, strict=True)
        priors = [Prior("Normal", mu=mu, sigma=sd) for mu, sd in firsts]
        parameters.add("initial_total", priors, _BY_TERM[:2])

    def variance(self, p: Values, xp: Algebra) -> Tensor:
        """Each effect's under its prior."""
        shrinkage, constant = self.model.shrinkage, self.library.is_constant.astype(float)
        shared = {name: p[name][..., None, None] for name in shrinkage.priors}
        variance = shrinkage.variance(xp.log(p["local_scale"]), shared, xp)
        return variance + constant * _LEAST_CONSTANT**2

    def _coefficients(self, p: Values) -> Tensor:
        return p["effect"] * self.totals.units

    def events(self, p: Values, xp: Algebra) -> Tensor:
        return self.counts_of(self.rises(p, self.days, xp))

    def rises(self, p: Values, days: int, xp: Algebra) -> Tensor:
        """The daily rises of the totals, over (…, signal, day). They may be negative or NaN."""
        values = xp.concatenate([flattened(self._coefficients(p)), p["initial_total"]], axis=-1)
        source, packed = self.library.solver.source, schedule(days).packed
        return xp.kernel(source, values[..., None, :], packed, 3)[..., 0, :, :]

    def counts_of(self, rises: Tensor) -> Tensor:
        """The counts expected of the equations' daily rises: a smooth positive part of them."""
        if self.model.observes_totals:
            return rises
        return 0.5 * (rises + (rises**2 + 4 * _FLOOR**2) ** 0.5)

    def levels(self, p: Values, xp: Algebra) -> Tensor:
        return flattened(p["initial_total"])

    def possible(self, p: Values, xp: Algebra) -> Tensor:
        """The totals must start rising."""
        initial = self.levels(p, xp)
        rising = (initial * self.library.logged >= 0).all(axis=-1)
        if not self.library.is_constant.any():
            return rising
        terms = self.library.values(initial, xp)[..., None, :]
        slopes = self._coefficients(p)[..., 0, :, :] * terms
        return rising & (slopes.sum(axis=-1) >= 0).all(axis=-1)

    def derived(self, p: Values, xp: Algebra) -> Labelled:
        return {"coefficient": (_BY_TERM, self._coefficients(p)), **super().derived(p, xp)}
