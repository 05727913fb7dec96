"""The counts and one indicator as levels on a shared scale, with their gaps filled in.

A level is ((figure + 0.5) / scale)^¼. The indicator is first put in the unit of the counts, by the
ratio of their last 26 weeks, and a region's scale is the indicator's 90th percentile.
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

AHEAD = np.arange(1, 5)
# The indicator may be so many steps behind the counts. Ahead of them, it is used for 4.
MOST_BEHIND = 3
FEWEST_SHARED_STEPS = 8
# A wider gap is a fault in one of the signals: a factor of about 2.5 at the level 1.
WIDEST_GAP = 0.25
_DAYS = 1500
_MONTHLY_DAYS = 3660
_RATIO_DAYS = 182
_FEWEST_RATIO_STEPS = 6
_SCALE_QUANTILE = 0.9
# A region counts as reporting the indicator if it has done so within these steps.
_RECENT_STEPS = 8


class Pair(NamedTuple):
    """Levels over (region, step), which start on the same step.

    Attributes
    ----------
    panel
        The counts. Its last `unreported` steps are known in no region, and are not in `counts`.
    counts, indicator
        Levels with no gaps. The indicator runs on for `lead` more steps, or stops short.
    counts_known, indicator_known
        Which of them were reported.
    ratio
        Over the counts' steps: the fourth root of their ratio to the indicator then, over today's.
    scale
        By region.
    breaks
        By date, each factor by which the indicator's definition seems to have changed.
    spikes
        The region and date of each of the indicator's figures that was set aside.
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
        """The counts as their own indicator: what could be forecast without this one."""
        return self._replace(
            indicator=self.counts,
            indicator_known=self.counts_known,
            ratio=np.ones(self.counts.shape),
        )


def recent_faults(counts: xr.Dataset) -> list[str]:
    """Notices of what was mended in the last steps of each signal after the first."""
    main, *others = counts.data_vars
    said = []
    for name in others:
        pair = pair_of(counts[[main, name]])
        since = pair.dates[-AHEAD[-1] :][0]
        said += [
            f"The indicator {name} jumped by a factor of {factor:.2g} on {date:%Y-%m-%d}, and "
            f"{main} did not. That was taken for a change of definition or an incomplete report, "
            "and not for a change in the epidemic."
            for date, factor in pair.breaks.items()
            if date >= since
        ]
        if spikes := [f"{region} {date:%Y-%m-%d}" for region, date in pair.spikes if date >= since]:
            said.append(
                f"The indicator {name} is far from its trend, and was set aside: {listing(spikes)}."
            )
    return said


def _running_ratio(counts: Array, indicator: Array, window: int) -> Array:
    """Σ counts / Σ indicator over the `window` latest steps that have both. NaN before any."""
    ratio = np.full(counts.shape, np.nan)
    for row, both in enumerate(~np.isnan(counts + indicator)):
        sums = pd.DataFrame({"counts": counts[row, both], "indicator": indicator[row, both]})
        sums = sums.rolling(window, min_periods=1).sum().to_numpy().T
        is_positive = sums[1] > 1e-9 * sums[1].max(initial=0)
        ratio[row, both] = (sums[0] + 0.5) / np.where(is_positive, sums[1], np.nan)
    return np.asarray(pd.DataFrame(ratio.T).ffill().to_numpy().T)


def _filled(levels: Array, guide: Array) -> Array:
    """Levels with no gaps.

    Those between reports are interpolated. After a region's last report, and before its first, it
    moves as its `guide` does, or else as the median of the other regions does.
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
    """How far past the `origin` step half of the indicator's regions are known."""
    reporting = known[:, max(origin - _RECENT_STEPS, 0) :].any(axis=1).sum()
    steps = np.flatnonzero(2 * known.sum(axis=0) >= max(reporting, 1))
    if not steps.size or steps[-1] < origin - MOST_BEHIND:
        raise InputError(f"{name} has no recent figures, so it cannot be an indicator.")
    return int(min(steps[-1] - origin, AHEAD[-1]))


def pair_of(counts: xr.Dataset) -> Pair:
    """The pair of a table that holds the main signal, and then its indicator."""
    main, name = map(str, counts.data_vars)
    days = _MONTHLY_DAYS if is_month(period_of(counts)) else _DAYS
    panel = panels(counts[[main]], days, seasonal=False)[0]
    step, past = panel.step, max(int(panel.step.counted(days)), panel.dates.size)
    ends = step.ends(panel.dates[-1], np.arange(-past, AHEAD[-1]) + 1).as_unit("ns")
    figures = indicators.in_steps(counts[name].sel(region=list(panel.steady)), step, ends)
    padding = (past - panel.dates.size, AHEAD[-1])
    target = np.pad(panel.counts, ((0, 0), padding), constant_values=np.nan)

    shared = (~np.isnan(target) & (figures > 0)).any(axis=0).sum()
    if shared < FEWEST_SHARED_STEPS:
        raise InputError(
            f"{name} shares {counted(int(shared), step.unit)} with {main}, and an indicator needs "
            f"{FEWEST_SHARED_STEPS}."
        )
    first = int(np.argmax(~(np.isnan(target) & np.isnan(figures)).all(axis=0)))
    target, figures, ends = target[:, first:], figures[:, first:], ends[first:]

    window = max(int(step.counted(_RATIO_DAYS)), _FEWEST_RATIO_STEPS)
    rough = _running_ratio(target, figures, window)[:, -1:]
    jumps = indicators.breaks(figures * rough, target)
    figures = indicators.spliced(figures, jumps)
    spikes = indicators.spikes(figures * rough, step, ends)
    figures = np.where(spikes, np.nan, figures)
    ratio = _running_ratio(target, figures, window)
    figures = figures * ratio[:, -1:]

    origin = int(np.flatnonzero(~np.isnan(target).all(axis=0))[-1])
    lead = _lead(~np.isnan(figures), origin, name)
    with_history = pd.DataFrame(np.where(np.isnan(figures), target, figures))
    scale = with_history.quantile(_SCALE_QUANTILE, axis=1).fillna(0).to_numpy() + 1
    own, other = to_level(np.maximum(target, 0), scale), to_level(figures, scale)
    lowest = to_level(np.zeros(1), scale)
    to_origin, to_lead = np.s_[:, : origin + 1], np.s_[:, : origin + 1 + lead]
    return Pair(
        panel,
        unreported=ends.size - AHEAD[-1] - origin - 1,
        counts=np.maximum(_filled(own, other), lowest)[to_origin],
        counts_known=~np.isnan(own[to_origin]),
        indicator=np.maximum(_filled(other, own), lowest)[to_lead],
        indicator_known=~np.isnan(other[to_lead]),
        ratio=np.nan_to_num((ratio / ratio[:, -1:]) ** POWER, nan=1)[to_origin],
        scale=scale,
        breaks={ends[at]: factor for at, factor in jumps.items()},
        spikes=[(list(panel.steady)[row], ends[at]) for row, at in np.argwhere(spikes)],
    )
