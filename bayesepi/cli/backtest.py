"""`bayesepi backtest`: refit models on past dates, and score their forecasts."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesepi.cli import config as configs
from bayesepi.cli import flags, terminal
from bayesepi.cli.model_flags import ModelFlags
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import BayesepiWarning, InputError, listing

# A longer table by horizon is left to the report.
_MOST_ROWS = 32
# The subfolder that keeps finished fits' forecasts, so that an interrupted run can resume.
_TASKS_FOLDER = ".tasks"
_MODELS = f"{flags.MODELS} Repeat it for several."
_FORECAST_DATE = "A date to forecast on. Repeat it for several."
_CUTOFFS = "How many of the latest dates to forecast on. By default 10, or every version."
_SUBMITTED = "Others' forecasts, to score too. Repeat it for several."
_RELATIVE_TO = "The model that scores are relative to. By default baseline."
_option = partial(flags.option, panel="The backtest")


@flags.reads_counts
@flags.takes_model
def backtest(
    ctx: typer.Context,
    source: flags.Source,
    out: flags.Out,
    options: ReadOptions,
    model_flags: ModelFlags,
    model: Annotated[list[str] | None, flags.option("M", _MODELS, "The model")] = None,
    horizon: flags.Horizon = None,
    seed: flags.Seed = None,
    draws: flags.Draws = None,
    scheduler: flags.SchedulerAddress = None,
    forecast_date: Annotated[list[str] | None, _option("DATE", _FORECAST_DATE)] = None,
    cutoffs: Annotated[int | None, _option("N", _CUTOFFS)] = None,
    every: Annotated[int | None, _option("N", "The periods, or versions, between them.")] = None,
    truth: Annotated[str | None, _option("FILE", "The counts to score against.")] = None,
    submitted: Annotated[list[str] | None, _option("FILE", _SUBMITTED)] = None,
    target: Annotated[str | None, _option("NAME", "Their target, if they have several.")] = None,
    relative_to: Annotated[str | None, _option("MODEL", _RELATIVE_TO)] = None,
    config: configs.Config = None,
) -> None:
    """Refit on past dates, and write forecasts.csv, scores.csv and report.html.

    It also writes ranking.csv, failures.csv and config.toml. Run again, it does only the
    unfinished work.
    """
    from bayesepi.api import evidence
    from bayesepi.files import check_writable
    from bayesepi.output import backtest_report
    from bayesepi.output.folder import BACKTEST_TABLES, write_backtest

    check_writable(out, BACKTEST_TABLES, [*source, truth, *(submitted or ()), *model_flags.files])
    configs.tell_of_dates(ctx)
    models = _models(model or ["auto"], model_flags, options)
    with terminal.telling(BayesepiWarning):
        result = evidence.backtest(
            source,
            models,
            horizon=horizon,
            forecast_dates=forecast_date,
            cutoffs=cutoffs,
            every=every,
            truth=truth,
            submitted=submitted or (),
            target=target,
            relative_to=relative_to,
            seed=seed,
            draws=draws,
            scheduler=scheduler,
            keep=Path(out, _TASKS_FOLDER),
            progress=True,
            **asdict(options),
        )
    write_backtest(result, out, configs.text_of(ctx, result.seed))
    if result.reused:
        terminal.tell("Note", [f"{result.reused} of {result.tasks} tasks were finished before."])
    terminal.say("\n".join(backtest_report.headline(result)))
    if not result.scores.empty:
        if len(result.signals) > 1:
            terminal.say(f"For {result.signal}:")
        terminal.table(backtest_report.HEADER, backtest_report.ranking(result))
        if len(rows := backtest_report.by_horizon(result)) <= _MOST_ROWS:
            terminal.say("")
            terminal.table(backtest_report.BY_HORIZON, rows)
    for other in map(result.of_signal, result.signals[1:]):
        if not other.scores.empty:
            terminal.say("")
            terminal.say(f"For {other.signal}:")
            terminal.table(backtest_report.HEADER, backtest_report.ranking(other))
    terminal.say(f"Seed {result.seed}. Report: {Path(out) / 'report.html'}")


def _models(names: list[str], model_flags: ModelFlags, options: ReadOptions) -> dict[str, Any]:
    """Build each named model with the flags that it takes. Refuse a flag that none takes."""
    from bayesepi.models.registry import meant_by, model_of, settings_of

    given = {name: model_flags.settings(name, options) for name in names}
    known = {name: {"disease", *settings_of(meant_by(name, given[name]))} for name in names}
    taken = {name: {k: v for k, v in given[name].items() if k in known[name]} for name in names}
    if unused := set().union(*given.values()) - set().union(*taken.values()):
        raise InputError(f"None of the models takes {listing(sorted(unused))}. Leave it out.")
    return {name: model_of(name, **settings) for name, settings in taken.items()}
