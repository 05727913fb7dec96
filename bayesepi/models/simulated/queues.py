"""MLSim's rules, compiled. Each queue holds daily cohorts, the newest first."""

import numba
import numpy as np

from bayesepi.arrays import Array


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _age(queue: Array, kept: float, newest: float) -> tuple[float, float]:
    """Keep a share of each cohort, and take in a new one. Gives what falls out, and the new sum."""
    leaving, total = queue[-1] * kept, newest
    for age in range(queue.size - 1, 0, -1):
        queue[age] = queue[age - 1] * kept
        total += queue[age]
    queue[0] = newest
    return leaving, total


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def run(
    parameters: Array,
    changes: Array,
    travel: Array,
    people: float,
    contacts: float,
    lengths: tuple[int, int, int, int],
) -> tuple[Array, Array]:
    """The outputs over (run, output, 1 + day), and the latent before each day of the warm-up.

    The orders of parameters and outputs are those of `MLSim`. On each day a parameter, and then
    `contacts` and `contained`, is multiplied by `changes[day, 0]` and has `changes[day, 1]` added.
    `travel` has the people who leave and the latent who arrive, from the warm-up's first day.
    """
    latent_days, quarantine_days, confirmed_days, recovery_after = lengths
    days = len(changes)
    out = np.zeros((len(parameters), 6, days + 1))
    warming = np.empty((len(parameters), latent_days))
    latent, waiting = np.empty(latent_days), np.empty(quarantine_days)
    confirmed, today = np.empty(confirmed_days), np.empty(8)
    for index, given in enumerate(parameters):
        beta, k, gamma, delta, i0, sigma, theta, k_travel = given
        first = total = min(i0, people)
        for day in range(latent_days):
            warming[index, day] = total
            new = contacts * beta * total * (1 - total / people)
            new = min(new + travel[1, day] * (1 + beta * k_travel), people - total)
            latent[latent_days - 1 - day] = new
            total += new
        quarantined = sigma * (first + latent[1:].sum())
        latent[1:] *= 1 - sigma
        waiting[:], confirmed[:] = 0, 0
        waiting[0], confirmed[0] = (1 - gamma) * quarantined, gamma * quarantined
        spreading, isolated, ill = latent.sum(), waiting[0], confirmed[0]
        totals = out[index]
        totals[0, 1], totals[4, 1], totals[5, 1] = ill, spreading + quarantined, spreading

        for day in range(1, days):
            for at in range(8):
                today[at] = given[at] * changes[day, 0, at] + changes[day, 1, at]
            beta, k, k_travel = today[0], today[1], today[7]
            gamma, delta = min(today[2], 1.0), min(today[3], 1.0)
            sigma, theta = min(today[5], 1.0), min(today[6], 1.0)
            met = contacts + (k - contacts) * changes[day, 1, 9]
            met = met * changes[day, 0, 8] + changes[day, 1, 8]
            leaving, arriving = travel[0, latent_days - 1 + day], travel[1, latent_days - 1 + day]

            spared = max(people - totals[4, day], 0.0)
            new = min(beta * met * spreading * spared / people, people / 10, spared)
            new += arriving * (1 + beta * k_travel)
            quarantined, diagnosed, died = sigma * spreading, gamma * isolated, delta * ill
            healed, spreading = _age(latent, max(1 - sigma - leaving / people, 0.0), new)
            overdue, isolated = _age(waiting, 1 - gamma, quarantined)
            recovered = 0.0
            for age in range(recovery_after, confirmed_days):
                recovered += theta * (1 - delta) * confirmed[age]
                confirmed[age] *= 1 - theta
            discharged, ill = _age(confirmed, 1 - delta, diagnosed + overdue)

            totals[0, day + 1] = totals[0, day] + diagnosed + overdue
            totals[1, day + 1] = totals[1, day] + died
            totals[2, day + 1] = totals[2, day] + recovered + discharged
            totals[3, day + 1] = totals[3, day] + healed
            totals[4, day + 1] = totals[4, day] + new
            totals[5, day + 1] = spreading
    return out, warming
