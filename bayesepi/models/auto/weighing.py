"""An ensemble's weights and spread, from how its members would have forecast the latest weeks."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import HUB_QUANTILES, mean_quantile_score
from bayesepi.errors import counted
from bayesepi.models.auto.trials import Trial
from bayesepi.models.ensemble.blending import averaged

_SHARES = np.linspace(0, 1, 11)
_SPREADS = np.geomspace(0.5, 2, 13)
# The last weeks mislead at each turning point, so their best values are followed only this far.
_TRUST = 0.25
_FEW_FORECASTS = 8


class Weighing(NamedTuple):
    """`scores` are the members' own mean weighted interval scores, on fourth roots."""

    weights: list[float]
    spread: float
    scores: list[float]
    cutoffs: int


def _quantiles(draws: Array) -> Array:
    return np.asarray(np.quantile(draws, HUB_QUANTILES, axis=-1).T)


def weigh(past: Trial, expected: float) -> Weighing:
    """The weights of two members, from the first's `expected` one, and then their spread."""
    if not past.cutoffs:
        return Weighing(_pair(expected), 1.0, [], 0)
    quantiles = [_quantiles(draws) for draws in past.draws]

    def score(share: float, spread: float = 1.0) -> float:
        blend = averaged(quantiles, [share, 1 - share], spread)
        return float(mean_quantile_score(past.outcomes, blend, HUB_QUANTILES).mean())

    trust = _TRUST * past.forecasts / (past.forecasts + _FEW_FORECASTS)
    share = expected + trust * (min(_SHARES, key=score) - expected)
    spread = min(_SPREADS, key=lambda spread: score(share, spread)) ** trust
    return Weighing(_pair(share), round(float(spread), 2), [score(1), score(0)], past.cutoffs)


def _pair(share: float) -> list[float]:
    first = round(float(np.clip(share, 0.05, 0.95)), 2)
    return [first, round(1 - first, 2)]


def in_words(weighed: Weighing) -> str:
    """What the trials showed."""
    if not weighed.cutoffs:
        return "The series is too short to test them on."
    ratio = weighed.scores[0] / max(weighed.scores[1], 1e-12)
    return (
        f"Refitted on {counted(weighed.cutoffs, 'earlier date')}, the first scored "
        f"{abs(1 - ratio):.0%} {'better' if ratio < 1 else 'worse'} than the second. Those trials "
        f"and the series' length set their shares, {weighed.weights[0]:.0%} and "
        f"{weighed.weights[1]:.0%}. The forecast's spread was multiplied by {weighed.spread:.2f}."
    )
