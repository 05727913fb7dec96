"""The reporting triangle: a table's recent counts as each of its versions had them.

A version is the table as it was published on one date. Its age is the number of periods from that
date to the latest version's.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import period_of
from bayesepi.counts.periods import Period

# A version that changes nothing is a mere repeat, if the median version of its weekday changes the
# counts by at least this much in all.
_USUAL_CHANGES = 20
# The fewest daily versions in which a pattern of weekdays is looked for.
_FEWEST_FOR_WEEKDAYS = 21


def reach(period: Period) -> tuple[int, int]:
    """The age of the oldest version that is used, and the longest delay modelled, in periods."""
    return (63, 84) if period == 1 else (max(364 // period, 24), max(84 // period, 6))


def by_age(dates: Any, period: Period) -> dict[int, Any]:
    """Choose a version for each age from 1 to the oldest that is used, and return its date.

    `dates` are the sorted dates of all versions. Of those that round to one age, the nearest wins.
    """
    ages = (dates[-1] - dates).days.to_numpy() / period.mean_days
    oldest = reach(period)[0]
    nearest_last = np.argsort(-np.abs(ages - ages.round()), kind="stable")
    return {round(ages[at]): dates[at] for at in nearest_last if 1 <= round(ages[at]) <= oldest}


class Triangle(NamedTuple):
    """A signal's reporting triangle.

    Attributes
    ----------
    counts
        New counts, of shape (version, region, date). Versions and dates both count periods back
        from the latest, so the delay is date − version. A count is NaN if the version lacks it, if
        it is negative, or if it is missing or negative in the latest version.
    last
        The calendar date of date 0.
    """

    counts: Array
    last: Any
    period: Period

    @classmethod
    def of(cls, versions: Mapping[int, xr.DataArray], *, absent_is_zero: bool) -> "Triangle":
        """Build the triangle from a signal's new counts, keyed by their version's age.

        The latest version has the age 0. With `absent_is_zero`, as in a line list, a region or date
        that a version lacks has a count of zero, and not a missing one.
        """
        latest, period = versions[0], period_of(versions[0])
        versions = {
            age: version for age, version in versions.items() if period_of(version) == period
        }
        last = max(
            period.ends(version.indexes["date"][-1], age) for age, version in versions.items()
        )
        dates = period.ends(last, -np.arange(sum(reach(period))))
        dates = dates[dates >= latest.indexes["date"][0]]
        counts = np.full(
            (max(versions) + 1, latest.sizes["region"], dates.size), np.nan, np.float32
        )
        for age, version in versions.items():
            rows = version.indexes["region"].get_indexer(latest.indexes["region"])
            absent = 0.0 if absent_is_zero else np.nan
            # `get_indexer` gives −1 for a label that is absent, which picks the padding.
            padded = np.pad(version.values.astype(float), ((0, 1), (0, 1)), constant_values=absent)
            counts[age, :, age:] = padded[rows][:, version.indexes["date"].get_indexer(dates[age:])]
        counts[(counts < 0) | ~(counts[0] >= 0)] = np.nan
        return cls(counts, last, period)

    def _changes(self) -> tuple[Array, Array]:
        """The ages of the versions that exist, and how much each but the oldest changed.

        A change is the sum over regions and dates of the absolute differences from the previous
        version.
        """
        ages = np.flatnonzero(~np.isnan(self.counts).all(axis=(1, 2)))
        return ages, np.abs(np.diff(np.nan_to_num(self.counts[ages]), axis=0)).sum(axis=(1, 2))

    @property
    def comparable(self) -> Array:
        """The counts to fit the delay distribution to. Shape (version, region, date).

        If daily versions change much more on some weekdays than on others, only those of the latest
        version's weekday are kept, and the rest are NaN.
        """
        ages, changes = self._changes()
        if self.period != 1 or ages.size < _FEWEST_FOR_WEEKDAYS:
            return self.counts
        moving_average = pd.Series(changes).rolling(7, center=True).mean()
        observed, expected = (
            x[moving_average.notna()].groupby(ages[:-1][moving_average.notna()] % 7).sum()
            for x in (pd.Series(changes), moving_average)
        )
        # A weekday differs if it is off by over 20%, plus four Poisson standard deviations.
        if not (np.abs(observed - expected) > 0.2 * expected + 4 * np.sqrt(expected)).any():
            return self.counts
        return np.where(np.arange(len(self.counts))[:, None, None] % 7, np.nan, self.counts)

    @property
    def made(self) -> Array:
        """The ages of the versions that exist and are no mere repeat, as a holiday's would be."""
        ages, changes = self._changes()
        weekday = ages[:-1] % (7 if self.period == 1 else 1)
        usual = pd.Series(changes).groupby(weekday).transform("median").to_numpy()
        # The oldest version has none to repeat.
        is_new = np.r_[(changes > 0) | (usual < _USUAL_CHANGES), True]
        return np.asarray(ages[is_new[: ages.size]])

    def as_made(self) -> "Triangle":
        """The triangle of only the versions in `made`, renumbered so that the latest has age 0."""
        made = self.made
        counts = np.where(
            np.isin(np.arange(len(self.counts)), made)[:, None, None], self.counts, np.nan
        )
        return Triangle(
            counts[made[0] :, :, made[0] :], self.period.ends(self.last, -made[0]), self.period
        )
