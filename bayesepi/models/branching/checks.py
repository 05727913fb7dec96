"""The reasons not to trust a fit of the branching model.

Each function takes a fit and a region. It returns a phrase for the warning if it finds a problem,
and otherwise None. The dispersion of offspring is k: the smaller, the more superspreading.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from bayesepi.core import identification, phrases
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws
from bayesepi.core.standard_checks import CHECKS, standard
from bayesepi.core.streams.agreement import STREAMS_DISAGREE
from bayesepi.counts.dataset import LATER
from bayesepi.errors import counted
from bayesepi.models.branching import traced
from bayesepi.models.branching.names import INFECTIOUSNESS, REPORTED_SHARE
from bayesepi.models.branching.predictor import BranchingPredictor

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

# A 95% interval of k that spans this factor holds both strong superspreading and hardly any.
_WIDEST_K = 20
# With so many cases a day, each one's infectiousness is lost in their sum, and slow changes in
# transmission pass for superspreading.
_MOST_CASES_A_DAY = 20
# Transmission has changed if the later cases' offspring differ from the earlier's by this factor,
_LEAST_CHANGE_FACTOR = 1.5
# and if the log of that factor is so many standard errors from zero.
_LEAST_CHANGE_Z_SCORE = 2.0
# Below this reported share, the probability of being over is too high.
_LEAST_REPORTED = 0.4


def k_is_unknown(fit: Fitted, region: str) -> str | None:
    """Say why the counts cannot identify k. None if they can, or a prior or infectors give it."""
    if "k" not in fit.posterior or traced.pairs_in(fit.counts[fit.signal]):
        return None
    if "k" in cast("Branching", fit.model).priors:
        return None
    outbreak = cast(BranchingPredictor, fit.predictor).outbreak(region)
    cases = outbreak.cases
    report_days = outbreak.report_end - outbreak.report_start + 1
    if cases @ (report_days > 1) > cases.sum() / 2:
        return "the reports are not daily"
    # Σ cases² / Σ cases is the count on the day of the average case.
    if cases @ cases > _MOST_CASES_A_DAY * cases.sum():
        return "there are too many cases a day"
    low, high = np.quantile(fit.posterior.sel(region=region)["k"], [0.025, 0.975])
    verdict = identification.of_region(fit, region).at["k", "verdict"]
    if high > _WIDEST_K * low or verdict == identification.PRIOR_ONLY:
        return f"it may be anywhere from {low:.2g} to {high:.2g}"
    return None


def change_in_transmission(fit: Fitted, region: str) -> str | None:
    """Say if the later half of the cases were far more or less infectious than the earlier."""
    model = cast("Branching", fit.model)
    predictor = cast(BranchingPredictor, fit.predictor)
    if model.walks or INFECTIOUSNESS not in fit.posterior:
        return None
    outbreak = predictor.outbreak(region)
    days = predictor.joints[0].layout.case_days
    cases = np.bincount(outbreak.report_end, outbreak.cases)[days]
    is_later = cases.cumsum() - cases / 2 > cases.sum() / 2
    if not (cases[is_later].sum() and cases[~is_later].sum()):
        return None
    draws = flat_draws(fit.posterior[INFECTIOUSNESS].sel(region=region))
    earlier, later = (
        np.log(np.average(draws[:, half], axis=1, weights=cases[half]) + 1e-12)
        for half in (~is_later, is_later)
    )
    # Under a constant R, the mean infectiousness of n cases has the variance 1 / (k n), so the
    # difference between two halves of n / 2 has 4 / (k n).
    standard_error = np.sqrt(4 / (predictor.values(region)["k"] * cases.sum()))
    log_ratio = float(np.median(later - earlier))
    z_score = np.median((later - earlier) / standard_error)
    if abs(log_ratio) < np.log(_LEAST_CHANGE_FACTOR) or abs(z_score) < _LEAST_CHANGE_Z_SCORE:
        return None
    ratio = np.exp(log_ratio)
    return f"the later half of the cases had {ratio:.2g} times the offspring of the earlier"


def later_cases(fit: Fitted, region: str) -> str | None:
    """Say how many cases, of all regions, weekly sums left out after their last whole week."""
    date, _, cases = fit.counts[fit.signal].attrs.get(LATER, "").partition(" ")
    if date != f"{fit.counts.indexes['date'][-1]:%Y-%m-%d}":
        return None
    return f"{counted(int(cases), 'case')} after {phrases.day(date)}"


def _few_reported(fit: Fitted, region: str) -> str | None:
    """Give the median share of cases that is reported, if it is below `_LEAST_REPORTED`."""
    values = cast(BranchingPredictor, fit.predictor).values(region)
    share = float(np.median(values.get(REPORTED_SHARE, 1)))
    return f"{share:.0%} are reported" if share < _LEAST_REPORTED else None


def _unchecked_growth(fit: Fitted, region: str) -> str | None:
    """Give the share of draws in which the outbreak has no end, if that is over half."""
    if "end_date" not in fit.posterior:
        return None
    goes_on = float(fit.posterior["end_date"].sel(region=region).isnull().mean())
    return f"it goes on in {phrases.chance(goes_on)} of the draws" if goes_on > 0.5 else None


BRANCHING_CHECKS = {
    "not-converged": CHECKS["not-converged"],
    "unknown-interval": Check(
        lambda fit, region: None if cast("Branching", fit.model).knows_interval else "",
        "The serial interval is not given, so a mean of 8 days and an sd of 6 are assumed. If it "
        "is longer, as for Ebola, the outbreak is less likely to be over than is said",
        "Give --disease or --generation-interval, or a line list that names infectors.",
        of_member=True,
    ),
    "unknown-k": Check(
        k_is_unknown,
        "The counts cannot identify the dispersion k, so it says little of superspreading",
        "A line list that names infectors can, and so can the sizes of clusters. Or give a "
        "published range, as --prior k=0.1..0.5.",
        of_member=True,
    ),
    "later-cases": Check(
        later_cases,
        "Cases have come since the last whole week, so the chance that the outbreak is over does "
        "not hold",
        "Leave out --weekly.",
        of_member=True,
    ),
    "few-reported": Check(
        _few_reported,
        "Most cases are unreported, and the model then overstates the chance that the outbreak is "
        "over, by some percentage points",
        "Wait for 99%, and not for 95%.",
        of_member=True,
    ),
    "changing-transmission": Check(
        change_in_transmission,
        "Transmission seems to have changed, so a constant R is only its average, k is too small, "
        "and the forecast carries on from that average",
        "Give --transmission random-walk, or the date of a change, or --measures.",
        of_member=True,
    ),
    "unchecked-growth": Check(
        _unchecked_growth,
        "The outbreak may well become large, and the branching model knows nothing of the immunity "
        "or the measures that would then slow it",
        "Rely on the first weeks of the forecast only. For more, use --model seir or renewal.",
        of_member=True,
    ),
    "against-prior": CHECKS["against-prior"]._replace(
        advice="Check the serial interval and the priors. If the counts are large, or begin in the "
        "middle of an outbreak, use --model renewal.",
        of_member=True,
    ),
    "recent-misfit": CHECKS["recent-misfit"]._replace(
        advice="If they are still coming in, give --late-by or --incomplete. Otherwise give "
        "--transmission random-walk.",
    ),
    **standard("stale"),
    **STREAMS_DISAGREE,
}
