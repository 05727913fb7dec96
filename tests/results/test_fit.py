import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.inference.compat import arviz
from tests.helpers import HOSTILE_NAMES, START, counts_of, group_of, logistic_wave, noisy


def warned(fit):
    return {caution.code: set(caution.regions) for caution in fit.warnings}


def test_difficult_regions_are_named_and_spoil_no_other(fit):
    found = warned(fit)
    assert found["left-out"] == {"sparse"}
    assert found["few-counts"] == {"zeros", "single"}
    assert found["not-peaked"] == {"rising"}
    assert found["stale"] == {"stale"}
    assert not set(HOSTILE_NAMES) & set().union(*found.values())


def test_short_chains_and_small_populations_are_warned_of(counts):
    one = be.read_counts(counts, region="$x$", population=100)
    with pytest.warns(be.FitWarning, match=r"did not converge.*ESS \d+.*more draws"):
        short = be.fit(one, "boltzmann", seed=1, draws=20)
    assert "above-population" in warned(short)


def test_two_waves_are_warned_of():
    mean = logistic_wave(100, peak=20, width=12) + logistic_wave(100, peak=98, width=12)
    found = warned(be.fit(counts_of(noisy(mean, 1)), "boltzmann", seed=1))
    assert "wrong-shape" in found


def test_a_last_week_that_leaves_the_curve_is_warned_of():
    new = noisy(logistic_wave(120, size=1e5, peak=60, width=80), 1, 200)
    new[-7:] = new[-7:] // 3
    assert "recent-misfit" in warned(be.fit(counts_of(new), "boltzmann", seed=1))


def test_a_parameter_left_to_its_prior_is_named(counts):
    curve = be.models.Boltzmann(priors={"width": be.Prior.between(19.9, 20.1)})
    with pytest.warns(be.FitWarning, match=r"close to their priors: \$x\$ \(width\)"):
        be.fit(counts.sel(region=["$x$"]), curve, seed=1)


def test_key_quantities_match_the_true_wave(fit):
    wave = logistic_wave(200)
    rows = fit.summary().loc["湖北"]
    assert rows.loc["peak_height", "low"] < wave.max() < rows.loc["peak_height", "high"]
    assert rows.loc["peak_date", "median"] == pytest.approx(30, abs=1)
    assert rows.loc["end_date", "median"] == pytest.approx(30 + np.argmax(wave[30:] < 1), abs=2)
    assert abs(rows.loc["peak_date", "median_date"] - (START + pd.Timedelta(days=30))).days <= 1
    assert rows.loc["A2", "estimate"] == fit.point["A2"].sel(region="湖北")
    assert be.as_dates(fit.posterior["peak_date"]).dtype.kind == "M"


@pytest.mark.parametrize("name", ["fit", "ensemble_fit"])
def test_forecasts_are_joint_and_go_on_from_the_last_total(request, name):
    fit = request.getfixturevalue(name)
    forecast = fit.forecast(150)
    assert forecast["cases"].dims == ("chain", "draw", "region", "date")
    assert forecast.indexes["date"][0] == START + pd.Timedelta(days=50)
    own = forecast.sel(region="=1+1")
    total = fit.counts["cases"].sel(region="=1+1").sum()
    assert (own["cumulative_cases"] == total + own["cases"].cumsum("date")).all()
    assert (own["cases"] == own["cases"].round()).all()
    final = fit.posterior["final_size"].sel(region="=1+1").values.ravel()
    assert stats.ks_2samp(own["cumulative_cases"][..., -1].values.ravel(), final).pvalue > 0.001


def test_forecast_noise_is_negative_binomial(fit):
    posterior = fit.posterior.sel(region="rising")
    mean = fit.model.simulate(posterior, pd.date_range(START, periods=51))["new"][..., -1]
    tomorrow = fit.forecast(1)["cases"].sel(region="rising")[..., 0]
    scaled = (tomorrow - mean) / np.sqrt(mean + mean**2 / posterior["dispersion"])
    assert (scaled.mean(), scaled.std()) == pytest.approx((0, 1), abs=0.06)


def test_a_region_that_stopped_reporting_is_carried_over_its_gap(fit):
    first = fit.forecast(1).sel(region="stale")
    missed = first["cumulative_cases"] - first["cases"] - fit.series["stale"].total
    assert missed.median() == pytest.approx(logistic_wave(50)[40:].sum(), rel=0.35)


