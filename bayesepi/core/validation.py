"""Check that counts can be fitted, and choose the regions that have enough of them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesepi.counts.series import Series, series_of
from bayesepi.errors import InputError, counted
from bayesepi.probability.noise import Noise

# A region with fewer reports than this is left out of a fit.
FEWEST_REPORTS = 5


def is_newcomer(series: Series) -> bool:
    """Whether a region has only just begun to report, by the week or by longer periods.

    It has some reports but fewer than `FEWEST_REPORTS`, and the first is less than twice that many
    periods before the table's last day.
    """
    ages = series.period.periods_in(series.last_day - series.end)
    return series.period >= 7 and 0 < ages.size < FEWEST_REPORTS and ages[0] < 2 * FEWEST_REPORTS


def fittable_series(counts: xr.Dataset, signal: str, *, newcomers: bool = False) -> list[Series]:
    """Return the series of the regions that have enough reports for a fit.

    Enough is `FEWEST_REPORTS`, or one fewer if no region has that many. With `newcomers`, regions
    that have only just begun to report are included too. It is an error if no region has enough.
    """
    every = series_of(counts[signal])
    most = max(series.count.size for series in every)
    # A month of weekly reports is fitted too, if no region has more.
    if most < FEWEST_REPORTS - 1:
        raise InputError(
            f"Too few points: {signal} has {counted(most, 'new count')}, and a fit needs at "
            f"least {FEWEST_REPORTS - 1} (or {FEWEST_REPORTS} cumulative totals). Give a longer "
            "series."
        )
    return [
        series
        for series in every
        if series.count.size >= min(most, FEWEST_REPORTS) or (newcomers and is_newcomer(series))
    ]


def check_series(
    group: Sequence[Series],
    signal: str,
    noise: Noise,
    *,
    weekday: bool,
    main: bool = True,
    gaussian: bool = True,
) -> None:
    """Refuse a signal's series, one for each region, if the model cannot describe them.

    A `main` signal must have a count above zero, a `weekday` effect needs daily counts, and a noise
    of whole counts needs whole numbers. `gaussian` says whether the message may suggest Gaussian
    noise, which takes fractions.
    """
    if main and not any(series.count.any() for series in group):
        raise InputError(f"There are no new {signal} on any date, so there is no wave to fit.")
    if weekday and group[0].period != 1:
        raise InputError("A weekday effect needs daily counts. Leave out --weekday or --weekly.")
    if not noise.whole_counts:
        return
    for series in group:
        if (fractions := np.flatnonzero(series.count != np.round(series.count))).size:
            raise InputError(
                f"{signal} in {series.region} is not a whole number on "
                f"{series.dates(series.end[fractions[0]]):%Y-%m-%d}. Round the counts"
                f"{', or give --noise gaussian' if gaussian else ''}."
            )


def over_all_regions(points: Sequence[xr.Dataset], counts: xr.Dataset) -> xr.Dataset:
    """Concatenate regions' point estimates, with NaN for the regions that were left out."""
    absent = {"stable": False, "note": f"it has fewer than {FEWEST_REPORTS} reports"}
    point = xr.concat(points, "region")
    point["note"] = point["note"].astype(object)
    point = point.reindex(region=counts["region"].values, fill_value=absent)
    point["note"] = point["note"].astype(str)
    return point


def refuse_above_population(series: Series, signal: str, population: float) -> None:
    """Refuse counts whose total is above the region's population."""
    if series.total > population:
        raise InputError(
            f"{series.region} has {series.total:,.0f} {signal}, more than its population of "
            f"{population:,.0f}. Give the population in people, not thousands, and check that "
            "running totals were not read as new counts (--kind)."
        )
