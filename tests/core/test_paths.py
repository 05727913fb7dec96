"""The variables that `build` names, held against what a fit and a forecast work out in NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import bayesepi as be
from bayesepi.core import delays
from bayesepi.core.observed import expected_names
from bayesepi.core.quantities import KEY_QUANTITIES, PosteriorDraws
from bayesepi.models import SEIR, SIR, Boltzmann, Gompertz, Renewal
from bayesepi.models.automaton import estimation as automaton
from bayesepi.models.compartments import estimation as compartments
from bayesepi.models.compartments.next_generation import spectral_radius
from bayesepi.models.renewal.paths import NEWTON_STEPS
from bayesepi.probability.algebra import NUMPY
from tests.core.test_density import FITS, GAPPY, TWO, WEATHER
from tests.core.test_pymc import EPIDEMIC, network

HORIZON, BANDS = 9, ["0-19", "20+"]
CASES = {
    "sir": (SIR(), EPIDEMIC),
    "delayed curve": (Boltzmann(reporting_delay=(3, 2)), GAPPY),
    "network": network(),
    "ages": (
        SIR(contacts=pd.DataFrame([[8, 2], [3, 5]], BANDS, BANDS), signals=["cases"]),
        TWO.assign_coords(region=np.array(BANDS, dtype=object)),
    ),
    **{
        name: FITS[name]
        for name in (
            "curve",
            "curve of totals",
            "random walk",
            "travel",
            "compartments with effects",
            "renewal",
            "renewal with effects",
            "level",
            "sindy",
            "automaton with effects",
            "automaton with streams",
        )
    },
}
AGES = pytest.param("ages", marks=pytest.mark.slow)
QUICK = ("sir", "curve", "delayed curve", "renewal")


@pytest.fixture(autouse=True)
def _without_a_c_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def values_at(graph, unknowns, outputs):
    """Some variables at these values of the unknowns. Those not given, the future's, are zero."""
    given = []
    for one in graph.free_RVs:
        shape = [len(graph.coords[dim]) for dim in graph.named_vars_to_dims.get(one.name, ())]
        given.append(unknowns.get(one.name, np.zeros(shape)))
    return pytensor.function(graph.free_RVs, list(outputs), on_unused_input="ignore")(*given)


def one_draw(model, counts):
    """The unknowns near where the sampler would start, and a draw with all that a fit adds."""
    (joint,) = model.joints(counts, together=True)
    coordinates = model.reparameterisation(joint)
    position = coordinates.start + np.random.default_rng(1).normal(0, 0.05, coordinates.start.size)
    draw = coordinates.named(position[None, None])
    unknowns = {name: draw[name].values[0, 0] for name in joint.parameters.blocks}
    if isinstance(model, be.models.Compartmental):
        implied = compartments.implied_quantities(
            model.predictor_of([joint], PosteriorDraws(draw)), None
        )
        draw = draw.assign(compartments.labelled(joint, implied, {"chain": 1, "draw": 1}).data_vars)
    elif isinstance(model, be.models.CASUIR):
        draw = automaton.completed(joint, draw)
    else:
        draw = model.completed(joint, draw, None)
    return joint, unknowns, draw


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k not in QUICK)) for k in CASES]
)
def test_named_variables_are_those_of_a_fit_and_its_forecast(name):
    model, counts = CASES[name]
    counts, model = model.prepared(counts, None)
    if len(model.joints(counts, together=True)) > 1:
        counts = counts.isel(region=[0])
    joint, unknowns, draw = one_draw(model, counts)
    graph = model.build(counts, horizon=HORIZON)
    names = [one.name for one in graph.deterministics]
    built = dict(zip(names, values_at(graph, unknowns, graph.deterministics), strict=True))
    days = pd.DatetimeIndex(graph.coords["day"])
    assert days[-1] == counts.indexes["date"][-1] + pd.Timedelta(days=HORIZON)

    # These are drawn at random by a fit, or lie in a future that is.
    random = ("final_size", "plateau", "blow_up_date", "fall_date", "case_fatality")
    random += ("naive_case_fatality", "hospitalisation_ratio", "naive_hospitalisation_ratio")
    random += KEY_QUANTITIES if "peak_date" not in built else ()
    for quantity in draw.data_vars.keys() - {*unknowns, *random}:
        ours, theirs = built[quantity], draw[quantity].isel(chain=0, draw=0)
        if "date" in theirs.dims:
            ours = ours[:, days.get_indexer(theirs["date"].values)]
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=1e-5, err_msg=quantity)

    # The future's steps are zero here, and so are a forecast's if their sds are.
    still = {k: 0 * v for k, v in draw.items() if k.endswith("_sd") and k != "drift_sd"}
    predictor = model.predictor_of([joint], PosteriorDraws(draw.assign(still)))
    for signal, variable in expected_names(joint, next(iter(counts))).items():
        if name == "automaton with streams" and signal != "cases":
            continue
        for at, region in enumerate(joint.regions):
            series = predictor.series(region, signal)
            end = series.last_day + 1 + HORIZON
            daily = predictor.on_weekdays(
                region, signal, predictor.trajectory(region, signal, end, None)
            )[:, 0]
            shared = min(daily.size, days.size)
            np.testing.assert_allclose(
                built[variable][at, -shared:], daily[-shared:], rtol=1e-4, atol=1e-6
            )


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_spectral_radius_is_the_largest_eigenvalue(size):
    matrices = np.random.default_rng(1).exponential(size=(20, size, size))
    largest = np.abs(np.linalg.eigvals(matrices)).max(axis=-1)
    np.testing.assert_allclose(spectral_radius(matrices, size, NUMPY), largest, rtol=1e-7)


