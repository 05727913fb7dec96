"""The forecast dates ("cut-offs") of a backtest."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from bayesepi.counts.dataset import as_date
from bayesepi.counts.history import History
from bayesepi.errors import InputError, counted

_USUAL_NUMBER = 10
# The first cut-off leaves at least this many dates to fit, and by default a third of the table.
_FEWEST_DATES = 7


def forecast_dates(
    history: History, given: Sequence[Any] | Any | None, number: int | None, every: int | None
) -> pd.DatetimeIndex:
    """Return the `given` dates, or else the last `number` possible ones, `every` steps apart.

    A step is one version of a versioned table, and by default all versions up to any --until are
    used. For a line list or a table without versions it is one period, and the default is up to ten
    dates, at most a week or one period apart.
    """
    for name, value in (("--cutoffs", number), ("--every", every)):
        if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
            raise InputError(f"{name} is {value!r}, but must be a whole number, 1 or more.")
    if given is not None:
        if number or every:
            raise InputError("Give either --forecast-date, or --cutoffs and --every.")
        return _checked(history, list(given) if pd.api.types.is_list_like(given) else [given])
    # A line list has a version on nearly every day, the first of which hold hardly a case.
    if history.published is not None and "line-list" not in history.record.facts["Layout"]:
        versions = history.published
        if (until := as_date(history.options.until, "--until")) and versions[0] <= until:
            versions = versions[versions <= until]
        return versions[:: -(every or 1)][:number][::-1]
    dates = history.complete_dates
    candidates = dates[max(_FEWEST_DATES, dates.size // 3 if number is None else 0) - 1 :]
    periods_in_week = max(7 // history.period, 1)
    every = every or max(
        min(periods_in_week, (candidates.size - 1) // (number or _USUAL_NUMBER)), 1
    )
    # Count back from the last date, which is itself skipped, as nothing after it can be scored.
    chosen = candidates[::-every][1:][: number or _USUAL_NUMBER][::-1]
    if chosen.size < (number or 1):
        noun = "date" if dates.size == history.latest.sizes["date"] else "complete date"
        raise InputError(
            f"The table's {counted(dates.size, noun)} leave room for "
            f"{counted(chosen.size, 'cut-off')}, each with {_FEWEST_DATES} dates before it and one "
            "after. Give a longer series, fewer --cutoffs or a smaller --every."
        )
    return chosen


def _checked(history: History, given: list[Any]) -> pd.DatetimeIndex:
    """Parse and sort the user's dates. Refuse any before the table, or a week or more after it."""
    if not given:
        raise InputError("Give at least one --forecast-date.")
    dates = pd.DatetimeIndex([as_date(date, "--forecast-date") for date in given]).unique()
    known = history.latest.indexes["date"] if history.published is None else history.published
    for date in dates[(dates < known[0]) | (dates >= known[-1] + pd.Timedelta(days=7))]:
        raise InputError(
            f"The --forecast-date {date:%Y-%m-%d} lies outside the table's "
            f"{'dates' if history.published is None else 'versions'}, {known[0]:%Y-%m-%d} to "
            f"{known[-1]:%Y-%m-%d}. Choose one between them."
        )
    return dates.sort_values()
