"""Yu et al.: MLSim for China's provinces and six countries.

The paper fits its simulator by ZOOpt, a random search within a box of parameter values. The search
is repeated, and the paper's intervals are the range of the repeats.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.counts.datasets import load_dataset
from bayesepi.errors import counted
from bayesepi.output.bands import Mark, Panel, Plate
from bayesepi.papers import yu2020_china as china
from bayesepi.papers import yu2020_data as data
from bayesepi.papers import yu2020_held_out, yu2020_mainland
from bayesepi.papers.common import simulated_panel, summarised, with_interval
from bayesepi.papers.paper import CHOSEN, Finding, Outcome, Paper, Section, published
from bayesepi.papers.steps import Steps
from bayesepi.results.fit import Fit

_APRIL = "2020-04-15"
_JULY = "2020-07-15"
_ITEMS = {"latent_april_15": ("latent", _APRIL), "confirmed_july_15": ("confirmed", _JULY)}
_TO_JULY = pd.date_range(data.COUNTRIES_START, _JULY)
_TOTAL = "Cumulative confirmed cases"
_LINE = "ZOOpt's median"
_CONTACTS = (15, 10, 5, 3, 1)
_LATENT = "No report counts the latent, and their number follows σ, which the counts hardly fix."
_LATE = "Containment came 12 days before the last count, so the counts hardly show its strength."


def _confirmed(
    title: str, model: models.MLSim, searched: xr.Dataset, fit: Fit, scenario: Scenario | None
) -> Panel:
    """Return a panel of one country's total up to 15 July, by the searches and the posterior."""
    lines, draws = (
        model.simulate(p, _TO_JULY, scenario=scenario)["confirmed"]
        for p in (searched, fit.posterior.isel(region=0))
    )
    return Panel(title, cumulative_counts(fit.counts)["cases"][0], lines.median("repeat"), draws)


def _with_fewer_contacts(model: models.MLSim, searched: xr.Dataset, fit: Fit) -> Outcome:
    """Run the United Kingdom's scenarios, with each number of daily contacts from 9 April."""
    rows = []
    panels = []
    for contacts in _CONTACTS:
        scenario = Scenario(
            pd.Timestamp(data.COUNTRIES_LAST) + pd.Timedelta(days=1), set={"k": contacts}
        )
        panel = _confirmed(f"{counted(contacts, 'contact')} a day", model, searched, fit, scenario)
        ends = model.simulate(searched, [_JULY], scenario=scenario)["confirmed"]
        cells = with_interval(data.median_and_range(ends)), summarised(panel.curves.sel(date=_JULY))
        rows.append((f"{contacts:g}", *cells))
        panels.append(panel)
    text = (
        "Confirmed cases on 15 July. The paper fits with 15 contacts a day throughout, finds 30 "
        "million (25 to 34) if that went on, and plots fewer contacts. Its values and their first "
        "day are not in its text; ours hold from 9 April."
    )
    table = pd.DataFrame(rows, columns=["Contacts a day", "ZOOpt", "Posterior"])
    caption = (
        "The United Kingdom's cases up to 15 July 2020, with so many contacts from 9 April on. "
        "Each panel has its own scale."
    )
    plate = Plate("figure-5-uk", caption, _TOTAL, panels, 3, line=_LINE)
    return Outcome({}, [Section("The United Kingdom's scenarios", [text], table)], [plate])


class _Country(NamedTuple):
    """One country's findings and sections, its row of the table, and its panels of two figures."""

    outcome: Outcome
    row: list[str]
    forecast: Panel
    daily: Panel


