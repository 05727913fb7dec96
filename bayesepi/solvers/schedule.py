"""What a run of the ODE solver needs besides the coefficients: its days, steps and travel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array

# The evaluations of the derivatives in one step of each Runge–Kutta method.
STAGES = {"rk4": 4, "euler": 1}


@dataclass(frozen=True, eq=False)
class Routes:
    """Travel between regions, which are given by their indices.

    `shares` is the fraction of the origin that takes each route in a day, over (route,) or over
    (day, route).
    """

    origins: Array
    destinations: Array
    shares: Array

    @classmethod
    def of_matrix(cls, shares: Array) -> "Routes":
        """List the routes with any travel, from shares over ([day,] origin, destination)."""
        used = np.abs(shares).reshape(-1, *shares.shape[-2:]).sum(axis=0)
        np.fill_diagonal(used, 0)
        origins, destinations = np.nonzero(used)
        # Neighbouring routes then touch different regions, so the processor can overlap them.
        order = np.argsort((destinations - origins) % len(used), kind="stable")
        origins, destinations = origins[order], destinations[order]
        return cls(origins, destinations, shares[..., origins, destinations])


NO_ROUTES = Routes(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """The days to integrate over, and the method.

    Attributes
    ----------
    method, steps_per_day
        "rk4" or "euler", and the number of equal steps into which it divides a day.
    first_t
        The time at the start of the first day.
    levels
        For each day, the index of the set of coefficients that holds.
    starts
        For each region, the first day on which its state moves, counted from 0 at `first_t`.
    routes
        The travel between regions, which takes place at the end of each day.
    """

    method: str
    steps_per_day: int
    first_t: int
    levels: Array
    starts: Array
    routes: Routes = NO_ROUTES

    @cached_property
    def packed(self) -> Array:
        """The schedule as one vector for compiled code: five header numbers, then the arrays."""
        routes = self.routes
        days = self.levels.size
        if routes.shares.shape not in ((routes.origins.size,), (days, routes.origins.size)):
            raise ValueError(f"Travel shares of shape {routes.shares.shape} do not fit the days.")
        header = [self.steps_per_day, STAGES[self.method], self.first_t, days, routes.origins.size]
        arrays = (self.starts, self.levels, routes.origins, routes.destinations, routes.shares)
        return np.concatenate([header, *map(np.ravel, arrays)]).astype(float)
