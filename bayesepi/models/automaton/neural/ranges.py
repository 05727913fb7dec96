"""The ranges that Conv2LSTM is trained on, and the best R² that any estimator has on them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.models.automaton.network import ESTIMATED

_WIDE = {"transfer": (0.0, 0.3), "infection": (0.02, 0.5), "diagnosis": (0.02, 0.35)}
# The undiagnosed, over the cases a day of the week before.
_WIDE_UNDIAGNOSED = (0.3, 300.0)
_PUBLISHED = 0.1
_GRID = 1000


@dataclass(frozen=True)
class Ranges:
    """Each parameter is uniform on its range, and scaled by it to lie between 0 and 1.

    On wide ranges the undiagnosed are uniform in their logarithm, and relative to a `level`.
    """

    ends: Mapping[str, tuple[float, float]]
    wide: bool

    @classmethod
    def of(cls, around: Mapping[str, float] | None) -> "Ranges":
        """Within 10% of some values, or wide."""
        if around is None:
            low, high = np.log(_WIDE_UNDIAGNOSED)
            return cls(_WIDE | {"undiagnosed": (low, high)}, wide=True)
        ends = {k: (v * (1 - _PUBLISHED), v * (1 + _PUBLISHED)) for k, v in around.items()}
        return cls(ends, wide=False)

    def values(self, scaled: Array, level: Array | float) -> dict[str, Array]:
        """The parameters, from their scaled values on the last axis."""
        low, high = np.array([self.ends[name] for name in ESTIMATED]).T
        found = dict(zip(ESTIMATED, np.moveaxis(low + scaled * (high - low), -1, 0), strict=True))
        return found | {"undiagnosed": level * np.exp(found["undiagnosed"])} if self.wide else found

    def best(self, scaled: Array) -> Array:
        """The means of the scaled parameters, given exactly the three things that maps depend on.

        Those are transfer, infection − diagnosis and diagnosis × undiagnosed. Along the line that
        they leave, the density of diagnosis is the Jacobian of the product.
        """
        true = {name: own[:, None] for name, own in self.values(scaled, 1.0).items()}
        (low, high), steps = self.ends["diagnosis"], (np.arange(_GRID) + 0.5) / _GRID
        # The true value is on the line too, however short the line is.
        diagnosis = np.hstack(
            [true["diagnosis"], np.tile(low + steps * (high - low), (len(scaled), 1))]
        )
        undiagnosed = true["undiagnosed"] * true["diagnosis"] / diagnosis
        line = {
            "transfer": true["transfer"] + 0 * diagnosis,
            "infection": true["infection"] - true["diagnosis"] + diagnosis,
            "diagnosis": diagnosis,
            "undiagnosed": np.log(undiagnosed) if self.wide else undiagnosed,
        }
        on = np.array([(line[k] - self.ends[k][0]) / np.ptp(self.ends[k]) for k in ESTIMATED])
        weights = (np.abs(on - 0.5) <= 0.5 + 1e-9).all(axis=0) / (1 if self.wide else diagnosis)
        return np.asarray(((on * weights).sum(axis=-1) / weights.sum(axis=-1)).T)


def r_squared(true: Array, estimated: Array) -> dict[str, float]:
    """The share of each parameter's variance that the estimates account for."""
    shares = 1 - ((true - estimated) ** 2).mean(axis=0) / true.var(axis=0)
    return dict(zip(ESTIMATED, shares.tolist(), strict=True))
