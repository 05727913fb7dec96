"""Reading a hub's tasks.json, with its admin.json and its calendar.

In the hubverse, a modelling task lists what may be submitted in a round: the values of each task ID
(a column such as location or horizon), the output types, and what the targets are. Every value is
compared as text.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.errors import InputError
from bayesepi.evaluation.submitted import read_table
from bayesepi.files import PathLike

MISSING = "NA"
# The output types that can be written for a numeric target. The first is the default.
OUTPUTS = ("quantile", "sample", "mean", "median")
# The kinds of target that can be written. See `Task.kind`.
COUNT = "count"
SHARE = "share"
RATE = "rate"
RATE_CHANGE = "change"
PEAK_SIZE = "peak"
PEAK_WEEK = "peak week"
# FluSight's categories of a change of rate, in order.
CHANGES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
UNIT_DAYS = {"day": 1, "week": 7}
TARGET_DATES = ("target_end_date", "target_date")
# RespiCast's table of each round's horizons and dates.
CALENDAR = "forecasting_weeks.csv"
# The words of a target that give its unit, in the order in which they are sought.
_UNITS = {"share": "proportion", "percentage": r"percent|pct\b|%", "rate": r"per \d|rates?\b"}


def as_text(value: Any) -> str:
    """Return a value as text, spelled the same whether it came from JSON, CSV or Parquet."""
    if value is None or value == "" or pd.isna(value):
        return MISSING
    if hasattr(value, "strftime"):
        return str(value.strftime("%Y-%m-%d"))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _values(entry: Mapping[str, Any] | None, *kinds: str) -> list[str]:
    """Return as text the values that an entry lists under `kinds`: "required" or "optional"."""
    return [as_text(value) for kind in kinds for value in (entry or {}).get(kind) or ()]


@dataclass(frozen=True)
class Task:
    """One modelling task of one round.

    Attributes
    ----------
    round_id, from_column
        The round's name or, if `from_column`, the name of the column that holds rounds' dates.
    ids, outputs, targets
        The entries task_ids, output_type and target_metadata of tasks.json.
    file_formats
        The formats that the hub accepts. It is empty if the hub does not say.
    id_type
        The hub's type for the column output_type_id.
    opens
        The days from a round's date to the opening of submissions, which is negative; or None.
    calendar
        The horizon of each (round date, target date), if the hub has a calendar.
    """

    round_id: str
    from_column: bool
    ids: Mapping[str, Any]
    outputs: Mapping[str, Any]
    targets: list[Mapping[str, Any]]
    file_formats: tuple[str, ...] = ()
    id_type: str = "auto"
    opens: int | None = None
    calendar: Mapping[tuple[str, str], int] = field(default_factory=dict)

    def of_target(self, name: str) -> "Task":
        """The task with the metadata of this target alone, if it has any of its own."""
        matching = [t for t in self.targets if name in (t.get("target_keys") or {}).values()]
        return replace(self, targets=matching or self.targets)

    @property
    def words(self) -> str:
        """The units and names of the task's targets, as one text."""
        keys = ("target_units", "target_id", "target_name")
        return " ".join(str(target.get(key)) for target in self.targets for key in keys)

    def _mentions(self, pattern: str) -> bool:
        """Return whether a word in the targets' units or names starts with the pattern."""
        return bool(re.search(rf"(?<![a-z])({pattern})", self.words, re.IGNORECASE))

    @property
    def unit(self) -> str | None:
        """The targets' unit: "share", "percentage", "rate", or None for counts.

        The stated units are searched before the targets' names.
        """
        stated = replace(
            self, targets=[{"target_units": t.get("target_units")} for t in self.targets]
        )
        units = (
            unit
            for task in (stated, self)
            for unit, pattern in _UNITS.items()
            if task._mentions(pattern)
        )
        return next(units, None)

    @property
    def counts_new(self) -> bool:
        """Whether its targets are a period's new counts, and not totals or rates."""
        return not (self.unit or self._mentions("cum"))

    @property
    def kind(self) -> str | None:
        """The kind of the task's target, such as `COUNT`, or None if it cannot be written."""
        words = " ".join(str(t.get(k)) for t in self.targets for k in ("target_id", "target_units"))
        categories = self.output_ids("pmf", "required", "optional") if "pmf" in self.outputs else []
        if set(categories) == set(CHANGES) and "rate change" in words:
            return RATE_CHANGE
        if re.search("peak", words, re.IGNORECASE) and not self.step_days and self.counts_new:
            dated = categories and all(re.fullmatch(r"\d{4}-\d\d-\d\d", day) for day in categories)
            if dated:
                return PEAK_WEEK
            return PEAK_SIZE if "quantile" in self.outputs else None
        if not self.step_days or not (outputs := self.outputs.keys() & set(OUTPUTS)):
            return None
        if self.unit and not self._mentions("cum|change"):
            return RATE if self.unit == "rate" else SHARE
        # Values that cannot pass 100 are shares or percentages, whatever the target's words say.
        ceiling = max(
            self.outputs[k].get("value", {}).get("maximum", float("inf")) for k in outputs
        )
        return COUNT if self.counts_new and ceiling > 100 else None

    def allowed(self, column: str) -> list[str]:
        """The values of a task ID. One that the task does not use must be NA."""
        return _values(self.ids.get(column), "required", "optional") or [MISSING]

    def required(self, column: str) -> list[str]:
        """Return the values of a task ID that every submission must have."""
        return _values(self.ids.get(column), "required")

    def output_ids(self, output: str, *kinds: str) -> list[str]:
        """The quantile levels or categories of an output type: "required", "optional" or both."""
        return _values(self.outputs[output].get("output_type_id"), *kinds)

    def requires(self, output: str) -> bool:
        """Whether the task needs this output type. Before schema 4, its IDs said so."""
        rule = self.outputs[output]
        older = rule.get("output_type_id_params", {}).get("is_required")
        return bool(rule.get("is_required", older or self.output_ids(output, "required")))

    @property
    def step_days(self) -> int | None:
        """The days in one step of the horizon, or None if the target has no such step."""
        units = {str(t.get("time_unit")) for t in self.targets if t.get("is_step_ahead")}
        return UNIT_DAYS.get(units.pop()) if len(units) == 1 else None

    def has_calendar(self, round_date: str) -> bool:
        """Whether the calendar has the round of this date."""
        return any(key[0] == round_date for key in self.calendar)

    def horizons(self, round_dates: pd.Series, dates: pd.Series) -> pd.Series:
        """Return (target date − round date) / step for each row, or the calendar's horizon.

        A date that the round's calendar lacks gives NaN. Without a calendar, horizons may be
        fractions, which hubs round in their own ways.
        """
        if len(round_dates) and self.has_calendar(as_text(round_dates.iloc[0])):
            keys = zip(round_dates.map(as_text), dates.map(as_text), strict=True)
            return pd.Series([self.calendar.get(key) for key in keys], dates.index, dtype=float)
        return (dates - round_dates).dt.days / self.step_days


