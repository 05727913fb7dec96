"""Leave-one-out cross-validation, against a closed form and against ArviZ."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from bayesepi.inference import precision, psis
from bayesepi.inference.compat import arviz, inference_data

# ArviZ 0 rounds the tail's size, 3 √DRAWS, up, and ArviZ 1 rounds it down. Here it is whole.
DRAWS = 3600


def normal_mean(observed, rng):
    """The log likelihood over (report, draw) of Normal(mean, 1), with a flat prior on the mean."""
    means = rng.normal(observed.mean(), observed.size**-0.5, DRAWS)
    return stats.norm.logpdf(observed[:, None], means)


def by_arviz(log_likelihood):
    values = xr.Dataset({"y": (("chain", "draw", "report"), log_likelihood.T[None])})
    groups = inference_data({"posterior": values.isel(report=0), "log_likelihood": values})
    found = arviz().loo(groups, pointwise=True, reff=1.0)
    return getattr(found, "elpd_i" if hasattr(found, "elpd_i") else "loo_i"), found.pareto_k


def test_it_recovers_the_exact_predictive_density_of_a_normal_mean():
    rng = np.random.default_rng(1)
    observed = rng.normal(size=20)
    others = (observed.sum() - observed) / 19
    exact = stats.norm.logpdf(observed, others, np.sqrt(1 + 1 / 19))
    log_likelihood = normal_mean(observed, rng)
    elpd, _ = psis.leave_one_out(log_likelihood, 1.0)
    # To first order, the error of a log mean is the logs' standard error.
    assert (np.abs(elpd - exact) < 4 * log_likelihood.std(axis=1) / np.sqrt(DRAWS)).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_it_agrees_with_arviz_even_for_an_outlier():
    rng = np.random.default_rng(2)
    log_likelihood = normal_mean(np.r_[rng.normal(size=5), 15], rng)
    elpd, shape = psis.leave_one_out(log_likelihood, 1.0)
    their_elpd, their_shape = by_arviz(log_likelihood)
    assert shape[-1] > 0.7
    np.testing.assert_allclose(elpd, their_elpd, rtol=1e-9)
    np.testing.assert_allclose(shape, their_shape, atol=1e-9)


def test_a_tail_of_ties_is_unreliable_but_finite():
    elpd, shape = psis.leave_one_out(np.full((1, 400), -2.0), np.nan)
    assert (elpd[0], shape[0]) == (pytest.approx(-2), np.inf)


def test_rounding_for_the_saved_file_moves_loo_far_less_than_its_monte_carlo_error():
    rng = np.random.default_rng(3)
    log_likelihood = normal_mean(rng.normal(size=20), rng)
    rounded = precision.within_spread(log_likelihood.T[None])[0].T
    assert precision.is_rounded(rounded)
    assert not precision.is_rounded(log_likelihood)
    error = np.asarray(by_arviz(rounded)[0]) - np.asarray(by_arviz(log_likelihood)[0])
    assert (np.abs(error) < 0.1 * log_likelihood.std(axis=1) / np.sqrt(DRAWS)).all()


def test_four_digits_are_within_their_bound_at_any_scale():
    draws = np.random.default_rng(4).normal(size=1000) * np.logspace(-30, 30, 1000)
    assert np.abs(precision.to_four_digits(draws) / draws - 1).max() <= 2**-12
