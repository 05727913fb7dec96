"""Delays from a line list, and R and k from the sizes of chains."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesepi as be
from bayesepi.cli.main import run
from bayesepi.core import intervals
from bayesepi.core.offspring import chain_size_log_pmf
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.inference.grid import grid_posterior
from tests import chains
from tests.helpers import counts_of, logistic_wave, noisy

TRUTHS = {
    "gamma": stats.gamma(3, scale=2),
    "log-normal": stats.lognorm(0.6, scale=5),
    "weibull": stats.weibull_min(2.5, scale=7),
}


def levels(draws):
    """The median, and the ends of the central 95% interval."""
    return np.quantile(draws, [0.5, 0.025, 0.975])


def table_of(first, delays, last_day=np.inf):
    """A line list of onsets on the days `first`, with the reports that come before `last_day`."""
    second = first + delays
    table = pd.DataFrame({"onset": chains.dates(first // 1), "report": chains.dates(second // 1)})
    return table[second < last_day]


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(1)
    table = table_of(rng.uniform(0, 60, 40), chains.gamma_days(rng, 6, 3, 40))
    return be.fit_delay(table, "onset", "report", seed=1)


def test_the_grid_gives_a_conjugate_posterior_and_its_evidence():
    priors = be.Prior("Normal", mu=0, sigma=1), be.Prior("Normal", mu=0, sigma=2)
    found = grid_posterior(lambda a, b: stats.norm.logpdf(3, a + b, 0.2)[:, 0], priors)
    variance = 5 + 0.2**2
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(3, 0, variance**0.5), abs=0.01)
    drawn = found.draws(20_000, np.random.default_rng(1))
    assert drawn.mean(axis=1) == pytest.approx(np.array([1, 4]) * 3 / variance, abs=0.03)
    assert drawn[0].var() == pytest.approx(1 - 1 / variance, rel=0.04)


@pytest.mark.parametrize("family", TRUTHS)
def test_the_censored_probabilities_are_the_integrals(family):
    truth, x, window = TRUTHS[family], np.array([1, 4, 9, 3]), np.array([1, 1, 4, 6])
    mean, cv = np.array([truth.mean()]), np.array([truth.std() / truth.mean()])
    exact = [
        integrate.quad(truth.cdf, end - w, end)[0] / w for end, w in zip(x, window, strict=True)
    ]
    assert intervals.censored_cdf(family, x, window, mean, cv) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("family", TRUTHS)
def test_a_growing_outbreaks_mean_and_family_are_recovered_where_the_plain_mean_is_short(family):
    rng, truth = np.random.default_rng(1), TRUTHS[family]
    first = np.log1p(rng.random(8000) * np.expm1(60 * 0.15)) / 0.15
    found = be.fit_delay(table_of(first, truth.rvs(8000, rng), 60), "onset", "report", seed=1)
    assert found["mean"].dims == ("chain", "draw")
    assert float(found["mean"].median()) == pytest.approx(truth.mean(), rel=0.05)
    assert float(found["quantile_95"].median()) == pytest.approx(truth.ppf(0.95), rel=0.08)
    assert found.attrs["naive_mean"] < 0.85 * truth.mean()
    assert found.attrs[f"probability_{family.replace('-', '_')}"] > 0.9


def test_a_delay_of_about_a_day_is_not_widened_by_whole_days():
    rng = np.random.default_rng(1)
    table = table_of(rng.uniform(0, 60, 3000), chains.gamma_days(rng, 1.0, 0.4, 3000))
    found = be.fit_delay(table, "onset", "report", truncated=False, seed=1)
    assert (table["report"] - table["onset"]).dt.days.std() > 0.55
    assert float(found["sd"].median()) == pytest.approx(0.4, abs=0.04)


def test_the_incubation_period_is_recovered_from_windows_of_exposure():
    rng = np.random.default_rng(1)
    start, width = rng.integers(0, 60, 1500), rng.integers(1, 12, 1500)
    onset = start + width * rng.random(1500) + chains.gamma_days(rng, 5, 2, 1500)
    days = {"first": start, "last": start + width - 1, "onset": onset // 1}
    table = pd.DataFrame({name: chains.dates(own) for name, own in days.items()})
    found = be.fit_delay(table, ["first", "last"], "onset", truncated=False, seed=1)
    assert float(found["mean"].median()) == pytest.approx(5, abs=0.25)
    assert float(found["sd"].median()) == pytest.approx(2, abs=0.25)


def test_hagelloch(known):
    table = pd.read_csv(known / "hagelloch.csv")
    serial = be.fit_delay(table, "onset_date", infector="infector", case="case", seed=1).median()
    rash = be.fit_delay(known / "hagelloch.csv", "onset_date", "rash_date", seed=1).median()
    assert [serial["mean"], serial["sd"]] == pytest.approx([10.4, 1.7], abs=0.1)
    assert [rash["mean"], rash["sd"]] == pytest.approx([3.95, 1.7], abs=0.1)


def test_impossible_pairs_are_left_out_with_their_rows_and_other_text_is_refused():
    table = table_of(np.arange(20.0), np.tile([2.0, 5], 10)).astype(str)
    table.loc[3, "report"], table.loc[5, "report"] = "2024-01-01", "2025-03-09"
    with pytest.warns(be.DataWarning) as warned:
        found = be.fit_delay(table, "onset", "report", seed=1)
    messages = " ".join(str(one.message) for one in warned)
    assert "before the first: row 5" in messages
    assert "days apart: row 7" in messages
    assert (found.attrs["pairs"], found.attrs["as_of"]) == (18, "2024-03-25")
    table.loc[8, "report"] = "next week"
    with pytest.raises(be.InputError, match="row 10, column 'report' holds 'next week'"):
        be.fit_delay(table, "onset", "report")


def test_models_take_the_result_with_its_uncertainty(fitted):
    expected = levels(fitted["mean"])
    renewal = be.models.Renewal(
        generation_interval=fitted, reporting_delay=fitted, death_delay=fitted
    )
    branching = be.models.Branching(generation_interval=fitted, death_delay=fitted)
    streams = renewal.wired(dict.fromkeys(("cases", "deaths"), be.streams.NewCounts()))
    delays = [renewal.estimated_interval, streams["cases"].delay, streams["deaths"].delay]
    delays += [branching.interval, branching.death_delay, be.streams.Level(stay=fitted).stay]
    for delay in delays:
        assert isinstance(delay, EstimatedGamma)
        assert delay.mean.distribution.ppf([0.5, 0.025, 0.975]) == pytest.approx(expected, rel=0.03)
    for model in (renewal, branching):
        assert be.models.from_json(model.to_json()) == model
    with pytest.warns(be.DataWarning, match="holds reporting_delay fixed"):
        curve = be.models.Gompertz(reporting_delay=fitted)
    assert curve.reporting_delay[0] == pytest.approx(expected[0], rel=1e-3)


def test_the_renewal_model_samples_a_fitted_reporting_delay(fitted):
    counts = counts_of(noisy(logistic_wave(40), 1))
    fit = be.fit(counts, be.models.Renewal(reporting_delay=fitted, engine="laplace"), seed=1)
    assert float(fit.posterior["cases_delay_mean"].std()) > 0.5 * float(fitted["mean"].std())


def test_the_command_writes_its_files_and_flags_that_a_forecast_takes(known, tmp_path, capsys):
    arguments = [known / "hagelloch.csv", "--from", "onset_date", "--infector", "infector"]
    with pytest.raises(SystemExit, match="0"):
        run(["delay", *map(str, arguments), "--out", str(tmp_path), "--seed", "1"])
    ranges = capsys.readouterr().out.split("--generation-interval")[1].split()[0].rstrip(".")
    low, high = be.models.Branching(generation_interval=ranges).interval.mean.distribution.interval(
        0.95
    )
    row = pd.read_csv(tmp_path / "delay.csv", index_col="quantity").loc["mean"]
    assert [low, high] == pytest.approx([row["low"], row["high"]], abs=0.06)
    assert pd.read_csv(tmp_path / "families.csv")["probability"].sum() == pytest.approx(1)
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_chain_sizes_have_the_known_mean_and_sum_to_the_chance_of_extinction():
    sizes = np.arange(2, 3000)
    pmf = np.exp(chain_size_log_pmf(sizes, 2, np.array(0.6), np.array(0.3)))
    assert [pmf.sum(), pmf @ sizes] == pytest.approx([1, 2 / (1 - 0.6)])
    # Geometric offspring die out with the probability 1 / R.
    assert np.exp(
        chain_size_log_pmf(sizes, 2, np.array(2.0), np.array(1.0))
    ).sum() == pytest.approx(1 / 4)


def test_the_measles_chains(known):
    found = be.fit_chain_sizes(pd.read_csv(known / "measles_chains.csv")["chain_size"], seed=1)
    assert levels(found["R"]) == pytest.approx([0.51, 0.40, 0.65], abs=0.02)
    assert levels(found["k"]) == pytest.approx([0.32, 0.17, 0.73], rel=0.1)


def test_open_chains_and_unnoticed_lone_cases_are_allowed_for():
    rng = np.random.default_rng(1)
    sizes = np.array([chains.outbreak(rng, 0.8, 0.4, (4, 2))[0].size for _ in range(4000)])
    seen = np.minimum(sizes[sizes >= 2], 12)
    found = be.fit_chain_sizes(seen, ongoing=seen == 12, smallest=2, seed=1)
    for name, truth in {"R": 0.8, "k": 0.4}.items():
        low, high = np.quantile(found[name], [0.005, 0.995])
        assert low < truth < high
    assert be.fit_chain_sizes(seen, seed=1)["k"].quantile(0.005) > 1


@pytest.mark.parametrize(
    ("sizes", "settings", "message"),
    [
        ([1, 0], {}, "holds 0 at position 1"),
        ([1, np.nan], {}, "holds nan"),
        ([], {}, "one value for each chain"),
        ([1, 3], {"smallest": 2}, "below the smallest size"),
        ([1, 3, 2], {"ongoing": [True, False]}, "each of the 3 chains"),
        ([1, 3], {"priors": {"k": 1}}, "both estimated"),
    ],
)
def test_bad_chains_are_refused(sizes, settings, message):
    with pytest.raises(be.InputError, match=message):
        be.fit_chain_sizes(sizes, **settings)


@pytest.mark.parametrize("choice", [{"region": "South"}, {"since": "2024-03-10"}])
def test_a_choice_of_rows_that_would_not_be_made_is_refused(choice):
    onsets = pd.date_range("2024-03-01", periods=30)
    cases = pd.DataFrame({"onset": onsets, "report": onsets + pd.Timedelta(days=3)})
    with pytest.raises(be.InputError, match="takes no"):
        be.fit_delay(cases, "onset", "report", **choice)
