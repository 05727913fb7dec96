"""A built model that a user has changed in plain PyMC, and given back to `fit`."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import bayesepi as be
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.quantities import PosteriorDraws, flat_draws
from tests.core.test_paths import CASES as PATHS
from tests.core.test_paths import values_at
from tests.helpers import counts_of, group_of, logistic_wave, noisy, with_population
from tests.results.test_sensitivity import arviz_sensitivity
from tests.series.helpers import seasons

DAYS, HORIZON, PEOPLE = 60, 14, 200_000
TRUE = {"R0": 2.4, "reported_share": 0.3, "beta_mobility": 0.35}
MOBILITY = np.sin(np.arange(DAYS + HORIZON) / 5)
SURVEY_DAY, TESTED = 55, 3000


def simulated():
    """Each day's expected cases, and the share ever infected at its end, by SciPy alone."""
    state, cases, infected = np.array([PEOPLE - 60, 0, 60, 0.0]), [], []

    def slope(t, y, beta):
        infections = beta * y[0] * y[2] / PEOPLE
        return -infections, infections - y[1] / 4, y[1] / 4 - y[2] / 5, y[1] / 4

    for day in range(-14, DAYS + HORIZON):
        beta = TRUE["R0"] / 5 * np.exp(TRUE["beta_mobility"] * MOBILITY[max(day, 0)])
        after = solve_ivp(slope, (0, 1), state, args=(beta,), rtol=1e-9, atol=1e-9).y[:, -1]
        cases.append(TRUE["reported_share"] * (after[3] - state[3]))
        infected.append(1 - after[0] / PEOPLE)
        state = after
    return np.array(cases[14:]), np.array(infected[14:])


CASES, INFECTED = simulated()
COUNTS = with_population(counts_of(noisy(CASES[:DAYS], 1, 100)), PEOPLE)
SEIR = be.models.SEIR(priors={"latent_period": 4, "infectious_period": 5})
WAVE = counts_of(noisy(logistic_wave(45, peak=25), 1, 100))


@pytest.fixture(scope="module")
def extended():
    with SEIR.build(COUNTS, horizon=HORIZON) as built:
        effect = pm.Normal("beta_mobility", 0, 0.5)
    graph = pm.do(built, {"log_transmission": built["log_transmission"] + effect * MOBILITY})
    positive = np.random.default_rng(1).binomial(TESTED, INFECTED[SURVEY_DAY])
    with graph:
        ever_infected = 1 - graph["S"][0, SURVEY_DAY] / PEOPLE
        pm.Binomial("serosurvey", TESTED, ever_infected, observed=positive)
    return graph


@pytest.fixture(scope="module")
def fit(extended):
    return be.fit(COUNTS, extended, seed=1, draws=500, tune=500, chains=2)


