"""The time that one report covers: a fixed number of days, or a calendar month."""

from typing import Any

import numpy as np
import pandas as pd


class Period(int):
    """The length of a reporting period in days, with its calendar arithmetic.

    Every date of a table is the last day of a period. `MONTH` is the one period of varying length.
    """

    @property
    def unit(self) -> str:
        """The period's noun: 'day', 'week', 'month' or 'period'."""
        return {1: "day", 7: "week"}.get(self, "period")

    @property
    def adjective(self) -> str:
        """The period's adjective: 'daily', 'weekly', 'monthly' or, say, '14-day'."""
        return {1: "daily", 7: "weekly"}.get(self, f"{self}-day")

    @property
    def mean_days(self) -> float:
        """The period's mean length in days."""
        return float(self)

    def ends(self, last: Any, steps: Any) -> Any:
        """The dates that are `steps` periods after the date `last`, or before it if negative."""
        return pd.Timestamp(last) + pd.to_timedelta(np.multiply(steps, int(self)), unit="D")

    def periods_in(self, days: Any) -> Any:
        """Convert lengths of time from days to periods. Months are rounded to whole ones."""
        return days / int(self)


class _Month(Period):
    """A calendar month. It equals 30 as an integer, but its arithmetic follows the calendar."""

    unit = "month"
    adjective = "monthly"
    mean_days = 365.25 / 12

    def ends(self, last: Any, steps: Any) -> Any:
        # A month's last day is the day before the first of the following month.
        months = (np.asarray(steps) + 1).astype("timedelta64[M]")
        following = (np.datetime64(pd.Timestamp(last), "M") + months).astype("datetime64[D]")
        return pd.to_datetime((following - np.timedelta64(1, "D")).astype("datetime64[ns]"))

    def periods_in(self, days: Any) -> Any:
        return np.round(days / self.mean_days)


# A signal's attribute `period` is 30, and its dates are the months' last days.
MONTH = _Month(30)


def period_from(days: int, dates: Any) -> Period:
    """The `Period` of a signal with these `dates`, whose attribute `period` is `days`."""
    return MONTH if days == MONTH and dates.is_month_end.all() else Period(days)


def is_month(period: int) -> bool:
    """Whether a period is a calendar month, and not a fixed 30 days."""
    return isinstance(period, _Month)
