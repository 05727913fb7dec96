"""Turning a forecast into the rows of one target of a hubverse hub.

A hub collects forecasts in rounds. Its tasks.json lists the targets, the allowed values of each
task ID (a column such as location or horizon), and the output types (quantile, sample, mean, median
or pmf). A submission has a row for each combination of task IDs, output type and output type ID,
such as a quantile's level.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.predictor import Future
from bayesepi.core.quantities import quantiles
from bayesepi.counts.dataset import as_date, period_of, populations_of, region_names
from bayesepi.counts.late.lateness import comes_late
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.rates import CEILINGS, ceiling_of, unit_of
from bayesepi.counts.reading.vocabulary import slug
from bayesepi.errors import FitWarning, InputError, check_known, listing
from bayesepi.evaluation.submitted import read_table
from bayesepi.files import PathLike
from bayesepi.output.hub import rounds, targets
from bayesepi.output.hub.formats import FORMATS
from bayesepi.output.hub.tasks import (
    CHANGES,
    COUNT,
    MISSING,
    OUTPUTS,
    PEAK_SIZE,
    PEAK_WEEK,
    RATE,
    RATE_CHANGE,
    SHARE,
    TARGET_DATES,
    Task,
    read_tasks,
)
from bayesepi.output.hub.validation import ID, TYPE, VALUE
from bayesepi.results.fit import Fit
from bayesepi.results.season import peak_index
from bayesepi.seeds import settle_seed, stream

# The samples to submit, unless the hub's limits call for more or fewer.
_USUAL_SAMPLES = 100
# The last period of the counts and 104 after it, which is two years of weeks.
_CANDIDATE_PERIODS = 105


def is_named_after(signal: xr.DataArray, target: str) -> bool:
    """Whether a signal bears a hub's name for a target, as those of its target file do."""
    return slug(target) in (signal.name, slug(signal.attrs.get("long_name", "")))


def _rate_denominator(words: str) -> float | None:
    """Return a rate's denominator from words such as "per 100k", or None if they give none."""
    match = re.search(r"per[ _](\d[\d, ]*)(k\b)?", words, re.IGNORECASE)
    return float(re.sub(r"\D", "", match[1])) * (1000 if match[2] else 1) if match else None


def _to_hubs_unit(signal: xr.DataArray, task: Task) -> float:
    """Return the factor that converts a signal's values to the unit of the hub's target.

    A rate is taken to have the hub's denominator, unless both state one.
    """
    if task.kind == SHARE:
        return CEILINGS[str(task.unit)] / ceiling_of(signal)
    signal_per = _rate_denominator(signal.attrs.get("long_name", ""))
    hub_per = _rate_denominator(task.words)
    return hub_per / signal_per if task.kind == RATE and signal_per and hub_per else 1.0


