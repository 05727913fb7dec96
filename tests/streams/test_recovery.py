"""Fits of streams against the truth of a simulation, and against published answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.core import severity
from bayesepi.counts.series import series_of
from tests.helpers import counts_of, noisy, seir_cases, with_population
from tests.streams import epidemics, school
from tests.streams.epidemics import epidemic, renewal_of, rt_interval, whole_days

QUICK = {"seed": 1, "draws": 100}
SHORT = {"seed": 1, "draws": 400, "tune": 400, "chains": 2}


def interval(fit, name):
    return fit.posterior[name].quantile([0.025, 0.975]).values


def coverage_and_width(*signals, runs=6):
    rows, stay = [], dict(zip(("beds_stay_mean", "beds_stay_sd"), epidemics.STAY, strict=True))
    model = renewal_of(*signals, engine="laplace", priors=stay if "beds" in signals else {})
    for truth in map(epidemic, range(runs)):
        low, high = rt_interval(be.fit(truth.counts, model, **QUICK))
        rows.append([np.mean((low <= truth.rt) & (truth.rt <= high)), np.mean(high - low)])
    return np.mean(rows, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("signal", epidemics.STREAMS)
def test_rt_is_recovered_from_each_kind_alone(signal):
    held, width = coverage_and_width(signal)
    assert held > 0.8
    # The prior alone gives intervals of about 0.7, and the truth ranges over about 0.45.
    assert width < 0.35


def test_a_second_stream_narrows_rt():
    held, both = coverage_and_width("wastewater", "visits")
    assert held > 0.8
    assert both < 0.9 * coverage_and_width("wastewater")[1]


def test_a_stay_is_estimated():
    beds = be.streams.Level(ascertainment=1, weekday=False)
    model = be.models.Renewal(
        signals=["admissions", "beds"], streams={"beds": beds}, engine="laplace"
    )
    low, high = interval(fit := be.fit(epidemic(1).counts, model, **QUICK), "beds_stay_mean")
    assert "rough-delay" in [one.code for one in fit.warnings]
    assert 8 < low < epidemics.STAY[0] < high < 10


def test_a_delay_is_estimated():
    model = be.models.Renewal(
        signals=["cases", "deaths"],
        streams={"deaths": be.streams.NewCounts(delay=((2, 20), 6), drift=False)},
        engine="laplace",
    )
    fit = be.fit(epidemic(1).counts, model, **QUICK)
    low, high = interval(fit, "deaths_delay_mean")
    assert 9 < low < epidemics.TO_DEATH[0] < high < 15
    low, high = interval(fit, "case_fatality")
    assert 0.04 < low < epidemics.CASE_FATALITY < high < 0.06


@pytest.mark.slow
def test_a_serosurvey_identifies_the_reported_share_and_cases_alone_do_not():
    counts, vague = epidemic(1, from_nothing=True).counts, {"reported_share": (0.05, 0.95)}
    alone, surveyed = (
        be.fit(counts, be.models.Renewal(signals=signals, priors=vague, days=105), **SHORT)
        for signals in (["cases"], ["cases", "sero_positive"])
    )
    assert np.ptp(interval(alone, "reported_share")) > 0.7
    low, high = interval(surveyed, "reported_share")
    assert 0.22 < low < epidemics.REPORTED_SHARE < high < 0.4
    assert "of infections are reported" in surveyed.model.remarks(surveyed, "all")[0]


def test_sites_have_their_own_scale_and_noise():
    truth, rng = epidemic(2), np.random.default_rng(1)
    load = epidemics.later(np.r_[[truth.infections[0]] * 60, truth.infections], whole_days((8, 5)))[
        60:
    ]
    table = {"date": truth.counts["date"].values}
    for site, scale, sd in (("north", 1e3, 0.15), ("south", 4e3, 0.6)):
        flow = np.exp(rng.normal(10, 0.5, load.size))
        table |= {f"copies_{site}": scale * load / flow * rng.lognormal(0, sd, load.size)}
        table |= {f"flow_{site}": flow}
    sites = dict.fromkeys(
        ["copies_north", "copies_south"], be.streams.Concentration(shedding=(8, 5))
    )
    fit = be.fit(
        be.read_counts(pd.DataFrame(table)),
        be.models.Renewal(streams=sites, engine="laplace"),
        **QUICK,
    )
    median = fit.posterior.median()
    assert fit.model.auxiliary == ("flow_north", "flow_south")
    assert float(median["log_sd"]) == pytest.approx(0.15, rel=0.3)
    assert float(median["log_sd_copies_south"]) == pytest.approx(0.6, rel=0.2)
    ratio = median["copies_south_scale"] / fit.model.streams["copies_north"].ascertainment
    assert float(ratio) == pytest.approx(4, rel=0.25)


def test_streams_that_disagree_about_growth_are_named():
    counts, model = epidemic(1).counts, renewal_of("cases", "visits", engine="laplace")
    assert "streams-disagree" not in [one.code for one in be.fit(counts, model, **QUICK).warnings]
    # Testing falls away by a quarter a week.
    counts["cases"][0, -28:] = (counts["cases"][0, -28:] * 0.75 ** (np.arange(28) / 7)).round()
    found = {one.code: one for one in be.fit(counts, model, **QUICK).warnings}
    assert "visits gained" in found["streams-disagree"].regions["all"]


def test_a_delay_that_is_far_from_its_prior_is_named():
    counts, codes = epidemic(1).counts, []
    for mean in (12, 3):
        deaths = be.streams.NewCounts(delay=be.Prior.around(mean, 0.4), drift=False, weekday=False)
        model = be.models.Renewal(signals=["cases"], streams={"deaths": deaths}, engine="laplace")
        codes.append([one.code for one in be.fit(counts, model, **QUICK).warnings])
    assert ["odd-delay" in own for own in codes] == [False, True]


def test_a_forecast_of_beds_goes_on_from_the_last_figure():
    counts = epidemic(3).counts
    model = renewal_of("beds", "admissions", engine="laplace")
    usual = be.fit(counts, model, **QUICK).forecast(1)["beds"]
    assert float(usual.median()) == pytest.approx(float(counts["beds"][0, -1]), rel=0.08)
    assert (usual == usual.round()).all()


def test_with_no_delay_severity_is_a_beta_posterior():
    (cases,), (deaths,) = (series_of(counts_of(x)["cases"]) for x in ([9, 11, 20], [1, 2, 4]))
    levels = np.array([0.025, 0.5, 0.975])
    found = severity.ratios(
        "case_fatality", cases, deaths, days=9, pmf=np.ones((1, 1)), priors={}, levels=levels
    )
    np.testing.assert_allclose(found["case_fatality"], stats.beta(8, 34).ppf(levels), rtol=0.01)
    assert found["naive_case_fatality"][0] == 7 / 40


@pytest.mark.parametrize(
    ("died", "total", "a", "b"),
    [(200, 10_000, 150, 100_000), (0, 30, 0.5, 0.5), (30, 30, 1, 1), (20_000, 10**7, 1, 1)],
)
def test_severity_is_conjugate_even_where_the_prior_is_far_off(died, total, a, b):
    (cases,), (deaths,) = (series_of(counts_of([x / 2] * 2)["cases"]) for x in (total, died))
    levels = np.array([0.025, 0.5, 0.975])
    priors = {"case_fatality": be.Prior("Beta", alpha=a, beta=b)}
    found = severity.ratios(
        "case_fatality", cases, deaths, days=9, pmf=np.ones((1, 1)), priors=priors, levels=levels
    )
    exact = stats.beta(a + died, b + total - died)
    np.testing.assert_allclose(exact.cdf(found["case_fatality"]), levels, atol=0.002)


def test_a_high_flow_dilutes_a_forecast_once_though_its_errors_persist():
    flow = np.where(np.arange(100) < 70, 1000.0, 2000.0)
    noise = np.exp(np.random.default_rng(1).normal(0, 0.05, 100))
    dates = pd.date_range("2021-03-01", periods=100)
    table = pd.DataFrame({"date": dates, "concentration": 1e5 / flow * noise, "flow": flow})
    stream = be.streams.Concentration(persistence=True)
    model = be.models.Renewal(streams={"concentration": stream}, engine="laplace")
    forecast = be.fit(table, model, **QUICK).forecast(14)["concentration"]
    assert float(forecast.isel(date=-1).median()) == pytest.approx(50, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.02, 0.9])
def test_the_intervals_of_severity_hold_while_cases_rise(ratio):
    rng, held, naive = np.random.default_rng(1), [], []
    for _ in range(300):
        daily = rng.poisson(0.2 / ratio * np.exp(0.12 * np.arange(40)))
        onsets = np.repeat(np.arange(40), rng.binomial(daily, ratio))
        died = onsets + np.round(epidemics.gamma(8, 5).rvs(onsets.size, rng)).astype(int)
        both = (daily, np.bincount(died, minlength=40)[:40])
        (cases,), (deaths,) = (series_of(counts_of(x)["cases"]) for x in both)
        found = severity.ratios(
            "case_fatality",
            cases,
            deaths,
            days=40,
            pmf=whole_days((8, 5))[None],
            priors={},
            levels=np.array([0.05, 0.95]),
        )
        held.append(found["case_fatality"][0] <= ratio <= found["case_fatality"][1])
        naive.append(found["naive_case_fatality"][0])
    assert 0.84 < np.mean(held) < 0.99
    assert np.mean(naive) < 0.6 * ratio


@pytest.mark.parametrize("disease", [None, "ebola"])
def test_ebola_in_1976(known, disease):
    counts = be.read_counts(known / "ebola_1976.csv", until="1976-09-23")
    delay = {} if disease else {"death_delay": (8, 5.16)}
    model = be.models.Renewal(signals=["cases", "deaths"], engine="laplace", **delay)
    table = be.fit(counts, model, disease=disease, **QUICK).summary().loc["all"]
    assert 0.87 < table.at["case_fatality", "median"] < 0.98
    assert table.at["case_fatality", "high"] < 1
    assert table.at["naive_case_fatality", "median"] == pytest.approx(0.47, abs=0.005)


@pytest.mark.slow
def test_the_boarding_school(known):
    fit = be.fit(school.counts(known), school.MODEL, seed=1, draws=2000)
    exact = school.by_quadrature(known)
    ours = fit.summary().loc["all"].loc[exact.index, exact.columns]
    # A tail quantile's Monte Carlo error is about 0.05 posterior sds, or 1/80 of the interval.
    assert (abs(ours - exact).div(exact["high"] - exact["low"], axis=0) < 0.04).all(axis=None)
    assert exact["median"].tolist() == pytest.approx([1.735, 0.540, 3.20], abs=0.01)


@pytest.mark.slow
def test_seir_learns_the_reported_share_from_a_survey():
    mean = seir_cases(42, r0=2.5, share=0.4, seed=2000)
    counts = with_population(counts_of(noisy(mean, 1)))
    truth = {"R0": 2.5, "latent_period": 4, "infectious_period": 5}
    survey = be.streams.Survey(source="R", tested=4000, delay=0)
    model = be.models.SEIR(signals=["cases", "sero"], streams={"sero": survey}, priors=truth)
    start = {"start": counts.indexes["date"][0] - np.timedelta64(15, "D"), "population": 1e6}
    run = model.simulate(start | {"initial_infected": 2000, "reported_share": 0.4}, counts["date"])
    positive = np.random.default_rng(1).binomial(4000, run["R"].values / 1e6)
    counts["sero"] = counts["cases"].copy(data=[np.where(np.arange(42) == 40, positive, np.nan)])
    low, high = interval(be.fit(counts, model, **SHORT), "reported_share")
    assert 0.33 < low < 0.4 < high < 0.48
