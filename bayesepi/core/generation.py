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

NAMES = ("generation_interval_mean", "generation_interval_sd")


def ranges_in(given: Any, names: Sequence[str] = NAMES) -> dict[str, Any]:
    """By parameter, the priors in a delay such as "4..6,2", [(4, 6), 2] or one that was fitted."""
    parts = given.split(",") if isinstance(given, str) else given
    parts = uncertain_delays.fitted_priors(parts) or parts
    if not (isinstance(parts, list | tuple) and len(parts) == 2):
        return {}
    try:
        pair = [list(map(float, x.split(".."))) if isinstance(x, str) else x for x in parts]
    except ValueError:
        return {}
    pair = [x[0] if isinstance(x, list) and len(x) == 1 else x for x in pair]
    is_uncertain = any(isinstance(x, Prior | Mapping | list | tuple) for x in pair)
    return dict(zip(names, pair, strict=True)) if is_uncertain else {}


def gamma_of(
    interval: tuple[Any, ...], priors: Mapping[str, Setting], names: Sequence[str] = NAMES
) -> EstimatedGamma | None:
    """The interval with the user's priors in place of its mean or sd, if there are any."""
    if priors.keys().isdisjoint(names):
        return None
    if len(interval) != 2:
        delay = names[0].removesuffix("_mean").replace("_", " ")
        raise InputError(
            f"A prior on the {delay} needs it as a mean and an sd, and not as chances."
        )
    return EstimatedGamma(*map(priors.get, names, interval))


def at_medians(gamma: EstimatedGamma) -> tuple[float, ...]:
    """Its mean and sd at the medians of their priors."""
    medians = [float(f"{median_of(setting):.12g}") for setting in gamma.settings.values()]
    return delays.checked("generation_interval", medians, same_day=False)


def fixed(delay: UncertainDelay) -> tuple[float, ...]:
    """A delay as it is, or at the medians of any priors."""
    return at_medians(delay) if isinstance(delay, EstimatedGamma) else delay


def pmf(gamma: EstimatedGamma, p: Values, xp: Algebra) -> Tensor:
    """The chances of 0, 1, 2… days over (…, lag). What is under half a day counts as one."""
    mean, sd = (p[name] for name in NAMES)
    chances = uncertain_delays.gamma_pmf(mean, sd, gamma.longest + 2, xp)
    first = chances[..., :1]
    return xp.concatenate([0 * first, first + chances[..., 1:2], chances[..., 2:]], axis=-1)


def drawn(
    gamma: EstimatedGamma, shape: tuple[int, ...], rng: np.random.Generator
) -> dict[str, Array]:
    """Draws of the mean and the sd from their priors, over (…, 1, 1)."""
    scores = rng.standard_normal((2, *shape, 1, 1))
    return {
        name: setting.at_scores(own) if isinstance(setting, Prior) else setting + 0 * own
        for name, setting, own in zip(NAMES, gamma.settings.values(), scores, strict=True)
    }


def rt_ratio(infections: Array, fitted_pmf: Array, drawn_pmf: Array) -> Array:
    """Rt under a drawn interval over Rt under the fitted one: the ratio of their forces."""
    return np.asarray(
        NUMPY.convolve(infections, fitted_pmf) / NUMPY.convolve(infections, drawn_pmf)
    )
