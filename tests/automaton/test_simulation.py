from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import bayesepi as be
from bayesepi.models import CASUIR
from bayesepi.models.automaton.estimation import fit_exponential
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.papers import wang2021_christmas
from bayesepi.papers.paper import judge, published
from bayesepi.papers.wang2021_setup import MARCH, SEPTEMBER
from tests.automaton.helpers import (
    DATES,
    NAMES,
    PEOPLE,
    TRUE,
    daily_cases,
    geojson,
    outbreak,
    square,
)
from tests.helpers import counts_of, with_population

POPULATION = dict(zip(NAMES, PEOPLE, strict=True))
MODEL = CASUIR(map=geojson(), population=POPULATION)
SPREAD = np.arange(len(NAMES)) ** 3.0
GIVEN = TRUE | {"spread": dict(zip(NAMES, SPREAD, strict=True))}


def people(run):
    return run["S"] + run["U"] + run["I"] + run["R"]


def test_the_mean_field_follows_the_papers_rules():
    run = MODEL.simulate(GIVEN, DATES)
    np.testing.assert_allclose(run["new"][:, 1:], daily_cases(30, SPREAD, **TRUE), rtol=1e-10)
    np.testing.assert_allclose(run["cumulative"], run["I"] + run["R"], rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("seed", [None, 1])
def test_people_are_conserved_and_never_reach_an_island(seed):
    model = CASUIR(map=geojson(square("island", 8, 8)), population=POPULATION | {"island": 1000})
    given = TRUE | {"clearance": 0.05, "spread": GIVEN["spread"] | {"island": 0}}
    run = model.simulate(given, DATES, seed=seed)
    np.testing.assert_allclose(people(run).sum("region"), PEOPLE.sum() + 1000, rtol=1e-12)
    assert (run["S"].sel(region="island") == 1000).all()
    assert not np.allclose(people(run)[:-1, -1], PEOPLE, rtol=0.01)


@pytest.mark.parametrize("seed", [None, 1])
def test_nobody_crosses_germanys_border(public_data, seed):
    run = CASUIR(map="germany").simulate(TRUE, DATES, seed=seed, cells=True)
    assert run["S"].shape == (25, 25, 31)
    assert (run["S"].notnull().sum(("row", "column")) == 301).all()
    np.testing.assert_allclose(people(run).sum(("row", "column")), 83_166_711, rtol=1e-12)


def test_with_no_movement_each_cell_is_plain_suir():
    rates = {"infection": 0.4, "diagnosis": 0.1, "clearance": 0.07, "removal": 0.2}
    model = CASUIR(map=geojson(), population=POPULATION, solver="rk4", steps_per_day=8)
    run = model.simulate(GIVEN | rates | {"transfer": 0}, DATES, seed=1)
    for index in (3, 19):
        first, size = TRUE["undiagnosed"] * SPREAD[index] / SPREAD.sum(), PEOPLE[index]

        def slopes(_, state, size=size):
            s, u, i, _ = state
            infected = 0.47 * u * s / size
            return 0.07 * u - infected, infected - 0.17 * u, 0.1 * u - 0.2 * i, 0.2 * i

        exact = solve_ivp(
            slopes, (0, 30), [size - first, first, 0, 0], t_eval=range(31), rtol=1e-11, atol=1e-9
        )
        np.testing.assert_allclose(
            run[list("SUIR")].isel(region=index).to_dataarray(), exact.y, rtol=1e-5
        )


def test_the_mean_of_many_random_runs_is_the_mean_field():
    many = GIVEN | {"transfer": xr.DataArray(np.full(3000, 0.1), dims="run")}
    drawn = MODEL.simulate(many, DATES[::10], seed=1)["cumulative"][..., -1]
    mean_field = MODEL.simulate(GIVEN, DATES)["cumulative"][:, -1]
    scores = (drawn.mean("run") - mean_field) / (drawn.std("run") / np.sqrt(3000))
    assert np.abs(scores).max() < 4
    assert (drawn.std("run") / mean_field).min() > 0.03


def test_a_cells_movers_all_go_one_way_and_a_seed_repeats_it():
    given = TRUE | {"spread": dict.fromkeys(NAMES, 0) | {NAMES[7]: 1}}
    runs = [MODEL.simulate(given, DATES, seed=seed)["U"] for seed in (1, 1, 2)]
    assert np.count_nonzero(runs[0][:, 1]) == 2
    assert np.count_nonzero(MODEL.simulate(given, DATES)["U"][:, 1]) == 5
    assert runs[0].equals(runs[1])
    assert not runs[0].equals(runs[2])


def test_cases_depend_on_two_combinations_and_the_transfer_rate_alone():
    model = CASUIR(map=geojson(), population=POPULATION, depletion=False)
    twin = {"infection": 0.37, "diagnosis": 0.3, "undiagnosed": 1500, "removal": 0.1}
    one, other = (model.simulate(own, DATES)["new"] for own in (GIVEN, GIVEN | twin))
    np.testing.assert_allclose(one, other, rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transfer": 1.5}, "transfer must be a number from 0 to 1"),
        ({"infection": "high"}, "infection must be a number"),
        ({"infecton": 0.2}, "Did you mean 'infection'"),
        ({"undiagnosed": 1e9}, "more cases and undiagnosed than it has people"),
        ({"spread": dict.fromkeys(NAMES, -1)}, "not negative"),
        ({"diagnosis": 5}, "blows up"),
        ({"start": "2021-03-05"}, "starts on 2021-03-05"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(be.InputError, match=message):
        MODEL.simulate(GIVEN | change, DATES)


@pytest.mark.parametrize("growth", [0.16, 1e-9, -0.05])
def test_the_exponential_fit_finds_a_known_curve(growth):
    days = np.arange(31.0)
    found = fit_exponential(days, 40 + 90 * np.expm1(growth * days) / growth)
    assert found[:3] == pytest.approx((growth, 90, 40), rel=1e-5, abs=1e-7)


def test_the_exponential_estimate_holds_what_is_fixed_and_can_be_simulated():
    new = np.diff(1000 * np.exp(0.05 * np.arange(-7, 29)))
    counts = with_population(counts_of({"a": new, "b": new}), 1e8)
    model = CASUIR(map={"a": ["b"]}, priors={"infection": 0.3}, noise="poisson", solver="rk4")
    point = be.estimate(counts.round(), model, method="exponential")
    assert point["diagnosis"] == pytest.approx(0.25, abs=1e-3)
    assert point["assumed"] == "infection and transfer"
    again = model.simulate(point, counts["date"][7:])["new"]
    np.testing.assert_allclose(again, counts["cases"][:, 7:], rtol=0.01)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_exponential_estimate_allows_for_eulers_steps_and_for_the_immune(steps):
    new = np.r_[4e10, np.diff(1000 * np.exp(0.2 * np.arange(-8, 29)))].round()
    counts = with_population(counts_of({"a": new, "b": new}), 1e11)
    model = CASUIR(map={"a": ["b"]}, steps_per_day=steps, priors={"clearance": 0.1})
    point = be.estimate(counts, model, method="exponential")
    assert point["growth_rate"] == pytest.approx(steps * np.expm1(0.2 / steps), rel=1e-4)
    again = model.simulate(point, counts["date"][9:])["new"]
    np.testing.assert_allclose(again, counts["cases"][:, 9:], rtol=0.002)


def test_a_start_in_one_region_spreads_over_the_whole_map():
    whole = dict.fromkeys(NAMES, 0) | {NAMES[7]: 1}
    one, other = (MODEL.simulate(TRUE | {"spread": own}, DATES) for own in ({NAMES[7]: 1}, whole))
    xr.testing.assert_allclose(one.sel(region=NAMES), other)


def test_fewer_contacts_scale_infection_before_clearance():
    halving = be.effects.ChangePoints(DATES[0])
    given = TRUE | {"infection": 0.3, "clearance": 0.1}
    halved = replace(MODEL, effects=[halving]).simulate(given | {"change_1_factor": 0.5}, DATES)
    xr.testing.assert_allclose(halved, MODEL.simulate(given | {"infection": 0.1}, DATES))


def test_a_region_silent_in_the_first_week_is_placed_by_its_next():
    counts = with_population(counts_of({"a": np.full(35, 90.0), "b": np.full(35, 30.0)}), 1e6)
    counts["cases"][1, :9] = np.nan
    window = MapCounts(CASUIR(map={"a": ["b"]}).settled(counts), counts)
    assert window.spread == pytest.approx([0.75, 0.25], abs=0.001)
    assert "For b, with no report then" in window.description


def test_advice_names_only_what_the_automaton_offers():
    model = CASUIR(map=geojson(), days=7)
    with pytest.raises(be.InputError, match="--days 21 or more"):
        be.fit(be.to_weekly(outbreak(days=35)), model)
    with pytest.raises(be.InputError, match=r"Round the counts\.$"):
        be.fit(
            outbreak().assign(cases=lambda own: own["cases"].copy(data=own["cases"] + 0.5)), model
        )


@pytest.fixture(scope="module")
def known(public_data):
    return be.load_dataset("germany-counties-2020-11-26")[["cases"]]


def test_the_published_runs_have_their_closed_forms_and_appendix_b_its_growth(known):
    total = MARCH.simulate(known, "2020-03-28")["cumulative"][:, -1].sum()
    assert total == pytest.approx(29 + 0.129 * 700 * (1.164**32 - 1) / 0.164)
    for wave, growth in ((MARCH, 0.127), (SEPTEMBER, 0.023)):
        point = be.estimate(wave.cut(known), CASUIR(days=wave.days), method="exponential")
        assert point["start"] == pd.Timestamp(wave.start)
        assert point["exponent"] == pytest.approx(growth, abs=5e-4)


@pytest.mark.parametrize("policy", wang2021_christmas.POLICIES)
def test_the_christmas_figures_need_every_rate_scaled(known, policy):
    verdicts = {}
    for reading in wang2021_christmas.READINGS:
        totals = wang2021_christmas.as_published(known, policy, reading).sum("region").values
        ours = {"total": totals[-1], "daily": totals[-1] - totals[-2]}
        rows = {name: published("wang2021").loc[f"christmas_{name}/{policy}"] for name in ours}
        verdicts[reading] = {
            judge(v["published"], ours[k], v["tolerance"])[0] for k, v in rows.items()
        }
    assert verdicts["every rate"] == {"met"}
    assert ("missed" in verdicts["transmission only"]) == (policy != "unlocked")
