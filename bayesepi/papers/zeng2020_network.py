"""Zeng et al.'s SEIRSD network: simulated as published, refitted, and sampled."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.api.modelling import estimate
from bayesepi.core import milestones
from bayesepi.counts.datasets import load_dataset
from bayesepi.files import bundled
from bayesepi.output.bands import Panel, Plate
from bayesepi.papers.common import date_of, median_and_interval, with_interval
from bayesepi.papers.paper import Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.fit import Fit

DATES = pd.date_range("2020-01-10", "2020-07-31")
TRAINED_TO, SHOWN_TO, FIRST_CASES = "2020-02-01", "2020-03-15", 41
SETTINGS = {
    "no_delay": ("No delay", models.SEIRSDNetwork()),
    "one_day_delay": ("One day's delay", models.SEIRSDNetwork(hub_delay=1)),
    "two_day_delay": ("Two days' delay", models.SEIRSDNetwork(hub_delay=2)),
    "no_restrictions": ("No restrictions", models.SEIRSDNetwork(restrictions=None)),
}
_RANDOM_RUNS, _DRAWS_USED = 50, 250
_STEPS = "Two Euler steps a day."
_UNRESTRICTED = "The paper's early days without restrictions are not matched; its final size is."
_ENDING = "The paper does not define the ending. Here it is the first day with under one new case."


@dataclass(frozen=True)
class _Refit:
    """One delay, fitted to the training days. The totals are national, over `date`."""

    label: str
    fit: Fit
    as_published: xr.DataArray
    estimated: xr.DataArray
    drawn: xr.DataArray


def published_totals(
    key: str, model: models.SEIRSDNetwork, seed: int | None = None
) -> xr.DataArray:
    """Each province's total with Table S6's parameters."""
    parameters = pd.read_csv(bundled("zeng2020/network.csv"), index_col="setting").loc[key]
    run = model.simulate({**parameters, "initial_infected": FIRST_CASES}, DATES, seed=seed)
    return run["cumulative"]


def refitted_totals(model: models.SEIRSDNetwork, training: xr.Dataset) -> xr.DataArray:
    """Each province's total after conjugate gradient, with alpha free as in the paper."""
    free = replace(model, priors={"alpha": (0.05, 0.95)})
    return free.simulate(estimate(training, free), DATES)["cumulative"]


def loss(totals: xr.DataArray, counts: xr.Dataset) -> float:
    """The paper's loss over the dates of the counts."""
    return float(abs(totals - counts["cases"]).sum("region").mean("date"))


def key_days(national: xr.DataArray) -> dict[str, xr.DataArray]:
    """The deceleration and the ending, as days since the first date."""
    new = national.diff("date").transpose("date", ...)
    days = {
        "deceleration": milestones.deceleration_day(new.values),
        "ending": milestones.ending_day(new.values, 1),
    }
    since = {"days_since": f"{DATES[0]:%Y-%m-%d}"}
    return {k: xr.DataArray(v + 1, dims=new.dims[1:], attrs=since) for k, v in days.items()}


def run(steps: Steps, outcome: xr.Dataset | None) -> Outcome:
    """`outcome` holds the totals that the provinces reported afterwards."""
    counts = load_dataset("china-provinces")
    training = counts.sel(date=slice(None, TRAINED_TO))
    findings, refits = dict[str, Finding](), []
    for key, (label, model) in SETTINGS.items():
        totals, drawn = published_totals(key, model), None
        if model.restrictions:
            fit = steps.fit(f"network-{key.replace('_', '-')}", training, model)
            some = fit.posterior.isel(draw=slice(_DRAWS_USED))
            chains = [_national(model, some.sel(chain=[chain])) for chain in some["chain"].values]
            drawn = xr.concat(chains, "chain")
            refits.append(_Refit(label, fit, totals, refitted_totals(model, training), drawn))
        findings |= _findings(key, totals.sum("region"), drawn)
    sections = [_as_specified(steps.seed), _refitted(refits, counts), _final_size(refits, outcome)]
    plate = _plate(refits, training, counts if outcome is None else outcome)
    return Outcome(findings, sections, [plate])


def _national(model: models.SEIRSDNetwork, draws: xr.Dataset) -> xr.DataArray:
    return replace(model, signals=["cases"]).simulate(draws, DATES)["cumulative"].sum("region")


def _findings(key: str, national: xr.DataArray, drawn: xr.DataArray | None) -> dict[str, Finding]:
    findings, note = {}, (f"{_STEPS} {_UNRESTRICTED}" if drawn is None else _STEPS)
    for item in published("zeng2020").index:
        if item.startswith(f"network/{key}/"):
            date = item.rpartition("/")[2]
            draws = None if drawn is None else drawn.sel(date=date)
            findings[item] = Finding(float(national.sel(date=date)), draws, note)
    posterior = {} if drawn is None else key_days(drawn)
    for name, day in key_days(national).items():
        why = _ENDING if name == "ending" else _STEPS
        if name == "deceleration" and drawn is None:
            why += " The paper's rule gives 23 February on its own table."
        findings[f"{name}/{key}"] = Finding(date_of(day), posterior.get(name), why)
    return findings


