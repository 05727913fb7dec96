import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.core import delays
from bayesepi.models import Renewal
from bayesepi.solvers import renewal
from bayesepi.solvers.op import Kernel
from tests.helpers import START, counts_of, logistic_wave, noisy
from tests.series.helpers import gamma_days, renewal_cases, wavy_rt

RT, WEEK = wavy_rt(), np.resize([1.2, 1.2, 1.1, 1.1, 1.0, 0.7, 0.7], 90)
COUNTS = counts_of(noisy(renewal_cases(RT) * WEEK, 1, 50))
QUICK = Renewal(engine="laplace")


def held(fit, truth=RT):
    """Assert that the median Rt is near the truth, and return its 95% interval's coverage."""
    draws = fit.posterior["Rt"].isel(region=0)
    low, median, high = draws.quantile([0.025, 0.5, 0.975], ("chain", "draw")).values
    true = truth[(draws.indexes["date"] - START).days]
    assert np.abs(median - true)[1:-2].mean() < 0.06
    return np.mean((low <= true) & (true <= high))


def test_a_fixed_generation_multiplies_by_r():
    model = Renewal(generation_interval=[0, 0, 1], reporting_delay=0)
    run = model.simulate({"Rt": 2, "initial_infections": 1000}, pd.date_range(START, periods=6))
    np.testing.assert_allclose(run["new"], [2000, 2000, 4000, 4000, 8000, 8000], rtol=1e-5)


def test_growth_is_that_of_euler_and_lotka():
    run = Renewal().simulate(
        {"Rt": 1.5, "initial_infections": 100}, pd.date_range(START, periods=90)
    )
    rate = delays.growth_rate(np.array(1.5), delays.pmf((4, 2.5), same_day=False))
    assert float(np.log(run["new"][-1] / run["new"][-2])) == pytest.approx(rate, rel=1e-3)
    # For a gamma, R = (1 + r·variance/mean) ^ (mean²/variance).
    assert (1 + rate * 2.5**2 / 4) ** (4 / 2.5) ** 2 == pytest.approx(1.5, rel=0.01)


def test_a_delay_loses_no_one():
    np.testing.assert_allclose(delays.matrix((14, 8), 20, steady_before=True).sum(axis=0), 1)


def test_the_gradient():
    rng = np.random.default_rng(1)
    # Two regions, of which the second is small enough to run short of susceptible people.
    constants = renewal.packed(np.array([0, 30]), rng.random((2, 11)), 0.001, by_pmf=True)
    values = np.c_[[0.3, 0.5], [0, 25], [[0, 0.2, 0.5, 0.3]] * 2, rng.normal(0.3, 0.3, (2, 11))]
    pytensor.gradient.verify_grad(
        lambda values: Kernel(renewal.source(), 2)(values, pt.as_tensor(constants))[0],
        [values],
        rng=rng,
        mode="FAST_COMPILE",
    )


@pytest.mark.slow
def test_nuts_recovers_rt_and_the_approximation_agrees():
    exact, quick = (be.fit(COUNTS, own, seed=1) for own in ("renewal", QUICK))
    assert not exact.warnings
    assert held(exact) > 0.9
    for name in ("Rt", "dispersion", "Rt_sd", "weekday_factor"):
        ours, theirs = (own.posterior[name] for own in (quick, exact))
        spread = theirs.std(("chain", "draw"))
        assert (abs((ours - theirs).mean(("chain", "draw"))) < 0.3 * spread).all()
        assert (abs(np.log(ours.std(("chain", "draw")) / spread)) < 0.25).all()


@pytest.mark.parametrize("form", ["daily", "weekly", "gappy", "totals"])
def test_rt_is_recovered_from_any_reports(form):
    gappy = COUNTS.where(np.arange(90) % 5 != 2)
    totals = be.cumulative_counts(COUNTS).where(np.arange(90) % 5 != 2)
    counts = {"daily": COUNTS, "weekly": be.to_weekly(COUNTS), "gappy": gappy, "totals": totals}
    fit = be.fit(counts[form], QUICK, seed=1, draws=200)
    assert held(fit) > 0.85
    assert not fit.checked["failed"].any()


def test_deaths_follow_cases():
    cases = renewal_cases(wavy_rt(150), 2000)
    deaths = 0.02 * np.convolve(cases, gamma_days(14, 8))[:150]
    counts = counts_of(noisy(cases[50:136], 1, 50)).merge(
        counts_of(noisy(deaths[50:136], 2, 50), signal="deaths")
    )
    fit = be.fit(counts, QUICK, signal="deaths", seed=1, draws=200)
    assert fit.signals == ["deaths"]
    assert float(fit.posterior["share"][..., -1].median()) == pytest.approx(0.02, rel=0.15)
    assert float(fit.forecast(14)["deaths"].sum("date").median()) == pytest.approx(
        deaths[136:].sum(), rel=0.15
    )
    both = be.fit(counts, Renewal(engine="laplace", signals=["cases", "deaths"]), seed=1, draws=50)
    assert set(be.forecast_table(both, 3)["signal"]) == {"cases", "deaths"}


def test_the_pymc_model_has_the_same_density():
    fit, graph = be.fit(COUNTS, QUICK, seed=1, draws=10), QUICK.build(COUNTS)
    draw = fit.posterior.isel(chain=0, draw=0)
    point = {
        value.name: (np.log if value.name.endswith("__") else np.asarray)(
            draw[graph.values_to_rvs[value].name].values
        )
        for value in graph.value_vars
    }
    theirs = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point)
    assert theirs == pytest.approx(float(fit.idata["log_likelihood"]["counts"][0, 0].sum()))
    xr.testing.assert_allclose(
        QUICK.simulate(fit.point, COUNTS["date"].values)["infections"][:, 0],
        fit.point["infections"][:, 0],
        rtol=0.3,
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"generation_interval": "5"}, "mean and standard deviation"),
        ({"generation_interval": [0.5, 0.3, 0.2]}, "0 days, which must be 0"),
        ({"reporting_delay": (-1, 2)}, "--reporting-delay"),
        ({"damping": 2}, "from 0 to 1"),
        ({"streams": "beds: levle"}, "Did you mean 'level'"),
        ({"priors": {"R0": (1, 2)}}, "Unknown parameter"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(be.InputError, match=message):
        Renewal(**settings)


def test_laplace_drops_the_draws_that_zeros_rule_out(monkeypatch):
    ended = counts_of(np.r_[noisy(logistic_wave(40, peak=15, width=8), 1), np.zeros(85)])

    def highest_mean():
        fit = be.fit(ended, be.models.Renewal(engine="laplace"), seed=1)
        return fit.predictor.expected_reports("all", "cases")[-30:].sum(axis=0).max()

    # Thirty zeros are unlikely by a factor of a million, where 14 cases are expected.
    assert highest_mean() < 14
    monkeypatch.setattr("bayesepi.inference.laplace._MOST_RULED_OUT", 1)
    assert highest_mean() > 100


"""The renewal model on long series."""
