import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.models import SINDy
from bayesepi.models.sindy.predictor import trajectory_of
from bayesepi.models.sindy.totals import totals_by_region
from bayesepi.solvers import whitening
from bayesepi.solvers.op import Kernel
from tests.helpers import HOSTILE_NAMES, bayesepi, counts_of
from tests.sindy.helpers import polynomial, reported, sir

# The second rises as x(1 − x/K)(1 + 6x/K), faster than exponentially.
LOGISTIC, CUBIC = (0, 0.2, -2e-5, 0), (0, 0.1, 5e-5, -6e-9)


@pytest.fixture(scope="module")
def learnt():
    waves = {HOSTILE_NAMES[0]: polynomial(LOGISTIC), "cubic": polynomial(CUBIC)}
    waves["rising"] = polynomial((0, 0.07, 0, 0))
    regions = {name: reported(own, 1) for name, own in waves.items()}
    return be.fit(counts_of(regions | {"flat": [7] * 61}, "cumulative"), "sindy", seed=1)


@pytest.mark.slow
def test_the_true_terms_are_found(learnt):
    terms = learnt.terms().droplevel("signal")
    logistic, cubic = terms.loc[HOSTILE_NAMES[0]], terms.loc["cubic"]
    assert (logistic["probability"] > 0.5).tolist() == [False, True, True, False]
    assert logistic.loc["x", "low"] < 0.2 < logistic.loc["x", "high"]
    assert cubic.loc["x^3", "probability"] > 0.9
    assert cubic.loc["x^3", "low"] < CUBIC[3] < cubic.loc["x^3", "high"]
    assert "x³" in learnt.equations().loc[("cubic", 1), "equation"]
    assert learnt.equations(16)["probability"].groupby("region").sum().tolist() == pytest.approx(
        [1] * 3
    )


@pytest.mark.slow
def test_solutions_that_blow_up_are_counted_and_stay_finite(learnt):
    shares = learnt.stability()["blows_up"]
    assert shares["rising"] > 0.1 > shares[HOSTILE_NAMES[0]]
    draws = learnt.forecast(365)["cases"]
    assert np.isfinite(draws).all()
    assert (draws >= 0).all()
    found = {own.code: list(own.regions) for own in learnt.warnings}
    assert "rising" in found["blows-up"]
    assert found["left-out"] == ["flat"]


def test_a_total_that_falls_has_no_more_counts():
    (window,) = totals_by_region(
        SINDy(), counts_of(reported(polynomial(LOGISTIC), 1), "cumulative")
    )
    draws = {"coefficient": np.array([[[-3.0, 0, 0, 0]]]), "initial_total": np.array([[500.0]])}
    run = trajectory_of(window, draws, 70)
    assert run.falls.tolist() == [60]
    assert not run.daily[0, 60:].any()


@pytest.mark.slow
def test_a_saved_fit_is_forecast_by_the_command(learnt, tmp_path):
    learnt.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(be.load_fit(tmp_path / "fit.nc").forecast(5), learnt.forecast(5))
    done = bayesepi("forecast", tmp_path / "fit.nc", "--out", tmp_path / "out")
    assert "The most probable equation" in done.stdout, done.stderr
    assert len(pd.read_csv(tmp_path / "out/terms.csv")) == 12
    assert HOSTILE_NAMES[0] not in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_other_models_have_no_terms(fit):
    with pytest.raises(be.InputError, match="no library of terms"):
        fit.terms()


@pytest.mark.slow
@pytest.mark.thorough
def test_an_sir_system_is_recovered():
    fit = be.fit(sir(1), SINDy(signals=["cases", "recovered"]), seed=1)
    terms = fit.terms().loc["all"]
    truth = {("cases", "active"): 0.35, ("cases", "cases*active"): -3.5e-6}
    truth[("recovered", "active")] = 0.1
    assert set(terms.index[terms["probability"] > 0.5]) == set(truth)
    assert terms.loc[list(truth), "median"].tolist() == pytest.approx(list(truth.values()), rel=0.1)


def test_the_whitening_has_the_gradient_of_its_values():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(8, 4))
    packed = whitening.packed(
        root.T @ root, rng.normal(size=4), rng.normal(size=(3, 4)), rng.normal(size=3)
    )
    pytensor.gradient.verify_grad(
        lambda values: Kernel(whitening.source(), 1)(values, pt.as_tensor(packed))[0],
        [np.r_[rng.normal(size=4), rng.uniform(1, 2, 3)]],
        rng=rng,
        mode="FAST_COMPILE",
    )
