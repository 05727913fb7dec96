"""The bridge regression, and the indicators that the default takes up."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesepi as be
from bayesepi.models import Bridge, Learned
from bayesepi.models.auto import trials
from bayesepi.models.bridge import regression
from bayesepi.models.bridge.pair import pair_of
from tests.series.helpers import seasons, with_visits

SHARE = "ed_visits_share"
QUICK = {"seed": 1, "draws": 100}


def changed(table, change):
    """The table with the share's figures changed, as a function of its rows."""
    rows = table["signal"] == SHARE
    return table.assign(value=table["value"].mask(rows, change(table[rows])))


def noise(rows):
    """Random shares that say nothing of the counts, one for each row."""
    return pd.Series(np.random.default_rng(1).uniform(0.002, 0.01, len(rows)), rows.index)


def weight_of_bridges(model):
    pairs = zip(model.members, model.weights, strict=True)
    return sum(weight for member, weight in pairs if isinstance(member, Bridge))


def test_the_regression_recovers_its_coefficients_and_its_noise():
    rng = np.random.default_rng(1)
    design, level = rng.normal(0, 0.1, (20_000, 2)), rng.uniform(0.3, 1.5, 20_000)
    parts = regression.noise_parts(level, rng.uniform(20, 2000, 20_000))
    scale = np.sqrt(parts @ np.array([0.02, 0.04, 1.5]) ** 2)
    change = design @ [0.7, -0.3] + scale * rng.standard_t(5, 20_000)
    found = regression.solved(design, change, parts, np.ones(2), power=1)
    assert (np.abs(found.mean - [0.7, -0.3]) < 4 * np.sqrt(found.covariance.diagonal())).all()
    np.testing.assert_allclose(np.sqrt(parts @ found.variances), scale, rtol=0.1)


@pytest.fixture(scope="module")
def fit():
    return be.fit(with_visits(), **QUICK)


@pytest.mark.slow
def test_the_default_finds_a_leading_signal_and_says_so(fit):
    assert weight_of_bridges(fit.model) > 0.4
    assert (
        f"A bridge regression on {SHARE} takes {weight_of_bridges(fit.model):.0%}"
        in fit.model.reason
    )
    assert fit.signals == ["admissions"]


def test_its_forecast_is_joint_over_weeks_and_regions(fit):
    draws = fit.forecast(8)["admissions"].stack(sample=("chain", "draw"))
    draws = draws.copy(data=stats.rankdata(draws, axis=-1))
    assert xr.corr(draws[0, 0], draws[0, 1]) > 0.4
    assert xr.corr(draws[0, 3], draws[0, 4]) > 0.4
    assert xr.corr(draws[0, 2], draws[1, 2]) > 0.15


