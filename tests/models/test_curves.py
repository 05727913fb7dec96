import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi import Prior
from bayesepi.core import milestones
from bayesepi.models import (
    Boltzmann,
    Ensemble,
    Gaussian,
    Gompertz,
    Poisson,
    Richards,
    Tanh,
)
from tests.helpers import CURVES

DATES = pd.date_range("2020-01-10", periods=60)


@pytest.mark.parametrize(
    ("curve", "parameters", "kind", "on_day_9"),
    [
        (
            Boltzmann(),
            {"A1": 5, "A2": 90, "x0": 12, "dx": 3},
            "cumulative",
            90 - 85 / (1 + math.exp(-2 / 3)),
        ),
        (Tanh(), {"a": 50, "b": 0.2, "c": -12, "d": 49}, "cumulative", 50 * math.tanh(-0.4) + 49),
        (Gaussian(), {"a": 7, "b": 12, "c": 3}, "new", 7 * math.exp(-0.25)),
        (
            Poisson(),
            {"a": 80, "b": 12},
            "new",
            80 * 12**9 * math.exp(-3) / (9**9 * math.sqrt(18 * math.pi)),
        ),
        (Gompertz(), {"K": 90, "r": 0.2, "t0": 12}, "cumulative", 90 * math.exp(-math.exp(0.4))),
        (
            Richards(),
            {"K": 90, "r": 0.2, "t0": 12, "nu": 2},
            "cumulative",
            90 / math.sqrt(1 + 2 * math.exp(0.4)),
        ),
    ],
)
def test_formula_as_printed(curve, parameters, kind, on_day_9):
    run = curve.simulate(parameters, DATES)
    assert run[kind].values[9] == pytest.approx(on_day_9)
    np.testing.assert_allclose(run["cumulative"].diff("date"), run["new"][1:], atol=1e-9)
    assert curve.simulate(parameters, DATES[::9]).equals(run.isel(date=slice(None, None, 9)))


@pytest.mark.parametrize("family", CURVES.values())
def test_size_peak_and_width_mean_what_they_say(family):
    curve = family()
    share = curve.daily_share(np.arange(600.0), {"peak": 200.2, "width": 40, "shape": 0.4})
    assert share.sum() == pytest.approx(1, abs=1e-3)
    assert share.argmax() == 200
    if "width" in curve.free:
        assert 1 / share.max() == pytest.approx(40, rel=1e-3)


def test_richards_spans_boltzmann_and_gompertz():
    days, wave = np.arange(80.0), {"peak": 30, "width": 20}
    for shape, curve in ((1, Boltzmann()), (1e-7, Gompertz())):
        richards = Richards().daily_share(days, wave | {"shape": shape})
        np.testing.assert_allclose(richards, curve.daily_share(days, wave), atol=1e-6)


def test_milestones_by_hand():
    daily = np.array([0.5, 10, 20, 19, 18, 12, 5, 0.9, 0.1])
    assert milestones.deceleration_day(daily) == 4
    assert milestones.ending_day(daily, 1) == 7
    assert np.isnan(milestones.ending_day(daily, 0.01))


@pytest.mark.parametrize(
    "model",
    [
        Richards(priors={"shape": Prior("Gamma", alpha=2, beta=1)}, weekday=True, drift=True),
        Tanh(noise="gaussian", end_threshold=5),
        Ensemble([Boltzmann(), Boltzmann(pooled=True), Poisson()], [1, 2, 4]),
    ],
)
def test_a_model_is_a_value(model):
    copy = be.models.from_json(model.to_json())
    assert copy == model
    assert hash(copy) == hash(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, dataclasses.fields(model)[0].name, None)


def test_an_ensemble_simulates_its_weighted_mean():
    low, high = ({"K": size, "r": 0.5, "t0": 10} for size in (100, 200))
    run = Ensemble([Gompertz(), Gompertz()], [3, 1]).simulate(
        {"gompertz-1": low, "gompertz-2": high}, DATES
    )
    assert run["cumulative"][-1] == pytest.approx(125)


def test_a_range_holds_95_percent():
    np.testing.assert_allclose(Prior.between(10, 90).distribution.interval(0.95), (10, 90))
    assert Prior("Gamma", alpha=3, beta=2).distribution.mean() == stats.gamma(3, scale=0.5).mean()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Boltzmann(priors={"sise": Prior.between(1, 2)}), "Did you mean 'size'"),
        (
            lambda: Boltzmann(priors={"size": Prior("Normal", mu=5, sigma=1)}),
            "size cannot be negative",
        ),
        (lambda: Boltzmann(priors={"size": "5"}), "Give a number to fix it"),
        (lambda: Boltzmann(noise="poison"), "Did you mean 'poisson'"),
        (lambda: Boltzmann(noise="gaussian", weekday=True), "no weekday effect"),
        (lambda: Boltzmann(pooled=True, priors={"width": Prior("HalfNormal", sigma=9)}), "pooled"),
        (lambda: Boltzmann().simulate({"A1": 0}, DATES), "A2, x0, dx not given"),
        (lambda: Prior("Normal", mu=0, sigma=-1), "no spread"),
        (lambda: Prior("Normal", mean=0), "takes mu and sigma"),
        (lambda: Ensemble([Boltzmann()], [1, 2]), "1 positive weights"),
        (lambda: be.models.named("boltzman"), "Did you mean 'boltzmann'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(be.InputError, match=message):
        make()


"""The curves of a single wave."""
