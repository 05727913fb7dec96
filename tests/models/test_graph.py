"""The PyMC graph against the NumPy projection, and its priors against their descriptions."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesepi as be
from bayesepi import Prior
from bayesepi.counts.series import series_of
from bayesepi.models import Boltzmann, Gaussian, Gompertz, Poisson, Richards, Tanh
from bayesepi.models.curve.problem import observations
from bayesepi.models.curve.projection import expected_reports
from tests.helpers import counts_of, logistic_wave, noisy


@pytest.fixture(scope="module")
def gappy():
    totals = {
        name: np.cumsum(noisy(logistic_wave(40, peak=20), seed)) + 7.0
        for seed, name in enumerate("AB")
    }
    totals["A"][[3, 4, 20]] = totals["B"][[0, 1, 39]] = np.nan
    return counts_of(totals, "cumulative", start="2021-03-03")


@pytest.mark.parametrize(
    "curve",
    [
        Boltzmann(weekday=True, drift=True),
        Tanh(noise="gaussian"),
        Gaussian(noise="gaussian"),
        Gompertz(noise="gaussian"),
        Poisson(noise="poisson"),
        Gompertz(pooled=True),
        Richards(
            priors={"size": Prior("Uniform", lower=1e3, upper=1e5), "peak": Prior.between(9, 40)}
        ),
    ],
    ids=lambda curve: curve.name,
)
@pytest.mark.parametrize("form", [be.cumulative_counts, be.new_counts])
def test_graph_and_projection_give_one_likelihood(curve, form, gappy):
    gappy = form(gappy)
    model = curve.build(gappy)
    named = [*model.free_RVs, *model.deterministics]
    observed = model["counts"]
    density = pm.logp(observed, model.rvs_to_values[observed])
    *values, by_pymc = pm.draw([*named, density], random_seed=3, mode="FAST_COMPILE")
    by_numpy = []
    for index, series in enumerate(series_of(gappy["cases"])):
        draws = {
            v.name: np.array([drawn[index]])
            for v, drawn in zip(named, values, strict=True)
            if drawn.ndim
        }
        _, figures, periods = observations(curve, series)
        mean = expected_reports(curve, draws, series)[:, 0]
        by_numpy.append(curve.errors.log_density(figures, mean, periods, draws))
    # Far in a tail the mean is the floor plus rounding error, which differs between the two.
    np.testing.assert_allclose(by_pymc, np.concatenate(by_numpy), rtol=1e-4)


def test_the_samplers_coordinates_leave_the_priors_as_stated(gappy):
    curve = Gaussian(drift=True, priors={"size": Prior.between(100, 9000)})
    model = curve.build(gappy.isel(region=[0]))
    priors = curve.priors_for(series_of(gappy["cases"])[0])
    drawn = pm.draw([model[name] for name in priors], 1500, random_seed=1, mode="FAST_COMPILE")
    for prior, values in zip(priors.values(), drawn, strict=True):
        assert stats.kstest(values[:, 0], prior.distribution.cdf).pvalue > 0.001


def test_pooled_regions_vary_independently_around_a_centre_with_the_stated_prior(gappy):
    model = Gaussian(pooled=True, priors={"peak": Prior("Normal", mu=20, sigma=6)}).build(gappy)
    wanted = [model[own] for own in ("peak", "peak_centre", "peak_spread")]
    peak, centre, spread = pm.draw(wanted, 1500, random_seed=1, mode="FAST_COMPILE")
    scores = np.c_[(centre - 20) / 6, (peak - centre[:, None]) / spread[:, None]]
    assert min(stats.kstest(own, "norm").pvalue for own in scores.T) > 0.001
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=0.12)
