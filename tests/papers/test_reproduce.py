import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.api import modelling as api
from bayesepi.papers import fu2020, jiang2021, yu2020_baselines, yu2020_data
from bayesepi.papers.paper import judge, published
from tests.papers.documented import assert_as_documented

COLUMNS = (
    "item published reproduced posterior_median posterior_low posterior_high verdict note basis"
)


@pytest.mark.parametrize(
    ("printed", "value", "tolerance", "verdict"),
    [
        ("-200", -201.9, "1%", "met"),
        ("200", 202.1, "1%", "missed"),
        ("0.999", 0.9975, "0.002", "met"),
        ("0.999", 0.996, "0.002", "missed"),
        ("2020-02-28", np.datetime64("2020-02-29"), "1d", "met"),
        ("2020-02-28", np.datetime64("2020-03-01"), "1d", "missed"),
        ("200", np.nan, "1%", "missed"),
        ("200", 200.0, "", "no tolerance"),
        ("200", None, "1%", "not computed"),
    ],
)
def test_verdicts(printed, value, tolerance, verdict):
    assert judge(printed, value, tolerance)[0] == verdict


def test_clinical_cases_are_spread_and_the_total_is_kept():
    spread = fu2020.spread_clinical(np.array([10.0, 20, 70, 100]), np.array([40, 10]))
    assert spread.tolist() == [20, 40, 60, 100]


@pytest.mark.slow
def test_fu2020_whole(public_data, tmp_path):
    comparison = be.reproduce("fu2020", tmp_path)
    assert list(pd.read_csv(tmp_path / "comparison.csv")) == COLUMNS.split()
    assert_as_documented("fu2020", comparison)
    missed = comparison["item"][comparison["verdict"] == "missed"]
    others = missed[~missed.str.startswith("monte_carlo_key_date")]
    assert others.tolist() == ["standard_error/Wuhan"]
    assert len(be.load_fit(tmp_path / "posterior-china.nc").regions) == 14
    assert len(list(tmp_path.glob("figure-*.pdf"))) == len(list(tmp_path.glob("figure-*.png"))) == 8
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "80,860" in html
    assert "Estimated: 91 of 118 met" in html
    assert "Of all 118 published figures, 91 are met and 27 missed." in html
    assert "Quick run" not in html


@pytest.mark.slow
def test_an_interrupted_run_goes_on_but_a_new_seed_starts_again(public_data, tmp_path, monkeypatch):
    fitted, real_fit = [], api.fit

    def fit_until_sars(counts, *arguments, **options):
        fitted.append(counts.sizes["region"])
        if fitted == [14, 14, 2] or options["seed"] == 2:
            raise KeyboardInterrupt
        return real_fit(counts, *arguments, **options)

    monkeypatch.setattr(api, "fit", fit_until_sars)
    with pytest.raises(KeyboardInterrupt):
        be.reproduce("fu2020", tmp_path, quick=True)
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished"]
    monkeypatch.setattr(api, "monte_carlo", None)
    comparison = be.reproduce("fu2020", tmp_path, quick=True)
    assert fitted == [14, 14, 2, 2]
    assert comparison["note"].str.startswith("Quick run.").all()
    assert not (tmp_path / "unfinished").exists()
    with pytest.raises(KeyboardInterrupt):
        be.reproduce("fu2020", tmp_path, quick=True, seed=2)
    assert fitted == [14, 14, 2, 2, 14]


def assert_the_network_allows_twice_the_published_total(rows, out):
    """The 95% interval reaches past twice the paper's figure, by three Monte Carlo errors."""
    twice_published, tail = 2 * 40_533, 0.025
    posterior = be.load_fit(out / "posterior-network-no-delay.nc").posterior
    run = be.models.SEIRSDNetwork().simulate(posterior, pd.date_range("2020-01-10", "2020-03-09"))
    totals = run["cumulative_cases"].isel(date=-1).sum("region").transpose("chain", "draw").values
    # The share of draws above the true 97.5% quantile has a binomial error.
    effective_draws = az.ess(totals, method="quantile", prob=1 - tail)
    error = np.sqrt(tail * (1 - tail) / effective_draws)
    lower_bound = np.quantile(totals, 1 - tail - 3 * error)
    assert rows.loc["network/no_delay/2020-03-09", "posterior_high"] > lower_bound > twice_published


