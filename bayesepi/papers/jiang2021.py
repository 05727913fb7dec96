"""Jiang et al.: an equation learnt for each of four Chinese series, Egypt and Australia."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import special

from bayesepi import models
from bayesepi.arrays import Array
from bayesepi.core import phrases
from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.reshape import sum_regions
from bayesepi.models.sindy.tables import DEFINITION
from bayesepi.output import style
from bayesepi.output.bands import PAGE_WIDTH, Picture, Plate
from bayesepi.papers.common import date_of, panel, summarised
from bayesepi.papers.paper import Finding, Outcome, Paper, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.estimate import estimate
from bayesepi.results.fit import Fit
from bayesepi.seeds import stream

# The threshold is an eighth of the effect of either term in a completed logistic wave.
QUADRATIC = models.SINDy(library=2, threshold=0.5)
CUBIC = replace(QUADRATIC, library=3)
_CHINA = {"cases": "cases", "deaths": "deaths", "recovered": "recovered"}
_CHINA |= {"contacts": "close_contacts"}
_THRESHOLDS, _DAYS_DRAWN_AFTER = np.geomspace(0.01, 4, 27), 45
_TERMS = {"b1": "x", "b2": "x^2"}
_TRAINED, _DAYS, _AHEAD = 40, 80, (1, 3, 5, 7)
_HIDDEN, _MACHINES = 20, 101


class Study(NamedTuple):
    """One row of Table 1: the counts that were fitted, and all that were reported."""

    name: str
    counts: xr.Dataset
    outcome: xr.Dataset


def studies() -> list[Study]:
    """The six series."""
    china, world = load_dataset("china-national"), load_dataset("world", signal="cases")
    series = []
    for name, signal in _CHINA.items():
        whole = china[[signal]].assign_coords(region=np.array(["China"], dtype=object))
        fitted = whole.sel(date=slice("2020-01-10", "2020-02-23"))
        series.append(Study(f"China/{name}", fitted, whole))
    states = [region for region in world["region"].values if region.endswith("Australia")]
    series.append(_from_first_case("Egypt", world.sel(region=["Egypt"]), 180))
    return [*series, _from_first_case("Australia", world.sel(region=states), 100)]


def _from_first_case(name: str, regions: xr.Dataset, days: int) -> Study:
    whole = sum_regions(regions, name)
    first = int(np.argmax(whole["cases"].values[0] > 0))
    return Study(f"{name}/cases", whole.isel(date=slice(first, first + days)), whole)


def _point(counts: xr.Dataset, model: models.SINDy) -> xr.Dataset:
    return estimate(counts, model).isel(region=0, signal=0)


def run(steps: Steps) -> Outcome:
    series = studies()
    twins, cubics = (
        [steps.fit(f"{s.name.lower().replace('/', '-')}-{k}", s.counts, model) for s in series]
        for k, model in (("quadratic", QUADRATIC), ("cubic", CUBIC))
    )
    panels = []
    for study, fit in zip(series, cubics, strict=True):
        until = study.counts.indexes["date"][-1] + pd.Timedelta(days=_DAYS_DRAWN_AFTER)
        base = panel(fit, fit.regions[0], until, outcome=study.outcome)
        point = _point(study.counts, QUADRATIC).expand_dims("signal")
        line = QUADRATIC.simulate(point, base.curves["date"].values)["cumulative"]
        panels.append(replace(base, title=study.name.replace("/", ": "), estimate=line))
    caption = (
        "The published equation, refitted, and the posterior over the cubic library's equations. "
        "A band ends where some of its solutions blow up."
    )
    tables = Outcome(
        _findings(series, twins),
        [_equations(series, cubics), _probabilities(series, cubics), _sizes(series, twins, cubics)],
        [Plate("figure-1", caption, "Running total", panels, columns=3, line="SINDy-LM")],
    )
    forecasts = _forecasts(steps, series[0].outcome, QUADRATIC)
    return Outcome.joined([tables, forecasts, Outcome(sections=[_METHOD])])


def _findings(series: list[Study], fits: list[Fit]) -> dict[str, Finding]:
    findings = {}
    for study, fit in zip(series, fits, strict=True):
        point, posterior = (data.isel(region=0, signal=0) for data in (fit.point, fit.posterior))
        note = _australia(float(point["plateau"])) if "Australia" in study.name else ""
        for name, term in _TERMS.items():
            fitted, draws = point.sel(term=term), posterior["coefficient"].sel(term=term)
            findings[f"{study.name}/{name}"] = Finding(float(fitted["coefficient"]), draws, note)
            findings[f"{study.name}/{name}_before_lm"] = Finding(
                float(fitted["coefficient_before_lm"]),
                note="This stage depends on how the derivative is taken and the gaps are filled, "
                "which the paper does not say.",
            )
        peak = date_of(point["peak_date"])
        findings[f"{study.name}/turning_point"] = Finding(peak, posterior["peak_date"])
        size = float(point["plateau"])
        findings[f"{study.name}/final_size"] = Finding(size, posterior["plateau"])
    return findings


def _australia(size: float) -> str:
    state = load_dataset("world", signal="cases", region="New South Wales, Australia")
    point = _point(_from_first_case("New South Wales", state, 100).counts, QUADRATIC)
    return (
        "The published coefficients give a final size of 3,242, but the country's counts give "
        f"{size:,.0f}. New South Wales alone gives {float(point['plateau']):,.0f}."
    )


def _equations(series: list[Study], cubics: list[Fit]) -> Section:
    def logistic(threshold: float) -> bool:
        model = replace(QUADRATIC, threshold=threshold)
        kept = (_point(study.counts, model)["coefficient_before_lm"] != 0 for study in series)
        return all(terms.values.tolist() == [False, True, True] for terms in kept)

    working = [threshold for threshold in _THRESHOLDS if logistic(threshold)]
    rows = []
    for study, fit in zip(series, cubics, strict=True):
        points = _point(study.counts, QUADRATIC), fit.point
        rows.append((study.name, *(str(point["equation"].item()) for point in points)))
    text = (
        f"All are found with one threshold, {QUADRATIC.threshold:g} of the fastest growth. From "
        f"the library 1, x, x², the thresholds from {min(working):.2g} to {max(working):.2g} give "
        "the logistic equation for all six series. With x³ on offer, most keep it."
    )
    table = pd.DataFrame(rows, columns=["Series", "Up to x²", "Up to x³"])
    return Section("The equations", [text], table)


def _probabilities(series: list[Study], fits: list[Fit]) -> Section:
    rows = [
        (study.name, *map(phrases.chance, fit.terms()["probability"]))
        for study, fit in zip(series, fits, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["Series", "1", "x", "x²", "x³"])
    return Section("The probability of each term", [DEFINITION], table)


def _sizes(series: list[Study], *posteriors: list[Fit]) -> Section:
    rows = []
    for study, *fits in zip(series, *posteriors, strict=True):
        later = study.outcome[fits[0].signal][0].dropna("date")[-1]
        size = phrases.rounded(float(fits[0].point["plateau"].item()))
        cells = (summarised(fit.posterior["final_size"], phrases.rounded) for fit in fits)
        reported = f"{float(later):,.0f}\nby {phrases.day(later['date'].values)}"
        rows.append((study.name, size, *(cell.replace("–", "no end") for cell in cells), reported))
    text = (
        "An equation of the total alone knows of no second wave, which Egypt and Australia both "
        "had. China's recoveries had not turned by 23 February."
    )
    columns = ["Series", "SINDy-LM", "Posterior, up to x²", "Posterior, up to x³", "Reported later"]
    return Section("Final sizes, and what happened", [text], pd.DataFrame(rows, columns=columns))


def extreme_learning_machine(totals: Array, days: int, rng: np.random.Generator) -> Array:
    """Totals on so many days, from the day's number through one random sigmoid layer."""
    time = np.linspace(-1, 2 * (days - 1) / (totals.size - 1) - 1, days)[:, None]
    hidden = special.expit(time * rng.uniform(-1, 1, _HIDDEN) + rng.uniform(0, 1, _HIDDEN))
    known = np.flatnonzero(~np.isnan(totals))
    return np.asarray(hidden @ (np.linalg.pinv(hidden[known]) @ totals[known]))


