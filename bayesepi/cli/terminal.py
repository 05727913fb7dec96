"""Results to standard output, and everything else to standard error."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bayesepi.errors import BayesepiWarning, CacheWarning, FitWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Return text with control characters escaped, so it cannot move the cursor or set colours."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(text: str) -> None:
    """Print a result."""
    print(printable(text))


def tell(label: str, messages: Iterable[object]) -> None:
    """Print each message to standard error after a label, such as "Note" or "Warning"."""
    for message in messages:
        print(printable(f"{label}: {message}"), file=sys.stderr)


@contextmanager
def telling(*kinds: type[Warning]) -> Iterator[None]:
    """Print warnings of these kinds, and of a damaged cache, at once. Silence the rest of ours."""
    show_as_usual = warnings.showwarning
    kinds = (CacheWarning, *kinds)

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, kinds):
            tell("Warning" if category is FitWarning else "Note", [message])
        else:
            show_as_usual(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesepiWarning)
        for kind in kinds:
            warnings.simplefilter("always", kind)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print columns, the first ranged left and the rest right."""
    from rich.cells import cell_len

    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        print("  ".join([line[0] + gaps[0], *map(str.__add__, gaps[1:], line[1:])]))
