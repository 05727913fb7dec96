"""Several tables, read as one."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.history import History
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.series import series_of
from tests.counts.test_surveillance import WEEKS, by_region, read, summed, triangle, wave

CASES = by_region({"Arden": wave(60, 1), "Brill": wave(30, 2)}).reset_index()
DEATHS = by_region({"Brill": wave(3, 3), "Arden": wave(6, 4)}).reset_index()
DEATHS = DEATHS.rename(columns={"new_cases": "new_deaths"})
DAYS = pd.date_range(end=WEEKS[-1], periods=140)


def test_signals_are_joined_on_region_and_date():
    counts, _ = read([CASES, DEATHS[1:]])
    assert counts.identical(read(CASES.merge(DEATHS[1:], how="left"))[0])
    chosen, _ = read([CASES, DEATHS], signal="deaths", sum_regions="both")
    assert summed(chosen) == DEATHS["new_deaths"].sum()


def test_the_tables_of_two_years_are_one_series():
    early, late = CASES[CASES["date"] <= WEEKS[11]], CASES[CASES["date"] >= WEEKS[9]]
    assert read([early, late])[0].identical(read(CASES)[0])
    revised = late.assign(new_cases=late["new_cases"] + 1)
    with pytest.raises(be.InputError, match=r"disagree about cases on 6.*\n  --duplicates last"):
        read([early, revised])
    assert summed(read([early, revised], duplicates="last")[0]) == CASES["new_cases"].sum() + 22


def test_later_tables_take_the_firsts_periods():
    daily = pd.DataFrame(
        {"date": DAYS, "region": "Arden", "new deaths": 2, "beds": range(140, 0, -1)}
    )
    weather = pd.DataFrame({"date": DAYS, "temperature": np.arange(140) / 2})
    counts, text = read([CASES, daily, weather])
    first = counts.isel(date=0)
    assert counts.indexes["date"].equals(WEEKS)
    assert first["deaths"].values[0] == 14
    assert first["beds"].values[0] == 134
    assert first["temperature"].values.tolist() == [1.5, 1.5]
    assert "weekly periods" in text


def test_weekly_counts_keep_their_weeks_beside_daily_ones():
    daily = pd.DataFrame({"date": DAYS, "region": "Arden", "new deaths": 2})
    weekly = CASES[CASES["region"] == "Arden"].drop(index=5)
    counts, text = read([daily, weekly], gaps="missing")
    (series,) = series_of(counts["cases"])
    assert counts["deaths"].dropna("date").indexes["date"].equals(DAYS)
    assert series.count.tolist() == weekly.iloc[:, -1].tolist()
    assert series.dates(series.end).equals(WEEKS.delete(5))
    assert (series.end - series.start == 6).all()
    assert "cover its 7 days" in text


def test_regions_meet_by_their_codes_or_are_named():
    coded = DEATHS.replace({"Arden": "A1", "Brill": "B2"})
    with pytest.raises(be.InputError, match="Table 2 names 'B2', 'A1', but table 1 names 'Arden'"):
        read([CASES, coded])
    both = read([CASES, DEATHS])[0]
    assert read([CASES.assign(code=np.repeat(["A1", "B2"], 20)), coded])[0].identical(both)
    assert read([CASES, coded], rename=["A1=Arden", "B2=Brill"])[0].identical(both)


def test_a_flag_that_names_a_column_is_for_the_table_that_has_it():
    other = DEATHS.rename(columns={"date": "died"}).assign(registered=WEEKS.repeat(2))
    with pytest.raises(be.InputError, match=r"Table 2: several columns.*\n  --date-column died: 2"):
        read([CASES, other])
    with pytest.raises(be.InputError, match="Unknown column 'dead'"):
        read([CASES, other], date_column="dead")
    with pytest.raises(be.InputError, match="No table has what --kind beds=level names"):
        read([CASES, DEATHS], kind="beds=level")


def test_a_backtest_sees_no_table_past_its_date():
    late = triangle()[["event", "report", "total"]].set_axis(["date", "as_of", "new_cases"], axis=1)
    dates = late["date"].unique()
    beds = pd.DataFrame({"date": dates, "beds": wave(90, 1, dates.size)})
    known = History([late, beds], ReadOptions()).known_on(dates[12])
    assert known.indexes["date"][-1] == dates[12]
    assert list(known) == ["cases", "beds"]
    assert known["cases"].equals(be.read_counts(late, as_of=dates[12])["cases"])


def test_a_backtest_of_a_versioned_table_and_another():
    late = triangle()[["event", "report", "total"]].set_axis(["date", "as_of", "new_cases"], axis=1)
    beds = pd.DataFrame({"date": late["date"].unique(), "beds": wave(90, 1, 25)})
    alone, joined = (
        be.backtest(own, "baseline", horizon=2, cutoffs=2, seed=1) for own in (late, [late, beds])
    )
    assert joined.forecasts.equals(alone.forecasts)


def test_a_spelling_that_changes_between_tables_is_one_region():
    early, late = CASES[CASES["date"] <= WEEKS[9]], CASES[CASES["date"] > WEEKS[9]]
    counts, text = read([early, late.replace({"Arden": "ARDEN"})])
    assert counts.identical(read(CASES)[0])
    assert "'ARDEN' as 'Arden'" in text


def test_a_total_that_starts_again_in_the_next_table_goes_on():
    halves = [half for _, half in CASES.groupby(CASES["date"] > WEEKS[9])]
    totals = [
        half[["date", "region"]].assign(cumulative=half.groupby("region")["new_cases"].cumsum())
        for half in halves
    ]
    counts, text = read(totals)
    assert be.new_counts(counts).equals(read(CASES)[0])
    assert "starts again in table 2" in text


def test_line_lists_add_up():
    def cases(days, region="A"):
        return pd.DataFrame({"id": range(len(days)), "date": DAYS[days], "region": region})

    counts, _ = read([cases([0, 1, 1]), cases([4, 5]), cases([0, 1], "B")], as_of=DAYS[6])
    assert counts["cases"].values.tolist() == [[1, 2, 0, 0, 1, 1, 0], [1, 1, 0, 0, 0, 0, 0]]
    with pytest.raises(
        be.InputError, match=r"both have cases.*\n  --duplicates sum: 1 region, 4 in"
    ):
        read([cases([0, 1]), cases([1, 2])])


def test_a_denominator_from_another_table_and_by_week():
    cases = pd.DataFrame({"date": DAYS, "new cases": wave(9, 1, 140)})
    tests = pd.DataFrame({"date": DAYS, "new tests": wave(900, 2, 140)})
    shares = cases["new cases"][-7:].sum() / tests["new tests"][-7:].sum()
    for source in ([cases, tests], cases.merge(tests)):
        counts, _ = read(source, denominator="new tests", weekly=True)
        assert counts["cases_share"].values[0, -1] == pytest.approx(shares)


def test_a_bare_kind_leaves_a_table_of_beds_alone():
    beds = CASES.rename(columns={"new_cases": "beds"})
    assert read([CASES, beds], kind="new")[0]["beds"].attrs["kind"] == "level"


def test_a_later_table_is_put_into_weeks_as_weekly_would():
    twice = DAYS[DAYS.day_of_week.isin([0, 3])]
    table = pd.DataFrame({"date": twice, "region": "Arden", "cumulative deaths": np.arange(40) * 3})
    alone = read(table, weekly=True)[0]["deaths"]
    assert alone.notnull().all()
    assert read([CASES, table])[0]["deaths"].sel(region=["Arden"]).equals(alone)


def test_weather_past_the_counts_does_not_move_their_end():
    days = pd.date_range(DAYS[0], periods=200)
    weather = pd.DataFrame({"date": days, "temperature": np.arange(200) / 3})
    assert read([CASES, weather])[0].indexes["date"].equals(WEEKS)


def test_the_versions_of_joined_tables_are_summed_by_week():
    late = triangle()[["event", "report", "total"]].set_axis(["date", "as_of", "new_cases"], axis=1)
    beds = pd.DataFrame({"date": late["date"].unique(), "beds": wave(90, 1, 25)})
    alone, joined = (History(own, ReadOptions(weekly=True)) for own in (late, [late, beds]))
    assert joined.known_on("2024-01-28")["cases"].equals(alone.known_on("2024-01-28")["cases"])


WINTER = pd.DataFrame({"date": pd.date_range("2023-11-01", "2024-02-29")})
WINTER["new_cases"] = np.random.default_rng(1).poisson(100, len(WINTER))
WINTER["new_tests"] = np.random.default_rng(2).poisson(900, len(WINTER))
YEARS = [year for _, year in WINTER.groupby(WINTER["date"].dt.year)]


@pytest.mark.parametrize(
    "options",
    [
        {"weekly": True},
        {"weekly": True, "incomplete": 2},
        {"weekly": True, "denominator": "new_tests"},
        {"weekly": True, "until": "2024-01-03"},
        {"late_by": "5,3"},
        {"late_by": "5,3", "weekly": True},
        {"since": "2024-01-15"},
        {"until": "2023-12-15"},
    ],
)
def test_a_file_for_each_year_reads_as_the_one_file_does(options):
    joined, whole = (be.read_counts(source, **options) for source in (YEARS, WINTER))
    assert joined.equals(whole)
    for name, signal in whole.items():
        assert joined[name].attrs.get("delay") == signal.attrs.get("delay")


def test_the_only_table_of_a_signal_is_never_left_out_for_its_dates():
    deaths = YEARS[1].set_axis(["date", "new_deaths", "new_admissions"], axis=1)
    with pytest.raises(be.InputError, match="Table 1: No dates are left"):
        be.read_counts([YEARS[0], deaths], since="2024-01-15")
    counts = be.read_counts([YEARS[0], deaths, YEARS[1]], since="2024-01-15")
    assert next(iter(counts)) == "cases"
