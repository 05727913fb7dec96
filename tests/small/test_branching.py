"""The branching model against closed forms, and against outbreaks that are simulated apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import bayesepi as be
from bayesepi.core import generation
from bayesepi.core.diseases import disease_named
from bayesepi.core.quantities import flat_draws
from bayesepi.models import Branching
from bayesepi.models.branching.findings import share_causing_most
from bayesepi.probability.algebra import NUMPY
from tests import chains
from tests.helpers import counts_of, sampler_function

PMF = (0, 0.1, 0.2, 0.3, 0.2, 0.1, 0.06, 0.04)
# No case comes from outside the counts.
CLOSED = {"introductions": 0, "earlier_cases": 0}
CASES = [2, 0, 1, 0, 3, 0, 0, 1, 0, 0]
QUICK = {"seed": 1, "draws": 400}


def fitted(cases, priors, **settings):
    """Fit a closed outbreak with the serial interval `PMF`."""
    model = Branching(generation_interval=PMF, priors=CLOSED | priors, **settings)
    return be.fit(counts_of(cases), model, seed=1, draws=2500)


def remaining(cases, day):
    """Σ (1 − F(day − tᵢ)) over the cases i, where F is the serial interval's cdf."""
    cdf = np.r_[np.cumsum(PMF), np.ones(100)]
    return sum(count * (1 - cdf[day - at]) for at, count in enumerate(cases))


def probability_over(fit):
    return float(fit.posterior["probability_over"].mean())


def codes(fit):
    return {caution.code for caution in fit.warnings}


def test_with_poisson_offspring_the_chance_of_being_over_is_the_closed_form():
    fit = fitted(CASES, {"R": 0.8}, offspring="poisson", longest_incubation=4)
    table = fit.over().loc["all"]
    exact = np.exp([-0.8 * remaining(CASES, 9 + ahead) for ahead in range(len(table))])
    assert table["probability"].to_numpy() == pytest.approx(exact, rel=1e-9)
    summary = fit.summary().loc["all"]
    assert summary.loc["probability_over", "median"] == pytest.approx(exact[0])
    assert summary.loc["over_95_date", "median_date"] == table.index[np.argmax(exact >= 0.95)]
    assert table.index[table["two_incubation_periods"]][0] == fit.counts.indexes["date"][
        7
    ] + pd.Timedelta(days=8)


def test_with_superspreading_a_lone_case_has_the_negative_binomial_chance():
    """P(no offspring ever) / P(none so far), of which Nishiura's formula is the numerator."""
    r, k, cases = 2.0, 0.3, [1, 0, 0, 0, 0]
    exact = ((1 + r / k) / (1 + r * (1 - remaining(cases, 4)) / k)) ** -k
    fit = fitted(cases, {"R": r, "k": k}, noise="poisson")
    assert probability_over(fit) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("late", [False, True])
def test_unreported_cases_lower_the_chance_as_in_a_simulation(late):
    """Of outbreaks whose index case alone is reported within eight days, the share that is over."""
    rng, share, over = np.random.default_rng(1), 1 if late else 0.5, []
    for _ in range(12_000):
        days = chains.outbreak(rng, 1.2, 0.5, (4, 2), last_day=16, most=300)[0][1:]
        waits = np.round(chains.gamma_days(rng, 2, 1, days.size)) * late
        known_from = (days + waits)[rng.random(days.size) < share]
        if not (known_from <= 7).any():
            over.append(not (days > 7).any() and not known_from.size)
    counts = be.read_counts(counts_of([1] + [0] * 7), late_by=(2, 1) if late else None)
    priors = CLOSED | {"R": 1.2, "k": 0.5}
    model = Branching(generation_interval=(4, 2), noise="poisson", priors=priors)
    whole = probability_over(be.fit(counts_of([1] + [0] * 7), model, seed=1))
    model = Branching(
        generation_interval=(4, 2), noise="poisson", priors=priors | {"reported_share": share}
    )
    found = probability_over(be.fit(counts, model, seed=1))
    assert found == pytest.approx(np.mean(over), abs=0.035)
    assert found < whole - 0.03


