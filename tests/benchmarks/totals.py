"""The total of all regions, and categories of change: python -m tests.benchmarks.totals HUBS

HUBS holds flusight-2023-24/ and format/locations.csv.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from bayesepi.core.quantities import HUB_QUANTILES, mean_quantile_score
from bayesepi.output.hub.targets import category_pmf, change_category
from tests.benchmarks.common import row


def draws_of(forecast):
    """Over (region, date, draw)."""
    return forecast["admissions"].stack(sample=("chain", "draw")).values


def scores(draws, seen):
    levels = np.quantile(draws, HUB_QUANTILES, axis=-1).T
    inside = [(levels[:, at] <= seen) & (seen <= levels[:, -1 - at]) for at in (6, 1)]
    return [mean_quantile_score(seen, levels, HUB_QUANTILES).mean(), *np.mean(inside, axis=1)]


def ranked_probability_score(draws, before, seen, people):
    errors = []
    for region, week in np.ndindex(seen.shape):
        drawn, true = (
            change_category(x[region, week] - before[region], week, people[region])
            for x in (draws, seen)
        )
        errors.append(((category_pmf(drawn, 5).cumsum() - (np.arange(5) >= true)) ** 2).sum())
    return np.nanmean(errors)


def main(hubs):
    folder = hubs / "flusight-2023-24"
    people = pd.read_csv(hubs / "format/locations.csv", index_col="location")["population"]
    final, found, changes = be.read_counts(folder / "final.csv.gz")["admissions"], {}, {}
    for date in sorted(set(pd.read_csv(folder / "submitted.csv.gz")["forecast_date"])):
        counts = be.read_counts(folder / "as_of.csv.gz", as_of=date)
        summed = be.read_counts(folder / "as_of.csv.gz", as_of=date, sum_regions="US")
        fit, alone, flat = (
            be.fit(*given, seed=1, draws=250)
            for given in ([counts], [summed], [counts, "baseline"])
        )
        each = fit.forecast(4)
        seen = final.sel(region=fit.regions, date=each["date"]).fillna(0).values
        totals = {
            "total": draws_of(fit.total(4))[0],
            "sum of the regions' draws": draws_of(each).sum(axis=0),
            "fit of the summed series": draws_of(alone.forecast(4))[0],
        }
        for name, draws in totals.items():
            found.setdefault(name, []).append(scores(draws, seen.sum(axis=0)))
        last = counts.indexes["date"][-1]
        before, then = (
            x.sel(region=fit.regions, date=last).fillna(0).values
            for x in (final, counts["admissions"])
        )
        for name, forecast in (("auto", each), ("flat", flat.forecast(4))):
            # A forecast's change is from the count as then known.
            drawn = draws_of(forecast) + (before - then)[:, None, None]
            changes.setdefault(name, []).append(
                ranked_probability_score(drawn, before, seen, people[fit.regions].to_numpy())
            )
    row("Forecast", "Weighted interval score", "In 50%", "In 95%")
    for name, values in found.items():
        score, *inside = np.mean(values, axis=0)
        row(name, round(score), *(f"{share:.0%}" for share in inside))
    for name, values in changes.items():
        row(f"Ranked probability score of {name}", f"{np.mean(values):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    main(Path(sys.argv[1]))
