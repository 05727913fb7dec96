"""One covariate's values by region and date, their daily interpolation, and their forecast.

Beyond its last value a covariate is forecast as yearly harmonics plus a stationary autoregression,
with bootstrapped residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from bayesepi.arrays import Array
from bayesepi.errors import InputError, listing

# The region name of a single row that applies to all regions.
_EVERYWHERE = ""
# The highest order of the autoregression, which is a week of daily values.
_MAX_ORDER = 7
# A short series gets a lower order, so that it has this many values for each coefficient.
_VALUES_PER_LAG = 6
# Each region needs this many values on the dates of the counts.
_FEWEST_VALUES = 3
_DAYS_IN_YEAR = 365.25
_HARMONICS = 2


@dataclass(frozen=True)
class CovariateTable:
    """One covariate's values, held in tuples so that the table is immutable and hashable.

    Attributes
    ----------
    dates
        The dates, as YYYY-MM-DD, in order.
    by_region
        Pairs of a region and its value on each date, which is None if missing. A single pair whose
        region is "" applies to all regions.
    period
        Each value is the mean of this many days, which end on its date.
    """

    dates: tuple[str, ...]
    by_region: tuple[tuple[str, tuple[float | None, ...]], ...]
    period: int = 1

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        """Convert a table, its JSON, a Series by date or a DataArray. `name` is for messages."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Mapping) and "by_region" in given:
            rows = tuple((region, tuple(values)) for region, values in given["by_region"].items())
            return cls(tuple(given["dates"]), rows, given["period"])
        if isinstance(given, pd.Series):
            given = xr.DataArray(given.to_numpy(), {"date": given.index.to_numpy()})
        is_dated = isinstance(given, xr.DataArray) and "date" in given.indexes
        if not (is_dated and given["date"].dtype.kind == "M" and given.dtype.kind in "fiub"):
            raise InputError(
                f"The values of the covariate {name} must be numbers by date: a Series with a "
                "DatetimeIndex, or a DataArray over date and perhaps region."
            )
        if "region" not in given.dims:
            given = given.drop_vars("region", errors="ignore").expand_dims(region=[_EVERYWHERE])
        given = given.astype(float).transpose("region", "date").sortby("date")
        if np.isinf(given).any() or not given.indexes["date"].is_unique:
            raise InputError(f"The covariate {name} must have one finite value for each date.")
        rows = tuple(
            (str(region), tuple(None if np.isnan(x) else x for x in values.tolist()))
            for region, values in zip(given["region"].values, given.values, strict=True)
        )
        dates = tuple(given.indexes["date"].strftime("%Y-%m-%d"))
        return cls(dates, rows, int(given.attrs.get("period", 1)))

    def to_dict(self) -> dict[str, Any]:
        """The table as JSON-ready data."""
        rows = {region: list(values) for region, values in self.by_region}
        return {"dates": list(self.dates), "by_region": rows, "period": self.period}

    @cached_property
    def _index(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.dates)

    @cached_property
    def _rows(self) -> dict[str, Array]:
        return {region: np.array(values, dtype=float) for region, values in self.by_region}

    @cached_property
    def _known(self) -> Array:
        """All the values that are not missing."""
        values = np.concatenate([*self._rows.values(), []])
        return np.asarray(values[np.isfinite(values)])

    @cached_property
    def mean(self) -> float:
        """The mean of the values over all regions and dates."""
        return float(self._known.mean())

    @cached_property
    def sd(self) -> float:
        """The standard deviation over all regions and dates, or 1 if the values do not vary."""
        return float(self._known.std()) if self._known.size and np.ptp(self._known) else 1.0

    @property
    def last_date(self) -> Any:
        """The last date on which any region has a value."""
        return self._index[np.isfinite(list(self._rows.values())).any(axis=0)][-1]

    def until(self, date: Any) -> Self:
        """Return the table without the dates after `date`."""
        count = int((self._index <= date).sum())
        rows = tuple((region, values[:count]) for region, values in self.by_region)
        return replace(self, dates=self.dates[:count], by_region=rows)

    def suited(self, name: str, regions: Sequence[str], dates: pd.DatetimeIndex) -> Self:
        """Return the table for these regions, with one row if all have the same values.

        It is refused if, within the counts' `dates`, a region has too few values or none vary.
        """
        kept = [pair for pair in self.by_region if pair[0] in (_EVERYWHERE, *regions)]
        if len({values for _, values in kept}) == 1 and len(kept) == len(regions):
            kept = [(_EVERYWHERE, kept[0][1])]
        table = replace(self, by_region=tuple(kept))
        fitted = (self._index >= dates[0]) & (self._index <= dates[-1])
        rows = {region: table._rows.get(region, table._rows.get(_EVERYWHERE)) for region in regions}
        observed = {k: v[fitted & np.isfinite(v)] for k, v in rows.items() if v is not None}
        if short := [
            region for region in regions if len(observed.get(region, ())) < _FEWEST_VALUES
        ]:
            raise InputError(
                f"The covariate {name} has fewer than {_FEWEST_VALUES} values on the dates of the "
                f"counts, for {listing(short)}. Give it values there, or leave those regions out."
            )
        if not np.ptp(np.concatenate(list(observed.values()))):
            raise InputError(
                f"The covariate {name} is the same on all the dates of the counts, so its effect "
                "cannot be estimated. Leave it out."
            )
        return table

    def _rows_for(self, regions: Sequence[str]) -> list[Array]:
        """Return each region's values, or the single row that all regions share."""
        return [
            self._rows[region]
            for region in ([_EVERYWHERE] if _EVERYWHERE in self._rows else regions)
        ]

    def missing(self, regions: Sequence[str], first_date: Any, last_date: Any) -> float:
        """The share of values that these regions lack between two dates, to a whole percent."""
        inside = (self._index >= first_date) & (self._index <= last_date)
        expected_count = max(((last_date - first_date).days + 1) // self.period, 1)
        known_count = np.mean([np.isfinite(row[inside]).sum() for row in self._rows_for(regions)])
        return round(max(1 - float(known_count) / expected_count, 0), 2)

    def _midpoints(self, first_date: Any) -> Array:
        """Return the midpoint of each value's period, in days from `first_date`."""
        return np.asarray((self._index - first_date).days - (self.period - 1) / 2)

    def daily(self, regions: Sequence[str], first_date: Any, days: int) -> Array:
        """Interpolate the values linearly to days. Shape (region or 1, day).

        The first and last values are carried outwards.
        """
        midpoints = self._midpoints(first_date)
        wanted = np.arange(days)
        rows = ((row, np.isfinite(row)) for row in self._rows_for(regions))
        return np.array([np.interp(wanted, midpoints[known], row[known]) for row, known in rows])

    def drawn(
        self,
        regions: Sequence[str],
        first_date: Any,
        days: int,
        last_fitted: Any,
        draws: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return daily values, with forecast draws on future days that the table does not cover.

        The shape is (draw or 1, region or 1, day). Days up to the date `last_fitted` keep the
        values of `daily`, with which they were fitted. Later days that follow the midpoint of a
        region's last value are drawn as yearly harmonics plus an autoregression.
        """
        filled = self.daily(regions, first_date, days)
        midpoints = self._midpoints(first_date)
        fitted_days = (last_fitted - first_date).days + 1
        rows = self._rows_for(regions)
        last_days = [midpoints[np.isfinite(row)][-1] for row in rows]
        if days <= max(fitted_days, min(last_days) + 1):
            return filled[None]
        # With one seed, regions resample residuals from the same dates, and so stay correlated.
        seed = int(rng.integers(2**63))
        values = filled[None].repeat(draws, axis=0)
        for index, (row, last_day) in enumerate(zip(rows, last_days, strict=True)):
            known = np.isfinite(row)
            spacing = max(float(np.median(np.diff(midpoints[known]))), 1.0)
            # Months are of unequal length.
            spacing = _DAYS_IN_YEAR / 12 if 30 <= spacing <= 31 else spacing
            # The autoregression needs evenly spaced values, ending on the last that is known.
            grid = np.arange(last_day, midpoints[known][0] - 0.5, -spacing)[::-1]
            future_days = np.arange(max(fitted_days, int(last_day) + 1), days)
            if future_days.size:
                steps = (future_days - last_day) / spacing
                past = np.interp(grid, midpoints[known], row[known])
                ahead = int(steps[-1]) + 1
                seasonal = _yearly_harmonics(past, spacing, ahead)
                paths = seasonal[past.size - 1 :] + _simulate_autoregression(
                    past - seasonal[: past.size], ahead, draws, np.random.default_rng(seed)
                )
                # Interpolate linearly from the grid back to days.
                before = steps.astype(int)
                fraction = steps % 1
                values[:, index, future_days] = (1 - fraction) * paths[
                    :, before
                ] + fraction * paths[:, before + 1]
        return values


def _yearly_harmonics(past: Array, spacing: float, ahead: int) -> Array:
    """Fit a constant and yearly harmonics by least squares, and extend them `ahead` values.

    The `past` values are `spacing` days apart. The result has shape (past + ahead,). With under two
    years of values it is zero, as seasons cannot be told from a trend.
    """
    years = np.arange(past.size + ahead) * spacing / _DAYS_IN_YEAR
    if years[past.size] < 2:
        return np.zeros(years.size)
    angles = 2 * np.pi * years[:, None] * np.arange(1, _HARMONICS + 1)
    design = np.column_stack([np.ones(years.size), np.cos(angles), np.sin(angles)])
    return np.asarray(design @ np.linalg.lstsq(design[: past.size], past)[0])


def _simulate_autoregression(
    past: Array, steps: int, draws: int, rng: np.random.Generator
) -> Array:
    """Simulate x[t] = Σ_k φ[k] x[t − k] + e[t] onwards, about the mean of `past`.

    The result starts with the last past value, and has shape (draw, 1 + step). The φ solve the
    Yule–Walker equations, so the process is stationary. The e are its residuals, resampled with
    random signs.
    """
    order = int(np.clip(past.size // _VALUES_PER_LAG, 1, _MAX_ORDER))
    centred = past - past.mean()
    autocovariance = np.correlate(centred, centred, "full")[past.size - 1 :][: order + 1]
    if not autocovariance[0] > 0:
        return np.full((draws, steps + 1), past[-1])
    coefficients = linalg.solve_toeplitz(autocovariance[:-1], autocovariance[1:])[::-1]
    # The coefficients and each window run from the oldest lag to the newest.
    windows = np.lib.stride_tricks.sliding_window_view(centred[:-1], order)
    residuals = (centred[order:] - windows @ coefficients)[::-1]
    paths = np.empty((draws, order + steps))
    paths[:, :order] = centred[-order:]
    for step in range(steps):
        index_uniform, sign_uniform = rng.random((2, draws))
        innovations = residuals[(index_uniform * residuals.size).astype(int)] * np.sign(
            sign_uniform - 0.5
        )
        paths[:, order + step] = paths[:, step : step + order] @ coefficients + innovations
    return np.asarray(paths[:, order - 1 :] + past.mean())
