"""Bayesian epidemic modelling and forecasting.

Names are imported on first use, so that ``import bayesepi`` and ``bayesepi --help`` are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesepi import home
from bayesepi.errors import BayesepiWarning, DataWarning, FitWarning, InputError
from bayesepi.version import __version__

if TYPE_CHECKING:
    from bayesepi import models
    from bayesepi.api.evidence import backtest, calibrate, check_priors, score
    from bayesepi.api.modelling import choose_model, estimate, fit, monte_carlo
    from bayesepi.core.quantities import as_dates
    from bayesepi.core.scenario import Scenario
    from bayesepi.counts.dataset import cumulative_counts, new_counts
    from bayesepi.counts.datasets import datasets, load_dataset
    from bayesepi.counts.maps.read import read_map
    from bayesepi.counts.read import read_counts
    from bayesepi.counts.reshape import sum_regions, to_weekly
    from bayesepi.evaluation.backtest import Backtest
    from bayesepi.evaluation.calibration import Calibration
    from bayesepi.output import plot
    from bayesepi.output.hub.submission import hub_table
    from bayesepi.output.hub.validation import check_hub_file
    from bayesepi.output.methods import methods
    from bayesepi.output.report import report
    from bayesepi.papers.run import reproduce
    from bayesepi.probability.priors import Prior
    from bayesepi.results.fit import Fit, load_fit
    from bayesepi.results.forecast import forecast_table
    from bayesepi.results.loo import compare
    from bayesepi.results.scores import rank

home.spare_read_only_home()

_MODULES = {"models": "models", "plot": "output.plot"}
_HOMES = {
    "Backtest": "evaluation.backtest",
    "Calibration": "evaluation.calibration",
    "Fit": "results.fit",
    "Prior": "probability.priors",
    "Scenario": "core.scenario",
    "as_dates": "core.quantities",
    "backtest": "api.evidence",
    "calibrate": "api.evidence",
    "check_hub_file": "output.hub.validation",
    "check_priors": "api.evidence",
    "choose_model": "api.modelling",
    "compare": "results.loo",
    "cumulative_counts": "counts.dataset",
    "datasets": "counts.datasets",
    "estimate": "api.modelling",
    "fit": "api.modelling",
    "forecast_table": "results.forecast",
    "hub_table": "output.hub.submission",
    "load_dataset": "counts.datasets",
    "load_fit": "results.fit",
    "methods": "output.methods",
    "monte_carlo": "api.modelling",
    "new_counts": "counts.dataset",
    "rank": "results.scores",
    "read_counts": "counts.read",
    "read_map": "counts.maps.read",
    "report": "output.report",
    "reproduce": "papers.run",
    "score": "api.evidence",
    "sum_regions": "counts.reshape",
    "to_weekly": "counts.reshape",
}

__all__ = [
    "Backtest",
    "BayesepiWarning",
    "Calibration",
    "DataWarning",
    "Fit",
    "FitWarning",
    "InputError",
    "Prior",
    "Scenario",
    "__version__",
    "as_dates",
    "backtest",
    "calibrate",
    "check_hub_file",
    "check_priors",
    "choose_model",
    "compare",
    "cumulative_counts",
    "datasets",
    "estimate",
    "fit",
    "forecast_table",
    "hub_table",
    "load_dataset",
    "load_fit",
    "methods",
    "models",
    "monte_carlo",
    "new_counts",
    "plot",
    "rank",
    "read_counts",
    "read_map",
    "report",
    "reproduce",
    "score",
    "sum_regions",
    "to_weekly",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"bayesepi.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"bayesepi.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesepi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
