"""The parts from which to write a model family that has a latent state.

A family that is only a formula of the day needs none of these: it subclasses `models.Process`.
"""

from bayesepi.core.joint import Joint
from bayesepi.core.joint_model import JointModel
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.paths import Path, Paths, Trajectory
from bayesepi.core.predictor import Future
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.probability.parameters import Parameters

__all__ = [
    "Future",
    "Joint",
    "JointModel",
    "JointPredictor",
    "Parameters",
    "Path",
    "Paths",
    "Point",
    "Reparameterisation",
    "Trajectory",
]
