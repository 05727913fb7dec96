"""The checks of a fit that several families share.

Each function of (fit, region) is the `find` of a `Check`. It returns None if the region does not
have the problem, and otherwise a detail for the warning, which may be empty.

A fit's `singles` are the fits of an ensemble's members, or else the fit itself, and `heaviest` is
the one with the largest weight. Replicates are posterior predictive draws of the fitted reports.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core import identification
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.phrases import is_probable, significant
from bayesepi.core.predictor import Observations
from bayesepi.core.quantities import REPORTING_NAMES
from bayesepi.counts.rates import counts_people
from bayesepi.errors import counted
from bayesepi.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS

# A region with a smaller total than this has too few counts to inform a model.
_FEWEST_COUNTS = 10
# A posterior median this many sds out in its prior is outside the prior's central 99.9%.
_FAR_OUT_SCORE = 3.3
# The latest days, whose reports are compared with their replicates.
RECENT_DAYS = 7
# A posterior predictive tail probability below this counts as a misfit.
_SURPRISING_TAIL = 0.002
# Residuals with a lag-1 autocorrelation above this show that the model has the wrong shape.
_HIGHEST_AUTOCORRELATION = 0.6
# The sd of the square root of a Poisson count.
_POISSON_ROOT_SD = 0.5
# With a greater share of draws above the population, the 95% interval reaches past it.
_MOST_ABOVE_POPULATION = 0.025


def _not_converged(fit: Fitted, region: str) -> str | None:
    """List whichever of R-hat, the effective sample size and divergences fail the standard."""
    if fit.has_converged(region):
        return None
    r_hat, ess, divergences = fit.diagnostics(region)
    faults = {
        f"R-hat {r_hat:.3f}": r_hat > HIGHEST_R_HAT,
        f"ESS {ess:.0f}": ess < LOWEST_ESS,
        counted(divergences, "divergence"): divergences > 0,
    }
    return ", ".join(fault for fault, found in faults.items() if found)


def _second_mode(fit: Fitted, region: str) -> str | None:
    """Say how the posterior's two modes differ, if the sampler found two."""
    convergence = fit.convergence.sel(region=region)
    if "second_mode" not in convergence:
        return None
    return convergence["second_mode"].item() or None


def _few_counts(fit: Fitted, region: str) -> str | None:
    """Give the region's total count, if it is too small to inform a model."""
    single = fit.heaviest
    total, signal = single.series[region].count.sum(), single.counts[single.signal]
    # The sum of a share, a rate or a concentration depends on its unit, and says nothing of size.
    if total and not (counts_people(signal) or signal.attrs["kind"] == "level"):
        return None
    return f"{total:.0f} in all" if total < _FEWEST_COUNTS else None


def _no_wave(fit: Fitted, region: str) -> str | None:
    """Flag counts that show no wave, unless they are already flagged as too few."""
    return None if fit.wave(region) or _few_counts(fit, region) else ""


def _not_peaked(fit: Fitted, region: str) -> str | None:
    """Flag a wave that cannot be said to have probably peaked by the last report."""
    if not (wave := fit.wave(region)):
        return None
    peaked = float(np.mean(wave["peak_date"] <= fit.series[region].last_report))
    return None if is_probable(peaked) or _few_counts(fit, region) else ""


def _parameters(fit: Fitted, region: str, chosen: Callable[[Any], Any]) -> str | None:
    """List the parameters that `chosen` selects in more than half of the members that have priors.

    `chosen` maps a table of `identification.of_region` to a mask of its rows. Reporting and
    nuisance parameters are left out.
    """
    if fit.is_regional and _few_counts(fit, region):
        return None
    picked = Counter[str]()
    singles = [single for single in fit.singles if single.priors(region)[0]]
    for single in singles:
        table = identification.of_region(single, region)
        nuisance = re.compile(f"({'|'.join(REPORTING_NAMES)})(_.*)?|{single.model.nuisance}")
        picked.update(name for name in table.index[chosen(table)] if not nuisance.fullmatch(name))
    return ", ".join(name for name, votes in picked.items() if votes > len(singles) / 2) or None


def _with_verdict(verdict: str, fit: Fitted, region: str) -> str | None:
    """List the parameters that have this verdict of identification."""
    return _parameters(fit, region, lambda table: table["verdict"] == verdict)


def against_prior(fit: Fitted, region: str, but: str = "") -> str | None:
    """List the parameters whose medians lie far out in their priors, except that named `but`."""
    return _parameters(
        fit, region, lambda table: (table["shift"].abs() > _FAR_OUT_SCORE) & (table.index != but)
    )


def _each_signal(
    check: Callable[[Observations, Array, bool], str | None], fit: Fitted, region: str
) -> str | None:
    """Run a check of the reports against their replicates, for every signal.

    `check` takes the reports, their replicates of shape (report, draw), and whether they are
    running totals.
    """
    predictor = fit.predictor
    details = []
    for signal in fit.signals:
        if (observed := predictor.observations(region, signal)).days.size:
            replicated = fit.replicates(region, signal, "replicate")
            if detail := check(observed, replicated, predictor.observes_totals):
                details.append(f"{signal}: {detail}" if len(fit.signals) > 1 else detail)
    return "; ".join(details) or None


def _recent_misfit(observed: Observations, replicated: Array, totals: bool) -> str | None:
    """Compare the last week's sum of reports, or the last running total, with its replicates."""
    recent = observed.days > observed.days[-1] - (1 if totals else RECENT_DAYS)
    return recent_surprise(observed.observed[recent].sum(), replicated[recent].sum(axis=0))


