"""--config FILE, which gives a command's flags from TOML, and the config.toml that a run writes."""

import difflib
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesepi.cli import terminal
from bayesepi.errors import InputError, listing
from bayesepi.files import CONFIG

# The TOML table that records each column's role. It is not a flag: later runs are compared with it.
_COLUMNS = "columns"
# Next week's run has another source, and must not replace this week's folder.
_NOT_WRITTEN = ("source", "paper", "out", "config", "seed")
# Flags that tie a run to a date, and so may not suit newer counts.
_DATED = ("until", "as_of", "reference_date", "forecast_date", "previous")
_PREAMBLE = f"# The flags of this run. To use them again, give --config {CONFIG}.\n"


def _read(path: str) -> dict[str, Any]:
    """Return the contents of a TOML file, or of the config.toml in a folder."""
    file = Path(path, CONFIG) if Path(path).is_dir() else Path(path)
    try:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be opened: {error.strerror}. Check --config.") from None
    except ValueError as error:
        raise InputError(f"{file} is not TOML: {error}. Write each flag as horizon = 14.") from None


def _as_typed(path: str, key: str, value: Any, flag: Any) -> Any:
    """Return a TOML value as the command line would give it: text, a list of texts, or a switch."""
    values = value if isinstance(value, list) else [value]
    if flag.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{path}: {key} is {value!r}, but must be true or false.")
        return value or None
    if any(isinstance(one, bool | list | dict) for one in values):
        raise InputError(f"{path}: {key} is {value!r}, but must be text, a number or a date.")
    if flag.multiple:
        return list(map(str, values))
    if len(values) != 1:
        raise InputError(f"{path}: {key} has {len(values)} values, but this command takes one.")
    return str(values[0])


def _load(ctx: typer.Context, path: str | None) -> str | None:
    """Make a file's flags the command's defaults. Those of other commands are passed over."""
    if path is None:
        return None
    settings = _read(path)
    ctx.meta[_COLUMNS] = settings.pop(_COLUMNS, None)
    commands = ctx.find_root().command.commands.values()  # type: ignore[attr-defined]
    known = {flag.name for command in commands for flag in command.params} - {"source", "paper"}
    command_flags = {flag.name: flag for flag in ctx.command.params}
    ctx.default_map = {}
    for key, value in settings.items():
        if (name := key.replace("-", "_")) not in known - {"config"}:
            near = difflib.get_close_matches(name, known, n=1)
            guess = f"Did you mean {near[0].replace('_', '-')}?" if near else "Remove it."
            raise InputError(f"{path}: {key} is not a flag. {guess}")
        if name in command_flags:
            ctx.default_map[name] = _as_typed(path, key, value, command_flags[name])
    return path


Config = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Flags from a TOML file, such as an earlier run's config.toml. Those typed here win.",
        is_eager=True,
        callback=_load,
    ),
]


def _given(ctx: typer.Context) -> dict[str, Any]:
    """The flags that have a value, in the order of the command's help."""
    values = {flag.name: ctx.params[flag.name] for flag in ctx.command.params if flag.name}
    return {
        name: value
        for name, value in values.items()
        if value is not None and value is not False and value not in ((), [])
    }


def tell_of_dates(ctx: typer.Context) -> None:
    """Name the flags from a file that tie a run to a date, and so may not suit newer counts."""
    from bayesepi.counts.questions import as_flags

    from_file = {
        name: value
        for name, value in _given(ctx).items()
        if name in _DATED and getattr(ctx.get_parameter_source(name), "name", "") == "DEFAULT_MAP"
    }
    if from_file:
        text = f"{ctx.params['config']} gives {as_flags(from_file)}. Change that for newer counts."
        terminal.tell("Note", [text])


def changes(ctx: typer.Context, roles: Mapping[str, str]) -> list[str]:
    """Return a notice if a column's role differs from that in the run that wrote the config file.

    `roles` maps each column's header to what it was read as, such as the date or a signal.
    """
    before = ctx.meta.get(_COLUMNS)
    if not isinstance(before, dict):
        return []
    now = _comparable(ctx, roles)
    changed = [
        f"{header!r} was {role!r}, and is {repr(now[header]) if header in now else 'not read'}"
        for header, role in before.items()
        if now.get(header) != role
    ]
    text = f"The table was not read as it was for {ctx.params['config']}: {listing(changed, 4)}."
    return [text] if changed else []


def _comparable(ctx: typer.Context, roles: Mapping[str, str]) -> dict[str, str]:
    """The columns' roles, without the file names, dates and tallies that change each week."""
    kept = {}
    for header, role in roles.items():
        for number, source in enumerate(ctx.params["source"], start=1):
            if header.startswith(prefix := f"{Path(source).expanduser()}, "):
                header = f"file {number}, {header.removeprefix(prefix)}"
        if " … " not in header:
            kept[header] = role.partition(";")[0]
    return kept


def _toml(value: Any) -> str:
    """Return a value written as TOML."""
    # JSON's text, numbers and lists are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def text_of(ctx: typer.Context, seed: int, roles: Mapping[str, str] | None = None) -> str:
    """A run's config.toml: its flags, the seed that it used, and the roles of its columns."""
    flags = {k: v for k, v in _given(ctx).items() if k not in _NOT_WRITTEN} | {"seed": seed}
    lines = [f"{name.replace('_', '-')} = {_toml(value)}" for name, value in flags.items()]
    if roles:
        lines += ["", "# A later run says if it reads these otherwise.", f"[{_COLUMNS}]"]
        lines += [
            f"{_toml(header)} = {_toml(role)}" for header, role in _comparable(ctx, roles).items()
        ]
    return _PREAMBLE + "\n".join(lines) + "\n"
