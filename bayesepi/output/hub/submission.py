"""A forecast as a hub's model output."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.predictor import Future
from bayesepi.core.quantities import quantiles
from bayesepi.counts.dataset import as_date, period_of, region_names
from bayesepi.errors import InputError, check_known, listing
from bayesepi.evaluation.submitted import read_table
from bayesepi.files import PathLike
from bayesepi.output.hub.formats import FORMATS, typed
from bayesepi.output.hub.tasks import MISSING, TARGET_DATES, Task, read_tasks
from bayesepi.output.hub.validation import ID, TYPE, VALUE, require_valid
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import region_forecast
from bayesepi.seeds import settle_seed

OUTPUTS, _USUAL_SAMPLES = ("quantile", "sample", "mean", "median"), 100


def _of_counts(task: Task) -> bool:
    rules = [task.outputs[output].get(VALUE, {}) for output in OUTPUTS if output in task.outputs]
    ceilings = [rule.get("maximum", np.inf) for rule in rules]
    return bool(task.step_days) and task.counts_new and max(ceilings, default=0) > 100


def _round(task: Task, last: Any, given: Any) -> str | None:
    """The round that was asked for, or else the task's first after the last count."""
    if not task.from_column:
        return None
    dates = sorted(task.allowed(task.round_id))
    if given is not None:
        return next((date for date in dates if date == f"{given:%Y-%m-%d}"), None)
    return next((date for date in dates if date > f"{last:%Y-%m-%d}"), None)


