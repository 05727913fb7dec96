"""MLSim's daily rules, compiled by Numba.

Patients pass through three queues, each of which holds daily cohorts with the newest first. On each
day after the warm-up:

    infections  = β × contacts × latent × susceptible / population
    quarantined = σ × latent
    confirmed   = γ × those in quarantine, plus the cohort that reaches the end of that queue
    deaths      = δ × those confirmed

Latent patients who reach the end of their queue heal uncounted. The confirmed recover at the rate θ
from the age `recovery_after`, and at the end of their queue in any case. Each latent traveller who
arrives adds 1 + β × k_travel infections. In the warm-up, i0 patients infect others for
`latent_days` days, which fills the latent queue.
"""

import numba
import numpy as np

from bayesepi.arrays import Array

# The rows of the outputs, in the order of `mlsim.OUTPUTS`.
_OUTPUTS = 6
_CONFIRMED, _DEATHS, _RECOVERED, _SELF_HEALED, _INFECTIONS, _LATENT = range(_OUTPUTS)
# In `changes`, two more columns follow those of the parameters.
_PARAMETERS = 8
_CONTACTS = 8
_CONTAINED = 9


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _age(queue: Array, kept: float, newest: float) -> tuple[float, float]:
    """Age a queue by a day in place: keep a share of each cohort, and take in a new cohort.

    Return the cohort that falls off the end, and the queue's new total.
    """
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
    """Simulate MLSim for each row of `parameters`, shape (run, parameter).

    Return the outputs, shape (run, output, 1 + day), and the latent patients before each day of the
    warm-up, shape (run, latent_days). All outputs but the latent are running totals.

    On each day a parameter, and then `contacts` and `contained`, is multiplied by `changes[day, 0]`
    and has `changes[day, 1]` added. `travel[0]` has the people who leave and `travel[1]` the latent
    who arrive, from the warm-up's first day.
    """
    latent_days, quarantine_days, confirmed_days, recovery_after = lengths
    days = len(changes)
    out = np.zeros((len(parameters), _OUTPUTS, days + 1))
    warm_up = np.empty((len(parameters), latent_days))
    latent, quarantine = np.empty(latent_days), np.empty(quarantine_days)
    confirmed = np.empty(confirmed_days)
    today = np.empty(_PARAMETERS)
    for index, given in enumerate(parameters):
        beta, k, gamma, delta, i0, sigma, theta, k_travel = given
        first = total = min(i0, people)
        for day in range(latent_days):
            warm_up[index, day] = total
            new = contacts * beta * total * (1 - total / people)
            new = min(new + travel[1, day] * (1 + beta * k_travel), people - total)
            latent[latent_days - 1 - day] = new
            total += new

        # Day 0: the first patients are quarantined, and some of those are confirmed at once.
        quarantined = sigma * (first + latent[1:].sum())
        latent[1:] *= 1 - sigma
        quarantine[:], confirmed[:] = 0, 0
        quarantine[0], confirmed[0] = (1 - gamma) * quarantined, gamma * quarantined
        n_latent, n_quarantine, n_confirmed = latent.sum(), quarantine[0], confirmed[0]
        totals = out[index]
        totals[_CONFIRMED, 1] = n_confirmed
        totals[_INFECTIONS, 1] = n_latent + quarantined
        totals[_LATENT, 1] = n_latent

        for day in range(1, days):
            for at in range(_PARAMETERS):
                today[at] = given[at] * changes[day, 0, at] + changes[day, 1, at]
            beta, k, k_travel = today[0], today[1], today[7]
            gamma, delta = min(today[2], 1.0), min(today[3], 1.0)
            sigma, theta = min(today[5], 1.0), min(today[6], 1.0)
            contacts_today = contacts + (k - contacts) * changes[day, 1, _CONTAINED]
            contacts_today = (
                contacts_today * changes[day, 0, _CONTACTS] + changes[day, 1, _CONTACTS]
            )
            leaving, arriving = travel[0, latent_days - 1 + day], travel[1, latent_days - 1 + day]

            susceptible = max(people - totals[_INFECTIONS, day], 0.0)
            # At most a tenth of the people are infected in a day.
            new = min(
                beta * contacts_today * n_latent * susceptible / people, people / 10, susceptible
            )
            new += arriving * (1 + beta * k_travel)
            quarantined = sigma * n_latent
            diagnosed = gamma * n_quarantine
            died = delta * n_confirmed
            healed, n_latent = _age(latent, max(1 - sigma - leaving / people, 0.0), new)
            overdue, n_quarantine = _age(quarantine, 1 - gamma, quarantined)
            recovered = 0.0
            for age in range(recovery_after, confirmed_days):
                recovered += theta * (1 - delta) * confirmed[age]
                confirmed[age] *= 1 - theta
            discharged, n_confirmed = _age(confirmed, 1 - delta, diagnosed + overdue)

            totals[_CONFIRMED, day + 1] = totals[_CONFIRMED, day] + diagnosed + overdue
            totals[_DEATHS, day + 1] = totals[_DEATHS, day] + died
            totals[_RECOVERED, day + 1] = totals[_RECOVERED, day] + recovered + discharged
            totals[_SELF_HEALED, day + 1] = totals[_SELF_HEALED, day] + healed
            totals[_INFECTIONS, day + 1] = totals[_INFECTIONS, day] + new
            totals[_LATENT, day + 1] = n_latent
    return out, warm_up
