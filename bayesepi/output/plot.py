"""Matplotlib figures. None opens a window or touches pyplot's state."""

from bayesepi.output.backtest_plots import backtest, coverage, scores
from bayesepi.output.check_plots import checks, prior_posterior, prior_predictive, ranks
from bayesepi.output.effects import effects
from bayesepi.output.fans import forecast, risk, rt
from bayesepi.output.nowcasts import nowcast

__all__ = [
    "backtest",
    "checks",
    "coverage",
    "effects",
    "forecast",
    "nowcast",
    "prior_posterior",
    "prior_predictive",
    "ranks",
    "risk",
    "rt",
    "scores",
]
