"""The reasons not to trust learnt equations."""

from dataclasses import replace
from typing import TYPE_CHECKING

from bayesepi.models.sindy.base import SINDy
from bayesepi.models.sindy.window import windows
from bayesepi.results import cautions as shared
from bayesepi.results.forecast import default_horizon

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_NOTABLE_SHARE, _LEAST_CERTAIN = 0.01, 0.5


def _share(fit: "Fit", region: str, column: str) -> str | None:
    ever, soon = (
        fit.stability(own).loc[region, column] for own in (None, default_horizon(fit.period))
    )
    if ever < _NOTABLE_SHARE:
        return None
    return f"{ever:.0%} of draws within three years, {soon:.0%} within four weeks"


def _uncertain(fit: "Fit", region: str) -> str | None:
    best = fit.equations(1).loc[(region, 1), "probability"]
    return f"the likeliest has {best:.0%}" if best < _LEAST_CERTAIN else None


_CHECKS: shared.Checks = {
    code: shared.CHECKS[code]
    for code in (
        "not-converged",
        "few-counts",
        "not-peaked",
        "recent-misfit",
        "wrong-shape",
        "stale",
    )
} | {
    "blows-up": (
        lambda fit, region: _share(fit, region, "blows_up"),
        "Some solutions blow up, and have no final size or peak",
        "From then on, the forecast holds their counts at the last level. Rely on its first days "
        "only, or give a smaller --library.",
    ),
    "falls": (
        lambda fit, region: _share(fit, region, "falls"),
        "In some solutions a running total falls, which no real one can",
        "From then on, the forecast gives that total no more counts.",
    ),
    "uncertain-equation": (
        _uncertain,
        "The counts do not single out one equation",
        "The forecast averages over them. Quote the terms' probabilities, not one equation.",
    ),
}


def cautions(fit: "Fit", model: SINDy) -> list[shared.Caution]:
    """Every caution that some region earns."""
    faults = {own.region: own.fault for own in windows(model, fit.counts) if own.fault}
    left_out = {"problem": "No equation can be learnt for some regions", "regions": faults}
    return [
        replace(own, **left_out, advice="They were left out.") if own.code == "left-out" else own  # type: ignore[arg-type]
        for own in shared.cautions(fit, _CHECKS)
    ]
