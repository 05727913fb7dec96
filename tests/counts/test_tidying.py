import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesepi as be
from bayesepi.counts.quality import findings
from bayesepi.counts.series import absorb_corrections, series_of
from tests.helpers import counts_of, logistic_wave, noisy

NAN = np.nan


def test_a_total_after_a_gap_covers_the_gap():
    (series,) = series_of(counts_of([NAN, 4, 6, NAN, NAN, 15], "cumulative")["cases"])
    assert (series.baseline, series.baseline_day, series.total) == (4, 1, 15)
    assert list(zip(series.start, series.end, series.count, strict=True)) == [(2, 2, 2), (3, 5, 9)]
    assert series.window_of_day().tolist() == [-1, -1, 0, 1, 1, 1]


def test_a_missing_new_count_is_in_no_window():
    (series,) = series_of(counts_of([1, NAN, 3], period=7)["cases"])
    assert series.window_of_day().tolist() == [0] * 7 + [-1] * 7 + [1] * 7


@pytest.mark.parametrize(
    ("rises", "absorbed"),
    [
        ([5, 900, -890, 4], [5, 5, 5, 4]),
        ([20, 40, 60, 80, -70, 4], [10, 20, 30, 40, 30, 4]),
        ([2, -5, 1, 9], [0, 0, 0, 7]),
    ],
)
def test_corrections_by_hand(rises, absorbed):
    assert absorb_corrections(np.array(rises)).tolist() == absorbed


@given(
    st.lists(st.integers(-200, 500), min_size=1, max_size=30).filter(lambda rises: sum(rises) >= 0)
)
def test_corrections_keep_the_total_and_leave_whole_counts(rises):
    absorbed = absorb_corrections(np.array(rises))
    assert absorbed.sum() == sum(rises)
    assert (absorbed >= 0).all()
    assert (absorbed == absorbed.round()).all()


def test_a_correction_is_kept_and_announced():
    with pytest.warns(be.DataWarning, match="1 correction .2021-03-03: -2"):
        counts = be.read_counts(counts_of([3, 9, 7, 12], "cumulative"))
    assert be.new_counts(counts)["cases"].values.tolist() == [[3, 6, -2, 5]]


def test_a_backlog_is_flagged_but_not_a_peak_or_a_gap():
    new = noisy(logistic_wave(), seed=1).astype(float)
    totals = np.cumsum(new)
    totals[20:30] = NAN
    assert not findings(counts_of(new))
    assert not any("backlog" in text for text in findings(counts_of(totals, "cumulative")))
    new[45] += 900
    assert "1 possible backlog reported at once (2021-04-15" in findings(counts_of(new))[0]


@pytest.mark.parametrize(
    ("system", "ends", "sums"),
    [("mmwr", ["03-13", "03-20"], [63, 112]), ("iso", ["03-07", "03-14", "03-21"], [21, 70, 119])],
)
def test_only_whole_weeks_are_summed(system, ends, sums):
    weekly = be.to_weekly(counts_of(np.arange(23)), system)
    assert list(weekly.indexes["date"].strftime("%m-%d")) == ends
    assert weekly["cases"].values.tolist() == [sums]


def test_a_week_with_a_missing_day_is_missing_unless_totals_cover_it():
    new = np.ones(21)
    totals = np.cumsum(new)
    new[8] = totals[8] = NAN
    np.testing.assert_array_equal(be.to_weekly(counts_of(new))["cases"][0], [NAN, 7])
    from_totals = be.new_counts(be.to_weekly(counts_of(totals, "cumulative")))
    np.testing.assert_array_equal(from_totals["cases"][0], [NAN, 7, 7])


def test_a_sum_of_regions_misses_what_one_of_them_misses():
    counts = counts_of({"A": [1, 2, 3, 4], "B": [NAN, 10, NAN, 30]}, "cumulative")
    np.testing.assert_array_equal(be.sum_regions(counts, "both")["cases"][0], [1, 12, NAN, 34])
