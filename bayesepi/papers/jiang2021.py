"""Jiang et al.: an equation learnt for each of four Chinese series, Egypt and Australia."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core import phrases
from bayesepi.core.quantities import as_dates
from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.reshape import sum_regions
from bayesepi.models.sindy.tables import DEFINITION
from bayesepi.output.bands import Plate
from bayesepi.papers import jiang2021_forecasts
from bayesepi.papers.common import median_and_interval, panel, with_interval
from bayesepi.papers.paper import Finding, Outcome, Paper, Section
from bayesepi.papers.steps import Steps
from bayesepi.results.estimate import estimate
from bayesepi.results.fit import Fit

# The threshold is an eighth of the effect of either term in a completed logistic wave.
QUADRATIC = models.SINDy(library=2, threshold=0.5)
CUBIC = replace(QUADRATIC, library=3)
_CHINA = {"cases": "cases", "deaths": "deaths", "recovered": "recovered"}
_CHINA |= {"contacts": "close_contacts"}
_THRESHOLDS, _DAYS_DRAWN_AFTER = np.geomspace(0.01, 4, 27), 45
_TERMS = {"b1": "x", "b2": "x^2"}


class Study(NamedTuple):
    """One row of Table 1: the counts that were fitted, and all that were reported."""

    name: str
    counts: xr.Dataset
    outcome: xr.Dataset


def studies() -> list[Study]:
    """The six series."""
    china, world = load_dataset("china-national"), load_dataset("world", signal="cases")
    found = []
    for name, signal in _CHINA.items():
        whole = china[[signal]].assign_coords(region=np.array(["China"], dtype=object))
        found.append(
            Study(f"China/{name}", whole.sel(date=slice("2020-01-10", "2020-02-23")), whole)
        )
    states = [region for region in world["region"].values if region.endswith("Australia")]
    return [
        *found,
        _from_first_case("Egypt", world.sel(region=["Egypt"]), 180),
        _from_first_case("Australia", world.sel(region=states), 100),
    ]


def _from_first_case(name: str, parts: xr.Dataset, days: int) -> Study:
    whole = sum_regions(parts, name)
    first = int(np.argmax(whole["cases"].values[0] > 0))
    return Study(f"{name}/cases", whole.isel(date=slice(first, first + days)), whole)


def _point(counts: xr.Dataset, model: models.SINDy) -> xr.Dataset:
    return estimate(counts, model).isel(region=0, signal=0)


def run(steps: Steps) -> Outcome:
    every = studies()
    twins, cubics = (
        [steps.fit(f"{s.name.lower().replace('/', '-')}-{k}", s.counts, model) for s in every]
        for k, model in (("quadratic", QUADRATIC), ("cubic", CUBIC))
    )
    panels = []
    for study, fit in zip(every, cubics, strict=True):
        until = study.counts.indexes["date"][-1] + pd.Timedelta(days=_DAYS_DRAWN_AFTER)
        base = panel(fit, fit.regions[0], until, outcome=study.outcome)
        line = QUADRATIC.simulate(
            _point(study.counts, QUADRATIC).expand_dims("signal"), base.curves["date"].values
        )
        panels.append(
            replace(base, title=study.name.replace("/", ": "), estimate=line["cumulative"])
        )
    caption = (
        "The published equation, refitted, and the posterior over the cubic library's equations. "
        "A band ends where some of its solutions blow up."
    )
    tables = Outcome(
        _findings(every, twins),
        [_equations(every, cubics), _probabilities(every, cubics), _sizes(every, twins, cubics)],
        [Plate("figure-1", caption, "Running total", panels, columns=3, line="SINDy-LM")],
    )
    forecasts = jiang2021_forecasts.run(steps, every[0].outcome, QUADRATIC)
    return Outcome.joined([tables, forecasts, Outcome(sections=[_METHOD])])


def _findings(every: list[Study], fits: list[Fit]) -> dict[str, Finding]:
    findings = {}
    for study, fit in zip(every, fits, strict=True):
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
        peak = as_dates(point["peak_date"]).values[()]
        findings[f"{study.name}/turning_point"] = Finding(peak, posterior["peak_date"])
        findings[f"{study.name}/final_size"] = Finding(
            float(point["plateau"]), posterior["plateau"]
        )
    return findings


def _australia(size: float) -> str:
    state = load_dataset("world", signal="cases", region="New South Wales, Australia")
    point = _point(_from_first_case("New South Wales", state, 100).counts, QUADRATIC)
    return (
        "The published coefficients give a final size of 3,242, but the country's counts give "
        f"{size:,.0f}. New South Wales alone gives {float(point['plateau']):,.0f}."
    )


def _equations(every: list[Study], cubics: list[Fit]) -> Section:
    def logistic(threshold: float) -> bool:
        model = replace(QUADRATIC, threshold=threshold)
        kept = (_point(study.counts, model)["coefficient_before_lm"] != 0 for study in every)
        return all(terms.values.tolist() == [False, True, True] for terms in kept)

    working = [threshold for threshold in _THRESHOLDS if logistic(threshold)]
    rows = [
        (
            study.name,
            *(str(p["equation"].item()) for p in (_point(study.counts, QUADRATIC), fit.point)),
        )
        for study, fit in zip(every, cubics, strict=True)
    ]
    text = (
        f"All are found with one threshold, {QUADRATIC.threshold:g} of the fastest growth. From "
        f"the library 1, x, x², the thresholds from {min(working):.2g} to {max(working):.2g} give "
        "the logistic equation for all six series. With x³ on offer, most keep it."
    )
    return Section(
        "The equations", [text], pd.DataFrame(rows, columns=["Series", "Up to x²", "Up to x³"])
    )


def _probabilities(every: list[Study], fits: list[Fit]) -> Section:
    rows = [
        (study.name, *map(phrases.chance, fit.terms()["probability"]))
        for study, fit in zip(every, fits, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["Series", "1", "x", "x²", "x³"])
    return Section("The probability of each term", [DEFINITION], table)


def _sizes(every: list[Study], *posteriors: list[Fit]) -> Section:
    rows = []
    for study, *fits in zip(every, *posteriors, strict=True):
        later = study.outcome[fits[0].signal][0].dropna("date")[-1]
        sizes = (median_and_interval(fit.posterior["final_size"]) for fit in fits)
        rows.append(
            (
                study.name,
                phrases.rounded(float(fits[0].point["plateau"].item())),
                *(with_interval(size, phrases.rounded).replace("–", "no end") for size in sizes),
                f"{float(later):,.0f}\nby {phrases.day(later['date'].values)}",
            )
        )
    text = (
        "An equation of the total alone knows of no second wave, which Egypt and Australia both "
        "had. China's recoveries had not turned by 23 February."
    )
    columns = ["Series", "SINDy-LM", "Posterior, up to x²", "Posterior, up to x³", "Reported later"]
    return Section("Final sizes, and what happened", [text], pd.DataFrame(rows, columns=columns))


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
