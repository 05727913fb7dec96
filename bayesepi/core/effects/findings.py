"""A fit's estimated effects: their factors, and which measures cannot be told apart."""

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
# Two measures are too close if, in the median region, they differ on fewer days than this.
_FEWEST_DAYS_APART = 7
# They are also too close if the posterior correlation of their log factors is below this.
_CONFOUNDED_CORRELATION = -0.8


def effect_sum(fit: Fitted) -> EffectSum:
    """Return the `EffectSum` that a fit's predictor holds."""
    return cast(EffectSum, cast(Any, fit.predictor).effects)


def _draws(fit: Fitted) -> dict[str, Array]:
    """Return the posterior draws of the effects' parameters, each (draw, region or 1, entry)."""
    summed = effect_sum(fit)
    values = cast(Any, fit.predictor).values
    by_region = any("region" in deviations.dims for deviations in summed.deviations.values())
    regions = summed.frame.regions if by_region else summed.frame.regions[:1]
    return summed.stacked_draws([values(region) for region in regions])


def _single_factors(fit: Fitted, effects: Sequence[Effect]) -> list[Factor]:
    """Return the factors that the effects report themselves, without any joint ones."""
    p = _draws(fit)
    frame = effect_sum(fit).frame
    return [factor for effect in effects for factor in effect.factors(p, frame)]


def exposures(fit: Fitted, effects: Sequence[Effect]) -> dict[str, Array]:
    """Return whether each measure or change of known date is in force: (region, fitted day)."""
    frame = effect_sum(fit).frame
    by_name = {}
    for effect in (one for one in effects if isinstance(one, DatedEffect)):
        for name in effect.first_dates:
            if (active := effect.in_force(name, frame)) is not None:
                everywhere = np.broadcast_to(active, (len(frame.regions), frame.days))
                by_name[name] = everywhere[:, -frame.walk.moving :]
    return by_name


def _days_apart(first: Array, second: Array) -> float:
    """Count the days on which just one of two measures is in force, in the median region.

    Both have shape (region, day). Regions that have neither are left out.
    """
    days = (first != second).sum(axis=1)[(first | second).any(axis=1)]
    return float(np.median(days))


def close_groups(fit: Fitted, effects: Sequence[Effect]) -> list[list[str]]:
    """Return the groups of measures and changes that the counts can hardly tell apart.

    Two are too close if they differ on under 7 fitted days in the median region, or if their log
    factors have a posterior correlation below −0.8. The groups are the connected components of the
    graph that links such pairs. Changes whose date is estimated are left out.
    """
    active = {name: days for name, days in exposures(fit, effects).items() if days.any()}
    if len(active) < 2:
        return []
    log_factors = {
        row.name: row.log_draws for row in _single_factors(fit, effects) if row.region is None
    }
    # A factor that the user has fixed is known, however close it is to another.
    names = [name for name in active if np.ptp(log_factors[name])]
    linked = np.zeros((len(names), len(names)), dtype=bool)
    for (i, first), (j, second) in combinations(enumerate(names), 2):
        is_close = _days_apart(active[first], active[second]) < _FEWEST_DAYS_APART
        linked[i, j] = (
            is_close
            or np.corrcoef(log_factors[first], log_factors[second])[0, 1] < _CONFOUNDED_CORRELATION
        )
    count, labels = connected_components(linked, directed=False)
    groups = [[names[index] for index in np.flatnonzero(labels == label)] for label in range(count)]
    return [group for group in groups if len(group) > 1]


def joint_name(fit: Fitted, group: Sequence[str], effects: Sequence[Effect]) -> str:
    """Return the name of a group's joint factor: "all measures", or "A + B"."""
    return ALL_MEASURES if sorted(group) == sorted(_measures(fit, effects)) else " + ".join(group)


def _measures(fit: Fitted, effects: Sequence[Effect]) -> list[str]:
    """Return the names of the measures that are in force on some fitted day."""
    measures = [effect for effect in effects if isinstance(effect, Measures)]
    return [name for name, active in exposures(fit, measures).items() if active.any()]


def factors(fit: Fitted, effects: Sequence[Effect]) -> list[Factor]:
    """Return the rows of `effects.csv`.

    Each effect's factors come first. The product for each group of close measures follows, and then
    the product for all measures.
    """
    if not effects:
        return []
    unseen = [name for name, active in exposures(fit, effects).items() if not active.any()]
    rows = [row._replace(unseen=row.name in unseen) for row in _single_factors(fit, effects)]
    shared = {row.name: row.log_draws for row in rows if row.region is None}
    groups = [
        group for group in (*close_groups(fit, effects), _measures(fit, effects)) if len(group) > 1
    ]
    for name, group in {joint_name(fit, group, effects): group for group in groups}.items():
        rows.append(Factor(name, np.sum([shared[member] for member in group], axis=0)))
    return rows


def remarks(fit: Fitted, effects: Sequence[Effect]) -> list[str]:
    """Return the effects' sentences for the headline, such as on an estimated lag."""
    if not effects:
        return []
    p = _draws(fit)
    frame = effect_sum(fit).frame
    return [text for effect in effects for text in effect.remarks(p, frame)]
