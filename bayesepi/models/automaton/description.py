"""The text about the automaton in results: meanings, the method, and warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import stats

from bayesepi.core import phrases, statements
from bayesepi.core.cautions import Caution
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import ALL_REGIONS
from bayesepi.core.sections import Passage
from bayesepi.core.standard_checks import CHECKS, RECENT_DAYS, recent_surprise
from bayesepi.core.streams import description as of_streams
from bayesepi.core.streams import specification as streams_specification
from bayesepi.errors import counted
from bayesepi.inference.sampling import NEURAL
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

DERIVED = ("growth_rate", "latest_growth_rate", "first_cases")
MEANINGS = {
    "infection": "λ′: net infections a day by one undiagnosed person, at the start",
    "diagnosis": "σ: share of the undiagnosed who are diagnosed each day",
    "undiagnosed": "U0: undiagnosed people at the start, in all regions",
    "transfer": "ε: share of people who move to a neighbouring cell each day",
    "clearance": "σ′/d: rate at which the undiagnosed become susceptible again",
    "removal": "γ: rate at which the diagnosed recover or die",
    "growth_rate": "infection × S/N − diagnosis: growth a day at the start",
    "latest_growth_rate": "growth a day in the last week fitted",
    "first_cases": "diagnosis × undiagnosed: cases a day at the start, in all regions",
    "exponent": "c of the curve a + b·exp(ct) through the cumulative cases",
    "growth_sd": "the typical change of the growth rate from one week to the next",
    "local_memory": "days over which a region's own reports correct its expected cases",
    "local_weight": "cases at which a region's own reports count as much as the automaton",
}
# The standard checks that look at the parameters, which all regions share.
_PARAMETER_CHECKS = ("prior-only", "combined", "against-prior")
# The coverage that a trained posterior's 90% intervals must have on held-out simulations,
_COVERAGE = (0.85, 0.95)
# give or take this many binomial standard errors.
_STANDARD_ERRORS = 2
# The probability that chance alone puts some region beyond the bar of misfit, on one side.
_FALSE_ALARM_RATE = 0.002
_FEWEST_CASES = 50


def growth(fit: Fitted) -> list[str]:
    """State the latest growth rate in a sentence, unless it is fixed."""
    if "latest_growth_rate" not in fit.posterior:
        return []
    draws = fit.posterior["latest_growth_rate"]
    rate = phrases.figure(draws, lambda value: f"{value:+.1%}".replace("-", "−"))
    signal = fit.signal.replace("_", " ")
    return [f"New {signal} are changing by about {rate.median} a day ({rate.interval})."]


def _dynamics(model: CASUIR, maps: MapCounts) -> list[str]:
    """Describe the cells, the days fitted, the random walk and the local correction."""
    cells = maps.cells.people.size
    where = (
        f"The regions are laid on {cells} squares of a lattice, and each square's cases are shared "
        "among its regions by their people."
        if model.map.on_lattice
        else "Each region is a cell."
    )
    return [
        f"{where} Each day, in every cell, the undiagnosed infect others or are diagnosed; then a "
        "share of the susceptible and undiagnosed moves to the neighbouring cells.",
        maps.description,
        "The infection rate takes a random step each week, and goes on doing so in the forecast."
        if model.transmission == WALK
        else "The rates take no walk, so the intervals leave out any unforeseen change in growth.",
        "Each region's expected cases are corrected by how its recent reports compared with them."
        if model.local
        else "Regions are taken to follow the automaton but for daily noise, which makes their "
        "intervals too narrow if they do not.",
    ]


def specification(model: CASUIR, counts: xr.Dataset) -> list[str]:
    """Describe the model with every setting, for a paper's methods."""
    maps, solver = MapCounts(model, counts), "Euler" if model.solver == "euler" else "Runge–Kutta"
    people = dict(zip(maps.regions, maps.cells.populations, strict=True))
    depletion = "uses up the susceptible" if model.depletion else "leaves S/N at 1"
    network = "; ".join(f"{name} {value}" for name, value in vars(model.network).items())
    return [
        *_dynamics(model, maps),
        f"The map has {counted(maps.cells.people.size, 'cell')} "
        f"({statements.checksum(maps.cells.map)}), and the population is "
        f"{statements.by_region(people)}.",
        f"A day is {counted(model.steps_per_day, f'{solver} step')}, and infection {depletion}.",
        *model.effect_specification(counts),
        *model.reporting_specification(),
        *streams_specification.of_streams(model)[1:],
        *([f"The network's settings are: {network}."] if model.engine == NEURAL else []),
    ]


