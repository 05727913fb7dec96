"""Transmission that rises and falls with the time of year."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Effect, Factor, Frame
from bayesepi.core.phrases import LEVELS, day
from bayesepi.core.quantities import quantiles
from bayesepi.core.settings import whole_number
from bayesepi.errors import counted
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

_DAYS_IN_YEAR = 365.25
# Any 1 January would do, as the origin of the waves' phase.
_NEW_YEAR = pd.Timestamp("2001-01-01")
_MOST_HARMONICS = 6


@dataclass(frozen=True, kw_only=True)
class Seasons(Effect):
    """Fourier terms: Σ_k a[k] cos(2πkt / year) + b[k] sin(2πkt / year), t days from 1 January.

    Parameters
    ----------
    harmonics
        How many k there are. One gives a sine wave, and more allow sharper seasons.

    Examples
    --------
    >>> list(be.effects.Seasons().default_priors())
    ['season_cos_1', 'season_sin_1']
    """

    kind = "seasons"

    harmonics: int = 1

    def __post_init__(self) -> None:
        whole_number("harmonics", self.harmonics, 1, _MOST_HARMONICS)

    def _waves(self, days: Array) -> dict[str, Array]:
        """Return the cosine or sine that each coefficient multiplies, at days since 1 January."""
        return {
            f"season_{wave.__name__}_{k}": wave(2 * np.pi * k * days / _DAYS_IN_YEAR)
            for k in range(1, self.harmonics + 1)
            for wave in (np.cos, np.sin)
        }

    def default_priors(self) -> dict[str, Setting]:
        names = self._waves(np.zeros(1))
        # A name ends in its harmonic k, so the prior sd is 0.2 / k.
        return {name: Prior("Normal", mu=0, sigma=0.2 / int(name[-1])) for name in names}

    def _log_factor_on(self, p: Values, days: Array) -> Tensor:
        """Return Σ coefficient × wave, at days since 1 January. Shape (…, 1, day)."""
        return sum(p[name] * wave for name, wave in self._waves(days).items())

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        return self._log_factor_on(p, frame.days_since(_NEW_YEAR))

    def factors(self, p: Values, frame: Frame) -> list[Factor]:
        year = self._log_factor_on(p, np.arange(365))[:, 0]
        return [Factor("seasons, peak over trough", np.ptp(year, axis=1))]

    def remarks(self, p: Values, frame: Frame) -> list[str]:
        """Return a sentence on the day of the year when the seasonal factor is highest.

        It gives the median and 95% interval of that day over the draws.
        """
        year = self._log_factor_on(p, np.arange(365))[:, 0]
        # Days are counted from the usual trough, so that an interval can span New Year.
        trough = year.mean(axis=0).argmax() - 365 // 2
        peaks = quantiles((year.argmax(axis=1) - trough) % 365.0, LEVELS) + trough
        median, low, high = (day(_NEW_YEAR + pd.Timedelta(days=peak), year=False) for peak in peaks)
        return [f"The seasons favour transmission most on about {median} ({low} to {high})."]

    @property
    def meanings(self) -> dict[str, str]:
        return dict.fromkeys(self.default_priors(), "a yearly wave's term in log transmission")

    def assumptions(self, last_date: Any) -> list[str]:
        return ["Transmission follows the same seasons each year, and goes on doing so."]

    def specification(self, last_date: Any) -> list[str]:
        return [f"Log transmission has {counted(self.harmonics, 'yearly harmonic')}."]

    def notices(self, regions: Any, first_date: Any, last_date: Any) -> list[str]:
        """Return a warning if under two years are fitted, too few to identify seasons."""
        if (days := (last_date - first_date).days + 1) >= 2 * 365:
            return []
        return [
            f"Seasons are estimated from {days} days. Under two years, they cannot be told from "
            "other changes in transmission."
        ]
