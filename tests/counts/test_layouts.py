"""One outbreak, written in every layout and form, reads as the same counts."""

import datetime as dt
import gzip

import numpy as np
import pandas as pd
import pytest
from epiweeks import Week
from hypothesis import given
from hypothesis import strategies as st

import bayesepi as be
from bayesepi.counts.describe import counts_table
from bayesepi.files import csv_text

DATES = pd.date_range("2020-01-25", periods=14)
CASES = {
    "01": [1, 3, 2, 8, 30, 25, 140, 700, 1210, 1500, 1180, 800, 90, 12],
    "NA": [0, 0, 1, 4, 2, 9, 20, 16, 41, 37, 52, 9, 5, 2],
    "New Zürich": [2, 0, 5, 3, 9, 7, 14, 11, 20, 12, 8, 9, 3, 1],
}
LONG = pd.DataFrame(
    [(d, r, v, v // 3) for r, values in CASES.items() for d, v in zip(DATES, values, strict=True)],
    columns=["date", "region", "cases", "deaths"],
)
WIDE = LONG.pivot(index="date", columns="region", values="cases").rename_axis(columns=None)
CSV = LONG.to_csv(index=False)


def expected(signals=("cases", "deaths")):
    rows = LONG.melt(["region", "date"], list(signals), "signal", "new")
    rows = rows.sort_values(["region", "date", "signal"])
    rows["cumulative"] = rows.groupby(["region", "signal"])["new"].cumsum()
    return csv_text(rows)


def read(tmp_path, content, name="counts.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return csv_text(counts_table(be.read_counts(path, **options)))


def totals(prefix):
    summed = LONG.groupby("region")[["cases", "deaths"]].cumsum().add_prefix(prefix)
    return LONG[["date", "region"]].join(summed)


def dated(style):
    return LONG.assign(date=LONG["date"].map(style)).to_csv(index=False)


def numbers(style, **options):
    return LONG.assign(cases=LONG["cases"].map(style)).to_csv(index=False, **options)


BY_SIGNAL = LONG.pivot(index="date", columns="region")
MELTED = LONG.melt(["date", "region"], var_name="signal")
BOTH_SIGNALS = {
    "long": CSV,
    "signal and value": MELTED.to_csv(index=False),
    "cumulative": totals("cumulative_").to_csv(index=False),
    "total": totals("Total ").to_csv(index=False),
    "cumulative by values": totals("").to_csv(index=False),
    "new and cumulative": LONG.merge(totals("cum_")).to_csv(index=False),
    "our own output": expected(),
    "signal_region": BY_SIGNAL.set_axis([f"{s}_{r}" for s, r in BY_SIGNAL], axis=1).to_csv(),
    "region signal": BY_SIGNAL.set_axis([f"{r} new {s}" for s, r in BY_SIGNAL], axis=1).to_csv(),
    "two header rows": "\n".join(
        ["date,cases,,,deaths,,", ",".join(["", *CASES, *CASES]), BY_SIGNAL.to_csv(header=False)]
    ),
    "signals down, dates across": MELTED.pivot(
        index=["region", "signal"], columns="date", values="value"
    ).to_csv(),
    "versioned": pd.concat(
        [MELTED.assign(as_of="2020-03-01"), MELTED.assign(as_of="2020-02-15", value=7)]
    ).to_csv(index=False),
    "row numbers": LONG.to_csv(),
    "other columns": LONG.assign(
        lat=1.5,
        Long=-3,
        day=LONG.index % 14,
        cases_per_100k=LONG["cases"] / 7,
        cases_7day_avg=LONG["cases"],
        weekend=LONG.index % 2,
        checked=LONG.index % 2,
        note="ok",
    ).to_csv(index=False),
    "unfamiliar region header": CSV.replace("region", "site"),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": LONG.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "cp1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "semicolons": LONG.to_csv(index=False, sep=";"),
    "sep line": "sep=;\n" + LONG.to_csv(index=False, sep=";"),
    "decimal commas": numbers(lambda v: f"{v},0", sep=";"),
    "decimal points": numbers(float),
    "thousands commas": numbers("{:,}".format),
    "thousands points": numbers(lambda v: f"{v:,}".replace(",", "."), sep=";"),
    "thousands spaces": numbers(lambda v: f"{v:,}".replace(",", "\u202f")),
    "thousands apostrophes": numbers(lambda v: f"{v:,}".replace(",", "'")),
    "titles": "Cases by date and region\nUpdated:,2020-03-01\n\n" + CSV,
    "padded title": "Report date: 1 March,,,\n,,,\n" + CSV,
    "notes and total": CSV + f"Total,,{LONG['cases'].sum()},9\n\nSource: ministry, 2020\n* early\n",
    "unlabelled total": CSV + f",,{LONG['cases'].sum()},{LONG['deaths'].sum()}\n",
    "total region": CSV + "2020-01-25,Total,3,0\n",
    "empty rows": CSV.replace("\n", "\n,,,\n\n"),
    "header case": CSV.replace("date,region,cases,deaths", " DATE , Region,New  Cases,newDeaths"),
    "german": CSV.replace("date,region,cases,deaths", "Meldedatum,Landkreis,Fälle,Todesfälle"),
    "chinese": CSV.replace("date,region,cases,deaths", "日期,地区,新增确诊,新增死亡").encode(
        "gb18030"
    ),
    "shuffled": LONG.sample(frac=1, random_state=1).to_csv(index=False),
    "duplicated rows": pd.concat([LONG, LONG[:5]]).to_csv(index=False),
    "a signal spelled two ways": MELTED.to_csv(index=False).replace("cases", "CASES.", 1),
    "nil": numbers(lambda v: v or "Nil"),
    "row totals": LONG.assign(Total=LONG["cases"] + LONG["deaths"]).to_csv(index=False),
    "repeated header": CSV + CSV,
    "day first": dated(lambda d: f"{d:%d/%m/%Y}"),
    "month first": dated(lambda d: f"{d.month}/{d.day}/{d:%y}"),
    "dotted": dated(lambda d: f"{d:%d.%m.%y}"),
    "compact": dated(lambda d: f"{d:%Y%m%d}"),
    "month names": dated(lambda d: f"{d:%A, %B %d, %Y}"),
    "short month names": dated(lambda d: f"{d:%d-%b-%y}"),
    "stata": dated(lambda d: f"{d:%d%b%Y}".lower()),
    "chinese dates": dated(lambda d: f"{d.year}年{d.month}月{d.day}日"),
    "excel serials": dated(lambda d: (d - pd.Timestamp("1899-12-30")).days),
    "timestamps": dated(lambda d: f"{d:%Y-%m-%d}T23:30:00-05:00"),
    "split dates": LONG.assign(year=2020, month=LONG["date"].dt.month, day=LONG["date"].dt.day)
    .drop(columns="date")
    .to_csv(index=False),
}

LINE_LIST = LONG.loc[LONG.index.repeat(LONG["cases"]), ["date", "region"]].reset_index(drop=True)
CASES_ONLY = {
    "a column a region": WIDE.to_csv(),
    "with a total column": WIDE.assign(Total=WIDE.sum(axis=1)).to_csv(),
    "dates across": WIDE.T.rename_axis("county").to_csv(),
    "dates across, cumulative": WIDE.cumsum().T.rename_axis("county").to_csv(),
    "ordinals across": WIDE.set_axis(DATES.map(dt.date.toordinal)).T.to_csv(),
    "jhu": pd.DataFrame(
        {"Province/State": "", "Country/Region": list(CASES), "Lat": 1.5, "Long": 2}
    )
    .join(WIDE.cumsum().set_axis(DATES.strftime("%m/%d/%y")).T.reset_index(drop=True))
    .to_csv(index=False),
    "a remark on the last date": WIDE.T.rename_axis("county")
    .to_csv()
    .replace("02-07", "02-07 (provisional)"),
    "line list of ones": LINE_LIST.assign(cases=1).to_csv(index=False),
    "line list with ticks": LINE_LIST.assign(recovered=LINE_LIST.index % 2).to_csv(
        index_label="id"
    ),
    "code, name and population": LONG[["date", "region", "cases"]]
    .assign(popData2019=9000)
    .set_index("iso " + LONG["region"])
    .to_csv(index_label="iso_code"),
    "bare line list": LINE_LIST.to_csv(index=False),
    "line list": LINE_LIST.assign(age=LINE_LIST.index % 90, sex="f").to_csv(index_label="case_id"),
}


@pytest.mark.parametrize("form", BOTH_SIGNALS)
def test_form_with_two_signals(tmp_path, form):
    assert read(tmp_path, BOTH_SIGNALS[form]) == expected()


@pytest.mark.parametrize("form", CASES_ONLY)
def test_form_with_one_signal(tmp_path, form):
    assert read(tmp_path, CASES_ONLY[form]) == expected(["cases"])


def test_patients_in_care_are_a_level_beside_the_counts():
    table = LONG[["date", "region", "cases"]].assign(icu_patients=LONG["deaths"])
    counts = be.read_counts(table)
    assert csv_text(counts_table(counts[["cases"]])) == expected(["cases"])
    assert (list(counts), counts["icu_patients"].attrs["kind"]) == (
        ["cases", "icu_patients"],
        "level",
    )


def test_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    path = tmp_path / "counts.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Counts of cases"]}).to_excel(book, sheet_name="Notes", index=False)
        LONG.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Weekly bulletin"
    assert read(tmp_path, path.read_bytes()) == expected()


