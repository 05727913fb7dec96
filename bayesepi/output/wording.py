"""Numbers, dates and forecasts in words, for the report and the terminal."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core.phrases import Figure, day, figure, is_probable, rounded
from bayesepi.counts.periods import Period
from bayesepi.errors import counted, listing
from bayesepi.results.fit import Fit
from bayesepi.results.risk import Risk
from bayesepi.results.scenarios import ScenarioComparison


def span(periods: int, period: Period) -> str:
    """A horizon as '28 days' or '4 weeks'."""
    return (
        counted(periods * period, "day")
        if period.unit == "period"
        else counted(periods, period.unit)
    )


def dated(dates: Any, this_year: int) -> Figure:
    """Format a median date and its interval, all with their years if any is not of `this_year`."""
    show_year = any(pd.Timestamp(date).year != this_year for date in dates if not pd.isna(date))
    return Figure(*(day(date, year=show_year) for date in dates))


def seeds(fit: Fit, table: xr.DataArray) -> str:
    """Return words for the fit's seed, and for that of the forecast `table` if it differs."""
    seed = int(table.attrs["seed"])
    return f"seed {seed}" if seed == fit.seed else f"seed {fit.seed}, forecast seed {seed}"


def where_each(states: Mapping[str, str]) -> str:
    """Return a sentence for each state that regions are in, the commonest first.

    `states` maps a region to a clause. Up to three regions are named, and more are counted.
    """
    sentences = []
    for state, number in Counter(states.values()).most_common():
        names = [region for region, its_state in states.items() if its_state == state]
        named = " and ".join(filter(None, (listing(names[:-1]), names[-1])))
        sentences.append(f"{state} in {named if number <= 3 else counted(number, 'region')}.")
    return " ".join(sentences)


def at_risk(fit: Fit, risk: Risk, until: str) -> str:
    """Return sentences on how many regions pass the incidence threshold, ahead and at present."""

    def tally(values: pd.Series, holds: pd.Series) -> str:
        among = f"{values.count()} with a whole week of reports" if values.hasnans else "regions"
        return f"{holds.sum()} of the {among}"

    ahead, now = risk.table["chance"], risk.table["incidence_now"]
    return (
        f"In the week to {until}, {tally(ahead, ahead.map(is_probable))} will probably have over "
        f"{risk.threshold:g} {fit.signal.replace('_', ' ')} for each 100,000 people. In the week "
        f"to {day(fit.counts['date'].values[-1])}, "
        f"{tally(now, now > risk.threshold)} had."
    )


def averted_rows(
    comparisons: Sequence[ScenarioComparison], fit: Fit, regions: Sequence[str]
) -> list[dict[str, Any]]:
    """Return a row for each scenario and region, with what the scenario averts there.

    A row has the keys "scenario", "region" and "averted", which maps each quantity to its formatted
    median and interval. If the regions' draws are joint, a row for their sum comes first.
    """
    rows = []
    for comparison in comparisons:
        places = []
        if fit.model.regions_joined and comparison.outlook.parts:
            places.append(("All regions", comparison.summed(comparison.averted)))
        places += [(region, comparison.averted.sel(region=region)) for region in regions]
        for region, averted in places:
            figures = {
                _averted_name(fit, str(name)): figure(draws, _people)
                for name, draws in averted.items()
            }
            rows.append({"scenario": comparison.scenario, "region": region, "averted": figures})
    return rows


def _averted_name(fit: Fit, name: str) -> str:
    """Return the name of a quantity averted. For a level, such as beds, it is person-days."""
    is_level = name in fit.counts and fit.counts[name].attrs["kind"] == "level"
    return f"person-days of {name}" if is_level else name


def _people(value: float) -> str:
    """Format a number of people, rounded, with a minus sign unless it rounds to zero."""
    return ("−" if value <= -0.5 else "") + rounded(float(np.round(abs(value))))
