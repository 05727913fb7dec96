"""Fits of simulated effects: what they recover, what they warn of, and what they write."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.models import SEIR, Renewal
from tests.effects.epidemics import (
    SEIR_PRIORS,
    TRUE,
    seir,
    staggered,
    with_covariate,
    with_shared_rt,
)

EPIDEMIC = staggered(1, regions=4)
DRAWS = ("chain", "draw")


def quick(counts, **settings):
    return be.fit(counts, Renewal(engine="laplace", **settings), seed=1, draws=150)


def warned(fit):
    return {caution.code: caution.where(9) for caution in fit.warnings}


def assert_recovered(fit, epidemic):
    rows = fit.effects(0.99).xs("all regions", level="region")
    for name, true in TRUE.items():
        assert rows.at[name, "low"] < true < rows.at[name, "high"] < 1.4 * rows.at[name, "low"]
    averted = fit.averted(7, "without closure", so_far=True)["cases"].sum("region")
    low, high = averted.quantile([0.005, 0.995])
    assert 0 < low < epidemic.averted < high < 5 * low
    assert warned(fit)["placebo"].startswith("advice fits")
    assert ";" not in warned(fit)["placebo"]
    assert "close-measures" not in warned(fit)


def test_the_renewal_model_recovers_measures_and_what_one_averted():
    assert_recovered(quick(EPIDEMIC.counts, measures=EPIDEMIC.measures), EPIDEMIC)


@pytest.mark.slow
def test_seir_recovers_them_too():
    epidemic = staggered(1, seir, regions=3)
    model = SEIR(measures=epidemic.measures, priors=SEIR_PRIORS)
    assert_recovered(be.fit(epidemic.counts, model, seed=1, draws=150), epidemic)


def test_measures_of_one_date_get_a_joint_effect_and_a_warning():
    closure = EPIDEMIC.measures.query("measure == 'closure'")
    fit = quick(
        EPIDEMIC.counts, measures=pd.concat([EPIDEMIC.measures, closure.assign(measure="b")])
    )
    rows = fit.effects().xs("all regions", level="region")
    assert rows.at["closure", "high"] > 2 * rows.at["closure", "low"]
    assert rows.loc["closure + b"].tolist() == pytest.approx([0.6] * 3, rel=0.15)
    assert warned(fit)["close-measures"].startswith("closure and b together")


def test_a_date_two_weeks_early_is_warned_of():
    early = EPIDEMIC.measures.copy()
    early.loc[early["measure"] == "closure", "from"] -= pd.Timedelta(days=14)
    fit = quick(EPIDEMIC.counts, measures=early)
    assert "closure fits better 14 days later" in warned(fit)["placebo"]


def test_an_uncertain_date_is_found():
    counts = EPIDEMIC.counts.isel(region=[0])
    own = EPIDEMIC.measures.query("region == 'region 0'").set_index("measure")
    first, last = (own.at["closure", "from"] + pd.Timedelta(days=days) for days in (-8, 16))
    fit = quick(counts, measures=own.drop("closure").reset_index(), transmission=[(first, last)])
    low, high = fit.posterior["change_1_day"].quantile([0.005, 0.995])
    assert low < 8 < high < low + 16


@pytest.mark.slow
def test_a_covariate_is_recovered_and_its_future_is_used_but_never_backtested(tmp_path):
    table = with_covariate(1, ahead=21)
    fit = quick(table, covariates="temperature")
    for name, true, width in (("coefficient", 0.02, 0.025), ("lag", 6, 9)):
        low, high = fit.posterior[f"temperature_{name}"].quantile([0.005, 0.995])
        assert low < true < high < low + width
    is_ahead = table["new_cases"].isna()
    hot = table.assign(temperature=table["temperature"].mask(is_ahead, 20))
    cold = table.assign(temperature=table["temperature"].mask(is_ahead, -10))
    high, low = (quick(one, covariates="temperature").forecast(21)["cases"] for one in (hot, cold))
    assert high[..., -1].median() > 2 * low[..., -1].median()
    values = table.groupby("date")["temperature"].first()
    results = []
    for own in (values, values.mask(values.index > "2021-06-01", 50)):
        effect = be.effects.Covariates("temperature", values={"temperature": own})
        model = Renewal(effects=[effect], engine="laplace")
        options = {"horizon": 7, "forecast_dates": ["2021-06-01"], "seed": 1, "draws": 50}
        results.append(be.backtest(table.drop(columns="temperature"), model, **options).forecasts)
    pd.testing.assert_frame_equal(*results)
    assert (results[0]["model"] == "renewal").any()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(be.load_fit(tmp_path / "fit.nc").forecast(28), fit.forecast(28))


def test_a_measure_that_is_yet_to_come_is_left_out_of_the_joint_effect():
    later = pd.DataFrame({"measure": ["curfew"], "from": [pd.Timestamp("2021-06-01")]})
    respelt = EPIDEMIC.measures.assign(region=EPIDEMIC.measures["region"].str.upper())
    fit = quick(EPIDEMIC.counts, measures=pd.concat([respelt, later]))
    joint = fit.effects().loc["all measures", "all regions"]
    assert joint.tolist() == pytest.approx([0.48] * 3, rel=0.15)
    assert warned(fit)["unseen-measure"] == "curfew is in force on none of them"


def test_a_lag_beyond_its_prior_is_warned_of():
    table = with_covariate(1, lag=10)
    fit = quick(
        table,
        covariates="temperature",
        priors={"temperature_lag": be.Prior("Uniform", lower=0, upper=6)},
    )
    assert warned(fit)["at-limit"].startswith("temperature_lag")


def test_pooling_lowers_the_error_of_small_regions():
    counts, truth = with_shared_rt(1, regions=12)
    pooled, apart = (
        np.abs(quick(counts, pooled=pooled).posterior["Rt"].median(DRAWS) - truth).mean()
        for pooled in (True, False)
    )
    assert pooled < 0.8 * apart


def test_a_day_that_all_regions_report_late_is_no_fall_in_rt():
    counts, truth = with_shared_rt(2, regions=25, days=56, sizes=(100, 200))
    counts["cases"] *= np.exp(np.random.default_rng(1).normal(0, 0.15, 56)) * np.r_[[1] * 55, 0.7]
    counts["cases"].values = counts["cases"].values.round()
    fit = quick(counts, pooled=True)
    low, high = fit.posterior["Rt"][..., -1].mean("region").quantile([0.005, 0.995])
    assert low < truth[:, -1].mean() < high
    assert float(fit.posterior["shock_sd"].median()) == pytest.approx(0.15, rel=0.3)


def test_an_uncertain_interval_widens_rt_as_the_growth_rate_says_and_keeps_the_forecast():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=42)})
    table["new_cases"] = rng.poisson(2000 * np.exp(0.1 * np.arange(42)))
    unsure = quick(table, generation_interval=[(4, 9), 2], damping=1)
    sure = quick(table, generation_interval=(6, 2), damping=1)
    np.testing.assert_array_equal(unsure.forecast(7)["cases"], sure.forecast(7)["cases"])
    mean = unsure.posterior["generation_interval_mean"]
    # For a gamma, R = (1 + r·variance/mean) ^ (mean²/variance).
    ratio = unsure.posterior["Rt"][..., 20] / (1 + 0.1 * 4 / mean) ** (mean**2 / 4)
    assert float(np.log(ratio).std()) < 0.4 * float(np.log(unsure.posterior["Rt"][..., 20]).std())
    assert float(ratio.median()) == pytest.approx(1, abs=0.03)


def test_a_renewal_scenario_scales_rt():
    fit = quick(EPIDEMIC.counts.isel(region=[0]))
    same, stopped = (f"transmission*{factor} from 2021-05-24" for factor in (1, 0))
    assert (fit.averted(28, same)["cases"] == 0).all()
    assert (fit.averted(28, stopped)["cases"] > 0).all()
    assert fit.forecast(28, scenario=stopped)["cases"][..., -1].median() == 0
    with pytest.raises(be.InputError, match="can only scale"):
        fit.forecast(7, scenario="R0=1 from 2021-05-24")
    with pytest.raises(be.InputError, match="no measures to undo"):
        fit.averted(7, "without closure")


@pytest.mark.slow
def test_a_compartmental_date_of_change_is_reported_and_undone():
    counts = staggered(3, seir, regions=1).counts
    fit = be.fit(counts, SEIR(transmission="2021-04-05", priors=SEIR_PRIORS), seed=1, draws=100)
    factor = fit.posterior["transmission_factor"].isel(region=0, change=0)
    assert fit.effects()["median"].item() == pytest.approx(float(factor.median()), rel=0.01)
    averted = fit.averted(7, "without 2021-04-05")["cases"].isel(region=0)
    assert ((averted > 0) == (factor < 1)).all()


@pytest.mark.slow
def test_the_command_writes_the_effects_and_keeps_names_as_text(tmp_path, capsys):
    counts = EPIDEMIC.counts.to_dataframe().rename(columns={"cases": "new_cases"})
    counts.to_csv(tmp_path / "cases.csv")
    hostile = EPIDEMIC.measures.replace({"masks": "=<b>masks</b>"})
    hostile.to_csv(tmp_path / "measures.csv", index=False)
    flags = "--without closure --pooled --engine laplace --draws 50 --track-record 0 --seed 1"
    files = [tmp_path / "cases.csv", "--measures", tmp_path / "measures.csv", "--out", tmp_path]
    with pytest.raises(SystemExit, match="0"):
        run(["forecast", *map(str, files), *flags.split()])
    effects = pd.read_csv(tmp_path / "effects.csv")
    assert list(effects) == ["effect", "region", "median", "low", "high"]
    assert effects.groupby("effect").size().to_dict() == {
        "'=<b>masks</b>": 5,
        "advice": 5,
        "all measures": 1,
        "closure": 5,
    }
    rows = pd.read_csv(tmp_path / "scenarios.csv").query("signal == 'cases' and quantile == 0.5")
    sums = rows.groupby("kind")["value"].sum()
    assert sums["averted"] > sums["averted_so_far"] == pytest.approx(EPIDEMIC.averted, rel=0.5)
    assert "closure averted about" in " ".join(capsys.readouterr().out.split())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "To read one as a cause" in page
    assert "<b>masks" not in page
