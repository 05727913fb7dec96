"""Helpers that the papers share: figure panels from a fit, and cells for a report's tables."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import phrases
from bayesepi.core.quantities import as_dates, quantiles
from bayesepi.counts.dataset import cumulative_counts, new_counts
from bayesepi.output.bands import Panel
from bayesepi.results.fit import Fit

_DRAWS_IN_A_BAND = 250


def panel(
    fit: Fit,
    region: str,
    until: str,
    *,
    kind: str = "cumulative",
    outcome: xr.Dataset | None = None,
) -> Panel:
    """Return a panel of one region's reports, point estimate and posterior curves to `until`.

    `kind` is "cumulative" or "new". `outcome` has the counts that were reported after the fit.
    """
    form = cumulative_counts if kind == "cumulative" else new_counts
    dates = pd.date_range(fit.counts.indexes["date"][0], until)
    posterior = fit.posterior.sel(region=region).isel(draw=slice(_DRAWS_IN_A_BAND))
    point = fit.point.sel(region=region)
    fitted = form(fit.counts)[fit.signal].sel(region=region)
    later = None
    if outcome is not None:
        later = form(outcome)[fit.signal].sel(region=region)
        later = later.where(later["date"] > fitted["date"][-1])
    curves = fit.model.simulate(posterior, dates)[kind]
    return Panel(
        title=region,
        # The first total of a cumulative series is not that day's count.
        fitted=fitted if kind == "cumulative" else fitted[1:],
        estimate=fit.model.simulate(point, dates)[kind] if point["stable"] else None,
        curves=_through_reports(curves, fitted) if kind == "cumulative" else curves,
        later=later,
    )


def simulated_panel(
    fit: Fit,
    searches: xr.Dataset,
    until: str,
    *,
    signal: str = "cases",
    outcome: xr.Dataset | None = None,
) -> Panel:
    """Return a panel of the daily counts of an MLSim fit to one region, up to `until`.

    The line is the median over `searches`, which has the parameters of each ZOOpt search. `outcome`
    has the counts that were reported after the fit.
    """
    dates = pd.date_range(fit.counts.indexes["date"][0], until)
    (region,) = fit.regions
    curves, lines = (
        fit.model.simulate(draws, dates)["confirmed" if signal == "cases" else signal].diff("date")
        for draws in (fit.posterior.sel(region=region), searches)
    )
    fitted, later = (new_counts(c)[signal][0, 1:] for c in (fit.counts, outcome or fit.counts))
    later = later.where(later["date"] > fitted["date"][-1])
    title = region if outcome else f"{region}: {signal}"
    return Panel(title, fitted, lines.median("repeat"), curves, later if outcome else None)


def _through_reports(curves: xr.DataArray, totals: xr.DataArray) -> xr.DataArray:
    """Rescale cumulative curves to pass through the first and last reported totals.

    Those totals are known, so the band has no width there. Between them a curve is mapped linearly
    onto the reported rise, and after the last it is shifted.
    """
    first, last = totals.dropna("date")[[0, -1]]
    start, end = (curves.sel(date=report["date"], drop=True) for report in (first, last))
    between = float(first) + (curves - start) / (end - start) * float(last - first)
    return (curves - end + float(last)).where(curves["date"] >= last["date"].values, between)


def short_date(date: Any) -> str:
    """Format a date without its year, or as "never" if it is missing."""
    return "never" if pd.isna(date) else phrases.day(date, year=False)


def with_interval(values: Iterable[Any], write: Callable[[Any], str] = "{:,.0f}".format) -> str:
    """Format (middle, low, high) as a table cell of two lines."""
    middle, low, high = map(write, values)
    return f"{middle}\n{low} to {high}"


def median_and_interval(draws: xr.DataArray) -> tuple[float, float, float]:
    """Return the median of the draws, and the ends of their 95% interval."""
    median, low, high = quantiles(np.ravel(draws.values), phrases.LEVELS)
    return median, low, high


def summarised(draws: xr.DataArray, write: Callable[[Any], str] = "{:,.0f}".format) -> str:
    """Format the draws' median and 95% interval as a table cell."""
    return with_interval(median_and_interval(draws), write)


def date_of(day: xr.DataArray) -> Any:
    """Convert one estimated day number, which carries its origin, to a date."""
    return as_dates(day).values[()]


def number(value: float) -> str:
    """Format a value of 100 or more as a whole number, and a smaller one to three figures."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
