"""Wang et al.'s three Christmas scenarios, under both readings of what a lockdown changes."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.output.bands import Panel, Picture, Plate
from bayesepi.papers.common import summarised
from bayesepi.papers.paper import SIMULATED, Finding, Outcome, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.papers.wang2021_figures import county_maps
from bayesepi.papers.wang2021_setup import SEPTEMBER, totals_on
from bayesepi.results.fit import Fit
from bayesepi.results.risk import Risk, risk

START = "2020-11-25"
CHRISTMAS = "2020-12-25"
_DAYS = 30
_SHOWN_FROM = "2020-11-01"
# The factors on the rates of SUIR, and on the transfer rate.
POLICIES = {"unlocked": (1, 1), "soft_locked": (1 / 2, 1 / 2), "locked": (1 / 8, 0)}
# The rates that a lockdown scales: as the paper's figures need, and as its text says.
READINGS = {"every rate": ("infection", "diagnosis"), "transmission only": ("infection",)}
_ALTERNATIVE_READINGS = {"own_parameters": "every rate", "own_text": "transmission only"}
# The published figures need these two values, which the paper's text does not give.
_DIAGNOSIS = 0.17
_UNDIAGNOSED_A_CASE = 0.575
# Deaths are taken as this share of cases.
_FATALITY = 0.015
_NOTE = (
    f"Every rate is scaled, diagnosis too, with σ = {_DIAGNOSIS} and U = {_UNDIAGNOSED_A_CASE} × "
    "the cases of 8 September, none of which is in the paper's text. The posterior is fitted to "
    "the month before, when growth had already stopped."
)


def _factors(policy: str, reading: str) -> dict[str, float]:
    """Return the factor on each rate under a policy, by one of the `READINGS`."""
    rates, transfer = POLICIES[policy]
    return dict.fromkeys(READINGS[reading], rates) | {"transfer": transfer}


def as_published(
    known: xr.Dataset, policy: str, reading: str, *, own: bool = False
) -> xr.DataArray:
    """Simulate each county's cumulative cases up to Christmas, under a policy.

    The first undiagnosed are in proportion to the cases of 8 September. With the paper's `own`
    parameters, they are instead what its September run has grown to.
    """
    undiagnosed = _UNDIAGNOSED_A_CASE * float(totals_on(known, SEPTEMBER.start).sum())
    rates = {**SEPTEMBER.parameters, "diagnosis": _DIAGNOSIS, "undiagnosed": undiagnosed}
    if own:
        grown = SEPTEMBER.simulate(known, START)["U"].isel(date=-1).sum()
        rates = {**SEPTEMBER.parameters, "undiagnosed": float(grown)}
    rates |= {name: rates[name] * factor for name, factor in _factors(policy, reading).items()}
    run = replace(SEPTEMBER, start=START).simulate(known, CHRISTMAS, **rates)
    return run["cumulative"]


def _from_posterior(fit: Fit, policy: str, reading: str) -> Risk:
    """Forecast the counties up to Christmas from the posterior, under a policy."""
    scenario = Scenario(pd.Timestamp(START) + pd.Timedelta(days=1), scale=_factors(policy, reading))
    return risk(fit, _DAYS, scenario=None if policy == "unlocked" else scenario)


def _national(fit: Fit, ahead: Risk) -> xr.DataArray:
    """Return draws of Germany's cumulative cases, from 25 November to Christmas."""
    rises = ahead.together.cumsum("date").reindex(
        date=pd.date_range(START, CHRISTMAS), fill_value=0
    )
    return (rises + float(totals_on(fit.counts, START).sum())).expand_dims("chain")


def _maps(
    fit: Fit, by_policy: Mapping[str, tuple[xr.DataArray, Risk]], reported: xr.DataArray
) -> list[Picture]:
    """Map Figure 9 beside the reports, and the ends of the posterior's intervals by policy."""
    so_far = totals_on(fit.counts, START).to_series()
    people = fit.posterior["population"]
    named = {policy.replace("_", "-").capitalize(): runs for policy, runs in by_policy.items()}
    lines = {name: line.isel(date=-1).to_series() for name, (line, _) in named.items()}
    lines["Reported"] = reported.to_series()
    ends = {
        f"{name}, {end}": so_far + ahead.table[f"cases_{end}"]
        for end in ("low", "high")
        for name, (_, ahead) in named.items()
    }
    subject = "Each county's cumulative cases on 25 December 2020"
    published_runs = f"{subject}: in the published runs, with every rate scaled, and as reported."
    posterior = f"{subject}: the ends of its posterior 95% interval, with every rate scaled."
    return [
        county_maps("figure-9-maps", published_runs, lines, people.to_series(), columns=4),
        county_maps("figure-9-posterior-maps", posterior, ends, people.to_series()),
    ]


