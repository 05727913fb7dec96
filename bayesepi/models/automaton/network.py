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

# The parameters that Conv2LSTM estimates, in the order of its outputs.
ESTIMATED = ("transfer", "infection", "diagnosis", "undiagnosed")
# The network sees this many daily maps at once.
FRAMES = 7
# The length of a movie, which is one simulated outbreak of the training set.
MOVIE_DAYS = 30
_WIDE_RATES = {"transfer": (0.0, 0.3), "infection": (0.02, 0.5), "diagnosis": (0.02, 0.35)}
# The range of the undiagnosed, as a multiple of the cases a day of the week before.
_WIDE_UNDIAGNOSED = (0.3, 300.0)
# The paper trains within this share of given values.
_PUBLISHED_HALF_WIDTH = 0.1
_GRID_POINTS = 1000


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
    """The ranges on which Conv2LSTM's training parameters are uniform.

    `ends` has each parameter's (low, high). A *scaled* value is (value − low) / (high − low). On
    `wide` ranges, the ends of the undiagnosed are those of log(undiagnosed / level), where the
    level is the cases a day before the start.
    """

    ends: Mapping[str, tuple[float, float]]
    wide: bool

    @classmethod
    def of(cls, around: Mapping[str, float] | None) -> "Ranges":
        """Return ranges within 10% of the values `around`, or the wide ranges for None."""
        if around is None:
            low, high = np.log(_WIDE_UNDIAGNOSED)
            return cls(_WIDE_RATES | {"undiagnosed": (low, high)}, wide=True)
        ends = {
            k: (v * (1 - _PUBLISHED_HALF_WIDTH), v * (1 + _PUBLISHED_HALF_WIDTH))
            for k, v in around.items()
        }
        return cls(ends, wide=False)

    def values(self, scaled: Array, level: Array | float) -> dict[str, Array]:
        """Convert scaled values, shape (…, parameter), to the parameters by name."""
        low, high = np.array([self.ends[name] for name in ESTIMATED]).T
        p = dict(zip(ESTIMATED, np.moveaxis(low + scaled * (high - low), -1, 0), strict=True))
        return p | {"undiagnosed": level * np.exp(p["undiagnosed"])} if self.wide else p

    def best(self, scaled: Array) -> Array:
        """Return the best possible estimates of true scaled values, shape (movie, parameter).

        Maps depend only on transfer, infection − diagnosis and diagnosis × undiagnosed. Knowing
        those exactly leaves a line of parameters, and the best estimate is the mean along it. On
        that line the density of diagnosis is the Jacobian of the product: 1 / diagnosis, or
        constant on wide ranges. The R² of these means is a ceiling for any estimator.
        """
        true = {name: values[:, None] for name, values in self.values(scaled, 1.0).items()}
        low, high = self.ends["diagnosis"]
        steps = (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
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
        scaled_line = np.array(
            [(line[k] - self.ends[k][0]) / np.ptp(self.ends[k]) for k in ESTIMATED]
        )
        in_range = (np.abs(scaled_line - 0.5) <= 0.5 + 1e-9).all(axis=0)
        weights = in_range / (1 if self.wide else diagnosis)
        return np.asarray(((scaled_line * weights).sum(axis=-1) / weights.sum(axis=-1)).T)


def r_squared(true: Array, estimated: Array) -> dict[str, float]:
    """Return each parameter's R², from true and estimated values of shape (movie, parameter)."""
    shares = 1 - ((true - estimated) ** 2).mean(axis=0) / true.var(axis=0)
    return dict(zip(ESTIMATED, shares.tolist(), strict=True))
