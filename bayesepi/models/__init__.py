"""The model families. Each is one folder or file here, built on `bayesepi.core`.

A family is imported on first use, since some need libraries that are slow to load, such as SymPy.
"""

from typing import TYPE_CHECKING

from bayesepi.lazy import LazyExports

if TYPE_CHECKING:
    from bayesepi.core.extended import Extended as Extended
    from bayesepi.core.model import Model as Model
    from bayesepi.core.process import Process as Process
    from bayesepi.models.auto.rule import curves as curves
    from bayesepi.models.automaton.model import CASUIR as CASUIR
    from bayesepi.models.automaton.network import NeuralNetwork as NeuralNetwork
    from bayesepi.models.autoregression.model import Autoregression as Autoregression
    from bayesepi.models.baseline import Baseline as Baseline
    from bayesepi.models.branching.model import Branching as Branching
    from bayesepi.models.bridge.model import Bridge as Bridge
    from bayesepi.models.compartments.declaration import Declaration as Declaration
    from bayesepi.models.compartments.declaration import Flow as Flow
    from bayesepi.models.compartments.declaration import Observed as Observed
    from bayesepi.models.compartments.families import SEIR as SEIR
    from bayesepi.models.compartments.families import SEIRSD as SEIRSD
    from bayesepi.models.compartments.families import SIR as SIR
    from bayesepi.models.compartments.families import SUIR as SUIR
    from bayesepi.models.compartments.model import Compartmental as Compartmental
    from bayesepi.models.compartments.model_file import from_toml as from_toml
    from bayesepi.models.compartments.network import SEIRSDNetwork as SEIRSDNetwork
    from bayesepi.models.curve.families import Boltzmann as Boltzmann
    from bayesepi.models.curve.families import Gaussian as Gaussian
    from bayesepi.models.curve.families import Gompertz as Gompertz
    from bayesepi.models.curve.families import Poisson as Poisson
    from bayesepi.models.curve.families import ReversedGompertz as ReversedGompertz
    from bayesepi.models.curve.families import Richards as Richards
    from bayesepi.models.curve.families import Tanh as Tanh
    from bayesepi.models.curve.model import Curve as Curve
    from bayesepi.models.ensemble.model import Ensemble as Ensemble
    from bayesepi.models.growth.model import Growth as Growth
    from bayesepi.models.learned.model import Learned as Learned
    from bayesepi.models.registry import from_dict as from_dict
    from bayesepi.models.registry import from_json as from_json
    from bayesepi.models.registry import named as named
    from bayesepi.models.registry import register as register
    from bayesepi.models.renewal.model import Renewal as Renewal
    from bayesepi.models.seasonal.model import Seasonal as Seasonal
    from bayesepi.models.simulated.custom import Simulator as Simulator
    from bayesepi.models.simulated.mlsim import MLSim as MLSim
    from bayesepi.models.sindy.model import SINDy as SINDy
else:
    _exports = LazyExports(__name__, __file__)
    __all__ = _exports.names()
    __getattr__ = _exports.load
    __dir__ = _exports.names
