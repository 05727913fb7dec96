"""What a run with measures, thresholds and scenarios writes and draws."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import bayesepi as be
from bayesepi.output.folder import write_forecast
from bayesepi.output.report import report_contents
from tests.helpers import counts_of, noisy, with_population

MEASURES = pd.DataFrame(
    [["a", "<b>Closure", "2021-03-20", "2021-04-05"], ["", "Masks", "2021-03-25", ""]],
    columns=["region", "measure", "from", "until"],
)
SCENARIOS = ["transmission*0.5 from 2021-04-11", "without Masks"]


def day(date):
    return int(np.datetime64(date, "D").astype(int))


@pytest.fixture(scope="module")
def measured():
    figures = {name: noisy(np.full(40, 100), seed) for seed, name in enumerate("ab")}
    counts = with_population(counts_of(figures, signal="positive_tests"), 1e6)
    model = be.models.Renewal(measures=MEASURES, engine="laplace")
    return be.fit(counts, model, seed=1, draws=100)


@pytest.fixture(scope="module")
def charts(measured):
    return report_contents(measured, 7, SCENARIOS, 50, None, None, 0, [150, 1e6])


@pytest.fixture(scope="module")
def folder(charts, tmp_path_factory):
    write_forecast(charts, path := tmp_path_factory.mktemp("measures"), (), {}, "")
    return path


def test_each_region_is_marked_with_its_own_measures(charts):
    marks = {
        row["name"]: [(mark["day"], mark["label"]) for mark in row["marks"]]
        for row in charts.regions
    }
    masks = (day("2021-03-25"), "Masks")
    closure, end = (day("2021-03-20"), "<b>Closure"), (day("2021-04-05"), "End of <b>Closure")
    assert marks == {"a": [closure, masks, end], "b": [masks], "all regions": [masks]}


def test_a_threshold_is_drawn_unless_it_would_flatten_the_chart(charts):
    for row in charts.regions:
        lines = [one for one in row["charts"][0]["layers"] if one["kind"] == "threshold"]
        assert [set(line["rows"][0]) for line in lines] == [{150}]
    assert "For each by itself, the chance by 16 Apr 2021 is under 1%" in " ".join(charts.headline)


def test_the_totals_of_scenarios_are_summed_draw_by_draw(measured, folder):
    rows = pd.read_csv(folder / "scenario_totals.csv").query("quantile == 0.975")
    assert set(rows["region"]) == {"all regions"}
    for scenario in SCENARIOS:
        averted = measured.averted(7, scenario)["infections"].sum("region")
        row = rows.query("scenario == @scenario and kind == 'averted' and signal == 'infections'")
        assert averted.quantile(0.97) <= row["value"].item() <= averted.quantile(0.98)
    last = rows.query("scenario == @SCENARIOS[0] and kind == 'new'")["value"].iloc[-1]
    assert last < pd.read_csv(folder / "total.csv").query("quantile == 0.975")["value"].min()


def test_the_legend_has_only_what_a_region_draws(folder, browser):
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.goto((folder / "report.html").as_uri())
    expect(page.locator(".legend [data-kind=threshold]")).to_be_visible()
    expect(page.locator(".legend [data-kind=rt]")).to_be_hidden()
    page.select_option("#choice-of-region", label="a")
    expect(page.locator(".legend [data-kind=rt]")).to_be_visible()
    page.close()
    assert not errors


def test_the_forest_plot_labels_no_effect(measured):
    assert 1 in be.plot.effects(measured).axes[0].get_xticks().round(9)


def test_the_share_of_a_signal_with_any_name_has_a_meaning(measured):
    meanings = be.parameter_table(measured).groupby("Parameter")["Meaning"].first()
    assert "infections that is seen as positive tests" in meanings["Positive tests share"]
