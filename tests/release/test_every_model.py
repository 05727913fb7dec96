"""One contract for every registered model. A new model gets it by being registered."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesepi as be
from bayesepi.models.registry import FAMILIES, named, settings_of
from tests.helpers import START, counts_of, noisy, seir_cases, with_population
from tests.story import assert_draws_agree, assert_files_agree

pytestmark = pytest.mark.slow

REGIONS, HORIZON = ["=1+1", "<b>north</b>"], 5
WAVE = seir_cases(63, r0=3.5, people=1e5, seed=20)
COUNTS = with_population(
    counts_of({own: noisy(WAVE, at) for at, own in enumerate(REGIONS)}), people=1e5
)
DATES = COUNTS.indexes["date"]
QUICK = {"seed": 1, "draws": 100}
# A model gets those that it takes: what the counts cannot tell it, and short searches.
SETTINGS = {
    "map": pd.DataFrame({"region": REGIONS, "row": [1, 1], "column": [1, 2]}),
    "network": be.models.NeuralNetwork(channels=2, hidden=8, movies=100, epochs=1),
    "containment": START + pd.Timedelta(days=30),
    "restrictions": START + pd.Timedelta(days=30),
    "area": dict.fromkeys(REGIONS, 100),
    "budget": 200,
    "repeats": 2,
}
TRAVEL = pd.DataFrame([[0, 50], [50, 0]], REGIONS, REGIONS)
# The steps that cannot apply, and what the model says instead.
REFUSALS = {
    ("ensemble", "build"): "no single PyMC model",
    ("baseline", "build"): "no priors",
    ("learned", "build"): "no PyMC model",
    ("bridge", "build"): "no PyMC model",
    ("growth", "build"): "no PyMC model",
}
# It starts from the first totals, which these new counts lack, so it must say that it misses them.
MISFITS = {"seirsd-network"}


def model_of(name):
    settings = {k: v for k, v in SETTINGS.items() if k in settings_of(name)}
    # Travel couples the regions, so only a model with a hub gets it.
    return named(name, **settings, **({"travel": TRAVEL} if "hub" in settings_of(name) else {}))


def counts_for(model):
    """The bridge regression needs an indicator too."""
    if model.name != "bridge":
        return COUNTS
    visits = counts_of({own: noisy(3 * WAVE, 5 + at) for at, own in enumerate(REGIONS)})
    return COUNTS.assign(visits=visits["cases"])


@pytest.fixture(scope="module", params=[*FAMILIES, "curves"])
def model(request):
    return model_of(request.param)


@pytest.fixture(scope="module")
def fit(model):
    return be.fit(counts_for(model), model, **QUICK)


def test_its_description_comes_back(model):
    assert be.models.from_json(model.to_json()) == model


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(own, marks=[pytest.mark.torch] if "network" in settings_of(own) else [])
        for own in [*FAMILIES, "curves"]
    ],
)
def test_an_estimate_can_be_simulated(name, request):
    if "network" in settings_of(name):
        request.getfixturevalue("networks")
    model = model_of(name)
    point = be.estimate(counts_for(model), model, seed=1)
    assert {"stable", "note"} <= set(point)
    assert {"model", "fingerprint", "versions"} <= set(point.attrs)
    if isinstance(model, be.models.Ensemble):
        point = dict(
            zip(model.labels, (be.estimate(COUNTS, m) for m in model.members), strict=True)
        )
    # The automaton starts from a map of the last weeks, and cannot run before it.
    dates = DATES[-14:]
    run = model.simulate(point, dates)
    assert run["new"].sizes["date"] == run["cumulative"].sizes["date"] == dates.size
    assert np.isfinite(run["new"].isel(date=slice(1, None))).all()
    assert (run["new"].sum("date") > 0).all()


def test_build(model):
    import pymc as pm

    if reason := REFUSALS.get((model.name, "build")):
        with pytest.raises(be.InputError, match=reason):
            model.build(counts_for(model))
        return
    graph = model.build(COUNTS)
    assert isinstance(graph, pm.Model)
    assert graph.free_RVs
    assert graph.observed_RVs or graph.potentials


def covers(fit):
    """Whether as many reports lie in the 95% intervals as do, by chance, 999 times in 1,000."""
    pit = fit.checked["pit"].to_series().dropna()
    return pit.between(0.025, 0.975).sum() >= stats.binom(pit.size, 0.95).ppf(0.001)


def test_summary_and_checks(fit):
    assert fit.regions == REGIONS
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (4, QUICK["draws"])
    table = fit.summary()
    assert {"estimate", "median", "low", "high", "r_hat", "ess_bulk"} <= set(table)
    assert not ((table["low"] > table["median"]) | (table["median"] > table["high"])).any()
    checked = fit.check()
    assert set(checked["failed"].dims) == {"region", "signal", "statistic"}
    assert covers(fit) != (fit.model.name in MISFITS)
    assert covers(fit) or "wrong-shape" in {caution.code for caution in fit.warnings}
    assert "observed_data" in fit.idata


def test_intervals_that_are_too_narrow_would_break_the_contract():
    assert not covers(be.fit(COUNTS, named("seir", noise="poisson"), **QUICK))


def test_forecast(fit):
    drawn = fit.forecast(HORIZON)
    assert drawn["cases"].dims == ("chain", "draw", "region", "date")
    assert drawn.indexes["date"][0] == DATES[-1] + pd.Timedelta(days=1)
    assert (np.isfinite(drawn["cases"]) & (drawn["cases"] >= 0)).all()
    so_far = drawn["cumulative_cases"] - drawn["cases"].cumsum("date")
    assert (so_far == COUNTS["cases"].sum("date")).all()


def test_it_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = be.load_fit(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    xr.testing.assert_identical(loaded.forecast(HORIZON), fit.forecast(HORIZON))


def test_its_report_and_files_tell_one_story(fit, tmp_path):
    assert_draws_agree(fit, 28)
    assert_files_agree(fit, 14, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page
    assert "&lt;b&gt;north" in page
    assert REGIONS[1] not in page


def test_a_backtest_scores_the_forecast_of_the_fit(model, fit):
    dates = pd.date_range(START, periods=DATES.size + HORIZON)
    longer = counts_for(model).reindex(date=dates, fill_value=50)
    result = be.backtest(longer, model, horizon=HORIZON, forecast_dates=DATES[-1], **QUICK)
    own = be.forecast_table(fit, HORIZON).query("kind == 'new'")
    assert result.forecasts["value"].tolist() == own["value"].tolist()
    assert result.summary().loc[model.name, "forecasts"] == len(REGIONS) * HORIZON
