import gzip
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.api.modelling import prepare
from bayesepi.models import Ensemble, Growth
from bayesepi.models.growth.features import weekdays
from bayesepi.models.registry import model_of
from tests.helpers import CASES, counts_of, logistic_wave, noisy
from tests.story import assert_draws_agree


def growing(days=28, regions=1, rate=0.08, start=20, dispersion=100):
    """Negative binomial daily counts about start × exp(rate × day), in each region."""
    mean = start * np.exp(rate * np.arange(days))
    return counts_of({f"r{at}": noisy(mean, at, dispersion) for at in range(regions)})


def fitted(counts, model="growth", **settings):
    return be.fit(counts, model, seed=1, draws=200, **settings)


@pytest.mark.parametrize("rate", [0.08, -0.05])
@pytest.mark.parametrize("weekly", [False, True])
def test_steady_growth_is_recovered_and_carried_on(rate, weekly):
    counts = be.read_counts(growing(49, rate=rate, start=20 if rate > 0 else 2000), weekly=weekly)
    fit, periods = fitted(counts), 1 if weekly else 7
    low, high = fit.posterior["growth_rate"].quantile([0.05, 0.95])
    assert low < rate < high
    ratio = (
        fit.forecast(periods)["cases"].sum("date").median() / counts["cases"][0, -periods:].sum()
    )
    assert float(ratio) == pytest.approx(np.exp(7 * rate), rel=0.25)


@pytest.mark.slow
def test_the_next_day_is_as_sharp_as_the_reports_allow_and_holds():
    def trial(dispersion):
        whole = growing(29, regions=40, rate=0.03, start=1000, dispersion=dispersion)
        drawn = be.fit(whole.isel(date=slice(-1)), "growth", seed=1, draws=50).forecast(14)["cases"]
        low, high = drawn.quantile([0.025, 0.975], ("chain", "draw")).values
        seen = whole["cases"].values[:, -1]
        assert np.mean((low[:, 0] <= seen) & (seen <= high[:, 0])) >= 0.875
        return np.median(high / np.maximum(low, 1), axis=0)

    quiet, rough = trial(300), trial(10)
    # Noise alone spans a factor of 1.3 and of 3.7.
    assert 1.3 < quiet[0] < 2
    assert 3 < rough[0] < 6
    assert quiet[-1] > 2 * quiet[0]


def test_a_weekly_pattern_goes_on():
    mean = 300 * np.tile([1.3, 1.3, 1.3, 1.3, 1.2, 0.4, 0.2], 7)
    week = fitted(counts_of(noisy(mean, 1, 100))).forecast(7)["cases"].median(("chain", "draw"))
    assert (week[0] / week.mean()).values == pytest.approx(mean[:7] / 300, abs=0.15)


def test_no_pattern_is_found_in_a_few_noisy_weeks():
    counts = np.array([noisy(np.full(18, 10.0), seed, 2) for seed in range(200)], dtype=float)
    assert np.mean(weekdays(counts).trusted.std(axis=1) > 0.1) < 0.05


def test_the_final_size_is_the_forecast_run_on_and_keeps_a_backlog():
    figures = noisy(logistic_wave(50), 1) + 3000 * np.eye(50)[25]
    fit = fitted(counts_of(figures), "auto")
    year = fit.forecast(364)
    xr.testing.assert_equal(year.isel(date=slice(10)), fit.forecast(10))
    assert (year["cumulative_cases"].isel(date=-1) == fit.posterior["final_size"]).all()
    assert fit.summary().loc[("all", "final_size"), "median"] == pytest.approx(8000, rel=0.05)
    low, high = fit.summary().loc[("all", "peak_date"), ["low", "median"]]
    assert 25 < low <= high < 34


def test_an_outbreak_with_no_end_in_sight_gets_a_lower_bound(tmp_path):
    fit = fitted(growing(140, rate=0.03, start=50))
    size = fit.summary().loc[("r0", "final_size")]
    assert np.isnan(size["high"])
    assert size["low"] > fit.forecast(28)["cumulative_cases"][..., -1].quantile(0.025)
    html = be.report(fit, tmp_path / "r.html", track_record=0).read_text(encoding="utf-8")
    assert "goes on with no end in sight" in html


def test_the_checks_fail_on_counts_that_it_could_not_have_made():
    assert not fitted(counts_of(noisy(logistic_wave(60), 1))).checked["failed"].any()
    steps = np.tile(np.repeat([400, 20], 4), 12)
    assert fitted(counts_of(noisy(steps, 1, 200))).checked["failed"].any()


@pytest.mark.slow
@pytest.mark.parametrize("weekly", [False, True])
def test_the_likelihood_is_that_of_the_replicates(weekly):
    counts = be.read_counts(counts_of(noisy(logistic_wave(70, 300, 35, 40), 1)), weekly=weekly)
    fit = be.fit(counts, seed=1, draws=5000)
    figures = fit.predictor.observations("all", "cases").observed
    frequency = (fit.replicates("all", "cases", "test") == figures[:, None]).mean(axis=1)
    pmf = np.exp(fit.predictor.log_likelihood("all", "cases")[:, 0])
    assert pmf == pytest.approx(frequency, rel=0.15, abs=0.005)


