"""The types through which a simulator is run and searched."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.probability.priors import Setting

# From parameters over (run, parameter) and a seed for each run, to the outputs over
# (run, output, 1 + day). Counts are running totals, from a first column of zeros.
Runner: TypeAlias = Callable[[Array, Array], Array]


class SimulatorError(InputError):
    """A simulator failed, or gave what cannot be counts. The message has its parameters."""


class Site(NamedTuple):
    """Where a model is run, and the date of its day 0."""

    region: str
    start: Any


class Search(NamedTuple):
    """Each parameter's range or fixed value, the runs allowed, and the power that weights days."""

    box: Mapping[str, Setting]
    budget: int
    recency: float
