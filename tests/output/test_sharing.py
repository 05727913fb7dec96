"""A report in a browser: its links, Back, saving a chart, and the filter."""

import re
from urllib.parse import urlencode

import pandas as pd
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

import bayesepi as be
from tests.helpers import HOSTILE_NAMES

TITLE = "#region-charts figcaption > span >> nth=0"


@pytest.fixture(scope="module")
def address(fit, tmp_path_factory):
    return be.report(fit, tmp_path_factory.mktemp("shared") / "report.html", 14).as_uri()


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 390, "height": 800}), []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: errors.append(message.text))
    yield page
    page.close()
    assert not errors


def assert_shows(page, label, log):
    expect(page.locator(TITLE)).to_have_text(f"{label}: New cases a day")
    assert page.locator("#choice-of-region option:checked").text_content() == label
    assert page.is_checked("#log-scale") == log
    assert page.evaluate("plots[0].scales.y.distr") == (3 if log else 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", HOSTILE_NAMES)
def test_a_link_opens_its_region_and_scale(page, address, name):
    page.goto(f"{address}#{urlencode({'region': name, 'scale': 'log'})}")
    assert_shows(page, name, log=True)
    expect(page.locator("#choice-of-region")).to_be_in_viewport()
    ticks = page.evaluate("plots[0].axes[1]._splits")
    assert len(ticks) > 1
    assert all(re.fullmatch(r"[125]\.0+e.*", f"{tick:e}") for tick in ticks)


def test_a_link_to_an_unknown_region_says_so(page, address):
    page.goto(f"{address}#region=<b>Atlantis")
    assert "has no region “<b>Atlantis”" in page.text_content("#region-notes")


def test_back_keeps_the_controls_and_the_charts_in_step(page, address):
    page.goto(address)
    page.locator(".glance a", has_text="rising").click()
    page.check("#log-scale")
    page.get_by_role("link", name="Method", exact=True).click()
    page.select_option("#choice-of-region", label="湖北")
    page.goto("about:blank")
    for label, log in [
        ("湖北", True),
        *[("rising", True)] * 2,
        ("rising", False),
        ("All regions", False),
    ]:
        page.go_back()
        assert_shows(page, label, log)
    page.go_forward()
    page.reload()
    assert_shows(page, "rising", log=False)


def test_recent_weeks_can_be_zoomed(page, address):
    page.goto(f"{address}#region=rising")
    assert page.evaluate("plots[0].data[0].length") == 50 + 14
    page.check("#recent")
    assert page.evaluate("plots[0].data[0].length") == 28 + 14
    assert "dates=recent" in page.url


def test_a_chart_is_saved_as_csv_and_as_an_image(page, address, fit):
    def saved(kind):
        with page.expect_download() as caught:
            page.get_by_role("button", name=kind, exact=True).first.click()
        return caught.value

    page.goto(f"{address}#{urlencode({'region': '=1+1'})}")
    rows = pd.read_csv(saved("CSV").path())
    assert set(rows["region"]) == {"'=1+1"}
    assert rows.query("series == 'Reported'")["value"].tolist() == fit.series["=1+1"].count.tolist()
    forecast = be.forecast_table(fit, 14).query("region == '=1+1' and kind == 'new'")
    for column, level in {"value": 0.5, "low_95": 0.025, "high_50": 0.75}.items():
        expected = forecast.loc[forecast["quantile"] == level, "value"].tolist()
        assert rows.query("series == 'Forecast'")[column].tolist() == expected
    image = saved("image")
    assert image.suggested_filename == "1-1-New-cases-a-day.png"
    with image.path().open("rb") as file:
        pixels = imread(file)
    assert (pixels[..., 3] == 1).all()
    assert 0.02 < (pixels[40:240, :, 0] < 0.95).mean() < 0.6


@pytest.mark.slow
def test_a_backtest_gives_its_figures_and_outcomes_by_horizon(page, counts, tmp_path):
    result = be.backtest(
        counts.isel(region=[0, 1]), "baseline", horizon=3, cutoffs=4, every=3, seed=1
    )
    page.goto(be.report(result, tmp_path / "backtest.html").as_uri())
    rows = [row.split("\t") for row in page.locator("#by-horizon tbody tr").all_inner_texts()]
    outcomes = result.scores.query("scale == 'count'").groupby("horizon").size()
    assert [row[1] for row in rows] == ["1 day", "2 days", "3 days"]
    assert [int(row[-1]) for row in rows] == outcomes.tolist()


def test_the_filter_matches_names_only(page, address):
    page.goto(address)
    names = page.locator("#quantities tbody tr:visible th a")
    assert page.locator("#quantities .flag").count()
    page.fill("#filter", "warnings")
    assert not names.count()
    page.fill("#filter", "  RISING ")
    assert names.all_text_contents() == ["rising"]


def test_on_a_phone_the_regions_stay_in_view(page, address):
    page.goto(address)
    name = page.locator("#quantities tbody th").first
    before = name.bounding_box()["x"]
    assert (
        page.evaluate(
            "() => (quantities.parentNode.scrollLeft = 500, quantities.parentNode.scrollLeft)"
        )
        > 300
    )
    assert name.bounding_box()["x"] == pytest.approx(before, abs=1)
