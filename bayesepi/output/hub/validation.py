"""Checking a model-output file against its hub's tasks.

Each row is assigned to the task that allows most of its cells, and is checked by that task's rules.
Throughout, `ids` names the task ID columns, such as location and horizon.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import InputError, counted, listing
from bayesepi.evaluation.submitted import read_table
from bayesepi.files import PathLike
from bayesepi.output.hub.tasks import MISSING, TARGET_DATES, Task, as_text, read_tasks

TYPE = "output_type"
ID = "output_type_id"
VALUE = "value"
# How far a pmf's sum may be from 1: the tolerance of R's all.equal, which hubValidations uses.
_SUM_TOLERANCE = 1.5e-8
# A compressed file may name its codec before its suffix.
_CODEC = "(snappy|gzip|gz|brotli|zstd|lz4|lzo|bz2)"


def _located(rows: pd.DataFrame, fault: str) -> str:
    """Return a fault with its number of rows and the first of them. The header is row 1."""
    return f"{fault}, in {counted(len(rows), 'row')} from row {rows.index[0] + 2}"


def _matches(table: pd.DataFrame, task: Task, ids: list[str]) -> pd.DataFrame:
    """Return whether the task allows each cell's value. Shape (row, column)."""
    allowed = pd.DataFrame({name: table[name].isin(task.allowed(name)) for name in ids})
    allowed[TYPE] = table[TYPE].isin(task.outputs)
    # A row with a wrong output type is not blamed for its ID as well.
    allowed[ID] = ~table[TYPE].isin(task.outputs)
    for output in task.outputs:
        listed = task.output_ids(output, "required", "optional")
        free = output == "sample" and not listed
        allowed[ID] |= (table[TYPE] == output) & (table[ID].isin(listed or [MISSING]) | free)
    return allowed


def _value_faults(rows: pd.DataFrame, task: Task, output: str, ids: list[str]) -> Iterator[str]:
    """Yield the faults in one output type's rows: range, monotonicity, sums and required IDs."""
    rule, values = task.outputs[output].get(VALUE, {}), rows[VALUE]
    least, most = rule.get("minimum", -np.inf), rule.get("maximum", np.inf)
    faults = {
        "the value is no finite number": ~np.isfinite(values),
        f"the value is outside {least} to {most}": (values < least) | (values > most),
        "the value is not whole": (values % 1 > 0) & (rule.get("type") == "integer"),
    }
    levels = pd.to_numeric(rows[ID], errors="coerce")
    if output in ("quantile", "cdf") and levels.notna().all():
        rises = rows.loc[levels.sort_values().index].groupby(ids)[VALUE].diff()
        faults[f"the {output} falls as its level rises"] = rises.reindex(rows.index) < 0
    if output == "pmf":
        sums = rows.groupby(ids)[VALUE].transform("sum")
        faults["the probabilities do not sum to 1"] = (sums - 1).abs() > _SUM_TOLERANCE
    if needed := task.output_ids(output, "required"):
        given = rows[ID].where(rows[ID].isin(needed))
        short = given.groupby([rows[name] for name in ids]).transform("nunique") < len(needed)
        faults[f"some of the {output}'s {len(needed)} required IDs are missing"] = short
    if output == "sample":
        faults |= _sample_faults(rows, task.outputs[output].get("output_type_id_params", {}), ids)
    yield from (_located(rows[bad], fault) for fault, bad in faults.items() if bad.any())


def _sample_faults(
    rows: pd.DataFrame, rule: dict[str, Any], ids: list[str]
) -> dict[str, pd.Series]:
    """Return each fault that samples can have, with a mask of the rows that have it."""
    least, most = rule.get("min_samples_per_task", 1), rule.get("max_samples_per_task", np.inf)
    named = ids if rule.get("compound_taskid_set") is None else rule["compound_taskid_set"]
    joint = [rows[name] for name in named] or [rows[TYPE]]
    number = rows[ID].groupby(joint).transform("nunique")
    return {
        f"the samples do not number from {least} to {most}": ~number.between(least, most),
        "a sample lacks some of its rows": rows.groupby(ids)[ID].transform("size") != number,
        "a sample's ID is too long": rows[ID].str.len() > rule.get("max_length", np.inf),
        "a sample's ID is no integer": ~rows[ID].str.isdecimal() & (rule.get("type") == "integer"),
    }


def _task_faults(rows: pd.DataFrame, task: Task, ids: list[str]) -> Iterator[str]:
    """Yield the faults in one task's rows: values, required rows, and dates against horizons."""
    for output, of_output in rows.groupby(TYPE):
        yield from _value_faults(of_output, task, output, ids)
    for output in filter(task.requires, task.outputs):
        has = (rows[TYPE] == output).groupby([rows[name] for name in ids]).transform("any")
        if len(rows) and not has.all():
            yield _located(rows[~has], f"the required output type {output} is missing")
    # A task is required only if each of its IDs has values that are.
    dating = (task.round_id, *TARGET_DATES)
    used = [name for name in ids if task.allowed(name) != [MISSING] and name not in dating]
    needed = {name: task.required(name) for name in used if task.required(name)}
    required = len(needed) == len(used) and any(map(task.requires, task.outputs))
    if needed and (len(rows) or required):
        # Each combination of the optional values that is given needs all the required ones.
        optional = [name for name in used if name not in needed]
        for _, group in rows.groupby(optional) if optional and len(rows) else [(None, rows)]:
            present = set(group[list(needed)].itertuples(index=False, name=None))
            if absent := [key for key in itertools.product(*needed.values()) if key not in present]:
                some = listing(map("/".join, absent), 4)
                yield f"required values of {', '.join(needed)} are missing: {some}"
                break
    dated = next((col for col in TARGET_DATES if task.allowed(col) != [MISSING]), None)
    if dated and task.step_days and task.from_column and "horizon" in used:
        round_dates, dates = (
            pd.to_datetime(rows[col], errors="coerce") for col in (task.round_id, dated)
        )
        steps = task.horizons(round_dates, dates)
        offset = (steps - pd.to_numeric(rows["horizon"])).round(6)
        # Where the steps are not whole, a hub's own rounding is unknown, but must be one rule.
        usual = offset.mode().iloc[0] if (steps % 1 > 0).any() else 0
        if (wrong := offset != usual).any():
            yield _located(rows[wrong], f"{dated} is not {task.round_id} plus the horizon")


