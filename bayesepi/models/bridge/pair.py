"""The counts and one indicator as levels on a shared scale, with their gaps filled in.

A level is ((value + 0.5) / scale)^¼. The indicator is first put in the unit of the counts, by the
ratio of their last 26 weeks, and a region's scale is the indicator's 90th percentile, plus 1. A
step is a week, or a longer reporting period.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import period_of
from bayesepi.counts.periods import is_month
from bayesepi.errors import InputError, counted, listing
from bayesepi.models.autoregression.panel import YEAR, Panel, panels
from bayesepi.models.autoregression.terms import POWER, to_level
from bayesepi.models.bridge import indicator as indicators

# The horizons of a forecast, in steps.
AHEAD = np.arange(1, 5)
# The indicator may be this many steps behind the counts. If it is ahead, up to 4 are used.
MOST_BEHIND = 3
FEWEST_SHARED_STEPS = 8
# A wider gap between the two levels is a fault in one signal: a factor of about 2.5 at the level 1.
WIDEST_GAP = 0.25
_MAX_DAYS = 1500
_MAX_DAYS_IF_MONTHLY = 3660
# The window of the ratio that converts the indicator to the unit of the counts.
_RATIO_DAYS = 182
_FEWEST_RATIO_STEPS = 6
_SCALE_QUANTILE = 0.9
# A region counts as reporting the indicator if it has done so within these steps.
_RECENT_STEPS = 8


class Pair(NamedTuple):
    """The levels of the counts and of one indicator, over (region, step) from the same first step.

    Attributes
    ----------
    panel
        The counts. Its last `unreported` steps are known in no region, and are not in `counts`.
    counts, indicator
        Levels with no gaps. The indicator runs on for `lead` more steps, or stops short.
    counts_known, indicator_known
        Whether each level was reported, and not filled in.
    ratio
        (The ratio of counts to indicator at each of the counts' steps / its latest value)^¼. It
        puts the indicator's level in the unit that was known at that step.
    scale
        Each region's count at the level 1.
    breaks
        By date, each factor by which the indicator's definition seems to have changed.
    spikes
        The region and date of each of the indicator's values that was set aside.
    """

    panel: Panel
    unreported: int
    counts: Array
    counts_known: Array
    indicator: Array
    indicator_known: Array
    ratio: Array
    scale: Array
    breaks: dict[Any, float]
    spikes: list[tuple[str, Any]]

    @property
    def lead(self) -> int:
        """The steps by which the indicator is fresher than the counts."""
        return int(self.indicator.shape[1] - self.counts.shape[1])

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The last day of each of the counts' steps."""
        steps = np.arange(-self.counts.shape[1], 0) + 1 - self.unreported
        return self.panel.step.ends(self.panel.dates[-1], steps)

    @property
    def steps_in_year(self) -> float:
        """The number of steps in a year: 52.2 for weeks."""
        return YEAR / self.panel.step.mean_days

    def alone(self) -> "Pair":
        """Return the pair with the counts as their own indicator, as a baseline for comparison."""
        return self._replace(
            indicator=self.counts,
            indicator_known=self.counts_known,
            ratio=np.ones(self.counts.shape),
        )


def recent_faults(counts: xr.Dataset) -> list[str]:
    """Return a notice of each break or spike in the last four steps of the table's indicators.

    The indicators are all signals after the first.
    """
    main, *others = counts.data_vars
    notices = []
    for name in others:
        pair = pair_of(counts[[main, name]])
        since = pair.dates[-AHEAD[-1] :][0]
        notices += [
            f"The indicator {name} jumped by a factor of {factor:.2g} on {date:%Y-%m-%d}, and "
            f"{main} did not. That was taken for a change of definition or an incomplete report, "
            "and not for a change in the epidemic."
            for date, factor in pair.breaks.items()
            if date >= since
        ]
        if spikes := [f"{region} {date:%Y-%m-%d}" for region, date in pair.spikes if date >= since]:
            notices.append(
                f"The indicator {name} is far from its trend, and was set aside: {listing(spikes)}."
            )
    return notices


def _running_ratio(counts: Array, indicator: Array, window: int) -> Array:
    """Return (Σ counts + 0.5) / Σ indicator, over the latest `window` steps that have both.

    All arrays are over (region, step). The ratio is NaN before the first such step.
    """
    ratio = np.full(counts.shape, np.nan)
    for row, both in enumerate(~np.isnan(counts + indicator)):
        sums = pd.DataFrame({"counts": counts[row, both], "indicator": indicator[row, both]})
        sums = sums.rolling(window, min_periods=1).sum().to_numpy().T
        is_positive = sums[1] > 1e-9 * sums[1].max(initial=0)
        ratio[row, both] = (sums[0] + 0.5) / np.where(is_positive, sums[1], np.nan)
    return np.asarray(pd.DataFrame(ratio.T).ffill().to_numpy().T)


def _filled(levels: Array, guide: Array) -> Array:
    """Fill the gaps in levels over (region, step).

    Gaps between reports are interpolated. After a region's last report, and before its first, it
    moves as its `guide` (the other signal) does, or else as the median of the regions does.
    """
    filled = pd.DataFrame(levels.T).interpolate(limit_area="inside").to_numpy().T.copy()
    filled = np.where(np.isnan(levels).all(axis=1, keepdims=True), guide, filled)
    common = pd.DataFrame(np.diff(levels)).median().fillna(0).to_numpy()
    changes = np.where(np.isnan(np.diff(guide)), common, np.diff(guide))
    steps = np.flatnonzero(np.isnan(filled).any(axis=0))
    for step in steps[steps > 0]:
        carried = filled[:, step - 1] + changes[:, step - 1]
        filled[:, step] = np.where(np.isnan(filled[:, step]), carried, filled[:, step])
    for step in steps[steps < changes.shape[1]][::-1]:
        carried = filled[:, step + 1] - changes[:, step]
        filled[:, step] = np.where(np.isnan(filled[:, step]), carried, filled[:, step])
    return np.asarray(np.nan_to_num(filled))


def _lead(known: Array, origin: int, name: str) -> int:
    """Count the steps past `origin` for which half of the reporting regions have the indicator.

    `known` is over (region, step). The result is at most 4, and negative if the indicator is
    behind.
    """
    reporting = known[:, max(origin - _RECENT_STEPS, 0) :].any(axis=1).sum()
    steps = np.flatnonzero(2 * known.sum(axis=0) >= max(reporting, 1))
    if not steps.size or steps[-1] < origin - MOST_BEHIND:
        raise InputError(f"{name} has no recent figures, so it cannot be an indicator.")
    return int(min(steps[-1] - origin, AHEAD[-1]))


def pair_of(counts: xr.Dataset) -> Pair:
    """Build the pair from a table that holds the main signal, and then its indicator."""
    main, name = map(str, counts.data_vars)
    days = _MAX_DAYS_IF_MONTHLY if is_month(period_of(counts)) else _MAX_DAYS
    panel = panels(counts[[main]], days, seasonal=False)[0]
    step = panel.step
    past = max(int(panel.step.periods_in(days)), panel.dates.size)
    ends = step.ends(panel.dates[-1], np.arange(-past, AHEAD[-1]) + 1).as_unit("ns")
    indicator = indicators.in_steps(counts[name].sel(region=list(panel.steady)), step, ends)
    padding = (past - panel.dates.size, AHEAD[-1])
    target = np.pad(panel.counts, ((0, 0), padding), constant_values=np.nan)

    shared = (~np.isnan(target) & (indicator > 0)).any(axis=0).sum()
    if shared < FEWEST_SHARED_STEPS:
        raise InputError(
            f"{name} shares {counted(int(shared), step.unit)} with {main}, and an indicator needs "
            f"{FEWEST_SHARED_STEPS}."
        )
    first = int(np.argmax(~(np.isnan(target) & np.isnan(indicator)).all(axis=0)))
    target = target[:, first:]
    indicator = indicator[:, first:]
    ends = ends[first:]

    # Breaks and spikes are judged in the unit of the counts, but distort the ratio that gives that
    # unit. So the ratio is taken twice.
    window = max(int(step.periods_in(_RATIO_DAYS)), _FEWEST_RATIO_STEPS)
    rough_ratio = _running_ratio(target, indicator, window)[:, -1:]
    jumps = indicators.breaks(indicator * rough_ratio, target)
    indicator = indicators.spliced(indicator, jumps)
    spikes = indicators.spikes(indicator * rough_ratio, step, ends)
    indicator = np.where(spikes, np.nan, indicator)
    ratio = _running_ratio(target, indicator, window)
    indicator = indicator * ratio[:, -1:]

    origin = int(np.flatnonzero(~np.isnan(target).all(axis=0))[-1])
    lead = _lead(~np.isnan(indicator), origin, name)
    with_history = pd.DataFrame(np.where(np.isnan(indicator), target, indicator))
    scale = with_history.quantile(_SCALE_QUANTILE, axis=1).fillna(0).to_numpy() + 1
    count_levels = to_level(np.maximum(target, 0), scale)
    indicator_levels = to_level(indicator, scale)
    lowest = to_level(np.zeros(1), scale)
    to_origin = np.s_[:, : origin + 1]
    to_lead = np.s_[:, : origin + 1 + lead]
    return Pair(
        panel,
        unreported=ends.size - AHEAD[-1] - origin - 1,
        counts=np.maximum(_filled(count_levels, indicator_levels), lowest)[to_origin],
        counts_known=~np.isnan(count_levels[to_origin]),
        indicator=np.maximum(_filled(indicator_levels, count_levels), lowest)[to_lead],
        indicator_known=~np.isnan(indicator_levels[to_lead]),
        ratio=np.nan_to_num((ratio / ratio[:, -1:]) ** POWER, nan=1)[to_origin],
        scale=scale,
        breaks={ends[at]: factor for at, factor in jumps.items()},
        spikes=[(list(panel.steady)[row], ends[at]) for row, at in np.argwhere(spikes)],
    )
