"""The example of a family with a latent state needs only the public names, and is right."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.models.registry import FAMILIES
from tests.helpers import START, counts_of, noisy

STEP_SD = 0.3
STEPS = np.random.default_rng(1).normal(0, STEP_SD, 19)
MEANS = np.repeat(200 * np.exp(np.r_[0, STEPS.cumsum()]), 7)


@pytest.fixture(scope="module")
def model():
    yield runpy.run_path(str(Path(__file__).parents[2] / "examples/local_level.py"))["LocalLevel"]()
    del FAMILIES["local-level"]


@pytest.fixture(scope="module")
def fit(model):
    return be.fit(counts_of(noisy(MEANS, 1, 50)), model, seed=1)


def test_it_simulates_the_walk(model):
    given = {"initial": xr.DataArray(200.0), "level_steps": xr.DataArray(STEPS, dims="week")}
    run = model.simulate(given, pd.date_range(START, periods=MEANS.size))
    np.testing.assert_allclose(run["new"], MEANS)


def test_it_recovers_the_steps_and_their_sd(fit):
    for name, truth in {"level_steps": STEPS, "step_sd": STEP_SD}.items():
        draws = fit.posterior[name].squeeze("region")
        errors = (draws.mean(("chain", "draw")) - truth) / draws.std(("chain", "draw"))
        assert np.abs(errors).max() < 3.5
    assert fit.has_converged(fit.regions[0])


def test_the_walk_goes_on_in_a_forecast_and_in_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    ahead = be.load_fit(tmp_path / "fit.nc").forecast(28)["cases"]
    xr.testing.assert_equal(ahead.isel(date=slice(7)), fit.forecast(7)["cases"])
    variance = np.log(ahead).var(("chain", "draw")).values[0]
    step_variance = float((fit.posterior["step_sd"] ** 2).mean())
    assert variance[21] - variance[0] == pytest.approx(3 * step_variance, rel=0.15)


@pytest.mark.slow
def test_its_pymc_model_has_the_state_up_to_the_horizon(model, fit):
    import pymc as pm

    built = model.build(fit.counts, horizon=14)
    incidence = pm.draw(built["incidence"], random_seed=1)[0]
    assert incidence.size == MEANS.size + 14
    assert np.unique(incidence).size == 22
