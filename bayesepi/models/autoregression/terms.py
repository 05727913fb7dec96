"""The regression: what the next change in a region's level depends on, and how noisy it is.

A level is the fourth root of a count over its region's mean. Arrays end in (region, step).
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.parameters import Values

POWER, MEMORY, TAILS = 0.25, 8, 4
# Below so many regions, their median says nothing that their own changes do not.
FEWEST_POOLED = 3
# Prior standard deviations. Those of levels are tight because years hold only a few waves, so
# thousands of rows say much less of them than they seem to.
_CHANGE, _LEVEL, _SEASON, _DRIFT = 0.3, 0.02, 0.05, 0.1
# At this count, Poisson noise is as large as a typical week's true change of 15%.
_NOISY_COUNT = 1 / 0.15**2
_LARGEST_GAP = 1.5


class Scale(NamedTuple):
    """Each region's mean count, plus 1, and its mean level."""

    mean: Array
    level: Array


def to_level(counts: Array, scale: Array) -> Array:
    """Levels, from counts."""
    return np.asarray(((counts + 0.5) / scale[:, None]) ** POWER)


def to_count(levels: Array, scale: Array) -> Array:
    """Counts, not yet rounded, from levels."""
    return np.maximum(scale[:, None] * np.maximum(levels, 0) ** (1 / POWER) - 0.5, 0)


def _of_all(values: Array) -> Array:
    return np.asarray(np.median(values, axis=-1, keepdims=True))


def terms(
    levels: Array, scale: Scale, season: Array | None, leading: Mapping[str, Array]
) -> Iterator[tuple[str, float, Array]]:
    """Each term's name, prior spread and value, from the last `MEMORY` levels.

    `season` is the next step's angle in the year. `leading` holds other signals' levels.
    """
    now, pooled = levels[..., -1], levels.shape[-2] >= FEWEST_POOLED
    change, growth = np.diff(levels)[..., ::-1], np.diff(np.log(levels))[..., ::-1]
    noisy = 1 / (1 + scale.mean * now ** (1 / POWER) / _NOISY_COUNT)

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
        theirs, recent = (
            np.diff(np.log(other))[..., ::-1],
            (levels[..., -4:] ** (1 / POWER)).sum(-1),
        )
        for lag in range(4):
            yield f"{name} growth {lag + 1}", _CHANGE, theirs[..., lag] * now
        for lag in (1, 2, 3):
            # The next level, were its ratio to the other signal of `lag` steps before unchanged.
            ratio = recent / (other[..., -4 - lag : -lag] ** (1 / POWER)).sum(axis=-1)
            implied = np.clip(
                ratio**POWER * other[..., -lag], now / _LARGEST_GAP, now * _LARGEST_GAP
            )
            yield from twice(f"{name} gap {lag}", implied - now)
        if pooled:
            outgrown = growth[..., :4].sum(axis=-1) - theirs[..., 2:6].sum(axis=-1)
            yield f"common drift from {name}", _DRIFT, _of_all(outgrown) * now


def variances(now: Array, scale: Array, p: Values) -> list[Tensor]:
    """The three parts of a change's squared scale: constant, proportional, and of counting."""
    counting = POWER**2 * now ** (2 - 1 / POWER) / scale
    return [
        (p["region_scale"] * p["constant_noise"]) ** 2 * np.ones(now.shape),
        (p["region_scale"] * p["relative_noise"] * now) ** 2,
        p["counting_noise"] ** 2 * counting,
    ]


def expected_change(coefficients: Tensor, values: Iterable[Tensor]) -> Tensor:
    """The terms' values, each times its coefficient. The terms are the coefficients' last axis."""
    return sum(coefficients[..., at, None] * value for at, value in enumerate(values))
