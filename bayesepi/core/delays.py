"""Fixed delay distributions in whole days, their convolution with events, and growth rates.

A checked delay is a tuple, whose length says what it is: (0,) is no delay, (mean, sd) is a gamma
distribution, and anything longer is the pmf of 0, 1, 2… days.
"""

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

# A delay as a user gives it: a gamma's mean and standard deviation, or the pmf of 0, 1, 2… days.
Delay: TypeAlias = Any
_LONGEST_DAYS = 120
# A pmf that a user lists may have been rounded, so its sum may miss 1 by this much.
_PMF_SUM_TOLERANCE = 0.02
# A gamma's pmf is truncated at this quantile.
_TRUNCATION_LEVEL = 0.999
# The range in which a daily growth rate is sought, and the size of the grid over that range.
_LOWEST_GROWTH_RATE = -1.5
_HIGHEST_GROWTH_RATE = 3
_GROWTH_GRID_POINTS = 901


class TooLong(InputError):
    """A gamma delay whose tail would pass the longest lag that a model holds."""


def checked(name: str, given: Delay, *, same_day: bool = True) -> tuple[float, ...]:
    """Validate a user's delay, and return it as a tuple. Text is read as numbers and commas.

    `name` is the setting's name, for messages. With `same_day` false, a delay of 0 days is refused,
    as it is for a generation interval. A result of `fit_delay` is reduced to its medians.

    Two numbers are always a gamma's mean and sd, and must sum to under 60 days. A pmf has from 3 to
    120 entries.
    """
    flag = "--" + name.replace("_", "-")
    if draws := fitted_draws(given):
        given = [float(f"{np.median(values):.4g}") for values in draws]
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
    is_gamma = len(numbers) == 2 and min(numbers) > 0
    is_pmf = (
        2 < len(numbers) <= _LONGEST_DAYS
        and min(numbers) >= 0
        and abs(sum(numbers) - 1) < _PMF_SUM_TOLERANCE
    )
    if len(numbers) == 2 and sum(numbers) >= _LONGEST_DAYS / 2:
        raise TooLong(
            f"{flag} is {given!r}, which is too long. Its mean and standard deviation must add up "
            f"to under {_LONGEST_DAYS // 2} days."
        )
    if not (is_gamma or is_pmf or (same_day and numbers == (0,))):
        raise InputError(
            f"{flag} is {given!r}. Give its mean and standard deviation in days, as 5,2; or the "
            f"chances of 0, 1, 2… days, which sum to 1{'; or 0 for none' if same_day else ''}."
        )
    if is_pmf and not same_day and numbers[0]:
        raise InputError(f"The chances of {flag} start with that of 0 days, which must be 0.")
    return numbers


@lru_cache(maxsize=64)
def pmf(delay: tuple[float, ...], *, same_day: bool = True) -> Array:
    """Return a delay's pmf over 0, 1, 2… days, shape (lag,).

    A gamma with cdf F is rounded to whole days, `pmf[s] ∝ F(s + ½) − F(s − ½)`, and truncated just
    past its 99.9% quantile. With `same_day` false, its mass at 0 days is moved to 1 day.
    """
    if len(delay) != 2:
        return np.array([1.0]) if len(delay) == 1 else np.divide(delay, sum(delay))
    mean, sd = delay
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    longest = min(np.ceil(gamma.ppf(_TRUNCATION_LEVEL)), _LONGEST_DAYS)
    cdf = gamma.cdf(np.arange(longest + 2) + 0.5)
    if not same_day:
        cdf[0] = 0
    return np.asarray(np.diff(cdf, prepend=0) / cdf[-1])


def mean_of(delay: tuple[float, ...]) -> float:
    """Return a delay's mean in days. A gamma's is as given, before `pmf` rounds it to days."""
    return delay[0] if len(delay) == 2 else float(pmf(delay) @ np.arange(len(delay)))


def matrix(delay: tuple[float, ...], days: int, *, steady_before: bool = False) -> Array:
    """Return the convolution matrix M[t, t + s] = pmf[s], shape (event day, report day).

    There are no events before the first day, unless `steady_before` is true. Each earlier day then
    has as many as the first.
    """
    return convolution_matrix(pmf(delay), days, steady_before=steady_before)


def delayed(
    events: Array, delay: tuple[float, ...] | None, *, steady_before: bool = False
) -> Array:
    """Return reports[t] = Σ_s pmf[s] events[t − s], with the days on the last axis."""
    if delay is None:
        return events
    return np.asarray(events @ matrix(delay, events.shape[-1], steady_before=steady_before))


def delayed_formula(
    formula: Callable[[Any], Any], day: Any, delay: tuple[float, ...] | None
) -> Any:
    """Return Σ_s pmf[s] formula(day − s): the delayed reports of events given by a formula."""
    if delay is None:
        return formula(day)
    return sum(probability * formula(day - lag) for lag, probability in enumerate(pmf(delay)))


def growth_rate(reproduction: Array, generation: Array) -> Array:
    """Return the daily growth rate r that each reproduction number R implies.

    r solves the Euler–Lotka equation, `1 / R = Σ_s g[s] exp(−r s)`. The generation interval's pmf g
    has shape (lag,), or has leading axes that broadcast against R's. r is clipped to between −1.5
    and 3 a day.
    """
    if generation.ndim > 1:
        return np.asarray(growth_by_newton(np.log(reproduction), generation, NUMPY))
    # With a single pmf, tabulate log R on a grid of growth rates, and interpolate.
    rates = np.linspace(_LOWEST_GROWTH_RATE, _HIGHEST_GROWTH_RATE, _GROWTH_GRID_POINTS)
    log_r = -np.log(np.exp(-rates[:, None] * np.arange(generation.size)) @ generation)
    return np.asarray(np.interp(np.log(reproduction), log_r, rates))


def growth_by_newton(log_r: Tensor, generation: Tensor, xp: Algebra, steps: int = 20) -> Tensor:
    """Solve the Euler–Lotka equation for the growth rate r, by Newton's method.

    r is the root of `log R + log Σ_s g[s] exp(−r s)`, which is convex in r. `log_r` is log R, with
    shape (…,), and `generation` is g, with shape (…, lag). The number of steps is fixed, so that
    the result can be differentiated.
    """
    # The lags 0, 1, 2… and a starting rate of 0, built by arithmetic so that tensors work too.
    lags = (0 * generation + 1).cumsum(axis=-1) - 1
    rate = xp.minimum(abs(log_r), 0.0)
    for _ in range(steps):
        weights = generation * xp.exp(-rate[..., None] * lags)
        total = weights.sum(axis=-1)
        step = (log_r + xp.log(total)) * total / (weights * lags).sum(axis=-1)
        rate = (rate + step).clip(_LOWEST_GROWTH_RATE, _HIGHEST_GROWTH_RATE)
    return rate
