"""Model families, priors and the observation model."""

from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.automaton.network import NeuralNetwork
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.compartments.declaration import Declaration, Flow, Observed
from bayesepi.models.compartments.families import SEIR, SEIRSD, SIR, SUIR
from bayesepi.models.compartments.model_file import from_toml
from bayesepi.models.compartments.network import SEIRSDNetwork
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.families import (
    Boltzmann,
    Gaussian,
    Gompertz,
    Poisson,
    ReversedGompertz,
    Richards,
    Tanh,
)
from bayesepi.models.ensemble import Ensemble
from bayesepi.models.registry import curves, from_dict, from_json, named
from bayesepi.models.series.autoregression.base import Autoregression
from bayesepi.models.series.baseline import Baseline
from bayesepi.models.series.renewal.base import Renewal
from bayesepi.models.simulated.mlsim import MLSim
from bayesepi.models.simulated.own import Simulator
from bayesepi.models.sindy.base import SINDy

__all__ = [
    "CASUIR",
    "SEIR",
    "SEIRSD",
    "SIR",
    "SUIR",
    "Autoregression",
    "Baseline",
    "Boltzmann",
    "Compartmental",
    "Curve",
    "Declaration",
    "Ensemble",
    "Flow",
    "Gaussian",
    "Gompertz",
    "MLSim",
    "Model",
    "NeuralNetwork",
    "Observed",
    "Poisson",
    "Renewal",
    "ReversedGompertz",
    "Richards",
    "SEIRSDNetwork",
    "SINDy",
    "Simulator",
    "Tanh",
    "curves",
    "from_dict",
    "from_json",
    "from_toml",
    "named",
]
