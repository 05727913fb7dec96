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

HUBEI, OTHERS, KOREA = "Hubei", "Other provinces", "Korea, South"
START, CONTAINMENT, LAST = "2020-01-11", "2020-01-23", "2020-03-13"
COUNTRIES = {
    KOREA: (51_256_670, "2020-02-25"),
    "Italy": (60_461_826, "2020-03-10"),
    "Germany": (83_783_942, "2020-03-27"),
    "US": (331_002_651, "2020-03-27"),
    "France": (65_273_511, "2020-03-27"),
    "United Kingdom": (67_890_000, "2020-03-27"),
}
COUNTRIES_START, COUNTRIES_LAST = "2020-01-24", "2020-04-08"
# People per point of Baidu's index. At this scale the authors' runs are matched.
_PEOPLE_A_POINT = 110_000
_CLINICAL_DAY, _SPREAD_DAYS, _SPREAD_GROWTH = "2020-02-13", 32, 1.15


def _spread_clinical_cases(totals: pd.Series) -> pd.Series:
    """Move the excess of the day of 14,840 cases over the week before onto earlier days."""
    new, at = totals.diff().to_numpy(), totals.index.get_loc(_CLINICAL_DAY)
    weights = _SPREAD_GROWTH ** np.arange(_SPREAD_DAYS)
    moved = (new[at] - new[at - 7 : at].mean()) * weights.cumsum() / weights.sum()
    spread = totals.copy()
    spread.iloc[at - _SPREAD_DAYS : at] += moved.round()
    return spread


@cache
def china() -> xr.Dataset:
    """Running totals by province, dated by their publication."""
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
    """Those other than Hubei, apart or as one region."""
    others = china().drop_sel(region=HUBEI)
    if not merged:
        return others
    # A province's total stands until its next report.
    whole = others.map(lambda var: var.copy(data=var.to_pandas().ffill(axis=1)), keep_attrs=True)
    people = ("region", [float(others["population"].sum())])
    whole = whole.sum("region", keep_attrs=True).expand_dims(region=np.array([OTHERS], object))
    return whole.assign_coords(population=people)


def country(name: str, until: str = COUNTRIES_LAST) -> xr.Dataset:
    """As published on 15 April 2020."""
    return _world().sel(region=[name], date=slice(COUNTRIES_START, until))


@cache
def _world() -> xr.Dataset:
    return load_dataset("world-2020-04-15")[["cases", "deaths", "recovered"]]


@cache
def _baidu() -> tuple[pd.Series, pd.DataFrame]:
    """The people who left Hubei each day, and each province's share of them."""
    index, shares = (
        pd.read_csv(fetch(downloads()[f"china/{name}.csv"]), index_col=0, parse_dates=True)
        for name in ("baidu_index_out", "baidu_hubei_out_shares")
    )
    english = pd.read_csv(bundled("zeng2020/provinces.csv"), index_col="chinese")["province"]
    by_province = shares.pivot(columns="省", values="比例").rename(columns=english).fillna(0)
    return index.loc["2020", "湖北"] * _PEOPLE_A_POINT, by_province


def arrivals(travellers: xr.DataArray, regions: Any) -> pd.DataFrame:
    """Hubei's latent travellers by destination. The nearest known shares serve other dates."""
    shares = _baidu()[1].reindex(travellers.indexes["date"], method="nearest")
    shares[OTHERS] = shares.filter(provinces(merged=False)["region"].values).sum(axis=1)
    return shares.reindex(columns=list(regions), fill_value=0).mul(travellers.values, axis=0)


def effort(steps: Steps) -> dict[str, Any]:
    """ZOOpt's settings in a quick run."""
    return {"budget": 500, "repeats": 2} if steps.quick else {}


def hubei_model(**settings: Any) -> models.MLSim:
    """MLSim for Hubei, with its daily outflow of travellers."""
    fixed = {"containment": CONTAINMENT, "start": START, "outflow": _baidu()[0], "box": "hubei"}
    return models.MLSim(population=59_170_000, **fixed, **settings)


def province_model(counts: xr.Dataset, travellers: xr.DataArray, **settings: Any) -> models.MLSim:
    """Every infection descends from one who came from Hubei."""
    arriving = arrivals(travellers, counts["region"].values)
    fixed = {"containment": CONTAINMENT, "start": START, "arrivals": arriving, "box": "provinces"}
    return models.MLSim(population=counts["population"], **fixed, **settings)


def country_model(name: str, **settings: Any) -> models.MLSim:
    """The authors let the United Kingdom keep its 15 contacts."""
    population, containment = COUNTRIES[name]
    settings |= {"containment": containment, "start": COUNTRIES_START, "box": "countries"}
    priors = {"k": 15} if name == "United Kingdom" else {}
    return models.MLSim(population=population, priors=priors, **settings)


def searches(point: xr.Dataset) -> xr.Dataset:
    """Each search's own parameters, over `repeat`."""
    return point["repeats"].to_dataset("quantity")


def middle_travellers(
    model: models.MLSim, draws: xr.Dataset, until: str, scenario: Scenario | None = None
) -> xr.DataArray:
    """The latent who leave Hubei each day: the median over any draws."""
    leaving = model.travellers(draws, until, scenario=scenario)
    return leaving.median([dim for dim in leaving.dims if dim != "date"])


def median_and_range(values: xr.DataArray) -> tuple[float, float, float]:
    """The median, least and most of the searches' values."""
    return float(values.median()), float(values.min()), float(values.max())
