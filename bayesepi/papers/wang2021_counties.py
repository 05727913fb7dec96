"""Wang et al.'s county forecasts, and the posterior's, against what was reported."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import cumulative_counts
from bayesepi.papers import wang2021_figures as figures
from bayesepi.papers.common import short_date, summarised
from bayesepi.papers.paper import Outcome, Section
from bayesepi.papers.wang2021_setup import MARCH, SEPTEMBER, totals_on
from bayesepi.results.fit import Fit

_CHECKED = {MARCH: ["2020-03-28"], SEPTEMBER: ["2020-09-25", "2020-10-25", "2020-11-25"]}
_FORECAST_TO = ["2020-10-14", "2020-10-25", "2020-11-04"]
_MAPPED = "2020-10-25"
_MAPPED_IN_MARCH = ["2020-03-05", "2020-03-15", "2020-03-25"]
_AGREEMENT = ["Counties: median factor off", "Within a factor of 2"]


def run(known: xr.Dataset, revised: xr.Dataset, fit: Fit) -> Outcome:
    """Compare the county forecasts with the reports. `fit` is of the September wave.

    `known` has the counts that the authors had, and `revised` the later revision.
    """
    last = fit.counts.indexes["date"][-1]
    forecast = fit.forecast((pd.Timestamp(_FORECAST_TO[-1]) - last).days)["cumulative_cases"]
    drawn = forecast.sel(date=_FORECAST_TO) - totals_on(revised, last)
    since = cumulative_counts(revised)["cases"] - totals_on(revised, last)
    simulated = SEPTEMBER.simulate(known, _MAPPED)["cumulative"]
    values = {
        "Published parameters": simulated.sel(date=_MAPPED) - simulated.sel(date=last),
        "Posterior median": drawn.sel(date=_MAPPED).median(("chain", "draw")),
        "Reported": since.sel(date=_MAPPED),
    }
    people = fit.posterior["population"].to_series()
    rates = {title: new.to_series() / people * 1e5 for title, new in values.items()}
    caption = (
        f"New cases in each county after {short_date(last)}, up to {short_date(_MAPPED)} 2020. The "
        "posterior is fitted to the counts up to the first of those dates."
    )
    plates = [
        figures.march_totals(known),
        figures.simulated_and_reported("figure-8", SEPTEMBER, _CHECKED[SEPTEMBER], known, people),
        figures.county_maps("figure-8-forecast", caption, rates, people, rates=True),
        figures.simulated_and_reported("figure-11", MARCH, _MAPPED_IN_MARCH, known, people),
    ]
    return Outcome({}, [_as_published(known), _of_posterior(drawn, since, last)], [*plates])


def _agreement(forecast: xr.DataArray, reported: xr.DataArray) -> list[str]:
    """Format the median factor between forecast and report, and the share of factors under 2."""
    factors = np.exp(np.abs(np.log((forecast + 1) / (reported + 1))))
    return [f"{np.median(factors):.2f}", f"{np.mean(np.asarray(factors) < 2):.0%}"]


def _as_published(known: xr.Dataset) -> Section:
    """Tabulate the runs with the published parameters against the reports."""
    rows = []
    for wave, dates in _CHECKED.items():
        totals = wave.simulate(known, dates[-1])["cumulative"]
        # Mapping onto the lattice and back changes a county's first total.
        firsts = totals.isel(date=0), totals_on(known, wave.start)
        for date in dates:
            both = totals.sel(date=date), totals_on(known, date)
            national = [f"{float(total.sum()):,.0f}" for total in both]
            label = f"{short_date(wave.start)} to {short_date(date)}"
            new = ((total - first).clip(0) for total, first in zip(both, firsts, strict=True))
            rows.append([label, *national, *_agreement(*new)])
    text = (
        "The mean-field automaton with the published parameters, run as the authors' scripts run "
        "it. The national totals agree well. The counties are compared on new cases since the "
        "start, as their totals would agree merely because both begin with the same map."
    )
    columns = ["Run", "Germany, simulated", "Germany, reported", *_AGREEMENT]
    return Section("The published county forecasts", [text], pd.DataFrame(rows, columns=columns))


def _of_posterior(drawn: xr.DataArray, reported: xr.DataArray, last: pd.Timestamp) -> Section:
    """Tabulate the posterior's forecasts of new cases after `last`, and their coverage."""
    rows = []
    for date in _FORECAST_TO:
        draws = drawn.sel(date=date)
        observed = reported.sel(date=date)
        levels = draws.quantile([0.025, 0.25, 0.5, 0.75, 0.975], ("chain", "draw"))
        coverage = [((levels[i] <= observed) & (observed <= levels[-1 - i])).mean() for i in (0, 1)]
        national = summarised(draws.sum("region")), f"{float(observed.sum()):,.0f}"
        shares = (f"{float(share):.0%}" for share in coverage)
        rows.append([short_date(date), *national, *_agreement(levels[2], observed), *shares])
    text = (
        f"New cases after {short_date(last)}, forecast from the counts up to then. Counties share "
        "the national growth, so they are not independent tests of the intervals."
    )
    columns = ["Up to", "Germany, forecast", "Germany, reported", *_AGREEMENT]
    table = pd.DataFrame(rows, columns=[*columns, "In 95% interval", "In 50% interval"])
    return Section("The posterior's county forecasts", [text], table)