@pytest.mark.slow
@pytest.mark.both
class TestACovariateAndASerosurvey:
    def test_at_the_simulated_values_it_is_scipys_epidemic(self, extended):
        true = {name: np.array([value]) for name, value in TRUE.items()}
        true |= {"beta_mobility": np.array(TRUE["beta_mobility"]), "initial_infected": [60.0]}
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            cases, susceptible = values_at(extended, true, [extended["expected"], extended["S"]])
        np.testing.assert_allclose(cases[0], CASES, rtol=1e-4)
        np.testing.assert_allclose(1 - susceptible[0] / PEOPLE, INFECTED, rtol=1e-4)

    def test_the_simulated_values_are_recovered(self, fit):
        for name, truth in TRUE.items():
            mean, sd = float(fit.posterior[name].mean()), float(fit.posterior[name].std())
            assert abs(mean - truth) < 4 * sd, name
            assert sd < 0.1 * truth, name
        assert fit.convergence["r_hat"].item() < 1.03
        assert fit.convergence["step_error"].item() < 0.01

    def test_the_forecast_follows_the_covariate(self, fit):
        cases = fit.forecast(HORIZON)["cases"].squeeze("region")
        np.testing.assert_allclose(cases.mean(("chain", "draw")), CASES[DAYS:], rtol=0.12)
        with pytest.raises(be.InputError, match="built up to 13 May 2021"):
            fit.forecast(HORIZON + 1)

    def test_its_log_densities_are_pymcs(self, fit, extended):
        draw = fit.posterior.isel(chain=0, draw=0)
        graph = pm.model.transform.conditioning.remove_value_transforms(extended)
        variables = [*graph.observed_RVs, *graph.free_RVs]
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            logp = graph.compile_logp(variables, sum=False)
        point = {one.name: draw[one.name].values for one in graph.free_RVs}
        ours = xr.merge([group_of(fit.idata, name) for name in ("log_likelihood", "log_prior")])
        for variable, theirs in zip(variables, logp(point), strict=True):
            np.testing.assert_allclose(ours[variable.name][0, 0], theirs, atol=2e-3)
        ours = fit.sensitivity().loc[("all", "beta_mobility"), "likelihood"]
        theirs = arviz_sensitivity(fit, "likelihood", var_names=list(TRUE))
        assert ours == pytest.approx(theirs["beta_mobility"].item(), abs=1e-3)

    def test_it_is_checked_and_compared(self, fit):
        plain = be.fit(COUNTS, SEIR, seed=1, draws=500, chains=2)
        assert not fit.check()["failed"].any()
        ranking = be.compare({"extended": fit, "plain": plain})
        assert ranking.loc["plain", "difference"] < -4 * ranking.loc["plain", "difference_se"]

    def test_it_is_reported(self, fit, tmp_path):
        page = be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
        assert "beta_mobility ~ Normal(0, 0.5)" in page
        assert "serosurvey ~ Binomial(3000" in page
        assert "beta_mobility" in fit.summary().index.get_level_values("quantity")

    def test_it_is_saved_and_loaded(self, fit, tmp_path):
        fit.save(tmp_path / "fit.nc")
        loaded = be.load_fit(tmp_path / "fit.nc")
        assert loaded.model == fit.model
        assert loaded.forecast(HORIZON).equals(fit.forecast(HORIZON))
        assert be.methods(loaded) == be.methods(fit)


def unsampled(graph, counts, monkeypatch):
    """A fit whose draws lie about the chains' start, which spares compiling the sampler."""

    def drawn(model, draws, chains, var_names, initvals, **settings):
        rng, posterior = np.random.default_rng(1), {}
        for name in var_names:
            start = initvals[name] if name in initvals else pm.draw(model[name], random_seed=1)
            scatter = rng.normal(1, 0.01, (chains, draws, *np.shape(start)))
            posterior[name] = xr.DataArray(start * scatter)
        return {"posterior": posterior, "sample_stats": xr.Dataset()}

    monkeypatch.setattr(pm, "sample", drawn)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        return be.fit(counts, graph, seed=1, draws=10, chains=2)


