"""Levels: beds that are occupied, and people who are ill."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core.streams.stream import LAST, Stream
from bayesepi.core.uncertain_delays import survival
from bayesepi.counts.dataset import period_of
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values

# A level cannot really fall to zero faster than this many people a day.
_STEEPEST_FALL = 30


def placeholders(level: xr.DataArray) -> xr.DataArray:
    """Flag the zeros that stand for a missing report. Shape (region, date).

    A zero is flagged if the last positive value is too high to have fallen to zero in one period.
    """
    above_zero = pd.DataFrame(level.where(level > 0).values)
    last_positive = level.copy(data=above_zero.ffill(axis="columns").to_numpy())
    return (level == 0) & (last_positive >= _STEEPEST_FALL * period_of(level))


def still_present(entering: Tensor, stay_pmf: Tensor, xp: Algebra) -> Tensor:
    """Return prevalence at each day's end: Σ_s P(stay > s) entering[t − s]. Shape (…, day)."""
    return xp.convolve(entering, survival(stay_pmf))


@dataclass(frozen=True, kw_only=True)
class Level(Stream):
    """People who are present on a date: mean[t] = ascertainment[t] Σ P(stay > s) source[t − s].

    A period's figure is that of its last day. It takes the settings of `Stream` too.

    Parameters
    ----------
    stay
        The length of stay, given as a delay is. By default it is estimated. It is 0 where the
        source is a level already, such as a compartment.

    Examples
    --------
    >>> beds = be.streams.Level(source="admissions", stay=be.Prior.between(4, 14))
    >>> model = be.models.Renewal(signals=["admissions", "beds"], streams={"beds": beds})
    """

    name = "level"
    kind = "level"
    aggregation = LAST
    duration = "stay"

    stay: Any = None

    def as_fitted(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Return the signal with NaN for each zero that stands for a missing report."""
        observed = super().as_fitted(counts, signal)
        return observed.where(~placeholders(observed))

    def expected(self, source: Tensor, p: Values, xp: Algebra) -> Tensor:
        present = still_present(source, p["stay"], xp) if "stay" in p else source
        return p["ascertainment"] * present
