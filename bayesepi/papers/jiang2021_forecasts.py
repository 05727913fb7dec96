"""Jiang et al.'s tests on China's cases: the length of the training window, and a rival."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from bayesepi import models
from bayesepi.arrays import Array
from bayesepi.output import style
from bayesepi.output.bands import Picture
from bayesepi.output.fans import panel_grid
from bayesepi.papers.comparison import published
from bayesepi.papers.paper import Finding, Outcome, Section
from bayesepi.papers.steps import Steps
from bayesepi.results.estimate import estimate
from bayesepi.seeds import stream

_TRAINED, _DAYS, _AHEAD = 40, 80, (1, 3, 5, 7)
_HIDDEN, _MACHINES = 20, 101


def extreme_learning_machine(totals: Array, days: int, rng: np.random.Generator) -> Array:
    """Totals on so many days, from the day's number through one random sigmoid layer."""
    time = np.linspace(-1, 2 * (days - 1) / (totals.size - 1) - 1, days)[:, None]
    hidden = special.expit(time * rng.uniform(-1, 1, _HIDDEN) + rng.uniform(0, 1, _HIDDEN))
    known = np.flatnonzero(~np.isnan(totals))
    return np.asarray(hidden @ (np.linalg.pinv(hidden[known]) @ totals[known]))


def _solution(counts: xr.Dataset, model: models.SINDy, trained: int) -> Array:
    point = estimate(counts.isel(date=slice(trained)), model).isel(region=0)
    return np.asarray(model.simulate(point, counts["date"].values)["cumulative"].values)


def run(steps: Steps, cases: xr.Dataset, model: models.SINDy) -> Outcome:
    counts = cases.sel(date=slice("2020-01-10", None)).isel(date=slice(_DAYS))
    totals, rng = counts["cases"].values[0], stream(steps.seed, "extreme learning machine")
    machines = [extreme_learning_machine(totals[:_TRAINED], _DAYS, rng) for _ in range(_MACHINES)]
    fit = steps.fit("china-cases-40-days", counts.isel(date=slice(_TRAINED)), model)
    drawn = fit.forecast(max(_AHEAD))["cumulative_cases"].isel(region=0)
    errors = {
        "sindy_lm": np.abs(_solution(counts, model, _TRAINED) / totals - 1),
        "elm": np.median(np.abs(machines / totals - 1), axis=0),
    }
    note = "The paper does not say from which day it counts. This is China's cases from day 40."
    findings, rows, printed = {}, [], published("jiang2021")["published"]
    for ahead in _AHEAD:
        day, row = _TRAINED + ahead - 1, [str(ahead)]
        posterior = abs(drawn.isel(date=ahead - 1) / totals[day] - 1)
        for name, error in errors.items():
            item = f"relative_error/{name}/{ahead}"
            findings[item] = Finding(float(error[day]), None if name == "elm" else posterior, note)
            row += [f"{float(printed[item]):.1%}", f"{error[day]:.1%}"]
        rows.append(row)
    text = (
        f"Relative errors of China's total, after training on {_TRAINED} days. The paper gives "
        f"neither its machine's inputs nor its size. Ours takes the day's number, has {_HIDDEN} "
        f"hidden units, and is the median of {_MACHINES} random layers."
    )
    columns = [
        "Days ahead",
        "SINDy-LM, published",
        "Reproduced",
        "Machine, published",
        "Reproduced",
    ]
    caption = (
        f"How well the equation learnt from China's first days fits all {_DAYS}. Windows that give "
        "no equation, or one that blows up, are left out."
    )
    return Outcome(
        findings,
        [
            Section(
                "Beside an extreme learning machine", [text], pd.DataFrame(rows, columns=columns)
            )
        ],
        [Picture("figure-2", caption, partial(_draw, _by_window(counts, model)))],
    )


def _by_window(counts: xr.Dataset, model: models.SINDy) -> pd.DataFrame:
    totals, lengths = counts["cases"].values[0], range(20, _DAYS + 1, 2)
    known = ~np.isnan(totals)
    squares = [np.mean((_solution(counts, model, days) - totals)[known] ** 2) for days in lengths]
    table = pd.DataFrame({"Mean squared error": squares}, lengths)
    return table.assign(**{"R²": 1 - table["Mean squared error"] / totals[known].var()})


def _draw(table: pd.DataFrame) -> Figure:
    with style.styled(size=8):
        figure, panels = panel_grid(2, width=7.2)
        for axes, name in zip(panels, ("R²", "Mean squared error"), strict=True):
            axes.plot(table.index, table[name], "o-", color=style.FORECAST, ms=3, lw=1)
            axes.set(title=name, xlabel="Days of training")
        panels[0].set_ylim(max(table["R²"].min(), -1) - 0.05, 1.05)
        panels[1].set_yscale("log")
        panels[1].yaxis.set_major_formatter("{x:.0e}")
    return figure
