"""Yu et al.'s mainland: its totals, and what other dates and strengths of containment would do."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.output.bands import Mark, Panel, Plate
from bayesepi.papers import yu2020_data as data
from bayesepi.papers.common import number, summarised
from bayesepi.papers.paper import Finding, Outcome, Section, published

UNTIL = "2020-06-12"
# The date from which the scenarios relax containment.
_RELAXED = "2020-03-01"
_WEEKS = pd.date_range(end=UNTIL, periods=22, freq="7D")
# The percentages by which those scenarios raise contacts.
_RELAXATIONS = (60, 90, 110)
_COURSE_DATES = pd.date_range(data.START, "2020-04-15", freq="2D")
_COURSE = {
    "infections": "All infections",
    "confirmed": "Confirmed",
    "self_healed": "Healed without being counted",
    "latent": "Latent on the day",
}


class MainlandRuns(NamedTuple):
    """Simulated totals of the mainland.

    `figures` has, by week, each quantity and scenario that the paper reports. `course` has the
    number of each kind of infection, on every other day.
    """

    figures: xr.Dataset
    course: xr.Dataset


def _scenarios(model: models.MLSim) -> dict[str, Scenario]:
    """Return the paper's scenarios by name: containment moved, weakened, or later relaxed."""
    scenarios = {f"contained_{n}_days_later": model.containment_moved(n) for n in (1, 3, 5, 7)}
    scenarios |= {f"contained_{n}_days_earlier": model.containment_moved(-n) for n in (1, 5)}
    for percent in (30, 60, 90):
        scenarios[f"contacts_up_{percent}"] = Scenario(
            data.CONTAINMENT, scale={"k": 1 + percent / 100}
        )
    for percent in _RELAXATIONS:
        scenarios[f"relaxed_by_{percent}"] = Scenario(_RELAXED, scale={"k": 1 + percent / 100})
    return scenarios


@dataclass(frozen=True)
class Mainland:
    """MLSim for the whole mainland.

    `hubei` has the parameters of `hubei_model`. `others` has those of the other provinces, which
    were fitted to their `counts` given Hubei's travellers.
    """

    hubei_model: models.MLSim
    hubei: xr.Dataset
    counts: xr.Dataset
    others: xr.Dataset

    def totals(self, scenario: Scenario | None = None, dates: Any = _WEEKS) -> xr.Dataset:
        """Simulate the provinces' sum, by default weekly to 12 June. Travel is as recorded."""
        leaving = data.middle_travellers(self.hubei_model, self.hubei, UNTIL, scenario)
        here = self.hubei_model.simulate(self.hubei, dates, scenario=scenario)
        provinces = data.province_model(self.counts, leaving)
        elsewhere = provinces.simulate(self.others, dates, scenario=scenario)
        return here.sum("region") + elsewhere.sum("region")

    def runs(self) -> MainlandRuns:
        """Simulate the mainland as it was, and under each scenario."""
        baseline = self.totals()
        totals = {
            "confirmed": baseline["confirmed"],
            "self_healed": baseline["self_healed"],
            "detected_share": baseline["confirmed"]
            / (baseline["confirmed"] + baseline["self_healed"]),
        }
        totals |= {k: self.totals(v)["confirmed"] for k, v in _scenarios(self.hubei_model).items()}
        totals["added_by_relaxing_60"] = totals["relaxed_by_60"] - baseline["confirmed"]
        return MainlandRuns(xr.Dataset(totals), self.totals(dates=_COURSE_DATES)[list(_COURSE)])


def _second_outbreak(searched: xr.Dataset, drawn: xr.Dataset) -> Section:
    """Tabulate whether weekly cases are rising on 12 June, after each relaxation."""
    rows = []
    for percent in _RELAXATIONS:
        by_search, draws = (
            runs[f"relaxed_by_{percent}"].diff("date") for runs in (searched, drawn)
        )
        rising = [weekly.diff("date").isel(date=-1) > 0 for weekly in (by_search, draws)]
        last = f"{float(by_search.isel(date=-1).median()):,.0f}", summarised(draws.isel(date=-1))
        shares = f"{int(rising[0].sum())} of {rising[0].size}", f"{float(rising[1].mean()):.0%}"
        rows.append((f"{percent}%", *last, *shares))
    text = (
        "The paper finds that 60% more contacts from 1 March add 3,296 cases, and that 110% more "
        "cause a second outbreak. Here that means weekly cases which are rising on 12 June."
    )
    columns = [
        "More contacts",
        "Last week's cases: ZOOpt",
        "Posterior",
        "Rising: searches",
        "Posterior",
    ]
    return Section("Relaxing from 1 March", [text], pd.DataFrame(rows, columns=columns))


