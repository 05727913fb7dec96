"""One covariate's values by region and date: filled in for each day, and drawn for the future."""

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

# What stands for the region, where all have the same values.
_EVERYWHERE = ""
# The autoregression looks back a week of daily values, and needs so many values for each lag.
_MOST_LAGS, _VALUES_FOR_A_LAG = 7, 6
_FEWEST_VALUES = 3
_YEAR = 365.25
_HARMONICS = 2


@dataclass(frozen=True)
class CovariateTable:
    """Values on `dates`, each the mean of the `period` days that end on it. None is missing."""

    dates: tuple[str, ...]
    by_region: tuple[tuple[str, tuple[float | None, ...]], ...]
    period: int = 1

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        """The table from itself, its JSON, a Series by date or a DataArray."""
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
        """Over all regions and dates."""
        return float(self._known.mean())

    @cached_property
    def sd(self) -> float:
        """Over all regions and dates; or 1, if the values do not vary."""
        return float(self._known.std()) if self._known.size and np.ptp(self._known) else 1.0

    @property
    def last_date(self) -> Any:
        """The last date on which any region has a value."""
        return self._index[np.isfinite(list(self._rows.values())).any(axis=0)][-1]

    def until(self, date: Any) -> Self:
        """The table without later dates."""
        count = int((self._index <= date).sum())
        rows = tuple((region, values[:count]) for region, values in self.by_region)
        return replace(self, dates=self.dates[:count], by_region=rows)

    def suited(self, name: str, regions: Sequence[str], dates: pd.DatetimeIndex) -> Self:
        """The table of these regions, which must have values that vary on the counts' dates."""
        kept = [pair for pair in self.by_region if pair[0] in (_EVERYWHERE, *regions)]
        if len({values for _, values in kept}) == 1 and len(kept) == len(regions):
            kept = [(_EVERYWHERE, kept[0][1])]
        table = replace(self, by_region=tuple(kept))
        fitted = (self._index >= dates[0]) & (self._index <= dates[-1])
        own = {one: table._rows.get(one, table._rows.get(_EVERYWHERE)) for one in regions}
        seen = {k: v[fitted & np.isfinite(v)] for k, v in own.items() if v is not None}
        if short := [one for one in regions if len(seen.get(one, ())) < _FEWEST_VALUES]:
            raise InputError(
                f"The covariate {name} has fewer than {_FEWEST_VALUES} values on the dates of the "
                f"counts, for {listing(short)}. Give it values there, or leave those regions out."
            )
        if not np.ptp(np.concatenate(list(seen.values()))):
            raise InputError(
                f"The covariate {name} is the same on all the dates of the counts, so its effect "
                "cannot be estimated. Leave it out."
            )
        return table

    def _of(self, regions: Sequence[str]) -> list[Array]:
        """The regions' rows, or the one that all share."""
        return [
            self._rows[one] for one in ([_EVERYWHERE] if _EVERYWHERE in self._rows else regions)
        ]

    def missing(self, regions: Sequence[str], first_date: Any, last_date: Any) -> float:
        """The share of values that these regions lack between two dates, to a whole percent."""
        inside = (self._index >= first_date) & (self._index <= last_date)
        wanted = max(((last_date - first_date).days + 1) // self.period, 1)
        known = np.mean([np.isfinite(row[inside]).sum() for row in self._of(regions)])
        return round(max(1 - float(known) / wanted, 0), 2)

    def _middles(self, first_date: Any) -> Array:
        """The middle of each value's period, in days from a date."""
        return np.asarray((self._index - first_date).days - (self.period - 1) / 2)

    def daily(self, regions: Sequence[str], first_date: Any, days: int) -> Array:
        """The values over (region or 1, day): straight between those given, and level outside."""
        middles, wanted = self._middles(first_date), np.arange(days)
        rows = ((row, np.isfinite(row)) for row in self._of(regions))
        return np.array([np.interp(wanted, middles[known], row[known]) for row, known in rows])

    def drawn(
        self,
        regions: Sequence[str],
        first_date: Any,
        days: int,
        last_fitted: Any,
        draws: int,
        rng: np.random.Generator,
    ) -> Array:
        """`daily` over (draw or 1, region or 1, day), with draws where the future has no values.

        The fitted days keep the values that they were fitted with.
        """
        filled, middles = self.daily(regions, first_date, days), self._middles(first_date)
        fitted_days = (last_fitted - first_date).days + 1
        rows = self._of(regions)
        lasts = [middles[np.isfinite(row)][-1] for row in rows]
        if days <= max(fitted_days, min(lasts) + 1):
            return filled[None]
        # Regions take their errors from the same past dates, and so stay correlated.
        seed, found = int(rng.integers(2**63)), filled[None].repeat(draws, axis=0)
        for at, (row, last) in enumerate(zip(rows, lasts, strict=True)):
            known = np.isfinite(row)
            spacing = max(float(np.median(np.diff(middles[known]))), 1.0)
            # Months are of unequal length.
            spacing = _YEAR / 12 if 30 <= spacing <= 31 else spacing
            grid = np.arange(last, middles[known][0] - 0.5, -spacing)[::-1]
            later = np.arange(max(fitted_days, int(last) + 1), days)
            if later.size:
                steps = (later - last) / spacing
                past = np.interp(grid, middles[known], row[known])
                ahead = int(steps[-1]) + 1
                usual = _usual_year(past, spacing, ahead)
                paths = usual[past.size - 1 :] + _continued(
                    past - usual[: past.size], ahead, draws, np.random.default_rng(seed)
                )
                before, share = steps.astype(int), steps % 1
                found[:, at, later] = (1 - share) * paths[:, before] + share * paths[:, before + 1]
        return found


def _usual_year(past: Array, spacing: float, ahead: int) -> Array:
    """Yearly harmonics through values so many days apart, and on so many later ones.

    With under two years of values they are zero, as seasons cannot be told from a trend.
    """
    years = np.arange(past.size + ahead) * spacing / _YEAR
    if years[past.size] < 2:
        return np.zeros(years.size)
    angles = 2 * np.pi * years[:, None] * np.arange(1, _HARMONICS + 1)
    design = np.column_stack([np.ones(years.size), np.cos(angles), np.sin(angles)])
    return np.asarray(design @ np.linalg.lstsq(design[: past.size], past)[0])


def _continued(past: Array, steps: int, draws: int, rng: np.random.Generator) -> Array:
    """The last value and so many more, over (draw, 1 + step), from an autoregression.

    Its coefficients solve the Yule–Walker equations, so it is stationary. Its errors are its own
    residuals, resampled with random signs.
    """
    order = int(np.clip(past.size // _VALUES_FOR_A_LAG, 1, _MOST_LAGS))
    centred = past - past.mean()
    covariance = np.correlate(centred, centred, "full")[past.size - 1 :][: order + 1]
    if not covariance[0] > 0:
        return np.full((draws, steps + 1), past[-1])
    oldest_first = linalg.solve_toeplitz(covariance[:-1], covariance[1:])[::-1]
    windows = np.lib.stride_tricks.sliding_window_view(centred[:-1], order)
    residuals = (centred[order:] - windows @ oldest_first)[::-1]
    paths = np.empty((draws, order + steps))
    paths[:, :order] = centred[-order:]
    for step in range(steps):
        place, sign = rng.random((2, draws))
        errors = residuals[(place * residuals.size).astype(int)] * np.sign(sign - 0.5)
        paths[:, order + step] = paths[:, step : step + order] @ oldest_first + errors
    return np.asarray(paths[:, order - 1 :] + past.mean())
