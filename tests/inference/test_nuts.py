"""Posteriors against known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi import Prior
from bayesepi.models import (
    Boltzmann,
    Gaussian,
    Gompertz,
    Poisson,
    ReversedGompertz,
    Richards,
    Tanh,
)
from tests.helpers import START, counts_of, logistic_wave, noisy, thorough

FAMILIES = [Boltzmann, Tanh, Gaussian, Poisson, Gompertz, ReversedGompertz, Richards]
WAVE = {"size": 20_000, "peak": 30, "width": 18, "shape": 0.5, "offset": 0}


def covers(draws, truth, level=0.999):
    """Whether the central credible interval of the draws covers the truth."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return low < truth < high


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_curve_recovers_its_size_timing_and_shape(family):
    curve = family()
    mean = WAVE["size"] * curve.daily_share(np.arange(60.0), WAVE)
    fit = be.fit(counts_of({f"r{seed}": noisy(mean, seed) for seed in range(10)}), curve, seed=1)
    assert not [caution for caution in fit.warnings if caution.code == "not-converged"]
    for name, truth in (WAVE | {"dispersion": 20}).items():
        if name in fit.posterior:
            draws = fit.posterior[name]
            assert sum(covers(draws.isel(region=r), truth, 0.95) for r in range(10)) >= 7, name
            closeness = 0.3 if name in ("shape", "dispersion") else 0.04
            assert draws.median(("chain", "draw")).mean() == pytest.approx(truth, rel=closeness), (
                name
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        Boltzmann,
        Gaussian,
        *thorough(*(own for own in FAMILIES if own not in (Boltzmann, Gaussian))),
    ],
)
def test_gaussian_noise_and_wide_priors_give_least_squares(family):
    wide = {"size": Prior.around(1e4, 5), "width": Prior.around(20, 3), "shape": Prior.around(1, 3)}
    curve = family(noise="gaussian", priors={n: p for n, p in wide.items() if n in family.free})
    exact = curve.value(np.arange(70.0), WAVE | {"offset": 500 * ("offset" in curve.free)})
    reports = exact + np.random.default_rng(1).normal(0, 0.004 * exact.max(), 70)
    # Counts must not fall or be negative, or they would be corrected first.
    reports = (
        np.maximum.accumulate(np.abs(reports)) if curve.scale == "cumulative" else np.abs(reports)
    )
    fit = be.fit(counts_of(reports, curve.scale), curve, seed=1)
    for name in curve.parameter_names:
        draws, error = fit.posterior[name], fit.point[f"{name}_se"].item()
        assert draws.mean() == pytest.approx(fit.point[name].item(), abs=0.15 * error), name
        assert draws.std() == pytest.approx(error, rel=0.1), name
    forecast = fit.forecast(5)
    assert (forecast["cases"] >= 0).all()


@pytest.mark.slow
def test_poisson_noise_gives_the_conjugate_gamma_posterior():
    known = {"peak": Prior("Normal", mu=30, sigma=1e-3), "width": Prior.around(20, 1e-5)}
    curve = Boltzmann(noise="poisson", priors={"size": Prior("Gamma", alpha=3, beta=0.05), **known})
    share = logistic_wave(32, size=1)
    new = np.random.default_rng(1).poisson(60 * share)
    size = be.fit(counts_of(new), curve, seed=1).posterior["size"]
    exact = stats.gamma(3 + new.sum(), scale=1 / (0.05 + share.sum()))
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(size.quantile(levels), exact.ppf(levels), atol=0.15 * exact.std())


def test_daily_weekly_and_gappy_totals_agree_on_the_final_size():
    new = noisy(logistic_wave(42), seed=4)
    totals = np.cumsum(new).astype(float)
    totals[np.random.default_rng(0).choice(np.arange(1, 41), 18, replace=False)] = np.nan
    forms = [counts_of(new), be.to_weekly(counts_of(new), "iso"), counts_of(totals, "cumulative")]
    sizes = [be.fit(form, "boltzmann", seed=1).posterior["final_size"] for form in forms]
    for size in sizes[1:]:
        assert size.median() == pytest.approx(float(sizes[0].median()), rel=0.02)
        assert covers(size, sizes[0].median(), 0.8)


