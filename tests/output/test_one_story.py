"""Counts of many shapes, drawn at random, under each kind of model."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.core import phrases
from bayesepi.models.registry import FAMILIES, named, settings_of
from tests.helpers import START, counts_of, logistic_wave, noisy, thorough, with_population
from tests.story import assert_draws_agree, assert_files_agree

DAYS = 56


def shapes(seed):
    """A region of each shape."""
    rng = np.random.default_rng(seed)

    def wave(peak):
        return logistic_wave(DAYS, 10 ** rng.uniform(2.5, 4.5), peak, rng.uniform(12, 25))

    means = {
        "rising": wave(rng.uniform(58, 70)),
        "at its peak": wave(rng.uniform(50, 56)),
        "falling": wave(rng.uniform(30, 42)),
        "over": wave(rng.uniform(12, 20)),
        "flat": np.full(DAYS, 10 ** rng.uniform(1, 3)),
        "sporadic": np.full(DAYS, rng.uniform(0.1, 0.4)),
    }
    counts = {name: noisy(mean, rng, rng.uniform(10, 60)) for name, mean in means.items()}
    counts["with a backlog"] = counts["falling"] + 20 * counts["falling"].max() * np.eye(DAYS)[-4]
    return with_population(counts_of(counts))


def tell_one_story(counts, model, folder):
    fit = be.fit(counts, model, seed=1, draws=100, chains=2)
    horizon = 28 // fit.period
    assert_draws_agree(fit, horizon)
    assert_files_agree(fit, horizon, folder)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, *thorough(*range(3, 13))])
def test_the_default(seed, tmp_path):
    counts = shapes(seed)
    tell_one_story(be.read_counts(counts, weekly=seed % 2 == 0), "auto", tmp_path)


MIXED = {
    "curves and growth": be.models.Ensemble([be.models.Gompertz(drift=True)], young=0.5),
    "walking": be.models.SIR(transmission="random-walk"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXED)
def test_models_whose_future_wanders(name, tmp_path):
    tell_one_story(shapes(1).isel(region=[0, 2, 3]), MIXED[name], tmp_path)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("name", [*FAMILIES, "curves"])
def test_every_family(name, tmp_path):
    counts = shapes(2).isel(region=slice(6))
    regions = counts["region"].values.tolist()
    settings = {
        "map": pd.DataFrame({"region": regions, "row": 1, "column": range(1, len(regions) + 1)}),
        "containment": START + np.timedelta64(30, "D"),
        "restrictions": START + np.timedelta64(30, "D"),
        "area": dict.fromkeys(regions, 100),
    }
    settings = {k: v for k, v in settings.items() if k in settings_of(name)}
    if "hub" in settings_of(name):
        settings["travel"] = pd.DataFrame(50 * (1 - np.eye(len(regions))), regions, regions)
    if name == "bridge":
        # It needs an indicator: here a second, noisy count of the same events.
        visits = np.random.default_rng(1).poisson(3 * counts["cases"].values).astype(float)
        counts = counts.assign(visits=counts["cases"].copy(data=visits))
    tell_one_story(counts, named(name, **settings), tmp_path)


@pytest.mark.parametrize(("probability", "probable"), [(0.744, False), (0.746, True), (1, True)])
def test_a_word_goes_by_the_percentage_that_is_shown(probability, probable):
    assert phrases.is_probable(probability) == probable
    assert (phrases.chance(probability) != "74%") == probable
