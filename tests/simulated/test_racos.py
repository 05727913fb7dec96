"""MLSim's compiled search, held to ZOOpt's own."""

import numpy as np
import pytest
import xarray as xr

import bayesepi as be
from bayesepi.inference import racos
from bayesepi.models.simulated import estimation
from tests.simulated.helpers import DATES, TRUE, mlsim, outbreak


@pytest.fixture
def by_zoopt(monkeypatch):
    """`be.estimate`, with every search left to ZOOpt."""

    def minimise(searches, *, progress):
        assert all(search.compiled for search in searches)
        plain = [search._replace(compiled=None) for search in searches]
        return racos.minimise(plain, progress=progress)

    def estimate(*arguments, **options):
        with monkeypatch.context() as patched:
            patched.setattr(estimation, "minimise", minimise)
            return be.estimate(*arguments, **options)

    return estimate


def assert_same_searches(ours, theirs):
    """The points are equal to the last bit."""
    free = [name for name in TRUE if name in ours]
    points = (point["repeats"].sel(quantity=free) for point in (ours, theirs))
    xr.testing.assert_equal(*points)
    np.testing.assert_allclose(ours["loss"], theirs["loss"], rtol=1e-12)


# ZOOpt changes the size of its sample after budgets of 100 and 1,000.
@pytest.mark.parametrize("budget", [100, 101, 1000, 1001, 3000])
def test_the_compiled_search_ends_where_zoopt_does(by_zoopt, budget):
    model, counts = mlsim(budget=budget, repeats=2, start=DATES[0]), outbreak()
    assert_same_searches(be.estimate(counts, model, seed=1), by_zoopt(counts, model, seed=1))


@pytest.mark.parametrize(
    "settings",
    [
        {"signals": ("deaths", "cases"), "recency": 0},
        {"start": DATES[9]},
        {"priors": TRUE | {"k": (1, 5)}},
    ],
    ids=["order of signals", "late start", "one parameter"],
)
def test_the_compiled_loss_follows_gaps_and_settings(by_zoopt, settings):
    counts = outbreak()
    counts["cases"][0, 30:33] = np.nan
    model = mlsim(**{"budget": 300, "repeats": 1, "start": DATES[0], **settings})
    assert_same_searches(be.estimate(counts, model, seed=2), by_zoopt(counts, model, seed=2))


@pytest.mark.slow
@pytest.mark.thorough
def test_a_search_that_finds_no_new_point_stops_where_zoopt_does(by_zoopt):
    """It goes on after each failure, so the random numbers must stay in step through them."""
    fixed = {name: TRUE[name] for name in ("gamma", "delta", "sigma", "theta")}
    model = mlsim(priors=fixed, budget=1_000_000, repeats=1, start=DATES[0])
    counts = outbreak()
    assert_same_searches(be.estimate(counts, model, seed=1), by_zoopt(counts, model, seed=1))


def test_a_reporting_delay_leaves_the_search_to_zoopt(monkeypatch):
    seen = []

    def minimise(searches, *, progress):
        seen.extend(search.compiled for search in searches)
        return racos.minimise(searches, progress=progress)

    monkeypatch.setattr(estimation, "minimise", minimise)
    be.estimate(outbreak(), mlsim(reporting_delay=(3, 1), budget=100, repeats=1), seed=1)
    assert seen == [None]


def test_compiled_searches_do_not_depend_on_the_cores(monkeypatch):
    model, points = mlsim(budget=5000, repeats=4), []
    for cores in ("1", "3"):
        monkeypatch.setenv("BAYESEPI_CORES", cores)
        points.append(be.estimate(outbreak(), model, seed=1))
    xr.testing.assert_identical(*points)


@pytest.mark.slow
def test_searches_in_other_processes_give_the_same_numbers(by_zoopt, monkeypatch):
    model = mlsim(budget=500, repeats=4)
    here = by_zoopt(outbreak(), model, seed=1)
    monkeypatch.setattr("bayesepi.inference.racos._WORTH_WORKERS", 0)
    xr.testing.assert_identical(by_zoopt(outbreak(), model, seed=1), here)
