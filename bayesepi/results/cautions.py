"""The reasons not to trust a fit."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import counted, listing
from bayesepi.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS, converged
from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.compartments.base import STEP_TOLERANCE, Compartmental
from bayesepi.models.compartments.declaration import SEED
from bayesepi.models.curve.base import Curve
from bayesepi.models.projector import Observations
from bayesepi.models.sindy.base import SINDy
from bayesepi.models.usable import FEWEST_REPORTS
from bayesepi.results import identification
from bayesepi.results.groups import replicate
from bayesepi.results.quantities import ALL_REGIONS, flat_draws

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_FEWEST_COUNTS = 10
_NUISANCE = re.compile(
    "(dispersion|noise_sd|weekday_sd).*|(drift|transmission|growth)_sd|local_(memory|weight)"
    "|(global|slab)_scale"
)
_FAR_OUT = 3.3
_EULER_TOLERANCE = 0.05
_CHANGING_TRANSMISSION = (
    "Let transmission change (--transmission random-walk) if it does not, or fit only the latest "
    "wave."
)
_CHANCE_OF_LATER_PEAK = 0.25
RECENT_DAYS = 7
_SURPRISE = 0.002
_PERSISTENCE = 0.6


@dataclass(frozen=True)
class Caution:
    """One problem, and the regions that have it, each with any detail of its own."""

    code: str
    problem: str
    advice: str
    regions: dict[str, str]

    def where(self, most: int) -> str:
        """So many regions with their details, or with the one detail that all have."""
        details = set(self.regions.values())
        if list(self.regions) == [ALL_REGIONS]:
            return details.pop()
        if len(self.regions) > 1 and len(details) == 1 and all(details):
            return f"{listing(self.regions, most)} (in each: {details.pop()})"
        return listing((f"{k} ({v})" if v else k for k, v in self.regions.items()), most)

    def __str__(self) -> str:
        return f"{self.problem}: {self.where(most=12)}. {self.advice}"


def _not_converged(fit: "Fit", region: str) -> str | None:
    own = (
        fit.convergence.sel(region=region) if "region" in fit.convergence.dims else fit.convergence
    )
    if "r_hat" not in own:
        return None
    r_hat, ess, divergences = (own[name].item() for name in ("r_hat", "ess_bulk", "divergences"))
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
    later = 1 - np.mean(peaks <= fit.series[region].end[-1])
    return "" if later > _CHANCE_OF_LATER_PEAK and not _few_counts(fit, region) else None


def _singles(fit: "Fit") -> list["Fit"]:
    return list(fit.members.values()) or [fit]


def _is_mechanistic(fit: "Fit") -> bool:
    return not any(isinstance(single.model, Curve | SINDy) for single in _singles(fit))


def _parameters(fit: "Fit", region: str, chosen: Callable[[Any], Any]) -> str | None:
    """The parameters of the wave that most members' `identification` picks out."""
    if _few_counts(fit, region) and not isinstance(fit.model, CASUIR):
        return None
    singles, picked = _singles(fit), Counter[str]()
    for single in singles:
        table = identification.of_region(single, region)
        if isinstance(single.model, Curve):
            table = table.drop(["sigma", "offset"], errors="ignore")
        picked.update(name for name in table.index[chosen(table)] if not _NUISANCE.fullmatch(name))
    return ", ".join(name for name, members in picked.items() if members > len(singles) / 2) or None


def _prior_only(fit: "Fit", region: str) -> str | None:
    return _parameters(fit, region, lambda table: table["verdict"] == identification.PRIOR_ONLY)


def _combined(fit: "Fit", region: str) -> str | None:
    if not _is_mechanistic(fit):
        return None
    return _parameters(fit, region, lambda table: table["verdict"] == identification.COMBINED)


def _against_prior(fit: "Fit", region: str) -> str | None:
    if not _is_mechanistic(fit):
        return None
    return _parameters(
        fit, region, lambda table: (table["shift"].abs() > _FAR_OUT) & (table.index != SEED)
    )


def _coarse_steps(fit: "Fit", region: str, solver: str, tolerance: float) -> str | None:
    errors = [
        float(single.convergence["step_error"].sel(region=region))
        for single in _singles(fit)
        if isinstance(single.model, Compartmental) and single.model.solver == solver
    ]
    return f"by up to {max(errors):.1%}" if max(errors, default=0) > tolerance else None


def _each_signal(
    check: Callable[[Observations, Array, bool], str | None], fit: "Fit", region: str
) -> str | None:
    """Run a check of the reports against their replicates, for every signal."""
    projector, found = fit.parts[0].projector, []
    for signal in fit.signals:
        if (seen := projector.observations(region, signal)).days.size:
            replicated = replicate(fit, region, signal, fit.parts, "replicate")
            if detail := check(seen, replicated, projector.observes_totals):
                found.append(f"{signal}: " * (len(fit.signals) > 1) + detail)
    return "; ".join(found) or None


def _recent_misfit(seen: Observations, replicated: Array, totals: bool) -> str | None:
    recent = seen.days > seen.days[-1] - (1 if totals else RECENT_DAYS)
    return recent_surprise(seen.figures[recent].sum(), replicated[recent].sum(axis=0))


