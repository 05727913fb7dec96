"""Do the curves' intervals hold on real outbreaks? python -m tests.benchmarks.coverage [MODEL]...

Each model is fitted up to a cut-off, and scored on the total reported 15 days later. Prints the
totals inside the 95% and 50% intervals, and the mean weighted interval score over 23 quantiles.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import scoringrules

import bayesepi as be
from tests.benchmarks.common import row

HORIZON = 15
MODELS = ("curves", "boltzmann", "gaussian", "poisson", "gompertz", "reversed-gompertz", "richards")
COUNTRIES = (
    "Austria",
    "Belgium",
    "Czechia",
    "Denmark",
    "Finland",
    "Germany",
    "Greece",
    "Iceland",
    "Ireland",
    "Israel",
    "Italy",
    "Japan",
    "New Zealand",
    "Norway",
    "Portugal",
    "Switzerland",
    "Thailand",
    "Turkey",
)


def outbreaks():
    china = be.load_dataset(
        "china-dxy", signal="cases", exclude=["Hubei", "Tibet"], since="2020-01-21"
    )
    for day in (2, 6, 10, 14, 18):
        yield f"China, {day} February", china, [f"2020-02-{day:02}"]
    sars = be.load_dataset("sars-2003", signal="cases", since="2003-03-26")
    large = sars.sel(region=sars["cases"].max("date") >= 50)
    yield "SARS 2003", large, ["2003-04-15", "2003-04-29", "2003-05-13", "2003-05-27"]
    yield (
        "Zika, Girardot",
        be.load_dataset("zika-girardot"),
        pd.date_range("2015-11-08", periods=8, freq="7D"),
    )
    world = be.load_dataset("world", signal="cases", region=COUNTRIES, since="2020-02-25")
    yield "First waves of 2020", world, ["2020-03-28", "2020-04-11"]


def scores(counts, model, cutoff):
    fit = be.fit(counts.sel(date=slice(None, cutoff)), model, seed=1, draws=500)
    table = (
        be.forecast_table(fit, HORIZON)
        .query("kind == 'cumulative'")
        .set_index(["region", "date"])
        .sort_index()
    )
    totals = be.cumulative_counts(counts)["cases"].sel(
        date=slice(None, pd.Timestamp(cutoff) + pd.Timedelta(days=HORIZON))
    )
    for region in fit.regions:
        last = totals.sel(region=region).dropna("date")[-1]
        truth, forecast = float(last), table.loc[(region, last["date"].values)]
        levels, values = forecast["quantile"].to_numpy(), forecast["value"].to_numpy()
        at = dict(zip(levels, values, strict=True))
        # The hubs' weighted interval score is twice the mean quantile score.
        score = 2 * np.mean(scoringrules.quantile_score(truth, values, levels))
        yield at[0.025] <= truth <= at[0.975], at[0.25] <= truth <= at[0.75], score


def main(models):
    warnings.simplefilter("ignore", be.BayesepiWarning)
    row("Outbreak", "Forecasts", *models)
    for name, counts, cutoffs in outbreaks():
        cells = []
        for model in models:
            found = np.array([s for cutoff in cutoffs for s in scores(counts, model, cutoff)])
            cells.append(
                f"{found[:, 0].sum():.0f}, {found[:, 1].sum():.0f}, {found[:, 2].mean():.1f}"
            )
        row(name, len(found), *cells)


if __name__ == "__main__":
    main(sys.argv[1:] or MODELS)
