"""A table's exports keep its labels, and follow pandas' arguments."""

from bayesepi.results.tables import Table

TABLE = Table({"region": ["north", "south"], "median": [1.23456, 2.5], "low": [1.0, 2.0]})
BY_REGION = TABLE.set_index("region")


def test_row_labels_are_written_and_row_numbers_are_not():
    assert BY_REGION.to_csv(columns=["low"]).split() == ["region,low", "north,1.0", "south,2.0"]
    assert BY_REGION.T.to_csv().split()[1] == "median,1.23456,2.5"
    assert "| median " in BY_REGION.T.to_markdown()
    assert TABLE.to_csv().split()[0] == "region,median,low"


def test_a_format_for_numbers_is_used():
    assert "north & 1.2 & 1.0" in BY_REGION.to_latex(float_format="%.1f")
    assert "north & 1.2 \\" in BY_REGION.to_latex(float_format="{:.1f}".format, columns=["median"])
    assert " 1.23 " in BY_REGION.to_markdown(floatfmt=".2f")
