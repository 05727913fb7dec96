"""The reasons not to trust a fit of the branching model."""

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
# The factor between the earlier and the later cases' offspring that counts as a change, and how
# many standard errors it must be from none.
_CHANGE = 1.5
_SURE = 2.0
_LEAST_REPORTED = 0.4


def k_is_unknown(fit: Fitted, region: str) -> str | None:
    """Why the counts cannot identify k, unless they can, or the user or infectors have given it."""
    if "k" not in fit.posterior or traced.pairs_in(fit.counts[fit.signal]):
        return None
    if "k" in cast("Branching", fit.model).priors:
        return None
    outbreak = cast(BranchingPredictor, fit.predictor).outbreak(region)
    cases, lengths = outbreak.cases, outbreak.report_end - outbreak.report_start + 1
    if cases @ (lengths > 1) > cases.sum() / 2:
        return "the reports are not daily"
    if cases @ cases > _MOST_CASES_A_DAY * cases.sum():
        return "there are too many cases a day"
    low, high = np.quantile(fit.posterior.sel(region=region)["k"], [0.025, 0.975])
    verdict = identification.of_region(fit, region).at["k", "verdict"]
    if high > _WIDEST_K * low or verdict == identification.PRIOR_ONLY:
        return f"it may be anywhere from {low:.2g} to {high:.2g}"
    return None


def change_in_transmission(fit: Fitted, region: str) -> str | None:
    """Whether the later half of the cases were far more or less infectious than the earlier."""
    model, predictor = cast("Branching", fit.model), cast(BranchingPredictor, fit.predictor)
    if model.walks or INFECTIOUSNESS not in fit.posterior:
        return None
    outbreak, days = predictor.outbreak(region), predictor.joints[0].layout.case_days
    cases = np.bincount(outbreak.report_end, outbreak.cases)[days]
    is_later = cases.cumsum() - cases / 2 > cases.sum() / 2
    if not (cases[is_later].sum() and cases[~is_later].sum()):
        return None
    draws = flat_draws(fit.posterior[INFECTIOUSNESS].sel(region=region))
    earlier, later = (
        np.log(np.average(draws[:, half], axis=1, weights=cases[half]) + 1e-12)
        for half in (~is_later, is_later)
    )
    # Under a constant R, the mean infectiousness of n cases has the variance 1 / (k n).
    chance = np.sqrt(4 / (predictor.values(region)["k"] * cases.sum()))
    change = float(np.median(later - earlier))
    if abs(change) < np.log(_CHANGE) or abs(np.median((later - earlier) / chance)) < _SURE:
        return None
    return (
        f"the later half of the cases had {np.exp(change):.2g} times the offspring of the earlier"
    )


def later_cases(fit: Fitted, region: str) -> str | None:
    """In words, any cases of any region that weekly sums left out after their last whole week."""
    date, _, cases = fit.counts[fit.signal].attrs.get(LATER, "").partition(" ")
    if date != f"{fit.counts.indexes['date'][-1]:%Y-%m-%d}":
        return None
    return f"{counted(int(cases), 'case')} after {phrases.day(date)}"


def _few_reported(fit: Fitted, region: str) -> str | None:
    values = cast(BranchingPredictor, fit.predictor).values(region)
    share = float(np.median(values.get(REPORTED_SHARE, 1)))
    return f"{share:.0%} are reported" if share < _LEAST_REPORTED else None


def _unchecked(fit: Fitted, region: str) -> str | None:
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
        _unchecked,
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