def _as_specified(seed: int) -> Section:
    printed, rows = published("zeng2020")["published"], []
    for key, (label, model) in SETTINGS.items():
        paper = printed[printed.index.str.startswith(f"network/{key}/")].astype(float)
        dates = pd.DatetimeIndex(paper.index.str.rpartition("/").get_level_values(2))
        euler, accurate = (
            published_totals(key, variant).sum("region").sel(date=dates).values
            for variant in (model, replace(model, solver="rk4", steps_per_day=8))
        )
        random = [
            float(published_totals(key, model, seed + run).sel(date=dates[-1]).sum())
            for run in range(_RANDOM_RUNS)
        ]
        row = {
            "Setting": label,
            "Published, 9 March": f"{paper.values[-1]:,.0f}",
            "Euler steps": f"{euler[-1]:,.0f}",
            "Accurate solver": f"{accurate[-1]:,.0f}",
            f"{_RANDOM_RUNS} runs with random travel": f"{min(random):,.0f} to {max(random):,.0f}",
            "Largest difference, Euler": f"{np.abs(euler / paper.values - 1).max():.1%}",
            "Largest difference, accurate": f"{np.abs(accurate / paper.values - 1).max():.1%}",
        }
        rows.append(row)
    text = (
        "The network with the parameters of Table S6, against the 38 national totals of Table S7. "
        "The paper gives neither its solver nor P_Eout. Two Euler steps a day and P_Eout = 30 were "
        "chosen because they match that table, so the match is no independent test of those two."
    )
    return Section("The network as published", [text], pd.DataFrame(rows))


def _refitted(refits: list[_Refit], counts: xr.Dataset) -> Section:
    trained = counts["date"] <= np.datetime64(TRAINED_TO)
    rows = []
    for refit in refits:
        row = {"Setting": refit.label}
        for name, days in ("Training", trained), ("Test", ~trained):
            row[f"{name}, published"] = f"{loss(refit.as_published, counts.sel(date=days)):,.0f}"
            row[f"{name}, refitted"] = f"{loss(refit.estimated, counts.sel(date=days)):,.0f}"
        rows.append(row)
    text = (
        "The loss is the absolute error of total cases, summed over provinces and averaged over "
        "days. Conjugate gradient, on exact gradients and from starts spread over the priors, is "
        "trained to 1 February. The test is the four days after. The paper adds deaths to its "
        "loss, but prints none."
    )
    return Section("The network refitted", [text], pd.DataFrame(rows))


def _final_size(refits: list[_Refit], outcome: xr.Dataset | None) -> Section:
    rows, ends = [], list[float]()
    for refit in refits:
        interval = median_and_interval(refit.fit.posterior["final_size"].sum("region"))
        ends += interval[1:]
        verdicts = refit.fit.identification().loc[refit.fit.regions[0], "verdict"]
        row = {
            "Setting": refit.label,
            "Published parameters": f"{float(refit.as_published.isel(date=-1).sum()):,.0f}",
            "Conjugate gradient": f"{float(refit.estimated.isel(date=-1).sum()):,.0f}",
            "Posterior": with_interval(interval),
            "Not identified": ", ".join(verdicts.index[verdicts != "identified"]),
        }
        rows.append(row)
    paragraphs = [
        f"The counts to 1 February fix the final size only loosely: across the three delays, the "
        f"95% intervals run from {min(ends):,.0f} to {max(ends):,.0f}. The wave ends when Hubei's "
        "contact pool runs out, and counts that are still rising show little of that pool's size. "
        "The intervals also take the network's form as given, and hold alpha at the published 1. "
        "With alpha free the posterior has a second mode near 0.2, and larger final sizes."
    ]
    if outcome is not None:
        total = float(outcome["cases"].isel(date=-1).sum())
        paragraphs.append(f"By 15 March the mainland had reported {total:,.0f}.")
    return Section("How well is the final size known?", paragraphs, pd.DataFrame(rows))


def _plate(refits: list[_Refit], training: xr.Dataset, later: xr.Dataset) -> Plate:
    shown = {"date": slice(None, SHOWN_TO)}
    afterwards = later["cases"].sum("region", skipna=False)
    panels = [
        Panel(
            title=refit.label,
            fitted=training["cases"].sum("region"),
            estimate=refit.as_published.sum("region").sel(shown),
            curves=refit.drawn.sel(shown),
            later=afterwards.where(afterwards["date"] > np.datetime64(TRAINED_TO)),
        )
        for refit in refits
    ]
    caption = "The SEIRSD network for mainland China, 2020. The posterior is fitted to 1 February."
    measure = "Cumulative confirmed cases"
    return Plate("figure-4", caption, measure, panels, 3, line="Published parameters")
