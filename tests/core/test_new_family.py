"""The example family gets everything from the core, with no edit to the package."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.models.registry import FAMILIES
from tests.helpers import START, bayesepi, counts_of, noisy

FOLDER = Path(__file__).parents[2] / "examples/endemic_wave"
TRUE = {"level": 20, "height": 150, "peak": 45, "duration": 9}
DATES = pd.date_range(START, periods=70)
MEAN = 20 + 150 * np.exp(-0.5 * ((np.arange(84) - 45) / 9) ** 2)
COUNTS = counts_of({"north": noisy(MEAN[:70], 1), "<b>south</b>": noisy(MEAN[:70], 2)})


@pytest.fixture(scope="module")
def family():
    yield runpy.run_path(str(FOLDER / "endemic_wave.py"))["EndemicWave"]
    del FAMILIES["endemic-wave"]


@pytest.fixture(scope="module")
def fitted(family):
    return be.fit(COUNTS, family(), seed=1)


def test_it_is_simulated_and_built(family):
    np.testing.assert_allclose(family().simulate(TRUE, DATES)["new"], MEAN[:70])
    assert {variable.name for variable in family().build(COUNTS).free_RVs} == {*TRUE, "dispersion"}
    with pytest.raises(be.InputError, match="give height, peak, duration too"):
        family().simulate({"level": 1}, DATES)


def test_the_estimate_and_the_posterior_recover_its_parameters(fitted):
    assert not fitted.warnings
    for name, truth in TRUE.items():
        low, high = fitted.posterior[name].quantile([0.001, 0.999], ("chain", "draw"))
        assert ((low < truth) & (truth < high)).all(), name
        assert ((low < fitted.point[name]) & (fitted.point[name] < high)).all(), name
        np.testing.assert_allclose(fitted.point[name], truth, rtol=0.2)


def test_it_is_checked_and_forecast(fitted, family):
    assert not fitted.check()["failed"].any()
    assert not be.check_priors(COUNTS, family(), seed=1)["failed"].any()
    weeks = fitted.forecast(14)["cases"].sum("date").median(("chain", "draw"))
    np.testing.assert_allclose(weeks, MEAN[70:].sum(), rtol=0.2)
    assert {"prior", "log_likelihood", "posterior_predictive"} <= set(fitted.idata)


def test_it_is_saved_and_loaded(fitted, family, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = be.load_fit(tmp_path / "fit.nc")
    assert type(loaded.model) is family
    xr.testing.assert_identical(loaded.forecast(7), fitted.forecast(7))


def test_it_is_reported(fitted, tmp_path):
    page = be.report(fitted, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "endemic level plus one wave" in page
    assert "cases a day without the wave" in page
    assert "<b>south" not in page


@pytest.mark.slow
def test_a_backtest_finds_it_better_than_the_baseline(family):
    result = be.backtest(COUNTS, "endemic-wave", horizon=7, forecast_dates=DATES[[52, 59]], seed=1)
    assert result.failures.empty
    assert result.summary().loc["endemic-wave", "relative_wis"] < 0.7


@pytest.mark.slow
def test_it_joins_an_ensemble(family, tmp_path):
    model = be.models.Ensemble([family(), be.models.Renewal(engine="laplace")], [3, 1])
    fit = be.fit(COUNTS, model, seed=1)
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").model == fit.model
    weeks = fit.forecast(14)["cases"].sum("date").median(("chain", "draw"))
    np.testing.assert_allclose(weeks, MEAN[70:].sum(), rtol=0.25)
    assert "with a weight of 75%" in be.report(fit, tmp_path / "report.html").read_text("utf-8")


def test_as_one_wave_it_has_a_final_size_and_mixes_with_curves(family, tmp_path):
    class Wave(family):
        describes_wave = True

    counts, model = counts_of(noisy(MEAN[:60] - 20, 1)), Wave(priors={"level": 0.001})
    fit = be.fit(counts, be.models.Ensemble([model, be.models.Boltzmann()]), seed=1)
    size = fit.members["endemic-wave"].posterior["final_size"]
    assert size.median() == pytest.approx(150 * 9 * np.sqrt(2 * np.pi), rel=0.1)
    assert "Final size" in be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_family_can_ask_the_core_to_correct_late_reports(family):
    class Corrected(family):
        corrects_reports = True

    shares = np.r_[np.ones(66), 0.8, 0.6, 0.4, 0.2]
    late = counts_of(np.round(10 * MEAN[:70] * shares))
    pattern = {"all": [shares[::-1][:5].tolist(), [0.0] * 5]}
    late["cases"].attrs["revisions"] = json.dumps(
        {"last": str(DATES[-1].date()), "regions": pattern}
    )
    levels = [
        be.estimate(late, kind(noise="poisson"))["level"].item() for kind in (Corrected, family)
    ]
    assert levels[0] == pytest.approx(200, rel=0.005)
    assert levels[1] < 195


@pytest.mark.slow
def test_installed_as_a_package_it_runs_by_name(tmp_path):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, FOLDER], check=True)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    table = tmp_path / "cases.csv"
    pd.DataFrame({"date": DATES, "cases": noisy(MEAN[:70], 1)}).to_csv(table, index=False)
    done = bayesepi(
        "forecast", table, "--model", "endemic-wave", "--out", tmp_path / "a", env=environment
    )
    assert "endemic level plus one wave" in done.stdout, done.stderr
    again = ("forecast", tmp_path / "a/fit.nc", "--out", tmp_path / "b")
    assert "install it or register it" in " ".join(bayesepi(*again).stderr.split())
    assert bayesepi(*again, env=environment).returncode == 0
    assert (tmp_path / "a/forecast.csv").read_text() == (tmp_path / "b/forecast.csv").read_text()
