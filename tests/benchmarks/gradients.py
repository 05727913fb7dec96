"""An SEIR likelihood's gradient by several routes: python -m tests.benchmarks.gradients

It needs the extra `benchmark`. `--no-sampling` leaves out NumPyro's long run.
"""

import ctypes
import sys
import threading
import time
import timeit
from dataclasses import replace
from functools import partial

import numpy as np

import bayesepi as be
from bayesepi.inference.compat import arviz
from bayesepi.inference.density import compiled_model
from bayesepi.inference.sampling import Sampling
from bayesepi.models.compartments.outbreak import outbreaks
from tests.benchmarks.common import row
from tests.helpers import counts_of, noisy, seir_cases

N, DAYS = 1e6, 90
NAMES = (
    "R0",
    "latent_period",
    "infectious_period",
    "reported_share",
    "initial_infected",
    "dispersion",
)
POINT = np.array([2.5, 4, 5, 0.4, 300, 20])
CASES = noisy(seir_cases(DAYS), 1)
# With no lead-in, every route solves the same 90 days.
MODEL = be.models.Compartmental(replace(be.models.SEIR().declaration, lead_in=0), population=N)


def slopes(state, p):
    s, e, i = state[0], state[1], state[2]
    infections = p[0] / p[2] * s * i / N
    return [-infections, infections - e / p[1], e / p[1] - i / p[2], p[3] * e / p[1]]


def one_day(state, p, stack):
    for _ in range(2):
        k1 = stack(slopes(state, p))
        k2 = stack(slopes(state + k1 / 4, p))
        k3 = stack(slopes(state + k2 / 4, p))
        k4 = stack(slopes(state + k3 / 2, p))
        state = state + (k1 + 2 * k2 + 2 * k3 + k4) / 12
    return state


def pytensor_routes():
    """Functions from the parameters to the log likelihood and its gradient, with PyMC's density."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    from bayesepi.solvers.op import Kernel

    p = pt.tensor(shape=(6,), dtype="float64")
    start = pt.stack([N - p[4], 0.0, p[4], 0.0])

    def compiled(mean, mode):
        value = pm.logp(pm.NegativeBinomial.dist(mu=mean, alpha=p[5]), CASES).sum()
        function = pytensor.function([p], [value, pytensor.grad(value, p)], mode=mode)
        function.trust_input = True
        return function

    (outbreak,) = outbreaks(MODEL, counts_of(CASES))
    equations, known = outbreak.plan.equations, dict(zip(NAMES, p, strict=True)) | {"N": N}
    values = pt.stack([known.get(name, 0.0) for name in equations.coefficients])[None, None]
    tallies = Kernel(equations.solver.source)(values, outbreak.plan.schedule(DAYS - 1).packed)[0]
    yield "bayesepi's Op, Numba", compiled(tallies[0, 0], "NUMBA")
    scanned = pytensor.scan(
        lambda state, own: one_day(state, own, pt.stack),
        outputs_info=start,
        non_sequences=p,
        n_steps=DAYS,
        return_updates=False,
    )
    for mode in ("NUMBA", "CVM" if pytensor.__version__ >= "3" else "FAST_RUN"):
        mean = pt.diff(pt.concatenate([[0.0], scanned[:, 3]]))
        yield f"pytensor.scan, {'Numba' if mode == 'NUMBA' else 'C'}", compiled(mean, mode)
    ode = pm.ode.DifferentialEquation(
        lambda y, t, own: slopes(y, own), times=np.arange(1.0, DAYS + 1), n_states=4, n_theta=4
    )
    totals = ode(y0=start, theta=p[:4])[:, 3]
    yield "pm.ode.DifferentialEquation", compiled(pt.diff(pt.concatenate([[0.0], totals])), None)


def jax_means(p):
    import jax
    import jax.numpy as jnp

    def day(state, _):
        return (after := one_day(state, p, jnp.stack)), after[3] - state[3]

    return jax.lax.scan(day, jnp.array([N - p[4], 0, p[4], 0]), length=DAYS)[1]


def jax_route():
    import jax
    from numpyro.distributions import NegativeBinomial2

    both = jax.jit(
        jax.value_and_grad(lambda p: NegativeBinomial2(jax_means(p), p[5]).log_prob(CASES).sum())
    )
    return lambda p: jax.block_until_ready(both(p))


def microseconds(calls):
    """Each call's best time, taken in turns so that a slow spell of the machine touches all."""
    for call in calls.values():
        call()
    timers = {name: timeit.Timer(call) for name, call in calls.items()}
    numbers = {name: timer.autorange()[0] for name, timer in timers.items()}
    rounds = [
        {name: timer.timeit(numbers[name]) / numbers[name] for name, timer in timers.items()}
        for _ in range(7)
    ]
    return {name: min(own[name] for own in rounds) * 1e6 for name in calls}


