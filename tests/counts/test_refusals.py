"""What the reader must not guess, and the flag that settles each case."""

import dataclasses
import gzip

import numpy as np
import pytest

import bayesepi as be
from bayesepi.counts.options import ReadArguments, ReadOptions


def table(header, *cells, start=13):
    rows = [f"2020-01-{start + day},{cell}" for day, cell in enumerate(cells)]
    return "\n".join([header, *rows])


def read(tmp_path, content, **options):
    path = tmp_path / "counts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return be.read_counts(path, **options)


AMBIGUOUS = [
    ("date,new cases\n01/02/2020,1\n02/02/2020,5\n03/02/2020,2", {"date_order": "dmy"}, [1, 5, 2]),
    (table("date,cases", 1, 2, 4, 8, 16, 30), {"kind": "new"}, [1, 2, 4, 8, 16, 30]),
    (table("date,cumulative cases", 5, 1, 9, 2, 7, 1), {"kind": "new"}, [5, 1, 9, 2, 7, 1]),
    (table("date,new cases,total cases", "1,1", "2,3", "2,9"), {"kind": "cumulative"}, [1, 3, 9]),
    (table("date,new cases", 900, "1.200", "1.350"), {"decimal": ","}, [900, 1200, 1350]),
    (table("date,new cases", 3, -999, 2, 1, 1, 1), {"missing": "-999"}, [3, np.nan, 2, 1, 1, 1]),
    (table("date,new cases", 3, "n.k.", 2, 1, 1, 1), {"missing": "n.k."}, [3, np.nan, 2, 1, 1, 1]),
    (table("date,new cases", 3, 2.5, 2), {"count_column": "new cases"}, [3, 2.5, 2]),
    (
        table("date,cases,confirmed", "1,5", "4,1", "2,7"),
        {"count_column": "cases", "kind": "new"},
        [1, 4, 2],
    ),
    ("week,new cases\n202001,1\n202002,5", {"week_system": "mmwr"}, [1, 5]),
    ("date,new cases\n2020-01-01,1\n2020-01-01,2", {"duplicates": "last"}, [2]),
    ("date,sex,new cases\n2020-01-01,f,2\n2020-01-01,m,2", {"duplicates": "sum"}, [4]),
    (
        "date,new cases\n2020-01-01,1\n2020-01-03,2\n2020-01-06,3",
        {"gaps": "zero"},
        [1, 0, 2, 0, 0, 3],
    ),
    (
        "date,new cases\n2020-01-01,1\n2020-01-03,2\n2020-01-04,3",
        {"gaps": "covered"},
        [1, np.nan, 3, 6],
    ),
    (
        "admission date,discharge date,age\n2020-01-01,2020-01-05,3\n2020-01-03,2020-01-06,4",
        {"date_column": "Admission Date"},
        [1, 0, 1],
    ),
    (
        table("date,new cases", 1, 2, 3, 4, 5) + "\n2021-01-18,6",
        {"until": "2020-06-30"},
        [1, 2, 3, 4, 5],
    ),
]


@pytest.mark.parametrize(("content", "options", "cases"), AMBIGUOUS)
def test_ambiguity_names_the_flag_that_settles_it(tmp_path, content, options, cases):
    flag = "--" + next(iter(options)).replace("_", "-")
    with pytest.raises(be.InputError, match=flag):
        read(tmp_path, content)
    np.testing.assert_array_equal(read(tmp_path, content, **options)["cases"][0], cases)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (table("date,A,B", "1,5") + "\n" + table("date,B,A", "2,6", start=14), "row 3 is a second"),
        ("date,cases\n18323,1\n18324,5", "'date' holds values such as '18323'"),
        ("date,cases\n", "no rows"),
        ("region,cases\nA,1\nB,2", "no date column among 'region', 'cases'"),
        ("2020-01-01,1\n2020-01-02,5\n2020-01-03,2", "no header"),
        (table("date,cases", 1, "many", 2), "row 3, column 'cases' holds 'many'"),
        (
            table("date,cases,deaths", "1,0", "many,1", "lots,0"),
            "row 3, column 'cases' holds 'many'",
        ),
        (table("date,cases", 1, "inf", 2), "'inf'"),
        (table("date,cases", 1, "1,234", 2), "row 3 has more cells than the header"),
        (table("date,cases", 1, '"5', 2), "quotation mark"),
        (table("date,cases", 1, 2, 3, start=30), "'2020-01-32', which is not a date"),
        ("date,cases\nsoon,1\n2020-01-02,5\n2020-01-03,2\n2020-01-04,1", "row 2, column 'date'"),
        (table("date,cases", 1, 5, 2) + "\n,4", "row 5, column 'date' has no date"),
        ("date,cases\n13/01/2020,1\n01/14/2020,2", "two orders"),
        ("week,cases\n2021-W52,1\n2021-W53,2", "'2021-W53', which is not a date or week"),
        (table("date,region,cases", "A,1", ",2"), "row 3, column 'region' names no region"),
        (table("date,cumulative cases", 100, -1, 130), "below zero"),
        (table("date,cumulative rate per 100k", 1.5, 2.5, 1.1), "no column holds counts"),
        ("place,2020-01-01,2020-01-02,2020-13-03,2020-01-04\nA,1,2,3,4", "column 4"),
        (table("date,region,cases", *["Zürich,1"] * 9).encode() + b"\xff", "line 10 is not UTF-8"),
        (gzip.compress(table("date,cases", 1, 2).encode(), mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04 and then nothing", "cut short"),
        (b"PAR1 and then nothing", "cut short"),
        (b"\xd0\xcf\x11\xe0....", "old .xls"),
        ("<!DOCTYPE html><p>Not found", "HTML"),
    ],
)
def test_bad_input_names_its_place_and_cause(tmp_path, content, message):
    with pytest.raises(be.InputError, match=message) as caught:
        read(tmp_path, content)
    assert "counts.csv" in str(caught.value)