def test_parquet(tmp_path):
    assert read(tmp_path, LONG.to_parquet()) == expected()


@pytest.mark.parametrize(
    ("table", "signals"),
    [
        (LONG, ["cases", "deaths"]),
        (LONG.set_index(["region", "date"]), ["cases", "deaths"]),
        (LONG.set_index(["date", "region"]).to_xarray(), ["cases", "deaths"]),
        (LONG.set_index(["date", "region"])["deaths"], ["deaths"]),
        (BY_SIGNAL, ["cases", "deaths"]),
        (WIDE, ["cases"]),
        (WIDE.T, ["cases"]),
    ],
)
def test_tables_in_memory(table, signals):
    assert csv_text(counts_table(be.read_counts(table))) == expected(signals)


def test_a_counts_dataset_is_read_as_it_is():
    counts = be.read_counts(LONG)
    assert be.read_counts(counts).identical(counts)


def test_population_column_and_file_name(tmp_path):
    path = tmp_path / "deaths_by_county.csv"
    WIDE.T.rename_axis("county").assign(Population=[100, 2000, 30]).to_csv(path)
    counts = be.read_counts(path)
    assert list(counts) == ["deaths"]
    assert counts["population"].values.tolist() == [100, 2000, 30]


def test_an_earlier_version():
    table = pd.concat(
        [MELTED.assign(as_of="2020-02-15"), MELTED[:1].assign(as_of="2020-03-01", value=9)]
    )
    assert be.read_counts(table)["cases"][0, 0] == 9
    assert be.read_counts(table, as_of="2020-02-29")["cases"][0, 0] == 1