def test_weekly_counts_are_forecast_by_week():
    weekly = be.to_weekly(counts_of(noisy(logistic_wave(56, peak=40, width=30), 1, 100)), "iso")
    forecast = be.fit(weekly, "boltzmann", seed=1).forecast(2)["cases"]
    assert list(forecast.indexes["date"].strftime("%F")) == ["2021-05-02", "2021-05-09"]
    truth = logistic_wave(63, peak=40, width=30)[56:].sum()
    assert forecast[..., 0].median() == pytest.approx(truth, rel=0.25)


def test_a_seed_gives_a_region_the_same_numbers_alone_or_in_company(fit, counts):
    again = be.fit(counts.sel(region=["$x$"]), "boltzmann", seed=1)
    assert again.posterior.equals(fit.posterior.sel(region=["$x$"]))
    assert again.forecast(7).equals(fit.forecast(14).sel(region=["$x$"]).isel(date=slice(7)))
    assert not again.forecast(7).equals(again.forecast(7, seed=2))
    assert not be.fit(again.counts, "boltzmann", seed=2).posterior.equals(again.posterior)


def test_the_table_holds_the_draws_quantiles(fit):
    table = be.forecast_table(fit, 3)
    assert list(table) == ["region", "signal", "date", "kind", "quantile", "value"]
    assert len(table) == len(fit.regions) * 3 * 2 * 23
    rows = table.query("region == 'rising' and kind == 'cumulative'").tail(23)
    draws = fit.forecast(3)["cumulative_cases"].sel(region="rising")[..., -1]
    np.testing.assert_array_equal(
        rows["value"], np.quantile(draws, HUB_QUANTILES, method="inverted_cdf")
    )


def test_an_ensemble_draws_from_its_members_by_weight(ensemble_fit):
    chosen = ensemble_fit.posterior["member"]
    assert (chosen == 0).mean() == 0.75
    boltzmann, gompertz = (fit.posterior["final_size"] for fit in ensemble_fit.members.values())
    assert (ensemble_fit.posterior["final_size"] == boltzmann.where(chosen == 0, gompertz)).all()
    own = [
        fit.summary().loc[("rising", "final_size"), "r_hat"]
        for fit in ensemble_fit.members.values()
    ]
    assert ensemble_fit.summary().loc[("rising", "final_size"), "r_hat"] == max(own)
    assert not (
        ensemble_fit.posterior["deceleration_date"] < ensemble_fit.posterior["peak_date"]
    ).any()


@pytest.mark.parametrize("name", ["fit", "ensemble_fit"])
def test_arviz_takes_every_standard_group(request, name):
    fit = request.getfixturevalue(name)
    idata = fit.idata
    reports = int(fit.counts["cases"].sel(region=fit.regions).count())
    for group in ("log_likelihood", "posterior_predictive", "prior_predictive", "observed_data"):
        values = group_of(idata, group)["counts"]
        assert values.sizes["report"] == reports
        assert np.isfinite(values).all()
    assert "final_size" in group_of(idata, "prior")
    assert group_of(idata, "sample_stats")["diverging"].dims == ("chain", "draw")
    assert len(arviz().summary(idata, var_names=["final_size"])) == len(fit.regions)
    assert 0 < arviz().loo(idata).se < 100


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ([1, 2, 3], {}, "Too few points: cases has 3 new counts"),
        ([0] * 9, {}, "no wave to fit"),
        ([1, 2.5, 3, 1, 1], {}, "not a whole number on 2021-03-02"),
        ([1] * 9, {"seed": -1}, "--seed"),
        ([1] * 9, {"draws": 0}, "draws is 0"),
        ([1] * 9, {"signal": "deaths"}, "Unknown signal 'deaths'"),
    ],
)
def test_unfittable_input_is_named(values, settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts_of(values), "boltzmann", **settings)


def test_too_many_forecast_values_are_refused(fit, monkeypatch):
    monkeypatch.setattr("bayesepi.counts.limits.FORECAST_VALUES", 1000)
    with pytest.raises(be.InputError, match="forecast_table"):
        fit.forecast(1)
