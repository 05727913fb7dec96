"""Bayesian epidemic modelling and forecasting.

Names are imported on first use, so that ``import bayesepi`` and ``bayesepi --help`` are instant.
"""

from typing import TYPE_CHECKING

from bayesepi import home
from bayesepi.lazy import LazyExports

# The one list of public names: type checkers read these imports, and so does `__getattr__`.
if TYPE_CHECKING:
    from bayesepi import effects as effects
    from bayesepi import families as families
    from bayesepi import models as models
    from bayesepi import streams as streams
    from bayesepi.api.alerting import alerts as alerts
    from bayesepi.api.evidence import backtest as backtest
    from bayesepi.api.evidence import calibrate as calibrate
    from bayesepi.api.evidence import check_priors as check_priors
    from bayesepi.api.evidence import score as score
    from bayesepi.api.modelling import choose_model as choose_model
    from bayesepi.api.modelling import estimate as estimate
    from bayesepi.api.modelling import fit as fit
    from bayesepi.api.modelling import monte_carlo as monte_carlo
    from bayesepi.api.nowcasting import nowcast as nowcast
    from bayesepi.api.small_outbreaks import fit_chain_sizes as fit_chain_sizes
    from bayesepi.api.small_outbreaks import fit_delay as fit_delay
    from bayesepi.core.diseases import diseases as diseases
    from bayesepi.core.quantities import as_dates as as_dates
    from bayesepi.core.scenario import Scenario as Scenario
    from bayesepi.counts.dataset import cumulative_counts as cumulative_counts
    from bayesepi.counts.dataset import new_counts as new_counts
    from bayesepi.counts.datasets import datasets as datasets
    from bayesepi.counts.datasets import load_dataset as load_dataset
    from bayesepi.counts.maps.read import read_map as read_map
    from bayesepi.counts.read import read_counts as read_counts
    from bayesepi.counts.reshape import sum_regions as sum_regions
    from bayesepi.counts.reshape import to_weekly as to_weekly
    from bayesepi.errors import BayesepiWarning as BayesepiWarning
    from bayesepi.errors import DataWarning as DataWarning
    from bayesepi.errors import FitWarning as FitWarning
    from bayesepi.errors import InputError as InputError
    from bayesepi.evaluation.backtest import Backtest as Backtest
    from bayesepi.evaluation.calibration import Calibration as Calibration
    from bayesepi.output import plot as plot
    from bayesepi.output.hub.table import hub_table as hub_table
    from bayesepi.output.hub.validation import check_hub_file as check_hub_file
    from bayesepi.output.manuscript import bibtex as bibtex
    from bayesepi.output.manuscript import parameter_table as parameter_table
    from bayesepi.output.methods import methods as methods
    from bayesepi.output.report import report as report
    from bayesepi.papers.run import reproduce as reproduce
    from bayesepi.probability.priors import Prior as Prior
    from bayesepi.results.fit import Fit as Fit
    from bayesepi.results.fit import load_fit as load_fit
    from bayesepi.results.forecast import forecast_table as forecast_table
    from bayesepi.results.loo import compare as compare
    from bayesepi.results.scores import rank as rank
    from bayesepi.version import __version__ as __version__
else:
    _exports = LazyExports(__name__, __file__)
    __all__ = _exports.names()
    __getattr__ = _exports.load
    __dir__ = _exports.names


home.spare_read_only_home()
