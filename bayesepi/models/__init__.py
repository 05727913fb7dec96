"""The model families. Each is one folder or file here, built on `bayesepi.core`."""

from bayesepi.core.extended import Extended
from bayesepi.core.model import Model
from bayesepi.core.process import Process
from bayesepi.models.auto.rule import curves
from bayesepi.models.automaton.model import CASUIR
from bayesepi.models.automaton.network import NeuralNetwork
from bayesepi.models.autoregression.model import Autoregression
from bayesepi.models.baseline import Baseline
from bayesepi.models.branching.model import Branching
from bayesepi.models.bridge.model import Bridge
from bayesepi.models.compartments.declaration import Declaration, Flow, Observed
from bayesepi.models.compartments.families import SEIR, SEIRSD, SIR, SUIR
from bayesepi.models.compartments.model import Compartmental
from bayesepi.models.compartments.model_file import from_toml
from bayesepi.models.compartments.network import SEIRSDNetwork
from bayesepi.models.curve.families import (
    Boltzmann,
    Gaussian,
    Gompertz,
    Poisson,
    ReversedGompertz,
    Richards,
    Tanh,
)
from bayesepi.models.curve.model import Curve
from bayesepi.models.ensemble.model import Ensemble
from bayesepi.models.growth.model import Growth
from bayesepi.models.learned.model import Learned
from bayesepi.models.registry import from_dict, from_json, named, register
from bayesepi.models.renewal.model import Renewal
from bayesepi.models.seasonal.model import Seasonal
from bayesepi.models.simulated.custom import Simulator
from bayesepi.models.simulated.mlsim import MLSim
from bayesepi.models.sindy.model import SINDy

__all__ = [
    "CASUIR",
    "SEIR",
    "SEIRSD",
    "SIR",
    "SUIR",
    "Autoregression",
    "Baseline",
    "Boltzmann",
    "Branching",
    "Bridge",
    "Compartmental",
    "Curve",
    "Declaration",
    "Ensemble",
    "Extended",
    "Flow",
    "Gaussian",
    "Gompertz",
    "Growth",
    "Learned",
    "MLSim",
    "Model",
    "NeuralNetwork",
    "Observed",
    "Poisson",
    "Process",
    "Renewal",
    "ReversedGompertz",
    "Richards",
    "SEIRSDNetwork",
    "SINDy",
    "Seasonal",
    "Simulator",
    "Tanh",
    "curves",
    "from_dict",
    "from_json",
    "from_toml",
    "named",
    "register",
]
