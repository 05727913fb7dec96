"""The automaton's unknowns as one vector, in the combinations that counts identify.

Counts fix the growth rate, infection − diagnosis, and the first cases, diagnosis × undiagnosed.
Those two are coordinates. The third, the log of the two rates' geometric mean, rests on the priors.
"""

from collections.abc import Mapping

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.models import links
from bayesepi.models.algebra import NUMPY, Algebra
from bayesepi.models.compartments.declaration import Setting
from bayesepi.models.priors import Prior

STEPS, CONTRASTS = "growth_steps", "weekday_contrasts"
# Vectors whose entries are Normal about zero, and the parameter that is their spread.
SPREAD_OF = {STEPS: "growth_sd", CONTRASTS: "weekday_sd"}


class Coordinates:
    """The free parameters come first, each on its unbounded scale, and then any vectors.

    A prior with two bounds has no log scale, so its parameter stays out of the combinations.
    """

    def __init__(self, settings: Mapping[str, Setting], steps: int) -> None:
        self.priors = {name: own for name, own in settings.items() if isinstance(own, Prior)}
        self.fixed = {name: own for name, own in settings.items() if not isinstance(own, Prior)}
        self.columns = links.columns(list(self.priors.values()))
        self.place = {name: index for index, name in enumerate(self.priors)}
        self.size, self.vectors = len(self.priors), {}
        for name, size in ((STEPS, steps), (CONTRASTS, 6)):
            if size and settings.get(SPREAD_OF[name], 0) != 0:
                self.vectors[name] = slice(self.size, self.size + size)
                self.size += size
        logged = {name for name, index in self.place.items() if self.columns["log"][index]}
        self.by_growth = {"infection", "diagnosis"} <= logged
        self.by_cases = {"diagnosis", "undiagnosed"} <= logged

    def _unit(self, name: str) -> Array:
        return np.asarray(np.eye(len(self.priors))[self.place[name]])

    def _entry(self, vector: Tensor, name: str) -> Tensor:
        return vector[..., self.place[name], None]

    def _with(self, vector: Tensor, **entries: Tensor) -> Tensor:
        for name, value in entries.items():
            vector = vector * (1 - self._unit(name)) + value * self._unit(name)
        return vector

    def _unbounded(self, position: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
        """The parameters on their own unbounded scales, and the log Jacobian."""
        u, log_jacobian = position[..., : len(self.priors)], 0.0
        if self.by_growth:
            growth, log_mean = self._entry(u, "infection"), self._entry(u, "diagnosis")
            both = (growth**2 + 4 * xp.exp(2 * log_mean)) ** 0.5
            u = self._with(
                u, infection=xp.log((both + growth) / 2), diagnosis=xp.log((both - growth) / 2)
            )
            log_jacobian = -xp.log(both)[..., 0]
        if self.by_cases:
            u = u - self._entry(u, "diagnosis") * self._unit("undiagnosed")
        return u, log_jacobian

    def parameters(
        self, position: Tensor, columns: Mapping[str, Tensor], xp: Algebra
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The unknowns at a position, and its log prior density but for a constant."""
        u, log_prior = self._unbounded(position, xp)
        log_prior += links.log_density(u, columns["mu"], columns["sigma"], columns, xp).sum(-1)
        values = links.bounded(u, columns, xp)
        found = {name: values[..., index] for name, index in self.place.items()}
        for name, entries in self.vectors.items():
            found[name] = position[..., entries]
            spread = (self.fixed | found)[SPREAD_OF[name]]
            log_prior -= 0.5 * (found[name] ** 2).sum(-1) / spread**2
            log_prior -= (entries.stop - entries.start) * xp.log(spread)
        return found, log_prior

    def named(self, position: Array) -> dict[str, Array]:
        """The unknowns at positions."""
        return self.parameters(position, self.columns, NUMPY)[0]

    def position(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `named`, over (draw, coordinate)."""
        u = np.array(
            [[links.unbounded(own, one)[0] for one in values[k]] for k, own in self.priors.items()]
        ).T
        if self.by_cases:
            u = u + self._entry(u, "diagnosis") * self._unit("undiagnosed")
        if self.by_growth:
            infection, diagnosis = self._entry(u, "infection"), self._entry(u, "diagnosis")
            growth = np.exp(infection) - np.exp(diagnosis)
            u = self._with(u, infection=growth, diagnosis=(infection + diagnosis) / 2)
        return np.hstack([u, *(values[name] for name in self.vectors)])

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the unknowns from their priors."""
        found = {name: own.distribution.rvs(count, rng) for name, own in self.priors.items()}
        for name, entries in self.vectors.items():
            spread = np.reshape((self.fixed | found)[SPREAD_OF[name]], (-1, 1))
            found[name] = spread * rng.standard_normal((count, entries.stop - entries.start))
        return found
