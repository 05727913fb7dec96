"""The module that estimates and samples each family whose work comes as jobs.

Each has `METHOD`, `estimate(counts, model)` and `jobs(counts, model, seed, sampling)`.
"""

import importlib
from types import ModuleType

from bayesepi.errors import InputError
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.curve.base import Curve
from bayesepi.models.series.autoregression.base import Autoregression
from bayesepi.models.series.baseline import Baseline
from bayesepi.models.series.renewal.base import Renewal
from bayesepi.models.sindy.base import SINDy

_MODULES = {
    Curve: "curves",
    Compartmental: "compartments",
    SINDy: "sindy",
    Renewal: "renewal",
    Autoregression: "autoregression",
    Baseline: "baseline",
}


def family_of(model: Model) -> ModuleType:
    """The module, imported only now."""
    for kind, name in _MODULES.items():
        if isinstance(model, kind):
            return importlib.import_module(f"bayesepi.results.{name}")
    raise InputError(f"No engine is known for the {model.title}.")
