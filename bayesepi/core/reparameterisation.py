"""The coordinates in which NUTS moves: a bijection around a joint distribution's one density."""

import threading
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.joint import Joint
from bayesepi.inference import nuts
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.probability.algebra import NUMPY, Algebra


class Point(NamedTuple):
    """The unknowns on their unbounded scales, and the log Jacobian but for a constant.

    A change of coordinates that has had to run the process hands on its `events`.
    """

    unbounded: dict[str, Tensor]
    log_jacobian: Tensor = 0.0
    events: Tensor = None


class Reparameterisation:
    """This one changes nothing. A poor one costs speed, but cannot change the posterior.

    Chains start up to `jitter` from `start`.
    """

    tuning = nuts.Tuning()

    def __init__(self, joint: Joint[Any], start: Array, jitter: Array | float) -> None:
        self.joint, self.parameters = joint, joint.parameters
        self.start, self.jitter = start, jitter

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Where a position of the sampler lies."""
        return Point(self.parameters.split(position))

    def log_density(self, position: Tensor, xp: Algebra) -> Tensor:
        """What NUTS samples."""
        unbounded, log_jacobian, events = self.point(position, xp)
        return self.joint.log_density(unbounded, xp, events) + log_jacobian

    def named(self, positions: Array) -> xr.Dataset:
        """The parameters at positions over (chain, draw, coordinate)."""
        # A chain at a time, since finding them may run the process.
        chains = [self.point(chain, NUMPY).unbounded for chain in positions]
        unbounded = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
        return self.joint.named(self.parameters.values(unbounded, NUMPY))

    def sample(self, sampling: Sampling, rng: np.random.Generator, stop: threading.Event) -> Solved:
        """The posterior, by NUTS."""
        label = ", ".join(self.joint.regions[:3])
        given = nuts.SamplerInput(
            label, self.log_density, self.start, self.jitter, self.named, self.tuning
        )
        return nuts.sample(given, sampling, rng, stop)


def log_softplus(x: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
    """The log of a positive number that is linear in x above 1, and that log's log Jacobian.

    A posterior that ends steeply above and gently below is rounder in x than in the log.
    """
    log = xp.log(xp.softplus(x))
    return log, -xp.softplus(-x) - log
