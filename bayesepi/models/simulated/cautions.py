"""The reasons not to trust a fit by ABC."""

from typing import Any

from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws
from bayesepi.core.standard_checks import CHECKS
from bayesepi.inference.abc.diagnostics import pressed_bound
from bayesepi.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS

# Beyond this, the kernel is most of the posterior's width.
_LOOSE = 2.0
_SHIFT, _SPREAD, FEWEST_TO_TELL = 0.5, 0.6, 10
_MISFIT = (
    "Check the model's dates and priors, or fit a shorter stretch: give a --start after any early "
    "imported cases, and an --until before any later wave."
)
_ADVICE = {
    "few-counts": "Merge such regions with their neighbours.",
    "against-prior": _MISFIT,
    "recent-misfit": _MISFIT,
    "wrong-shape": _MISFIT,
}
_SHARED = ("few-counts", "not-peaked", "prior-only", "combined", "against-prior", "stale")
_NEED_RUNS = ("recent-misfit", "wrong-shape")


def _judged(fit: Fitted, region: str) -> dict[Any, Any]:
    return {name: own.item() for name, own in fit.convergence.sel(region=region).items()}


def _disagree(fit: Fitted, region: str) -> str | None:
    r_hat = _judged(fit, region)["r_hat"]
    return f"R-hat {r_hat:.3f}" if r_hat > HIGHEST_R_HAT else None


def _few_particles(fit: Fitted, region: str) -> str | None:
    own = _judged(fit, region)
    said = f"{own['distinct_particles']:,} distinct, ESS {own['ess_bulk']:.0f}"
    return said if own["ess_bulk"] < LOWEST_ESS else None


def _loose(fit: Fitted, region: str) -> str | None:
    own = _judged(fit, region)
    misses = ", because the model misses the counts by as much" * (own["misfit"] > 1 + _LOOSE**2)
    said = f"{own['tolerance']:.1f} times the noise{misses}"
    return said if own["tolerance"] > _LOOSE else None


def _moves_when_halved(fit: Fitted, region: str) -> str | None:
    own = _judged(fit, region)
    if own["halving_ess"] < FEWEST_TO_TELL:
        return None
    chance = 3 / own["halving_ess"] ** 0.5
    if own["halving_shift"] > _SHIFT + chance:
        return f"a mean would move by {own['halving_shift']:.1f} standard deviations"
    narrows = own["halving_spread"] < _SPREAD - chance / 2
    return f"an interval would shrink to {own['halving_spread']:.0%}" if narrows else None


def _cannot_halve(fit: Fitted, region: str) -> str | None:
    return "" if _judged(fit, region)["halving_ess"] < FEWEST_TO_TELL else None


def _at_bound(fit: Fitted, region: str) -> str | None:
    own, (priors,) = fit.posterior.sel(region=region), fit.priors(region)
    bounds = {name: pressed_bound(flat_draws(own[name]), prior) for name, prior in priors.items()}
    return ", ".join(f"{k} at {v:g}" for k, v in bounds.items() if v is not None) or None


_OF_ABC = {
    "runs-disagree": Check(
        _disagree,
        "Independent runs of the sampler disagree, so the intervals may be wrong",
        "Ask for more draws, or give a larger tolerance or tighter priors.",
    ),
    "few-particles": Check(
        _few_particles,
        "The posterior rests on few different particles, so the ends of its intervals are rough",
        "Ask for more draws, or give a larger tolerance.",
    ),
    "loose-tolerance": Check(
        _loose,
        "The simulations stay further from the counts than their noise explains, which widens the "
        "intervals",
        _MISFIT,
    ),
    "tolerance-matters": Check(
        _moves_when_halved,
        "Half the tolerance would give another posterior",
        "Give a smaller tolerance with more draws, and compare.",
    ),
    "tolerance-untested": Check(
        _cannot_halve,
        "Too few particles come within half the tolerance to tell how much it matters",
        "Ask for more draws.",
    ),
    "at-bound": Check(
        _at_bound,
        "Draws pile against the end of a prior, so that end sets the result and not the counts",
        "Widen the prior, unless the bound is certain.",
    ),
}


def abc_checks(runs: bool) -> dict[str, Check]:
    """Those of a simulator. A saved one that no longer `runs` has fewer."""
    shared = {code: CHECKS[code] for code in (*_SHARED, *(_NEED_RUNS if runs else ()))}
    return _OF_ABC | {k: v._replace(advice=_ADVICE.get(k, v.advice)) for k, v in shared.items()}