def _christmas_values(totals: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the total, the new cases and the implied total deaths on the last date."""
    last = totals.isel(date=-1)
    return {"total": last, "daily": last - totals.isel(date=-2), "deaths": _FATALITY * last}


def run(steps: Steps, known: xr.Dataset, revised: xr.Dataset) -> Outcome:
    """Run each policy with the published parameters and the posterior, beside the reports."""
    model = models.CASUIR(days=SEPTEMBER.days)
    fit = steps.fit("november", revised.sel(date=slice(None, START)), model)
    reported = cumulative_counts(revised)["cases"].sum("region").sel(date=slice(_SHOWN_FROM, None))
    findings = {}
    rows = []
    panels = []
    mapped = {}
    printed = published("wang2021")["published"]
    unlocked = _from_posterior(fit, "unlocked", "every rate")
    before = reported.sel(date=slice(None, START))
    after = reported.sel(date=slice(START, None))
    for reading in READINGS:
        for policy in POLICIES:
            counties = as_published(known, policy, reading)
            ahead = unlocked if policy == "unlocked" else _from_posterior(fit, policy, reading)
            line = counties.sum("region")
            drawn = _national(fit, ahead)
            reproduced = _christmas_values(line)
            draws = _christmas_values(drawn)
            if reading == "every rate":
                mapped[policy] = counties, ahead
                alternatives = {
                    key: _christmas_values(as_published(known, policy, how, own=True).sum("region"))
                    for key, how in _ALTERNATIVE_READINGS.items()
                }
                for name, value in reproduced.items():
                    beside = {key: float(figures[name]) for key, figures in alternatives.items()}
                    finding = Finding(float(value), draws[name], _NOTE, SIMULATED, beside)
                    findings[f"christmas_{name}/{policy}"] = finding
            label = f"{policy.replace('_', '-').capitalize()}, {reading}"
            row = [label]
            for name in ("total", "daily"):
                totals = printed[f"christmas_{name}/{policy}"], reproduced[name]
                row += [*(f"{float(total):,.0f}" for total in totals), summarised(draws[name])]
            rows.append(row)
            panels.append(Panel(label, before, line, drawn, after[1:]))
    outcome = reported.sel(date=slice(None, CHRISTMAS))
    caption = (
        "Germany's cumulative cases under the three policies, from 25 November 2020. In the top "
        "row a lockdown scales every rate, as the paper's figures need, and in the bottom row only "
        "transmission, as its text says. The posterior is fitted to the month before."
    )
    plate = Plate(
        "figure-9",
        caption,
        "Cumulative cases",
        panels,
        3,
        line="Published parameters",
        same_scale=True,
    )
    return Outcome(
        findings,
        [_section(rows, outcome)],
        [plate, *_maps(fit, mapped, totals_on(revised, CHRISTMAS))],
    )


def _section(rows: list[list[str]], reported: xr.DataArray) -> Section:
    """Return the report's section on the scenarios, with what Germany did report."""
    paragraphs = [
        "The paper's text scales the susceptibles by 1/2 and 1/8, which scales transmission only. "
        "Its figures come from scaling every rate, diagnosis included, so that a lockdown also "
        "hides cases. Both readings halve or stop the transfer. “Daily” is of 25 December.",
        f"By 25 December Germany had reported {float(reported[-1]):,.0f} cases, and "
        f"{float(reported[-1] - reported[-8]) / 7:,.0f} a day in that week. A soft lockdown had "
        "held since 2 November, and a harder one began on 16 December.",
        "The published runs keep September's growth. The posterior is fitted to the month up "
        "to 25 November, so its “unlocked” means no further change, and its others come on "
        "top of the soft lockdown. Their effects lean on the priors of the two rates.",
    ]
    sources = ("published", "reproduced", "posterior")
    columns = [f"{name}: {source}" for name in ("Total", "Daily") for source in sources]
    return Section("Christmas 2020", paragraphs, pd.DataFrame(rows, columns=["Scenario", *columns]))
