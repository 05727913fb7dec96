"""The autoregression run forward, for all regions and signals together."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.quantities import Draws
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.terms import MEMORY, TAILS, Scale

# No draw passes so many times the higher of its region's mean and latest levels: 10,000 in counts.
_HIGHEST = 10.0


class Walker(NamedTuple):
    """A signal's latest `levels` over (draw, region, step), and its parameters by draw."""

    name: str
    levels: Array
    scale: Scale
    p: Draws


def prefix(index: int) -> str:
    """What the names of a signal's parameters start with. The main signal's come first."""
    return f"indicator{index}_" * bool(index)


def drift(walker: Walker, season: Array | None, leading: Mapping[str, Array]) -> Array:
    """The next change that each draw expects."""
    each = terms.terms(walker.levels[..., -MEMORY:], walker.scale, season, leading)
    return np.asarray(terms.expected_change(walker.p["coefficient"], (value for *_, value in each)))


def noise(now: Array, scale: Array, p: Draws, rng: np.random.Generator) -> Array:
    """Each region's own heavy-tailed change, and a shock that they share, over (draw, region)."""
    shaped = {name: own[:, None] if own.ndim == 1 else own for name, own in p.items()}
    spread = np.sqrt(sum(terms.variances(now, scale, shaped)))
    shock = shaped.get("shock_sd", 0.0) * rng.standard_normal((len(spread), 1))
    return np.asarray(shock * now + spread * rng.standard_t(TAILS, spread.shape))


def walk(
    walkers: Sequence[Walker],
    seasons: Sequence[Array | None],
    rng: np.random.Generator | None,
    known: Callable[[int, int], Array | float] = lambda *_: np.nan,
) -> Array:
    """The first signal's levels over (draw, region, step), a step for each season.

    `known` gives, for a signal and step, the levels that are not to be drawn. With no `rng`,
    there is no noise.
    """
    walkers, found = list(walkers), []
    highest = [_HIGHEST * np.maximum(own.levels.max(axis=-1), 1) for own in walkers]
    for step, season in enumerate(seasons):
        leading = {own.name: own.levels for own in walkers[1:]}
        for index, own in enumerate(walkers):
            now = own.levels[..., -1]
            level = now + drift(own, season, {} if index else leading)
            if rng is not None:
                level = level + noise(now, own.scale.mean, own.p, rng)
            level = np.clip(level, terms.to_level(np.zeros(1), own.scale.mean).T, highest[index])
            level = np.where(np.isnan(given := known(index, step)), level, given)
            levels = np.concatenate([own.levels[..., 1:], level[..., None]], axis=-1)
            walkers[index] = own._replace(levels=levels)
        found.append(walkers[0].levels[..., -1])
    return np.stack(found, axis=-1)