WEEKLY = [5, 9, 4, 12, 7, 3]


@pytest.mark.parametrize(
    ("header", "system", "style", "last"),
    [
        ("week", "iso", "{0}-W{1:02}", "2021-01-24"),
        ("iso_week", "iso", "{0}{1:02}", "2021-01-24"),
        ("epiweek", "cdc", "{0}{1:02}", "2021-01-23"),
        ("MMWR year,MMWR week", "cdc", "{0},{1}", "2021-01-23"),
    ],
)
def test_weeks_across_week_53(tmp_path, header, system, style, last):
    weeks = [Week(2020, 51, system) + step for step in range(6)]
    assert weeks[2].week == 53
    lines = [f"{style.format(w.year, w.week)},{n}" for w, n in zip(weeks, WEEKLY, strict=True)]
    (tmp_path / "w.csv").write_text("\n".join([f"{header},cases", *lines]))
    cases = be.read_counts(tmp_path / "w.csv")["cases"]
    assert cases.attrs["period"] == 7
    assert cases.values.tolist() == [WEEKLY]
    assert cases.indexes["date"].equals(pd.date_range(end=last, periods=6, freq="7D"))


def test_weeks_dated_by_their_start_move_to_their_end():
    table = pd.DataFrame(
        {"week_start": pd.date_range("2021-03-01", periods=6, freq="7D"), "cases": WEEKLY}
    )
    assert be.read_counts(table).indexes["date"][0] == pd.Timestamp("2021-03-07")


NAMES = st.text("abcXYZ01 é湖,;\"'=<$-", min_size=1, max_size=8).map(lambda name: f"Q{name}q")


