import csv
import io
import re
from dataclasses import replace

import pandas as pd
import pytest
from playwright.sync_api import expect

import bayesepi as be
from bayesepi.core import phrases
from bayesepi.files import csv_text
from bayesepi.output import wording
from tests.helpers import HOSTILE_NAMES, counts_of, logistic_wave, noisy


@pytest.fixture(scope="module")
def report(fit, tmp_path_factory):
    return be.report(fit, tmp_path_factory.mktemp("report") / "report.html", 14)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_in_a_browser(browser, report, fit, width):
    page = browser.new_page(viewport={"width": width, "height": 800})
    surprises = []
    page.on("dialog", lambda dialog: (surprises.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: surprises.append(message.text))
    page.on("pageerror", surprises.append)
    page.on(
        "request", lambda request: request.url == report.as_uri() or surprises.append(request.url)
    )
    page.goto(report.as_uri())
    assert re.match("In the next week, to 26 Apr.* in 8 regions", page.inner_text("#headline p"))
    names = page.locator("#quantities tbody tr:visible th a")
    assert set(names.all_text_contents()) == {"All regions", *fit.regions}

    for name in HOSTILE_NAMES:
        page.select_option("#choice-of-region", label=name)
        assert f"expected in {name} (95%" in page.text_content("#region-notes")
    page.locator(".glance a", has_text="$x$").click()
    series = fit.series["$x$"]
    chart = page.locator(".u-over").first
    values = page.locator(".values").first
    for is_log in (False, True):
        page.set_checked("#log-scale", is_log)
        chart.hover(position={"x": 1, "y": 50})
        expect(values).to_contain_text(
            re.compile(rf"1 Mar 2021: Fit to the past .*Reported {series.count[0]:.0f}$")
        )
    page.locator("#region-charts [role=img]").first.press("ArrowRight")
    expect(values).to_contain_text("2 Mar 2021")

    page.get_by_role("button", name="Reported").click()
    assert names.all_text_contents()[1:] == sorted(
        fit.regions, key=lambda name: -fit.series[name].total
    )
    page.get_by_role("button", name="Reported").click()
    assert names.all_text_contents()[-1] == "All regions"
    page.fill("#filter", "$X")
    assert names.all_text_contents() == ["$x$"]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not surprises
    page.close()


def test_the_report_can_be_read_without_scripts(browser, report, fit):
    page = browser.new_page(java_script_enabled=False)
    page.goto(report.as_uri())
    assert page.locator(".glance svg:visible").count() == len(fit.regions) + 1
    assert page.locator("#quantities tbody tr:visible").count() == len(fit.regions) + 1
    assert page.locator("noscript svg:visible").count() == 1
    assert not page.locator("select:visible, input:visible").count()
    page.close()


def test_earlier_forecasts_and_later_counts_are_held_against_the_outcome(tmp_path):
    whole = counts_of({"a": [100, 110] * 30 + [100, 110, 900, 900]}, period=7)
    fit = be.fit(whole.isel(date=slice(-4)), "baseline", seed=1)
    html = be.report(fit, tmp_path / "r.html", later=whole, track_record=2).read_text()
    assert "Refitted on 2 earlier dates, the model had 100% of the outcomes in its 95%" in html
    assert "Of the counts that came later, 50% lie in the 95% intervals" in html
    assert '"kind":"earlier"' in html
    assert '"rows":[[100,110,900,900]]' in html


def test_a_notebook_shows_a_fit_and_a_model_with_names_as_text(fit):
    html = fit._repr_html_()
    assert "final_size" in html
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<td>poisson</td>" in be.models.Gompertz(noise="poisson")._repr_html_()


def test_the_report_names_warnings_and_escapes_names(report):
    html = report.read_text(encoding="utf-8")
    assert "<script>alert" not in html
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in html
    assert re.search("peak may be still to come.*?rising", html)
    assert re.search("left out.*?sparse", html)


def test_an_ensembles_report_shows_its_weights(ensemble_fit, tmp_path):
    html = be.report(ensemble_fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Boltzmann curve</th><td>75%" in html
    assert "Gompertz curve</th><td>25%" in html


@pytest.mark.parametrize(("kind", "horizon"), [("new", 10), ("cumulative", 1)])
def test_the_plot_draws_the_forecasts_median(fit, kind, horizon):
    (axes,) = be.plot.forecast(fit, horizon, regions="$x$", kind=kind).axes
    rows = be.forecast_table(fit, horizon).query(
        "region == '$x$' and kind == @kind and quantile == 0.5"
    )
    median, estimate = axes.lines
    assert median.get_ydata()[-horizon:].tolist() == rows["value"].tolist()
    assert estimate.get_label() == "Point estimate"
    axes.figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("panels", [1, 2, 3])
def test_a_plots_legend_is_whole(fit, panels):
    figure = be.plot.forecast(fit, 5, regions=fit.regions[:panels])
    (legend,) = figure.legends
    assert len(legend.get_texts()) == 6
    assert legend.get_window_extent().width <= figure.bbox.width


def test_csv_text_is_never_a_formula_and_reads_back(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "'=x", "plain"]
    table = pd.DataFrame({"date": "2020-01-01", "region": names, "new cases": -3})
    rows = list(csv.reader(csv_text(table).splitlines()[1:]))
    assert [row[1] for row in rows] == [*(f"'{name}" for name in names[:-1]), "plain"]
    assert {row[2] for row in rows} == {"-3"}
    (tmp_path / "back.csv").write_text(csv_text(table))
    assert list(be.read_counts(tmp_path / "back.csv")["region"]) == names


def test_rounding_never_goes_below_what_was_reported():
    assert phrases.rounded(123_456) == "123,000"
    assert phrases.rounded(123_460, floor=123_456) == "123,460"
    assert phrases.rounded(124_457, floor=123_456) == "124,460"


def test_an_estimate_far_from_the_posterior_is_named_and_not_drawn(fit, tmp_path):
    point = fit.point.copy(deep=True)
    point["final_size"].loc[{"region": "$x$"}] *= 10
    astray = replace(fit, point=point)
    (axes,) = be.plot.forecast(astray, 5, regions="$x$").axes
    assert [own.get_label() for own in axes.lines] == ["Forecast median"]
    assert "far from the forecast in $x$," in be.report(astray, tmp_path / "r.html").read_text()


def test_a_printed_summary_shows_intervals_and_dates(fit):
    rows = [own.split() for own in str(fit.summary().loc[["$x$"]]).splitlines()]
    assert rows[0] == ["median", "low", "high", "estimate", "r_hat", "ess_bulk"]
    peak = next(own for own in rows if own[0] == "peak_date")
    assert pd.Timestamp(peak[2]) <= pd.Timestamp(peak[1]) <= pd.Timestamp(peak[3])


def test_a_few_regions_are_named_and_many_are_counted():
    states = dict(zip("abcde", ["Up", "Down", "Down", "Down", "Down"], strict=True))
    assert wording.where_each(states) == "Down in 4 regions. Up in a."


def test_a_wave_that_will_peak_within_the_horizon_is_not_called_falling(tmp_path):
    counts = counts_of(noisy(logistic_wave(40, size=50_000, peak=43), 1, 500))
    fit = be.fit(counts, "boltzmann", seed=1, draws=200)
    html = be.report(fit, tmp_path / "r.html", 56).read_text(encoding="utf-8")
    assert re.search("Counts are probably rising.*which is probably lower", html, re.DOTALL)