def test_missing_days_are_estimated_not_taken_for_zero():
    new = noisy(logistic_wave(70), seed=2).astype(float)
    whole = new.sum()
    new[27:33] = np.nan
    size = be.fit(counts_of(new), "boltzmann", seed=1).posterior["final_size"]
    assert covers(size, whole, 0.99)
    assert size.min() > 1.1 * np.nansum(new)


@pytest.mark.slow
@pytest.mark.thorough
def test_weekday_effect_is_recovered_and_forecast():
    factors = np.array([1.5, 1.2, 1.2, 1.1, 1.0, 0.6, 0.4])
    dates = pd.date_range(START + pd.Timedelta(days=3), periods=60)
    new = noisy(logistic_wave(60, size=1e5, peak=45, width=40) * factors[dates.day_of_week], 1, 200)
    fit = be.fit(counts_of(new, start=dates[0]), Boltzmann(weekday=True), seed=1)
    found = fit.posterior["weekday_factor"].median(("chain", "draw"))[0]
    np.testing.assert_allclose(found, factors, rtol=0.1)
    week = fit.forecast(7)["cases"].median(("chain", "draw"))[0]
    assert week.idxmin().dt.weekday == 6
    assert fit.summary().loc[("all", "weekday_factor[Sunday]"), "median"] < 0.5


@pytest.mark.slow
def test_pooling_lends_a_small_region_the_others_width():
    regions = {
        f"r{s}": noisy(logistic_wave(45, size=400, peak=22 + s, width=16), s) for s in range(6)
    }
    counts = counts_of(regions | {"small": noisy(logistic_wave(45, size=12, peak=25, width=16), 9)})
    pooled, alone = (be.fit(counts, Boltzmann(pooled=flag), seed=1) for flag in (True, False))
    together, apart = (fit.posterior["width"].sel(region="small") for fit in (pooled, alone))
    assert together.std() < apart.std() / 2
    assert covers(np.exp(pooled.posterior["width_centre"]), 16)
    assert pooled.summary().loc[("(all regions)", "width_spread"), "r_hat"] < 1.02
    assert pooled.forecast(3)["cases"].notnull().all()


@pytest.mark.slow
def test_drift_follows_a_tail_that_the_curve_lacks():
    mean = logistic_wave(70, peak=20, width=12) + 15 * (np.arange(70) > 20)
    counts = counts_of(noisy(mean, 1, 50))
    with pytest.warns(be.FitWarning, match="do not have the shape"):
        rigid = be.fit(counts, Gaussian(), seed=1)
    drifting = be.fit(counts, Gaussian(drift=True), seed=1)
    weeks = [fit.forecast(7)["cases"].sum("date") for fit in (rigid, drifting)]
    assert [covers(week, 7 * 15, 0.95) for week in weeks] == [False, True]


def test_one_compilation_serves_other_curves_regions_dates_and_priors(fit, monkeypatch):
    monkeypatch.setattr("bayesepi.inference.density.module_of", None)
    curve = Tanh(priors={"width": Prior.between(5, 50)})
    other = be.fit(counts_of(noisy(logistic_wave(33), 1), start="2019-05-05"), curve, seed=1)
    assert covers(other.posterior["peak"], 30)


def test_a_month_of_weekly_reports_is_fitted_unless_other_regions_have_more():
    month, longer = [41, 4, 18, 11], [9, 20, 31, 25, 14]
    alone = be.fit(be.to_weekly(counts_of(np.repeat(month, 7)), "iso"), seed=1)
    assert covers(alone.forecast(1)["cases"], 7 * 11, 0.95)
    both = counts_of({"short": np.r_[np.nan, month], "long": longer})
    assert be.fit(both, "gaussian", seed=1).regions == ["long"]
