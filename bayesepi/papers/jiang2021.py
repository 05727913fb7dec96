"""Jiang et al.: an equation learnt for each of four Chinese series, Egypt and Australia.

SINDy-LM regresses the growth of a running total x on a library of terms such as 1, x and x², drops
those under a threshold, and refines the rest by Levenberg–Marquardt.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core import phrases
from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.reshape import sum_regions
from bayesepi.models.sindy.estimation import refit_by_levenberg_marquardt, regression
from bayesepi.models.sindy.tables import DEFINITION
from bayesepi.models.sindy.totals import totals_by_region
from bayesepi.output.bands import Mark, Plate
from bayesepi.papers import jiang2021_forecasts
from bayesepi.papers.common import date_of, panel, summarised
from bayesepi.papers.paper import CHOSEN, Finding, Outcome, Paper, Section
from bayesepi.papers.steps import Steps
from bayesepi.results.estimate import estimate
from bayesepi.results.fit import Fit

# The threshold is an eighth of the effect of either term in a completed logistic wave.
QUADRATIC = models.SINDy(library=2, threshold=0.5)
CUBIC = replace(QUADRATIC, library=3)
PAPER_LIBRARY = replace(QUADRATIC, library="1,x,x^2,x^3,1/x", noise="gaussian")
_RAW_THRESHOLDS = 10.0 ** np.arange(-1, -16, -1)
# By the name of each Chinese series in the published items, its signal in the data.
_CHINA = {
    "cases": "cases",
    "deaths": "deaths",
    "recovered": "recovered",
    "contacts": "close_contacts",
}
# The scaled thresholds that are tried, to find which of them give the logistic equation.
_THRESHOLDS = np.geomspace(0.01, 4, 27)
_DAYS_DRAWN_AFTER = 45
# By the paper's name for a coefficient, the term that it multiplies.
_TERMS = {"b1": "x", "b2": "x^2"}


class Study(NamedTuple):
    """One row of Table 1: the counts that were fitted, and all that were reported."""

    name: str
    counts: xr.Dataset
    outcome: xr.Dataset


def studies() -> list[Study]:
    """Load the six series of Table 1."""
    china = load_dataset("china-national")
    world = load_dataset("world", signal="cases")
    series = []
    for name, signal in _CHINA.items():
        whole = china[[signal]].assign_coords(region=np.array(["China"], dtype=object))
        fitted = whole.sel(date=slice("2020-01-10", "2020-02-23"))
        series.append(Study(f"China/{name}", fitted, whole))
    states = [region for region in world["region"].values if region.endswith("Australia")]
    series.append(_from_first_case("Egypt", world.sel(region=["Egypt"]), 180))
    return [*series, _from_first_case("Australia", world.sel(region=states), 100)]


def _from_first_case(name: str, regions: xr.Dataset, days: int) -> Study:
    """Sum the regions into one series, to be fitted for `days` days from its first case."""
    whole = sum_regions(regions, name)
    first = int(np.argmax(whole["cases"].values[0] > 0))
    return Study(f"{name}/cases", whole.isel(date=slice(first, first + days)), whole)


def _point(counts: xr.Dataset, model: models.SINDy) -> xr.Dataset:
    return estimate(counts, model).isel(region=0, signal=0)


def as_written(counts: xr.Dataset) -> tuple[float, pd.Series]:
    """Return a threshold and coefficients by the paper's procedure: its library, unscaled.

    The paper does not give the threshold. This is the highest power of ten that leaves x², without
    which no wave ends.
    """
    (region,) = totals_by_region(PAPER_LIBRARY, counts)
    terms, slopes = regression(region)
    units = region.units[0]
    labels = region.library.labels
    for threshold in _RAW_THRESHOLDS:
        # Sequentially thresholded least squares. `effects * units` are the unscaled coefficients.
        kept = np.ones(len(labels), dtype=bool)
        effects = np.zeros(len(labels))
        for _ in labels:
            effects[kept] = np.linalg.lstsq(terms[:, kept], slopes[:, 0])[0]
            kept &= np.abs(effects * units) >= threshold
            effects *= kept
        if kept[labels.index("x^2")]:
            break
    return threshold, pd.Series(
        refit_by_levenberg_marquardt(region, threshold, effects[None]).effects[0] * units, labels
    )


def run(steps: Steps) -> Outcome:
    """Fit each series up to x² and up to x³, and return the findings, tables and plots."""
    series = studies()
    quadratics, cubics = (
        [
            steps.fit(f"{study.name.lower().replace('/', '-')}-{library}", study.counts, model)
            for study in series
        ]
        for library, model in (("quadratic", QUADRATIC), ("cubic", CUBIC))
    )
    tables = Outcome(
        _findings(series, quadratics),
        [
            _equations(series, cubics),
            _probabilities(series, cubics),
            _sizes(series, quadratics, cubics),
        ],
        [_plate(series, quadratics)],
    )
    forecasts = jiang2021_forecasts.run(steps, series[0].outcome, series[1].outcome, quadratics[0])
    return Outcome.joined([tables, forecasts, Outcome(sections=[_METHOD])])


def _plate(series: list[Study], fits: list[Fit]) -> Plate:
    """Plot Figures 1, 3 and 4, and the two series that the paper only tabulates."""
    panels = []
    for study, fit in zip(series, fits, strict=True):
        last = study.counts.indexes["date"][-1]
        until = last + pd.Timedelta(days=_DAYS_DRAWN_AFTER)
        shown = panel(fit, fit.regions[0], until, outcome=study.outcome)
        inset = f"R² = {float(fit.point['r_squared'].item()):.4f}"
        if endless := float(fit.posterior["final_size"].isnull().mean().round(2)):
            inset += f"\n{endless:.0%} of draws never level off"
        title = study.name.replace("/", ": ")
        marks = [Mark("End of training", last)]
        panels.append(replace(shown, title=title, inset=inset, marks=marks))
    caption = (
        "Running totals in 2020, with the equation that SINDy-LM finds from the library 1, x, x², "
        "and the posterior over the same library. R² is SINDy-LM's, on the training days. Panels a "
        "and b are the paper's Figure 1, e its Figure 4, and f its Figure 3."
    )
    return Plate("figure-1", caption, "Running total", panels, columns=3, line="SINDy-LM")


def _findings(series: list[Study], fits: list[Fit]) -> dict[str, Finding]:
    """Reproduce each series' R², coefficients, turning point and final size."""
    findings = {}
    for study, fit in zip(series, fits, strict=True):
        point, posterior = (data.isel(region=0, signal=0) for data in (fit.point, fit.posterior))
        note = _australia_note(float(point["plateau"])) if "Australia" in study.name else ""
        alternatives = {
            "own_library": _point(study.counts, PAPER_LIBRARY)["coefficient"].to_series(),
            "own_procedure": as_written(study.counts)[1],
        }
        findings[f"{study.name}/r_squared"] = Finding(float(point["r_squared"]))
        for name, term in _TERMS.items():
            fitted = point.sel(term=term)
            draws = posterior["coefficient"].sel(term=term)
            beside = {key: float(values[term]) for key, values in alternatives.items()}
            value = float(fitted["coefficient"])
            findings[f"{study.name}/{name}"] = Finding(value, draws, note, beside=beside)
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


