import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesepi as be
from bayesepi.papers import yu2020_data
from tests.simulated.helpers import DATES, TRUE, mlsim, outbreak

SHARE = st.floats(0, 1)
ANY = st.fixed_dictionaries(
    dict.fromkeys(("beta", "gamma", "delta", "sigma", "theta"), SHARE)
    | {"k": st.floats(0, 50), "i0": st.floats(0, 1e8)}
)


def authors_runs(reference, region):
    parameters = pd.read_csv(reference / "mlsim_parameters.csv", index_col=["region", "run"])
    runs = pd.read_csv(reference / "mlsim_trajectories.csv", parse_dates=["date"])
    runs = runs.set_index(["region", "run", "date"])
    return parameters.loc[region].to_xarray(), runs.loc[region].to_xarray()


@pytest.mark.parametrize("country", yu2020_data.COUNTRIES)
def test_the_countries_match_the_authors_runs_to_rounding(reference, country):
    parameters, theirs = authors_runs(reference, country)
    population, containment = yu2020_data.COUNTRIES[country]
    model = be.models.MLSim(population=population, containment=containment)
    ours = model.simulate(parameters, theirs["date"].values)
    for name in ("confirmed", "deaths", "self_healed", "latent"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1, rtol=0)


def test_hubei_matches_the_authors_runs_from_31_january(reference):
    parameters, theirs = authors_runs(reference, "Hubei")
    theirs = theirs.sel(date=slice("2020-01-31", None))
    ours = yu2020_data.hubei_model().simulate(parameters, theirs["date"].values)
    np.testing.assert_allclose(ours["confirmed"], theirs["confirmed"], rtol=0.01)


def test_short_queues_by_hand():
    lengths = {"latent_days": 2, "quarantine_days": 1, "confirmed_days": 2, "recovery_after": 1}
    model = mlsim(population=1e15, contacts=10, containment=DATES[2], **lengths)
    p = {"beta": 0.1, "k": 5, "gamma": 0.2, "delta": 0.1, "i0": 10, "sigma": 0.5, "theta": 0.5}
    run = model.simulate(p, DATES[:3])
    # The warm-up's cohorts are 10, 10 and 20, of which half of the first two are quarantined.
    np.testing.assert_allclose(run["latent"], [25, 35, 30])
    np.testing.assert_allclose(run["self_healed"], [0, 2.5, 7.5])
    np.testing.assert_allclose(run["confirmed"], [2, 10, 22.5])
    np.testing.assert_allclose(run["deaths"], [0, 0.2, 1.18])
    np.testing.assert_allclose(run["recovered"], [0, 0, 1.62])


@given(ANY)
def test_nobody_is_made_or_lost(p):
    run = mlsim().simulate(p, pd.date_range(DATES[0], periods=120))
    assert run.to_dataarray().min() >= 0
    assert run["infections"].max() <= 5e7 * (1 + 1e-12)
    slack = 1e-9 * (1 + run["infections"])
    assert (
        run["confirmed"] + run["self_healed"] + run["latent"] <= run["infections"] + slack
    ).all()
    assert (run["deaths"] + run["recovered"] <= run["confirmed"] + slack).all()


def test_a_finished_outbreak_has_the_derived_share_and_r():
    model = mlsim(population=1e15)
    run = model.simulate(TRUE, pd.date_range(DATES[0], periods=1500))
    later = run.isel(date=-1) - run.isel(date=30)
    end, derived = run.isel(date=-1), model.derived(TRUE)
    assert float(end["confirmed"] + end["self_healed"]) == pytest.approx(float(end["infections"]))
    assert float(end["deaths"] + end["recovered"]) == pytest.approx(float(end["confirmed"]))
    born = float(run["infections"][-1] - run["infections"][16])
    assert float(later["self_healed"]) / born == pytest.approx(derived["undetected_share"])
    # The paper's sum starts at (1 - sigma), a day later than the rules infect.
    steady = TRUE | {"k": TRUE["k"] / derived["R_contained"] * (1 - TRUE["sigma"])}
    latent = model.simulate(steady, pd.date_range(DATES[0], periods=400))["latent"]
    assert float(latent[-1] / latent[-100]) == pytest.approx(1, abs=1e-6)


def test_a_batch_is_its_runs():
    betas = xr.DataArray([0.01, 0.02], dims="beta_")
    batch = mlsim().simulate(TRUE | {"beta": betas, "k": [1, 2, 3]}, DATES)
    alone = mlsim().simulate(TRUE | {"beta": 0.01, "k": 3}, DATES)
    xr.testing.assert_equal(batch.isel(beta_=0, draw=2), alone)


@pytest.mark.parametrize("days", [-5, 1, 7])
def test_moved_containment_is_that_of_another_date(days):
    moved = mlsim().simulate(TRUE, DATES, scenario=mlsim().containment_moved(days))
    date = pd.Timestamp("2020-01-28") + pd.Timedelta(days=days)
    xr.testing.assert_equal(moved, mlsim(containment=date).simulate(TRUE, DATES))


