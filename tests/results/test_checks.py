import io

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesepi as be
from bayesepi.results.checks import randomised_pit
from bayesepi.results.groups import log_likelihood
from tests.helpers import HOSTILE_NAMES, counts_of, logistic_wave, noisy

WAVE = logistic_wave()


@pytest.fixture(scope="module")
def flawed():
    regions = {
        "sound": noisy(WAVE, 1),
        "two waves": noisy(logistic_wave(peak=15, width=10) + logistic_wave(peak=50, width=10), 2),
        "weekdays": noisy(WAVE * np.resize([1.3, 1.2, 1.2, 1.1, 1.1, 0.6, 0.5], 70), 3),
    }
    return be.fit(counts_of(regions), "boltzmann", seed=1, draws=300)


@pytest.fixture(scope="module")
def too_sure():
    return be.fit(
        counts_of({"sound": noisy(WAVE, 1)}), be.models.Boltzmann(noise="poisson"), seed=1
    )


def failed(fit, region):
    found = fit.checked["failed"].sel(region=region, signal="cases").to_series()
    return set(found.index[found])


def test_counts_from_the_model_pass(flawed, fit, seir_fit):
    assert not failed(flawed, "sound")
    assert not fit.checked["failed"].sel(region=[*HOSTILE_NAMES, "rising", "zeros", "stale"]).any()
    assert not seir_fit.checked["failed"].any()
    assert flawed.checked["p_value"].notnull().all()


def test_two_waves_and_weekdays_are_flagged_with_advice(flawed):
    with pytest.warns(be.FitWarning) as caught:
        flawed.check()
    said = "\n".join(str(own.message) for own in caught)
    assert "for long runs: two waves. If the counts changed course" in said
    assert "day of the week: weekdays. Add --weekday" in said
    assert "weekday" not in failed(flawed, "two waves")


def test_poisson_noise_on_overdispersed_counts_is_flagged(too_sure):
    assert "dispersion" in failed(too_sure, "sound")
    wilder = counts_of({"wild": noisy(WAVE, 1, dispersion=3)})
    fit = be.fit(wilder, be.models.Boltzmann(noise="poisson"), seed=1, draws=300)
    assert {"dispersion", "coverage_95"} <= failed(fit, "wild")
    assert "scatter more" in too_sure.checked["finding"].sel(statistic="dispersion").item()


def test_the_pit_of_small_counts_is_uniform():
    rng = np.random.default_rng(1)
    pit = randomised_pit(rng.poisson(0.3, 2000), rng.poisson(0.3, (2000, 200)), rng)
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_priors_that_rule_the_outbreak_out():
    counts = counts_of(noisy(WAVE, 1))
    assert not be.check_priors(counts, "boltzmann", seed=1)["failed"].any()
    with pytest.warns(be.FitWarning, match="priors alone. The model expects fewer in all"):
        be.check_priors(counts, be.models.Boltzmann(priors={"size": (10, 50)}), seed=1)


def test_loo_prefers_the_true_noise_and_matches_plain_importance_sampling(flawed, too_sure):
    table = be.compare({"poisson": too_sure, "true": flawed}, regions="sound")
    assert list(table.index) == ["true", "poisson"]
    assert table.loc["poisson", "difference"] < -table.loc["poisson", "difference_se"]
    each = log_likelihood(flawed, "sound", "cases")
    plain = -(special.logsumexp(-each, axis=1) - np.log(each.shape[1])).sum()
    assert table.loc["true", "elpd"] == pytest.approx(plain, abs=0.3)
    assert table.loc["true", "parameters"] == pytest.approx(4, abs=1.5)


def test_loo_refuses_what_it_cannot_compare(flawed, ensemble_fit):
    other = be.fit(counts_of({"sound": noisy(WAVE, 2)}), "boltzmann", seed=1, draws=50)
    with pytest.raises(be.InputError, match="different reports"):
        be.compare([other, flawed])
    with pytest.raises(be.InputError, match=r"fit\.members"):
        be.compare([ensemble_fit])
    assert len(be.compare(ensemble_fit.members)) == 2


@pytest.mark.parametrize("name", ["checks", "prior_predictive", "prior_posterior"])
def test_figures(name, ensemble_fit):
    figure = getattr(be.plot, name)(ensemble_fit, "=1+1")
    assert all(axes.has_data() for axes in figure.axes)
    with pytest.raises(be.InputError, match="Unknown region"):
        getattr(be.plot, name)(ensemble_fit, "nowhere")


def test_the_summary_exports_with_names_as_text(fit):
    table = fit.summary()
    latex, markdown = table.to_latex(), table.to_markdown()
    assert r"\$x\$ & final\_size" in latex
    assert "<script>" not in markdown
    assert r"\$x\$" in markdown
    peak = table.loc[("=1+1", "peak_date"), "median_date"]
    assert f"{peak:%Y-%m-%d}" in latex
    assert "nan" not in latex + markdown
    back = pd.read_csv(io.StringIO(table.to_csv()))
    assert "'=1+1" in set(back["region"])
    np.testing.assert_allclose(back["median"], table["median"])


def test_the_methods_paragraph(seir_fit):
    text = be.methods(seir_fit)
    for part in ("SEIR", "negative binomial", "R0, LogNormal", seir_fit.versions["pymc"], "seed 1"):
        assert part in text