def _solution(counts: xr.Dataset, model: models.SINDy, trained: int) -> Array:
    point = estimate(counts.isel(date=slice(trained)), model).isel(region=0)
    return np.asarray(model.simulate(point, counts["date"].values)["cumulative"].values)


def _forecasts(steps: Steps, cases: xr.Dataset, model: models.SINDy) -> Outcome:
    """The tests on China's cases: the length of the training window, and a rival."""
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
    columns = ["Days ahead", "SINDy-LM, published", "Reproduced"]
    table = pd.DataFrame(rows, columns=[*columns, "Machine, published", "Reproduced"])
    caption = (
        f"How well the equation learnt from China's first days fits all {_DAYS}. Windows that give "
        "no equation, or one that blows up, are left out."
    )
    picture = Picture("figure-2", caption, partial(_draw_by_window, _by_window(counts, model)))
    section = Section("Beside an extreme learning machine", [text], table)
    return Outcome(findings, [section], [picture])


def _by_window(counts: xr.Dataset, model: models.SINDy) -> pd.DataFrame:
    totals, lengths = counts["cases"].values[0], range(20, _DAYS + 1, 2)
    known = ~np.isnan(totals)
    squares = [np.mean((_solution(counts, model, days) - totals)[known] ** 2) for days in lengths]
    table = pd.DataFrame({"Mean squared error": squares}, lengths)
    return table.assign(**{"R²": 1 - table["Mean squared error"] / totals[known].var()})


def _draw_by_window(table: pd.DataFrame) -> Figure:
    with style.panel_grid(2, width=PAGE_WIDTH, size=8, legend=False) as (figure, panels):
        for axes, name in zip(panels, ("R²", "Mean squared error"), strict=True):
            axes.plot(table.index, table[name], "o-", color=style.FORECAST, ms=3, lw=1)
            axes.set(title=name, xlabel="Days of training")
        panels[0].set_ylim(max(table["R²"].min(), -1) - 0.05, 1.05)
        panels[1].set_yscale("log")
        panels[1].yaxis.set_major_formatter("{x:.0e}")
    return figure


_METHOD = Section(
    "Method",
    [
        "The paper's training dates contradict each other. China's series are fitted here from 10 "
        "January to 23 February 2020, Egypt's for 180 days from its first case, and Australia's "
        "for 100. Days with no report are interpolated for the derivative only.",
        "The posterior has a regularised horseshoe prior, and negative binomial noise on new "
        "counts. It weighs small early counts more than least squares on totals does, and takes "
        "Hubei's clinical diagnoses of 12 February as noise, so the two differ.",
        "Counts: China's National Health Commission, collated by Imperial College London; Johns "
        "Hopkins University CSSE.",
    ],
)

PAPER = Paper(
    key="jiang2021",
    authors="Jiang, Du, Xiong, Zhang, Wang and Li",
    title="Modeling and prediction of the transmission dynamics of COVID-19 based on the SINDy-LM "
    "method",
    claim="Sparse regression finds the logistic equation in each series. China's cases turn on 9 "
    "February 2020 and end at 82,269, and the equation forecasts far better than an extreme "
    "learning machine.",
    run=run,
)
