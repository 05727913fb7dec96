"""The CA-SUIR automaton on Germany: python -m tests.benchmarks.automaton [PART]...

The parts are movies, nuts, counties, networks, posterior, engines and reproduce.
"""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import bayesepi as be
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.models import CASUIR, NeuralNetwork
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.predictor import AutomatonPredictor
from bayesepi.papers.wang2021_setup import MARCH, SEPTEMBER, as_run
from tests.benchmarks.common import measure, row

SHOWN = ("growth_rate", "first_cases", "transfer", "infection", "diagnosis", "undiagnosed")
CUT_OFFS = ("2020-03-28", "2020-06-15", "2020-09-01", "2020-10-07", "2020-11-25", "2021-01-20")


def germany(until=None):
    return be.load_dataset("germany-counties", until=until)[["cases"]]


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def numpy_movies(window, count):
    """The peer: all movies at once, in plain NumPy, with S/N at 1 and only U moving."""
    cells, rng, p = window.cells, np.random.default_rng(0), MARCH.parameters
    first, size = np.cumsum(cells.degrees) - cells.degrees, cells.people.size
    u = np.tile(p["undiagnosed"] * window.spread @ cells.region_to_cell, (count, 1))
    frames, rows = [], size * np.arange(count)[:, None]
    for _ in range(30):
        frames.append((p["diagnosis"] * u).astype(np.float32))
        u = u * (1 + p["infection"] - p["diagnosis"])
        to = cells.destinations[first + (rng.random(u.shape) * cells.degrees).astype(int)]
        arrived = np.bincount((to + rows).ravel(), u.ravel(), u.size).reshape(u.shape)
        u = u + p["transfer"] * (arrived - u)
    return frames


def movies():
    from bayesepi.models.automaton.neural.point import PointTrainer

    counts = MARCH.cut(germany())
    row("10,000 movies of 30 days", "Seconds")
    models = {
        "As published": as_run(days=MARCH.days, network=NeuralNetwork(around=MARCH.parameters)),
        "Wide, with reporting noise": CASUIR(days=MARCH.days),
    }
    for label, model in models.items():
        window = MapCounts(model.settled(counts), counts)
        row(label, timed(getattr, PointTrainer(window), "movies")[1])
    row("NumPy, U alone", timed(numpy_movies, window, 10_000)[1])


def nuts():
    with tempfile.TemporaryDirectory() as folder:
        cold = os.environ | {
            "BAYESEPI_CACHE": folder,
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        }
        command = (
            "-m bayesepi forecast germany-counties --model ca-suir --until 2020-10-07 --seed 1"
        )
        row("import pymc", *measure("-c", "import pymc"))
        for label in ("First run", "Repeat"):
            row(label, *measure(*command.split(), "--out", folder, env=cold))
        print(be.load_fit(f"{folder}/fit.nc").convergence.to_pandas())


def counties():
    """New cases in the 14 days after a cut-off. The peer repeats the 14 days before."""
    every = germany()
    row(
        "Cut-off",
        "Model",
        "In 95%",
        "In 50%",
        "Factor off",
        "Peer's",
        "Germany",
        "Reported",
        "R-hat",
    )
    for cut_off in CUT_OFFS:
        counts = every.sel(date=slice(None, cut_off))
        seen = every["cases"].sel(date=slice(cut_off, None))[:, 1:15].sum("date")
        models = {"default": CASUIR(), "plain": CASUIR(local=False, transmission="constant")}
        for label, model in models.items():
            fit = be.fit(counts, model, seed=1, draws=250)
            drawn = fit.forecast(14)["cases"].sum("date")
            levels = drawn.quantile([0.025, 0.25, 0.5, 0.75, 0.975], ("chain", "draw"))
            held = [float(((levels[i] <= seen) & (seen <= levels[-1 - i])).mean()) for i in (0, 1)]
            middles = (levels[2], counts["cases"][:, -14:].sum("date"))
            off = [
                float(np.exp(np.median(np.abs(np.log((own + 1) / (seen + 1)))))) for own in middles
            ]
            whole = "{:,.0f} to {:,.0f}".format(
                *drawn.sum("region").quantile([0.025, 0.975]).values
            )
            row(
                cut_off, label, *held, *off, whole, int(seen.sum()), float(fit.convergence["r_hat"])
            )


