"""The types that describe a paper's reproduction, and its comparison with published values.

A published figure, or item, is a number or date that the paper prints. Each has a row in
`data/KEY/published.csv`, with the tolerance within which it counts as met.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from bayesepi.core.quantities import dates_of_days, flat_draws, quantiles
from bayesepi.files import bundled
from bayesepi.output.bands import Picture, Plate
from bayesepi.papers.steps import Steps

# The verdicts on a published figure.
MET = "met"
MISSED = "missed"
NO_TOLERANCE = "no tolerance"
NOT_COMPUTED = "not computed"
# The bases of a reproduced figure: how it was obtained.
ESTIMATED = "estimated"
CHOSEN = "estimated with chosen settings"
SIMULATED = "simulated from published parameters"


@dataclass(frozen=True)
class Finding:
    """The reproduced value of one published figure.

    Attributes
    ----------
    value
        A number or a date, by the paper's own method. None if it was not computed.
    draws
        Posterior draws of the same quantity.
    basis
        How the value was obtained, if that differs from the `Paper`'s basis.
    beside
        The value under each of the `Paper`'s `alternatives`, by name.
    """

    value: Any
    draws: xr.DataArray | None = None
    note: str = ""
    basis: str = ""
    beside: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Section:
    """A part of the report: paragraphs, then perhaps a table of text."""

    title: str
    paragraphs: list[str]
    table: pd.DataFrame | None = None


@dataclass
class Outcome:
    """A reproduction's results: findings by item, and the report's sections and plots."""

    findings: dict[str, Finding] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    plates: list[Plate | Picture] = field(default_factory=list)

    @classmethod
    def joined(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        """Concatenate several outcomes, in their order."""
        whole = cls()
        for outcome in outcomes:
            whole.findings |= outcome.findings
            whole.sections += outcome.sections
            whole.plates += outcome.plates
        return whole


@dataclass(frozen=True)
class Paper:
    """A paper, and how to reproduce it. Its published figures are `data/KEY/published.csv`.

    Attributes
    ----------
    basis, departures
        How its figures are obtained, and in what that differs from its text.
    alternatives
        Other ways to the same figures: by the name of a column, words that follow "With".
    """

    key: str
    authors: str
    title: str
    claim: str
    run: Callable[[Steps], Outcome]
    basis: str = ESTIMATED
    departures: str = ""
    alternatives: Mapping[str, str] = field(default_factory=dict)


def published(key: str) -> pd.DataFrame:
    """Read a paper's table of `published` figures and `tolerance`s, as text, indexed by item."""
    return pd.read_csv(
        bundled(f"{key}/published.csv"), dtype="str", keep_default_na=False, index_col="item"
    )


def _is_date(printed: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", printed))


def judge(printed: str, value: Any, tolerance: str) -> tuple[str, str]:
    """Compare a value with the printed one, and return the verdict and the difference in words.

    The tolerance is relative ("5%"), in days ("1d"), absolute ("0.01"), or empty for none.
    """
    if value is None:
        return NOT_COMPUTED, ""
    if pd.isna(value):
        return (MISSED if tolerance else NO_TOLERANCE), "It has no value here."
    if _is_date(printed):
        difference = (pd.Timestamp(value) - pd.Timestamp(printed)).days
        difference_text = f"{difference:+d} d"
    elif tolerance.endswith("%") or not tolerance:
        difference = 100 * (value - float(printed)) / abs(float(printed))
        difference_text = f"{difference:+.2f}%" if abs(difference) < 1000 else "over tenfold"
    else:
        difference = value - float(printed)
        difference_text = f"{difference:+.3g}"
    if not tolerance:
        return NO_TOLERANCE, f"Differs by {difference_text}."
    within = abs(difference) <= float(tolerance.rstrip("%d"))
    return (
        MET if within else MISSED
    ), f"Differs by {difference_text}; the tolerance is {tolerance}."


def _cell(value: Any) -> Any:
    """Convert a value for a CSV file: a float to six figures, a date to text, or None."""
    if value is None or pd.isna(value):
        return None
    return float(f"{value:.6g}") if isinstance(value, float) else f"{pd.Timestamp(value):%Y-%m-%d}"


def compare(paper: Paper, findings: Mapping[str, Finding], *, quick: bool) -> pd.DataFrame:
    """Return the table of `comparison.csv`, with a row for every published figure."""
    rows = []
    for item, printed, tolerance in published(paper.key).itertuples():
        finding = findings[item]
        verdict, difference = judge(printed, finding.value, tolerance)
        median = low = high = None
        if finding.draws is not None:
            levels = quantiles(flat_draws(finding.draws), [0.5, 0.025, 0.975])
            origin = finding.draws.attrs.get("days_since")
            median, low, high = dates_of_days(levels, origin) if origin else levels
        note = " ".join(filter(None, ["Quick run." if quick else "", difference, finding.note]))
        cells = map(_cell, (finding.value, median, low, high))
        rows.append((item, printed, *cells, verdict, note, finding.basis or paper.basis))
    posterior = [f"posterior_{level}" for level in ("median", "low", "high")]
    columns = ["item", "published", "reproduced", *posterior, "verdict", "note", "basis"]
    return pd.DataFrame(rows, columns=columns, dtype=object)


def account(comparison: pd.DataFrame) -> Section:
    """Return the report's section that counts the published figures by basis and verdict."""
    verdicts = pd.crosstab(comparison["basis"], comparison["verdict"])
    verdicts = verdicts.reindex(columns=[MET, MISSED, NO_TOLERANCE, NOT_COMPUTED], fill_value=0)
    verdicts.loc["all"] = totals = verdicts.sum()
    if not totals[NOT_COMPUTED]:
        verdicts = verdicts.drop(columns=NOT_COMPUTED)
    verdicts.insert(0, "figures", verdicts.sum(axis=1))
    text = f"Of all {len(comparison)} published figures, {totals[MET]} are met and "
    text += f"{totals[MISSED]} missed."
    if totals[NO_TOLERANCE]:
        unjudged = comparison[comparison["verdict"] == NO_TOLERANCE]
        far_off = sum(
            judge(printed, value, "1d" if _is_date(printed) else "10%")[0] != MET
            for printed, value in zip(unjudged["published"], unjudged["reproduced"], strict=True)
        )
        text += (
            f" Another {len(unjudged)} have no tolerance, because they are not expected to match. "
            f"Of those, {far_off} differ by over 10%, or by over a day."
        )
    table = verdicts.rename(index=str.capitalize).reset_index().rename(columns=str.capitalize)
    return Section("The whole count", [text], table.astype(str))


def alternatives(paper: Paper, findings: Mapping[str, Finding]) -> pd.DataFrame:
    """Return the table of `alternatives.csv`: each alternative's value and verdict, by item."""
    rows = []
    for item, printed, tolerance in published(paper.key).itertuples():
        if beside := findings[item].beside:
            row = {"item": item, "published": printed}
            rows.append(row)
            for name, value in beside.items():
                row |= {name: _cell(value), f"{name}_verdict": judge(printed, value, tolerance)[0]}
    names = [name + end for name in paper.alternatives for end in ("", "_verdict")]
    return pd.DataFrame(rows, columns=["item", "published", *names], dtype=object)
