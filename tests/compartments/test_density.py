"""The sampler's density is the PyMC model's, in other coordinates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import bayesepi as be
from bayesepi import Prior
from bayesepi.inference.descent import descend
from bayesepi.inference.frames import frame_of
from bayesepi.models import SEIR
from bayesepi.models.algebra import NUMPY, log_gamma
from bayesepi.models.compartments.outbreak import outbreaks
from bayesepi.models.compartments.problem import density, problem
from bayesepi.models.compartments.projector import CompartmentProjector
from bayesepi.models.compartments.unknowns import Unknowns
from bayesepi.results.quantities import region_draws
from tests.helpers import counts_of, noisy, seir_cases, with_population

ODD_PRIORS = {
    "R0": Prior("Gamma", alpha=6, beta=2),
    "reported_share": Prior("Beta", alpha=2, beta=3),
    "latent_period": Prior("Uniform", lower=2, upper=7),
    "infectious_period": Prior("HalfNormal", sigma=6),
    "initial_infected": Prior("Exponential", lam=0.02),
}
MODELS = {
    "walk": SEIR(transmission="random-walk", signals=["cases"], pooled=True, noise="poisson"),
    "priors": SEIR(priors=ODD_PRIORS, signals=["cases"], noise="gaussian"),
    "travel": SEIR(
        transmission=["2021-03-10"],
        weekday=True,
        travel=pd.DataFrame(np.full((2, 2), 900), ["a", "b"], ["a", "b"]),
    ),
}


def test_log_gamma():
    x = np.geomspace(1e-6, 1e9, 200)
    np.testing.assert_allclose(log_gamma(x, NUMPY), special.gammaln(x), rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("travel", marks=pytest.mark.slow),
        pytest.param("walk", marks=pytest.mark.slow),
        "priors",
    ],
)
def test_the_densities_differ_by_the_jacobian_and_a_constant(name):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    cases = {
        "a": noisy(seir_cases(30), 1),
        "b": np.r_[np.zeros(9), np.nan, noisy(seir_cases(20), 2)],
    }
    deaths = counts_of(
        {region: np.round(own / 30) for region, own in cases.items()}, signal="deaths"
    )
    model, counts = MODELS[name], with_population(xr.merge([counts_of(cases), deaths]), 2e4)
    counts = counts[list(model.signals_in(counts))]
    (outbreak,) = outbreaks(model, counts, joint=True)
    found = descend(outbreak, "levenberg-marquardt")
    unknowns = Unknowns(outbreak, found.objective.steer(found.scores) if name == "walk" else None)
    frame = frame_of(unknowns, found.objective, found.scores)
    frame.walls[:, 0] = -1, 1.5
    task, size = problem(unknowns, frame), len(unknowns.slots)
    data = {k: pt.as_tensor(v) for group in task.data.values() for k, v in group.items()}
    position, graph = pt.dvector(), model.build(counts)
    value = density(unknowns, frame.loose).function(position, data)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        ours = pytensor.function([position], value)
        plain = pm.model.transform.conditioning.remove_value_transforms(graph)
        theirs = plain.compile_logp()
        likelihood = plain.compile_fn(
            plain.observedlogp, inputs=plain.value_vars, on_unused_input="ignore"
        )

    gaps = []
    for point in np.random.default_rng(1).normal(0, 0.7, (3, size)):
        near = point + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        named = task.named(xr.Dataset({"position": (("chain", "draw", "slot"), near[None])}))
        flat = np.hstack([named[own].values.reshape(len(near), -1) for own in unknowns.blocks])
        jacobian = np.linalg.slogdet(flat[1 : size + 1] - flat[size + 1 :])[1]
        values = {own: named[own].values[0, 0] for own in unknowns.blocks}
        gaps.append(ours(point) - theirs(values) - jacobian)
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-4)

    # Forecasts and checks use NumPy, whose likelihood must be the graph's.
    named = named.assign_coords(region=["a", "b"]).isel(draw=[0])
    projector = CompartmentProjector([outbreak], lambda region: region_draws(named, region))
    total = 0
    for own in ((region, signal) for region in "ab" for signal in counts.data_vars):
        _, figures, periods = projector.observations(*own)
        mean = projector.expected_reports(*own)[:, 0]
        total += model.errors.log_density(figures, mean, periods, projector.noise(*own)).sum()
    assert total == pytest.approx(float(likelihood(values)))


def test_pymc_differentiates_the_built_model():
    import pytensor

    graph = be.models.SIR().build(with_population(counts_of(noisy(seir_cases(30), 1))))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        point, logp, slopes = graph.initial_point(), graph.compile_logp(), graph.compile_dlogp()
    for name, slope in zip(point, slopes(point), strict=True):
        up, down = (logp(point | {name: point[name] + side * 1e-6}) for side in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-4)
