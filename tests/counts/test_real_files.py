import pandas as pd
import pytest

import bayesepi as be


def test_bundled_table_adds_up_to_the_papers_sum_row():
    cases = be.load_dataset("china-provinces")["cases"]
    assert cases.shape == (31, 27)
    assert cases.sum("region").values[[0, 13, 21, 26]].tolist() == [41, 749, 11_201, 27_415]


def test_girardot(public_data):
    with pytest.warns(be.DataWarning, match="3 days missing"):
        cases = be.read_counts(public_data / "outbreaks/zika_girardot_2015.csv")["cases"]
    assert (cases.sum(), cases.isnull().sum(), cases.attrs["kind"]) == (1936, 3, "new")


def test_jhu(public_data):
    path = public_data / "world/time_series_covid19_confirmed_global.csv"
    cases = be.read_counts(path)["cases"]
    assert cases.attrs["kind"] == "cumulative"
    assert (cases.values == pd.read_csv(path).iloc[:, 4:].to_numpy()).all()
    assert cases.sel(region="Hubei, China", date="2020-01-22") == 444
    assert {"France", "Reunion, France", "Korea, South"} <= set(cases["region"].values)


@pytest.mark.slow
@pytest.mark.parametrize(("hub", "period"), [("flusight-2023-24", 7), ("europe-2021", 1)])
def test_hubs(hubs, hub, period):
    path = hubs / hub / "as_of.csv.gz"
    rows = pd.read_csv(path, dtype={"region": str}, keep_default_na=False, parse_dates=["date"])
    middle = sorted(rows["as_of"].unique())[10]
    for as_of, known in ((None, rows), (middle, rows[rows["as_of"] <= middle])):
        latest = known.sort_values("as_of").groupby(["signal", "region", "date"])["value"].last()
        for name, signal in be.read_counts(path, as_of=as_of).items():
            assert (signal.attrs["kind"], signal.attrs["period"]) == ("new", period)
            assert signal.to_series().dropna().to_dict() == latest[name].to_dict()


def test_mainland_china(public_data):
    path = public_data / "china/dxy_provinces.csv"
    counts = be.read_counts(path, exclude=["香港", "澳门", "台湾"], sum_regions="mainland")
    assert counts["cases"].sel(date="2020-02-11").item() == 44_653
    assert be.load_dataset("china-dxy")["cases"].sel(date="2020-02-11").sum() == 44_653


def test_rki(public_data):
    cases = be.read_counts(public_data / "germany/rki_cases_asof_2020-11-26.csv")["cases"]
    assert (cases.sum(), cases.sizes["region"], cases.attrs["kind"]) == (983_291, 412, "new")
    assert cases.indexes["date"][0] == pd.Timestamp("2020-01-01")


def test_imperial(public_data):
    counts = be.read_counts(
        public_data / "china/imperial_epidemic_trend.xlsx",
        sheet="National (mainland)",
        date_column="Date reporting end (notification)",
        region_column="none",
        kind="cumulative",
    )
    assert counts["cases"].sel(date="2020-02-11").item() == 44_653
    assert counts["cases"].sel(date="2020-01-18").isnull()
    assert {"deaths", "recovered", "close_contacts"} <= set(counts)


def test_cities_of_one_name_stay_apart(public_data):
    cases = be.read_counts(public_data / "china/cities_confirmed.csv")["cases"]
    assert cases.sizes["region"] == 392
    assert {"Suzhou, Jiangsu", "Suzhou, Anhui"} <= set(cases["region"].values)
    assert cases.sel(region="Wuhan, Hubei", date="2020-02-12") == 32_994


def test_the_doubled_sars_row_is_named(public_data):
    with pytest.raises(be.InputError, match=r"China on 2003-04-12 \(rows 367, 385"):
        be.read_counts(public_data / "sars/sars_2003_complete_dataset_clean.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", be.datasets().index)
def test_every_data_set_loads(public_data, name):
    counts = be.load_dataset(name)
    assert counts["cases"].max() > 40
    assert all(isinstance(region, str) for region in counts["region"].values)
