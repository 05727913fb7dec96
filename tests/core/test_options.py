"""Noise, priors, weekdays and delays mean the same in every family that takes them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.models import CASUIR, SEIR, Gaussian, Gompertz, MLSim, Renewal, Simulator, SINDy
from bayesepi.models.registry import model_of
from tests.automaton import helpers as automaton
from tests.helpers import START, counts_of, logistic_wave, noisy, seir_cases, with_population

DATES = pd.date_range(START, periods=90)
# Chances of 0, 1 and 2 days.
DELAY = (0.2, 0.5, 0.3)
SEIR_RATES = {"R0": 2.5, "latent_period": 4, "infectious_period": 5, "reported_share": 0.4}


def bell(p, days, rng):
    return p["height"] * np.exp(-(((np.arange(days) - 40) / 9) ** 2))


@pytest.mark.slow
@pytest.mark.both
@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (Gompertz(), {"K": 1e4, "r": 0.1, "t0": 40}),
        (Gaussian(), {"a": 100, "b": 40, "c": 6}),
        (SEIR(population=1e6, signals=["cases"]), SEIR_RATES | {"initial_infected": 50}),
        (Renewal(reporting_delay=0), {"Rt": 1.2, "initial_infections": 10}),
        (
            CASUIR(
                map=automaton.geojson(),
                population=dict(zip(automaton.NAMES, automaton.PEOPLE, strict=True)),
            ),
            automaton.TRUE,
        ),
        (
            MLSim(population=1e7, containment="2021-03-20"),
            {"beta": 0.02, "k": 2, "gamma": 0.1, "i0": 50, "sigma": 0.05},
        ),
        (Simulator(bell, priors={"height": (10, 900)}), {"height": 100}),
    ],
    ids=lambda given: getattr(given, "name", ""),
)
def test_a_delay_is_a_convolution(model, parameters):
    prompt, late = (
        one.simulate(parameters, DATES)["new"].values
        for one in (model, replace(model, reporting_delay=DELAY))
    )
    expected = sum(chance * np.roll(prompt, lag, axis=-1) for lag, chance in enumerate(DELAY))
    np.testing.assert_allclose(late[..., 3:], expected[..., 3:], rtol=1e-6, atol=1e-9)
    assert not np.allclose(late, prompt, rtol=0.01)


def delayed_by_a_week(events):
    return np.convolve(events, np.diff(stats.gamma(49 / 9, scale=9 / 7).cdf(np.arange(-0.5, 40))))[
        : events.size
    ]


def test_a_curves_estimate_sees_through_the_delay():
    counts = counts_of(noisy(delayed_by_a_week(logistic_wave(80, size=1e5, peak=30)), 1, 500))
    peaks = [
        be.estimate(counts, be.models.Boltzmann(reporting_delay=delay)) for delay in ((7, 3), None)
    ]
    assert [point["peak"].item() for point in peaks] == pytest.approx([30, 37], abs=0.5)
    assert peaks[0]["peak_date"].item() == pytest.approx(37, abs=1)


@pytest.mark.slow
def test_seir_dates_a_lockdowns_effect_through_the_delay():
    # The first reports are of onsets before the table starts.
    reports = delayed_by_a_week(seir_cases(75, change=(35, 0.3), first=-14))[14:]
    counts = with_population(counts_of(noisy(reports, 1, 100)))
    model = SEIR(
        transmission=[DATES[35]],
        reporting_delay=(7, 3),
        priors={"latent_period": 4, "infectious_period": 5},
    )
    fit = be.fit(counts, model, seed=1)
    assert fit.posterior["transmission_factor"].median() == pytest.approx(0.3, rel=0.1)
    assert fit.point["transmission_factor"].item() == pytest.approx(0.3, rel=0.1)
    assert not fit.checked["failed"].any()
    assert (
        be.estimate(counts, replace(model, reporting_delay=None))["r_squared"]
        < fit.point["r_squared"] - 0.02
    )


@pytest.mark.slow
@pytest.mark.both
@pytest.mark.parametrize("noise", ["negative-binomial", "poisson", "gaussian"])
def test_the_renewal_model_takes_any_noise_and_any_prior(noise):
    steady = counts_of(np.random.default_rng(1).poisson(200, 60))
    priors = {"Rt_sd": 0.05, "initial_Rt": be.Prior("Uniform", lower=0.5, upper=1.5)}
    fit = be.fit(
        steady, Renewal(noise=noise, engine="laplace", weekday=False, priors=priors), seed=1
    )
    assert "Rt_sd" not in fit.posterior
    assert not fit.warnings
    assert fit.posterior["Rt"].median() == pytest.approx(1, abs=0.02)
    tomorrow = fit.forecast(1)["cases"]
    assert (tomorrow.mean(), tomorrow.std()) == pytest.approx((200, 16), abs=7)


def test_a_fixed_parameter_of_a_curve_is_held_and_the_rest_are_recovered(tmp_path):
    fit = be.fit(
        counts_of(noisy(logistic_wave(50), 1)),
        be.models.Boltzmann(priors={"width": 20, "dispersion": 20}),
        seed=1,
    )
    assert set(fit.priors("all")[0]) == {"size", "peak"}
    assert (fit.posterior["dx"] == 5).all()
    assert fit.posterior["size"].median() == pytest.approx(5000, rel=0.1)
    assert "<svg" in be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("family", [Gompertz, SEIR, Renewal, SINDy, CASUIR, MLSim])
def test_every_family_checks_its_settings_alike(family):
    for prior in (5, (2, 50), be.Prior("Gamma", alpha=2, beta=0.1)):
        model = family(priors={"dispersion": prior})
        assert be.models.from_json(model.to_json()) == model
    refused = {
        "must be above zero": {"priors": {"dispersion": 0}},
        "cannot be negative": {"priors": {"dispersion": be.Prior("Normal", mu=5, sigma=1)}},
        "Did you mean 'dispersion'": {"priors": {"dispersoin": 5}},
        "Unknown parameter": {"priors": {"dispersion": 5}, "noise": "poisson"},
        "Unknown noise": {"noise": "cauchy"},
    }
    for message, settings in refused.items():
        with pytest.raises(be.InputError, match=message):
            family(**settings)


@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({"noise": "poisson"}, "gaussian"),
        ({"calendar": "north"}, "autoregression"),
        ({"reporting_delay": (3, 2)}, "growth"),
    ],
)
def test_a_setting_tells_auto_which_models_are_meant(settings, first):
    assert (
        model_of("auto", **settings).chosen(counts_of(noisy(logistic_wave(30), 1)), None).labels[0]
        == first
    )
