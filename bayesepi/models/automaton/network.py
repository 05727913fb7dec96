"""The settings of the automaton's neural estimators. Nothing here needs PyTorch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from bayesepi.core.settings import whole_number
from bayesepi.errors import InputError, listing
from bayesepi.frozen import Frozen

# What Conv2LSTM estimates, the days of maps that it sees, and the days of a training movie.
ESTIMATED = ("transfer", "infection", "diagnosis", "undiagnosed")
FRAMES, MOVIE_DAYS = 7, 30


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
        """The paper's 11.5 million weights, on maps of cumulative cases alone."""
        return replace(cls(channels=64, hidden=256, derived=False), **settings)

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON-ready data."""
        settings = {own.name: getattr(self, own.name) for own in fields(self)}
        return settings | {"around": self.around and dict(self.around)}
