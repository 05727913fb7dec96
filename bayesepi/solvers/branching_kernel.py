"""The compiled recursion for a branching process's expected cases Λ, and its gradient.

    Λ[t] = introductions[t] + R[t] Σ g[s] Z[t − s]
    Z[u] = Y[u] + hidden[u] Λ[u], or Λ[u] + imported[u] while u and t lie in one report

Here g is the generation interval's pmf, Y[u] the infectiousness of the cases reported for day u,
and hidden[u] the share of that day's cases that is in no report.

A region's row of `values` holds Y, R, introductions and hidden by day, and then g from lag 0.
`constants` holds the number of days, and then for each region the first day of each day's report
and each day's imports. In `backward`, `by_x` is the gradient of the weighted sum with respect to x.
"""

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
SAME_REPORT = 2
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
    """Return Λ over (region, day), and the tape over (region, row, day)."""
    regions = values.shape[0]
    days = int(constants[0])
    longest_lag = values.shape[1] - PMF * days - 1
    tape = np.empty((regions, 4, days))
    for region in range(regions):
        inputs = values[region]
        report_start = constants[1 + 2 * region * days :]
        imported = report_start[days:]
        # Sums over contiguous days are vectorised, so the longest lag comes first.
        reversed_pmf = inputs[: PMF * days : -1].copy()
        expected = tape[region, EXPECTED]
        sources = tape[region, SOURCES]
        same_report = tape[region, SAME_REPORT]
        for day in range(days):
            earliest = max(day - longest_lag, 0)
            first = max(int(report_start[day]), earliest)
            force = dot(sources[earliest:first], reversed_pmf[longest_lag - day + earliest :])
            force += dot(same_report[first:day], reversed_pmf[longest_lag - day + first :])
            mean = inputs[INTRODUCTIONS * days + day] + inputs[REPRODUCTION * days + day] * force
            expected[day] = min(mean, CEILING)
            hidden = inputs[HIDDEN * days + day] * expected[day]
            sources[day] = inputs[INFECTIOUSNESS * days + day] + hidden
            same_report[day] = expected[day] + imported[day]
            tape[region, FORCE, day] = force
    return tape[:, EXPECTED].copy(), tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, constants: Array, tape: Array, weights: Array) -> Array:
    """Gradient of Σ weights × Λ by `values`, by a reverse sweep through the days."""
    days = int(constants[0])
    longest_lag = values.shape[1] - PMF * days - 1
    gradient = np.zeros(values.shape)
    for region in range(values.shape[0]):
        inputs = values[region]
        report_start = constants[1 + 2 * region * days :]
        reversed_pmf = inputs[: PMF * days : -1].copy()
        expected = tape[region, EXPECTED]
        sources = tape[region, SOURCES]
        same_report = tape[region, SAME_REPORT]
        by_inputs = gradient[region]
        by_lag = np.zeros(longest_lag)
        by_expected = weights[region].copy()
        # Z is Y plus other terms, so their gradients are one array.
        by_source = by_inputs[:days]
        for day in range(days - 1, -1, -1):
            by_inputs[HIDDEN * days + day] = by_source[day] * expected[day]
            if expected[day] >= CEILING:
                continue
            by_mean = by_expected[day] + by_source[day] * inputs[HIDDEN * days + day]
            by_inputs[INTRODUCTIONS * days + day] = by_mean
            by_inputs[REPRODUCTION * days + day] = by_mean * tape[region, FORCE, day]
            by_force = by_mean * inputs[REPRODUCTION * days + day]
            earliest = max(day - longest_lag, 0)
            first = max(int(report_start[day]), earliest)
            oldest, newer = longest_lag - day + earliest, longest_lag - day + first
            add(by_source[earliest:first], by_force, reversed_pmf[oldest:])
            add(by_lag[oldest:newer], by_force, sources[earliest:])
            add(by_expected[first:day], by_force, reversed_pmf[newer:])
            add(by_lag[newer:], by_force, same_report[first:])
        for lag in range(1, longest_lag + 1):
            by_inputs[PMF * days + lag] = by_lag[longest_lag - lag]
    return gradient


@compiled  # type: ignore[untyped-decorator]
def many(values: Array, constants: Array) -> Array:
    """Return Λ over (draw, region, day), from values over (draw, region, entry)."""
    found = np.empty((values.shape[0], values.shape[1], int(constants[0])))
    for draw in range(values.shape[0]):
        found[draw] = forward(values[draw], constants)[0]
    return found