def _country(name: str, steps: Steps) -> _Country:
    """Fit one country by ZOOpt and by sampling, and collect what the report shows of it."""
    key = re.sub(r"\W+", "-", name.lower())
    counts = data.country(name)
    model = data.country_model(name)
    outcome = Outcome()
    row = [name]
    point = steps.estimate(key, counts, data.country_model(name, **data.effort(steps)))
    fit = steps.fit(key, counts, model)
    searched = data.searches(point).sel(region=name)
    lines = model.simulate(searched, [_APRIL, _JULY])
    draws = model.simulate(fit.posterior.sel(region=name), [_APRIL, _JULY])
    if name == "United Kingdom":
        outcome = _with_fewer_contacts(model, searched, fit)
    for item, (quantity, date) in _ITEMS.items():
        ends, drawn = (runs[quantity].sel(date=date) for runs in (lines, draws))
        middle, low, high = data.median_and_range(ends)
        note = f"The searches run from {low:,.0f} to {high:,.0f}."
        note += f" {_LATENT}" if quantity == "latent" else ""
        note += f" {_LATE}" if name == "France" else ""
        outcome.findings[f"{name}/{item}"] = Finding(middle, drawn, note)
        row += [with_interval((middle, low, high)), summarised(drawn)]
    later = load_dataset("world")["cases"].sel(region=name)
    row.append(f"{float(later.sel(date=_JULY)):,.0f}")
    for quantity in ("R0", "R_contained", "undetected_share"):
        row.append(summarised(fit.posterior[quantity], "{:.2f}".format))
    printed = published("yu2020")["published"].get(f"{name}/confirmed_july_15")
    forecast = replace(
        _confirmed(name, model, searched, fit, None),
        later=later.where(later["date"] > counts["date"][-1]),
        marks=[Mark("Published", _JULY, float(printed))] if printed else [],
    )
    daily = simulated_panel(fit, searched, _APRIL, outcome=data.country(name, _APRIL))
    return _Country(outcome, row, forecast, daily)


def _countries(countries: list[_Country]) -> Outcome:
    """Join the six countries' results into one table and two plots."""
    outcomes, rows, forecasts, daily = zip(*countries, strict=True)
    totals = ("Latent, 15 April", "Confirmed, 15 July")
    columns = [f"{total}: {source}" for total in totals for source in ("ZOOpt", "posterior")]
    text = (
        "Fitted to 8 April. ZOOpt's cells have the median and range of its searches. The "
        "posteriors keep to the paper's box and its one date of containment, which several "
        "countries do not fit: read their warnings below before using them."
    )
    names = ["Country", *columns, "Reported by then", "R before", "R after", "Undetected share"]
    section = Section("Six countries", [text], pd.DataFrame(rows, columns=names))
    ahead = (
        "Six countries' cases up to 15 July 2020, fitted to 8 April. As in the paper, the United "
        "Kingdom keeps its 15 contacts a day."
    )
    fitted = (
        "New cases in six countries, fitted to 8 April 2020. The band is of MLSim's expected "
        "counts, without the noise of reporting."
    )
    plates = [
        Plate("figure-5", ahead, _TOTAL, list(forecasts), 3, line=_LINE),
        Plate("figure-6-countries", fitted, "New cases a day", list(daily), 3, line=_LINE),
    ]
    return Outcome.joined([Outcome({}, [section], [*plates]), *outcomes])


def run(steps: Steps) -> Outcome:
    """Reproduce the paper's results for Hubei, the mainland and six countries.

    The priors follow the paper's search box, except in Hubei's fit with no floor on σ.
    """
    repeats = china.hubei_in_the_box(steps)[0]["repeat"].values.tolist()
    parts: dict[Any, Callable[[Steps], Any]] = {
        "posterior": china.mainland_by_posterior,
        "held out": yu2020_held_out.run,
        **{("floor", floor): partial(china.with_floor, floor) for floor in china.FLOORS},
        **{name: partial(_country, name) for name in data.COUNTRIES},
        **{("search", repeat): partial(china.mainland_by_search, repeat) for repeat in repeats},
        "Hubei": china.hubei,
    }
    done = steps.side_by_side("Fitting the provinces and countries", parts)
    drawn, provinces = done["posterior"]
    searched = [done["search", repeat] for repeat in repeats]
    floors = china.floors_section([done["floor", floor] for floor in china.FLOORS])
    outcomes = [
        done["Hubei"],
        Outcome(sections=[floors]),
        yu2020_mainland.shown(searched, drawn),
        Outcome(sections=[provinces]),
        _countries([done[name] for name in data.COUNTRIES]),
        done["held out"],
    ]
    return Outcome.joined(outcomes)


PAPER = Paper(
    "yu2020",
    "Yu, Liu, Luo, Tu, Zhan, Yu and Zhou",
    "COVID-19 asymptomatic infection estimation",
    "A simulator that is learnt from the counts shows that 65% (64 to 65%) of mainland China's "
    "infections were never detected, and that containment a week later would have meant six times "
    "the cases.",
    run,
    basis=CHOSEN,
    departures="Its table of travel is not published. Ours is Baidu's index, at the scale which "
    "matches the authors' own runs. The warm-up, the countries' loss and parts of the search boxes "
    "follow those runs too, as the text leaves them out.",
)
