"""The reasons not to trust a fit of the automaton, whose regions share every parameter."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from bayesepi.core.cautions import Caution
from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import ALL_REGIONS
from bayesepi.core.standard_checks import CHECKS, RECENT_DAYS, recent_surprise
from bayesepi.inference.sampling import NUTS
from bayesepi.seeds import stream

_SHARED = ("not-converged", "prior-only", "combined", "against-prior")
# What a trained posterior's 90% intervals must hold, give or take the chance in its test.
_COVERAGE, _BY_CHANCE = (0.85, 0.95), 2
_FEWEST_CASES = 50


def _of_network(fit: Fitted) -> Iterator[Caution]:
    judged = fit.convergence
    slack = _BY_CHANCE * math.sqrt(0.9 * 0.1 / int(judged["held_out_movies"]))
    coverage = judged["held_out_coverage"].to_series()
    off = coverage[~coverage.between(_COVERAGE[0] - slack, _COVERAGE[1] + slack)]
    if off.size:
        yield Caution(
            "poorly-trained",
            "On simulations that it had not seen, the network's 90% intervals did not hold 85 to "
            "95% of the true values",
            "Train it for more epochs, or sample by NUTS.",
            {ALL_REGIONS: ", ".join(f"{name} {share:.0%}" for name, share in off.items())},
        )
    if outside := str(judged["outside_training"].item()):
        yield Caution(
            "outside-training",
            "The maps are unlike those that trained the network, so its posterior may be wrong",
            "Sample by NUTS.",
            {ALL_REGIONS: outside},
        )


def _of_reports(fit: Fitted) -> Iterator[Caution]:
    """The last week's reports against their means given the earlier ones."""
    predictor, found = fit.predictor, {}
    reported, expected, every = 0.0, np.zeros(1), 0.0
    # Among hundreds of regions some are rare by chance, so the bar rises with their number.
    furthest = stats.norm.isf(0.002 / len(fit.regions))
    for region in fit.regions:
        seen = predictor.observations(region, fit.signal)
        every += seen.figures.sum()
        if not (recent := seen.days > fit.series[region].last_day - RECENT_DAYS).any():
            continue
        mean, periods = predictor.expected_reports(region, fit.signal)[recent], seen.periods[recent]
        rng = stream(fit.seed, "recent", region)
        noise = {name: rows[recent] for name, rows in predictor.noise(region, fit.signal).items()}
        # Far outside its training set a network gives draws that blow up. They expect nothing.
        drawn = predictor.noise_model.draw(rng, np.nan_to_num(mean), periods[:, None], noise).sum(
            axis=0
        )
        own = seen.figures[recent].sum()
        reported, expected = reported + own, expected + drawn
        if abs(np.sqrt(own) - np.sqrt(drawn).mean()) > furthest * max(np.sqrt(drawn).std(), 0.5):
            found[region] = f"{own:,.0f} reported, about {np.median(drawn):,.0f} expected"
    if surprise := recent_surprise(reported, expected):
        advice = (
            "If the last days are still incomplete, leave them out with --until. Otherwise fit "
            "fewer --days."
        )
        yield Caution(
            "recent-misfit", CHECKS["recent-misfit"].problem, advice, {ALL_REGIONS: surprise}
        )
    yield Caution(
        "local-misfit",
        "In some regions the last week's reports are far from what the automaton expected",
        "Look there for a cluster or a fault in reporting, and do not rely on their forecasts.",
        found,
    )
    if every < _FEWEST_CASES:
        problem = "There are so few cases that the priors shape the forecast"
        yield Caution(
            "few-counts", problem, "Fit more --days.", {ALL_REGIONS: f"{every:.0f} in all"}
        )


def cautions(fit: Fitted) -> list[Caution]:
    """Every caution that the whole map or some region earns."""
    sampled = fit.model.engine_name == NUTS
    found = [] if sampled else list(_of_network(fit))
    for code in _SHARED[not sampled :]:
        check, problem, advice, _ = CHECKS[code]
        if detail := check(fit, fit.regions[0]):
            advice = "Check the priors and the map." if code == "against-prior" else advice
            found.append(Caution(code, problem, advice, {ALL_REGIONS: detail}))
    check, problem, advice, _ = CHECKS["stale"]
    stale = {region: detail for region in fit.regions if (detail := check(fit, region))}
    found += [*_of_reports(fit), Caution("stale", problem, advice, stale)]
    return [caution for caution in found if caution.regions]
