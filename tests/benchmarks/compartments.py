"""Compartmental fits: python -m tests.benchmarks.compartments [commands] [real] [calibration]"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesepi as be
from tests.benchmarks.common import best, measure, row
from tests.helpers import START, counts_of, noisy, seir_cases, with_population

FIRST_WAVE = {"since": "2020-02-24", "until": "2020-06-15", "signal": "cases"}
REAL = {
    "Girardot": ("zika-girardot", {"population": 102_225}),
    "Germany": ("world", {"region": "Germany", "population": 83_783_945, **FIRST_WAVE}),
    "Italy": ("world", {"region": "Italy", "population": 60_461_826, **FIRST_WAVE}),
}
SIMULATIONS = 25


def converged(fit):
    return all(caution.code != "not-converged" for caution in fit.warnings)


def commands():
    peer = best("-c", "import pymc")
    row("Command", "Seconds", "Times import pymc", "MB", "Converged")
    row("import pymc", peer[0], 1.0, round(peer[1]), "")
    with tempfile.TemporaryDirectory() as folder:
        out, source = Path(folder, "out"), Path(folder, "cases.csv")
        counts_of(noisy(seir_cases(), 1))["cases"][0].to_series().to_csv(source)
        for model, arguments in {
            "seir": (source, "--population", 1_000_000, "--horizon", 14),
            "seirsd-network": ("china-provinces",),
        }.items():
            fresh = os.environ | {
                "PYTENSOR_FLAGS": f"base_compiledir={folder}/{model}",
                "BAYESEPI_CACHE": f"{folder}/{model}",
            }
            command = (
                "-m",
                "bayesepi",
                "forecast",
                *arguments,
                "--model",
                model,
                "--seed",
                1,
                "--out",
                out,
            )
            files = set()
            for run in ("first run", "repeat"):
                seconds, megabytes = measure(*command, env=fresh)
                files.add((out / "forecast.csv").read_bytes())
                row(
                    f"{model}, {run}",
                    seconds,
                    seconds / peer[0],
                    round(megabytes),
                    converged(be.load_fit(out / "fit.nc")),
                )
            row(f"{model}: the two forecasts are identical", len(files) == 1)


def real():
    row("Series", "Converged, of 5 seeds", "Highest R-hat", "Lowest ESS", "Median seconds")
    for label, (name, options) in REAL.items():
        counts, fits, seconds = be.load_dataset(name, **options), [], []
        for seed in range(1, 6):
            started = time.perf_counter()
            fits.append(be.fit(counts, be.models.SEIR(transmission="random-walk"), seed=seed))
            seconds.append(time.perf_counter() - started)
        worst = xr.concat([fit.convergence for fit in fits], "seed")
        r_hat, ess = float(worst["r_hat"].max()), float(worst["ess_bulk"].min())
        row(label, sum(map(converged, fits)), f"{r_hat:.3f}", round(ess), float(np.median(seconds)))


def simulated(model, rng):
    """Parameters from the priors, and 104 days of reports from an outbreak that takes off."""
    priors = {**model.declaration.parameters, **model.priors}
    dates, start = pd.date_range(START, periods=104), START - pd.Timedelta(days=15)
    while True:
        truth = {
            k: v.distribution.rvs(random_state=rng)
            for k, v in priors.items()
            if isinstance(v, be.Prior)
        }
        run = model.simulate(truth | {"population": 1e6, "start": start}, dates)
        reports = {s: noisy(run[s].values + 1e-3, rng) for s in model.declaration.observed}
        # A fit starts two weeks before the first report, and refuses totals above the population.
        if reports["cases"][0] and max(own[:90].sum() for own in reports.values()) < 1e6:
            return truth, reports


def calibration():
    row("Model", "Converged", "Parameters in their 90% intervals", "14-day totals in theirs")
    for name in ("sir", "seir", "seirsd", "suir"):
        model = be.models.named(name, priors={"initial_infected": (2, 200)})
        rng, settled, held, forecasts = np.random.default_rng(1), [], [], []
        for seed in range(SIMULATIONS):
            truth, reports = simulated(model, rng)
            counts = xr.merge([counts_of(own[:90], signal=s) for s, own in reports.items()])
            fit = be.fit(with_population(counts), model, seed=seed)
            settled.append(converged(fit))
            held += [within(fit.posterior[key], value) for key, value in truth.items()]
            forecasts.append(
                within(fit.forecast(14)["cases"].sum("date"), reports["cases"][90:].sum())
            )
        row(name, *(f"{sum(own)} of {len(own)}" for own in (settled, held, forecasts)))


def within(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95])
    return bool(low <= truth <= high)


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    for part in (commands, real, calibration):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
