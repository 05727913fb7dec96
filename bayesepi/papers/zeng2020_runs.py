"""The cases, recoveries and deaths of Zeng et al.'s four runs of the network."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesepi.output import bands, style
from bayesepi.output.bands import Mark, Panel, Picture, Plate
from bayesepi.papers.common import short_date, summarised
from bayesepi.papers.paper import Outcome, Section

SIGNALS = {"cases": "confirmed cases", "recovered": "recoveries", "deaths": "deaths"}
# The date on which the totals are compared with the reports.
_COMPARED = "2020-03-15"
_SHOWN_TO = "2020-04-30"
_BY_PROVINCE_ON = "2020-02-28"


class NetworkRun(NamedTuple):
    """The simulated totals under one setting of the network.

    Attributes
    ----------
    published, drawn
        National totals by signal and date: with the published parameters, and the posterior's.
    by_province, key_dates
        With the published parameters: total cases over (region, date), and the dates by name.
    """

    label: str
    published: xr.Dataset
    drawn: xr.Dataset
    by_province: xr.DataArray
    key_dates: Mapping[str, Any]


def _plate(
    number: int, run: NetworkRun, fitted: xr.DataArray, national: Mapping[Any, xr.DataArray]
) -> Plate:
    """Plot one run's new cases with their key dates, and then each signal's total."""
    line, drawn = (totals.sel(date=slice(None, _SHOWN_TO)) for totals in (run.published, run.drawn))
    new_line = line["cases"].diff("date")
    new_later = national["cases"].diff("date")
    dates = run.key_dates
    marks = [Mark("Deceleration and ending", date) for date in dates.values() if not pd.isna(date)]
    daily = Panel(
        "New confirmed cases a day",
        fitted.diff("date"),
        new_line,
        drawn["cases"].diff("date"),
        new_later.drop_sel(date=fitted["date"], errors="ignore"),
        inset="\n".join(f"{name.title()} {short_date(date)}" for name, date in dates.items()),
        marks=marks,
    )
    panels = [daily]
    for name, title in SIGNALS.items():
        # Only cases are fitted.
        seen = fitted if name == "cases" else fitted[:0]
        later = national.get(name)
        later = None if later is None else later.drop_sel(date=seen["date"], errors="ignore")
        panels.append(Panel(f"Total {title}", seen, line[name], drawn[name], later))
    caption = (
        f"{run.label}: the network for mainland China, 2020. The dates are of the run with the "
        "published parameters; the ending is the first day with under one new case. The posterior "
        "is fitted to the cases up to 1 February, and not to recoveries or deaths."
    )
    return Plate(f"figure-{number}", caption, "People", panels, line="Published parameters")


def _by_province(run: NetworkRun, reported: xr.DataArray) -> Picture:
    """Plot Figure S2 as a ranked chart. `reported` has shape (region, date)."""
    simulated = run.by_province.sel(date=_BY_PROVINCE_ON).to_series().sort_values(ascending=False)

    def draw() -> Figure:
        with bands.lettered_panels([""], columns=1) as (figure, (axes,)):
            figure.set_figheight(3.6)
            places = np.arange(simulated.size)
            axes.plot(places, simulated, "s", c=style.ESTIMATE, ms=4, label="Published parameters")
            if np.datetime64(_BY_PROVINCE_ON) in reported["date"].values:
                seen = reported.sel(date=_BY_PROVINCE_ON, region=simulated.index.to_numpy())
                axes.plot(places, seen, "o", c=style.REPORTED, ms=3, label="Reported")
            axes.set_xticks(
                places, simulated.index, rotation=60, ha="right", rotation_mode="anchor"
            )
            axes.set_ylabel("Total confirmed cases")
            bands.log_axis(axes)
        return figure

    caption = (
        "Each province's total on 28 February 2020, on a log scale, by the network with no delay. "
        "The paper draws these as a map."
    )
    return Picture("figure-s2", caption, draw)


def shown(runs: Sequence[NetworkRun], training: xr.Dataset, reported: xr.Dataset) -> Outcome:
    """Plot Figures 4 to 7 and S2, and tabulate the totals beside any that were reported."""
    # A province's total stands until its next report.
    national = {
        k: pd.DataFrame(v.to_pandas()).ffill(axis=1).sum().to_xarray() for k, v in reported.items()
    }
    fitted = training["cases"].sum("region")
    rows = []
    plates = [_plate(number, run, fitted, national) for number, run in enumerate(runs, start=4)]
    for run in runs:
        row = {"Setting": run.label}
        line, drawn = (totals.sel(date=_COMPARED) for totals in (run.published, run.drawn))
        for name, title in SIGNALS.items():
            row[f"{title.capitalize()}, published parameters"] = f"{float(line[name]):,.0f}"
            row[f"{title.capitalize()}, posterior"] = summarised(drawn[name])
        rows.append(row)
    paragraphs = [
        "Totals on 15 March. The paper plots recoveries and deaths, but prints none. The posterior "
        "is of cases alone, so their rates lean on the priors. Without restrictions it is the "
        "posterior of no delay, with contact and travel left uncut. Table S6 gives that run a "
        "death rate of 0.1 a day, eleven times the others'."
    ]
    if len(national) == len(SIGNALS):
        totals = (f"{float(national[k].sel(date=_COMPARED)):,.0f} {v}" for k, v in SIGNALS.items())
        paragraphs.append(f"By then the mainland had reported {', '.join(totals)}.")
    section = Section("Recoveries and deaths", paragraphs, pd.DataFrame(rows))
    return Outcome({}, [section], [*plates, _by_province(runs[0], reported["cases"])])
