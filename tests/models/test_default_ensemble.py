import numpy as np
import pytest

import bayesepi as be
from tests.helpers import counts_of, logistic_wave, noisy


@pytest.mark.parametrize(("regions", "pooled_members"), [(4, 0), (5, 1), (31, 1), (61, 0)])
def test_auto_pools_only_a_manageable_number_of_regions(regions, pooled_members):
    counts = counts_of({f"r{index}": 2.0 ** np.arange(6) for index in range(regions)}, period=3)
    model = be.choose_model(counts)
    assert sum(member.pooled for member in model.members) == pooled_members
    assert (model.members == be.models.named("curves").members) == bool(pooled_members)


def test_priors_reach_every_member():
    prior = be.Prior.between(20, 90)
    assert {m.priors["width"] for m in be.models.curves(priors={"width": prior}).members} == {prior}


TOO_HIGH = pytest.mark.xfail(
    strict=True, reason="known limit: a week after a sharp peak, the upper end is still high"
)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "curves"])
@pytest.mark.parametrize(
    ("days", "peak", "width"),
    [(100, 75, 60), (30, -5, 45), pytest.param(25, 18, 10, marks=TOO_HIGH)],
)
def test_it_suits_slow_fast_and_half_seen_waves(model, days, peak, width):
    mean = logistic_wave(days + 14, size=20_000, peak=peak, width=width)
    fit = be.fit(counts_of(noisy(mean[:days], 1)), model, seed=1)
    low, high = fit.forecast(14)["cases"].sum("date").quantile([0.025, 0.975]) / mean[days:].sum()
    assert 0.1 < low < 1 < high < 5


"""The default forecast of a single wave."""
