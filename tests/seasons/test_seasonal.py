"""The seasonal model: its algebra against dense formulas, and what it recovers and foresees."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

import bayesepi as be
from bayesepi.core.unprecedented import unprecedented
from bayesepi.models.seasonal.conditioning import Conditional, Working
from bayesepi.models.seasonal.history import interpolation
from bayesepi.models.seasonal.laplace import ScoredPoint, Search
from bayesepi.probability.algebra import NUMPY
from tests.helpers import counts_of, noisy
from tests.seasons.helpers import YEAR, median_of, usual_mean, weekly, years_of

Seasonal = be.models.Seasonal


def with_rain(weeks=260, coefficient=0.3, regions=2):
    """A long table whose counts follow the rain of four weeks before."""
    rng, dates = np.random.default_rng(1), pd.date_range("2014-07-05", periods=weeks, freq="7D")
    tables = []
    for at in range(regions):
        rain = signal.lfilter([0.6], [1, -0.8], rng.normal(size=weeks + 4))
        cases = noisy(usual_mean(weeks) * np.exp(coefficient * rain[:-4]), at, 100)
        columns = {"region": f"r{at}", "date": dates, "new_cases": cases, "rainfall": rain[4:]}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


@pytest.fixture(scope="module")
def search():
    counts = years_of(2, regions=3, level=20)
    counts["cases"][1, 30:40] = np.nan
    rain = pd.Series(np.sin(np.arange(counts.sizes["date"])), counts.indexes["date"])
    model = Seasonal(effects=[be.effects.Covariates("rain", values={"rain": rain})])
    return Search(model.settled(counts)._joint(counts))


def test_the_cubic_reproduces_a_quadratic():
    positions, knots = np.linspace(1, 6, 23), np.arange(9.0)
    assert np.allclose(interpolation(positions, 9) @ knots**2, positions**2)


def test_conditioning_agrees_with_one_dense_normal(search):
    joint, knots = search.joint, search.design.knots
    p = search.values(np.random.default_rng(1).normal(0, 0.5, len(joint.parameters.priors)))
    found = Conditional(joint, search.design, p, working := Working.first(joint.history))

    own, (shared,) = (one.matrix(knots) for one in joint.covariances(p, knots, NUMPY))
    design = np.kron(np.eye(3), search.design.matrix.toarray())
    prior = design @ (linalg.block_diag(*own) + np.tile(shared, (3, 3))) @ design.T
    used = joint.history.used.ravel()
    observed = (working.values - found.offset).ravel()[used]
    covariance = prior[used][:, used] + np.diag(found.variance.ravel()[used])
    gain = np.linalg.solve(covariance, prior[used]).T

    assert np.allclose((found.log_mean - found.offset).ravel(), gain @ observed, atol=1e-6)
    variance = np.diag(prior - gain @ prior[used])
    assert np.allclose(found.log_mean_variance.ravel(), variance, atol=1e-6)
    exact = stats.multivariate_normal(cov=covariance).logpdf(observed)
    assert found.log_evidence - used.sum() * np.log(2 * np.pi) / 2 == pytest.approx(exact)


def test_the_gradient_agrees_with_finite_differences(search):
    scores = np.random.default_rng(2).normal(0, 0.5, len(search.parameters.priors))
    steps = 1e-4 * np.eye(scores.size)
    rises = [
        ScoredPoint(search, scores + one).loss - ScoredPoint(search, scores - one).loss
        for one in steps
    ]
    assert np.allclose(ScoredPoint(search, scores).gradient, np.divide(rises, 2e-4), atol=1e-2)


def test_it_recovers_the_noise_and_an_anomaly_and_its_intervals_hold():
    rng, weeks, ahead = np.random.default_rng(1), 312, 52
    scaled = np.sqrt(3) * np.arange(weeks + ahead) / YEAR / 0.3
    root = np.linalg.cholesky(linalg.toeplitz(0.4**2 * (1 + scaled) * np.exp(-scaled)))
    means = usual_mean(weeks + ahead) * np.exp(root @ rng.normal(size=(weeks + ahead, 20))).T
    counts = np.array([noisy(mean, at, 25) for at, mean in enumerate(means)])
    table = weekly({f"r{at:02}": own[:weeks] for at, own in enumerate(counts)})
    fit = be.fit(table, "seasonal", seed=1, draws=200)
    medians = fit.posterior.median()
    assert medians["noise"] == pytest.approx(0.2, rel=0.15)
    assert medians["anomaly_sd"] == pytest.approx(0.4, rel=0.2)
    assert medians["shared_season_sd"] > 5 * medians["season_sd"]
    low, high = fit.forecast(ahead)["cases"].quantile([0.05, 0.95], ["chain", "draw"]).values
    assert 0.83 < np.mean((low <= counts[:, weeks:]) & (counts[:, weeks:] <= high)) < 0.97


@pytest.mark.parametrize(("factor", "weeks"), [(10, 26), (0.02, 26), (0.01, 68)])
def test_one_year_unlike_all_others_does_not_change_what_is_usual(factor, weeks):
    mean = usual_mean(365)
    mean[248 - weeks : 248] *= factor
    fit = be.fit(weekly(noisy(mean, 1, 50)), "seasonal", seed=1, draws=200)
    low, median, high = np.quantile(fit.forecast(52)["cases"].sum("date"), [0.05, 0.5, 0.95])
    assert median == pytest.approx(usual_mean(52).sum(), rel=0.1)
    assert high < 1.6 * low
    assert "unlike any other year's" in " ".join(fit.model.assumptions(fit.counts))


def test_large_years_that_recur_and_an_outbreak_that_goes_on_are_kept():
    alternating, ongoing = usual_mean(417), usual_mean(417)
    alternating[(np.arange(417) // YEAR) % 2 == 0] *= 20
    ongoing[-30:] *= 20
    assert not unprecedented(np.array([alternating, ongoing]), YEAR, 0.25).any()


@pytest.mark.parametrize(("mean", "regions"), [(0.05, 8), (0.3, 8), (0.3, 1)])
def test_a_sparse_disease_keeps_its_mean(mean, regions):
    counts = np.random.default_rng(1).poisson(mean, (regions, 312))
    table = weekly({f"r{at}": own for at, own in enumerate(counts)})
    drawn = be.fit(table, "seasonal", seed=1, draws=200).forecast(26)["cases"]
    assert float(drawn.mean()) == pytest.approx(mean, rel=0.3)


def test_a_path_that_follows_its_counts_closely_passes_the_checks():
    dates, rng = pd.date_range("2010-01-31", periods=120, freq="ME"), np.random.default_rng(1)
    anomaly = signal.lfilter([0.4], [1, -0.7], rng.normal(size=120))
    cases = rng.poisson(2000 * np.exp(anomaly + np.cos(np.arange(120) * np.pi / 6)))
    fit = be.fit(pd.DataFrame({"date": dates, "new_cases": cases}), "seasonal", seed=1, draws=200)
    coverage = fit.checked["observed"].sel(statistic="coverage_50").item()
    assert coverage == pytest.approx(0.5, abs=0.12)


def test_the_chance_of_growth_is_of_the_mean_and_not_of_the_last_counts_noise():
    counts = noisy(100 * np.exp(0.02 * np.arange(160)), 1, 100)
    counts[-1] = 1.2 * 100 * np.exp(0.02 * 159)
    row = be.fit(weekly(counts), "seasonal", seed=1, draws=200).outlook(4).loc["all"]
    assert row["probability_rise_next"] < 0.5 < row["probability_Rt_above_1"]


@pytest.mark.slow
def test_a_covariate_and_its_lag_are_recovered_and_saved(tmp_path):
    fit = be.fit(with_rain(), Seasonal(covariates="rainfall"), signal="cases", seed=1, draws=100)
    assert fit.effects()["median"].item() == pytest.approx(np.exp(0.3), rel=0.05)
    assert fit.posterior["rainfall_lag"].median() == pytest.approx(28, abs=5)
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(8).equals(fit.forecast(8))
    page = be.report(fit, tmp_path / "report.html", track_record=0).read_text()
    assert "The factors on the expected count, where below 1 is a cut" in page


def test_a_covariate_may_be_named_like_the_shared_path():
    table = with_rain(120, regions=1).rename(columns={"rainfall": "shared_rainfall"})
    fit = be.fit(table, Seasonal(covariates="shared_rainfall"), signal="cases", seed=1, draws=20)
    assert fit.effects()["median"].item() > 1.1


def test_a_seasonal_covariate_keeps_its_seasons_in_the_future():
    dates = pd.date_range("2014-07-05", periods=208, freq="7D")
    noise = np.random.default_rng(1).normal(0, 0.5, 208)
    warmth = pd.Series(np.log(usual_mean(208, 1)) + noise, dates)
    table = be.effects.Covariates("warmth", values={"warmth": warmth}).values["warmth"]
    drawn = table.drawn(["a"], dates[-1], 365, dates[-1], 200, np.random.default_rng(1))
    assert np.ptp(drawn.mean(axis=0)) == pytest.approx(3, abs=0.5)


def test_daily_counts_and_a_region_that_lags():
    mean = np.repeat(usual_mean(170, 20), 7)
    counts = counts_of({"a": noisy(mean, 1), "b": np.r_[noisy(mean, 2)[:-17], [np.nan] * 17]})
    medians = median_of(be.fit(counts, "seasonal", seed=1, draws=100).forecast(28))
    assert medians.sum(axis=1) == pytest.approx(7 * usual_mean(174, 20)[170:].sum(), rel=0.25)


def test_an_estimate_simulates_the_seasons():
    counts = years_of()
    point, dates = be.estimate(counts, Seasonal()), counts.indexes["date"][-52:]
    run = Seasonal().simulate(point, dates + pd.Timedelta(weeks=52))["new"].values[0]
    assert np.allclose(run, usual_mean(365)[-52:], rtol=0.25)


def test_the_prior_has_not_seen_the_seasons():
    _, predictor = Seasonal().prior_predictor(years_of(3), 400, seed=1)
    logs = np.log1p(predictor.replicated("r0", "cases", np.random.default_rng(1)))
    assert np.ptp(np.median(logs, axis=1)) < 1
    assert logs.std(axis=1).min() > 1


@pytest.mark.parametrize(
    ("counts", "settings", "message"),
    [
        (years_of(0.12), {}, "for years of counts"),
        (years_of(), {"effects": [be.effects.RandomWalk()]}, "not random walk"),
        (years_of(), {"priors": {"noise": 0}}, "above zero"),
    ],
)
def test_what_it_cannot_fit_is_refused(counts, settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts, Seasonal(**settings))


def test_under_two_years_earn_a_warning():
    fit = be.fit(years_of(1.5), "seasonal", seed=1, draws=50)
    assert "few-seasons" in [caution.code for caution in fit.warnings]


@pytest.mark.slow
@pytest.mark.thorough
def test_pymc_agrees_with_the_approximation():
    dates = pd.date_range("2015-01-31", periods=36, freq="ME")
    mean = 12 * np.exp(np.cos(np.arange(36) * np.pi / 6))
    rows = [
        pd.DataFrame({"region": name, "date": dates, "new_cases": noisy(mean, at, 5)})
        for at, name in enumerate("ab")
    ]
    quick = be.fit(pd.concat(rows), Seasonal(), seed=1, draws=500)
    exact = be.fit(pd.concat(rows), Seasonal(engine="pymc"), seed=1, draws=250, tune=250, chains=2)
    for name in ("noise", "shared_season_sd", "anomaly_sd", "season_sd"):
        ours, theirs = (np.log(one.posterior[name].values) for one in (quick, exact))
        assert abs(np.median(ours) - np.median(theirs)) < 0.6 * theirs.std(), name
    assert np.allclose(median_of(quick.forecast(12)), median_of(exact.forecast(12)), 0.15, 1)
