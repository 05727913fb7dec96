"""`bayesepi forecast`: read counts, fit a model, and write its forecast and report.

Heavy modules are imported inside the functions, so that the help appears at once.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayesepi.cli import config as configs
from bayesepi.cli import flags, terminal
from bayesepi.cli.hub_flags import HubFlags
from bayesepi.cli.model_flags import AUTOMATON, EFFECTS, ModelFlags
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import FitWarning, InputError, about, listing

if TYPE_CHECKING:
    import xarray as xr

    from bayesepi.core.model import Model
    from bayesepi.counts.reading.record import Record
    from bayesepi.output.hub.submission import Submission

_SCENARIO = (
    "A change to compare with, as 'transmission*0.7 from 2020-03-20'. Repeat it for several."
)
_WITHOUT = (
    "Give what a measure averted: one, several with commas, or all. Repeat it to compare several."
)
_TRACK_RECORD = (
    "Refit on so many earlier dates, and show how that did. By default 3 if it is quick."
)
_THRESHOLD = (
    "Map the chance of passing so many cases in 7 days for each 100,000 people. By default 50."
)
_ABOVE = (
    "Give the chance of passing this figure in each period, in the signal's own unit. Repeat it "
    "for several."
)
_PREVIOUS = "An earlier run's folder, to say what has changed since."


@flags.reads_counts
@flags.serves_hub
@flags.takes_model
def forecast(
    ctx: typer.Context,
    source: flags.Source,
    out: flags.Out,
    options: ReadOptions,
    model_flags: ModelFlags,
    hub_flags: HubFlags,
    model: Annotated[str | None, flags.option("M", flags.MODELS, "The model")] = None,
    horizon: flags.Horizon = None,
    seed: flags.Seed = None,
    scenario: Annotated[list[str] | None, flags.option("TEXT", _SCENARIO, EFFECTS)] = None,
    without: Annotated[list[str] | None, flags.option("MEASURE", _WITHOUT, EFFECTS)] = None,
    threshold: Annotated[float | None, flags.option("N", _THRESHOLD, AUTOMATON)] = None,
    track_record: Annotated[int | None, flags.option("N", _TRACK_RECORD)] = None,
    above: Annotated[list[float] | None, flags.option("N", _ABOVE)] = None,
    previous: Annotated[str | None, flags.option("DIR", _PREVIOUS)] = None,
    draws: flags.Draws = None,
    scheduler: flags.SchedulerAddress = None,
    config: configs.Config = None,
) -> None:
    """Fit a model and write forecast.csv, summary.csv, fit.nc, config.toml and report.html.

    outlook.csv has the report's figures. Several regions add total.csv, --above chances.csv,
    a small outbreak over.csv, years of counts season.csv, and measures or covariates effects.csv.
    SOURCE may also be a fit.nc, which is forecast again without refitting.
    """
    from bayesepi.api import modelling
    from bayesepi.cli import summary
    from bayesepi.core.capabilities import map_of
    from bayesepi.core.scenario import Scenario
    from bayesepi.core.settings import whole_number
    from bayesepi.counts.dataset import period_of
    from bayesepi.counts.describe import in_brief
    from bayesepi.counts.limits import check_horizon, default_horizon
    from bayesepi.counts.reading.record import Record
    from bayesepi.evaluation.previous import read_run
    from bayesepi.files import check_writable
    from bayesepi.inference.forking import meanwhile
    from bayesepi.output.folder import FORECAST_TABLES, write_forecast
    from bayesepi.output.report import report_contents
    from bayesepi.results import thresholds
    from bayesepi.results.fit import load_fit
    from bayesepi.results.forecast import check_scenario, horizon_warnings
    from bayesepi.results.risk import THRESHOLD, check_threshold
    from bayesepi.results.scenarios import distinct
    from bayesepi.results.storage import is_netcdf

    if horizon is not None:
        check_horizon(horizon)
    whole_number("--track-record", track_record or 0, 0, 52)
    if hub_flags.tasks and options.incomplete and not hub_flags.reference_date:
        raise InputError(
            "With --incomplete, the last count does not say which round is due. Give "
            "--reference-date."
        )
    check_writable(out, FORECAST_TABLES, [*source, *model_flags.files])
    counterfactuals = (Scenario(None, without=names) for names in without or ())
    scenarios = distinct([*map(Scenario.parse, scenario or ()), *counterfactuals])
    configs.tell_of_dates(ctx)
    saved = None
    record = Record()
    if len(source) == 1 and is_netcdf(source[0]):
        saved = load_fit(source[0])
        counts, chosen = saved.counts, saved.model
        if model_flags != ModelFlags() or model or draws or scheduler or options != ReadOptions():
            raise InputError(
                f"{source[0]} is a saved fit, so only --horizon, --scenario, --without, --seed, "
                "--threshold, --above, --previous, --track-record, --out and a hub's flags apply."
            )
    else:
        options = _options_for_target(source, options, hub_flags)
        counts, chosen, record = _prepare(source, options, model or "auto", model_flags, horizon)
        record.notices += configs.changes(ctx, record.used)
        terminal.tell("Note", record.notices)
    has_map = map_of(chosen) is not None
    if threshold is not None and not has_map:
        raise InputError(f"The {chosen.title} draws no maps, so it takes no --threshold.")
    threshold = THRESHOLD if threshold is None else threshold
    check_threshold(threshold)
    horizon = horizon or default_horizon(period_of(counts))
    check_horizon(horizon, period_of(counts))
    above = thresholds.checked(above or (), next(iter(counts.values())))
    earlier = None if previous is None else read_run(previous, counts)
    with terminal.telling(FitWarning):
        submissions = hub_flags.submissions(counts)
    others = (
        _other_targets(source, options, model_flags, hub_flags, submissions[0])
        if submissions
        else ()
    )
    further = list(others)
    hub_file = hub_flags.file_name(submissions[0]) if submissions else None
    for change in scenarios:
        terminal.tell("Warning", check_scenario(chosen, counts, horizon, change))
    with terminal.telling():
        fitting = partial(modelling.fit, seed=seed, draws=draws, scheduler=scheduler, progress=True)
        # A table that was cut short is read again whole, on the second core, during the fit.
        is_cut = not saved and (options.until is not None or options.as_of is not None)
        with meanwhile(partial(_later_counts, source, options), fork=is_cut) as read_whole:
            with about(listing(source)):
                fit = saved or fitting(counts, chosen)
            later = read_whole() if is_cut else None
        charts = report_contents(
            fit, horizon, scenarios, threshold, seed, later, track_record, above, earlier, fork=True
        )
        for_hub = {}
        if hub_file:
            from bayesepi.output.hub.table import checked_table

            parts = [
                (fit, submissions),
                *(
                    (fitting(table, its_model), its_submissions)
                    for table, its_model, its_submissions in further
                ),
            ]
            for_hub[hub_file] = checked_table(parts, seed)
    flags_used = configs.text_of(ctx, fit.seed if seed is None else seed, record.used)
    write_forecast(charts, out, record.notices, for_hub, flags_used, fork=True)
    terminal.tell("Warning", [*charts.overview.cautions, *horizon_warnings(fit, horizon)])
    terminal.say(f"Read {listing(source)}: {in_brief(counts, fit.signal)}.")
    summary.show(charts)
    for name in for_hub:
        terminal.say(f"For the hub, checked against its tasks: {Path(out) / name}")
    terminal.say(f"Report: {Path(out) / 'report.html'}")


def _later_counts(source: list[str], options: ReadOptions) -> "xr.Dataset | None":
    """Return the counts read without the --until or --as-of that cut them short, or None."""
    from bayesepi.counts.datasets import open_source

    with suppress(InputError):
        return open_source(source, replace(options, until=None, as_of=None, incomplete=None))[0]
    return None


def _options_for_target(
    source: list[str], options: ReadOptions, hub_flags: HubFlags
) -> ReadOptions:
    """Return the read options with the signal that a hub's --target names, if none was chosen.

    With "--target all" and no clear main signal, the target with the most reports is the main one.
    """
    if not (hub_flags.tasks and hub_flags.target) or options.signal:
        return options
    from bayesepi.counts.dataset import choose_signal
    from bayesepi.counts.datasets import open_source
    from bayesepi.output.hub.submission import is_named_after
    from bayesepi.output.hub.tasks import read_tasks

    if hub_flags.target != "all":
        # Read alone, so that a fault in another target's rows does not stop this one.
        named = replace(options, signal=hub_flags.target)
        with suppress(InputError):
            if is_named_after(next(iter(open_source(source, named)[0].values())), hub_flags.target):
                return named
        return options

    counts = open_source(source, options)[0]
    with suppress(InputError):
        choose_signal(counts)
        return options
    report_counts = {
        name: int(signal.count())
        for task in read_tasks(hub_flags.tasks)
        for name in task.allowed("target")
        for signal in counts.values()
        if is_named_after(signal, name)
    }
    return replace(options, signal=max(report_counts, key=report_counts.__getitem__, default=None))


def _other_targets(
    source: list[str],
    options: ReadOptions,
    model_flags: ModelFlags,
    hub_flags: HubFlags,
    main: "Submission",
) -> Iterator[tuple["xr.Dataset", "Model", list["Submission"]]]:
    """With "--target all", yield the counts, model and submissions of each other share or rate.

    Each gets the default model. A target that cannot be written is left out with a warning.
    """
    from bayesepi.output.hub.tasks import RATE, SHARE
    from bayesepi.results.storage import is_netcdf

    its_flags = ModelFlags(disease=model_flags.disease, calendar=model_flags.calendar)
    for name, tasks in main.targets.items() if hub_flags.target == "all" else ():
        if tasks[0].kind not in (RATE, SHARE) or name == main.fixed.get("target"):
            continue
        try:
            if is_netcdf(source[0]):
                raise InputError("A saved fit lacks it. Run again on the hub's target file.")
            alone = replace(options, signal=name, exclude=(), region=())
            counts, model, record = _prepare(source, alone, "auto", its_flags, None)
            terminal.tell("Note", record.notices)
            # A target may have locations of its own, which the first one does not take.
            extra_locations = set(tasks[0].allowed("location")) - {
                *main.task.allowed("location"),
                *options.exclude,
            }
            chosen = {*main.codes, *(extra_locations & set(options.region or extra_locations))}
            if not (regions := [region for region in counts["region"].values if region in chosen]):
                raise InputError("The table has it for none of these regions.")
            counts = counts.sel(region=regions)
            yield counts, model, hub_flags.submissions(counts, main.round)
        except InputError as error:
            terminal.tell("Warning", [f"{name!r} is left out. {error}"])


def _prepare(
    source: list[str], options: ReadOptions, name: str, model_flags: ModelFlags, horizon: int | None
) -> tuple["xr.Dataset", "Model", "Record"]:
    """Read the counts and choose the model.

    Returns the signals to fit, the model, and the record of the reading, without its notices on
    signals that are not fitted.
    """
    from bayesepi.counts.datasets import open_source, read_covariate
    from bayesepi.counts.reading.record import LEFT_OUT
    from bayesepi.models.registry import model_of

    given = model_of(name, **model_flags.settings(name, options))
    counts, record = open_source(
        source, options, others=given.takes_indicators, named=given.named_signals
    )
    try:
        given = given.with_covariates(partial(read_covariate, source, options))
        with about(listing(source)):
            model = given.chosen(counts, options.signal, horizon)
            signals = model.signals_in(counts, options.signal)
            record.notices += model.notices(counts, signals)
            model = model.settled(model.as_fitted(counts[list(signals)]))
    except InputError:
        # The signal that is missed may be one that the reader left out.
        terminal.tell("Note", [notice for notice in record.notices if LEFT_OUT in notice])
        raise
    others = tuple(f"{other}: " for other in counts.data_vars if other not in signals)
    record.notices = [notice for notice in record.notices if not notice.startswith(others)]
    return counts[list(signals)], model, record
