"""A side signal's figures from before and after the table's dates."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.dataset import fingerprint
from bayesepi.counts.datasets import open_source
from bayesepi.counts.options import ReadOptions
from bayesepi.counts.outside import on_all_dates
from tests.series.helpers import with_visits

SHARE = "ed_visits_share"
TABLE = with_visits(regions=2, weeks=30, reported=12, fresher=2, seed=2)
WRITTEN = TABLE.query("signal == @SHARE").pivot(index="region", columns="date", values="value")


def assert_holds(signal, expected):
    whole = on_all_dates(signal).to_pandas()
    assert list(whole.columns) == list(expected.columns)
    np.testing.assert_allclose(whole, expected)


def test_the_table_keeps_the_dates_of_its_counts_and_the_share_all_of_its_own():
    counts = be.read_counts(TABLE)
    assert list(counts.indexes["date"]) == list(WRITTEN.columns[-14:-2])
    assert_holds(counts[SHARE], WRITTEN)
    assert_holds(counts[SHARE].sel(region=["r1"]), WRITTEN.loc[["r1"]])


def test_the_same_from_two_tables():
    parts = [
        rows.pivot(index=["region", "date"], columns="signal", values="value")
        for _, rows in TABLE.groupby("signal")
    ]
    counts = be.read_counts([part.reset_index() for part in parts])
    assert counts.sizes["date"] == 12
    assert_holds(counts[SHARE], WRITTEN)


def test_the_same_for_counts_beside_the_signal_that_was_named():
    table = TABLE.replace({"signal": {SHARE: "cases"}})
    table["value"] = table["value"].where(table["signal"] != "cases", table["value"] * 4e5).round()
    counts = open_source(table, ReadOptions(signal="admissions"), others=True)[0]
    assert counts.sizes["date"] == 12
    assert_holds(counts["cases"], WRITTEN * 4e5)


@pytest.mark.parametrize("last", [-5, -3, -2])
def test_until_hides_later_figures(last):
    counts = be.read_counts(TABLE, until=WRITTEN.columns[last], since=WRITTEN.columns[3])
    assert_holds(counts[SHARE], WRITTEN.iloc[:, 3 : last + 1])


def test_counts_that_were_cut_short_see_nothing_later():
    counts = be.read_counts(TABLE).isel(date=slice(-1))
    assert_holds(counts[SHARE], WRITTEN.iloc[:, :-3])


def test_they_are_part_of_the_fingerprint():
    changed = TABLE.copy()
    changed.loc[changed.index[-1], "value"] *= 2
    assert fingerprint(be.read_counts(changed)) != fingerprint(be.read_counts(TABLE))


def test_daily_figures_are_kept_by_the_week():
    days = pd.date_range("2024-01-07", periods=70)
    cases = np.r_[np.full(28, np.nan), np.random.default_rng(1).poisson(30, 42)]
    table = pd.DataFrame(
        {"date": days, "new_cases": cases, "beds_occupied": 100 + np.arange(70) ** 2}
    )
    counts = be.read_counts(table, weekly=True)
    assert counts.sizes["date"] == 6
    beds = on_all_dates(counts[list(counts)[1]])
    np.testing.assert_array_equal(beds.values[0], table["beds_occupied"][6::7])
