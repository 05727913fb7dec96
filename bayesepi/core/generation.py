"""A generation interval whose mean and sd are uncertain.

Counts fix the growth of infections, and say nothing of the interval that turns it into Rt. So a
renewal fit without effects uses the priors' medians, and each draw's Rt is then worked out again
from its infections with an interval drawn from the priors. An effect's size depends on the interval
too, so a fit with effects samples the interval with everything else, as a branching fit does.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, uncertain_delays
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting, median_of

# The names of the interval's two parameters.
NAMES = ("generation_interval_mean", "generation_interval_sd")


def ranges_in(given: Any, names: Sequence[str] = NAMES) -> dict[str, Any]:
    """Return a delay's mean and sd under `names` if either is uncertain, or else {}.

    `given` may be text such as "4..6,2", a pair such as [(4, 6), 2], or a result of `fit_delay`.

    A range such as 4..6 is the 95% interval of a prior. The values are not yet checked or made into
    priors: each is a number, a pair (low, high), a `Prior`, or a mapping that describes one.
    """
    parts = given.split(",") if isinstance(given, str) else given
    parts = uncertain_delays.fitted_priors(parts) or parts
    if not (isinstance(parts, list | tuple) and len(parts) == 2):
        return {}
    try:
        pair = [list(map(float, x.split(".."))) if isinstance(x, str) else x for x in parts]
    except ValueError:
        return {}
    # Text with no ".." was a single number, not a range.
    pair = [x[0] if isinstance(x, list) and len(x) == 1 else x for x in pair]
    is_uncertain = any(isinstance(x, Prior | Mapping | list | tuple) for x in pair)
    return dict(zip(names, pair, strict=True)) if is_uncertain else {}


def gamma_of(
    interval: tuple[Any, ...], priors: Mapping[str, Setting], names: Sequence[str] = NAMES
) -> EstimatedGamma | None:
    """Return a gamma interval with the user's priors on its mean or sd, or None if there are none.

    `interval` is the fixed (mean, sd), and `names` are their keys in `priors`. One that has no
    prior keeps its fixed value. An `interval` of any other length is a pmf by day, and is refused
    if either prior is given.
    """
    if priors.keys().isdisjoint(names):
        return None
    if len(interval) != 2:
        delay = names[0].removesuffix("_mean").replace("_", " ")
        raise InputError(
            f"A prior on the {delay} needs it as a mean and an sd, and not as chances."
        )
    return EstimatedGamma(*map(priors.get, names, interval))


def at_medians(gamma: EstimatedGamma) -> tuple[float, ...]:
    """Return the fixed (mean, sd) of an uncertain interval, at the medians of their priors.

    `gamma` must be given by its sd, as `gamma_of` gives it, and not by a coefficient of variation.
    """
    medians = [float(f"{median_of(setting):.12g}") for setting in gamma.settings.values()]
    return delays.checked("generation_interval", medians, same_day=False)


def fixed(delay: UncertainDelay) -> tuple[float, ...]:
    """Return a fixed delay unchanged, or an uncertain one at the medians of its priors."""
    return at_medians(delay) if isinstance(delay, EstimatedGamma) else delay


def pmf(gamma: EstimatedGamma, p: Values, xp: Algebra) -> Tensor:
    """Return the interval's pmf over 0, 1, 2… days, shape (…, lag), at the mean and sd in `p`.

    The mass under half a day is moved to 1 day, so that nobody infects on the day of infection.
    """
    mean, sd = (p[name] for name in NAMES)
    mass = uncertain_delays.gamma_pmf(mean, sd, gamma.longest + 2, xp)
    same_day = mass[..., :1]
    return xp.concatenate([0 * same_day, same_day + mass[..., 1:2], mass[..., 2:]], axis=-1)


def drawn(
    gamma: EstimatedGamma, shape: tuple[int, ...], rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the interval's mean and sd from their priors, each of shape (*shape, 1, 1)."""
    scores = rng.standard_normal((2, *shape, 1, 1))
    return {
        name: setting.at_scores(z) if isinstance(setting, Prior) else setting + 0 * z
        for name, setting, z in zip(NAMES, gamma.settings.values(), scores, strict=True)
    }


def rt_ratio(infections: Array, fitted_pmf: Array, drawn_pmf: Array) -> Array:
    """Return Rt under a drawn interval divided by Rt under the fitted one, shape (…, day).

    Since `Rt[t] = I[t] / Σ_s g[s] I[t − s]`, the ratio is
    `Σ_s g_fitted[s] I[t − s] / Σ_s g_drawn[s] I[t − s]`.
    """
    return np.asarray(
        NUMPY.convolve(infections, fitted_pmf) / NUMPY.convolve(infections, drawn_pmf)
    )
