"""Questions that the reader puts to the user, with the options that might answer them."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayesepi.counts.options import ReadOptions
from bayesepi.errors import InputError


@dataclass(frozen=True)
class Choice:
    """Options that might settle a question, and what choosing them would mean."""

    options: Mapping[str, Any]
    meaning: str = ""

    @property
    def sidesteps(self) -> bool:
        """Whether this chooses another signal, and so is offered only if it reads at once."""
        return "signal" in self.options

    def added_to(self, given: ReadOptions) -> ReadOptions:
        """The options as they would be with these flags at the end of the command."""
        changes: dict[str, Any] = {
            name: (*getattr(given, name), *value) if isinstance(value, list) else value
            for name, value in self.options.items()
        }
        return replace(given, **changes)

    @property
    def flags(self) -> str:
        """The options as they are typed in a shell."""
        return as_flags(self.options)


def choice(meaning: str = "", **options: Any) -> Choice:
    """Build a `Choice` from keywords of `ReadOptions`. One that can be repeated takes a list."""
    return Choice(options, meaning)


def as_flags(options: Mapping[str, Any]) -> str:
    """Write options, given by their Python names, as the flags that are typed in a shell."""
    flags = []
    for name, given in options.items():
        flag = "--" + name.replace("_", "-")
        for value in given if isinstance(given, list | tuple) else [given]:
            # After a space, a value that starts with a hyphen would be taken for a flag.
            separator = "=" if str(value).startswith("-") else " "
            flags.append(flag if value is True else flag + separator + shlex.quote(str(value)))
    return " ".join(flags)


class Question(InputError):
    """A fault in a table that an option might settle.

    `cause` names no flag. The reader tries the `choices`, and offers those that give a reading.
    `untried` is the advice for a caller who has no table to try them on.
    """

    def __init__(self, cause: str, choices: Iterable[Choice] = (), untried: str = "") -> None:
        super().__init__(f"{cause} {untried}".strip())
        self.cause = cause
        self.choices = tuple(choices)


class Unversioned(InputError):
    """--as-of was given for a table that cannot say what was known on a date."""

    def __init__(self) -> None:
        super().__init__("--as-of needs a line list, or a versioned table with an as_of column.")
