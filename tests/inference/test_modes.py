"""Multimodal posteriors, discarded runs of NUTS, and importance sampling."""

import threading

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import bayesepi as be
from bayesepi.inference import nuts, tempering
from bayesepi.inference.compat import arviz, inference_data
from bayesepi.inference.importance import adaptive_importance_sample, pareto_k
from bayesepi.inference.mode import two_modes
from bayesepi.inference.sampling import Sampling
from tests.helpers import counts_of, noisy


def two_bumps(share):
    """A likelihood whose posterior, under a standard Normal prior, is a known mixture."""

    def log_likelihood(z):
        bumps = [stats.norm.logpdf(z, at, sd).sum(axis=-1) for at, sd in ((-1, 0.1), (1, 0.2))]
        mixture = special.logsumexp(bumps, axis=0, b=np.array([[1 - share], [share]]))
        return mixture + (z**2).sum(axis=-1) / 2

    return log_likelihood


def test_smc_weighs_two_modes():
    drawn = tempering.sample(
        two_bumps(0.3), 3, Sampling(), np.random.default_rng(1), threading.Event()
    )
    second = drawn[..., 0] > 0
    assert second.mean() == pytest.approx(0.3, abs=0.05)
    assert (drawn[second].std(), drawn[~second].std()) == pytest.approx((0.2, 0.1), rel=0.1)


@pytest.mark.parametrize(("share", "found"), [(0.3, True), (0.03, True), (0.002, False)])
def test_a_second_mode_counts_by_its_mass(share, found):
    modes = two_modes(lambda z: two_bumps(share)(z) - (z**2).sum(axis=-1) / 2, np.ones(3))
    assert (modes is not None) == found
    if found:
        np.testing.assert_allclose(modes, [[-1] * 3, [1] * 3], atol=0.01)


class Mirrored(be.models.Process):
    """The counts fix only the square of `root`."""

    name = "mirrored"

    def default_priors(self, series):
        return {"root": be.Prior("Normal", mu=1, sigma=5)}

    def events(self, day, p, xp):
        return p["root"] ** 2 + 0 * day


def test_a_fit_samples_both_modes_and_warns():
    with pytest.warns(be.FitWarning, match=r"second mode.*root 10.* or -10"):
        fit = be.fit(counts_of(noisy(np.full(30, 104), 1, 1e4)), Mirrored(noise="poisson"), seed=1)
    # The prior favours 10 over −10 by a factor of exp(0.8).
    assert float((fit.posterior["root"] > 0).mean()) == pytest.approx(special.expit(0.8), abs=0.05)
    assert fit.has_converged("all")
    assert "sequential Monte Carlo" in be.methods(fit)


def test_discarded_runs_are_recorded(monkeypatch):
    real, targets = nuts._run, []

    def diverging_at_first(*arguments, **settings):
        targets.append(settings["target_accept"])
        run = real(*arguments, **settings)
        run["diverging"][0, :3] |= len(targets) == 1
        return run

    monkeypatch.setattr(nuts, "_run", diverging_at_first)
    given = nuts.SamplerInput(
        "Normal",
        lambda z, xp: -(z**2).sum(axis=-1) / 2,
        np.zeros(2),
        1.0,
        lambda z: xr.Dataset({"z": (("chain", "draw", "entry"), z)}),
        nuts.Tuning(),
    )
    diagnostics = nuts.sample(
        given, Sampling(), np.random.default_rng(1), threading.Event()
    ).convergence
    names = ("discarded_runs", "discarded_divergences", "divergences", "target_accept")
    assert [diagnostics[name].item() for name in names] == [1, 3, 0, targets[1]]


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_matches_arviz_and_finds_a_known_tail(shape):
    weights = 1 + stats.genpareto(shape).rvs(20_000, random_state=1)
    logs = xr.Dataset({"y": (("chain", "draw", "report"), -np.log(weights).reshape(4, -1, 1))})
    groups = inference_data({"posterior": logs.isel(report=0), "log_likelihood": logs})
    theirs = arviz().loo(groups, pointwise=True, reff=1.0).pareto_k.item()
    assert pareto_k(weights / weights.sum()) == pytest.approx(theirs, abs=0.01)
    assert theirs == pytest.approx(shape, abs=0.15)


def test_adapted_particles_reach_a_long_tail():
    def bounded(centre, scores):
        return -np.exp(4 * scores[:, 0]) - 50 * (scores[:, 1] - 1) ** 2, None

    scores, weights, _ = adaptive_importance_sample(
        bounded, np.zeros(2), 0.1 * np.eye(2), skewed=True
    )
    grid = np.linspace(-6, 2, 2001)
    exact = special.softmax(-np.exp(4 * grid) - grid**2 / 2)
    assert weights @ scores[:, 0] == pytest.approx(exact @ grid, abs=0.1)
    assert weights @ scores[:, 0] ** 2 == pytest.approx(exact @ grid**2, rel=0.2)
