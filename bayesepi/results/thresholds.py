"""The probability that a forecast passes a threshold: in each period, and by then."""

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.rates import ceiling_of, unit_of
from bayesepi.errors import InputError
from bayesepi.results.tables import Table

COLUMNS = ["region", "signal", "threshold", "date", "probability", "probability_by_then"]


def checked(above: Any, signal: xr.DataArray | None = None) -> list[float]:
    """Validate one threshold or several, in the signal's unit. Return them sorted and distinct."""
    given: list[Any] = (
        list(above) if isinstance(above, Iterable) and not isinstance(above, str) else [above]
    )
    for value in given:
        if isinstance(value, bool) or not (
            isinstance(value, Real) and 0 <= float(value) < math.inf
        ):
            raise InputError(f"--above is {value!r}. Give a number that is 0 or more, such as 100.")
        if signal is not None and float(value) >= ceiling_of(signal):
            raise InputError(
                f"--above is {value:g}, but {signal.name} is a {unit_of(signal)}, which cannot "
                f"pass {ceiling_of(signal):g}. Give it in that unit."
            )
    return sorted(set(map(float, given)))


def rows(
    region: str, signal: str, new: Array, dates: Any, above: Sequence[float]
) -> Iterator[pd.DataFrame]:
    """Yield a table of exceedance probabilities for each threshold in `above`.

    `new` holds one series' draws, of shape (date, draw). `probability` is P(new[t] > threshold),
    and `probability_by_then` is P(new[s] > threshold for some s ≤ t).
    """
    for threshold in above:
        passes = new > threshold
        by_then = np.logical_or.accumulate(passes, axis=0)
        values = [region, signal, threshold, dates, passes.mean(axis=1), by_then.mean(axis=1)]
        yield pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the results of `rows` into the table of `chances.csv`."""
    return Table(pd.concat(tables, ignore_index=True)) if tables else Table(columns=COLUMNS)