@pytest.mark.slow
def test_it_is_saved_with_the_indicators_whole_history(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(be.load_fit(tmp_path / "fit.nc").forecast(4), fit.forecast(4))
    assert f"170 weeks of {SHARE}" in be.methods(fit)


@pytest.mark.slow
def test_the_report_shows_the_indicator_beside_the_counts(fit, tmp_path):
    page = be.report(fit, tmp_path / "report.html", track_record=1).read_text(encoding="utf-8")
    data = json.loads(re.search(r'id="chart-data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])
    charts = next(region for region in data["regions"] if region["name"] == "r0")["charts"]
    chart = next(chart for chart in charts if "beside ed visits share" in chart["title"])
    layers = {
        layer["kind"]: pd.Series(layer["rows"][0], layer["days"]) for layer in chart["layers"]
    }
    shown = layers["indicator"][layers["reported"].index]
    assert shown.sum() == pytest.approx(layers["reported"].sum(), rel=0.01)


def test_noise_is_left_out_and_changes_no_number():
    table = changed(with_visits(), noise)
    model = be.choose_model(table)
    assert model == be.choose_model(table.query("signal == 'admissions'"))
    assert f"of no help: {SHARE}." in model.reason


@pytest.mark.slow
def test_an_indicator_with_less_noise_corrects_the_learned_model():
    # Few admissions follow a smooth wave, which the visits show with next to no noise.
    visits = seasons(regions=12, level=20_000)["cases"]
    few = visits.copy(data=np.random.default_rng(1).poisson(visits / 1000) * 1.0)
    counts = xr.Dataset({"admissions": few, "visits": visits})
    fit = be.fit(counts, Learned(indicators="visits"), **QUICK)
    own = fit.posterior["indicator_coefficient"].sel(ahead=1, indicator_term="excess of visits")
    assert float(own.quantile(0.025)) > 0
    models = {"with": fit.model, "without": Learned()}
    scores = be.backtest(counts, models, signal="admissions", cutoffs=8, every=4, **QUICK).summary()
    assert scores.loc["with", "wis"] < scores.loc["without", "wis"]

    chosen = be.choose_model(counts, signal="admissions")
    assert "The learned model is corrected by visits" in chosen.reason
    median = fit.forecast(1)["admissions"].median(("chain", "draw"))
    simulated = fit.model.simulate(be.estimate(counts, fit.model), median["date"].values)
    np.testing.assert_allclose(simulated["new"], median, rtol=0.1, atol=1)


def test_a_history_and_an_indicator_go_together():
    model = Learned(history=seasons(), indicators=SHARE)
    fit = be.fit(with_visits(regions=3), model, **QUICK)
    assert fit.posterior["indicator_coefficient"].sizes["indicator_term"] == 2
    assert np.isfinite(fit.forecast(6)["admissions"]).all()


@pytest.mark.slow
def test_cases_that_do_not_lead_are_not_given_to_the_other_members():
    counts = seasons(weeks=70).rename(cases="deaths")
    counts["cases"] = counts["deaths"].copy(
        data=np.random.default_rng(1).poisson(900, (6, 70)) * 1.0
    )
    assert be.choose_model(counts, signal="deaths").leading == ()


@pytest.mark.slow
@pytest.mark.parametrize("weeks_ago", [0, 1, 30])
def test_a_change_of_definition_is_undone(weeks_ago):
    table = with_visits()
    date = table["date"].max() - pd.Timedelta(weeks=weeks_ago)
    tripled = changed(table, lambda rows: rows["value"] * np.where(rows["date"] >= date, 3, 1))
    assert not pair_of(be.read_counts(table)).breaks
    assert pair_of(be.read_counts(tripled)).breaks == {date: pytest.approx(3, rel=0.25)}
    plain, other = (
        be.fit(one, "bridge", **QUICK).forecast(4)["admissions"] for one in (table, tripled)
    )
    ratio = other.median(("chain", "draw")) / plain.median(("chain", "draw"))
    assert float(np.abs(np.log(ratio)).mean()) < 0.15


@pytest.mark.slow
def test_the_start_of_a_wave_that_the_indicator_shows_first_is_no_break():
    for seed in range(20):
        table = with_visits(regions=3, reported=170, seed=seed)
        few = np.random.default_rng(seed).binomial(table["value"].astype(int), 0.05)
        table["value"] = table["value"].where(table["signal"] == SHARE, few)
        assert not pair_of(be.read_counts(table)).breaks


@pytest.mark.slow
def test_a_spike_and_a_partial_week_are_mended_with_a_notice():
    table = with_visits()
    is_last = table["date"] == table["date"].max()
    spike = changed(table, lambda rows: rows["value"].mask(is_last & (rows["region"] == "r0"), 0.2))
    partial = changed(table, lambda rows: rows["value"].mask(is_last, rows["value"] / 3))

    def median(one):
        return be.fit(one, **QUICK).forecast(1)["admissions"].median(("chain", "draw"))

    for spoilt, notice in [(spike, "set aside: r0 "), (partial, "jumped by a factor of 0.3")]:
        with pytest.warns(be.DataWarning, match=notice):
            assert float(np.abs(np.log(median(spoilt) / median(table))).max()) < 0.3


def test_signals_that_the_reader_leaves_out_or_cannot_place_are_named():
    wide = with_visits(regions=3).pivot(index=["region", "date"], columns="signal", values="value")
    wide = wide.dropna().reset_index()
    wide["ed_visits"] = (wide.pop(SHARE) * 4e5).round().where(wide.index % 2 == 0)
    wide["temperature"] = np.random.default_rng(1).normal(10, 5, len(wide))
    with pytest.warns(be.DataWarning, match="'ed_visits' was left out"):
        model = be.choose_model(wide, signal="admissions")
    assert "To try temperature as an indicator" in model.reason
    wide[SHARE] = (wide.pop("ed_visits").ffill() / 4e5).astype(str).mask(wide.index == 3, "lost?")
    with pytest.warns(be.DataWarning, match=f"'{SHARE}' was left out.*not a number"):
        be.read_counts(wide)


def test_fresher_figures_are_used_and_do_not_move_the_forecasts_dates():
    table = with_visits(fresher=2)
    last = table.query("signal == 'admissions'")["date"].max()
    fresh, stale = (
        be.fit(one, "bridge", **QUICK).forecast(3)["admissions"]
        for one in (table, table[table["date"] <= last])
    )
    assert fresh.indexes["date"][0] == last + pd.Timedelta(weeks=1)

    def beyond_poisson(forecast):
        """The squared relative spread that counting does not explain, three weeks on."""
        draws = forecast.isel(date=-1)
        mean, variance = draws.mean(("chain", "draw")), draws.var(("chain", "draw"))
        return float(((variance - mean) / mean**2).mean())

    assert beyond_poisson(fresh) < beyond_poisson(stale) / 3


@pytest.mark.slow
def test_its_intervals_hold_on_weeks_that_it_has_not_seen():
    result = be.backtest(with_visits(reported=110), "bridge", cutoffs=12, every=4, **QUICK)
    scores = result.summary().loc["bridge"]
    assert 0.85 < scores["coverage_95"] < 1
    assert scores["relative_wis"] < 0.7


@pytest.mark.slow
def test_a_backtest_never_sees_an_indicators_later_versions():
    table = with_visits(regions=3, weeks=100, reported=50)
    dates = table["date"].drop_duplicates().sort_values().iloc[[-9, -5, -1]].tolist()
    first = table.assign(as_of=[next(d for d in dates if d >= date) for date in table["date"]])
    revised = changed(table, noise).query("signal == @SHARE").assign(as_of=dates[-1])
    revised = pd.concat([first[(first["signal"] != SHARE) | (first["as_of"] < dates[-1])], revised])

    def forecasts(versions, date):
        settings = {"signal": "admissions", "forecast_dates": [date], **QUICK}
        return be.backtest(versions, ["auto", "bridge"], **settings).forecasts["value"].tolist()

    assert forecasts(revised, dates[1]) == forecasts(first, dates[1])
    assert forecasts(revised, dates[2]) != forecasts(first, dates[2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["level", "concentration", "new"])
def test_any_kind_leads_counts_or_a_rate(kind):
    table = with_visits(regions=4, reported=170)
    counts = be.read_counts(table)
    other = (counts[SHARE] * 4e5).round().drop_attrs().assign_attrs(kind=kind, period=7)
    rate = (counts["admissions"] / 7).assign_attrs(kind="new", period=7, unit="rate")
    fit = be.fit(xr.Dataset({"rate": rate, "other": other}), signal="rate", **QUICK)
    assert fit.model.leading == ("other",)
    latest = fit.forecast(1)["rate"].median(("chain", "draw"))[:, 0] / rate[:, -1]
    assert ((latest > 0.5) & (latest < 2)).all()


def test_regions_without_the_indicator_or_behind_with_either_signal():
    table = with_visits()
    last, is_share = (
        table["date"] > table["date"].max() - pd.Timedelta(weeks=3),
        table["signal"] == SHARE,
    )
    region = table["region"]
    gone = ((region == "r0") & is_share) | ((region == "r1") & last & ~is_share)
    gone |= ((region == "r2") & last & is_share) | ((region == "r3") & last)
    whole, gappy = (
        be.fit(one, "bridge", **QUICK).forecast(1)["admissions"].median(("chain", "draw"))
        for one in (table, table[~gone])
    )
    assert float(np.abs(np.log(gappy / whole)).max()) < 0.7


def test_indicators_can_be_named_or_turned_off():
    table = with_visits(regions=3)
    assert be.fit(table, indicators=SHARE, **QUICK).model.leading == (SHARE,)
    for nothing in ([], "none"):
        assert be.fit(table, indicators=nothing, **QUICK).model.leading == ()
    with pytest.raises(be.InputError, match="cannot lead itself"):
        be.fit(table, indicators="admissions")
    with pytest.raises(be.InputError, match="Unknown signal"):
        be.fit(table, indicators="wastewater")


def test_one_that_cannot_be_tried_is_named():
    table = with_visits(regions=3)
    old = table[(table["signal"] != SHARE) | (table["date"] < "2025-09-01")]
    assert f"The signal {SHARE} has no recent figures" in be.choose_model(old).reason
    with pytest.raises(be.InputError, match=r"needs one indicator of cases.*no other signal"):
        be.fit(seasons(), "bridge")


@pytest.mark.slow
@pytest.mark.parametrize(("regions", "unit"), [(3, None), (12, None), (3, "rate")])
def test_next_weeks_run_repeats_no_trial(regions, unit, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEPI_CACHE", str(tmp_path))
    ends, forecast = [], trials._forecast

    def counted(counts, *arguments):
        ends.append(counts.sizes["date"])
        return forecast(counts, *arguments)

    monkeypatch.setattr(trials, "_forecast", counted)
    counts = seasons(regions, weeks=41)
    counts["cases"].attrs |= {"unit": unit} if unit else {}
    first = be.choose_model(counts.isel(date=slice(40)))
    assert len(set(ends)) == (8 if regions == 3 else 4)
    ends.clear()
    assert be.choose_model(counts.isel(date=slice(40))) == first
    be.choose_model(counts)
    assert set(ends) == {40}

    ends.clear()
    counts["cases"].values[:, 37] += 50
    be.choose_model(counts)
    assert min(ends) == 38


@pytest.mark.slow
def test_a_damaged_cache_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEPI_CACHE", str(tmp_path))
    first = be.choose_model(counts := seasons(2, weeks=30))
    paths = list(tmp_path.glob("trials/*.npz"))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[:50])
    assert be.choose_model(counts) == first
