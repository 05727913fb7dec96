"""The compiled renewal equation, and its gradient.

    force[t] = Σ g[s] (I + imported)[t − s]
    I[t] = R[t] force[t], or with depletion S[t] (1 − exp(−R[t] force[t] / N))

Here g is the generation interval's pmf, N the population and S its susceptible people. A small
number `unseen` is added to each I[t], so that an outbreak can start again.

A region's row of `values` holds the log of the daily infections before day 0, S[0], g on `lags`
days from lag 0, and each day's log R. `constants` holds the number of days, `unseen`, whether the
gradient by g is wanted, each region's N (0 for no depletion), and the imports over (region, day).
In `backward`, `by_x` is the gradient of the weighted sum with respect to x.
"""

import numba
import numpy as np

from bayesepi.arrays import Array

# Infections level off here, far above any real number, and so never overflow.
CEILING = 1e12
LOG_CEILING = 27.0
# The rows of a region's tape: the day's infections with imports, and the derivatives of its local
# ones by the force of infection, by log R, and by the susceptible people.
INFECTED = 0
BY_FORCE = 1
BY_LOG_R = 2
BY_SUSCEPTIBLE = 3

# Sums may be reordered, so that they are vectorised.
compiled = numba.njit(cache=True, error_model="numpy", nogil=True, fastmath={"reassoc"})


@compiled  # type: ignore[untyped-decorator]
def forward(values: Array, constants: Array) -> tuple[Array, Array]:
    """Return local infections over (region, day), and the tape over (region, row, lags + day)."""
    regions = values.shape[0]
    days = int(constants[0])
    unseen = constants[1]
    lags = values.shape[1] - 2 - days
    local = np.empty((regions, days))
    tape = np.empty((regions, 4, lags + days))
    for region in range(regions):
        inputs = values[region]
        population = constants[3 + region]
        imported = constants[3 + regions + region * days :]
        infected = tape[region, INFECTED]
        infected[:lags] = np.exp(min(inputs[0], LOG_CEILING)) + imported[0]
        susceptible = inputs[1]
        # From the longest lag down to one day. Lag 0 takes no part.
        reversed_pmf = inputs[3 : 2 + lags][::-1].copy()
        for day in range(days):
            # Yesterday's term is added last, so that the rest of the sum need not wait for it.
            force = 0.0
            before = infected[day + 1 :]
            for at in range(lags - 2):
                force += reversed_pmf[at] * before[at]
            force += reversed_pmf[-1] * before[lags - 2]
            reproduction = np.exp(min(inputs[2 + lags + day], LOG_CEILING))
            new = reproduction * force
            # The derivative of the new infections by the force.
            slope = reproduction
            attack_rate = 0.0
            if population > 0:
                attack_rate = -np.expm1(-new / population)
                new = susceptible * attack_rate
                slope = reproduction * (1 - attack_rate) * susceptible / population
                susceptible -= new
            elif new > CEILING:
                new = CEILING
                slope = 0.0
            local[region, day] = new + unseen
            infected[lags + day] = new + unseen + imported[day]
            tape[region, BY_FORCE, day] = slope
            tape[region, BY_LOG_R, day] = slope * force
            tape[region, BY_SUSCEPTIBLE, day] = attack_rate
    return local, tape


@compiled  # type: ignore[untyped-decorator]
def backward(values: Array, constants: Array, tape: Array, weights: Array) -> Array:
    """Gradient of Σ weights × local infections by `values`, by a reverse sweep through the days."""
    days = int(constants[0])
    needs_pmf_gradient = constants[2] > 0
    lags = values.shape[1] - 2 - days
    gradient = np.zeros(values.shape)
    for region in range(values.shape[0]):
        generation = values[region, 2 : 2 + lags]
        by_inputs = gradient[region]
        recorded = tape[region]
        by_infected = np.zeros(lags + days)
        by_susceptible = 0.0
        for day in range(days - 1, -1, -1):
            by_new = by_infected[lags + day] + weights[region, day] - by_susceptible
            by_susceptible += by_new * recorded[BY_SUSCEPTIBLE, day]
            by_inputs[2 + lags + day] = by_new * recorded[BY_LOG_R, day]
            by_force = by_new * recorded[BY_FORCE, day]
            for lag in range(1, lags):
                by_infected[lags + day - lag] += by_force * generation[lag]
            for lag in range(1, lags if needs_pmf_gradient else 0):
                by_inputs[2 + lag] += by_force * recorded[INFECTED, lags + day - lag]
        by_inputs[0] = by_infected[:lags].sum() * np.exp(min(values[region, 0], LOG_CEILING))
        by_inputs[1] = by_susceptible
    return gradient


@compiled  # type: ignore[untyped-decorator]
def many(values: Array, constants: Array) -> Array:
    """Return local infections over (draw, region, day), from values over (draw, region, entry)."""
    found = np.empty((values.shape[0], values.shape[1], int(constants[0])))
    for draw in range(values.shape[0]):
        found[draw] = forward(values[draw], constants)[0]
    return found
