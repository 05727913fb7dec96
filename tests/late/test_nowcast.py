"""Nowcasts hold the final counts, and every family allows for late reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi import models
from tests.helpers import CASES, HOSTILE_NAMES, bayesepi, counts_of, noisy, thorough
from tests.late.helpers import GROWTH, as_known, last_week, line_list, means

DRAWS, GROWING, slow = ("chain", "draw"), CASES / "onset_line_list_growing.csv", pytest.mark.slow
WEEKS = pd.date_range("2022-01-01", periods=40, freq="7D")


def weekly_versions(shares, skipped=()):
    """About 1,000 a week, with these shares by age. A `skipped` version repeats the one before."""
    rng, rows = np.random.default_rng(1), []
    final = noisy(np.full(40, 1000), rng, 200)
    by_age = (
        final[:, None]
        * np.r_[shares, np.ones(40)][:40]
        * rng.normal(1, 0.02, (40, 1)) ** (np.arange(40) < len(shares))
    ).round()
    for now in range(20, 40):
        made = now - (now in skipped)
        rows += [
            (WEEKS[now], WEEKS[at], by_age[at, made - at] * (at <= made)) for at in range(now + 1)
        ]
    return pd.DataFrame(rows, columns=["as_of", "date", "new_cases"]), final


@pytest.mark.parametrize(
    ("shares", "skipped"),
    [([0.5, 0.9], ()), ([1.3, 1.1], ()), ([0.5, 0.9], (30, 39))],
    ids=["late", "revised downwards", "holidays"],
)
def test_weekly_counts(shares, skipped):
    table, final = weekly_versions(shares, skipped)
    drawn = be.nowcast(table, seed=1, draws=250)["cases"].isel(region=0)
    low, median, high = drawn.quantile([0.01, 0.5, 0.99], DRAWS).values
    assert drawn.indexes["date"].equals(WEEKS[-4:].rename("date"))
    assert ((low <= final[-4:]) & (final[-4:] <= high)).all()
    assert median == pytest.approx(final[-4:], rel=0.15 if skipped else 0.06)


@slow
def test_intervals_hold_about_as_often_as_they_say():
    held = []
    for seed, (growth, delay) in enumerate((g, d) for g in GROWTH.values() for d in (2, 6, 14)):
        cases = line_list(means(growth)[:-1], delay, seed)
        drawn = be.nowcast(as_known(cases), seed=1, draws=250)["cases"][:, :, 0, -7:]
        ends, true = drawn.quantile([0.05, 0.25, 0.75, 0.95], DRAWS).values, last_week(cases)
        held.append([(ends[at] <= true) & (true <= ends[~at]) for at in (0, 1)])
    wide, narrow = np.mean(held, axis=(0, 2))
    assert wide > 0.83
    assert 0.35 < narrow < 0.8


def test_a_line_list_never_loses_a_case_and_has_its_delay():
    counts = be.read_counts(GROWING)
    drawn = be.nowcast(counts, seed=1, draws=250)
    assert (drawn["cases"] >= counts["cases"]).all()
    assert list(drawn) == ["cases"]
    assert 0.02 < drawn["cases_share_reported"][..., -1].median() < 0.1
    assert 0 < drawn["cases_mean_delay"].std() < 0.5
    assert drawn.identical(be.nowcast(counts, seed=1, draws=250))


def test_counts_with_no_sign_of_lateness_are_refused():
    with pytest.raises(be.InputError, match=r"Nothing shows .* --late-by"):
        be.nowcast(counts_of(np.full(30, 50)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "boltzmann",
        models.Renewal(engine="laplace"),
        pytest.param("auto", marks=slow),
        pytest.param(models.SEIR(population=1e7), marks=slow),
        pytest.param(models.SINDy(library=2), marks=slow),
        *thorough(models.MLSim(population=1e7, containment="2024-03-01")),
    ],
    ids=lambda model: getattr(model, "name", model),
)
def test_a_growing_outbreak_is_not_said_to_have_peaked(model, tmp_path):
    be.fit(GROWING, model, seed=1, draws=500).save(tmp_path / "fit.nc")
    fit = be.load_fit(tmp_path / "fit.nc")
    tomorrow, final = fit.forecast(1).median(DRAWS), fit.nowcast()["cases"].sum("date").median()
    assert tomorrow["cases"].item() == pytest.approx(115, rel=0.25)
    assert tomorrow["cumulative_cases"].item() == pytest.approx(final.item() + 115, rel=0.1)
    assert final > 800


def test_the_doubt_about_late_reports_reaches_rt():
    cases = line_list(means(0.03), 8, 1)
    late, whole = be.read_counts(as_known(cases)), counts_of(cases.groupby("onset_date").size())
    fits = (be.fit(counts, models.Renewal(engine="laplace"), seed=1) for counts in (late, whole))
    with_doubt, without = (fit.posterior["Rt"][..., -10] for fit in fits)
    assert with_doubt.std() > 1.2 * without.std()
    assert with_doubt.mean() == pytest.approx(without.mean().item(), abs=0.1)


@slow
@pytest.mark.parametrize("command", [["nowcast"], ["forecast", "--model", "autoregression"]])
def test_the_commands(command, tmp_path):
    cases = pd.concat(line_list(means(0), 4, 1, region=name) for name in HOSTILE_NAMES[:2])
    as_known(cases).to_csv(tmp_path / "cases.csv", index=False)
    done = bayesepi(*command, tmp_path / "cases.csv", "--seed", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "nowcast.csv")
    assert list(table) == ["region", "signal", "date", "quantile", "value"]
    assert table.query("quantile == 0.5")["value"].between(45, 125).all()
    assert "'=1+1" in set(pd.read_csv(tmp_path / "delay.csv")["region"])
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "shows how late" in html
    assert HOSTILE_NAMES[0] not in html


@slow
def test_a_backtest_of_a_line_list_sees_only_what_was_reported():
    known = as_known(line_list(means(0), 4, 1))
    date = known["onset_date"].max() - pd.Timedelta(days=20)
    model = models.Renewal(engine="laplace")
    first, second = (
        be.backtest(cases, model, forecast_dates=date, horizon=3, seed=1, draws=100).forecasts
        for cases in (known, known[(known["report_date"] <= date) | (known["id"] % 2 == 0)])
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert first.query("quantile == 0.5")["value"].between(60, 100).all()


def test_a_stated_delay_gives_a_steady_series_a_sane_last_day():
    reported = 120 * stats.gamma.cdf(np.arange(60)[::-1] + 0.5, (5 / 3) ** 2, scale=9 / 5)
    counts = be.read_counts(counts_of(noisy(reported, 1, 200)), late_by=(5, 3))
    low, high = be.nowcast(counts, seed=1)["cases"].isel(date=-1).quantile([0.025, 0.975]).values
    assert 30 < low < 120 < high < 300
