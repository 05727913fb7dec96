"""Zeng et al.'s SEIRSD network: simulated as published, refitted, and sampled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.api.modelling import estimate
from bayesepi.core import milestones
from bayesepi.counts.datasets import load_dataset
from bayesepi.files import bundled
from bayesepi.papers import zeng2020_losses, zeng2020_runs
from bayesepi.papers.common import date_of, median_and_interval, summarised, with_interval
from bayesepi.papers.paper import SIMULATED, Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.papers.zeng2020_losses import largest_difference, loss, table_s7
from bayesepi.papers.zeng2020_runs import SIGNALS, NetworkRun
from bayesepi.papers.zeng2020_selection import best_on_test_days
from bayesepi.results.fit import Fit

DATES = pd.date_range("2020-01-10", "2020-07-31")
TRAINED_TO = "2020-02-01"
# The number who are infected on the first date.
FIRST_CASES = 41
SETTINGS = {
    "no_delay": ("No delay", models.SEIRSDNetwork()),
    "one_day_delay": ("One day's delay", models.SEIRSDNetwork(hub_delay=1)),
    "two_day_delay": ("Two days' delay", models.SEIRSDNetwork(hub_delay=2)),
    "no_restrictions": ("No restrictions", models.SEIRSDNetwork(restrictions=None)),
}
REFITTED = ("two_day_delay", "no_delay", "one_day_delay")
ALTERNATIVES = {
    "conjugate_gradient": "the network refitted by conjugate gradient on the training days",
    "best_on_test_days": "the point of those descents that is best on the test days, as it says",
}
# The number of runs with random travel.
_RANDOM_RUNS = 50
# Each chain is thinned to at most this many draws before it is simulated.
_DRAWS_USED = 250
_SOLVER_NOTE = "Two Euler steps a day and P_Eout = 30, which were chosen to match."
# The paper keeps every rate between 0 and 1, and so does this prior.
_FREE_ALPHA = {"alpha": (0.05, 0.95)}
_UNRESTRICTED_NOTE = (
    "The paper's early days without restrictions are not matched; its final size is. The posterior "
    "is that of no delay, run without restrictions; the paper changes four rates too."
)
_ENDING_NOTE = (
    "The paper does not define the ending. Here it is the first day with under one new case."
)


@dataclass(frozen=True)
class Refit:
    """The network with one setting of Hubei's reporting delay, fitted to the training days.

    Attributes
    ----------
    totals
        Cumulative cases over (region, date), by each of `ALTERNATIVES`.
    drawn, unrestricted
        The posterior's national totals by signal, and the same without restrictions. Only the
        setting of no delay has the second.
    final_size, alpha
        The posterior's draws.
    unidentified
        The parameters that the counts do not fix.
    """

    totals: dict[str, xr.DataArray]
    drawn: xr.Dataset
    unrestricted: xr.Dataset | None
    final_size: xr.DataArray
    alpha: xr.DataArray
    unidentified: list[str]


def published_run(key: str, model: models.SEIRSDNetwork, seed: int | None = None) -> xr.Dataset:
    """Simulate each province with Table S6's parameters. A `seed` makes travel random."""
    parameters = pd.read_csv(bundled("zeng2020/network.csv"), index_col="setting").loc[key]
    return model.simulate({**parameters, "initial_infected": FIRST_CASES}, DATES, seed=seed)


def published_totals(
    key: str, model: models.SEIRSDNetwork, seed: int | None = None
) -> xr.DataArray:
    """Simulate each province's cumulative cases with Table S6's parameters."""
    return published_run(key, model, seed)["cumulative"]


def refitted_totals(model: models.SEIRSDNetwork, training: xr.Dataset) -> xr.DataArray:
    """Return each province's totals, fitted by conjugate gradient. The paper's alpha is free."""
    free = replace(model, priors=_FREE_ALPHA)
    return free.simulate(estimate(training, free), DATES)["cumulative"]


def selected_totals(model: models.SEIRSDNetwork, counts: xr.Dataset) -> xr.DataArray:
    """Return each province's totals at the point of the descents that is best on the test days."""
    free = replace(model, priors=_FREE_ALPHA)
    best = best_on_test_days(free, counts.sel(date=slice(None, TRAINED_TO)), counts)
    return free.simulate({**best, "initial_infected": FIRST_CASES}, DATES)["cumulative"]


