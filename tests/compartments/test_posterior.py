"""Fits of simulated and real epidemics."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesepi as be
from bayesepi.models import SEIR, Compartmental, Declaration, Flow, Observed
from tests.helpers import START, counts_of, noisy, seir_cases, with_population

KNOWN = {"latent_period": 4, "infectious_period": 5}


def holds(draws, truth, level=0.99):
    """Whether the draws' central interval contains the true value."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return low <= truth <= high


def codes(fit):
    """The codes of a fit's warnings."""
    return {caution.code for caution in fit.warnings}


def test_seir_recovers_an_epidemic_and_says_what_it_cannot(seir_fit):
    assert codes(seir_fit) == {"prior-only", "combined"}
    final = float(seir_fit.counts["cases"].sum()) + seir_cases(600)[90:].sum()
    truth = KNOWN | {"R0": 2.5, "reported_share": 0.4, "initial_infected": 50}
    truth |= {"growth_rate": max(np.roots([20, 9, -1.5])), "final_size": final}
    assert [
        name for name, value in truth.items() if not holds(seir_fit.posterior[name], value)
    ] == []
    # These reports happen to be smoother than their k of 20, even about the true means.
    ks, seen = np.geomspace(5, 100, 200)[:, None], seir_fit.counts["cases"].values
    likeliest = ks[stats.nbinom.logpmf(seen, ks, ks / (ks + seir_cases())).sum(axis=1).argmax(), 0]
    assert holds(seir_fit.posterior["dispersion"], likeliest, 0.8)
    assert holds(seir_fit.forecast(14)["cases"].sum("date"), seir_cases(104)[90:].sum())
    verdicts = seir_fit.identification()["verdict"].droplevel("region")
    assert verdicts["infectious_period"] == "prior only"
    assert verdicts["R0"] == "only in combination"
    assert verdicts["dispersion"] == "identified"


def test_the_same_seed_gives_the_same_draws(seir_fit):
    xr.testing.assert_identical(
        be.fit(seir_fit.counts, "seir", seed=1).posterior, seir_fit.posterior
    )


def test_a_saved_fit_forecasts_alike(seir_fit, tmp_path):
    seir_fit.save(tmp_path / "fit.nc")
    loaded = be.load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior, seir_fit.posterior)
    xr.testing.assert_identical(loaded.forecast(7), seir_fit.forecast(7))


def test_arviz_gets_every_group(seir_fit):
    idata = seir_fit.idata
    assert idata["log_likelihood"]["counts"].shape == (4, 1000, 90)
    assert np.median(idata["prior"]["R0"]) == pytest.approx(np.sqrt(8), rel=0.1)
    seen, drawn = idata["observed_data"]["counts"], idata["posterior_predictive"]["counts"]
    assert holds(drawn.sum("report"), seen.sum())


@pytest.mark.slow
def test_a_posterior_known_in_closed_form():
    """A constant flow is a Poisson rate, whose Gamma prior is conjugate."""
    declaration = Declaration(
        compartments=["S", "I"],
        flows={"spill": Flow("S", "I", "rate")},
        parameters={"rate": be.Prior("Gamma", alpha=3, beta=2)},
        initial={"I": 0},
        observed={"cases": Observed("spill")},
    )
    figures = [3, 5, 2, 4, 6, 1, 4, 3]
    fit = be.fit(
        counts_of(figures), Compartmental(declaration, noise="poisson", population=1e6), seed=1
    )
    exact = stats.gamma(3 + sum(figures), scale=1 / (2 + len(figures)))
    assert stats.kstest(fit.posterior["rate"].values.ravel()[::4], exact.cdf).pvalue > 0.001


RECOVERY = {
    "sir": (
        {"fatality": 0.02, "death_delay": 15, "reported_share": 0.3},
        {"R0", "fatality", "death_delay"},
        set(),
    ),
    "seirsd": (
        {"latent_period": 4, "confirmed_share": 0.3, "fatality": 0.03, "immunity_period": 700},
        {"infectious_period", "fatality"},
        {"immunity_period"},
    ),
    "suir": (
        {"reported_share": 0.3, "recovery_period": 12},
        {"recovery_period"},
        {"R0", "infectious_period"},
    ),
}


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("name", RECOVERY)
def test_each_model_recovers_what_its_signals_identify(name):
    own, identified, unidentified = RECOVERY[name]
    model = be.models.named(name)
    truth = own | {"R0": 2.0, "infectious_period": 5, "initial_infected": 20}
    # SUIR's counts stop while it still grows exponentially, as in its paper.
    dates = pd.date_range(START, periods=30 if name == "suir" else 120)
    run = model.simulate(truth | {"population": 1e7, "start": START - pd.Timedelta(days=15)}, dates)
    signals = enumerate(model.declaration.observed)
    counts = xr.merge([counts_of(noisy(run[s].values, seed, 200), signal=s) for seed, s in signals])
    fit = be.fit(with_population(counts, 1e7), model, seed=1)
    assert "not-converged" not in codes(fit)
    assert [
        key for key, value in truth.items() if not holds(fit.posterior[key], value, 0.995)
    ] == []
    table = fit.identification().droplevel("region")
    assert set(table.index[table["verdict"] == "identified"]) >= identified
    named = ", ".join(
        c.regions["all"] for c in fit.warnings if c.code in ("prior-only", "combined")
    )
    assert set(named.split(", ")) >= unidentified
    assert set(fit.forecast(3)) == {
        f"{kind}{s}" for s in fit.signals for kind in ("", "cumulative_")
    }


