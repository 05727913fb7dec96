"""What a report says of a simulated model, and of ABC."""

from bayesepi.models.priors import Prior
from bayesepi.models.simulated.base import Simulated
from bayesepi.models.simulated.mlsim import MLSim
from bayesepi.models.simulated.regional import of_region
from bayesepi.output import wording
from bayesepi.output.mechanism import Parameter, sampled_parameters
from bayesepi.results import identification
from bayesepi.results.abc_cautions import FEWEST_TO_TELL
from bayesepi.results.fit import Fit


def parameters(fit: Fit, model: Simulated, region: str) -> list[Parameter]:
    """One region's parameters, what follows from them, and what was fixed."""
    fixed = {name: own for name, own in model.priors.items() if not isinstance(own, Prior)}
    return sampled_parameters(fit, region, list(model.meanings)) + [
        Parameter(name, model.meanings.get(name, ""), f"{own:g}", verdict="fixed")
        for name, own in fixed.items()
    ]


def uncounted(fit: Fit) -> list[str]:
    """The undetected share of a single region, if the model has one, and what it rests on."""
    if not isinstance(fit.model, MLSim) or len(fit.regions) > 1:
        return []
    share = wording.figure(fit.posterior["undetected_share"].isel(region=0), "{:.0%}".format)
    verdict = identification.of_region(fit, fit.regions[0])["verdict"].get("sigma")
    if verdict is None:
        return []
    return [
        f"About {share.median} of the infected are never counted (95% interval {share.interval}). "
        "No report counts them, so this rests on the model's timing"
        f"{'' if verdict == identification.IDENTIFIED else ' and on the prior of sigma'}."
    ]


def _rules(model: MLSim, region: str) -> str:
    containment = wording.day(of_region(model.containment, region, "containment"))
    return (
        f"The forecast comes from MLSim. The infected are latent for up to {model.latent_days} "
        "days, and only then do they infect others. Each day a share of them is quarantined, to be "
        f"confirmed within {model.quarantine_days} days; the rest heal uncounted. The confirmed "
        f"die or recover within {model.confirmed_days} days. In {region} each has "
        f"{model.contacts:g} contacts a day before {containment}, and k from then on for good."
    )


def method(fit: Fit, model: Simulated, region: str) -> list[str]:
    """The model and the sampler, in paragraphs."""
    judged, sizes = fit.convergence, fit.posterior.sizes
    own = {name: values.item() for name, values in judged.sel(region=region).items()}
    halved = (
        f"Halving it would move no parameter's mean by more than {own['halving_shift']:.1f} "
        f"standard deviations, and shrink no spread below {own['halving_spread']:.0%}."
    )
    untold = "Too few particles come within half of it to tell what that would change."
    about = f"The forecast comes from the {model.title}."
    return [
        f"{_rules(model, region) if isinstance(model, MLSim) else about} Day 0 is "
        f"{wording.day(model.start_of(region))}, and the noise of reporting is "
        f"{model.errors.label}. It cannot foresee new measures, a new variant or a change in "
        "testing.",
        "Posteriors were sampled by approximate Bayesian computation (ABC) with sequential Monte "
        f"Carlo, in {sizes['chain']} independent runs of {sizes['draw']:,} particles. The highest "
        f"R-hat is {float(judged['r_hat'].max()):.3f}, and the fewest distinct particles are "
        f"{int(judged['distinct_particles'].min()):,}.",
        f"For {region}, {own['simulations']:,} simulations were compared with the counts by "
        f"{own['summaries']} summaries, at a tolerance of {own['tolerance']:.2f} times their "
        f"noise. {halved if own['halving_ess'] >= FEWEST_TO_TELL else untold}",
    ]
