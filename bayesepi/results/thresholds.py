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
    """One threshold or several, in order and without repeats. They are in the signal's unit."""
    given: list[Any] = (
        list(above) if isinstance(above, Iterable) and not isinstance(above, str) else [above]
    )
    for one in given:
        if isinstance(one, bool) or not (isinstance(one, Real) and 0 <= float(one) < math.inf):
            raise InputError(f"--above is {one!r}. Give a number that is 0 or more, such as 100.")
        if signal is not None and float(one) >= ceiling_of(signal):
            raise InputError(
                f"--above is {one:g}, but {signal.name} is a {unit_of(signal)}, which cannot pass "
                f"{ceiling_of(signal):g}. Give it in that unit."
            )
    return sorted(set(map(float, given)))


def rows(
    region: str, signal: str, new: Array, dates: Any, above: Sequence[float]
) -> Iterator[pd.DataFrame]:
    """For each threshold, from one series' draws over (date, draw). To pass is to be above."""
    for threshold in above:
        passes = new > threshold
        by_then = np.logical_or.accumulate(passes, axis=0)
        values = [region, signal, threshold, dates, passes.mean(axis=1), by_then.mean(axis=1)]
        yield pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))


def table(each: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of `chances.csv`."""
    return Table(pd.concat(each, ignore_index=True)) if each else Table(columns=COLUMNS)
