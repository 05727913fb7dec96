"""Zeng et al.: three curves for 31 provinces and their sum, and then the network."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.counts.dataset import new_counts
from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.reshape import sum_regions
from bayesepi.errors import InputError
from bayesepi.files import bundled
from bayesepi.output.bands import Mark, Plate
from bayesepi.papers import zeng2020_losses
from bayesepi.papers import zeng2020_network as network
from bayesepi.papers.common import (
    date_of,
    median_and_interval,
    panel,
    short_date,
    summarised,
    with_interval,
)
from bayesepi.papers.paper import Finding, Outcome, Paper, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.fit import Fit

NATION = "Mainland China"
# The forecasts are compared with the reports up to this date.
AFTERWARDS = "2020-03-15"
CURVES = (models.Tanh(), models.Gaussian(), models.Poisson())
_MEASURES = {"cumulative": "Cumulative confirmed cases", "new": "New confirmed cases a day"}
_DATES = {"deceleration": "deceleration_date", "ending": "end_date"}
DATE_NOTES = {
    "deceleration": "The paper states its rule (a fall by a factor of 1.22 to the next day) "
    "for the network. Its dates for the curves lie within about three days of their peaks, long "
    "before they fall so fast.",
    "ending": "The paper does not define the ending. Here it is the first day "
    "with under one new case.",
}


def with_nation(provinces: xr.Dataset) -> xr.Dataset:
    """Append the provinces' sum as a further region."""
    return xr.concat([provinces, sum_regions(provinces, NATION)], "region")


class _FittedCurve(NamedTuple):
    """What the report needs of one curve's fit to every province and their sum.

    `national` is its row of the national forecast, and `final_sizes` has the posterior's median
    and 95% interval by region.
    """

    outcome: Outcome
    national: list[str]
    final_sizes: dict[str, tuple[float, float, float]]


def _fitted(curve: models.Curve, later: xr.Dataset | None, steps: Steps) -> _FittedCurve:
    """Fit one curve to every province and their sum, and compare it with the published values."""
    fit = steps.fit(curve.name, with_nation(load_dataset("china-provinces")), curve)
    provinces = pd.read_csv(bundled("zeng2020/provinces.csv"), index_col="province")
    codes = provinces["code"].to_dict() | {NATION: "SUM"}
    printed = published("zeng2020")["published"]
    findings: dict[str, Finding] = {}
    sizes = {}
    for region, code in codes.items():
        point = fit.point.sel(region=region)
        posterior = fit.posterior.sel(region=region)
        items = {name: f"{curve.name}/{code}/{name}" for name in curve.parameter_names}
        published_values = {name: float(printed[item]) for name, item in items.items()}
        note = _discrepancy_note(curve, fit, region, published_values)
        for name, item in items.items():
            findings[item] = Finding(float(point[name]), posterior[name], note)
        sizes[region] = median_and_interval(posterior["final_size"])
    for item, name in _DATES.items():
        day, draws = (data[name].sel(region=NATION) for data in (fit.point, fit.posterior))
        findings[f"{item}/{curve.name}"] = Finding(date_of(day), draws, DATE_NOTES[item])
    outcome = Outcome(findings, [], [_plate(curve, fit, later)])
    return _FittedCurve(outcome, _national_row(curve, fit), sizes)


def run(steps: Steps) -> Outcome:
    """Reproduce the three curves and the network.

    The later counts are the only download. If they cannot be had, the run goes on without them.
    """
    later = None
    outcome = None
    why_not = ""
    try:
        later = load_dataset("china-dxy", until=AFTERWARDS)[["cases", "recovered", "deaths"]]
        outcome = with_nation(later[["cases"]])
    except InputError as error:
        why_not = f"The later counts are not at hand. {error}"
    parts: dict[str, Callable[[Steps], Any]] = {
        **{key: partial(network.refit, key) for key in network.REFITTED},
        **{curve.name: partial(_fitted, curve, outcome) for curve in CURVES},
        "simulated": network.simulated,
    }
    done = steps.side_by_side("Fitting the curves and the network", parts)
    curves = [done[curve.name] for curve in CURVES]
    afterwards = (
        Section("What happened", [why_not]) if outcome is None else _provinces(curves, outcome)
    )
    outcomes = [
        *(curve.outcome for curve in curves),
        Outcome(sections=[_nation(curves, outcome), afterwards]),
        done["simulated"],
        network.shown({key: done[key] for key in network.REFITTED}, later),
        Outcome(sections=[_METHOD]),
    ]
    return Outcome.joined(outcomes)


def _discrepancy_note(
    curve: models.Curve, fit: Fit, region: str, published_values: dict[str, float]
) -> str:
    """Return a note if there is no stable optimum, or the published values are over 1% off it."""
    point = fit.point.sel(region=region)
    counts = fit.counts.sel(region=[region])
    # A curve of new cases skips the first day, whose total is not that day's count.
    first = int(curve.scale == "new")
    observed = (new_counts(counts) if first else counts)["cases"].values[0, first:]
    optimum = {name: float(point[name]) for name in published_values}
    runs = (curve.simulate(values, counts["date"].values) for values in (optimum, published_values))
    our_loss, published_loss = (
        np.sum((run[curve.scale].values[first:] - observed) ** 2) for run in runs
    )
    notes = [] if point["stable"] else [f"No stable optimum: {point['note'].item()}."]
    if any(abs(float(point[name]) / value - 1) > 0.01 for name, value in published_values.items()):
        notes.append(
            f"The sum of squared errors is {our_loss:,.6g} here, and {published_loss:,.6g} at the "
            "published values."
        )
    return " ".join(notes)