@pytest.mark.slow
@pytest.mark.thorough
def test_a_random_walk_follows_a_fall_that_constant_transmission_misreads():
    counts = with_population(
        counts_of(noisy(seir_cases(people=1e8, change=(41, 0.3)), 1, 100)), 1e8
    )
    fit = be.fit(counts, SEIR(priors=KNOWN, transmission="random-walk"), seed=1)
    rt = fit.posterior["Rt"].isel(region=0)
    assert holds(rt.isel(date=24), 2.5)
    assert holds(rt.isel(date=65), 0.75)
    assert "not-converged" not in codes(fit)
    growth = np.log1p(fit.forecast(28)["cases"].isel(region=0))
    assert growth.isel(date=27).std() > 4 * growth.isel(date=0).std()
    xr.testing.assert_equal(fit.forecast(9), fit.forecast(28).isel(date=slice(9)))
    assert {"against-prior", "wrong-shape"} & codes(be.fit(counts, "seir", seed=1))


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("zika-girardot", {"population": 102_225}),
        ("world", {"region": "Germany", "population": 83_783_945}),
        ("world", {"region": "Italy", "population": 60_461_826}),
    ],
)
def test_changing_transmission_converges_on_real_series(public_data, name, options):
    dates = {"since": "2020-02-24", "until": "2020-06-15"} if name == "world" else {}
    counts = be.load_dataset(name, signal="cases", **options, **dates)
    fit = be.fit(counts, SEIR(transmission="random-walk"), seed=1)
    judged = fit.convergence.isel(region=0)
    assert judged["r_hat"] <= 1.01
    assert judged["ess_bulk"] >= 400
    # On some machines one of Italy's 4,000 transitions diverges, of which the fit must warn.
    assert judged["divergences"] <= 1
    assert ("not-converged" in codes(fit)) == bool(judged["divergences"])
    rt = fit.posterior["Rt"].median(("chain", "draw", "region"))
    assert rt[3] > 1 > rt[60]


@pytest.mark.slow
@pytest.mark.thorough
def test_pooled_regions_share_the_disease_and_keep_their_own_r0():
    truths = {"a": 2.0, "b": 2.5, "c": 3.0}
    figures = {
        region: noisy(seir_cases(r0=r0), seed) for seed, (region, r0) in enumerate(truths.items())
    }
    model = SEIR(pooled=True, priors={"infectious_period": 5})
    fit = be.fit(with_population(counts_of(figures)), model, seed=1)
    assert "not-converged" not in codes(fit)
    assert fit.posterior["latent_period"].dims == ("chain", "draw")
    assert holds(fit.posterior["latent_period"], 4)
    assert all(holds(fit.posterior["R0"].sel(region=region), r0) for region, r0 in truths.items())
    assert ("(all regions)", "latent_period") in fit.summary().index
    assert fit.idata["prior_predictive"]["counts"].sizes["report"] == 270


@pytest.mark.slow
def test_an_ensemble_mixes_a_curve_with_seir(seir_fit, tmp_path):
    fit = be.fit(seir_fit.counts, be.models.Ensemble([SEIR(), be.models.Boltzmann()]), seed=1)
    assert holds(fit.forecast(14)["cases"].sum("date"), seir_cases(104)[90:].sum())
    assert "SEIR model" in be.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(be.InputError, match="Boltzmann curve has no mechanism"):
        fit.forecast(14, scenario="transmission*0.5 from 2021-05-30")


@pytest.mark.slow
def test_a_fit_refines_rk4_and_warns_of_euler_steps():
    counts = with_population(counts_of(noisy(seir_cases(20, 1.3, 0.15, 0.4, seed=0.1), 1)))
    fast = {"latent_period": (0.12, 0.2), "infectious_period": (0.3, 0.5)}
    refined = be.fit(counts, SEIR(priors=fast), seed=1, draws=100).convergence
    assert refined["steps_per_day"].item() > 2
    assert refined["step_error"].item() < 1e-3
    euler = be.fit(counts, SEIR(priors=fast, solver="euler", steps_per_day=16), seed=1, draws=100)
    assert euler.convergence["steps_per_day"].item() == 16
    assert "euler-steps" in codes(euler)


def test_draws_that_blow_up_are_rejected():
    """One Euler step a day is unstable for periods under half a day, which this prior favours."""
    model = SEIR(priors={"latent_period": (0.05, 2)}, solver="euler", steps_per_day=1)
    fit = be.fit(with_population(counts_of(noisy(seir_cases(60), 1))), model, seed=1, draws=100)
    assert fit.posterior["latent_period"].min() > 0.4
    assert np.isfinite(fit.forecast(7)["cases"]).all()
