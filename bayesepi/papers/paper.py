"""What a paper's module hands back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.output.bands import Picture, Plate
from bayesepi.papers.steps import Steps


@dataclass(frozen=True)
class Finding:
    """Our value for a published figure: a number or a date. `draws` are its posterior's."""

    value: Any
    draws: xr.DataArray | None = None
    note: str = ""


@dataclass(frozen=True)
class Section:
    """A part of the report: paragraphs, then perhaps a table of text."""

    title: str
    paragraphs: list[str]
    table: pd.DataFrame | None = None


@dataclass
class Outcome:
    """Findings by the names of the published figures, and the report's sections and figures."""

    findings: dict[str, Finding] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    plates: list[Plate | Picture] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: Iterable["Outcome"]) -> "Outcome":
        """Several as one, in their order."""
        whole = cls()
        for part in parts:
            whole.findings |= part.findings
            whole.sections += part.sections
            whole.plates += part.plates
        return whole


@dataclass(frozen=True)
class Paper:
    """A paper, and how to reproduce it. Its published figures are `data/KEY/published.csv`."""

    key: str
    authors: str
    title: str
    claim: str
    run: Callable[[Steps], Outcome]
