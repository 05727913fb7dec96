"""Sums of regions and groups."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.groups import age_band, without_overlaps
from bayesepi.output import wording
from bayesepi.results import scenarios
from bayesepi.results.totals import sums_of
from tests.helpers import bayesepi, counts_of, noisy

DRAWS = ("chain", "draw")


def walks(shared, regions=12):
    """Weekly counts whose steps have this correlation."""
    rng = np.random.default_rng(1)
    steps = shared**0.5 * rng.normal(size=150) + (1 - shared) ** 0.5 * rng.normal(
        size=(regions, 150)
    )
    return dict(enumerate(np.round(5000 + 50 * steps.cumsum(axis=1))))


@pytest.mark.parametrize("shared", [0, 0.8])
def test_the_totals_spread_follows_how_regions_move_together(shared):
    fit = be.fit(
        counts_of({f"r{k}": v for k, v in walks(shared).items()}, period=7), "baseline", seed=1
    )
    total, each = fit.total(1)["cases"], fit.forecast(1)["cases"]
    assert float(total.mean()) == pytest.approx(float(each.sum("region").mean()))
    assert float(total.std()) == pytest.approx(50 * np.sqrt(12 + 12 * 11 * shared), rel=0.3)


def test_a_national_row_is_the_total_and_is_not_added_to_its_parts():
    parts = {f"r{k}": v for k, v in walks(0.3, 4).items()}
    fit = be.fit(counts_of(parts | {"Nation": sum(parts.values())}, period=7), "baseline", seed=1)
    nation = fit.forecast(3)["cases"].sel(region="Nation").quantile([0.1, 0.9], DRAWS)
    np.testing.assert_array_equal(
        fit.total(3)["cases"][:, :, 0].quantile([0.1, 0.9], DRAWS), nation
    )


@pytest.mark.slow
@pytest.mark.both
def test_regions_by_age_are_read_with_no_flags_and_totalled_either_way(tmp_path):
    rows = [
        (date, place, band, count)
        for (place, band), counts in zip(
            [(p, b) for p in "AB" for b in ("00-14", "15+")], walks(0.3, 4).values(), strict=True
        )
        for date, count in zip(
            pd.date_range("2020-01-04", periods=150, freq="7D"), counts, strict=True
        )
    ]
    pd.DataFrame(rows, columns=["week_end", "state", "Age group", "new_cases"]).to_csv(
        file := tmp_path / "ages.csv", index=False
    )
    assert list(be.read_counts(file, region="15+")["region"]) == ["A, 15+", "B, 15+"]
    said = bayesepi("forecast", file, "--model", "baseline", "--out", tmp_path, "--seed", 1).stdout
    assert "cases are expected in 4 groups" in said.splitlines()[1]
    each, whole, sums = (
        pd.read_csv(tmp_path / f"{name}.csv").query("quantile == 0.5 and kind == 'new'")
        for name in ("forecast", "total", "subtotals")
    )
    assert list(whole.columns) == list(each.columns)
    assert whole["value"].sum() == pytest.approx(each["value"].sum(), rel=0.01)
    assert list(sums["region"].unique()) == ["A", "B", "00-14", "15+"]
    assert sums["value"].sum() == pytest.approx(2 * each["value"].sum(), rel=0.01)


@pytest.mark.parametrize(
    ("label", "years"),
    [
        ("A05-A14", range(5, 15)),
        ("80+", range(80, 120)),
        ("<5", range(5)),
        ("0 to 4 years", range(5)),
        ("65 and over", range(65, 120)),
        ("unknown", None),
        ("9-5", None),
    ],
)
def test_bands_of_age(label, years):
    assert age_band(label) == years


def test_a_nation_is_known_though_some_of_its_parts_are_left_out():
    parts = {f"r{k}": v for k, v in walks(0.3, 4).items()}
    counts = be.read_counts(
        counts_of(parts | {"Nation": sum(parts.values())}, period=7), exclude="r0"
    )
    assert sums_of(be.fit(counts, "baseline", seed=1, draws=10)) == {"all regions": ["Nation"]}


@pytest.mark.parametrize(
    ("names", "sums"),
    [
        (["0-4", "0-17", "18+"], {"all regions": ["0-17", "18+"]}),
        (["0-20", "18+"], {}),
        (["01", "1", "02"], {"all regions": ["01", "1", "02"]}),
        (
            counties := ["Lake, Utah", "Lake, Ohio", "Kane, Utah", "Erie, Ohio", "Polk, Iowa"],
            {"all regions": counties},
        ),
    ],
)
def test_nobody_is_counted_twice_and_no_sum_is_invented(names, sums):
    counts = counts_of(dict(zip(names, walks(0.3, len(names)).values(), strict=True)), period=7)
    assert sums_of(be.fit(counts, "baseline", seed=1, draws=10)) == sums


@pytest.mark.parametrize(
    ("bands", "overlap"),
    [
        (["0-14", "15-64", ">64"], False),
        (["0-14", "15-64", ">65"], False),
        (["0-15", "15-65", "65+"], False),
        (["0-14", "15-64", ">=64"], True),
        (["0-20", "15-64", "65+"], True),
    ],
)
def test_bands_of_age_are_read_in_the_light_of_each_other(bands, overlap):
    assert without_overlaps(bands) == ([] if overlap else bands)


@pytest.mark.slow
def test_what_is_averted_in_all_regions_counts_nobody_twice():
    north, south = (noisy(mean * np.exp(0.02 * np.arange(50)), mean) for mean in (100, 60))
    counts = counts_of({"north": north, "south": south, "National": north + south})
    fit = be.fit(counts, be.models.Renewal(pooled=True, engine="laplace"), seed=1, draws=100)
    compared = scenarios.compare(fit, 21, ["transmission*0.5 from 2021-04-20"])
    medians = "kind == 'averted' and quantile == 0.5 and signal == 'cases'"
    by_region = scenarios.scenario_rows(compared).query(medians).set_index("region")["value"]
    total = scenarios.scenario_total_rows(fit, compared).query(medians)["value"].item()
    assert total == pytest.approx(by_region["National"])
    whole, nation = wording.averted_rows(compared, fit, ["National"])
    assert whole["averted"] == nation["averted"]