@given(
    table=st.integers(1, 4).flatmap(
        lambda regions: st.lists(
            st.lists(st.integers(0, 10**7), min_size=regions, max_size=regions),
            min_size=2,
            max_size=30,
        )
    ),
    names=st.lists(
        NAMES.map(lambda name: " ".join(name.split())), min_size=4, max_size=4, unique=True
    ),
    start=st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)),
    style=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y", "%d.%m.%y"]),
    layout=st.sampled_from(["long", "across", "columns"]),
    kind=st.sampled_from(["new", "cumulative"]),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_written_counts_come_back_or_a_flag_is_named(
    tmp_path_factory, table, names, start, style, layout, kind, delimiter, encoding
):
    dates = pd.date_range(start, periods=len(table))
    frame = pd.DataFrame(
        table, dates.strftime(style).rename("date"), pd.Index(names[: len(table[0])], name="region")
    )
    frame = frame.cumsum() if kind == "cumulative" else frame
    written = {"long": frame.stack().rename(f"{kind} cases"), "across": frame.T, "columns": frame}
    path = tmp_path_factory.mktemp("written") / "counts.csv"
    written[layout].to_csv(path, sep=delimiter, encoding=encoding)
    options = {} if layout == "long" else {"kind": kind}
    if layout == "columns" and frame.shape[1] == 1:
        options["layout"] = "regions-as-columns"
    try:
        counts = be.read_counts(path, **options)
    except be.InputError as error:
        if "--date-order" not in str(error):
            raise
        counts = be.read_counts(path, **options, date_order="mdy" if style[1] == "m" else "dmy")
    assert counts["cases"].attrs["kind"] == kind
    assert counts.indexes["date"].equals(dates)
    np.testing.assert_array_equal(counts["cases"].sel(region=list(frame.columns)), frame.T)


@given(
    st.lists(
        st.tuples(st.integers(0, len(CSV) - 1), st.sampled_from(b'\n,;"-0 9x\xff\x00')), max_size=6
    ),
    st.integers(1, len(CSV)),
)
def test_damage_gives_counts_or_an_input_error(tmp_path_factory, edits, length):
    damaged = bytearray(CSV.encode())
    for position, byte in edits:
        damaged[position] = byte
    path = tmp_path_factory.mktemp("damaged") / "counts.csv"
    path.write_bytes(damaged[:length])
    try:
        outcome = be.read_counts(path)
    except be.InputError as error:
        outcome = str(error)
    assert outcome.startswith(str(path)) if isinstance(outcome, str) else outcome.data_vars


@pytest.mark.parametrize("twin", ["HENAN", "Henan.", "Ｈｅｎａｎ", "Hénan"])
def test_regions_spelt_nearly_alike_are_named(tmp_path, twin):
    rows = [f"2020-01-2{day},{own},{day}" for own in ("Henan", twin) for day in range(3)]
    (path := tmp_path / "c.csv").write_text("\n".join(["date,region,new_cases", *rows]), "utf-8")
    with pytest.warns(be.BayesepiWarning, match="differ only in letter case, accents"):
        assert be.read_counts(path).sizes["region"] == 2


@pytest.mark.parametrize("signal", ["インフルエンザ", "확진자", "случай"])
def test_a_signal_in_another_script_keeps_its_letters(tmp_path, signal):
    rows = [f"2020-01-2{day},{signal},{5 - day}" for day in range(3)]
    (path := tmp_path / "c.csv").write_text("\n".join(["date,signal,value", *rows]), "utf-8")
    assert list(be.read_counts(path, kind="new").data_vars) == [signal]


@pytest.mark.parametrize(
    ("header", "last_day"), [("W/C", "2024-01-28"), ("w/b", "2024-01-28"), ("W/E", "2024-01-22")]
)
def test_abbreviations_say_which_end_of_the_week_is_dated(header, last_day):
    mondays = pd.date_range("2024-01-01", periods=4, freq="7D")
    counts = be.read_counts(pd.DataFrame({header: mondays, "new_cases": [3, 9, 5, 8]}))
    assert counts.indexes["date"][-1] == pd.Timestamp(last_day)


@pytest.mark.parametrize("header", ["Pop (mid-2024)", "Mid-year population estimate"])
def test_a_population_may_say_when_it_was_estimated(header):
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=4), "new": [3, 9, 5, 8]})
    assert be.read_counts(table.assign(**{header: 8000}))["population"].item() == 8000


def test_points_that_group_thousands_leave_the_layout_as_it_is(tmp_path):
    rng = np.random.default_rng(1)
    north, south = rng.poisson(50, 45), rng.poisson(1500, 45)
    table = pd.DataFrame({"date": pd.date_range("2023-12-10", periods=45), "North": north})
    table["South"] = [f"{count:,}".replace(",", ".") for count in south]
    table.to_csv(tmp_path / "counts.csv", sep=";", index=False)
    assert be.read_counts(tmp_path / "counts.csv")["cases"].values.tolist() == [[*north], [*south]]
