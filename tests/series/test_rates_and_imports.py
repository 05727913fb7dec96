"""Rates and shares, and imported cases."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.core import delays

DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def visits():
    dates = pd.date_range("2021-01-02", periods=120, freq="7D")
    share = 0.03 + 0.02 * np.sin(np.arange(120) / 8)
    ill = np.random.default_rng(1).binomial(20_000, share)
    return pd.DataFrame({"date": dates, "ili_visits": ill, "all_visits": 20_000}), share


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "scale", "options"),
    [
        ("ili_share", 1, {}),
        ("% ILI", 100, {}),
        ("cases per 100,000", 1e3, {}),
        (None, 1, {"denominator": "all_visits"}),
    ],
)
def test_the_default_forecasts_a_share_in_its_own_unit(visits, header, scale, options, tmp_path):
    table, share = visits
    if header:
        table = pd.DataFrame({"date": table["date"], header: scale * table["ili_visits"] / 20_000})
    fit = be.fit(be.read_counts(table[:-2], **options), seed=1, draws=100)
    low, high = fit.forecast(2)[fit.signal].quantile([0.025, 0.975], DRAWS).values[:, 0] / scale
    assert ((low < share[-2:]) & (share[-2:] < high) & (high - low < 0.03)).all()
    assert 10_000 < fit.model.sizes["all"] * scale < 40_000
    assert "few-counts" not in [caution.code for caution in fit.warnings]
    fit.save(tmp_path / "fit.nc")
    assert be.load_fit(tmp_path / "fit.nc").forecast(2).equals(fit.forecast(2))


def test_a_share_beside_counts_is_read_when_asked_for_and_models_of_counts_refuse_it(visits):
    table = visits[0][["date", "ili_visits"]].assign(positive_pct=[f"{x:.1%}" for x in visits[1]])
    assert list(be.read_counts(table)) == ["ili_visits", "cases_pct"]
    assert be.fit(table, "baseline", seed=1).signals == ["ili_visits"]
    (signal,) = (counts := be.read_counts(table, signal="positive_pct")).values()
    assert signal.values[0, 0] == 3
    for model in ("gompertz", "autoregression"):
        with pytest.raises(be.InputError, match=r"is a percentage, not a count.*--model auto"):
            be.fit(counts, model)
    with pytest.raises(be.InputError, match="cannot be summed"):
        be.sum_regions(counts, "all")


def test_a_share_above_1_is_refused(visits):
    table = visits[0][["date"]].assign(share=100 * visits[1])
    with pytest.raises(be.InputError, match="cannot be above 1, but is 3 in all on 2021-01-02"):
        be.read_counts(table)
    with pytest.raises(be.InputError, match="cannot be above 1"):
        be.read_counts(visits[0], denominator="ili_visits", kind="new")


@pytest.fixture(scope="module")
def fed_by_imports():
    """R is 0.4, while imports rise and fall."""
    rng, generation = np.random.default_rng(1), delays.pmf((4, 2.5), same_day=False)
    imported, local = rng.poisson(60 + 40 * np.sin(np.arange(130) / 15)), np.zeros(130)
    for day in range(30, 130):
        local[day] = rng.poisson(0.4 * np.convolve(local + imported, generation)[day])
    dates = pd.date_range("2024-01-01", periods=80)
    return pd.DataFrame({"date": dates, "local_cases": local[50:], "imported_cases": imported[50:]})


@pytest.mark.parametrize(
    "model",
    [
        "auto",
        pytest.param(
            be.models.SIR(population=1e9, priors={"R0": (0.1, 3), "infectious_period": 4}),
            marks=[pytest.mark.slow, pytest.mark.thorough],
        ),
    ],
    ids=["auto", "sir"],
)
def test_imports_infect_but_are_not_offspring(fed_by_imports, model):
    fit = be.fit(fed_by_imports, model, seed=1, draws=200)
    assert (fit.regions, fit.signals) == (["all"], ["local_cases"])
    rt = fit.members.get("renewal", fit).posterior["Rt"]
    assert float(rt.median()) == pytest.approx(0.4, abs=0.04)
    # Local cases go on, as the imports do.
    steady = 0.4 / 0.6 * fed_by_imports["imported_cases"][-14:].mean()
    assert float(fit.forecast(28)["local_cases"][..., -7:].median()) == pytest.approx(
        steady, rel=0.3
    )


@pytest.mark.slow
def test_imports_are_infectious_even_if_a_model_starts_with_the_latent(fed_by_imports):
    initial = {"E": "initial_infected", "R": "immune_share * N"}
    declaration = replace(be.models.SEIR().declaration, initial=initial)
    model = be.models.Compartmental(declaration, population=1e9, priors={"latent_period": 1})
    assert be.estimate(fed_by_imports, model)["R0"].item() < 0.7


def test_a_share_is_not_said_to_be_too_few_counts():
    share = 0.02 + 0.2 * np.exp(-(((np.arange(20) - 10) / 4) ** 2))
    dates = pd.date_range("2024-01-06", periods=20, freq="7D")
    table = pd.DataFrame({"date": dates, "positivity": share.round(3)})
    model = be.models.Renewal(streams=["positivity: share"], engine="laplace")
    fit = be.fit(be.read_counts(table, kind="positivity=share"), model, seed=1, draws=50)
    assert "few-counts" not in [warning.code for warning in fit.warnings]


def test_a_column_of_origins_gives_signals_and_not_regions(fed_by_imports):
    long = fed_by_imports.set_axis(["date", "local", "imported"], axis=1).melt(
        "date", var_name="origin", value_name="new_cases"
    )
    counts = be.read_counts(long)
    assert (counts.sizes["region"], list(counts)) == (1, ["local_cases", "imported_cases"])
    assert list(be.read_counts(long, sum_regions="all")) == ["cases"]
    places = fed_by_imports.set_axis(["date", "Ba Local Municipality", "Imported"], axis=1)
    assert be.read_counts(places).sizes["region"] == 2


def test_a_few_local_cases_among_many_imports():
    fit = be.fit(Path(__file__).parents[1] / "cases/imported_local.csv", seed=1, draws=200)
    assert float(fit.posterior["renewal_Rt"].median()) == pytest.approx(0.17, abs=0.02)


def test_a_share_that_doubles_each_week_slows_before_it_reaches_100_percent(tmp_path):
    odds = np.r_[np.full(40, 0.02), 0.02 * 2.0 ** np.arange(1, 6)] * np.resize([0.95, 1.05], 45)
    dates = pd.date_range("2024-01-06", periods=45, freq="7D")
    fit = be.fit(
        pd.DataFrame({"date": dates, "Percent positive": 100 * odds / (1 + odds)}),
        seed=1,
        draws=100,
    )
    assert fit.forecast(4)[fit.signal].max() < 100
    html = be.report(fit, tmp_path / "r.html", track_record=0).read_text()
    assert "Forecast of Percent positive" in html
    assert "against 37.8% in the latest week" in html
