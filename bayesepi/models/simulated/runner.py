"""The types through which a simulator is run and searched."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.probability.priors import Setting

# A runner takes parameters of shape (run, parameter) and a seed for each run. It returns outputs of
# shape (run, output, 1 + day), in which counts are running totals after a first column of zeros.
Runner: TypeAlias = Callable[[Array, Array], Array]


class SimulatorError(InputError):
    """A simulator failed, or returned values that are not counts. The message has its inputs."""


class Site(NamedTuple):
    """The region for which a simulator is run, and the date of its day 0."""

    region: str
    start: Any


class Search(NamedTuple):
    """The settings of a search for a point estimate.

    `box` has a prior, which sets the range, or a fixed value for each parameter. `budget` is the
    number of runs allowed. The loss weights day t of T by (t/T)^`recency`.
    """

    box: Mapping[str, Setting]
    budget: int
    recency: float