def networks():
    """Each on the published training set. The times are those of its first training."""
    counts = MARCH.cut(be.load_dataset("germany-counties-2020-11-26")[["cases"]])
    for label, network in (
        ("Default", NeuralNetwork()),
        ("Published", NeuralNetwork.published(epochs=60)),
    ):
        model = as_run(days=MARCH.days, network=replace(network, around=MARCH.parameters))
        point = be.estimate(counts, model)
        row(label, int(point["weights"]), float(point["training_seconds"]))
        print(point[["held_out_r2", "held_out_r2_of_movies", "r2_ceiling"]].to_pandas())


def simulated(counts, model, rng, **values):
    """The counts with their last week simulated, from the priors but for `values`."""
    window = MapCounts(model.settled(counts), counts)
    joint = AutomatonJoint(window)
    true = PosteriorDraws(joint.prior_draws(1, rng)).whole() | {
        k: np.array([v]) for k, v in values.items()
    }
    predictor, counts = AutomatonPredictor([joint], lambda _: true), counts.copy(deep=True)
    week = [predictor.replicated(region, "cases", rng)[:, 0] for region in window.regions]
    counts["cases"][:, -7:] = np.array(week)
    true |= {"growth_rate": true["infection"] - true["diagnosis"]}
    return counts, true | {"first_cases": true["diagnosis"] * true["undiagnosed"]}


def posterior():
    """Each simulation starts from a real map, of which the network has seen none."""
    every, rng, model = germany(), np.random.default_rng(1), CASUIR(engine="neural", map="germany")
    ends, held, warned = pd.date_range("2020-03-15", "2021-02-28"), [], 0
    while len(held) < 200:
        counts = every.sel(date=slice(None, rng.choice(ends))).isel(date=slice(-14, None))
        counts, true = simulated(counts, model, rng)
        # An outbreak that blew up, or has more cases than people, would be refused.
        people = xr.DataArray(list(model.map.populations.values()), dims="region")
        if not (counts["cases"].sum("date", skipna=False) < people).all():
            continue
        fit = be.fit(counts, model, seed=len(held), draws=250)
        ranks = {k: float((fit.posterior[k] < true[k][0]).mean()) for k in (*SHOWN, "dispersion")}
        held.append({name: abs(rank - 0.5) < 0.45 for name, rank in ranks.items()})
        warned += bool(fit.convergence["outside_training"].item())
    print(pd.DataFrame(held).mean(), f"\nOutside the training set: {warned}")


def engines():
    """One simulated week, by NUTS and by the network."""
    every, rng, model = germany(), np.random.default_rng(1), CASUIR(days=7, map="germany")
    counts, true = simulated(
        SEPTEMBER.cut(every), model, rng, **SEPTEMBER.parameters, dispersion=10
    )
    fits = [timed(be.fit, counts, replace(model, engine=own), seed=1) for own in ("nuts", "neural")]
    row("Parameter", "True", "NUTS", "Neural")
    for name in (*SHOWN, "dispersion"):
        levels = [fit.posterior[name].quantile([0.5, 0.05, 0.95]).values for fit, _ in fits]
        row(
            name,
            f"{true[name][0]:.4g}",
            *("{:.4g} ({:.4g} to {:.4g})".format(*own) for own in levels),
        )
    row("Seconds", "", *(seconds for _, seconds in fits))


def reproduce():
    with tempfile.TemporaryDirectory() as folder:
        cold = os.environ | {
            "BAYESEPI_CACHE": folder,
            "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        }
        for label in ("untrained", "trained"):
            command = ("-m", "bayesepi", "reproduce", "wang2021", "--out", f"out/wang2021-{label}")
            row(label, *measure(*command, env=cold))
            print(
                pd.read_csv(f"out/wang2021-{label}/comparison.csv").drop(columns="note").to_string()
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    # Commands come first: a child process inherits the peak memory of this one.
    parts = (reproduce, nuts, movies, counties, networks, posterior, engines)
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