def key_days(national: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the days of deceleration and of the ending, from national cumulative cases.

    Both are counted from the first date. The ending is the first day with under one new case.
    """
    new = national.diff("date").transpose("date", ...)
    days = {
        "deceleration": milestones.deceleration_day(new.values),
        "ending": milestones.ending_day(new.values, 1),
    }
    since = {"days_since": f"{DATES[0]:%Y-%m-%d}"}
    return {k: xr.DataArray(v + 1, dims=new.dims[1:], attrs=since) for k, v in days.items()}


def refit(key: str, steps: Steps) -> Refit:
    """Fit the setting `key` by both of `ALTERNATIVES`, and sample its posterior."""
    counts = load_dataset("china-provinces")
    model = SETTINGS[key][1]
    training = counts.sel(date=slice(None, TRAINED_TO))
    fit = steps.fit(
        f"network-{key.replace('_', '-')}", training, replace(model, priors=_FREE_ALPHA)
    )
    totals = {
        "conjugate_gradient": refitted_totals(model, training),
        "best_on_test_days": selected_totals(model, counts),
    }
    verdicts = fit.identification().loc[fit.regions[0], "verdict"]
    return Refit(
        totals,
        drawn=_national(fit, model),
        unrestricted=_national(fit, SETTINGS["no_restrictions"][1]) if key == "no_delay" else None,
        final_size=fit.posterior["final_size"].sum("region"),
        alpha=fit.posterior["alpha"],
        unidentified=list(verdicts.index[verdicts != "identified"]),
    )


def simulated(steps: Steps) -> Outcome:
    """Report what Table S6's parameters give under other solvers and readings of travel."""
    losses = zeng2020_losses.run(SETTINGS, published_totals, load_dataset("china-provinces"))
    return Outcome.joined([Outcome(sections=[_as_specified(steps.seed)]), losses])


def shown(refits: Mapping[str, Refit], outcome: xr.Dataset | None) -> Outcome:
    """Return the network's findings, tables and plots.

    `refits` are by setting. `outcome` holds the totals that the provinces reported later.
    """
    counts = load_dataset("china-provinces")
    findings: dict[str, Finding] = {}
    runs: dict[str, NetworkRun] = {}
    for key, (label, model) in SETTINGS.items():
        as_published = published_run(key, model)
        drawn = refits[key].drawn if key in refits else refits["no_delay"].unrestricted
        assert drawn is not None
        line = _totals(as_published)
        alternatives = refits[key].totals if key in refits else {}
        findings |= _findings(key, line["cases"], drawn["cases"], alternatives)
        dates = {name: date_of(day) for name, day in key_days(line["cases"]).items()}
        runs[key] = NetworkRun(label, line, drawn, as_published["cumulative"], dates)
    sections = [_refitted(refits, runs, counts), _final_size(refits, runs, outcome)]
    training = counts.sel(date=slice(None, TRAINED_TO))
    figures = zeng2020_runs.shown([*runs.values()], training, outcome or counts)
    return Outcome.joined([Outcome(findings, sections), figures])


def _totals(run: xr.Dataset) -> xr.Dataset:
    """Sum a run's cumulative cases, recoveries and deaths over the provinces."""
    return xr.Dataset({name: run[f"cumulative_{name}"].sum("region") for name in SIGNALS})


def _national(fit: Fit, model: models.SEIRSDNetwork) -> xr.Dataset:
    """Simulate national totals from thinned posterior draws, a chain at a time to save memory."""
    thinned = fit.posterior.thin(draw=math.ceil(fit.posterior.sizes["draw"] / _DRAWS_USED))
    chains = (
        model.simulate(thinned.sel(chain=[chain]), DATES) for chain in thinned["chain"].values
    )
    return xr.concat(map(_totals, chains), "chain")


def _findings(
    key: str, national: xr.DataArray, drawn: xr.DataArray, alternatives: Mapping[str, xr.DataArray]
) -> dict[str, Finding]:
    """Reproduce one setting's totals in Table S7, and its dates of deceleration and ending."""
    findings = {}
    note = _SOLVER_NOTE if alternatives else f"{_SOLVER_NOTE} {_UNRESTRICTED_NOTE}"
    refitted = {name: totals.sum("region") for name, totals in alternatives.items()}
    for item in published("zeng2020").index:
        if item.startswith(f"network/{key}/"):
            on = {"date": item.rpartition("/")[2]}
            beside = {name: float(totals.sel(on)) for name, totals in refitted.items()}
            findings[item] = Finding(
                float(national.sel(on)), drawn.sel(on), note, SIMULATED, beside
            )
    posterior = key_days(drawn)
    for name, day in key_days(national).items():
        why = _ENDING_NOTE if name == "ending" else _SOLVER_NOTE
        if name == "deceleration" and not alternatives:
            why += " The paper's rule gives 23 February on its own table."
        beside = {method: date_of(key_days(totals)[name]) for method, totals in refitted.items()}
        findings[f"{name}/{key}"] = Finding(date_of(day), posterior[name], why, SIMULATED, beside)
    return findings


def _as_specified(seed: int) -> Section:
    """Tabulate Table S7 against runs by Euler steps, an accurate solver and random travel."""
    rows = []
    for key, (label, model) in SETTINGS.items():
        paper = table_s7(key)
        last = {"date": paper["date"].values[-1]}
        euler = published_totals(key, model)
        accurate = published_totals(key, replace(model, solver="rk4", steps_per_day=8))
        random = [
            float(published_totals(key, model, seed + run).sel(last).sum())
            for run in range(_RANDOM_RUNS)
        ]
        row = {
            "Setting": label,
            "Published, 9 March": f"{float(paper.sel(last)):,.0f}",
            "Euler steps": f"{float(euler.sel(last).sum()):,.0f}",
            "Accurate solver": f"{float(accurate.sel(last).sum()):,.0f}",
            f"{_RANDOM_RUNS} runs with random travel": f"{min(random):,.0f} to {max(random):,.0f}",
            "Largest difference, Euler": f"{largest_difference(key, euler):.1%}",
            "Largest difference, accurate": f"{largest_difference(key, accurate):.1%}",
        }
        rows.append(row)
    text = (
        "The network with the parameters of Table S6, against the 38 national totals of Table S7. "
        "The paper gives neither its solver nor P_Eout. Two Euler steps a day and P_Eout = 30 were "
        "chosen because they match that table, so the match is no independent test of those two."
    )
    return Section("The network as published", [text], pd.DataFrame(rows))


def _refitted(
    refits: Mapping[str, Refit], runs: Mapping[str, NetworkRun], counts: xr.Dataset
) -> Section:
    """Tabulate the training and test losses of the published and the refitted parameters."""
    trained = counts["date"] <= np.datetime64(TRAINED_TO)
    rows = []
    for key in filter(refits.__contains__, SETTINGS):
        sources = {
            "Table S6": runs[key].by_province,
            "Conjugate gradient": refits[key].totals["conjugate_gradient"],
            "Best on the test days": refits[key].totals["best_on_test_days"],
        }
        for source, totals in sources.items():
            row = {
                "Setting": runs[key].label,
                "Parameters": source,
                "Training loss": f"{loss(totals, counts.sel(date=trained)):,.0f}",
                "Test loss": f"{loss(totals, counts.sel(date=~trained)):,.0f}",
                "All days": f"{loss(totals, counts):,.0f}",
                "Final size": f"{float(totals.isel(date=-1).sum()):,.0f}",
            }
            rows.append(row)
    paragraphs = [
        "The loss is the absolute error of total cases, summed over provinces and averaged over "
        "days. Conjugate gradient, on exact gradients and from starts spread over the priors, is "
        "trained to 1 February. The test is the four days after. The paper adds deaths to its "
        "loss, but prints none.",
        "The paper keeps the parameters that do best on the test days. It does not say among "
        "which, so we choose among all the points that the descents pass. Those days then help to "
        "choose, and their loss is no longer a test.",
    ]
    return Section("The network refitted", paragraphs, pd.DataFrame(rows))


def _final_size(
    refits: Mapping[str, Refit], runs: Mapping[str, NetworkRun], outcome: xr.Dataset | None
) -> Section:
    """Tabulate the posterior of the final size and of alpha, for each delay."""
    rows = []
    ends: list[float] = []
    for key in filter(refits.__contains__, SETTINGS):
        interval = median_and_interval(refits[key].final_size)
        alpha = refits[key].alpha
        ends += interval[1:]
        row = {
            "Setting": runs[key].label,
            "Published parameters": f"{float(runs[key].by_province.isel(date=-1).sum()):,.0f}",
            "Posterior": with_interval(interval),
            "alpha": summarised(alpha, "{:.2f}".format),
            "Chance that alpha is below a half": f"{float((alpha < 0.5).mean()):.0%}",
            "Not identified": ", ".join(refits[key].unidentified),
        }
        rows.append(row)
    paragraphs = [
        f"The counts to 1 February fix the final size only loosely: across the three delays, the "
        f"95% intervals run from {min(ends):,.0f} to {max(ends):,.0f}. The wave ends when Hubei's "
        "contact pool runs out, and counts that are still rising show little of that pool's size. "
        "The intervals also take the network's form as given. The paper found alpha at its bound "
        "of 1; here it is free."
    ]
    if outcome is not None:
        total = float(outcome["cases"].isel(date=-1).sum())
        paragraphs.append(f"By 15 March the mainland had reported {total:,.0f}.")
    return Section("How well is the final size known?", paragraphs, pd.DataFrame(rows))
