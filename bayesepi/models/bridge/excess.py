"""An indicator's excess over the counts: a second opinion on their latest level.

    excess[t] = gap[t] − mean(gap[t−4], …, gap[t−1]),    gap = indicator^¼ − counts^¼

Where the indicator has risen and the counts have not, their last figure is probably low, by chance
or for want of reports.
"""

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.models.autoregression.terms import MIN_POOLED_REGIONS, POWER
from bayesepi.models.bridge.pair import WIDEST_GAP, Pair

# Each term's prior standard deviation.
EXCESS_TERMS = {"excess": 0.3, "common excess": 0.3}
_BASELINE_STEPS = 4
_MIN_BASELINE_STEPS = 2


def excess(pair: Pair) -> xr.DataArray:
    """Return each region's excess and the median over regions, over (date, region, term).

    Both are in fourth roots of counts, and zero where unknown. An indicator that is behind the
    counts has no excess.
    """
    steps = pair.counts.shape[1]
    paired = np.full(pair.counts.shape, np.nan)
    if pair.lead >= 0:
        known = pair.counts_known & pair.indicator_known[:, :steps]
        paired = np.where(known, pair.indicator[:, :steps], np.nan)
    indicator = pd.DataFrame(paired.T)
    counts = pd.DataFrame(pair.counts.T)

    def trailing_mean(levels: pd.DataFrame) -> pd.DataFrame:
        earlier = levels.where(indicator.notna()).shift(1)
        return earlier.rolling(_BASELINE_STEPS, min_periods=_MIN_BASELINE_STEPS).mean()

    # Each step's own ratio sets the unit, so that no later count bears on it.
    indicator_rise = (indicator - trailing_mean(indicator)) * pair.ratio.T
    regional = indicator_rise - (counts - trailing_mean(counts))
    regional = regional.clip(-WIDEST_GAP, WIDEST_GAP)
    has_enough_regions = regional.count(axis=1) >= MIN_POOLED_REGIONS
    common = regional.median(axis=1).where(has_enough_regions).to_numpy()[:, None]
    terms = np.nan_to_num(np.stack(np.broadcast_arrays(regional.to_numpy(), common), axis=-1))
    coords = {"date": pair.dates, "region": list(pair.panel.steady), "term": list(EXCESS_TERMS)}
    return xr.DataArray(terms * pair.scale[:, None] ** POWER, coords)
