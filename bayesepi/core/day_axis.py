"""The `day` dimension of a PyMC model, and the conversion to it from a process's own days.

A process may start before or after the first date of that dimension, and each region's process may
start on a different date.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Tensor
from bayesepi.core.joint import Joint
from bayesepi.core.paths import DAY, Path
from bayesepi.core.reporting import Reporting
from bayesepi.probability.algebra import Algebra


class DayAxis:
    """The dates of a PyMC model's `day` dimension, as `dates`.

    They run from the first date that a report covers, or from `since` if that is earlier, to
    `horizon` periods after the end of the table.
    """

    def __init__(self, joints: Sequence[Joint[Any]], horizon: int = 0, since: Any = None) -> None:
        group = [row.series for joint in joints for row in joint.rows]
        starts = [series.dates(series.start[0]) for series in group if series.start.size]
        first = min(starts if since is None else [*starts, since])
        last = group[0].dates(group[0].last_day)
        end = group[0].period.ends(last, horizon) if horizon else last
        self.dates = pd.date_range(first, end, name=DAY)

    def place(self, date: Any) -> int:
        """Return the index of a date on the axis, which is negative for a date before it."""
        return int((date - self.dates[0]).days)

    def of_path(self, path: Path, first_date: Any) -> Tensor:
        """Put a path of a process that starts on `first_date` on this axis: (region, date).

        On dates before the path's first entry, a flow is zero and any other path has that entry.
        """
        day = np.arange(self.dates.size) - self.place(first_date) + path.earlier
        values = path.values[:, day.clip(0)]
        return values * (day >= 0).astype(float) if path.is_flow and day[0] < 0 else values

    def of_rows(self, daily: Tensor, reporting: Reporting) -> Tensor:
        """Put daily values, shape (row × day,), on this axis, to give shape (row, date).

        Rows may start on different dates, where a region begins to report late. A row is zero
        before its start.
        """
        start_indices = [self.place(row.series.dates(row.first_day)) for row in reporting.rows]
        day = np.arange(self.dates.size) - np.array(start_indices)[:, None]
        values = daily[day.clip(0) + reporting.days * np.arange(len(start_indices))[:, None]]
        return values * (day >= 0).astype(float) if day.min() < 0 else values

    def on_process_days(self, named: Tensor, built: Tensor, first_date: Any, xp: Algebra) -> Tensor:
        """Take a variable from this axis back to the process's days. It inverts `of_path`.

        `named` is the PyMC variable, shape (region, date), which a user may have replaced. `built`
        is the path as the model built it, on the process's days. Days before the axis are taken
        from `built`, and shifted by as much as the axis's first day has changed.
        """
        if (first := self.place(first_date)) >= 0:
            return named[:, first:]
        change = named[:, 0] - built[:, -first]
        return xp.concatenate([built[:, :-first] + change[:, None], named], axis=-1)

    def reporting(self, joint: Joint[Any]) -> Reporting:
        """Return the `Reporting` that maps daily means on this axis to a joint's reports."""
        rows = [replace(row, first_day=-self.place(row.series.origin)) for row in joint.rows]
        return Reporting(joint.model, rows, self.dates.size)
