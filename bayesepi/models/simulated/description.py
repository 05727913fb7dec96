"""What results say of a simulated model: meanings, the method, and reasons not to trust ABC."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bayesepi.core import identification, phrases
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws
from bayesepi.core.sections import Passage
from bayesepi.core.standard_checks import CHECKS
from bayesepi.inference.abc.population import pressed_bound
from bayesepi.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS

if TYPE_CHECKING:
    from bayesepi.models.simulated.model import Simulated

MLSIM_MEANINGS = {
    "beta": "β: infections for each contact of a latent patient",
    "k": "contacts a day after containment",
    "gamma": "γ: share of the quarantined who are confirmed each day",
    "delta": "δ: share of the confirmed who die each day",
    "i0": "latent patients at the start of the warm-up",
    "sigma": "σ: share of the latent who are quarantined each day",
    "theta": "θ: share of the longer confirmed who recover each day",
    "k_travel": "k′: contacts of a latent traveller on the way",
    "R0": "infections caused by one before containment",
    "R_contained": "infections caused by one after containment",
    "doubling_days": "days in which the latent double before containment, if none heal",
    "contact_drop": "share of contacts that containment takes away",
    "undetected_share": "share of the infected who heal without ever being counted",
    "latent": "infectious people not in quarantine, on the last date",
    "self_healed": "people who had healed uncounted by the last date",
}
# Beyond this, the kernel is most of the posterior's width.
_LOOSE = 2.0
_SHIFT, _SPREAD, _FEWEST_TO_TELL = 0.5, 0.6, 10
_MISFIT = (
    "Check the model's dates and priors, or fit a shorter stretch: give a --start after any early "
    "imported cases, and an --until before any later wave."
)

_SHARED = ("few-counts", "not-peaked", "prior-only", "combined", "against-prior", "stale")
_NEED_RUNS = ("recent-misfit", "wrong-shape")
_ADVICE = dict.fromkeys(("against-prior", *_NEED_RUNS), _MISFIT)
_ADVICE["few-counts"] = "Merge such regions with their neighbours."


def method(fit: Fitted, model: Simulated, region: str, about: str) -> list[Passage]:
    """The model, which `about` introduces, and the sampler, in paragraphs."""
    convergence, sizes = fit.convergence, fit.posterior.sizes
    figures = _diagnostics(fit, region)
    halved = (
        f"Halving it would move no parameter's mean by more than {figures['halving_shift']:.1f} "
        f"standard deviations, and shrink no spread below {figures['halving_spread']:.0%}."
    )
    untold = "Too few particles come within half of it to tell what that would change."
    return [
        f"{about} Day 0 is {phrases.day(model.start_of(region))}, and the noise of reporting is "
        f"{model.noise_model.label}.{model.delay_text} It cannot foresee new measures, a new "
        "variant or a change in testing.",
        "Posteriors were sampled by approximate Bayesian computation (ABC) with sequential Monte "
        f"Carlo, in {sizes['chain']} independent runs of {sizes['draw']:,} particles. The highest "
        f"R-hat is {float(convergence['r_hat'].max()):.3f}, and the fewest distinct particles are "
        f"{int(convergence['distinct_particles'].min()):,}.",
        f"For {region}, {figures['simulations']:,} simulations were compared with the counts by "
        f"{figures['summaries']} summaries, at a tolerance of {figures['tolerance']:.2f} times "
        f"their noise. {halved if figures['halving_ess'] >= _FEWEST_TO_TELL else untold}",
    ]


def uncounted(fit: Fitted) -> list[str]:
    """MLSim's undetected share of a single region, and what it rests on."""
    if len(fit.regions) > 1:
        return []
    share = phrases.figure(fit.posterior["undetected_share"].isel(region=0), "{:.0%}".format)
    verdict = identification.of_region(fit, fit.regions[0])["verdict"].get("sigma")
    if verdict is None:
        return []
    return [
        f"About {share.median} of the infected are never counted (95% interval {share.interval}). "
        "No report counts them, so this rests on the model's timing"
        f"{'' if verdict == identification.IDENTIFIED else ' and on the prior of sigma'}."
    ]


def _diagnostics(fit: Fitted, region: str) -> dict[Any, Any]:
    return {name: value.item() for name, value in fit.convergence.sel(region=region).items()}


def _disagree(fit: Fitted, region: str) -> str | None:
    r_hat = _diagnostics(fit, region)["r_hat"]
    return f"R-hat {r_hat:.3f}" if r_hat > HIGHEST_R_HAT else None


def _few_particles(fit: Fitted, region: str) -> str | None:
    figures = _diagnostics(fit, region)
    detail = f"{figures['distinct_particles']:,} distinct, ESS {figures['ess_bulk']:.0f}"
    return detail if figures["ess_bulk"] < LOWEST_ESS else None


def _loose(fit: Fitted, region: str) -> str | None:
    figures = _diagnostics(fit, region)
    detail = f"{figures['tolerance']:.1f} times the noise"
    if figures["misfit"] > 1 + _LOOSE**2:
        detail += ", because the model misses the counts by as much"
    return detail if figures["tolerance"] > _LOOSE else None


def _moves_when_halved(fit: Fitted, region: str) -> str | None:
    figures = _diagnostics(fit, region)
    if figures["halving_ess"] < _FEWEST_TO_TELL:
        return None
    chance = 3 / figures["halving_ess"] ** 0.5
    if figures["halving_shift"] > _SHIFT + chance:
        return f"a mean would move by {figures['halving_shift']:.1f} standard deviations"
    narrows = figures["halving_spread"] < _SPREAD - chance / 2
    return f"an interval would shrink to {figures['halving_spread']:.0%}" if narrows else None


def _cannot_halve(fit: Fitted, region: str) -> str | None:
    return "" if _diagnostics(fit, region)["halving_ess"] < _FEWEST_TO_TELL else None


def _at_bound(fit: Fitted, region: str) -> str | None:
    draws, (priors,) = fit.posterior.sel(region=region), fit.priors(region)
    bounds = {name: pressed_bound(flat_draws(draws[name]), prior) for name, prior in priors.items()}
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