class Submission:
    """The plan for submitting one target of one round from a table of counts.

    It is made before the fit, so that mistakes show early. The arguments are those of `hub_table`.
    With `nowcasts`, the last period of the counts is submitted too, if its reports come late.

    Attributes
    ----------
    tasks, task
        All the hub's tasks, and the one that this submission answers.
    round, targets
        The round's date, and the tasks of each of its targets, by name.
    unit, factor
        The signal's unit (None for counts), and the factor that converts it to the hub's.
    outputs
        The output types to write.
    columns, fixed
        The round's task IDs, and the values of those that are the same in every row.
    codes, people
        Each region's location code and, for a change of rate, its population.
    dates
        The task IDs that vary with the target date, indexed by that date. For a peak it has no
        columns, and its index is the weeks of the season.
    """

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
        nowcasts: bool = False,
    ) -> None:
        self.tasks = read_tasks(tasks)
        last = counts.indexes["date"][-1]
        given = as_date(reference_date, "--reference-date")
        self.round, self.targets = rounds.due(self.tasks, last, given)
        signal = next(iter(counts.values()))
        self.unit = unit_of(signal)
        if (kind := signal.attrs["kind"]) not in COUNT_KINDS:
            raise InputError(f"{signal.name} is a {kind}, but a hub's targets are of new events.")
        target = self._choose_target(target, signal)
        matching = self.targets[target]
        asked = [output_types] if isinstance(output_types, str) else list(output_types)
        # A hub may split one target among tasks, by output type or by location.
        kinds, places = set(asked or OUTPUTS[:1]), set(region_names(counts))
        self.task = task = max(
            matching,
            key=lambda t: (len(kinds & {*t.outputs}), len(places & {*t.allowed("location")})),
        )
        if given is None:
            rounds.refuse_doubtful_round(task, self.round, last)
        self.factor = _to_hubs_unit(signal, task)
        self.period = period_of(counts)
        if self.period != (step := task.step_days or 7):
            remedy = "Give --weekly." if self.period == 1 else "Give such counts."
            raise InputError(f"The hub wants counts of {step} day(s), not {self.period}. {remedy}")
        writable = ["pmf"] if task.kind in (RATE_CHANGE, PEAK_WEEK) else OUTPUTS
        for kind in task.outputs:
            if kind not in writable and task.requires(kind):
                raise InputError(
                    f"The hub requires the output type {kind}, which cannot be written."
                )
        offered = [kind for kind in writable if kind in task.outputs]
        check_known("output type of this target", asked, offered)
        wanted = asked or offered[:1]
        self.outputs = [kind for kind in offered if kind in wanted or task.requires(kind)]
        of_round = [t for t in self.tasks if rounds.round_of(t, last, pd.Timestamp(self.round))]
        self.columns = list(dict.fromkeys(column for t in of_round for column in t.ids))
        self.fixed = self._fixed_task_ids(
            {"target": target, task.round_id: self.round, **(task_ids or {})}
        )
        self.codes = self._location_codes(region_names(counts), locations)
        self.people = self._populations(counts, locations) if task.kind == RATE_CHANGE else {}
        if task.step_days:
            self.dates = self._target_dates(last, first_horizon, nowcasts and comes_late(signal))
        else:
            season = self._peak_weeks()
            self.dates = pd.DataFrame(index=season)
            complete = signal.reindex(date=season[season <= last]).notnull().all("date")
            if task.kind == PEAK_WEEK and (with_gaps := region_names(complete[~complete])):
                named = listing(with_gaps, 4)
                text = f"The peak is sought only among the weeks with a count in {named}."
                warnings.warn(text, FitWarning, stacklevel=4)

    def _choose_target(self, target: str | None, signal: xr.DataArray) -> str:
        """Return the target's name: the one asked for, or the only one that suits the signal."""
        signal_kind = {None: COUNT, "rate": RATE}.get(self.unit, SHARE)
        what = {COUNT: "counts", RATE: "rates", SHARE: "shares"}[signal_kind]
        kinds = {name: tasks[0].kind for name, tasks in self.targets.items()}
        same_kind = [name for name, kind in kinds.items() if kind == signal_kind]
        suited = same_kind if self.unit else [k for k in kinds if kinds[k] not in (RATE, SHARE)]
        named = [name for name in same_kind if is_named_after(signal, name)]
        if target is not None:
            check_known(f"target of {what}", [target], suited)
            if named and target in same_kind and target not in named:
                raise InputError(
                    f"The signal is the hub's {named[0]!r}, and not {target!r}. Give that target's "
                    "own figures."
                )
        elif not same_kind:
            raise InputError(
                f"The round {self.round} has no target of {what}, only "
                f"{listing(map(repr, kinds))}. Give figures in the hub's own unit, such as those "
                "of its target file."
            )
        elif len(named or same_kind) > 1:
            raise InputError(
                f"The hub has several targets: {listing(same_kind)}. Choose one with --target."
            )
        return target or (named or same_kind)[0]

    def _populations(self, counts: xr.Dataset, path: PathLike | None) -> dict[str, float]:
        """Return each region's population, preferring the hub's table of locations at `path`."""
        people = populations_of(counts)
        if path is not None and "population" in (table := read_table(path)):
            by_code = pd.to_numeric(table.set_index("location")["population"], errors="coerce")
            people |= {region: by_code.get(code, 0) for region, code in self.codes.items()}
        if lacking := [region for region in self.codes if not people.get(region, 0) > 0]:
            raise InputError(
                f"A change of rate needs the population of {listing(lacking, 4)}. Give the hub's "
                "table of locations with --locations."
            )
        return people

    def _peak_weeks(self) -> Any:
        """Return the end dates of the weeks among which the hub seeks the season's peak."""
        dated = [t for tasks in self.targets.values() for t in tasks if t.kind == PEAK_WEEK]
        weeks = pd.DatetimeIndex(
            sorted(dated[0].output_ids("pmf", "required", "optional")) if dated else []
        )
        if weeks.empty or not -7 <= (weeks[-1] - pd.Timestamp(self.round)).days < 365:
            raise InputError(f"The hub lists no weeks of a peak for the season of {self.round}.")
        return weeks

    def _fixed_task_ids(self, given: Mapping[str, str]) -> dict[str, str]:
        """Return the value of each task ID that does not vary by location, horizon or date."""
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

    def _location_codes(self, regions: list[str], path: PathLike | None) -> dict[str, str]:
        """Return each region's location code, looking names up in the hub's table at `path`."""
        allowed = self.task.allowed("location")
        codes: dict[str, str] = {}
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

    def _target_dates(self, last: Any, first_horizon: int | None, nowcasts: bool) -> pd.DataFrame:
        """Return the horizon and date columns of the coming periods that the hub accepts.

        The index is each period's end. With `nowcasts`, the last period of the counts is included.
        """
        task = self.task
        # The index counts periods after the last count, so 0 is the period to nowcast.
        dates = pd.Series(pd.date_range(last, periods=_CANDIDATE_PERIODS, freq=f"{self.period}D"))
        dates = dates if nowcasts else dates[1:]
        steps = rounds.horizons(task, self.round, dates, first_horizon)
        dates = dates.loc[steps.index]
        table = pd.DataFrame({"horizon": steps.astype(str)})
        table = table.assign(**dict.fromkeys(TARGET_DATES, dates.dt.strftime("%Y-%m-%d")))
        table.index = pd.DatetimeIndex(dates)
        if task.kind == RATE_CHANGE:
            table = table[table["horizon"].astype(int).isin(targets.THRESHOLDS)]
        table = table[[key for key in table if key in self.columns and key not in self.fixed]]
        for name in table:
            table = table[table[name].isin(task.allowed(name))]
        if table.empty:
            raise InputError(
                f"No target of the round {self.round} is the end of a period after "
                f"{last:%Y-%m-%d}. Check --reference-date and --week-system, or give --as-of or "
                "--until for a past round."
            )
        if lacking := sorted({*task.required("horizon")} - {*table.get("horizon", ())}):
            raise InputError(
                f"The hub requires the horizon {listing(lacking)}, which does not lie after the "
                "counts. Leave the latest dates out with --incomplete."
            )
        return table

    def rows(self, fit: Fit, seed: int | None = None, ids_used: int = 0) -> pd.DataFrame:
        """Return the model-output rows of every region, not yet validated or typed.

        Samples are numbered on from `ids_used`, so that they do not seem to be drawn jointly with
        another target's.
        """
        future = Future(fit.seed if seed is None else settle_seed(seed))
        blocks = []
        for region_index, region in enumerate(fit.regions):
            draws = self._draws(fit, region, future)
            # A week that has no report has no nowcast.
            known = np.isfinite(draws).all(axis=1)
            dates = self.dates[known] if self.task.step_days else self.dates[:1]
            for output in self.outputs:
                labels, values = self._summarise(output, draws[known], region_index, ids_used)
                rows = dates.loc[dates.index.repeat(len(labels))]
                cells = {TYPE: output, ID: labels * len(dates), VALUE: values.ravel()}
                blocks.append(rows.assign(**self.fixed | {"location": self.codes[region]} | cells))
        return pd.concat(blocks, ignore_index=True)[[*self.columns, TYPE, ID, VALUE]]

    def _draws(self, fit: Fit, region: str, future: Future) -> np.ndarray:
        """Return draws of the target in one region. Shape (date, draw), or (1, draw) for a peak.

        A categorical target (a change of rate, or the peak's week) is given as the category's
        index.
        """
        kind, dates = self.task.kind, self.dates.index
        if kind == RATE_CHANGE:
            base = pd.Timestamp(self.round) - pd.Timedelta(days=7)
            baseline, *later = targets.draws_on(fit, region, dates.insert(0, base), future)
            if np.isnan(baseline).any():
                return np.full_like(later, np.nan)
            pairs = zip(later, self.dates["horizon"].astype(int), strict=True)
            return np.array(
                [
                    targets.change_category(new - baseline, horizon, self.people[region])
                    for new, horizon in pairs
                ]
            )
        draws = targets.draws_on(fit, region, dates, future)
        if kind == PEAK_WEEK:
            return peak_index(draws, stream(future.seed, "peak week", region))[None]
        if kind == PEAK_SIZE:
            return np.asarray(np.nan_to_num(draws).max(axis=0, keepdims=True))
        return np.asarray(draws * self.factor)

    def _summarise(
        self, output: str, draws: np.ndarray, region_index: int, ids_used: int
    ) -> tuple[list[str], np.ndarray]:
        """Summarise draws of shape (date, draw) as one output type.

        Returns the output type IDs, such as quantile levels, and their values, of shape (date, ID).
        """
        rule = self.task.outputs[output]
        if output == "pmf":
            labels = list(CHANGES if self.task.step_days else self.dates.index.strftime("%Y-%m-%d"))
            values = np.array([targets.category_pmf(row, len(labels)) for row in draws])
        elif output == "quantile":
            labels = sorted(self.task.output_ids(output, "required", "optional"), key=float)
            values = quantiles(draws.T, list(map(float, labels))).T
        elif output != "sample":
            labels, values = [MISSING], getattr(np, output)(draws, axis=1, keepdims=True)
        else:
            # Before schema 3, a hub listed its samples' IDs.
            listed = self.task.output_ids(output, "required", "optional")
            rules = rule.get("output_type_id_params", {})
            least, most = rules.get("min_samples_per_task", 1), rules.get("max_samples_per_task")
            number = len(listed) or int(np.clip(_USUAL_SAMPLES, least, most))
            if number > draws.shape[1]:
                raise InputError(f"The hub wants {number} samples. Fit with more --draws.")
            # One ID is one trajectory, so locations share IDs only if they are sampled jointly.
            compound_ids = rules.get("compound_taskid_set")
            is_by_location = compound_ids is None or "location" in compound_ids
            first = ids_used + 1 + (number * region_index if is_by_location else 0)
            labels = listed or [str(first + index) for index in range(number)]
            values = draws[:, np.linspace(0, draws.shape[1] - 1, number).astype(int)]
        return labels, np.round(values) if rule.get(VALUE, {}).get("type") == "integer" else values

    def file_name(self, model_id: str, file_format: str | None) -> str:
        """Return the file name ROUND-TEAM-MODEL.FORMAT. The default is CSV, if the hub takes it."""
        if not re.fullmatch(r"\w+-\w+", model_id, re.ASCII):
            raise InputError(
                f"--model-id is {model_id!r}. Give TEAM-MODEL, in letters, digits and underscores."
            )
        taken = [suffix for suffix in FORMATS if suffix in (self.task.file_formats or FORMATS)]
        if not taken:
            raise InputError(f"The hub takes only {listing(self.task.file_formats)} files.")
        if (file_format := file_format or taken[0]) not in taken:
            raise InputError(
                f"--hub-format is {file_format!r}, but this hub takes {' or '.join(taken)}."
            )
        return f"{self.round}-{model_id}.{file_format}"