def _shared_id_faults(table: pd.DataFrame, tasks: Sequence[Task], task_of_row: Array) -> list[str]:
    """Return a fault if two tasks share a sample's ID, which would mean joint draws."""
    is_free = [
        "sample" in task.outputs and not task.output_ids("sample", "required", "optional")
        for task in tasks
    ]
    rows = table.assign(task=task_of_row)[(table[TYPE] == "sample") & np.take(is_free, task_of_row)]
    shared = rows[rows.groupby(ID)["task"].transform("nunique") > 1]
    if len(shared):
        return [_located(shared, "a sample's ID is used in several modelling tasks")]
    return []


def _tasks_of_round(table: pd.DataFrame, tasks: Sequence[Task], name: str) -> list[Task]:
    """The tasks of the round that the file's name, or else its first row, gives."""

    def holds(task: Task) -> bool:
        if not task.from_column:
            return not name or name.startswith(task.round_id)
        column = task.round_id
        return column in table and as_text(table[column].iloc[0]) in task.allowed(column)

    return [task for task in tasks if holds(task)] or list(tasks)


def _faults(table: pd.DataFrame, all_tasks: Sequence[Task], name: str = "") -> list[str]:
    """Return every fault of a table, and of its file's `name` if it has one."""
    if table.empty:
        return ["it has no rows"]
    tasks = _tasks_of_round(table, all_tasks, name)
    ids = list(dict.fromkeys(column for task in tasks for column in task.ids))
    if set(table) != {*ids, TYPE, ID, VALUE}:
        return [f"its columns are {listing(table, 20)}, not {listing([*ids, TYPE, ID, VALUE], 20)}"]
    values = pd.to_numeric(table[VALUE], errors="coerce").to_numpy(dtype=float)
    table = table[[*ids, TYPE, ID]].astype(object).map(as_text).reset_index(drop=True)
    table[VALUE] = values
    levels = pd.to_numeric(table[ID].where(table[TYPE] == "quantile"), errors="coerce").dropna()
    table.loc[levels.index, ID] = levels.map(as_text)
    matches = [_matches(table, task, ids) for task in tasks]
    nearest = np.argmax([match.sum(axis=1) for match in matches], axis=0)
    faults = []
    for index, (task, match) in enumerate(zip(tasks, matches, strict=True)):
        for column in match:
            if len(bad := table[(nearest == index) & ~match[column]]):
                fault = f"{column} {listing(bad[column].unique(), 4)} is not allowed"
                faults.append(_located(bad, fault))
        faults += _task_faults(table[(nearest == index) & match.all(axis=1)], task, ids)
    faults += _shared_id_faults(table, tasks, nearest)
    if (twice := table.duplicated([*ids, TYPE, ID])).any():
        faults.append(_located(table[twice], "a forecast is given twice"))
    rounds = table[tasks[0].round_id].unique() if tasks[0].from_column else [tasks[0].round_id]
    if len(rounds) > 1:
        faults.append(f"it has several rounds: {listing(rounds)}")
    elif name:
        endings = "|".join(tasks[0].file_formats or ("csv", "parquet"))
        if not re.fullmatch(rf"{re.escape(rounds[0])}-\w+-\w+(\.{_CODEC})?\.({endings})", name):
            faults.append(f"its name is not {rounds[0]}-TEAM-MODEL.{endings.replace('|', ' or .')}")
    return faults


def require_valid(table: pd.DataFrame, tasks: Sequence[Task], name: str = "") -> None:
    """Raise an `InputError` that lists the first ten faults of a table, if it has any."""
    if faults := _faults(table, tasks, name):
        raise InputError(f"{name or 'The table'} fails the hub's checks: {'; '.join(faults[:10])}.")


def check_hub_file(file: PathLike | pd.DataFrame, tasks: PathLike) -> None:
    """Raise an `InputError` that lists the ways in which a model-output file breaks a tasks.json.

    It checks the file's name, columns, task IDs, output types and their IDs, what is required,
    duplicates, values, the order of quantiles, samples, and target dates against horizons. It uses
    any admin.json and calendar of the hub's, but does not check the deadline or the metadata.

    Parameters
    ----------
    file
        A CSV or Parquet file, or its table, for which no name is checked.
    tasks
        The path of the hub's `hub-config/tasks.json`.

    Examples
    --------
    >>> be.check_hub_file("2024-11-23-team-model.csv", "hub-config/tasks.json")  # doctest: +SKIP
    """
    name = "" if isinstance(file, pd.DataFrame) else Path(file).name
    require_valid(read_table(file), read_tasks(tasks), name)
