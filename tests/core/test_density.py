"""For every family, what is sampled is the density of `build`, and predicts as that does."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import optimize, stats

import bayesepi as be
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.models import (
    CASUIR,
    SEIR,
    SIR,
    Autoregression,
    Boltzmann,
    Gaussian,
    Gompertz,
    Poisson,
    Renewal,
    ReversedGompertz,
    Richards,
    SINDy,
    Tanh,
)
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.noise import NOISES
from bayesepi.probability.priors import Prior
from tests.automaton.helpers import geojson, outbreak, with_streams
from tests.helpers import (
    counts_of,
    logistic_wave,
    noisy,
    sampler_function,
    seir_cases,
    with_population,
)
from tests.streams.epidemics import epidemic, renewal_of

CASES = {"a": noisy(seir_cases(30), 1), "b": np.r_[np.zeros(9), np.nan, noisy(seir_cases(20), 2)]}
DEATHS = counts_of({region: np.round(new / 30) for region, new in CASES.items()}, signal="deaths")
TWO = with_population(xr.merge([counts_of(CASES), DEATHS]), 2e4)
WAVES = counts_of(
    {name: noisy(logistic_wave(40, peak=20), seed) for seed, name in enumerate("abc")}
)
GAPPY = WAVES.where(np.arange(40) % 9 != 4)
TOTALS = (be.cumulative_counts(WAVES) + 7).where(np.arange(40) % 9 > 0).assign_attrs(WAVES.attrs)
TOTALS["cases"].attrs = {**WAVES["cases"].attrs, "kind": "cumulative"}
MAP = be.cumulative_counts(outbreak(days=16))
MAP["cases"][0, 10:13] = MAP["cases"][1, -2:] = MAP["cases"][2, 5:9] = np.nan
ODD = {
    "R0": Prior("Gamma", alpha=6, beta=2),
    "reported_share": Prior("Beta", alpha=2, beta=3),
    "latent_period": Prior("Uniform", lower=2, upper=7),
    "infectious_period": Prior("HalfNormal", sigma=6),
    "initial_infected": Prior("Exponential", lam=0.02),
}
STREAMED = epidemic(1, days=42).counts
TRAVEL = pd.DataFrame(np.full((2, 2), 900), ["a", "b"], ["a", "b"])
MEASURES = pd.DataFrame(
    {"region": ["a", "b"], "measure": "closure", "from": ["2021-03-12", "2021-03-20"]}
)
WEATHER = pd.Series(np.sin(np.arange(60) / 3), pd.date_range("2021-02-20", periods=60))
EFFECTS = [
    be.effects.ChangePoints("2021-03-08..2021-03-14"),
    be.effects.Covariates("weather", pooled=True, values={"weather": WEATHER}),
    be.effects.Seasons(),
]
FITS = {
    "renewal with effects": (
        Renewal(
            signals=["cases"],
            measures=be.effects.Measures(MEASURES, pooled=True, prior="sparse"),
            effects=EFFECTS,
            generation_interval=[(3, 6), 2],
            pooled=True,
        ),
        TWO,
    ),
    "compartments with effects": (
        SEIR(
            transmission="random-walk",
            signals=["cases"],
            measures=MEASURES,
            effects=EFFECTS[:2],
            pooled=True,
        ),
        TWO,
    ),
    "automaton with effects": (
        CASUIR(map=geojson(), effects=[EFFECTS[0], be.effects.RegionEffects()]),
        outbreak(days=16),
    ),
    "curve": (Boltzmann(weekday=True, drift=True, reporting_delay=(3, 2)), GAPPY),
    "curve of totals": (Tanh(noise="gaussian"), TOTALS),
    "curve of summed totals": (Gompertz(noise="gaussian", priors={"width": 20}), GAPPY),
    "curve of Gaussian counts": (Gaussian(noise="gaussian"), TOTALS),
    "curve without a width": (Poisson(noise="poisson"), be.to_weekly(WAVES, "iso")),
    "pooled curves": (Gompertz(pooled=True, drift=True), TOTALS),
    "skewed curve": (Gompertz(drift=True, noise="poisson"), be.to_weekly(WAVES, "iso")),
    "reversed curve": (ReversedGompertz(drift=True, priors={"drift_sd": 0.2}), TOTALS),
    "curve with odd priors": (
        Richards(
            priors={"size": Prior("Uniform", lower=1e3, upper=1e5), "peak": Prior.between(9, 40)}
        ),
        GAPPY,
    ),
    "random walk": (
        SEIR(transmission="random-walk", signals=["cases"], pooled=True, noise="poisson"),
        TWO,
    ),
    "compartments with odd priors": (
        SEIR(priors=ODD, signals=["cases"], noise="gaussian", reporting_delay=(4, 2)),
        TWO,
    ),
    "travel": (SEIR(transmission=["2021-03-10"], weekday=True, travel=TRAVEL), TWO),
    "renewal": (Renewal(signals=["deaths", "cases"], days=28), TWO),
    "renewal with odd priors": (
        Renewal(
            noise="gaussian",
            days=28,
            priors={
                "initial_Rt": Prior("Uniform", lower=0.5, upper=4),
                "Rt_sd": 0.1,
                "weekday_sd": Prior("HalfNormal", sigma=0.3),
            },
        ),
        GAPPY,
    ),
    "level": (renewal_of("beds", "admissions", days=28), STREAMED),
    "concentration": (renewal_of("wastewater", days=28), STREAMED),
    "share": (renewal_of("visits", "cases", days=28), STREAMED),
    "surveys": (renewal_of("cases", "swabs_positive", "sero_positive", days=42), STREAMED),
    "estimated delay": (
        Renewal(signals=["cases", "deaths"], priors={"deaths_delay_mean": (5, 20)}, days=28),
        STREAMED,
    ),
    "compartment": (SIR(signals=["beds"], solver="euler"), STREAMED),
    "compartments with streams": (
        SEIR(
            signals=["cases", "beds", "wastewater", "visits", "sero_positive"],
            streams={"visits": be.streams.Share(drift=True)},
            reporting_delay=(2, 1),
            pooled=True,
        ),
        xr.concat([STREAMED, STREAMED.assign_coords(region=np.array(["b"], object))], "region"),
    ),
    "sindy": (
        SINDy(
            weekday=True, priors={"slab_scale": 4, "dispersion": Prior("Gamma", alpha=2, beta=0.1)}
        ),
        GAPPY,
    ),
    "sindy on totals": (SINDy(library="x,x^2", sparsity="spike-and-slab", noise="gaussian"), GAPPY),
    "automaton": (CASUIR(map=geojson(), reporting_delay=(2, 1)), MAP),
    "automaton with streams": (
        CASUIR(
            map=geojson(),
            signals=["cases", "deaths", "beds"],
            streams={"wastewater": be.streams.Concentration(drift=True)},
            reporting_delay=(2, 1),
        ),
        with_streams(outbreak(days=14)).isel(region=slice(3)),
    ),
    "weekly automaton": (
        CASUIR(map=geojson(), noise="poisson", priors={"diagnosis": 0.15}),
        be.to_weekly(outbreak()),
    ),
    "bounded automaton": (
        CASUIR(map=geojson(), priors={"infection": Prior("Uniform", lower=0.1, upper=0.4)}),
        outbreak(),
    ),
}
# The largest graphs take PyTensor longest, so CI compiles them under one PyMC only.
MARKS = {name: [pytest.mark.both] for name in FITS if name != "travel" and "effects" not in name}
MARKS["compartments with streams"] = [pytest.mark.thorough]


@pytest.fixture(autouse=True)
def _without_a_c_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def coordinates_of(model, counts):
    """The sampler's coordinates for the first regions fitted together, and their counts."""
    counts, model = model.prepared(counts, None)
    joint = model.joints(counts)[0]
    return model.reparameterisation(joint), counts.sel(region=list(joint.regions))


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(k, marks=MARKS.get(k, ())) for k in FITS])
def test_the_sampled_density_is_builds_but_for_the_jacobian_and_a_constant(name):
    coordinates, counts = coordinates_of(*FITS[name])
    joint, size = coordinates.joint, coordinates.start.size
    sampled = sampler_function(coordinates.log_density, size)
    graph = pm.model.transform.conditioning.remove_value_transforms(joint.model.build(counts))
    built = graph.compile_fn(
        [graph.logp(), graph.observedlogp], inputs=graph.value_vars, on_unused_input="ignore"
    )
    gaps, nudges = [], 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    for point in coordinates.start + np.random.default_rng(1).normal(0, 0.3, (3, size)):
        p = joint.parameters.values(coordinates.point(point + nudges, NUMPY)[0], NUMPY)
        ahead, behind = np.split(
            np.hstack([p[name].reshape(len(nudges), -1) for name in joint.parameters.blocks])[1:], 2
        )
        (ours, slopes) = sampled(point)
        in_numpy = coordinates.log_density(point + nudges, NUMPY)
        assert ours == pytest.approx(in_numpy[0])
        np.testing.assert_allclose(
            slopes, np.subtract(*np.split(in_numpy[1:], 2)) / 2e-5, rtol=1e-3, atol=1e-2
        )
        theirs, likelihood = built({name: p[name][0] for name in joint.parameters.blocks})
        gaps.append(ours - theirs - np.linalg.slogdet(ahead - behind)[1])
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-3)

    # Forecasts and checks come from the predictor, whose likelihood must be the same.
    predictor = joint.model.predictor_of(
        [joint], PosteriorDraws(coordinates.named(point[None, None]))
    )
    predicted = 0
    for row in joint.rows:
        series = row.series.region, row.signal
        _, figures, periods = predictor.observations(*series)
        means, noise = predictor.expected_reports(*series), predictor.noise(*series)
        family, figures = predictor.noise_of(row.signal), figures[:, None]
        predicted += family.log_density(figures, means, periods[:, None], noise).sum()
        if family.label == "log-normal":
            # PyMC observes a share's odds, whose derivative by it is 1 / (1 − share)².
            predicted += 2 * np.log1p(-figures / noise["ceiling"]).sum()
    assert predicted == pytest.approx(float(likelihood), rel=1e-5)