class Submission:
    """What a hub wants of these counts. It is made before the fit, so that mistakes show early."""

    def __init__(
        self,
        counts: xr.Dataset,
        tasks: PathLike,
        *,
        target: str | None = None,
        reference_date: Any = None,
        output_types: Sequence[str] | str = (),
        locations: PathLike | None = None,
        task_ids: Mapping[str, str] | None = None,
        first_horizon: int | None = None,
    ) -> None:
        self.tasks, last = read_tasks(tasks), counts.indexes["date"][-1]
        given = as_date(reference_date, "--reference-date")
        matching, self.round, target = self._choose(last, given, target)
        asked = [output_types] if isinstance(output_types, str) else list(output_types)
        # A hub may split one target among tasks, by output type or by location.
        kinds, places = set(asked or OUTPUTS[:1]), set(region_names(counts))
        self.task = task = max(
            matching,
            key=lambda t: (len(kinds & {*t.outputs}), len(places & {*t.allowed("location")})),
        )
        self.period = period_of(counts)
        if self.period != task.step_days:
            remedy = "Give --weekly." if self.period == 1 else "Give such counts."
            raise InputError(
                f"The hub wants counts of {task.step_days} day(s), not {self.period}. {remedy}"
            )
        for kind in (kind for kind in task.outputs if kind not in OUTPUTS and task.requires(kind)):
            raise InputError(f"The hub requires the output type {kind}, which cannot be written.")
        offered = [kind for kind in OUTPUTS if kind in task.outputs]
        check_known("output type of this target", asked, offered)
        wanted = asked or offered[:1]
        self.outputs = [kind for kind in offered if kind in wanted or task.requires(kind)]
        of_round = [t for t in self.tasks if _round(t, last, pd.Timestamp(self.round))]
        self.columns = list(dict.fromkeys(column for t in of_round for column in t.ids))
        self.fixed = self._fixed({"target": target, task.round_id: self.round, **(task_ids or {})})
        self.codes = self._codes(region_names(counts), locations)
        self.dates = self._dates(last, first_horizon)

    def _choose(self, last: Any, given: Any, target: str | None) -> tuple[list[Task], str, str]:
        pairs = [(name, t.of_target(name)) for t in self.tasks for name in t.allowed("target")]
        able = [(name, task, _round(task, last, given)) for name, task in pairs if _of_counts(task)]
        if not (dated := [(name, task, date) for name, task, date in able if date]):
            when = f"on {given:%Y-%m-%d}" if given else f"after the last count, of {last:%Y-%m-%d}"
            raise InputError(
                f"The hub has no dated round of new counts {when}. Check --reference-date. "
                "Totals and rates cannot be written."
            )
        first, by_name = min(date for *_, date in dated), dict[str, list[Task]]()
        for name, task, date in dated:
            if date == first:
                by_name.setdefault(name, []).append(task)
        if target is not None:
            check_known("target of counts", [target], by_name)
        elif len(by_name) > 1:
            raise InputError(
                f"The hub has several targets: {listing(by_name)}. Choose one with --target."
            )
        target = target or next(iter(by_name))
        return by_name[target], first, target

    def _fixed(self, given: Mapping[str, str]) -> dict[str, str]:
        fixed = {}
        check_known("task ID", given.keys() - {"target"}, self.columns)
        for name in self.columns:
            allowed = self.task.allowed(name)
            if name in ("location", "horizon", *TARGET_DATES) and allowed != [MISSING]:
                continue
            if name not in given and len(allowed) > 1:
                raise InputError(
                    f"The hub's {name} may be {listing(allowed)}. Give --task-id {name}=VALUE."
                )
            fixed[name] = given.get(name, allowed[0])
            check_known(name, [fixed[name]], allowed)
        return fixed

    def _codes(self, regions: list[str], path: PathLike | None) -> dict[str, str]:
        allowed, codes = self.task.allowed("location"), dict[str, str]()
        if allowed == [MISSING] and len(regions) == 1:
            return {regions[0]: MISSING}
        if path is not None:
            if "location" not in (table := read_table(path)):
                raise InputError(
                    f"{path} has no column 'location'. Give the hub's table of locations."
                )
            for column in table:
                if table[column].is_unique:
                    codes |= dict(zip(table[column].astype(str), table["location"], strict=True))
        codes |= {code: code for code in allowed}
        if unknown := [name for name in regions if codes.get(name, "") not in allowed]:
            raise InputError(
                f"The hub has no location {listing(unknown)}; it has {listing(allowed, 4)}. Give "
                "its table of names with --locations, or choose regions with --region or --exclude."
            )
        return {name: codes[name] for name in regions}

    def _dates(self, last: Any, first_horizon: int | None) -> pd.DataFrame:
        """The coming periods that the hub takes, each with its place in the forecast."""
        task = self.task
        dates = pd.Series(pd.date_range(last, periods=105, freq=f"{self.period}D")[1:])
        steps = task.horizons(pd.Timestamp(self.round), dates)
        if first_horizon is not None:
            steps = pd.Series(first_horizon + dates.index)
        elif steps[0] % 1 and "horizon" in self.columns and "horizon" not in self.fixed:
            raise InputError(
                f"The round {self.round} is not a whole number of periods from the counts' dates, "
                "and hubs number such horizons differently. Give the hub's horizon for the period "
                f"that ends on {dates[0]:%Y-%m-%d}, with --first-horizon."
            )
        table = pd.DataFrame({"horizon": steps.astype(int).astype(str)})
        table = table.assign(**dict.fromkeys(TARGET_DATES, dates.dt.strftime("%Y-%m-%d")))
        table = table[[key for key in table if key in self.columns and key not in self.fixed]]
        for name in table:
            table = table[table[name].isin(task.allowed(name))]
        if table.empty:
            raise InputError(
                f"No target of the round {self.round} is the end of a period after "
                f"{last:%Y-%m-%d}. Check --reference-date and --week-system."
            )
        if lacking := sorted({*task.required("horizon")} - {*table.get("horizon", ())}):
            raise InputError(
                f"The hub requires the horizon {listing(lacking)}, which does not lie after the "
                "counts. Leave the latest dates out with --incomplete."
            )
        return table

    def table(self, fit: Fit, seed: int | None = None) -> pd.DataFrame:
        """The rows, checked against the tasks."""
        future, blocks = Future(fit.seed if seed is None else settle_seed(seed)), []
        for place, region in enumerate(fit.regions):
            drawn = region_forecast(fit, region, fit.signal, int(self.dates.index[-1]) + 1, future)
            for output in self.outputs:
                labels, values = self._values(output, drawn["new"][self.dates.index], place)
                rows = self.dates.loc[self.dates.index.repeat(len(labels))]
                cells = {TYPE: output, ID: labels * len(self.dates), VALUE: values.ravel()}
                blocks.append(rows.assign(**self.fixed | {"location": self.codes[region]} | cells))
        table = pd.concat(blocks, ignore_index=True)[[*self.columns, TYPE, ID, VALUE]]
        require_valid(table, self.tasks)
        return typed(table.mask(table == MISSING), self.tasks)

    def _values(self, output: str, new: np.ndarray, place: int) -> tuple[list[str], np.ndarray]:
        rule = self.task.outputs[output]
        if output == "quantile":
            labels = sorted(self.task.output_ids(output, "required", "optional"), key=float)
            values = quantiles(new.T, list(map(float, labels))).T
        elif output != "sample":
            labels, values = [MISSING], getattr(np, output)(new, axis=1, keepdims=True)
        else:
            # Before schema 3, a hub listed its samples' IDs.
            listed = self.task.output_ids(output, "required", "optional")
            rules = rule.get("output_type_id_params", {})
            least, most = rules.get("min_samples_per_task", 1), rules.get("max_samples_per_task")
            number = len(listed) or int(np.clip(_USUAL_SAMPLES, least, most))
            if number > new.shape[1]:
                raise InputError(f"The hub wants {number} samples. Fit with more --draws.")
            # One ID is one trajectory, so locations share IDs only if they are sampled jointly.
            joint = rules.get("compound_taskid_set")
            first = 1 + (number * place if joint is None or "location" in joint else 0)
            labels = listed or [str(first + index) for index in range(number)]
            values = new[:, np.linspace(0, new.shape[1] - 1, number).astype(int)]
        return labels, np.round(values) if rule.get(VALUE, {}).get("type") == "integer" else values

    def file_name(self, model_id: str, file_format: str) -> str:
        """ROUND-TEAM-MODEL, as hubs name their files."""
        if not re.fullmatch(r"\w+-\w+", model_id, re.ASCII):
            raise InputError(
                f"--model-id is {model_id!r}. Give TEAM-MODEL, in letters, digits and underscores."
            )
        taken = [suffix for suffix in FORMATS if suffix in (self.task.file_formats or FORMATS)]
        check_known("--hub-format of this round", [file_format], taken)
        return f"{self.round}-{model_id}.{file_format}"


