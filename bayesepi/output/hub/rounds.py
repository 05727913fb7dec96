"""Which of a hub's rounds is due, and the horizon that each period has in it.

A hub collects forecasts from many teams in one format. A round is one occasion on which it does so,
and is named by its reference date. A task is an entry of the hub's tasks.json, which lists the
targets, dates and horizons that it accepts. A hub may also have a calendar, which maps (round date,
last date of a period) to that period's horizon.

Throughout, `last` is the last date of the counts, and `given` is the user's reference date or None.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesepi.errors import InputError
from bayesepi.output.hub.tasks import CALENDAR, MISSING, Task


def round_of(task: Task, last: Any, given: Any) -> str | None:
    """Return the date of the round asked for, or else of the one that follows the counts.

    By a hub's calendar, that is the first round whose horizon 1 ends after the counts. Failing
    that, it is the first round dated after them. The result is None if the task has no such round.
    """
    # Rounds have dates only if `round_id` names a column. Its allowed values are those dates.
    if not task.from_column:
        return None
    dates = sorted(task.allowed(task.round_id))
    if given is not None:
        return next((date for date in dates if date == f"{given:%Y-%m-%d}"), None)
    last = f"{last:%Y-%m-%d}"
    of_calendar = {
        round_date
        for (round_date, end), steps in task.calendar.items()
        if steps == 1 and end > last
    }
    later = [date for date in dates if date in of_calendar] or [d for d in dates if d > last]
    return later[0] if later else None


def due(tasks: Sequence[Task], last: Any, given: Any) -> tuple[str, dict[str, list[Task]]]:
    """Return the date of the round that is due, and the tasks of each writable target, by name.

    The round is the earliest that `round_of` finds for any target, and only its tasks are returned.
    A target is writable if it is of a kind that this package can forecast, such as new counts,
    rates or shares. For any other, such as a running total, `Task.kind` is None.
    """
    pairs = [(name, t.of_target(name)) for t in tasks for name in t.allowed("target")]
    dated = [(name, t, date) for name, t in pairs if t.kind and (date := round_of(t, last, given))]
    if not dated:
        when = f"on {given:%Y-%m-%d}" if given else f"after the last count, of {last:%Y-%m-%d}"
        raise InputError(
            f"The hub has no dated round of new counts, rates or shares {when}. Check "
            "--reference-date, or give --as-of or --until for a past round. Running totals cannot "
            "be written."
        )
    first = min(date for *_, date in dated)
    by_name: dict[str, list[Task]] = {}
    for name, task, date in dated:
        if date == first:
            by_name.setdefault(name, []).append(task)
    return first, by_name


def refuse_doubtful_round(task: Task, guessed: str, last: Any) -> None:
    """Refuse a guessed round that may have closed before the last count was published.

    Such a round is not a whole number of reporting periods after `last`, and had opened by then.
    `task.opens` is the days from a round's date to its opening, and is negative if it opens
    earlier. A round in the hub's calendar is never refused.
    """
    if task.has_calendar(guessed) or task.opens is None or not task.step_days:
        return
    days = (pd.Timestamp(guessed) - last).days
    if days % task.step_days and days + task.opens <= 0:
        raise InputError(
            f"The round {guessed} opened before the last count, of {last:%Y-%m-%d}, and may have "
            "closed before that was published. Give --reference-date and --first-horizon, or put "
            f"the hub's {CALENDAR} beside its tasks.json."
        )


def horizons(task: Task, round_date: str, dates: pd.Series, first: int | None) -> pd.Series:
    """Return the hub's horizon for each period that ends on one of `dates`.

    The index of `dates` is 1 for the first period after the counts, and `first` is that period's
    horizon, if the user gave it. A date that has no horizon is left out.
    """
    steps = task.horizons(pd.Series(pd.Timestamp(round_date), dates.index), dates)
    if task.has_calendar(round_date):
        if first is not None and first != steps[1]:
            raise InputError(
                f"By the hub's {CALENDAR}, the period that ends on {dates[1]:%Y-%m-%d} is not "
                f"horizon {first} of the round {round_date}. Leave out --first-horizon, or check "
                "--reference-date."
            )
        return steps.dropna().astype(int)
    if first is not None:
        return first - 1 + dates.index.to_series()
    if steps[1] % 1 and task.allowed("horizon") != [MISSING]:
        raise InputError(
            f"The round {round_date} is not a whole number of periods from the counts' dates, and "
            "hubs number such horizons differently. Give the hub's horizon for the period that "
            f"ends on {dates[1]:%Y-%m-%d}, with --first-horizon."
        )
    return steps.astype(int)
