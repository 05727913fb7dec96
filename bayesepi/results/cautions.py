"""The reasons not to trust a fit."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.errors import counted, listing
from bayesepi.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS, converged
from bayesepi.models.curve.problem import FEWEST_REPORTS, observations
from bayesepi.results.groups import replicate
from bayesepi.results.quantities import flat_draws, quantiles

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_FEWEST_COUNTS = 10
# A posterior that keeps this share of its prior's spread has learned little from the counts.
_PRIOR_SPREAD_KEPT = 0.75
_CHANCE_OF_LATER_PEAK = 0.25
_RECENT_DAYS = 7
_SURPRISE = 0.002
_PERSISTENCE = 0.6


@dataclass(frozen=True)
class Caution:
    """One problem, and the regions that have it, each with any detail of its own."""

    code: str
    problem: str
    advice: str
    regions: dict[str, str]

    def names(self) -> list[str]:
        """The regions with their details."""
        return [f"{name} ({detail})" if detail else name for name, detail in self.regions.items()]

    def __str__(self) -> str:
        return f"{self.problem}: {listing(self.names(), most=12)}. {self.advice}"


def _not_converged(fit: "Fit", region: str) -> str | None:
    r_hat, ess, divergences = (
        fit.convergence[name].sel(region=region).item()
        for name in ("r_hat", "ess_bulk", "divergences")
    )
    if converged(r_hat, ess, divergences):
        return None
    faults = [
        f"R-hat {r_hat:.3f}" * (r_hat > HIGHEST_R_HAT),
        f"ESS {ess:.0f}" * (ess < LOWEST_ESS),
        counted(divergences, "divergence") * (divergences > 0),
    ]
    return ", ".join(filter(None, faults))


def _few_counts(fit: "Fit", region: str) -> str | None:
    seen = fit.series[region].count.sum()
    return f"{seen:.0f} in all" if seen < _FEWEST_COUNTS else None


def _not_peaked(fit: "Fit", region: str) -> str | None:
    peaks = flat_draws(fit.posterior["peak_date"].sel(region=region))
    later = np.mean(peaks > fit.series[region].end[-1])
    return "" if later > _CHANCE_OF_LATER_PEAK and not _few_counts(fit, region) else None


def _prior_only(fit: "Fit", region: str) -> str | None:
    if _few_counts(fit, region):
        return None
    weak: Counter[str] = Counter()
    singles = list(fit.members.values()) or [fit]
    for single, priors in zip(singles, fit.priors(region), strict=True):
        for name in ("size", "peak", "width", "shape"):
            if prior := priors.get(name):
                drawn = flat_draws(single.posterior[name].sel(region=region))
                ends = [quantiles(drawn, [0.25, 0.75]), prior.distribution.ppf([0.25, 0.75])]
                kept, given = np.ptp(np.log(ends) if prior.family == "LogNormal" else ends, axis=1)
                weak[name] += int(kept > _PRIOR_SPREAD_KEPT * given)
    return ", ".join(name for name, members in weak.items() if members > len(singles) / 2) or None


def _recent_misfit(fit: "Fit", region: str) -> str | None:
    series, parts = fit.series[region], list(fit.parts(region))
    days, figures, _ = observations(parts[0].curve, series)
    recent = days > days[-1] - (1 if parts[0].curve.observes_totals else _RECENT_DAYS)
    replicated = replicate(fit, region, parts, "replicate")[recent].sum(axis=0)
    reported = figures[recent].sum()
    if min(np.mean(replicated >= reported), np.mean(replicated <= reported)) >= _SURPRISE:
        return None
    return f"{reported:,.0f} reported, about {np.median(replicated):,.0f} expected"


def _wrong_shape(fit: "Fit", region: str) -> str | None:
    """Reports that stay above the model, or below it, for long runs."""
    series, parts = fit.series[region], list(fit.parts(region))
    if parts[0].curve.observes_totals or _few_counts(fit, region):
        return None
    replicated = np.sqrt(np.maximum(replicate(fit, region, parts, "replicate"), 0))
    # The spread of a Poisson count's root is the floor, so that days of certain zeros weigh little.
    errors = (np.sqrt(series.count) - replicated.mean(axis=1)) / np.maximum(
        replicated.std(axis=1), 0.5
    )
    errors -= errors.mean()
    persistence = errors[1:] @ errors[:-1] / max(errors @ errors, 1e-12)
    runs = persistence > max(_PERSISTENCE, 3 / np.sqrt(errors.size))
    return f"autocorrelation {persistence:.2f}" if runs else None


def _above_population(fit: "Fit", region: str) -> str | None:
    if "population" not in fit.counts.coords:
        return None
    population = float(fit.counts["population"].sel(region=region))
    above = float((fit.posterior["final_size"].sel(region=region) > population).mean())
    return f"{above:.0%} of draws" if above > 0.025 else None


def _stale(fit: "Fit", region: str) -> str | None:
    series = fit.series[region]
    last = series.end[-1]
    return f"last on {series.dates(last):%Y-%m-%d}" if last < series.last_day else None


_CHECKS: dict[str, tuple[Callable[["Fit", str], str | None], str, str]] = {
    "not-converged": (
        _not_converged,
        "The sampler did not converge, so the intervals may be wrong",
        "Ask for more draws, or try another model or tighter priors.",
    ),
    "few-counts": (
        _few_counts,
        "There are too few counts to show a wave, so the priors alone shape the forecast",
        "Merge such regions with their neighbours, or pool the regions.",
    ),
    "not-peaked": (
        _not_peaked,
        "The wave has not clearly peaked, so its final size and dates rest largely on the priors",
        "Rely on the first days of the forecast only, and refit as counts arrive.",
    ),
    "prior-only": (
        _prior_only,
        "The counts say little about some parameters, which stay close to their priors",
        "Check that those priors suit the disease, or use a curve with fewer parameters.",
    ),
    "recent-misfit": (
        _recent_misfit,
        "The model misses the latest reports, so its forecast starts from the wrong level",
        "If there has been more than one wave, fit only the latest, by giving a start date.",
    ),
    "wrong-shape": (
        _wrong_shape,
        "The reports stay above or below the model for long runs, so they are not the single wave "
        "that it assumes",
        "If there has been more than one wave, fit only the latest, by giving a start date.",
    ),
    "above-population": (
        _above_population,
        "The final size may exceed the population, which a curve knows nothing of",
        "Give a prior for size that stays below it.",
    ),
    "stale": (
        _stale,
        "Reports stop before the end of the table, so the forecast reaches further than it seems",
        "The cumulative forecast includes the periods missed.",
    ),
}


def _by_region(fit: "Fit") -> Iterator[Caution]:
    for code, (check, problem, advice) in _CHECKS.items():
        details = {region: check(fit, region) for region in fit.regions}
        found = {region: detail for region, detail in details.items() if detail is not None}
        yield Caution(code, problem, advice, found)


def cautions(fit: "Fit") -> list[Caution]:
    """Every caution that some region earns."""
    fitted = set(fit.regions)
    left_out = Caution(
        "left-out",
        f"Regions with fewer than {FEWEST_REPORTS} reports were left out",
        "Give them a longer series.",
        {region: "" for region in fit.series if region not in fitted},
    )
    return [caution for caution in (left_out, *_by_region(fit)) if caution.regions]