def coordinates_of(cases):
    return MODEL.reparameterisation(MODEL.joints(counts_of(cases))[0])


def sampler_call(cases):
    """The C function that nutpie calls, with the priors and the change of variables."""
    coordinates = coordinates_of(cases)
    size = coordinates.start.size
    compiled = compiled_model(coordinates.log_density, size)
    buffer, arrays = compiled.user_data, np.zeros((3, size))
    pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays]
    call, arguments = compiled.compiled_logp_func.ctypes, (size, *pointers, buffer.ctypes.data)
    assert call(*arguments) == 0
    return lambda kept=(compiled, buffer, arrays): call(*arguments)


def efficiency(name, sample):
    started = time.perf_counter()
    draws, divergences = sample()
    seconds = time.perf_counter() - started
    lowest = min(float(arviz().ess(np.asarray(draws[own]))) for own in NAMES)
    row(name, seconds, round(lowest), lowest / seconds, int(divergences))


def our_sampler():
    solved = coordinates_of(CASES).sample(
        Sampling(500, 300, 2), np.random.default_rng(1), threading.Event()
    )
    return solved.posterior.isel(region=0), solved.convergence["divergences"]


def numpyro_sampler():
    import jax
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    priors = MODEL.joints(counts_of(CASES))[0].priors[counts_of(CASES).region.item()]

    def model():
        p = []
        for name in NAMES:
            share = priors[name].family == "LogitNormal"
            link = dist.transforms.SigmoidTransform() if share else dist.transforms.ExpTransform()
            p.append(
                numpyro.sample(
                    name, dist.TransformedDistribution(dist.Normal(*priors[name].values), link)
                )
            )
        numpyro.sample("cases", dist.NegativeBinomial2(jax_means(p), p[5]), obs=CASES)

    start = init_to_value(values=dict(zip(NAMES, POINT, strict=True)))
    kernel = NUTS(model, dense_mass=True, target_accept_prob=0.97, init_strategy=start)
    chains = MCMC(kernel, num_warmup=300, num_samples=500, num_chains=2, progress_bar=False)

    def sample():
        chains.run(jax.random.key(1))
        divergences = chains.get_extra_fields()["diverging"].sum()
        return jax.block_until_ready(chains.get_samples(group_by_chain=True)), divergences

    return sample


def main():
    import numpyro

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    routes = dict(pytensor_routes()) | {"JAX lax.scan": jax_route()}
    calls = {name: partial(own, POINT) for name, own in routes.items()}
    calls["bayesepi's sampler, with priors"] = sampler_call(CASES)
    calls["The same, for 900 days"] = sampler_call(noisy(seir_cases(10 * DAYS, r0=1.15), 1))
    times, gradient = microseconds(calls), routes["JAX lax.scan"](POINT)[1]
    row("Route", "Microseconds", "Times the Op", "Gradient's difference from JAX's")
    for name, own in times.items():
        error = np.abs(routes[name](POINT)[1] / gradient - 1).max() if name in routes else np.nan
        row(name, own, own / next(iter(times.values())), f"{error:.0e}")
    if "--no-sampling" in sys.argv:
        return
    our_sampler()
    row("Sampler", "Seconds", "Lowest ESS", "ESS a second", "Divergences")
    efficiency("bayesepi", our_sampler)
    efficiency("NumPyro", numpyro_sampler())


if __name__ == "__main__":
    main()
