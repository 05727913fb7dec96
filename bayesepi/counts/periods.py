"""The time that one report covers: so many days, or a calendar month."""

from typing import Any

import numpy as np
import pandas as pd


class Period(int):
    """A number of days, which knows the calendar. Every date is the last day of a period."""

    @property
    def unit(self) -> str:
        """'day', 'week', 'month' or 'period'."""
        return {1: "day", 7: "week"}.get(self, "period")

    @property
    def adjective(self) -> str:
        """'daily', 'weekly', 'monthly' or '14-day'."""
        return {1: "daily", 7: "weekly"}.get(self, f"{self}-day")

    @property
    def mean_days(self) -> float:
        """Its length, on average."""
        return float(self)

    def ends(self, last: Any, steps: Any) -> Any:
        """The dates so many periods after one, or before it if negative."""
        return pd.Timestamp(last) + pd.to_timedelta(np.multiply(steps, int(self)), unit="D")

    def counted(self, days: Any) -> Any:
        """How many periods there are in spans of so many days."""
        return days / int(self)


class _Month(Period):
    unit, adjective, mean_days = "month", "monthly", 365.25 / 12

    def ends(self, last: Any, steps: Any) -> Any:
        months = (np.asarray(steps) + 1).astype("timedelta64[M]")
        following = (np.datetime64(pd.Timestamp(last), "M") + months).astype("datetime64[D]")
        return pd.to_datetime((following - np.timedelta64(1, "D")).astype("datetime64[ns]"))

    def counted(self, days: Any) -> Any:
        return np.round(days / self.mean_days)


# A signal's attribute `period` is 30, and its dates are the months' last days.
MONTH = _Month(30)


def period_from(days: int, dates: Any) -> Period:
    """The period of reports on these dates, whose attribute gives so many days."""
    return MONTH if days == MONTH and dates.is_month_end.all() else Period(days)


def is_month(period: int) -> bool:
    """Whether it is a calendar month, and not 30 days."""
    return isinstance(period, _Month)
