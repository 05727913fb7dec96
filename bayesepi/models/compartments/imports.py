"""Imported cases, as a rate that is linear between evenly spaced knots.

The rates at the knots are coefficients of the solver, so other counts need no other compiled code.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.imports import imports_on
from bayesepi.counts.series import series_of
from bayesepi.frozen import Frozen
from bayesepi.solvers.system import DAY, Expression, symbol

_KNOTS = 16


def import_rate() -> Expression:
    """The reported imports a day: rate[0] + Σ_k (rate[k+1] − rate[k]) clip(position − k, 0, 1).

    `position` is the day's distance from the first knot, in knots. Before the first knot and after
    the last, the rate is constant.
    """
    position = (DAY + 1 - symbol("imports from")) / symbol("imports every")
    rates = [symbol(f"imports {knot}") for knot in range(_KNOTS)]
    return rates[0] + sum(
        (rates[knot + 1] - rates[knot]) * sympy.Min(1, sympy.Max(0, position - knot))
        for knot in range(_KNOTS - 1)
    )


@dataclass(frozen=True)
class Imports:
    """The rates of imported cases that a fit took from its counts.

    Attributes
    ----------
    signal
        The name of the signal that counts imported cases.
    first
        The ISO date of the first knot.
    apart
        The days between knots.
    rates
        By region, the imports a day at each knot.
    """

    signal: str
    first: str
    apart: float
    rates: Mapping[str, Sequence[float]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rates", Frozen({k: tuple(v) for k, v in self.rates.items()}))

    @classmethod
    def of(cls, signal: xr.DataArray) -> "Imports":
        """The rates of a signal's counts. Each is a mean of the days about its knot.

        The means have triangular weights, so that no case is lost.
        """
        by_region = series_of(signal)
        # The last knot lies past the table, where imports go on as they lately were.
        apart = max(by_region[0].last_day / (_KNOTS - 3), 1)
        days = np.arange(round((_KNOTS - 1) * apart) + 1)
        # Shape (day, knot).
        weights = np.maximum(1 - np.abs(days[:, None] / apart - np.arange(_KNOTS)), 0)
        rates = {
            series.region: (imports_on(series, days) @ weights / weights.sum(axis=0)).tolist()
            for series in by_region
        }
        return cls(str(signal.name), f"{by_region[0].origin:%Y-%m-%d}", apart, rates)

    def constants(self, regions: Sequence[str], first_date: Any) -> dict[str, Array]:
        """The coefficients of `import_rate`, each of shape (region,). `first_date` is day 0."""
        rates = np.transpose([self.rates.get(region, (0.0,) * _KNOTS) for region in regions])
        coefficients: dict[str, Any] = {f"imports {knot}": rate for knot, rate in enumerate(rates)}
        coefficients["imports from"] = (pd.Timestamp(self.first) - first_date).days
        coefficients["imports every"] = self.apart
        return {name: value + np.zeros(len(regions)) for name, value in coefficients.items()}

    def to_dict(self) -> dict[str, Any]:
        """The imports as JSON-ready data."""
        return vars(self) | {"rates": {region: list(rates) for region, rates in self.rates.items()}}