@pytest.mark.parametrize(
    "name",
    ["curve", "curve of totals", "renewal", "sindy", "automaton with effects", "network"],
)
@pytest.mark.slow
def test_any_family_comes_back_with_its_changed_means(name, monkeypatch, tmp_path):
    model, counts = PATHS[name]
    built = model.build(counts, horizon=7)
    fit = unsampled(pm.do(built, {"expected": 2 * built["expected"]}), counts, monkeypatch)
    base = fit.model.base.predictor(fit.counts, PosteriorDraws(fit.posterior))
    region, days = fit.regions[-1], fit.series[fit.regions[-1]].last_day + 1
    ours, plain = (
        JointPredictor.daily(one, region, fit.signal, days) for one in (fit.predictor, base)
    )
    np.testing.assert_allclose(ours[-5:], 2 * plain[-5:], rtol=1e-4, atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(7).equals(fit.forecast(7))
    assert "replaced expected" in be.report(fit, tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_changed_autoregression_forecasts_any_horizon(monkeypatch):
    counts = seasons(weeks=40)
    graph = pm.do(be.models.Autoregression().build(counts), {"counting_noise": 1.0})
    fit = unsampled(graph, counts, monkeypatch)
    assert fit.forecast(3).sizes["date"] == 3
    assert "counting_noise" not in fit.priors(fit.regions[0])[0]


def test_a_replaced_parameter_and_a_factor_reach_the_checks(monkeypatch):
    built, halved = (
        be.models.Boltzmann().build(WAVE, horizon=7),
        np.where(np.arange(45) % 9, 1, 0.5),
    )
    graph = pm.do(built, {"factor": halved, "dispersion": np.array([30.0])})
    with pytest.warns(be.FitWarning, match="forecast is made without it: all .factor."):
        fit = unsampled(graph, WAVE, monkeypatch)
    means = flat_draws(fit.posterior["expected"])[:, 0, :45] * halved
    np.testing.assert_allclose(fit.predictor.expected_reports("all", "cases").T, means, rtol=1e-6)
    assert set(fit.predictor.noise("all", "cases")["dispersion"].flat) == {30}
    assert "dispersion, LogNormal" not in be.methods(fit)
    with pytest.raises(be.InputError, match="cannot be fitted again"):
        be.fit(WAVE, fit.model)
    with pytest.raises(be.InputError, match="has no track record"):
        be.report(fit, "unwritten.html", track_record=1)
    with pytest.raises(be.InputError, match="cannot run a scenario"):
        fit.forecast(7, scenario="transmission*0.5 from 2021-04-16")


def test_an_unused_unknown_and_a_missing_horizon_are_noticed(monkeypatch):
    with be.models.Boltzmann().build(WAVE) as built:
        pm.Normal("forgotten")
    with pytest.warns(be.DataWarning) as said:
        fit = unsampled(built, WAVE, monkeypatch)
    notices = " ".join(str(one.message) for one in said)
    assert "No observation depends on forgotten" in notices
    assert "built with no horizon" in notices
    with pytest.raises(be.InputError, match=r"horizon=28"):
        fit.forecast(1)


def foreign(built):
    with pm.Model() as graph:
        pm.Normal("x")
    return graph


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (foreign, {}, "does not come from build"),
        (lambda built: pm.do(built, {"A2": np.ones(1)}), {}, "A2 only reports"),
        (lambda built: pm.do(built, {"A2": built["A2"] + 1}), {}, "A2 only reports"),
        (lambda built: pm.observe(built, {"counts": np.ones(45, int)}), {}, "no longer observes"),
        (lambda built: built, {"counts": WAVE.isel(date=slice(40))}, "from other counts"),
        (lambda built: built, {"disease": "influenza"}, "takes no disease"),
        (lambda built: built, {"engine": "nuts"}, "sampled by PyMC"),
        (lambda built: built, {"random_seed": 1}, "Give seed"),
    ],
)
def test_what_a_fit_cannot_follow_is_refused(change, arguments, message):
    graph = change(be.models.Boltzmann().build(WAVE, horizon=7))
    with pytest.raises(be.InputError, match=message):
        be.fit(**{"counts": WAVE, "model": graph} | arguments)


def test_what_is_no_fit_is_refused(tmp_path):
    built = be.models.Boltzmann().build(WAVE)
    for use in (
        lambda: be.report(built, tmp_path / "report.html"),
        lambda: be.compare([built]),
        lambda: be.methods(built),
    ):
        with pytest.raises(be.InputError, match=r"bayesepi.fit\(counts, pymc_model\)"):
            use()
    with pytest.raises(be.InputError, match=r"only bayesepi.fit takes it"):
        be.estimate(WAVE, built)


def test_euler_steps_are_judged_as_in_any_fit(monkeypatch):
    built = replace(SEIR, solver="euler", steps_per_day=1).build(COUNTS, horizon=7)
    codes = {caution.code for caution in unsampled(built, COUNTS, monkeypatch).warnings}
    assert codes & {"euler-steps", "coarse-steps"} == {"euler-steps"}


def test_the_advice_on_scenarios_works(monkeypatch):
    built = SEIR.build(COUNTS, horizon=HORIZON)
    fit = unsampled(built, COUNTS, monkeypatch)
    cut = np.log(0.5) * (np.arange(DAYS + HORIZON) >= 20)
    scenario = pm.do(built, {"log_transmission": built["log_transmission"] + cut})
    unknowns = fit.posterior[[one.name for one in scenario.free_RVs]]
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        drawn = pm.sample_posterior_predictive(
            unknowns, model=scenario, var_names=["expected"], random_seed=1, progressbar=False
        )
    ratio = group_of(drawn, "posterior_predictive")["expected"].values / fit.posterior["expected"]
    np.testing.assert_allclose(ratio[..., :20], 1, rtol=1e-5)
    assert (ratio[..., 35] < 0.7).all()


@pytest.mark.slow
def test_a_fit_of_a_built_model_warns_of_its_measures():
    measures = [("a", None, "2021-03-20", None), ("b", None, "2021-03-21", None)]
    model = be.models.Renewal(measures=measures, transmission="constant", weekday=False)
    fit = be.fit(WAVE, model.build(WAVE), seed=1, draws=100, tune=100, chains=2)
    assert "close-measures" in [warning.code for warning in fit.warnings]
