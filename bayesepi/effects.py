"""The kinds of effect, and the means to add one. `core/effects/` has a file for each."""

from bayesepi.core.effects.change_points import ChangePoints
from bayesepi.core.effects.covariates import Covariates
from bayesepi.core.effects.effect import Deviations, Effect, Factor, Frame
from bayesepi.core.effects.kinds import register
from bayesepi.core.effects.measures import Measures
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.regions import RegionEffects
from bayesepi.core.effects.seasons import Seasons
from bayesepi.core.effects.steady_trend import SteadyTrend

__all__ = [
    "ChangePoints",
    "Covariates",
    "Deviations",
    "Effect",
    "Factor",
    "Frame",
    "Measures",
    "RandomWalk",
    "RegionEffects",
    "Seasons",
    "SteadyTrend",
    "register",
]
