"""The text about a simulated model in results, and the checks of its ABC posterior.

ABC (approximate Bayesian computation) weights simulations by a Gaussian kernel of their distance
from the counts. The kernel's width is the *tolerance*, in units of the summaries' own noise. The
`halving_` diagnostics reweight the particles to show what half that tolerance would give.
"""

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
# Beyond this tolerance, the kernel is most of the posterior's width.
_LOOSE_TOLERANCE = 2.0
# The tolerance matters if halving it moves a mean by more standard deviations than this,
_LARGEST_SHIFT = 0.5
# or if it shrinks a standard deviation to less than this share.
_SMALLEST_SD_RATIO = 0.6
# With a smaller effective sample size after halving, neither can be judged.
_LEAST_HALVING_ESS = 10
_MISFIT_ADVICE = (
    "Check the model's dates and priors, or fit a shorter stretch: give a --start after any early "
    "imported cases, and an --until before any later wave."
)

_STANDARD_CHECKS = ("few-counts", "not-peaked", "prior-only", "combined", "against-prior", "stale")
_CHECKS_THAT_SIMULATE = ("recent-misfit", "wrong-shape")
_ADVICE = dict.fromkeys(("against-prior", *_CHECKS_THAT_SIMULATE), _MISFIT_ADVICE)
_ADVICE["few-counts"] = "Merge such regions with their neighbours."


def method(fit: Fitted, model: Simulated, region: str, about: str) -> list[Passage]:
    """Describe the model and the sampler in paragraphs, opening with the sentences `about`."""
    convergence, sizes = fit.convergence, fit.posterior.sizes
    stats = _diagnostics(fit, region)
    halved = (
        f"Halving it would move no parameter's mean by more than {stats['halving_shift']:.1f} "
        f"standard deviations, and shrink no spread below {stats['halving_spread']:.0%}."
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
        f"For {region}, {stats['simulations']:,} simulations were compared with the counts by "
        f"{stats['summaries']} summaries, at a tolerance of {stats['tolerance']:.2f} times "
        f"their noise. {halved if stats['halving_ess'] >= _LEAST_HALVING_ESS else untold}",
    ]


def uncounted(fit: Fitted) -> list[str]:
    """State MLSim's undetected share and what it rests on, if the fit has a single region."""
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
    """Return a region's ABC diagnostics as plain numbers, by name."""
    return {name: value.item() for name, value in fit.convergence.sel(region=region).items()}


def _disagree(fit: Fitted, region: str) -> str | None:
    """Give R-hat, if the independent runs of the sampler disagree."""
    r_hat = _diagnostics(fit, region)["r_hat"]
    return f"R-hat {r_hat:.3f}" if r_hat > HIGHEST_R_HAT else None


def _few_particles(fit: Fitted, region: str) -> str | None:
    """Give the number of distinct particles, if the effective sample size is low."""
    stats = _diagnostics(fit, region)
    detail = f"{stats['distinct_particles']:,} distinct, ESS {stats['ess_bulk']:.0f}"
    return detail if stats["ess_bulk"] < LOWEST_ESS else None


def _loose(fit: Fitted, region: str) -> str | None:
    """Give the tolerance, if it is so wide that it dominates the posterior."""
    stats = _diagnostics(fit, region)
    detail = f"{stats['tolerance']:.1f} times the noise"
    if stats["misfit"] > 1 + _LOOSE_TOLERANCE**2:
        detail += ", because the model misses the counts by as much"
    return detail if stats["tolerance"] > _LOOSE_TOLERANCE else None


def _moves_when_halved(fit: Fitted, region: str) -> str | None:
    """Say how half the tolerance would change the posterior, if by more than Monte Carlo error."""
    stats = _diagnostics(fit, region)
    if stats["halving_ess"] < _LEAST_HALVING_ESS:
        return None
    monte_carlo_error = 3 / stats["halving_ess"] ** 0.5
    if stats["halving_shift"] > _LARGEST_SHIFT + monte_carlo_error:
        return f"a mean would move by {stats['halving_shift']:.1f} standard deviations"
    narrows = stats["halving_spread"] < _SMALLEST_SD_RATIO - monte_carlo_error / 2
    return f"an interval would shrink to {stats['halving_spread']:.0%}" if narrows else None


def _cannot_halve(fit: Fitted, region: str) -> str | None:
    """Return "", a warning with no detail, if too few particles survive half the tolerance."""
    return "" if _diagnostics(fit, region)["halving_ess"] < _LEAST_HALVING_ESS else None


def _at_bound(fit: Fitted, region: str) -> str | None:
    """Name the parameters whose draws pile up against a bound of their prior."""
    draws, (priors,) = fit.posterior.sel(region=region), fit.priors(region)
    bounds = {name: pressed_bound(flat_draws(draws[name]), prior) for name, prior in priors.items()}
    return ", ".join(f"{k} at {v:g}" for k, v in bounds.items() if v is not None) or None


_ABC_CHECKS = {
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
        _MISFIT_ADVICE,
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
    """Return a simulator's checks by code. `runs` is False for a saved one that has no function."""
    shared = {
        code: CHECKS[code] for code in (*_STANDARD_CHECKS, *(_CHECKS_THAT_SIMULATE if runs else ()))
    }
    return _ABC_CHECKS | {k: v._replace(advice=_ADVICE.get(k, v.advice)) for k, v in shared.items()}
