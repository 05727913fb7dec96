import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.models import Ensemble, from_json
from bayesepi.models.auto import weighing
from bayesepi.models.auto.shape import why_recurrent
from bayesepi.models.auto.trials import Trial
from bayesepi.models.ensemble.blending import blended
from tests.helpers import HOSTILE_NAMES, counts_of, logistic_wave, noisy
from tests.series.helpers import seasons, with_visits


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        (logistic_wave(25), None),
        (logistic_wave(120, peak=50, width=30), None),
        (logistic_wave(90, peak=110), None),
        (logistic_wave(120) + logistic_wave(120, peak=95), "they have more than one wave"),
        (np.full(70, 50), "they were already high at the start"),
        (logistic_wave(300, peak=100, width=150), "they go back 42 weeks"),
    ],
)
def test_what_counts_as_one_young_outbreak(mean, reason):
    assert why_recurrent(counts_of(noisy(mean, 1))["cases"]) == reason


def test_the_provinces_get_the_growth_model():
    assert be.choose_model("china-provinces") == Ensemble([be.models.Growth()])


@pytest.mark.slow
@pytest.mark.parametrize("change", ["regions", "signals", "years"])
def test_names_and_years_change_no_choice(change, tmp_path, monkeypatch):
    # Trials that were kept by an earlier run would hide a change in how they are made.
    monkeypatch.setenv("BAYESEPI_CACHE", str(tmp_path))
    table, signal, indicator = with_visits(regions=3), "admissions", "ed_visits_share"
    first = be.choose_model(be.read_counts(table, kind="new"), signal=signal)
    assert first.members[-1].indicators == (indicator,)

    if change == "regions":
        # Places with known epidemics, in both hemispheres, and in another alphabetical order.
        table["region"] = table["region"].map({"r0": "US", "r1": "Hubei", "r2": "Australia"})
    elif change == "signals":
        # The order of these is reversed too. The word "share" stays, as it gives the unit.
        names = {signal: "influenza", indicator: "calls_share"}
        table["signal"] = table["signal"].map(names)
        signal, indicator = names.values()
    else:
        # Dates fall on the same weekdays 28 years apart.
        table["date"] -= pd.Timedelta(days=7 * 1461)
    second = be.choose_model(be.read_counts(table, kind="new"), signal=signal)
    assert [member.name for member in second.members] == [member.name for member in first.members]
    assert second.members[-1].indicators == (indicator,)
    assert (second.weights, second.spread) == (first.weights, first.spread)


def test_trials_favour_the_better_member_and_widen_a_narrow_pair():
    rng = np.random.default_rng(1)
    outcomes, noise = 5 + rng.normal(0, 0.3, 400), rng.normal(0, 0.1, (400, 200))
    found = weighing.weigh(Trial(outcomes, np.array([6 + noise, 5 + noise]), 8, 100), 0.5)
    assert found.weights[0] < 0.4
    assert found.spread > 1.1
    assert found.scores[0] > found.scores[1]


def test_blending_averages_quantiles_and_keeps_each_draws_rank():
    rng = np.random.default_rng(1)
    low, high = (np.array([own]) ** 4.0 - 0.5 for own in ([10, 30, 20], [50, 30, 40]))
    mixed = blended([low, high], np.array([0, 1, 1]), [0.5, 0.5], 1, rng)
    np.testing.assert_allclose(mixed, np.array([[20, 20, 30]]) ** 4, atol=1)


@pytest.mark.slow
def test_a_long_series_from_fit_to_report(tmp_path):
    counts = seasons(4, 60).assign_coords(region=np.array(HOSTILE_NAMES, dtype=object))
    fit = be.fit(counts, seed=1, draws=100)
    assert fit.model.labels == ("autoregression", "renewal", "learned")
    assert from_json(fit.model.to_json()).reason == fit.model.reason
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        be.load_fit(tmp_path / "fit.nc").forecast(4), drawn := fit.forecast(4)
    )
    assert (drawn["cumulative_cases"].diff("date") == drawn["cases"][..., 1:]).all()
    assert pd.notna(fit.summary().loc[("=1+1", "renewal: Rt"), "median"])
    assert "posterior_predictive" in fit.idata
    html = be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "they go back 60 weeks" in html
    assert HOSTILE_NAMES[0] not in html


def test_a_far_horizon_and_the_basis_of_rt_are_told(tmp_path, recwarn):
    counts = counts_of(noisy(np.full(60, 80), 1), period=7)
    renewal = be.models.Renewal(generation_interval=(11.5, 3.8), engine="laplace")
    fit = be.fit(counts, Ensemble([be.models.Autoregression(), renewal]), seed=1, draws=50)
    warnings.simplefilter("always")
    fit.forecast(8)
    assert not [own for own in recwarn if "weeks ahead" in str(own.message)]
    with pytest.warns(be.FitWarning, match="28 weeks ahead.*counts weeks here"):
        fit.forecast(28)
    page = be.report(fit, tmp_path / "report.html", 28).read_text()
    assert "reaches 28 weeks ahead" in page
    assert "Rt assumes a mean generation interval of 11.5 days" in page
    assert "alone, and the forecast may differ" in page


@pytest.fixture(scope="module")
def daily_fit():
    cases = 300 * np.exp(np.sin(np.arange(280) / 25))
    return be.fit(counts_of({"a": noisy(cases, 1), "b": noisy(cases / 3, 2)}), "auto", seed=1)


@pytest.mark.slow
def test_the_ensemble_holds_its_members_posteriors_and_stores_them_once(daily_fit, tmp_path):
    fit, renewal = daily_fit, daily_fit.members["renewal"]
    assert fit.posterior["renewal_Rt"].equals(renewal.posterior["Rt"])
    assert "autoregression_coefficient" in fit.posterior
    assert (fit.convergence["pareto_k"] >= fit.convergence["renewal_pareto_k"]).all()
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert not tree["members/renewal/posterior"].data_vars
    loaded = be.load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.members["renewal"].posterior, renewal.posterior)
    xr.testing.assert_identical(loaded.forecast(7), fit.forecast(7))


def test_the_ensemble_itself_is_checked_on_the_weeks_that_both_members_model(daily_fit):
    seen = daily_fit.idata["observed_data"]["counts"]
    weeks = daily_fit.counts["cases"][0, -112:].values.reshape(16, 7).sum(axis=1)
    assert seen[seen["report_region"] == "a"].values.tolist() == weeks.tolist()
    assert not daily_fit.checked["failed"].any()
    # Either member's replicates are as wide as before, so only the ensemble's can fail.
    members, weights = daily_fit.model.members, daily_fit.weights
    narrow = replace(daily_fit, model=be.models.Ensemble(members, weights, spread=0.05))
    assert narrow.checked["failed"].sel(statistic="coverage_95").all()


@pytest.mark.slow
def test_compare_gives_advice_that_works(daily_fit):
    with pytest.raises(be.InputError, match=r"backtest\(counts, fit.model.members\)"):
        be.compare([daily_fit])
    ranking = be.backtest(daily_fit.counts, daily_fit.model.members, cutoffs=1, seed=1).summary()
    assert {"autoregression", "renewal"} <= set(ranking.index)


"""How "auto" chooses and weighs the models of long series."""