def recent_surprise(reported: float, expected: Array) -> str | None:
    """The two in words, if hardly any draw comes as far out as the report."""
    if min(np.mean(expected >= reported), np.mean(expected <= reported)) >= _SURPRISE:
        return None
    return f"{reported:,.0f} reported, about {np.median(expected):,.0f} expected"


def _wrong_shape(seen: Observations, replicated: Array, totals: bool) -> str | None:
    """Reports that stay above the model, or below it, for long runs."""
    if totals or seen.figures.sum() < _FEWEST_COUNTS:
        return None
    roots = np.sqrt(np.maximum(replicated, 0))
    # The spread of a Poisson count's root is the floor, so that days of certain zeros weigh little.
    errors = (np.sqrt(seen.figures) - roots.mean(axis=1)) / np.maximum(roots.std(axis=1), 0.5)
    errors -= errors.mean()
    persistence = errors[1:] @ errors[:-1] / max(errors @ errors, 1e-12)
    runs = persistence > max(_PERSISTENCE, 3 / np.sqrt(errors.size))
    return f"autocorrelation {persistence:.2f}" if runs else None


def _above_population(fit: "Fit", region: str) -> str | None:
    if "population" not in fit.counts.coords or _is_mechanistic(fit):
        return None
    population = float(fit.counts["population"].sel(region=region))
    above = float((fit.posterior["final_size"].sel(region=region) > population).mean())
    return f"{above:.0%} of draws" if above > 0.025 else None


def _stale(fit: "Fit", region: str) -> str | None:
    series = fit.series[region]
    last = series.end[-1]
    return f"last on {series.dates(last):%Y-%m-%d}" if last < series.last_day else None


# By code: what finds a region's detail, the problem, and the advice.
Checks: TypeAlias = dict[str, tuple[Callable[["Fit", str], str | None], str, str]]
CHECKS: Checks = {
    "not-converged": (
        _not_converged,
        "The sampler did not converge, so the intervals may be wrong",
        "Ask for more draws (such as --draws 2000), or try another model or tighter priors.",
    ),
    "few-counts": (
        _few_counts,
        "There are too few counts to show a wave, so the priors alone shape the forecast",
        "Merge such regions with their neighbours, or pool regions that are fitted apart.",
    ),
    "not-peaked": (
        _not_peaked,
        "A higher peak may be still to come, so the final size and dates lean on the priors",
        "Rely on the first days of the forecast only, and refit as counts arrive.",
    ),
    "prior-only": (
        _prior_only,
        "The counts say little about some parameters, which stay close to their priors",
        "Check that those priors suit the disease (--prior sets one), or use a model with fewer "
        "parameters.",
    ),
    "combined": (
        _combined,
        "The counts fix some parameters only in combination, so their values lean on the priors",
        "The forecast may still be sound. Before quoting them, give priors that suit the disease.",
    ),
    "against-prior": (
        _against_prior,
        "Some parameters lie far outside their priors, so the model may fit for the wrong reason",
        "Check the population, the priors, and whether some were immune at the start (--prior). "
        "If control measures turned the wave, let transmission change (--transmission "
        "random-walk).",
    ),
    "coarse-steps": (
        partial(_coarse_steps, solver="rk4", tolerance=STEP_TOLERANCE),
        "The solver's steps are too coarse, and its counts differ from an adaptive solver's",
        "Give more --steps-per-day, or keep the fastest rates down with priors.",
    ),
    "euler-steps": (
        partial(_coarse_steps, solver="euler", tolerance=_EULER_TOLERANCE),
        "Euler steps give other counts than the equations, so the rates hold only for such steps",
        "Give --solver rk4 for the rates of the equations themselves.",
    ),
    "recent-misfit": (
        partial(_each_signal, _recent_misfit),
        "The model misses the latest reports, so its forecast starts from the wrong level",
        "If there has been more than one wave, fit only the latest, by giving a start date.",
    ),
    "wrong-shape": (
        partial(_each_signal, _wrong_shape),
        "The reports stay above or below the model for long runs, so they do not have the shape "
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


def _by_region(fit: "Fit", checks: Checks) -> Iterator[Caution]:
    for code, (check, problem, advice) in checks.items():
        details = {region: check(fit, region) for region in fit.regions}
        found = {region: detail for region, detail in details.items() if detail is not None}
        if code in ("recent-misfit", "wrong-shape") and checks is CHECKS and _is_mechanistic(fit):
            advice = _CHANGING_TRANSMISSION
        yield Caution(code, problem, advice, found)


def cautions(fit: "Fit", checks: Checks = CHECKS) -> list[Caution]:
    """Every caution that some region earns."""
    fitted = set(fit.regions)
    left_out = Caution(
        "left-out",
        f"Regions with fewer than {FEWEST_REPORTS} reports in the days fitted were left out",
        "Give them a longer series.",
        {region: "" for region in fit.series if region not in fitted},
    )
    return [caution for caution in (left_out, *_by_region(fit, checks)) if caution.regions]
