"""Delays in whole days."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.options import fitted_draws
from bayesepi.errors import DataWarning, InputError
from bayesepi.probability.algebra import NUMPY, Algebra, convolution_matrix

# A gamma's mean and standard deviation, or the chances of 0, 1, 2… days.
Delay: TypeAlias = Any
_LONGEST = 120


def checked(name: str, given: Delay, *, same_day: bool = True) -> tuple[float, ...]:
    """The delay as a tuple. Text is numbers with commas."""
    flag = "--" + name.replace("_", "-")
    if draws := fitted_draws(given):
        given = [float(f"{np.median(one):.4g}") for one in draws]
        warnings.warn(
            f"This model holds {name} fixed, so it takes the fitted delay's medians: a mean of "
            f"{given[0]:g} days and an sd of {given[1]:g}. The renewal and branching models, and "
            "any stream, also take their uncertainty.",
            DataWarning,
            stacklevel=2,
        )
    try:
        parts = given.split(",") if isinstance(given, str) else given
        numbers = tuple(map(float, [parts] if isinstance(parts, Real) else parts))
    except (TypeError, ValueError):
        numbers = ()
    gamma = len(numbers) == 2 and min(numbers) > 0 and sum(numbers) < _LONGEST / 2
    listed = 2 < len(numbers) <= _LONGEST and min(numbers) >= 0 and abs(sum(numbers) - 1) < 0.02
    if not (gamma or listed or (same_day and numbers == (0,))):
        raise InputError(
            f"{flag} is {given!r}. Give its mean and standard deviation in days, as 5,2; or the "
            f"chances of 0, 1, 2… days, which sum to 1{'; or 0 for none' if same_day else ''}."
        )
    if listed and not same_day and numbers[0]:
        raise InputError(f"The chances of {flag} start with that of 0 days, which must be 0.")
    return numbers


@lru_cache(maxsize=64)
def chances(delay: tuple[float, ...], *, same_day: bool = True) -> Array:
    """The chances of 0, 1, 2… days. A gamma is rounded to whole days, and cut at its 99.9%."""
    if len(delay) != 2:
        return np.array([1.0]) if len(delay) == 1 else np.divide(delay, sum(delay))
    mean, sd = delay
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    below = gamma.cdf(np.arange(min(np.ceil(gamma.ppf(0.999)), _LONGEST) + 2) + 0.5)
    below[0] *= same_day
    return np.asarray(np.diff(below, prepend=0) / below[-1])


def mean_of(delay: tuple[float, ...]) -> float:
    """In days."""
    return delay[0] if len(delay) == 2 else float(chances(delay) @ np.arange(len(delay)))


def matrix(delay: tuple[float, ...], days: int, *, steady_before: bool = False) -> Array:
    """Over (day of the event, day of its report).

    Before the first day there are no events; or with `steady_before`, as many as on that day.
    """
    return convolution_matrix(chances(delay), days, steady_before=steady_before)


def delayed(
    events: Array, delay: tuple[float, ...] | None, *, steady_before: bool = False
) -> Array:
    """Reports from events, with the days on the last axis."""
    if delay is None:
        return events
    return np.asarray(events @ matrix(delay, events.shape[-1], steady_before=steady_before))


def delayed_formula(
    formula: Callable[[Any], Any], day: Any, delay: tuple[float, ...] | None
) -> Any:
    """The same for events that are a formula of the day."""
    if delay is None:
        return formula(day)
    return sum(chance * formula(day - lag) for lag, chance in enumerate(chances(delay)))


def growth_rate(reproduction: Array, generation: Array) -> Array:
    """The growth a day that a reproduction number settles to: Euler and Lotka's equation.

    The generation interval's pmf is one for all, or has leading axes that combine with R's.
    """
    rates = np.linspace(-1.5, 3, 901)
    if generation.ndim > 1:
        return np.asarray(growth_by_newton(np.log(reproduction), generation, NUMPY))
    logs = -np.log(np.exp(-rates[:, None] * np.arange(generation.size)) @ generation)
    return np.asarray(np.interp(np.log(reproduction), logs, rates))


def growth_by_newton(log_r: Tensor, generation: Tensor, xp: Algebra, steps: int = 20) -> Tensor:
    """The root of log R + log Σ g[s] exp(−rate × s), which is convex in the rate."""
    # 0, 1, 2… and zeros, in a way that serves tensors too.
    lags = (0 * generation + 1).cumsum(axis=-1) - 1
    rate = xp.minimum(abs(log_r), 0.0)
    for _ in range(steps):
        weights = generation * xp.exp(-rate[..., None] * lags)
        total = weights.sum(axis=-1)
        step = (log_r + xp.log(total)) * total / (weights * lags).sum(axis=-1)
        rate = (rate + step).clip(-1.5, 3)
    return rate
