import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.irregular import reported_and_cleaned
from bayesepi.counts.late.lateness import completeness
from bayesepi.models import Autoregression, Renewal
from tests.helpers import counts_of, noisy

MODELS = [Autoregression(), Renewal(engine="laplace")]
STANDARD_ERRORS = 3
WEEKS = pd.date_range("2022-01-01", periods=40, freq="7D")


def versions(shares):
    """Steady counts of about 1,000 a week, of which each region has its shares by age."""
    rows = []
    for at, (region, own) in enumerate(shares.items()):
        final = noisy(np.full(40, 1000), at, 400)
        for now in range(28, 40):
            known = np.r_[np.ones(now + 1 - len(own)), own[::-1]] * final[: now + 1]
            rows += [
                (WEEKS[now], region, *each) for each in zip(WEEKS, known.round(), strict=False)
            ]
    return pd.DataFrame(rows, columns=["as_of", "region", "date", "new_cases"])


def totals_ahead(counts, model, periods):
    """Draws of the total of the next periods, with shape (region, chain, draw)."""
    fit = be.fit(counts, model, seed=1, draws=100)
    return fit.forecast(periods)["cases"].sum("date").transpose("region", "chain", "draw").values


def ahead(counts, model, periods=2):
    return np.median(totals_ahead(counts, model, periods), axis=(1, 2))


def test_shares_are_learnt_by_region():
    with pytest.warns(be.DataWarning, match="latest count is about"):
        counts = be.read_counts(versions({"slow": [0.6, 0.9], "prompt": [1.0]}))
    slow, prompt = completeness(counts["cases"])[0][:, -3:]
    assert slow == pytest.approx([1, 0.9, 0.6], abs=0.07)
    assert prompt == pytest.approx(1, abs=0.07)


def test_a_version_knows_nothing_of_later_revisions():
    table, date = versions({"a": [0.6]}), WEEKS[34]
    changed = table.assign(new_cases=table["new_cases"].mask(table["as_of"] > date, 5))
    first, second = (
        be.backtest(own, "auto", forecast_dates=date, horizon=2, seed=1, draws=50).forecasts
        for own in (table, changed)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert first.query("quantile == 0.5")["value"].tolist() == pytest.approx([1000] * 2, rel=0.12)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shares", [[0.7, 0.9], [0.2, 0.7]])
def test_late_reports_do_not_pull_the_forecast_down(model, shares):
    table = versions(dict.fromkeys("abc", shares))
    latest = table[table["as_of"] == WEEKS[-1]].drop(columns="as_of")
    assert ahead(table, model) == pytest.approx(2000, rel=0.1)
    assert (ahead(latest, model) < 1750).all()
    assert ahead(be.read_counts(latest, incomplete=2), model) == pytest.approx(2000, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["daily", "summed", "weekly"])
@pytest.mark.parametrize("fault", [8, -1.5, -0.5])
def test_backlogs_and_corrections_do_not_throw_a_forecast(model, form, fault):
    # The last day is a Saturday, and the fault is a multiple of a week's count.
    mean, dispersion = 300, 200
    sound = counts_of(noisy(np.full(153, mean), 1, dispersion))
    if form == "weekly":
        sound = be.to_weekly(sound)
    faulty = sound.copy(deep=True)
    faulty["cases"][0, -1] = 2100 * fault

    # The count that replaces the fault goes back to an earlier report, so it has a report's noise.
    replacement = reported_and_cleaned(faulty["cases"])[1][0, -1]
    days = 7 if form == "weekly" else 1
    report_sd = np.sqrt(days * (mean + mean**2 / dispersion))
    assert replacement == pytest.approx(days * mean, abs=STANDARD_ERRORS * report_sd)

    mended = sound.copy(deep=True)
    mended["cases"][0, -1] = replacement
    periods = 14 if form == "daily" else 2
    of_sound, of_faulty, of_mended = (
        totals_ahead(be.to_weekly(counts) if form == "summed" else counts, model, periods)[0]
        for counts in (sound, faulty, mended)
    )
    # Nothing else of the fault reaches the forecast, to within Monte Carlo error.
    mcse = np.hypot(*(az.mcse(draws * 1.0, method="median") for draws in (of_faulty, of_mended)))
    assert abs(np.median(of_faulty) - np.median(of_mended)) <= STANDARD_ERRORS * mcse
    # The true count is lost, so this difference is real and more draws would not shrink it. A
    # tenth is the most that one bad report may move a forecast.
    assert np.median(of_faulty) == pytest.approx(np.median(of_sound), rel=0.1)


def test_a_backlog_is_told_of():
    counts = counts_of([100] * 20 + [900], period=7)
    (caution,) = be.fit(counts, MODELS[1], seed=1, draws=50).warnings
    assert "900 on 2021-07-19 taken as 100" in str(caution)


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (np.round(10 * 3.0 ** np.arange(9)), 7),
        ([100] * 6 + [900, 1000, 1100], 7),
        ([0, 0, 0, 0, 0, 0, 700] * 6, 1),
        ([300, 150, 70, 32, 0, 0], 7),
    ],
)
def test_real_changes_are_left_alone(values, period):
    np.testing.assert_array_equal(*reported_and_cleaned(counts_of(values, period=period)["cases"]))


@pytest.mark.parametrize("versioned", [True, False])
def test_cases_reach_a_backtest_of_deaths(versioned):
    cases = versions({"a": [1.0]}).rename(columns={"new_cases": "value"}).assign(signal="cases")
    deaths = cases.assign(signal="deaths", value=cases["value"] // 9)
    medians = []
    for factor in (1, 2):
        rising = cases.assign(
            value=cases["value"].mask(cases["date"] >= WEEKS[37], cases["value"] * factor)
        )
        table = pd.concat([rising, deaths])
        table = table if versioned else table[table["as_of"] == WEEKS[-1]].drop(columns="as_of")
        result = be.backtest(
            table,
            MODELS[1],
            signal="deaths",
            kind="new",
            forecast_dates=WEEKS[38],
            seed=1,
            draws=50,
        )
        assert set(result.forecasts["signal"]) == {"deaths"}
        medians.append(result.forecasts.query("quantile == 0.5")["value"].sum())
    assert medians[1] > 1.3 * medians[0]


def test_until_keeps_the_lateness_of_the_dates_that_it_leaves():
    table = versions({"a": [0.6, 0.9]})
    last = [
        completeness(be.read_counts(table, until=date)["cases"])[0][0, -1]
        for date in (WEEKS[-1], WEEKS[-2], WEEKS[20])
    ]
    assert last == pytest.approx([0.6, 0.9, 1], abs=0.02)


def test_a_sum_says_that_it_forgets_the_lateness():
    counts = be.read_counts(versions({"a": [0.6], "b": [0.6]}))
    with pytest.warns(be.DataWarning, match="give sum_regions='both' when"):
        be.sum_regions(counts, "both")
