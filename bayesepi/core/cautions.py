"""Checks of a fit, and the warnings (`Caution`s) that they give when they find a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from bayesepi.core.quantities import ALL_REGIONS
from bayesepi.core.validation import FEWEST_REPORTS
from bayesepi.counts.series import Series
from bayesepi.counts.switches import low_last_figures
from bayesepi.errors import listing

if TYPE_CHECKING:
    from bayesepi.core.fitted import Fitted


@dataclass(frozen=True)
class Caution:
    """A reason not to trust a fit.

    Attributes
    ----------
    code
        The short name of the check, such as "not-converged".
    problem, advice
        What is wrong, and what the user can do about it.
    regions
        Each region that has the problem, with a detail such as "R-hat 1.120", or "".
    """

    code: str
    problem: str
    advice: str
    regions: dict[str, str]

    def where(self, most: int) -> str:
        """List up to `most` regions with their details. A detail common to all is given once."""
        details = set(self.regions.values())
        if list(self.regions) == [ALL_REGIONS]:
            return details.pop()
        if len(self.regions) > 1 and len(details) == 1 and all(details):
            return f"{listing(self.regions, most)} (in each: {details.pop()})"
        labels = (f"{name} ({detail})" if detail else name for name, detail in self.regions.items())
        return listing(labels, most)

    def __str__(self) -> str:
        return f"{self.problem}: {self.where(most=12)}. {self.advice}"


class Check(NamedTuple):
    """A test for one problem, with the wording of the `Caution` that it gives.

    Attributes
    ----------
    find
        `find(fit, region)` returns None if the region does not have the problem. Otherwise it
        returns a detail for the warning, which may be empty.
    of_member
        Whether, in an ensemble, the check is run on the fit of the member that has it, instead of
        on the ensemble's fit.
    """

    find: Callable[[Fitted, str], str | None]
    problem: str
    advice: str
    of_member: bool = False


def _why_few(series: Series) -> str:
    """Say why a region had too few reports to be fitted."""
    if series.count.size >= FEWEST_REPORTS and series.missed:
        return f"its reports stopped on {series.dates(series.last_report):%Y-%m-%d}"
    return "it has too few reports"


def run_checks(fit: Fitted, checks: Mapping[str, Check]) -> list[Caution]:
    """Run the checks on every region, and return a `Caution` for each problem found.

    Two checks are always run: for regions that were left out, and for an incomplete last period.
    """
    fitted = set(fit.regions)
    cautions = [
        Caution(
            "left-out",
            f"Regions with fewer than {FEWEST_REPORTS} reports in the days fitted were left out, "
            "of any total too",
            "They are forecast once they have that many.",
            {name: _why_few(series) for name, series in fit.series.items() if name not in fitted},
        ),
        Caution(
            "incomplete",
            f"The last {fit.period.unit} is far below those before it, and may be incomplete, so "
            "the forecast may start too low",
            "If its reports are still coming in, give --incomplete 1.",
            low_last_figures(fit.counts[fit.signal]),
        ),
    ]
    for code, (find, problem, advice, _) in checks.items():
        details = {region: find(fit, region) for region in fit.regions}
        regions = {region: detail for region, detail in details.items() if detail is not None}
        cautions.append(Caution(code, problem, advice, regions))
    return [caution for caution in cautions if caution.regions]
