"""The neural estimators' settings and training ranges. Nothing here needs PyTorch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.settings import whole_number
from bayesepi.errors import InputError, listing
from bayesepi.frozen import Frozen

# What Conv2LSTM estimates, the days of maps that it sees, and the days of a training movie.
ESTIMATED = ("transfer", "infection", "diagnosis", "undiagnosed")
FRAMES, MOVIE_DAYS = 7, 30
_WIDE = {"transfer": (0.0, 0.3), "infection": (0.02, 0.5), "diagnosis": (0.02, 0.35)}
# The undiagnosed, over the cases a day of the week before.
_WIDE_UNDIAGNOSED = (0.3, 300.0)
_PUBLISHED = 0.1
_GRID = 1000


@dataclass(frozen=True, kw_only=True)
class NeuralNetwork:
    """A Conv2LSTM and its training. `NeuralNetwork.published()` is Wang et al.'s.

    Parameters
    ----------
    channels, hidden
        The width of the four convolutions, and of the LSTM and the dense layer.
    derived
        Show the network each day's new cases against the day before and the first map, and the
        day's number. Otherwise it sees only the log of the cumulative cases.
    around
        Values of transfer, infection, diagnosis and undiagnosed. The point estimator then trains as
        published: within 10% of them, from the counts' own first map, and with no reporting noise.
        By default it trains on wide ranges, many first maps and noisy reports, as real maps need.
    movies
        The simulations, of which a tenth are held out. The posterior draws new ones each epoch.
    epochs
        Passes over the movies, each of which takes one week from every movie.
    seed
        Of the movies, the first weights and the order of training.

    Examples
    --------
    >>> quick = be.models.NeuralNetwork(movies=2_000, epochs=5)
    """

    channels: int = 16
    hidden: int = 64
    derived: bool = True
    around: Mapping[str, float] | None = None
    movies: int = 10_000
    epochs: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        bounds = {
            "channels": (1, 256),
            "hidden": (2, 1024),
            "movies": (100, 100_000),
            "epochs": (1, 10_000),
            "seed": (0, 2**31),
        }
        for name, (least, most) in bounds.items():
            whole_number(name, getattr(self, name), least, most)
        if self.around is None:
            return
        if set(self.around) != set(ESTIMATED) or not all(
            isinstance(value, Real) and 0 < value < (math.inf if name == "undiagnosed" else 0.9)
            for name, value in self.around.items()
        ):
            raise InputError(
                f"around must give a number above 0 for each of {listing(ESTIMATED)}, with the "
                "three rates below 0.9."
            )
        values = Frozen({name: float(self.around[name]) for name in ESTIMATED})
        object.__setattr__(self, "around", values)

    @classmethod
    def published(cls, **settings: Any) -> "NeuralNetwork":
        """The paper's 11.5 million weights, on maps of cumulative cases alone.

        Parameters
        ----------
        settings
            Any others of `NeuralNetwork`, such as `epochs`.
        """
        return replace(cls(channels=64, hidden=256, derived=False), **settings)

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON-ready data."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return settings | {"around": self.around and dict(self.around)}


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
        p = dict(zip(ESTIMATED, np.moveaxis(low + scaled * (high - low), -1, 0), strict=True))
        return p | {"undiagnosed": level * np.exp(p["undiagnosed"])} if self.wide else p

    def best(self, scaled: Array) -> Array:
        """The means of the scaled parameters, given exactly the three things that maps depend on.

        Those are transfer, infection − diagnosis and diagnosis × undiagnosed. Along the line that
        they leave, the density of diagnosis is the Jacobian of the product.
        """
        true = {name: values[:, None] for name, values in self.values(scaled, 1.0).items()}
        (low, high), steps = self.ends["diagnosis"], (np.arange(_GRID) + 0.5) / _GRID
        # The true value is on the line too, however short the line is.
        grid = np.tile(low + steps * (high - low), (len(scaled), 1))
        diagnosis = np.hstack([true["diagnosis"], grid])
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