def _course_plate(searched: xr.Dataset, drawn: xr.Dataset, reported: xr.DataArray) -> Plate:
    """Plot Figure 3: the mainland's infections of each kind."""
    panels = []
    for name, title in _COURSE.items():
        seen = reported if name == "confirmed" else reported[:0]
        panels.append(Panel(title, seen, searched[name].median("repeat"), drawn[name]))
    caption = (
        "Infections in mainland China in 2020, by kind. Only the confirmed are counted, so the "
        "others follow σ, which the counts hardly fix: the searches rest on its floor, and the "
        "posterior spreads over the paper's search box."
    )
    return Plate("figure-3", caption, "People", panels, line="ZOOpt's median")


def _scenario_plate(searched: xr.Dataset, drawn: xr.Dataset, reported: xr.DataArray) -> Plate:
    """Plot Figure 4: the mainland's confirmed cases under each scenario."""
    titles = {f"contained_{n}_days_later": f"Contained on {23 + n} Jan" for n in (1, 3, 5, 7)}
    titles["confirmed"] = "As it was"
    titles |= {f"contacts_up_{percent}": f"+{percent}% from 23 Jan" for percent in (30, 60, 90)}
    titles |= {f"relaxed_by_{percent}": f"+{percent}% from 1 Mar" for percent in _RELAXATIONS}
    printed = published("yu2020")["published"]
    panels = []
    for name, title in titles.items():
        item = f"mainland/{name}"
        marks = [Mark("Published", UNTIL, float(printed[item]))] if item in printed else []
        line = searched[name].median("repeat")
        panels.append(Panel(title, reported, line, drawn[name], marks=marks))
    caption = (
        "Mainland China's cases up to 12 June 2020, had containment begun later than 23 January "
        "(a to d), or had contacts under it been higher by a percentage (f to k). Each panel has "
        "its own scale."
    )
    return Plate(
        "figure-4", caption, "Cumulative confirmed cases", panels, 4, line="ZOOpt's median"
    )


def shown(by_search: list[MainlandRuns], by_posterior: MainlandRuns) -> Outcome:
    """Return the mainland's findings, tables and plots, from the searches and the posterior."""
    searched, searched_course = (
        xr.concat(runs, "repeat", coords="minimal", compat="override")
        for runs in zip(*by_search, strict=True)
    )
    drawn = by_posterior.figures
    printed = published("yu2020")["published"]
    findings = {}
    rows = []
    for name in map(str, searched.data_vars):
        item = f"mainland/{name}"
        value = float(searched[name].sel(date=UNTIL).median())
        draws = drawn[name].sel(date=UNTIL)
        findings[item] = Finding(value, draws)
        published_cell = number(float(printed[item])) if item in printed else "–"
        rows.append(
            [name.replace("_", " "), published_cell, number(value), summarised(draws, number)]
        )
    text = (
        "Totals of the mainland on 12 June. The scenarios give confirmed cases, and leave travel "
        "as it was. Contacts go up by a percentage from 23 January, or are relaxed by it from 1 "
        "March. The other provinces' posteriors take Hubei's median travellers as known and are "
        "independent of each other, so these intervals are too narrow."
    )
    table = pd.DataFrame(rows, columns=["Figure", "Published", "ZOOpt", "Posterior in the boxes"])
    section = Section("The mainland, and other dates of containment", [text], table)
    reported = cumulative_counts(data.china())["cases"].sum("region", skipna=False)
    plates = [
        _course_plate(searched_course, by_posterior.course, reported),
        _scenario_plate(searched, drawn, reported),
    ]
    return Outcome(findings, [section, _second_outbreak(searched, drawn)], [*plates])
