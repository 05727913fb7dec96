"""The compiled part of `renewal`."""

import numba
import numpy as np

from bayesepi.arrays import Array

# Infections level off here, far above any real number, and so never overflow.
CEILING = 1e12
LOG_CEILING = 27.0
# The rows of a region's tape: the day's infections with imports, and the derivatives of its local
# ones by the force of infection, by log R, and by the susceptible people.
INFECTED, BY_FORCE, BY_LOG_R, BY_SUSCEPTIBLE = 0, 1, 2, 3

# Sums may be reordered, so that they are vectorised.
compiled = numba.njit(cache=True, error_model="numpy", nogil=True, fastmath={"reassoc"})


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, constants: Array) -> tuple[Array, Array]:
    """Local infections over (region, day), and the tape over (region, row, reach + day)."""
    regions, days, unseen = values.shape[0], int(constants[0]), constants[1]
    reach = values.shape[1] - 2 - days
    local, tape = np.empty((regions, days)), np.empty((regions, 4, reach + days))
    for region in range(regions):
        own, population = values[region], constants[3 + region]
        imported, infected = constants[3 + regions + region * days :], tape[region, INFECTED]
        infected[:reach] = np.exp(min(own[0], LOG_CEILING)) + imported[0]
        susceptible, oldest_first = own[1], own[3 : 2 + reach][::-1].copy()
        for day in range(days):
            # Yesterday's infections come apart, so that most of the sum need not wait for them.
            force, before = 0.0, infected[day + 1 :]
            for at in range(reach - 2):
                force += oldest_first[at] * before[at]
            force += oldest_first[-1] * before[reach - 2]
            rate, share = np.exp(min(own[2 + reach + day], LOG_CEILING)), 0.0
            new = rate * force
            if population > 0:
                share = -np.expm1(-new / population)
                new, rate = susceptible * share, rate * (1 - share) * susceptible / population
                susceptible -= new
            elif new > CEILING:
                new, rate = CEILING, 0.0
            local[region, day] = new + unseen
            infected[reach + day] = new + unseen + imported[day]
            tape[region, BY_FORCE, day], tape[region, BY_LOG_R, day] = rate, rate * force
            tape[region, BY_SUSCEPTIBLE, day] = share
    return local, tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, constants: Array, tape: Array, weights: Array) -> Array:
    """The gradient of the infections' weighted sum."""
    days, by_pmf = int(constants[0]), constants[2] > 0
    reach = values.shape[1] - 2 - days
    gradient = np.zeros(values.shape)
    for region in range(values.shape[0]):
        generation, slopes, own = values[region, 2 : 2 + reach], gradient[region], tape[region]
        owed, to_susceptible = np.zeros(reach + days), 0.0
        for day in range(days - 1, -1, -1):
            to_new = owed[reach + day] + weights[region, day] - to_susceptible
            to_susceptible += to_new * own[BY_SUSCEPTIBLE, day]
            slopes[2 + reach + day] = to_new * own[BY_LOG_R, day]
            to_force = to_new * own[BY_FORCE, day]
            for lag in range(1, reach):
                owed[reach + day - lag] += to_force * generation[lag]
            for lag in range(1, reach if by_pmf else 0):
                slopes[2 + lag] += to_force * own[INFECTED, reach + day - lag]
        slopes[0] = owed[:reach].sum() * np.exp(min(values[region, 0], LOG_CEILING))
        slopes[1] = to_susceptible
    return gradient


@compiled  # type: ignore[untyped-decorator]
def many(values: Array, constants: Array) -> Array:
    """The infections of each draw."""
    found = np.empty((values.shape[0], values.shape[1], int(constants[0])))
    for draw in range(values.shape[0]):
        found[draw] = forward(values[draw], constants)[0]
    return found
