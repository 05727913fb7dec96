"""Zeng et al.'s network."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.counts.dataset import signal_array
from bayesepi.models import SEIRSDNetwork
from bayesepi.papers import zeng2020_network as paper
from bayesepi.papers.paper import published
from tests.helpers import START, counts_of, noisy
from tests.streams import epidemics

DELAYS = ["no_delay", "one_day_delay", "two_day_delay"]
RATES = {"alpha": 0.8, "beta": 0.7, "gamma1": 0.2, "gamma2": 0.05, "delta": 0.01, "theta": 0.02}
GIVEN = RATES | {"contact_share": 0.01, "hub_contact_share": 0.05}
REGIONS = ["x", "y", "z"]
PEOPLE = np.array([2e6, 1e6, 3e6])
AREAS = np.array([100, 20, 900])
SHARES = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0.9, 0.1, 0]])
OWN = {
    "travel": pd.DataFrame(SHARES * 5000, REGIONS, REGIONS),
    "population": dict(zip(REGIONS, PEOPLE, strict=True)),
    "area": dict(zip(REGIONS, AREAS, strict=True)),
    "restrictions": START + pd.Timedelta(days=11),
}
DATES = pd.date_range(START, periods=40)


def by_the_papers_rules():
    """Total cases over (region, day), written out apart from the declaration."""
    alpha, beta, gamma1, gamma2, delta, theta = RATES.values()
    e, r, d = np.zeros((3, 3))
    i = np.array([0, 30.0, 0])
    totals, density = [i], PEOPLE / AREAS
    routes = (0.9 * SHARES + 0.1) * (1 - np.eye(3))
    for t in range(1, 40):
        restriction = 1 - 0.9 / (1 + np.exp(-2 * (t - 12)))
        pool = np.array([0.01, 0.05, 0.01]) * restriction * density / density.max() * PEOPLE
        total = totals[-1]
        for _ in range(2):
            infections = beta * i * np.maximum(pool - (e + i + r + d), 0) / pool
            total = total + alpha * e / 2
            e, i, r, d = (
                e + (infections - (alpha + gamma1) * e) / 2,
                i + (alpha * e - (gamma2 + delta) * i) / 2,
                r + (gamma1 * e + gamma2 * i - theta * r) / 2,
                d + delta * i / 2,
            )
        moved = restriction * routes * e[:, None] / 30
        e = e - moved.sum(axis=1) + moved.sum(axis=0)
        totals.append(total)
    return np.array(totals).T


def test_a_users_regions_follow_the_papers_rules():
    run = SEIRSDNetwork(**OWN, hub="y").simulate(GIVEN | {"initial_infected": 30}, DATES)
    np.testing.assert_allclose(run["cumulative"], by_the_papers_rules(), rtol=1e-9)
    late = SEIRSDNetwork(**OWN, hub="y", hub_delay=2).simulate(
        GIVEN | {"initial_infected": 30}, DATES
    )
    expected = by_the_papers_rules()
    expected[1] = np.r_[30, 30, expected[1, :-2]]
    np.testing.assert_allclose(late["cumulative"], expected, rtol=1e-9)


def test_random_travel_is_seeded_and_averages_to_its_mean():
    model, given = SEIRSDNetwork(**OWN, hub="y"), GIVEN | {"initial_infected": 30}
    runs = np.array(
        [model.simulate(given, DATES[:8], seed=seed % 100)["E"][0, -1] for seed in range(101)]
    )
    assert runs[0] == runs[100] != runs[1]
    mean = float(model.simulate(given, DATES[:8])["E"][0, -1])
    assert abs(runs.mean() - mean) < 3 * runs.std() / 10


@pytest.mark.slow
def test_a_stream_follows_the_networks_cases():
    new = np.diff(by_the_papers_rules(), prepend=np.array([[0], [30], [0]]))
    staying = 1 - epidemics.whole_days((9, 6)).cumsum()
    # The hub's first total arose in the week up to the first date.
    every = np.hstack([np.outer([0, 30, 0], np.full(7, 1 / 7)), new[:, 1:]])
    beds = noisy(np.array([0.2 * epidemics.later(own, staying)[6:] for own in every]), 1, 200)
    totals = noisy(new, 2, 200).cumsum(axis=1) + np.array([[0], [30], [0]])
    counts = counts_of(dict(zip(REGIONS, totals, strict=True)), kind="cumulative")
    counts["beds"] = signal_array(beds, REGIONS, DATES, "level", 1)
    priors = {name: GIVEN[name] for name in ("alpha", "gamma1", "gamma2", "delta", "theta")}
    model = SEIRSDNetwork(**OWN, priors=priors, streams={"beds": be.streams.Level(stay=(9, 6))})
    point = be.estimate(counts, model)
    np.testing.assert_allclose(point["beds_share"], 0.2, rtol=0.1)
    np.testing.assert_allclose(point["beta"], GIVEN["beta"], rtol=0.1)
    with pytest.raises(be.InputError, match="--signals cases,beds"):
        be.estimate(counts, SEIRSDNetwork(**OWN), signal="beds")


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 2])
def test_an_estimate_finds_the_hub_and_its_counts_again(delay):
    priors = {name: GIVEN[name] for name in ("alpha", "gamma1", "gamma2", "delta", "theta")}
    model = SEIRSDNetwork(**OWN, hub="y", hub_delay=delay)
    totals = model.simulate(GIVEN | {"initial_infected": 30}, DATES)["cumulative"].values
    counts = counts_of(dict(zip(REGIONS, totals, strict=True)), kind="cumulative")
    point = be.estimate(
        counts, SEIRSDNetwork(**OWN, hub_delay=delay, priors=priors, noise="gaussian")
    )
    for name in ("beta", "contact_share", "hub_contact_share"):
        np.testing.assert_allclose(point[name], GIVEN[name], rtol=0.01)


@pytest.mark.parametrize("key", DELAYS)
def test_the_published_totals_and_deceleration(key):
    national = paper.published_totals(key, paper.SETTINGS[key][1]).sum("region")
    printed = published("zeng2020")["published"]
    totals = printed[printed.index.str.startswith(f"network/{key}/")].astype(float)
    np.testing.assert_allclose(
        national.sel(date=slice("2020-02-01", "2020-03-09")), totals, rtol=0.05
    )
    found = be.as_dates(paper.key_days(national)["deceleration"]).values
    assert abs(found - pd.Timestamp(printed[f"deceleration/{key}"])) <= pd.Timedelta(days=1)


@pytest.mark.slow
@pytest.mark.parametrize("key", DELAYS)
def test_conjugate_gradient_does_at_least_as_well_as_the_published_parameters(key):
    counts = be.load_dataset("china-provinces", until=paper.TRAINED_TO)
    model = paper.SETTINGS[key][1]
    ours = paper.loss(paper.refitted_totals(model, counts), counts)
    assert ours <= paper.loss(paper.published_totals(key, model), counts)


@pytest.mark.slow
def test_the_table_of_parameters_names_the_hub():
    sizes = {"x": 300, "y": 3000, "z": 150}
    share = 1 / (1 + np.exp(-(np.arange(30) - 12) / 4))
    counts = counts_of({name: np.round(size * share) for name, size in sizes.items()}, "cumulative")
    fit = be.fit(counts, be.models.SEIRSDNetwork(**OWN, hub="y"), draws=100, chains=2, seed=1)
    is_hub = be.parameter_table(fit).query("Parameter == 'Is hub'").set_index("Region")["Prior"]
    assert is_hub.to_dict() == {"x": "fixed at 0", "y": "fixed at 1", "z": "fixed at 0"}
