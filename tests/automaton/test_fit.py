import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.models import CASUIR
from bayesepi.output.wording import at_risk
from bayesepi.results.risk import risk
from tests.automaton.helpers import NAMES, PEOPLE, TRUE, adjacency, geojson, outbreak
from tests.helpers import HOSTILE_NAMES, bayesepi, counts_of, with_population


def holds(draws, value, level=0.99):
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return low < value < high


@pytest.mark.slow
def test_the_combinations_are_recovered_and_the_rest_is_said_to_lean_on_priors(map_fit):
    posterior = map_fit.posterior
    assert holds(posterior["growth_rate"], 0.07)
    assert holds(posterior["first_cases"], 450)
    assert holds(posterior["transfer"], 0.1)
    assert holds(posterior["dispersion"], 20)
    assert posterior["growth_rate"].std() < 0.015
    verdicts = map_fit.identification()["verdict"].droplevel("region")
    assert verdicts["transfer"] == "identified"
    assert "identified" not in set(verdicts[["infection", "diagnosis", "undiagnosed"]])
    assert {own.code for own in map_fit.warnings} <= {"prior-only", "combined"}
    assert "diagnosis" in " ".join(map(str, map_fit.warnings))


def test_the_forecast_holds_what_the_same_outbreak_goes_on_to_report(map_fit):
    forecast = map_fit.forecast(14)
    mean = CASUIR(map=geojson()).simulate(
        map_fit.posterior.drop_vars(list(map_fit.posterior)).assign(TRUE), forecast["date"]
    )
    drawn = forecast["cases"].sum("date")
    assert all(
        holds(drawn.sel(region=own), mean["new"].sel(region=own).sum(), 0.9) for own in NAMES
    )
    assert forecast["cases"].isel(date=slice(7)).equals(map_fit.forecast(7)["cases"])
    # The regions share their growth, so that their sum is as unsure as it should be.
    assert np.corrcoef(drawn[..., 0].values.ravel(), drawn[..., 1].values.ravel())[0, 1] > 0.3


@pytest.mark.parametrize("horizon", [3, 14])
def test_risk_is_read_off_the_forecasts_own_draws(map_fit, horizon):
    table, forecast = map_fit.risk(horizon, threshold=200), map_fit.forecast(horizon)["cases"]
    reported = map_fit.counts["cases"]
    week = forecast[..., -7:].sum("date") + reported[:, 35 - max(7 - horizon, 0) :].sum("date")
    chance = (week / map_fit.counts["population"] * 1e5 > 200).mean(("chain", "draw"))
    np.testing.assert_allclose(table["chance"], chance, atol=1e-3)
    assert table["chance"].between(0.05, 0.95).any()
    np.testing.assert_allclose(table["cases_mean"], forecast.sum("date").mean(("chain", "draw")))
    np.testing.assert_allclose(table["incidence_now"], reported[:, -7:].sum("date") / PEOPLE * 1e5)


def test_a_scenario_averts_what_two_simulations_differ_by(map_fit):
    dates = pd.date_range("2021-04-05", periods=14)
    averted = map_fit.averted(14, "transmission*0.5 from 2021-04-05")["cases"].sum("region")
    drawn = [
        map_fit.forecast(14, scenario=own)["cases"]
        for own in (None, "infection*0.5 from 2021-04-05")
    ]
    assert drawn[0]["date"].to_index().equals(dates)
    assert averted.mean() == pytest.approx(
        (drawn[0] - drawn[1]).sum(("region", "date")).mean().item(), rel=0.03
    )
    # Where the random walk takes infection down to zero, halving it changes nothing.
    assert averted.min() >= 0
    assert (averted > 0).mean() > 0.99
    assert not map_fit.averted(14, "transfer*1 from 2021-03-20")["cases"].any()
    past = map_fit.forecast(1, scenario="infection*0.5 from 2021-03-10")["cumulative_cases"]
    assert past.sum("region").median() < 0.7 * map_fit.counts["cases"].sum()
    with pytest.raises(be.InputError, match="run from 2021-03-08"):
        map_fit.forecast(7, scenario="transfer=0 from 2021-03-02")
    with pytest.raises(be.InputError, match="Unknown parameter"):
        map_fit.forecast(7, scenario="undiagnosed*2 from 2021-04-05")


