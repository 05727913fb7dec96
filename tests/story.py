"""Whether all that a fit says agrees: its draws, its files, and its report's sentences."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from bayesepi.core.quantities import HUB_QUANTILES, flat_draws, quantiles
from bayesepi.output.folder import write_forecast
from bayesepi.output.report import report_contents

NUMBER = r"([\d,.]+)"
CHANCE = r"(over 99|under 1|\d+)%"
# What is said; the probability that must follow it, and its column; and whether that is probable.
JUDGEMENTS = [
    ("probably rising", "a rise", "probability_rise_next", True),
    ("probably falling", "a fall", "probability_fall_next", True),
    ("not clearly rising or falling", "a rise", "probability_rise_next", False),
    ("probably higher", "a rise", "probability_rise_last", True),
    ("probably lower", "a fall", "probability_fall_last", True),
    ("not clearly higher or lower", "a rise", "probability_rise_last", False),
]


def number(text):
    return float(text.rstrip(".").replace(",", ""))


def percent(text):
    return {"over 99": 99.5, "under 1": 0.5}.get(text) or float(text)


def assert_shown(text, probability):
    assert percent(text) == pytest.approx(100 * probability, abs=0.501)


def assert_draws_agree(fit, horizon):
    """From the posterior itself, which nothing has raised to meet the forecast."""
    drawn = fit.forecast(horizon)
    for region in fit.regions:
        if not (wave := fit.wave(region)):
            continue
        new, total = (
            flat_draws(drawn[name].sel(region=region))
            for name in (fit.signal, f"cumulative_{fit.signal}")
        )
        assert not (wave["final_size"] < total[:, -1] - 1e-6).any()
        sizes, totals = (quantiles(x, HUB_QUANTILES) for x in (wave["final_size"], total[:, -1]))
        assert not (sizes < totals - 1e-6).any()
        ends = (drawn.indexes["date"] - fit.series[region].origin).days.to_numpy()
        after = ends - fit.period + 1 >= wave["end_date"][:, None]
        # The wave is under one a day after its end, and before that above it from the peak on.
        before = (ends < wave["end_date"][:, None] - 7) & (ends > wave["peak_date"][:, None])
        before &= wave["peak_height"][:, None] > 5
        if after.sum() > 200:
            assert np.median(new[after]) <= fit.period
            assert new[after].mean() < 1.3 * fit.period
        if before.sum() > 200:
            assert new[before].mean() > fit.period


def assert_sentences_agree(text, row, chances):
    judged = 0
    for words, outcome, column, probable in JUDGEMENTS:
        for shown in re.findall(f"{words}: the chance of {outcome} is {CHANCE}", text):
            assert_shown(shown, row[column])
            assert (percent(shown) >= 75) == probable
            assert probable or round(100 * row[column.replace("rise", "fall")]) <= 75
            judged += 1
    assert judged + text.count("probably unchanged") == 2
    said = re.search(
        rf"(?:about (?=\S+ cases )|to be about ){NUMBER}.*?interval {NUMBER} to {NUMBER}\)", text
    )
    expected = row[["next_median", "next_low", "next_high"]].tolist()
    assert list(map(number, said.groups())) == pytest.approx(expected, rel=0.006, abs=0.51)
    said = re.search(f"{CHANCE} in the next \\w+, and {CHANCE} in at least one", text)
    assert_shown(said[1], chances["probability"].iloc[0])
    assert_shown(said[2], chances["probability_by_then"].iloc[-1])
    if said := re.search(rf"Rt is now about {NUMBER} \(.*it is above 1 is {CHANCE}", text):
        assert_shown(said[2], row["probability_Rt_above_1"])
        assert (number(said[1]) - 1) * (row["probability_Rt_above_1"] - 0.5) >= 0
    if said := re.search(f"peak has passed is {CHANCE}", text):
        assert_shown(said[1], row["probability_peaked"])
        assert ("has probably peaked" in text) == (percent(said[1]) >= 75)
        assert ("has probably not peaked" in text) == (percent(said[1]) <= 25)
        size = re.search(f"final size is about {NUMBER}", text)
        assert bool(size) == np.isfinite(row["final_size_median"])
        assert ("no end in sight" in text) == np.isnan(row["final_size_high"])
        assert not size or number(size[1]) == pytest.approx(
            row["final_size_median"], rel=0.006, abs=0.51
        )


def assert_files_agree(fit, horizon, folder):
    threshold = float(fit.counts[fit.signal][0, -1].round()) + 0.5
    charts = report_contents(fit, horizon, (), 50, None, None, 0, [threshold])
    write_forecast(charts, folder, (), {}, "")
    outlook, chances, forecast, summary = (
        pd.read_csv(folder / f"{name}.csv", converters={"region": lambda text: text.lstrip("'")})
        for name in ("outlook", "chances", "forecast", "summary")
    )
    page = (folder / "report.html").read_text(encoding="utf-8")
    regions = json.loads(re.search(r'id="chart-data">(.*?)</script>', page, re.DOTALL)[1])[
        "regions"
    ]
    drawn = fit.forecast(horizon)[fit.signal]
    for region in regions:
        name, text = region["name"], " ".join(region["notes"] or charts.headline)
        row, own = outlook.set_index("region").loc[name], chances[chances["region"] == name]
        assert_sentences_agree(text, row, own)
        if name not in fit.regions:
            continue
        new = flat_draws(drawn.sel(region=name))
        first = new[:, : charts.overview.outlook.stretch].sum(axis=1)
        assert row["probability_rise_next"] == pytest.approx(np.mean(first > row["latest"] + 1e-6))
        assert own["probability"].tolist() == pytest.approx((new > threshold).mean(axis=0))
        assert own["probability_by_then"].iloc[-1] == pytest.approx(np.mean(new.max(1) > threshold))
        last = forecast[(forecast["region"] == name) & (forecast["kind"] == "cumulative")]
        totals = last.groupby("quantile")["value"].last()[[0.5, 0.025, 0.975]].to_numpy()
        assert row[["total_median", "total_low", "total_high"]].tolist() == pytest.approx(totals)
        sizes = summary[(summary["region"] == name) & (summary["quantity"] == "final_size")]
        for size in sizes[["median", "low", "high"]].to_numpy():
            assert not (size < totals - 1e-6).any()
            ends = row[["final_size_median", "final_size_low", "final_size_high"]].tolist()
            assert ends == pytest.approx(size.tolist(), nan_ok=True)
