"""Each kind of stream, its noise and its delays against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesepi as be
from bayesepi.core import delays
from bayesepi.core.streams.kinds import checked_streams
from bayesepi.core.uncertain_delays import EstimatedGamma, gamma_pmf, survival
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import STREAM_NOISES
from tests.streams.epidemics import later, whole_days

DATES = pd.date_range("2021-03-01", periods=150)
STEADY = {"Rt": 1.0, "initial_infections": 1000.0}


def simulated(streams, **parameters):
    return be.models.Renewal(streams=streams).simulate(STEADY | parameters, DATES)


@pytest.mark.parametrize(("mean", "sd"), [(1, 1.5), (3, 1), (8, 5.16), (14, 20), (20, 2)])
def test_an_estimated_gamma_is_the_rounded_gamma(mean, sd):
    exact = whole_days((mean, sd), 121)
    ours = gamma_pmf(np.array([float(mean)]), np.array([float(sd)]), 120, NUMPY)
    np.testing.assert_allclose(ours, exact / exact.sum(), atol=1e-4)


def test_a_survival_function_sums_to_the_mean():
    pmf = delays.pmf((9.0, 6.0))
    assert survival(pmf).sum() == pytest.approx(pmf @ np.arange(pmf.size))


def test_a_steady_level_obeys_littles_law():
    beds = be.streams.Level(source="admissions", stay=(9, 6), ascertainment=1)
    run = simulated({"admissions": be.streams.NewCounts(ascertainment=0.02), "beds": beds})
    np.testing.assert_allclose(run["admissions"], 20, rtol=1e-3)
    np.testing.assert_allclose(run["beds"], 20 * 9, rtol=0.01)


def test_a_growing_concentration_is_the_laplace_transform_of_the_shedding():
    run = simulated({"site": be.streams.Concentration(shedding=(8, 5), ascertainment=2)}, Rt=1.3)
    growth = float(np.log(run["infections"][-1] / run["infections"][-2]))
    shape, scale = (8 / 5) ** 2, 5**2 / 8
    expected = 2 * run["infections"][-1] * (1 + growth * scale) ** -shape
    assert float(run["site"][-1]) == pytest.approx(float(expected), rel=0.005)


def test_a_share_has_the_odds_of_its_source():
    run = simulated({"visits": be.streams.Share(ascertainment=3e-3)})
    np.testing.assert_allclose(run["visits"], 3 / (1 + 3), rtol=1e-3)


def test_a_serosurvey_counts_everyone_once_through_its_test():
    test = {"sero_baseline": 0.1, "sero_sensitivity": 0.8, "sero_specificity": 0.95}
    run = simulated({"sero": be.streams.Survey(tested=10, delay=0)}, population=1e6, **test)
    prevalence = 0.1 + run["infections"].cumsum() / 1e6
    np.testing.assert_allclose(run["sero"], 0.8 * prevalence + 0.05 * (1 - prevalence))


def test_simulate_names_what_it_lacks():
    with pytest.raises(be.InputError, match="give beds_stay_mean, beds_stay_cv too"):
        simulated({"beds": be.streams.Level()})


@pytest.mark.parametrize(("solver", "tolerance"), [("rk4", 1e-3), ("euler", 1e-9)])
def test_an_observed_compartment_is_the_compartment(solver, tolerance):
    declaration = be.models.SEIR().declaration.to_dict()
    declaration["definitions"]["infected"] = "E + I"
    declaration["observed"] |= {
        "ill": {"compartment": "I", "share": 0.5},
        "all": {"flow": "infected"},
    }
    model = be.models.Compartmental(be.models.Declaration.from_dict(declaration), solver=solver)
    given = {"R0": 3, "latent_period": 3, "infectious_period": 4, "reported_share": 1}
    run = model.simulate(given | {"initial_infected": 10, "population": 1e5}, DATES[:100])
    np.testing.assert_allclose(run["ill"], run["I"] / 2, rtol=tolerance)
    np.testing.assert_allclose(run["all"], run["E"] + run["I"], rtol=tolerance)
    assert "cumulative_ill" not in run


def test_compartments_run_the_same_streams():
    site = be.streams.Concentration(shedding=(8, 5))
    model = be.models.SIR(signals=["cases", "site"], streams={"site": site}, population=1e5)
    given = {"R0": 2, "infectious_period": 4, "reported_share": 0.5, "initial_infected": 10}
    run = model.simulate(given | {"site_scale": 3}, DATES)
    expected = 3 * later(run["infections"].values, whole_days((8, 5)))
    np.testing.assert_allclose(run["site"][10:55], expected[10:55], rtol=0.01)
    np.testing.assert_allclose(run["new"], run["infections"] / 2)


FIGURES = np.array([0.0, 0.02, 0.3])
KNOWN = {"log_sd": 0.4, "limit": np.full(3, 0.01), "trials": np.full(3, 200.0)}


def test_log_normal_noise_is_censored_at_its_limit():
    noise, median = STREAM_NOISES["log-normal"], np.array([0.012, 0.03, 0.2])
    plain = stats.lognorm(0.4, scale=median)
    ours = noise.log_density(FIGURES, median, 1, KNOWN | {"ceiling": np.inf})
    np.testing.assert_allclose(ours, np.where(FIGURES, plain.logpdf(FIGURES), plain.logcdf(0.01)))
    of_odds = stats.johnsonsb(-special.logit(median) / 0.4, 1 / 0.4)
    ours = noise.log_density(FIGURES, median, 1, KNOWN | {"ceiling": 1.0})
    np.testing.assert_allclose(
        ours, np.where(FIGURES, of_odds.logpdf(FIGURES), of_odds.logcdf(0.01))
    )
    drawn = noise.draw(
        np.random.default_rng(1), np.tile(median, (20000, 1)), 1, KNOWN | {"ceiling": 1.0}
    )
    assert np.mean(drawn[:, 0] == 0) == pytest.approx(of_odds.cdf(0.01)[0], abs=0.01)


@pytest.mark.parametrize("name", ["log-normal", "binomial"])
def test_the_laplace_engines_slopes_are_those_of_the_noise(name):
    noise, p, mean = STREAM_NOISES[name], KNOWN | {"ceiling": 1.0}, np.array([0.012, 0.03, 0.2])
    up, down = (noise.log_density(FIGURES, mean * np.exp(h), 1, p) for h in (1e-5, -1e-5))
    slope, curvature = noise.newton_terms(FIGURES, mean, 1, p)
    np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5)
    assert (curvature > 0).all()


def test_a_line_of_text_is_a_stream():
    lines = [
        "beds: level source=admissions stay=4..14 drift=false",
        "site a: concentration shedding = 8, 5 flow='flow a' limit=50",
        "deaths: counts delay=7..21,8 ascertainment=0.001..0.1",
    ]
    beds, site, deaths = checked_streams(lines).values()
    assert beds == be.streams.Level(source="admissions", stay=be.Prior.between(4, 14), drift=False)
    assert site == be.streams.Concentration(shedding=(8, 5), flow="flow a", limit=50)
    assert deaths.delay == EstimatedGamma(be.Prior.between(7, 21), 8)
    model = be.models.Renewal(streams=lines)
    assert be.models.from_json(model.to_json()) == model


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ("beds", "cannot be read"),
        ("beds: stay=4", "cannot be read"),
        ("beds: level stay=-7", "stay is -7.* Give its mean and standard deviation"),
        ("beds: level stay=14..4", "lower end first"),
        ("beds: level shedding=8,5", "Unknown setting of a level stream"),
        ("beds: level ascertainment=0", "above zero"),
        ("beds: level drift=3", "true or false"),
        ("site: concentration noise=poisson", "Unknown noise"),
        ("site: concentration limit=-1", "above 0"),
        ("visits: share persistence=true", "no share"),
        (["beds: level", "beds: level"], "given twice"),
        ({"beds": be.streams.Level}, "with its brackets"),
    ],
)
def test_a_bad_stream_is_named(streams, message):
    with pytest.raises(be.InputError, match=message):
        be.models.Renewal(streams=streams)


def test_a_kind_needs_a_name_of_its_own():
    class Other(be.streams.Level):
        pass

    with pytest.raises(be.InputError, match="'level' is taken"):
        be.streams.register(Other)