@pytest.mark.parametrize("pmf", [(2.0, 1.0), (12.0, 4.0)])
def test_newtons_steps_reach_the_growth_rate(pmf):
    rt, generation = np.geomspace(0.3, 20, 9), delays.pmf(pmf, same_day=False)
    rate = delays.growth_by_newton(np.log(rt), generation, NUMPY, NEWTON_STEPS)
    euler_lotka = rt * (np.exp(-rate[:, None] * np.arange(generation.size)) @ generation)
    np.testing.assert_allclose(euler_lotka[rate < 3], 1, rtol=1e-6)


@pytest.mark.parametrize("name", ["sir", pytest.param("travel", marks=pytest.mark.slow), AGES])
def test_a_compartment_has_its_gradient(name):
    model, counts = CASES[name]
    counts, model = model.prepared(counts, None)
    graph, unknowns = model.build(counts, horizon=3), one_draw(model, counts)[1]
    total = (graph["I"] * np.linspace(1, 2, len(graph.coords["day"]))).sum() + graph["S"][0, 0]
    for parameter in ("R0", "initial_infected"):
        (slope,) = values_at(graph, unknowns, [pytensor.grad(total, graph[parameter]).sum()])
        up, down = (
            values_at(graph, unknowns | {parameter: unknowns[parameter] + step}, [total])[0]
            for step in (1e-5, -1e-5)
        )
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "counts", "sd", "path"),
    [
        (SEIR(transmission="random-walk"), EPIDEMIC, "transmission_sd", "log_transmission"),
        (Renewal(damping=1, days=28), EPIDEMIC, "Rt_sd", "log_transmission"),
        (Gompertz(drift=True), EPIDEMIC, "drift_sd", "expected"),
    ],
)
def test_a_walk_spreads_by_its_sd_a_week(model, counts, sd, path):
    graph = model.build(counts, horizon=14)
    counts, model = model.prepared(counts, None)
    draw = model.prior_draws(counts, 1, np.random.default_rng(1))
    fitted = {one: draw[one.name].values[0, 0] for one in graph.free_RVs if one.name in draw}
    last = pm.do(graph, fitted)[path][0, -1]
    values = pm.draw(last if path == "log_transmission" else pm.math.log(last), 300, random_seed=1)
    # The sd of 300 Normal draws is within 4 standard errors, 16%, of the true one.
    assert values.std() == pytest.approx(np.sqrt(2) * draw[sd].item(), rel=0.16)


def test_a_covariate_needs_its_future_values():
    def driven(days):
        return Renewal(
            effects=[be.effects.Covariates("weather", values={"weather": WEATHER[:days]})]
        )

    assert len(driven(60).build(TWO[["cases"]], horizon=7).coords["day"]) == 37
    with pytest.raises(be.InputError, match="weather values are not known up to the horizon"):
        driven(39).build(TWO[["cases"]], horizon=7)
