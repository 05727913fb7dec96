"""A paragraph on a fit's methods, for an author to adapt."""

from bayesepi.errors import counted
from bayesepi.models.ensemble import Ensemble
from bayesepi.models.noise import Exact
from bayesepi.output import mechanism, wording
from bayesepi.output.check_plots import largest_region
from bayesepi.results.fit import Fit

_NAMES = {"pymc": "PyMC", "nutpie": "nutpie", "arviz": "ArviZ", "python": "Python"}


def _model(fit: Fit, region: str) -> str:
    projector, (priors,) = fit.parts[0].projector, fit.priors(region)
    said = []
    if not fit.model.describes_wave:
        said += fit.model.assumptions(fit.counts)
    elif not isinstance(projector.errors, Exact):
        scale = "running totals" if projector.observes_totals else "new counts"
        extras = {
            "weekday": "a weekday effect",
            "drift": "a random walk about the curve",
            "pooled": "partial pooling of the regions",
        }
        used = [text for name, text in extras.items() if getattr(fit.model, name, False)]
        said.append(
            f"The {fit.model.title} had {projector.errors.label} noise on {scale}"
            f"{', with ' * bool(used)}{' and '.join(used)}."
        )
    if priors:
        ranges = "; ".join(
            f"{k}, {v.family}, {mechanism.prior_range(v)}" for k, v in priors.items()
        )
        where = f" for {region}" * (len(fit.regions) > 1)
        said.append(f"Its priors{where}, with their central 95%, were: {ranges}.")
    return " ".join([*said, _engine(fit)]).strip()


def _engine(fit: Fit) -> str:
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    judged = fit.convergence
    if "held_out_coverage" in judged:
        return f"A neural posterior, trained on simulations, gave {chains * draws:,} draws."
    if "r_hat" not in judged:
        return f"A Laplace approximation gave {chains * draws:,} draws." * bool(
            fit.priors(fit.regions[0])[0]
        )
    worst = (
        f"the highest R-hat was {float(judged['r_hat'].max()):.3f} and the lowest bulk effective "
        f"sample size {float(judged['ess_bulk'].min()):,.0f}"
    )
    if "tolerance" in judged:
        return (
            f"We used approximate Bayesian computation by sequential Monte Carlo, in {chains} runs "
            f"of {draws:,} particles; {worst}."
        )
    if "divergences" not in judged:
        return f"We ran {chains} chains of a Gibbs sampler for {draws:,} draws each; {worst}."
    return (
        f"We ran {chains} chains of the No-U-Turn sampler for {draws:,} draws each after tuning; "
        f"{worst}, with {counted(int(judged['divergences'].sum()), 'divergent transition')}."
    )


def methods(fit: Fit) -> str:
    """The counts, model, priors, sampler, diagnostics and versions of a fit, in a paragraph."""
    region, dates = largest_region(fit), fit.counts["date"].values
    singles = list(fit.members.values()) or [fit]
    first = min(own.model.fitted_from(own.counts) for own in singles)
    often = {1: "daily counts", 7: "weekly counts"}.get(fit.period, f"{fit.period}-day counts")
    where = region if len(fit.regions) == 1 else f"{len(fit.regions)} regions"
    said = [
        f"We fitted the {fit.model.title} to {often} of {' and '.join(fit.signals)}"
        f"{f' in {where}' * (where != 'all')}, from {wording.day(first)} to "
        f"{wording.day(dates[-1])}."
    ]
    if isinstance(fit.model, Ensemble):
        pairs = zip(fit.model.members, fit.model.weights, strict=True)
        shares = ", ".join(f"{own.title} {weight:.0%}" for own, weight in pairs)
        said.append(f"Its members were fitted apart, and combined with these weights: {shares}.")
    said += [_model(own, region) for own in singles]
    software = ", ".join(f"{name} {fit.versions[key]}" for key, name in _NAMES.items())
    said.append(
        "Intervals are equal-tailed, and forecasts include the noise of reporting. We used "
        f"bayesepi {fit.versions['bayesepi']} ({software}), with the seed {fit.seed}."
    )
    return " ".join(said)