def method(fit: Fitted, model: CASUIR) -> list[Passage]:
    """Describe the model in paragraphs, for a report."""
    sentences = [
        *_dynamics(model, MapCounts(model, fit.counts)),
        *model.effect_assumptions(fit.counts),
        model.noise_text,
        *of_streams.sentences(model, noise=True)[2:],
    ]
    if model.engine == NEURAL:
        movies = int(fit.convergence["held_out_movies"])
        coverage = fit.convergence["held_out_coverage"]
        sentences.append(
            f"The posterior comes from a neural network. In {movies:,} "
            f"simulations that it had not seen, its 90% intervals held {float(coverage.min()):.0%} "
            f"to {float(coverage.max()):.0%} of the true values, by parameter."
        )
    return [
        f"The forecast comes from the {model.title} of Wang, Xu, Stoecker, Stoecker, Jiang and "
        "Zhou. It carries recent growth forward, and cannot foresee new measures, a new variant or "
        "a change in testing. It forecasts what will be reported, not all infections.",
        " ".join(sentences),
    ]


def _network_cautions(fit: Fitted) -> Iterator[Caution]:
    """Warn if the neural posterior is miscalibrated, or the maps are unlike its training set."""
    convergence = fit.convergence
    slack = _STANDARD_ERRORS * math.sqrt(0.9 * 0.1 / int(convergence["held_out_movies"]))
    coverage = convergence["held_out_coverage"].to_series()
    off = coverage[~coverage.between(_COVERAGE[0] - slack, _COVERAGE[1] + slack)]
    if off.size:
        yield Caution(
            "poorly-trained",
            "On simulations that it had not seen, the network's 90% intervals did not hold 85 to "
            "95% of the true values",
            "Train it for more epochs, or sample by NUTS.",
            {ALL_REGIONS: ", ".join(f"{name} {share:.0%}" for name, share in off.items())},
        )
    if outside := str(convergence["outside_training"].item()):
        yield Caution(
            "outside-training",
            "The maps are unlike those that trained the network, so its posterior may be wrong",
            "Sample by NUTS.",
            {ALL_REGIONS: outside},
        )


def _misfit_cautions(fit: Fitted) -> Iterator[Caution]:
    """Warn of few cases, or of a last week far from its predictive distribution.

    The week is checked for all regions together and for each alone. Each report's mean is
    conditional on the earlier reports.
    """
    predictor = fit.predictor
    misfits = {}
    # Both are sums over the last week of all regions.
    reported, expected = 0.0, np.zeros(1)
    total = 0.0
    # Among hundreds of regions some are rare by chance, so the bar rises with their number.
    largest_z = stats.norm.isf(_FALSE_ALARM_RATE / len(fit.regions))
    for region in fit.regions:
        observed = predictor.observations(region, fit.signal)
        total += observed.observed.sum()
        if not (recent := observed.days > fit.series[region].last_day - RECENT_DAYS).any():
            continue
        mean, periods = (
            predictor.expected_reports(region, fit.signal)[recent],
            observed.periods[recent],
        )
        rng = stream(fit.seed, "recent", region)
        noise = {name: rows[recent] for name, rows in predictor.noise(region, fit.signal).items()}
        # Far outside its training set a network gives draws that blow up. They expect nothing.
        drawn = predictor.noise_model.draw(rng, np.nan_to_num(mean), periods[:, None], noise)
        drawn = drawn.sum(axis=0)
        cases = observed.observed[recent].sum()
        reported, expected = reported + cases, expected + drawn
        # The square root steadies the variance of counts. A Poisson count's then has an sd of 0.5.
        if abs(np.sqrt(cases) - np.sqrt(drawn).mean()) > largest_z * max(np.sqrt(drawn).std(), 0.5):
            misfits[region] = f"{cases:,.0f} reported, about {np.median(drawn):,.0f} expected"
    if surprise := recent_surprise(reported, expected):
        advice = (
            "If the last days are still incomplete, leave them out with --until. Otherwise fit "
            "fewer --days."
        )
        problem = CHECKS["recent-misfit"].problem
        yield Caution("recent-misfit", problem, advice, {ALL_REGIONS: surprise})
    yield Caution(
        "local-misfit",
        "In some regions the last week's reports are far from what the automaton expected",
        "Look there for a cluster or a fault in reporting, and do not rely on their forecasts.",
        misfits,
    )
    if total < _FEWEST_CASES:
        problem = "There are so few cases that the priors shape the forecast"
        detail = f"{total:.0f} in all"
        yield Caution("few-counts", problem, "Fit more --days.", {ALL_REGIONS: detail})


def cautions(fit: Fitted) -> list[Caution]:
    """Return the fit's warnings: of the whole map, which shares the parameters, and of regions."""
    sampled = fit.model.engine_name != NEURAL
    earned = [] if sampled else list(_network_cautions(fit))
    codes = ("not-converged", *_PARAMETER_CHECKS) if sampled else _PARAMETER_CHECKS
    for code in codes:
        check, problem, advice, _ = CHECKS[code]
        if detail := check(fit, fit.regions[0]):
            advice = "Check the priors and the map." if code == "against-prior" else advice
            earned.append(Caution(code, problem, advice, {ALL_REGIONS: detail}))
    check, problem, advice, _ = CHECKS["stale"]
    stale = {region: detail for region in fit.regions if (detail := check(fit, region))}
    earned += [*_misfit_cautions(fit), Caution("stale", problem, advice, stale)]
    return [caution for caution in earned if caution.regions]
