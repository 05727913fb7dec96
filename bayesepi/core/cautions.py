"""A reason not to trust a fit, and the checks that find one."""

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
    """One problem, and the regions that have it, each with any detail of its own."""

    code: str
    problem: str
    advice: str
    regions: dict[str, str]

    def where(self, most: int) -> str:
        """So many regions with their details, or with the one detail that all have."""
        details = set(self.regions.values())
        if list(self.regions) == [ALL_REGIONS]:
            return details.pop()
        if len(self.regions) > 1 and len(details) == 1 and all(details):
            return f"{listing(self.regions, most)} (in each: {details.pop()})"
        return listing((f"{k} ({v})" if v else k for k, v in self.regions.items()), most)

    def __str__(self) -> str:
        return f"{self.problem}: {self.where(most=12)}. {self.advice}"


class Check(NamedTuple):
    """`find(fit, region)` gives the detail of a problem, perhaps empty, or None if there is none.

    In an ensemble, a check `of_member` looks at the fit of the member that brings it.
    """

    find: Callable[[Fitted, str], str | None]
    problem: str
    advice: str
    of_member: bool = False


def _why_few(series: Series) -> str:
    if series.count.size >= FEWEST_REPORTS and series.missed:
        return f"its reports stopped on {series.dates(series.last_report):%Y-%m-%d}"
    return "it has too few reports"


def earned(fit: Fitted, checks: Mapping[str, Check]) -> list[Caution]:
    """Every caution that some region of a `Fitted` earns."""
    fitted = set(fit.regions)
    found = [
        Caution(
            "left-out",
            f"Regions with fewer than {FEWEST_REPORTS} reports in the days fitted were left out, "
            "of any total too",
            "They are forecast once they have that many.",
            {name: _why_few(one) for name, one in fit.series.items() if name not in fitted},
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
        found.append(Caution(code, problem, advice, regions))
    return [caution for caution in found if caution.regions]
