"""A paragraph on a fit's methods, for an author to adapt."""

from collections.abc import Iterator

import numpy as np

from bayesepi.core import phrases, statements
from bayesepi.core.fitted import check_is_fit
from bayesepi.counts.dataset import is_count
from bayesepi.errors import counted
from bayesepi.inference.sampling import ENGINES, NUTS, PYMC
from bayesepi.output.check_plots import largest_region
from bayesepi.results.fit import Fit


def _priors(fit: Fit, region: str) -> Iterator[str]:
    """Yield sentences on one region's priors, and on the parameters that were fixed."""
    (priors,) = fit.priors(region)
    where = f" for {region}" if len(fit.regions) > 1 else ""
    for declared in fit.predictor.declared[:1]:
        spreads = (name for name in declared.blocks if name.endswith("_spread"))
        priors |= {name: declared.blocks[name].priors[0] for name in spreads}
    if priors:
        ranges = "; ".join(
            f"{k}, {prior.family}, {phrases.prior_range(prior)}" for k, prior in priors.items()
        )
        yield f"The priors{where}, with their central 95%, were: {ranges}."
        yield "Any default prior of a size or a date was set from the scale of the counts."
    if fixed := fit.predictor.fixed(region):
        values = ", ".join(f"{name} = {statements.number(value)}" for name, value in fixed.items())
        yield f"These were fixed{where}: {values}."


def _solver(fit: Fit) -> Iterator[str]:
    """Yield a sentence on the ODE solver's error against an adaptive solver, if it was measured."""
    if "step_error" in fit.convergence:
        error = max(float(fit.convergence["step_error"].max()), 1e-4)
        steps = fit.convergence.get("steps_per_day")
        used = "" if steps is None else f", with up to {counted(int(steps.max()), 'step')} a day"
        yield f"Expected counts lay within {error:.2%} of an adaptive solver's{used}."


def _model(fit: Fit, region: str) -> str:
    """Describe one model: its specification, priors, solver and sampler."""
    sentences = [*fit.model.specification(fit.counts), *_priors(fit, region), *_solver(fit)]
    return " ".join([*sentences, _engine(fit)]).strip()


def _software(fit: Fit) -> str:
    """Return sentences on the software's versions, the sampler's first, and on the seed."""
    engines = {single.model.engine_name for single in fit.singles}
    version = fit.versions
    used = [f"PyMC {version['pymc']}"] if engines & {PYMC, "abc"} else []
    by_nutpie = any(np.any(single.convergence.get("sampler") == "nutpie") for single in fit.singles)
    used += [f"nutpie {version['nutpie']}"] if NUTS in engines or by_nutpie else []
    used += [f"ArviZ {version['arviz']}", f"Python {version['python']}"]
    text = f"We used bayesepi {version['bayesepi']} ({', '.join(used)}), with the seed {fit.seed}."
    if engines == {NUTS}:
        text += f" The same posterior is defined for PyMC {version['pymc']}, which was not run."
    return text


def _engine(fit: Fit) -> str:
    """Return sentences on how the posterior was computed, with the regions' worst diagnostics."""
    chains, draws = (fit.posterior.sizes[name] for name in ("chain", "draw"))
    convergence = fit.convergence
    r_hats, effective_sizes, divergences = zip(*map(fit.diagnostics, fit.regions), strict=True)
    # Regions that were sampled together each repeat their one run's divergences.
    diverged = sum(divergences) if fit.model.regions_apart else max(divergences)
    sentence = ENGINES[fit.model.engine_name].sentence.format(
        chains=chains,
        draws=draws,
        total=chains * draws,
        r_hat=max(r_hats),
        ess=min(effective_sizes),
        divergences=counted(diverged, "divergent transition"),
    )
    if "pareto_k" in convergence:
        sentence += (
            f" Its importance ratios had a Pareto k of at most {convergence['pareto_k'].max():.2f}."
        )
    total = np.sum if fit.model.regions_apart else np.max
    if runs := int(total(convergence.get("discarded_runs", 0))):
        discarded = int(total(convergence["discarded_divergences"]))
        sentence += (
            f" Before that, {counted(runs, 'run')} with "
            f"{counted(discarded, 'divergent transition')} had "
            "been discarded, for smaller steps."
        )
    if np.any(convergence.get("second_mode", "") != ""):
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
    check_is_fit(fit)
    region = largest_region(fit)
    dates = fit.counts["date"].values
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
        shares = ", ".join(
            f"{member.model.title} {weight:.0%}" for member, weight in pairs if weight
        )
        shares += (
            "" if all(fit.weights) else f", until the {fit.singles[-1].model.title} takes over"
        )
        text.append(f"Its members were fitted apart, and combined with these weights: {shares}.")
        text += fit.model.specification(fit.counts)
    for single in fit.singles:
        text += [f"The {single.model.title} is as follows."] if len(fit.members) > 1 else []
        text.append(_model(single, region))
    text.append("Intervals are equal-tailed, and forecasts include the noise of reporting.")
    return " ".join([*text, _software(fit)])
