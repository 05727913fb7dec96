"""Jiang et al.'s tests of forecasts of China's cases."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesepi.arrays import Array
from bayesepi.core.model import Model
from bayesepi.papers import jiang2021_figures as figures
from bayesepi.papers.common import (
    date_of,
    median_and_interval,
    short_date,
    summarised,
    with_interval,
)
from bayesepi.papers.paper import Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.estimate import estimate
from bayesepi.results.fit import Fit
from bayesepi.seeds import stream

# Table 2 trains on this many days, and scores forecasts at these horizons.
_TRAINING_DAYS = 40
_HORIZONS = (1, 3, 5, 7)
# The length of the whole series, from 10 January.
_DAYS = 80
_HIDDEN_UNITS = 20
# An extreme learning machine is random, so the median of this many is taken.
_MACHINES = 101
# The shorter training window of Figure 5.
_EARLY_TRAINING_DAYS = 35
# Figure 2 shows the errors on this many days after the training.
_ERROR_DAYS = 15
_SHORTEST_WINDOW = 20


def extreme_learning_machine(totals: Array, days: int, rng: np.random.Generator) -> Array:
    """Fit an extreme learning machine to the totals, and return its values on `days` days.

    The fit is total[t] = Σ_j β[j] expit(a[j] t + b[j]), with the training days t scaled to [−1, 1].
    The a and b are random, and β is their least-squares solution.
    """
    time = np.linspace(-1, 2 * (days - 1) / (totals.size - 1) - 1, days)[:, None]
    hidden = special.expit(
        time * rng.uniform(-1, 1, _HIDDEN_UNITS) + rng.uniform(0, 1, _HIDDEN_UNITS)
    )
    known = np.flatnonzero(~np.isnan(totals))
    return np.asarray(hidden @ (np.linalg.pinv(hidden[known]) @ totals[known]))


def _solution(counts: xr.Dataset, model: Model, trained: int) -> Array:
    """Estimate on the first `trained` days, and return the fitted totals on all the dates."""
    point = estimate(counts.isel(date=slice(trained)), model).isel(region=0)
    return np.asarray(model.simulate(point, counts["date"].values)["cumulative"].values)


def _machines(totals: Array, seed: int) -> Array:
    """Return the totals of extreme learning machines trained on the first days: (machine, day)."""
    rng = stream(seed, "extreme learning machine")
    observed = totals[:_TRAINING_DAYS]
    return np.array([extreme_learning_machine(observed, _DAYS, rng) for _ in range(_MACHINES)])


def _against_a_machine(
    steps: Steps, counts: xr.Dataset, deaths: xr.DataArray, model: Model
) -> Outcome:
    """Reproduce Table 2 and Figures 7 and 8: SINDy-LM against an extreme learning machine."""
    totals = counts["cases"].values[0]
    machines = _machines(totals, steps.seed)
    fit = steps.fit("china-cases-40-days", counts.isel(date=slice(_TRAINING_DAYS)), model)
    drawn = fit.forecast(max(_HORIZONS))["cumulative_cases"].isel(region=0)
    errors = {
        "sindy_lm": np.abs(_solution(counts, model, _TRAINING_DAYS) / totals - 1),
        "elm": np.median(np.abs(machines / totals - 1), axis=0),
    }
    note = "The paper does not say from which day it counts. This is China's cases from day 40."
    findings = {}
    rows = []
    printed = published("jiang2021")["published"]
    for ahead in _HORIZONS:
        day = _TRAINING_DAYS + ahead - 1
        row = [str(ahead)]
        posterior = abs(drawn.isel(date=ahead - 1) / totals[day] - 1)
        for name, error in errors.items():
            item = f"relative_error/{name}/{ahead}"
            findings[item] = Finding(float(error[day]), None if name == "elm" else posterior, note)
            row += [f"{float(printed[item]):.1%}", f"{error[day]:.1%}"]
        rows.append(row)
    text = (
        f"Relative errors of China's total, after training on {_TRAINING_DAYS} days. The paper "
        f"gives neither its machine's inputs nor its size. Ours takes the day's number, has "
        f"{_HIDDEN_UNITS} hidden units, and is the median of {_MACHINES} random layers."
    )
    columns = ["Days ahead", "SINDy-LM, published", "Reproduced"]
    table = pd.DataFrame(rows, columns=[*columns, "Machine, published", "Reproduced"])
    section = Section("Beside an extreme learning machine", [text], table)
    reproduced = {
        name: error[_TRAINING_DAYS : _TRAINING_DAYS + max(_HORIZONS)]
        for name, error in errors.items()
    }
    in_paper = {
        name: {ahead: float(printed[f"relative_error/{name}/{ahead}"]) for ahead in _HORIZONS}
        for name in errors
    }
    runs = {
        "Cases": (counts["cases"][0], machines),
        "Deaths": (deaths, _machines(deaths.values, steps.seed)),
    }
    plates = [
        figures.machine_forecasts(runs, _TRAINING_DAYS),
        figures.errors_ahead(reproduced, in_paper),
    ]
    return Outcome(findings, [section], [*plates])


def by_window(counts: xr.Dataset, model: Model) -> pd.DataFrame:
    """Score, on the whole series, the equation learnt from each number of first days.

    The columns are `mean_squared_error` and `r_squared`. Both are NaN where the equation has no
    plateau: its error then measures only how far it has run away.
    """
    totals = counts["cases"].values[0]
    mean_squared_errors = {}
    known = ~np.isnan(totals)
    for days in range(_SHORTEST_WINDOW, totals.size + 1):
        point = estimate(counts.isel(date=slice(days)), model).isel(region=0)
        errors = model.simulate(point, counts["date"].values)["cumulative"].values - totals
        levels_off = np.isfinite(point["plateau"].item())
        mean_squared_errors[days] = np.mean(errors[known] ** 2) if levels_off else np.nan
    table = pd.DataFrame({"mean_squared_error": mean_squared_errors})
    return table.assign(r_squared=1 - table["mean_squared_error"] / totals[known].var())


def _turning_points(fits: Mapping[int, Fit], cases: xr.Dataset) -> Outcome:
    """Reproduce Figure 5 and tabulate its turning points, from fits keyed by days of training."""
    rows = []
    for days, fit in fits.items():
        point = fit.point.isel(region=0, signal=0)
        drawn = fit.posterior.isel(region=0)
        dates = fit.series[fit.regions[0]].dates(list(median_and_interval(drawn["peak_date"])))
        row = str(days), short_date(date_of(point["peak_date"])), with_interval(dates, short_date)
        half = summarised(drawn["final_size"] / 2).replace("nan", "no end")
        rows.append((*row, f"{float(point['plateau']) / 2:,.0f}", half))
    text = (
        "The turning point is where the total is half its final size, and new cases peak. From 45 "
        "days the paper finds 9 February, at 41,134 cases, and takes 11 February for the true one. "
        "It only plots the result of 35 days."
    )
    columns = ["Days of training", "SINDy-LM", "Posterior", "Cases by then", "Posterior"]
    section = Section("The turning point", [text], pd.DataFrame(rows, columns=columns))
    return Outcome({}, [section], [figures.turning_points(fits, cases)])


def _next_days(fit: Fit, counts: xr.Dataset) -> Outcome:
    """Reproduce Figure 2: the relative errors of the total in the days after the training."""
    trained = fit.counts.sizes["date"]
    totals = counts["cases"][0]
    observed = totals[trained : trained + _ERROR_DAYS]
    line = _solution(counts, fit.model, trained)
    drawn = fit.forecast(_ERROR_DAYS)["cumulative_cases"].isel(region=0, drop=True)
    errors = observed.copy(data=line[trained : trained + _ERROR_DAYS]) / observed - 1
    drawn = drawn / observed - 1
    low, high = drawn.quantile([0.025, 0.975], ("chain", "draw"))
    rows = [
        (
            short_date(day),
            f"{float(observed.sel(date=day)):,.0f}",
            f"{float(errors.sel(date=day)):+.1%}",
            summarised(drawn.sel(date=day), "{:+.1%}".format),
        )
        for day in observed.dropna("date").indexes["date"]
    ]
    text = (
        f"Errors of China's total after {trained} days of training. The paper plots them, but "
        f"prints none. SINDy-LM's largest is {float(abs(errors).max()):.1%}. The posterior's 95% "
        f"intervals hold {int(((low <= 0) & (high >= 0)).sum())} of the {len(rows)} totals."
    )
    table = pd.DataFrame(rows, columns=["Date", "Reported", "SINDy-LM", "Posterior"])
    section = Section(f"The next {_ERROR_DAYS} days", [text], table)
    return Outcome({}, [section], [figures.next_days(errors, drawn, trained)])


def run(steps: Steps, cases: xr.Dataset, deaths: xr.Dataset, whole: Fit) -> Outcome:
    """Run all the tests of forecasts. `whole` is Table 1's fit, to the first 45 days of `cases`."""
    days = {"date": pd.date_range("2020-01-10", periods=_DAYS)}
    counts = cases.sel(days)
    model = whole.model
    early = steps.fit(
        f"china-cases-{_EARLY_TRAINING_DAYS}-days",
        counts.isel(date=slice(_EARLY_TRAINING_DAYS)),
        model,
    )
    outcomes = [
        _next_days(whole, counts),
        _turning_points({fit.counts.sizes["date"]: fit for fit in (early, whole)}, cases),
        Outcome(plates=[figures.training_windows(by_window(counts, model))]),
        _against_a_machine(steps, counts, deaths["deaths"][0].sel(days), model),
    ]
    return Outcome.joined(outcomes)
