"""Months ahead, from earlier years, and influenza's peaks.

    python -m tests.benchmarks.months_ahead years COUNTS.csv FIRST LAST EVERY HORIZON [COVARIATES]
    python -m tests.benchmarks.months_ahead peaks ILINET.csv

`years` forecasts `cases` from a cut-off every so many periods, between two dates. `peaks` needs
`region, date, ili_visits`.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesepi as be
from bayesepi.core.quantities import flat_draws, mean_quantile_score
from tests.benchmarks.common import row

LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
DRAWS = 250
SEASONS = (*range(2013, 2020), 2022)


def usual_year(past, dates):
    """Over (region, date, level): the counts within 17 days of each date, in the last ten years."""
    past = past[past.index >= past.index[-1] - pd.DateOffset(years=10)]
    apart = np.abs(
        (past.index.day_of_year.values - dates.day_of_year.values[:, None] + 182) % 365 - 182
    )
    return np.transpose(
        [np.quantile(past[near], LEVELS, axis=0) for near in apart <= 17], (2, 0, 1)
    )


def scored(outcomes, quantiles):
    """The mean weighted interval score, and the share inside the 95% intervals."""
    outcomes, quantiles = np.ravel(outcomes), np.reshape(quantiles, (-1, LEVELS.size))
    inside = (quantiles[:, 0] <= outcomes) & (outcomes <= quantiles[:, -1])
    return mean_quantile_score(outcomes, quantiles, LEVELS).mean(), inside.mean()


def years(path, first, last, every, horizon, covariates=None):
    table, horizon = pd.read_csv(path, parse_dates=["date"]), int(horizon)
    wide = table.pivot(index="date", columns="region", values="cases")
    models = {"default": "auto", "seasonal": "seasonal"}
    if covariates:
        models[f"seasonal with {covariates}"] = be.models.Seasonal(covariates=covariates)
    outcomes, forecasts = [], {name: [] for name in ("usual year", *models)}
    for cutoff in wide[first:last].index[:: int(every)]:
        later = wide[wide.index > cutoff][:horizon]
        outcomes.append(later.T)
        forecasts["usual year"].append(usual_year(wide[:cutoff], later.index))
        for name, model in models.items():
            columns = [
                "region",
                "date",
                "cases",
                *(covariates.split(",") if "with" in name else ()),
            ]
            known = table.loc[table["date"] <= cutoff, columns]
            fit = be.fit(known, model, signal="cases", disease="dengue", seed=1, draws=DRAWS)
            draws = flat_draws(fit.forecast(horizon)["cases"].sel(region=list(wide)))
            forecasts[name].append(np.moveaxis(np.quantile(draws, LEVELS, axis=0), 0, -1))
    row(f"{len(outcomes)} cut-offs", "On logs", "On counts", "In 95%")
    for name, quantiles in forecasts.items():
        ratios = [
            scored(scale(outcomes), scale(quantiles))[0]
            / scored(scale(outcomes), scale(forecasts["usual year"]))[0]
            for scale in (np.log1p, np.asarray)
        ]
        row(name, *map("{:.3f}".format, ratios), f"{scored(outcomes, quantiles)[1]:.1%}")


def season_of(wide, year):
    """The weeks from October to May."""
    return wide[f"{year}-10-01" : f"{year + 1}-05-31"]


def peak(season):
    """The peak's week and log height, over (quantity, …), from figures over (week, …)."""
    return np.array([np.argmax(season, axis=0), np.log1p(np.max(season, axis=0))])


def peak_forecasts(wide, year, cutoff):
    """By name, the quantiles of `peak` over (quantity, region, level)."""
    season, known = season_of(wide, year), wide[:cutoff]
    so_far = season[:cutoff].to_numpy()
    earlier = [season_of(wide, one).to_numpy() for one in range(2010, year) if one != 2020]
    draws = {"past peaks": np.stack([peak(one) for one in earlier], axis=-1)}
    table = known.stack().rename("new_cases").reset_index()
    for name, model in {"default": "auto", "seasonal": "seasonal"}.items():
        fit = be.fit(table, model, disease="influenza", seed=1, draws=DRAWS)
        ahead = flat_draws(fit.forecast(len(season) - len(so_far))["cases"].sel(region=list(wide)))
        draws[name] = peak(np.concatenate([np.repeat(so_far[..., None], len(ahead), -1), ahead.T]))
    return {k: np.moveaxis(np.quantile(v, LEVELS, axis=-1), 0, -1) for k, v in draws.items()}


def peaks(path):
    table = pd.read_csv(path, parse_dates=["date"])
    wide = table.pivot(index="date", columns="region", values="ili_visits")
    wide = wide.loc[:, wide.notna().all() & (wide.median() > 30)]
    outcomes = np.array([peak(season_of(wide, year).to_numpy()) for year in SEASONS])
    print(f"{wide.shape[1]} states, {len(SEASONS)} seasons")
    row("From", "Forecast", "Week's score", "In 95%", "Log height's score", "In 95%")
    for month, later in (("December", 0), ("January", 1)):
        cutoffs = [pd.Timestamp(f"{year + later} {month} 7") for year in SEASONS]
        each = [peak_forecasts(wide, *pair) for pair in zip(SEASONS, cutoffs, strict=True)]
        for name in each[0]:
            quantiles = np.array([one[name] for one in each])
            week, height = (scored(outcomes[:, at], quantiles[:, at]) for at in range(2))
            row(month, name, week[0], f"{week[1]:.0%}", f"{height[0]:.3f}", f"{height[1]:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    {"years": years, "peaks": peaks}[sys.argv[1]](*sys.argv[2:])
