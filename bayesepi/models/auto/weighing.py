"""An ensemble's weights and spread, from how its members would have forecast the latest weeks."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import HUB_QUANTILES, mean_quantile_score
from bayesepi.errors import counted
from bayesepi.models.auto.trials import Trial
from bayesepi.models.ensemble.blending import averaged

_SHARE_GRID = np.linspace(0, 1, 11)
_SPREAD_GRID = np.geomspace(0.5, 2, 13)
# The last weeks mislead at each turning point, so their best values are followed only this far.
_MAX_TRUST = 0.25
_FORECASTS_FOR_HALF_TRUST = 8


class Weighing(NamedTuple):
    """Two members' `weights`, and the factor `spread` on the width of their combined forecast.

    `scores` are each member's mean weighted interval score on fourth roots, over `cutoffs` dates.
    """

    weights: list[float]
    spread: float
    scores: list[float]
    cutoffs: int


def _quantiles(draws: Array) -> Array:
    """Return the hubs' quantiles over (outcome, quantile), from draws over (outcome, draw)."""
    return np.asarray(np.quantile(draws, HUB_QUANTILES, axis=-1).T)


def weigh(past: Trial, expected: float) -> Weighing:
    """Weigh two members by their backtest, shrinking towards the first's `expected` share.

        share = expected + trust × (best share − expected),    spread = (best spread)^trust

    The best values minimise the quantile score on a grid. The trust grows with the number of
    forecasts, as 0.25 n / (n + 8).
    """
    if not past.cutoffs:
        return Weighing(_two_weights(expected), 1.0, [], 0)
    quantiles = [_quantiles(draws) for draws in past.draws]

    def score(share: float, spread: float = 1.0) -> float:
        blend = averaged(quantiles, [share, 1 - share], spread)
        return float(mean_quantile_score(past.outcomes, blend, HUB_QUANTILES).mean())

    trust = _MAX_TRUST * past.forecasts / (past.forecasts + _FORECASTS_FOR_HALF_TRUST)
    share = expected + trust * (min(_SHARE_GRID, key=score) - expected)
    spread = min(_SPREAD_GRID, key=lambda spread: score(share, spread)) ** trust
    return Weighing(
        _two_weights(share), round(float(spread), 2), [score(1), score(0)], past.cutoffs
    )


def _two_weights(share: float) -> list[float]:
    """Return [share, 1 − share], kept from 5% to 95% and rounded to whole percents."""
    first = round(float(np.clip(share, 0.05, 0.95)), 2)
    return [first, round(1 - first, 2)]


def in_words(weighed: Weighing) -> str:
    """Describe the backtest's result, and the weights and spread that follow from it."""
    if not weighed.cutoffs:
        return "The series is too short to test them on."
    ratio = weighed.scores[0] / max(weighed.scores[1], 1e-12)
    return (
        f"Refitted on {counted(weighed.cutoffs, 'earlier date')}, the first scored "
        f"{abs(1 - ratio):.0%} {'better' if ratio < 1 else 'worse'} than the second. Those trials "
        f"and the series' length set their shares, {weighed.weights[0]:.0%} and "
        f"{weighed.weights[1]:.0%}. The forecast's spread was multiplied by {weighed.spread:.2f}."
    )