@pytest.mark.slow
@pytest.mark.thorough
def test_zeng2020_with_no_later_counts(tmp_path, monkeypatch):
    def offline(download):
        raise be.InputError("No connection.")

    monkeypatch.setattr("bayesepi.counts.datasets.fetch", offline)
    rows = be.reproduce("zeng2020", tmp_path, quick=True).set_index("item")
    targets = published("zeng2020")
    assert list(rows.index) == list(targets.index)
    curves = rows.index.str.match("(tanh|gaussian|poisson)/")
    assert rows["verdict"][curves & (targets["tolerance"] != "")].tolist() == ["met"] * 264
    losses = rows.index.str.startswith("loss/")
    network = ~curves & ~losses & (targets["tolerance"] != "")
    assert rows["verdict"][network].tolist() == ["met"] * 118
    assert_as_documented("zeng2020", rows)
    others = pd.read_csv(tmp_path / "alternatives.csv")
    assert others["best_on_test_days_verdict"].isin(["met", "missed"]).sum() == 117
    assert "not computed" not in set(rows["verdict"])
    assert_the_network_allows_twice_the_published_total(rows, tmp_path)
    for item in ("tanh/JL/a", "tanh/XZ/a", "gaussian/HI/a", "gaussian/HL/a"):
        assert "No stable optimum" in rows.loc[item, "note"]
    assert rows.loc["ending/gaussian", "reproduced"] == "2020-03-10"
    assert "later counts are not at hand" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.torch
def test_wang2021_with_tiny_networks(public_data, networks, tmp_path):
    rows = be.reproduce("wang2021", tmp_path / "out", quick=True).set_index("item")
    assert list(rows.index) == list(published("wang2021").index)
    assert rows["verdict"][rows.index.str.startswith("christmas")].tolist() == ["met"] * 8
    assert "not computed" not in set(rows["verdict"])
    assert rows.loc["christmas_total/locked", "posterior_high"] < 1_640_974
    html = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "1,640,974" in html
    assert "transmission only" in html
    assert "<td>nan" not in html
    assert len(list((tmp_path / "out").glob("figure-*.png"))) == 9


def test_hubeis_clinical_cases_are_moved_and_none_lost(public_data):
    totals = yu2020_data.china()["cases"].sel(region="Hubei").to_series()
    assert totals.size == 63
    assert totals.iloc[[0, -1]].tolist() == [41, 67_786]
    assert totals["2020-02-13"] == 48_206
    assert totals.diff()[1:].between(0, 5500).all()


def test_the_seir_baseline_finds_its_own_run():
    run = yu2020_baselines.seir_cases(0.6, 20, 5e7, 12, 60)
    assert run[22] / run[21] == pytest.approx(0.2, abs=0.06)
    np.testing.assert_allclose(yu2020_baselines.seir(run[:30], 5e7, 12, 60), run, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.torch
def test_the_lstm_baseline_goes_on_with_a_cycle(networks):
    cycle = 100 + 50 * np.sin(np.arange(56) * np.pi / 4)
    ahead = yu2020_baselines.lstm(cycle[:48], 56, seed=1)[48:]
    assert np.corrcoef(ahead, cycle[48:])[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.thorough
def test_yu2020_in_a_quick_run(public_data, tmp_path):
    rows = be.reproduce("yu2020", tmp_path, quick=True).set_index("item")
    assert list(rows.index) == list(published("yu2020").index)
    assert rows[["reproduced", "posterior_median"]].notna().all(axis=None)
    later = rows.filter(like="days_later", axis=0)["posterior_median"]
    assert later.is_monotonic_increasing
    sigmas = [
        be.load_fit(tmp_path / f"posterior-{name}.nc").posterior["sigma"].min()
        for name in ("hubei", "hubei-no-floor")
    ]
    assert sigmas[1] < 0.03 <= sigmas[0]
    assert len(list(tmp_path.glob("figure-*.png"))) == 7


@pytest.mark.slow
@pytest.mark.thorough
def test_yu2020s_verdicts(public_data, tmp_path):
    """A quick run's searches are too short to meet them."""
    rows = be.reproduce("yu2020", tmp_path).set_index("item")
    assert rows["verdict"][published("yu2020")["tolerance"] != ""].tolist() == ["met"] * 18
    assert_as_documented("yu2020", rows)


def test_jiang2021s_equations(public_data):
    targets = published("jiang2021")["published"]
    for study in jiang2021.studies()[:5]:
        found = be.estimate(study.counts, jiang2021.QUADRATIC)["coefficient"].values.ravel()
        printed = [0, *(float(targets[f"{study.name}/{own}"]) for own in ("b1", "b2"))]
        np.testing.assert_allclose(found, printed, rtol=0.04)


@pytest.mark.slow
def test_jiang2021_in_a_quick_run(public_data, tmp_path):
    rows = be.reproduce("jiang2021", tmp_path, quick=True).set_index("item")
    assert rows["verdict"].value_counts().to_dict() == {"met": 12, "no tolerance": 14}
    assert_as_documented("jiang2021", rows)
    assert rows["reproduced"].notna().all()
    assert set(rows["basis"]) == {"estimated with chosen settings"}
    others = pd.read_csv(tmp_path / "alternatives.csv")
    assert others["own_procedure_verdict"].isin(["met", "missed"]).sum() == 10
    assert "New South Wales" in rows.loc["Australia/cases/b1", "note"]
