"""An indicator's excess over the counts: a second opinion on their latest level.

    excess[t] = gap[t] − mean(gap[t−4], …, gap[t−1]),    gap = indicator^¼ − counts^¼

Where the indicator has risen and the counts have not, their last figure is probably low, by chance
or for want of reports.
"""

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.models.autoregression.terms import FEWEST_POOLED, POWER
from bayesepi.models.bridge.pair import WIDEST_GAP, Pair

# Each term's prior standard deviation.
EXCESS_TERMS = {"excess": 0.3, "common excess": 0.3}
_USUAL_STEPS = 4
_FEWEST_USUAL_STEPS = 2


def excess(pair: Pair) -> xr.DataArray:
    """A region's own excess and the median of all, in fourth roots, over (date, region, term).

    Either is zero where it is unknown. An indicator that is behind the counts has none.
    """
    steps = pair.counts.shape[1]
    paired = np.full(pair.counts.shape, np.nan)
    if pair.lead >= 0:
        known = pair.counts_known & pair.indicator_known[:, :steps]
        paired = np.where(known, pair.indicator[:, :steps], np.nan)
    indicator, counts = pd.DataFrame(paired.T), pd.DataFrame(pair.counts.T)

    def usual(levels: pd.DataFrame) -> pd.DataFrame:
        earlier = levels.where(indicator.notna()).shift(1)
        return earlier.rolling(_USUAL_STEPS, min_periods=_FEWEST_USUAL_STEPS).mean()

    # Each step's own ratio sets the unit, so that no later count bears on it.
    own = (indicator - usual(indicator)) * pair.ratio.T - (counts - usual(counts))
    own = own.clip(-WIDEST_GAP, WIDEST_GAP)
    common = own.median(axis=1).where(own.count(axis=1) >= FEWEST_POOLED).to_numpy()[:, None]
    terms = np.nan_to_num(np.stack(np.broadcast_arrays(own.to_numpy(), common), axis=-1))
    coords = {"date": pair.dates, "region": list(pair.panel.steady), "term": list(EXCESS_TERMS)}
    return xr.DataArray(terms * pair.scale[:, None] ** POWER, coords)
