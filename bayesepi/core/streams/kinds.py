"""The registry of kinds of stream, and the parsing of streams from JSON, TOML or text."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from bayesepi.core.streams.concentration import Concentration
from bayesepi.core.streams.level import Level
from bayesepi.core.streams.new_counts import NewCounts
from bayesepi.core.streams.share import Share
from bayesepi.core.streams.stream import AGGREGATIONS, Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.errors import InputError, check_known, unknown_name
from bayesepi.frozen import Frozen
from bayesepi.probability.noise import STREAM_NOISES

Kind = TypeVar("Kind", bound=type[Stream])
KINDS: dict[str, type[Stream]] = {}
_EXAMPLE = "'beds: level source=admissions stay=4..14'"


def register(kind: Kind) -> Kind:
    """Add a kind of stream, so that fits with it can be saved and loaded. It is a class decorator.

    Parameters
    ----------
    kind
        A class derived from `Stream`, with a `name` of its own.

    Examples
    --------
    >>> @be.streams.register
    ... class Calls(be.streams.NewCounts):
    ...     name = "calls"
    """
    if not (isinstance(kind, type) and issubclass(kind, Stream)):
        raise InputError(f"{kind!r} is no kind of stream. Derive it from bayesepi.streams.Stream.")
    name = getattr(kind, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_-]*", name)):
        raise InputError(f'Give {kind.__name__} a name in lower case, such as name = "my-stream".')
    registered = KINDS.get(name, kind)
    # A notebook's cell, run again, makes a new class of the same path.
    if (registered.__module__, registered.__qualname__) != (kind.__module__, kind.__qualname__):
        raise InputError(f"The name {name!r} is taken. Give {kind.__name__} a name of its own.")
    check_known("kind of signal", [kind.kind], ("new", "level", "concentration", "share"))
    check_known("aggregation", [kind.aggregation], AGGREGATIONS)
    check_known("noise", kind.noises, STREAM_NOISES)
    KINDS[name] = kind
    return kind


for _kind in (NewCounts, Level, Concentration, Share, Survey):
    register(_kind)


def _from_table(table: Any) -> Stream:
    """Construct a stream from a mapping of its `kind` and its settings."""
    if not (isinstance(table, Mapping) and isinstance(table.get("kind"), str)):
        raise InputError(
            f"{table!r} is no stream. Give one such as bayesepi.streams.Level(), with its "
            'brackets, or a table with kind = "level".'
        )
    settings = dict(table)
    if (name := settings.pop("kind")) not in KINDS:
        raise InputError(
            f"{unknown_name('kind of stream', name, KINDS)} If it is a kind of your own, register "
            "it first."
        )
    check_known(
        f"setting of a {name} stream", settings, [field.name for field in fields(KINDS[name])]
    )
    return KINDS[name](**settings)


def _parse_value(text: str) -> Any:
    """Parse a boolean, a number, a range as 2..8, or a list of numbers and ranges.

    Anything else is left as text, such as a name.
    """
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"\d+", text):
        return int(text)
    try:
        parts = [
            {"between": list(map(float, part.split("..")))} if ".." in part else float(part)
            for part in text.split(",")
        ]
    except ValueError:
        return text
    return parts if len(parts) > 1 else parts[0]


def _parse_line(text: str) -> tuple[str, dict[str, Any]]:
    """Parse `SIGNAL: KIND SETTING=VALUE …` into the signal and a mapping of its settings."""
    signal, _, rest = text.partition(":")
    try:
        kind, *pairs = shlex.split(re.sub(r"\s*([=,])\s*", r"\1", rest))
        settings = {
            key: _parse_value(value) for key, value in (pair.split("=", 1) for pair in pairs)
        }
    except ValueError:
        kind = ""
    if not (signal.strip() and kind) or "=" in kind:
        raise InputError(
            f"--stream {text!r} cannot be read. Give the signal, its kind and any settings, as "
            f"{_EXAMPLE}."
        )
    return signal.strip(), {**settings, "kind": kind}


def checked_streams(given: Any) -> Frozen[Stream]:
    """Return streams by signal, from a mapping of streams or of settings, or from lines of text."""
    given = [given] if isinstance(given, str) else given or {}
    if isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        lines = list(map(_parse_line, given))
        given = dict(lines)
        if len(given) < len(lines):
            raise InputError("--stream is given twice for one signal. Put its settings in one.")
    if not isinstance(given, Mapping):
        raise InputError(
            f"streams is {given!r}. Give them by signal, as {{'beds': bayesepi.streams.Level()}}."
        )
    streams = {}
    for signal, entry in given.items():
        try:
            streams[str(signal)] = entry if isinstance(entry, Stream) else _from_table(entry)
        except InputError as error:
            raise InputError(f"The stream of {signal}: {error}") from error
    return Frozen(streams)
