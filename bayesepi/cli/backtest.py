"""`bayesepi backtest`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesepi.cli import terminal
from bayesepi.cli.flags import (
    MODELS,
    Draws,
    Horizon,
    Out,
    SchedulerAddress,
    Seed,
    Source,
    reads_counts,
    takes_model,
)
from bayesepi.cli.model_flags import ModelFlags
from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError, listing

_KEPT = ".tasks"


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The backtest")


@reads_counts
@takes_model
def backtest(
    source: Source,
    out: Out,
    options: ReadOptions,
    flags: ModelFlags,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M", help=f"{MODELS} Repeat it for several.", rich_help_panel="The model"
        ),
    ] = None,
    horizon: Horizon = None,
    seed: Seed = None,
    draws: Draws = None,
    scheduler: SchedulerAddress = None,
    forecast_date: Annotated[
        list[str] | None, _option("DATE", "A date to forecast on. Repeat it for several.")
    ] = None,
    cutoffs: Annotated[
        int | None,
        _option(
            "N", "How many of the latest dates to forecast on. By default 10, or every version."
        ),
    ] = None,
    every: Annotated[int | None, _option("N", "The periods, or versions, between them.")] = None,
    truth: Annotated[str | None, _option("FILE", "The counts to score against.")] = None,
    submitted: Annotated[
        list[str] | None, _option("FILE", "Others' forecasts, to score too. Repeat it for several.")
    ] = None,
    target: Annotated[str | None, _option("NAME", "Their target, if they have several.")] = None,
    relative_to: Annotated[
        str | None, _option("MODEL", "The model that scores are relative to. By default baseline.")
    ] = None,
) -> None:
    """Refit on past dates, and write forecasts.csv, scores.csv and report.html.

    It also writes ranking.csv and failures.csv. Run again, it does only the unfinished work.
    """
    from bayesepi.api import evidence
    from bayesepi.files import check_writable
    from bayesepi.output import backtest_report
    from bayesepi.output.folder import write_backtest

    check_writable(out)
    models = _models(model or ["auto"], flags)
    kept = Path(out, _KEPT)
    with terminal.told_warnings():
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
            keep=kept,
            progress=True,
            **asdict(options),
        )
    write_backtest(result, out)
    if result.reused:
        terminal.tell("Note", [f"{result.reused} of {result.tasks} tasks were finished before."])
    terminal.say("\n".join(backtest_report.headline(result)))
    if not result.scores.empty:
        terminal.table(backtest_report.HEADER, backtest_report.ranking(result))
    terminal.say(f"Seed {result.seed}. Report: {Path(out) / 'report.html'}")


def _models(names: list[str], flags: ModelFlags) -> dict[str, Any]:
    """Each model, with those of the flags that it takes."""
    from bayesepi.models.registry import model_of, settings_of

    given = {name: flags.settings(name) for name in names}
    taken = {
        name: {k: v for k, v in own.items() if k in settings_of(name)}
        for name, own in given.items()
    }
    if unused := set().union(*given.values()) - set().union(*taken.values()):
        raise InputError(f"None of the models takes {listing(sorted(unused))}. Leave it out.")
    return {name: model_of(name, **own) for name, own in taken.items()}