@pytest.mark.parametrize("gaps", [None, "zero"])
def test_a_suppressed_cell_is_neither_five_nor_zero(tmp_path, gaps):
    with pytest.warns(be.DataWarning, match="1 suppressed cell as missing.*row 3"):
        counts = read(tmp_path, table("date,new cases", 7, "<5", 9), gaps=gaps)
    np.testing.assert_array_equal(counts["cases"][0], [7, np.nan, 9])


def test_dates_filled_in_ahead_of_their_counts_are_dropped(tmp_path):
    assert read(tmp_path, table("date,new cases", 3, 1, "", "")).sizes["date"] == 2


def test_a_national_row_is_not_counted_twice(tmp_path):
    content = table("date,North,South,Nation", "1,2,3", "5,1,6", "2,2,4")
    with pytest.warns(be.DataWarning, match="'Nation' is a total"):
        read(tmp_path, content, kind="new", layout="regions-as-columns")
    with pytest.raises(be.InputError, match="--exclude"):
        read(tmp_path, content, kind="new", sum_regions="all")


def test_a_line_list_with_negative_results_is_flagged(tmp_path):
    with pytest.warns(be.DataWarning, match="'result' says 'Negative' or the like in 1 row"):
        read(tmp_path, table("date,id,result", "a,Positive", "b,Negative"))


def test_a_title_names_the_signal(tmp_path):
    assert list(read(tmp_path, "Daily deaths\n" + table("date,A,B", "1,2"))) == ["deaths"]


def test_a_fault_in_a_region_that_is_left_out_does_not_matter(tmp_path):
    content = "date,region,new cases\n2020-01-01,A,1\n2020-01-01,B,2\n2020-01-01,B,3"
    assert read(tmp_path, content, exclude="B")["cases"].values.tolist() == [[1]]
    with pytest.raises(be.InputError, match=r"B on 2020-01-01 \(rows 3, 4: 2, 3\)"):
        read(tmp_path, content)


def test_a_guessed_code_page_is_announced(tmp_path):
    content = table("date,region,new cases", "湖北省,1", "黑龙江,2").encode("gbk")
    with pytest.warns(be.DataWarning, match="gb18030"):
        assert list(read(tmp_path, content)["region"]) == ["湖北省", "黑龙江"]


def test_every_option_is_an_argument():
    assert [option.name for option in dataclasses.fields(ReadOptions)] == list(
        ReadArguments.__annotations__
    )


def test_a_mistyped_file_name_gets_the_nearest(tmp_path):
    (tmp_path / "measles.csv").touch()
    with pytest.raises(be.InputError, match=r"no such file. Did you mean 'measles.csv'"):
        be.read_counts(tmp_path / "measels.csv")


def test_colour_codes_are_no_part_of_a_name(tmp_path):
    content = table("date,region,new cases", "\x1b[1;32mBern\x1b[0m,1", "Bern,2")
    assert read(tmp_path, content)["cases"].sel(region="Bern").values.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["<b>Bern</b>&nbsp;", "**Bern**"])
def test_regions_that_differ_only_in_markup_are_announced(tmp_path, name):
    content = f"date,region,new cases\n2020-01-13,{name},1\n2020-01-13,Bern,2"
    with pytest.warns(be.DataWarning, match="markup, and were kept apart"):
        assert list(read(tmp_path, content)["region"]) == [name, "Bern"]


def test_a_bold_first_cell_does_not_make_a_table_html(tmp_path):
    content = "<b>region</b>,2020-01-13,2020-01-14\nBern,5,2"
    assert read(tmp_path, content, kind="new")["cases"].sel(region="Bern").values.tolist() == [5, 2]
    with pytest.raises(be.InputError, match="this is HTML"):
        read(tmp_path, "<body>" + content)


def test_a_stray_zero_byte_is_located(tmp_path):
    with pytest.raises(be.InputError, match="line 3 holds a zero byte"):
        read(tmp_path, table("date,region,new cases", "Bern,1", "Bern\x00,2"))


@pytest.mark.parametrize(
    "content",
    [
        "date,new cases\n2020-01-13,1\n2020-01-13,2",
        "date,region,new cases\n2020-01-13,,1\n2020-01-13,,2",
        ",2020-01-13,2020-01-14\n,1,3\n,2,4",
    ],
)
def test_clashing_rows_point_to_missing_region_names(tmp_path, content):
    with pytest.raises(be.InputError, match="No column names regions"):
        read(tmp_path, content)
