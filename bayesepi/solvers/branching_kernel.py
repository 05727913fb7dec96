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
# The rows of a region's tape: Λ, Z, and Σ g Z.
EXPECTED = 0
SOURCES = 1
FORCE = 2

compiled = numba.njit(cache=True, error_model="numpy", nogil=True, fastmath={"reassoc"})


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, constants: Array) -> tuple[Array, Array]:
    """Λ over (region, day), and the tape over (region, row, day)."""
    regions, days = values.shape[0], int(constants[0])
    tape = np.empty((regions, 3, days))
    for region in range(regions):
        own, pmf = values[region], values[region, PMF * days :]
        report_start = constants[1 + 2 * region * days :]
        imported = report_start[days:]
        expected, sources = tape[region, EXPECTED], tape[region, SOURCES]
        for day in range(days):
            earliest = max(day - pmf.size + 1, 0)
            first = max(int(report_start[day]), earliest)
            force = 0.0
            for earlier in range(earliest, first):
                force += pmf[day - earlier] * sources[earlier]
            for earlier in range(first, day):
                force += pmf[day - earlier] * (expected[earlier] + imported[earlier])
            mean = own[INTRODUCTIONS * days + day] + own[REPRODUCTION * days + day] * force
            expected[day] = min(mean, CEILING)
            hidden = own[HIDDEN * days + day] * expected[day]
            sources[day] = own[INFECTIOUSNESS * days + day] + hidden
            tape[region, FORCE, day] = force
    return tape[:, EXPECTED].copy(), tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, constants: Array, tape: Array, weights: Array) -> Array:
    """The gradient of Λ's weighted sum."""
    days = int(constants[0])
    gradient = np.zeros(values.shape)
    for region in range(values.shape[0]):
        own, pmf = values[region], values[region, PMF * days :]
        report_start = constants[1 + 2 * region * days :]
        imported = report_start[days:]
        expected, sources = tape[region, EXPECTED], tape[region, SOURCES]
        slopes, by_pmf = gradient[region], gradient[region, PMF * days :]
        by_expected, by_source = weights[region].copy(), slopes[:days]
        for day in range(days - 1, -1, -1):
            slopes[HIDDEN * days + day] = by_source[day] * expected[day]
            if expected[day] >= CEILING:
                continue
            by_mean = by_expected[day] + by_source[day] * own[HIDDEN * days + day]
            slopes[INTRODUCTIONS * days + day] = by_mean
            slopes[REPRODUCTION * days + day] = by_mean * tape[region, FORCE, day]
            by_force = by_mean * own[REPRODUCTION * days + day]
            earliest = max(day - pmf.size + 1, 0)
            first = max(int(report_start[day]), earliest)
            for earlier in range(earliest, first):
                by_source[earlier] += by_force * pmf[day - earlier]
                by_pmf[day - earlier] += by_force * sources[earlier]
            for earlier in range(first, day):
                by_expected[earlier] += by_force * pmf[day - earlier]
                by_pmf[day - earlier] += by_force * (expected[earlier] + imported[earlier])
    return gradient
