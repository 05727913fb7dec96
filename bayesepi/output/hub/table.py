"""A hub's model-output table, of one target or of all."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import as_date
from bayesepi.counts.reading.vocabulary import meaning, signals_of_label
from bayesepi.errors import FitWarning, InputError
from bayesepi.files import PathLike
from bayesepi.output.hub.formats import typed
from bayesepi.output.hub.rounds import due
from bayesepi.output.hub.submission import Submission
from bayesepi.output.hub.tasks import COUNT, MISSING, PEAK_WEEK, RATE, SHARE, read_tasks
from bayesepi.output.hub.validation import ID, TYPE, require_valid
from bayesepi.results.fit import Fit

ALL = "all"


def submissions(
    counts: xr.Dataset, tasks: PathLike, *, target: str | None, **settings: Any
) -> list[Submission]:
    """Return a `Submission` for the target, or for each target that the counts can answer.

    With the target `ALL`, a count's derived targets (its change of rate and its peak) follow the
    main one, and a warning names any that is left out.
    """
    if target != ALL:
        return [Submission(counts, tasks, target=target, **settings)]
    given = as_date(settings["reference_date"], "--reference-date")
    signal = next(iter(counts))
    targets = due(read_tasks(tasks), counts.indexes["date"][-1], given)[1]
    matching = [
        name
        for name, (task, *_) in targets.items()
        if task.kind == COUNT and signal in signals_of_label(name)
    ]
    matching += [
        name
        for name, (task, *_) in targets.items()
        if task.kind == SHARE and signal == meaning(name).signal
    ]
    # If several match, the error that follows asks for a choice.
    main_target = matching[0] if len(matching) == 1 else None
    main = Submission(counts, tasks, target=main_target, nowcasts=True, **settings)
    planned = [main]
    settings["output_types"] = ()
    # A derived target has the same disease's words, as "wk flu hosp rate change" has "flu hosp".
    disease = set(main.fixed.get("target", "").split()) - {"wk", "inc"}
    for name, (task, *_) in targets.items() if main.task.kind == COUNT else ():
        if task.kind in (COUNT, RATE, SHARE) or not disease <= set(name.split()):
            continue
        try:
            planned.append(Submission(counts, tasks, target=name, **settings))
        except InputError as error:
            warnings.warn(f"{name!r} is left out. {error}", FitWarning, stacklevel=3)
    if any(submission.task.kind == PEAK_WEEK for submission in planned):
        text = "The peak's targets look far past the four weeks that the model was tested on."
        warnings.warn(text, FitWarning, stacklevel=3)
    return planned


def checked_table(
    parts: Iterable[tuple[Fit, Sequence[Submission]]], seed: int | None
) -> pd.DataFrame:
    """Return the rows of each fit's submissions as one table, validated and typed for the hub."""
    pairs = [(fit, submission) for fit, wanted in parts for submission in wanted]
    blocks, ids_used = [], 0
    for fit, submission in pairs:
        blocks.append(rows := submission.rows(fit, seed, ids_used))
        ids_used += rows.loc[rows[TYPE] == "sample", ID].nunique()
    table = pd.concat(blocks, ignore_index=True)
    require_valid(table, tasks := pairs[0][1].tasks)
    return typed(table.mask(table == MISSING), tasks)


def hub_table(
    fit: Fit | Sequence[Fit],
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
        The fit to forecast from. For "all" targets, it may be one fit for each signal.
    tasks
        The path of the hub's `hub-config/tasks.json`.
    target
        The hub's name for what is forecast, if it has several such targets. "all" gives
        each that the fits allow, and the last period's nowcast.
    reference_date
        The round. By default, the next by the hub's calendar, or else the first after the last
        count.
    output_types
        Any of "quantile", "sample", "mean" and "median". Those that the hub requires are added.
    locations
        The hub's table of locations, if the regions go by their names or abbreviations.
    task_ids
        Values for any other task IDs, such as an age group.
    first_horizon
        The hub's horizon for the first period after the counts. It is needed only where a round's
        date is not the end of a period, and the hub has no calendar.
    seed
        The seed of the forecast's draws. By default, the fit's.

    Examples
    --------
    >>> table = be.hub_table(fit, "hub-config/tasks.json")  # doctest: +SKIP
    """
    fits = [fit] if isinstance(fit, Fit) else list(fit)
    settings = {"reference_date": reference_date, "locations": locations, "task_ids": task_ids}
    settings |= {"target": target, "output_types": output_types, "first_horizon": first_horizon}
    wanted = [
        submissions(signal_fit.counts.sel(region=signal_fit.regions), tasks, **settings)
        for signal_fit in fits
    ]
    return checked_table(zip(fits, wanted, strict=True), seed)
