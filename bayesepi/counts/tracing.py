"""Who infected whom. It travels with a line list's counts, as JSON in an attribute."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import TRACING

# The most cases that are stored. A longer list is no small outbreak, and would bloat saved fits.
MOST_CASES = 5000


class Pairs(NamedTuple):
    """Observed delays between two events, with their censoring and truncation.

    Each array has shape (case,), and is in whole days from the start of the window in which the
    first event lies.

    Attributes
    ----------
    delay
        The time to the start of the second event's day.
    window
        The length of the first event's window. It is 1 for a date that is known.
    observed
        The time of right truncation: the end of the last day on which the second event would have
        been listed. None if every case was followed for good.
    """

    delay: Array
    window: Array
    observed: Array | None


class Tracing(NamedTuple):
    """A line list's cases, as of its `last_day`. Days are ordinals.

    Attributes
    ----------
    days, imputed
        Each case's date, and whether that was imputed.
    infectors
        The index of each case's infector among the cases, or −1.
    """

    days: tuple[int, ...]
    imputed: tuple[bool, ...]
    infectors: tuple[int, ...]
    last_day: int

    def among(self, kept: Array) -> "Tracing":
        """The cases in the mask `kept`. An infector who is not among them becomes unknown."""
        # The extra last entry maps an unknown infector, −1, to itself.
        new_index = np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1]
        columns = self.days, self.imputed, new_index[list(self.infectors)]
        days, imputed, infectors = (tuple(np.array(column)[kept].tolist()) for column in columns)
        return Tracing(days, imputed, infectors, self.last_day)

    def serial_intervals(self) -> Pairs:
        """The serial intervals that are not negative, and in which neither date was imputed."""
        days, imputed, infectors = np.array([self.days, self.imputed, self.infectors], dtype=int)
        known = (infectors >= 0) & (imputed + imputed[infectors] == 0) & (days >= days[infectors])
        first = days[infectors][known]
        return Pairs(days[known] - first, np.ones_like(first), self.last_day + 1 - first)

    def offspring(self) -> tuple[Array, Array]:
        """The number that each case is known to have infected, and the days since its own date."""
        infectors = np.array(self.infectors)
        counts = np.bincount(infectors[infectors >= 0], minlength=infectors.size)
        return counts, self.last_day - np.array(self.days)

    def attached_to(self, signal: xr.DataArray) -> xr.DataArray:
        """Return the signal with these cases stored in its attributes."""
        columns = [self.days, list(map(int, self.imputed)), self.infectors]
        return signal.assign_attrs({TRACING: json.dumps(columns, separators=(",", ":"))})


def tracing_of(signal: xr.DataArray) -> Tracing | None:
    """A signal's cases up to its last date, so that a backtest knows of no later one."""
    if TRACING not in signal.attrs:
        return None
    days, imputed, infectors = map(tuple, json.loads(signal.attrs[TRACING]))
    last_day = signal.indexes["date"][-1].toordinal()
    return Tracing(days, imputed, infectors, last_day).among(np.array(days) <= last_day)