def test_the_posterior_of_r_is_that_of_the_exact_likelihood():
    """One index case has n offspring in all, on one day, who have none: NB(n) × NB(0)ⁿ."""
    cases, k = [1, 0, 0, 4] + [0] * 12, 0.5
    prior = be.Prior.around(1, 0.8).distribution

    def density(r):
        return prior.pdf(r) * stats.nbinom.pmf(4, k, k / (k + r)) * (1 + r / k) ** (-4 * k)

    exact = integrate.quad(lambda r: r * density(r), 0, 50)[0] / integrate.quad(density, 0, 50)[0]
    draws = flat_draws(fitted(cases, {"k": k}, noise="poisson").posterior["R"])
    assert draws.mean() == pytest.approx(exact, abs=4 * draws.std() / np.sqrt(1000))


def test_the_final_size_and_the_chance_of_a_large_outbreak_are_those_of_the_theory():
    cases, k = [0, 0, 0, 0, 2], 0.5
    small = fitted(cases, {"R": 0.6, "k": k}, noise="poisson")
    assert float(small.posterior["final_size"].mean()) == pytest.approx(2 / (1 - 0.6), rel=0.05)
    dies_out = optimize.brentq(lambda q: (1 + 2 / k * (1 - q)) ** -k - q, 0, 0.99)
    large = fitted(cases, {"R": 2, "k": k}, noise="poisson")
    assert float(large.posterior["probability_large"].mean()) == pytest.approx(
        1 - dies_out**2, abs=0.03
    )
    assert "unchecked-growth" in codes(large) - codes(small)
    assert np.isnan(large.summary().loc[("all", "final_size"), "median"])


def test_the_forecast_is_of_whole_cases_and_is_empty_as_often_as_the_outbreak_is_over():
    fit = fitted(CASES, {"R": 1.0, "k": 0.5}, noise="poisson")
    drawn = flat_draws(fit.forecast(28)["cases"])[:, 0]
    assert not (drawn % 1).any()
    assert np.mean(drawn.sum(axis=1) == 0) == pytest.approx(probability_over(fit), abs=0.025)
    assert (flat_draws(fit.forecast(5)["cases"])[:, 0] == drawn[:, :5]).all()


def test_a_fifth_of_cases_cause_most_transmission_at_the_k_that_simulation_gives():
    infectiousness = np.sort(np.random.default_rng(1).gamma(0.3, size=200_000))[::-1]
    share = np.mean(infectiousness.cumsum() < 0.8 * infectiousness.sum())
    assert share_causing_most(0.3) == pytest.approx(share, abs=0.005)


def large_outbreak(r, k, last_day=70, least=150):
    """Simulate outbreaks until one has from `least` to three times as many cases by `last_day`."""
    rng = np.random.default_rng(2)
    while True:
        days, infectors = chains.outbreak(rng, r, k, (6, 3), index_cases=3, last_day=last_day)
        if least <= (days <= last_day).sum() <= 3 * least:
            return days, infectors


def assert_holds(fit, name, value):
    """Assert that a parameter's central 99% interval holds the value."""
    low, high = fit.posterior[name].quantile([0.005, 0.995]).values
    assert low < value < high


@pytest.mark.slow
def test_named_infectors_give_the_serial_interval_and_narrow_k():
    days, infectors = large_outbreak(1.3, 0.3)
    table = chains.line_list(days, infectors, 70)
    with pytest.warns(be.DataWarning, match="inform k and the serial interval"):
        traced = be.fit(table, "branching", **QUICK)
    plain = be.fit(table.drop(columns="infector"), Branching(generation_interval=(6, 3)), **QUICK)
    for name, value in {"R": 1.3, "k": 0.3, "generation_interval_mean": 6}.items():
        assert_holds(traced, name, value)
    assert np.log(traced.posterior["k"]).std() < 0.5 * np.log(plain.posterior["k"]).std()
    assert not codes(traced) & {"unknown-k", "unknown-interval"}


