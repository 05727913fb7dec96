"""What the next change in a region's level depends on, its noise, and the resulting walk.

A level is the fourth root of a count over its region's mean. Arrays end in (region, step).
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.quantities import Draws
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Values

POWER, MEMORY, TAILS = 0.25, 8, 4
# Below so many regions, their median says nothing that their own changes do not.
FEWEST_POOLED = 3
# Prior standard deviations. Those of levels are tight because years hold only a few waves, so
# thousands of rows say much less of them than they seem to.
_CHANGE, _LEVEL, _SEASON, _DRIFT = 0.3, 0.02, 0.05, 0.1
# How the names of the terms begin whose effect builds up with time.
SLOW = ("level", "common level", "sine", "cosine", "drift")
# At this count, Poisson noise is as large as a typical week's true change of 15%.
_NOISY_COUNT = 1 / 0.15**2
_LARGEST_GAP = 1.5
# No draw passes so many times the higher of its region's mean and latest levels: 10,000 in counts.
_HIGHEST = 10.0


class Scale(NamedTuple):
    """Each region's mean count, plus 1, and its mean level."""

    mean: Array
    level: Array


def to_level(counts: Array, scale: Array) -> Array:
    """Levels, from counts."""
    return np.asarray(((counts + 0.5) / scale[:, None]) ** POWER)


def to_count(levels: Tensor, scale: Array, xp: Algebra = NUMPY) -> Tensor:
    """Counts, not yet rounded, from levels."""
    return xp.maximum(scale[:, None] * xp.maximum(levels, 0) ** (1 / POWER) - 0.5, 0)


def counting_variance(level: Array, scale: Array) -> Array:
    """The variance that Poisson noise gives a level, by the delta method."""
    return np.asarray(POWER**2 * level ** (2 - 1 / POWER) / scale)


def counting_share(level: Array, scale: Array) -> Array:
    """The share of a typical change's variance that is Poisson noise, at a level."""
    return np.asarray(1 / (1 + scale * level ** (1 / POWER) / _NOISY_COUNT))


def _of_all(values: Array) -> Array:
    """The median over regions. For so few, sorting is several times quicker than `np.median`."""
    ordered, half = np.sort(values), values.shape[-1] // 2
    return np.asarray((ordered[..., [half]] + ordered[..., [~half]]) / 2)


def terms(
    levels: Array, scale: Scale, season: Array | None, leading: Mapping[str, Array]
) -> Iterator[tuple[str, float, Array]]:
    """Each term's name, prior spread and value, from the last `MEMORY` levels.

    `season` is the next step's angle in the year. `leading` holds other signals' levels.
    """
    now, pooled = levels[..., -1], levels.shape[-2] >= FEWEST_POOLED
    recent = levels[..., -5 if leading else -3 :]
    change, growth = np.diff(levels[..., -4:])[..., ::-1], np.diff(np.log(recent))[..., ::-1]
    noisy = counting_share(now, scale.mean)

    def twice(name: str, value: Array) -> Iterator[tuple[str, float, Array]]:
        # A small count's own past is mostly noise, so it gets coefficients of its own.
        yield name, _CHANGE, value
        yield f"{name}, small counts", _CHANGE, value * noisy

    for lag in range(3):
        yield from twice(f"change {lag + 1}", change[..., lag])
    yield "level", _LEVEL, now - scale.level
    if pooled:
        for lag in range(2):
            yield from twice(f"common growth {lag + 1}", _of_all(growth[..., lag]) * now)
        yield "common level", _LEVEL, _of_all(now - scale.level)
    if season is not None:
        for harmonic in (1, 2):
            yield f"sine {harmonic}", _SEASON, np.sin(harmonic * season)
            yield f"cosine {harmonic}", _SEASON, np.cos(harmonic * season)
    if leading:
        yield "drift", _LEVEL, now
    for name, other in leading.items():
        theirs = np.diff(np.log(other))[..., ::-1]
        total = (levels[..., -4:] ** (1 / POWER)).sum(-1)
        for lag in range(4):
            yield f"{name} growth {lag + 1}", _CHANGE, theirs[..., lag] * now
        for lag in (1, 2, 3):
            # The next level, were its ratio to the other signal of `lag` steps before unchanged.
            ratio = total / (other[..., -4 - lag : -lag] ** (1 / POWER)).sum(axis=-1)
            implied = (ratio**POWER * other[..., -lag]).clip(now / _LARGEST_GAP, now * _LARGEST_GAP)
            yield from twice(f"{name} gap {lag}", implied - now)
        if pooled:
            outgrown = growth[..., :4].sum(axis=-1) - theirs[..., 2:6].sum(axis=-1)
            yield f"common drift from {name}", _DRIFT, _of_all(outgrown) * now


def variances(now: Array, scale: Array, p: Values) -> list[Tensor]:
    """The three components of a change's squared scale: constant, proportional, and of counting."""
    return [
        (p["region_scale"] * p["constant_noise"]) ** 2 * np.ones(now.shape),
        (p["region_scale"] * p["relative_noise"] * now) ** 2,
        p["counting_noise"] ** 2 * counting_variance(now, scale),
    ]


def expected_change(coefficients: Tensor, values: Iterable[Tensor]) -> Tensor:
    """The terms' values, each times its coefficient. The terms are the coefficients' last axis."""
    return sum(coefficients[..., at, None] * value for at, value in enumerate(values))


class Walker(NamedTuple):
    """A signal's latest `levels` over (draw, region, step), and its parameters by draw."""

    name: str
    levels: Array
    scale: Scale
    p: Draws


def prefix(index: int) -> str:
    """What the names of a signal's parameters start with. The main signal's come first."""
    return f"indicator{index}_" if index else ""


def noise(now: Array, scale: Array, p: Draws, rng: np.random.Generator) -> Array:
    """Each region's own heavy-tailed change, and a shock that they share, over (draw, region)."""
    shaped = {name: draws[:, None] if draws.ndim == 1 else draws for name, draws in p.items()}
    spread = np.sqrt(sum(variances(now, scale, shaped)))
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
    walkers, path = list(walkers), []
    highest = [_HIGHEST * np.maximum(walker.levels.max(axis=-1), 1) for walker in walkers]
    for step, season in enumerate(seasons):
        leading = {walker.name: walker.levels for walker in walkers[1:]}
        for index, walker in enumerate(walkers):
            now, recent = walker.levels[..., -1], walker.levels[..., -MEMORY:]
            design = terms(recent, walker.scale, season, {} if index else leading)
            level = now + expected_change(walker.p["coefficient"], (x for *_, x in design))
            if rng is not None:
                level = level + noise(now, walker.scale.mean, walker.p, rng)
            level = np.clip(level, to_level(np.zeros(1), walker.scale.mean).T, highest[index])
            level = np.where(np.isnan(given := known(index, step)), level, given)
            levels = np.concatenate([walker.levels[..., 1:], level[..., None]], axis=-1)
            walkers[index] = walker._replace(levels=levels)
        path.append(walkers[0].levels[..., -1])
    return np.stack(path, axis=-1)
