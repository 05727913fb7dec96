"""An earlier run's forecast, compared with the counts reported since and with the current one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.phrases import LEVELS
from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.counts.dataset import new_counts, period_of, region_names
from bayesepi.errors import InputError, listing
from bayesepi.evaluation.track_record import outcomes
from bayesepi.files import FORMULA_START, PathLike
from bayesepi.results.fit import Fit, load_fit
from bayesepi.results.outlook import Outlook

_COLUMNS = ["region", "signal", "date", "kind", "quantile", "value"]
_REMEDY = "Give --previous the folder that an earlier 'bayesepi forecast' wrote with --out."


@dataclass(frozen=True)
class EarlierRun:
    """A forecast that was read from an earlier run's folder.

    Attributes
    ----------
    fan
        The quantiles of new counts over (region, date, quantile), with any sums of regions.
    regions
        The regions, without the sums.
    last_date
        The last date of the counts that it was fitted to.
    fit
        The saved fit, if the folder has one.
    """

    fan: xr.DataArray
    regions: set[str]
    last_date: Any
    fit: Fit | None


class Change(NamedTuple):
    """How the earlier forecast of one region or sum has fared, and how the forecast has moved.

    Attributes
    ----------
    outcomes, above, below, inside_50
        The counts that have come since; and how many of them lie above the earlier 95% interval,
        below it, and within the 50% interval.
    then, now
        Each run's forecast of the last date that both reach, as (median, 2.5%, 97.5%); or None.
    """

    outcomes: int
    above: int
    below: int
    inside_50: int
    then: Any
    now: Any


@dataclass(frozen=True)
class Changes:
    """What has changed since an earlier run.

    `by_name` is by region and sum. `date` is the last that both runs forecast, or None. `revised`
    is the net number that revisions have added to the counts that the earlier run saw.
    """

    earlier: EarlierRun
    by_name: dict[str, Change]
    date: Any
    revised: float


def _read_rows(path: Path) -> pd.DataFrame:
    """Read a forecast's CSV file, and remove the apostrophes that guard names in spreadsheets."""
    try:
        rows = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")[_COLUMNS]
        for name in ("region", "signal"):
            rows[name] = rows[name].str.replace(f"^'(?='*{FORMULA_START})", "", regex=True)
        numbers = rows[["quantile", "value"]].replace("", np.nan).astype(float)
        return rows.assign(date=pd.to_datetime(rows["date"], format="ISO8601"), **numbers)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"{path} is not a forecast as bayesepi writes it ({error}). {_REMEDY}"
        ) from error


def read_run(folder: PathLike, counts: xr.Dataset) -> EarlierRun:
    """Read the run in a folder. Refuse it unless it is comparable with the counts' first signal."""
    path = Path(folder, "forecast.csv")
    signal = str(next(iter(counts.data_vars)))
    if not path.is_file():
        raise InputError(f"{folder} has no forecast.csv. {_REMEDY}")
    rows = regional = _read_rows(path)
    for extra in (path.with_name(name) for name in ("total.csv", "subtotals.csv")):
        # A table that its run had no use for is left with a header alone.
        if extra.is_file() and extra.read_bytes().strip().count(b"\n"):
            rows = pd.concat([rows, _read_rows(extra)])
    if signal not in set(regional["signal"]):
        raise InputError(
            f"{path} forecasts {listing(regional['signal'].unique()) or 'nothing'}, and this run "
            f"{signal}. Give --previous a run of the same signal."
        )
    if not set(regional["region"]) & set(region_names(counts)):
        raise InputError(
            f"{path} has none of these regions, but {listing(regional['region'].unique())}. Give "
            "--previous a run of the same places."
        )
    new = rows[(rows["signal"] == signal) & (rows["kind"] != "cumulative")]
    values = new.set_index(["region", "date", "quantile"])["value"]
    if values.index.has_duplicates or set(HUB_QUANTILES) - set(new["quantile"]):
        raise InputError(f"{path} repeats some of its rows, or lacks some quantiles. {_REMEDY}")
    fan = values.to_xarray()
    period = period_of(counts)
    last = counts.indexes["date"][-1]
    saved = load_fit(fit_path) if (fit_path := path.with_name("fit.nc")).is_file() else None
    dates = fan.indexes["date"]
    steps = period.periods_in((dates[0] - last).days) + np.arange(dates.size)
    if not period.ends(last, steps).equals(dates) or (saved and saved.period != period):
        raise InputError(
            f"The dates of {path} are not those of these {period.adjective} counts. Give "
            "--previous a run with the same periods."
        )
    if (last_date := period.ends(dates[0], -1)) > last:
        raise InputError(
            f"{path} is from counts to {last_date:%Y-%m-%d}, later than these, which end on "
            f"{last:%Y-%m-%d}. Give --previous the earlier run."
        )
    return EarlierRun(fan, set(regional["region"]), last_date, saved)


def changes_since(earlier: EarlierRun, fit: Fit, outlook: Outlook) -> Changes:
    """Compare an earlier run with the current one, in each region and sum that both have."""
    dates = earlier.fan.indexes["date"]
    observed = outcomes(fit.counts, fit.signal).reindex(date=dates)
    shared_dates = dates.intersection(outlook.tables[0].indexes["date"])
    by_name = {}
    for name in (name for name in outlook.trends if name in earlier.fan.indexes["region"]):
        # Sums of different regions cannot be compared.
        if name in outlook.parts and earlier.regions != set(fit.regions):
            continue
        fan = earlier.fan.sel(region=name)
        reported = (
            observed.sel(region=outlook.parts.get(name, [name])).sum("region", skipna=False).values
        )
        low_95, low_50, high_50, high_95 = fan.sel(quantile=[0.025, 0.25, 0.75, 0.975]).values.T
        then, now = (
            forecast.sel(date=shared_dates[-1], quantile=list(LEVELS)).values
            if shared_dates.size
            else None
            for forecast in (fan, outlook.fan(name))
        )
        conditions = [
            ~np.isnan(reported),
            reported > high_95,
            reported < low_95,
            (low_50 <= reported) & (reported <= high_50),
        ]
        known, above, below, inside_50 = (int(holds.sum()) for holds in conditions)
        by_name[name] = Change(known, above, below, inside_50, then, now)
    return Changes(
        earlier,
        by_name,
        shared_dates[-1] if shared_dates.size else None,
        _net_revision(earlier, fit),
    )


def _net_revision(earlier: EarlierRun, fit: Fit) -> float:
    """Return the current counts minus the earlier run's, summed where both have one; or 0."""
    if earlier.fit is None or fit.signal not in earlier.fit.counts:
        return 0.0
    then, now = (new_counts(run.counts[[fit.signal]])[fit.signal] for run in (earlier.fit, fit))
    return float((now - then).sum())
