"""Fu et al.'s key dates: of a fitted curve, and at the ends of the Monte Carlo interval.

The key date is the first day after the peak with fewer new cases than 0.1% of the final size.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core import milestones
from bayesepi.core.quantities import as_dates, dates_of_days
from bayesepi.papers.common import date_of, median_and_interval, short_date, with_interval
from bayesepi.papers.paper import Finding, Outcome, Section, published
from bayesepi.results.fit import Fit

FIRST = "2020-01-21"
KEY_SHARE = 0.001
MODEL = models.Boltzmann()
ALTERNATIVES = {
    "envelope": "the Monte Carlo key dates read off the refits' pointwise 2.5% and 97.5% curves",
    "cases_to_come": "those curves, and the day from which under 0.1% of the cases are to come",
}
_DATES = pd.date_range(FIRST, periods=200)
_ENDS = {"low": 0.025, "high": 0.975}
_NOTE = (
    "The key date of the refit at this end of the final size's interval. The paper does not say "
    "how it formed that curve. The posterior is of the key date."
)


def key_date(parameters: xr.Dataset) -> xr.DataArray:
    """Return the first day after the peak with fewer new cases than 0.1% of the final size A2."""
    daily = MODEL.simulate(parameters, _DATES)["new"]
    final = parameters["A2"]
    by_date = daily.transpose("date", *final.dims).values
    days = milestones.ending_day(by_date, KEY_SHARE * final.values)
    return final.copy(data=days).drop_attrs().assign_attrs(days_since=FIRST)


def of_ranked_refits(refits: xr.Dataset) -> Any:
    """Return the key dates of a region's two refits whose final sizes end the 95% interval."""
    ranked = refits.sortby("A2")
    places = [round(level * (ranked.sizes["repeat"] - 1)) for level in _ENDS.values()]
    return as_dates(key_date(ranked.isel(repeat=places))).values


def of_envelopes(refits: xr.Dataset) -> dict[str, Any]:
    """Return the low and high key dates by each of `ALTERNATIVES`, from one region's refits.

    Both read the envelopes, which are the refits' pointwise 2.5% and 97.5% cumulative curves.
    """
    totals = MODEL.simulate(refits, _DATES)["cumulative"].transpose("repeat", "date")
    envelopes = np.quantile(totals.values, list(_ENDS.values()), axis=0).T
    final = envelopes[-1]
    daily = np.diff(envelopes, axis=0)
    days = {
        "envelope": 1 + milestones.ending_day(daily, KEY_SHARE * final),
        "cases_to_come": milestones.first(final - envelopes < KEY_SHARE * final),
    }
    return {name: dates_of_days(ends, FIRST) for name, ends in days.items()}


def run(fit: Fit, refits: xr.Dataset) -> Outcome:
    """Reproduce the 28 Monte Carlo key dates of Table 1, and tabulate all the key dates."""
    printed = published("fu2020")["published"]
    findings = {}
    rows = []
    for region in fit.regions:
        regional_refits = refits.sel(region=region)
        ends = of_ranked_refits(regional_refits)
        alternatives = of_envelopes(regional_refits)
        drawn = key_date(fit.posterior.sel(region=region))
        items = [f"monte_carlo_key_date_{end}/{region}" for end in _ENDS]
        for index, item in enumerate(items):
            beside = {name: dates[index] for name, dates in alternatives.items()}
            findings[item] = Finding(ends[index], drawn, _NOTE, beside=beside)
        intervals = {
            "Published Monte Carlo": printed[items],
            "Monte Carlo": ends,
            "Pointwise curves": alternatives["envelope"],
            "Under 0.1% to come": alternatives["cases_to_come"],
        }
        posterior = fit.series[region].dates(list(median_and_interval(drawn)))
        row = {
            "Region": region,
            "Least squares": short_date(date_of(key_date(fit.point.sel(region=region)))),
            **{name: " to ".join(map(short_date, dates)) for name, dates in intervals.items()},
            "Posterior": with_interval(posterior, short_date),
        }
        rows.append(row)
    paragraphs = [
        "The key date is the first day after the peak with fewer new cases than 0.1% of the "
        "final size. The Monte Carlo dates are those of the two refits at the ends of the "
        "final size's interval. The legend of the paper's Figure 3 suggests the pointwise 2.5% and "
        "97.5% curves instead. Both give dates some days before the published ones.",
        "The paper's own table hints at another rule. Its four least-squares key dates are the "
        "same as the low ends of its intervals, or a day earlier, where one rule would put them "
        "inside. The day from which under 0.1% of the cases are still to come is later, and "
        "nearer to most of its dates. We tried that rule with those dates in view.",
    ]
    return Outcome(findings, [Section("Key dates", paragraphs, pd.DataFrame(rows))])