def test_a_posterior_simulates_and_has_every_arviz_group(map_fit):
    some = map_fit.posterior.isel(draw=slice(20))
    run = map_fit.model.simulate(some, map_fit.counts["date"][7:])["new"]
    assert run.sum(("region", "date")).mean() == pytest.approx(
        map_fit.counts["cases"][:, 7:].sum().item(), rel=0.05
    )
    idata = map_fit.idata
    assert idata["log_likelihood"]["counts"].shape == (4, 400, 20 * 28)
    replicated, seen = idata["posterior_predictive"]["counts"], idata["observed_data"]["counts"]
    low, high = replicated.quantile([0.05, 0.95], ("chain", "draw"))
    assert 0.87 < ((low <= seen) & (seen <= high)).mean() < 0.99
    assert idata["prior"]["transfer"].std() > 3 * map_fit.posterior["transfer"].std()
    assert idata["prior_predictive"]["counts"].sum("report").std() > seen.sum()


@pytest.mark.slow
def test_a_cluster_that_the_automaton_cannot_explain_is_named():
    counts = outbreak()
    counts["cases"][9, -2:] *= 30
    fit = be.fit(counts, CASUIR(map=geojson()), seed=1, draws=100)
    assert [list(own.regions) for own in fit.warnings if own.code == "local-misfit"] == [[NAMES[9]]]


@pytest.mark.slow
def test_growth_allows_for_the_immune_and_the_headline_for_a_silent_region():
    steady = np.r_[4e7, np.full(35, 100.0)]
    counts = with_population(counts_of(dict.fromkeys(NAMES, steady)), 1e8)
    counts["cases"][4, -2:] = np.nan
    fit = be.fit(counts, CASUIR(map=geojson()), seed=1, draws=100)
    assert abs(fit.posterior["latest_growth_rate"].median()) < 0.005
    assert (fit.posterior["infection"] / fit.posterior["diagnosis"]).median() == pytest.approx(
        1 / 0.6, rel=0.05
    )
    assert "19 of the 19 with a whole week" in at_risk(fit, risk(fit, 7, 0.1), "")


def test_an_ensemble_cannot_hold_it():
    with pytest.raises(be.InputError, match="cannot hold the CA-SUIR"):
        be.models.Ensemble([CASUIR(), be.models.SEIR()])


@pytest.mark.slow
def test_a_saved_fit_needs_no_map_file_and_the_command_forecasts_it(map_fit, tmp_path):
    map_fit.save(tmp_path / "fit.nc")
    again = be.load_fit(tmp_path / "fit.nc")
    assert again.model == map_fit.model
    xr.testing.assert_identical(again.forecast(3), map_fit.forecast(3))
    scenario = ("--scenario", "transfer=0 from 2021-04-06")
    done = bayesepi(
        "forecast", tmp_path / "fit.nc", "--threshold", 200, *scenario, "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "over 200 cases for each 100,000" in done.stdout
    table = pd.read_csv(tmp_path / "risk.csv")
    assert table["region"][1] == "'=1+1"
    np.testing.assert_allclose(table["chance"], map_fit.risk(28, 200)["chance"])


@pytest.mark.slow
def test_the_report_has_six_maps_and_keeps_names_as_text(map_fit, tmp_path, browser):
    page = browser.new_page(viewport={"width": 360, "height": 700})
    page.on("dialog", lambda dialog: pytest.fail("a region's name ran as a script"))
    page.goto(be.report(map_fit, tmp_path / "report.html", 14).as_uri())
    assert page.locator(".charts").first.locator("svg").count() == 6
    assert all(name in page.inner_text("main") for name in HOSTILE_NAMES)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    colours = be.plot.risk(map_fit, 14, 200).axes[2].collections[0].get_array()
    np.testing.assert_allclose(colours, map_fit.risk(14, 200)["chance"])


@pytest.mark.slow
@pytest.mark.thorough
def test_the_command_on_weekly_counts_with_a_table_of_neighbours(tmp_path):
    outbreak(days=35).to_dataframe().reset_index().to_csv(tmp_path / "cases.csv", index=False)
    pairs = [(NAMES[a], NAMES[b]) for a, b in np.argwhere(adjacency())]
    pd.DataFrame(pairs, columns=["region", "neighbour"]).to_csv(tmp_path / "map.csv", index=False)
    common = ("forecast", tmp_path / "cases.csv", "--model", "ca-suir", "--out", tmp_path / "out")
    done = bayesepi(*common, "--map", tmp_path / "map.csv", "--weekly", "--seed", 1)
    assert done.returncode == 0, done.stderr
    summary = pd.read_csv(tmp_path / "out/summary.csv", index_col="quantity")
    assert (
        summary.loc["latest_growth_rate", "low"] < 0.07 < summary.loc["latest_growth_rate", "high"]
    )
    assert "ranked instead" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    (tmp_path / "few.json").write_text(
        json.dumps(geojson() | {"features": geojson()["features"][1:]})
    )
    refused = bayesepi(*common, "--map", tmp_path / "few.json")
    assert (refused.returncode, "The map lacks 1" in refused.stderr) == (2, True)