def _australia_note(size: float) -> str:
    """Explain that Australia's published coefficients do not fit the whole country's counts."""
    state = load_dataset("world", signal="cases", region="New South Wales, Australia")
    point = _point(_from_first_case("New South Wales", state, 100).counts, QUADRATIC)
    return (
        "The published coefficients give a final size of 3,242, but the country's counts give "
        f"{size:,.0f}. New South Wales alone gives {float(point['plateau']):,.0f}."
    )


def _equations(series: list[Study], cubics: list[Fit]) -> Section:
    """Tabulate the equation that each library gives for each series."""

    def logistic(threshold: float) -> bool:
        model = replace(QUADRATIC, threshold=threshold)
        kept = (_point(study.counts, model)["coefficient_before_lm"] != 0 for study in series)
        return all(terms.values.tolist() == [False, True, True] for terms in kept)

    working = [threshold for threshold in _THRESHOLDS if logistic(threshold)]
    rows = []
    for study, fit in zip(series, cubics, strict=True):
        points = _point(study.counts, QUADRATIC), fit.point, _point(study.counts, PAPER_LIBRARY)
        threshold, raw = as_written(study.counts)
        written = PAPER_LIBRARY.library_for(fit.signals).written(raw.to_numpy()[None])
        equations = (str(point["equation"].item()) or "No equation" for point in points)
        rows.append((study.name, *equations, f"{written}\nthreshold {threshold:.0e}"))
    text = (
        f"All are found with one threshold, {QUADRATIC.threshold:g} of the fastest growth. From "
        f"the library 1, x, x², the thresholds from {min(working):.2g} to {max(working):.2g} give "
        "the logistic equation for all six series. With x³ on offer, most keep it."
    )
    procedure = (
        "The paper's own library also has x³ and 1/x, and it thresholds the coefficients unscaled. "
        "Those of 1 and 1/x are then far larger than that of x², so no threshold gives its "
        "logistic equation. The last column takes the highest power of ten that leaves x²."
    )
    columns = ["Series", "Up to x²", "Up to x³", "Its library", "Its library, unscaled"]
    return Section("The equations", [text, procedure], pd.DataFrame(rows, columns=columns))


