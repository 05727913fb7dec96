"""Totals that follow known equations, solved by SciPy apart from the package."""

import numpy as np
from scipy.integrate import solve_ivp

from tests.helpers import counts_of, noisy


def solved(slope, first, days):
    """Totals over (variable, day), from day 0."""
    times = np.arange(days + 1)
    return solve_ivp(lambda _, x: slope(x), (0, days), first, t_eval=times, rtol=1e-10).y


def polynomial(coefficients, first=20, days=60):
    return solved(lambda x: np.polynomial.polynomial.polyval(x, coefficients), [first], days)[0]


def reported(totals, seed, dispersion=20):
    """Running totals of noisy counts."""
    return np.cumsum(np.r_[np.round(totals[0]), noisy(np.diff(totals), seed, dispersion)])


def sir(seed, dispersion=50, beta=0.35, gamma=0.1, people=100_000, days=90):
    """Reported cases and recoveries."""

    def slope(x):
        return beta * (x[0] - x[1]) * (1 - x[0] / people), gamma * (x[0] - x[1])

    cases, recovered = (
        counts_of(reported(own, seed + 1000 * index, dispersion), "cumulative", signal=name)
        for index, (name, own) in enumerate(
            zip(("cases", "recovered"), solved(slope, [50, 10], days), strict=True)
        )
    )
    return cases.merge(recovered)
