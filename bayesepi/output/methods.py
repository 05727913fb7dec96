"""A paragraph on a fit's methods, for an author to adapt."""

import numpy as np

from bayesepi.core import phrases
from bayesepi.counts.dataset import is_count
from bayesepi.errors import counted
from bayesepi.inference.sampling import ENGINES
from bayesepi.output.check_plots import largest_region
from bayesepi.probability.noise import Exact
from bayesepi.results.fit import Fit

_NAMES = {"pymc": "PyMC", "nutpie": "nutpie", "arviz": "ArviZ", "python": "Python"}


def _model(fit: Fit, region: str) -> str:
    predictor, (priors,) = fit.predictor, fit.priors(region)
    text = []
    if fit.model.sees_weeks_ahead or vars(fit.model).get("streams"):
        text += fit.model.assumptions(fit.counts)
    elif not isinstance(predictor.noise_model, Exact):
        scale = "running totals" if predictor.observes_totals else "new counts"
        effects = f", with {' and '.join(fit.model.additions)}" if fit.model.additions else ""
        text.append(
            f"The {fit.model.title} had {predictor.noise_model.label} noise on {scale}{effects}."
        )
    if priors:
        ranges = "; ".join(f"{k}, {v.family}, {phrases.prior_range(v)}" for k, v in priors.items())
        where = f" for {region}" if len(fit.regions) > 1 else ""
        text.append(f"Its priors{where}, with their central 95%, were: {ranges}.")
    return " ".join([*text, _engine(fit)]).strip()


def _engine(fit: Fit) -> str:
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    judged = fit.convergence
    r_hats, sizes, divergences = zip(*map(fit.diagnostics, fit.regions), strict=True)
    # Regions that were sampled together each repeat their one run's divergences.
    diverged = sum(divergences) if fit.model.regions_apart else max(divergences)
    sentence = ENGINES[fit.model.engine_name].sentence.format(
        chains=chains,
        draws=draws,
        total=chains * draws,
        r_hat=max(r_hats),
        ess=min(sizes),
        divergences=counted(diverged, "divergent transition"),
    )
    if "pareto_k" in judged:
        sentence += (
            f" Its importance ratios had a Pareto k of at most {judged['pareto_k'].max():.2f}."
        )
    total = np.sum if fit.model.regions_apart else np.max
    if runs := int(total(judged.get("discarded_runs", 0))):
        sentence += (
            f" Before that, {counted(runs, 'run')} with "
            f"{counted(int(total(judged['discarded_divergences'])), 'divergent transition')} had "
            "been discarded, for smaller steps."
        )
    if np.any(judged.get("second_mode", "") != ""):
        sentence += " Where the posterior had a second mode, sequential Monte Carlo took its place."
    return sentence


def methods(fit: Fit) -> str:
    """The counts, model, priors, sampler, diagnostics and versions of a fit, in a paragraph.

    Parameters
    ----------
    fit
        What `bayesepi.fit` returns.

    Examples
    --------
    >>> be.methods(fit).startswith("We fitted the Gompertz curve")
    True
    """
    region, dates = largest_region(fit), fit.counts["date"].values
    first = min(single.model.fitted_from(single.counts) for single in fit.singles)
    where = region if len(fit.regions) == 1 else f"{len(fit.regions)} regions"
    where = "" if where == "all" else f" in {where}"
    what = "counts" if all(is_count(fit.counts[name]) for name in fit.signals) else "figures"
    text = [
        f"We fitted the {fit.model.title} to {fit.period.adjective} {what} of "
        f"{' and '.join(fit.signals)}{where}, from {phrases.day(first)} to "
        f"{phrases.day(dates[-1])}."
    ]
    if len(fit.members) > 1:
        pairs = zip(fit.singles, fit.weights, strict=True)
        shares = ", ".join(f"{member.model.title} {weight:.0%}" for member, weight in pairs)
        text.append(f"Its members were fitted apart, and combined with these weights: {shares}.")
    text += [_model(single, region) for single in fit.singles]
    software = ", ".join(f"{name} {fit.versions[key]}" for key, name in _NAMES.items())
    text.append(
        "Intervals are equal-tailed, and forecasts include the noise of reporting. We used "
        f"bayesepi {fit.versions['bayesepi']} ({software}), with the seed {fit.seed}."
    )
    return " ".join(text)
