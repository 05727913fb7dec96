"""R-hat and the effective sample size, beside ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from bayesepi.inference.compat import arviz
from bayesepi.inference.convergence import r_hat_and_ess, worst_r_hat_and_ess


def autocorrelated(persistence, *shape):
    """AR(1) chains over (chain, draw, …), with lag-one autocorrelation `persistence`."""
    return signal.lfilter([1], [1, -persistence], np.random.default_rng(1).normal(size=shape), 1)


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (3, 24)])
@pytest.mark.parametrize("persistence", [-0.6, 0, 0.5, 0.98])
def test_r_hat_and_ess_match_arviz(chains, draws, persistence):
    values = autocorrelated(persistence, chains, draws, 5)
    dims, by_chain = ("chain", "draw", "region"), np.arange(chains)[:, None, None]
    posterior = xr.Dataset(
        {
            "plain": (dims, values),
            "tied": (dims, values.round()),
            "apart": (dims, values + by_chain),
            "wider": (dims[:2], (values * (1 + by_chain))[..., 0]),
        },
        {"region": list("abcde")},
    )
    r_hat, ess = r_hat_and_ess(posterior)
    for name, drawn in posterior.items():
        for at in np.ndindex(drawn.shape[2:]):
            scalar = drawn.values[(..., *at)]
            assert r_hat[name].values[at] == pytest.approx(float(arviz().rhat(scalar)))
            assert ess[name].values[at] == pytest.approx(float(arviz().ess(scalar)))
    assert worst_r_hat_and_ess(posterior) == (r_hat.to_dataarray().max(), ess.to_dataarray().min())


@pytest.mark.parametrize("spoil", [np.zeros_like, lambda x: np.where(x > 2, np.nan, x)])
def test_stuck_or_missing_draws_have_no_diagnostics_and_count_as_the_worst(spoil):
    values, dims = autocorrelated(0, 4, 100), ("chain", "draw")
    posterior = xr.Dataset({"sound": (dims, values), "spoilt": (dims, spoil(values))})
    for found in r_hat_and_ess(posterior):
        assert (found["sound"].notnull(), found["spoilt"].notnull()) == (True, False)
    assert worst_r_hat_and_ess(posterior) == (np.inf, 0)
