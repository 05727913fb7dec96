"""python -m tests.benchmarks.effects NAME [ARGUMENTS], where NAME is one of the functions."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from bayesepi.models import SEIR, Renewal
from tests.benchmarks.common import measure, row
from tests.effects import epidemics
from tests.effects.epidemics import SEIR_PRIORS, TRUE

DRAWS = ("chain", "draw")
LIKE_FLAXMAN = (
    "--measure-prior sparse --pooled --transmission constant --generation-interval 6.5,4 "
    "--reporting-delay 22.9,9.1 --without all --horizon 7 --seed 1"
)
EPIESTIM = """
given <- commandArgs(TRUE)
counts <- read.csv(given[1])
each <- lapply(names(counts), function(name) {
  config <- EpiEstim::make_config(list(si_distr = scan(given[2], quiet = TRUE)))
  found <- EpiEstim::estimate_R(counts[[name]], method = "non_parametric_si", config = config)$R
  levels <- found[c("Quantile.0.05(R)", "Median(R)", "Quantile.0.95(R)")]
  data.frame(name, day = found$t_end - 1, levels)
})
write.csv(do.call(rbind, each), given[3], row.names = FALSE)
"""


def interval(draws, digits=2, level=0.95):
    median, low, high = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2])
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def flaxman(folder):
    files = {name: Path(folder, f"europe_{name}.csv") for name in ("deaths", "measures", "people")}
    given = [files["deaths"], "--measures", files["measures"], "--geography", files["people"]]
    variants = {
        "Like theirs": LIKE_FLAXMAN,
        "Neutral prior": LIKE_FLAXMAN.replace("sparse", "neutral"),
        "Shared factors": LIKE_FLAXMAN.replace(" --pooled", ""),
        "Defaults": LIKE_FLAXMAN.split("constant ")[1],
    }
    row(
        "Model", "All, % cut", "Lockdown, % cut", "Its share", "Millions", "R0", "R-hat", "ESS", "s"
    )
    for name, flags in variants.items():
        with tempfile.TemporaryDirectory() as out:
            seconds, _ = measure("-m", "bayesepi", "forecast", *given, *flags.split(), "--out", out)
            fit = be.load_fit(Path(out, "fit.nc"))
        logs = {one.name: one.log_draws for one in fit.factors if one.region is None}
        averted = fit.averted(7, "without all", so_far=True)["deaths"].sum("region") / 1e6
        r0 = fit.posterior["Rt"].isel(date=0).median(DRAWS)
        r_hat, ess, divergences = fit.diagnostics(fit.regions[0])
        cuts = (interval(100 * (1 - np.exp(logs[k])), 0) for k in ("all measures", "lockdown"))
        share = interval(100 * logs["lockdown"] / logs["all measures"], 0)
        judged = f"{r_hat:.3f}", f"{ess:.0f}, {divergences} divergences", round(seconds)
        row(name, *cuts, share, interval(averted, 1), f"{r0.min():.1f} to {r0.max():.1f}", *judged)


def measures(kind, runs=20, wander=0.0):
    """Coverage of 90% intervals, and how often each warning comes."""
    held, errors, ratios, warned, seconds = [], [], [], [], []
    for seed in range(100, 100 + int(runs)):
        process = epidemics.seir if kind == "seir" else epidemics.renewal
        epidemic = epidemics.staggered(seed, process, wander=float(wander))
        if kind == "seir":
            model = SEIR(measures=epidemic.measures, priors=SEIR_PRIORS)
        else:
            model = Renewal(measures=epidemic.measures, engine=kind)
        started = time.perf_counter()
        fit = be.fit(epidemic.counts, model, seed=seed, draws=300)
        seconds.append(time.perf_counter() - started)
        rows = fit.effects(0.9).xs("all regions", level="region").loc[list(TRUE)]
        true = np.array(list(TRUE.values()))
        averted = fit.averted(1, "without closure", so_far=True)["cases"].sum("region")
        low, median, high = averted.quantile([0.05, 0.5, 0.95]).values
        held.append(
            [*((rows["low"] < true) & (true < rows["high"])), low < epidemic.averted < high]
        )
        errors.append(np.abs(np.log(rows["median"] / true)))
        ratios.append(median / epidemic.averted)
        told = {caution.code: caution.where(9) for caution in fit.warnings}
        placebo = [name in told.get("placebo", "") for name in TRUE]
        warned.append([*placebo, "close-measures" in told, "not-converged" in told])
    print(kind, "held:", np.mean(held, axis=0), "effects:", np.mean(np.array(held)[:, :3]).round(3))
    print("error of the log:", np.mean(errors).round(3), "averted over true:", interval(ratios))
    print("placebo by measure, close, unconverged:", np.mean(warned, axis=0))
    print("seconds:", np.median(seconds).round(1))


def covariate(runs=30):
    found = []
    for seed in range(100, 100 + int(runs)):
        model = Renewal(covariates="temperature")
        draws = be.fit(epidemics.with_covariate(seed), model, seed=seed, draws=300).posterior
        names = ["temperature_coefficient", "temperature_lag"]
        found.append([draws[name].quantile([0.05, 0.5, 0.95]).values for name in names])
    for true, (low, median, high) in zip((0.02, 6), np.moveaxis(found, 0, -1), strict=True):
        row(
            str(true),
            f"{median.mean():.4f}",
            f"{median.std():.4f}",
            np.mean((low < true) & (true < high)),
        )


def pooled(runs=10):
    row("Fit", "Error of Rt", "In 90%", "Width")
    for is_pooled in (True, False):
        found = []
        for seed in range(100, 100 + int(runs)):
            counts, truth = epidemics.with_shared_rt(seed)
            fit = be.fit(counts, Renewal(pooled=is_pooled, engine="laplace"), seed=seed, draws=150)
            low, median, high = fit.posterior["Rt"].quantile([0.05, 0.5, 0.95], DRAWS).values
            found.append([np.abs(median - truth), (low < truth) & (truth < high), high - low])
        row("Pooled" if is_pooled else "Separate", *map("{:.3f}".format, np.mean(found, (0, 2, 3))))


def scale():
    row("Regions", "Seconds to fit")
    for regions in (25, 100, 1000):
        counts = epidemics.with_shared_rt(1, regions)[0]
        started = time.perf_counter()
        be.fit(counts, Renewal(pooled=True), seed=1, draws=125)
        row(regions, time.perf_counter() - started)
    with tempfile.TemporaryDirectory() as out:
        command = f"forecast germany-counties --model renewal --pooled --seed 1 --out {out}"
        row("Germany, whole command", *measure("-m", "bayesepi", *command.split()))


def _by_epiestim(cases):
    """The 5%, 50% and 95% points over (run, day), of the week that ends on each day."""
    pmf = epidemics.whole_days(4, 2.5)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("cases.csv", "interval.txt", "rt.csv")]
        pd.DataFrame(cases.T).add_prefix("run").to_csv(files[0], index=False)
        np.savetxt(files[1], np.r_[0, pmf[0] + pmf[1], pmf[2:]] / pmf.sum())
        subprocess.run(["Rscript", "-e", EPIESTIM, *files], check=True, capture_output=True)
        found = pd.read_csv(files[2])
    levels = found.iloc[:, 2:].to_numpy().T.reshape(3, len(cases), -1)
    return np.pad(levels, ((0, 0), (0, 0), (found["day"].min(), 0)), constant_values=np.nan)


def epiestim(runs=10):
    """EpiEstim is also moved back by the mean delay and half its window, as is good practice."""
    day, shift, scored = np.arange(-21, 112), 5 + 3, slice(14, 98)
    shapes = {
        "Wave": 0.25 * np.sin(2 * np.pi * day / 75),
        "Step": np.log(np.where(day < 50, 1.2, 0.8)),
    }
    row("Rt", "Cases a day", "Noise", "Method", "Error", "In 90%")
    for (name, log_rt), (size, dispersion) in (
        (shape, noise) for shape in shapes.items() for noise in ((30, 1e6), (300, 10))
    ):
        means, rng = epidemics.renewal(np.exp(log_rt), 1000)[21:], np.random.default_rng(1)
        cases = epidemics.noisy([means / means.mean() * size] * int(runs), rng, dispersion)
        counts = be.read_counts(epidemics.table_of({f"run {k}": v for k, v in enumerate(cases)}))
        rt = be.fit(counts, "renewal", seed=1, draws=300).posterior["Rt"]
        theirs, true = _by_epiestim(cases), np.exp(log_rt[21:])[scored]
        methods = {
            "bayesepi": rt.quantile([0.05, 0.5, 0.95], DRAWS).values,
            "EpiEstim": theirs,
            "EpiEstim, moved": theirs[..., shift:],
        }
        for method, levels in methods.items():
            low, median, high = levels[..., scored]
            scores = np.abs(median - true).mean(), np.mean((low < true) & (true < high))
            noise = "Poisson" if dispersion > 1e3 else f"k = {dispersion}"
            row(name, size, noise, method, f"{scores[0]:.3f}", f"{scores[1]:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
