import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesepi as be
from bayesepi.models import Boltzmann, Gaussian, Gompertz, Poisson, ReversedGompertz, Richards, Tanh
from tests.helpers import START, counts_of, logistic_wave, noisy

TRUTHS = [
    (Boltzmann(), {"A1": 40, "A2": 9000, "x0": 31, "dx": 5}),
    (Tanh(), {"a": 4000, "b": 0.11, "c": -28, "d": 4100}),
    (Gaussian(), {"a": 300, "b": 33, "c": 6}),
    (Poisson(), {"a": 7000, "b": 27}),
    (Gompertz(), {"K": 12_000, "r": 0.1, "t0": 25}),
    (ReversedGompertz(), {"K": 9000, "r": 0.15, "t0": 35}),
    (Richards(), {"K": 8000, "r": 0.3, "t0": 35, "nu": 2.5}),
]
DATES = pd.date_range(START, periods=55)


@pytest.mark.parametrize(("curve", "truth"), TRUTHS)
def test_exact_counts_give_the_parameters_back(curve, truth):
    counts = counts_of(curve.simulate(truth, DATES)[curve.scale].values, curve.scale)
    point = be.estimate(counts, curve).isel(region=0)
    assert {name: float(point[name]) for name in truth} == pytest.approx(truth, rel=1e-5)
    assert point["stable"]
    assert point["r_squared"] == pytest.approx(1)


def test_standard_errors_match_scipy_on_the_published_form():
    totals = np.cumsum(noisy(logistic_wave(45), seed=2))

    def boltzmann(x, a1, a2, x0, dx):
        return a2 + (a1 - a2) / (1 + np.exp((x - x0) / dx))

    values, covariance = optimize.curve_fit(boltzmann, np.arange(1, 46), totals, (0, 5000, 30, 5))
    point = be.estimate(counts_of(totals, "cumulative"), "boltzmann").isel(region=0)
    names = Boltzmann.parameter_names
    np.testing.assert_allclose([point[name] for name in names], values, rtol=1e-4)
    np.testing.assert_allclose(
        [point[f"{n}_se"] for n in names], np.sqrt(np.diag(covariance)), rtol=1e-3
    )


def test_weekly_counts_give_the_daily_curve():
    curve, truth = TRUTHS[2]
    weekly = be.to_weekly(counts_of(curve.simulate(truth, DATES)["new"].values), "iso")
    assert be.estimate(weekly, curve)["b"].item() == pytest.approx(truth["b"])


@pytest.mark.parametrize(("curve", "truth"), [TRUTHS[0], TRUTHS[2], TRUTHS[4]])
def test_missing_new_counts_are_not_zeros(curve, truth):
    new = curve.simulate(truth, DATES)["new"].values.copy()
    whole = be.estimate(counts_of(new), curve)
    new[:12] = new[25:32] = np.nan
    gappy = be.estimate(counts_of(new), curve)
    for name in ("final_size", "peak_date"):
        assert gappy[name].item() == pytest.approx(whole[name].item(), rel=1e-5)


def test_a_curve_with_no_offset_is_flagged_on_high_totals():
    totals = 20_000 + np.cumsum(noisy(logistic_wave(), 1))
    assert "no offset" in be.estimate(counts_of(totals, "cumulative"), "gompertz")["note"].item()


def test_series_with_no_stable_optimum_are_named():
    counts = counts_of(
        {
            "wave": noisy(logistic_wave(50), 1),
            "growth": np.round(1.15 ** np.arange(50)),
            "one": np.eye(50)[9],
            "none": np.zeros(50),
        }
    )
    with pytest.warns(be.FitWarning, match="growth .the series has not turned"):
        point = be.estimate(counts, "boltzmann")
    assert point["stable"].values.tolist() == [True, False, False, False]


def test_monte_carlo_inflates_the_size_by_the_mean_of_a_half_normal():
    counts = counts_of(np.cumsum(logistic_wave(90)), "cumulative")
    refits = be.monte_carlo(counts, "boltzmann", repeats=300, underreporting=0.2, seed=1)
    inflation = refits["A2"].mean() / be.estimate(counts, "boltzmann")["A2"].item()
    assert inflation == pytest.approx(1 + 0.2 * np.sqrt(2 / np.pi), abs=0.005)
    assert refits.identical(
        be.monte_carlo(counts, "boltzmann", repeats=300, underreporting=0.2, seed=1)
    )


def test_monte_carlo_without_underreporting_is_the_estimate_where_reports_come_late():
    counts = be.read_counts(counts_of(noisy(logistic_wave(50, peak=35), 1)), late_by=(3, 2))
    refits = be.monte_carlo(counts, "boltzmann", repeats=2, underreporting=1e-9, seed=1)
    assert refits["A2"].values == pytest.approx(be.estimate(counts, "boltzmann")["A2"].item())


@pytest.mark.parametrize("curve", ["boltzmann", "gaussian"])
def test_a_region_with_no_new_counts_does_not_stop_the_others(curve):
    totals = np.cumsum(noisy(logistic_wave(50), 1))
    counts = counts_of({"full": totals, "once": np.r_[np.full(49, np.nan), 5]}, "cumulative")
    point = be.estimate(counts, curve)
    assert point["stable"].values.tolist() == [True, False]
    assert point["note"].sel(region="once") == "there are too few reports"


def test_underreporting_raises_the_final_size_of_a_curve_of_new_counts():
    wave = np.round(200 * np.exp(-(((np.arange(70) - 30) / 10) ** 2)))
    refits = be.monte_carlo(counts_of(wave), "gaussian", repeats=50, underreporting=0.1, seed=1)
    # The mean of |Normal(0, 0.1)| is 0.0798, and its Monte Carlo error here is 0.0017.
    assert refits["final_size"].mean() / wave.sum() == pytest.approx(1.0798, abs=0.006)
