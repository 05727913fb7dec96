"""The default with years of counts: its handover, its warnings, and the coming season."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.counts.periods import Period
from bayesepi.models.ensemble.handover import far_weights, handed_over
from bayesepi.output.season_charts import usual_range
from bayesepi.results.season import Calendar, peak_index
from tests.helpers import HOSTILE_NAMES, noisy
from tests.seasons.helpers import CASES, YEAR, median_of, usual_mean, weekly, years_of


@pytest.fixture(scope="module")
def eight_years():
    return be.fit(CASES / "seasonal.csv", seed=1, draws=250)


def test_eight_like_seasons_foretell_the_ninth(eight_years):
    (median,) = median_of(eight_years.forecast(52))
    assert median.max() > 2000
    assert median.sum() == pytest.approx(26_700, rel=0.07)


def test_a_two_year_cycle_has_its_on_and_off_years():
    table = pd.read_csv(CASES / "biennial.csv")
    on, off = (
        median_of(be.fit(rows, seed=1, draws=100).forecast(14))[0, -1]
        for rows in (table, table[:-52])
    )
    assert on == pytest.approx(2000, rel=0.15)
    assert off < 40


def test_a_steady_decline_goes_on(tmp_path):
    fit = be.fit(CASES / "steady_decline.csv", seed=1, draws=250)
    assert median_of(fit.forecast(8))[0, -1] == pytest.approx(320, rel=0.2)
    assert fit.outlook(8).loc["all", "probability_fall_last"] > 0.95
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(8).equals(fit.forecast(8))


def test_an_exponential_decline_is_not_taken_for_a_straight_one():
    mean = 5000 * 0.96 ** np.arange(68)
    fit = be.fit(weekly(noisy(mean[:60], 1, 1000)), seed=1, draws=100)
    assert median_of(fit.forecast(8))[0, -1] == pytest.approx(mean[-1], rel=0.15)


@pytest.mark.slow
def test_no_part_of_a_season_is_taken_for_a_steady_trend():
    for weeks in range(40, 104, 4):
        assert "seasonal" not in be.choose_model(weekly(usual_mean(weeks, 1e4).round())).labels


def test_the_seasonal_model_joins_gradually():
    chosen = [be.choose_model(years_of(years)) for years in (1.9, 2.5, 3.5, 5)]
    assert "seasonal" not in chosen[0].labels
    assert [one.handover[1] for one in chosen[1:]] == pytest.approx([0.375, 1.125, 1.5], abs=0.02)


def test_a_longer_forecast_begins_as_a_shorter_one_does(eight_years):
    assert eight_years.forecast(40).isel(date=slice(5)).equals(eight_years.forecast(5))


def test_the_handover_has_no_jump_in_weight_or_in_a_draws_path():
    rng, weeks = np.random.default_rng(1), np.arange(1, 21)
    near, far = (np.tile(rng.lognormal(mean, 0.3, 1000).round(), (20, 1)) for mean in (6, 7))
    weights = far_weights(near, far, 7 * weeks, 56, 1.5)
    assert weights[0] < 0.001
    assert weights[-1] == pytest.approx(0.6, abs=0.1)
    assert 0 <= np.diff(weights).min() <= np.diff(weights).max() < 0.2
    drawn = handed_over(near, far, weights, rng)
    roots = (1 - weights) * np.median(near) ** 0.25 + weights * np.median(far) ** 0.25
    assert np.allclose(np.median(drawn, axis=1), roots**4, rtol=0.01)
    assert np.diag(stats.spearmanr(drawn.T).statistic, 1).min() > 0.9


@pytest.mark.parametrize(
    ("years", "horizon", "message"),
    [(2.5, 26, "first four only"), (3.2, 26, None), (3.2, 40, "6 months at most"), (5.1, 78, None)],
)
def test_the_warning_on_a_long_horizon_depends_on_the_years(years, horizon, message):
    fit = be.fit(years_of(years), "seasonal", seed=1, draws=20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.forecast(horizon)
    said = [str(one.message) for one in caught if "reaches" in str(one.message)]
    assert [message in text for text in said] == [True] * bool(message)


def test_the_seasons_quantities_are_those_of_the_forecasts_own_draws(eight_years):
    row = eight_years.season(above=2500).loc["all"]
    drawn = eight_years.forecast(78)["cases"].sel(date=slice(row["start"], row["end"]))
    so_far = eight_years.counts["cases"].sel(date=slice(row["start"], None)).sum()
    median = np.quantile(drawn.sum("date") + so_far, 0.5, method="inverted_cdf")
    assert row["season_total_median"] == median
    assert row["probability_peak_above_2500"] == (drawn.max("date") > 2500).mean()
    assert row["record_peak"] == eight_years.counts["cases"].max()
    assert row["onset_date_median"] < row["peak_date_low"] < pd.Timestamp("2025-01-25")
    assert row["peak_date_high"] > pd.Timestamp("2025-01-25")
    summary = eight_years.summary().loc["all"]
    assert summary.loc["peak_date", "median_date"] == row["peak_date_median"]
    assert summary.loc["peak_height", "high"] == row["peak_height_high"]


@pytest.mark.parametrize(("weeks_past_peak", "peak_year"), [(-10, 2020), (10, 2020), (16, 2021)])
def test_the_coming_season_is_the_next_from_three_months_after_the_peak(weeks_past_peak, peak_year):
    counts = years_of(5.5 + weeks_past_peak / YEAR)
    row = be.fit(counts, "seasonal", seed=1, draws=50).season().loc["r0"]
    assert abs(row["peak_date_median"] - pd.Timestamp(f"{peak_year}-01-03")).days < 35
    if weeks_past_peak == 10:
        assert row["peak_height_median"] == counts["cases"][0, -36:].max()


def test_a_peak_that_is_still_being_reported_has_the_nowcasts_doubt():
    counts = years_of(5.5)
    counts["cases"][0, -1] //= 4
    late = be.read_counts(counts, late_by=(10, 5))
    fit = be.fit(late, "seasonal", seed=1, draws=100)
    nowcast = fit.nowcast()["cases"].isel(region=0, date=-1).values.ravel()
    assert nowcast.std() > 0
    assert (fit.seasons["r0"].draws["peak_height"] >= nowcast).all()


def test_counts_without_seasons_are_said_to_have_none():
    fit = be.fit(years_of(4, amplitude=0), "seasonal", seed=1, draws=50)
    assert not fit.season()["has_seasons"].item()


def test_the_charts_usual_range_is_that_of_earlier_seasons_without_an_outbreak():
    mean = usual_mean(365)
    mean[222:248] *= 10
    counts = weekly(noisy(mean, 1, 50))
    calendar = Calendar(counts.indexes["date"], counts["cases"].values[0], Period(7))
    median, low, high = usual_range(calendar, is_rate=False)
    assert median.max() == pytest.approx(usual_mean(52).max(), rel=0.15)
    assert (low < median).all()
    assert high.max() < 1.6 * median.max()


@pytest.mark.slow
@pytest.mark.parametrize(("years", "is_told"), [(3.0, True), (3.4, False), (6.0, False)])
def test_a_peak_beyond_what_the_years_support_is_said_to_be(years, is_told, tmp_path):
    fit = be.fit(years_of(years), "seasonal", seed=1, draws=50)
    page = be.report(fit, tmp_path / "report.html", track_record=0).read_text()
    assert ("The peak may be further ahead" in page) == is_told


def test_the_history_of_a_sum_invents_nothing_before_a_regions_first_report():
    counts = years_of(5, regions=3)
    counts["cases"][2, :60] = np.nan
    counts["cases"][:, 100] = np.nan
    history = be.fit(counts, "seasonal", seed=1, draws=20).seasons["all regions"].calendar.values
    np.testing.assert_allclose(history, counts["cases"].sum("region", min_count=1))


def test_a_short_series_has_no_season():
    with pytest.raises(be.InputError, match="three years"):
        be.fit(years_of(2), "seasonal", seed=1, draws=20).season()


def test_equal_peaks_have_equal_chances():
    season = np.tile([[0.2], [0.3], [0.1], [0.3]], 4000)
    shares = np.bincount(peak_index(season, np.random.default_rng(1))) / 4000
    assert shares == pytest.approx([0, 0.5, 0, 0.5], abs=0.03)


def test_the_command_writes_the_season_of_monthly_counts_and_charts_all_of_them(tmp_path):
    dates = pd.date_range("2012-01-31", periods=72, freq="ME")
    mean = usual_mean(400)[np.round(np.arange(72) * YEAR / 12).astype(int)]
    rows = [
        pd.DataFrame({"region": name, "date": dates, "new_cases": noisy(mean, at)})
        for at, name in enumerate(HOSTILE_NAMES[:2])
    ]
    pd.concat(rows).to_csv(tmp_path / "counts.csv", index=False)
    flags = ["--horizon", "18", "--above", "500", "--draws", "50", "--seed", "1"]
    with pytest.raises(SystemExit) as stop:
        run(["forecast", str(tmp_path / "counts.csv"), *flags, "--out", str(tmp_path)])
    assert not stop.value.code
    season = pd.read_csv(tmp_path / "season.csv", parse_dates=["peak_date_median"])
    assert set(season["peak_date_median"].dt.month) <= {6, 7, 8}
    assert season["season_total_median"].iloc[-1] == pytest.approx(2 * mean[:12].sum(), rel=0.15)
    page = (tmp_path / "report.html").read_text()
    assert HOSTILE_NAMES[0] not in page
    assert "The forecast reaches" not in page
    data = json.loads(re.search(r'id="chart-data">(.*?)</script>', page, re.DOTALL)[1])
    charts = {chart["title"]: chart["layers"] for chart in data["regions"][1]["charts"]}
    assert len(charts["The whole history, by month"][-1]["days"]) == 72
    kinds = [layer["kind"] for layer in charts["The season beside earlier ones"]]
    assert (kinds.count("usual"), kinds.count("season"), kinds.count("forecast")) == (1, 6, 1)
