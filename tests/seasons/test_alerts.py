"""Alerts: their rate on usual counts, what they allow for, and the command."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.results.checks import upper_tail
from tests.helpers import HOSTILE_NAMES, counts_of, noisy
from tests.seasons.helpers import YEAR, usual_mean, weekly, years_of


def many(mean, regions, dispersion=20):
    return np.array([noisy(mean, at, dispersion) for at in range(regions)], float)


def table_of(counts):
    return weekly({f"r{at:03}": own for at, own in enumerate(counts)})


def test_a_count_is_above_high_just_when_its_p_value_is_at_most_the_level():
    replicated = np.random.default_rng(1).poisson(30, 999).astype(float)
    for count in range(30, 60):
        p_value, high = upper_tail(count, replicated, 0.01)
        assert (count > high) == (p_value <= 0.01)


def test_the_p_value_of_poisson_counts_is_near_the_exact_one():
    counts = np.r_[np.random.default_rng(1).poisson(10, 500), 19]
    row = be.alerts(weekly(counts), seed=1).iloc[0]
    assert row["expected"] == pytest.approx(10, rel=0.08)
    assert 0.4 < row["probability"] / stats.poisson.sf(18, 10) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize(("years", "dispersion"), [(6, 5), (6, 200), (2.2, 20)])
def test_the_rate_of_false_alerts_holds_with_a_trend_and_seasons(years, dispersion):
    weeks = round(years * YEAR)
    mean = usual_mean(weeks, 300, 1) * np.exp(0.1 * np.arange(weeks) / YEAR)
    counts = table_of(many(mean, 300, dispersion))
    found = be.alerts(counts, periods=6, false_alerts=0.05, false_share=1, seed=1)
    # 1,800 counts give the rate a standard error of 0.005.
    assert found["alert"].mean() == pytest.approx(0.05, abs=0.02)
    assert (found["alert"] == (found["value"] > found["high"])).all()


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.03, 0.1])
def test_single_cases_of_a_rare_disease_raise_few_alerts(mean):
    counts = np.random.default_rng(1).poisson(mean, (300, 400))
    found = be.alerts(table_of(counts), periods=4, false_share=1, seed=1)
    assert found["expected"].mean() == pytest.approx(mean, rel=0.25)
    assert found["alert"].mean() < 0.015


def test_many_regions_are_ranked_and_few_of_their_alerts_are_false():
    counts = many(usual_mean(260), 400)
    counts[:4, -1] *= [9, 7, 5, 4]
    found = be.alerts(table_of(counts), seed=1)
    assert set(found["region"][:4]) == {"r000", "r001", "r002", "r003"}
    assert found["probability"].is_monotonic_increasing
    assert found["alert"][:4].all()
    assert found["alert"].sum() <= 5 < (found["value"] > found["high"]).sum()


def test_past_outbreaks_do_not_raise_the_usual_range_or_end_the_alerts():
    plain = noisy(usual_mean(340), 1, 50)
    struck = plain.copy()
    struck[122:142] *= 8
    struck[-10:] *= 4
    before, after = (be.alerts(weekly(own), periods=10, seed=1) for own in (plain, struck))
    assert np.allclose(after["high"], before["high"], rtol=0.12)
    assert after["alert"].all()


def test_a_period_is_judged_by_the_counts_before_it_alone():
    counts = years_of(4)
    counts["cases"][0, -3:] *= 5
    whole, cut = (
        be.alerts(counts, periods=4, seed=1),
        be.alerts(counts.isel(date=slice(-3)), seed=1),
    )
    pd.testing.assert_frame_equal(whole[-1:].reset_index(drop=True), cut)


def test_an_incomplete_count_is_compared_with_its_usual_share():
    counts = noisy(np.full(260, 200), 1, 200)
    counts[-1] = 190
    late = be.read_counts(weekly(counts), late_by=(10, 5))
    as_complete, as_late = (be.alerts(one, seed=1).iloc[0] for one in (weekly(counts), late))
    assert not as_complete["alert"]
    assert as_late["expected"] < 100
    assert as_late["alert"]


def test_weekdays_are_allowed_for():
    mean = np.tile([150, 100, 100, 100, 100, 20, 20], 110)
    counts = noisy(mean, 1, 200)
    counts[-1] = 70
    found = be.alerts(counts_of(counts), periods=7, seed=1)
    assert np.allclose(found["expected"], mean[:-8:-1], rtol=0.1)
    assert found["alert"].tolist() == [True] + [False] * 6


def test_two_cases_after_none_are_an_alert_but_one_of_a_rare_disease_is_not():
    rare = np.r_[np.random.default_rng(1).poisson(0.2, 300), 1]
    found = be.alerts(weekly({"never": np.r_[np.zeros(300), 2], "rare": rare}), seed=1)
    assert dict(zip(found["region"], found["alert"], strict=True)) == {"never": True, "rare": False}


def test_a_percentage_is_judged_in_its_own_unit():
    figures = noisy(np.full(200, 300), 1, 300) / 100
    figures[-1] = 6
    dates = pd.date_range("2020-01-04", periods=200, freq="7D")
    row = be.alerts(pd.DataFrame({"date": dates, "positivity %": figures}), seed=1).iloc[0]
    assert (row["value"], row["alert"]) == (6, True)
    assert row["expected"] == pytest.approx(3, rel=0.1)


def test_a_correction_is_not_judged_and_changes_no_earlier_count():
    counts = noisy(np.full(200, 100), 1)
    counts[-1] = -3000
    with pytest.warns(be.DataWarning, match="negative correction: 1 week"):
        found = be.alerts(weekly(counts), periods=3, seed=1)
    assert found["value"].tolist() == counts[:-4:-1].tolist()
    assert found["probability"].isna().tolist() == [True, False, False]


def test_what_cannot_be_judged_is_named():
    counts = years_of(3, regions=3)
    counts["cases"][1, -1] = np.nan
    counts["cases"][2, :-3] = np.nan
    with pytest.warns(be.DataWarning) as caught:
        found = be.alerts(counts, seed=1).set_index("region")
    assert found["probability"].isna().to_dict() == {"r0": False, "r1": True, "r2": True}
    assert not found["alert"].any()
    said = " ".join(str(one.message) for one in caught)
    assert "no count: 1 week in r1" in said
    assert "counts before: 1 week in r2" in said


@pytest.mark.parametrize(
    "settings", [{"periods": 0}, {"periods": 200}, {"false_alerts": 5}, {"false_share": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(be.InputError, match="--" + next(iter(settings)).replace("_", "-")):
        be.alerts(years_of(3), **settings)


def test_the_command_writes_the_same_rows_and_a_report(tmp_path, capsys):
    counts = many(usual_mean(200), 2)
    counts[0, -1] *= 5
    table = weekly(dict(zip(HOSTILE_NAMES, counts, strict=False)))
    table["cases"].to_series().rename("new_cases").to_csv(tmp_path / "counts.csv")
    flags = ["--periods", "3", "--seed", "1", "--out", str(tmp_path)]
    with pytest.raises(SystemExit) as stop:
        run(["alerts", str(tmp_path / "counts.csv"), *flags])
    assert not stop.value.code
    assert "1 has an alert" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "alerts.csv")
    rows = be.alerts(tmp_path / "counts.csv", periods=3, seed=1)
    assert list(written) == list(rows)
    assert np.allclose(written["probability"], rows["probability"])
    assert "'=1+1" in set(written["region"])
    assert HOSTILE_NAMES[0] not in (tmp_path / "report.html").read_text()


def test_the_outbreak_of_salmonella_newport_in_2011_is_flagged(known):
    counts = be.read_counts(known / "salmonella_newport.csv", until="2011-11-27")
    alerts = be.alerts(counts, periods=104, seed=1)["alert"]
    assert alerts[:4].all()
    assert alerts[4:].sum() <= 2
