"""What a fit has found of its effects: their factors, and which measures cannot be told apart."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesepi.arrays import Array
from bayesepi.core.effects.effect import DatedEffect, Effect, Factor
from bayesepi.core.effects.measures import Measures
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.fitted import Fitted

ALL_MEASURES = "all measures"
# Two measures are too close if, in the median region, only one is in force for fewer days; or if
# their log factors are correlated below this.
_FEWEST_DAYS_APART = 7
_ENTANGLED = -0.8


def effect_sum(fit: Fitted) -> EffectSum:
    """The sum of a fit's effects."""
    return cast(EffectSum, cast(Any, fit.predictor).effects)


def _draws(fit: Fitted) -> dict[str, Array]:
    """The effects' parameters, each over (draw, region or 1, entry)."""
    summed, values = effect_sum(fit), cast(Any, fit.predictor).values
    by_region = any("region" in own.dims for own in summed.deviations.values())
    return summed.of_draws(
        [values(one) for one in summed.frame.regions[: None if by_region else 1]]
    )


def _own_factors(fit: Fitted, effects: Sequence[Effect]) -> list[Factor]:
    p, frame = _draws(fit), effect_sum(fit).frame
    return [factor for effect in effects for factor in effect.factors(p, frame)]


def exposures(fit: Fitted, effects: Sequence[Effect]) -> dict[str, Array]:
    """By measure or change of known date: whether it is in force, over (region, day fitted)."""
    frame, found = effect_sum(fit).frame, {}
    for effect in (one for one in effects if isinstance(one, DatedEffect)):
        for name in effect.first_dates:
            if (holds := effect.in_force(name, frame)) is not None:
                everywhere = np.broadcast_to(holds, (len(frame.regions), frame.days))
                found[name] = everywhere[:, -frame.walk.moving :]
    return found


def _days_apart(first: Array, second: Array) -> float:
    """The days on which just one is in force, in the median region that has either."""
    days = (first != second).sum(axis=1)[(first | second).any(axis=1)]
    return float(np.median(days))


def close_groups(fit: Fitted, effects: Sequence[Effect]) -> list[list[str]]:
    """The groups of measures and changes that the counts can hardly tell apart."""
    holds = {name: days for name, days in exposures(fit, effects).items() if days.any()}
    if len(holds) < 2:
        return []
    logs = {row.name: row.log_draws for row in _own_factors(fit, effects) if row.region is None}
    # A factor that the user has fixed is known, however close it is to another.
    names = [name for name in holds if np.ptp(logs[name])]
    linked = np.zeros((len(names), len(names)), dtype=bool)
    for (i, first), (j, second) in combinations(enumerate(names), 2):
        is_close = _days_apart(holds[first], holds[second]) < _FEWEST_DAYS_APART
        linked[i, j] = is_close or np.corrcoef(logs[first], logs[second])[0, 1] < _ENTANGLED
    count, labels = connected_components(linked, directed=False)
    groups = [[names[at] for at in np.flatnonzero(labels == label)] for label in range(count)]
    return [group for group in groups if len(group) > 1]


def joint_name(fit: Fitted, group: Sequence[str], effects: Sequence[Effect]) -> str:
    """What the product of some factors is called."""
    return ALL_MEASURES if sorted(group) == sorted(_measures(fit, effects)) else " + ".join(group)


def _measures(fit: Fitted, effects: Sequence[Effect]) -> list[str]:
    """The measures that are in force on some day that is fitted."""
    measures = [effect for effect in effects if isinstance(effect, Measures)]
    return [name for name, holds in exposures(fit, measures).items() if holds.any()]


def factors(fit: Fitted, effects: Sequence[Effect]) -> list[Factor]:
    """Each effect's; then the joint factor of each group of close measures, and of all measures."""
    if not effects:
        return []
    unseen = [name for name, holds in exposures(fit, effects).items() if not holds.any()]
    rows = [row._replace(unseen=row.name in unseen) for row in _own_factors(fit, effects)]
    shared = {row.name: row.log_draws for row in rows if row.region is None}
    groups = [
        group for group in (*close_groups(fit, effects), _measures(fit, effects)) if len(group) > 1
    ]
    for name, group in {joint_name(fit, group, effects): group for group in groups}.items():
        rows.append(Factor(name, np.sum([shared[member] for member in group], axis=0)))
    return rows


def remarks(fit: Fitted, effects: Sequence[Effect]) -> list[str]:
    """What the effects say of themselves, such as a lag."""
    if not effects:
        return []
    p, frame = _draws(fit), effect_sum(fit).frame
    return [text for effect in effects for text in effect.remarks(p, frame)]
