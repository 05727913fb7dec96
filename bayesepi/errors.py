"""The package's errors and warnings, and the wording that their messages share."""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, argument or model that cannot be used. The message gives the cause and a remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        # Messages name command-line flags, so a note tells Python's users the matching argument.
        if flag := re.search(r"(?<![\w-])--([a-z][a-z-]+)", message):
            self.add_note(f"In Python, {flag[0]} is the argument {flag[1].replace('-', '_')}.")


class NoDatesLeft(InputError):
    """A table has no report between --since and --until."""


class UnknownName(InputError):
    """The error for a name that is not among the known ones. `name` holds the one given."""

    name: object = None


class BayesepiWarning(UserWarning):
    """Base of the package's warnings."""


class DataWarning(BayesepiWarning):
    """The counts were read, but hold something that the user should know."""


class FitWarning(BayesepiWarning):
    """A result was computed, but some of it should not be trusted."""


class CacheWarning(UserWarning):
    """Something that was kept for reuse was damaged, and is being made again."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return ", ".join(names)


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, as in '1 day' or '3 days'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for an unknown name, which suggests the nearest known ones.

    `what` is the kind of thing that is named, such as "region".
    """
    folded = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.6)
    if near:
        advice = f"Did you mean {' or '.join(repr(folded[option]) for option in near)}?"
    else:
        advice = f"Choose from: {listing(folded.values(), most=20)}."
    error = UnknownName(f"Unknown {what} {name!r}. {advice}")
    error.name = name
    return error


def check_known(what: str, names: Iterable[object], known: Collection[str]) -> None:
    """Refuse the first of the names that is not a known one."""
    for name in names:
        if name not in known:
            raise unknown_name(what, name, known)


@contextmanager
def about(source: object) -> Iterator[None]:
    """Name the file or other source in any `InputError` that is raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
