"""A setting is used as given, refused or warned of. None is dropped in silence."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.api.modelling import prepare
from bayesepi.effects import ChangePoints, Covariates
from bayesepi.models import SEIR, Autoregression, Baseline, Ensemble, Renewal
from bayesepi.models.registry import model_of
from tests.helpers import counts_of, logistic_wave, noisy, with_population

CASES = counts_of(noisy(np.full(60, 200), 1))
DEATHS = counts_of(noisy(np.full(60, 20), 2), signal="deaths")
IMPORTED = counts_of(noisy(np.full(60, 20), 3), signal="imported_cases")
BOTH = xr.merge([CASES, DEATHS])
DATES = pd.date_range("2021-03-01", periods=70)
SEIR_VALUES = {"R0": 2, "latent_period": 3, "infectious_period": 4, "initial_infected": 10}
SEIR_VALUES |= {"reported_share": 1, "population": 1e7}


def notices(counts, model, signal=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(counts, model, signal)
    return " ".join(str(one.message) for one in caught)


def test_deaths_that_follow_infection_by_a_reporting_delay_are_warned_of():
    assert "--death-delay is not used" in notices(DEATHS, Renewal(death_delay=(25, 8)))
    assert "--death-delay" not in notices(DEATHS, Renewal(reporting_delay=(23, 9)))
    assert "--death-delay" not in notices(BOTH, Renewal(), "deaths")


@pytest.mark.parametrize("depletion", [True, False])
def test_a_fatality_is_claimed_only_where_it_is_used(depletion):
    counts, model = with_population(DEATHS, 1e7), Renewal(fatality=0.01, depletion=depletion)
    assert ("fatality is not used" in notices(counts, model)) != depletion
    methods = " ".join(model.settled(counts).specification(counts))
    assert ("The infection fatality is about" in methods) == depletion


def test_imports_are_not_set_beside_true_infections_in_silence():
    counts = with_population(xr.merge([CASES.rename(cases="local_cases"), IMPORTED]), 1e7)
    change = {"transmission": ["2021-04-01"]}
    assert prepare(counts[["local_cases"]], Renewal(**change), None)[1].depletion
    assert not prepare(counts, Renewal(**change), None)[1].depletion
    assert "Rt will be too high" in notices(counts, Renewal(depletion=True))


def test_an_ensemble_names_a_signal_that_its_member_loses():
    model = Ensemble([Renewal(signals=["cases", "deaths"]), Autoregression()])
    assert "renewal does not fit deaths" in notices(BOTH, model, "cases")
    assert "does not fit" not in notices(BOTH, Ensemble([Renewal(), Autoregression()]), "cases")


def test_an_ensemble_with_sizes_forecasts_a_share_and_not_its_odds():
    table = pd.DataFrame({"date": DATES[:20], "region": "a", "percent positive": 60.0})
    counts = be.read_counts(table, signal="percent positive")
    fit = be.fit(counts, Ensemble([Baseline()], sizes={"a": 10}), seed=1, draws=50)
    assert float(fit.forecast(1)[fit.signal].median()) == pytest.approx(60, abs=1)


@pytest.mark.slow
def test_the_default_uses_a_setting_or_says_that_it_has_no_use_for_it():
    young = counts_of(noisy(logistic_wave(30, peak=35), 1))
    assert "no use for --weekday" in notices(young, model_of("auto", weekday=True))
    weekly = {"cases": 200, "deaths": 6}
    counts = xr.merge(
        [counts_of(noisy(np.full(60, n), 1), signal=k, period=7) for k, n in weekly.items()]
    )
    ensemble = prepare(counts, model_of("auto", death_delay=(30, 5)), "deaths")[1]
    assert {one.death_delay for one in ensemble.members if one.name == "renewal"} == {(30, 5)}


def test_a_switch_of_an_effect_is_true_or_false():
    with pytest.raises(be.InputError, match="Give true or false"):
        Renewal(effects=["random-walk shared=no"])


def test_a_delay_that_is_too_long_is_called_that():
    with pytest.raises(be.InputError, match="add up to under 60 days"):
        Renewal(reporting_delay=(42, 20))
    with pytest.raises(be.InputError, match="add up to under 60 days"):
        be.streams.Level(stay=(180, 60))
    assert be.streams.Level(stay=np.float64(5)) == be.streams.Level(stay=5.0)


def test_simulate_matches_the_regions_of_measures_as_a_fit_does():
    values = SEIR_VALUES | {"masks_factor": 0.5, "R0": xr.DataArray([2], {"region": ["Kent"]})}
    exact, folded = (
        SEIR(measures=[("masks", name, "2021-03-20", None)]).simulate(values, DATES)["new"]
        for name in ("Kent", "kent")
    )
    xr.testing.assert_allclose(exact, folded)


def test_simulate_takes_a_lag_beyond_the_default_prior():
    step = pd.Series(1.0 * (np.arange(200) >= 100), pd.date_range("2020-11-30", periods=200))
    model = SEIR(effects=[Covariates(["x"], values={"x": step})])
    values = SEIR_VALUES | {"R0": 1, "x_coefficient": -2}
    first, second = (
        model.simulate(values | {"x_lag": lag}, DATES)["new"].values.argmax() for lag in (30, 40)
    )
    assert second - first == pytest.approx(10, abs=1)


def test_simulate_refuses_what_it_would_ignore():
    starts = xr.DataArray(pd.to_datetime(["2021-03-01", "2021-03-20"]), dims="run")
    with pytest.raises(be.InputError, match="The start may differ by region"):
        SEIR().simulate(SEIR_VALUES | {"start": starts}, DATES)
    model = SEIR(streams={"beds": be.streams.Level(stay=(8, 4))})
    with pytest.raises(be.InputError, match="fixes beds_stay_mean"):
        model.simulate(SEIR_VALUES | {"beds_share": 0.1, "beds_stay_mean": 20}, DATES)


def test_a_backtest_leaves_out_a_change_of_transmission_that_is_still_to_come():
    model = SEIR(transmission=["2021-03-10", "2021-04-10"])
    assert model.known_on(pd.Timestamp("2021-03-20")) == SEIR(transmission=["2021-03-10"])
    assert model.known_on(pd.Timestamp("2021-03-05")) == SEIR()


@pytest.mark.parametrize(("days", "first"), [(14, "2021-04-14"), (-14, "2021-01-16")])
def test_the_placebo_of_a_range_of_dates_lies_clear_of_it(days, first):
    effect = ChangePoints(["2021-03-01..2021-03-31"])
    (name,) = effect.first_dates
    assert effect.shifted(name, days).first_dates[name] == pd.Timestamp(first)


def test_a_model_files_measures_are_beside_it(tmp_path):
    text = Path("examples/hospital.toml").read_text()
    (tmp_path / "m.csv").write_text("measure,from\nmasks,2021-03-20\n")
    (tmp_path / "model.toml").write_text(text + '\n[settings]\nmeasures = "m.csv"\n')
    assert list(be.models.from_toml(tmp_path / "model.toml").first_dates) == ["masks"]


def test_one_parameter_cannot_have_priors_of_two_families():
    parameters = be.families.Parameters(region=["a", "b"])
    mixed = [be.Prior("Normal", mu=0, sigma=1), be.Prior("Gamma", alpha=4, beta=2)]
    with pytest.raises(be.InputError, match="of one family"):
        parameters.add("x", mixed, ("region",))
