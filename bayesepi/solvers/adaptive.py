"""Integration by SciPy's adaptive solver: slow, and independent of the generated solver."""

from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

from bayesepi.arrays import Array
from bayesepi.solvers.schedule import Schedule
from bayesepi.solvers.system import DAY, TIME, System, vectorised


def adaptive_tallies(system: System, values: Array, schedule: Schedule) -> Array:
    """Integrate a system by DOP853, and return each day's integral of its tallied rates.

    `values` is over (draw, region, level, coefficient), where a level is one set of coefficients.
    The result is over (draw, region, tally, day).

    All draws are integrated as one system, a day at a time. From a day that fails, all is NaN.
    """
    if system.jumps:
        raise ValueError("The adaptive solver takes no system with jumps.")
    if system.groups:
        joined = values.swapaxes(1, 2).reshape(len(values), 1, values.shape[2], -1)
        found = adaptive_tallies(
            system.joined(), joined, replace(schedule, starts=schedule.starts[:1])
        )
        return found.reshape(len(values), system.groups, len(system.tallies), -1)
    arguments = (TIME, DAY, *system.coefficients)
    rates = vectorised((*arguments, *system.states), (*system.slopes, *system.tallies))
    leaving = vectorised((*arguments, *system.states), system.leaving)
    coefficients = values.transpose(2, 3, 0, 1)
    start = schedule.first_t + schedule.starts
    state = vectorised(arguments, system.initial)(start, start, *coefficients[0])
    state_count = len(system.states)
    routes = schedule.routes
    shape = (state_count + len(system.tallies), *values.shape[:2])
    tallies = np.full((schedule.levels.size, len(system.tallies), *values.shape[:2]), np.nan)

    def right_hand_side(t: float, flat: Array, day: int, today: Array, started: Array) -> Array:
        return np.asarray(
            rates(t, day, *today, *flat.reshape(shape)[:state_count]) * started
        ).ravel()

    for index, level in enumerate(schedule.levels):
        day = schedule.first_t + index
        today = coefficients[level]
        run = solve_ivp(
            right_hand_side,
            (day, day + 1),
            np.concatenate([state, np.zeros_like(tallies[0])]).ravel(),
            method="DOP853",
            first_step=0.5,
            rtol=1e-9,
            atol=1e-12,
            args=(day, today, index >= schedule.starts),
        )
        if not run.success:
            break
        state, tallies[index] = np.split(run.y[:, -1].reshape(shape), [state_count])
        # People travel between regions at the end of the day.
        shares = routes.shares if routes.shares.ndim == 1 else routes.shares[index]
        moved = (leaving(day + 1, day, *today, *state)[..., routes.origins] * shares).T
        np.subtract.at(state.T, routes.origins, moved)
        np.add.at(state.T, routes.destinations, moved)
    return tallies.transpose(2, 3, 1, 0)