def test_weekly_counts_give_r_and_a_warning_on_k():
    days, _ = large_outbreak(1.3, 0.5, last_day=69)
    weeks = np.bincount(days[days < 70] // 7, minlength=10)
    fit = be.fit(counts_of(weeks, period=7), Branching(generation_interval=(6, 3)), **QUICK)
    assert_holds(fit, "R", 1.3)
    assert {c.code: c.regions for c in fit.warnings}["unknown-k"] == {
        "all": "the reports are not daily"
    }


@pytest.mark.slow
def test_a_measure_is_recovered_and_its_absence_earns_a_warning():
    days, _ = large_outbreak(lambda day: 2.0 if day < 32 else 0.5, 2.0)
    table, settings = chains.daily_table(days, 70), {"generation_interval": (6, 3)}
    assert "changing-transmission" in codes(be.fit(table, Branching(**settings), **QUICK))
    measures = pd.DataFrame({"measure": ["isolation"], "from": chains.dates([32])})
    fit = be.fit(table, Branching(measures=measures, reporting_delay=(6, 3), **settings), **QUICK)
    factor = fit.effects(0.99).iloc[0]
    assert factor["low"] < 0.25 < factor["high"] < 0.6
    assert float(fit.averted(7, "without isolation", so_far=True)["cases"].median()) > 200
    undone = fit.forecast(7, scenario="without isolation")["cumulative_cases"]
    assert float(undone.isel(date=0).median()) > 2 * table["new_cases"].sum()


def test_a_scenario_of_no_transmission_leaves_no_cases():
    fit = fitted([0, 0, 0, 0, 9], {"R": 2, "k": 1})
    tomorrow = f"{fit.counts.indexes['date'][-1] + pd.Timedelta(days=1):%Y-%m-%d}"
    assert (
        float(fit.forecast(14, scenario=f"transmission*1e-9 from {tomorrow}")["cases"].sum()) == 0
    )


def test_imports_infect_others_and_are_no_offspring():
    rng, local = np.random.default_rng(1), []
    imported = rng.poisson(1.5, 80)
    for day in np.repeat(np.arange(80), imported):
        local += (day + chains.outbreak(rng, 0.5, 0.5, (6, 3))[0][1:]).tolist()
    table = chains.daily_table(np.array(local), 79).rename(columns={"new_cases": "local"})
    fit = be.fit(
        table.assign(imported=imported),
        Branching(generation_interval=(6, 3)),
        signal="local",
        **QUICK,
    )
    assert_holds(fit, "R", 0.5)
    assert "final_size" not in fit.posterior
    assert float(fit.forecast(60)["local"].isel(date=-1).mean()) > 0.5


def test_the_case_fatality_of_ebola_in_1976_is_adjusted_for_the_delay(known):
    counts = be.read_counts(known / "ebola_1976.csv", until="1976-09-23")
    model = Branching(signals=["cases", "deaths"], offspring="poisson")
    summary = be.fit(counts, model, disease="ebola", **QUICK).summary().loc["all", "median"]
    assert summary["naive_case_fatality"] == pytest.approx(0.47, abs=0.01)
    assert 0.87 < summary["case_fatality"] < 0.98


def test_one_case_and_one_day_are_written_in_the_singular():
    model = Branching(generation_interval=(0, 1, 0), large_outbreak=1, longest_incubation=1)
    text = " ".join(model.specification(be.read_counts(counts_of(CASES))))
    assert "large at 1 further case." in text
    assert "incubation period is 1 day." in text
    assert model.rt_basis.endswith("serial interval of 1 day.")


def hard_joint():
    """The counts, model and joint of a fit that uses many features at once.

    It has gaps, late reports, unreported cases, a walk, deaths and an uncertain interval.
    """
    totals = np.cumsum([2, 1, 0, 3, 1, 0, 4, 2, 0, 1, 5, 0, 2, 0, 0, 0, 0, 0]).astype(float)
    totals[[3, 4, 9]] = np.nan
    counts = counts_of(totals, "cumulative").assign(
        counts_of(totals // 4, "cumulative", signal="deaths")
    )
    priors = {"reported_share": (0.4, 0.8)}
    model = Branching(
        generation_interval="3..5,2",
        transmission="random-walk",
        signals=["cases", "deaths"],
        priors=priors,
    )
    counts, model = model.prepared(be.read_counts(counts, late_by=(2, 1)), None)
    return counts, model, model.joints(counts)[0]


def test_the_samplers_gradient_is_that_of_its_density():
    _, model, joint = hard_joint()
    coordinates = model.reparameterisation(joint)
    point = np.random.default_rng(1).normal(0, 0.5, coordinates.start.size)
    value, gradient = sampler_function(coordinates.log_density, point.size)(point)
    assert value == pytest.approx(coordinates.log_density(point, NUMPY))
    numeric = optimize.approx_fprime(point, lambda x: coordinates.log_density(x, NUMPY), 1e-7)
    assert gradient == pytest.approx(numeric, abs=1e-4)


@pytest.mark.slow
def test_the_pymc_model_has_the_samplers_density():
    counts, model, joint = hard_joint()
    graph, differences = model.build(counts), []
    logp, coordinates = graph.compile_logp(), model.reparameterisation(joint)
    for seed in range(3):
        position = np.random.default_rng(seed).normal(0, 0.5, coordinates.start.size)
        unbounded = coordinates.point(position, NUMPY).unbounded
        point = {graph.rvs_to_values[graph[name]].name: u for name, u in unbounded.items()}
        differences.append(logp(point) - joint.log_density(unbounded, NUMPY))
    assert np.ptp(differences) < 1e-6


def test_the_prior_of_infectiousness_is_gamma_about_one():
    counts, model = Branching(priors={"k": 0.5}).prepared(counts_of([4, 0, 0, 0, 1]), None)
    drawn = model.prior_draws(counts, 4000, np.random.default_rng(1))["infectiousness"]
    for draws, shape in zip(flat_draws(drawn)[:, 0].T, (2, 0.5), strict=True):
        assert stats.kstest(special.gammainc(shape, shape * draws), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_it_passes_simulation_based_calibration():
    priors = CLOSED | {"R": (0.6, 1.4), "k": (0.1, 2)}
    model = Branching(generation_interval=PMF, noise="poisson", priors=priors)
    assert be.calibrate(counts_of([8] + [1] * 24), model, runs=60, seed=1).passed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"offspring": "geometric"}, "--offspring"),
        ({"priors": {"reported_share": 1.5}}, "between 0 and 1"),
        ({"priors": {"reported_share": 0}}, "above zero"),
        ({"noise": "gaussian"}, "noise model"),
        ({"longest_incubation": -1}, "--longest-incubation"),
        ({"streams": {"cases": be.streams.NewCounts(delay=(3, 1))}}, "the cases themselves"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts_of(CASES), Branching(**settings), **QUICK)


@pytest.mark.slow
def test_a_scenario_spares_nobody_who_is_already_infected():
    counts = counts_of([1, 0, 1, 2, 1, 3, 2, 4, 3, 5, 4, 6, 7, 6, 9, 8, 11, 10, 13, 14])
    model = Branching(generation_interval=(6, 3), reporting_delay=(20, 2), priors={"R": 2, "k": 5})
    fit = be.fit(counts, model, seed=1, draws=100)
    soon, late = (fit.averted(days, "transmission*0.1 from 2021-03-21") for days in (7, 40))
    assert abs(soon["cases"]).max() < 0.01
    assert late["cases"].min() > 100


def test_a_prior_on_the_interval_s_mean_keeps_the_disease_s_sd():
    influenza = disease_named("influenza")
    model = Branching(priors={"generation_interval_mean": 3}).for_disease(influenza)
    assert generation.fixed(model.interval) == pytest.approx((3, influenza.generation_interval[1]))


@pytest.mark.slow
def test_future_imports_cause_deaths_as_past_ones_did():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=80)})
    table["local"], table["imported"] = rng.poisson(1, 80), rng.poisson(10, 80)
    table["deaths"] = rng.poisson(2.2 * np.minimum(np.arange(80) / 20, 1))
    model = Branching(
        generation_interval=(5, 2),
        death_delay=(7, 3),
        signals=["local", "deaths"],
        indicators=["imported"],
    )
    fit = be.fit(be.read_counts(table, kind="new"), model, seed=1, draws=200)
    assert fit.forecast(28)["deaths"].isel(date=-1).mean() == pytest.approx(2.2, rel=0.3)
