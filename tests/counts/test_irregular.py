"""Regions that change their names, series that skip dates, and quiet days at the end."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from tests.counts.test_surveillance import by_region, last, read, summed, wave
from tests.helpers import CASES, counts_of

NAN = np.nan


def renamed(old, new, form=np.cumsum):
    table = by_region({old: form(wave(60, 1)), "Brill": form(wave(30, 2))}).reset_index()
    table.loc[10:19, "region"] = new
    return table.rename(columns={"new_cases": "cumulative" if form is np.cumsum else "new"})


def test_the_renamed_case():
    counts, text = read(CASES / "renamed_region.csv", sum_regions="Land")
    assert summed(counts) == 5_975
    assert "'Al-Arden' as 'Al Arden'" in text


@pytest.mark.parametrize("names", [("Al-Arden", "AL ARDEN"), ("Al Hudaydah", "Al Hudaidah")])
def test_a_change_of_spelling_is_joined(names):
    table = renamed(*names)
    assert summed(read(table)[0]) == wave(60, 1).sum() + wave(30, 2).sum()
    assert list(read(table, region=names[0])[0]["region"]) == [names[1]]
    assert read(table, rename="none")[0].sizes["region"] == 3
    across = table.pivot(index="region", columns="date", values="cumulative")
    assert read(across, kind="cumulative")[0].sizes["region"] == 2


def test_a_new_name_is_joined_by_its_code_or_else_asked_about():
    table = renamed("Swaziland", "Eswatini")
    with pytest.raises(be.InputError, match="--rename Swaziland=Eswatini: 2 regions"):
        read(table)
    coded = table.assign(code=np.repeat(["SWZ", "BRL"], 20))
    assert list(read(coded)[0]["region"]) == ["Eswatini", "Brill"]


@pytest.mark.parametrize("names", [("Zone 1", "Zone 2"), ("North Fenn", "South Fenn")])
def test_neighbours_are_not_joined(names):
    assert read(renamed(*names, np.asarray))[0].sizes["region"] == 3


def test_a_line_lists_spellings_are_one_region():
    table = pd.DataFrame(
        {"id": range(4), "date": "2024-01-01", "town": ["Bern", "BERN", "Bern", "Thun"]}
    )
    cases = read(table)[0]["cases"]
    assert cases.sum("date").to_series().to_dict() == {"Bern": 3, "Thun": 1}


def test_reports_twice_a_week_are_summed_by_week():
    counts, _ = read(CASES / "twice_weekly.csv", gaps="covered", weekly=True)
    assert counts["cases"].sel(date="2024-03-09").item() == 2_673
    assert be.new_counts(counts)["cases"][0, 1:3].values.tolist() == [156 + 117, 166 + 121]
    with pytest.raises(be.InputError, match=r"no week has cases.*\n  --gaps covered"):
        read(CASES / "twice_weekly.csv", gaps="missing", weekly=True)


def test_regions_that_report_on_different_dates():
    figures = {"A": [1, NAN, 3, NAN, 7, NAN], "B": [NAN, 10, NAN, 30, NAN, 40]}
    whole, text = read(counts_of(figures, "cumulative"), sum_regions="both")
    assert whole["cases"].values.tolist() == [[1, 11, 13, 33, 37, 47]]
    assert "each adds its latest figure" in text
    table = counts_of(figures)["cases"].rename("new cases").to_series().dropna()
    with pytest.raises(be.InputError, match="--gaps zero: 1 region, 91 in all"):
        read(table, sum_regions="both", gaps="missing")


def test_a_sum_that_ends_early_names_the_region():
    counts = counts_of({"A": [1, 2, 3, 4], "B": [5, 6, NAN, NAN]})
    assert (
        "ends on 2021-03-02, because the last date has no figure for 'B'"
        in read(counts, sum_regions="x")[1]
    )


@pytest.mark.parametrize("columns", [["id", "onset_date", "report_date"], ["id", "onset_date"]])
def test_a_line_list_runs_on_to_as_of(columns):
    table = pd.read_csv(CASES / "quiet_line_list.csv")[columns]
    counts, text = read(table, as_of="2024-04-20")
    assert (last(counts), summed(counts)) == ("2024-04-20", 60)
    assert not counts["cases"].sel(date=slice("2024-03-31", None)).any()
    assert "were read as zeros" in text
    assert "give --as-of 2024-04-20" in read(table, until="2024-04-20")[1]
    assert last(read(table, as_of="2200-01-01")[0]) == last(read(table)[0])


@pytest.mark.parametrize("step", [1, 7])
def test_a_region_that_went_quiet_ends_with_its_table(step):
    dates = pd.date_range("2024-01-06", periods=8, freq=f"{step}D")
    rows = pd.DataFrame({"date": [*dates[:3], *dates], "region": [*"AAA", *"BBBBBBBB"]})
    end = f"{dates[-1]:%F}"
    assert last(read(rows.assign(id=range(11)), region="A")[0]) == end
    assert last(read(rows.assign(new_cases=2), region="A", gaps="zero")[0]) == end
    assert last(read(rows.assign(id=range(11)), where="region=A")[0]) == end


def test_a_week_is_whole_once_its_usual_reports_are_in():
    table = pd.read_csv(CASES / "twice_weekly.csv")[:-1]
    counts, _ = read(table, gaps="covered", weekly=True)
    assert (last(counts), counts["cases"].values[0, -1]) == ("2024-03-09", 2_673)


def test_rolling_sums_are_not_summed_again():
    days = pd.date_range("2024-01-07", periods=28)
    sums = pd.Series(wave(50, 1, 28)).rolling(7, min_periods=1).sum()
    table = pd.DataFrame({"date": days, "cases_last_7_days": sums})
    assert read(table, weekly=True)[0]["cases"].values.tolist() == [sums[6::7].tolist()]
    assert "rolling sum" not in read(table[6::7], kind="new")[1]
    fortnights = table[6::7].rename(columns={"cases_last_7_days": "cases_last_14_days"})
    assert "rolling sum" in read(fortnights)[1]