def test_travellers_leave_one_region_and_seed_another():
    source = mlsim(start=DATES[0], outflow={"2020-01-01": 5e5})
    leaving = source.travellers(TRUE, DATES[-1])
    latent = source.simulate(TRUE, DATES)["latent"]
    np.testing.assert_allclose(leaving[14:], 0.01 * latent[:-1])
    assert float(leaving[0]) == pytest.approx(0.01 * TRUE["i0"])
    sink = mlsim(arrivals=leaving, contacts=1e-12)
    run = sink.simulate(TRUE | {"i0": 0, "k": 0, "k_travel": 10}, DATES)
    assert float(run["infections"][-1]) == pytest.approx(1.2 * float(leaving.sum()))
    assert be.models.from_json(sink.to_json()) == sink


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: be.models.MLSim().simulate(TRUE, DATES), "--population.*--containment"),
        (lambda: be.fit(outbreak(), be.models.MLSim(population=1e7)), "needs the date"),
        (lambda: be.fit(outbreak(), mlsim(population=60)), "population of 60"),
        (lambda: be.fit(outbreak(), mlsim(start="2020-03-12")), "earlier --start"),
        (lambda: mlsim().simulate({"beta": 1}, DATES), "give k, gamma, i0, sigma"),
        (lambda: mlsim().simulate(TRUE | {"sigma": 3}, DATES), "sigma lies between 0 and 1"),
        (lambda: mlsim().simulate(TRUE | {"k": np.nan}, DATES), "k must be a finite"),
        (lambda: mlsim().simulate(TRUE, DATES, scenario="i0*2 from 2020-02-01"), "Unknown"),
        (lambda: mlsim(containment="10/03/2020"), "YYYY-MM-DD"),
        (lambda: mlsim(priors={"sigmaa": 0.1}), "Did you mean 'sigma'"),
        (lambda: mlsim(priors={"sigma": (0, 2)}, box="hubei"), "between 0 and 1"),
        (lambda: mlsim(outflow=pd.Series([1, 2])), "Index it by date"),
        (lambda: mlsim(outflow={"2020-01-01": -1}), "-1 on 2020-01-01"),
        (lambda: mlsim(containment=np.int64(45)), "not a date"),
        (lambda: be.estimate(outbreak(), mlsim(box="provinces")), "nobody is ever infected"),
        (lambda: be.fit(outbreak(), mlsim(priors={"dispersion_cases": 5})), "these signals"),
        (lambda: mlsim(latent_days=0), "latent_days"),
        (lambda: be.models.Ensemble([mlsim(), be.models.SEIR()]), "cannot hold"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(be.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.both
def test_zoopt_finds_exact_counts_and_leaves_no_trace(capsys):
    fixed = {name: TRUE[name] for name in ("beta", "gamma", "sigma", "theta")}
    model = mlsim(priors=fixed, budget=3000, repeats=3, noise="none", start=DATES[0])
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    point, again = (be.estimate(outbreak(dispersions=None), model, seed=0) for _ in range(2))
    for name in ("k", "i0", "delta"):
        assert point[name].item() == pytest.approx(TRUE[name], rel=0.03)
    xr.testing.assert_identical(point, again)
    assert point["stable"].item()
    assert len(set(point["repeats"].sel(quantity="loss").values.ravel())) == 3
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert capsys.readouterr().out == ""


@pytest.mark.slow
def test_an_estimate_on_the_edge_of_its_box_says_so():
    priors = TRUE | {"k": (3, 5)}
    model = mlsim(priors=priors, box="hubei", budget=500, repeats=2, start=DATES[0])
    with pytest.warns(be.FitWarning, match="k rests on the edge of its search box, 3"):
        be.estimate(outbreak(), model, seed=1)


def test_each_region_has_its_own_day_0_and_an_estimate_carries_it():
    late = outbreak(region="late").shift(date=30, fill_value=0)
    counts = xr.concat([outbreak(region="early"), late], "region")
    model = mlsim(population={"early": 5e7, "late": 5e7}, budget=np.int64(100), repeats=1)
    point = be.estimate(counts, model, seed=1)
    assert list(point["start"].values) == [DATES[0], DATES[16]]
    settled = be.models.from_json(point.attrs["model"])
    xr.testing.assert_equal(model.simulate(point, DATES[40:]), settled.simulate(point, DATES[40:]))


def test_what_can_have_no_effect_is_named():
    for text in ("delta*0.5 from 2020-02-01", "k*2 from 2020-01-15 until 2020-01-20"):
        (note,) = mlsim().check_scenario(be.Scenario.parse(text), ["cases"])
        assert "changes nothing" in note
    assert not mlsim().check_scenario(be.Scenario.parse("k*2 from 2020-01-15"), ["cases"])
    with pytest.warns(be.DataWarning, match="no parameter contacts"):
        mlsim().simulate(TRUE | {"contacts": 5}, DATES)
    counts = outbreak()
    counts["deaths"][:] = np.nan
    assert "no reports of deaths in all" in mlsim().notices(counts, ["cases", "deaths"])[0]
