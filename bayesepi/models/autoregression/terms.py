"""The autoregression's covariates, its noise, and its simulation forward in time.

Counts y are modelled as levels, x = ((y + 0.5) / m)^¼, where m is the region's mean count plus 1.
For region r and step t (a week, or a longer reporting period),

    x[r, t+1] − x[r, t] = Σ_k β[k] term[k, r, t] + shock[t] x[r, t] + s[r, t] ε[r, t]

A term is a covariate made from past levels. All regions share β and the Normal shock. ε is
Student-t, and `variances` gives the components of s². An indicator is another signal that runs
ahead of the one being forecast, as cases do of deaths.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.quantities import Draws
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Values

# The fourth root makes small and large counts about equally noisy.
POWER = 0.25
# The number of past levels that the terms may use.
MEMORY = 8
# The degrees of freedom ν of the Student-t noise.
NU = 4
# Below so many regions, their median says nothing that their own changes do not.
MIN_POOLED_REGIONS = 3
# Prior standard deviations. Those of levels are tight because years hold only a few waves, so
# thousands of rows say much less of them than they seem to.
_CHANGE_PRIOR_SD = 0.3
_LEVEL_PRIOR_SD = 0.02
_SEASON_PRIOR_SD = 0.05
_DRIFT_PRIOR_SD = 0.1
# Prefixes of the names of the terms whose effect is in proportion to the length of a step.
SLOW = ("level", "common level", "sine", "cosine", "drift")
# At this count, Poisson noise is as large as a typical week's true change of 15%.
_NOISY_COUNT = 1 / 0.15**2
# The level that an indicator implies is kept within this factor of the current one.
_MAX_IMPLIED_LEVEL_RATIO = 1.5
# A simulated level is capped at this multiple of the larger of 1 and the region's recent levels.
# That is a factor of 10,000 in counts.
_MAX_LEVEL_FACTOR = 10.0


class Scale(NamedTuple):
    """Each region's `mean` count plus 1, and its mean `level`. Both have shape (region,)."""

    mean: Array
    level: Array


def to_level(counts: Array, scale: Array) -> Array:
    """Return levels ((count + 0.5) / scale)^¼, for counts (region, step) and scale (region,)."""
    return np.asarray(((counts + 0.5) / scale[:, None]) ** POWER)


def to_count(levels: Tensor, scale: Array, xp: Algebra = NUMPY) -> Tensor:
    """Invert `to_level`: max(scale × level⁴ − 0.5, 0), unrounded. Shape (…, region, step)."""
    return xp.maximum(scale[:, None] * xp.maximum(levels, 0) ** (1 / POWER) - 0.5, 0)


def counting_variance(level: Array, scale: Array) -> Array:
    """Return a level's variance from Poisson noise, 1 / (16 scale level²) by the delta method."""
    return np.asarray(POWER**2 * level ** (2 - 1 / POWER) / scale)


def counting_share(level: Array, scale: Array) -> Array:
    """The share of a typical change's variance that is Poisson noise, at a level."""
    return np.asarray(1 / (1 + scale * level ** (1 / POWER) / _NOISY_COUNT))


def _median_over_regions(values: Array) -> Array:
    """Return the median over the last axis, which is kept with length 1.

    On so short an axis, sorting is several times quicker than `np.median`.
    """
    ordered = np.sort(values)
    half = values.shape[-1] // 2
    return np.asarray((ordered[..., [half]] + ordered[..., [-1 - half]]) / 2)


