"""A family's parts of a report, as plain data. The templates lay them out, and escape all text."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from bayesepi.core.phrases import Figure


class Code(NamedTuple):
    """An expression, to be set in a fixed-width font."""

    code: str


# A paragraph or a cell: text, an expression, a median with its interval, or several in a row.
Text: TypeAlias = str | Code | Figure | list[str | Code]


class Grid(NamedTuple):
    """A table. The columns of `prose` are aligned left, and the others as numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[Text]]
    prose: tuple[int, ...] = ()


Passage: TypeAlias = Text | Grid


class Section(NamedTuple):
    """A titled part of a report. `anchor` is its id in links and in the list of contents."""

    anchor: str
    title: str
    passages: Sequence[Passage]
