"""A model-output table in the types and files that hubverse's tools expect."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.files import PathLike, whole_file
from bayesepi.output.hub.tasks import MISSING, Task
from bayesepi.output.hub.validation import ID, TYPE, VALUE

FORMATS = ("csv", "parquet")


def _listed(entry: Any) -> list[Any]:
    """Return the required and optional values of an entry of tasks.json, without NA."""
    values = (item for kind in ("required", "optional") for item in (entry or {}).get(kind) or ())
    return [item for item in values if item != MISSING]


def _id_type(tasks: Sequence[Task]) -> str:
    """Return the type of output_type_id: the hub's choice, or the widest among its IDs."""
    if tasks[0].id_type != "auto":
        return tasks[0].id_type
    rules = [rule for task in tasks for rule in task.outputs.values()]
    names = {str: "character", float: "double", int: "integer"}
    kinds = {names.get(type(value)) for rule in rules for value in _listed(rule.get(ID))}
    kinds |= {rule.get("output_type_id_params", {}).get("type") for rule in rules}
    return next((kind for kind in names.values() if kind in kinds), "character")


def typed(table: pd.DataFrame, tasks: Sequence[Task]) -> pd.DataFrame:
    """Return the table with each column cast to the type that the hub's tasks imply."""
    for name in table.columns.drop([TYPE, ID, VALUE]):
        given = [value for task in tasks for value in _listed(task.ids.get(name))]
        if given and all(isinstance(value, int) for value in given):
            table[name] = table[name].astype("Int32")
        elif given and all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)) for value in given):
            table[name] = pd.to_datetime(table[name]).dt.date
    table[ID] = table[ID].astype({"double": float, "integer": "Int32"}.get(_id_type(tasks), "str"))
    kinds = {rule.get(VALUE, {}).get("type") for task in tasks for rule in task.outputs.values()}
    return table.astype({VALUE: "int32" if kinds == {"integer"} else float})


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write the rows as CSV or Parquet, by the path's suffix. All their text is the hub's own."""
    with whole_file(path) as draft:
        if Path(path).suffix == ".parquet":
            table.to_parquet(draft, index=False)
        else:
            table.to_csv(
                draft, index=False, na_rep=MISSING, lineterminator="\n", float_format="%.12g"
            )
