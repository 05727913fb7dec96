"""Forms of real surveillance files that are easily misread, on invented figures."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.dataset import main_signals
from bayesepi.counts.describe import describe
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.read import read_with_record
from tests.helpers import CASES, counts_of, noisy

WEEKS = pd.date_range("2024-01-06", periods=20, freq="7D")


def read(source, **options):
    counts, record = read_with_record(source, ReadOptions(**options))
    return counts, describe(counts, record)


def summed(counts):
    (signal,) = be.new_counts(counts[main_signals(counts)]).values()
    return float(signal.sum())


def last(counts):
    return f"{counts.indexes['date'][-1]:%Y-%m-%d}"


def wave(size, seed, dates=20):
    return noisy(size * (1.2 + np.sin(np.arange(dates) / 3 + seed)), seed)


def by_region(series, dates=WEEKS):
    return pd.DataFrame(series, dates.rename("date")).melt(
        var_name="region", value_name="new_cases", ignore_index=False
    )


@pytest.mark.parametrize(
    ("name", "options", "total", "end"),
    [
        ("age_with_all_ages", {"duplicates": "sum"}, 18_030, "2024-03-23"),
        ("age_with_all_ages", {}, 18_030, "2024-03-23"),
        ("triangle_increments", {}, 6_746, "2024-03-10"),
        (
            "triangle_increments",
            {"date_column": "reference_date", "as_of_column": "report_date"},
            6_746,
            "2024-03-10",
        ),
        ("triangle_cumulative", {}, 6_746, "2024-03-10"),
        ("triangle_wide", {}, 6_879, "2024-03-23"),
        ("week_start_stamp", {}, 3_742, "2024-03-31"),
        ("week_start_portuguese", {}, 3_742, "2024-03-30"),
        ("epi_week_iso", {}, 400, "2026-01-18"),
        ("counts_and_shares", {}, 3_742, "2024-03-23"),
        ("monthly", {}, 43_337, "2024-12-31"),
        ("monthly_first_day", {}, 43_337, "2024-12-31"),
    ],
)
def test_a_case(name, options, total, end):
    counts, _ = read(CASES / f"{name}.csv", **options)
    assert (summed(counts), last(counts)) == (total, end)
    assert counts.notnull().all().to_dataarray().all()


def test_covered_gaps_carry_nothing_in_from_before_since():
    counts, _ = read(CASES / "covered_since.csv", gaps="covered", since="2024-04-02")
    assert be.new_counts(counts)["cases"][0, 0] == 100


@pytest.mark.parametrize("options", [{}, {"gaps": "zero"}, {"gaps": "missing"}])
def test_a_stray_date_is_named(options):
    with pytest.raises(be.InputError, match="2024-03-06, in row 11, does not fit"):
        read(CASES / "one_stray_date.csv", **options)


def test_the_rsv_hubs_target_data(hubs):
    file, label = hubs / "format/rsv-time-series.parquet", "wk inc rsv hosp"
    counts, _ = read(file, region="US", signal=label, as_of="2030-01-01")
    assert float(counts["admissions"].sum()) == 322_817


def test_hub_labels_name_their_disease_only_where_there_are_several():
    labels = {
        "wk inc flu hosp": wave(90, 1),
        "wk inc covid hosp": wave(50, 2),
        "wk inc rsv hosp": wave(9, 3),
    }
    table = by_region(labels).rename(columns={"region": "target", "new_cases": "observation"})
    counts, _ = read(table)
    assert len(counts.data_vars) == 3
    for label, figures in labels.items():
        assert be.estimate(counts, "baseline", signal=label)["level"].item() == figures[-1]
        assert summed(read(table, signal=label)[0]) == figures.sum()
    (share,) = read(CASES / "counts_and_shares.csv", signal="wk inc croup prop ed visits")[
        0
    ].values()
    assert share.attrs["unit"] == "share"


PARTS = {
    name: wave(size, at)
    for at, (name, size) in enumerate(zip("ABCDE", (900, 300, 80, 500, 40), strict=True))
}
ALL = sum(PARTS.values())
NESTED = {
    "off by a few": {"Whole": ALL + np.resize([0, 2, -1], 20)},
    "with unassigned cases": {"Whole": np.round(ALL * 1.06)},
    "two levels": {
        "Whole": ALL,
        "East": PARTS["A"] + PARTS["C"],
        "West": ALL - PARTS["A"] - PARTS["C"],
    },
    "one subtotal": {"East": PARTS["B"] + PARTS["C"] + PARTS["E"]},
}


@pytest.mark.parametrize("kind", ["new", "cumulative"])
@pytest.mark.parametrize("totals", NESTED.values(), ids=NESTED)
def test_totals_are_never_added_to_their_parts_and_the_advice_works(totals, kind):
    form = np.cumsum if kind == "cumulative" else np.asarray
    table = by_region({name: form(figures) for name, figures in (PARTS | totals).items()})
    with pytest.raises(be.InputError, match="counted twice") as refused:
        read(table, sum_regions="all", kind=kind)
    named = re.findall(r"'(\w+)'", str(refused.value))
    assert summed(read(table, sum_regions="all", exclude=named, kind=kind)[0]) == ALL.sum()
    with pytest.raises(be.InputError, match="counted twice"):
        read(table, sum_regions="all", region=[*totals, "C"], kind=kind)
    with pytest.raises(be.InputError, match="counted twice"):
        be.sum_regions(read(table, kind=kind)[0], "all")


def test_the_national_row_is_named():
    with pytest.raises(be.InputError, match="'Freedonia' is already the sum"):
        read(CASES / "national_row_off_by_one.csv", sum_regions="all")


@pytest.mark.parametrize("dates", [4, 8, 30, 200])
@pytest.mark.parametrize("size", [0.3, 5, 3000])
def test_regions_that_merely_move_together_are_summed(size, dates):
    rng = np.random.default_rng(dates)
    means = size * rng.lognormal(0, 1, (40, 1)) * (1.2 + np.sin(np.arange(dates) / 3))
    counts = counts_of({f"r{at}": noisy(mean, at, 100) for at, mean in enumerate(means)})
    assert summed(be.sum_regions(counts, "all")) == summed(counts)


@pytest.mark.parametrize("everyone", ["00+", "All ages", "Total", "insgesamt", "Xy"])
def test_national_regional_and_all_ages_rows_at_once(everyone):
    cells = {
        (r, a): wave(60 * (at + 1), at)
        for at, (r, a) in enumerate((r, a) for r in "NSW" for a in ("0-17", "18-64", "65+"))
    }
    table = pd.DataFrame(cells, WEEKS.rename("date")).rename_axis(columns=["region", "age"]).T
    people = table.sum(axis=None)
    table = pd.concat([table, pd.concat({"Land": table.groupby("age").sum()}, names=["region"])])
    table = pd.concat(
        [table, pd.concat({everyone: table.groupby("region").sum()}, names=["age"]).swaplevel()]
    )
    table = table.stack().rename("new_cases").reset_index()
    assert summed(read(table, duplicates="sum", exclude="Land", sum_regions="all")[0]) == people
    with pytest.raises(be.InputError, match="counted twice"):
        read(table, region_column=["region", "age"], sum_regions="all")


def test_both_remedies_for_groups_work():
    table = pd.read_csv(CASES / "age_with_all_ages.csv").query("age_group != '00+'")
    table = table.replace({"0-17": "child", "18+": "adult"})
    with pytest.raises(be.InputError, match="--duplicates sum") as refused:
        read(table)
    apart = shlex.split(re.search(r"(--region-column.*?): ", str(refused.value))[1])[1::2]
    assert read(table, region_column=apart)[0].sizes["region"] == 4
    assert (
        summed(read(table, region_column=apart)[0])
        == summed(read(table, duplicates="sum")[0])
        == 18_030
    )


def triangle(size=80, groups=("a",), step=1, shares=(0.3, 0.4, 0.2, 0.1)):
    """What each report added, as it stood on the last date."""
    rng, dates = np.random.default_rng(1), pd.date_range("2024-01-06", periods=25, freq=f"{step}D")
    rows = [
        (group, date, dates[at + delay], delay, rng.poisson(size * share))
        for group in groups
        for at, date in enumerate(dates)
        for delay, share in enumerate(shares[: dates.size - at])
    ]
    table = pd.DataFrame(rows, columns=["age_group", "event", "report", "delay", "added"])
    return table.assign(total=table.groupby(["age_group", "event"])["added"].cumsum())


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("figure", ["added", "total"])
@pytest.mark.parametrize(
    "headers",
    [
        {"event": "reference_date", "report": "report_date"},
        {"report": "Meldedatum", "event": "Refdatum"},
        {"event": "onset_date", "delay": "delay"},
        {"event": "date", "report": "pub_date", "delay": "delay"},
    ],
    ids=lambda headers: ",".join(headers.values()),
)
def test_long_triangles(headers, figure, step):
    whole = triangle(step=step)
    table = whole[[*headers, figure]].rename(columns=headers | {figure: "cases"})
    counts, text = read(table.sample(frac=1, random_state=1))
    assert (summed(counts), list(counts)) == (whole["added"].sum(), ["cases"])
    assert "versioned" in text
    then = whole["event"].unique()[12]
    assert summed(read(table, as_of=then)[0]) == whole.query("report <= @then")["added"].sum()


@pytest.mark.parametrize("figure", ["added", "total"])
@pytest.mark.parametrize("name", ["value_{}w", "d{}", "delay_{}", "{}", "dates"])
def test_wide_triangles(name, figure, tmp_path):
    whole = triangle(step=7)
    wide = whole.pivot(
        index="event", columns="report" if name == "dates" else "delay", values=figure
    )
    wide = wide.rename(
        columns=(lambda date: f"{date:%Y-%m-%d}") if name == "dates" else name.format
    )
    wide.rename_axis("date").to_csv(tmp_path / "wide.csv")
    counts, _ = read(tmp_path / "wide.csv")
    assert (summed(counts), counts.sizes["region"], list(counts)) == (
        whole["added"].sum(),
        1,
        ["cases"],
    )


def test_a_wide_triangle_with_groups_early_reports_and_corrections():
    whole = triangle(groups=("00-04", "05+"), step=7)
    wide = whole.pivot(index=["age_group", "event"], columns="delay", values="added")
    wide.columns = ["value_-1w", "value_0w", "value_1w", "value_>1w"]
    wide["value_>1w"] *= -1
    wide = pd.concat([wide, pd.concat({"00+": wide.groupby("event").sum(min_count=1)})])
    counts, _ = read(wide.rename_axis(["age_group", "date"]).reset_index().assign(location="DE"))
    assert summed(counts) == wide.loc["00+"].sum(axis=None)


def test_each_group_keeps_its_own_latest_version():
    whole = triangle(size=5, groups=("young", "old")).query("added > 0")
    table = whole[["age_group", "event", "report", "total"]].set_axis(
        ["age", "date", "as_of", "new_cases"], axis=1
    )
    options = {"duplicates": "sum", "region_column": "none", "gaps": "zero"}
    assert summed(read(table, **options)[0]) == whole["added"].sum()


def test_a_triangle_that_could_be_either_asks():
    whole = triangle(shares=(0.2, 0.8))
    table = whole[["event", "report", "added"]].set_axis(["date", "report_date", "cases"], axis=1)
    with pytest.raises(be.InputError, match=r"--triangle increments: .*\n  --triangle totals: "):
        read(table)
    assert summed(read(table, triangle="increments")[0]) == whole["added"].sum()


@pytest.mark.parametrize(
    ("dates", "weeks", "end"),
    [
        ({"date": "2024-01-08"}, {"week": range(2, 8)}, "2024-02-18"),
        ({"date": "2024-01-07"}, {"week": range(1, 7)}, "2024-02-11"),
        ({"date": "2024-01-07"}, {"week": range(2, 8)}, "2024-02-17"),
        ({"fecha_inicio": "2024-01-07"}, {}, "2024-02-17"),
        ({"Week of": "2024-01-07"}, {}, "2024-02-17"),
        ({"1er jour de la semaine": "2024-01-08"}, {}, "2024-02-18"),
        ({"Wochenbeginn Datum": "2024-01-08"}, {}, "2024-02-18"),
    ],
)
def test_which_day_dates_a_week(dates, weeks, end):
    columns = {name: pd.date_range(first, periods=6, freq="7D") for name, first in dates.items()}
    counts, text = read(pd.DataFrame(columns | weeks | {"new_cases": wave(50, 1, 6)}))
    assert (last(counts), list(counts)) == (end, ["cases"])
    assert "Assumed" not in text


def test_a_guess_at_a_weeks_day_is_said_and_an_epi_week_in_iso_form_asks():
    assert "taken as the last day of each period" in read(by_region(PARTS))[1]
    with pytest.raises(be.InputError, match="--week-system"):
        read(pd.DataFrame({"epi_week": ["2024-W01", "2024-W02"], "new_cases": [3, 1]}))


MONTHS = pd.period_range("2023-01", periods=14, freq="M")


@pytest.mark.parametrize(
    "columns",
    [
        *(
            {"date": MONTHS.strftime(form)}
            for form in ("%Y-%m", "%m/%Y", "%B %Y", "%YM%m", "%Y-%m-15", "%Y年%m月")
        ),
        *({"month": MONTHS.strftime(form)} for form in ("%b-%y", "%Y%m", "%Y-%m-01")),
        {"Period": MONTHS.strftime("%Y%m")},
        {"date": MONTHS.end_time.date},
        {"year": MONTHS.year, "month": MONTHS.month},
        {"Year": MONTHS.year, "Month": MONTHS.strftime("%B")},
    ],
    ids=lambda columns: ",".join(str(values[0]) for values in columns.values()),
)
def test_months(columns, tmp_path):
    pd.DataFrame(columns | {"cases": wave(50, 1, 14)}).to_csv(tmp_path / "m.csv", index=False)
    counts, text = read(tmp_path / "m.csv")
    assert list(counts.indexes["date"].date) == list(MONTHS.end_time.date)
    assert (counts["cases"].values[0].tolist(), list(counts)) == (
        wave(50, 1, 14).tolist(),
        ["cases"],
    )
    assert "monthly" in text


def test_months_across_the_page(tmp_path):
    table = pd.DataFrame(
        [wave(50, 1, 14), wave(20, 2, 14)], ["North", "South"], MONTHS.strftime("%b %Y")
    )
    table.rename_axis("district").to_csv(tmp_path / "m.csv")
    counts, _ = read(tmp_path / "m.csv")
    assert (summed(counts), last(counts)) == (table.sum(axis=None), "2024-02-29")


@pytest.mark.parametrize(
    "comment", ["# by date, region, and source", "#a,a,b", "# exported 2024-05-01\n#"]
)
def test_a_comment_above_the_header(comment, tmp_path):
    (tmp_path / "c.csv").write_text(
        f"{comment}\ndate,cases,deaths\n2024-01-01,5,0\n2024-01-02,3,1\n"
    )
    assert list(read(tmp_path / "c.csv", kind="new")[0]) == ["cases", "deaths"]


def test_a_header_that_starts_with_a_hash_is_one(tmp_path):
    (tmp_path / "c.csv").write_text("# a note\n#date,new_cases\n2024-01-01,5\n2024-01-02,3\n")
    assert summed(read(tmp_path / "c.csv")[0]) == 8


def test_a_blank_increment_is_named():
    table = pd.read_csv(CASES / "triangle_increments.csv", dtype=str)
    table.loc[0, "count"] = ""
    assert "1 report of 'count' had no figure" in read(table)[1]


@pytest.mark.parametrize(
    ("nation", "names"),
    [("National", "ABC"), ("US", ["01", "02", "06"]), ("DE", ["DE-BY", "DE-HE", "DE-HB"])],
)
def test_a_nation_far_above_its_listed_parts_is_known_by_name(nation, names):
    table = by_region(dict(zip(names, PARTS.values(), strict=False)) | {nation: 9 * ALL})
    assert f"{nation!r} is a total" in read(table)[1]
    with pytest.raises(be.InputError, match="counted twice"):
        read(table, sum_regions="all")


@pytest.mark.parametrize(("times", "noticed"), [(1.3, True), (4, False)])
def test_a_region_that_may_be_the_nation_gets_a_notice(times, noticed):
    text = read(by_region(PARTS | {"Freedonia": np.round(times * ALL)}))[1]
    assert ("'Freedonia' has more than all" in text) == noticed


def test_overlapping_bands_of_age_are_not_summed():
    table = by_region(dict(zip(["0-17", "15-64", "65+"], PARTS.values(), strict=False)))
    with pytest.raises(be.InputError, match="overlap"):
        read(table, sum_regions="all")


def test_regions_with_no_bands_of_age_are_kept():
    cells = {("A", "0-17"): PARTS["B"], ("A", "18+"): PARTS["C"], ("B", "00+"): PARTS["D"]}
    cells["A", "00+"] = PARTS["B"] + PARTS["C"]
    table = pd.DataFrame(cells, WEEKS.rename("date")).rename_axis(columns=["region", "age"])
    counts, text = read(table.stack(["region", "age"]).dropna().rename("new_cases").reset_index())
    assert list(counts["region"]) == ["A", "B"]
    assert summed(counts) == sum(PARTS[name].sum() for name in "BCD")
    assert "--region-column region --region-column age" in text


def test_totals_for_the_year_to_date_go_on_over_new_year():
    dates = pd.date_range("2022-10-08", periods=70, freq="7D")
    new = pd.DataFrame({"A": wave(300, 1, 70), "B": wave(0.2, 2, 70)}, dates)
    table = by_region(new.groupby(dates.year).cumsum(), dates)
    counts, text = read(table.rename(columns={"new_cases": "cumulative_cases"}))
    np.testing.assert_array_equal(be.new_counts(counts)["cases"], new.T)
    assert text.count("starts again") == 2


@pytest.mark.parametrize("totals", [[50, 60, 0, 80, 90], [50, 60, 0, 0, 0]])
def test_a_zero_in_january_is_no_new_start(totals):
    table = pd.DataFrame({"date": pd.date_range("2023-12-30", periods=5), "cum_cases": totals})
    assert read(table)[0]["cases"].values.tolist() == [totals]


def test_increments_that_grow_with_the_delay_are_not_taken_for_totals():
    table = triangle(size=900, shares=(0.1, 0.3, 0.6))[["event", "report", "added"]]
    with pytest.raises(be.InputError, match="--triangle increments"):
        read(table.set_axis(["date", "report_date", "cases"], axis=1))


def test_years_by_months(tmp_path):
    table = pd.DataFrame(wave(50, 1, 24).reshape(2, 12), [2023, 2024], MONTHS[:12].strftime("%b"))
    table.assign(Total=table.sum(axis=1)).rename_axis("Year").to_csv(tmp_path / "m.csv")
    counts, _ = read(tmp_path / "m.csv")
    assert (list(counts), last(counts)) == (["cases"], "2024-12-31")
    assert counts["cases"].values[0].tolist() == wave(50, 1, 24).tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"semaine": [f"2024-S{week:02}" for week in range(1, 7)]},
        {"Jaar": 2024, "Weeknummer": range(1, 7)},
        {"année": 2024, "semaine épidémiologique": range(1, 7)},
    ],
)
def test_weeks_in_other_languages_ask_for_their_system(columns):
    table = pd.DataFrame(columns | {"new_cases": wave(50, 1, 6)})
    with pytest.raises(be.InputError, match="--week-system iso"):
        read(table)
    assert last(read(table, week_system="iso")[0]) == "2024-02-11"


def test_unknown_columns_of_numbers_are_not_advised_to_be_summed():
    table = pd.DataFrame({"date": WEEKS.repeat(3), "nu_notific": range(60), "cid": range(5, 65)})
    with pytest.raises(be.InputError, match="--layout line-list") as refused:
        read(table)
    assert "--duplicates" not in str(refused.value)
    assert summed(read(table, layout="line-list")[0]) == 60


def test_a_label_that_says_what_it_is_counted_by():
    table = pd.DataFrame({"date": WEEKS, "metric": "measles_casesByOnsetWeek", "value": ALL})
    assert summed(read(table)[0]) == ALL.sum()
    assert summed(read(table := table.assign(metric="day cases"))[0]) == ALL.sum()
    assert summed(read(table, signal_column="none")[0]) == ALL.sum()
