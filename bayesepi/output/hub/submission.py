"""A forecast as the rows of one of a hub's targets."""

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
from bayesepi.results.season import peak_place
from bayesepi.seeds import settle_seed, stream

_USUAL_SAMPLES = 100


def is_named_after(signal: xr.DataArray, target: str) -> bool:
    """Whether a signal bears a hub's name for a target, as those of its target file do."""
    return slug(target) in (signal.name, slug(signal.attrs.get("long_name", "")))


def _per(words: str) -> float | None:
    """The people that a rate is for, if its words say."""
    found = re.search(r"per[ _](\d[\d, ]*)(k\b)?", words, re.IGNORECASE)
    return float(re.sub(r"\D", "", found[1])) * (1000 if found[2] else 1) if found else None


def _to_hubs_unit(signal: xr.DataArray, task: Task) -> float:
    """What a signal's figures are multiplied by. A rate is the hub's, unless it says not."""
    if task.kind == SHARE:
        return CEILINGS[str(task.unit)] / ceiling_of(signal)
    ours, theirs = _per(signal.attrs.get("long_name", "")), _per(task.words)
    return theirs / ours if task.kind == RATE and ours and theirs else 1.0


class Submission:
    """One target of these counts. It is made before the fit, so that mistakes show early."""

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
        self.tasks, last = read_tasks(tasks), counts.indexes["date"][-1]
        given = as_date(reference_date, "--reference-date")
        self.round, self.targets = rounds.due(self.tasks, last, given)
        self.unit = unit_of(signal := next(iter(counts.values())))
        if (kind := signal.attrs["kind"]) not in COUNT_KINDS:
            raise InputError(f"{signal.name} is a {kind}, but a hub's targets are of new events.")
        matching = self.targets[target := self._chosen(target, signal)]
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
        able = ["pmf"] if task.kind in (RATE_CHANGE, PEAK_WEEK) else OUTPUTS
        for kind in (kind for kind in task.outputs if kind not in able and task.requires(kind)):
            raise InputError(f"The hub requires the output type {kind}, which cannot be written.")
        offered = [kind for kind in able if kind in task.outputs]
        check_known("output type of this target", asked, offered)
        wanted = asked or offered[:1]
        self.outputs = [kind for kind in offered if kind in wanted or task.requires(kind)]
        of_round = [t for t in self.tasks if rounds.round_of(t, last, pd.Timestamp(self.round))]
        self.columns = list(dict.fromkeys(column for t in of_round for column in t.ids))
        self.fixed = self._fixed({"target": target, task.round_id: self.round, **(task_ids or {})})
        self.codes = self._codes(region_names(counts), locations)
        self.people = self._populations(counts, locations) if task.kind == RATE_CHANGE else {}
        if task.step_days:
            self.dates = self._dates(last, first_horizon, nowcasts and comes_late(signal))
        else:
            self.dates = pd.DataFrame(index=(season := self._season()))
            seen = signal.reindex(date=season[season <= last]).notnull().all("date")
            if task.kind == PEAK_WEEK and (gappy := region_names(seen[~seen])):
                text = (
                    f"The peak is sought only among the weeks with a count in {listing(gappy, 4)}."
                )
                warnings.warn(text, FitWarning, stacklevel=4)

    def _chosen(self, target: str | None, signal: xr.DataArray) -> str:
        own = {None: COUNT, "rate": RATE}.get(self.unit, SHARE)
        what = {COUNT: "counts", RATE: "rates", SHARE: "shares"}[own]
        kinds = {name: tasks[0].kind for name, tasks in self.targets.items()}
        plain = [name for name, kind in kinds.items() if kind == own]
        suited = plain if self.unit else [k for k in kinds if kinds[k] not in (RATE, SHARE)]
        named = [name for name in plain if is_named_after(signal, name)]
        if target is not None:
            check_known(f"target of {what}", [target], suited)
            if named and target in plain and target not in named:
                raise InputError(
                    f"The signal is the hub's {named[0]!r}, and not {target!r}. Give that target's "
                    "own figures."
                )
        elif not plain:
            raise InputError(
                f"The round {self.round} has no target of {what}, only "
                f"{listing(map(repr, kinds))}. Give figures in the hub's own unit, such as those "
                "of its target file."
            )
        elif len(named or plain) > 1:
            raise InputError(
                f"The hub has several targets: {listing(plain)}. Choose one with --target."
            )
        return target or (named or plain)[0]

    def _populations(self, counts: xr.Dataset, path: PathLike | None) -> dict[str, float]:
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

    def _season(self) -> Any:
        """The weeks among which the hub seeks a peak."""
        dated = [t for tasks in self.targets.values() for t in tasks if t.kind == PEAK_WEEK]
        weeks = pd.DatetimeIndex(
            sorted(dated[0].output_ids("pmf", "required", "optional")) if dated else []
        )
        if weeks.empty or not -7 <= (weeks[-1] - pd.Timestamp(self.round)).days < 365:
            raise InputError(f"The hub lists no weeks of a peak for the season of {self.round}.")
        return weeks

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

    def _dates(self, last: Any, first_horizon: int | None, nowcasts: bool) -> pd.DataFrame:
        """The coming periods that the hub takes, by their dates. With `nowcasts`, the last too."""
        task = self.task
        dates = pd.Series(pd.date_range(last, periods=105, freq=f"{self.period}D"))[
            int(not nowcasts) :
        ]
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
        """The rows, as text and numbers that are yet to be checked.

        Samples are numbered on from `ids_used`, so that no other target's seem to be joint.
        """
        future, blocks = Future(fit.seed if seed is None else settle_seed(seed)), []
        for place, region in enumerate(fit.regions):
            drawn = self._draws(fit, region, future)
            # A week that has no report has no nowcast.
            known = np.isfinite(drawn).all(axis=1)
            dates = self.dates[known] if self.task.step_days else self.dates[:1]
            for output in self.outputs:
                labels, values = self._values(output, drawn[known], place, ids_used)
                rows = dates.loc[dates.index.repeat(len(labels))]
                cells = {TYPE: output, ID: labels * len(dates), VALUE: values.ravel()}
                blocks.append(rows.assign(**self.fixed | {"location": self.codes[region]} | cells))
        return pd.concat(blocks, ignore_index=True)[[*self.columns, TYPE, ID, VALUE]]

    def _draws(self, fit: Fit, region: str, future: Future) -> np.ndarray:
        """The target over (row, draw). A category is given by its place."""
        kind, dates = self.task.kind, self.dates.index
        if kind == RATE_CHANGE:
            base = pd.Timestamp(self.round) - pd.Timedelta(days=7)
            before, *later = targets.draws_on(fit, region, dates.insert(0, base), future)
            if np.isnan(before).any():
                return np.full_like(later, np.nan)
            pairs = zip(later, self.dates["horizon"].astype(int), strict=True)
            return np.array(
                [targets.change_category(new - before, h, self.people[region]) for new, h in pairs]
            )
        drawn = targets.draws_on(fit, region, dates, future)
        if kind == PEAK_WEEK:
            return peak_place(drawn, stream(future.seed, "peak week", region))[None]
        if kind == PEAK_SIZE:
            return np.asarray(np.nan_to_num(drawn).max(axis=0, keepdims=True))
        return np.asarray(drawn * self.factor)

    def _values(
        self, output: str, new: np.ndarray, place: int, ids_used: int
    ) -> tuple[list[str], np.ndarray]:
        rule = self.task.outputs[output]
        if output == "pmf":
            labels = list(CHANGES if self.task.step_days else self.dates.index.strftime("%Y-%m-%d"))
            values = np.array([targets.chances(row, len(labels)) for row in new])
        elif output == "quantile":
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
            first = ids_used + 1 + (number * place if joint is None or "location" in joint else 0)
            labels = listed or [str(first + index) for index in range(number)]
            values = new[:, np.linspace(0, new.shape[1] - 1, number).astype(int)]
        return labels, np.round(values) if rule.get(VALUE, {}).get("type") == "integer" else values

    def file_name(self, model_id: str, file_format: str | None) -> str:
        """ROUND-TEAM-MODEL, as hubs name their files. It is CSV by default, if that is taken."""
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