def hub_table(
    fit: Fit,
    tasks: PathLike,
    *,
    target: str | None = None,
    reference_date: Any = None,
    output_types: Sequence[str] | str = (),
    locations: PathLike | None = None,
    task_ids: Mapping[str, str] | None = None,
    first_horizon: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """The forecast as a hubverse model-output table, checked against the hub's tasks.json.

    It has every horizon of the round that lies after the counts.

    Parameters
    ----------
    fit
        The fit to forecast from.
    tasks
        The path of the hub's `hub-config/tasks.json`.
    target
        The hub's name for what is forecast, if it has several targets of counts.
    reference_date
        The round. By default, the first after the last count.
    output_types
        Any of "quantile", "sample", "mean" and "median". Those that the hub requires are added.
    locations
        The hub's table of locations, if the regions go by their names or abbreviations.
    task_ids
        Values for any other task IDs, such as an age group.
    first_horizon
        The hub's horizon for the first period after the counts. It is needed only where a round's
        date is not the end of a period.
    seed
        The seed of the forecast's draws. By default, the fit's.

    Examples
    --------
    >>> table = be.hub_table(fit, "hub-config/tasks.json")  # doctest: +SKIP
    """
    return Submission(
        fit.counts.sel(region=fit.regions),
        tasks,
        target=target,
        reference_date=reference_date,
        output_types=output_types,
        locations=locations,
        task_ids=task_ids,
        first_horizon=first_horizon,
    ).table(fit, seed)
