"""Dates with no new count, and running totals that start again each year."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.record import Record

# A running total that falls below this share of itself may have started again.
RESTART = 0.5
_COVERED = choice("each count covers the days since the last", gaps="covered")
_ZERO = choice("there were none", gaps="zero")
_MISSING = choice("they are unknown", gaps="missing")


def fill_gaps(
    signal: str, values: Array, withheld: tuple[Array, ...], options: ReadOptions, stray: str
) -> tuple[Array, str]:
    """Apply --gaps to new counts. A suppressed cell stays unknown whatever it says."""
    absent = np.isnan(values)
    if stray and options.gaps != "covered":
        raise Question(f"{stray} Correct it, unless it is right.", [_COVERED])
    if options.gaps == "zero":
        values = np.nan_to_num(values)
        values[withheld] = np.nan
    elif options.gaps == "covered":
        if withheld[0].size:
            cause = f"{signal} has suppressed cells, which no later report covers."
            raise Question(cause, [_MISSING])
        return np.where(absent, np.nan, np.nancumsum(values, axis=1)), "cumulative"
    elif options.gaps is None:
        absent[withheld] = False
        region, column = np.nonzero(~absent)
        steps = np.diff(column)[np.diff(region) == 0]
        if steps.size and np.mean(steps > 1) >= 0.4:
            raise Question(
                f"new {signal} is not reported on every date ({np.mean(steps > 1):.0%} of reports "
                "follow a gap), and the table does not say what a gap means.",
                [_COVERED, _ZERO, _MISSING],
            )
    return values, "new"


def without_restarts(signal: str, totals: Array, dates: pd.DatetimeIndex, record: Record) -> Array:
    """Totals for the year to date, carried on over each New Year."""
    reported = np.flatnonzero(~np.isnan(totals).all(axis=0))
    so_far = pd.DataFrame(totals.T).ffill().fillna(0).to_numpy()[reported]
    sums, carried = so_far.sum(axis=1), totals.copy()
    # A total that is back at once was a slip, and one that stays at zero is no longer reported.
    falls = (sums[1:] < RESTART * sums[:-1]) & (np.r_[sums[2:], 0] < sums[:-1])
    for at in np.flatnonzero(falls & (dates[reported[1:]].month == 1) & (sums[-1] > 0)).tolist():
        carried[:, reported[at + 1] :] += so_far[at][:, None]
        record.notice(
            f"{signal}: the total starts again on {dates[reported[at + 1]]:%Y-%m-%d}, so it was "
            "read as that of the year to date, and the year before was added to it."
        )
    return carried