def _hub_formats(tasks: Path) -> tuple[str, ...]:
    """The file formats that the admin.json beside a tasks.json allows, if there is one."""
    if not (path := tasks.with_name("admin.json")).is_file():
        return ()
    try:
        return tuple(json.loads(path.read_text(encoding="utf-8-sig")).get("file_format") or ())
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a hub's admin.json ({error!r}). Copy it again.") from error


def _calendar(tasks: Path, round_id: str) -> dict[tuple[str, str], int]:
    """The hub's calendar, from beside its tasks.json or from its folder `supporting-files`."""
    places = (
        tasks.with_name(CALENDAR),
        tasks.absolute().parent.parent / "supporting-files" / CALENDAR,
    )
    for path in filter(Path.is_file, places):
        table, columns = read_table(path), [round_id, TARGET_DATES[0], "horizon"]
        if not set(columns) <= set(table):
            continue
        try:
            return {
                (round_date, end): int(steps)
                for round_date, end, steps in table[columns].to_numpy()
            }
        except ValueError as error:
            raise InputError(
                f"{path} has a horizon that is no whole number. Copy it again from the hub."
            ) from error
    return {}


def _opens(round_: Mapping[str, Any]) -> int | None:
    """Return the days from a round's date to the opening of submissions, if the hub gives them."""
    window = round_.get("submissions_due") or {}
    return int(window["start"]) if window.get("relative_to") == round_["round_id"] else None


def read_tasks(path: PathLike) -> list[Task]:
    """Every task of every round. A round's own file formats override the hub's."""
    formats = _hub_formats(Path(path))
    try:
        whole = json.loads(Path(path).read_text(encoding="utf-8-sig"))
        tasks = [
            Task(
                round_["round_id"],
                bool(round_["round_id_from_variable"]),
                dict(task["task_ids"]),
                dict(task["output_type"]),
                list(task.get("target_metadata", ())),
                tuple(round_.get("file_format") or formats),
                whole.get("output_type_id_datatype", "auto"),
                _opens(round_),
            )
            for round_ in whole["rounds"]
            for task in round_["model_tasks"]
        ]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a hub's tasks.json ({error!r}). It is in hub-config/."
        ) from error
    if not tasks:
        raise InputError(f"{path} has no tasks.")
    dating = {task.round_id for task in tasks if task.from_column}
    calendars = {name: _calendar(Path(path), name) for name in dating}
    return [replace(task, calendar=calendars.get(task.round_id, {})) for task in tasks]