def _national_row(curve: models.Curve, fit: Fit) -> list[str]:
    """Return a curve's row of the national forecast: final size, deceleration and ending."""
    printed = published("zeng2020")["published"]
    point = fit.point.sel(region=NATION)
    posterior = fit.posterior.sel(region=NATION)
    row = [curve.label, f"{float(point['final_size']):,.0f}", summarised(posterior["final_size"])]
    for item, name in _DATES.items():
        ends = fit.series[NATION].dates(list(median_and_interval(posterior[name])))
        dates = printed[f"{item}/{curve.name}"], date_of(point[name])
        row += [*map(short_date, dates), with_interval(ends, short_date)]
    return row


def _nation(curves: list[_FittedCurve], outcome: xr.Dataset | None) -> Section:
    """Tabulate the curves' national forecasts, with what was reported later if it is known."""
    rows = [curve.national for curve in curves]
    paragraphs = list(DATE_NOTES.values())
    if outcome is not None:
        new = new_counts(outcome)["cases"].sel(region=NATION)
        paragraphs.insert(
            0,
            f"By 15 March the mainland had reported {float(new.sum()):,.0f} cases, and never "
            f"fewer than {float(new.sel(date=slice('2020-02-06', None)).min()):.0f} on a day "
            "since 5 February. On 12 February, when Hubei began to count clinical diagnoses, it "
            f"reported {float(new.sel(date='2020-02-12')):,.0f}, which no curve could foresee.",
        )
    columns = ["Curve", "Final size", "Posterior"]
    for item in _DATES:
        columns += [f"Published {item}", "Reproduced", "Posterior"]
    return Section("The national forecast", paragraphs, pd.DataFrame(rows, columns=columns))


def _provinces(curves: list[_FittedCurve], outcome: xr.Dataset) -> Section:
    """Tabulate each province's posterior final sizes, beside its total of 15 March."""
    later = outcome["cases"].isel(date=-1).drop_sel(region=NATION).to_series()
    table = pd.DataFrame({"Province": later.index})
    coverage = []
    for curve, fitted in zip(CURVES, curves, strict=True):
        intervals = [fitted.final_sizes[region] for region in later.index]
        table[curve.label] = [with_interval(interval) for interval in intervals]
        pairs = zip(intervals, later, strict=True)
        inside = sum(low <= total <= high for (_, low, high), total in pairs)
        coverage.append(f"{inside} for the {curve.title}")
    table["Reported by 15 March"] = [f"{total:,.0f}" for total in later]
    text = (
        f"The posterior final sizes from the counts of 5 February. Of the {later.size} totals of "
        f"15 March, the number inside the 95% interval is {', '.join(coverage)}. The Poisson curve "
        "has no width of its own, which makes it sure of itself when it is wrong."
    )
    return Section("The provinces, and what happened", [text], table)


def _plate(curve: models.Curve, fit: Fit, outcome: xr.Dataset | None) -> Plate:
    """Plot one curve's fit to the nation and to each province: Figure 1, 2 or 3."""
    regions = [NATION, *fit.regions[:-1]]
    panels = [panel(fit, r, AFTERWARDS, kind=curve.scale, outcome=outcome) for r in regions]
    ending = date_of(fit.point["end_date"].sel(region=NATION))
    panels[0] = replace(panels[0], marks=[Mark(f"National ending, {short_date(ending)}", ending)])
    caption = (
        f"The {curve.title} for mainland China and each province, fitted to 5 February 2020. Least "
        "squares is left out where it has no stable optimum. The ending is the first day with "
        "under one new case, by least squares."
    )
    name = f"figure-{CURVES.index(curve) + 1}"
    return Plate(name, caption, _MEASURES[curve.scale], panels, columns=5)


_METHOD = Section(
    "Method",
    [
        "Each curve is fitted to Table S1 by Levenberg–Marquardt, from starting values found in "
        "the data: tanh to the totals, and the others to new cases. National dates come from the "
        "fit to the provinces' sum.",
        "The posterior has negative binomial noise on new cases and the default priors. It "
        "weighs the small early counts more than least squares does, so the two differ where a "
        "curve cannot fit both ends of a series. The bands show the curve, without the noise of "
        "reporting.",
        "Later counts: DXY, archived by eAzure. For most provinces Table S1 runs a day behind "
        "them.",
    ],
)

PAPER = Paper(
    key="zeng2020",
    authors="Zeng, Zhang, Li, Liu and Qiu",
    title="Predictions of 2019-nCoV transmission ending via comprehensive methods",
    claim="Three curves fitted up to 5 February 2020 have transmission in mainland China "
    "slowing between 4 and 11 February "
    "and ending between 28 February and 10 March, at about 46,000 cases by the tanh curve. "
    "A network of SEIRSD equations gives 40,000 to 58,000, depending on how late Hubei's reports "
    "are, and 450,000 without restrictions.",
    run=run,
    departures="It gives neither the network's solver nor P_Eout. Two Euler steps a day and 30 "
    "were chosen because they match its Table S7. Our loss leaves out deaths, which it does not "
    "print.",
    alternatives=network.ALTERNATIVES | zeng2020_losses.ALTERNATIVES,
)