@pytest.mark.parametrize(
    "name", ["curve", "pooled curves", "curve with odd priors", "travel", "sindy"]
)
def test_prior_draws_follow_the_pymc_models_priors(name):
    counts, model = FITS[name][0].prepared(FITS[name][1].isel(region=[0, 1]), None)
    graph, ours = model.build(counts), model.prior_draws(counts, 600, np.random.default_rng(1))
    # SINDy's constraint truncates these, and PyMC's draws do not heed it.
    variables = [
        one for one in graph.free_RVs if one.name not in ("effect", "initial_total", "local_scale")
    ]
    for variable, theirs in zip(variables, pm.draw(variables, 600, random_seed=1), strict=True):
        last = [
            np.reshape(draws, (600, -1))[:, -1] for draws in (ours[variable.name].values, theirs)
        ]
        assert stats.ks_2samp(*last).pvalue > 1e-4, variable.name


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_the_laplace_engines_derivatives_are_those_of_the_noise(noise):
    given = np.array([0.0, 7, 300]), np.array([1.0, 2, 1]), {"dispersion": 8.0, "sigma": 5.0}

    def log_density(mean):
        return noise.log_density(given[0], mean, *given[1:])

    for mean in (np.array([2.0, 11, 250]), given[0] + 1e-9):
        slope, curvature = noise.newton_terms(given[0], mean, *given[1:])
        up, here, down = (log_density(mean * np.exp(step)) for step in (1e-3, 0, -1e-3))
        np.testing.assert_allclose(slope, (up - down) / 2e-3, rtol=1e-4, atol=1e-2)
    # Gauss–Newton's curvature is exact where the mean meets the report.
    np.testing.assert_allclose(curvature, (2 * here - up - down) / 1e-6, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.both
@pytest.mark.parametrize(
    "priors",
    [{}, {"counting_noise": 1, "relative_noise": Prior("HalfNormal", sigma=0.1), "shock_sd": 0.03}],
)
def test_the_autoregressions_mode_is_that_of_build(priors):
    rng = np.random.default_rng(1)
    means = 300 * np.exp(np.sin(np.arange(70) / 5) + rng.normal(0, 0.05, (5, 70)).cumsum(axis=1))
    counts = counts_of({f"r{at}": noisy(mean, at, 100) for at, mean in enumerate(means)}, period=7)
    model = Autoregression(priors=priors)
    fit, graph = be.fit(counts, model, seed=1), model.build(counts)
    graph = pm.model.transform.conditioning.remove_value_transforms(graph)
    mode = {name: fit.point[name].values for name in fit.priors("r0")[0]}
    mode["region_scale"] = fit.point["region_scale"].values
    free = [graph["coefficient"], graph["shock_deviation"]]
    logp, slopes, terms = graph.compile_logp(), graph.compile_dlogp(free), fit.point.sizes["term"]
    sd = np.r_[fit.posterior["coefficient"].std(("chain", "draw")), np.ones(69)]

    def loss(scores):
        point = mode | dict(
            zip(("coefficient", "shock_deviation"), np.split(sd * scores, [terms]), strict=True)
        )
        return -logp(point), -sd * slopes(point)

    best = optimize.minimize(loss, np.zeros(sd.size), jac=True, method="L-BFGS-B").x
    np.testing.assert_allclose(best[:terms], fit.point["coefficient"] / sd[:terms], atol=0.1)
    assert not {name for name, value in priors.items() if not isinstance(value, Prior)} & {
        *fit.posterior
    }


@pytest.mark.slow
@pytest.mark.both
def test_pymc_differentiates_the_built_model():
    graph = be.models.SIR().build(with_population(counts_of(noisy(seir_cases(30), 1))))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        point, logp, slopes = graph.initial_point(), graph.compile_logp(), graph.compile_dlogp()
    for name, slope in zip(point, slopes(point), strict=True):
        up, down = (logp(point | {name: point[name] + side * 1e-6}) for side in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-4)


def test_prior_draws_all_meet_a_constraint_that_is_seldom_met(monkeypatch):
    (joint,) = be.models.Gompertz().joints(WAVES.isel(region=[0]))
    rng = np.random.default_rng(1)
    lowest = float(joint.prior_draws(1000, rng)["size"].quantile(0.98))
    monkeypatch.setattr(joint, "possible", lambda p, xp: p["size"][:, 0] > lowest)
    assert joint.prior_draws(200, rng)["size"].min() > lowest
    monkeypatch.setattr(joint, "possible", lambda p, xp: p["size"][:, 0] < 0)
    with pytest.raises(be.InputError, match="No prior draw"):
        joint.prior_draws(200, rng)
