"""The account of how a source was read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from bayesepi.counts.options import ReadOptions


class Versions(NamedTuple):
    """The dates of a table's versions, and its counts under other options, such as `as_of`."""

    dates: Any
    read: Callable[[ReadOptions], xr.Dataset]


@dataclass
class Record:
    """Facts for `inspect`, and the notices that every user must see."""

    facts: dict[str, str] = field(default_factory=dict)
    used: dict[str, str] = field(default_factory=dict)
    ignored: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    versions: Versions | None = None

    def notice(self, text: str) -> None:
        """Add a notice, once."""
        if text not in self.notices:
            self.notices.append(text)
