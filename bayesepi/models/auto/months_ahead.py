"""Whether the seasonal model joins the default, and how soon it takes over from the others.

Its weight is set by its odds against the other members, which grow with the horizon. Their full
value depends on how many years of seasons the counts show, or on how steady their trend is.
"""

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

# The horizon at which the odds are full. The other members know less of months than of weeks.
_HANDOVER_DAYS = 56
_HANDOVER_DAYS_IF_MONTHLY = 35
_FULL_ODDS = 1.5
_LEAST_ODDS = 0.05
# The odds rise linearly from 0 to the full as the years of counts cross this range.
_YEARS_RANGE = (2.0, 4.0)
# By the days of a span, the range of Kendall's τ with time over which the odds rise likewise. A
# season can fill much of the shortest span, so that must be the steadier.
_TAU_RANGES = {273: (0.85, 0.95), 364: (0.7, 0.85), 546: (0.7, 0.85), 728: (0.7, 0.85)}
# A trend must not have turned within these last days.
_LATEST_DAYS = 91
# With a steady trend, the seasonal model keeps only its level and anomaly, which may be very small.
_PRIORS_BESIDE_TREND = {
    **dict.fromkeys(("season_sd", "timing_sd", "alternation_sd", "cycle_sd", "trend_sd"), 0),
    "level_sd": Prior.around(0.1, 1.5),
    "anomaly_sd": Prior.around(0.1, 1.5),
}


class Handover(NamedTuple):
    """The `model` for the months ahead, its `odds` from `days` ahead on, and the `reason`.

    The odds are against all other members together, for forecasts that are equally wide.
    """

    model: Seasonal
    days: float
    odds: float
    reason: str

    @property
    def is_full(self) -> bool:
        """Whether the odds are as high as they can be."""
        return self.odds == _FULL_ODDS


def _rank_correlation(panel: Panel, days: int) -> float:
    """Return the median over regions of Kendall's τ between time and the last `days` of counts.

    It is 0 if the series is shorter than that.
    """
    steps = round(days / panel.step.mean_days)
    if panel.dates.size < steps:
        return 0.0
    each = [stats.kendalltau(np.arange(steps), row).statistic for row in panel.filled[:, -steps:]]
    return float(np.median(np.nan_to_num(each)))


def _steadiest(panel: Panel) -> tuple[float, int]:
    """Return the trend's steadiness from 0 to 1, and the longest span in days that has it.

    A span's steadiness is where its Kendall's τ lies in its `_TAU_RANGES`, with τ signed so that
    the direction of the latest 13 weeks is positive. The steadiest span counts.
    """
    direction = np.sign(_rank_correlation(panel, _LATEST_DAYS))
    return max(
        (float(np.interp(direction * _rank_correlation(panel, days), tau_range, (0, 1))), days)
        for days, tau_range in _TAU_RANGES.items()
    )


def _handover_to_trend(panel: Panel, odds: float, days: int) -> Handover:
    """Hand over to a seasonal model that has no seasons, and a steady trend fitted to `days`.

    Its odds are full from the first step ahead.
    """
    priors = _PRIORS_BESIDE_TREND | {
        SHARED + name: prior for name, prior in _PRIORS_BESIDE_TREND.items()
    }
    priors["seasonal_spread"] = 0
    reason = (
        f"The trend has been steady for {days // 7} weeks, so a model of that trend takes over "
        f"from them: with {odds / (1 + odds):.0%} of the weight, and more where it is the sharper."
    )
    return Handover(
        Seasonal(days=days, effects=[SteadyTrend()], priors=priors), panel.step, odds, reason
    )


def _handover_to_seasons(panel: Panel, odds: float) -> Handover:
    """Hand over to the seasonal model with its default settings."""
    monthly = is_month(panel.step)
    reason = (
        f"Further ahead the seasonal model takes over, as it has years of "
        f"seasons to learn from. By {'the second month' if monthly else 'eight weeks'} it has "
        f"{odds / (1 + odds):.0%} of the weight, and more where its forecast is the sharper."
    )
    return Handover(
        Seasonal(), _HANDOVER_DAYS_IF_MONTHLY if monthly else _HANDOVER_DAYS, odds, reason
    )


def handover_for(counts: xr.Dataset) -> Handover | None:
    """Return the handover for one signal's counts, or None without years of seasons or a trend."""
    try:
        panel = Seasonal().panel(counts)
    except InputError:
        return None
    years = Seasonal().seasons_seen(counts)
    by_years = float(np.interp(years, _YEARS_RANGE, (0, 1)))
    by_trend, days = _steadiest(panel) if by_years < 1 else (0.0, 0)
    if (odds := round(_FULL_ODDS * max(by_years, by_trend), 2)) < _LEAST_ODDS:
        return None
    if by_years >= by_trend:
        return _handover_to_seasons(panel, odds)
    return _handover_to_trend(panel, odds, days)