def _probabilities(series: list[Study], fits: list[Fit]) -> Section:
    """Tabulate the posterior probability of each term of the cubic library."""
    rows = [
        (study.name, *map(phrases.chance, fit.terms()["probability"]))
        for study, fit in zip(series, fits, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["Series", "1", "x", "x²", "x³"])
    return Section("The probability of each term", [DEFINITION], table)


def _sizes(series: list[Study], *posteriors: list[Fit]) -> Section:
    """Tabulate the final sizes by SINDy-LM and by each posterior, beside the later reports."""
    rows = []
    for study, *fits in zip(series, *posteriors, strict=True):
        later = study.outcome[fits[0].signal][0].dropna("date")[-1]
        size = phrases.rounded(float(fits[0].point["plateau"].item()))
        cells = (summarised(fit.posterior["final_size"], phrases.rounded) for fit in fits)
        reported = f"{float(later):,.0f}\nby {phrases.day(later['date'].values)}"
        endless = phrases.chance(float(fits[-1].posterior["final_size"].isnull().mean()))
        sizes = (cell.replace("–", "no end") for cell in cells)
        rows.append((study.name, size, *sizes, endless, reported))
    text = (
        "An equation of the total alone knows of no second wave, which Egypt and Australia both "
        "had. China's recoveries had not turned by 23 February. A positive term in x³ can make a "
        "solution grow without end, or blow up within days, so that posterior is not drawn."
    )
    columns = ["Series", "SINDy-LM", "Posterior, up to x²", "Posterior, up to x³"]
    columns += ["Its chance of no end", "Reported later"]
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
    authors="Jiang, Xiong, Zhang, Wang, Li and Du",
    title="Modeling and prediction of the transmission dynamics of COVID-19 based on the SINDy-LM "
    "method",
    claim="Sparse regression finds the logistic equation in each series. China's cases turn on 9 "
    "February 2020 and end at 82,269, and the equation forecasts far better than an extreme "
    "learning machine.",
    run=run,
    basis=CHOSEN,
    departures="Its library also has x³ and 1/x. We leave those out, scale the terms before the "
    "threshold, and take the 45 days that give its Table 1, as its own dates contradict each "
    "other.",
    alternatives={
        "own_library": "its own library, at our threshold",
        "own_procedure": "its own library, thresholded unscaled as it describes",
    },
)
