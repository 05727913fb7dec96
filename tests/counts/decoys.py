"""Known counts, written into a random layout among columns that could be mistaken for them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.helpers import noisy

PLACES = ["Arden", "Brill", "Corve", "Dunmere", "East Fenn"]
DATE_HEADERS = ["date", "Datum", "fecha", "paivamaara", "period", "report day"]
REGION_HEADERS = ["region", "Reporting Area", "alue", "provincia", "orgunitname", "site"]
COUNT_HEADERS = [
    *["cases", "new cases", "Fallzahl", "casos", "value", "n", "count"],
    *["tapaukset", "przypadki", "Erkrankungen", "病例"],
    *["Mumps, Current week", "cases in week", "week_total_ili", "incid_hosp", "hosp", "new_hosp"],
    *["positive tests", "provisional deaths", "cases by country", "patients seen"],
]


@dataclass
class Written:
    """A table, and the new counts over (region, date) that it holds."""

    table: pd.DataFrame
    counts: pd.DataFrame
    delimiter: str


def _decoys(rng, rows, date, place):
    """By kind, the headers that such a column may have, and its figures."""
    size, by_place = len(rows), rows.groupby("place")["count"]
    people = 70_000 * (place + 1.3)
    earlier = pd.Series(noisy(rows["count"].to_numpy() + 5.0, rng.integers(999)))
    month = (100 * date.dt.year + date.dt.month).to_numpy()
    year = date.dt.year.iloc[0]
    return [
        (
            ["Reporting Area Sort", "sort_key", "jarjestys"],
            date.dt.strftime("%Y%m%d") + (place + 10).astype(str),
        ),
        (["periodcode", "kausi", "case period"], month),
        (["id", "Nr", "rivi", "record"], np.arange(size) + 1),
        (["region code", "koodi", "codice_regione"], (place + 11).astype(str)),
        (
            ["notes", "note_casi", "huomautus"],
            rng.choice(["", "", "", "revised", "2 removed"], size),
        ),
        (
            ["rate per 100k", "incidence", "ilmaantuvuus", "Anteil %", "cases_rel"],
            (rows["count"] / people * 1e3).round(3) + 0.0001,
        ),
        (
            [f"cases {year - 1}", "cases last year", "Vorjahr", "edellinen vuosi"],
            earlier.groupby(place).cumsum() if rng.random() < 0.5 else earlier,
        ),
        (
            ["sites", "NR_REPORTING", "N", "number of hospitals", "laitokset"],
            40 + rng.integers(0, 3, size) * rng.integers(0, 2),
        ),
        (["running", "kertyma", "cum"], by_place.cumsum()),
        (
            ["7 day average", "cases_smoothed", "keskiarvo"],
            by_place.transform(lambda counts: counts.rolling(7).mean()).round(2),
        ),
        (
            ["beds occupied", "currently in hospital", "active"],
            300 + rng.integers(-4, 5, size).cumsum(),
        ),
        (["region status", "trend", "country of travel"], rng.choice(["up", "down", "flat"], size)),
        (["temperature", "lampotila"], rng.normal(8, 6, size).round(1)),
        (["population", "asukkaat"], people.astype(int)),
    ]


def _long(rng, counts, style):
    rows = counts.stack().rename_axis(["place", "date"]).rename("count").reset_index()
    place = pd.Series(pd.factorize(rows["place"])[0])
    columns = {
        rng.choice(DATE_HEADERS): rows["date"].dt.strftime(style),
        rng.choice(COUNT_HEADERS): rows["count"],
    }
    if len(counts) > 1 or rng.random() < 0.5:
        columns[rng.choice(REGION_HEADERS)] = rows["place"]
    decoys = _decoys(rng, rows, rows["date"], place)
    for at in rng.choice(len(decoys), rng.integers(1, 6), replace=False):
        headers, figures = decoys[at]
        if (header := rng.choice(headers)).lower() not in map(str.lower, columns):
            columns[header] = figures
    table = pd.DataFrame(columns)
    return table[list(rng.permutation(table.columns))]


def _stacked(rng, counts, style):
    labels = rng.choice([("cases", "rate"), ("casos", "incidência"), ("lukumaara", "suhde")])
    both = pd.concat(dict(zip(labels, [counts, (counts / 7.3).round(3)], strict=True)))
    table = both.rename(columns=lambda date: date.strftime(style)).stack().reset_index()
    headers = [["unit", "escala", "measure", "yksikko"], REGION_HEADERS, DATE_HEADERS, ["value"]]
    return table.set_axis([rng.choice(options) for options in headers], axis=1)


def _across(rng, counts, style):
    table = counts.rename(columns=lambda date: date.strftime(style))
    table.insert(0, rng.choice(["population", "lat", "Nr"]), 1000 + np.arange(len(counts)))
    table.insert(0, rng.choice(["region code", "koodi"]), [f"R{at}" for at in range(len(counts))])
    table = table.assign(Total=counts.sum(axis=1)) if rng.random() < 0.5 else table
    return table.rename_axis(rng.choice(REGION_HEADERS)).reset_index()


def _by_columns(rng, counts, style):
    table = counts.T.assign(**{rng.choice(["ALL", "Total", "All regions"]): counts.sum()})
    table.insert(0, rng.choice(["week", "viikko", "tyden"]), table.index.isocalendar().week)
    return table.set_axis(
        table.index.strftime(style).rename(rng.choice(DATE_HEADERS))
    ).reset_index()


def offers_in(message):
    """An error's cause, and each set of flags that it offers with what that gives."""
    cause, _, advice = message.partition(" It can be read with ")
    return cause, advice.removeprefix("any one of:\n  ").split("\n  ") if advice else []


def written(seed):
    """One table. Its dates are days or weeks, and its rows are in any order."""
    rng = np.random.default_rng(seed)
    layout = rng.choice([_long, _stacked, _across, _by_columns], p=[0.7, 0.1, 0.1, 0.1])
    places = PLACES[: rng.integers(2 if layout is _by_columns else 1, 6)]
    step = rng.choice([1, 7])
    first = pd.Timestamp("2022-01-01") + pd.Timedelta(weeks=rng.integers(100))
    dates = pd.date_range(first, periods=rng.integers(14, 60), freq=f"{step}D")
    size = rng.choice([4, 40, 900]) * rng.lognormal(0, 0.5, (len(places), 1))
    mean = size * (1.3 + np.sin(np.arange(dates.size) / rng.uniform(3, 9) + rng.uniform(0, 6)))
    counts = pd.DataFrame(noisy(mean, seed), places, dates)
    table = layout(rng, counts, str(rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"])))
    if rng.random() < 0.3:
        table = table.sample(frac=1, random_state=seed)
    return Written(table, counts, rng.choice([",", "\t"]))
