"""A model joined to counts: windows, regions, reproduction numbers and point estimates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.counts.geography import read_regions
from bayesepi.models import SEIR, Compartmental, Declaration, Flow, Observed
from bayesepi.models.compartments.objective import Objective
from bayesepi.models.compartments.outbreak import outbreaks
from bayesepi.models.compartments.travel import Travel
from tests.helpers import START, counts_of, noisy, seir_cases, with_population

KNOWN = {"latent_period": 4, "infectious_period": 5}
TRUTH = KNOWN | {"R0": 2.5, "reported_share": 0.4, "initial_infected": 50}
EXACT = SEIR(priors=KNOWN, noise="gaussian")
TRIPS = pd.DataFrame([[0, 300], [100, 0]], ["a", "b"], ["a", "b"])


def forms(daily):
    """The same counts daily, with gaps, weekly and as running totals."""
    gappy = np.where(np.arange(daily.size) % 5 == 3, np.nan, daily)
    weeks = daily[:84].reshape(-1, 7).sum(axis=1)
    totals = np.r_[0, np.cumsum(daily)]
    totals[20:25] = np.nan
    return {
        "daily": counts_of(daily),
        "gappy": counts_of(gappy),
        "weekly": counts_of(weeks, period=7, start=START + pd.Timedelta(days=6)),
        "totals": counts_of(totals, kind="cumulative", start=START - pd.Timedelta(days=1)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("form", ["daily", "gappy", "weekly", "totals"])
@pytest.mark.parametrize("method", ["levenberg-marquardt", "conjugate-gradient"])
def test_exact_counts_in_any_form_give_back_their_parameters(form, method):
    point = be.estimate(with_population(forms(seir_cases())[form]), EXACT, method=method).isel(
        region=0
    )
    for name in ("R0", "reported_share", "initial_infected"):
        assert float(point[name]) == pytest.approx(TRUTH[name], rel=2e-3)
    assert be.as_dates(point["peak_date"]) == START + pd.Timedelta(days=int(seir_cases().argmax()))
    assert float(point["final_size"]) == pytest.approx(seir_cases(600).sum(), rel=2e-3)


@pytest.mark.slow
def test_an_estimate_simulates_the_run_that_was_fitted():
    daily = seir_cases(change=(40, 0.5))
    model = SEIR(priors=KNOWN, noise="gaussian", transmission=[START + pd.Timedelta(days=40)])
    counts = with_population(counts_of(daily))
    point = be.estimate(counts, model)
    assert point["transmission_factor"].item() == pytest.approx(0.5, rel=1e-3)
    run = model.simulate(point, counts["date"].values)
    np.testing.assert_allclose(run["cases"][0], daily, rtol=2e-3)
    expected = 2.5 * np.where(np.arange(90) >= 40, 0.5, 1) * run["S"][0] / 1e6
    np.testing.assert_allclose(point["Rt"][0], expected, rtol=2e-3)
    growth = max(np.roots([20, 9, 1 - 2.5]))
    assert point["growth_rate"].item() == pytest.approx(growth, rel=2e-3)


def test_steps_are_refined_for_a_fast_disease():
    daily = seir_cases(20, r0=1.3, latent=0.15, infectious=0.4, seed=0.1)
    model = SEIR(priors={"latent_period": 0.15, "infectious_period": 0.4}, noise="gaussian")
    point = be.estimate(with_population(counts_of(daily)), model)
    assert point["steps_per_day"].item() >= 4
    assert point["R0"].item() == pytest.approx(1.3, rel=5e-3)


def test_a_delay_has_its_mean_and_variance():
    given = TRUTH | {"population": 1e6, "fatality": 0.01, "death_delay": 18}
    run = SEIR().simulate(given, pd.date_range(START, periods=600))
    days = np.arange(600)
    means = [np.average(days, weights=run[name]) for name in ("cases", "deaths")]
    spreads = [np.cov(days, aweights=run[name], bias=True) for name in ("cases", "deaths")]
    assert means[1] - means[0] == pytest.approx(18, rel=1e-4)
    assert spreads[1] - spreads[0] == pytest.approx(18**2 / 3, rel=1e-3)
    assert float(run["deaths"].sum() / run["cases"].sum()) == pytest.approx(0.01 / 0.4)


@pytest.mark.slow
def test_r0_of_a_vector_borne_disease_is_the_root_of_the_product():
    declaration = Declaration(
        compartments=["S", "I", "R", "M", "V"],
        infected=["I", "V"],
        parameters={"a": 0.3, "b": 0.4, "gamma": 0.2, "mu": 0.1, "R0": 7},
        flows={
            "bite": Flow("S", "I", "a * V * S / N"),
            "feed": Flow("M", "V", "b * I * M / N"),
            "recovery": Flow("I", "R", "gamma * I"),
            "renewal": Flow("V", "M", "mu * V * R0 / 7"),
        },
        initial={"I": "initial_infected", "M": "0.75 * N"},
        observed={"cases": Observed("bite")},
    )
    point = be.estimate(with_population(counts_of(np.arange(1, 20))), Compartmental(declaration))
    assert point["R0_next_generation"].item() == pytest.approx(
        np.sqrt(0.3 * 0.25 * 0.4 * 0.75 / 0.02)
    )


@pytest.mark.parametrize("noise", ["negative-binomial", "poisson", "gaussian"])
def test_the_objectives_derivatives(noise):
    counts = with_population(
        counts_of({"a": noisy(seir_cases(30), 1), "b": noisy(seir_cases(30), 2)})
    )
    model = SEIR(noise=noise, transmission="random-walk", pooled=True)
    objective = Objective(*outbreaks(model, counts))
    rng = np.random.default_rng(1)
    scores, step = rng.normal(0, 0.3, (2, len(objective.unknowns))) * [[1], [1e-6]]
    change = (objective.residuals(scores + step) - objective.residuals(scores - step)) / 2
    np.testing.assert_allclose(objective.jacobian(scores) @ step, change, rtol=1e-3, atol=1e-10)
    for loss in (objective.squares, objective.absolute_totals):
        change = (loss(scores + step)[0] - loss(scores - step)[0]) / 2
        assert loss(scores)[1] @ step == pytest.approx(change, rel=1e-4)


def test_travel_carries_infection_and_settles_where_its_flows_balance():
    model = SEIR(travel=TRIPS * 30, population={"a": 1e6, "b": 1e6})
    given = TRUTH | {"initial_infected": {"a": 50, "b": 0}}
    run = model.simulate(given, pd.date_range(START, periods=1500))
    people = run[list("SEIR")].to_dataarray().sum("variable")
    np.testing.assert_allclose(people.sum("region"), 2e6, rtol=1e-12)
    np.testing.assert_allclose(
        people.isel(date=[1, -1]).T, [[994_000, 1_006_000], [5e5, 1.5e6]], rtol=1e-6
    )
    assert (
        run["cases"].sel(region="a").argmax("date")
        < run["cases"].sel(region="b").argmax("date")
        < 150
    )
    assert (
        model.simulate(given | {"travel": 0}, run["date"].values)["cases"].sel(region="b").sum()
        == 0
    )


@pytest.mark.parametrize(
    "text",
    [
        ",a,b\na,0,1300\nb,100.5,\n",
        'origin,b,a\na,"1,300",7\nb,-,100.5\n',
        "to;from;Reisende\nb;a;1.300\na;b;100,5\n",
    ],
)
def test_travel_files(tmp_path, text):
    (tmp_path / "travel.csv").write_text(text)
    assert Travel.of(tmp_path / "travel.csv").matrix(["a", "b"]).tolist() == [[0, 1300], [100.5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,c\na,0,1\nb,1,0\n", "Only in the rows: 'b'. Only in the columns: 'c'"),
        (",a,b\na,0,\nb,1,0\n", "from a to b is missing"),
        (",a,b\na,0,many\nb,1,0\n", "row 2, column 'b' holds 'many'"),
        ("from,to,n\na,b,1\na,b,2\n", "given twice"),
    ],
)
def test_bad_travel_files(tmp_path, text, message):
    (tmp_path / "travel.csv").write_text(text)
    with pytest.raises(be.InputError, match=f"travel.csv: .*{message}"):
        Travel.of(tmp_path / "travel.csv")


def test_a_table_of_regions_keeps_codes_as_text(tmp_path):
    (tmp_path / "regions.csv").write_text("Population,Region,Area\n900,01001,3.5\n")
    assert read_regions(tmp_path / "regions.csv") == {
        "population": {"01001": 900},
        "area": {"01001": 3.5},
    }


ONE = counts_of(np.arange(20))
TWO = counts_of({"a": np.arange(20), "B": np.arange(20)})


@pytest.mark.parametrize(
    ("counts", "model", "message"),
    [
        (ONE, SEIR(), "needs a population, and has none. Give --population"),
        (TWO, SEIR(population={"a": 1e4}), "has none for B"),
        (TWO, SEIR(population=1e4), "one number, but there are several regions"),
        (ONE, SEIR(population=100), "190 cases, more than its population of 100"),
        (
            with_population(TWO),
            SEIR(travel=TRIPS),
            "Only in the counts: 'B'. Only in the travel matrix: 'b'",
        ),
        (with_population(TWO), be.models.SEIRSDNetwork(), "China's 31 provinces"),
        (
            TWO.assign_coords(region=["a", "b"]),
            SEIR(travel=TRIPS / 400, population={"a": 1e4, "b": 1e4}),
            "seem to be shares",
        ),
        (
            ONE,
            SEIR(population=1e4, transmission=["2022-01-01"]),
            "A change still to come is a scenario",
        ),
        (ONE, SEIR(population=1e4, signals=["cases", "deaths"]), "Unknown signal 'deaths'"),
    ],
)
def test_refusals(counts, model, message):
    with pytest.raises(be.InputError, match=message):
        be.fit(counts, model)


@pytest.mark.parametrize(
    ("present", "used"),
    [
        (["tests", "deaths", "cases"], ("cases", "deaths")),
        (["deaths"], ("deaths",)),
        (["onsets"], ("onsets",)),
    ],
)
def test_the_signals_that_are_fitted(present, used):
    counts = xr.merge([counts_of(np.arange(20), signal=name) for name in present])
    assert SEIR().signals_in(counts) == used


@pytest.mark.slow
def test_a_signal_of_zeros_weighs_as_poisson_counts_do():
    cases = noisy(seir_cases(40), 1)
    counts = xr.merge([counts_of(cases), counts_of(0 * cases, signal="deaths")])
    point = be.estimate(with_population(counts), SEIR(priors={"death_delay": 10}))
    run = SEIR(priors={"death_delay": 10}).simulate(point, counts["date"].values)
    assert 0.5 < float(run["deaths"].sum()) < 5


@pytest.mark.slow
def test_r0_puts_the_immune_back_in_their_own_group():
    declaration = Declaration(
        compartments=["S", "I", "S2", "I2", "R2"],
        infected=["I", "I2"],
        parameters={"k": (0.1, 1)},
        flows={
            "one": Flow("S", "I", "k * 1e-9 * S * I / N"),
            "two": Flow("S2", "I2", "1.2 * S2 * I2 / N"),
            "out": Flow("I", None, "0.2 * I"),
            "out2": Flow("I2", "R2", "0.2 * I2"),
        },
        initial={"I2": "initial_infected", "S2": "N / 4 - initial_infected", "R2": "N / 4"},
        observed={"cases": Observed("two")},
    )
    point = be.estimate(with_population(counts_of(np.arange(1, 20))), Compartmental(declaration))
    assert point["R0"].item() == pytest.approx(3)
    assert point["Rt"][0, 0].item() == pytest.approx(1.5, rel=1e-3)


def test_simulate_refines_its_steps_for_a_short_delay():
    given, dates = TRUTH | {"population": 1e6}, pd.date_range(START, periods=60)
    prompt, short = (SEIR().simulate(given | {"report_delay": d}, dates) for d in (0, 0.3))
    assert float(short["cases"][-1] / prompt["cases"][-1]) == pytest.approx(0.965, abs=0.01)


def test_a_rate_given_in_place_of_r0_follows_transmission():
    factor = xr.DataArray([0.8, 0.2], {"change": ["2021-04-01", "2021-03-15"]})
    given = TRUTH | {"N": 1e6, "transmission_factor": factor}
    dates = pd.date_range(START, periods=60)
    by_rate = SEIR().simulate({k: v for k, v in given.items() if k != "R0"} | {"beta": 0.5}, dates)
    dated = SEIR(transmission=["2021-03-15", "2021-04-01"])
    xr.testing.assert_allclose(
        by_rate, dated.simulate(given | {"transmission_factor": [0.2, 0.8]}, dates)
    )


def test_a_region_left_out_of_an_estimate_simulates_as_nan():
    counts = counts_of({"a": noisy(seir_cases(30), 1), "b": np.r_[1, np.full(29, np.nan)]})
    point = be.estimate(with_population(counts), SEIR())
    cases = SEIR().simulate(point, counts["date"].values)["cases"]
    assert cases.isnull().all("date").values.tolist() == [False, True]


def test_notices_of_how_the_counts_are_taken():
    with pytest.warns(be.DataWarning, match="takes it for its 'cases'"):
        be.estimate(counts_of(np.arange(20), signal="onsets"), SEIR(population=1e4))
    with pytest.raises(be.InputError, match="and no deaths"):
        be.estimate(counts_of(np.arange(20), signal="deaths"), be.models.SUIR(population=1e4))
    counts = with_population(TWO.assign_coords(region=["a", "b"]), 1e4)
    assert "a (-" in SEIR(travel=TRIPS).notices(counts, ["cases"])[0]
    assert SEIR(travel=TRIPS + TRIPS.T).notices(counts, ["cases"]) == []


@pytest.mark.parametrize(
    ("given", "dates", "message"),
    [
        ({"beta": 1}, [START], "R0 would have no effect"),
        ({"reported_share": 40}, [START], "Write 40% as 0.4"),
        ({"R_0": 2}, [START], "Did you mean 'R0'"),
        ({}, 60, "at least one date"),
        ({}, range(60), "at least one date"),
    ],
)
def test_bad_simulations(given, dates, message):
    with pytest.raises(be.InputError, match=message):
        SEIR(population=1e6).simulate(TRUTH | given, dates)
