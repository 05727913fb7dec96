"""What a report says of a simulated model, and of ABC."""

from bayesepi.core import identification, phrases
from bayesepi.core.fitted import Fitted
from bayesepi.core.sections import Passage
from bayesepi.models.simulated.cautions import FEWEST_TO_TELL
from bayesepi.models.simulated.settings import SimulatedSettings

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


def method(fit: Fitted, model: SimulatedSettings, region: str, about: str) -> list[Passage]:
    """The model, which `about` introduces, and the sampler, in paragraphs."""
    judged, sizes = fit.convergence, fit.posterior.sizes
    own = {name: values.item() for name, values in judged.sel(region=region).items()}
    halved = (
        f"Halving it would move no parameter's mean by more than {own['halving_shift']:.1f} "
        f"standard deviations, and shrink no spread below {own['halving_spread']:.0%}."
    )
    untold = "Too few particles come within half of it to tell what that would change."
    return [
        f"{about} Day 0 is "
        f"{phrases.day(model.start_of(region))}, and the noise of reporting is "
        f"{model.noise_model.label}.{model.delay_text} It cannot foresee new measures, a new "
        "variant or a change in testing.",
        "Posteriors were sampled by approximate Bayesian computation (ABC) with sequential Monte "
        f"Carlo, in {sizes['chain']} independent runs of {sizes['draw']:,} particles. The highest "
        f"R-hat is {float(judged['r_hat'].max()):.3f}, and the fewest distinct particles are "
        f"{int(judged['distinct_particles'].min()):,}.",
        f"For {region}, {own['simulations']:,} simulations were compared with the counts by "
        f"{own['summaries']} summaries, at a tolerance of {own['tolerance']:.2f} times their "
        f"noise. {halved if own['halving_ess'] >= FEWEST_TO_TELL else untold}",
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