def test_the_default_can_still_be_checked_as_any_model_is():
    counts = counts_of(noisy(logistic_wave(40), 1))
    fit = fitted(counts, "auto")
    assert fit.idata["log_likelihood"]["counts"].shape == (4, 200, 35)
    assert np.isfinite(be.compare({"auto": fit})["elpd"]).all()
    assert not be.check_priors(counts, "auto", seed=1)["failed"].any()
    assert be.plot.prior_predictive(fit).axes
    late = be.read_counts(counts, late_by=(3, 2))
    assert be.check_priors(late, "auto", seed=1)["p_value"].notnull().all()


def test_rt_follows_from_the_growth_rate():
    fit = fitted(growing(), Growth(generation_interval=[0, 0, 0, 0, 1]))
    expected = np.exp(4 * fit.posterior["growth_rate"])
    np.testing.assert_allclose(fit.posterior["Rt"].isel(date=-1), expected, rtol=1e-4)


@pytest.mark.parametrize("setting", [{"generation_interval": (9, 4)}, {"disease": "measles"}])
def test_an_interval_gives_rt_and_leaves_the_forecast(setting):
    plain, told = fitted(growing(), "auto"), fitted(growing(), model_of("auto", **setting))
    xr.testing.assert_equal(plain.forecast(14), told.forecast(14))
    assert "Rt" in told.posterior


@pytest.mark.parametrize(
    ("setting", "notice", "members"),
    [
        ({"damping": 0.5}, "has no use for --damping", 1),
        ({"drift": True}, "Only curves take --drift", 4),
        ({"calendar": "north"}, "Only the learned model takes --calendar", 4),
    ],
)
def test_any_other_setting_says_what_it_did(setting, notice, members):
    with pytest.warns(be.DataWarning, match=notice):
        _, model = prepare(growing(), model_of("auto", **setting), None)
    assert len(model.members) == members


def test_its_weight_fades_as_the_counts_grow_old():
    chosen = [be.choose_model(growing(7 * weeks, rate=0.02)) for weeks in (26, 27, 33, 40)]
    weights = [dict(zip(one.labels, one.weights, strict=True)).get("growth", 0) for one in chosen]
    assert weights == pytest.approx([1, 0.65, 0.32, 0], abs=0.02)


def test_a_young_share_becomes_a_member():
    fit = fitted(growing(), Ensemble([be.models.Baseline()], young=0.25))
    assert (fit.model.labels, fit.model.weights) == (("baseline", "growth"), (0.75, 0.25))


def test_a_saved_fit_with_a_young_share_has_its_final_size_from_those_draws_too(tmp_path):
    packed = Path(__file__).parents[1] / "release/format2/young.nc.gz"
    (path := tmp_path / "fit.nc").write_bytes(gzip.decompress(packed.read_bytes()))
    fit = be.load_fit(path)
    total = fit.forecast(28)["cumulative_cases"].isel(date=-1).values.ravel()
    taken = fit.predictor.share("Henan", fit.seed).taken
    assert taken.mean() == 0.5
    assert (fit.wave("Henan")["final_size"][taken] >= total[taken]).all()


@pytest.mark.parametrize(
    "figures", [[0, 0, 0, 0, 1], [5, 9, 14, 30], [3, np.nan, 8, 9, np.nan, 20, 31]]
)
@pytest.mark.parametrize("period", [1, 7])
def test_the_shortest_series(figures, period):
    fit = fitted(counts_of(figures, period=period))
    assert np.isfinite(fit.forecast(9)["cases"]).all()
    assert not fit.checked["failed"].any()
    assert_draws_agree(fit, 4)


@pytest.mark.parametrize(
    ("figures", "period"), [([1, 1, 2, 2, 3, 5, 7, 10, 14, 20, 30, 70], 1), ([2, 5, 9, 15, 60], 7)]
)
def test_a_jump_as_an_outbreak_takes_off_is_no_backlog(figures, period):
    def set_aside(last):
        fit = fitted(counts_of([*figures[:-1], last], period=period))
        return next((one.regions["all"] for one in fit.warnings if one.code == "set-aside"), "")

    assert not set_aside(figures[-1])
    assert int(set_aside(5000).split()[-1]) >= figures[-2]


def test_a_region_that_starts_late_has_no_past_before_that():
    own = noisy(300 * np.exp(-0.05 * np.arange(20)), 1)
    late = fitted(counts_of({"r": np.r_[np.full(49, np.nan), own], "other": np.ones(69)}))
    alone = fitted(counts_of({"r": own}))
    shifted = late.posterior["peak_date"].sel(region="r") - 49
    np.testing.assert_array_equal(shifted, alone.posterior["peak_date"].sel(region="r"))


def test_what_the_earlier_default_took_is_still_taken():
    point = be.estimate(growing(), "auto", method="levenberg-marquardt")
    assert "gompertz" in point["member"]
    of_totals = Ensemble([be.models.Gompertz(noise="gaussian")], young=0.5)
    assert of_totals.prepared(growing(), None)[1] == of_totals


def test_other_periods_are_refused():
    with pytest.raises(be.InputError, match="daily and weekly counts"):
        fitted(be.read_counts(CASES / "monthly.csv"))


"""The growth model of young outbreaks."""


def test_an_ensembles_prior_has_all_its_draws_without_the_growth_model():
    ensemble = be.models.Ensemble([be.models.Gompertz(), be.models.Growth()])
    prior, _ = ensemble.prior_predictor(counts_of(noisy(logistic_wave(30), 1)), 100, seed=1)
    assert prior.sizes["draw"] == 100
