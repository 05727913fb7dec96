"""The default on series that end awkwardly or have no wave, each with its right answer."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.core.waves import shows_wave
from bayesepi.counts.series import series_of
from tests.helpers import CASES, counts_of, logistic_wave, noisy


def fitted(source):
    source = CASES / f"{source}.csv" if isinstance(source, str) else source
    return be.fit(source, seed=1, draws=150)


def headline(fit, folder):
    """The HTML of the headline section in a fit's report."""
    page = be.report(fit, folder / "r.html", track_record=0).read_text(encoding="utf-8")
    return html.unescape(re.search(r'id="headline">(.*?)</section>', page, re.DOTALL)[1])


def test_a_share_near_its_ceiling():
    fit = fitted("share_near_100")
    row = fit.outlook(4).iloc[0]
    assert 99.7 < row["next_median"] < 99.9
    assert 99 < row["last_low"] < row["last_high"] < 100
    assert not fit.warnings


def test_a_share_that_is_sometimes_whole():
    shares = np.tile([100, 99.8, 99.9, 100, 99.7], 8)
    dates = pd.date_range("2024-01-06", periods=shares.size, freq="7D")
    fit = fitted(pd.DataFrame({"date": dates, "percent positive": shares}))
    assert 99.7 < fit.outlook(4)["next_median"].item() <= 100


def test_summers_with_no_reports():
    assert 80 < fitted("no_summers").outlook(4)["next_median"].item() < 130


def test_a_backlog_on_the_last_day(tmp_path):
    fit = fitted("backlog_last_day")
    drawn = fit.forecast(28)["cases"]
    assert float(drawn.median()) == pytest.approx(50, abs=6)
    assert drawn.quantile(0.975, ("chain", "draw")).max() < 500
    assert re.search(r"against 3\d\d in the latest week, with backlogs", headline(fit, tmp_path))


def test_a_correction_in_the_last_week(tmp_path):
    fit = fitted("negative_last_week")
    assert fit.outlook(4)["latest"].item() == pytest.approx(205, abs=15)
    assert "not clearly rising or falling" in headline(fit, tmp_path)
    assert [caution.code for caution in fit.warnings] == ["set-aside"]


def test_a_region_that_stopped_is_in_the_total():
    fit = fitted("region_stopped")
    assert fit.regions == ["A", "B", "C"]
    assert float(fit.total(1)["cases"].median()) == pytest.approx(2700, rel=0.2)


def test_a_region_that_stopped_long_ago_is_said_to_be_left_out(tmp_path):
    figures = {name: noisy(np.full(110, 200), at) for at, name in enumerate("ABC")}
    figures["C"] = np.where(np.arange(110) < 30, figures["C"], np.nan)
    said = headline(fitted(counts_of(figures, period=7)), tmp_path)
    assert "leaves out C (its reports stopped on 2021-09-20)" in said


@pytest.mark.slow
@pytest.mark.parametrize(("name", "level"), [("constant", 100), ("sporadic", 0.4)])
def test_counts_with_no_wave(name, level, tmp_path):
    fit = fitted(name)
    assert fit.outlook(28)["horizon_median"].item() / 28 == pytest.approx(level, rel=0.1, abs=0.15)
    assert not fit.summary().index.get_level_values("quantity").str.match("final|peak").any()
    assert not re.search("peak|final size|probably falling", headline(fit, tmp_path))
    assert "young outbreak" not in fit.model.reason


@pytest.mark.parametrize("backlog", [0, 900])
def test_a_flat_region_beside_a_wave_gets_no_peak(backlog):
    fit = fitted(
        counts_of(
            {
                "wave": noisy(logistic_wave(40), 1),
                "flat": noisy(np.full(40, 30), 2) + backlog * np.eye(40)[30],
            }
        )
    )
    peaks = fit.summary().xs("peak_date", level="quantity")["median"]
    assert peaks.notna().to_dict() == {"wave": True, "flat": False}


@pytest.mark.parametrize(("days", "period"), [(25, 1), (35, 1), (120, 1), (12, 7)])
def test_waves_are_told_from_chance(days, period):
    def share(mean):
        counts = counts_of({str(at): noisy(mean, at) for at in range(50)}, period=period)
        return np.mean([shows_wave(series) for series in series_of(counts["cases"])])

    for level in (0.1, 5, 500):
        assert share(np.full(days, level * period)) <= 0.12
    for size in (100, 10_000):
        assert share(logistic_wave(days, size, peak=days / 2, width=days / 3)) >= 0.95
