"""The counts, travel and settings of Yu et al."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi import models
from bayesepi.core.scenario import Scenario
from bayesepi.counts.dataset import cumulative_counts
from bayesepi.counts.datasets import load_dataset
from bayesepi.counts.downloads import downloads, fetch
from bayesepi.files import bundled
from bayesepi.papers.steps import Steps

HUBEI = "Hubei"
OTHERS = "Other provinces"
KOREA = "Korea, South"
# China's first date, the date of its containment, and the last date that is fitted.
START = "2020-01-11"
CONTAINMENT = "2020-01-23"
LAST = "2020-03-13"
# Each country's population and date of containment.
COUNTRIES = {
    KOREA: (51_256_670, "2020-02-25"),
    "Italy": (60_461_826, "2020-03-10"),
    "Germany": (83_783_942, "2020-03-27"),
    "US": (331_002_651, "2020-03-27"),
    "France": (65_273_511, "2020-03-27"),
    "United Kingdom": (67_890_000, "2020-03-27"),
}
COUNTRIES_START = "2020-01-24"
COUNTRIES_LAST = "2020-04-08"
# People per point of Baidu's index. At this scale the authors' runs are matched.
_PEOPLE_A_POINT = 110_000
# The day on which Hubei announced 14,840 cases, most of them clinical diagnoses.
_CLINICAL_DAY = "2020-02-13"
# Its excess is spread over this many earlier days, with weights that grow by this factor a day.
_SPREAD_DAYS = 32
_SPREAD_GROWTH = 1.15


def _spread_clinical_cases(totals: pd.Series) -> pd.Series:
    """Move the clinical day's excess over the previous week's mean onto earlier days' totals."""
    new = totals.diff().to_numpy()
    at = totals.index.get_loc(_CLINICAL_DAY)
    weights = _SPREAD_GROWTH ** np.arange(_SPREAD_DAYS)
    moved = (new[at] - new[at - 7 : at].mean()) * weights.cumsum() / weights.sum()
    spread = totals.copy()
    spread.iloc[at - _SPREAD_DAYS : at] += moved.round()
    return spread


@cache
def china() -> xr.Dataset:
    """Load running totals by province, dated by their publication, with Hubei's spike spread."""
    counts = load_dataset("china-dxy")[["cases", "deaths", "recovered"]]
    counts = counts.assign_coords(date=counts.indexes["date"] + pd.Timedelta(days=1))
    counts = counts.reindex(date=pd.date_range(START, LAST).as_unit(counts.indexes["date"].unit))
    begun = counts.notnull().cumsum("date").assign_coords(counts.coords) > 0
    # Hubei's early deaths and recoveries are not known by day. Elsewhere there were none.
    known = (counts["region"] != HUBEI) | (counts["date"] == counts["date"][0])
    counts = counts.where(begun | ~known, 0)
    early = load_dataset("china-provinces")["cases"].sel(region=HUBEI).to_series()
    hubei = cumulative_counts(counts)["cases"].sel(region=HUBEI)
    totals = hubei.where(begun["cases"].sel(region=HUBEI)).to_series().fillna(early.shift(freq="D"))
    counts["cases"].loc[HUBEI] = _spread_clinical_cases(totals).to_numpy()
    return counts


def provinces(*, merged: bool) -> xr.Dataset:
    """Return the counts of the provinces other than Hubei, apart or `merged` into one region."""
    others = china().drop_sel(region=HUBEI)
    if not merged:
        return others
    # A province's total stands until its next report.
    whole = others.map(lambda var: var.copy(data=var.to_pandas().ffill(axis=1)), keep_attrs=True)
    people = ("region", [float(others["population"].sum())])
    whole = whole.sum("region", keep_attrs=True).expand_dims(region=np.array([OTHERS], object))
    return whole.assign_coords(population=people)


def country(name: str, until: str = COUNTRIES_LAST) -> xr.Dataset:
    """Return a country's counts as they were published on 15 April 2020."""
    return _world().sel(region=[name], date=slice(COUNTRIES_START, until))


@cache
def _world() -> xr.Dataset:
    return load_dataset("world-2020-04-15")[["cases", "deaths", "recovered"]]


@cache
def _baidu() -> tuple[pd.Series, pd.DataFrame]:
    """Load the number of people who left Hubei each day, and each province's share of them."""
    index, shares = (
        pd.read_csv(fetch(downloads()[f"china/{name}.csv"]), index_col=0, parse_dates=True)
        for name in ("baidu_index_out", "baidu_hubei_out_shares")
    )
    english = pd.read_csv(bundled("zeng2020/provinces.csv"), index_col="chinese")["province"]
    by_province = shares.pivot(columns="省", values="比例").rename(columns=english).fillna(0)
    return index.loc["2020", "湖北"] * _PEOPLE_A_POINT, by_province


def arrivals(travellers: xr.DataArray, regions: Any) -> pd.DataFrame:
    """Split Hubei's latent travellers by destination, using the nearest date's known shares."""
    shares = _baidu()[1].reindex(travellers.indexes["date"], method="nearest")
    shares[OTHERS] = shares.filter(provinces(merged=False)["region"].values).sum(axis=1)
    return shares.reindex(columns=list(regions), fill_value=0).mul(travellers.values, axis=0)


def effort(steps: Steps) -> dict[str, Any]:
    """Return the smaller ZOOpt settings of a quick run, or none for a full run."""
    return {"budget": 500, "repeats": 2} if steps.quick else {}


def hubei_model(**settings: Any) -> models.MLSim:
    """MLSim for Hubei, with its daily outflow of travellers."""
    fixed = {"containment": CONTAINMENT, "start": START, "outflow": _baidu()[0], "box": "hubei"}
    return models.MLSim(population=59_170_000, **fixed, **settings)


def province_model(counts: xr.Dataset, travellers: xr.DataArray, **settings: Any) -> models.MLSim:
    """Return MLSim for other provinces, where all infections descend from Hubei's `travellers`."""
    arriving = arrivals(travellers, counts["region"].values)
    fixed = {"containment": CONTAINMENT, "start": START, "arrivals": arriving, "box": "provinces"}
    return models.MLSim(population=counts["population"], **fixed, **settings)


def country_model(name: str, **settings: Any) -> models.MLSim:
    """Return MLSim for one country. The authors let the United Kingdom keep its 15 contacts."""
    population, containment = COUNTRIES[name]
    settings |= {"containment": containment, "start": COUNTRIES_START, "box": "countries"}
    priors = {"k": 15} if name == "United Kingdom" else {}
    return models.MLSim(population=population, priors=priors, **settings)


def searches(point: xr.Dataset) -> xr.Dataset:
    """Return the parameters that each ZOOpt search found, along the dimension `repeat`."""
    return point["repeats"].to_dataset("quantity")


def middle_travellers(
    model: models.MLSim, draws: xr.Dataset, until: str, scenario: Scenario | None = None
) -> xr.DataArray:
    """Return the number of latent patients who leave Hubei each day: the median over draws."""
    leaving = model.travellers(draws, until, scenario=scenario)
    return leaving.median([dim for dim in leaving.dims if dim != "date"])


def median_and_range(values: xr.DataArray) -> tuple[float, float, float]:
    """Return the median, minimum and maximum of the searches' values."""
    return float(values.median()), float(values.min()), float(values.max())
