"""How complete a signal's latest counts are, where reports come late or are revised.

The share of a count is the count reported so far divided by its final value. The estimated shares
travel with the counts, as JSON in the signal's attribute `DELAY`.
"""

import json
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import DELAY, REVISIONS, period_of, region_names

# Counts are taken as final once the share's distance from 1 and both its sds are within this.
_FINAL_TOLERANCE = 0.004
# The user is told if the latest count's share is this far from 1.
_NOTABLE_SHORTFALL = 0.05
# A count is compared with a forecast once more than this share of it is reported.
COMPLETE_SHARE = 0.95


class Lateness(NamedTuple):
    """A Normal approximation to the posterior of the log share of each count that is reported.

    Attributes
    ----------
    last
        The date whose delay is 0 periods.
    regions
        For each region, a table of shape (3, delay). Its rows are the share, the sd of an error in
        its log that all dates have in common, and the scale of each date's own Student-t noise in
        that log. Counts at longer delays are final.
    mean_delay
        Each region's mean reporting delay in days from `last`.
    together
        The correlation of the noise between regions.
    falls
        Whether counts are ever revised downwards.
    """

    last: str
    regions: dict[str, list[list[float]]]
    mean_delay: dict[str, float]
    together: float
    falls: bool

    @classmethod
    def of(
        cls, signal: xr.DataArray, last: Any, *rows: Array, together: float, falls: bool
    ) -> "Lateness | None":
        """Build a `Lateness` for the delays at which counts are not final, or None if all are.

        `rows` are four arrays of shape (region, delay): the three rows of `regions`, then the share
        without any weekday's effect. The mean delay is Σ_d (1 − that share[d]) periods.
        """
        share, log_sd, noise_scale, usual_share = rows
        mean_over_regions = np.mean([np.abs(share - 1), log_sd, noise_scale], axis=1)
        unsettled = mean_over_regions.max(axis=0) > _FINAL_TOLERANCE
        if not unsettled.any():
            return None
        tables = np.stack(rows[:3], axis=1)[..., : np.flatnonzero(unsettled)[-1] + 1].round(4)
        mean_days = (1 - usual_share).sum(axis=1) * period_of(signal).mean_days
        names = region_names(signal)
        regions = dict(zip(names, tables.tolist(), strict=True))
        mean_delay = dict(zip(names, mean_days.round(2).tolist(), strict=True))
        return cls(f"{last:%Y-%m-%d}", regions, mean_delay, round(together, 2), falls)

    def attached_to(self, signal: xr.DataArray) -> xr.DataArray:
        """Return the signal with this lateness stored in its attributes."""
        return signal.assign_attrs({DELAY: json.dumps(self._asdict())})

    def delay_in_days(self, region: str, period: int) -> tuple[float, float]:
        """The posterior mean and sd of a region's mean delay, in days.

        The sd is by the delta method, with one error common to all delays:

            sd = period × Σ_d share[d] × log_sd[d].
        """
        share, log_sd, _ = self.regions[region]
        return self.mean_delay[region], float(np.dot(share, log_sd) * period)

    def by_date(self, signal: xr.DataArray) -> Array:
        """The share, log sd and noise scale on the signal's dates. Shape (3, region, date).

        An old date or an unknown region is final: 1, 0 and 0. A date after `last` has had no chance
        of a report, and has a share near zero.
        """
        rows = np.zeros((3, *signal.shape))
        days_back = (pd.Timestamp(self.last) - signal.indexes["date"]).days.to_numpy()
        delays = period_of(signal).periods_in(days_back) // 1
        rows[0] = np.where(delays < 0, 1e-4, 1)
        for row, region in enumerate(region_names(signal)):
            by_delay = np.array(self.regions.get(region, [[], [], []]))
            recent = np.flatnonzero((delays >= 0) & (delays < by_delay.shape[1]))
            rows[:, row, recent] = by_delay[:, delays[recent].astype(int)]
        return rows


@lru_cache(maxsize=8)
def _parsed(text: str) -> Lateness:
    """Read a `Lateness` from the JSON of its attribute, in any format that has been saved."""
    given = json.loads(text)
    if "falls" in given:
        return Lateness(**given)
    # Fits saved in format 1 have a share and a log sd, but no noise.
    regions = {
        region: [share, log_sd, [0.0] * len(share)]
        for region, (share, log_sd) in given["regions"].items()
    }
    return Lateness(given["last"], regions, {}, 0.0, falls=True)


def lateness_of(signal: xr.DataArray) -> Lateness | None:
    """The `Lateness` stored with a signal, or None if it has none."""
    return _parsed(signal.attrs[DELAY]) if DELAY in signal.attrs else None


def completeness(signal: xr.DataArray) -> tuple[Array, Array]:
    """The share of each count reported so far, and the sd of its log. Shapes (region, date).

    The sd combines the common error and the date's own noise. Unlike `lateness_of`, this also reads
    the attribute `REVISIONS` of format 1, for which only the models of long series allow.
    """
    text = signal.attrs.get(DELAY) or signal.attrs.get(REVISIONS)
    if not text:
        return np.ones(signal.shape), np.zeros(signal.shape)
    share, log_sd, noise_scale = _parsed(text).by_date(signal)
    return share, np.hypot(log_sd, noise_scale)


def comes_late(signal: xr.DataArray) -> bool:
    """Whether a signal carries an estimate of how late its reports come."""
    return bool(signal.attrs.keys() & {DELAY, REVISIONS})


def without_lateness(counts: xr.Dataset) -> xr.Dataset:
    """Drop the estimates of lateness, so that a backtest knows nothing of later revisions."""
    bare = counts.copy()
    for signal in bare.values():
        signal.attrs = {k: v for k, v in signal.attrs.items() if k not in (DELAY, REVISIONS)}
    return bare


def without_incomplete(counts: xr.Dataset) -> xr.Dataset:
    """The counts with no estimates of lateness, and NaN for those that are still coming in."""
    bare = without_lateness(counts)
    for name, signal in counts.items():
        if comes_late(signal):
            bare[name] = bare[name].where(completeness(signal)[0] > COMPLETE_SHARE)
    return bare


def shortfall(signal: xr.DataArray) -> str | None:
    """A notice for the user, if the median region's latest count is 5% or more from final."""
    share = float(np.median(completeness(signal)[0][:, -1]))
    if abs(share - 1) < _NOTABLE_SHORTFALL:
        return None
    return (
        f"{signal.name}: reports come late or are revised. The latest count is about {share:.0%} "
        "of what it will become, and forecasts allow for that."
    )
