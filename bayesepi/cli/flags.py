"""The flags that every command with a source shares, made from the reader's own options."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

import typer

from bayesepi.counts.options import CHOICES, ReadOptions

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A file of counts, or the name of a data set.")
]
Out = Annotated[str, typer.Option(metavar="DIR", help="The folder to write to.")]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The same seed gives the same numbers.")
]


def reads_counts(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each reading option, gathered into its argument `options`."""
    flags = []
    for option in fields(ReadOptions):
        about = option.metadata
        metavar = "|".join(about["choices"]) or {int: "N", str: "TEXT", bool: None}[about["type"]]
        flag = typer.Option(
            "--" + option.name.replace("_", "-"),
            help=about["help"],
            metavar="DATE" if option.type is Any else metavar,
            rich_help_panel="Choosing counts"
            if option.name in CHOICES
            else "Overriding the reader's guesses",
        )
        kind = list[str] if about["many"] else about["type"]
        annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
        flags.append(
            inspect.Parameter(
                option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        options = ReadOptions(**{flag.name: arguments.pop(flag.name) for flag in flags})
        command(options=options, **arguments)

    own = [
        parameter
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "options"
    ]
    with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {
        parameter.name: parameter.annotation for parameter in (*own, *flags)
    }
    return with_flags
