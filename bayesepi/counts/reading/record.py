"""The record of how a source was read: the columns used and ignored, and notices for the user."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from bayesepi.counts.options import ReadOptions

# Other modules look for these words to find the notices about columns with faults.
LEFT_OUT = "was left out"


class Versions(NamedTuple):
    """The `dates` of a table's versions, and a function to `read` it again, as of one of them."""

    dates: Any
    read: Callable[[ReadOptions], xr.Dataset]


@dataclass
class Record:
    """Facts for `inspect`, and the notices that every user must see."""

    # Descriptions by topic, such as "Layout": "long".
    facts: dict[str, str] = field(default_factory=dict)
    # The role of each column that was used, by its header.
    used: dict[str, str] = field(default_factory=dict)
    # The reason why each other column was ignored, by its header.
    ignored: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    versions: Versions | None = None
    # By a region's code or former name, the name that it goes by.
    aliases: dict[str, str] = field(default_factory=dict)

    def leave_out(self, header: str, cause: str) -> None:
        """Note a column of counts that has a fault, but is not the one that a run needs."""
        self.ignored[header] = cause
        self.used.pop(header, None)
        self.notice(f"{header!r} {LEFT_OUT}, because {cause}")

    def notice(self, text: str) -> None:
        """Add a notice, once."""
        if text not in self.notices:
            self.notices.append(text)
