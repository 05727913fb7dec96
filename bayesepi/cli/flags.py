"""The flags that commands share, made from the fields of the reader's and the model's options."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any, TypeAlias

import typer

from bayesepi.cli.hub_flags import HubFlags
from bayesepi.cli.model_flags import ModelFlags
from bayesepi.counts.options import CHOICES, ReadOptions

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A file of counts, or the name of a data set.")
]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write to.")]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The same seed gives the same numbers.")
]
Horizon = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Periods to forecast: days, or weeks for weekly counts. By default, four weeks.",
    ),
]
Draws = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Draws in each of the four chains. By default 1000, or 500 in an ensemble.",
    ),
]
SchedulerAddress = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler, whose workers then do the fitting."),
]
MODELS = (
    "auto (the default), curves, boltzmann, tanh, gaussian, poisson, gompertz, reversed-gompertz, "
    "richards, sir, seir, seirsd, suir, seirsd-network, ca-suir, mlsim, sindy, renewal, "
    "autoregression, baseline, an installed family, or a TOML file."
)

Command: TypeAlias = Callable[..., None]


def gathered(kind: Any, argument: str, panel: Callable[[Any], str]) -> Callable[[Command], Command]:
    """Give a command a flag for each field of a dataclass, gathered into one of its arguments."""

    def decorate(command: Command) -> Command:
        flags = [_flag(option, panel(option)) for option in fields(kind)]

        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            whole = kind(**{flag.name: arguments.pop(flag.name) for flag in flags})
            command(**{argument: whole}, **arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
        with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
        return with_flags

    return decorate


def _flag(option: Any, panel: str) -> inspect.Parameter:
    about = option.metadata
    metavar = (
        "|".join(about["choices"]) or {int: "N", float: "N", str: "TEXT", bool: None}[about["type"]]
    )
    flag = typer.Option(
        "--" + option.name.replace("_", "-"),
        help=about["help"],
        metavar="DATE" if option.type is Any else about.get("metavar") or metavar,
        rich_help_panel=panel,
    )
    kind = list[str] if about["many"] else about["type"]
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(option.name, keyword, default=None, annotation=annotation)


reads_counts = gathered(
    ReadOptions,
    "options",
    lambda option: (
        "Choosing counts" if option.name in CHOICES else "Overriding the reader's guesses"
    ),
)
takes_model = gathered(ModelFlags, "flags", lambda option: str(option.metadata["panel"]))
serves_hub = gathered(HubFlags, "hub_flags", lambda option: str(option.metadata["panel"]))
