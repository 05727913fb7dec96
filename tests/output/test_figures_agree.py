"""A figure that is derived from the counts agrees with them, if they are late, missing or large."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.output.nowcasts import write_nowcast_report
from bayesepi.results.forecast import horizon_warnings
from tests.helpers import START, counts_of, with_population

pytestmark = pytest.mark.slow
RENEWAL = be.models.Renewal(engine="laplace")


def poisson(mean):
    return np.random.default_rng(1).poisson(mean).astype(float)


def test_the_incidence_now_allows_for_late_reports():
    reported = stats.gamma(25 / 9, scale=9 / 5).cdf(np.arange(70)[::-1] + 0.5)
    counts = be.read_counts(
        with_population(counts_of(poisson(1000 * reported)), 1e7), late_by="5,3"
    )
    risk = be.fit(counts, RENEWAL, seed=1, draws=100).risk(7)
    # The truth is 70, and the reports so far give 27.
    assert risk["incidence_now"].item() == pytest.approx(70, rel=0.25)


def test_blank_weekends_do_not_hide_the_seasons():
    dates = pd.date_range("2019-01-01", "2023-02-10")
    cases = poisson(50 * np.exp(1.5 * np.cos(2 * np.pi * (dates.dayofyear - 15) / 365.25)))
    whole, blank = (
        be.fit(counts_of(values, start=dates[0]), "seasonal", seed=1, draws=100).season().iloc[0]
        for values in (cases, np.where(dates.dayofweek < 5, cases, np.nan))
    )
    assert blank["past_seasons"] == whole["past_seasons"] > 0
    assert blank["usual_total"] == pytest.approx(whole["usual_total"], rel=0.02)


def test_the_warning_on_the_horizon_counts_whole_years():
    cases = poisson(200 * np.exp(np.cos(2 * np.pi * np.arange(190) / 52.18)))
    fit = be.fit(counts_of(cases, period=7), "seasonal", seed=1, draws=100)
    assert "3 years of counts support 6 months" in horizon_warnings(fit, 40)[0]


def test_a_percentage_has_no_running_total():
    dates = pd.date_range(START, periods=60, freq="7D")
    table = pd.DataFrame({"date": dates, "percent_ili": poisson(np.full(60, 400)) / 100})
    fit = be.fit(table, seed=1, draws=100)
    assert set(be.forecast_table(fit, 4)["kind"]) == {"new"}
    assert list(fit.forecast(4)) == [fit.signal]


def test_a_scenario_s_total_is_not_rounded_below_what_is_reported(tmp_path):
    new = np.round(2000 * np.exp(-0.07 * np.arange(80)))
    counts = counts_of(1_004_000 - new.sum() + new.cumsum(), "cumulative")
    fit = be.fit(counts, RENEWAL, seed=1, draws=100)
    scenarios = ["transmission*0.5 from 2021-05-20"]
    page = be.report(fit, tmp_path / "report.html", 14, scenarios=scenarios, track_record=0)
    totals = re.search(r"is about ([\d,]+) \(.*?\), against ([\d,]+)", page.read_text())
    under, without = (int(total.replace(",", "")) for total in totals.groups())
    assert 1_004_000 < under < without


def test_a_nowcast_is_not_rounded_below_what_is_reported(tmp_path):
    cases = np.r_[poisson(np.full(29, 12_300)), 12_310]
    counts = be.read_counts(counts_of(cases, period=7), late_by="0.5,0.5")
    (row,) = write_nowcast_report([be.fit(counts, RENEWAL, seed=1)], tmp_path / "report.html", [])
    assert int(row["final"].low.replace(",", "")) >= 12_310


def test_a_later_total_is_drawn_only_if_every_region_is_in_it(tmp_path):
    big, small = poisson(np.full(50, 1000)), poisson(np.full(50, 10))
    big[[40, 41]] = np.nan
    whole = counts_of({"Big": big, "Small": small})
    fit = be.fit(whole.isel(date=slice(40)), "baseline", seed=1)
    page = be.report(fit, tmp_path / "report.html", 10, later=whole, track_record=0).read_text()
    total = json.loads(re.search(r'id="chart-data">(.*?)</script>', page, re.S)[1])["regions"][0]
    (later,) = (layer for layer in total["charts"][0]["layers"] if layer["kind"] == "later")
    assert later["rows"] == [(big + small)[42:].tolist()]


@pytest.mark.parametrize(
    "model",
    [
        be.models.Growth(),
        be.models.Branching(generation_interval=(5, 2), transmission="random-walk"),
    ],
    ids=["growth", "branching"],
)
def test_a_final_size_holds_the_missing_days(model):
    wave = np.round(np.diff(300 / (1 + np.exp(-(np.arange(-1, 90) - 25) / 4))))
    with_gap = np.where((np.arange(90) >= 22) & (np.arange(90) < 28), np.nan, wave)
    fit = be.fit(counts_of(with_gap), model, seed=1, draws=200)
    # The gap holds 36% of the cases.
    assert fit.posterior["final_size"].median() == pytest.approx(wave.sum(), rel=0.15)
