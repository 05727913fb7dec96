"""The public interface as lines of text: python -m tests.release.interface adds the new ones."""

import dataclasses
import inspect
import re
from functools import reduce
from pathlib import Path

import typer

import bayesepi as be
from bayesepi.cli.main import app
from bayesepi.counts.options import ReadArguments

PINNED = Path(__file__).with_name("interface.txt")
REFERENCE = Path(__file__).parents[2] / "docs/reference/python.md"


def declared():
    """Each name that the reference lists, with its members."""
    pattern = r"::: bayesepi\.(\S+)(?:\s+options:\s+members: \[(.*)\])?"
    found = re.findall(pattern, REFERENCE.read_text(encoding="utf-8"))
    return {name: re.findall(r"\w+", members) for name, members in found}


def _arguments(function):
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        default = " required" if own.default is own.empty else f" = {own.default!r}"
        if own.kind is own.VAR_KEYWORD:
            reads = "ReadArguments" in str(own.annotation)
            yield "**ReadArguments" if reads else "**"
        else:
            yield own.name + f" at {place}" * (own.kind is not own.KEYWORD_ONLY) + default


def _described(name, thing):
    if isinstance(thing, type) and dataclasses.is_dataclass(thing) and name in RESULTS:
        yield from (f"{name}.{own.name}" for own in dataclasses.fields(thing))
    elif callable(thing) and not (isinstance(thing, type) and issubclass(thing, Exception)):
        yield from (f"{name}: {own}" for own in _arguments(thing))
    yield name


# Users get these from functions, and do not build them.
RESULTS = ("Fit", "Backtest", "Calibration")


def lines():
    """A line for each name, argument and flag."""
    for name, members in declared().items():
        thing = reduce(getattr, name.split("."), be)
        yield from _described(name, thing)
        for member in members:
            yield from _described(f"{name}.{member}", getattr(thing, member))
    yield from (f"ReadArguments: {own}" for own in ReadArguments.__annotations__)
    for name, command in typer.main.get_command(app).commands.items():
        for own in command.params:
            marks = " repeated" * own.multiple + " required" * own.required
            yield f"bayesepi {name}: {own.opts[0]}{marks}"


def pinned():
    return set(PINNED.read_text(encoding="utf-8").splitlines()) if PINNED.exists() else set()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{own}\n" for own in sorted(pinned() | set(lines()))), "utf-8")
