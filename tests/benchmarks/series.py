"""The models of long series: python -m tests.benchmarks.series [PART]"""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import bayesepi as be
from bayesepi.core import delays
from bayesepi.core.reporting import WEEKDAY_CONTRASTS
from bayesepi.inference.compat import arviz
from tests.benchmarks.common import best, measure, row
from tests.helpers import counts_of, group_of, noisy
from tests.series.helpers import renewal_cases, wavy_rt

FLU = Path(os.environ.get("BAYESEPI_DATA", "."), "../hubs/flusight-2023-24/as_of.csv.gz").resolve()
DRAWS = ("chain", "draw")


def simulated(seed):
    rng = np.random.default_rng(seed)
    rt = wavy_rt(90, rng.uniform(0, 2 * np.pi))
    week = np.resize([1.2, 1.2, 1.1, 1.1, 1.0, 0.7, 0.7], 90)
    return rt, counts_of(noisy(renewal_cases(rt, 10 ** rng.uniform(1, 3.5)) * week, seed, 30))


def gaps(ours, exact):
    """The means' largest distance in standard deviations, and the range of the spreads' ratio."""
    spread = exact.std(DRAWS)
    ratio = (ours.std(DRAWS) / spread).values
    return (
        float(abs((ours.mean(DRAWS) - exact.mean(DRAWS)) / spread).max()),
        ratio.min(),
        ratio.max(),
    )


def recovery():
    found, apart = {"nuts": [], "laplace": []}, []
    for seed in range(12):
        rt, counts = simulated(seed)
        fits = {own: be.fit(counts, be.models.Renewal(engine=own), seed=seed) for own in found}
        for engine, fit in fits.items():
            place = (fit.posterior["Rt"] < rt).mean(DRAWS).values.ravel()
            error = np.abs(fit.posterior["Rt"].median(DRAWS) - rt).mean()
            warned = "not-converged" in [own.code for own in fit.warnings]
            found[engine].append(
                [*(np.mean(abs(place - 0.5) < own / 2) for own in (0.5, 0.95)), error, warned]
            )
        apart.append(gaps(*(fits[own].posterior["Rt"] for own in ("laplace", "nuts"))))
    row("Engine", "In 50%", "In 95%", "Mean error", "Share not converged")
    for engine, own in found.items():
        row(engine, *(f"{value:.3f}" for value in np.mean(own, axis=0)))
    row(
        "Laplace against NUTS, Rt",
        *np.max(apart, axis=0)[:1],
        np.min(apart, axis=0)[1],
        np.max(apart, axis=0)[2],
    )


def agreement():
    import nutpie

    row("Counts", "Model", "Quantity", "Largest gap", "Spread, least", "Spread, most")
    counts = be.read_counts(FLU, as_of="2024-01-13")
    counts = counts.isel(region=slice(None, None, 4))
    model = be.models.Autoregression()
    exact = group_of(
        nutpie.sample(
            nutpie.compile_pymc_model(model.build(counts)),
            draws=500,
            tune=400,
            chains=4,
            seed=1,
            progress_bar=False,
        ),
        "posterior",
    )
    ours = be.fit(counts, model, seed=1).posterior
    for name in ours.data_vars:
        signed = name in ("coefficient", "shock_deviation")
        logged = (drawn[name] if signed else np.log(drawn[name]) for drawn in (ours, exact))
        row("13 states", "autoregression", name, *gaps(*logged))
    fits = [
        be.fit(counts.isel(region=slice(6)), be.models.Renewal(engine=own), seed=1)
        for own in ("laplace", "nuts")
    ]
    row("6 states", "renewal", "Rt", *gaps(*(own.posterior["Rt"] for own in fits)))
    row(
        "6 states",
        "renewal",
        "log forecast",
        *gaps(*(np.log1p(own.forecast(4)["admissions"]) for own in fits)),
    )


def by_numpyro(counts, seed):
    """The same priors and likelihood, with standardised steps and a dense mass matrix.

    It needs the long warm-up to converge; a diagonal matrix takes over twice the time.
    """
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    (joint,) = be.models.Renewal(days=90).joints(counts)
    rt_basis = replace(joint.layout.walk, damping=joint.model.damping).basis(joint.days)
    reporting = delays.matrix(joint.model.reporting_delay, joint.days, steady_before=True)
    generation = delays.pmf(joint.model.generation_interval, same_day=False)[1:]
    weekdays = joint.rows[0].weekdays(joint.days)

    def model():
        p = {
            k: numpyro.sample(k, dist.LogNormal(*v.values)) for k, v in joint.priors["all"].items()
        }
        steps = p["Rt_sd"] * numpyro.sample(
            "steps", dist.Normal().expand([joint.layout.walk.steps])
        )
        rt = jnp.exp(jnp.r_[jnp.log(p["initial_Rt"]), steps] @ rt_basis)

        def day(past, own):
            new = own * past @ generation + 0.001
            return jnp.r_[new, past[:-1]], new

        infections = jax.lax.scan(day, jnp.full(generation.size, p["initial_infections"]), rt)[1]
        contrasts = p["weekday_sd"] * numpyro.sample("contrasts", dist.Normal().expand([6]))
        factors = jnp.exp(contrasts @ WEEKDAY_CONTRASTS)
        daily = (infections @ reporting) * (factors / factors.mean())[weekdays]
        numpyro.deterministic("Rt", rt[-90:])
        noise = dist.NegativeBinomial2(daily[-90:] + joint.model.floor, p["dispersion"])
        numpyro.sample("counts", noise, obs=joint.reporting.observed)

    kernel = numpyro.infer.NUTS(model, dense_mass=True, init_strategy=numpyro.infer.init_to_median)
    run = numpyro.infer.MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False
    )
    run.run(jax.random.key(seed))
    return np.asarray(run.get_samples(group_by_chain=True)["Rt"])


def speed():
    import numpyro
    import xarray as xr

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    counts, az = simulated(0)[1], arviz()
    be.fit(counts, "renewal", seed=0, draws=10)
    row("Run", "Seconds", "Lowest ESS of Rt", "Highest R-hat", "Last Rt")
    for name, sample in (
        ("bayesepi", lambda: be.fit(counts, "renewal", seed=1).posterior["Rt"].values[:, :, 0]),
        ("NumPyro", lambda: by_numpyro(counts, 1)),
    ):
        started = time.perf_counter()
        draws = xr.Dataset({"Rt": ((*DRAWS, "date"), sample())})
        seconds, worst = time.perf_counter() - started, float(az.rhat(draws)["Rt"].max())
        row(
            name,
            seconds,
            round(float(az.ess(draws)["Rt"].min())),
            f"{worst:.3f}",
            f"{draws['Rt'][..., -1].mean():.3f}",
        )


def commands():
    row("import pymc", best("-c", "import pymc")[0])
    with tempfile.TemporaryDirectory() as out:
        simulated(0)[1]["cases"].rename("new_cases").to_dataframe().to_csv(
            file := Path(out, "cases.csv")
        )
        common = ["-m", "bayesepi", "forecast", "--seed", 1, "--out", out]
        row("renewal, 90 days, repeat", best(*common, file, "--model", "renewal", of=2)[0])
        row("auto, 52 regions", measure(*common, FLU, "--as-of", "2024-01-13", "--weekly")[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("recovery", "agreement", "speed", "commands"):
        globals()[part]()