def terms(
    levels: Array, scale: Scale, season: Array | None, leading: Mapping[str, Array]
) -> Iterator[tuple[str, float, Array]]:
    """Yield the name, the coefficient's prior sd and the values of each covariate.

    `levels` holds the last `MEMORY` levels, over (…, region, lag) with the latest last, and
    `leading` holds the same for each indicator, by name. `season` is the next step's angle in the
    year, or None for no harmonics. Values broadcast to (…, region).

    A change is a difference of levels, a growth is a difference of their logs, and "common" means
    the median over regions. Lag 1 is the latest, and a growth enters times the current level. An
    indicator's "gap" is the next level that it implies, less the current one. A term for "small
    counts" is its namesake times `counting_share`.
    """
    now = levels[..., -1]
    pooled = levels.shape[-2] >= MIN_POOLED_REGIONS
    recent = levels[..., -5 if leading else -3 :]
    change = np.diff(levels[..., -4:])[..., ::-1]
    growth = np.diff(np.log(recent))[..., ::-1]
    poisson_share = counting_share(now, scale.mean)

    def with_small_count_term(name: str, value: Array) -> Iterator[tuple[str, float, Array]]:
        # A small count's own past is mostly noise, so it gets coefficients of its own.
        yield name, _CHANGE_PRIOR_SD, value
        yield f"{name}, small counts", _CHANGE_PRIOR_SD, value * poisson_share

    for lag in range(3):
        yield from with_small_count_term(f"change {lag + 1}", change[..., lag])
    yield "level", _LEVEL_PRIOR_SD, now - scale.level
    if pooled:
        for lag in range(2):
            yield from with_small_count_term(
                f"common growth {lag + 1}", _median_over_regions(growth[..., lag]) * now
            )
        yield "common level", _LEVEL_PRIOR_SD, _median_over_regions(now - scale.level)
    if season is not None:
        for harmonic in (1, 2):
            yield f"sine {harmonic}", _SEASON_PRIOR_SD, np.sin(harmonic * season)
            yield f"cosine {harmonic}", _SEASON_PRIOR_SD, np.cos(harmonic * season)
    if leading:
        yield "drift", _LEVEL_PRIOR_SD, now
    for name, indicator in leading.items():
        indicator_growth = np.diff(np.log(indicator))[..., ::-1]
        total = (levels[..., -4:] ** (1 / POWER)).sum(-1)
        for lag in range(4):
            yield f"{name} growth {lag + 1}", _CHANGE_PRIOR_SD, indicator_growth[..., lag] * now
        for lag in (1, 2, 3):
            # The next level, were its ratio to the other signal of `lag` steps before unchanged.
            ratio = total / (indicator[..., -4 - lag : -lag] ** (1 / POWER)).sum(axis=-1)
            implied = ratio**POWER * indicator[..., -lag]
            implied = implied.clip(now / _MAX_IMPLIED_LEVEL_RATIO, now * _MAX_IMPLIED_LEVEL_RATIO)
            yield from with_small_count_term(f"{name} gap {lag}", implied - now)
        if pooled:
            excess_growth = growth[..., :4].sum(axis=-1) - indicator_growth[..., 2:6].sum(axis=-1)
            common_drift = _median_over_regions(excess_growth) * now
            yield f"common drift from {name}", _DRIFT_PRIOR_SD, common_drift


def variances(now: Array, scale: Array, p: Values) -> list[Tensor]:
    """Return the constant, relative and counting components of the noise's squared scale.

        s² = (region_scale constant_noise)² + (region_scale relative_noise x)²
             + counting_noise² counting_variance(x)

    x is the level `now`, `scale` is the mean count plus 1, and `p` holds the parameters by name.
    """
    return [
        (p["region_scale"] * p["constant_noise"]) ** 2 * np.ones(now.shape),
        (p["region_scale"] * p["relative_noise"] * now) ** 2,
        p["counting_noise"] ** 2 * counting_variance(now, scale),
    ]


def expected_change(coefficients: Tensor, values: Iterable[Tensor]) -> Tensor:
    """Return Σ_k coefficients[…, k] values[k]. The values' last axis is added to the result."""
    return sum(coefficients[..., at, None] * value for at, value in enumerate(values))


class Walker(NamedTuple):
    """One signal's state in a simulation.

    `levels` holds its latest levels over (draw, region, lag), and `p` its parameters by name, with
    the draws on the first axis.
    """

    name: str
    levels: Array
    scale: Scale
    p: Draws


def prefix(index: int) -> str:
    """Return the prefix of a signal's parameter names. The main signal, number 0, has none."""
    return f"indicator{index}_" if index else ""


def noise(now: Array, scale: Array, p: Draws, rng: np.random.Generator) -> Array:
    """Draw one step's noise: a shared Normal shock times the level, plus each region's Student-t.

    The current levels `now` and the result have shape (draw, region).
    """
    shaped = {name: draws[:, None] if draws.ndim == 1 else draws for name, draws in p.items()}
    noise_scale = np.sqrt(sum(variances(now, scale, shaped)))
    shock = shaped.get("shock_sd", 0.0) * rng.standard_normal((len(noise_scale), 1))
    return np.asarray(shock * now + noise_scale * rng.standard_t(NU, noise_scale.shape))


def walk(
    walkers: Sequence[Walker],
    seasons: Sequence[Array | None],
    rng: np.random.Generator | None,
    known: Callable[[int, int], Array | float] = lambda *_: np.nan,
) -> Array:
    """Simulate all signals forward, and return the main one's levels over (draw, region, step).

    The first walker is the main signal, and the others are its indicators. `seasons` holds each
    step's angle in the year, or None. `known(signal index, step)` gives observed levels, which
    replace the simulated ones wherever they are not NaN. With no `rng`, there is no noise.
    """
    walkers = list(walkers)
    path = []
    highest = [_MAX_LEVEL_FACTOR * np.maximum(walker.levels.max(axis=-1), 1) for walker in walkers]
    for step, season in enumerate(seasons):
        leading = {walker.name: walker.levels for walker in walkers[1:]}
        for index, walker in enumerate(walkers):
            now = walker.levels[..., -1]
            recent = walker.levels[..., -MEMORY:]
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
