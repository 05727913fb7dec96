"""The reasons not to trust learnt equations."""

from dataclasses import replace

from bayesepi.core.cautions import Caution, Check, earned
from bayesepi.core.fitted import Fitted
from bayesepi.core.standard_checks import standard
from bayesepi.counts.limits import default_horizon
from bayesepi.models.sindy import tables
from bayesepi.models.sindy.settings import SINDySettings
from bayesepi.models.sindy.totals import totals_by_region

_NOTABLE_SHARE, _LEAST_CERTAIN = 0.01, 0.5


def _share(fit: Fitted, region: str, column: str) -> str | None:
    ever, soon = (
        tables.stability(fit, own).loc[region, column]
        for own in (None, default_horizon(fit.period))
    )
    if ever < _NOTABLE_SHARE:
        return None
    return f"{ever:.0%} of draws within three years, {soon:.0%} within four weeks"


def _uncertain(fit: Fitted, region: str) -> str | None:
    best = tables.equations(fit, 1).loc[(region, 1), "probability"]
    return f"the likeliest has {best:.0%}" if best < _LEAST_CERTAIN else None


SINDY_CHECKS = standard("not-converged few-counts not-peaked recent-misfit wrong-shape stale") | {
    "blows-up": Check(
        lambda fit, region: _share(fit, region, "blows_up"),
        "Some solutions blow up, and have no final size or peak",
        "From then on, the forecast holds their counts at the last level. Rely on its first days "
        "only, or give a smaller --library.",
        of_member=True,
    ),
    "falls": Check(
        lambda fit, region: _share(fit, region, "falls"),
        "In some solutions a running total falls, which no real one can",
        "From then on, the forecast gives that total no more counts.",
        of_member=True,
    ),
    "uncertain-equation": Check(
        _uncertain,
        "The counts do not single out one equation",
        "The forecast averages over them. Quote the terms' probabilities, not one equation.",
        of_member=True,
    ),
}


def cautions(fit: Fitted, model: SINDySettings) -> list[Caution]:
    """Every caution that some region earns."""
    faults = {own.region: own.fault for own in totals_by_region(model, fit.counts) if own.fault}
    left_out = {"problem": "No equation can be learnt for some regions", "regions": faults}
    return [
        replace(own, **left_out, advice="They were left out.") if own.code == "left-out" else own  # type: ignore[arg-type]
        for own in earned(fit, SINDY_CHECKS)
    ]
