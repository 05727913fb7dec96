"""The effect of all that is not measured: a weekly random walk in log transmission."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Deviations, Effect, Frame
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Effect):
    """x[week] = damping × x[week − 1] + step, with Normal steps. Days are interpolated.

    Parameters
    ----------
    name
        What its parameters' names start with: `walk_sd` and `walk_steps`.
    shared
        Whether all regions follow one walk. Otherwise each has its own.
    damping
        The share of the walk that is left after a week.

    Examples
    --------
    >>> list(be.effects.RandomWalk(shared=True).default_priors())
    ['walk_sd']
    """

    kind = "random-walk"

    name: str = "walk"
    shared: bool = False
    damping: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"A walk's name is {self.name!r}. Give letters and underscores.")
        if not (isinstance(self.damping, Real) and 0 <= self.damping <= 1):
            raise InputError(f"A walk's damping is {self.damping!r}, but must be from 0 to 1.")

    def default_priors(self) -> dict[str, Setting]:
        return {f"{self.name}_sd": Prior.around(0.05, 1)}

    def deviations(self) -> dict[str, Deviations]:
        dims = ("step",) if self.shared else ("region", "step")
        return {f"{self.name}_steps": Deviations(f"{self.name}_sd", dims)}

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return the walk's term in log transmission, shape (…, region or 1, day).

        The weekly values follow x[week] = damping × x[week − 1] + step[week], and the days between
        them are interpolated.

        Parameters
        ----------
        p
            The parameters by name, with the weekly steps as `NAME_steps`.
        frame
            The regions and days that are wanted.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        # The walk starts at 0, or at the log of `initial_NAME` if the process has that parameter.
        first = p.get(f"initial_{self.name}")
        initial = np.zeros((1, 1)) if first is None else xp.log(first)
        walk = replace(frame.walk, damping=self.damping)
        return walk.path(initial, p[f"{self.name}_steps"], frame.days, xp)

    def ahead(
        self, p: Values, frame: Frame, rng_of: Callable[..., np.random.Generator]
    ) -> dict[str, Array]:
        """Return the steps with new ones for the forecast's weeks: (draw, region or 1, step)."""
        steps = p[f"{self.name}_steps"]
        sd = p[f"{self.name}_sd"][:, 0, 0]
        labels = (
            [(self.name,)] if self.shared else [(region, self.name) for region in frame.regions]
        )
        extended = [
            frame.walk.continued(steps[:, row], sd, frame.days, rng_of(*label))
            for row, label in enumerate(labels)
        ]
        return {f"{self.name}_steps": np.stack(extended, axis=1)}

    @property
    def meanings(self) -> dict[str, str]:
        return {f"{self.name}_sd": "the typical weekly step of that walk in log transmission"}

    def assumptions(self, last_date: Any) -> list[str]:
        whose = "that all regions share" if self.shared else "in each region"
        return [f"Log transmission also takes a weekly random walk {whose}."]

    def specification(self, last_date: Any) -> list[str]:
        kept = f"That walk, “{self.name}”, keeps {100 * self.damping:g}% of its value each week."
        return [*self.assumptions(last_date), kept]
