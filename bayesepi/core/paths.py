"""A joint distribution's process in PyTensor, run past the data, for the PyMC model.

    log transmission → states, such as infections → events → expected reports

Each stage is a separate method. `graph.py` makes a named variable of each result, so that a
variable which a user has replaced can enter the next stage.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Frame
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.joint import Joint
from bayesepi.core.quantities import Draws
from bayesepi.core.streams.observation import Observation
from bayesepi.errors import InputError
from bayesepi.probability.algebra import Algebra, joined
from bayesepi.probability.parameters import STANDARD_NORMAL, Labelled, Parameters, Values

JointType = TypeVar("JointType", bound=Joint[Any])
# The names of a dimension and of two variables in the PyMC model.
DAY = "day"
LOG_TRANSMISSION = "log_transmission"
EXPECTED = "expected"


class Path(NamedTuple):
    """A latent quantity by day, such as infections.

    Parameters
    ----------
    values
        Shape (region, day).
    earlier
        The number of leading entries that come before the process's first day, such as an
        initial state.
    is_flow
        Whether the quantity is zero before its first entry. Otherwise it equals that entry.

    Examples
    --------
    >>> be.families.Path(np.ones((1, 30)), is_flow=True).earlier
    0
    """

    values: Tensor
    earlier: int = 0
    is_flow: bool = False


class Trajectory(NamedTuple):
    """The result of running a process.

    Parameters
    ----------
    events
        The expected events, shape (row, day), where a row is one signal in one region.
    paths
        The latent quantities by day, which become variables of the PyMC model.
    quantities
        Other derived quantities, each with its dimensions.

    Examples
    --------
    >>> events = np.ones((1, 30))
    >>> list(be.families.Trajectory(events, {"infections": be.families.Path(events)}, {}).paths)
    ['infections']
    """

    events: Tensor
    paths: dict[str, Path]
    quantities: Labelled


class Paths(Generic[JointType]):
    """The run of a joint distribution's process up to `last_date`, in PyTensor.

    A family's subclass must supply `run`, whose events must equal `Joint.events` on the fitted
    days. It also supplies:

    - `log_transmission`, if the process has transmission that a user may replace;
    - `declare_future`, if anything after the data is random, usually by calling
      `continue_walk`, `continue_effects` or `continue_streams`;
    - `solver_error`, if the process is solved numerically.

    Parameters
    ----------
    joint, last_date
        The joint distribution, and the last date of the run.

    Attributes
    ----------
    days, ahead
        The number of days in the run, and how many of them follow the fitted days.
    future
        The unknowns of the days ahead, which are all standard Normal.

    Examples
    --------
    >>> (joint,) = be.models.Gompertz().joints(counts)
    >>> be.families.Paths(joint, counts.indexes["date"][-1] + pd.Timedelta(days=7)).ahead
    7
    """

    def __init__(self, joint: JointType, last_date: Any) -> None:
        self.joint = joint
        self.days = int((last_date - self.first_date).days) + 1
        self.ahead = self.days - joint.days
        self.future = Parameters(region=np.array(joint.regions, dtype=object))
        # Maps the name of each random walk's steps to the name of their sd.
        self._walks: dict[str, str] = {}
        if self.ahead:
            self.declare_future()

    @property
    def first_date(self) -> Any:
        """The date of the process's first day."""
        row = self.joint.rows[0]
        return row.series.origin + pd.Timedelta(days=row.first_day)

    def declare_future(self) -> None:
        """Add whatever is random about the days ahead to `future`."""

    def log_transmission(self, p: Values, xp: Algebra) -> Tensor | None:
        """Return log transmission, shape (region or 1, day), or None if the process has none."""
        return None

    def run(self, p: Values, log_transmission: Tensor | None, xp: Algebra) -> Trajectory:
        """Run the process for `self.days` days.

        Parameters
        ----------
        p
            The parameters by name, those of `future` too.
        log_transmission
            Shape (region, day), or None if the process has no transmission.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        raise NotImplementedError

    def solver_error(self, draws: Draws, log_transmission: Array) -> float | None:
        """Return the numerical solver's error, or None if the process uses no solver.

        `log_transmission` has shape (draw, region, day).
        """
        return None

    # Random walks.

    def continue_walk(self, steps: str, sd: str, dims: tuple[str, ...]) -> None:
        """Declare the future steps of a weekly random walk, as `future_STEPS`.

        Parameters
        ----------
        steps, sd
            The names of the walk's fitted steps, and of their standard deviation.
        dims
            The dimensions of the new unknown, before `future_week`.
        """
        self.future.coords["future_week"] = range(math.ceil(self.ahead / 7))
        self.future.add(f"future_{steps}", STANDARD_NORMAL, (*dims, "future_week"))
        self._walks[steps] = sd

    def future_steps(self, steps: str, p: Values) -> Tensor:
        """Return a walk's steps after the data: its standard Normal unknowns times its sd."""
        axes = len(self.future.dims[f"future_{steps}"])
        return p[f"future_{steps}"] * self.joint.parameters.with_trailing_axes(
            p, self._walks[steps], axes
        )

    def continued(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """Return the parameters, with each walk's future steps appended to its fitted ones.

        Parameters
        ----------
        p, xp
            As given to `run`.
        """
        longer = {
            steps: joined([p[steps], self.future_steps(steps, p)], xp)
            for steps in self._walks
            if steps in p
        }
        return {**p, **longer}

    def continue_streams(self, observation: Observation | None) -> None:
        """Declare the future steps of each stream's ascertainment that follows a random walk."""
        for name in observation.walks if observation else ():
            self.continue_walk(f"{name}_steps", f"{name}_sd", ("region",))

    # Effects.

    def continue_effects(self, effects: EffectSum) -> None:
        """Declare the future steps of the effects' random walks.

        Raise `InputError` if an effect has any other unknown future, such as a covariate's values.
        """
        for name, values in self._drawn_ahead(effects).items():
            if name in effects.deviations:
                sd, dims = effects.deviations[name]
                self.continue_walk(name, sd, dims[:-1])
            elif len(values) > 1:
                # The values have an axis of draws, so they are random.
                raise InputError(
                    f"The {name} are not known up to the horizon, and a PyMC model cannot draw "
                    "them as a forecast does. Build with no horizon. For a covariate you can "
                    "instead give its values on those dates too."
                )

    def _drawn_ahead(self, effects: EffectSum) -> Mapping[str, Array]:
        """Return what the effects would draw for a forecast, on a trial with two prior draws."""
        parameters = self.joint.parameters
        rng = np.random.default_rng(0)
        fixed = {name: np.stack([values] * 2) for name, values in parameters.fixed.items()}
        p = effects.shaped(parameters.draw(2, rng) | fixed, self.scalar_dims)
        drawn: dict[str, Array] = {}
        for effect in effects.effects:
            drawn |= effect.ahead(p, self.frame_of(effects), lambda *labels: rng)
        return drawn

    @cached_property
    def scalar_dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions, by name, of the parameters that `EffectSum.shaped` can reshape."""
        dims = self.joint.parameters.dims
        return {name: axes for name, axes in dims.items() if {*axes} <= {"region", "step"}}

    def frame_of(self, effects: EffectSum) -> Frame:
        """Return the effects' `Frame` (their regions and dates), extended to this run's days."""
        return replace(effects.frame, days=self.days)

    def log_factor(self, effects: EffectSum, p: Values, xp: Algebra) -> Tensor:
        """Return the sum of the effects on log transmission, shape (region or 1, day)."""
        return effects.log_factor(effects.shaped(p, self.scalar_dims), xp, self.frame_of(effects))
