"""Whether the seasonal model joins the default, and how soon it takes over from the others."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from bayesepi.core.effects.steady_trend import SteadyTrend
from bayesepi.counts.periods import is_month
from bayesepi.errors import InputError
from bayesepi.models.autoregression.panel import Panel
from bayesepi.models.seasonal.covariance import SHARED
from bayesepi.models.seasonal.model import Seasonal
from bayesepi.probability.priors import Prior

# The days in which its odds grow to the full. The other members know less of months than of weeks.
_DAYS = 56
_MONTHLY_DAYS = 35
_FULL_ODDS = 1.5
_LEAST_ODDS = 0.05
# Its odds rise from nothing to the full between so many years of counts.
_YEARS = (2.0, 4.0)
# By the days of a span, the rank correlations with time between which they also do so. A season
# can fill much of the shortest span, so that must be the steadier.
_STEADINESS = {273: (0.85, 0.95), 364: (0.7, 0.85), 546: (0.7, 0.85), 728: (0.7, 0.85)}
# A trend must not have turned within these last days.
_LATEST_DAYS = 91
# Beside a trend, the paths have only an anomaly, which may be very small.
_BESIDE_TREND = {
    **dict.fromkeys(("season_sd", "timing_sd", "alternation_sd", "cycle_sd", "trend_sd"), 0),
    "level_sd": Prior.around(0.1, 1.5),
    "anomaly_sd": Prior.around(0.1, 1.5),
}


class Handover(NamedTuple):
    """The member for the months ahead, `Ensemble`'s `handover` to it, and a sentence on them."""

    model: Seasonal
    days: float
    odds: float
    reason: str

    @property
    def is_full(self) -> bool:
        """Whether the odds are as high as they can be."""
        return self.odds == _FULL_ODDS


def _rank_correlation(panel: Panel, days: int) -> float:
    """The regions' median of Kendall's τ between their counts of so many last days and time."""
    steps = round(days / panel.step.mean_days)
    if panel.dates.size < steps:
        return 0.0
    each = [stats.kendalltau(np.arange(steps), row).statistic for row in panel.filled[:, -steps:]]
    return float(np.median(np.nan_to_num(each)))


def _steadiest(panel: Panel) -> tuple[float, int]:
    """How steady a trend is, from 0 to 1, and the longest span in days over which it is so."""
    direction = np.sign(_rank_correlation(panel, _LATEST_DAYS))
    return max(
        (float(np.interp(direction * _rank_correlation(panel, days), between, (0, 1))), days)
        for days, between in _STEADINESS.items()
    )


def _of_trend(panel: Panel, odds: float, days: int) -> Handover:
    priors = _BESIDE_TREND | {SHARED + name: one for name, one in _BESIDE_TREND.items()}
    priors["seasonal_spread"] = 0
    reason = (
        f"The trend has been steady for {days // 7} weeks, so a model of that trend takes over "
        f"from them: with {odds / (1 + odds):.0%} of the weight, and more where it is the sharper."
    )
    return Handover(
        Seasonal(days=days, effects=[SteadyTrend()], priors=priors), panel.step, odds, reason
    )


def _of_seasons(panel: Panel, odds: float) -> Handover:
    monthly = is_month(panel.step)
    reason = (
        f"Further ahead the seasonal model takes over, as it has years of "
        f"seasons to learn from. By {'the second month' if monthly else 'eight weeks'} it has "
        f"{odds / (1 + odds):.0%} of the weight, and more where its forecast is the sharper."
    )
    return Handover(Seasonal(), _MONTHLY_DAYS if monthly else _DAYS, odds, reason)


def handover_for(counts: xr.Dataset) -> Handover | None:
    """The handover for one signal's counts, if they have years of seasons or a steady trend."""
    try:
        panel = Seasonal().panel(counts)
    except InputError:
        return None
    years = Seasonal().seasons_seen(counts)
    by_years = float(np.interp(years, _YEARS, (0, 1)))
    by_trend, days = _steadiest(panel) if by_years < 1 else (0.0, 0)
    if (odds := round(_FULL_ODDS * max(by_years, by_trend), 2)) < _LEAST_ODDS:
        return None
    return _of_seasons(panel, odds) if by_years >= by_trend else _of_trend(panel, odds, days)
