"""Handling dates with no new count, and running totals that start again each year."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.questions import Question, choice
from bayesepi.counts.reading.record import Record

# A running total that falls below this share of itself may have started again.
RESTART = 0.5
# If this share of the reports follows a gap, the user must say what a gap means.
_FREQUENT_GAPS = 0.4
_COVERED = choice("each count covers the days since the last", gaps="covered")
_ZERO = choice("there were none", gaps="zero")
_MISSING = choice("they are unknown", gaps="missing")


def fill_gaps(
    signal: str, values: Array, withheld: tuple[Array, ...], options: ReadOptions, stray: str
) -> tuple[Array, str]:
    """Apply --gaps to new counts of shape (region, date), and return the values and their kind.

    With "zero" a gap is 0. With "covered" each count includes the gap before it, so the running
    total is returned, as "cumulative". `withheld` holds the (region, date) indices of suppressed
    cells, which stay unknown whatever the option. `stray` describes a date that breaks a weekly or
    monthly rhythm, if there is one.
    """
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
        if steps.size and np.mean(steps > 1) >= _FREQUENT_GAPS:
            raise Question(
                f"new {signal} is not reported on every date ({np.mean(steps > 1):.0%} of reports "
                "follow a gap), and the table does not say what a gap means.",
                [_COVERED, _ZERO, _MISSING],
            )
    return values, "new"


def without_restarts(signal: str, totals: Array, dates: pd.DatetimeIndex, record: Record) -> Array:
    """Turn totals for the year to date into totals since the start. Shape (region, date).

    A restart is a steep fall in January in the sum over regions. Each region's last total before it
    is added to all its later ones: 90, 100, 4, 9 becomes 90, 100, 104, 109.
    """
    reported = np.flatnonzero(~np.isnan(totals).all(axis=0))
    latest_totals = pd.DataFrame(totals.T).ffill().fillna(0).to_numpy()[reported]
    sums, continued = latest_totals.sum(axis=1), totals.copy()
    # A total that is back at once was a slip, and one that stays at zero is no longer reported.
    falls = (sums[1:] < RESTART * sums[:-1]) & (np.r_[sums[2:], 0] < sums[:-1])
    for before in np.flatnonzero(
        falls & (dates[reported[1:]].month == 1) & (sums[-1] > 0)
    ).tolist():
        continued[:, reported[before + 1] :] += latest_totals[before][:, None]
        record.notice(
            f"{signal}: the total starts again on {dates[reported[before + 1]]:%Y-%m-%d}, so it "
            "was read as that of the year to date, and the year before was added to it."
        )
    return continued
