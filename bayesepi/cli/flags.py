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


def option(metavar: str, text: str, panel: str | None = None) -> Any:
    """Return a typer option with its placeholder, its help text, and its panel in the help."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


_SOURCE = "A file of counts, or the name of a data set. Several are joined on region and date."
_HORIZON = "Days, weeks or months to forecast, as the counts are. By default, 4 weeks or 3 months."
_DRAWS = "Draws in each of the four chains. By default 1000, or 500 in an ensemble."
_SCHEDULER = "A Dask scheduler, whose workers then do the fitting."
SEED = "The same seed gives the same numbers."

Source = Annotated[list[str], typer.Argument(metavar="SOURCE...", help=_SOURCE)]
Out = Annotated[str, option("DIR", "The folder to write to.")]
Seed = Annotated[int | None, option("N", SEED)]
Horizon = Annotated[int | None, option("N", _HORIZON)]
Draws = Annotated[int | None, option("N", _DRAWS)]
SchedulerAddress = Annotated[str | None, option("ADDRESS", _SCHEDULER)]
MODELS = (
    "auto (the default), growth, curves, boltzmann, tanh, gaussian, poisson, gompertz, "
    "reversed-gompertz, richards, sir, seir, seirsd, suir, seirsd-network, ca-suir, mlsim, sindy, "
    "renewal, branching, autoregression, learned, bridge, seasonal, baseline, an installed family, "
    "or a TOML file."
)

Command: TypeAlias = Callable[..., None]


def gathered(kind: Any, argument: str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each field of the dataclass `kind`.

    The command receives the flags as one instance of `kind`, in the parameter named `argument`.
    Typer reads flags from a function's signature, so the wrapper's signature is rewritten.
    """

    def decorate(command: Command) -> Command:
        flags = [_flag(field) for field in fields(kind)]

        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            whole = kind(**{flag.name: arguments.pop(flag.name) for flag in flags})
            command(**{argument: whole}, **arguments)

        kept = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
        with_flags.__signature__ = inspect.Signature([*kept, *flags])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {p.name: p.annotation for p in (*kept, *flags)}
        return with_flags

    return decorate


def _flag(field: Any) -> inspect.Parameter:
    """Return the keyword parameter from which typer makes the flag of a dataclass's field."""
    metadata = field.metadata
    if field.name == "late_by":
        metavar: str | None = "MEAN,SD"
    elif field.type is Any:
        metavar = "DATE"
    else:
        by_type = {int: "N", float: "N", str: "TEXT", bool: None}[metadata["type"]]
        metavar = metadata.get("metavar") or "|".join(metadata.get("choices", ())) or by_type
    panel = "Choosing counts" if field.name in CHOICES else "Overriding the reader's guesses"
    flag = typer.Option(
        "--" + field.name.replace("_", "-"),
        help=metadata["help"],
        metavar=metavar,
        rich_help_panel=metadata.get("panel", panel),
    )
    kind = list[str] if metadata["many"] else metadata["type"]
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(field.name, keyword, default=None, annotation=annotation)


reads_counts = gathered(ReadOptions, "options")
takes_model = gathered(ModelFlags, "model_flags")
serves_hub = gathered(HubFlags, "hub_flags")