def recent_surprise(reported: float, expected: Array) -> str | None:
    """Describe a report that lies far out in either tail of the draws `expected`, or give None."""
    if min(np.mean(expected >= reported), np.mean(expected <= reported)) >= _SURPRISING_TAIL:
        return None
    seen, usual = (
        f"{value:,.0f}" if reported % 1 == 0 or abs(value) >= 100 else significant(value)
        for value in (reported, float(np.median(expected)))
    )
    return f"{seen} reported, about {usual} expected"


def _wrong_shape(observed: Observations, replicated: Array, totals: bool) -> str | None:
    """Give the residuals' lag-1 autocorrelation, if it shows long runs above or below the model.

    The residuals are on the square-root scale, standardised by the mean and sd of the replicates,
    which have shape (report, draw).
    """
    if totals or observed.observed.sum() < _FEWEST_COUNTS:
        return None
    sqrt_replicated = np.sqrt(np.maximum(replicated, 0))
    # The floor on the sd keeps days that are certain to be zero from dominating.
    sd = np.maximum(sqrt_replicated.std(axis=1), _POISSON_ROOT_SD)
    residuals = (np.sqrt(observed.observed) - sqrt_replicated.mean(axis=1)) / sd
    residuals -= residuals.mean()
    autocorrelation = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-12)
    # In a short series it must also be three standard errors above zero.
    has_runs = autocorrelation > max(_HIGHEST_AUTOCORRELATION, 3 / np.sqrt(residuals.size))
    return f"autocorrelation {autocorrelation:.2f}" if has_runs else None


def _above_population(fit: Fitted, region: str) -> str | None:
    """Give the share of draws whose final size exceeds the population, if it is too large."""
    if "population" not in fit.counts.coords:
        return None
    population = float(fit.counts["population"].sel(region=region))
    above = float((fit.posterior["final_size"].sel(region=region) > population).mean())
    return f"{above:.0%} of draws" if above > _MOST_ABOVE_POPULATION else None


def _stale(fit: Fitted, region: str) -> str | None:
    """Give the date of the region's last report, if that is before the end of the table."""
    series = fit.series[region]
    last = series.end[-1]
    return f"last on {series.dates(last):%Y-%m-%d}" if last < series.last_day else None


CHECKS = {
    "not-converged": Check(
        _not_converged,
        "The sampler did not converge, so the intervals may be wrong",
        "Ask for more draws (such as --draws 2000), or try another model or tighter priors.",
    ),
    "second-mode": Check(
        _second_mode,
        "The posterior has a second mode. SMC sampled both, so a median may lie between two "
        "answers",
        "Look at the draws, and give a prior that rules out the mode that does not suit the "
        "disease.",
        of_member=True,
    ),
    "few-counts": Check(
        _few_counts,
        "There are too few counts to show a wave, so the priors alone shape the forecast",
        "Merge such regions with their neighbours. Give --pooled, so that they inform each other.",
    ),
    "no-wave": Check(
        _no_wave,
        "The counts are flat or sporadic, and this model takes them for a wave",
        "Its peak and final size are not given. Use --model auto.",
    ),
    "not-peaked": Check(
        _not_peaked,
        "A higher peak may be still to come, so the final size and dates lean on the priors",
        "Rely on the first days of the forecast only, and refit as counts arrive.",
    ),
    "prior-only": Check(
        partial(_with_verdict, identification.PRIOR_ONLY),
        "The counts say little about some parameters, which stay close to their priors",
        "Check that those priors suit the disease (--prior sets one), or use a model with fewer "
        "parameters.",
    ),
    "combined": Check(
        partial(_with_verdict, identification.COMBINED),
        "The counts fix some parameters only in combination, so their values lean on the priors",
        "The forecast may still be sound. Before quoting them, give priors that suit the disease.",
    ),
    "against-prior": Check(
        against_prior,
        "Some parameters lie far outside their priors, so the model may fit for the wrong reason",
        "Check the population, the priors, and whether some were immune at the start (--prior). "
        "If control measures turned the wave, let transmission change (--transmission "
        "random-walk).",
    ),
    "recent-misfit": Check(
        partial(_each_signal, _recent_misfit),
        "The model misses the latest reports, so its forecast starts from the wrong level",
        "If there has been more than one wave, fit only the latest, by giving a start date.",
    ),
    "wrong-shape": Check(
        partial(_each_signal, _wrong_shape),
        "The reports stay above or below the model for long runs, so they do not have the shape "
        "that it assumes",
        "If there has been more than one wave, fit only the latest, by giving a start date.",
    ),
    "above-population": Check(
        _above_population,
        "The final size may exceed the population, which a curve knows nothing of",
        "Give a prior for size that stays below it.",
    ),
    "stale": Check(
        _stale,
        "Reports stop before the end of the table, so the forecast reaches further than it seems",
        "Any cumulative forecast includes the periods missed.",
    ),
}


def standard(codes: str) -> dict[str, Check]:
    """The checks with these codes, which are separated by spaces."""
    return {code: CHECKS[code] for code in codes.split()}


# The checks of a curve, or of any other model of a wave that has no mechanism behind it.
WAVE_CHECKS = standard(
    "not-converged second-mode few-counts no-wave not-peaked prior-only recent-misfit wrong-shape "
    "above-population stale"
)
