"""Thresholds, the chance that Rt is above 1, an earlier run, and advice."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.core.advice import suited
from bayesepi.evaluation.previous import read_run
from bayesepi.output.folder import write_forecast
from bayesepi.output.report import report_contents
from bayesepi.results.checks import STATISTICS
from tests.helpers import bayesepi, counts_of, logistic_wave, noisy

# The baseline's next figure is 110, or 10 to either side.
STEADY = [100, 110] * 20


def run_of(counts, folder):
    fit = be.fit(counts, "baseline", seed=1, draws=100)
    write_forecast(report_contents(fit, 4, (), 50, None, None, 0), folder, (), {}, "")
    return folder


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    counts = counts_of({"=1+1": STEADY, "01": STEADY}, period=7)
    return run_of(counts, tmp_path_factory.mktemp("earlier"))


def test_the_chances_of_a_random_walk():
    fit = be.fit(counts_of(STEADY, period=7), "baseline", seed=1)
    rows = fit.chances(3, [115, 1000]).set_index("threshold")
    assert rows.loc[115, "probability"].tolist() == pytest.approx([1 / 2, 1 / 4, 1 / 2], abs=0.03)
    by_then = rows.loc[115, "probability_by_then"].tolist()
    assert by_then == pytest.approx([1 / 2, 1 / 2, 5 / 8], abs=0.03)
    assert not rows.loc[1000, "probability_by_then"].any()


@pytest.mark.parametrize("above", [-1, float("nan"), "5", True])
def test_a_threshold_is_a_number(fit, above):
    with pytest.raises(be.InputError, match="--above is"):
        fit.chances(3, above)


def test_a_curve_has_a_chance_that_rt_is_above_1(fit, seir_fit):
    chances = fit.outlook(7)["probability_Rt_above_1"]
    assert chances["rising"] > 0.9
    assert chances["$x$"] < 0.01
    latest = seir_fit.posterior["Rt"].isel(date=-1)
    assert seir_fit.outlook(7)["probability_Rt_above_1"].item() == float((latest > 1).mean())


def test_a_rise_is_judged_from_the_nowcast_where_reports_come_late():
    figures = noisy(np.full(60, 110), 1, 200)
    figures[-4:] = [80, 55, 28, 8]
    counts = be.read_counts(counts_of(figures), late_by=(3, 2))
    fit = be.fit(counts, be.models.Renewal(engine="laplace"), seed=1, draws=200)
    row, latest = fit.outlook(1).iloc[0], fit.nowcast()["cases"].isel(date=-1)
    assert row["latest"] == pytest.approx(float(latest.median()), abs=1)
    rise = fit.forecast(1)["cases"].isel(date=0, drop=True) > latest
    assert row["probability_rise_next"] == pytest.approx(float(rise.mean()))
    assert row["probability_fall_next"] < 0.75


def test_every_signal_is_in_the_headline():
    cases = noisy(np.full(60, 400), 1)
    counts = counts_of(cases).merge(counts_of(noisy(np.full(60, 8), 2), signal="deaths"))
    model = be.models.Renewal(engine="laplace", signals=["cases", "deaths"])
    fit = be.fit(counts, model, seed=1, draws=100)
    said = " ".join(report_contents(fit, 7, (), 50, None, None, 0, [10]).headline)
    assert re.search(r"The forecast of deaths is about [6-9] \(", said)
    first = fit.chances(7, 10).query("signal == 'deaths'")["probability"].iloc[0]
    assert f"more than 10 deaths is {first:.0%} in the next day" in said


def test_an_earlier_run_is_held_against_the_new_counts(earlier, tmp_path):
    revised = [103, *STEADY[1:]]
    counts = counts_of({"=1+1": [*revised, 110, 110], "01": [*STEADY, 500, 5]}, period=7)
    fit = be.fit(counts, "baseline", seed=1, draws=100)
    page = be.report(fit, tmp_path / "r.html", previous=earlier).read_text(encoding="utf-8")
    assert "2 of 4 new figures fell inside its 95% intervals. 1 lay above and 1 below." in page
    assert re.search(r"for the week to 27 Dec 2021 was 220 \(.*?\), and is now 1\d\d ", page)
    assert "have added 3." in page
    assert '"kind":"previous"' in page


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        (counts_of({"01": STEADY}, period=7, signal="deaths"), "of the same signal"),
        (counts_of({"other": STEADY}, period=7), "none of these regions"),
        (counts_of({"01": STEADY * 8}), "with the same periods"),
        (counts_of({"01": STEADY[:-2]}, period=7), "later than these"),
    ],
)
def test_a_run_that_cannot_be_compared_is_refused(earlier, counts, cause):
    with pytest.raises(be.InputError, match=cause):
        read_run(earlier, counts)


def test_a_folder_with_no_forecast_is_refused(tmp_path, counts):
    with pytest.raises(be.InputError, match="has no forecast"):
        read_run(tmp_path, counts)
    (tmp_path / "forecast.csv").write_text("date,cases\n2020-01-01,1\n")
    with pytest.raises(be.InputError, match="not a forecast as bayesepi writes it"):
        read_run(tmp_path, counts)


@pytest.mark.slow
def test_the_command_can_replace_the_run_that_it_compares_with(tmp_path):
    dates = pd.date_range("2024-01-01", periods=35)
    table = pd.DataFrame({"date": dates, "new_cases": noisy(logistic_wave(35), 1)})
    table.to_csv(source := tmp_path / "cases.csv", index=False)
    run_of(be.read_counts(table[:-3]), out := tmp_path / "out")
    done = bayesepi(
        "forecast", source, "--previous", out, "--above", 99, "--above", 5, "--out", out
    )
    assert "Since the previous run, from reports to 1 Feb 2024" in done.stdout, done.stderr
    rows = pd.read_csv(out / "chances.csv")
    assert ",".join(rows) == "region,signal,threshold,date,probability,probability_by_then"
    assert rows.groupby("threshold").size().to_dict() == {5: 28, 99: 28}


def test_advice_names_only_what_would_change_the_fit(fit, seir_fit):
    shape, noise = STATISTICS["total"][2], STATISTICS["coverage_95"][2]

    def flags(advice, fit, **changes):
        changed = replace(fit, model=replace(fit.model, **changes))
        return set(re.findall(r"--[a-z]+", suited(advice, changed)))

    assert flags(shape, fit) == {"--since", "--model", "--drift"}
    assert flags(shape, fit, drift=True) == {"--since", "--model"}
    assert flags(shape, seir_fit) == {"--since", "--model", "--transmission"}
    assert flags(noise, fit) == {"--weekday", "--weekly"}
    assert flags(noise, fit, noise="poisson", weekday=True) == {"--noise", "--weekly"}
    bound = "Check the --population. Use --model seir with a --population, which bounds the growth."
    assert "seir" not in suited(bound, seir_fit)
    assert suited(bound, fit).startswith("Use --model seir")


@pytest.mark.parametrize(("regions", "can_sample"), [(2, True), (21, False)])
def test_nuts_is_advised_only_where_it_would_be_used(regions, can_sample):
    counts = counts_of({f"r{at}": noisy(np.full(8, 50), at) for at in range(regions)}, period=7)
    fit = be.fit(counts, be.models.Renewal(pooled=True, engine="laplace"), seed=1, draws=20)
    assert ("nuts" in suited("Give --engine nuts.", fit)) == can_sample


def test_a_scenario_is_on_the_first_screen_with_both_totals(seir_fit, tmp_path):
    scenario = f"transmission*0.2 from {seir_fit.counts.indexes['date'][-30]:%Y-%m-%d}"
    page = be.report(seir_fit, tmp_path / "r.html", 14, scenarios=[scenario]).read_text()
    top = page[: page.index("</section>")]
    said = re.search(r"is about ([\d,]+) \(.*?\), against ([\d,]+) \(.*?\) without it", top)
    for text, given in zip(said.groups(), (scenario, None), strict=True):
        total = seir_fit.forecast(14, scenario=given)["cumulative_cases"][..., -1]
        assert float(text.replace(",", "")) == pytest.approx(np.median(total), rel=0.006)
