"""A steady trend, which may be straight in the counts, in their logs, or in between."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Effect, Frame
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

_DAYS_IN_YEAR = 365.25
# A straight line turns into an exponential decline below about 1 / this of its last level.
_SHARPNESS = 10.0
# The key among the parameters of the years after which a forecast's trend stops.
_UNTIL = "trend until"


@dataclass(frozen=True, kw_only=True)
class SteadyTrend(Effect):
    """log(1 + trend_power × trend_slope × t) / trend_power, at t years after the data's last day.

    A power of 1 is a straight line, and one near 0 is exponential. In a forecast the trend stops at
    a random time, which is exponential with a mean of as long as it has been fitted for.

    Examples
    --------
    >>> list(be.effects.SteadyTrend().default_priors())
    ['trend_slope', 'trend_power']
    """

    kind = "steady-trend"

    def default_priors(self) -> dict[str, Setting]:
        """Return the priors of the trend's yearly slope and of the power that sets its shape."""
        return {
            "trend_slope": Prior("Normal", mu=0, sigma=2),
            "trend_power": Prior("Uniform", lower=0.01, upper=1.2),
        }

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return the trend's term on the log scale, shape (…, 1, day).

        It is log(1 + trend_power × trend_slope × t) / trend_power, with a smooth floor that keeps
        the log's argument positive. t is the years since the last fitted date, so it is negative in
        the past. In a forecast, t stops rising at the time that `ahead` drew.

        Parameters
        ----------
        p
            The parameters by name, each of shape (…, 1, 1).
        frame
            The regions and days that are wanted.
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        years = xp.minimum(
            frame.days_since(frame.last_fitted_date) / _DAYS_IN_YEAR, p.get(_UNTIL, np.inf)
        )
        line = 1 + p["trend_power"] * p["trend_slope"] * years
        # A softplus keeps the line above zero, and the floor of −2 keeps its log finite.
        positive = xp.softplus(_SHARPNESS * xp.maximum(line, -2.0)) / _SHARPNESS
        return xp.log(positive) / p["trend_power"]

    def ahead(
        self, p: Values, frame: Frame, rng_of: Callable[..., np.random.Generator]
    ) -> dict[str, Array]:
        """Draw the years until the trend stops: exponential, with the years fitted as its mean."""
        lasted = frame.walk.moving / _DAYS_IN_YEAR
        return {_UNTIL: rng_of("trend").exponential(lasted, p["trend_slope"].shape)}

    @property
    def meanings(self) -> dict[str, str]:
        """A short description of the trend's slope and power, by parameter name."""
        return {
            "trend_slope": "the trend's yearly rate of change on the last day, on the log scale",
            "trend_power": "1 if the trend is a straight line, and near 0 if it is exponential",
        }

    def assumptions(self, last_date: Any) -> list[str]:
        """Describe the trend, and how long a forecast continues it, for the report."""
        return [
            "A steady trend, between straight and exponential, goes on until a random time, on "
            "average for as long as it has lasted."
        ]
