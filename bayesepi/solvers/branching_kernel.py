"""The compiled part of `branching`."""

import numba
import numpy as np

from bayesepi.arrays import Array

# Expected cases level off here, far above any real number, and so never overflow.
CEILING = 1e9
# The blocks of the input, each as long as the days. The pmf follows them.
INFECTIOUSNESS = 0
REPRODUCTION = 1
INTRODUCTIONS = 2
HIDDEN = 3
PMF = 4
# The rows of a region's tape: Λ; Z as later reports see it, and as its own does; and Σ g Z.
EXPECTED = 0
SOURCES = 1
UNCLOSED = 2
FORCE = 3

compiled = numba.njit(cache=True, error_model="numpy", nogil=True, fastmath={"reassoc"})


@compiled  # type: ignore[untyped-decorator]
def dot(first: Array, second: Array) -> float:
    """Σ first × second, over the entries of the first."""
    total = 0.0
    for at in range(first.size):
        total += first[at] * second[at]
    return total


@compiled  # type: ignore[untyped-decorator]
def add(target: Array, factor: float, values: Array) -> None:
    """target += factor × values, over the entries of the target."""
    for at in range(target.size):
        target[at] += factor * values[at]


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, constants: Array) -> tuple[Array, Array]:
    """Λ over (region, day), and the tape over (region, row, day)."""
    regions, days = values.shape[0], int(constants[0])
    reach, tape = values.shape[1] - PMF * days - 1, np.empty((regions, 4, days))
    for region in range(regions):
        own, report_start = values[region], constants[1 + 2 * region * days :]
        # Sums over contiguous days are vectorised, so the longest lag comes first.
        oldest_first, imported = own[: PMF * days : -1].copy(), report_start[days:]
        expected, sources, unclosed = (
            tape[region, EXPECTED],
            tape[region, SOURCES],
            tape[region, UNCLOSED],
        )
        for day in range(days):
            earliest = max(day - reach, 0)
            first = max(int(report_start[day]), earliest)
            force = dot(sources[earliest:first], oldest_first[reach - day + earliest :])
            force += dot(unclosed[first:day], oldest_first[reach - day + first :])
            mean = own[INTRODUCTIONS * days + day] + own[REPRODUCTION * days + day] * force
            expected[day] = min(mean, CEILING)
            hidden = own[HIDDEN * days + day] * expected[day]
            sources[day] = own[INFECTIOUSNESS * days + day] + hidden
            unclosed[day], tape[region, FORCE, day] = expected[day] + imported[day], force
    return tape[:, EXPECTED].copy(), tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, constants: Array, tape: Array, weights: Array) -> Array:
    """The gradient of Λ's weighted sum."""
    days = int(constants[0])
    reach, gradient = values.shape[1] - PMF * days - 1, np.zeros(values.shape)
    for region in range(values.shape[0]):
        own, report_start = values[region], constants[1 + 2 * region * days :]
        oldest_first, by_lag = own[: PMF * days : -1].copy(), np.zeros(reach)
        expected, sources, unclosed = (
            tape[region, EXPECTED],
            tape[region, SOURCES],
            tape[region, UNCLOSED],
        )
        slopes = gradient[region]
        by_expected, by_source = weights[region].copy(), slopes[:days]
        for day in range(days - 1, -1, -1):
            slopes[HIDDEN * days + day] = by_source[day] * expected[day]
            if expected[day] >= CEILING:
                continue
            by_mean = by_expected[day] + by_source[day] * own[HIDDEN * days + day]
            slopes[INTRODUCTIONS * days + day] = by_mean
            slopes[REPRODUCTION * days + day] = by_mean * tape[region, FORCE, day]
            by_force = by_mean * own[REPRODUCTION * days + day]
            earliest = max(day - reach, 0)
            first = max(int(report_start[day]), earliest)
            oldest, newer = reach - day + earliest, reach - day + first
            add(by_source[earliest:first], by_force, oldest_first[oldest:])
            add(by_lag[oldest:newer], by_force, sources[earliest:])
            add(by_expected[first:day], by_force, oldest_first[newer:])
            add(by_lag[newer:], by_force, unclosed[first:])
        for lag in range(1, reach + 1):
            slopes[PMF * days + lag] = by_lag[reach - lag]
    return gradient


@compiled  # type: ignore[untyped-decorator]
def many(values: Array, constants: Array) -> Array:
    """Λ of each draw."""
    found = np.empty((values.shape[0], values.shape[1], int(constants[0])))
    for draw in range(values.shape[0]):
        found[draw] = forward(values[draw], constants)[0]
    return found
